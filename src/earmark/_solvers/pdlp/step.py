"""One step of the primal-dual hybrid gradient method, and the measures of an iterate.

With `totals = W x` and `prices = A'y` on the totals:

    x+      = project onto X (x + primal * (profit - W' prices))
    prices+ = prices + dual * S (t - project onto the rules (t + prices / (dual * S)))

where `t = W (2 x+ - x)`. The customers' side is one fused sweep; no matrix over customers exists.
The diagonal S scales each total by its customers, and then the whole operator to norm 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel
from earmark._engine.spread import Spread
from earmark._problem import choice
from earmark._problem.problem import Problem
from earmark._problem.shard import Pricing, Shard
from earmark._problem.sweep import Sums, bound
from earmark._solvers.pdlp.projection import Projection
from earmark._solvers.solution import relative_gap


class Screened(NamedTuple):
    """The units that may move, and the sums of those that cannot."""

    units: Spread[Array]
    rest: Sums


@dataclass
class Iterate:
    x: Spread[Array]
    totals: Array
    y: Array  # by row
    profit: float = 0.0


class Stepped(NamedTuple):
    by_place: Array
    profit: float
    moved: float  # |x+ - x|^2


class Operator:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.rows = problem, problem.rows
        self.everyone = Screened(problem.shards.keep(_all_units), Sums(0.0, np.zeros(1)))
        self.projection = Projection(problem.rows)
        self.transposed = self.projection.transposed
        self.multipliers = np.zeros(len(self.rows))  # the last projection's, to start the next
        self.scale = 1.0 / self._squared_norms()
        self.scale /= self._norm() ** 2

    def blank(self) -> Iterate:
        x = self.problem.shards.keep(_zeros)
        return Iterate(x, np.zeros(len(self.scale)), np.zeros(len(self.rows)))

    def step(
        self,
        at: Iterate,
        out: Spread[Array],
        primal: float,
        dual: float,
        only: Screened | None = None,
        reflect: float = 1.0,
    ) -> tuple[Iterate, float]:
        """The next iterate and `|x+ - x|^2`. Only the units stepped are written to `out`."""
        problem, prices = self.problem, self.transposed @ at.y
        units, rest = only or self.everyone
        swept = problem.shards.total(
            _step, units, at.x, out, Pricing(problem.ledger @ prices, problem.gain), primal
        )
        totals, give = problem.totals(swept.by_place + rest.by_place), 1.0 / (dual * self.scale)
        point = totals + reflect * (totals - at.totals) + give * prices
        self.multipliers = self.projection.multipliers(point, give, self.multipliers)
        profit = problem.gain * (swept.profit + rest.profit)
        return Iterate(out, totals, self.multipliers, profit), swept.moved

    def squares(
        self, one: Iterate, other: Iterate, moved: float | None = None
    ) -> tuple[float, float]:
        """The squared primal and dual distances, in the scaled norms."""
        if moved is None:
            moved = sum(self.problem.shards.map(_distance, one.x, other.x))
        return moved, float(np.sum((self.transposed @ (one.y - other.y)) ** 2 / self.scale))

    def coupling(self, one: Iterate, other: Iterate) -> float:
        return float(np.sum((self.transposed @ (one.y - other.y)) * (one.totals - other.totals)))

    def lagrangian(self, primal: Iterate, dual: Iterate) -> float:
        return primal.profit - float(
            np.sum(dual.y * (self.rows.matrix @ primal.totals - self.rows.limit))
        )

    def error(self, at: Iterate) -> float:
        """Relative KKT error: the worst row by its own size, or the gap to a true bound.

        Every variable is bounded, so any prices give a bound and there is no dual residual.
        """
        rows, missed = self.rows, self.rows.missed(at.totals)
        violation = float(np.max(missed / rows.size(at.totals), initial=0.0, where=rows.hard))
        gap = relative_gap(
            at.profit - rows.fine(at.totals),
            bound(self.problem, rows.valid(at.y)),
            self.problem.least_profit,
        )
        return max(violation, gap)

    def _gram(self, prices: Array) -> Array:
        return self.problem.totals(
            np.sum(
                self.problem.shards.map(_gram, Pricing(self.problem.ledger @ prices, 0.0)), axis=0
            )
        )

    def _squared_norms(self) -> Array:
        """Pock and Chambolle's scaling: each total's overlap with all totals, itself included."""
        return np.maximum(
            np.abs(self._gram(np.ones(self.rows.matrix.shape[1]))), self.rows.total_mass
        )

    def _norm(self) -> float:
        """By power iteration, rounded up."""
        root, norm = np.sqrt(self.scale), 0.0
        vector = 1.0 + np.random.default_rng(0).normal(size=len(root))
        for _ in range(50 if len(root) else 0):
            vector = root * self._gram(root * vector / (np.sqrt(np.sum(vector**2)) or 1.0))
            before, norm = norm, float(np.sum(vector**2)) ** 0.25
            if abs(norm - before) <= 1e-3 * norm:
                break
        return 1.05 * norm or 1.0


def _all_units(shard: Shard) -> Array:
    return np.arange(shard.units)


def _zeros(shard: Shard) -> Array:
    return np.zeros(len(shard.option))


def _distance(shard: Shard, one: Array, other: Array) -> float:
    squares = (one - other) ** 2
    return float(
        np.sum(
            squares * shard.members.repeat(np.diff(shard.start)) if len(shard.members) else squares
        )
    )


def _step(
    shard: Shard, units: Array, x: Array, out: Array, pricing: Pricing, length: float
) -> Stepped:
    sums = np.zeros(len(pricing.table))
    return Stepped(sums, *_step_kernel(shard, units, x, out, pricing, length, sums))


@kernel
def _step_kernel(
    shard: Shard, units: Array, x: Array, out: Array, pricing: Pricing, length: float, sums: Array
) -> tuple[float, float]:
    point, new = np.empty(shard.widest), np.empty(shard.widest)
    profit = moved = 0.0
    for unit in units:
        first, count = choice.net_values(shard, unit, pricing, point)
        for j in range(count):
            point[j] = x[np.uint64(first + j)] + length * point[j]
        choice.project(point, count, shard.least[unit], shard.most[unit], new)
        profit += choice.tally(shard, first, count, new, sums)
        square = 0.0
        for j in range(count):
            square += (new[j] - x[np.uint64(first + j)]) ** 2
            out[np.uint64(first + j)] = new[j]
        moved += square * choice.members(shard, unit)
    return profit, moved


@kernel
def _gram(shard: Shard, pricing: Pricing) -> Array:
    """Sums of `W W' prices`, given a pricing with no gain."""
    value, sums = np.empty(shard.widest), np.zeros(len(pricing.table))
    for unit in range(len(shard.most)):
        first, count = choice.net_values(shard, unit, pricing, value)
        choice.tally(shard, first, count, value, sums)
    return -sums
