"""Labels are text, however they were stored."""

from uuid import UUID

import polars as pl

from earmark._base.errors import InputError


def as_text(column: pl.Series, place: str) -> pl.Series:
    if isinstance(column.dtype, pl.BaseExtension):
        column = column.ext.storage()
    if column.dtype == pl.Binary:
        return _bytes_as_text(column)
    if column.dtype == pl.Object and all(isinstance(v, UUID | None) for v in column):
        return pl.Series(column.name, [v and str(v) for v in column], pl.String)
    if column.dtype.is_float():
        column = column.fill_nan(None)
        exact = 2**24 if column.dtype == pl.Float32 else 1e15
        if (column.abs() >= exact).any():
            raise InputError(
                f"{place}: labels this long lose digits when stored as decimals; store them as text"
            )
        return (column + 0.0).cast(pl.String).str.strip_suffix(".0")
    if column.dtype == pl.List and not column.explode().dtype.is_nested():
        return column.list.eval(pl.element().cast(pl.String)).list.join(";")
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Duration):
        raise InputError(f"{place}: {column.dtype} values cannot be labels")
    if column.dtype == pl.Datetime:  # a workbook's dates come as midnights
        midnight = (column.dt.truncate("1d") == column).fill_null(True)
        return column.dt.date().cast(pl.String).zip_with(midnight, column.cast(pl.String))
    text = column.cast(pl.String)
    blank = text.str.strip_chars() == ""
    return text.set(blank.fill_null(False), None) if blank.any() else text


def _bytes_as_text(column: pl.Series) -> pl.Series:
    """Value by value: text where it is text, a UUID if 16 bytes long, and else hexadecimal."""
    digits = column.bin.encode("hex")
    is_text = digits.str.contains(r"^([2-7].|[cd].[89ab].|e.([89ab].){2}|f[0-4]([89ab].){3})*$")
    spelt = digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "${1}-${2}-${3}-${4}-${5}")
    return pl.select(pl.when(is_text).then(column).cast(pl.String).fill_null(spelt)).to_series()


def spell(value: str | float | bool) -> str:
    """A value of the campaign file, spelt as `as_text` spells a stored one."""
    value = value.item() if hasattr(value, "item") else value  # NumPy's scalars
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
