"""A solved rule on totals, as what it charges. It binds to any customers, and limits none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import some
from earmark._data.actions import Actions, Slots
from earmark._data.cells import Cut, Grid
from earmark._data.segments import Segments, find_segments
from earmark._data.sums import Sent, Sum
from earmark._problem.shard import Shard
from earmark._rules.on_totals import OnTotals
from earmark._rules.rule import Constraint, Reading, Rule, Setting


class Charge(NamedTuple):
    """The price of one unit of a quantity."""

    quantity: Any
    slot: list[int]  # actions; -1 if not counted
    prices: list[list[float]]  # segments x slots


class Priced(Rule):
    kind: ClassVar = "priced"

    actions: list[str]  # all that it counts
    labels: dict[str, list[str]]  # by column, each segment's
    numeric: list[str]  # columns that were stored as numbers
    size: list[float]  # segments
    charges: list[Charge]
    subjects: list[str]  # slots of the first charge
    used: list[list[float]]  # by the solved list: segments x those slots
    bans: list[tuple[int, int]] = []  # segment and slot; the segment after the last is a new one

    @classmethod
    def of(
        cls, solved: OnTotals, prices: Any, used: Array, grid: Grid, actions: Actions
    ) -> "Priced":
        on_sums = [] if prices is None else solved.charges(prices).on_sums
        charges = []
        for own in solved.sums:
            total = sum(
                (p for of, p in on_sums if of is own), np.zeros((len(own.segments), own.slots))
            )
            charges.append(Charge(own.quantity, own.of_action.tolist(), total.tolist()))
        counted = np.max([own.of_action for own in solved.sums], axis=0) >= 0
        return cls(
            name=solved.name,
            where=solved.rule.where,
            actions=[actions.names[k] for k in np.flatnonzero(counted)],
            labels=solved.segments.labels.to_dict(as_series=False),
            numeric=sorted(grid.numeric),
            size=solved.segments.size.tolist(),
            charges=charges,
            subjects=[solved.slots.name(k) for k in range(solved.slots.number)],
            used=used.tolist(),
        )

    @cached_property
    def index(self) -> dict[tuple[str, ...], int]:
        return {row: k for k, row in enumerate(zip(*self.labels.values(), strict=True))} or {(): 0}

    @cached_property
    def tables(self) -> list[Array]:
        """Each charge's prices, with a last row for a new segment: the mean over customers."""
        weight = np.array(self.size) / max(sum(self.size), 1)
        return [np.r_[own.prices, [weight @ np.array(own.prices)]] for own in self.charges]

    @cached_property
    def banned(self) -> Array:
        """Segments x slots, with a last row for a new segment."""
        banned = np.zeros((len(self.size) + 1, len(self.subjects)), bool)
        for segment, slot in self.bans:
            banned[segment, slot] = True
        return banned

    def grouping_columns(self) -> list[str]:
        return list(self.labels)

    def amounts(self) -> list[Any]:
        return [own.quantity for own in self.charges]

    def cuts(self, actions: Actions) -> list[Cut]:
        return [Cut(list(self.labels), self.where)]

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "Charging":
        who, columns = f"rule {name!r}", list(self.labels)
        segments = find_segments(name, columns, self.where, grids[0], setting.customers, [])
        rows = segments.labels.rows() or [()]
        known = np.array([self.index.get(row, -1) for row in rows])
        if (unseen := np.flatnonzero((known < 0) & (segments.size > 0))).size:
            setting.warnings.append(
                f"{who} never saw {some(map(segments.name, unseen.tolist()))}; it charges the "
                f"{segments.size[unseen].sum():,.0f} customers there its average price"
            )
        sums = [
            setting.quantities.sum_of(
                own.quantity,
                segments,
                Slots(np.array(own.slot), [None] * len(own.prices[0]), pl.DataFrame()),
                who,
            )
            for own in self.charges
        ]
        return Charging(name, self, sums, known)


class _Use(NamedTuple):
    total: Array


@dataclass(frozen=True)
class Used(Reading):
    total: Array  # segments x slots


@dataclass(frozen=True)
class Charging(Constraint):
    rule: Priced
    known: Array  # segments: the solved one; -1 for none

    @property
    def covered(self) -> Segments:
        return self.sums[0].segments

    def charge(self, shard: Shard, net: Array) -> None:
        for total, prices in zip(self.sums, self.rule.tables, strict=True):
            self._charge(total, prices, shard, net)

    def banned_pairs(self, shard: Shard) -> Array:
        count = np.zeros(len(shard.option))
        self._charge(self.sums[0], self.rule.banned.astype(float), shard, count)
        return count != 0

    def _charge(self, total: Sum, prices: Array, shard: Shard, net: Array) -> None:
        if prices.any():
            ours = prices[self.known]
            with_sizes = np.stack([ours, np.zeros_like(ours)], axis=-1)
            total.charge(shard, with_sizes, net, gross=net)  # sizes of 0 leave `gross` as it is

    def tally(self, sent: Sent) -> _Use:
        return _Use(self.sums[0].of(sent).total)

    def read(self, tally: _Use, noise: float, finest: Array) -> Used:
        return Used(np.empty(0), np.empty(0), 0.0, tally.total)

    def expected(self) -> Array:
        """Segments x slots: the solved list's use, scaled to the customers; NaN if unseen."""
        each = np.array(self.rule.used) / np.maximum(self.rule.size, 1)[:, None]
        return (
            np.r_[each, [np.full(each.shape[1], np.nan)]][self.known] * self.covered.size[:, None]
        )

    def use(self, reading: Used) -> pl.DataFrame:
        segment, slot = np.indices(reading.total.shape).reshape(2, -1)
        labels = pl.Series([self.covered.label(k) for k in range(len(self.covered))])
        return pl.DataFrame(
            {
                "rule": self.name,
                "segment": labels.gather(segment),
                "action": pl.Series(self.rule.subjects).replace("", None).gather(slot),
                "customers": self.covered.size[segment].astype(int),
                "used": reading.total.ravel(),
                "share": self.expected().ravel(),
            }
        ).fill_nan(None)

    def drift(self, reading: Used, contacts: Array) -> Iterator[str]:
        """`contacts` is by action: how many the solved list gave a customer."""
        seen, slot = self.known >= 0, np.array(self.rule.charges[0].slot)
        used, share = reading.total[seen].sum(axis=0), self.expected()[seen].sum(axis=0)
        rate = np.bincount(slot[slot >= 0], contacts[slot >= 0], len(used))
        people = 1 / (1 / max(self.covered.size[seen].sum(), 1) + 1 / max(sum(self.rule.size), 1))
        luck = 0.02 + 6 / np.sqrt(np.maximum(rate * people, 1e-9))
        off = np.flatnonzero((np.abs(used - share) > luck * np.abs(share)) & (share != 0))
        if len(off):
            ratios = (f"{used[k] / share[k]:.0%} {self.rule.subjects[k]}".strip() for k in off)
            yield f"rule {self.name!r} is used at {some(ratios)} of its share"
