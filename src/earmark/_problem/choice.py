"""One unit's choice set, `{0 <= x <= 1, least <= sum(x) <= most}`, as steps for the kernels.

Numba's disk cache does not notice edits to these steps from the files that call them. After an
edit here, delete the `__pycache__` folders, or use `make`, which keys the cache on this file.
"""

import numpy as np

from earmark._base.jit import step
from earmark._problem.arrays import Array, Shard


@step
def lines(shard: Shard, unit: int) -> tuple[int, int]:
    if len(shard.start) == 0:
        return unit, unit + 1
    return shard.start[unit], shard.start[unit + 1]


@step
def members(shard: Shard, unit: int) -> float:
    return 1.0 if len(shard.start) == 0 else shard.members[unit]


@step
def net_values(shard: Shard, unit: int, table: Array, gain: float, value: Array) -> None:
    """Per member: `profit - W' prices` of each option."""
    first, end = lines(shard, unit)
    for line in range(first, end):
        cell = shard.cell[line]
        for j in range(len(value)):
            profit = shard.profit[line, j]
            net = (gain * profit if profit > -np.inf else profit) - table[cell, 0, j]
            value[j] = net if line == first else value[j] + net
        for q in range(shard.amounts.shape[1]):
            for j in range(len(value)):
                value[j] -= shard.amounts[line, q, j] * table[cell, q + 1, j]
    if len(shard.start) > 0:
        for j in range(len(value)):
            value[j] /= shard.members[unit]


@step
def choose(value: Array, least: int, most: int, x: Array) -> tuple[float, float]:
    """Put the best choice in `x`. Return its value and its lead over the next best."""
    if most == 1:
        best = 0.0 if least == 0 else -np.inf
        second, top = -np.inf, -1
        for j in range(len(value)):
            x[j] = 0.0
            second = max(second, min(best, value[j]))
            top = j if value[j] > best else top
            best = max(best, value[j])
        if top >= 0:
            x[top] = 1.0
        return best, best - second
    for j in range(len(value)):
        x[j] = 0.0
    total, last, taken = 0.0, np.inf, 0
    while True:
        best, top = -np.inf, -1
        for j in range(len(value)):
            if x[j] == 0.0 and value[j] > best:
                best, top = value[j], j
        if taken == most or top < 0 or (taken >= least and best <= 0.0):
            break
        x[top] = 1.0
        total, last, taken = total + best, best, taken + 1
    lead = last - best
    if taken < most:
        lead = min(lead, -best)
    if taken > least:
        lead = min(lead, last)
    return total, lead


@step
def project(point: Array, least: int, most: int, x: Array) -> bool:
    """Put the set's nearest point in `x`. Return whether a bound on its sum is pressing."""
    total = 0.0
    for j in range(len(point)):
        x[j] = min(max(point[j], 0.0), 1.0)
        total += x[j]
    if least <= total <= most:
        return least == most
    # x = clip(point - shift): find the shift that puts the sum on the broken bound.
    target = most if total > most else least
    high = -np.inf
    for j in range(len(point)):
        high = max(high, point[j])
    shift = high
    if target == 1:  # a simplex: Michelot's iteration rises to the answer
        shift, before = high - 1.0, len(point) + 1
        while True:
            total, count = 0.0, 0
            for j in range(len(point)):
                total += point[j] if point[j] > shift else 0.0
                count += point[j] > shift
            if count >= before or count == 0:
                break
            shift, before = (total - 1.0) / count, count
    else:  # walk down the kinks of the piecewise linear sum
        total = 0.0
        while total < target:
            below, count = -np.inf, 0
            for j in range(len(point)):
                count += point[j] - 1.0 < shift <= point[j]
                kink = point[j] if point[j] < shift else point[j] - 1.0
                below = max(below, kink) if kink < shift else below
            if count > 0 and total + count * (shift - below) >= target:
                shift -= (target - total) / count
                break
            if below == -np.inf:
                break
            total, shift = total + count * (shift - below), below
    for j in range(len(point)):
        x[j] = min(max(point[j] - shift, 0.0), 1.0) if point[j] > -np.inf else 0.0
    return True


@step
def tally(shard: Shard, unit: int, x: Array, sums: Array) -> float:
    """Add a choice to the sums by (cell, channel, option). Return its profit."""
    first, end = lines(shard, unit)
    profit = 0.0
    for line in range(first, end):
        cell = shard.cell[line]
        for j in range(len(x)):
            sums[cell, 0, j] += x[j]
            profit += x[j] * max(shard.profit[line, j], -1e300)  # 0 x -inf would be NaN
        for q in range(shard.amounts.shape[1]):
            for j in range(len(x)):
                sums[cell, q + 1, j] += x[j] * shard.amounts[line, q, j]
    return profit


@step
def rivals(value: Array, x: Array, least: int, most: int) -> tuple[int, int, int]:
    """The worst option held, the best one not held (-1 for none), and how many are held."""
    worst, best, taken = -1, -1, 0
    for j in range(len(value)):
        if x[j] > 0:
            taken += 1
            if worst < 0 or value[j] < value[worst]:
                worst = j
        elif value[j] > -np.inf and (best < 0 or value[j] > value[best]):
            best = j
    return worst, best, taken


def with_nothing(held: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """Holdings and their caps, with "nothing" as a last option."""
    return np.c_[held, most - held.sum(axis=1)], np.c_[np.ones_like(held), most - least]
