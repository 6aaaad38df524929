"""One step of the primal-dual hybrid gradient method, and the measures of an iterate.

With `totals = W x`, and `u = A' duals` as the totals' duals, a step is:

    x+ = project onto X (x + primal_step * (profit - W' u))
    u+ = u + dual_step * S (t - project onto the rows (t + u / (dual_step * S)))

Here `t = W (2 x+ - x)`. The primal half is one fused pass over the units, with no explicit matrix.
The diagonal S scales each total by its customers, and then the whole operator to norm 1.

Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to
imaging", Journal of Mathematical Imaging and Vision 40 (2011). The scaling is from Pock and
Chambolle, "Diagonal preconditioning for first order primal-dual algorithms in convex optimization",
ICCV 2011.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.pdlp.projection import RowProjection
from earmark._optimizer.pricing import subproblem
from earmark._optimizer.pricing.passes import NO_SUMS, BinSums, dual_bound
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.pdlp import PdlpSettings
from earmark._optimizer.solution import relative_gap
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import kernel


class ActiveUnits(NamedTuple):
    """The units that a step may move, and the sums of all the others."""

    units: Sharded[Ints]
    fixed: BinSums


class Iterate(NamedTuple):
    x: Sharded[Floats]  # Each shard has an array (pairs,).
    totals: Floats
    duals: Floats  # (rows,)
    profit: float


class SquaredDistances(NamedTuple):
    """The squared distances between two iterates, in the scaled norms."""

    primal: float
    dual: float


class _PrimalStep(NamedTuple):
    by_bin: Floats
    profit: float
    squared_distance: float


class PdhgOperator:
    """The PDHG step of one problem, with its diagonal scaling."""

    def __init__(self, problem: Problem, settings: PdlpSettings) -> None:
        self.settings = settings
        self.problem = problem
        self.rows = problem.rows
        self.all_units = ActiveUnits(problem.shards.persist(_all_units), fixed=NO_SUMS)
        self._projection = RowProjection(problem.rows, settings)
        self._scale = 1.0 / self._overlaps()
        self._scale /= self._norm() ** 2

    def at_zero(self) -> Iterate:
        return Iterate(
            x=self.problem.shards.persist(_zeros),
            totals=np.zeros(self.rows.total_count),
            duals=np.zeros(len(self.rows)),
            profit=0.0,
        )

    def step(
        self,
        at: Iterate,
        out: Sharded[Floats],
        primal_step: float,
        dual_step: float,
        active: ActiveUnits,
        extrapolation: float,
    ) -> tuple[Iterate, SquaredDistances]:
        """Return the next iterate and its distance. Only the active units are written to `out`.

        The dual step looks at the new totals plus `extrapolation` times their change.
        """
        problem = self.problem
        on_totals = self.rows.transposed @ at.duals
        pricing = Pricing(problem.bins_to_totals @ on_totals, problem.profit_scale)
        stepped = problem.shards.map_sum(_step, active.units, at.x, out, pricing, primal_step)
        totals = problem.totals(stepped.by_bin + active.fixed.by_bin)
        profit = problem.profit_scale * (stepped.profit + active.fixed.profit)

        metric = 1.0 / (dual_step * self._scale)
        point = totals + extrapolation * (totals - at.totals) + metric * on_totals
        new = Iterate(out, totals, self._projection.project(point, metric), profit)
        return new, SquaredDistances(stepped.squared_distance, self._dual_square(at, new))

    def squared_distances(self, one: Iterate, other: Iterate) -> SquaredDistances:
        primal = sum(self.problem.shards.map(_squared_distance, one.x, other.x))
        return SquaredDistances(primal, self._dual_square(one, other))

    def coupling(self, one: Iterate, other: Iterate) -> float:
        """Return the bilinear term of two iterates' difference, which limits the step size."""
        return float(np.sum(self._dual_change(one, other) * (one.totals - other.totals)))

    def lagrangian(self, primal: Iterate, dual: Iterate) -> float:
        return primal.profit - float(np.sum(dual.duals * self.rows.excess(primal.totals)))

    def kkt_error(self, at: Iterate) -> float:
        """Return the relative KKT error: the worst row's violation, or the gap to a dual bound.

        Every variable is bounded, so any feasible duals give a dual bound, and there is no dual
        residual.
        """
        rows = self.rows
        relative_violation = rows.violation(at.totals) / rows.scale(at.totals)
        violation = float(np.max(relative_violation, initial=0.0, where=rows.hard))
        gap = relative_gap(
            value=at.profit - rows.penalty_paid(at.totals),
            upper_bound=dual_bound(self.problem, rows.feasible_duals(at.duals)),
            min_scale=self.problem.min_gap_scale,
        )
        return max(violation, gap)

    def _dual_change(self, one: Iterate, other: Iterate) -> Floats:
        """Return the difference in the totals' duals."""
        return self.rows.transposed @ (one.duals - other.duals)

    def _dual_square(self, one: Iterate, other: Iterate) -> float:
        return float(np.sum(self._dual_change(one, other) ** 2 / self._scale))

    def _gram(self, on_totals: Floats) -> Floats:
        """Return `W W'` times a vector."""
        pricing = Pricing(self.problem.bins_to_totals @ on_totals, profit_scale=0.0)
        return self.problem.totals(np.sum(self.problem.shards.map(_gram, pricing), axis=0))

    def _overlaps(self) -> Floats:
        """Return Pock and Chambolle's scaling: each total's overlap with all totals."""
        overlap = np.abs(self._gram(np.ones(self.rows.total_count)))
        return np.maximum(overlap, self.rows.customers_by_total)

    def _norm(self) -> float:
        root_scale = np.sqrt(self._scale)
        if not len(root_scale):
            return 1.0
        vector = 1.0 + np.random.default_rng(0).normal(size=len(root_scale))
        norm = 0.0
        for _ in range(self.settings.max_power_steps):
            length = np.sqrt(np.sum(vector**2)) or 1.0
            vector = root_scale * self._gram(root_scale * vector / length)
            norm_before = norm
            norm = float(np.sum(vector**2)) ** 0.25
            if abs(norm - norm_before) <= self.settings.norm_precision * norm:
                break
        return self.settings.norm_margin * norm or 1.0


