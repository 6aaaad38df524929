"""Screening: leave out the units whose margin is larger than the duals have drifted.

A pricing pass would leave those units where they are, so their sums are taken once and reused.
"""

import numpy as np

from earmark._optimizer.pricing import subproblem
from earmark._optimizer.pricing.passes import BinSums, best_plans, bin_sums
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.plans import ROUGH, PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.jit import kernel

_SAME_PROBABILITY = 1e-13  # A probability this near to the best choice's counts as equal to it.


def screening_pays(problem: Problem, min_units: int) -> bool:
    return not problem.grouped and problem.units > min_units


def dual_drift(problem: Problem, now: Floats, before: Floats, worst_case: bool = True) -> Floats:
    """Return, by finest cell, the most that a change of the bins' duals can alter a unit's margin.

    Unless `worst_case`, the figure is for a customer with typical amounts.
    """
    by_cell = np.full(len(problem.segment_size), np.inf if problem.grouped else 0.0)
    for table in problem.bin_tables:
        change = table.view(now - before)
        if table.is_count:
            swap_change = np.maximum(change.max(axis=1), 0.0) - np.minimum(change.min(axis=1), 0.0)
        else:
            amount = 2 * table.largest_amount if worst_case else table.typical_amount
            swap_change = amount * np.abs(change).max(axis=1)
        by_cell += swap_change if table.on_finest_grid else swap_change.max()
    return by_cell


def screen_units(
    shard: Shard,
    plan_rules: PlanRules | None,
    x: Floats,
    pricing: Pricing,
    max_margin: Floats,
    effort: PlanSearchSettings = ROUGH,
) -> tuple[Ints, BinSums]:
    """Return the units that may move, and the sums of all the others.

    A unit may move if its margin is under its cell's `max_margin`, or if its `x` is not its best
    choice. `x` (pairs,) holds the present probabilities. An empty `x` skips that second test, and
    under plan rules `x` is always empty.
    """
    unit_margin = 0.0 if plan_rules is None else max_margin[shard.cell_of_unit]
    ranked = best_plans(shard, plan_rules, pricing, unit_margin, max_plans=2, effort=effort)
    if ranked is not None:
        units = np.flatnonzero(ranked.plan_count > 1)
        selected_by_others = ranked.selected
        selected_by_others[shard.pairs_of(units)] = 0
        return units, bin_sums(shard, selected_by_others, len(pricing.bin_duals))
    by_bin = np.zeros(len(pricing.bin_duals))
    units, profit = _screen(shard, x, pricing, max_margin, by_bin)
    return units, BinSums(profit, by_bin)


@kernel
def _screen(
    shard: Shard,
    x: Floats,
    pricing: Pricing,
    max_margin: Floats,
    by_bin: Floats,
) -> tuple[Ints, float]:
    value = np.empty(shard.max_unit_pairs)
    best = np.empty(shard.max_unit_pairs)
    kept = np.empty(subproblem.unit_count(shard), np.int64)
    kept_count = 0
    profit = 0.0
    for unit in range(len(kept)):
        first, count = subproblem.reduced_profits(shard, unit, pricing, value)
        cell = np.uint32(shard.finest_cell[subproblem.first_customer(shard, unit)])
        _, margin = subproblem.choose(
            value, count, shard.min_options[unit], shard.max_options[unit], best
        )
        is_settled = margin >= max_margin[cell]
        if len(x):
            for j in range(count):
                is_settled &= abs(x[first + j] - best[j]) < _SAME_PROBABILITY
        if is_settled:
            profit += subproblem.accumulate(shard, first, count, best, by_bin)
        else:
            kept[kept_count] = unit
            kept_count += 1
    return kept[:kept_count], profit
