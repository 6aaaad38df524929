"""Pairs of segments under a similarity rule, and each one's tightest without listing them all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array

_BLOCK = 2_000_000


class PairList(NamedTuple):
    a: Array  # segments, like b
    b: Array
    slot: Array
    ratio: Array
    gap: Array

    def take(self, index: Array) -> "PairList":
        return PairList(*(field[index] for field in self))


@dataclass(frozen=True)
class Pairing:
    family: Array  # segments: those with the same `per` labels are compared; adjacent
    ratio: Array  # slots, like gap
    gap: Array
    within: list[tuple[Array, float]]  # by `ratio_within` column: a code by segment, and its ratio
    ascending: bool
    listed: PairList | None = None

    def pairs(self, a: Array, b: Array, slot: Array) -> PairList:
        """These pairs, with the ratio and gap that the rule's keys give them."""
        ratio = np.full(len(a), np.inf)
        for code, level_ratio in self.within:
            ratio = np.where(code[a] == code[b], np.minimum(ratio, level_ratio), ratio)
        return PairList(
            a, b, slot, np.where(np.isinf(ratio), self.ratio[slot], ratio), self.gap[slot]
        )

    def count(self) -> int:
        sizes = np.bincount(self.family)
        return int(sizes @ (sizes - 1)) * len(self.ratio) // (2 if self.ascending else 1)

    def every(self) -> PairList:
        sizes, slots = np.bincount(self.family), len(self.ratio)
        later = np.cumsum(sizes)[self.family] - np.arange(len(self.family)) - 1
        a = np.repeat(np.arange(len(later)), later)
        b = a + 1 + np.arange(len(a)) - np.repeat(np.cumsum(later) - later, later)
        if not self.ascending:
            a, b = np.r_[a, b], np.r_[b, a]
        return self.pairs(
            np.repeat(a, slots), np.repeat(b, slots), np.tile(np.arange(slots), len(a))
        )

    def levels(self, slot: int) -> list[tuple[Array, float]]:
        """Groupings of the segments, each with the ratio that holds inside its groups."""
        return [(self.family, float(self.ratio[slot])), *self.within]

    def levels_suffice(self, never_negative: bool) -> bool:
        """Whether holding each level's ratio on all of its pairs is the same as the rule.

        It is when a pair's own ratio is the tightest that any of its levels names.
        """
        tighter = all(ratio <= self.ratio.min() for _, ratio in self.within)
        return self.listed is None and (not self.within or (never_negative and tighter))


def excess(pairs: PairList, values: Array) -> Array:
    """`value(a) - ratio * value(b) - gap`: positive where the pair is broken."""
    return values[pairs.a, pairs.slot] - pairs.ratio * values[pairs.b, pairs.slot] - pairs.gap


def beyond(pairs: PairList, values: Array, noise: Array) -> Array:
    """The excess, where the values' noise does not account for it."""
    over = excess(pairs, values)
    return np.where(
        over > noise[pairs.a, pairs.slot] + pairs.ratio * noise[pairs.b, pairs.slot], over, 0
    )


def tightest(
    pairing: Pairing, values: Array, noise: Array, charged: bool
) -> tuple[PairList, float]:
    """Pairs that include each segment's tightest as `a` and as `b`, and the sum of all excess.

    The sum is exact only if `charged`, as it takes a look at every pair.
    """
    if pairing.listed is not None:
        return pairing.listed, float(beyond(pairing.listed, values, noise).sum())
    by_levels = pairing.levels_suffice(bool((values >= 0).all())) and not charged
    found, total = [np.empty((3, 0), int)], 0.0
    for slot in range(values.shape[1]):
        if by_levels:
            ends = [
                _by_extremes(code, values[:, slot], pairing.ascending)
                for code, _ in pairing.levels(slot)
            ]
        else:
            ends, missed = _by_blocks(pairing, values, noise, slot)
            total += missed
        found += [np.vstack([a, b, np.full(len(a), slot)]) for a, b in ends]
    a, b, slots = np.hstack(found)
    _, once = np.unique((a * len(values) + b) * values.shape[1] + slots, return_index=True)
    return pairing.pairs(a[once], b[once], slots[once]), total


def _by_extremes(code: Array, value: Array, ascending: bool) -> tuple[Array, Array]:
    """Within each group: the highest value before each segment, and the lowest after it."""
    order = np.argsort(code, kind="stable")
    a, b = [], []
    for run in [order] if ascending else [order, order[::-1]]:
        high, follower = _leaders(run, code, value)
        low, leader = _leaders(run[::-1], code, -value)
        a += [high, leader]
        b += [follower, low]
    return np.concatenate(a), np.concatenate(b)


def _leaders(run: Array, code: Array, value: Array) -> tuple[Array, Array]:
    """For each segment of `run` but its group's first: the highest one before it in its group."""
    by_value = np.argsort(value, kind="stable")
    rank = np.argsort(by_value)
    opens = np.diff(code[run], prepend=-1) != 0
    best = np.maximum.accumulate(np.cumsum(opens) * len(run) + rank[run]) % len(run)
    return by_value[best[:-1]][~opens[1:]], run[1:][~opens[1:]]


def _by_blocks(
    pairing: Pairing, values: Array, noise: Array, slot: int
) -> tuple[list[tuple[Array, Array]], float]:
    """Irregular ratios leave no shortcut: look at every pair, a block at a time."""
    ends, total = [], 0.0
    for members in np.split(np.arange(len(values)), np.flatnonzero(np.diff(pairing.family)) + 1):
        for some in np.array_split(members, min(len(members), len(members) ** 2 // _BLOCK + 1)):
            own, other = np.repeat(some, len(members)), np.tile(members, len(some))
            for a, b in ((own, other), (other, own)):
                over = excess(pairs := pairing.pairs(a, b, np.full(len(a), slot)), values)
                over[(a >= b) if pairing.ascending else (a == b)] = -np.inf
                worst = over.reshape(len(some), -1).argmax(axis=1) + np.arange(len(some)) * len(
                    members
                )
                worst = worst[np.isfinite(over[worst])]
                ends.append((a[worst], b[worst]))
            total += float(beyond(pairs.take(over > 0), values, noise).sum())
    return ends, total
