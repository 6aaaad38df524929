"""Each unit's best plans so far, and the steps that rank one more plan among them."""

from typing import NamedTuple

import numpy as np

from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.jit import inlined

MAX_PLANS = 8  # A unit keeps no more plans, so that a pair's `plan_bits` fit in a byte.


class RankedPlans(NamedTuple):
    """The best plans of each unit of a shard. A unit's plans are numbered from the best."""

    plan_count: Ints  # (units,) This is 0 for a unit that has no plan or was skipped.
    value: Floats  # (units, plans wanted) This is each plan's reduced profit.
    plan_bits: Ints  # (pairs,) Bit k says if plan k has the pair, for k under `plan_count`.
    upper_bound: Floats  # (units,) No plan is worth more. This is -inf if no plan is allowed.
    is_exhaustive: Bools  # (units,) If true, no plan was missed that beats one of those kept.
    # (units,) Under branch and bound, the unit's LP proves a margin of at least this much.
    lp_margin: Floats

    @classmethod
    def empty(cls, units: int, pairs: int, max_plans: int) -> "RankedPlans":
        return cls(
            plan_count=np.zeros(units, np.int8),
            value=np.zeros((units, max_plans)),
            plan_bits=np.zeros(pairs, np.uint8),
            upper_bound=np.zeros(units),
            is_exhaustive=np.zeros(units, bool),
            lp_margin=np.zeros(units),
        )

    @property
    def selected(self) -> Ints:
        """For each pair, 1 if its unit's best plan has it, and otherwise 0."""
        return (self.plan_bits & 1).view(np.int8)

    @property
    def best_value(self) -> Floats:
        """The value of each unit's best plan, or -inf without a plan."""
        return np.where(self.plan_count > 0, self.value[:, 0], -np.inf)

    @property
    def gap(self) -> Floats:
        """For each unit, how much more than its best plan another plan may be worth."""
        return np.where(self.plan_count > 0, self.upper_bound - self.value[:, 0], 0.0)

    def margin(self, max_margin: Floats | float) -> Floats:
        """Return each best plan's margin over the next one found, or else `max_margin`."""
        margin = np.where(self.plan_count > 0, max_margin, -np.inf)
        if len(units := np.flatnonzero(self.plan_count > 1)):
            margin[units] = self.value[units, 0] - self.value[units, 1]
        return margin

    def drop_plans_outside(self, max_margin: Floats) -> None:
        """Keep only the runners-up that are within their unit's `max_margin` of the best plan."""
        units = np.flatnonzero(self.plan_count > 1)
        value = self.value[units]
        is_within = value[:, 1:] > value[:, :1] - max_margin[units, None]
        is_within &= np.arange(1, value.shape[1]) < self.plan_count[units, None]
        self.plan_count[units] = 1 + is_within.sum(axis=1)

    def proven_margin(self, max_margin: Floats | float) -> Floats:
        """Return a margin that each best plan has over all other plans, found or not."""
        return np.where(self.is_exhaustive, self.margin(max_margin), self.lp_margin)


class SearchedUnit(NamedTuple):
    """The unit that is being searched."""

    number: int
    first_member: int
    end_member: int
    first_pair: int
    end_pair: int
    max_margin: float  # A plan is kept if it is within this margin of the best.


@inlined
def plan_has_pair(ranked: RankedPlans, pair: int, plan: int) -> int:
    """Return 1 if the plan has the pair, and otherwise 0."""
    return ranked.plan_bits[np.uint64(pair)] >> plan & 1


@inlined
def value_to_beat(ranked: RankedPlans, unit: SearchedUnit) -> float:
    """Return the value that a further plan must exceed to be kept."""
    count = ranked.plan_count[unit.number]
    if count == 0:
        return -np.inf
    within_margin = ranked.value[unit.number, 0] - unit.max_margin
    if count < ranked.value.shape[1]:
        return within_margin
    return max(within_margin, ranked.value[unit.number, count - 1])


@inlined
def insert_value(ranked: RankedPlans, unit: SearchedUnit, value: float) -> int:
    """Rank one more plan's value, and return its place. Drop plans now outside the margin."""
    number = unit.number
    count = min(ranked.plan_count[number] + 1, ranked.value.shape[1])
    rank = count - 1
    while rank > 0 and ranked.value[number, rank - 1] < value:
        ranked.value[number, rank] = ranked.value[number, rank - 1]
        rank -= 1
    ranked.value[number, rank] = value
    within_margin = ranked.value[number, 0] - unit.max_margin
    while count > 1 and ranked.value[number, count - 1] <= within_margin:
        count -= 1
    ranked.plan_count[number] = count
    return rank


@inlined
def insert_plan(ranked: RankedPlans, unit: SearchedUnit, value: float) -> int:
    """Rank a plan that has no pairs yet, and return its bit."""
    rank = insert_value(ranked, unit, value)

    # The better plans keep their bits, and the worse plans' bits move up by one.
    better = np.uint8((1 << rank) - 1)
    for pair in range(np.uint64(unit.first_pair), np.uint64(unit.end_pair)):
        plan_bits = ranked.plan_bits[pair]
        ranked.plan_bits[pair] = plan_bits & better | (plan_bits & ~better) << 1
    return 1 << rank
