"""Sample the units' margins, to choose the first smoothing and to detect exact ties."""

import numpy as np

from earmark._optimizer.newton.schedule import MAX_SMOOTHING
from earmark._optimizer.plans.ranking import MAX_PLANS
from earmark._optimizer.pricing.passes import best_choices, best_plans
from earmark._optimizer.problem.plan_rules import PlanRules, take_units
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.newton import NewtonSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.tolerances import INTEGRALITY_TOL

_MAX_PLAN_MARGIN = 1.0  # Under plan rules, a margin of exactly this means "at least this".
# A larger margin means that the unit has no other choice, or only one with an extreme amount.
_NO_ALTERNATIVE = 1e9


def initial_smoothing(problem: Problem, settings: NewtonSettings) -> float:
    """Return the smoothing to start with.

    Under plan rules the smoothing mixes only a unit's few best plans. A smoothing much wider than
    the range of those plans' values would be of no use.
    """
    if problem.plan_rules is None:
        return MAX_SMOOTHING
    pricing = problem.pricing(np.zeros(len(problem.rows)))
    ranges = np.concatenate(problem.shards.map(_plan_ranges, problem.plan_rules, pricing, settings))
    ranges = ranges[ranges > INTEGRALITY_TOL]  # Exact ties are mixed at any smoothing.
    if not len(ranges):
        return MAX_SMOOTHING
    smoothing = settings.margins.smoothing_per_plan_range * np.median(ranges)
    return float(np.clip(smoothing, settings.margins.min_initial_smoothing, MAX_SMOOTHING))


def _plan_ranges(
    shard: Shard, plan_rules: PlanRules, pricing: Pricing, settings: NewtonSettings
) -> Floats:
    """Return, for a sample of units, how far the last plan that can be mixed is behind the best."""
    units = _spaced_units(shard, settings.margins.units_for_plan_range)
    sample, their_rules = take_units(shard, plan_rules, units)
    ranked = best_plans(
        sample, their_rules, pricing, MAX_SMOOTHING, MAX_PLANS, settings.plan_search
    )
    assert ranked is not None
    has_more = ranked.plan_count == MAX_PLANS
    return np.where(has_more, ranked.value[:, 0] - ranked.value[:, -1], MAX_SMOOTHING)


def has_many_ties(problem: Problem, pricing: Pricing, settings: NewtonSettings) -> bool:
    """Return whether most of a sample's margins are exact repeats of others.

    The duals on counts are left out. They shift a whole cell's margins alike, and so would hide the
    repeats between cells.
    """
    on_amounts = pricing._replace(bin_duals=pricing.bin_duals.copy())
    for table in problem.bin_tables:
        if table.is_count:
            table.view(on_amounts.bin_duals)[:] = 0.0
    by_shard = problem.shards.map(_sampled_margins, problem.plan_rules, on_amounts, settings)
    margins = np.concatenate(by_shard)
    return len(np.unique(margins.round(settings.margins.digits))) < len(margins) / 2


def _sampled_margins(
    shard: Shard, plan_rules: PlanRules | None, pricing: Pricing, settings: NewtonSettings
) -> Floats:
    units = _spaced_units(shard, settings.margins.units_for_ties)
    sample, their_rules = take_units(shard, plan_rules, units)
    effort = settings.plan_search
    margin = best_choices(sample, their_rules, pricing, _MAX_PLAN_MARGIN, effort).margin
    is_known = margin < _NO_ALTERNATIVE
    if plan_rules is not None:
        is_known &= margin != _MAX_PLAN_MARGIN
    return margin[is_known]


def _spaced_units(shard: Shard, count: int) -> Ints:
    """Return about `count` evenly spaced units."""
    return np.arange(0, shard.units, max(shard.units // count, 1))
