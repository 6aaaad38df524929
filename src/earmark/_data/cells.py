"""Numbering the combinations of labels that occur, part by part and then overall."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.errors import InputError
from earmark._base.hashing import factorize
from earmark._data.parts import Part, load
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array
from earmark._tables.labels import as_text, loose, spell
from earmark._tables.table import Table

_OTHER = "\0other"


@dataclass(frozen=True)
class Cells:
    labels: pl.DataFrame  # one row per combination, as text
    size: Array  # customers in each
    first_row: Array  # the first of them
    numeric: frozenset[str]  # columns that were stored as numbers
    codes: Spread[Array]  # each customer's combination


class _Local(NamedTuple):
    labels: pl.DataFrame
    size: Array
    first_row: Array
    numeric: frozenset[str]


def find_cells(
    parts: Spread[Part],
    columns: Sequence[str],
    filters: Mapping[str, list[Any]],
    compared: Sequence[str],
    most: int,
) -> Cells:
    """`filters` are columns that matter only where they hold one of the given values."""
    found = parts.keep(_number, columns, filters, compared, most)
    local = found.map(_summary)
    if columns:
        labels = pl.concat([part.labels for part in local])
        codes, first = factorize(_keys(labels))
        labels = labels[first]
        _check_counts(labels, compared, most)
    else:
        labels, codes, first = pl.DataFrame(), np.zeros(len(local), np.int32), np.zeros(1, int)
    size = np.bincount(codes, np.concatenate([part.size for part in local]))
    first_row = np.concatenate([part.first_row for part in local])[first]
    renumbering = np.split(codes, np.cumsum([len(part.size) for part in local])[:-1])
    numeric = frozenset().union(*(part.numeric for part in local))
    return Cells(labels, size, first_row, numeric, found.keep(_renumber, found.each(renumbering)))


def _keys(frame: pl.DataFrame) -> Array:
    return frame.hash_rows().to_numpy(writable=True)


def _number(
    part: Part,
    columns: Sequence[str],
    filters: Mapping[str, list[Any]],
    compared: Sequence[str],
    most: int,
) -> tuple[Array, _Local]:
    if not columns:
        whole = _Local(pl.DataFrame(), np.array([len(part)]), np.array([part.offset]), frozenset())
        return np.zeros(len(part), np.int32), whole
    table = load(part, columns)
    stored = pl.DataFrame([_hashable(table, column) for column in columns])
    codes, first = factorize(_keys(stored))
    labels = pl.DataFrame([as_text(c, f"{table.name}, column {c.name!r}") for c in stored[first]])
    if filters and len(first) > 1000:
        labels = labels.with_columns(_only(labels[c], values) for c, values in filters.items())
        merged, kept = factorize(_keys(labels))
        codes, first, labels = merged[codes], first[kept], labels[kept]
    _check_counts(labels, compared, most)
    numeric = frozenset(column.name for column in stored if column.dtype.is_numeric())
    return codes, _Local(labels, np.bincount(codes), table.offset + first, numeric)


def _hashable(table: Table, name: str) -> pl.Series:
    column = table.column(name)
    plain = column.dtype == pl.String or column.dtype.is_numeric()
    return column.alias(name) if plain else table.labels(name)


def _only(labels: pl.Series, values: list[Any]) -> pl.Series:
    """Lump the labels that no filter could match, so that a filter on ids makes few cells."""
    wanted = {loose(spell(value)) for value in values}
    bare = labels.str.strip_chars()
    odd = bare.filter(bare.str.contains(r"(?i)^(-?0\d.*|-?\d+\.\d*0|true|false)$")).unique()
    near = [*wanted, *(label for label in odd if loose(label) in wanted)]
    return labels.set(~bare.is_in(near).fill_null(True), _OTHER)


def _check_counts(labels: pl.DataFrame, compared: Sequence[str], most: int) -> None:
    if labels.height <= min(most, limits.SEGMENTS_COMPARED):
        return
    counts = {column.name: column.n_unique() for column in labels}
    for column in compared:
        what = f"`between` = {column!r} has too many labels"
        advice = "name a column of segments, not of ids or measurements"
        limits.require(counts[column], limits.SEGMENTS_COMPARED, what, advice)
    if labels.height > most:
        finest = max(counts, key=counts.__getitem__)
        raise InputError(
            f"the rules' columns cut the customers into more than the limit of {most:,} "
            f"combinations; {finest!r} alone has {counts[finest]:,} labels or more"
        )


def _summary(found: tuple[Array, _Local]) -> _Local:
    return found[1]


def _renumber(found: tuple[Array, _Local], numbers: Array) -> Array:
    return numbers[found[0]]
