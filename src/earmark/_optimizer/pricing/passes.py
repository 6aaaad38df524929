"""Pricing passes: every unit's best choice at given duals, and the dual bound that follows.

With the linking rows priced out, the problem separates by unit. The sum of the units' best reduced
profits, plus `duals . rhs`, is the Lagrangian dual bound. See Geoffrion, "Lagrangean relaxation for
integer programming", Mathematical Programming Study 2 (1974).
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.ranking import RankedPlans
from earmark._optimizer.plans.search import find_plans
from earmark._optimizer.pricing import subproblem
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Pricing, Shard
from earmark._optimizer.settings.plans import CAREFUL, THOROUGH, PlanSearchSettings
from earmark._runtime.arrays import Bools, Floats, Ints, dot
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import kernel
from earmark._runtime.tolerances import ROUNDOFF, SUM_ROUNDOFF

_MAX_STORED_MARGIN = 1e30  # Margins are stored in 32 bits.
_PAIRS_AT_ONCE = 256  # Pairs are summed in batches of this size, which stay in the cache.
# A Farkas ray must show a violation of this share of the rows' scales, far above the noise.
_CLEAR_VIOLATION = 100 * SUM_ROUNDOFF


class BinSums(NamedTuple):
    """The profit of some choices, and their amounts summed by bin."""

    profit: float
    by_bin: Floats  # (bins,)


NO_SUMS = BinSums(0.0, np.zeros(1))  # By broadcasting, this adds to sums of any length.


class BestChoices(NamedTuple):
    """The best choice of each unit of a shard."""

    selected: Ints  # (pairs,) This is 0 or 1.
    margin: Floats  # (units,) The next best choice is worth this much less; -inf with no choice.
    value: float  # This is the sum of the choices' reduced profits.
    is_margin_exact: Bools | bool = True  # (units,) If false, the true margin may be smaller.


def best_choices(
    shard: Shard,
    plan_rules: PlanRules | None,
    pricing: Pricing,
    max_margin: float = 0.0,
    effort: PlanSearchSettings = THOROUGH,
) -> BestChoices:
    """Find each unit's best choice. Under plan rules, a margin is known up to `max_margin`."""
    max_plans = 2 if max_margin > 0 else 1
    ranked = best_plans(shard, plan_rules, pricing, max_margin, max_plans, effort)
    if ranked is not None:
        proven = ranked.proven_margin(max_margin)
        margin = ranked.margin(max_margin) if effort.finds_runners_up else proven
        return BestChoices(
            ranked.selected,
            np.minimum(margin, _MAX_STORED_MARGIN).astype(np.float32),
            float(ranked.best_value.sum()),
            is_margin_exact=margin <= proven,
        )
    selected = np.empty(len(shard.option), np.int8)
    margin = np.empty(shard.units, np.float32)
    value = _choose_all(shard, pricing, selected, margin)
    return BestChoices(selected, margin, value)


def best_plans(
    shard: Shard,
    plan_rules: PlanRules | None,
    pricing: Pricing,
    max_margin: Floats | float,
    max_plans: int,
    effort: PlanSearchSettings,
    perturbed: bool = False,
) -> RankedPlans | None:
    """Call `find_plans` on the reduced profits, or return None where there are no plan rules."""
    if plan_rules is None:
        if shard.has_households:  # A kernel would read past the ends of its arrays.
            raise ValueError("a shard of households needs plans")
        return None
    units = np.flatnonzero(np.broadcast_to(max_margin, shard.units) >= 0)
    by_pair = reduced_profits(shard, pricing, units, perturbed)
    return find_plans(shard, plan_rules, by_pair, max_margin, max_plans, effort)


@kernel
def reduced_profits(shard: Shard, pricing: Pricing, units: Ints, perturbed: bool) -> Floats:
    """Return the reduced profit of each pair of `units`, and 0 for all other pairs."""
    by_pair = np.zeros(len(shard.option))
    for unit in units:
        first, _ = subproblem.pair_range(shard, unit)
        subproblem.reduced_profits(shard, unit, pricing, by_pair[first:])
        if perturbed:
            subproblem.perturb_ties(shard, unit, pricing.profit_scale, by_pair[first:])
    return by_pair


