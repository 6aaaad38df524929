"""Turn a summary into sentences, tables, pictures and pages.

The entry points are `sentences.as_text`, `page.render_report` and `page.render_card`. Other pages
use `html` and `plots`, whose pictures `drawing` may hand to a helper process. These modules may
import `content`, but not `output`.
"""
