"""A sweep in which close calls are shared between options, so totals respond smoothly to prices.

Each unit maximizes `value . x + blur/2 * sum(x (1 - x))`. The bonus is zero at a whole choice, so
only units within `blur` of a tie differ from the true problem.
"""

from typing import NamedTuple

import numpy as np

from earmark._base.jit import kernel, step
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Problem, Shard, customer_shard
from earmark._problem.choice import choose, lines, members, net_values, project, tally
from earmark._problem.sweep import Sums
from earmark._solvers.screening import Drift, Screen, unsettled

_REACH = 6  # in blurs: how far around a tie customers are kept


class Blurred(NamedTuple):
    by_cell: Array
    slope: Array  # cells x (channel, option) x (channel, option): -d(by_cell) / d(table)
    value: float  # the sum of the blurred choices' values
    bonus: float
    close: float  # how many units are shared


class _Subset(NamedTuple):
    shard: Shard
    weight: Array  # by cell: how many customers each one here stands for
    rest: Sums  # of the customers who are left out because they are settled


class Sweeper:
    """Sweeps as few customers as a blur needs: a sample while it is wide, then the close calls."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._drift = problem, Drift(problem)
        self._subset: Spread[_Subset] | None = None
        self._stride, self._table, self._reach = 1, np.zeros(problem.shape), np.zeros(1)
        self._close_per_blur = np.inf

    def stride(self, blur: float) -> int:
        """Sample while a segment's sampling error stays under the blur."""
        if self._problem.units < self._problem.customers:
            return 1
        spare = np.median(self._problem.home_size) / max(50, 2 / blur**2)
        return int(4 ** np.floor(np.log(max(spare, 1.0)) / np.log(4)))

    def __call__(self, prices: Array, blur: float) -> Blurred:
        problem, stride = self._problem, self.stride(blur)
        table, width = problem.table(prices), blur * problem.width
        drift = self._drift.between(table, self._table)
        if stride > 1:
            if stride != self._stride:
                self._subset = problem.shards.keep(_sample, stride, problem.shape[0])
        elif self._stride > 1 or np.any(drift + width > self._reach):
            again = self._stride == 1 and self._subset is not None
            self._subset, self._table, self._reach = None, table, 0 * width
            few = _REACH * blur * self._close_per_blur < 0.4 * problem.units
            if few and Screen.pays(problem):
                # A cell whose prices have outrun its reach is likely to do so again.
                self._reach = np.maximum(_REACH * width, 2 * again * drift)
                self._subset = problem.shards.keep(_close_calls, table, problem.gain, self._reach)
        self._stride = stride
        found = (self._subset or problem.shards).total(_sweep_part, table, problem.gain, width)
        self._close_per_blur = found.close / blur
        return found


def many_ties(problem: Problem, prices: Array) -> bool:
    """Whether customers' leads repeat exactly, leaving aside prices that a whole cell shares."""
    table = problem.table(prices)
    table[:, 0] = 0.0
    leads = np.concatenate(problem.shards.map(_some_leads, table, problem.gain))
    return len(np.unique(leads.round(9))) < len(leads) / 2


