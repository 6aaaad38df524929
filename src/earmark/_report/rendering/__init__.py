"""Turn a summary into sentences, tables, pictures and pages.

The entry points are `sentences.as_text`, `page.render_report` and `page.render_card`. Other pages
use `html` and `plots`. `drawing` runs the functions of `plots` in a helper process, if there is
one. These modules may import `content`, but not `output`.
"""
