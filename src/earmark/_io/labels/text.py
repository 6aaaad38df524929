"""Convert cells to labels, which are text however the cells were stored."""

import re
from uuid import UUID

import numpy as np
import polars as pl

from earmark._runtime.arrays import Ints
from earmark._runtime.errors import InputError

NULL_MARK = "\\N"  # PostgreSQL, MySQL and Hive write this for a missing value in a text file.

# From these sizes on, a float may have lost digits of a whole number.
EXACT_IN_32_BITS = 2**24
EXACT_IN_64_BITS = 1e15
# These two patterns match bytes that are written in hexadecimal.
_PRINTABLE_UTF8 = r"^([2-7].|[cd].[89ab].|e.([89ab].){2}|f[0-4]([89ab].){3})*$"
_UUID_PARTS = r"^(.{8})(.{4})(.{4})(.{4})(.{12})$"


def to_labels(column: pl.Series, place: str, keeps_null_marks: bool = False) -> pl.Series:
    """Convert a column of any type to text, with null for a blank. `place` names it in errors."""
    if column.dtype.is_extension():
        column = column.to_physical()
    if column.dtype == pl.Binary:
        return _bytes_as_text(column)
    if column.dtype == pl.Object and all(isinstance(value, UUID | None) for value in column):
        return pl.Series(column.name, [value and str(value) for value in column], pl.String)
    if column.dtype.is_float():
        return _floats_as_text(column, place)
    if column.dtype == pl.List and not column.explode().dtype.is_nested():
        return column.list.eval(pl.element().cast(pl.String)).list.join(";")
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Duration):
        raise InputError(f"{place}: {column.dtype} values cannot be labels")
    if column.dtype == pl.Datetime:  # A workbook gives each date as a time at midnight.
        midnight = (column.dt.truncate("1d") == column).fill_null(True)
        return column.dt.date().cast(pl.String).zip_with(midnight, column.cast(pl.String))
    text = column.cast(pl.String)
    bare = text.str.strip_chars()
    blank = bare == "" if keeps_null_marks else (bare == "") | (bare == NULL_MARK)
    return text.set(blank.fill_null(False), None) if blank.any() else text


def _floats_as_text(column: pl.Series, place: str) -> pl.Series:
    column = column.fill_nan(None)
    exact_below = EXACT_IN_32_BITS if column.dtype == pl.Float32 else EXACT_IN_64_BITS
    if (column.abs() >= exact_below).any():
        raise InputError(
            f"{place}: labels this long lose digits when stored as decimals; store them as text"
        )
    without_negative_zero = column + 0.0
    return without_negative_zero.cast(pl.String).str.strip_suffix(".0")


def _bytes_as_text(column: pl.Series) -> pl.Series:
    """Write each value as text if it is text, as a UUID if it has 16 bytes, or in hexadecimal."""
    digits = column.bin.encode("hex")
    text = pl.when(digits.str.contains(_PRINTABLE_UTF8)).then(column).cast(pl.String)
    otherwise = digits.str.replace(_UUID_PARTS, "${1}-${2}-${3}-${4}-${5}")
    return pl.select(text.fill_null(otherwise)).to_series()


def to_label(value: str | float | bool) -> str:
    """Spell one value of the campaign as `to_labels` spells a stored cell."""
    value = value.item() if hasattr(value, "item") else value  # Unwrap a NumPy scalar.
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def rank_rows(labels: pl.DataFrame) -> Ints:
    """Number the distinct rows from 0, in the order of their labels."""
    ranks = labels.select(pl.struct(pl.all()).rank("dense")).to_series()
    return ranks.to_numpy().astype(np.int64) - 1


def natural_ranks(labels: pl.Series) -> Ints:
    """Rank labels as people order them: -1 before 0.5, and "tier 2" before "tier 10"."""
    numbers = labels.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    if not numbers.has_nulls():
        return numbers.rank("dense").to_numpy().astype(np.int64)
    in_order = sorted(set(labels), key=_text_and_numbers)
    return labels.replace_strict(in_order, range(len(in_order)), return_dtype=pl.Int64).to_numpy()


def _text_and_numbers(label: str) -> tuple[list[str | int], str]:
    """Return a key that sorts the runs of digits in a label as numbers."""
    pieces = re.split(r"([0-9]{1,30})", label)  # Text is at even positions, and digits at odd.
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)], label
