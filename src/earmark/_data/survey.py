"""How large the profits and amounts are, in ways that no share of absurd values can mislead.

Sizes fall into *clusters*, parted by gaps of a factor of about 4,000. Users write 999999999 or
3.4e38 for "never", and those form a cluster of their own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel
from earmark._engine.spread import Spread
from earmark._problem.shard import Shard

_GAP, _EXPONENTS, _BIAS = 12, 2048, 1023


class Sizes(NamedTuple):
    typical: float  # the median of the ordinary cluster
    finest: float  # the median of the lowest cluster
    ordinary: float  # no ordinary value is larger
    absurd: float  # no larger one is smaller; inf if there is none
    largest: float


@dataclass(frozen=True)
class Survey:
    profit: Sizes
    channels: list[Sizes]
    eligible: Array  # options: how many customers
    pairs: int
    units: int
    without_pairs: int  # customers
    short: list[int]  # rows with fewer eligible options than their minimum
    # by place, over eligible pairs
    gross: Array  # the sum of the ordinary amounts' sizes
    counted: Array  # how many of those are not 0
    negative: Array
    absurd: Array  # how many amounts are beyond the ordinary: the positive ones, then the negative

    @property
    def least_profit(self) -> float:
        """What a gap is relative to, where the objective is about 0. All profits may be absurd."""
        return min(self.profit.finest, 1.0)

    @property
    def finest(self) -> Array:
        return np.array([sizes.finest for sizes in self.channels])


class _Seen(NamedTuple):
    exponents: Array  # (best profits, profits, each channel) x binary exponent
    eligible: Array
    units: int
    without_pairs: int
    short: list[int]


def survey(shards: Spread[Shard], options: int, places: int) -> Survey:
    seen = shards.total(_look, options)
    best, profit, *channels = (_sizes(counts) for counts in seen.exponents)
    if seen.exponents[0, 1:].any():  # a customer's best profit is what choices turn on
        profit = profit._replace(typical=best.typical)
    ordinary = np.array([sizes.ordinary for sizes in channels])
    sums = np.sum(shards.map(_by_place, ordinary, places), axis=0)
    counts = (seen.eligible, int(seen.eligible.sum()), seen.units, seen.without_pairs, seen.short)
    return Survey(profit, channels, *counts, sums[0], sums[1], sums[2], sums[3:])


def _sizes(counts: Array) -> Sizes:
    """The ordinary cluster is the one that is most numerous and nearest to 1."""
    used = np.flatnonzero(counts[1:]) + 1
    if not len(used):
        return Sizes(1.0, 1.0, np.inf, np.inf, 0.0)
    clusters = np.split(used, np.flatnonzero(np.diff(used) > _GAP) + 1)
    members = np.array([counts[own].sum() for own in clusters])
    medians = np.array(
        [np.interp(0.5, np.r_[0, np.cumsum(counts[own])] / n, np.r_[own[0], own + 1]) - _BIAS
         for own, n in zip(clusters, members, strict=True)]
    )  # fmt: skip
    k = int(np.argmin(np.abs(medians) - 1.5 * np.log2(members)))
    sizes = 2.0 ** (np.round(4 * medians) / 4)  # in steps, so that a few more rows change nothing
    absurd = 2.0 ** (clusters[k + 1][0] - _BIAS) if k + 1 < len(clusters) else np.inf
    ordinary, largest = 2.0 ** (np.array([clusters[k][-1], used[-1]]) + 1 - _BIAS)
    return Sizes(*map(float, (sizes[k], sizes[0], ordinary, absurd, largest)))


def _look(shard: Shard, options: int) -> _Seen:
    exponents = np.zeros((2 + len(shard.amounts), _EXPONENTS), np.int64)
    eligible = np.zeros(options, np.int64)
    _count(shard.start, shard.option, shard.profit, shard.amounts, exponents, eligible)
    pairs = np.diff(shard.start)
    short = shard.row[pairs < shard.least]
    return _Seen(exponents, eligible, shard.units, int((pairs == 0).sum()), short.tolist())


def _by_place(shard: Shard, ordinary: Array, places: int) -> Array:
    sums = np.zeros((5, places))
    _sum(shard.place, shard.channel, shard.amounts, ordinary, sums)
    return sums


@kernel
def _count(
    start: Array, option: Array, profit: Array, amounts: Array, exponents: Array, eligible: Array
) -> None:
    bits, shift, mask = profit.view(np.uint64), np.uint64(52), np.uint64(_EXPONENTS - 1)
    for customer in range(len(start) - 1):
        top: Any = np.uint64(start[customer])
        for pair in range(top, np.uint64(start[customer + 1])):
            exponents[1, bits[pair] >> shift & mask] += 1
            eligible[np.uint64(option[pair])] += 1
            top = pair if profit[pair] > profit[top] else top
        if start[customer] < start[customer + 1]:
            exponents[0, bits[top] >> shift & mask] += 1
    for channel in range(len(amounts)):
        for word in amounts[channel].view(np.uint64):
            exponents[2 + channel, word >> shift & mask] += 1


@kernel
def _sum(place: Array, channel: Array, amounts: Array, ordinary: Array, sums: Array) -> None:
    for book in range(len(channel)):
        for pair in range(place.shape[1]):
            at, amount = (
                place[book, pair],
                1.0 if channel[book] < 0 else amounts[channel[book], pair],
            )
            if channel[book] >= 0 and abs(amount) > ordinary[channel[book]]:
                sums[3 + (amount < 0), at] += 1
            else:
                sums[0, at] += abs(amount)
                sums[1, at] += amount != 0
            if amount < 0:
                sums[2, at] += 1
