"""The rounds of column generation, which alternate between the restricted master and pricing.

Each round solves the master, and makes a pricing pass at its duals. The pass gives a dual bound,
adds columns, and splits any pool whose members disagree. If a round changes no pool, adds no row,
and is not restricted by the trust region, the master's value equals the dual bound. Pools only
split, and the rows and the region only grow, so such a round must come.

Under plan rules, the dual bound counts the best plans found as the best. `plan_gap` says how much
more the plans that were not found may be worth.

Dantzig and Wolfe, "Decomposition principle for linear programs", Operations Research 8 (1960).
Lübbecke and Desrosiers, "Selected topics in column generation", Operations Research 53 (2005).
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.master import MasterSolution, solve_master
from earmark._optimizer.column_generation.pricer import Pricer, PricingResult
from earmark._optimizer.column_generation.trust_region import TrustRegion
from earmark._optimizer.column_generation.working_rows import WorkingRows
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._optimizer.pricing.passes import find_farkas_ray
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.settings.column_generation import ColumnGenerationSettings
from earmark._optimizer.solution import Solution, relative_gap
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import FEASIBILITY_TOL, INTEGRALITY_TOL, SUM_ROUNDOFF

# A relative rise of the dual bound this small counts as a descent.
_DUAL_BOUND_NOISE = SUM_ROUNDOFF / 1e3
# An objective of more than this per customer comes from a few extreme profits. A relative gap would
# then hide what all the other customers earn.
_EXTREME_PROFIT = 1e4


class _MasterIncumbent(NamedTuple):
    """The best solution of a master so far that keeps all rows."""

    value: float
    priced: PricingResult  # The master was solved on this result's pools.
    shares: Floats  # (columns,)


def generate_columns(
    problem: Problem,
    estimate: DualEstimate,
    tolerance: float,
    control: RunControl,
    polishing: bool = False,
    thorough: bool = False,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Solution:
    """Find the optimum or a Farkas ray, starting from any feasible duals.

    With a `tolerance` of 0, the rounds go on until nothing changes. If `polishing`, each master
    gets iterative refinement, and later rounds' results replace earlier ones. If `thorough`, HiGHS
    continues the plan searches that leave a gap; otherwise the plans found count as the best.
    """
    began = control.clock
    state = _ColumnGeneration(problem, estimate, tolerance, control, polishing, settings)
    rounds = control.last_before_stop(state.rounds(thorough)) or 0

    policy = None
    has_ties = False
    duals = state.center.duals
    if (best := state.incumbent) is not None and state.ray is None:
        has_ties = _has_ties(problem, best, duals, settings.column_generation)
        with control.ignoring_stops():
            policy = best.priced.pooled.policy(state.pricer.base_choice, best.shares)
    pricing_seconds = control.clock - began - state.master_seconds
    return Solution(
        policy=policy,
        duals=duals,
        farkas_ray=state.ray,
        iterations=estimate.steps + rounds,
        seconds={"small LPs": state.master_seconds, "pooling": pricing_seconds},
        warm_start=estimate.warm_start,
        has_ties=has_ties,
        smoothing=estimate.smoothing,
    )


class _ColumnGeneration:
    """The state of one run. `center` is the stability center: the pass with the best dual bound."""

    def __init__(
        self,
        problem: Problem,
        estimate: DualEstimate,
        tolerance: float,
        control: RunControl,
        polishing: bool,
        settings: OptimizerSettings,
    ) -> None:
        self._problem = problem
        self._settings = settings.column_generation
        self._target_gap = self._settings.tolerance_share * tolerance
        self._control = control
        self._is_polishing = polishing

        rows = problem.rows
        duals = np.maximum(estimate.duals, 0.0)
        dual_error = np.full(len(rows), estimate.smoothing) * estimate.error_factor
        self._working = WorkingRows(rows, duals, estimate.may_bind, self._settings.working_rows)
        self._region = TrustRegion(dual_error, self._settings.trust_region)
        self.pricer = Pricer(problem, duals, estimate.smoothing, len(self._working.index), settings)

        self.center = self.pricer.first_result
        self._latest = self.center
        self.incumbent: _MasterIncumbent | None = None
        self.ray: Floats | None = None
        self.master_seconds = 0.0

    def rounds(self, thorough: bool) -> Iterator[int]:
        """Run to the optimum or to a Farkas ray, and yield each round's number.

        HiGHS is slow, so it searches the hard units' plans only once the duals have settled.
        """
        max_rounds = self._settings.max_rounds
        last = yield from self._rounds(range(1, max_rounds))
        if thorough and self.ray is None and self._plan_gap_matters():
            self.pricer.effort = self.pricer.effort._replace(uses_highs=True)
            self.center = self.pricer.price(self._latest, self.center.duals)
            yield from self._rounds(range(last + 1, last + max_rounds))

    def _plan_gap_matters(self) -> bool:
        scale = max(abs(self.center.dual_bound), self._problem.min_gap_scale)
        return self.center.pooled.plan_gap > self._target_gap * scale

    def _rounds(self, numbers: range) -> Generator[int, None, int]:
        """Run at most the rounds with these numbers, and return the number of the last one."""
        priced = self.center
        totals = None
        for number in numbers:
            center_duals = self.center.duals
            if (master := self._solve_master(priced, center_duals, likely_totals=totals)) is None:
                break
            shares, duals = master
            totals = priced.pools.totals(shares)
            self._update_incumbent(priced, shares, totals)
            yield number

            repriced = self._latest = self.pricer.price(priced, duals)
            gap = self._gap_to(repriced.dual_bound)
            self._report_progress(number, gap)
            at_edge = self._region.touches_edge(duals, center_duals)
            if self._has_converged(gap, at_edge) or self._only_plan_gap_remains(repriced):
                self.center = repriced
                break
            has_descended = self._update_center(repriced)
            self._test_for_ray(duals, center_duals)
            if self.ray is not None:
                break

            has_new_rows = self._working.extend(totals)
            has_new_pools = not priced.has_same_pools(repriced)
            if at_edge.any() and not has_new_pools:
                self._region.widen(self._region.nears_edge(duals, center_duals))
            elif has_descended or self._is_feasible_without_incumbent:
                self._region.widen(at_edge)
            if not (has_new_rows or has_new_pools or self._region_binds(at_edge, totals, gap)):
                # Nothing changes any more, so floats allow no better answer.
                if self._is_polishing:
                    self.center = repriced
                break
            priced = repriced
        return number

    def _solve_master(
        self, priced: PricingResult, center_duals: Floats, likely_totals: Floats | None
    ) -> MasterSolution | None:
        """Solve the master on the working rows, while the other rows keep their fixed duals."""
        began = self._control.clock
        working = self._working.index
        duals = self._working.fixed_duals.copy()
        master = solve_master(
            pools=priced.pools.charged(self._problem.rows.transposed @ duals),
            rows=self._problem.rows.take(working),
            box=self._region.around(center_duals, guess=priced.duals).take(working),
            control=self._control,
            engine=self._problem.shards.engine,
            likely_totals=likely_totals,
            refined=self._is_polishing,
            settings=self._settings.master,
        )
        self.master_seconds += self._control.clock - began
        if master is None:
            return None
        duals[working] = master.duals
        return MasterSolution(master.shares, duals)

    def _update_incumbent(self, priced: PricingResult, shares: Floats, totals: Floats) -> None:
        rows = self._problem.rows
        if rows.without_dense.breaks_a_hard_row(totals, tolerance=FEASIBILITY_TOL):
            return
        value = priced.pools.value(shares) - rows.penalty_paid(totals)
        best = self.incumbent
        if best is None or self._is_polishing or value >= best.value - SUM_ROUNDOFF * abs(value):
            self.incumbent = _MasterIncumbent(value, priced, shares)

    def _update_center(self, priced: PricingResult) -> bool:
        """Make a pass the stability center if its dual bound is no worse. Return whether it was."""
        lowest = self.center.dual_bound
        has_descended = priced.dual_bound < lowest + _DUAL_BOUND_NOISE * abs(lowest)
        if has_descended:
            self.center = priced
        return has_descended

    def _gap_to(self, dual_bound: float) -> float:
        if self.incumbent is None:
            return np.inf
        return relative_gap(self.incumbent.value, dual_bound, self._problem.min_gap_scale)

    def _report_progress(self, number: int, gap: float) -> None:
        progress = "..." if self.incumbent is None else f"gap {gap:.1e}"
        self._control.show_progress(f"round {number}: {progress}")

    def _has_converged(self, gap: float, at_edge: Bools) -> bool:
        """Return whether the gap is within the target, which is tighter for a dual at the edge."""
        if self.incumbent is None or self._target_gap == 0:
            return False
        is_extreme = abs(self.incumbent.value) > _EXTREME_PROFIT * self._problem.customers
        any_policy_will_do = self._target_gap >= 1
        if is_extreme and not any_policy_will_do:
            return False
        if at_edge.any():
            return gap <= self._target_gap * self._settings.gap_share_at_edge
        return gap <= self._target_gap

    def _region_binds(self, at_edge: Bools, totals: Floats, gap: float) -> bool:
        """Return whether the trust region keeps some dual from its optimum.

        A degenerate dual may rest on the edge too, but its row is then met exactly.
        """
        if self._is_polishing or gap > INTEGRALITY_TOL:
            return bool(at_edge.any())
        rows = self._problem.rows
        is_tight = np.abs(rows.slack(totals)) <= INTEGRALITY_TOL * rows.min_scale
        return bool(np.any(at_edge & ~is_tight))

    def _only_plan_gap_remains(self, priced: PricingResult) -> bool:
        """Return whether the master's gap is under the gap that HiGHS left in the plan searches."""
        if self.incumbent is None or not self.pricer.effort.uses_highs:
            return False
        return priced.dual_bound - self.incumbent.value < priced.pooled.plan_gap

    @property
    def _is_feasible_without_incumbent(self) -> bool:
        return self.incumbent is None and self._problem.known_feasible

    def _test_for_ray(self, duals: Floats, center_duals: Floats) -> None:
        """Look for a Farkas ray along the duals and their last change, once they are large."""
        # An incumbent is feasible only within a tolerance, so polishing still looks for a ray.
        is_feasible = self.incumbent is not None and not self._is_polishing
        if is_feasible or self._problem.known_feasible or not self._region.exceeds_a_profit:
            return
        for direction in (duals, duals - center_duals):
            self.ray = find_farkas_ray(self._problem, direction)
            if self.ray is not None:
                return


def _has_ties(
    problem: Problem, best: _MasterIncumbent, duals: Floats, settings: ColumnGenerationSettings
) -> bool:
    """Return whether more units are indifferent than it takes to meet the binding rows."""
    pools = best.priced.pools
    shares = best.shares
    reduced_profit = pools.reduced_profits(problem.rows.transposed @ duals)
    can_rise = shares < pools.max_level
    can_fall = shares > 0
    best_to_raise = np.full(len(pools.size), -np.inf)
    worst_to_lower = np.full(len(pools.size), np.inf)
    np.maximum.at(best_to_raise, pools.pool[can_rise], reduced_profit[can_rise])
    np.minimum.at(worst_to_lower, pools.pool[can_fall], reduced_profit[can_fall])

    tied_sizes = pools.size[best_to_raise >= worst_to_lower - INTEGRALITY_TOL]
    binding_rows = min(int(np.count_nonzero(duals)), problem.rows.total_count)
    if problem.grouped:
        return bool(len(tied_sizes) > binding_rows)
    tied_units = float(tied_sizes.sum())
    return bool(tied_units > min(binding_rows, settings.tied_pool_size * len(tied_sizes)))
