"""The paper's Algorithm 1: PDHG in two loops, restarting at the average of the inner loop."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.jit import kernel
from earmark._engine.spread import Spread, add_up
from earmark._problem.problem import Problem
from earmark._problem.shard import Shard, from_probabilities
from earmark._problem.sweep import proves_infeasible
from earmark._solvers.pdlp.step import Iterate, Operator, Screened
from earmark._solvers.screening import drift, screening_pays, unsettled
from earmark._solvers.solution import Solution

_SCREEN_LIFE = 20  # iterations
_CHECK_EVERY = 40
_MAX_ITERATIONS = 1_000_000


class Scheme(NamedTuple):
    restarts: bool  # when the normalized duality gap halves
    tuned: bool  # also when the inner loop has run long, as in PDLP; and screen settled customers


TUNED, AS_WRITTEN, ONE_LOOP = Scheme(True, True), Scheme(True, False), Scheme(False, False)


def solve(problem: Problem, tolerance: float, control: Control, scheme: Scheme) -> Solution:
    errors: list[tuple[int, float]] = []
    latest = control.last(_checked(Operator(problem), scheme, tolerance, control, errors))
    if latest is None:
        return Solution()
    mean, ray = latest
    if ray is not None:
        return Solution(ray=ray, iterations=errors[-1][0], errors=errors)
    with control.finishing():
        policy = problem.shards.keep(from_probabilities, mean.x)
    return Solution(policy, problem.rows.valid(mean.y), iterations=errors[-1][0], errors=errors)


def _checked(
    operator: Operator,
    scheme: Scheme,
    tolerance: float,
    control: Control,
    errors: list[tuple[int, float]],
) -> Iterator[tuple[Iterate, Array | None]]:
    """Averages until one is good enough, or comes with a proof of infeasibility."""
    next_ray, earlier = _CHECK_EVERY, np.zeros(len(operator.rows))
    for iteration, mean in _averages(operator, scheme):
        errors.append((iteration, error := operator.error(mean)))
        control.say(f"iteration {iteration:,}: error {error:.1e}")
        yield mean, None
        if not error > 0.5 * tolerance or iteration >= _MAX_ITERATIONS:
            return
        if iteration >= next_ray:  # on an infeasible problem the prices run off along a ray
            for direction in (mean.y - earlier, mean.y):
                if (ray := proves_infeasible(operator.problem, direction)) is not None:
                    yield mean, ray
                    return
            next_ray, earlier = int(1.5 * iteration), mean.y


class _Screen:
    """The iterates are the same with and without it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._table, self._drift = np.zeros(problem.places), np.zeros(len(problem.home_size))
        self._reach, self._age = self._drift, 0
        self._found: Screened | None = None

    def expire(self) -> None:
        self._found = None

    def at(self, x: Spread[Array], prices: Array) -> Screened:
        problem, pricing = self._problem, self._problem.pricing(prices)
        moved = drift(problem, pricing.table, self._table)
        self._drift, self._age = np.maximum(self._drift, moved), self._age + 1
        if self._found is None or self._age > _SCREEN_LIFE or np.any(moved > self._reach):
            ahead = np.clip(_SCREEN_LIFE / self._age, 2.0, 4.0)
            self._reach = ahead * (self._drift + self._drift.mean()) + 1e-9
            self._table, self._drift, self._age = pricing.table, 0 * moved, 0
            units, sums = zip(
                *problem.shards.map(unsettled, None, x, pricing, self._reach), strict=True
            )
            self._found = Screened(x.each(units), add_up(sums))
        return self._found


def _averages(operator: Operator, scheme: Scheme) -> Iterator[tuple[int, Iterate]]:
    """The inner loop's average, every few iterations."""
    problem = operator.problem
    screen = _Screen(problem) if scheme.tuned and screening_pays(problem) else None
    start, spare = operator.blank(), operator.blank()
    loop = _InnerLoop(start)
    weight, step, goal = 1.0, 1.0, math.inf
    for iteration in itertools.count(1):
        movable = screen.at(loop.at.x, loop.at.y) if screen else operator.everyone
        new, taken, step = _adaptive_step(
            operator, loop.at, spare, movable, step, weight, iteration
        )
        loop.advance(problem.shards, new, movable, taken)
        if iteration % _CHECK_EVERY:
            continue
        mean = loop.mean()
        yield iteration, mean
        if not scheme.restarts:
            continue
        overdue = scheme.tuned and loop.length >= 0.36 * iteration
        if overdue or _normalized_gap(operator, mean, start, weight, spare) <= goal:
            weight = _next_weight(operator, start, mean, weight)
            goal = 0.5 * _normalized_gap(operator, mean, start, weight, spare)
            start, loop = mean, _InnerLoop(mean)
            if screen:
                screen.expire()


