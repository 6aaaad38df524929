"""Leave out the units that sit on their best choice by more than the prices have moved.

A sweep would leave them where they are, so their sums are taken once and reused.
"""

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel
from earmark._problem import choice
from earmark._problem.plan_search import Search, new_search
from earmark._problem.plans import Plans
from earmark._problem.problem import Problem
from earmark._problem.shard import Pricing, Shard
from earmark._problem.sweep import Sums, pick


def screening_pays(problem: Problem) -> bool:
    return not problem.grouped and problem.units > 2000


def drift(problem: Problem, one: Array, other: Array, surely: bool = True) -> Array:
    """By home, the most that a change of table can alter what one swap of options is worth.

    If not `surely`, it is the most for a customer with typical amounts.
    """
    found = np.full(len(problem.home_size), np.inf if problem.grouped else 0.0)
    for book in problem.books:
        change = book.of(one - other)
        if book.channel < 0:
            spread = np.maximum(change.max(axis=1), 0.0) - np.minimum(change.min(axis=1), 0.0)
        else:
            spread = (2 * book.largest if surely else book.typical) * np.abs(change).max(axis=1)
        found += spread if book.at_home else spread.max()
    return found


def unsettled(
    shard: Shard, plans: Plans | None, x: Array, pricing: Pricing, reach: Array
) -> tuple[Array, Sums]:
    """Units within their home's `reach` of a tie, or whose `x`, if given, is not their best."""
    sums = np.zeros(len(pricing.table))
    units, profit = _screen(shard, plans, new_search(shard, plans), x, pricing, reach, sums)
    return units, Sums(profit, sums)


@kernel
def _screen(
    shard: Shard,
    plans: Plans | None,
    search: Search | None,
    x: Array,
    pricing: Pricing,
    reach: Array,
    sums: Array,
) -> tuple[Array, float]:
    value, best = np.empty(shard.widest), np.empty(shard.widest)
    units, found, profit = np.empty(choice.unit_count(shard), np.int64), 0, 0.0
    for unit in range(len(units)):
        first, count = choice.net_values(shard, unit, pricing, value)
        near = reach[np.uint32(shard.home[choice.head(shard, unit)])]
        settled = pick(shard, plans, search, unit, value, near, best)[1] >= near
        for j in range(count if len(x) else 0):
            settled &= abs(x[first + j] - best[j]) < 1e-13
        if settled:
            profit += choice.tally(shard, first, count, best, sums)
        else:
            units[found] = unit
            found += 1
    return units[:found], profit
