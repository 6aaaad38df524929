"""Labels are text, however they were stored."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from uuid import UUID

import polars as pl

from earmark._base.errors import InputError

_NUMBER = re.compile(r"-?\d+(\.\d+)?")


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


def loose(label: str, numeric: bool = True) -> str:
    """What is left of a label when the way that it was stored is forgotten.

    Outer spaces and the zeros of "7.0" never mean anything. A leading zero does, unless one side
    was stored as a number and so could not keep it.
    """
    label = unicodedata.normalize("NFC", label.strip())
    if label.lower() in ("true", "false"):
        return label.lower()
    if not _NUMBER.fullmatch(label):
        return label
    if numeric:
        label = format(Decimal(label), "f")
    return re.sub(r"(\.\d*?)0+$", r"\1", label).removesuffix(".")


def match(labels: Sequence[str | None], known: Iterable[str], numeric: bool) -> list[str | None]:
    """Each label's spelling among `known`: its own, else that of its only loose match."""
    exact = set(known)
    if exact.issuperset(labels):
        return list(labels)
    alike = defaultdict(list)
    for label in exact:
        alike[loose(label, numeric)].append(label)

    def find(label: str | None) -> str | None:
        if label is None or label in exact:
            return label
        found = alike.get(loose(label, numeric), [])
        return found[0] if len(found) == 1 else None

    return [find(label) for label in labels]


def look_alikes(labels: pl.Series, table: str) -> list[str]:
    """A warning if two labels of a column differ only by case, spaces or Unicode spelling."""
    distinct = labels.drop_nulls().unique().sort()
    plain = distinct.str.replace_all(r"\s+", "").str.normalize("NFKC").str.to_lowercase()
    twins = plain.is_duplicated()
    if not twins.any():
        return []
    one, other = distinct.filter(plain == plain.filter(twins)[0])[:2]
    same = unicodedata.normalize("NFKC", one) == unicodedata.normalize("NFKC", other)
    how = "their Unicode spelling" if same else "case or spaces"
    return [
        f"{table}, column {labels.name!r}: {one!r} and {other!r} differ only by {how}, "
        "and count as different labels"
    ]
