"""Find each segment's tightest comparison, if possible without listing all comparisons."""

from typing import NamedTuple

import numpy as np

from earmark._campaign.rules.kinds.similarity.pairing import Comparisons, Pairing
from earmark._runtime.arrays import Floats, Ints, sorted_unique

# This many comparisons take about 100 MB.
_COMPARISONS_AT_ONCE = 2_000_000


class _Ends(NamedTuple):
    """The two segments of each of some comparisons."""

    a: Ints
    b: Ints


def tightest_comparisons(
    pairing: Pairing, values: Floats, noise: Floats, needs_total: bool
) -> tuple[Comparisons, float]:
    """Return some comparisons, and the total miss over all comparisons.

    The comparisons include each segment's tightest one as `a`, and its tightest one as `b`. The
    *tightest* comparison is the one with the greatest excess over what the rule allows.

    `values` and their rounding error `noise` are segments x slots. The total is right only if
    `needs_total` is set, since working it out means visiting every comparison.
    """
    if pairing.listed is not None:
        return pairing.listed, float(pairing.listed.missed(values, noise).sum())
    has_shortcut = not needs_total and pairing.levels_suffice(bool((values >= 0).all()))
    segments, slots = values.shape
    keys = [np.empty(0, int)]
    total = 0.0
    for slot in range(slots):
        if has_shortcut:
            ends = [
                _by_extremes(level.group, values[:, slot], pairing.ascending)
                for level in pairing.levels(slot)
            ]
        else:
            ends, missed = _by_enumeration(pairing, values, noise, slot)
            total += missed
        keys += [(a * segments + b) * slots + slot for a, b in ends]
    each_once = sorted_unique(np.concatenate(keys))
    return pairing.comparisons(*np.unravel_index(each_once, (segments, segments, slots))), total


def _by_extremes(group: Ints, value: Floats, ascending: bool) -> _Ends:
    """Pair each segment with the highest before it, and with the lowest after it, in its group."""
    in_order = np.argsort(group, kind="stable")
    a = []
    b = []
    for order in [in_order] if ascending else [in_order, in_order[::-1]]:
        highest_before, later = _highest_predecessors(order, group, value)
        lowest_after, earlier = _highest_predecessors(order[::-1], group, -value)
        a += [highest_before, earlier]
        b += [later, lowest_after]
    return _Ends(np.concatenate(a), np.concatenate(b))


def _highest_predecessors(order: Ints, group: Ints, value: Floats) -> tuple[Ints, Ints]:
    """For each segment, find the highest-valued segment of its group that precedes it in `order`.

    Return those predecessors, and then the segments that they precede. The first segment of each
    group has no predecessor, and is left out.
    """
    count = len(order)
    by_value = np.argsort(value, kind="stable")
    rank = np.argsort(by_value)
    opens_group = np.diff(group[order], prepend=-1) != 0
    # Each group's ranks are lifted above all earlier ones, so one running maximum serves them all.
    lifted = np.cumsum(opens_group) * count + rank[order]
    highest_so_far = by_value[np.maximum.accumulate(lifted) % count]
    has_predecessor = ~opens_group[1:]
    return highest_so_far[:-1][has_predecessor], order[1:][has_predecessor]


def _by_enumeration(
    pairing: Pairing, values: Floats, noise: Floats, slot: int
) -> tuple[list[_Ends], float]:
    """Find one slot's tightest comparisons and total miss by listing all, a block at a time."""
    ends = []
    total = 0.0
    for family in np.split(np.arange(len(values)), np.flatnonzero(np.diff(pairing.family)) + 1):
        blocks = min(len(family), len(family) ** 2 // _COMPARISONS_AT_ONCE + 1)
        for block in np.array_split(family, blocks):
            these = np.repeat(block, len(family))
            others = np.tile(family, len(block))
            for a, b in ((these, others), (others, these)):
                comparisons = pairing.comparisons(a, b, np.full(len(a), slot))
                excess = comparisons.excess(values)
                excess[a >= b if pairing.ascending else a == b] = -np.inf
                first_of_each = np.arange(len(block)) * len(family)
                worst = first_of_each + excess.reshape(len(block), -1).argmax(axis=1)
                worst = worst[np.isfinite(excess[worst])]
                ends.append(_Ends(a[worst], b[worst]))
            # Only the last of the two directions is added, so that each comparison counts once.
            total += float(comparisons.take(excess > 0).missed(values, noise).sum())
    return ends, total
