"""Estimate the optimal duals, by following the central path of the smoothed problem.

The units' choices are smoothed, and the rows get a logarithmic barrier. The smoothing and the
barrier parameter shrink together, until only a few units per binding row are near a tie. Nothing
found here is trusted. Column generation starts from the estimate and proves its own answer, so a
poor estimate costs time and nothing else.

The dense rows stay out of the barrier. Each step first moves their duals by coordinate descent, and
then finds the other rows' direction from the totals that this move is predicted to give.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from earmark._optimizer.newton.barrier import Barrier, PrimalDualPoint, WarmStart
from earmark._optimizer.newton.coordinate_descent import CoordinateDescent, DenseDuals, DenseStep
from earmark._optimizer.newton.direction import NewtonEquations, SearchDirection
from earmark._optimizer.newton.evaluator import DualEvaluator
from earmark._optimizer.newton.kkt_system import KktSystem
from earmark._optimizer.newton.margins import has_many_ties, initial_smoothing
from earmark._optimizer.newton.schedule import Damping, PathProgress, SmoothingSchedule
from earmark._optimizer.newton.smoothed_dual import SmoothedDual
from earmark._optimizer.pricing.passes import dual_bound, find_farkas_ray
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import PLAIN
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.settings.newton import NewtonSettings
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.control import RunControl

_SMOOTHING_WITHOUT_ROWS = 1e-9  # With no rows, no unit will change its choice.
_MERIT_NOISE = 1e-10  # A relative rise of the merit function this small counts as a descent.


class DualEstimate(NamedTuple):
    """Feasible duals near the optimal ones, from which column generation can start."""

    duals: Floats  # (rows,)
    may_bind: Bools  # (rows,) The restricted master starts with these rows.
    smoothing: float  # A unit with a margin under this may still change its choice.
    steps: int = 0
    farkas_ray: Floats | None = None  # (rows,) This is set if the problem proved infeasible.
    warm_start: WarmStart | None = None
    error_factor: Floats | float = 1.0  # (rows,) A dual may be off by this times the smoothing.


def estimate_duals(
    problem: Problem,
    control: RunControl,
    start: WarmStart | None = None,
    around: Floats | None = None,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> DualEstimate:
    """Run the Newton phase.

    `start` resumes a similar problem's path. Without it, `around` may give nearly optimal duals.
    """
    count = len(problem.rows)
    zeros = DualEstimate(
        duals=np.zeros(count),
        may_bind=np.zeros(count, bool),
        smoothing=settings.newton.zero_dual_error if count else _SMOOTHING_WITHOUT_ROWS,
    )
    if not problem.rows.matrix.nnz:
        return zeros
    with np.errstate(all="ignore"):  # Extreme coefficients may overflow, which just ends the phase.
        path = _CentralPath(problem, control, start, around, settings.newton)
        steps = control.last_before_stop(path.steps()) or 0
        with control.ignoring_stops():
            estimate = path.estimate(steps)
    return estimate if np.isfinite(estimate.duals).all() else zeros


def improving_estimates(
    problem: Problem,
    control: RunControl,
    start: WarmStart | None = None,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Iterator[DualEstimate]:
    """Yield the estimate at each Newton step, for a caller that may need only the first few."""
    path = _CentralPath(problem, control, start, around=None, settings=settings.newton)
    for step in path.steps():
        yield path.estimate(step)
    yield path.estimate(step)


class _CentralPath:
    """The state of one run of the interior-point method."""

    def __init__(
        self,
        problem: Problem,
        control: RunControl,
        start: WarmStart | None,
        around: Floats | None,
        settings: NewtonSettings,
    ) -> None:
        self._problem = problem
        self._control = control
        self._settings = settings
        self._barrier_rows = problem.rows.without_dense
        self._barrier = Barrier(self._barrier_rows)
        self._descent = CoordinateDescent(problem.rows, settings.coordinate_descent)
        self._system = control.run_in_thread(
            lambda: KktSystem(problem, self._barrier.matrix, settings.kkt)
        )
        self._evaluator = DualEvaluator(problem, settings.subset, settings.plan_search)
        self._schedule = SmoothingSchedule(
            settings.schedule,
            problem.units,
            initial_smoothing(problem, settings),
            has_dense_rows=self._descent.row_count > 0,
        )
        self._history: list[PathProgress] = []
        self._warm_start: WarmStart | None = None
        self._ray: Floats | None = None
        self._last_dual_change = 0.0
        if start is not None and self._admits(start):
            self._resume(start)
        else:
            self._start_cold(around)
        largest_dual = max(float(self._point.duals.max()), 1.0)
        self._ray_test_dual = settings.first_ray_test_growth * largest_dual

    def steps(self) -> Iterator[int]:
        """Step until the duals are as exact as is useful, or a Farkas ray is found."""
        with suppress(FloatingPointError):
            for number in range(1, self._settings.max_steps + 1):
                self._control.show_progress(f"pricing the rules: step {number}")
                yield number
                dense_step = self._dense_step()
                progress = self._measure(dense_step)
                self._record(progress)
                if self._schedule.is_finished(progress):
                    return
                self._take_step(progress, dense_step)
                self._test_for_ray()
                if self._ray is not None or self._damping.is_stuck:
                    return

    def estimate(self, steps: int) -> DualEstimate:
        """Return the present point's duals, with those of the slack rows set to 0."""
        problem = self._problem
        rows = self._barrier_rows
        duals = self._binding_duals()
        movement = self._schedule.remaining_movement(self._smoothing) * rows.customers
        may_bind = np.zeros(len(problem.rows), bool)
        may_bind[~problem.rows.dense] = (duals > 0) | (rows.slack(self._totals) < movement)
        may_split_ties = self._schedule.has_ties and self._ray is None
        has_time = not self._control.stopped_by
        return DualEstimate(
            duals=self._better_duals() if may_split_ties and has_time else self._of_all_rows(duals),
            may_bind=may_bind,
            smoothing=self._smoothing,
            steps=steps,
            farkas_ray=self._ray,
            warm_start=self._warm_start,
            error_factor=self._error_factor(),
        )

    def _binding_duals(self) -> Floats:
        """Return feasible duals of the barrier's rows, with 0 for the rows that are slack."""
        duals = np.where(self._barrier.is_binding(self._point), self._point.duals, 0.0)
        return self._barrier_rows.feasible_duals(duals[: len(self._barrier_rows)])

    def _better_duals(self) -> Floats:
        """Return the duals of all rows, without the small ones if that lowers the dual bound.

        A dual that is smaller than the smoothing may be doing nothing but split exact ties.
        """
        duals = self._binding_duals()
        large = self._barrier_rows.feasible_duals(np.where(duals > self._smoothing, duals, 0.0))
        both = (self._of_all_rows(large), self._of_all_rows(duals))
        return min(both, key=partial(dual_bound, self._problem))

    def _error_factor(self) -> Floats:
        """Return how far each row's dual may be off, as a multiple of the smoothing."""
        settings = self._settings
        rows = self._problem.rows
        near_ties = rows.customers * (self._smoothed.near_ties / self._problem.customers)
        scarcity = settings.few_near_ties / np.maximum(near_ties, settings.few_near_ties)
        of_plain_rows = np.maximum(settings.plain_row_error * scarcity, 1.0)
        return np.where(rows.role == PLAIN, of_plain_rows, 1.0)

    def _of_all_rows(self, barrier_duals: Floats) -> Floats:
        """Merge duals of the barrier's rows with the dense rows' present duals."""
        is_dense = self._problem.rows.dense
        duals = np.empty(len(is_dense))
        duals[~is_dense] = barrier_duals[: len(self._barrier_rows)]
        duals[is_dense] = self._dense_duals.by_row
        return duals

    def _admits(self, start: WarmStart) -> bool:
        has_dense_duals = len(start.dense_duals) == self._descent.row_count
        return has_dense_duals and self._barrier.admits(start.point)

    def _start_cold(self, around: Floats | None) -> None:
        is_dense = self._problem.rows.dense
        around = np.zeros(len(is_dense)) if around is None else around
        duals = self._barrier.initial_duals(around[~is_dense])
        self._dense_duals = self._descent.feasible_duals(around[is_dense])
        self._damping = Damping(
            self._settings.damping, self._settings.damping.initial, self._min_damping
        )
        self._smoothing = self._schedule.initial_smoothing
        self._smoothed = self._evaluate(duals, self._dense_duals, self._smoothing)
        self._point = self._barrier.initial_point(duals, self._totals, self._settings.initial_slack)

    def _resume(self, start: WarmStart) -> None:
        """Start from a point. Rows that have moved get more slack, or the steps would be tiny."""
        point = start.point
        self._dense_duals = self._descent.feasible_duals(start.dense_duals)
        self._damping = Damping(self._settings.damping, self._min_damping, self._min_damping)
        self._smoothing = start.smoothing
        self._smoothed = self._evaluate(point.duals, self._dense_duals, self._smoothing)
        residual = self._barrier.primal_residual(point, self._totals)
        self._point = point._replace(slack=point.slack + residual)

    @property
    def _totals(self) -> Floats:
        return self._problem.totals(self._smoothed.by_bin)

    def _evaluate(self, duals: Floats, dense_duals: DenseDuals, smoothing: float) -> SmoothedDual:
        rows = self._barrier_rows
        total_duals = rows.transposed @ duals[: len(rows)] + dense_duals.by_total
        return self._evaluator.evaluate(self._problem.pricing_of_totals(total_duals), smoothing)

    @property
    def _min_damping(self) -> float:
        settings = self._settings.damping
        customers = float(np.median(self._problem.rows.customers_by_total))
        return settings.minimum * min(1.0, settings.customers_at_minimum / customers)

    def _dense_step(self) -> DenseStep:
        if not self._descent.row_count:
            return DenseStep(self._dense_duals, self._totals, dual_change=0.0)
        hessian = self._system.hessian(self._smoothed)
        return self._descent.step(self._dense_duals, self._totals, hessian, self._smoothing)

    def _measure(self, dense_step: DenseStep) -> PathProgress:
        is_binding = self._barrier.is_binding(self._point)
        residual = self._barrier.primal_residual(self._point, self._totals)[is_binding].sum()
        binding_rows = int(is_binding.sum()) + self._descent.compared_totals
        return PathProgress(
            smoothing=self._smoothing,
            near_ties=self._smoothed.near_ties,
            primal_residual=residual / max(self._barrier.customers[is_binding].sum(), 1),
            barrier_parameter=self._barrier.parameter(self._point),
            binding_rows=min(binding_rows, self._problem.rows.total_count),
            last_dual_change=self._last_dual_change,
            dense_dual_change=dense_step.dual_change,
        )

    def _record(self, progress: PathProgress) -> None:
        """Save a warm start, and test for exact ties if the history suggests them."""
        self._history.append(progress)
        if progress.barrier_parameter >= self._settings.warm_start_barrier:
            self._warm_start = WarmStart(self._point, self._smoothing, self._dense_duals.by_row)
        schedule = self._schedule
        if not schedule.has_ties and schedule.suggests_ties(self._history):
            pricing = self._problem.pricing(self._better_duals())
            schedule.has_ties = has_many_ties(self._problem, pricing, self._settings)

    def _take_step(self, progress: PathProgress, dense_step: DenseStep) -> None:
        """Take one Newton step, and reduce the smoothing as far as that step makes safe."""
        direction, target = self._control.run_in_thread(
            lambda: self._search_direction(progress, dense_step.totals)
        )
        length = min(1.0, self._settings.fraction_to_boundary * direction.step_to_boundary)
        parameter = progress.barrier_parameter + length * (target - progress.barrier_parameter)
        next_smoothing = self._schedule.next_smoothing(progress, parameter)
        taken = self._line_search(
            direction.change, dense_step.duals, length, target, next_smoothing
        )
        self._damping.adapt(length, taken, self._system.is_iterative)
        customers = self._problem.rows.customers_by_total
        by_total = (self._barrier.transposed @ direction.change.duals)[: len(customers)]
        self._last_dual_change = taken * float(np.average(np.abs(by_total), weights=customers))

    @np.errstate(all="ignore")  # The method runs on its own thread, which inherits no such setting.
    def _search_direction(
        self, progress: PathProgress, totals: Floats
    ) -> tuple[SearchDirection, float]:
        damping = self._damping.strength * self._problem.rows.customers_by_total
        factor = partial(self._system.factor, smoothed=self._smoothed, damping=damping)
        equations = NewtonEquations(
            self._barrier, self._point, totals, factor, self._settings.direction
        )
        return equations.search_direction(
            parameter=progress.barrier_parameter,
            min_parameter=self._schedule.min_barrier_parameter(progress),
            # A corrected direction need not descend, so none is used after a step that did not.
            corrected=not self._damping.backtracked_steps,
        )

    def _line_search(
        self,
        change: PrimalDualPoint,
        dense_end: DenseDuals,
        length: float,
        parameter: float,
        next_smoothing: float,
    ) -> float:
        """Backtrack until the merit does not rise, take the step, and return its length."""
        separators = self._point.separators + change.separators
        value = self._smoothed.value + self._smoothed.regularizer + self._dense_duals.rhs_term
        before = self._barrier.merit(self._point.duals, value, separators, parameter)
        stride = self._evaluator.stride
        is_same_sample = stride(self._smoothing) == stride(next_smoothing)
        max_trials = self._settings.max_line_search_trials
        share = 1.0
        for trials in range(1, max_trials + 1):
            trial = self._point.moved(change, share * length)
            dense_duals = self._dense_duals.toward(dense_end, share)
            smoothed = self._evaluate(trial.duals, dense_duals, next_smoothing)
            # The regularizer is rescaled, so that both merits are at the old smoothing.
            value = smoothed.value + smoothed.regularizer * self._smoothing / next_smoothing
            value += dense_duals.rhs_term
            after = self._barrier.merit(trial.duals, value, separators, parameter)
            has_descended = after <= before + _MERIT_NOISE * abs(before)
            if has_descended or not is_same_sample or trials == max_trials:
                break
            share *= self._settings.backtracking
        self._point = trial
        self._dense_duals = dense_duals
        self._smoothed = smoothed
        self._smoothing = next_smoothing
        return share * length

    def _test_for_ray(self) -> None:
        """Look for a Farkas ray along the duals, if the largest has grown since the last test."""
        rows = self._barrier_rows
        duals = self._point.duals[: len(rows)]
        largest_dual = float(np.max(duals * rows.hard))
        if largest_dual > self._ray_test_dual and not self._problem.known_feasible:
            self._ray_test_dual = self._settings.next_ray_test_growth * largest_dual
            self._ray = find_farkas_ray(self._problem, self._of_all_rows(duals))
