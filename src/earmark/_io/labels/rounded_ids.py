"""Refuse ids that have lost digits, because a spreadsheet or a program took them for numbers."""

import polars as pl

from earmark._io.labels.spelling import Spelling
from earmark._runtime.errors import InputError

# This pattern matches a float as Excel (6.27598E+15), R (1e+05) and Java (6.27598E15) print it, or
# a long one with ".0".
# It does not match "12E3", which is an ordinary code.
PRINTED_AS_FLOAT = r"^\s*(\d([.,]\d+[eE]\+?|[eE]\+)\d+|\d{16,}\.0+)\s*$"
_LONG_ID = r"^\d{16,}$"  # A spreadsheet keeps 15 digits, and fills up with zeros.
_ENDS_IN_ZEROS = r"^0*[1-9]\d{14}0+$"
_SAMPLE_ROWS = 1000
_MIN_IDS_WITH_ZEROS = 3  # One or two long ids may end in a zero by chance.


def refuse_rounded_ids(ids: pl.Series, place: str, spelling: Spelling) -> None:
    """Refuse ids like 6.27598E+15, and long ids that all end in zeros after 15 digits."""
    if spelling.strictness == "exact":
        return
    if example := _printed_as_float(ids) or _filled_with_zeros(ids):
        raise InputError(
            f"{place}: {example!r} looks like an id that a spreadsheet has rounded; export the ids "
            f"again as text, or {spelling.advice_to_set('exact')} if they are right as written"
        )


def telling_ids(ids: pl.Series) -> pl.Series:
    """Return the few of one part's ids that `refuse_rounded_ids` needs, to judge all parts."""
    first = ids.head(_SAMPLE_ROWS).cast(pl.String)
    return pl.concat([first, pl.Series([_printed_as_float(ids)], dtype=pl.String).drop_nulls()])


def _printed_as_float(ids: pl.Series) -> str | None:
    if ids.dtype != pl.String:
        return None
    marked = ids.filter(ids.str.contains_any([".", ",", "+"]))  # This is quicker than the pattern.
    printed = marked.filter(marked.str.contains(PRINTED_AS_FLOAT))
    return printed[0] if len(printed) else None


def _filled_with_zeros(ids: pl.Series) -> str | None:
    sample = ids.head(_SAMPLE_ROWS).cast(pl.String)
    long = sample.filter(sample.str.contains(_LONG_ID)).unique(maintain_order=True)
    is_rounded = len(long) >= _MIN_IDS_WITH_ZEROS and long.str.contains(_ENDS_IN_ZEROS).all()
    return long[0] if is_rounded else None
