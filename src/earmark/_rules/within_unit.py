"""What the rules within one unit share: whom they cover, and their recheck's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from earmark._base import words
from earmark._base.arrays import Array, spans
from earmark._base.errors import InputError, some
from earmark._data.actions import Actions
from earmark._data.cells import Cut, Grid
from earmark._data.parts import Part, row_place
from earmark._data.plan_rules import Past, Scope
from earmark._data.segments import Segments, find_segments
from earmark._data.sums import Sent
from earmark._rules.on_totals import split_per
from earmark._rules.rule import Constraint, Reading, Rule, Setting


class UnitRule(Rule):
    def _cuts(self, per: Sequence[str], actions: Actions, bounds: Sequence[str] = ()) -> list[Cut]:
        shared = split_per(per, actions)[0]
        return [Cut(bounds, self.where, alone=True), *([Cut(shared, alone=True)] if shared else [])]

    def _cover(self, name: str, grids: list[Grid], setting: Setting) -> tuple[Segments, "Cover"]:
        covered = find_segments(name, [], self.where, grids[0], setting.customers, setting.warnings)
        if len(grids) == 1:
            return covered, Cover(
                Scope(grids[0].number, covered.of_cell >= 0, None), "customer", {}
            )
        labels = grids[1].labels
        scope = Scope(grids[0].number, covered.of_cell >= 0, grids[1].number)
        blanks = {c.name: np.flatnonzero(c.is_null().to_numpy()) for c in labels if c.null_count()}
        return covered, Cover(scope, " / ".join(labels.columns), blanks)


def timed(actions: Actions, counted: Array, days: int | None, who: str) -> Array:
    """By contact, its day; 0 for all where the rule has no `days`."""
    return actions.days(counted, who) if days else np.zeros(len(counted), np.int64)


def contacted(past: Past, near: Array, actions: Actions) -> str | None:
    days = np.unique(past.day[near])
    dates = (f"{day.day} {day:%B %Y}" for day in days.astype("datetime64[D]").tolist())
    told = some(dates) if actions.dated else "day " + some(map(str, days))
    return f"contacted on {told}" if len(days) else None


def past_of(
    setting: Setting, counted: Array, day: Array, slot: Array, amount: Array | None = None
) -> Past:
    """From arrays by contact. With the actions alone, there is no past."""
    count = len(setting.actions.names)
    own = np.flatnonzero(counted[count:])
    amounts = np.ones(len(own)) if amount is None else amount[count:][own]
    return Past(setting.past_customer[own], day[count:][own], slot[count:][own], amounts)


class Cover(NamedTuple):
    scope: Scope
    noun: str  # what shares the rule, such as "customer" or "household"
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
