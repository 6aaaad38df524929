"""Evaluate the smoothed dual function on as few units as the smoothing needs.

While the smoothing is wide, a stratified sample is exact enough. Once it is narrow, screening
leaves only the units that are near a tie. Where that does not pay, a pass under plan rules still
searches only the units whose best plan may have changed.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.newton.smoothed_dual import SmoothedDual, UnitSubset, smoothed_dual
from earmark._optimizer.plans.known import KnownPlans
from earmark._optimizer.plans.search import find_plans_again
from earmark._optimizer.pricing.passes import NO_SUMS, reduced_profits
from earmark._optimizer.pricing.screening import dual_drift, screen_units, screening_pays
from earmark._optimizer.problem.plan_rules import PlanRules, take_units
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.newton import SubsetSettings
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import kernel


class _PassOverPlans(NamedTuple):
    """One shard's result of a pass over all units, under plan rules."""

    smoothed: SmoothedDual
    known: KnownPlans


class DualEvaluator:
    """An evaluator of the smoothed dual function, which keeps its subset of units between calls."""

    def __init__(
        self, problem: Problem, settings: SubsetSettings, effort: PlanSearchSettings
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._effort = effort
        self._max_off_diagonal = _max_off_diagonal(problem, settings)
        self._customers_per_total = min(
            np.median(problem.segment_size), np.median(problem.rows.customers_by_total)
        )
        self._subset: Sharded[UnitSubset] | None = None  # None stands for all units.
        self._last_pass: Sharded[_PassOverPlans] | None = None
        self._stride = 1
        self._screened_at = np.zeros(problem.bin_count)  # (bins,) The last screen had these duals.
        self._max_margin = np.zeros(1)  # (finest cells,) The last screen kept units within this.
        self._near_ties_per_smoothing = np.inf

    def stride(self, smoothing: float) -> int:
        """Return `n`, where every `n`-th unit is sampled at this smoothing."""
        if self._problem.grouped:
            return 1
        settings = self._settings
        needed = max(settings.min_sample, settings.sample_at_full_smoothing / smoothing**2)
        longest = max(self._customers_per_total / needed, 1.0)
        base = settings.stride_base
        return int(base ** np.floor(np.log(longest) / np.log(base)))

    def evaluate(self, pricing: Pricing, smoothing: float) -> SmoothedDual:
        problem = self._problem
        by_cell = smoothing * problem.smoothing_factor
        stride = self.stride(smoothing)
        if stride == 1:
            self._screen(pricing, smoothing, by_cell)
        elif stride != self._stride:
            self._subset = problem.shards.persist(_sample, problem.plan_rules, stride, len(by_cell))
        self._stride = stride

        arguments = (pricing, by_cell, self._max_off_diagonal, self._effort)
        shards = problem.shards
        if self._subset is not None:
            smoothed = self._subset.map_sum(smoothed_dual, *arguments)
        elif problem.plan_rules is not None:
            self._last_pass = shards.persist(
                _on_all_plans, problem.plan_rules, self._last_pass, *arguments, self._settings
            )
            smoothed = self._last_pass.map_sum(_smoothed_of)
        else:
            smoothed = shards.map_sum(_on_all_units, problem.plan_rules, *arguments)
        self._near_ties_per_smoothing = smoothed.near_ties / smoothing
        return smoothed

    def _screen(self, pricing: Pricing, smoothing: float, by_cell: Floats) -> None:
        """Keep the subset while it holds every near tie. Otherwise screen again, if that pays."""
        problem = self._problem
        settings = self._settings
        drift = dual_drift(problem, pricing.bin_duals, self._screened_at, worst_case=False)
        was_sample = self._stride > 1
        if not was_sample and not np.any(drift + by_cell > self._max_margin):
            return
        self._screened_at = pricing.bin_duals
        self._subset = None
        self._max_margin = np.zeros(len(by_cell))
        max_margin = settings.kept_smoothings * by_cell
        if not was_sample:
            max_margin = np.maximum(max_margin, settings.kept_drifts * drift)
        likely_kept = np.median(max_margin / by_cell) * smoothing * self._near_ties_per_smoothing
        keeps_few = likely_kept < settings.max_kept_share * problem.units
        if keeps_few and screening_pays(problem, settings.min_screened_units):
            self._max_margin = max_margin
            self._subset = problem.shards.persist(
                _near_ties, problem.plan_rules, pricing, max_margin, self._effort
            )


def _max_off_diagonal(problem: Problem, settings: SubsetSettings) -> int:
    """Return how many off-diagonal entries of the Hessian each shard has space for."""
    tables = problem.bin_tables
    possible = 0
    for k, one in enumerate(tables):
        for other in tables[k:]:
            meet_in_one_cell = one.grid == other.grid and problem.units == problem.customers
            cell_pairs = one.cells if meet_in_one_cell else one.cells * other.cells
            possible += cell_pairs * one.classes * other.classes
    if len(tables) == 1:
        possible //= 2  # Only the entries above the diagonal are kept.
    likely = len(tables) * sum(
        table.cells * min(table.classes, settings.coupled_classes) ** 2 for table in tables
    )
    return min(possible + 1, int(np.clip(likely, *settings.off_diagonal_range)))


def _on_all_units(
    shard: Shard,
    plan_rules: PlanRules | None,
    pricing: Pricing,
    smoothing: Floats,
    max_off_diagonal: int,
    effort: PlanSearchSettings,
) -> SmoothedDual:
    all_units = UnitSubset(shard, plan_rules, weight=np.ones(len(smoothing)), fixed=NO_SUMS)
    return smoothed_dual(all_units, pricing, smoothing, max_off_diagonal, effort)


def _on_all_plans(
    shard: Shard,
    plan_rules: PlanRules,
    last: _PassOverPlans | None,
    pricing: Pricing,
    smoothing: Floats,
    max_off_diagonal: int,
    effort: PlanSearchSettings,
    settings: SubsetSettings,
) -> _PassOverPlans:
    """Evaluate on all units, but search only those whose plan may have changed since `last`."""
    ranked, known = find_plans_again(
        shard,
        plan_rules,
        reduced_profit=reduced_profits(shard, pricing, np.arange(shard.units), False),
        max_margin=smoothing[shard.cell_of_unit],
        known=None if last is None else last.known,
        effort=effort,
        look_ahead=settings.plan_look_ahead,
    )
    everyone = UnitSubset(shard, plan_rules, np.ones(len(smoothing)), NO_SUMS)
    smoothed = smoothed_dual(everyone, pricing, smoothing, max_off_diagonal, effort, ranked)
    return _PassOverPlans(smoothed, known)


def _smoothed_of(last: _PassOverPlans) -> SmoothedDual:
    return last.smoothed


def _sample(shard: Shard, plan_rules: PlanRules | None, stride: int, cells: int) -> UnitSubset:
    """Take every `stride`-th unit of each cell, weighted to stand for the whole cell."""
    units, in_cell = _strided_units(shard.cell_of_unit, stride, cells)
    sampled = np.ceil(in_cell / stride)
    weight = in_cell / np.maximum(sampled, 1)
    return UnitSubset(*take_units(shard, plan_rules, units), weight=weight, fixed=NO_SUMS)


@kernel
def _strided_units(cell: Ints, stride: int, cells: int) -> tuple[Ints, Ints]:
    """Return the sampled units, and each cell's number of units. `stride` is a power of 2."""
    seen = np.zeros(cells, np.int64)
    units = np.empty(len(cell) + 1, np.int64)
    count = 0
    for unit in range(len(cell)):
        units[count] = unit
        count += (seen[cell[unit]] & (stride - 1)) == 0  # This form has no branch to mispredict.
        seen[cell[unit]] += 1
    return units[:count], seen


def _near_ties(
    shard: Shard,
    plan_rules: PlanRules | None,
    pricing: Pricing,
    max_margin: Floats,
    effort: PlanSearchSettings,
) -> UnitSubset:
    units, fixed = screen_units(shard, plan_rules, np.empty(0), pricing, max_margin, effort)
    weight = np.ones(len(max_margin))
    return UnitSubset(*take_units(shard, plan_rules, units), weight=weight, fixed=fixed)
