"""Group the customers into the cells of grids.

A *grid* is the set of label combinations that occur in some columns, and a *cell* is one
combination. Rules whose columns nest, or cross into few combinations, share a grid. Other rules get
their own grids, so that the work for overlapping rules adds up instead of multiplying.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.conditions import (
    ColumnLabels,
    Condition,
    distinguishing_columns,
)
from earmark._campaign.data.customers.parts import Part, load_part
from earmark._campaign.data.customers.stray_labels import stray_label_doubts
from earmark._io.labels.rounded_ids import refuse_rounded_ids, telling_ids
from earmark._io.labels.unifying import unify_spellings, unseen_doubts
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime import limits
from earmark._runtime.arrays import Bools, Floats, Hashes, Ints, split_by_lengths
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.hashing import factorize, mix_array


@dataclass(frozen=True)
class GridSettings:
    """`GridSettings` decide when rules share a grid, and when a grid's cells are merged."""

    small_grid: int = 32  # this many cells cost a pricing pass less than a second bin table does
    max_sums_if_split: int = 64  # a rule with more sums in each cell must not have its cells split
    sample_rows: int = 2**17  # this many rows show how the columns of two rules cross
    max_sorted_cells: int = 2**18  # sorting more cells would cost a good part of the solve
    # In a part with more cells than this, labels that no condition tells apart are merged.
    max_unmerged_cells: int = 1000
    # A column with up to this many labels keeps them all, so that a new one can be noticed later.
    max_flag_labels: int = 8


DEFAULT_GRIDS = GridSettings()


@dataclass(frozen=True)
class GridRequest:
    """A `GridRequest` says what one rule needs of a grid."""

    columns: Sequence[str] = ()  # the columns in which every label must be kept apart
    where: Mapping[str, Condition] = field(default_factory=dict)
    sums_per_cell: int = 1  # about how many sums the rule keeps in each cell
    compared_columns: Sequence[str] = ()  # the columns whose number of labels is limited
    is_exclusive: bool = False  # whether no other column may split the cells
    is_households: bool = False  # whether the cells are households, which implies `is_exclusive`

    @property
    def all_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.where]))


class CellTable(NamedTuple):
    """A `CellTable` describes some cells: those of a grid, of one part, or of one partition."""

    labels: pl.DataFrame  # (cells, columns) the labels, as text
    size: Floats  # (cells,) the number of customers
    first_row: Ints  # (cells,) the input row of one customer in the cell
    numeric_columns: frozenset[str] = frozenset()  # the columns that were stored as numbers
    # In these columns, one label stands for many that the rules treat alike.
    merged_columns: frozenset[str] = frozenset()

    @classmethod
    def concat(cls, tables: Sequence["CellTable"]) -> "CellTable":
        return cls(
            labels=pl.concat([table.labels for table in tables]),
            size=np.concatenate([table.size for table in tables]),
            first_row=np.concatenate([table.first_row for table in tables]),
            numeric_columns=frozenset[str]().union(*(each.numeric_columns for each in tables)),
            merged_columns=frozenset[str]().union(*(each.merged_columns for each in tables)),
        )

    @property
    def columns(self) -> list[str]:
        return self.labels.columns

    @property
    def cell_count(self) -> int:
        return len(self.size)

    @property
    def blank_cells(self) -> dict[str, Ints]:
        return {
            column.name: np.flatnonzero(column.is_null().to_numpy())
            for column in self.labels
            if column.null_count()
        }

    def take(self, cells: Ints) -> "CellTable":
        return self._replace(
            labels=self.labels[cells], size=self.size[cells], first_row=self.first_row[cells]
        )

    def column(self, name: str, table_name: str, style: TableStyle) -> ColumnLabels:
        return ColumnLabels(self.labels[name], name in self.numeric_columns, table_name, style)


@dataclass(frozen=True)
class PartitionedCells:
    """`PartitionedCells` describe a grid's cells where they are too many to leave the engine."""

    partitions: Sharded[CellTable]
    indptr: Ints  # (partitions + 1,) the cells are numbered through the partitions in turn
    columns: list[str]
    blank_cells: dict[str, Ints]

    @property
    def cell_count(self) -> int:
        return int(self.indptr[-1])

    @cached_property
    def gathered(self) -> CellTable:
        return CellTable.concat(self.partitions.gather())


