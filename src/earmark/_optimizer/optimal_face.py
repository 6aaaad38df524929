"""Maximize a second objective over the optimal face of a first one.

The first objective's optimal duals describe its face: each unit takes a choice that is best at
those duals, and each row with a dual stays tight. So only the *tied* units can move. They form a
small problem of their own, which tie breaking solves too.

A *floor*, the row that keeps the first objective at its best, would say the same. But that row is
nearly a combination of the others, which makes the master singular. So the floor's dual is fixed
at a large weight instead, and the row is left out. The result has duals for every row, floors
included, from which the verifier rechecks the bound as usual.

Sherali and Soyster, "Preemptive and nonpreemptive multi-objective programming: relationship and
counterexamples", Journal of Optimization Theory and Applications 39 (1983).
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.newton.path_following import DualEstimate, estimate_duals
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.plan_rules import PlanRules, take_units
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Pricing, Shard
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._optimizer.solution import Solution
from earmark._runtime.arrays import Bools, Floats, Ints, dot, indptr_to_row_ids
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import FEASIBILITY_TOL, ROUNDOFF

_HALVINGS = 30  # The least weight above 0 that is tried is the full one, halved this many times.
_TIGHT_GAP = 1e-8  # A lower weight may leave this relative gap, which is far inside the tolerance.


class OptimalFace(NamedTuple):
    """The optima of the earlier objectives, in terms of the next objective's rows."""

    policy: Sharded[Choice]  # This is one of the optima.
    # (rows,) These are the optimal duals, and on each floor the weight of its objective.
    duals: Floats
    is_floor: Bools  # (rows,) Every policy on the face meets these rows exactly.

    def on_rows(self, rows: Ints) -> "OptimalFace":
        """Return the face for a problem that has only these rows."""
        return OptimalFace(self.policy, self.duals[rows], self.is_floor[rows])


class WeightedProblem:
    """A problem without floors, whose objective counts the earlier ones `weight` times."""

    def __init__(self, problem: Problem, face: OptimalFace, weight: float) -> None:
        self._with_floors = problem
        self._face = face
        self._weight = weight
        self._kept = np.flatnonzero(~face.is_floor)
        self._floor_duals = np.where(face.is_floor, weight * face.duals, 0.0)
        self.problem = replace(
            problem,
            shards=problem.shards.persist(with_reduced_profits, problem.pricing(self._floor_duals)),
            rows=problem.rows.take(self._kept),
            profit_scale=1.0,
            known_feasible=True,
        )

    def solve(
        self, control: RunControl, settings: OptimizerSettings = DEFAULT_SETTINGS
    ) -> Solution:
        """Estimate the duals on the tied units, and then solve for all units from there.

        The tolerance is 0, since any share of the weighted value would hide the last objective.
        """
        began = control.clock
        face = self._face
        ties = self._with_floors.pricing(face.duals, profit_scale=0.0)
        duals = self._weight * face.duals[self._kept]
        tied = tied_problem(self.problem, face.policy, ties, duals, 1.0, settings)
        estimate = tied.estimate_duals(control, settings)
        estimate = estimate._replace(duals=tied.in_profits + estimate.duals, warm_start=None)
        seconds = {"pricing": control.clock - began}
        solution = generate_columns(
            self.problem, estimate, 0.0, control, thorough=True, settings=settings
        )
        return replace(solution, seconds=seconds | solution.seconds)

    def with_floor_duals(self, solution: Solution, has_successor: bool) -> Solution:
        """Restate a solution for the problem with floors, with the least weight that proves it.

        At the least weight, a unit may be indifferent between the objectives. So if a further
        objective follows, the weight is a little more than doubled, up to the full weight.
        """
        assert solution.policy is not None and solution.duals is not None
        weight = self._least_weight(solution.policy, solution.duals)
        if has_successor:
            weight = min(2 * weight + 1, self._weight)
        tie_break = solution.tie_break
        if tie_break is not None:
            tie_break = tie_break._replace(duals=self._duals_at(weight, tie_break.duals))
        return replace(solution, duals=self._duals_at(weight, solution.duals), tie_break=tie_break)

    def _least_weight(self, policy: Sharded[Choice], duals: Floats) -> float:
        """Find the least weight, within a factor of 2, at which the dual bound stays tight."""
        problem = self._with_floors
        rows = problem.rows
        profit, totals = passes.profit_and_totals(problem, policy)
        value = problem.profit_scale * profit - rows.penalty_paid(totals)
        above_floor = np.where(self._face.is_floor, -rows.excess(totals), 0.0)
        as_reached = replace(problem, rows=rows.tightened(above_floor))
        allowed_gap = _TIGHT_GAP * max(abs(value), problem.min_gap_scale)

        def is_enough(weight: float) -> bool:
            lowered = self._duals_at(weight, duals)
            noise = ROUNDOFF * dot(lowered, np.abs(rows.rhs))
            return passes.dual_bound(as_reached, lowered) <= value + allowed_gap + noise

        weights = [0.0, *(self._weight / 2**halvings for halvings in range(_HALVINGS, -1, -1))]
        return weights[bisect_left(weights, True, hi=len(weights) - 1, key=is_enough)]

    def _duals_at(self, weight: float, duals: Floats) -> Floats:
        """Turn the weighted problem's duals into those of all rows, at another weight."""
        of_all_rows = self._floor_duals.copy()
        of_all_rows[self._kept] = duals
        lowered = of_all_rows - (self._weight - weight) * self._face.duals
        return self._with_floors.rows.feasible_duals(lowered)


class _TiedUnits(NamedTuple):
    """One shard's tied units, as a shard of their own."""

    units: Ints  # (tied units,) These are their numbers in the original shard.
    shard: Shard
    plan_rules: PlanRules | None


