"""Rows for the rounding to aim at: whole customers who land near them keep the real ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._base.tolerances import DUST, OPTIMAL, SUMMING
from earmark._problem.rows import PLAIN, Rows

_MAX_PASSES = 100
_MARGIN_IS_CHEAP = 2000  # customers


@dataclass(frozen=True)
class Target:
    rows: Rows
    prices: Array
    counting: Array  # by row: whether it is a bound on one whole count
    margin: Array  # by row: how far inside to aim, so that rounding does not break it
    impossible: bool = False  # it is proven that no whole counts keep the real rows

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
    low, high = _ends(rows.take(single), rows.limit[single])
    narrow = np.where(np.isinf(low), np.abs(high), high - low) < 2
    return rows.magnitudes @ narrow > 0


def is_crowded(rows: Rows) -> Array:
    """Rows on two totals, where each total is in too many for a move to look at them all."""
    on_two = np.diff(rows.matrix.indptr) > 1
    return on_two & (on_two.sum() > 12 * rows.matrix.shape[1])


def with_fixed_ceilings(
    rows: Rows, prices: Array, whole: Array, totals: Array, way: int
) -> Target | None:
    """Bounds and chains on counts become one interval per count, near a policy's `totals`.

    The chains then no longer tie segments together, so the LP falls apart into small ones with
    whole corners. Where whole counts clash, the ceilings give way downward if `way` is 1, and
    upward if it is -1. None if no whole counts come near, as when shares must be exactly equal.
    """
    other = ~_on_one_count(rows, whole)
    other |= np.isin(rows.chain, rows.chain[other]) & (rows.role != PLAIN)
    counts, rest = rows.take(np.flatnonzero(~other)), rows.take(np.flatnonzero(other))
    wanted, nearest = counts.midway(totals), np.round(totals)
    low, high = _intervals(counts, wanted)
    start = np.where(low <= high, np.clip(nearest, low, high), nearest)
    for lift in (0, 2, _MAX_PASSES // 2):  # settling finds nothing beyond its start
        if (anchor := _settle(counts, start + way * lift, way)) is not None:
            break
    else:
        return None
    low, high = _intervals(counts, np.clip(wanted, *counts.envelope(anchor)))

    ends = np.r_[high, -low]
    used = np.flatnonzero(np.isfinite(ends))
    eye = sparse.eye_array(len(totals), format="csr")
    bounds = sparse.vstack([eye, -eye], format="csr")[used]
    fields = (ends[used], np.inf, np.int8(PLAIN), -1, abs(bounds) @ rows.total_mass, 1.0, 0.0)
    pressure = np.maximum(bounds @ (counts.matrix.T @ prices[~other]), 0.0)
    boxed = Rows(bounds, *np.broadcast_arrays(*fields)).joined(rest)
    target = with_whole_bounds(boxed, np.r_[pressure, prices[other]], whole)
    return replace(target, impossible=bool(np.any(counts.slack(anchor) < -OPTIMAL)))


def _on_one_count(rows: Rows, whole: Array) -> Array:
    return (np.diff(rows.matrix.indptr) == 1) & (abs(rows.matrix) @ ~whole == 0) & rows.hard


def whole_part(values: Array, size: Array | None = None) -> Array:
    """Forgiving the floating-point noise in numbers of this size."""
    return np.floor(values + DUST / 10 + SUMMING / 10 * np.abs(values if size is None else size))


def _intervals(rows: Rows, ceilings: Array) -> tuple[Array, Array]:
    low, high = _ends(rows, rows.limit - rows.role * np.where(rows.role == PLAIN, 0.0, ceilings))
    return -whole_part(-low), whole_part(high)


def _ends(rows: Rows, limit: Array) -> tuple[Array, Array]:
    """Each total's range, under rows on one total each."""
    total, factor = rows.matrix.indices, rows.matrix.data
    ends = np.full((2, rows.matrix.shape[1]), np.inf)
    np.minimum.at(ends, (1 * (factor > 0), total), limit / np.abs(factor))
    return -ends[0], ends[1]


def _settle(rows: Rows, totals: Array, way: int) -> Array | None:
    """Lower counts until no upper bound or pair is broken, then raise them for the lower bounds.

    Each row bounds one count by a rising function of another, so the larger of two solutions is a
    solution. Raising therefore breaks an upper bound only if no whole counts keep all the rows.
    With a `way` of -1, all of this is upside down.
    """
    total, factor = rows.matrix.indices, rows.matrix.data
    for side in (way, -way):
        own = np.flatnonzero(side * factor > 0)
        for _ in range(_MAX_PASSES):
            room = whole_part(rows.slack(totals)[own] / np.abs(factor[own]), totals[total[own]])
            step = np.zeros(len(totals))
            np.maximum.at(step, total[own], -room)
            if not step.any():
                break
            totals = totals - side * step
        else:
            return None
    return totals
