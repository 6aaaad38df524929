"""A rule's segments: which cells it covers, and how it groups them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from earmark._base.errors import InputError, did_you_mean
from earmark._campaign.layout import segment_columns
from earmark._campaign.model import Similarity, Volume
from earmark._campaign.shards import row_place
from earmark._data.cells import Cells
from earmark._data.parts import Part
from earmark._problem.arrays import Array
from earmark._tables.labels import match, spell
from earmark._tables.table import Table, first


@dataclass(frozen=True)
class Segments:
    of_cell: Array  # -1 outside the rule
    labels: pl.DataFrame  # one row per segment, in label order; no columns if there is just one
    size: Array

    def __len__(self) -> int:
        return len(self.size)

    def add_up(self, by_cell: Array) -> Array:
        inside = self.of_cell >= 0
        sums = np.zeros((len(self), *by_cell.shape[1:]))
        np.add.at(sums, self.of_cell[inside], by_cell[inside])
        return sums


def find_segments(
    name: str, rule: Volume | Similarity, cells: Cells, customers: Part, warnings: list[str]
) -> Segments:
    inside = _covered(name, rule, cells, warnings)
    columns = segment_columns(rule)
    for column in [*rule.where, *columns, *getattr(rule, "ratio_within", ())]:
        if (blank := cells.labels[column].is_null().to_numpy() & inside).any():
            place = row_place(customers, int(cells.first_row[blank].min()), column)
            raise InputError(f"{place}: blank, but rule {name!r} needs it")
    if not inside.any():
        raise InputError(f"rule {name!r}: no customer matches all of `where` at once")
    of_cell = np.where(inside, 0, -1)
    labels = pl.DataFrame()
    if columns:
        covered = cells.labels[columns].filter(inside)
        of_cell[inside] = rank_rows(covered)
        labels = covered[np.unique(of_cell[inside], return_index=True)[1]]
    return Segments(of_cell, labels, np.bincount(of_cell[inside], cells.size[inside]))


def rank_rows(labels: pl.DataFrame) -> Array:
    """Number the distinct rows in label order."""
    ranks = labels.select(pl.struct(pl.all()).rank("dense")).to_series()
    return ranks.to_numpy().astype(np.int64) - 1


def _covered(name: str, rule: Volume | Similarity, cells: Cells, warnings: list[str]) -> Array:
    """Cells that `where` does not rule out."""
    inside = np.ones(len(cells.size), bool)
    for column, values in rule.where.items():
        known = [label for label in cells.labels[column].unique().sort() if label is not None]
        found: list[str | None] = []
        spelt = []
        for as_number in (False, True):
            some = [spell(value) for value in values if isinstance(value, str) != as_number]
            found += match(some, known, as_number or column in cells.numeric)
            spelt += some
        for label in (label for label, hit in zip(spelt, found, strict=True) if hit is None):
            hint = did_you_mean(label, (k for k in known if k[0] != "\0"))
            fault = f"rule {name!r}: `where` finds no customer with {column} = {label!r}; {hint}"
            if not any(found):
                raise InputError(fault)
            warnings.append(fault)
            break
        inside &= cells.labels[column].is_in([*filter(None, found)]).fill_null(True).to_numpy()
    return inside


def look_up(table: Table, column: str, known: Sequence[str], numeric: bool, what: str) -> pl.Series:
    """A side table's labels in the spelling of `known`. One that is not there is an error."""
    labels = table.refuse_blanks(table.labels(column), column)
    distinct = labels.unique().to_list()
    found = match(distinct, known, numeric or table.column(column).dtype.is_numeric())
    spelt = labels.replace_strict(distinct, found, return_dtype=pl.String)
    if spelt.null_count():
        row = first(spelt.is_null())
        hint = did_you_mean(labels[row], known)
        raise InputError(f"{table.place(row, column)}: {labels[row]!r} is not {what}; {hint}")
    return spelt


def customer_labels(table: Table, column: str, cells: Cells, source: str) -> pl.Series:
    known = cells.labels[source].drop_nulls().unique().sort().to_list()
    return look_up(table, column, known, source in cells.numeric, f"any customer's {source}")
