"""Leave out the customers who sit on their best choice by more than the prices have moved.

A sweep would leave them where they are, so their sums are taken once and reused.
"""

from typing import NamedTuple

import numpy as np

from earmark._base.jit import kernel
from earmark._engine.spread import Spread, add_up
from earmark._problem.arrays import Array, Problem, Shard
from earmark._problem.choice import choose, net_values, tally
from earmark._problem.sweep import Sums

_LIFE = 20  # iterations


class Screened(NamedTuple):
    """The units that may move, and the sums of those that cannot."""

    units: Spread[Array]
    rest: Sums


class Drift:
    """By cell, the most that a change of prices can move any customer's lead."""

    def __init__(self, problem: Problem) -> None:
        self._largest = np.max(problem.shards.map(_largest_amounts), axis=0)
        self._grouped = problem.units < problem.customers

    def between(self, one: Array, other: Array) -> Array:
        if self._grouped:  # a group may lie in many cells
            return np.full(len(one), np.inf)
        change = one - other
        spread = np.maximum(change.max(axis=2), 0.0) - np.minimum(change.min(axis=2), 0.0)
        return spread[:, 0] + 2 * np.einsum(
            "cq,q->c", np.abs(change[:, 1:]).max(axis=2), self._largest
        )


class Screen:
    """For PDHG, whose iterates are the same with and without it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._measure = problem, Drift(problem)
        self._table, self._drift = np.zeros(problem.shape), np.zeros(problem.shape[0])
        self._reach, self._age = self._drift, 0
        self._found: Screened | None = None

    @staticmethod
    def pays(problem: Problem) -> bool:
        return problem.units == problem.customers and problem.units > 2000

    def expire(self) -> None:
        self._found = None

    def at(self, x: Spread[Array], prices: Array) -> Screened:
        problem, table = self._problem, self._problem.table(prices)
        drift = self._measure.between(table, self._table)
        self._drift, self._age = np.maximum(self._drift, drift), self._age + 1
        if self._found is None or self._age > _LIFE or np.any(drift > self._reach):
            ahead = np.clip(_LIFE / self._age, 2.0, 4.0)
            self._reach = ahead * (self._drift + self._drift.mean()) + 1e-9
            self._table, self._drift, self._age = table, 0 * drift, 0
            units, sums = zip(
                *problem.shards.map(unsettled, x, table, problem.gain, self._reach), strict=True
            )
            self._found = Screened(x.each(units), add_up(sums))
        return self._found


def _largest_amounts(shard: Shard) -> Array:
    channels = shard.amounts.swapaxes(0, 1)
    return np.array([max(amounts.max(), -amounts.min()) for amounts in channels])


def unsettled(
    shard: Shard, x: Array, table: Array, gain: float, reach: Array
) -> tuple[Array, Sums]:
    """Customers within `reach` of a tie, or whose `x`, if given, is not their best choice."""
    sums = np.zeros(table.shape)
    units, profit = _screen_kernel(shard, x, table, gain, reach, sums)
    return units, Sums(profit, sums)


@kernel
def _screen_kernel(
    shard: Shard, x: Array, table: Array, gain: float, reach: Array, sums: Array
) -> tuple[Array, float]:
    options = shard.profit.shape[1]
    value, best = np.empty(options), np.empty(options)
    units, count, profit = np.empty(len(shard.most), np.int64), 0, 0.0
    for unit in range(len(units)):
        net_values(shard, unit, table, gain, value)
        lead = choose(value, shard.least[unit], shard.most[unit], best)[1]
        settled = lead > reach[shard.cell[unit]]
        for j in range(options if len(x) else 0):
            settled &= abs(x[unit, j] - best[j]) < 1e-13
        if settled:
            profit += tally(shard, unit, best, sums)
        else:
            units[count] = unit
            count += 1
    return units[:count], profit
