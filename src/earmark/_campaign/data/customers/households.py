"""Find the households, and check their labels.

There are about as many households as customers, so their labels stay on the engine. Each label goes
to a hash partition that also holds all labels that resemble it. So each partition can merge and
check its labels alone.

A placeholder such as "unknown" would join unrelated customers into one household. A difference in
punctuation would split one household in two. Either gives a *doubt*, which is a `DeferredError`.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.conditions import ColumnLabels
from earmark._campaign.data.customers.exchange import NOWHERE, exchange, hash_partitions
from earmark._campaign.data.customers.grids import (
    DEFAULT_GRIDS,
    CellTable,
    Grid,
    GridSettings,
    NumberedPart,
    PartitionedCells,
    merge_cells,
    number_cells,
    refuse_rounded_labels,
    renumber,
)
from earmark._campaign.data.customers.joins import Join, total_matches
from earmark._campaign.data.customers.parts import Part
from earmark._io.labels.index import MatchCounts
from earmark._io.labels.normal_forms import loose_forms
from earmark._io.labels.single import loose_form
from earmark._io.tables.numbers import BLANKS
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Array, Bools, Floats, Ints, lengths_to_indptr
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.engines.sharded import Sharded

# These are the loose forms of labels that stand for "no household".
PLACEHOLDER_FORMS = [
    *BLANKS,
    *("unknown", "unk", "undefined", "unassigned", "notknown", "notset", "notavailable"),
    *("nil", "blank", "(blank)", "empty", "other", "default", "tbd", "?", "-", "--"),
    *("(null)", "(none)", "nohousehold", "notapplicable", "#ref!", "#value!", "-1"),
]
# Any other label, such as 9999, is suspect only if there are many households, and its household has
# at least this many members and is this many times as large as the next.
_SUSPECT_MEMBERS = 20
_SUSPECT_RATIO = 10
_MANY_HOUSEHOLDS = 20
# This matches a full stop or comma that ends a word, but not one in an e-mail address or a number.
WORD_END_PUNCTUATION = r"[.,](?:\s|$)"
# The loose forms of two labels that may be one household differ only by these characters.
_IGNORED_BY_PARTITIONS = r"[.,_0-]"


class _Findings(NamedTuple):
    """`_Findings` are what one partition reports back to this process."""

    cell_count: int
    blank_cells: dict[str, Ints]  # by column: the partition's cells that have no label in it
    suspects: CellTable  # the few cells that decide whether some label is a placeholder
    warnings: list[str]


class _MergedPartition(NamedTuple):
    """A `_MergedPartition` holds the households that one partition found among its rows."""

    cell: Ints  # (received rows,) each row's cell in `table`
    table: CellTable
    findings: _Findings


def find_household_grid(
    table: Part,
    parts: Sharded[Part],
    columns: Sequence[str],
    number: int,
    warnings: list[str],
    settings: GridSettings = DEFAULT_GRIDS,
) -> Grid:
    """Build the grid whose cells are the households of these columns, and check their labels.

    Held-out customers stay in their households. Each column gives at most one doubt about a
    placeholder, and a placeholder that a rule's `where` names is accepted. `number` is the grid's
    position among the dataset's grids.
    """
    count = len(parts.items)
    numbered = parts.persist(number_cells, columns, {}, [], settings)
    refuse_rounded_labels(numbered, table)
    numeric = frozenset[str]().union(*numbered.map(_numeric_columns))
    frames = numbered.persist(_cells_as_frame)
    sent = exchange(frames, frames.persist(_partition_of_rows, count), count)
    merged = sent.received.persist(
        _merge_partition, numeric, table.name, table.style, settings.max_sorted_cells // count
    )
    findings = merged.map(_findings_of)
    warnings.extend(_household_warnings(findings, table))

    indptr = lengths_to_indptr(np.array([found.cell_count for found in findings]))
    overall_cells = merged.persist(_overall_cells, merged.per_shard(indptr[:-1].tolist()))
    cells = numbered.persist(renumber, sent.reply(overall_cells))
    stored = PartitionedCells(
        merged.persist(_table_of), indptr, list(columns), _blank_cells(findings, indptr)
    )
    return Grid(number, stored, cells, cells, table.name, table.style)


def _numeric_columns(numbered: NumberedPart) -> frozenset[str]:
    return numbered.table.numeric_columns


def _cells_as_frame(numbered: NumberedPart) -> pl.DataFrame:
    table = numbered.table
    return pl.DataFrame(
        {"labels": table.labels.to_struct(), "size": table.size, "first_row": table.first_row}
    )


def _partition_of_rows(frame: pl.DataFrame, count: int) -> Ints:
    """Choose each row's partition by its `labels`, in a way that keeps similar labels together."""
    keys = [
        loose_forms(column).str.replace_all(_IGNORED_BY_PARTITIONS, "")
        for column in frame["labels"].struct.unnest()
    ]
    return hash_partitions(pl.DataFrame(keys), count)


