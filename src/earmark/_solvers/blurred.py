"""A sweep in which close calls are shared between options, so totals respond smoothly to prices.

Each unit maximizes `value . x + blur/2 * sum(x (1 - x))`. The bonus is zero at a whole choice, so
only units within `blur` of a tie differ from the true problem.
"""

from typing import NamedTuple

import numpy as np

from earmark._jit import kernel, step
from earmark._problem.arrays import Array, Shard, customer_shard
from earmark._problem.choice import choose, lines, members, net_values, project, tally


class Blurred(NamedTuple):
    by_cell: Array
    slope: Array  # cells x (channel, option) x (channel, option): -d(by_cell) / d(table)
    best: float  # the sum of the true best values
    value: float  # the sum of the blurred choices' values
    bonus: float
    close: float  # how many units are shared


class Sample(NamedTuple):
    shard: Shard
    weight: Array  # by cell: how many customers each one drawn stands for


def draw(shard: Shard, stride: int, cells: int) -> Sample:
    """Every `stride`-th customer of each cell."""
    index = _every(shard.cell, stride, cells)
    taken = customer_shard(*(field[index] for field in shard[:5]))
    drawn = np.bincount(taken.cell, minlength=cells)
    return Sample(taken, np.bincount(shard.cell, minlength=cells) / np.maximum(drawn, 1))


def sweep(part: Shard | Sample, table: Array, gain: float, blur: Array) -> Blurred:
    cells, channels, options = table.shape
    shard, weight = part if isinstance(part, Sample) else (part, np.ones(cells))
    sums, slope = np.zeros(table.shape), np.zeros((cells, channels * options, channels * options))
    scalars = _sweep(shard, table, gain, blur, weight, sums, slope)
    return Blurred(sums * weight[:, None, None], slope, *scalars)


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
) -> tuple[float, float, float, float]:
    options = shard.profit.shape[1]
    value, point, x = np.empty(options), np.empty(options), np.empty(options)
    free = np.empty(options, np.int64)
    best_sum = value_sum = bonus = close = 0.0
    for unit in range(len(shard.most)):
        cell = shard.cell[lines(shard, unit)[0]]
        least, most = shard.least[unit], shard.most[unit]
        size, width = weight[cell] * members(shard, unit), blur[cell]
        net_values(shard, unit, table, gain, value)
        best, lead = choose(value, least, most, x)
        best_sum += size * best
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
    return best_sum, value_sum, bonus, close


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
