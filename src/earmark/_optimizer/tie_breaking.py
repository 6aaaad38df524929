"""Choose, among equally good policies, the one that a hash of the seed and the ids prefers.

This is a perturbation of the objective. The tied units form a second problem, in which each pair's
profit is a small random number. The first problem's duals, scaled up, keep those units on its
optimal face. The second problem has one optimum, whatever the order of the customers, and a small
change to the problem moves that optimum little.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.newton.path_following import DualEstimate, estimate_duals
from earmark._optimizer.pricing.passes import (
    best_choices,
    bin_sums,
    profit_and_totals,
    reduced_profits,
)
from earmark._optimizer.problem.plan_rules import PlanRules, take_units
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Pricing, Shard
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._optimizer.settings.tie_breaking import TieBreakingSettings
from earmark._optimizer.solution import Solution, TieBreak
from earmark._runtime.arrays import Floats, Ints, indptr_to_row_ids
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import FEASIBILITY_TOL, INTEGRALITY_TOL


class _TiedUnits(NamedTuple):
    """One shard's tied units, as a shard of their own with the second problem's profits."""

    units: Ints  # (tied units,) These are their numbers in the original shard.
    shard: Shard
    plan_rules: PlanRules | None


class _TiedCounts(NamedTuple):
    units: int
    pairs: int
    others_by_bin: Floats  # (bins,) These are the sums of the units that are not tied.


class _FirstOptimum(NamedTuple):
    """The optimum whose ties are to be broken."""

    policy: Sharded[Choice]
    duals: Floats  # (rows,)
    profit: float
    totals: Floats  # (totals,)


def break_ties(
    problem: Problem,
    solution: Solution,
    control: RunControl,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Solution:
    """Return the solution with its ties broken, or unchanged if the second solve fails."""
    policy = solution.policy
    duals = solution.duals
    assert policy is not None and duals is not None
    control.show_progress("breaking ties")

    # The second problem charges `weight` times the first duals. The part up to a cap is left to its
    # rows' own duals, and the excess is subtracted from its pairs' profits.
    rows = problem.rows
    weight = settings.tie_breaking.profit_weight
    hard_rows = replace(rows, penalty=np.full(len(rows), np.inf))
    on_rows = hard_rows.feasible_duals(weight * duals, cap=settings.tie_breaking.max_row_dual)
    in_profits = weight * duals - on_rows
    tied = problem.shards.persist(
        _take_tied,
        problem.plan_rules,
        policy,
        problem.pricing(duals),
        problem.pricing(in_profits, weight * problem.profit_scale),
        settings.plan_search,
    )

    first = _FirstOptimum(policy, duals, *profit_and_totals(problem, policy))
    tied_problem = _tied_problem(problem, first, tied, on_rows, settings.tie_breaking)
    with control.progress_topic("breaking ties"):
        if tied_problem.pairs > settings.tie_breaking.max_pairs_without_newton:
            estimate = estimate_duals(tied_problem, control, around=on_rows, settings=settings)
        else:
            estimate = DualEstimate(on_rows, may_bind=rows.slack(first.totals) < 1.0, smoothing=1.0)
        second = generate_columns(tied_problem, estimate, 0.0, control, settings=settings)
    if second.policy is None or second.duals is None:
        return solution

    tie_duals = rows.feasible_duals((in_profits + second.duals) / weight)
    solution = replace(solution, tie_break=TieBreak(tie_duals, jitter=1 / weight))
    untied = problem.shards.persist(_merge_choices, policy, tied, second.policy)
    if _is_as_good(problem, untied, first):
        return replace(solution, policy=untied)
    return solution


def _tied_problem(
    problem: Problem,
    first: _FirstOptimum,
    tied: Sharded[_TiedUnits],
    row_duals: Floats,
    settings: TieBreakingSettings,
) -> Problem:
    """Build the problem of the tied units, within what the other units leave of each row."""
    rows = problem.rows
    counts = problem.shards.map_sum(_count, first.policy, tied, problem.bin_count)
    share = counts.units / problem.units
    used_by_others = rows.matrix @ problem.totals(counts.others_by_bin)
    violation = np.where(rows.hard, rows.violation(first.totals), 0.0)
    min_scale = settings.min_row_scale_share * rows.scale(first.totals)
    tied_rows = replace(
        rows,
        rhs=rows.rhs - used_by_others + violation,
        penalty=settings.profit_weight * np.maximum(rows.penalty - first.duals, 0.0) + row_duals,
        customers=np.maximum(share * rows.customers, 1.0),
        min_scale=np.maximum(rows.min_scale, min_scale),
    )
    return replace(
        problem,
        shards=tied.persist(_shard),
        plan_rules=None if problem.plan_rules is None else tied.persist(_plan_rules),
        rows=tied_rows,
        profit_scale=1.0,
        segment_size=np.maximum(share * problem.segment_size, 1.0),
        customers=max(int(share * problem.customers), counts.units),
        units=counts.units,
        pairs=counts.pairs,
        known_feasible=True,
    )


def _is_as_good(problem: Problem, policy: Sharded[Choice], first: _FirstOptimum) -> bool:
    """Return whether a policy earns as much as the first optimum, and keeps the rows as well."""
    rows = problem.rows
    profit, totals = profit_and_totals(problem, policy)
    value = problem.profit_scale * profit - rows.penalty_paid(totals)
    first_value = problem.profit_scale * first.profit - rows.penalty_paid(first.totals)
    allowed_violation = rows.violation(first.totals) + INTEGRALITY_TOL * rows.scale(totals)
    is_kept = rows.violation(totals) <= allowed_violation
    noise = INTEGRALITY_TOL * max(abs(first_value), problem.min_gap_scale)
    return bool(is_kept[rows.hard].all() and value >= first_value - noise)


def _take_tied(
    shard: Shard,
    plan_rules: PlanRules | None,
    policy: Choice,
    pricing: Pricing,
    in_profits: Pricing,
    effort: PlanSearchSettings,
) -> _TiedUnits:
    """Take the units that are tied under `pricing` or split by the policy, with new profits."""
    best = best_choices(shard, plan_rules, pricing, 2 * FEASIBILITY_TOL, effort)
    is_tied = best.margin < FEASIBILITY_TOL
    is_tied[policy.unit] = True
    units = np.flatnonzero(is_tied)
    taken, their_rules = take_units(shard, plan_rules, units)
    # The hash is subtracted, so that an action which earns nothing loses to no action.
    reduced_profit = reduced_profits(taken, in_profits, np.arange(taken.units), False)
    profit = reduced_profit - taken.pair_uniforms()
    if taken.has_groups:
        profit *= taken.group_size[indptr_to_row_ids(taken.indptr)]
    return _TiedUnits(units, taken._replace(profit=profit), their_rules)


def _count(shard: Shard, policy: Choice, tied: _TiedUnits, bin_count: int) -> _TiedCounts:
    selected_by_others = np.array(policy.selected)
    selected_by_others[shard.pairs_of(tied.units)] = 0
    others = bin_sums(shard, selected_by_others, bin_count)
    return _TiedCounts(len(tied.units), len(tied.shard.option), others.by_bin)


def _shard(tied: _TiedUnits) -> Shard:
    return tied.shard


def _plan_rules(tied: _TiedUnits) -> PlanRules:
    assert tied.plan_rules is not None
    return tied.plan_rules


def _merge_choices(shard: Shard, first: Choice, tied: _TiedUnits, second: Choice) -> Choice:
    """Return the first choice, with the tied units' part replaced by the second problem's."""
    pairs = shard.pairs_of(tied.units)
    selected = np.array(first.selected)
    selected[pairs] = second.selected
    return second._replace(selected=selected, unit=tied.units[second.unit], pair=pairs[second.pair])