def _merge_partition(
    received: pl.DataFrame,
    numeric: frozenset[str],
    table_name: str,
    style: TableStyle,
    max_sorted: int,
) -> _MergedPartition:
    written = CellTable(
        labels=received["labels"].struct.unnest(),
        size=received["size"].to_numpy(),
        first_row=received["first_row"].to_numpy(),
        numeric_columns=numeric,
    )
    warnings: list[str] = []
    cell, table = merge_cells(written, table_name, style, max_sorted, warnings)
    columns = [table.column(name, table_name, style) for name in table.columns]
    for column in columns:
        if column.spelling.strictness != "exact":
            warnings.extend(_punctuation_doubts(column))
    suspects = table.take(_placeholder_suspects(columns, table.size))
    findings = _Findings(table.cell_count, table.blank_cells, suspects, warnings)
    return _MergedPartition(cell, table, findings)


def _findings_of(merged: _MergedPartition) -> _Findings:
    return merged.findings


def _table_of(merged: _MergedPartition) -> CellTable:
    return merged.table


def _overall_cells(merged: _MergedPartition, first_cell: int) -> Ints:
    return merged.cell + np.int32(first_cell)


def _blank_cells(findings: list[_Findings], indptr: Ints) -> dict[str, Ints]:
    pieces: dict[str, list[Ints]] = {}
    for found, first_cell in zip(findings, indptr[:-1], strict=True):
        for name, cells in found.blank_cells.items():
            pieces.setdefault(name, []).append(first_cell + cells)
    return {name: np.concatenate(cells) for name, cells in pieces.items()}


def _household_warnings(findings: list[_Findings], table: Part) -> list[str]:
    """Choose the warnings and doubts to show, and add the doubts about placeholders.

    The warnings come from the first partition that has any, and so do the doubts. Later partitions
    would mostly repeat the same faults with other examples.
    """
    warnings: list[str] = []
    for is_doubt in (False, True):
        by_partition = (
            [each for each in found.warnings if isinstance(each, DeferredError) == is_doubt]
            for found in findings
        )
        warnings.extend(next(filter(None, by_partition), []))
    suspects = CellTable.concat([found.suspects for found in findings])
    for name in suspects.columns:
        column = suspects.column(name, table.name, table.style)
        if not column.spelling.allows_others:
            warnings.extend(_placeholder_doubts(column, suspects.size))
    return warnings


def find_households(
    grid: Grid, tables: Sharded[Table], warnings: list[str], joins: list[Join]
) -> Sharded[Ints]:
    """Return the household of each row of another table, by the row's own labels, or -1.

    Labels that differ only by full stops and commas match, unless the column's spelling is "exact".
    """
    assert isinstance(grid.stored, PartitionedCells)
    partitions = grid.stored.partitions
    count = len(partitions.items)
    [other, *_] = tables.map(Table.slice, 0, 0)
    frames = tables.persist(_labels_as_frame, grid.columns)
    sent = exchange(frames, frames.persist(_partition_of_rows, count), count)
    first_cells = partitions.per_shard(grid.stored.indptr[:-1].tolist())
    found = partitions.persist(
        _find_in_partition, sent.received, first_cells, other, grid.table_name, grid.style
    )
    by_column = zip(*found.map(_matches_of), strict=True)
    for name, by_partition in zip(grid.columns, by_column, strict=True):
        matches = total_matches(by_partition)
        warnings.extend(matches.warnings(other.column_place(name), grid.style.spelling(name)))
        joins.append(Join(other.name, name, grid.table_name, matches))
    return sent.reply(found.persist(_cells_of))


