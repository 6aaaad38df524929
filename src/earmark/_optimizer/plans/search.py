"""Find each unit's best plans at given reduced profits, and a true upper bound on any plan.

A small unit's plans are enumerated depth first. Any other unit is searched by branch and bound on
its LP. A gap that remains goes to HiGHS, and a gap that HiGHS leaves shows in the upper bound. A
search whose task is cancelled raises `Stopped`, and gives no result at all.
"""

import numpy as np

from earmark._optimizer.highs.plan_mip import solve_plan_mip
from earmark._optimizer.plans import branch_and_bound
from earmark._optimizer.plans.depth_first import search_small_units
from earmark._optimizer.plans.known import KnownPlans
from earmark._optimizer.plans.ranking import MAX_PLANS, RankedPlans
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._optimizer.settings.plans import HURRIED, PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import current_cancellation
from earmark._runtime.errors import EarmarkError
from earmark._runtime.tolerances import INTEGRALITY_TOL

SKIPPED = -1.0  # As a unit's `max_margin`, this leaves the unit out of the search.

_NEGLIGIBLE_GAP = 10 * INTEGRALITY_TOL  # A gap under this share of the plans' value is ignored.


class NoPlanFound(EarmarkError):
    """The search found no plan that meets a unit's minima, and no proof that there is none.

    `args[0]` is the input row of the unit's first customer.
    """


def find_plans(
    shard: Shard,
    plan_rules: PlanRules,
    reduced_profit: Floats,
    max_margin: Floats | float,
    max_plans: int,
    effort: PlanSearchSettings,
) -> RankedPlans:
    """Find up to `max_plans` plans for each unit, within its `max_margin` of the best plan.

    `reduced_profit` has the shape (pairs,), and `max_margin` is one number or one for each unit.
    """
    max_margin = np.array(np.broadcast_to(max_margin, shard.units), float)
    ranked = RankedPlans.empty(shard.units, len(reduced_profit), max_plans)
    units = np.flatnonzero(max_margin >= 0)
    search_small_units(shard, plan_rules, reduced_profit, max_margin, units, effort, ranked)
    _search_large_units(shard, plan_rules, reduced_profit, max_margin, units, effort, ranked)
    return ranked


def find_plans_again(
    shard: Shard,
    plan_rules: PlanRules,
    reduced_profit: Floats,
    max_margin: Floats,
    known: KnownPlans | None,
    effort: PlanSearchSettings,
    look_ahead: float,
) -> tuple[RankedPlans, KnownPlans]:
    """Do what `find_plans` does for `MAX_PLANS`, but skip the units whose `known` plan stands.

    Also return what is known now. A small unit is searched to a margin that is wider by
    `look_ahead`, so that later calls can skip it.
    """
    ranked = RankedPlans.empty(shard.units, len(reduced_profit), MAX_PLANS)
    if known is not None:
        known.keep_settled(shard, plan_rules, reduced_profit, max_margin, ranked)
    is_settled = ranked.is_exhaustive.copy()
    units = np.flatnonzero(~is_settled)
    wide_margin = max_margin + look_ahead
    search_small_units(shard, plan_rules, reduced_profit, wide_margin, units, effort, ranked)
    found = KnownPlans(reduced_profit, ranked.selected, ranked.proven_margin(wide_margin))

    ranked.drop_plans_outside(max_margin)
    _search_large_units(shard, plan_rules, reduced_profit, max_margin, units, effort, ranked)
    return ranked, found if known is None else known.where(is_settled, found, shard)


