"""Replace a soft similarity rule by a cost on each total alone, with the other totals fixed.

A total is compared with hundreds of others, its *partners*, so no search can track all its
comparisons. But while the partners stay where they are, the comparisons' penalties add up to a
convex piecewise-linear cost. For a count, that cost's breakpoints are put at whole numbers, so the
best policy under it leaves few customers to round.
"""

import numpy as np

from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import Rows
from earmark._planning.rounding.targets import is_dense
from earmark._planning.settings.rounding import SoftComparisonSettings
from earmark._runtime.arrays import Bools, Floats, Ints

_NOISE = 1e-9  # a change of slope under this share of all changes is only rounding error


def is_soft_comparison(rows: Rows) -> Bools:
    """Mark the soft rows that compare two totals, if there are too many for the local search."""
    return rows.dense | (is_dense(rows) & ~rows.hard)


def with_fixed_partners(problem: Problem, totals: Floats, settings: SoftComparisonSettings) -> Rows:
    """Return the rows with soft limits in place of the soft comparisons.

    The limits charge a total what its comparisons would, if it alone moved away from `totals`.
    """
    rows = problem.rows
    is_replaced = is_soft_comparison(rows)
    distances = np.array(settings.breakpoint_distances)
    offsets = np.r_[-distances[::-1], 0, distances]
    centers = np.where(problem.is_count, np.round(totals), totals)
    slope = _slopes(rows.take(np.flatnonzero(is_replaced)), totals, centers, offsets)

    breakpoints = centers[:, None] + offsets
    steepening_upward = np.diff(np.maximum(slope, 0.0), prepend=0.0)
    steepening_downward = np.diff(np.minimum(slope, 0.0), append=0.0)
    return (
        rows.take(np.flatnonzero(~is_replaced))
        .joined(_soft_limits(rows, 1.0, breakpoints[:, :-1], steepening_upward))
        .joined(_soft_limits(rows, -1.0, breakpoints[:, 1:], steepening_downward))
    )


def _slopes(comparisons: Rows, totals: Floats, centers: Floats, offsets: Ints) -> Floats:
    """Return each total's cost per unit between its breakpoints, as totals x intervals.

    As a function of one of its totals, a row's penalty is a hinge. A hinge steepens all intervals
    above it, and its own interval by the share of that interval which lies above it.
    """
    total = comparisons.matrix.indices
    coefficient = comparisons.matrix.data
    steepening = np.repeat(comparisons.penalty, 2) * np.abs(coefficient)
    hinge = (totals - centers)[total] - np.repeat(comparisons.excess(totals), 2) / coefficient

    intervals = len(offsets) - 1
    place = np.interp(hinge, offsets, np.arange(intervals + 1))
    interval = np.minimum(place.astype(np.int64), intervals - 1)
    entry = total * intervals + interval
    whole, below_hinge = (
        np.bincount(entry, weights, len(totals) * intervals).reshape(-1, intervals)
        for weights in (steepening, steepening * (place - interval))
    )
    first_slope = -np.bincount(total, steepening * (coefficient < 0), len(totals))
    return first_slope[:, None] + np.cumsum(whole, axis=1) - below_hinge


def _soft_limits(rows: Rows, sign: float, level: Floats, penalty: Floats) -> Rows:
    """Return rows `sign * total <= sign * level`. `level` and `penalty` are totals x intervals."""
    is_noise = penalty <= _NOISE * penalty.sum(axis=1, keepdims=True)
    is_kept = ~is_noise & (penalty > 0)
    total, _ = np.nonzero(is_kept)
    return rows.limits_on_totals(total, np.full(len(total), sign), level[is_kept], penalty[is_kept])