class _FoundHouseholds(NamedTuple):
    """`_FoundHouseholds` are one partition's answers to the rows that it received."""

    cell: Ints  # (received rows,) each row's cell in the whole grid, or -1
    matches: list[MatchCounts]  # for each column


def _labels_as_frame(table: Table, columns: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame(table.labels(name) for name in columns).to_struct("labels").to_frame()


def _find_in_partition(
    known: CellTable,
    received: pl.DataFrame,
    first_cell: int,
    other: Table,
    table_name: str,
    style: TableStyle,
) -> _FoundHouseholds:
    """Look up rows of the table `other` among the `known` households of one partition."""
    respelt = []
    matches = []
    for written in received["labels"].struct.unnest():
        name = written.name
        index = known.column(name, table_name, style).label_index()
        found = index.find(written, other.column_place(name), other.is_numeric(name))
        matches.append(found.matches)
        position = found.position.copy()
        if index.spelling.strictness != "exact" and (is_unmatched := position < 0).any():
            unmatched = written.filter(is_unmatched)
            position[is_unmatched] = find_ignoring_punctuation(unmatched, index.labels)
        respelt.append(index.at(position).alias(name))
    numbered = known.labels.with_row_index("\0cell", first_cell)
    matched = pl.DataFrame(respelt).join(
        numbered, on=known.columns, how="left", maintain_order="left"
    )
    return _FoundHouseholds(matched["\0cell"].cast(pl.Int32).fill_null(-1).to_numpy(), matches)


def _matches_of(found: _FoundHouseholds) -> list[MatchCounts]:
    return found.matches


def _cells_of(found: _FoundHouseholds) -> Ints:
    return found.cell


def smallest_in_household(cells: Sharded[Ints], values: Sharded[Array]) -> Sharded[Array]:
    """Give each customer the least of the `values` in their household.

    `cells` has each customer's household. A customer who has -1 there keeps their own value.
    """
    count = len(cells.items)
    frames = cells.persist(_values_as_frame, values, count)
    sent = exchange(frames, cells.persist(_partition_of_cells, count), count)
    smallest = sent.reply(sent.received.persist(_smallest_by_cell))
    return cells.persist(_unless_alone, smallest, values)


def _values_as_frame(cells: Ints, values: Array, count: int) -> pl.DataFrame:
    return pl.DataFrame({"cell_in_partition": cells // count, "value": values})


def _partition_of_cells(cells: Ints, count: int) -> Ints:
    return np.where(cells < 0, NOWHERE, cells % count)


def _smallest_by_cell(received: pl.DataFrame) -> Array:
    cell = received["cell_in_partition"].to_numpy()
    value = received["value"].to_numpy()
    smallest = np.empty(cell.max(initial=0) + 1, value.dtype)
    smallest[cell] = value  # each cell starts from one of its own values
    np.minimum.at(smallest, cell, value)
    return smallest[cell]


def _unless_alone(cells: Ints, smallest: Array, own: Array) -> Array:
    return np.where(cells < 0, own, smallest)


def _placeholder_suspects(columns: list[ColumnLabels], size: Floats) -> Ints:
    """List the few cells of a partition that `_placeholder_doubts` needs to see.

    These are the largest cells overall, and the largest whose label is a placeholder, is "0", is
    "1", or is not "0".
    """
    kinds = [np.ones(len(size), bool)]
    for column in columns:
        kinds.append(_is_placeholder(column.text) & ~_is_named_or_blank(column))
        kinds.extend(column.text.eq_missing(label).to_numpy() for label in ("0", "1"))
        kinds.append(column.text.ne_missing("0").to_numpy())
    suspects = []
    for is_of_kind in kinds:
        cells = np.flatnonzero(is_of_kind)
        suspects.append(cells[np.argsort(-size[cells], kind="stable")[:_MANY_HOUSEHOLDS]])
    return np.unique(np.concatenate(suspects))


def _is_placeholder(labels: pl.Series) -> Bools:
    return loose_forms(labels).is_in(PLACEHOLDER_FORMS).fill_null(False).to_numpy()


def _is_named_or_blank(column: ColumnLabels) -> Bools:
    """Mark the labels that a rule names, and the blanks. Neither gives a doubt."""
    return column.text.is_in(column.spelling.named).fill_null(True).to_numpy()


def _placeholder_doubts(column: ColumnLabels, size: Floats) -> list[DeferredError]:
    """Return a doubt about the largest household whose label may stand for "unknown".

    `size` has the number of customers in each cell.
    """
    spelling = column.spelling
    is_suspect = _is_placeholder(column.text) & (size > 1)
    if not spelling.strictness:
        is_suspect |= _is_far_largest(size) | _is_placeholder_zero(column.text, size)
    is_suspect &= ~_is_named_or_blank(column)
    if not is_suspect.any():
        return []
    cell = int(np.argmax(size * is_suspect))
    return [
        DeferredError(
            f"{column.place}: {size[cell]:,.0f} customers share {column.text[cell]!r}. If "
            "that is a placeholder, give each a label of their own, such as the id; if "
            f"they are one household, {spelling.advice_to_set('open')}"
        )
    ]


def _punctuation_doubts(column: ColumnLabels) -> list[DeferredError]:
    """Return a doubt if two labels, such as addresses, differ only by full stops and commas."""
    if not column.text.str.contains(WORD_END_PUNCTUATION).any():
        return []
    distinct = column.text.drop_nulls().unique().sort()
    bare = unpunctuated_forms(distinct)
    has_twin = bare.is_duplicated() & ~loose_forms(distinct).is_duplicated()
    if not has_twin.any():
        return []
    one, other = distinct.filter(bare == bare.filter(has_twin)[0])[:2]
    return [
        DeferredError(
            f"{column.place}: {one!r} and {other!r} differ only by punctuation; write them alike, "
            f"or {column.spelling.advice_to_set('exact')} if they are different"
        )
    ]


def unpunctuated_form(label: str) -> str:
    """Return what "12 High St" and "12, High St." have in common, without Polars."""
    return loose_form(re.sub(WORD_END_PUNCTUATION, " ", label))


def unpunctuated_forms(labels: pl.Series) -> pl.Series:
    return loose_forms(labels.str.replace_all(WORD_END_PUNCTUATION, " "))


def find_ignoring_punctuation(labels: pl.Series, households: pl.Series) -> Ints:
    """Return the position of the household with each label's unpunctuated form, or -1."""
    forms = unpunctuated_forms(households)
    first_rows = forms.is_first_distinct().arg_true()
    positions = unpunctuated_forms(labels).replace_strict(
        forms.gather(first_rows), first_rows, default=-1, return_dtype=pl.Int64
    )
    return positions.to_numpy()


def _is_placeholder_zero(labels: pl.Series, size: Floats) -> Bools:
    """Mark the household "0" if it is the largest and there is no household "1".

    Zero is then more likely a placeholder than the first of a series of numbers.
    """
    is_zero = (labels == "0").fill_null(False).to_numpy()
    if not is_zero.any() or is_zero.all() or (labels == "1").any():
        return np.zeros(len(size), bool)
    return is_zero & (size > max(size[~is_zero].max(initial=0), 1))


def _is_far_largest(size: Floats) -> Bools:
    """Mark a household that is many times as large as any other, among many households."""
    if len(size) < _MANY_HOUSEHOLDS:
        return np.zeros(len(size), bool)
    second_largest = np.partition(size, -2)[-2]
    return size >= max(_SUSPECT_MEMBERS, _SUSPECT_RATIO * second_largest)
