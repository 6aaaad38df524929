"""Find whole counts that keep rows on one count each, by bound propagation.

Each plain row bounds one count, and each comparison in a chain bounds one count by an increasing
function of another. These are monotone inequalities in two variables (Hochbaum and Naor, SIAM J.
Computing 23, 1994). The elementwise maximum of two solutions is a solution, and so is the minimum.
"""

import numpy as np

from earmark._optimizer.problem.rows import PLAIN, UPPER, Rows
from earmark._planning.settings.rounding import TargetSettings
from earmark._runtime.arrays import Floats
from earmark._runtime.tolerances import INTEGRALITY_TOL, SUM_ROUNDOFF

FROM_ABOVE = 1
FROM_BELOW = -1

# A value counts as a whole number if it misses that by at most this, plus a share of its size.
WHOLE_TOLERANCE = INTEGRALITY_TOL / 10
_RELATIVE_WHOLE_TOLERANCE = SUM_ROUNDOFF / 10


def tolerant_floor(values: Floats, size: Floats | None = None) -> Floats:
    """Round down, allowing for floating-point noise in numbers of this `size`, or of their own."""
    noise = _RELATIVE_WHOLE_TOLERANCE * np.abs(values if size is None else size)
    return np.floor(values + WHOLE_TOLERANCE + noise)


def ranges(rows: Rows, rhs: Floats) -> tuple[Floats, Floats]:
    """Return each total's low and high end, under rows on one total each with these right sides."""
    total = rows.matrix.indices
    coefficient = rows.matrix.data
    end = rhs / np.abs(coefficient)
    is_upper = coefficient > 0
    high = np.full(rows.total_count, np.inf)
    minus_low = np.full(rows.total_count, np.inf)
    np.minimum.at(high, total[is_upper], end[is_upper])
    np.minimum.at(minus_low, total[~is_upper], end[~is_upper])
    return -minus_low, high


def intervals(rows: Rows, separators: Floats) -> tuple[Floats, Floats]:
    """Return each count's least and greatest whole value, given a separator at each chain row."""
    rhs = rows.rhs - rows.role * np.where(rows.role == PLAIN, 0.0, separators)
    low, high = ranges(rows, rhs)
    return -tolerant_floor(-low), tolerant_floor(high)


def narrowed(
    rows: Rows, low: Floats, high: Floats, settings: TargetSettings
) -> tuple[Floats, Floats]:
    """Narrow the counts' ranges, without excluding any whole counts that keep the rows.

    If the propagation ends, finite ends are the least and the greatest solution. If the ends of any
    range cross, there is no solution.
    """
    for _ in range(_max_passes(rows, settings)):
        loosest_separators = np.where(
            rows.role == UPPER, rows.envelope(low).max_lower, rows.envelope(high).min_upper
        )
        least, most = intervals(rows, loosest_separators)
        if np.all((least <= low) & (high <= most)) or np.any(low > high):
            break
        low = np.maximum(low, least)
        high = np.minimum(high, most)
    return low, high


def feasible_counts(
    rows: Rows, counts: Floats, first_side: int, settings: TargetSettings
) -> Floats | None:
    """Move whole `counts` until they keep the rows. Return None if the propagation does not end.

    If no whole counts keep the rows, the result breaks some of them.

    With `first_side` FROM_ABOVE, the counts are lowered until no upper limit or comparison is
    broken, and then raised until no lower limit or comparison is. Raising breaks an upper limit
    only if no whole counts keep all rows. With FROM_BELOW, the directions are reversed.
    """
    max_passes = _max_passes(rows, settings)
    moved = _propagate(rows, counts, first_side, max_passes)
    return None if moved is None else _propagate(rows, moved, -first_side, max_passes)


def _propagate(rows: Rows, counts: Floats, side: int, max_passes: int) -> Floats | None:
    """Move the counts away from one side, until they keep all rows that limit them on that side."""
    limiting = np.flatnonzero(side * rows.matrix.data > 0)
    total = rows.matrix.indices[limiting]
    weight = np.abs(rows.matrix.data[limiting])
    for _ in range(max_passes):
        slack = tolerant_floor(rows.slack(counts)[limiting] / weight, size=counts[total])
        excess = np.zeros(len(counts))
        np.maximum.at(excess, total, -slack)
        if not excess.any():
            return counts
        counts = counts - side * excess
    return None


def _max_passes(rows: Rows, settings: TargetSettings) -> int:
    chains = int(np.count_nonzero(np.diff(rows.chain)))
    return settings.base_passes + min(chains, settings.max_chains_crossed)