@kernel
def _some_leads(shard: Shard, table: Array, gain: float) -> Array:
    value, x = np.empty(shard.profit.shape[1]), np.empty(shard.profit.shape[1])
    leads = np.empty(min(len(shard.most), 1000))
    for k in range(len(leads)):
        unit = k * (len(shard.most) // len(leads))
        net_values(shard, unit, table, gain, value)
        leads[k] = min(choose(value, shard.least[unit], shard.most[unit], x)[1], 1e9)
    return leads


def _customers(shard: Shard, index: Array) -> Shard:
    return customer_shard(*(field.take(index, axis=0) for field in shard[:5]))


def _sample(shard: Shard, stride: int, cells: int) -> _Subset:
    """Every `stride`-th customer of each cell."""
    taken = _customers(shard, _every(shard.cell, stride, cells))
    drawn = np.maximum(np.bincount(taken.cell, minlength=cells), 1)
    return _Subset(taken, np.bincount(shard.cell, minlength=cells) / drawn, Sums(0.0, np.zeros(1)))


def _close_calls(shard: Shard, table: Array, gain: float, reach: Array) -> _Subset:
    index, rest = unsettled(shard, np.empty((0, 0)), table, gain, reach)
    return _Subset(_customers(shard, index), np.ones(len(table)), rest)


def _sweep_part(part: Shard | _Subset, table: Array, gain: float, blur: Array) -> Blurred:
    cells, channels, options = table.shape
    if isinstance(part, Shard):
        part = _Subset(part, np.ones(cells), Sums(0.0, np.zeros(1)))
    sums, slope = np.zeros(table.shape), np.zeros((cells, channels * options, channels * options))
    value, bonus, close = _sweep(part.shard, table, gain, blur, part.weight, sums, slope)
    value += gain * part.rest.profit - float(np.sum(table * part.rest.by_cell))
    return Blurred(
        sums * part.weight[:, None, None] + part.rest.by_cell, slope, value, bonus, close
    )


@kernel
def _every(cell: Array, stride: int, cells: int) -> Array:
    seen, index = np.zeros(cells, np.int64), np.empty(len(cell), np.int64)
    count = 0
    for i in range(len(cell)):
        index[count] = i
        count += seen[cell[i]] & (stride - 1) == 0
        seen[cell[i]] += 1
    return index[:count]


@kernel
def _sweep(
    shard: Shard, table: Array, gain: float, blur: Array, weight: Array, sums: Array, slope: Array
) -> tuple[float, float, float]:
    options = shard.profit.shape[1]
    value, point, x = np.empty(options), np.empty(options), np.empty(options)
    free = np.empty(options, np.int64)
    value_sum = bonus = close = 0.0
    for unit in range(len(shard.most)):
        cell = shard.cell[lines(shard, unit)[0]]
        least, most = shard.least[unit], shard.most[unit]
        size, width = weight[cell] * members(shard, unit), blur[cell]
        net_values(shard, unit, table, gain, value)
        best, lead = choose(value, least, most, x)
        if lead < width:
            for j in range(options):
                point[j] = value[j] / width + 0.5
            pressed = project(point, least, most, x)
            best, count = 0.0, 0
            for j in range(options):
                if x[j] > 0.0:
                    best += x[j] * value[j]
                    if x[j] < 1.0 - 1e-12:
                        bonus += 0.5 * size * width * x[j] * (1.0 - x[j])
                        free[count] = j
                        count += 1
            if count > 0:
                close += weight[cell]
                rate = weight[cell] / (width * members(shard, unit))
                _add_slope(shard, unit, free, count, 1.0 / count if pressed else 0.0, rate, slope)
        value_sum += size * best
        tally(shard, unit, x, sums)
    return value_sum, bonus, close


@step
def _add_slope(
    shard: Shard, unit: int, free: Array, count: int, tie: float, rate: float, slope: Array
) -> None:
    """The projection's derivative is `I - tie * 11'` on the free options.

    A group's cross terms between cells are left out, and its own terms raised to cover them.
    """
    options, channels = shard.profit.shape[1], shard.amounts.shape[1] + 1
    first, end = lines(shard, unit)
    for line in range(first, end):
        cell = shard.cell[line]
        for a in range(count):
            for b in range(count):
                j, k = free[a], free[b]
                share = rate * (end - first) * ((a == b) - tie)
                for p in range(channels):
                    left = share if p == 0 else share * shard.amounts[line, p - 1, j]
                    slope[cell, p * options + j, k] += left
                    for q in range(1, channels):
                        right = shard.amounts[line, q - 1, k]
                        slope[cell, p * options + j, q * options + k] += left * right
