"""Estimate the optimal duals, by following the central path of the smoothed problem.

The units' choices are smoothed, and the rows get a logarithmic barrier. The smoothing and the
barrier parameter shrink together, until only a few units per binding row are near a tie. Nothing
found here is trusted. Column generation starts from the estimate and proves its own answer, so a
poor estimate costs time and nothing else.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from earmark._optimizer.newton.barrier import Barrier, PrimalDualPoint, WarmStart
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
        self._barrier = Barrier(problem.rows)
        self._system = control.run_in_thread(
            lambda: KktSystem(problem, self._barrier.matrix, settings.kkt)
        )
        self._evaluator = DualEvaluator(problem, settings.subset, settings.plan_search)
        self._schedule = SmoothingSchedule(
            settings.schedule, problem.units, initial_smoothing(problem, settings.plan_search)
        )
        self._history: list[PathProgress] = []
        self._warm_start: WarmStart | None = None
        self._ray: Floats | None = None
        if start is not None and self._barrier.admits(start.point):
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
                progress = self._measure()
                self._record(progress)
                if self._schedule.is_finished(progress):
                    return
                self._take_step(progress)
                self._test_for_ray()
                if self._ray is not None or self._damping.is_stuck:
                    return

    def estimate(self, steps: int) -> DualEstimate:
        """Return the present point's duals, with those of the slack rows set to 0."""
        problem = self._problem
        rows = problem.rows
        binding_duals = np.where(self._barrier.is_binding(self._point), self._point.duals, 0.0)
        duals = rows.feasible_duals(binding_duals[: len(rows)])
        movement = self._schedule.remaining_movement(self._smoothing) * rows.customers
        may_bind = (duals > 0) | (rows.slack(self._totals) < movement)
        if self._schedule.has_ties and self._ray is None and not self._control.stopped_by:
            duals = min(self._without_small(duals), duals, key=partial(dual_bound, problem))
        return DualEstimate(
            duals=duals,
            may_bind=may_bind,
            smoothing=self._smoothing,
            steps=steps,
            farkas_ray=self._ray,
            warm_start=self._warm_start,
            error_factor=np.where(rows.role == PLAIN, self._settings.plain_row_error, 1.0),
        )

    def _start_cold(self, around: Floats | None) -> None:
        duals = self._barrier.initial_duals(around)
        self._damping = Damping(self._settings.damping, self._settings.damping.initial)
        self._smoothing = self._schedule.initial_smoothing
        self._smoothed = self._evaluate(duals, self._smoothing)
        self._point = self._barrier.initial_point(duals, self._totals)

    def _resume(self, start: WarmStart) -> None:
        """Start from a point. Rows that have moved get more slack, or the steps would be tiny."""
        point = start.point
        self._damping = Damping(self._settings.damping, self._settings.damping.minimum)
        self._smoothing = start.smoothing
        self._smoothed = self._evaluate(point.duals, self._smoothing)
        residual = self._barrier.primal_residual(point, self._totals)
        self._point = point._replace(slack=point.slack + residual)

    @property
    def _totals(self) -> Floats:
        return self._problem.totals(self._smoothed.by_bin)

    def _evaluate(self, duals: Floats, smoothing: float) -> SmoothedDual:
        pricing = self._problem.pricing(duals[: len(self._problem.rows)])
        return self._evaluator.evaluate(pricing, smoothing)

    def _measure(self) -> PathProgress:
        is_binding = self._barrier.is_binding(self._point)
        residual = self._barrier.primal_residual(self._point, self._totals)[is_binding].sum()
        return PathProgress(
            smoothing=self._smoothing,
            near_ties=self._smoothed.near_ties,
            primal_residual=residual / max(self._barrier.customers[is_binding].sum(), 1),
            barrier_parameter=self._barrier.parameter(self._point),
            binding_rows=min(int(is_binding.sum()), self._problem.rows.total_count),
        )

    def _record(self, progress: PathProgress) -> None:
        """Save a warm start, and test for exact ties if the history suggests them."""
        self._history.append(progress)
        if progress.barrier_parameter >= self._settings.warm_start_barrier:
            self._warm_start = WarmStart(self._point, self._smoothing)
        schedule = self._schedule
        if not schedule.has_ties and schedule.suggests_ties(self._history):
            pricing = self._problem.pricing(self._without_small(self._point.duals))
            schedule.has_ties = has_many_ties(self._problem, pricing, self._settings.plan_search)

    def _without_small(self, duals: Floats) -> Floats:
        """Zero the duals that are under the smoothing, as they may only serve to split ties."""
        rows = self._problem.rows
        return rows.feasible_duals(np.where(duals > self._smoothing, duals, 0.0)[: len(rows)])

    def _take_step(self, progress: PathProgress) -> None:
        """Take one Newton step, and reduce the smoothing as far as that step makes safe."""
        direction, target = self._control.run_in_thread(lambda: self._search_direction(progress))
        length = min(1.0, self._settings.fraction_to_boundary * direction.step_to_boundary)
        parameter = progress.barrier_parameter + length * (target - progress.barrier_parameter)
        next_smoothing = self._schedule.next_smoothing(progress, parameter)
        taken = self._line_search(direction.change, length, target, next_smoothing)
        self._damping.adapt(length, taken, self._system.is_iterative)

    @np.errstate(all="ignore")  # The method runs on its own thread, which inherits no such setting.
    def _search_direction(self, progress: PathProgress) -> tuple[SearchDirection, float]:
        damping = self._damping.strength * self._problem.rows.customers_by_total
        factor = partial(self._system.factor, smoothed=self._smoothed, damping=damping)
        equations = NewtonEquations(
            self._barrier, self._point, self._totals, factor, self._settings.direction
        )
        return equations.search_direction(
            parameter=progress.barrier_parameter,
            min_parameter=self._schedule.min_barrier_parameter(progress),
            # A corrected direction need not descend, so none is used after a step that did not.
            corrected=not self._damping.backtracked_steps,
        )

    def _line_search(
        self, change: PrimalDualPoint, length: float, parameter: float, next_smoothing: float
    ) -> float:
        """Backtrack until the merit does not rise, take the step, and return its length."""
        separators = self._point.separators + change.separators
        value = self._smoothed.value + self._smoothed.regularizer
        before = self._barrier.merit(self._point.duals, value, separators, parameter)
        stride = self._evaluator.stride
        is_same_sample = stride(self._smoothing) == stride(next_smoothing)
        max_trials = self._settings.max_line_search_trials
        for trials in range(1, max_trials + 1):
            trial = self._point.moved(change, length)
            smoothed = self._evaluate(trial.duals, next_smoothing)
            # The regularizer is rescaled, so that both merits are at the old smoothing.
            value = smoothed.value + smoothed.regularizer * self._smoothing / next_smoothing
            after = self._barrier.merit(trial.duals, value, separators, parameter)
            has_descended = after <= before + _MERIT_NOISE * abs(before)
            if has_descended or not is_same_sample or trials == max_trials:
                break
            length *= self._settings.backtracking
        self._point = trial
        self._smoothed = smoothed
        self._smoothing = next_smoothing
        return length

    def _test_for_ray(self) -> None:
        """Look for a Farkas ray along the duals, if the largest has grown since the last test."""
        rows = self._problem.rows
        duals = self._point.duals[: len(rows)]
        largest_dual = float(np.max(duals * rows.hard))
        if largest_dual > self._ray_test_dual and not self._problem.known_feasible:
            self._ray_test_dual = self._settings.next_ray_test_growth * largest_dual
            self._ray = find_farkas_ray(self._problem, duals)
