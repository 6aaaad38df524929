"""Replace a soft similarity rule by a cost on each total alone, with the other totals fixed.

A total is compared with hundreds of others, its *partners*, so no search can track all its pairs.
But while the partners stay where they are, the pairs' penalties add up to a convex piecewise-linear
cost. With its breakpoints at whole numbers, the best policy is nearly a list.
"""

import numpy as np

from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import Rows
from earmark._planning.rounding.targets import is_dense
from earmark._runtime.arrays import Bools, Floats

# The cost is exact at these distances from a total, in customers, and a little too high in between.
_DISTANCES = np.array([1, 2, 4, 16, 128])
_OFFSETS = np.r_[-_DISTANCES[::-1], 0, _DISTANCES]
_NOISE = 1e-9  # a change of slope under this share of all changes is only rounding error


def is_soft_pair(rows: Rows) -> Bools:
    """Mark the soft rows that compare two totals, if there are too many for the local search."""
    return rows.dense | (is_dense(rows) & ~rows.hard)


def with_fixed_partners(problem: Problem, totals: Floats) -> Rows:
    """Return the rows with soft limits in place of the soft pairs.

    The limits charge a total what its pairs would, if it alone moved away from `totals`.
    """
    rows = problem.rows
    is_pair = is_soft_pair(rows)
    centers = np.where(problem.is_count, np.round(totals), totals)
    breakpoints = centers[:, None] + _OFFSETS
    slope = _slopes(rows.take(np.flatnonzero(is_pair)), totals, centers)
    steepening_upward = np.diff(np.maximum(slope, 0.0), prepend=0.0)
    steepening_downward = np.diff(np.minimum(slope, 0.0), append=0.0)
    return (
        rows.take(np.flatnonzero(~is_pair))
        .joined(_soft_limits(rows, 1.0, breakpoints[:, :-1], steepening_upward))
        .joined(_soft_limits(rows, -1.0, breakpoints[:, 1:], steepening_downward))
    )


def _slopes(pairs: Rows, totals: Floats, centers: Floats) -> Floats:
    """Return each total's cost per unit between its breakpoints, as totals x intervals.

    As a function of one of its totals, a row's penalty is a hinge. A hinge that lies between two
    breakpoints is divided between them, which leaves its values at all breakpoints as they are.
    """
    total = pairs.matrix.indices
    coefficient = pairs.matrix.data
    hinge = (totals - centers)[total] - np.repeat(pairs.excess(totals), 2) / coefficient
    steepening = np.repeat(pairs.penalty, 2) * np.abs(coefficient)
    place = np.interp(hinge, _OFFSETS, np.arange(len(_OFFSETS)))
    interval = np.minimum(place.astype(np.int64), len(_OFFSETS) - 2)
    in_interval = steepening * (place - interval)

    def by_interval(weights: Floats) -> Floats:
        shape = (len(totals), len(_OFFSETS) - 1)
        return np.bincount(total * shape[1] + interval, weights, np.prod(shape)).reshape(shape)

    first_slope = -np.bincount(total, steepening * (coefficient < 0), len(totals))
    passed = np.cumsum(by_interval(steepening), axis=1) - by_interval(in_interval)
    return first_slope[:, None] + passed


def _soft_limits(rows: Rows, sign: float, level: Floats, penalty: Floats) -> Rows:
    """Return the rows `sign * total <= sign * level`. Both arrays are totals x breakpoints."""
    is_noise = penalty <= _NOISE * penalty.sum(axis=1, keepdims=True)
    is_kept = ~is_noise & (penalty > 0)
    total, _ = np.nonzero(is_kept)
    return rows.bounds_on_totals(total, np.full(len(total), sign), level[is_kept], penalty[is_kept])
