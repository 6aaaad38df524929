"""Turn a summary into sentences, tables, pictures and pages.

The entry points are `sentences.as_text`, `page.render_report` and `page.render_card`. Other pages
use `html` and `plots`. These modules may import `content`, but not `output`.
"""
