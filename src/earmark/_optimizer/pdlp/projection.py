"""The dual step of PDHG: project the totals onto the rows, and return the rows' multipliers.

A gradient step on each row's dual is slow here, because a total sits in many slack rows. So the
rows are treated as a set, like the units' choices. The projection onto that set is coordinate
ascent over the few active constraints, starting from the last multipliers.

Hildreth, "A quadratic programming procedure", Naval Research Logistics Quarterly 4 (1957).
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.rows import LOWER, PLAIN, UPPER, Rows
from earmark._optimizer.settings.pdlp import PdlpSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.jit import always_compiled_kernel, kernel


class _PaddedRows(NamedTuple):
    """The rows, padded with zeros to two terms each."""

    total: Ints  # (rows, 2)
    factor: Floats  # (rows, 2)
    rhs: Floats  # (rows,)
    penalty: Floats  # (rows,)


class _ActiveSet(NamedTuple):
    """The constraints on which the coordinate ascent works.

    For a plain row, `one` and `other` are both that row. For a chain's pairwise constraint, `one`
    is the LOWER row and `other` is the UPPER row, and the constraint is their sum.
    """

    one: Ints
    other: Ints
    dual: Floats


class RowProjection:
    """The projection onto one problem's rows. Each call starts from the last call's duals."""

    def __init__(self, rows: Rows, settings: PdlpSettings) -> None:
        self._settings = settings
        self._rows = rows
        self._duals = np.zeros(len(rows))
        self._terms = _PaddedRows(
            total=np.zeros((len(rows), 2), np.int64),
            factor=np.zeros((len(rows), 2)),
            rhs=rows.rhs,
            penalty=rows.penalty,
        )
        entries = rows.matrix.tocoo()
        within_row = np.arange(entries.nnz) - rows.matrix.indptr[entries.row]
        self._terms.total[entries.row, within_row] = entries.col
        self._terms.factor[entries.row, within_row] = entries.data

    def project(self, point: Floats, metric: Floats) -> Floats:
        """Return the duals `y` for which `point - metric * A'y` is the nearest feasible point."""
        rows = self._rows
        if not len(rows):
            return self._duals
        settings = self._settings
        for _ in range(settings.active_set_updates):
            totals = point - metric * (rows.transposed @ self._duals)
            active = self._active_set(totals)
            _coordinate_ascent(
                active,
                self._terms,
                totals,
                metric,
                settings.max_projection_cycles,
                settings.projection_tolerance,
            )
            has_two_rows = active.one != active.other
            ends = np.r_[active.one, active.other[has_two_rows]]
            duals = np.r_[active.dual, active.dual[has_two_rows]]
            self._duals = np.bincount(ends, duals, len(rows)).astype(float)
        return self._duals

    def _active_set(self, totals: Floats) -> _ActiveSet:
        """Return the constraints that have a positive dual or are violated."""
        rows = self._rows
        excess = rows.excess(totals)
        plain = np.flatnonzero((rows.role == PLAIN) & ((self._duals > 0) | (excess > 0)))
        with_duals = rows.comparison_duals(self._duals)
        violated_lower, violated_upper = _violated_comparisons(excess, rows.role, rows.chain)
        return _ActiveSet(
            one=np.r_[plain, with_duals.lower_row, violated_lower],
            other=np.r_[plain, with_duals.upper_row, violated_upper],
            dual=np.r_[self._duals[plain], with_duals.dual, np.zeros(len(violated_upper))],
        )


@kernel
def _violated_comparisons(excess: Floats, role: Ints, chain: Ints) -> tuple[Ints, Ints]:
    """Return violated comparisons of a LOWER with an UPPER row.

    A backward scan pairs each LOWER row with its tightest UPPER row, and a forward scan pairs each
    UPPER row with its tightest LOWER row.
    """
    rows = len(excess)
    lower_row = np.empty(rows, np.int64)
    upper_row = np.empty(rows, np.int64)
    count = 0
    for is_forward in (False, True):
        tracked_role = LOWER if is_forward else UPPER
        tightest = -1
        for k in range(rows):
            row = k if is_forward else rows - 1 - k
            if tightest >= 0 and chain[row] != chain[tightest]:
                tightest = -1
            if role[row] == tracked_role:
                if tightest < 0 or excess[row] > excess[tightest]:
                    tightest = row
            elif role[row] != PLAIN and tightest >= 0 and excess[row] + excess[tightest] > 0:
                lower_row[count] = min(row, tightest)
                upper_row[count] = max(row, tightest)
                count += 1
    return lower_row[:count], upper_row[:count]


@always_compiled_kernel
def _coordinate_ascent(
    active: _ActiveSet,
    rows: _PaddedRows,
    totals: Floats,
    metric: Floats,
    max_cycles: int,
    tolerance: float,
) -> None:
    """Give each constraint in turn the dual that just repairs it, and move `totals` to match."""
    first_change = 0.0
    for cycle in range(max_cycles):
        largest_change = 0.0
        for k in range(len(active.dual)):
            one = active.one[k]
            other = active.other[k]
            is_plain = one == other
            right_term = 1 if is_plain else 0
            left = rows.total[one, 0]
            left_factor = rows.factor[one, 0]
            right = rows.total[other, right_term]
            right_factor = rows.factor[other, right_term]

            excess = left_factor * totals[left] + right_factor * totals[right] - rows.rhs[one]
            if not is_plain:
                excess -= rows.rhs[other]
            if left == right:
                left_factor += right_factor
                right_factor = 0.0
            curvature = (
                left_factor * left_factor * metric[left]
                + right_factor * right_factor * metric[right]
            )
            wanted = active.dual[k] + excess / (curvature if curvature > 0 else 1.0)
            change = min(max(wanted, 0.0), rows.penalty[other]) - active.dual[k]

            active.dual[k] += change
            totals[left] -= change * left_factor * metric[left]
            totals[right] -= change * right_factor * metric[right]
            largest_change = max(largest_change, abs(change))
        if cycle == 0:
            first_change = largest_change
        if largest_change <= tolerance * first_change:
            break
