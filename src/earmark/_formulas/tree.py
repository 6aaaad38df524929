"""An expression as a tree, and all that one may hold: nothing that sees beyond its own row."""

import datetime
from typing import Literal, NamedTuple

# "alike" is whatever the other such arguments are. "any" is left as it is stored.
Kind = Literal["number", "text", "date", "yes or no", "alike", "any"]
Value = float | str | bool | datetime.date | None

COLUMN = "column"
CONSTANT = "constant"


class BadFormula(Exception):
    """Its text is the end of a sentence about the formula."""


class Node(NamedTuple):
    operation: str
    arguments: tuple["Node", ...] = ()
    value: Value = None  # a constant's, or a column's name


class Signature(NamedTuple):
    result: Kind
    arguments: tuple[Kind, ...] = ()  # the last one repeats
    usually: Kind = "any"  # what "alike" is where nothing tells


def _each(names: str, signature: Signature) -> dict[str, Signature]:
    return dict.fromkeys(names.split(), signature)


FUNCTIONS = {
    **_each("abs cbrt ceil ceiling exp floor sign sqrt", Signature("number", ("number",))),
    **_each("ln log log10 log1p log2 mod pi pow power", Signature("number", ("number",))),
    **_each("round trunc sin cos tan atan", Signature("number", ("number",))),
    **_each("coalesce ifnull nullif", Signature("alike", ("alike",))),
    **_each("greatest least", Signature("alike", ("alike",), usually="number")),
    "if": Signature("alike", ("yes or no", "alike")),  # a CASE has several such pairs
    **_each("concat concat_ws lower upper", Signature("text", ("text",))),
    **_each("ltrim replace rtrim trim", Signature("text", ("text",))),
    **_each("left right substr substring", Signature("text", ("text", "number"))),
    "split_part": Signature("text", ("text", "text", "number")),
    **_each("length strpos", Signature("number", ("text",))),
    **_each("ends_with regexp_like starts_with", Signature("yes or no", ("text",))),
    **_each("day month year", Signature("number", ("date",))),
    **_each("date_diff date_part", Signature("number", ("text", "date"))),
    "strftime": Signature("text", ("date", "text")),
}

# By the names that sqlglot gives them.
OPERATORS = {
    **_each("add sub mul div mod neg", Signature("number", ("number",))),
    **_each("eq neq in nullsafeeq nullsafeneq", Signature("yes or no", ("alike",), "text")),
    **_each("gt gte lt lte between", Signature("yes or no", ("alike",), "number")),
    "is": Signature("yes or no", ("alike",)),
    **_each("and or not", Signature("yes or no", ("yes or no",))),
    **_each("like ilike", Signature("yes or no", ("text",))),
    "dpipe": Signature("text", ("text",)),
    "extract": Signature("number", ("date",)),
}

CASTS: dict[str, Kind] = {
    "as number": "number",
    "as text": "text",
    "as date": "date",
    "as yes or no": "yes or no",
}
SHIFTED_DATE = "shifted date"  # by an INTERVAL

SIGNATURES = {
    **FUNCTIONS,
    **OPERATORS,
    **{name: Signature(kind, (kind,)) for name, kind in CASTS.items()},
    SHIFTED_DATE: Signature("date", ("date",)),
}
