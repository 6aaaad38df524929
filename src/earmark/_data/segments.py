"""A rule's segments: which cells it covers, and how it groups them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError
from earmark._data.cells import Grid
from earmark._data.parts import Part, row_place
from earmark._data.selectors import Doubts, Test, describe, passes


@dataclass(frozen=True)
class Segments:
    grid: int
    of_cell: Array  # -1 outside the rule
    labels: pl.DataFrame  # one row per segment, in label order; no columns if there is just one
    size: Array

    def __len__(self) -> int:
        return len(self.size)

    def label(self, index: int) -> str:
        return " / ".join(self.labels.row(index)) if self.labels.width else "all"

    def name(self, index: int) -> str:
        if not self.labels.width:
            return "everyone"
        return ", ".join(f"{c} {label}" for c, label in self.labels.row(index, named=True).items())

    def places(self, indices: Sequence[int]) -> str:
        """Such as " in zip5 01234", or " in each of 76 zip5 segments (...)"."""
        if not self.labels.width:
            return ""
        columns, labels = " / ".join(self.labels.columns), [self.label(k) for k in indices[:3]]
        if len(indices) == 1:
            return f" in {columns} {labels[0]}"
        more = ", ..." if len(indices) > 3 else ""
        return f" in each of {len(indices):,} {columns} segments ({', '.join(labels)}{more})"

    def constant(self, by_cell: Array, fault: str) -> Array:
        """Each segment's value, which all of its cells must share."""
        inside = self.of_cell >= 0
        segment, own = self.of_cell[inside], by_cell[inside]
        found = np.zeros(len(self), by_cell.dtype)
        found[segment] = own
        if (mixed := (found[segment] != own) & ((own == own) | (found == found)[segment])).any():
            raise InputError(f"{fault} varies within {self.name(int(segment[mixed.argmax()]))}")
        return found


def find_segments(
    name: str,
    columns: Sequence[str],
    where: Mapping[str, Test],
    grid: Grid,
    customers: Part,
    warnings: list[str],
) -> Segments:
    """Where the rule covers nobody, there is one segment, of size 0."""
    inside = grid.size > 0
    blanks = {}
    for column, test in where.items():
        doubts = Doubts(warnings=warnings)
        passed = passes(test, grid.column(column), doubts)
        for missing in doubts.missing if grid.complete else ():
            fault = f"rule {name!r}: `where` finds no customer with {missing.words}"
            if missing.has_look_alike or isinstance(test, Mapping) or not passed.any():
                raise InputError(fault)
            warnings.append(fault)
        blanks[column] = passed.is_null().to_numpy()
        inside &= passed.fill_null(True).to_numpy()
    blanks |= {column: grid.labels[column].is_null().to_numpy() for column in columns}
    for column, blank in blanks.items():
        refuse_blank_cells(f"rule {name!r}", column, blank & inside, grid, customers)
    if not inside.any() and grid.complete:
        if not any(isinstance(test, Mapping) for test in where.values()):
            raise InputError(f"rule {name!r}: no customer matches all of `where` at once")
        warnings.append(
            f"rule {name!r} covers nobody: there is no customer whose {describe(where)}"
        )
    of_cell, labels = np.where(inside, 0, -1), pl.DataFrame()
    if columns and inside.any():
        covered = grid.labels[list(columns)].filter(inside)
        of_cell[inside] = rank_rows(covered)
        labels = covered[np.unique(of_cell[inside], return_index=True)[1]]
    return Segments(
        grid.number, of_cell, labels, np.bincount(of_cell[inside], grid.size[inside], 1)
    )


def refuse_blank_cells(
    needed_by: str, column: str, blank: Array, grid: Grid, customers: Part
) -> None:
    if blank.any():
        place = row_place(customers, int(grid.first_row[blank].min()), column)
        raise InputError(f"{place}: blank, but {needed_by} needs it")


def rank_rows(labels: pl.DataFrame) -> Array:
    """Number the distinct rows in label order."""
    ranks = labels.select(pl.struct(pl.all()).rank("dense")).to_series()
    return ranks.to_numpy().astype(np.int64) - 1


def could_be_covered(where: Mapping[str, Test], grid: Grid) -> Array:
    """By cell, whether its labels pass, whoever is in it. A blank might."""
    inside = np.ones(len(grid.size), bool)
    for column, test in where.items():
        inside &= passes(test, grid.column(column), Doubts()).fill_null(True).to_numpy()
    return inside
