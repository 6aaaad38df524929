"""The verifier's search for each segment's tightest similarity pairs, without listing them all."""

import numpy as np

from earmark._campaign.measures import PairList, SimilarityMeasure
from earmark._problem.arrays import Array

_BLOCK = 2_000_000


def excess(pairs: PairList, values: Array) -> Array:
    """`value(a) - ratio * value(b) - gap`: positive where the pair is broken."""
    return values[pairs.a, pairs.slot] - pairs.ratio * values[pairs.b, pairs.slot] - pairs.gap


def tightest(measure: SimilarityMeasure, values: Array) -> tuple[PairList, float]:
    """Pairs that include each segment's tightest as `a` and as `b`, and the sum of all excess.

    The sum is exact where it is used: for a rule with a penalty.
    """
    if measure.listed is not None:
        return measure.listed, float(np.maximum(excess(measure.listed, values), 0).sum())
    by_levels = measure.levels_suffice(bool((values >= 0).all())) and not measure.rule.penalty
    found, total = [np.empty((3, 0), int)], 0.0
    for slot in range(values.shape[1]):
        if by_levels:
            ends = [
                _by_extremes(code, values[:, slot], measure.ascending)
                for code, _ in measure.levels(slot)
            ]
        else:
            ends, missed = _by_blocks(measure, values, slot)
            total += missed
        found += [np.vstack([a, b, np.full(len(a), slot)]) for a, b in ends]
    a, b, slots = np.hstack(found)
    _, once = np.unique((a * len(values) + b) * values.shape[1] + slots, return_index=True)
    return measure.pairs(a[once], b[once], slots[once]), total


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
    measure: SimilarityMeasure, values: Array, slot: int
) -> tuple[list[tuple[Array, Array]], float]:
    """Irregular ratios leave no shortcut: look at every pair, a block at a time."""
    ends, total = [], 0.0
    for members in np.split(np.arange(len(values)), np.flatnonzero(np.diff(measure.family)) + 1):
        for some in np.array_split(members, min(len(members), len(members) ** 2 // _BLOCK + 1)):
            own, other = np.repeat(some, len(members)), np.tile(members, len(some))
            for a, b in ((own, other), (other, own)):
                over = excess(measure.pairs(a, b, np.full(len(a), slot)), values)
                over[(a >= b) if measure.ascending else (a == b)] = -np.inf
                worst = over.reshape(len(some), -1).argmax(axis=1) + np.arange(len(some)) * len(
                    members
                )
                worst = worst[np.isfinite(over[worst])]
                ends.append((a[worst], b[worst]))
            total += float(np.maximum(over, 0).sum())
    return ends, total
