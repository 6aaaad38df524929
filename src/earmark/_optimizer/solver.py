"""The default method: Newton steps estimate the duals, and column generation finds the optimum."""

from dataclasses import replace

import numpy as np

from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.feasibility.phase_one import ray_if_doubtful
from earmark._optimizer.newton.barrier import WarmStart
from earmark._optimizer.newton.path_following import DualEstimate, estimate_duals
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.solution import Solution
from earmark._runtime.control import RunControl


def solve(
    problem: Problem,
    tolerance: float,
    control: RunControl,
    start: WarmStart | DualEstimate | None = None,
    thorough: bool = False,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Solution:
    """Solve the problem to a relative gap of `tolerance`, or find a Farkas ray.

    A `WarmStart` from a similar problem shortens the Newton phase, and a `DualEstimate` replaces
    that phase. If the Newton phase ends with very large duals, phase one looks for a ray before
    column generation starts. If `thorough`, HiGHS continues the plan searches that leave a gap.
    """
    began = control.clock
    if isinstance(start, DualEstimate):
        estimate = start
    else:
        estimate = estimate_duals(problem, control, start, settings=settings)
        if estimate.farkas_ray is None:
            ray = ray_if_doubtful(problem, estimate.duals, control, settings)
            estimate = estimate._replace(farkas_ray=ray)
    newton_seconds = control.clock - began

    solution = None
    if estimate.farkas_ray is None:
        solution = control.unless_stopped(
            lambda: generate_columns(
                problem, estimate, tolerance, control, thorough=thorough, settings=settings
            )
        )
    if solution is None:
        return Solution(
            duals=estimate.duals, farkas_ray=estimate.farkas_ray, iterations=estimate.steps
        )
    return replace(solution, seconds={"pricing": newton_seconds, **solution.seconds})


def polish(
    problem: Problem,
    failed: Solution,
    control: RunControl,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Solution:
    """Try again from the duals of a solution that failed its check, refining each master.

    A row that is kept only within HiGHS's tolerance can be worth more than the whole gap when its
    dual is huge, as under a priority on a score whose values lie close together.
    """
    duals = np.zeros(len(problem.rows)) if failed.duals is None else failed.duals
    estimate = DualEstimate(
        duals, may_bind=duals > 0, smoothing=failed.smoothing, steps=failed.iterations
    )
    return generate_columns(problem, estimate, 0.0, control, polishing=True, settings=settings)
