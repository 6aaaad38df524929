"""What the rules within one unit share: whom they cover, and their recheck's rows."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base import words
from earmark._base.arrays import Array, spans
from earmark._base.errors import InputError, some
from earmark._data.actions import Actions
from earmark._data.cells import Cut, Grid
from earmark._data.parts import Part, row_place
from earmark._data.plan_rules import Past, Scope
from earmark._data.segments import Segments, could_be_covered, find_segments
from earmark._data.selectors import named_labels
from earmark._data.sums import Sent
from earmark._rules.on_totals import split_per
from earmark._rules.rule import Constraint, Reading, Rule, Setting
from earmark._tables.columns import fold


class UnitRule(Rule):
    def household_columns(self, actions: Actions) -> list[str]:
        return split_per(self.grouping_columns(), actions)[0]

    def cuts(self, actions: Actions) -> list[Cut]:
        """Whom it covers and, if they share it, their households."""
        cuts = [Cut(self.bound_columns(), self.where, alone=True)]
        if households := self.household_columns(actions):
            cuts.append(Cut(households, alone=True))
        return cuts

    def _cover(self, name: str, grids: list[Grid], setting: Setting) -> tuple[Segments, "Cover"]:
        covered = find_segments(name, [], self.where, grids[0], setting.customers, setting.warnings)
        scope = Scope(grids[0].number, covered.of_cell >= 0, shared_grid=None)
        customers = int(covered.size.sum())
        if len(grids) == 1:
            return covered, Cover(scope, "customer", customers, blanks={})
        labels = grids[1].labels
        blanks = {
            column.name: np.flatnonzero(column.is_null().to_numpy())
            for column in labels
            if column.null_count()
        }
        shared = replace(scope, shared_grid=grids[1].number)
        return covered, Cover(shared, " / ".join(labels.columns), customers, blanks)

    def _contacts(self, setting: Setting) -> Actions:
        return setting.with_history if self.reach else setting.actions

    def _past_customers(self, cover: "Cover", grids: list[Grid], setting: Setting) -> Array:
        """By row of the history, the covered customer against whom it counts; -1 for none."""
        if setting.history is None or not self.reach:
            return np.empty(0, np.int64)
        covered = cover.scope.covered[grids[0].of_customer]
        if len(grids) == 1:
            customer = setting.history.customer
            return np.where((customer >= 0) & covered[customer], customer, -1)
        by_label = np.concatenate(grids[0].cells_by_label.map(np.asarray))
        would_be_covered = could_be_covered(self.where, grids[0])[by_label]
        return setting.history.stand_ins(grids[1], covered, would_be_covered)

    def _uncounted_warnings(self, who: str, contacts: Actions, slot: Array) -> Iterator[str]:
        """About earlier contacts that escape the rule by a label that the catalog lacks."""
        if contacts.history is None or contacts.catalog is None:
            return
        planned = len(contacts.names)
        is_uncounted = (slot < 0) | ~np.isin(slot, slot[:planned])
        for column in self._telling_columns(contacts):
            spelling = contacts.catalog.style.spelling(column)
            if not contacts.history.has(column) or spelling.strictness == "exact":
                continue
            labels = contacts.history.labels(column)
            known = [*contacts.catalog.labels(column).drop_nulls(), *spelling.named]
            strange = labels.filter(~labels.is_in(known) & pl.Series(is_uncounted[planned:]))
            if len(strange):
                yield (
                    f"{contacts.history.column_place(column)}: {contacts.catalog.name} has no "
                    f"{some(map(repr, strange.unique().sort()), most=3)}, so {who} does not count "
                    f"{words.counted(len(strange), 'row')}; write the catalog's label, or "
                    f"{spelling.how_to_say('exact')} if that is right"
                )

    def _telling_columns(self, contacts: Actions) -> list[str]:
        """The catalog's columns of labels that decide whether a contact counts."""
        columns = split_per(self.grouping_columns(), contacts)[1]
        for selection in self.selections():
            if isinstance(selection, Mapping):
                columns += [name for name, test in selection.items() if named_labels(test)]
            elif selection is not None:
                columns.append(contacts.column)
        columns = [contacts.column if contacts.is_action(name) else name for name in columns]
        day = None if contacts.calendar is None else fold(contacts.calendar.column)
        return [name for name in dict.fromkeys(columns) if fold(name) != day]


def timed(actions: Actions, counted: Array, days: int | None, who: str) -> Array:
    """By contact, its day; 0 for all where the rule has no `days`."""
    return actions.days(counted, who) if days else np.zeros(len(counted), np.int64)


