"""Add up how much of a volume rule's totals the history has used."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Slots
from earmark._campaign.data.actions.contact_types import NO_TYPE
from earmark._campaign.data.actions.history import OWN_ROUTE, MatchedHistory, amount_field
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.segments import Segments, could_be_covered
from earmark._campaign.rules.binding.rule_tables import match_rows
from earmark._campaign.rules.sides import without_cancellation_error
from earmark._campaign.rules.values import Where
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.engines.sharded import Sharded


class HistoryTotals(NamedTuple):
    """What the history has used of a rule.

    Attributes:
        total: The amounts, as segments x slots.
        rows: The number of rows of the history that count.
    """

    total: Floats
    rows: int


@dataclass(frozen=True)
class SegmentedHistory:
    """The history, with the segment in which a volume rule counts each customer's contacts.

    Attributes:
        history: The earlier contacts.
        cells: Each customer's cell, by part. A held-out customer is in the cell of their labels.
        segment_of_cell: Each cell's segment, or -1. It is None if the rule has one segment that
            counts every row, even those of people who are not customers.
        segment_count: The number of segments.
    """

    history: MatchedHistory
    cells: Sharded[Ints]
    segment_of_cell: Ints | None
    segment_count: int

    @classmethod
    def of(cls, history: MatchedHistory, segments: Segments, grid: Grid, where: Where) -> Self:
        of_cell = None
        if segments.has_labels or where:
            cells = np.flatnonzero(could_be_covered(where, grid))
            keys = [grid.labels[column].gather(cells) for column in segments.labels.columns]
            position, segment = match_rows(keys, segments.labels, len(cells), len(segments))
            of_cell = np.full(len(grid.size), -1)
            of_cell[cells[position]] = segment
        return cls(history, grid.cells_ignoring_holdout, of_cell, len(segments))

    @cached_property
    def rows(self) -> Ints:
        """The number of covered rows of each type of contact."""
        if self.segment_of_cell is None:
            return self.history.types.rows
        return np.asarray(self.history.count_rows(self.cells, self.segment_of_cell >= 0)[OWN_ROUTE])

    def add_up(
        self, amount: Floats, types_by_column: Mapping[str, Bools], slots: Slots
    ) -> HistoryTotals:
        """Add up the history's amounts by segment and slot.

        `amount` has an entry for each action, followed by one for each type of contact. A row
        counts with its type's amount, plus its own value in any column for which `types_by_column`
        marks its type.
        """
        types = slice(len(amount) - len(self.rows), None)
        first_slot = slots.of_action[types]
        counting = _Counting(
            is_counted=(first_slot >= 0) & (self.rows > 0),
            amount=amount[types],
            types_by_field={amount_field(name): each for name, each in types_by_column.items()},
            first_slot=first_slot,
            end_slot=first_slot + (1 if slots.span is None else slots.span[types]),
            shape=(self.segment_count, slots.slot_count + 1),
        )
        history = self.history
        if self.segment_of_cell is None:
            changes = history.all_rows.map(_changes_in_one_segment, counting)
        else:
            first_rows = self.cells.per_shard(history.first_rows)
            changes = history.rows_of_customers.map(
                _changes_by_segment, first_rows, self.cells, self.segment_of_cell, counting
            )
        change = np.sum(changes, axis=0)
        total = np.cumsum(change, axis=1)[:, :-1].astype(float)
        largest_term = np.abs(change).max(axis=1, keepdims=True)
        rows = int(self.rows[counting.is_counted].sum())
        return HistoryTotals(without_cancellation_error(total, largest_term), rows)


class _Counting(NamedTuple):
    """A `_Counting` says how a rule counts each type of contact. Each array is by type."""

    is_counted: Bools
    amount: Floats
    types_by_field: Mapping[str, Bools]
    first_slot: Ints
    end_slot: Ints  # A contact counts in the slots from `first_slot` up to, but not in, this one.
    shape: tuple[int, int]  # (segments, slots + 1)


def _changes_in_one_segment(contacts: pl.DataFrame, counting: _Counting) -> Floats:
    segment = np.where(contacts["tag"].to_numpy() == NO_TYPE, -1, 0)
    return _changes(contacts, segment, counting)


def _changes_by_segment(
    contacts: pl.DataFrame, first_row: int, cells: Ints, segment_of_cell: Ints, counting: _Counting
) -> Floats:
    customer = contacts["input_row"].to_numpy() - first_row
    return _changes(contacts, segment_of_cell[cells][customer], counting)


def _changes(contacts: pl.DataFrame, segment: Ints, counting: _Counting) -> Floats:
    """Return by how much each segment's total differs in each slot from the slot before."""
    type_of_row = contacts["tag"].to_numpy()
    rows = np.flatnonzero(segment >= 0)
    rows = rows[counting.is_counted[type_of_row[rows]]]
    contact_type = type_of_row[rows]
    amount = counting.amount[contact_type].astype(np.longdouble)
    for field in counting.types_by_field.keys() & set(contacts.columns):
        is_read = counting.types_by_field[field][contact_type]
        amount += np.where(is_read, contacts[field].to_numpy()[rows], 0.0)
    change = np.zeros(counting.shape, np.longdouble)
    np.add.at(change, (segment[rows], counting.first_slot[contact_type]), amount)
    np.subtract.at(change, (segment[rows], counting.end_slot[contact_type]), amount)
    return change