@dataclass(frozen=True)
class Grid:
    """A `Grid` holds the cells of some columns, and the cell of each customer.

    A grid of households leaves its cells on the engine. Reading its `table`, or a property that
    comes from it, brings them all into this process.
    """

    number: int  # the position among the dataset's grids, or -1 for a grid that no shard holds
    stored: CellTable | PartitionedCells
    cells: Sharded[Ints]  # by part: (customers,) each customer's cell
    # This is like `cells`, but held-out customers stay in the cells of their labels.
    cells_ignoring_holdout: Sharded[Ints]
    table_name: str
    style: TableStyle
    is_fresh_solve: bool = True  # in a fresh solve, a named label that no cell has is a mistake

    @property
    def columns(self) -> list[str]:
        return self.stored.columns

    @property
    def cell_count(self) -> int:
        return self.stored.cell_count

    @property
    def blank_cells(self) -> dict[str, Ints]:
        """Map each column that has blanks to the cells without a label in it."""
        return self.stored.blank_cells

    @property
    def table(self) -> CellTable:
        return self.stored if isinstance(self.stored, CellTable) else self.stored.gathered

    @property
    def labels(self) -> pl.DataFrame:
        return self.table.labels

    @property
    def size(self) -> Floats:
        return self.table.size

    @property
    def first_row(self) -> Ints:
        return self.table.first_row

    @property
    def numeric_columns(self) -> frozenset[str]:
        return self.table.numeric_columns

    @property
    def merged_columns(self) -> frozenset[str]:
        return self.table.merged_columns

    def column(self, name: str) -> ColumnLabels:
        return self.table.column(name, self.table_name, self.style)

    @cached_property
    def cell_of_customer(self) -> Ints:
        """Return `cells` as one array in this process."""
        return np.concatenate(self.cells.gather())

    def with_holdout_cell(self, is_held_out: Sharded[Bools]) -> "Grid":
        """Move the held-out customers into a new last cell, whose size counts as 0."""
        holdout_cell = self.cell_count
        cells = self.cells.persist(_move_to_holdout_cell, is_held_out, holdout_cell)
        size = np.sum(cells.map(np.bincount, None, holdout_cell + 1), axis=0).astype(float)
        size[holdout_cell] = 0.0
        table = self.table._replace(
            labels=pl.concat([self.labels, self.labels.head(1)]),
            size=size,
            first_row=np.r_[self.first_row, self.first_row[0]],
        )
        return replace(self, stored=table, cells=cells)


class NumberedPart(NamedTuple):
    """A `NumberedPart` is one part's own grid, before the parts' grids are merged."""

    cell: Ints  # (customers,) each customer's cell in `table`
    table: CellTable


def share_grids(
    requests: Sequence[GridRequest], table: Part, settings: GridSettings = DEFAULT_GRIDS
) -> list[list[int]]:
    """Decide which requests share a grid. Return the positions of each grid's requests."""
    sample = _CellSample(table, settings.sample_rows)
    grids: list[list[int]] = []
    for k in sorted(range(len(requests)), key=lambda k: -len(requests[k].all_columns)):
        for members in reversed(grids):
            if _may_share(requests[k], [requests[member] for member in members], sample, settings):
                members.append(k)
                break
        else:
            grids.append([k])
    return grids


class _CellSample:
    """A `_CellSample` counts cells among the first customers, reading each column on first use."""

    def __init__(self, table: Part, rows: int) -> None:
        self._rows = table.slice(0, rows)
        self._hashes: dict[str, Hashes] = {}

    def count_cells(self, names: Sequence[str]) -> int:
        if unread := [name for name in names if name not in self._hashes]:
            rows = load_part(self._rows, unread)
            self._hashes |= {name: _hashable(rows, name).hash().to_numpy() for name in unread}
        combined = np.zeros(1, np.uint64)
        for name in names:
            combined = mix_array(combined, self._hashes[name])
        return pl.Series(combined).n_unique()


