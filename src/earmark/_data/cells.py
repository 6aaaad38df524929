"""Grids: the combinations of some columns' labels that occur, numbered part by part, then overall.

Rules whose columns nest, or cross into few combinations, share a grid. Others get their own, so
that overlapping rules add up instead of multiplying.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Array
from earmark._base.hashing import factorize, mix_all
from earmark._data.parts import Part, load
from earmark._data.selectors import Labels, Test, outcomes
from earmark._engine.spread import Spread
from earmark._tables.labels import as_text
from earmark._tables.numbers import Style
from earmark._tables.table import Table

_FEW_CELLS = 32  # a grid this small costs a sweep less than a second book does
_FEW_SLOTS = 64
_SAMPLE = 2**17
_SORTED = 2**18


@dataclass(frozen=True)
class Cut:
    """What one rule needs of a grid."""

    columns: Sequence[str] = ()  # whose every label matters
    where: Mapping[str, Test] = field(default_factory=dict)
    slots: int = 1  # about how many sums it keeps in each cell
    compared: Sequence[str] = ()  # columns that may have only so many labels
    alone: bool = False  # the cells are the rule's own unit, so they may not be split

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.where]))


@dataclass(frozen=True)
class Grid:
    number: int
    labels: pl.DataFrame  # one row per cell, as text
    size: Array  # customers in each
    first_row: Array  # the first of them
    numeric: frozenset[str]  # columns that were stored as numbers
    table: str
    style: Style
    complete: bool = (
        True  # whether these are all the customers, so that a label they lack is a slip
    )

    def column(self, name: str) -> Labels:
        return Labels(self.labels[name], name in self.numeric, self.table, self.style)


class _Local(NamedTuple):
    labels: pl.DataFrame
    size: Array
    first_row: Array
    numeric: frozenset[str]


def share_grids(cuts: Sequence[Cut], table: Part) -> list[list[int]]:
    """The cuts of each grid."""
    hashes: dict[str, Array] = {}

    def cells(names: Sequence[str]) -> int:
        if absent := [name for name in names if name not in hashes]:
            sample = load(table.slice(0, _SAMPLE), absent)
            hashes.update({name: _hashable(sample, name).hash().to_numpy() for name in absent})
        key = np.zeros(1, np.uint64)
        for name in names:
            key = mix_all(key, hashes[name])
        return pl.Series(key).n_unique()

    def suits(cut: Cut, grid: list[Cut]) -> bool:
        names = list(dict.fromkeys(name for own in grid for name in own.names))
        if cut.alone or grid[0].alone:
            return cut.alone == grid[0].alone and set(cut.names) == set(names)
        slots = max(own.slots for own in grid)
        if max(slots, cut.slots) > _FEW_SLOTS and set(cut.names) != set(names):
            return not cut.names and cut.slots <= slots
        if set(cut.names) <= set(names):
            return True
        return cells([*names, *cut.names]) <= max(cells(names), cells(cut.names), _FEW_CELLS)

    grids: list[list[int]] = []
    for k in sorted(range(len(cuts)), key=lambda k: -len(cuts[k].names)):
        grid = next((grid for grid in grids[::-1] if suits(cuts[k], [cuts[n] for n in grid])), None)
        grids.append([k]) if grid is None else grid.append(k)
    return grids


def find_cells(
    parts: Spread[Part], table: Part, cuts: Sequence[Cut], number: int, held: Spread[Array] | None
) -> tuple[Grid, Spread[Array]]:
    """A grid, and each customer's cell. The `held` out get a last cell, which counts as empty."""
    columns = list(dict.fromkeys(name for cut in cuts for name in cut.names))
    exact = {name for cut in cuts for name in cut.columns}
    tests = {c: [cut.where[c] for cut in cuts if c in cut.where] for c in columns if c not in exact}
    compared = [name for cut in cuts for name in cut.compared]
    found = parts.keep(_number, columns, tests, compared)
    local = found.map(_summary)
    if columns:
        labels = pl.concat([part.labels for part in local])
        codes, first = factorize(_keys(labels))
        if len(first) <= _SORTED:  # so that the order of the rows leaves no trace
            order = labels[first].to_struct().arg_sort().to_numpy()
            codes, first = np.argsort(order).astype(np.int32)[codes], first[order]
        labels = _checked(labels[first], compared)
    else:
        labels, codes, first = pl.DataFrame(), np.zeros(len(local), np.int32), np.zeros(1, int)
    size = np.bincount(codes, np.concatenate([part.size for part in local]))
    first_row = np.concatenate([part.first_row for part in local])[first]
    renumbering = np.split(codes, np.cumsum([len(part.size) for part in local])[:-1])
    numeric = frozenset().union(*(part.numeric for part in local))
    cells = found.keep(_renumber, found.each(renumbering))
    if held is not None:
        cells = cells.keep(_set_aside, held, len(size))
        size = np.r_[np.sum(cells.map(np.bincount, None, len(size) + 1), axis=0)[:-1], 0.0]
        labels, first_row = pl.concat([labels, labels.head(1)]), np.r_[first_row, first_row[0]]
    return Grid(number, labels, size, first_row, numeric, table.name, table.style), cells


def _set_aside(cells: Array, held: Array, aside: int) -> Array:
    return np.where(held, np.int32(aside), cells)


def _keys(frame: pl.DataFrame) -> Array:
    return frame.hash_rows().to_numpy(writable=True)


def _number(
    part: Part, columns: Sequence[str], tests: Mapping[str, list[Test]], compared: Sequence[str]
) -> tuple[Array, _Local]:
    if not columns:
        whole = _Local(pl.DataFrame(), np.array([len(part)]), np.array([part.offset]), frozenset())
        return np.zeros(len(part), np.int32), whole
    table = load(part, columns)
    stored = pl.DataFrame([_hashable(table, column) for column in columns])
    numeric = frozenset(column.name for column in stored if column.dtype.is_numeric())
    codes, first = factorize(_keys(stored))
    labels = pl.DataFrame([as_text(c, f"{table.name}, column {c.name!r}") for c in stored[first]])
    if tests and len(first) > 1000:  # one label stands for all that the tests cannot tell from it
        seen = [labels[name] for name in columns if name not in tests]
        for name, own in tests.items():
            column = Labels(labels[name], name in numeric, table.name, table.style)
            seen += [labels[name].is_null(), *(s for test in own for s in outcomes(test, column))]
        merged, kept = factorize(_keys(pl.DataFrame({str(k): s for k, s in enumerate(seen)})))
        codes, first, labels = merged[codes], first[kept], labels[kept]
    labels = _checked(labels, compared)
    return codes, _Local(labels, np.bincount(codes), table.offset + first, numeric)


def _hashable(table: Table, name: str) -> pl.Series:
    column = table.column(name)
    plain = column.dtype == pl.String or column.dtype.is_numeric()
    return column.alias(name) if plain else table.labels(name)


def _checked(labels: pl.DataFrame, compared: Sequence[str]) -> pl.DataFrame:
    for column in compared if labels.height > limits.SEGMENTS_COMPARED else ():
        what = f"`between` = {column!r} has too many labels"
        advice = "name a column of segments, not of ids or measurements"
        limits.require(labels[column].n_unique(), limits.SEGMENTS_COMPARED, what, advice)
    return labels


def _summary(found: tuple[Array, _Local]) -> _Local:
    return found[1]


def _renumber(found: tuple[Array, _Local], numbers: Array) -> Array:
    return numbers[found[0]]