def bin_sums(shard: Shard, chosen: Choice | Ints, bin_count: int) -> BinSums:
    """Sum a `Choice`, or an array (pairs,) of 0s and 1s that says which pairs are selected."""
    if not isinstance(chosen, Choice):
        chosen = Choice(selected=chosen)
    by_bin = np.zeros(bin_count)
    profit = _sum_choice(shard, chosen, by_bin)
    return BinSums(profit, by_bin)


def profit_and_totals(
    problem: Problem, chosen: Sharded[Choice] | Sharded[Ints]
) -> tuple[float, Floats]:
    """Return a policy's profit, unscaled, and its totals in the problem's scaled units."""
    sums = problem.shards.map_sum(bin_sums, chosen, problem.bin_count)
    return sums.profit, problem.totals(sums.by_bin)


def dual_bound(problem: Problem, duals: Floats) -> float:
    """Return the dual bound on what any policy can earn. The duals must be feasible.

    Under plan rules, the best plans found count as the best, so any search's gap is left out.
    """
    values = problem.shards.map(best_value, problem.plan_rules, problem.pricing(duals))
    return sum(values) + dot(duals, problem.rows.rhs)


def find_farkas_ray(problem: Problem, duals: Floats) -> Floats | None:
    """Return a proof of infeasibility in the direction of `duals`, or None if that gives none.

    With all profits at 0, a negative dual bound means that every policy violates the weighted sum
    of the hard rows.
    """
    rows = problem.rows
    ray = rows.feasible_duals(np.where(rows.hard, duals, 0.0))
    if not ray.any():
        return None
    ray = ray / ray.max()
    bin_duals = problem.pricing(ray).bin_duals
    error = 2 * ROUNDOFF * (abs(problem.bins_to_totals) @ (rows.magnitudes.T @ ray))
    # Duals that cancel may hide an extreme amount, so their rounding error is tried both ways.
    for shifted in (bin_duals - error, bin_duals + error):
        no_profit = Pricing(shifted, profit_scale=0.0)
        sums = problem.shards.map_sum(_best_sums, problem.plan_rules, no_profit)
        best_totals = problem.totals(sums.by_bin)
        weighted_slack = dot(ray, rows.rhs - rows.matrix @ best_totals)
        if not weighted_slack < -_CLEAR_VIOLATION * dot(ray, rows.scale(best_totals)):
            return None
    return ray


def best_value(shard: Shard, plan_rules: PlanRules | None, pricing: Pricing) -> float:
    return best_choices(shard, plan_rules, pricing, effort=CAREFUL).value


def _best_sums(shard: Shard, plan_rules: PlanRules | None, pricing: Pricing) -> BinSums:
    selected = best_choices(shard, plan_rules, pricing).selected
    return bin_sums(shard, selected, len(pricing.bin_duals))


@kernel
def _choose_all(shard: Shard, pricing: Pricing, selected: Ints, margin: Floats) -> float:
    value = np.empty(shard.max_unit_pairs)
    x = np.empty(shard.max_unit_pairs)
    total = 0.0
    for unit in range(len(margin)):
        first, count = subproblem.reduced_profits(shard, unit, pricing, value)
        best, unit_margin = subproblem.choose(
            value, count, shard.min_options[unit], shard.max_options[unit], x
        )
        margin[unit] = min(unit_margin, _MAX_STORED_MARGIN)
        total += best * subproblem.group_size(shard, unit)
        for j in range(count):
            selected[np.uint64(first + j)] = x[j]
    return total


@kernel
def _sum_choice(shard: Shard, chosen: Choice, by_bin: Floats) -> float:
    profit = 0.0
    x = np.empty(_PAIRS_AT_ONCE)
    for first in range(0, len(chosen.selected), _PAIRS_AT_ONCE):
        count = min(_PAIRS_AT_ONCE, len(chosen.selected) - first)
        for j in range(count):
            x[j] = chosen.selected[np.uint64(first + j)]
        profit += subproblem.accumulate(shard, first, count, x, by_bin)
    for column in range(len(chosen.share)):
        for pair in chosen.pair[chosen.indptr[column] : chosen.indptr[column + 1]]:
            subproblem.add_pair(shard, pair, chosen.share[column], by_bin)
            profit += chosen.share[column] * shard.profit[pair]
    return profit
