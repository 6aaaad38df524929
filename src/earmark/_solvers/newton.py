"""Find prices close to the optimal ones, by Newton steps on a blurred problem.

The customers are blurred and the rows get a barrier; both sharpen together until only a few
customers per row are close calls. Nothing found here is trusted: the exchange starts from these
prices and proves its own answer, so a poor result costs time and nothing else.
"""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._control import Control
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Problem
from earmark._problem.sweep import proves_infeasible
from earmark._solvers import blurred
from earmark._solvers.newton_system import NewtonSystem

P = lambda n, d: float(os.environ.get(n, d))
_MAX_STEPS = 120
_PRICE_CAP = 1e4  # every row may be broken at this price, so the barrier always has an interior
_CLOSE_PER_ROW = P("CPR", 6)
_MAX_SLOPE_ENTRIES = 30_000_000


class Estimate(NamedTuple):
    prices: Array
    near: Array  # by row: whether it may bind
    blur: float  # about how far off the prices may be
    steps: int = 0
    ray: Array | None = None


@dataclass(frozen=True)
class _Point:
    """Rows and links satisfy `A (totals, ceilings) + slack - excess = limit` at the solution."""

    prices: Array
    slack: Array
    excess: Array
    ceilings: Array

    def moved(self, by: "_Point", length: float) -> "_Point":
        return _Point(*(a + length * b for a, b in zip(vars(self).values(), vars(by).values())))


def estimate_prices(problem: Problem, control: Control) -> Estimate:
    cells, channels, options = problem.shape
    count = len(problem.rows)
    if count == 0 or cells * (channels * options) ** 2 > _MAX_SLOPE_ENTRIES:
        return Estimate(np.zeros(count), np.zeros(count, bool), 0.3 if count else 1e-9)
    return _Path(problem, control).follow()


