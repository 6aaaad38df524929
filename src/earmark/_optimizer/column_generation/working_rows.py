"""Row generation: choose the rows of the restricted master, and fix the duals of the others.

A row that is left out is relaxed in the Lagrangian way: the master pays its fixed dual for each
unit of its sum. The row joins the master once that dual is not complementary to the master's
totals. Most rows are left out at a dual of 0, so they join when they are violated.

The dense rows (see `problem.rows`) are left out at their estimated duals, since far too many of
them have a positive one. A few working rows for each total are enough to correct the totals' duals.
"""

import numpy as np

from earmark._optimizer.column_generation.master import rows_to_add
from earmark._optimizer.problem.rows import FREE_VIOLATION, Rows
from earmark._optimizer.settings.column_generation import WorkingRowSettings
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.jit import light_kernel
from earmark._runtime.tolerances import FEASIBILITY_TOL

# A hard row stays out of the master while its violation is under this share of its scale.
_HARD_ROW_NOISE = FEASIBILITY_TOL / 100


class WorkingRows:
    """The rows of the restricted master. The set only grows."""

    def __init__(
        self, rows: Rows, duals: Floats, may_bind: Bools, settings: WorkingRowSettings
    ) -> None:
        self._rows = rows
        self._settings = settings
        self._slack_share = settings.initial_slack
        self._is_working = (may_bind | (duals > 0)) & ~rows.dense
        # (rows,) The master pays these duals. A working row has 0 here.
        self.fixed_duals = np.where(rows.dense, np.minimum(duals, rows.penalty), 0.0)

        # A dual far from both 0 and the penalty belongs to a row that is likely to be just tight.
        priced = np.flatnonzero(self.fixed_duals)
        room = np.minimum(duals[priced], rows.penalty[priced] - duals[priced])
        self._add_dense(priced, room, per_total=settings.first_dense_per_total)

    @property
    def index(self) -> Ints:
        return np.flatnonzero(self._is_working)

    def extend(self, totals: Floats) -> bool:
        """Add rows whose fixed duals do not suit these totals. Return whether there were any."""
        has_violated = self._add_violated(totals)
        has_mispriced = bool(self._rows.dense.any()) and self._add_mispriced(totals)
        return has_violated or has_mispriced

    def _add_violated(self, totals: Floats) -> bool:
        """Add the violated rows that are not dense, and with them the nearly violated ones."""
        rows = self._rows.without_dense
        is_working = self._is_working[~self._rows.dense]
        slack = rows.slack(totals)
        noise = np.where(rows.hard, _HARD_ROW_NOISE, FREE_VIOLATION) * rows.scale(totals)
        violated = rows_to_add(rows, is_working, slack + noise, self._settings)
        if not len(violated):
            return False
        is_working[violated] = True
        reduced_slack = slack - self._slack_share * rows.customers
        is_working[rows_to_add(rows, is_working, reduced_slack, self._settings)] = True
        self._is_working[~self._rows.dense] = is_working
        grown = self._settings.slack_growth * self._slack_share
        self._slack_share = min(grown, self._settings.max_slack)
        return True

    def _add_mispriced(self, totals: Floats) -> bool:
        """Add dense rows that are violated below their penalty, or slack at a positive dual."""
        rows = self._rows
        excess = rows.excess(totals)
        can_improve = np.where(excess > 0, self.fixed_duals < rows.penalty, self.fixed_duals > 0)
        left_out = np.flatnonzero(can_improve & rows.dense & ~self._is_working)
        is_clear = np.abs(excess[left_out]) > FREE_VIOLATION * rows.take(left_out).scale(totals)
        mispriced = left_out[is_clear]

        best_dual = np.where(excess[mispriced] > 0, rows.penalty[mispriced], 0.0)
        part_of_gap = (best_dual - self.fixed_duals[mispriced]) * excess[mispriced]
        return self._add_dense(mispriced, part_of_gap, self._settings.new_dense_per_total)

    def _add_dense(self, candidates: Ints, priority: Floats, per_total: int) -> bool:
        """Add the candidates of highest priority, but only so many on any one total."""
        settings = self._settings
        matters = priority > settings.min_priority_share * priority.max(initial=0.0)
        if not matters.any():
            return False
        best_first = candidates[matters][np.argsort(-priority[matters], kind="stable")]
        ends = self._rows.matrix[best_first].indices.astype(np.int64).reshape(-1, 2)
        is_taken = _greedy_matching(
            ends, self._rows.total_count, settings.min_dense_per_total, per_total
        )
        self._is_working[best_first[is_taken]] = True
        self.fixed_duals[best_first[is_taken]] = 0.0
        return True


@light_kernel
def _greedy_matching(ends: Ints, nodes: int, min_degree: int, max_degree: int) -> Bools:
    """Take edges (edges, 2) in order, while both ends are under `max_degree`.

    Then take further ones, wherever an end is still under `min_degree`.
    """
    degree = np.zeros(nodes, np.int64)
    is_taken = np.zeros(len(ends), np.bool_)
    for is_topping_up in (False, True):
        for edge in range(len(ends)):
            one = ends[edge, 0]
            other = ends[edge, 1]
            if is_topping_up:
                is_wanted = min(degree[one], degree[other]) < min_degree
            else:
                is_wanted = max(degree[one], degree[other]) < max_degree
            if is_wanted and not is_taken[edge]:
                is_taken[edge] = True
                degree[one] += 1
                degree[other] += 1
    return is_taken
