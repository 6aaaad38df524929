"""What a list or a policy gives, row by row, and its sums in the user's units.

The rules' rechecks are written on these. They read a shard's amounts and cells, never its places.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array, owners, take_runs
from earmark._base.jit import kernel
from earmark._data.segments import Segments
from earmark._problem.shard import Choice, Shard


class Copies(NamedTuple):
    """Every whole plan that a policy may use, with a copy of each member for each plan."""

    plan: Array  # copies, like the next two
    customer: Array
    share: Array
    copy: Array  # rows of `Sent`


class Sent:
    """One row for each pair that is given with some probability."""

    def __init__(self, shard: Shard, choice: Choice) -> None:
        self.shard, self.choice = shard, choice
        certain = np.flatnonzero(choice.held.view(np.bool_))
        self.pair, self.share = certain, np.ones(len(certain))
        self.customer = _customers(shard.start, certain)
        if len(choice.pair):
            self.pair = np.r_[certain, choice.pair]
            self.share = np.r_[self.share, np.repeat(choice.share, np.diff(choice.start))]
            self.customer = np.r_[
                self.customer, np.searchsorted(shard.start, choice.pair, "right") - 1
            ]
        self.option = shard.option[self.pair]

    @cached_property
    def copies(self) -> Copies:
        """Under plan rules. A unit that is split has one plan for each entry, and no other."""
        shard, choice, first = self.shard, self.choice, self.shard.member_start
        whole = np.ones(shard.units, bool)
        whole[choice.unit] = False
        unit = np.r_[np.flatnonzero(whole), choice.unit]
        start, customer = take_runs(first, unit)
        plan, unit_of = owners(start), owners(first)
        certain = self.customer[: len(self.pair) - len(choice.pair)]
        of_row = np.r_[(np.cumsum(whole) - 1)[unit_of[certain]], whole.sum() + owners(choice.start)]
        copy = start[of_row] + self.customer - first[unit[of_row]]
        return Copies(plan, customer, np.r_[np.ones(whole.sum()), choice.share][plan], copy)


@dataclass(frozen=True)
class Added:
    """Segments x slots. `value + error` is the sum, to twice the digits of a float."""

    value: Array
    error: Array
    gross: Array  # the sum of the terms' sizes

    def __add__(self, other: "Added") -> "Added":
        value = self.value + other.value
        kept = value - self.value
        lost = (self.value - (value - kept)) + (other.value - kept)
        return Added(value, self.error + other.error + lost, self.gross + other.gross)

    @property
    def total(self) -> Array:
        return self.value + self.error


@dataclass(frozen=True)
class Sum:
    """A quantity by segment and slot. An option's *terms* are a factor times a channel's amount."""

    segments: Segments
    slots: int
    start: Array  # options + 1: each one's first term
    slot: Array  # terms, like the next two
    channel: Array  # -1 for 1
    factor: Array
    quantity: Any = None  # as the user wrote it
    of_action: Array = field(default_factory=lambda: np.empty(0, int))  # its slot; -1 for none

    @property
    def terms(self) -> tuple[Array, Array, Array, Array]:
        return self.start, self.slot, self.channel, self.factor

    def of(self, sent: Sent) -> Added:
        shard, sums = sent.shard, np.zeros((len(self.segments), self.slots, 3))
        cell = shard.cells[self.segments.grid]
        rows = (sent.pair, sent.customer, sent.option, sent.share)
        _add(rows, shard.amounts, cell, self.segments.of_cell, self.terms, sums)
        return Added(*np.moveaxis(sums, 2, 0))

    def charge(self, shard: Shard, prices: Array, net: Array, gross: Array) -> None:
        """Lower each pair's `net`. `prices` is segments x slots x (price, its size)."""
        segment = self.segments.of_cell[shard.cells[self.segments.grid]]
        _charge(shard.start, shard.option, shard.amounts, segment, self.terms, prices, net, gross)

    def finest(self, by_channel: Array) -> float:
        """About the smallest amount that a customer adds."""
        sizes = np.abs(self.factor) * np.r_[by_channel, 1.0][self.channel]
        return float(sizes.min()) if len(sizes) else 1.0


@kernel
def _customers(start: Array, pairs: Array) -> Array:
    found, customer = np.empty(len(pairs), np.int64), 0
    for k in range(len(pairs)):
        while start[customer + 1] <= pairs[k]:
            customer += 1
        found[k] = customer
    return found


@kernel
def _add(
    rows: tuple[Array, Array, Array, Array],
    amounts: Array,
    cell: Array,
    of_cell: Array,
    terms: tuple[Array, Array, Array, Array],
    sums: Array,
) -> None:
    (pair, customer, option, share), (start, slot, channel, factor) = rows, terms
    for k in range(len(pair)):
        segment = of_cell[cell[customer[k]]]
        for term in range(start[option[k]], start[option[k] + 1] if segment >= 0 else 0):
            amount = share[k] * factor[term]
            if channel[term] >= 0:
                amount *= amounts[channel[term], pair[k]]
            before = sums[segment, slot[term], 0]
            after = before + amount
            kept = after - before  # Knuth's two-sum recovers what the addition dropped
            sums[segment, slot[term], 0] = after
            sums[segment, slot[term], 1] += (before - (after - kept)) + (amount - kept)
            sums[segment, slot[term], 2] += abs(amount)


@kernel
def _charge(
    first_pair: Array,
    option: Array,
    amounts: Array,
    of_customer: Array,
    terms: tuple[Array, Array, Array, Array],
    prices: Array,
    net: Array,
    gross: Array,
) -> None:
    start, slot, channel, factor = terms
    for customer, segment in enumerate(of_customer):
        end = first_pair[customer + 1] if segment >= 0 else 0
        for pair in range(np.uint64(first_pair[customer]), np.uint64(end)):
            own = np.uint64(option[pair])
            for term in range(np.uint64(start[own]), np.uint64(start[own + np.uint64(1)])):
                amount = factor[term] * (1.0 if channel[term] < 0 else amounts[channel[term], pair])
                net[pair] -= amount * prices[np.uint64(segment), np.uint64(slot[term]), 0]
                gross[pair] += abs(amount) * prices[np.uint64(segment), np.uint64(slot[term]), 1]
