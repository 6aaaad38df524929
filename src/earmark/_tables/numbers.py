"""Numbers as people write them. Where "1,234" could mean two things, we ask."""

from collections.abc import Iterable

import polars as pl

from earmark._tables.style import Style

BLANKS = ("", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "\\n", ".", "missing")
YES_NO = {"yes": "1", "y": "1", "true": "1", "t": "1", "no": "0", "n": "0", "false": "0", "f": "0"}
_CURRENCY = r"(?:us|ca|au|nz|hk|r)?\p{Sc}|\b(?:usd|eur|gbp|chf|cad|aud|jpy|sek|nok|dkk|pln|kr|zł)\b"
_IN_DOUBT = "?"
_GROUPING = r"[\s'’]"


class BadNumber(Exception):
    def __init__(self, row: int, why: str) -> None:
        super().__init__(why)
        self.row, self.why = row, why


def parse_numbers(column: pl.Series, style: Style, others: pl.DataFrame, yes_no: bool) -> pl.Series:
    """Floats, with null for a blank. The `others` columns may tell what the decimal mark is."""
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise BadNumber(0, f"{column.dtype} values are not numbers")
    column = column.cast(pl.String)
    mark = style.decimal or style.marks.get(column.name) or settle_mark([column], style, others)
    plain = column.cast(pl.Float64, strict=False)
    if plain.null_count() == column.null_count() and (
        mark == "." or not column.str.contains(".", literal=True).any()
    ):
        return plain

    text = column.str.strip_chars().str.to_lowercase()
    text = text.set(text.is_in(BLANKS).fill_null(False), None)
    if yes_no:
        text = text.replace(YES_NO)
    digits, factor = _undress(text)
    readings = {mark: _read(digits, mark) for mark in ".,"}
    if mark == _IN_DOUBT and (doubtful := (readings["."] != readings[","]).fill_null(False)).any():
        row = doubtful.arg_true()[0]
        either = f"{readings['.'][row]:g} or {readings[','][row]:g}"
        raise BadNumber(row, f'{column[row]!r} could be {either}; set `decimal` to "." or ","')
    mark = "." if mark == _IN_DOUBT else mark
    bad = readings[mark].is_null() & text.is_not_null()
    if bad.any():
        row = bad.arg_true()[0]
        if readings["," if mark == "." else "."][row] is None:
            raise BadNumber(row, f"{column[row]!r} is not a number; leave it blank if it has none")
        why = f"{column[row]!r} does not use the decimal mark {mark!r} of the other values"
        raise BadNumber(row, why + "; mend it, or set `decimal`")
    return (readings[mark] * factor.sign() / factor.abs()).alias(column.name)


def _undress(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The bare digits, and what to divide them by: the sign, and 100 for a percentage."""
    bare = text.str.replace_all(_CURRENCY, "").str.replace_all("[−–]", "-").str.strip_chars()
    bare = bare.str.replace(r"^\(\s*([^+-].*?)\s*\)$|^([^+-].*?)\s*-$", "-${1}${2}")
    bare = bare.set((text.str.contains(r"\p{Sc}") & (bare == "-")).fill_null(False), "0")
    sign = 1 - 2 * bare.str.starts_with("-").cast(pl.Float64)
    scale = 1 + 99 * bare.str.ends_with("%").cast(pl.Float64)
    return bare.str.replace_all(r"^[+-]\s*|\s*%$", ""), sign * scale


def _pattern(mark: str) -> str:
    group = rf"(?:{_GROUPING}|[{',' if mark == '.' else '.'}])"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)$"


def _read(digits: pl.Series, mark: str) -> pl.Series:
    fits = digits.str.contains(_pattern(mark)).fill_null(False)
    bare = digits.str.replace_all(rf"{_GROUPING}|[{',' if mark == '.' else '.'}]", "")
    return bare.str.replace(",", ".").cast(pl.Float64, strict=False).set(~fits, None)


def settle_mark(chunks: Iterable[pl.Series], style: Style, others: pl.DataFrame) -> str:
    """A column's decimal mark: from values that only one mark can read, else from the `others`."""
    doubtful = dressed = False
    for chunk in chunks:
        for text in (chunk.head(1000).cast(pl.String), chunk.slice(1000).cast(pl.String)):
            marked = text.filter(text.str.contains(r"\d[.,]|[.,]\d"))
            proven, open_to_both = _proven(marked)
            if any(proven.values()):
                return max(proven, key=proven.__getitem__)
            doubtful |= bool(len(open_to_both))
            dressed |= bool(open_to_both.str.contains(f"(?i),|{_CURRENCY}").any())
    if not doubtful:
        return "."
    if style.usual_decimal:
        return style.usual_decimal
    texts = others.head(5000).select(pl.col(pl.String))
    marks = {mark for other in texts for mark, count in _proven(other)[0].items() if count}
    if len(marks) == 1:
        return marks.pop()
    return _IN_DOUBT if dressed or style.separator == ";" else "."


def _proven(text: pl.Series) -> tuple[dict[str, int], pl.Series]:
    """For each mark, how many values only it can read; and those that the two read differently."""
    if not len(text):
        return {".": 0, ",": 0}, text
    digits = _undress(text.str.strip_chars().str.to_lowercase())[0]
    point, comma = _read(digits, "."), _read(digits, ",")
    only = {".": point.is_not_null() & comma.is_null(), ",": comma.is_not_null() & point.is_null()}
    return {mark: int(own.sum()) for mark, own in only.items()}, text.filter(point != comma)
