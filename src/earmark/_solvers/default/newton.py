"""Find prices close to the optimal ones, by Newton steps on a blurred problem.

The customers are blurred and the rows get a barrier; both sharpen together until only a few
customers per row are close calls. Nothing found here is trusted: the exchange starts from these
prices and proves its own answer, so a poor result costs time and nothing else.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array, dot
from earmark._base.control import Control
from earmark._problem.problem import Problem
from earmark._problem.sweep import bound, proves_infeasible
from earmark._solvers.default import blurred
from earmark._solvers.default.newton_system import NewtonSystem

# Profits are scaled to about 1 and totals to customers, so these constants carry no units.
_MAX_STEPS = 80
_MAX_SETBACKS = 5
_CHEAP_LP = 200_000  # close calls x binding rows: quicker than one more sweep of a large campaign
_PRICE_CAP = 1e4  # every row may be broken at this price, so the barrier always has an interior
_LEAST_DAMPING, _LEAST_ROUGH_DAMPING = 1e-3, 0.03  # the second where the slope is only sampled
_SAVED_BARRIER = 3e-6  # far enough from the boundary to absorb a change of bounds


@dataclass(frozen=True)
class _Point:
    """Rows and links satisfy `A (totals, ceilings) + slack - excess = limit` at the solution."""

    prices: Array
    slack: Array
    excess: Array
    ceilings: Array

    def moved(self, by: "_Point", length: float) -> "_Point":
        pairs = zip(vars(self).values(), vars(by).values(), strict=True)
        return _Point(*(own + length * change for own, change in pairs))


class Start(NamedTuple):
    """A point partway along the path, from which a similar problem can go on."""

    point: _Point
    blur: float


class RoughPrices(NamedTuple):
    prices: Array
    near: Array  # by row: whether it may bind
    blur: float  # about how far off the prices may be
    steps: int = 0
    ray: Array | None = None
    start: Start | None = None


def find_prices(
    problem: Problem, control: Control, start: Start | None = None, around: Array | None = None
) -> RoughPrices:
    """From the path of a similar problem, or from prices that are `around` the right ones."""
    count = len(problem.rows)
    unpriced = RoughPrices(np.zeros(count), np.zeros(count, bool), 0.3 if count else 1e-9)
    if not problem.rows.matrix.nnz:
        return unpriced
    with np.errstate(all="ignore"):  # absurd amounts may overflow; the path then just ends
        path = _Path(problem, control, start, around)
        steps = control.last(path.steps()) or 0
        with control.finishing():
            found = path.outcome(steps)
    return found if np.isfinite(found.prices).all() else unpriced


def _close_calls_wanted(binding: int, units: int) -> float:
    """Fewer per row where rows are many: the small LP's time grows faster than a Newton step's."""
    per_row = np.clip(400 / np.sqrt(binding + 1), 1.5, 6.0)
    return max(per_row * binding, 1000, min(_CHEAP_LP / (binding + 1), units / 50))


class _State(NamedTuple):
    """How far along the path a point is."""

    residual: Array
    off: float  # by how much the binding rows are missed, per customer
    barrier: float
    final: float  # the blur that would leave few enough close calls


class _Path:
    def __init__(
        self, problem: Problem, control: Control, start: Start | None, around: Array | None
    ) -> None:
        self.problem, self.control, self.rows = problem, control, problem.rows
        self.matrix, self.limit = self.rows.with_links()
        self.transposed = self.matrix.T.tocsr()
        self.totals = self.rows.matrix.shape[1]
        after = self.rows.ceilings.link_after
        self.mass = np.r_[self.rows.mass, self.rows.mass[after]]
        penalty = np.r_[self.rows.penalty, np.full(len(after), np.inf)]
        self.cap = np.clip(penalty, 1e-9, _PRICE_CAP)
        self.system = control.run(lambda: NewtonSystem(problem, self.matrix))
        self.sweeper = blurred.Sweeper(problem)
        self.damping, self.setbacks, self.tied = 0.1, 0, False
        self.saved: Start | None = None
        self.ray: Array | None = None
        self.history: list[tuple[float, float]] = []  # blurs, and their close calls
        if (
            start
            and len(start.point.prices) == len(self.cap)
            and all(start.point.prices < self.cap)
        ):
            self.resume(start)
        else:
            self.begin(around)

    def steps(self) -> Iterator[int]:
        """Step until the prices are as sharp as they usefully get, or prove infeasibility."""
        tested = 10 * max(float(self.point.prices.max()), 1.0)
        tested = np.inf if self.problem.known_feasible else tested
        with suppress(FloatingPointError):
            while len(self.history) < _MAX_STEPS and self.setbacks < _MAX_SETBACKS:
                self.history.append((self.blur, self.swept.close))
                self.control.say(f"pricing the rules: step {len(self.history)}")
                yield len(self.history)
                if self.is_sharp(state := self.assess()):
                    return
                self.advance(state)
                prices = self.point.prices[: len(self.rows)]
                if (top := float(np.max(prices * self.rows.hard))) > tested:
                    tested, self.ray = 3 * top, proves_infeasible(self.problem, prices)
                    if self.ray is not None:
                        return

    def outcome(self, steps: int) -> RoughPrices:
        count, mass = len(self.rows), self.rows.mass
        binding = (self.point.prices * self.mass > self.point.slack)[:count]
        prices = self.rows.valid(np.where(binding, self.point.prices[:count], 0.0))
        slack = self.rows.slack(self.problem.totals(self.swept.by_place))
        wander = min(self.blur, 0.04) * (2.0 if self.tied else 0.15)
        near = (prices > 0) | (slack < wander * mass)
        if self.tied and self.ray is None and not self.control.stopped_by:
            prices = min(self.clear_prices(prices), prices, key=lambda p: bound(self.problem, p))
        return RoughPrices(prices, near, self.blur, steps, self.ray, self.saved)

    def clear_prices(self, prices: Array) -> Array:
        """Without the small ones, which may do nothing but steer the blurred ties."""
        return self.rows.valid(np.where(prices > self.blur, prices, 0.0)[: len(self.rows)])

    def assess(self) -> "_State":
        point, blur = self.point, self.blur
        residual = self.residual(point.ceilings)
        binding = point.prices * self.mass > point.slack
        off = np.abs(residual - point.slack + point.excess)[binding].sum() / max(
            self.mass[binding].sum(), 1
        )
        wanted = _close_calls_wanted(min(int(binding.sum()), self.totals), self.problem.units)
        final = min(
            max(blur * wanted / max(self.swept.close, 1), wanted / self.problem.units / 8), 0.03
        )
        state = _State(residual, off, self.barrier(point), final)
        if state.barrier >= _SAVED_BARRIER:
            self.saved = Start(point, blur)
        self.tied = self.tied or self.looks_tied(state)
        return state

    def looks_tied(self, state: "_State") -> bool:
        """Where halving the blur frees hardly anyone, the close calls are exact ties.

        Those pool well in the exchange, and they make Newton's model of the totals a poor one. So
        the blur then stays, and the path goes on only until it is clear which rows bind.
        """
        wider = [count for earlier, count in self.history if earlier >= 2 * self.blur]
        stuck = self.blur < 0.2 and len(wider) > 0 and self.swept.close > 0.75 * wider[-1]
        if not stuck or state.off > 0.2 * self.blur:
            return False
        return blurred.many_ties(
            self.problem, self.problem.pricing(self.clear_prices(self.point.prices))
        )

    def is_sharp(self, state: "_State") -> bool:
        blur = self.blur
        centered = state.barrier <= 0.01 * blur**2 and state.off <= 0.05 * blur
        return (blur <= 1.5 * state.final and centered) or (
            self.tied and state.barrier <= 3e-4 * blur**2
        )

    def advance(self, state: "_State") -> None:
        """One Newton step, to a blur as much sharper as the step makes safe."""
        blur = self.blur
        final = blur if self.tied else state.final
        floor = 1e-4 * blur**2 if self.tied else max(0.003 * min(blur, final) ** 2, 1e-4 * blur**2)
        direction, target = self.direction(state.residual, floor)
        length = min(1.0, 0.99 * self.room(direction))
        reached = state.barrier + length * (target - state.barrier)
        sharper = min(blur, max(final, 0.4 * blur, 5 * np.sqrt(reached), 2 * state.off))
        self.adapt(length, self.search(direction, length, target, sharper))

    def adapt(self, length: float, taken: float) -> None:
        """Damp the next step more if this one had to be cut, and less if it went well."""
        self.setbacks = self.setbacks + 1 if taken < length else 0
        if taken < length:
            self.damping = min(4 * self.damping, 1e3)
        elif length < 0.2:
            self.damping = max(self.damping, min(2 * self.damping, 0.1))
        else:
            self.damping = max(
                self.damping / 2, _LEAST_ROUGH_DAMPING if self.system.iterative else _LEAST_DAMPING
            )

    def begin(self, around: Array | None) -> None:
        rows = self.rows
        prices = np.full(len(self.cap), self.totals / max(rows.matrix.nnz, self.totals))
        if around is not None:
            prices += np.r_[around, rows.link_prices(around)]
        prices = np.minimum(prices, np.maximum(self.cap / 2, self.cap - 1))
        self.blur, self.swept = 1.0, self.sweep(prices, 1.0)
        totals = self.problem.totals(self.swept.by_place)
        in_rows, over = rows.ceilings.in_rows, rows.matrix @ totals - rows.limit
        ceilings = -(in_rows.T @ over) / np.maximum(abs(in_rows).sum(axis=0), 1)
        slack = np.maximum(np.abs(self.residual(ceilings)), 0.3 * self.mass) / np.maximum(
            prices, 1.0
        )
        self.point = _Point(prices, slack, slack * prices / (self.cap - prices), ceilings)

    def resume(self, start: Start) -> None:
        """A row whose bound has moved gets that much more slack, or the steps would be tiny."""
        point, self.blur, self.damping = start.point, start.blur, _LEAST_DAMPING
        self.swept = self.sweep(point.prices, self.blur)
        room = self.residual(point.ceilings)
        self.point = replace(point, slack=point.slack + np.abs(room - point.slack + point.excess))

    def residual(self, ceilings: Array) -> Array:
        """What the latest sweep's totals leave of each limit."""
        return self.limit - self.matrix @ np.r_[self.problem.totals(self.swept.by_place), ceilings]

    def sweep(self, prices: Array, blur: float) -> blurred.Blurred:
        return self.sweeper(self.problem.pricing(prices[: len(self.rows)]), blur)

    def barrier(self, point: _Point) -> float:
        both = point.prices * point.slack + (self.cap - point.prices) * point.excess
        return float(np.mean(both / self.mass) / 2)

    def room(self, by: _Point) -> float:
        """The longest step that keeps everything positive."""
        point = self.point
        rates = (
            -by.prices / point.prices,
            by.prices / (self.cap - point.prices),
            -by.slack / point.slack,
            -by.excess / point.excess,
        )
        return 1.0 / max(1e-9, *(float(rate.max()) for rate in rates))

    def direction(self, residual: Array, floor: float) -> tuple[_Point, float]:
        """Mehrotra's predictor and corrector, and the barrier that they aim at."""
        point = self.point
        prices, slack, excess = point.prices, point.slack, point.excess
        spare = self.cap - prices
        weight = 1.0 / (slack / prices + excess / spare)
        self.control.run(
            np.errstate(all="ignore")(
                lambda: self.system.factor(weight, self.swept, self.damping * self.rows.total_mass)
            )
        )
        unbalanced = self.transposed @ prices
        unbalanced[: self.totals] = 0.0

        def toward(slack_goal: Array | float, excess_goal: Array | float) -> _Point:
            new_slack, new_excess = slack_goal / prices, excess_goal / spare
            right = residual - new_slack + new_excess
            change = self.system.solve(self.transposed @ (weight * right) - unbalanced)
            by = weight * (self.matrix @ change - right)
            return _Point(
                by,
                new_slack - slack - slack / prices * by,
                new_excess - excess + excess / spare * by,
                change[self.totals :],
            )

        barrier, guess = self.barrier(point), toward(0.0, 0.0)
        length = min(1.0, self.room(guess))
        ratio = self.barrier(point.moved(guess, length)) / barrier
        target = max(barrier * np.clip(ratio**2, 0.05, 0.8), min(floor, barrier))
        # The corrector need not descend, so it is left out after a step that did not.
        goal, cross = target * self.mass, guess.prices * (self.setbacks == 0)
        return toward(goal - cross * guess.slack, goal + cross * guess.excess), target

    def search(self, direction: _Point, length: float, target: float, sharper: float) -> float:
        """Move, shortening the step until the barrier function of the prices stops rising."""
        point, swept, blur = self.point, self.swept, self.blur
        ceilings = np.r_[np.zeros(self.totals), point.ceilings + direction.ceilings]
        limit = self.limit - self.matrix @ ceilings

        def merit(prices: Array, value: float) -> float:
            logs = dot(self.mass, np.log(prices * (self.cap - prices)))
            return value + dot(prices, limit) - target * logs

        before = merit(point.prices, swept.value + swept.bonus)
        for tries_left in range(3, -1, -1):
            trial = point.moved(direction, length)
            found = self.sweep(trial.prices, sharper)
            after = merit(trial.prices, found.value + found.bonus * blur / sharper)
            same_sample = self.sweeper.stride(blur) == self.sweeper.stride(sharper)
            if after <= before + 1e-10 * abs(before) or not same_sample or not tries_left:
                break
            length *= 0.3
        self.point, self.swept, self.blur = trial, found, sharper
        return length
