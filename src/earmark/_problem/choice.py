"""One unit's net values and its choice set, `{0 <= x <= 1, least <= sum(x) <= most}`, as steps.

A step works on the first `count` items of its arrays: one for each of the unit's pairs.
"""

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import step
from earmark._base.tolerances import TIE
from earmark._problem.shard import Pricing, Shard


@step
def unit_count(shard: Shard) -> int:
    return len(shard.first_member) - 1 if len(shard.first_member) else len(shard.most)


@step
def head(shard: Shard, unit: int) -> int:
    """The unit's first customer."""
    return shard.first_member[unit] if len(shard.first_member) else unit


@step
def pairs(shard: Shard, unit: int) -> tuple[int, int]:
    """The unit's first pair, and how many it has."""
    first = shard.start[np.uint64(head(shard, unit))]
    return first, shard.start[np.uint64(head(shard, unit + 1))] - first


@step
def terms(shard: Shard, pair: int) -> tuple[int, int]:
    if len(shard.first_term) == 0:
        return pair, pair + 1
    return shard.first_term[pair], shard.first_term[pair + 1]


@step
def amount(shard: Shard, book: int, term: int) -> float:
    channel = shard.channel[book]
    return 1.0 if channel < 0 else shard.amounts[np.uint64(channel), np.uint64(term)]


@step
def members(shard: Shard, unit: int) -> float:
    return shard.members[unit] if len(shard.members) else 1.0


@step
def net_values(shard: Shard, unit: int, pricing: Pricing, value: Array) -> tuple[int, int]:
    """Put each pair's net value, per member of a group, in `value`. Return `pairs`."""
    first, count = pairs(shard, unit)
    table = pricing.table
    if len(shard.first_term):
        for j in range(count):
            net = pricing.gain * shard.profit[first + j]
            for term in range(shard.first_term[first + j], shard.first_term[first + j + 1]):
                for book in range(len(shard.channel)):
                    net -= amount(shard, book, term) * table[shard.place[book, term]]
            value[j] = net / shard.members[unit]
        return first, count
    for j in range(count):  # unsigned indices spare Numba its test for negative ones
        pair = np.uint64(first + j)
        charge = amount(shard, 0, pair) * table[shard.place[0, pair]]  # type: ignore[arg-type]
        value[j] = pricing.gain * shard.profit[pair] - charge
    for book in range(1, len(shard.channel)):
        for j in range(count):
            value[j] -= (
                amount(shard, book, first + j) * table[shard.place[book, np.uint64(first + j)]]
            )
    return first, count


@step
def order_ties(shard: Shard, unit: int, gain: float, value: Array) -> None:
    """Lower the values by a hair, so that noise does not split customers who are exactly tied."""
    first, count = pairs(shard, unit)
    for j in range(count):
        size = abs(value[j]) + abs(gain * shard.profit[first + j]) / members(shard, unit)
        value[j] -= TIE * size * (1.0 + j / count)


@step
def choose(value: Array, count: int, least: int, most: int, x: Array) -> tuple[float, float]:
    """Put the best choice in `x`. Return its value and its lead over the next best."""
    if most == 1:
        best = 0.0 if least == 0 else -np.inf
        second, top = -np.inf, -1
        for j in range(count):
            x[j] = 0.0
            second = max(second, min(best, value[j]))
            top = j if value[j] > best else top
            best = max(best, value[j])
        if top >= 0:
            x[top] = 1.0
        return best, best - second
    total, last, other, taken = 0.0, np.inf, -np.inf, 0
    for j in range(count):
        x[j] = 1.0 if value[j] > 0.0 else 0.0
        taken += value[j] > 0.0
    if least <= taken <= most:
        for j in range(count):
            total += max(value[j], 0.0)
            last = min(last, value[j] if value[j] > 0.0 else np.inf)
            other = max(other, -np.inf if value[j] > 0.0 else value[j])
    else:
        taken, wanted = 0, min(most if taken > most else least, count)
        for j in range(count):
            x[j] = 0.0
        while True:
            other, top = -np.inf, -1
            for j in range(count):
                free = value[j] if x[j] == 0.0 else -np.inf
                top = j if free > other else top
                other = max(other, free)
            if taken == wanted or top < 0:
                break
            x[top] = 1.0
            total, last, taken = total + other, other, taken + 1
    lead = last - other
    if taken < most:
        lead = min(lead, -other)
    if taken > least:
        lead = min(lead, last)
    return total, lead


@step
def project(point: Array, count: int, least: int, most: int, x: Array) -> bool:
    """Put the set's nearest point in `x`. Return whether a bound on its sum is pressing."""
    total, high = 0.0, -np.inf
    for j in range(count):
        x[j] = min(max(point[j], 0.0), 1.0)
        total += x[j]
        high = max(high, point[j])
    if least <= total <= most:
        return least == most
    # x = clip(point - shift): find the shift that puts the sum on the broken bound.
    target, shift = most if total > most else least, high
    if target == 1:  # a simplex: Michelot's iteration rises to the answer
        shift, before = high - 1.0, count + 1
        while True:
            total, inside = 0.0, 0
            for j in range(count):
                total += point[j] if point[j] > shift else 0.0
                inside += point[j] > shift
            if inside >= before or inside == 0:
                break
            shift, before = (total - 1.0) / inside, inside
    else:  # walk down the kinks of the piecewise linear sum
        total = 0.0
        while total < target:
            below, inside = -np.inf, 0
            for j in range(count):
                inside += point[j] - 1.0 < shift <= point[j]
                kink = point[j] if point[j] < shift else point[j] - 1.0
                below = max(below, kink if kink < shift else below)
            if inside > 0 and total + inside * (shift - below) >= target:
                shift -= (target - total) / inside
                break
            if below == -np.inf:
                break
            total, shift = total + inside * (shift - below), below
    for j in range(count):
        x[j] = min(max(point[j] - shift, 0.0), 1.0)
    return True


@step
def add_pair(shard: Shard, pair: int, share: float, sums: Array) -> None:
    first, end = terms(shard, pair)
    for term in range(first, end):
        for book in range(len(shard.channel)):
            sums[shard.place[book, np.uint64(term)]] += share * amount(shard, book, term)


@step
def tally(shard: Shard, first: int, count: int, x: Array, sums: Array) -> float:
    """Add a choice to the sums by place. Return its profit."""
    profit = 0.0
    if len(shard.first_term) or len(shard.channel) > 2:
        for j in range(count):
            if x[j] != 0.0:
                add_pair(shard, first + j, x[j], sums)
                profit += x[j] * shard.profit[first + j]
        return profit
    for j in range(count):  # with few books, adding zeros is quicker than a wrong guess at a branch
        pair = np.uint64(first + j)
        sums[shard.place[0, pair]] += x[j] * amount(shard, 0, first + j)
        profit += x[j] * shard.profit[pair]
    if len(shard.channel) == 2:
        for j in range(count):
            sums[shard.place[1, np.uint64(first + j)]] += x[j] * amount(shard, 1, first + j)
    return profit


@step
def rivals(value: Array, x: Array, count: int) -> tuple[int, int, int]:
    """The worst pair held, the best one not held (-1 for none), and how many are held."""
    worst, best, taken = -1, -1, 0
    for j in range(count):
        if x[j] > 0:
            taken += 1
            if worst < 0 or value[j] < value[worst]:
                worst = j
        elif best < 0 or value[j] > value[best]:
            best = j
    return worst, best, taken