def contacted(days: Array, actions: Actions) -> str | None:
    """Such as "contacted on 9 March 2027"."""
    if not len(days) or actions.calendar is None:
        return None
    if actions.dated:
        return f"contacted on {some(map(actions.calendar.in_words, np.unique(days).tolist()))}"
    return f"contacted on day {some(map(str, np.unique(days)))}"


def past_of(
    customer: Array, counted: Array, day: Array, slot: Array, amount: Array | None = None
) -> Past:
    """`customer` is by row of the history. The rest are by contact, and end with those rows."""
    planned = len(counted) - len(customer)
    rows = np.flatnonzero(counted[planned:] & (customer >= 0))
    contacts = planned + rows
    amounts = np.ones(len(rows)) if amount is None else amount[contacts]
    return Past(customer[rows], day[contacts], slot[contacts], amounts)


class Cover(NamedTuple):
    scope: Scope
    noun: str  # what shares the rule, such as "customer" or "household"
    customers: int  # how many
    blanks: dict[str, Array]  # by column of `per`: the cells without a label


class Counts(NamedTuple):
    """Over one shard, in customers or households. A policy's count by their probabilities."""

    broken: float
    at_limit: float
    extremes: list[tuple[float, float]]  # the largest sum, and the worst miss


@dataclass(frozen=True)
class _Counted(Reading):
    counts: Counts


class Circles:
    """Under one plan, the customers who share a rule form a *circle*. These are a shard's."""

    def __init__(self, scope: Scope, sent: Sent) -> None:
        self.sent, copies = sent, sent.copies
        code = scope.codes(sent.shard.cells)[copies.customer].astype(np.int64)
        self.of_copy = np.arange(len(code))
        if scope.shared_grid is not None:
            self.of_copy = np.unique(copies.plan << 32 | code + 1, return_inverse=True)[1]
        self.count = int(self.of_copy.max()) + 1
        self.of_copy = np.where(code >= 0, self.of_copy, -1)
        self.of_row = self.of_copy[copies.copy]
        self.member = np.full(self.count + 1, -1)  # a copy in each; -1 for one not covered
        self.member[self.of_copy] = np.arange(len(code))
        self.member = self.member[:-1]

    def of_past(self, past: Past) -> tuple[Array, Past]:
        """Each earlier contact once for every circle that its customer is in."""
        past, customer = past.within(self.sent.shard), self.sent.copies.customer
        if not len(past.day):
            return np.empty(0, int), past
        order = np.argsort(customer, kind="stable")
        low, high = (
            np.searchsorted(customer[order], past.customer, side) for side in ("left", "right")
        )
        circle, row = (
            self.of_copy[order[spans(low, high - low)]],
            np.repeat(np.arange(len(low)), high - low),
        )
        return circle[circle >= 0], Past(*(field[row[circle >= 0]] for field in past))

    def weight(self, circles: Array) -> float:
        marked = np.zeros(self.count, bool)
        marked[circles] = True
        return float(self.sent.copies.share[self.member[marked]].sum())


def day_keys(group: Array, day: Array) -> Array:
    """Keys that sort by group and then by day, with no two groups within reach of each other."""
    return (np.unique(group, return_inverse=True)[1].astype(np.int64) << 33) + day + 2**31


@dataclass(frozen=True)
class WithinUnit(Constraint):
    cover: Cover

    def links(self, cells: Callable[[int], Array], customers: Part) -> Array | None:
        scope = self.cover.scope
        if scope.shared_grid is None:
            return None
        codes = scope.codes({grid: cells(grid) for grid in (scope.grid, scope.shared_grid)})
        for column, blank in self.cover.blanks.items():
            if (lost := np.isin(codes, blank)).any():
                place = row_place(customers, int(lost.argmax()), column)
                raise InputError(f"{place}: blank, but rule {self.name!r} needs it")
        return codes

    def read(self, tally: Counts, noise: float, finest: Array) -> _Counted:
        worst = max(miss for _, miss in tally.extremes)
        return _Counted(np.full(int(np.ceil(tally.broken)), worst), np.ones(1), 0.0, tally)

    def table(self, policy: _Counted, assigned: _Counted, prices: None) -> dict[str, Any]:
        return {
            "segment": [f"each {self.cover.noun}"],
            "assigned_missed": float(assigned.missed.max(initial=0.0)),
            "at_limit": assigned.counts.at_limit,
        }

    def worst(self, reading: Reading) -> tuple[str, str | None, float]:
        return f"each {self.cover.noun}", None, float(reading.missed.max())

    def earlier(self, row: int, option: int, actions: Actions) -> str | None:
        """Bound to one household: the history that bars a member's option, in words."""
        return None

    def remark(self, assigned: _Counted) -> str:
        whom = words.counted(assigned.counts.at_limit, self.cover.noun)
        return f"`{self.name}` has {whom} at its limit{self.scope}."
