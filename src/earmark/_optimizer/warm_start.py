"""Start the Newton phase of a problem with fewer rows from the optimum of the whole problem.

An optimum lies on the boundary, where an interior-point method cannot move. So each row's dual and
slack are pushed inside, onto the central path at a smoothing as wide as the duals' likely move.
"""

from dataclasses import replace

import numpy as np

from earmark._optimizer.newton.barrier import Barrier, PrimalDualPoint, WarmStart
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import Rows
from earmark._optimizer.settings.newton import ScheduleSettings
from earmark._optimizer.solution import Solution
from earmark._runtime.arrays import Floats, Ints


class RelaxationStarts:
    """Warm starts for the relaxations of a solved problem, which lack some of its rows."""

    def __init__(self, problem: Problem, solution: Solution, settings: ScheduleSettings) -> None:
        assert solution.policy is not None and solution.duals is not None
        self._problem = problem
        self._duals = solution.duals
        self._min_smoothing = solution.smoothing
        self._settings = settings
        profit, self._totals = passes.profit_and_totals(problem, solution.policy)
        self._value = problem.profit_scale * profit - problem.rows.penalty_paid(self._totals)

    def on_rows(self, kept: Ints, max_smoothing: float) -> WarmStart | None:
        """Return a start for these rows, or None if the duals are likely to move too far for one.

        If all reduced profits move by `s`, about that share of the customers gain about `s` each.
        The dual bound at the old duals then exceeds the old value by about `customers * s**2`, and
        that gain gives an estimate of `s`.
        """
        problem = replace(self._problem, rows=self._problem.rows.take(kept))
        duals = self._duals[kept]
        gain = max(passes.dual_bound(problem, duals) - self._value, 0.0)
        smoothing = max(float(np.sqrt(gain / problem.customers)), self._min_smoothing)
        if smoothing > max_smoothing or not len(kept):
            return None
        parameter = (smoothing / self._settings.smoothing_per_root_barrier) ** 2
        dense = problem.rows.dense
        point = _central_point(problem.rows.without_dense, duals[~dense], self._totals, parameter)
        return WarmStart(point, smoothing, duals[dense])


def _central_point(rows: Rows, duals: Floats, totals: Floats, parameter: float) -> PrimalDualPoint:
    """Return a point on the central path at the barrier `parameter`, near these duals and totals.

    For each row, the dual times the slack per customer becomes `parameter`. The dual minus that
    slack stays as it was, unless the dual would come too near its cap.
    """
    barrier = Barrier(rows)
    in_rows = abs(rows.separators.in_rows)
    separators = (in_rows.T @ rows.mid_separators(totals)) / np.maximum(in_rows.sum(axis=0), 1)
    slack = np.maximum(barrier.unused_rhs(totals, separators), 0.0) / barrier.customers
    difference = rows.with_link_duals(duals) - slack
    root = np.sqrt(difference**2 + 4 * parameter)
    larger = (root + np.abs(difference)) / 2  # This is the larger of the new dual and slack.
    inside = np.where(difference > 0, larger, parameter / larger)
    cap = barrier.dual_cap
    inside = np.minimum(inside, np.maximum(cap / 2, cap - np.sqrt(parameter)))
    product = parameter * barrier.customers
    return PrimalDualPoint(inside, product / inside, product / (cap - inside), separators)