def _may_share(
    request: GridRequest, others: list[GridRequest], sample: _CellSample, settings: GridSettings
) -> bool:
    """Tell whether a request can join the `others` on their grid without slowing the solve."""
    names = _columns_of(others)
    has_same_columns = set(request.all_columns) == set(names)
    if request.is_exclusive or others[0].is_exclusive:
        is_alike = request.is_households == others[0].is_households
        return is_alike and request.is_exclusive == others[0].is_exclusive and has_same_columns
    sums_per_cell = max(other.sums_per_cell for other in others)
    if (
        max(sums_per_cell, request.sums_per_cell) > settings.max_sums_if_split
        and not has_same_columns
    ):
        return not request.all_columns and request.sums_per_cell <= sums_per_cell
    if set(request.all_columns) <= set(names):
        return True
    cells_alone = max(sample.count_cells(names), sample.count_cells(request.all_columns))
    cells_together = sample.count_cells([*names, *request.all_columns])
    return cells_together <= max(cells_alone, settings.small_grid)


def _columns_of(requests: Sequence[GridRequest]) -> list[str]:
    return list(dict.fromkeys(name for request in requests for name in request.all_columns))


def find_grid(
    table: Part,
    parts: Sharded[Part],
    requests: Sequence[GridRequest],
    number: int,
    warnings: list[str],
    settings: GridSettings = DEFAULT_GRIDS,
) -> Grid:
    """Build the grid for these requests. Each part finds its own cells, and then all are merged."""
    columns = _columns_of(requests)
    grouped_by = {name for request in requests for name in request.columns}
    only_tested = {
        name: [request.where[name] for request in requests if name in request.where]
        for name in columns
        if name not in grouped_by
    }
    compared = [name for request in requests for name in request.compared_columns]
    numbered = parts.persist(number_cells, columns, only_tested, compared, settings)
    refuse_rounded_labels(numbered, table)
    by_part = numbered.map(_table_of)
    cell, merged = merge_cells(
        CellTable.concat(by_part), table.name, table.style, settings.max_sorted_cells, warnings
    )
    _check_compared(merged.labels, compared)
    cell_by_part = split_by_lengths(cell, [each.cell_count for each in by_part])
    cells = numbered.persist(renumber, numbered.per_shard(cell_by_part))
    return Grid(number, merged, cells, cells, table.name, table.style)


def refuse_rounded_labels(numbered: Sharded[NumberedPart], table: Part) -> None:
    """Refuse a column of identifiers that a spreadsheet has rounded, judging all parts together."""
    by_part = numbered.map(_telling_labels, table.name, table.style)
    for name in by_part[0]:
        labels = pl.concat(each[name].text for each in by_part)
        refuse_rounded_ids(labels, by_part[0][name].place, by_part[0][name].spelling)


def _telling_labels(
    numbered: NumberedPart, table_name: str, style: TableStyle
) -> dict[str, ColumnLabels]:
    cells = numbered.table
    columns = {name: cells.column(name, table_name, style) for name in cells.columns}
    return {
        name: column._replace(text=telling_ids(column.text))
        for name, column in columns.items()
        if style.is_input and style.holds_labels(name) and column.spelling.is_identifier
    }


def merge_cells(
    written: CellTable, table_name: str, style: TableStyle, max_sorted: int, warnings: list[str]
) -> tuple[Ints, CellTable]:
    """Merge the cells whose labels mean the same.

    Return the new number of each cell in `written`, and the table of the merged cells.
    """
    if not written.columns:
        everyone = written._replace(
            size=np.array([written.size.sum()], float), first_row=written.first_row[:1]
        )
        return np.zeros(written.cell_count, np.int32), everyone
    as_written = (written.column(name, table_name, style) for name in written.columns)
    labels = pl.DataFrame(_unified(column, written.size, warnings) for column in as_written)
    cell, representative = _number_in_label_order(labels, max_sorted)
    merged = written._replace(labels=labels).take(representative)
    return cell, merged._replace(size=np.bincount(cell, written.size).astype(float))


def _unified(column: ColumnLabels, customers: Floats, warnings: list[str]) -> pl.Series:
    """Give each label one spelling, and check for labels that escape a rule."""
    if not column.style.holds_labels(column.text.name):
        return column.text
    unified = unify_spellings(
        column.text,
        column.spelling,
        place=column.place,
        warnings=warnings,
        rows=customers,
        numeric=column.is_numeric,
    )
    spelling = column.spelling
    if spelling.known is not None and spelling.known.closed:
        warnings.extend(unseen_doubts(unified, column.place, spelling))
    else:
        warnings.extend(stray_label_doubts(unified, customers, column.place, spelling))
    return unified


