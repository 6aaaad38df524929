"""Work out whether a column of an experiment holds numbers, dates, labels or ids."""

import re
from collections.abc import Collection
from dataclasses import replace

import polars as pl

from earmark._io.column_names import find_columns, fold_name
from earmark._io.labels.text import EXACT_IN_64_BITS
from earmark._io.tables.numbers import BLANKS
from earmark._io.tables.table import NotNumbersError, Table
from earmark._runtime.arrays import Ints
from earmark._runtime.errors import InputError

# Digits in these forms are a code, such as a postcode or a card number, and not a quantity.
_CODE = r"^\s*(0\d+(-\d+)?|\d{16,}|\d+[eE]\d+|\+\d{7,})\s*$"
_PLAIN_NUMBER = r"^-?\d+([.,]\d+)?([eE][+-]\d+)?$"
_ISO_DATE = r"^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d)(:\d\d)?(?:\.\d+)?\s*(?:Z|UTC|[+-]\d\d:?\d*)?)?$"
_ID_NAME = re.compile(r"(^|_)(id|key|uuid|code|no|nr|number|customer|row|index)(_|$)|id$")
_ROWS_FOR_DIGITS = 10_000  # A column with no digit in this many rows holds no numbers.
_ROWS_FOR_DATES = 100  # A column with no date among this many values holds no dates.
_NEARLY_ALL = 0.95  # A column in which this share of the rows are distinct may be an id.


def convert_numeric_text(table: Table, numbers: Collection[str], keep: Collection[str]) -> Table:
    """Convert text columns that hold numbers, except for those in `keep`.

    The columns in `numbers` are converted however their numbers are written. Any other column is
    converted only if that loses nothing.
    """
    wanted = find_columns(numbers, table.header, table.name)
    kept = find_columns(keep, table.header, table.name)
    columns = []
    for column in table.frame:
        if column.dtype == pl.String and column.name not in kept and holds_numbers(column):
            column = _as_numbers(table, column, needed=column.name in wanted)
        columns.append(column)
    return replace(table, frame=pl.DataFrame(columns))


def _as_numbers(table: Table, text: pl.Series, needed: bool) -> pl.Series:
    if not needed and not text.str.contains(_PLAIN_NUMBER).all():
        return text
    try:
        values = table.numbers(text.name)
    except NotNumbersError:
        return text
    except InputError:  # They are numbers, but one is infinite or has an unclear decimal mark.
        if needed:
            raise
        return text
    if not needed and values.n_unique() != text.n_unique():
        return text
    are_whole = ((values % 1 == 0) & (values.abs() < EXACT_IN_64_BITS)).all()
    return values.cast(pl.Int64) if are_whole else values


def holds_numbers(column: pl.Series) -> bool:
    """Say whether a text column has digits, and no value that looks like a code."""
    has_digits = column.head(_ROWS_FOR_DIGITS).str.contains(r"\d").any()
    return has_digits and not column.str.contains(_CODE).any()


def dates_in_seconds(column: pl.Series) -> pl.Series | None:
    """Return dates or ISO text as seconds since 1970, or None if the column holds anything else."""
    if column.dtype in (pl.Date, pl.Datetime):
        return column.dt.epoch("s").cast(pl.Float64)
    if column.dtype != pl.String:
        return None
    if not column.drop_nulls().head(_ROWS_FOR_DATES).str.contains(_ISO_DATE).any():
        return None
    text = column.str.strip_chars()
    text = text.set(text.str.to_lowercase().is_in([*BLANKS, "nat"]).fill_null(False), None)
    day, time, second = text.str.extract_groups(_ISO_DATE).struct.unnest()
    full = day + " " + time.fill_null("00:00") + second.fill_null(":00")
    times = full.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False)
    return times.dt.epoch("s").cast(pl.Float64) if times.count() == text.count() else None


def value_codes(column: pl.Series) -> Ints:
    """Return for each row a number from 1 that stands for its value, or 0 for a blank."""
    return column.to_physical().rank("dense").fill_null(0).to_numpy()


def named_like_id(name: str) -> bool:
    return bool(_ID_NAME.search(fold_name(name)))


def candidate_features(table: Table, taken: Collection[str]) -> list[str]:
    """Return the columns that vary and are not ids, except for those in `taken`."""
    used = find_columns(taken, table.header, table.name)
    others = (column for column in table.frame if column.name not in used)
    return [column.name for column in others if _could_be_feature(column)]


def _could_be_feature(column: pl.Series) -> bool:
    """Say whether a column has a usable type, and is neither constant nor an id of the rows."""
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        return False
    distinct = column.n_unique()
    if distinct < _NEARLY_ALL * len(column) or column.dtype.is_float():
        return distinct > 1
    if not column.dtype.is_integer():
        return dates_in_seconds(column) is not None
    values = column.drop_nulls().to_numpy()
    is_row_counter = column.is_sorted() or int(values.max()) - int(values.min()) < 2 * distinct
    return not (is_row_counter or named_like_id(column.name))
