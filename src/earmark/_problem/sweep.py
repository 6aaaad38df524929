"""The plain sweeps: every unit's best choice at given prices, and the sums of a given choice."""

from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array, dot
from earmark._base.jit import kernel, step
from earmark._base.tolerances import ROUNDING, SUMMING
from earmark._problem import choice
from earmark._problem.plan_search import Search, best_plans, new_search
from earmark._problem.plans import Plans
from earmark._problem.problem import Problem
from earmark._problem.shard import Choice, Pricing, Shard


class Sums(NamedTuple):
    profit: float
    by_place: Array


class Best(NamedTuple):
    """Every unit's best choice."""

    held: Array  # pairs
    lead: Array  # units: over the next best choice; -inf where there is no choice at all
    value: float


def best_choices(shard: Shard, plans: Plans | None, pricing: Pricing, reach: float = 0.0) -> Best:
    """Under plan rules, a lead is known up to `reach`."""
    held, lead = np.empty(len(shard.option), np.int8), np.empty(shard.units, np.float32)
    return Best(
        held, lead, _best(shard, plans, new_search(shard, plans), pricing, reach, held, lead)
    )


def sums_of(shard: Shard, chosen: Choice | Array, places: int) -> Sums:
    """Of a choice, or of pairs that are held."""
    sums = np.zeros(places)
    return Sums(_sum(shard, chosen if isinstance(chosen, Choice) else Choice(chosen), sums), sums)


def bound(problem: Problem, prices: Array) -> float:
    """No policy that keeps the rows earns more than this, for any valid prices."""
    values = problem.shards.map(_best_value, problem.plans, problem.pricing(prices))
    return sum(values) + dot(prices, problem.rows.limit)


def proves_infeasible(problem: Problem, prices: Array) -> Array | None:
    """A certificate in the direction of `prices`, if there is one.

    With no profit at stake, a negative bound means that every policy breaks the weighted sum of
    the hard rows.
    """
    rows = problem.rows
    ray = rows.valid(np.where(rows.hard, prices, 0.0))
    if not ray.any():
        return None
    ray = ray / ray.max()
    table = problem.pricing(ray, 0.0).table
    error = 2 * ROUNDING * (abs(problem.ledger) @ (rows.magnitudes.T @ ray))
    for charged in (table - error, table + error):  # prices that cancel may hide an absurd amount
        kindest = problem.shards.total(_best_sums, problem.plans, Pricing(charged, 0.0))
        totals = problem.totals(kindest.by_place)
        noise = 100 * SUMMING * dot(ray, rows.size(totals))
        if not dot(ray, rows.limit - rows.matrix @ totals) < -noise:
            return None
    return ray


def _best_value(shard: Shard, plans: Plans | None, pricing: Pricing) -> float:
    return best_choices(shard, plans, pricing).value


def _best_sums(shard: Shard, plans: Plans | None, pricing: Pricing) -> Sums:
    return sums_of(shard, best_choices(shard, plans, pricing).held, len(pricing.table))


@step
def pick(
    shard: Shard,
    plans: Plans | None,
    search: Search | None,
    unit: int,
    value: Array,
    reach: float,
    x: Array,
) -> tuple[float, float]:
    """Put a unit's best choice in `x`. Return its value, and its lead if that is under `reach`."""
    first, count = choice.pairs(shard, unit)
    if plans is None or search is None:
        return choice.choose(value, count, shard.least[unit], shard.most[unit], x)
    found = best_plans(shard, plans, unit, value, reach, 1 + (reach > 0), search)
    for j in range(count):
        x[j] = 0.0
    if found == 0:
        return -np.inf, -np.inf
    for k in range(search.size[0]):
        x[search.found[0, k] - first] = 1.0
    return search.worth[0], search.worth[0] - search.worth[1] if found > 1 else reach


@kernel
def _best(
    shard: Shard,
    plans: Plans | None,
    search: Search | None,
    pricing: Pricing,
    reach: float,
    held: Array,
    lead: Array,
) -> float:
    value, x = np.empty(shard.widest), np.empty(shard.widest)
    total = 0.0
    for unit in range(len(lead)):
        first, count = choice.net_values(shard, unit, pricing, value)
        best, ahead = pick(shard, plans, search, unit, value, reach, x)
        lead[unit] = min(ahead, 1e30)
        total += best * choice.members(shard, unit)
        for j in range(count):
            held[np.uint64(first + j)] = x[j]
    return total


@kernel
def _sum(shard: Shard, chosen: Choice, sums: Array) -> float:
    profit, x = 0.0, np.empty(256)
    for first in range(0, len(chosen.held), len(x)):
        count = min(len(x), len(chosen.held) - first)
        for j in range(count):
            x[j] = chosen.held[np.uint64(first + j)]
        profit += choice.tally(shard, first, count, x, sums)
    for entry in range(len(chosen.share)):
        for pair in chosen.pair[chosen.start[entry] : chosen.start[entry + 1]]:
            choice.add_pair(shard, pair, chosen.share[entry], sums)
            profit += chosen.share[entry] * shard.profit[pair]
    return profit