class _InnerLoop:
    """The current iterate, and its average weighted by step length.

    The average of x is `x - lag / steps`, which needs no work for a customer who stays put.
    """

    def __init__(self, start: Iterate) -> None:
        self.at = Iterate(start.x.keep(np.copy), start.totals, start.y, start.profit)
        self._lag = start.x.keep(np.zeros_like)
        self._totals, self._y, self._profit, self._steps = 0 * start.totals, 0 * start.y, 0.0, 0.0
        self.length = 0

    def advance(self, shards: Spread[Shard], new: Iterate, moved: Screened, step: float) -> None:
        shards.map(_accept, self.at.x, new.x, self._lag, moved.units, self._steps)
        self.at = Iterate(self.at.x, new.totals, new.y, new.profit)
        self._totals, self._y = self._totals + step * new.totals, self._y + step * new.y
        self._profit += step * new.profit
        self._steps += step
        self.length += 1

    def mean(self) -> Iterate:
        share = 1.0 / self._steps
        x = self.at.x.keep(_less_lag, self._lag, share)
        return Iterate(x, share * self._totals, share * self._y, share * self._profit)


@kernel
def _accept(shard: Shard, x: Array, new: Array, lag: Array, units: Array, steps: float) -> None:
    for unit in units:
        for pair in range(np.uint64(shard.start[unit]), np.uint64(shard.start[unit + 1])):
            lag[pair] += steps * (new[pair] - x[pair])
            x[pair] = new[pair]


def _less_lag(x: Array, lag: Array, share: float) -> Array:
    mean = lag * -share
    mean += x
    return np.clip(mean, 0.0, 1.0, out=mean)


def _adaptive_step(
    operator: Operator,
    at: Iterate,
    spare: Iterate,
    movable: Screened,
    step: float,
    weight: float,
    iteration: int,
) -> tuple[Iterate, float, float]:
    """PDLP's rule: retry until the step is no longer than its own curvature allows.

    Returns the new iterate, the step taken, and the one to try next.
    """
    while True:
        new, moved = operator.step(at, spare.x, step / weight, step * weight, movable)
        primal, dual = operator.squares(at, new, moved)
        coupling = abs(operator.coupling(at, new))
        allowed = (weight * primal + dual / weight) / (2 * coupling) if coupling else math.inf
        allowed = max(allowed, 0.5)  # always safe at norm 1; less is rounding noise
        shorter, longer = 1 - (iteration + 1) ** -0.3, 1 + (iteration + 1) ** -0.6
        taken, step = step, min(shorter * allowed, longer * step, 1e3)
        if taken <= allowed:
            return new, taken, step


def _normalized_gap(
    operator: Operator, at: Iterate, start: Iterate, weight: float, spare: Iterate
) -> float:
    """Appendix A.2: the largest duality gap within the distance from `start`, over that distance.

    The gap is linear around `at`, so its maximum lies on the path of projected gradient steps.
    """

    def distance(other: Iterate, moved: float | None = None) -> float:
        primal, dual = operator.squares(at, other, moved)
        return math.sqrt(weight * primal + dual / weight)

    radius, length, reached = distance(start), 1.0, 0.0
    for _ in range(8):
        far, moved = operator.step(at, spare.x, length / weight, length * weight, reflect=-1.0)
        before, reached = reached, distance(far, moved)
        if not reached or not radius:
            return 0.0
        if abs(reached - radius) <= 0.1 * radius or abs(reached - before) <= 1e-3 * reached:
            break
        length = min(length * radius / reached, 1e12)
    gap = operator.lagrangian(far, at) - operator.lagrangian(at, far)
    return gap / max(reached, radius)


def _next_weight(operator: Operator, before: Iterate, after: Iterate, weight: float) -> float:
    """Halfway, in logarithms, to the ratio of dual to primal movement."""
    primal, dual = operator.squares(before, after)
    if min(primal, dual) < 1e-24:
        return weight
    return float(np.clip(math.sqrt(weight * math.sqrt(dual / primal)), 1e-6, 1e6))
