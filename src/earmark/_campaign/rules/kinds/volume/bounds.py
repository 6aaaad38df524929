"""Read a rule's bounds for each segment and slot from its keys, from columns or from a table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Slots
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.segments import Segments
from earmark._campaign.rules import values
from earmark._campaign.rules.binding import rule_tables
from earmark._campaign.rules.rule import BindingContext
from earmark._campaign.rules.sides import MAX, MIN, SIDES, SIGNS
from earmark._io.column_names import require_columns
from earmark._io.read import read_table
from earmark._io.tables.source import TableSource
from earmark._io.tables.table import Table, first_true_row
from earmark._runtime.arrays import Bools, Floats, first_true
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list


class WrittenBounds(NamedTuple):
    """The keys that give a volume rule its bounds. `takes_shares` says if "30%" is allowed."""

    min: values.Bound | None
    max: values.Bound | None
    table: TableSource | None
    per: Sequence[str]
    takes_shares: bool


class SegmentBounds(NamedTuple):
    """A rule's bounds, as sides x segments x slots.

    Attributes:
        limit: The bounds, which are infinite where there is none.
        is_share: Whether each bound was written as a share.
    """

    limit: Floats
    is_share: Bools

    def with_shares_of(self, whole: Floats) -> "SegmentBounds":
        """Turn the shares into amounts, given what 100% comes to in each segment."""
        return self._replace(limit=self.limit * np.where(self.is_share, whole[:, None], 1.0))


class BoundsReader:
    """The reader of one rule's bounds. The rows of a table override the keys `min` and `max`."""

    def __init__(
        self, rule: str, segments: Segments, slots: Slots, grid: Grid, context: BindingContext
    ) -> None:
        self._rule = rule
        self._segments = segments
        self._slots = slots
        self._grid = grid
        self._context = context
        limit = (
            np.full((len(SIDES), len(segments), slots.slot_count), np.inf) * SIGNS[:, None, None]
        )
        self._bounds = SegmentBounds(limit, is_share=np.zeros(limit.shape, bool))

    def read(self, written: WrittenBounds) -> SegmentBounds:
        per = self._context.actions.split_per(written.per)
        has_no_segment = bool(per.of_customers) and not self._segments.size.any()
        has_no_slot = bool(per.of_actions) and not (self._slots.of_action >= 0).any()
        if has_no_segment or has_no_slot:
            return self._bounds
        self._set_from_key(MIN, written.min)
        self._set_from_key(MAX, written.max)
        if written.table is not None:
            self._set_from_table(self._open(written), written.takes_shares)
        return self._bounds

    def numbers(self, key: str, given: values.Bound | None) -> Floats:
        """Read another key that is written like a bound, as segments x slots. A blank is NaN."""
        if isinstance(given, Mapping):
            self._context.actions.require(given, f"rule {self._rule!r}")
        numbers = np.zeros(self._bounds.limit.shape[1:])
        by_slot = [values.bound_for(given, action or "") for action in self._slots.action]
        for term in set(by_slot) - {None}:
            slots = np.array([each == term for each in by_slot])
            numbers[:, slots] = (
                self._from_column(term, key, slots) if isinstance(term, str) else term
            )
        return numbers

    def _set_from_key(self, side: int, limit: values.Bound | None) -> None:
        if not isinstance(limit, Mapping):
            self._set(side, slice(None), limit)
            return
        self._context.actions.require(limit, f"rule {self._rule!r}")
        for slot, action in enumerate(self._slots.action):
            self._set(side, slice(slot, slot + 1), limit.get(action or ""))

    def _set(self, side: int, slots: slice, limit: float | str | None) -> None:
        if limit is None:
            return
        if values.is_column(limit):
            from_column = self._from_column(limit, SIDES[side], slots)
            no_limit = SIGNS[side] * np.inf
            self._bounds.limit[side, :, slots] = np.where(
                np.isnan(from_column), no_limit, from_column
            )
        elif (share := values.share(limit)) is not None:
            self._bounds.limit[side, :, slots] = share
            self._bounds.is_share[side, :, slots] = True
        else:
            self._bounds.limit[side, :, slots] = limit

    def _from_column(self, column: str, key: str, slots: slice | Bools) -> Floats:
        """Read a catalog column by slot, or a customer column by segment. A blank is NaN."""
        what = f"rule {self._rule!r}: the column {column!r} of `{key}`"
        actions = self._context.actions
        if actions.has_column(column):
            return self._by_slot(actions.labels(column, what).numbers().to_numpy(), what)[slots]
        by_cell = self._grid.column(column).numbers().to_numpy()
        return self._segments.value_by_segment(by_cell, what)[:, None]

    def _by_slot(self, by_action: Floats, what: str) -> Floats:
        """Return each slot's value, which all of its actions must share."""
        is_counted = self._slots.of_action >= 0
        slot = self._slots.of_action[is_counted]
        by_slot = np.full(self._slots.slot_count, np.nan)
        by_slot[slot] = by_action[is_counted]
        if not np.array_equal(by_slot[slot], by_action[is_counted], equal_nan=True):
            raise InputError(
                f'{what} differs between actions that count together; add "action" to `per`'
            )
        return by_slot

    def _open(self, written: WrittenBounds) -> Table:
        warnings = self._context.warnings
        understood = [*written.per, "action", self._context.actions.column, *SIDES]
        table = read_table(
            written.table, f"the bounds of rule {self._rule!r}", understood, warnings
        )
        needed = [*self._segments.labels.columns, *self._slots.labels.columns]
        require_columns(needed, table.header, table.name)
        if not any(map(table.has, SIDES)):
            found = short_list(map(repr, table.header))
            raise InputError(f"{table.name}: give a column 'min' or 'max'; found {found}")
        labels = rule_tables.action_columns(table, self._slots, self._context)
        warnings.extend(rule_tables.unused_column_warnings(table, SIDES, labels, understood))
        return table

    def _set_from_table(self, table: Table, takes_shares: bool) -> None:
        context = self._context
        labels = self._segments.labels
        keys = [
            context.match_labels(
                table, column, self._grid.column(column), f"any customer's {column}"
            )
            for column in labels.columns
        ]
        row, segment = rule_tables.match_rows(keys, labels, len(table), len(self._segments))
        position, slot = rule_tables.match_slots(table, row, self._slots, self._rule, context)
        row = row[position]
        segment = segment[position]
        is_repeat = ~pl.Series(segment * self._slots.slot_count + slot).is_first_distinct()
        if is_repeat.any():
            place = table.place(int(row[first_true_row(is_repeat)]))
            raise InputError(f"{place}: this segment is listed twice")

        for side, column in enumerate(SIDES):
            if not table.has(column):
                continue
            numbers = table.numbers(column).to_numpy()[row]
            is_share = table.percentages(column)[row]
            if is_share.any() and not takes_shares:
                place = table.place(int(row[first_true(is_share)]), column)
                raise InputError(f"{place}: a share applies only to counts; give a number")
            given = ~np.isnan(numbers)
            self._bounds.limit[side, segment[given], slot[given]] = numbers[given]
            self._bounds.is_share[side, segment[given], slot[given]] = is_share[given]
