"""The primal-dual hybrid gradient method in two loops, restarting at the inner loop's average.

This is Algorithm 1 of Lu, Simester and Zhu, "Optimizing Scalable Targeted Marketing Policies with
Constraints" (2023). Its enhancements are from Applegate and others, "Practical large-scale linear
programming using primal-dual hybrid gradient", NeurIPS 2021, which is called PDLP.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from earmark._optimizer.pdlp.screening import UnitScreen
from earmark._optimizer.pdlp.step import ActiveUnits, Iterate, PdhgOperator
from earmark._optimizer.pdlp.step_sizes import StepSizes
from earmark._optimizer.pricing.passes import find_farkas_ray
from earmark._optimizer.pricing.screening import screening_pays
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Shard, choice_from_probabilities
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.solution import Solution
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import kernel


class RestartScheme(NamedTuple):
    """Which variant of the method runs."""

    restarts: bool  # If true, the method restarts when the normalized duality gap has halved.
    is_enhanced: bool  # If true, it also restarts a long inner loop, and screens settled units.


PDLP_SCHEME = RestartScheme(restarts=True, is_enhanced=True)
PAPER_SCHEME = RestartScheme(restarts=True, is_enhanced=False)
NO_RESTARTS = RestartScheme(restarts=False, is_enhanced=False)


class _CheckedIterate(NamedTuple):
    iteration: int
    mean: Iterate
    ray: Floats | None = None


def solve(
    problem: Problem,
    tolerance: float,
    control: RunControl,
    scheme: RestartScheme,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Solution:
    """Iterate until the relative KKT error is within `tolerance`, or a Farkas ray is found."""
    kkt_errors: list[tuple[int, float]] = []
    operator = PdhgOperator(problem, settings.pdlp)
    last = control.last_before_stop(
        _checked_averages(operator, scheme, tolerance, control, kkt_errors)
    )
    if last is None:
        return Solution()
    if last.ray is not None:
        return Solution(farkas_ray=last.ray, iterations=last.iteration, kkt_errors=kkt_errors)
    with control.ignoring_stops():
        policy = problem.shards.persist(choice_from_probabilities, last.mean.x)
    duals = problem.rows.feasible_duals(last.mean.duals)
    return Solution(policy, duals, iterations=last.iteration, kkt_errors=kkt_errors)


def _checked_averages(
    operator: PdhgOperator,
    scheme: RestartScheme,
    tolerance: float,
    control: RunControl,
    kkt_errors: list[tuple[int, float]],
) -> Iterator[_CheckedIterate]:
    """Yield averages until one is good enough, or comes with a Farkas ray. Log their errors."""
    settings = operator.settings
    next_ray_test = settings.check_interval
    last_tested = np.zeros(len(operator.rows))
    for iteration, mean in _averages(operator, scheme):
        kkt_error = operator.kkt_error(mean)
        kkt_errors.append((iteration, kkt_error))
        control.show_progress(f"iteration {iteration:,}: error {kkt_error:.1e}")
        yield _CheckedIterate(iteration, mean)
        can_improve = kkt_error > settings.tolerance_share * tolerance  # A NaN ends the run too.
        if not can_improve or iteration >= settings.max_iterations:
            return
        # If the problem is infeasible, the duals run off along a ray.
        if iteration >= next_ray_test:
            for direction in (mean.duals - last_tested, mean.duals):
                if (ray := find_farkas_ray(operator.problem, direction)) is not None:
                    yield _CheckedIterate(iteration, mean, ray)
                    return
            next_ray_test = int(settings.ray_test_growth * iteration)
            last_tested = mean.duals


def _averages(operator: PdhgOperator, scheme: RestartScheme) -> Iterator[tuple[int, Iterate]]:
    """Yield the iteration's number and the inner loop's average, every few iterations."""
    problem = operator.problem
    settings = operator.settings
    is_screened = scheme.is_enhanced and screening_pays(problem, settings.min_screened_units)
    screen = UnitScreen(problem, settings) if is_screened else None
    start = operator.at_zero()
    sizes = StepSizes(operator)
    loop = _InnerLoop(start)
    restart_gap = math.inf
    for iteration in itertools.count(1):
        active = operator.all_units if screen is None else screen.active(loop.current)
        new, length = sizes.step(loop.current, active, iteration)
        loop.advance(problem.shards, new, active, length)
        if iteration % settings.check_interval:
            continue

        mean = loop.mean()
        yield iteration, mean
        if not scheme.restarts:
            continue
        is_long = loop.iterations >= settings.max_inner_loop_share * iteration
        is_overdue = scheme.is_enhanced and is_long
        if is_overdue or sizes.normalized_gap(mean, start) <= restart_gap:
            sizes.update_primal_weight(start, mean)
            restart_gap = settings.restart_decay * sizes.normalized_gap(mean, start)
            start = mean
            loop = _InnerLoop(start)
            if screen is not None:
                screen.expire()


class _InnerLoop:
    """The current iterate of an inner loop, and the loop's average weighted by step length.

    `lag` sums each change of x times the total length of the steps before it. The average of x is
    then `x - lag / length`, which needs no work for a unit that does not move.
    """

    def __init__(self, start: Iterate) -> None:
        self.current = start._replace(x=start.x.persist(np.copy))
        self.iterations = 0
        self._length = 0.0  # This is the sum of the steps' lengths.
        self._lag = start.x.persist(np.zeros_like)
        self._sum_of_totals = np.zeros_like(start.totals)
        self._sum_of_duals = np.zeros_like(start.duals)
        self._sum_of_profit = 0.0

    def advance(
        self, shards: Sharded[Shard], new: Iterate, active: ActiveUnits, length: float
    ) -> None:
        shards.map(_accept, self.current.x, new.x, self._lag, active.units, self._length)
        self.current = new._replace(x=self.current.x)
        self._sum_of_totals += length * new.totals
        self._sum_of_duals += length * new.duals
        self._sum_of_profit += length * new.profit
        self._length += length
        self.iterations += 1

    def mean(self) -> Iterate:
        share = 1.0 / self._length
        return Iterate(
            x=self.current.x.persist(_minus_lag, self._lag, share),
            totals=share * self._sum_of_totals,
            duals=share * self._sum_of_duals,
            profit=share * self._sum_of_profit,
        )


@kernel
def _accept(shard: Shard, x: Floats, new: Floats, lag: Floats, units: Ints, length: float) -> None:
    """Move the active units to their new `x`, and add `length` times each change to `lag`."""
    for unit in units:
        for pair in range(np.uint64(shard.indptr[unit]), np.uint64(shard.indptr[unit + 1])):
            lag[pair] += length * (new[pair] - x[pair])
            x[pair] = new[pair]


def _minus_lag(x: Floats, lag: Floats, share: float) -> Floats:
    mean = lag * -share
    mean += x
    return np.clip(mean, 0.0, 1.0, out=mean)
