"""What all pages share: templates that escape all text, embedded pictures, and one script."""

import base64
import functools
import hashlib
import re
from collections.abc import Callable
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

from markupsafe import Markup, escape

from earmark._runtime import formatting

if TYPE_CHECKING:
    import jinja2


def embed_picture(draw: Callable[..., bytes], *arguments: Any) -> Markup:
    """Call a function of `plots`, and return its picture as an image element.

    If drawing fails, a note takes the picture's place, so that the run still writes its list.
    """
    try:
        svg = base64.b64encode(draw(*arguments)).decode()
    except Exception as error:
        return Markup('<p class="note">This picture could not be drawn: {}</p>').format(error)
    description = draw.__name__.replace("_", " ")
    return Markup('<img src="data:image/svg+xml;base64,{}" alt="{}">').format(svg, description)


class Script(NamedTuple):
    """A page's script, with the digest by which the page allows that script and no other."""

    text: Markup
    digest: str


def script() -> Script:
    """Load the script that sorts and searches long tables."""
    text = (resources.files("earmark._report") / "templates" / "tables.js").read_text("utf-8")
    return Script(Markup(text), base64.b64encode(hashlib.sha256(text.encode()).digest()).decode())


def _with_names_in_bold(text: str) -> Markup:
    """Escape a sentence, and set in bold each name that it has in backticks."""
    return Markup(re.sub("`([^`]*)`", r"<b>\1</b>", str(escape(text))))


def _number(value: float | None, digits: int = 5) -> str:
    return "" if value is None else formatting.number(value, digits)


@functools.cache
def template(name: str) -> "jinja2.Template":
    import jinja2  # A solve that writes no page does not wait for this import.

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("earmark._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"number": _number, "names": _with_names_in_bold}
    return pages.get_template(name)