def _search_large_units(
    shard: Shard,
    plan_rules: PlanRules,
    reduced_profit: Floats,
    max_margin: Floats,
    units: Ints,
    effort: PlanSearchSettings,
    ranked: RankedPlans,
) -> None:
    """Search those of the `units` that the depth-first search has not finished."""
    if not len(units := units[~ranked.is_exhaustive[units]]):
        return

    if current_cancellation().is_after_stop:
        effort = _after_a_stop(effort, shard, plan_rules)
    branch_and_bound.search_by_branching(
        shard, plan_rules, reduced_profit, max_margin, units, effort, ranked
    )
    current_cancellation().raise_if_cancelled()
    if not effort.needs_plans:
        return
    for unit in units[(ranked.plan_count[units] == 0) & (ranked.upper_bound[units] > -np.inf)]:
        _search_by_highs(shard, plan_rules, reduced_profit, unit, max_margin[unit], ranked)
    failures = 0
    for unit in _worth_proving(ranked, effort) if effort.uses_highs else ():
        _search_by_highs(shard, plan_rules, reduced_profit, unit, max_margin[unit], ranked)
        failures += ranked.gap[unit] > _NEGLIGIBLE_GAP * abs(ranked.upper_bound[unit])
        if failures == effort.max_highs_failures:
            break


def find_best_plan(
    shard: Shard, plan_rules: PlanRules, reduced_profit: Floats, effort: PlanSearchSettings
) -> RankedPlans:
    """Find each unit's best plan and no runner-up."""
    return find_plans(shard, plan_rules, reduced_profit, 0.0, 1, effort)


def _after_a_stop(
    effort: PlanSearchSettings, shard: Shard, plan_rules: PlanRules
) -> PlanSearchSettings:
    """Return reduced settings for a stopped run, under which each unit still gets a plan.

    Without minima the empty plan is always allowed, so the search can be cut much shorter.
    """
    if shard.min_options.any() or (plan_rules.limit_min > 0).any():
        return effort._replace(uses_highs=False)
    return HURRIED


def _worth_proving(ranked: RankedPlans, effort: PlanSearchSettings) -> Ints:
    """Return the few units with the largest gaps, if closing those would close most of the gap."""
    gap = ranked.gap
    largest_gaps = np.argsort(-gap, kind="stable")[: effort.max_highs_units]
    if gap[largest_gaps].sum() < effort.min_highs_gap_share * gap.sum():
        return largest_gaps[:0]
    negligible = _NEGLIGIBLE_GAP * np.abs(ranked.value[:, 0]).sum() / effort.max_highs_units
    return largest_gaps[gap[largest_gaps] > negligible]


def _search_by_highs(
    shard: Shard,
    plan_rules: PlanRules,
    reduced_profit: Floats,
    unit: int,
    max_margin: float,
    ranked: RankedPlans,
) -> None:
    """Give one unit to HiGHS, and merge the plans and the bound that it finds into `ranked`."""
    current_cancellation().raise_if_cancelled()
    units = np.array([unit])
    pairs = shard.pairs_of(units)
    reduced_profit = reduced_profit[pairs]
    known = [(ranked.plan_bits[pairs] >> plan & 1) > 0 for plan in range(ranked.plan_count[unit])]
    result = solve_plan_mip(
        shard.take(units),
        plan_rules.take(shard, units),
        reduced_profit,
        start=known[0] if known else None,
    )
    max_plans = ranked.value.shape[1]
    if (new := result.selected) is not None and not any(np.array_equal(new, old) for old in known):
        known += [new, *result.without_one_pair(reduced_profit, max_plans - 1)]
    if not known and result.upper_bound > -np.inf:
        raise NoPlanFound(shard.input_row[shard.unit_indptr[unit]])

    values = {plan.tobytes(): reduced_profit[plan].sum() for plan in known}
    best_first = sorted(values, key=values.__getitem__, reverse=True)[:max_plans]
    best = max(values.values(), default=-np.inf)
    kept = best_first[:1] + [plan for plan in best_first[1:] if values[plan] > best - max_margin]
    ranked.plan_count[unit] = len(kept)
    ranked.upper_bound[unit] = max(min(ranked.upper_bound[unit], result.upper_bound), best)
    ranked.plan_bits[pairs] = 0
    for rank, plan in enumerate(kept):
        ranked.value[unit, rank] = values[plan]
        ranked.plan_bits[pairs[np.frombuffer(plan, bool)]] |= 1 << rank
