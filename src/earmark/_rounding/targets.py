"""Rows for the rounding to aim at: whole customers who land near them keep the real ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._base.tolerances import OPTIMAL
from earmark._problem.rows import PLAIN, Rows
from earmark._rounding import counts
from earmark._rounding.counts import Leaning, whole_part

_MOST_CUTS = 4
_MARGIN_IS_CHEAP = 2000  # customers


@dataclass(frozen=True)
class Target:
    rows: Rows
    prices: Array
    counting: Array  # by row: whether it is a bound on one whole count
    margin: Array  # by row: how far inside to aim, so that rounding does not break it
    impossible: bool = False  # it is proven that no whole counts keep the real rows
    loss: float = 0.0  # a guess of what its rows cost, against the policy

    @property
    def inner(self) -> Rows:
        return self.rows.tightened(self.margin)

    def widened(self, totals: Array) -> "Target":
        """With more margin on the rows that these totals break."""
        broken = (self.rows.slack(totals) < 0) & self.rows.hard & ~self.counting
        return replace(
            self, margin=np.where(broken, np.maximum(2 * self.margin, 0.25), self.margin)
        )


def with_whole_bounds(rows: Rows, prices: Array, whole: Array) -> Target:
    """Bounds on counts move in to whole numbers.

    Rows that the search can keep only through a range for each total get half a customer a side,
    and so do those over so many customers that it costs next to nothing.
    """
    counting = _on_one_count(rows, whole) & (rows.role == PLAIN)
    step = np.where(counting, rows.magnitudes.sum(axis=1), 1.0)
    limit = np.where(counting, step * whole_part(rows.limit / step), rows.limit)
    wide = ~counting & (rows.mass > _MARGIN_IS_CHEAP) & ~_is_pinned(rows)
    ranged = rows.hard & ((rows.role != PLAIN) | is_crowded(rows) | wide)
    margin = np.where(ranged, 0.5 * rows.magnitudes.sum(axis=1), 0.0)
    return Target(replace(rows, limit=limit), prices, counting, margin)


def _is_pinned(rows: Rows) -> Array:
    """Rows with no room for a margin: a bound under one customer, or with another just opposite."""
    single = np.flatnonzero((np.diff(rows.matrix.indptr) == 1) & (rows.role == PLAIN))
    low, high = counts.ends(rows.take(single), rows.limit[single])
    narrow = np.where(np.isinf(low), np.abs(high), high - low) < 2
    return rows.magnitudes @ narrow > 0


def is_crowded(rows: Rows) -> Array:
    """Rows on two totals, where each total is in too many for a move to look at them all."""
    on_two = np.diff(rows.matrix.indptr) > 1
    return on_two & (on_two.sum() > 12 * rows.matrix.shape[1])


def with_fixed_ceilings(
    rows: Rows, prices: Array, whole: Array, totals: Array, small_loss: float
) -> Target | None:
    """Bounds and chains on counts become one interval per count, near a policy's `totals`.

    The chains then no longer tie segments together, so the LP falls apart into small ones with
    whole corners. None if no whole counts come near, as when shares must be exactly equal.
    """
    other = ~_on_one_count(rows, whole)
    other |= np.isin(rows.chain, rows.chain[other]) & (rows.role != PLAIN)
    own, rest = rows.take(np.flatnonzero(~other)), rows.take(np.flatnonzero(other))
    on_totals = own.transposed @ prices[~other]
    if (fixed := _fix(own, Leaning(totals, on_totals, rows.total_mass), small_loss)) is None:
        return None
    low, high = fixed.low, fixed.high

    ends = np.r_[high, -low]
    used = np.flatnonzero(np.isfinite(ends))
    eye = sparse.eye_array(len(totals), format="csr")
    bounds = sparse.vstack([eye, -eye], format="csr")[used]
    fields = (ends[used], np.inf, np.int8(PLAIN), -1, abs(bounds) @ rows.total_mass, 1.0, 0.0)
    pressure = np.maximum(bounds @ on_totals, 0.0)
    boxed = Rows(bounds, *np.broadcast_arrays(*fields)).joined(rest)
    target = with_whole_bounds(boxed, np.r_[pressure, prices[other]], whole)
    return replace(target, impossible=fixed.broken, loss=fixed.loss)


class _Fixed(NamedTuple):
    broken: bool  # whether its counts break a row
    loss: float
    counts: Array
    ceilings: Array
    low: Array
    high: Array


def _fix(rows: Rows, leaning: Leaning, small_loss: float) -> _Fixed | None:
    """Where whole counts clash, the ceilings give way, downward or upward as costs least."""
    wanted, nearest = rows.midway(leaning.totals), np.round(leaning.totals)
    low, high = counts.intervals(rows, wanted)
    start = np.where(low <= high, np.clip(nearest, low, high), nearest)

    def around(anchor: Array) -> _Fixed:
        ceilings = np.clip(wanted, *rows.envelope(anchor))
        low, high = counts.intervals(rows, ceilings)
        broken = bool(np.any(rows.slack(anchor) < -OPTIMAL))
        return _Fixed(broken, leaning.loss(low, high), anchor, ceilings, low, high)

    def settled(way: int) -> _Fixed | None:
        lifts = (0, 2, counts.MAX_PASSES // 2)  # settling finds nothing beyond its start
        anchors = (counts.settle(rows, start + way * lift, way) for lift in lifts)
        return next((around(anchor) for anchor in anchors if anchor is not None), None)

    best = settled(1)
    if best is None or (best.loss > small_loss and not best.broken):
        best = min(filter(None, [best, settled(-1)]), key=lambda own: own[:2], default=None)
    for _ in range(_MOST_CUTS):
        if best is None or best.broken or not best.loss > small_loss or not rows.chained:
            break
        before, found = best, around(counts.best_near(rows, best.counts, best.ceilings, leaning))
        best = min(best, found, key=lambda own: own[:2])
        if best.loss > 0.98 * before.loss:
            break
    return best


def _on_one_count(rows: Rows, whole: Array) -> Array:
    return (np.diff(rows.matrix.indptr) == 1) & (abs(rows.matrix) @ ~whole == 0) & rows.hard
