"""The plain sweeps: every unit's best choice at given prices, and the sums of a given policy."""

from typing import NamedTuple

import numpy as np

from earmark._base.jit import kernel
from earmark._problem.arrays import Array, Problem, Shard
from earmark._problem.choice import choose, members, net_values, tally
from earmark._problem.rows import dot


class Sums(NamedTuple):
    profit: float
    by_cell: Array


class Best(NamedTuple):
    value: float
    magnitude: float  # the sum of the terms' sizes, which bounds the rounding error


def bound(problem: Problem, prices: Array) -> float:
    """No policy that keeps the rows earns more than this, for any valid prices."""
    best = problem.shards.total(_best, problem.table(prices), problem.gain)
    return best.value + dot(prices, problem.rows.limit)


def proves_infeasible(problem: Problem, prices: Array) -> Array | None:
    """A certificate in the direction of `prices`, if there is one.

    With no profit at stake, a negative bound means that every policy breaks the weighted sum of
    the hard rows.
    """
    ray = problem.rows.valid(np.where(problem.rows.hard, prices, 0.0))
    if not ray.any():
        return None
    ray = ray / ray.max()
    best = problem.shards.total(_best, problem.table(ray), 0.0)
    noise = 1e-10 * (best.magnitude + dot(ray, np.abs(problem.rows.limit)) + ray.sum())
    return ray if best.value + dot(ray, problem.rows.limit) < -noise else None


def policy_sums(shard: Shard, policy: Array, shape: tuple[int, int, int]) -> Sums:
    sums = np.zeros(shape)
    return Sums(_tally(shard, policy, sums), sums)


def _best(shard: Shard, table: Array, gain: float) -> Best:
    return Best(*_best_kernel(shard, table, gain))


@kernel
def _best_kernel(shard: Shard, table: Array, gain: float) -> tuple[float, float]:
    options = shard.profit.shape[1]
    value, x = np.empty(options), np.empty(options)
    total = magnitude = 0.0
    for unit in range(len(shard.most)):
        net_values(shard, unit, table, gain, value)
        best = choose(value, shard.least[unit], shard.most[unit], x)[0] * members(shard, unit)
        total += best
        magnitude += abs(best)
    return total, magnitude


@kernel
def _tally(shard: Shard, policy: Array, sums: Array) -> float:
    x = np.empty(shard.profit.shape[1])
    profit = 0.0
    for unit in range(len(shard.most)):
        for j in range(len(x)):
            x[j] = policy[unit, j]
        profit += tally(shard, unit, x, sums)
    return profit
