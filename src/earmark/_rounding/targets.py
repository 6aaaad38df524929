"""Rows for the rounding to aim at: whole customers who land near them keep the real ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from earmark._problem.arrays import Array
from earmark._problem.rows import PLAIN, Rows

_MAX_PASSES = 100


@dataclass(frozen=True)
class Aim:
    rows: Rows
    prices: Array
    counting: Array  # by row: whether it is a bound on one whole count
    margin: Array  # by row: how far inside to aim, so that rounding does not break it
    impossible: bool = False  # it is proven that no whole counts keep the real rows

    def widened(self, totals: Array) -> "Aim":
        """With twice the margin on the rows that these totals break."""
        return replace(self, margin=self.margin * np.where(self.rows.slack(totals) < 0, 2.0, 1.0))


def with_margins(rows: Rows, prices: Array, whole: Array) -> Aim:
    """Bounds on counts move in to whole numbers; other rows keep half a customer a side."""
    counting = _on_one_count(rows, whole) & (rows.role == PLAIN)
    limit = np.where(counting, _floor(rows.limit), rows.limit)
    margin = np.where(counting | ~rows.hard, 0.0, 0.5 * abs(rows.matrix).sum(axis=1))
    return Aim(replace(rows, limit=limit), prices, counting, margin)


def with_fixed_ceilings(rows: Rows, prices: Array, whole: Array, totals: Array) -> Aim | None:
    """Bounds and chains on counts become one interval per count, near a policy's `totals`.

    The chains then no longer tie segments together, so the LP falls apart into small ones with
    whole corners. None if no whole counts come near, as when shares must be exactly equal.
    """
    other = ~_on_one_count(rows, whole)
    other |= np.isin(rows.chain, rows.chain[other]) & (rows.role != PLAIN)
    counts, rest = rows.take(np.flatnonzero(~other)), rows.take(np.flatnonzero(other))
    wanted, nearest = counts.midway(totals), np.round(totals)
    low, high = _intervals(counts, wanted)
    start = np.where(low <= high, np.clip(nearest, low, high), nearest)
    for lift in (0, 2, _MAX_PASSES // 2):  # settling finds nothing above its start
        if (anchor := _settle(counts, start + lift)) is not None:
            break
    else:
        return None
    low, high = _intervals(counts, np.clip(wanted, *counts.envelope(anchor)))

    ends = np.r_[high, -low]
    used = np.flatnonzero(np.isfinite(ends))
    eye = sparse.eye_array(len(totals), format="csr")
    bounds = sparse.vstack([eye, -eye], format="csr")[used]
    fields = (ends[used], np.inf, np.int8(PLAIN), -1, abs(bounds) @ rows.total_mass)
    pressure = np.maximum(bounds @ (counts.matrix.T @ prices[~other]), 0.0)
    boxed = Rows(bounds, *np.broadcast_arrays(*fields)).joined(rest)
    aim = with_margins(boxed, np.r_[pressure, prices[other]], whole)
    return replace(aim, impossible=bool(np.any(counts.slack(anchor) < -1e-6)))


def _on_one_count(rows: Rows, whole: Array) -> Array:
    return (np.diff(rows.matrix.indptr) == 1) & (abs(rows.matrix) @ ~whole == 0) & rows.hard


def _floor(values: Array, size: Array | None = None) -> Array:
    """Forgiving the floating-point noise in numbers of this size."""
    return np.floor(values + 1e-10 + 1e-13 * np.abs(values if size is None else size))


def _intervals(rows: Rows, ceilings: Array) -> tuple[Array, Array]:
    total, factor = rows.matrix.indices, rows.matrix.data
    end = (rows.limit - rows.role * np.where(rows.role == PLAIN, 0.0, ceilings)) / np.abs(factor)
    ends = np.full((2, rows.matrix.shape[1]), np.inf)
    np.minimum.at(ends, (1 * (factor > 0), total), _floor(end))
    return -ends[0], ends[1]


def _settle(rows: Rows, totals: Array) -> Array | None:
    """Lower counts until no upper bound or pair is broken, then raise them for the lower bounds.

    Each row bounds one count by a rising function of another, so the larger of two solutions is a
    solution. Raising therefore breaks an upper bound only if no whole counts keep all the rows.
    """
    total, factor = rows.matrix.indices, rows.matrix.data
    for side in (1.0, -1.0):
        own = np.flatnonzero(side * factor > 0)
        for _ in range(_MAX_PASSES):
            room = _floor(rows.slack(totals)[own] / np.abs(factor[own]), totals[total[own]])
            step = np.zeros(len(totals))
            np.maximum.at(step, total[own], -room)
            if not step.any():
                break
            totals = totals - side * step
        else:
            return None
    return totals