def _number_in_label_order(labels: pl.DataFrame, max_sorted: int) -> tuple[Ints, Ints]:
    """Return each row's cell, and one row of each cell.

    Up to `max_sorted` cells are numbered in the order of their labels, so that the order of the
    input does not matter.
    """
    cell, representative = _distinct_rows(labels)
    if len(representative) > max_sorted:
        return cell, representative
    order = labels[representative].to_struct().arg_sort().to_numpy()
    return np.argsort(order).astype(np.int32)[cell], representative[order]


def _distinct_rows(frame: pl.DataFrame) -> tuple[Ints, Ints]:
    """Number the distinct rows. Return each row's number, and one row with each number."""
    return factorize(frame.hash_rows().to_numpy(writable=True))


def number_cells(
    part: Part,
    columns: Sequence[str],
    only_tested: Mapping[str, list[Condition]],
    compared: Sequence[str],
    settings: GridSettings,
) -> NumberedPart:
    """Find the cells of one part.

    `only_tested` has the conditions on the columns that rules test but do not group by. `compared`
    lists the columns that a rule's `between` names.
    """
    if not columns:
        everyone = CellTable(pl.DataFrame(), np.array([len(part)]), np.array([part.offset]))
        return NumberedPart(np.zeros(len(part), np.int32), everyone)
    table = load_part(part, columns)
    stored = pl.DataFrame([_hashable(table, name) for name in columns])
    numeric = frozenset(column.name for column in stored if column.dtype.is_numeric())
    cell, representative = _distinct_rows(stored)
    labels = pl.DataFrame([table.as_labels(column) for column in stored[representative]])
    merged = frozenset[str]()
    if len(representative) > settings.max_unmerged_cells:
        merged = frozenset(
            name for name in only_tested if labels[name].n_unique() > settings.max_flag_labels
        )
    if merged:
        conditions = {name: only_tested[name] for name in merged}
        coarser_cell, kept = _distinct_rows(_condition_outcomes(labels, conditions, numeric, table))
        cell = coarser_cell[cell]
        representative = representative[kept]
        labels = labels[kept]
    _check_compared(labels, compared)
    cells = CellTable(labels, np.bincount(cell), table.offset + representative, numeric, merged)
    return NumberedPart(cell, cells)


def _condition_outcomes(
    labels: pl.DataFrame,
    conditions: Mapping[str, list[Condition]],
    numeric: frozenset[str],
    table: Table,
) -> pl.DataFrame:
    """Replace each tested column by what its conditions can tell about it."""
    outcomes = [column for column in labels if column.name not in conditions]
    for name, column_conditions in conditions.items():
        column = ColumnLabels(labels[name], name in numeric, table.name, table.style)
        outcomes.append(labels[name].is_null())
        outcomes.extend(
            outcome
            for condition in column_conditions
            for outcome in distinguishing_columns(condition, column)
        )
    return pl.DataFrame({str(k): column for k, column in enumerate(outcomes)})


def _hashable(table: Table, name: str) -> pl.Series:
    column = table.column(name)
    if column.dtype == pl.String or column.dtype.is_numeric():
        return column.alias(name)
    return table.labels(name)


def _check_compared(labels: pl.DataFrame, compared: Sequence[str]) -> None:
    """Refuse a `between` column with too many labels."""
    if labels.height <= limits.SEGMENTS_COMPARED:
        return
    for column in compared:
        limits.require_at_most(
            labels[column].n_unique(),
            limits.SEGMENTS_COMPARED,
            f"`between` = {column!r} has too many labels",
            "name a column of segments, not of ids or measurements",
        )


def _table_of(numbered: NumberedPart) -> CellTable:
    return numbered.table


def renumber(numbered: NumberedPart, overall_cell: Ints) -> Ints:
    """Return each customer's cell, given the new number of each of the part's own cells."""
    return overall_cell[numbered.cell]


def _move_to_holdout_cell(cells: Ints, is_held_out: Bools, holdout_cell: int) -> Ints:
    return np.where(is_held_out, np.int32(holdout_cell), cells)