class _Path:
    def __init__(self, problem: Problem, control: Control) -> None:
        self.problem, self.control, self.rows = problem, control, problem.rows
        self.matrix, self.limit = self.rows.with_links()
        self.transposed = self.matrix.T.tocsr()
        self.totals = self.rows.matrix.shape[1]
        after = self.rows.ceilings.link_after
        self.mass = np.r_[self.rows.mass, self.rows.mass[after]]
        penalty = np.r_[self.rows.penalty, np.full(len(after), np.inf)]
        self.cap = np.clip(penalty, 1e-9, _PRICE_CAP)
        self.system = NewtonSystem(problem, self.matrix)
        self.samples: dict[int, Spread[blurred.Sample]] = {}
        self.degree = max(self.rows.matrix.nnz / self.totals, 1.0)

    def follow(self) -> Estimate:
        blur, damping, tested = 1.0, P("DAMP", 1e-3), 10.0
        point, swept = self.start(blur)
        for steps in range(1, _MAX_STEPS + 1):
            self.control.say(f"pricing the rules: step {steps}")
            totals = self.problem.totals(swept.by_cell)
            residual = self.limit - self.matrix @ np.r_[totals, point.ceilings]
            error = np.abs(residual - point.slack + point.excess)
            binding = point.prices * self.mass > point.slack
            wanted = max(_CLOSE_PER_ROW * min(binding.sum(), self.totals), 1000)
            final = max(blur * wanted / max(swept.close, 1), wanted / self.problem.units / 8)
            final = min(final, 0.03)
            barrier = self.barrier(point)
            off = np.sum(error * binding) / max(np.sum(self.mass * binding), 1.0)
            if P("V", 0):
                print(f"{steps} blur {blur:.1e} mu {barrier:.1e} off {off:.1e} max {np.max(error/self.mass):.1e} close {swept.close:.0f} bind {binding.sum()} damp {damping:.0e} stride {self.stride(blur)} bound {(swept.best + point.prices @ self.limit)/(self.problem.gain or 1):.3f}", end=" ")
            if blur <= 1.5 * final and barrier <= P("MUF", 0.01) * blur**2 and off <= P("OFF", 0.02) * blur:
                break
            top = float(np.max(point.prices[: len(self.rows)] * self.rows.hard))
            if top > tested:
                tested = 3 * top
                ray = proves_infeasible(self.problem, point.prices[: len(self.rows)])
                if ray is not None:
                    return Estimate(ray, ray > 0, blur, steps, ray)

            floor = 0.3 * P("MUF", 0.01) * min(blur, final) ** 2
            floor = max(floor, P("MUB", 1e-4) * blur**2)
            try:
                direction, target = self.direction(point, swept, residual, damping, floor)
            except (RuntimeError, ValueError):  # a zero pivot
                break
            if not np.isfinite(direction.prices).all():
                break
            length = min(1.0, 0.99 * self.room(point, direction))
            reached = barrier + length * (target - barrier)
            sharper = max(final, P("SH", 0.4) * blur, P("BM", 5) * np.sqrt(reached), P("BO", 2) * off)
            sharper = min(blur, sharper)
            point, swept, taken = self.search(point, swept, direction, length, target, blur, sharper)
            damping = min(damping * 4, 1e3) if taken < length else max(damping / 2, P("DMIN", 1e-3))
            blur = sharper
            if P("V", 0):
                print(f"len {length:.2f} taken {taken:.2f}")
        return self.estimate(point, swept, blur, steps)

    def start(self, blur: float) -> tuple[_Point, blurred.Blurred]:
        prices = np.minimum(P("Y0", 0.3) / self.degree, self.cap / 2)
        swept = self.sweep(prices, blur)
        totals = self.problem.totals(swept.by_cell)
        in_rows = self.rows.ceilings.in_rows
        over = self.rows.matrix @ totals - self.rows.limit
        ceilings = -(in_rows.T @ over) / np.maximum(abs(in_rows).sum(axis=0), 1)
        room = self.limit - self.matrix @ np.r_[totals, ceilings]
        slack = np.maximum(np.abs(room), P("S0", 0.3) * self.mass)
        return _Point(prices, slack, slack * prices / (self.cap - prices), ceilings), swept

    def stride(self, blur: float) -> int:
        """Sample while a segment's sampling error stays under the blur."""
        if self.problem.units < self.problem.customers:
            return 1
        spare = np.median(self.problem.home_size) / max(P("SM", 100), P("SN", 1) / blur**2)
        return int(4 ** np.floor(np.log(max(spare, 1.0)) / np.log(4)))

    def sweep(self, prices: Array, blur: float) -> blurred.Blurred:
        problem, stride = self.problem, self.stride(blur)
        if stride > 1 and stride not in self.samples:
            self.samples = {stride: problem.shards.keep(blurred.draw, stride, problem.shape[0])}
        parts = self.samples[stride] if stride > 1 else problem.shards
        table = problem.table(prices[: len(self.rows)])
        return parts.total(blurred.sweep, table, problem.gain, blur * problem.width)

    def barrier(self, point: _Point) -> float:
        both = point.prices * point.slack + (self.cap - point.prices) * point.excess
        return float(np.mean(both / self.mass) / 2)

    def room(self, point: _Point, by: _Point) -> float:
        """The longest step that keeps everything positive."""
        rates = (
            -by.prices / point.prices,
            by.prices / (self.cap - point.prices),
            -by.slack / point.slack,
            -by.excess / point.excess,
        )
        return 1.0 / max(1e-9, *(float(rate.max()) for rate in rates))

    def direction(
        self, point: _Point, swept: blurred.Blurred, residual: Array, damping: float, floor: float
    ) -> tuple[_Point, float]:
        """Mehrotra's predictor and corrector, and the barrier that they aim at."""
        prices, slack, excess = point.prices, point.slack, point.excess
        spare = self.cap - prices
        weight = 1.0 / (slack / prices + excess / spare)
        self.control.run(
            lambda: self.system.factor(weight, swept.slope, damping * self.rows.total_mass)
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
        length = min(1.0, self.room(point, guess))
        ratio = self.barrier(point.moved(guess, length)) / barrier
        target = max(barrier * np.clip(ratio**2, P("SIG", 0.05), 0.8), min(floor, barrier))
        goal, cross = target * self.mass, length ** P("LP", 1) * guess.prices
        return toward(goal - cross * guess.slack, goal + cross * guess.excess), target

    def search(
        self,
        point: _Point,
        swept: blurred.Blurred,
        direction: _Point,
        length: float,
        target: float,
        blur: float,
        sharper: float,
    ) -> tuple[_Point, blurred.Blurred, float]:
        """Shorten the step until the barrier function of the prices stops rising."""
        ceilings = np.r_[np.zeros(self.totals), point.ceilings + direction.ceilings]
        limit = self.limit - self.matrix @ ceilings

        def merit(prices: Array, value: float) -> float:
            logs = self.mass @ (np.log(prices) + np.log(self.cap - prices))
            return float(value + prices @ limit - target * logs)

        before = merit(point.prices, swept.value + swept.bonus)
        for tries_left in range(5, -1, -1):
            trial = point.moved(direction, length)
            found = self.sweep(trial.prices, sharper)
            after = merit(trial.prices, found.value + found.bonus * blur / sharper)
            same_sample = self.stride(blur) == self.stride(sharper)
            if after <= before + 1e-10 * abs(before) or not same_sample or not tries_left:
                break
            length *= 0.4
        return trial, found, length

    def estimate(self, point: _Point, swept: blurred.Blurred, blur: float, steps: int) -> Estimate:
        count = len(self.rows)
        prices, mass = point.prices[:count], self.rows.mass
        slack = self.rows.slack(self.problem.totals(swept.by_cell))
        binding = prices * mass > point.slack[:count]
        prices = self.rows.valid(np.where(binding, prices, 0.0))
        return Estimate(prices, (prices > 0) | (slack < P("NEAR", 0.5) * blur * mass), blur, steps)