def _all_units(shard: Shard) -> Ints:
    return np.arange(shard.units)


def _zeros(shard: Shard) -> Floats:
    return np.zeros(len(shard.option))


def _squared_distance(shard: Shard, one: Floats, other: Floats) -> float:
    squares = (one - other) ** 2
    if shard.has_groups:
        squares *= shard.group_size.repeat(np.diff(shard.indptr))
    return float(np.sum(squares))


def _step(
    shard: Shard, units: Ints, x: Floats, out: Floats, pricing: Pricing, length: float
) -> _PrimalStep:
    by_bin = np.zeros(len(pricing.bin_duals))
    profit, squared_distance = _step_units(shard, units, x, out, pricing, length, by_bin)
    return _PrimalStep(by_bin, profit, squared_distance)


@kernel
def _step_units(
    shard: Shard,
    units: Ints,
    x: Floats,
    out: Floats,
    pricing: Pricing,
    length: float,
    by_bin: Floats,
) -> tuple[float, float]:
    point = np.empty(shard.max_unit_pairs)
    new = np.empty(shard.max_unit_pairs)
    profit = 0.0
    squared_distance = 0.0
    for unit in units:
        first, count = subproblem.reduced_profits(shard, unit, pricing, point)
        for j in range(count):
            point[j] = x[np.uint64(first + j)] + length * point[j]
        subproblem.project(point, count, shard.min_options[unit], shard.max_options[unit], new)
        profit += subproblem.accumulate(shard, first, count, new, by_bin)
        square = 0.0
        for j in range(count):
            square += (new[j] - x[np.uint64(first + j)]) ** 2
            out[np.uint64(first + j)] = new[j]
        squared_distance += square * subproblem.group_size(shard, unit)
    return profit, squared_distance


@kernel
def _gram(shard: Shard, pricing: Pricing) -> Floats:
    """Return `W W' u` by bin. With no profit in the pricing, the reduced profits are `-W' u`."""
    value = np.empty(shard.max_unit_pairs)
    by_bin = np.zeros(len(pricing.bin_duals))
    for unit in range(len(shard.max_options)):
        first, count = subproblem.reduced_profits(shard, unit, pricing, value)
        subproblem.accumulate(shard, first, count, value, by_bin)
    return -by_bin
