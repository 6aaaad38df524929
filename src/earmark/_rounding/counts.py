"""Whole counts that keep rows on one count each: any such counts, and the best ones near them.

Each row, and each pair in a chain, bounds one count by a rising function of another. So the larger
of two solutions is a solution, and the best one under a cost for each count is a minimum cut.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, owners, run_starts, spans, starts
from earmark._base.tolerances import DUST, SUMMING
from earmark._problem.rows import CAP, FEED, PLAIN, Rows

MAX_PASSES = 100
_REACH, _MOST_STEPS = 0.01, 6  # of one cut: a share of a count's customers; and customers
_UNCUTTABLE = 2**30


class Leaning(NamedTuple):
    """What counts earn near a policy's: their prices, falling as the keenest customers run out."""

    totals: Array
    prices: Array
    mass: Array

    def slope(self, at: Array, total: Array | slice = slice(None)) -> Array:
        return self.prices[total] - (at - self.totals[total]) / self.mass[total]

    def loss(self, low: Array, high: Array) -> float:
        """Against the policy, with each count at its best within an interval."""
        best = np.clip(self.totals + self.prices * self.mass, low, high)
        return float(np.sum((self.totals - best) * self.slope((self.totals + best) / 2)))


def whole_part(values: Array, size: Array | None = None) -> Array:
    """Forgiving the floating-point noise in numbers of this size."""
    return np.floor(values + DUST / 10 + SUMMING / 10 * np.abs(values if size is None else size))


def ends(rows: Rows, limit: Array) -> tuple[Array, Array]:
    """Each total's range."""
    total, factor = rows.matrix.indices, rows.matrix.data
    found = np.full((2, rows.matrix.shape[1]), np.inf)
    np.minimum.at(found, (1 * (factor > 0), total), limit / np.abs(factor))
    return -found[0], found[1]


def intervals(rows: Rows, ceilings: Array) -> tuple[Array, Array]:
    """Each count's whole range, given a ceiling at each chain row."""
    low, high = ends(rows, rows.limit - rows.role * np.where(rows.role == PLAIN, 0.0, ceilings))
    return -whole_part(-low), whole_part(high)


def settle(rows: Rows, totals: Array, way: int) -> Array | None:
    """Lower counts until no upper bound or pair is broken, then raise them for the lower bounds.

    Raising breaks an upper bound only if no whole counts keep all the rows. With a `way` of -1,
    all of this is upside down.
    """
    total, factor = rows.matrix.indices, rows.matrix.data
    for side in (way, -way):
        own = np.flatnonzero(side * factor > 0)
        for _ in range(MAX_PASSES):
            room = whole_part(rows.slack(totals)[own] / np.abs(factor[own]), totals[total[own]])
            step = np.zeros(len(totals))
            np.maximum.at(step, total[own], -room)
            if not step.any():
                break
            totals = totals - side * step
        else:
            return None
    return totals


def best_near(rows: Rows, counts: Array, ceilings: Array, leaning: Leaning) -> Array:
    """`counts` keep the rows, at these `ceilings`. A rising chain keeps them as they are."""
    rising = rows.chain[rows.ceilings.link_after]
    free = (rows.role != PLAIN) & ~np.isin(rows.chain, rising)
    chains, reach = rows.take(np.flatnonzero(free)), np.ceil(_REACH * leaning.mass)
    reach = np.minimum(reach, _MOST_STEPS) * (chains.magnitudes.sum(axis=0) > 0)
    low, high = intervals(rows.take(np.flatnonzero(~free)), ceilings[~free])
    low = np.minimum(np.maximum(np.maximum(low, 0.0), counts - reach), counts)
    high = np.maximum(np.minimum(high, counts + reach), counts)
    low, high = _narrowed(chains, low, high)
    first = starts((high - low).astype(int))
    if not first[-1]:
        return counts

    # A node says that a count is at least its `level`.
    total = owners(first)
    level = low[total] + 1 + np.arange(len(total)) - first[total]
    higher = np.flatnonzero(np.diff(total) == 0) + 1
    tail, head = _implications(chains, first, level, low, high)
    chosen = _best_closure(
        leaning.slope(level - 0.5, total), np.r_[higher, tail], np.r_[higher - 1, head]
    )
    return low + np.bincount(total[chosen], minlength=len(low))


def _narrowed(chains: Rows, low: Array, high: Array) -> tuple[Array, Array]:
    """The least solution above `low` and the largest under `high`, where there is one between."""
    for _ in range(MAX_PASSES):
        ceilings = np.where(chains.role == CAP, chains.envelope(low)[0], chains.envelope(high)[1])
        least, most = intervals(chains, ceilings)
        if np.all((least <= low) & (high <= most)):
            break
        low, high = np.maximum(low, least), np.minimum(high, most)
    return low, np.maximum(low, high)


def _implications(
    chains: Rows, first: Array, level: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """A feed's level lifts the ceiling, which lifts every count whose roof it passes.

    The ceilings' own nodes are numbered after the counts'.
    """
    total = chains.matrix.indices
    steps = np.diff(first)[total]
    node, row = spans(first[total], steps), np.repeat(np.arange(len(chains)), steps)
    feeds, factor, limit = chains.role[row] == FEED, chains.matrix.data[row], chains.limit[row]
    height = np.where(
        feeds, factor * (level[node] - DUST / 10) - limit, limit - factor * (level[node] - 1)
    )
    edges = run_starts(chains.chain)
    own = owners(edges)[row]
    lowest_roof = chains.envelope(low)[1][edges[:-1]]
    highest_feed = chains.envelope(high)[0][edges[1:] - 1]
    matters = np.flatnonzero(np.where(feeds, height > lowest_roof[own], height < highest_feed[own]))
    order = matters[np.lexsort((~feeds[matters], height[matters], own[matters]))]
    node, feeds, same = node[order], feeds[order], np.diff(own[order], prepend=-1) == 0
    new = ~same | (~feeds & np.roll(feeds, 1))
    ceiling = len(level) + np.cumsum(new) - 1
    above = ceiling[new & same]
    return (
        np.r_[np.where(feeds, node, ceiling), above],
        np.r_[np.where(feeds, ceiling, node), above - 1],
    )


def _best_closure(gain: Array, tail: Array, head: Array) -> Array:
    """The nodes with the most gain, where a `tail` brings its `head`. Later nodes gain nothing."""
    source = max(len(gain), int(np.r_[tail, head].max(initial=0)) + 1)
    worth = np.round(gain * (_UNCUTTABLE / 2 / max(np.abs(gain).sum(), DUST)))
    node = np.arange(len(gain))
    room = np.r_[np.full(len(tail), _UNCUTTABLE), np.abs(worth)].astype(np.int32)
    tail = np.r_[tail, np.where(worth > 0, source, node)].astype(np.int32)
    head = np.r_[head, np.where(worth > 0, node, source + 1)].astype(np.int32)
    graph = sparse.csr_array((room, (tail, head)), (source + 2,) * 2)
    left = graph - sparse.csgraph.maximum_flow(graph, source, source + 1).flow
    left.eliminate_zeros()
    reached = sparse.csgraph.breadth_first_order(left, source, return_predecessors=False)
    return np.asarray(reached[reached < len(gain)])