class _TiedCounts(NamedTuple):
    units: int
    pairs: int
    others_by_bin: Floats  # (bins,) These are the sums of the units that are not tied.
    tied_by_bin: Floats  # (bins,)


@dataclass(frozen=True)
class TiedProblem:
    """The problem of the tied units, within what the other units leave of each row.

    Large duals keep the tied units on the face. Each dual is split at a cap: the part below is left
    to the row, and the part above is subtracted from the pairs' profits. So this problem's own
    duals are of ordinary size.
    """

    problem: Problem
    on_rows: Floats  # (rows,) This part of each dual is left to the row.
    in_profits: Floats  # (rows,) This part of each dual has been subtracted from the profits.
    is_nearly_tight: Bools  # (rows,) Under the first policy, the slack is less than one customer.
    _policy: Sharded[Choice]
    _tied: Sharded[_TiedUnits]

    def estimate_duals(self, control: RunControl, settings: OptimizerSettings) -> DualEstimate:
        """Run the Newton phase if the problem is large or has dense rows, or reuse the duals."""
        is_large = self.problem.pairs > settings.tie_breaking.max_pairs_without_newton
        # With dense rows, column generation is quick only from a good estimate.
        if self.problem.pairs > 0 and (is_large or self.problem.rows.dense.any()):
            return estimate_duals(self.problem, control, around=self.on_rows, settings=settings)
        return DualEstimate(self.on_rows, may_bind=self.is_nearly_tight, smoothing=1.0)

    def policy_of_all(self, shards: Sharded[Shard], of_tied: Sharded[Choice]) -> Sharded[Choice]:
        """Return the first policy, with the tied units' part replaced by `of_tied`."""
        return shards.persist(_merge_choices, self._policy, self._tied, of_tied)


def tied_problem(
    problem: Problem,
    policy: Sharded[Choice],
    ties: Pricing,
    duals: Floats,
    weight: float,
    settings: OptimizerSettings,
) -> TiedProblem:
    """Build the problem of the units that are tied under `ties`, or that the policy splits.

    It counts the profits, the penalties and the `duals` (rows,) of `problem` `weight` times.
    """
    rows = problem.rows
    hard_rows = replace(rows, penalty=np.full(len(rows), np.inf))
    on_rows = hard_rows.feasible_duals(weight * duals, cap=settings.tie_breaking.max_row_dual)
    in_profits = weight * duals - on_rows
    profits = problem.pricing(in_profits, weight * problem.profit_scale)
    tied = problem.shards.persist(
        _take_tied, problem.plan_rules, policy, ties, profits, settings.plan_search
    )

    counts = problem.shards.map_sum(_count, policy, tied, problem.bin_count)
    share = counts.units / problem.units
    of_others = problem.totals(counts.others_by_bin)
    totals = of_others + problem.totals(counts.tied_by_bin)
    # Hard rows are loosened by the policy's own tiny violations, so that it stays feasible.
    violation = np.where(rows.hard, rows.violation(totals), 0.0)
    min_scale = settings.tie_breaking.min_row_scale_share * rows.scale(totals)
    tied_rows = replace(
        rows,
        rhs=rows.rhs - rows.matrix @ of_others + violation,
        penalty=weight * np.maximum(rows.penalty - duals, 0.0) + on_rows,
        customers=np.maximum(share * rows.customers, 1.0),
        min_scale=np.maximum(rows.min_scale, min_scale),
    )
    restricted = replace(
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
    return TiedProblem(restricted, on_rows, in_profits, rows.slack(totals) < 1.0, policy, tied)


def with_reduced_profits(shard: Shard, pricing: Pricing) -> Shard:
    """Return the shard with each pair's reduced profit as its profit."""
    profit = passes.reduced_profits(shard, pricing, np.arange(shard.units), False)
    if shard.has_groups:
        profit *= shard.group_size[indptr_to_row_ids(shard.indptr)]
    return shard._replace(profit=profit)


def _take_tied(
    shard: Shard,
    plan_rules: PlanRules | None,
    policy: Choice,
    ties: Pricing,
    profits: Pricing,
    effort: PlanSearchSettings,
) -> _TiedUnits:
    best = passes.best_choices(shard, plan_rules, ties, 2 * FEASIBILITY_TOL, effort)
    is_tied = best.margin < FEASIBILITY_TOL
    is_tied[policy.unit] = True
    units = np.flatnonzero(is_tied)
    taken, their_rules = take_units(shard, plan_rules, units)
    return _TiedUnits(units, with_reduced_profits(taken, profits), their_rules)


def _count(shard: Shard, policy: Choice, tied: _TiedUnits, bin_count: int) -> _TiedCounts:
    selected_by_others = np.array(policy.selected)
    selected_by_others[shard.pairs_of(tied.units)] = 0
    others = passes.bin_sums(shard, selected_by_others, bin_count)
    of_tied = policy._replace(selected=policy.selected - selected_by_others)
    own = passes.bin_sums(shard, of_tied, bin_count)
    return _TiedCounts(len(tied.units), len(tied.shard.option), others.by_bin, own.by_bin)


def _shard(tied: _TiedUnits) -> Shard:
    return tied.shard


def _plan_rules(tied: _TiedUnits) -> PlanRules:
    assert tied.plan_rules is not None
    return tied.plan_rules


def _merge_choices(shard: Shard, first: Choice, tied: _TiedUnits, second: Choice) -> Choice:
    pairs = shard.pairs_of(tied.units)
    selected = np.array(first.selected)
    selected[pairs] = second.selected
    return second._replace(selected=selected, unit=tied.units[second.unit], pair=pairs[second.pair])
