"""Estimate the duals of the dense rows by coordinate descent.

A soft rule that compares all pairs of segments has hundreds of rows on each total. Under the
barrier, those rows would fill the KKT system. But their duals have only a box to stay in, and each
one is charged to two totals. So each Newton step minimizes its quadratic model of the smoothed dual
over them one at a time, while the other rows' duals are held fixed. The sweeps over the rows have
Nesterov's momentum, which restarts whenever the model's value rises.

Hsieh, Chang, Lin, Keerthi and Sundararajan, "A dual coordinate descent method for large-scale
linear SVM", ICML (2008). O'Donoghue and Candès, "Adaptive restart for accelerated gradient
schemes", Foundations of Computational Mathematics 15 (2015).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.problem.rows import Rows
from earmark._optimizer.settings.newton import CoordinateDescentSettings
from earmark._runtime.arrays import Floats, Ints, dot
from earmark._runtime.jit import light_kernel


class DenseDuals(NamedTuple):
    """The dense rows' duals, and the two sums through which they enter the dual function."""

    by_row: Floats  # (dense rows,)
    by_total: Floats  # (totals,) The rows charge this for a unit of each total.
    rhs_term: float  # This is the sum of each dual times its row's right-hand side.

    def toward(self, end: "DenseDuals", share: float) -> "DenseDuals":
        """Return the duals that lie this share of the way to `end`."""
        if share == 1:
            return end
        return DenseDuals(
            by_row=self.by_row + share * (end.by_row - self.by_row),
            by_total=self.by_total + share * (end.by_total - self.by_total),
            rhs_term=self.rhs_term + share * (end.rhs_term - self.rhs_term),
        )


class DenseStep(NamedTuple):
    """The dense rows' part of one Newton step."""

    duals: DenseDuals
    totals: Floats  # (totals,) The Hessian predicts these totals at the new duals.
    dual_change: float  # The dual of a total in the dense rows changes by this much on average.


class _TwoTermRows(NamedTuple):
    total: Ints  # (rows, 2)
    coefficient: Floats  # (rows, 2)
    rhs: Floats  # (rows,)
    penalty: Floats  # (rows,)


class CoordinateDescent:
    """The dense rows of a problem, and the descent on their duals."""

    def __init__(self, rows: Rows, settings: CoordinateDescentSettings) -> None:
        self._settings = settings
        dense = np.flatnonzero(rows.dense)
        self._matrix = rows.matrix[dense]
        self._rows = _TwoTermRows(
            total=self._matrix.indices.astype(np.uint32).reshape(-1, 2),
            coefficient=self._matrix.data.reshape(-1, 2),
            rhs=rows.rhs[dense],
            penalty=rows.penalty[dense],
        )
        self._is_compared = np.bincount(self._matrix.indices, minlength=rows.total_count) > 0
        self._customers = rows.customers_by_total
        self.row_count = len(dense)
        self.compared_totals = int(self._is_compared.sum())

    def feasible_duals(self, by_row: Floats) -> DenseDuals:
        by_row = np.clip(by_row, 0.0, self._rows.penalty)
        return DenseDuals(by_row, self._matrix.T @ by_row, dot(by_row, self._rows.rhs))

    def step(
        self,
        start: DenseDuals,
        totals: Floats,
        hessian: sparse.csr_array,
        smoothing: float,
    ) -> DenseStep:
        """Minimize the damped quadratic model that has these totals and this Hessian at `start`."""
        damped = hessian + sparse.diags_array(self._damping(totals, smoothing))
        movable = self._movable_rows(start.by_row, totals)
        rows = _TwoTermRows(*(field.take(movable, axis=0) for field in self._rows))
        before = start.by_row[movable]
        after, change = self._descend(rows, before, totals, damped)

        by_row = start.by_row.copy()
        by_row[movable] = after
        rhs_term = start.rhs_term + dot(after - before, rows.rhs)
        return DenseStep(
            duals=DenseDuals(by_row, start.by_total + change, rhs_term),
            totals=totals - hessian @ change,
            dual_change=float(np.abs(change).sum()) / self.compared_totals,
        )

    def _damping(self, totals: Floats, smoothing: float) -> Floats:
        settings = self._settings
        for_size = settings.damping_per_total * np.abs(totals)
        for_first_steps = settings.damping_per_customer * smoothing * self._customers
        return np.maximum(np.maximum(for_size, for_first_steps), settings.min_near_ties / smoothing)

    def _movable_rows(self, duals: Floats, totals: Floats) -> Ints:
        """Return the rows whose duals are not held at an end of their box, in shuffled order."""
        is_violated = self._matrix @ totals > self._rows.rhs
        is_movable = np.where(is_violated, duals < self._rows.penalty, duals > 0)
        return np.random.default_rng(0).permutation(np.flatnonzero(is_movable))

    def _descend(
        self, rows: _TwoTermRows, start: Floats, totals: Floats, hessian: sparse.csr_array
    ) -> tuple[Floats, Floats]:
        """Return the rows' new duals, and the change in the totals' duals.

        Within a sweep, the Hessian is replaced by a diagonal matrix that is at least as large.
        """
        root = np.sqrt(hessian.diagonal())
        curvature = root * (abs(hessian) @ (self._is_compared / root))
        duals = start.copy()
        last_duals = start.copy()
        change = last_change = np.zeros(len(totals))
        last_value = np.inf
        descents = 0  # This many sweeps in a row have not raised the model's value.
        for _ in range(self._settings.sweeps):
            momentum = descents / (descents + 3)
            extrapolated = change + momentum * (change - last_change)
            last_change = change
            change = extrapolated
            _sweep(duals, last_duals, momentum, rows, totals - hessian @ change, curvature, change)
            value = dot(duals, rows.rhs) + dot(change, hessian @ change / 2 - totals)
            descents = descents + 1 if value <= last_value else 0
            last_value = value
        return duals, change


@light_kernel
def _sweep(
    duals: Floats,
    last_duals: Floats,
    momentum: float,
    rows: _TwoTermRows,
    totals: Floats,
    curvature: Floats,
    total_dual_change: Floats,
) -> None:
    """Extrapolate each dual by the momentum, and then move it to the best value in its box.

    `totals` and `total_dual_change` must include the extrapolation already. Both are kept up to
    date.
    """
    for row in range(len(duals)):
        one = rows.total[row, 0]
        other = rows.total[row, 1]
        on_one = rows.coefficient[row, 0]
        on_other = rows.coefficient[row, 1]
        response_of_one = on_one * curvature[one]
        response_of_other = on_other * curvature[other]
        dual_per_excess = 1.0 / (on_one * response_of_one + on_other * response_of_other)
        excess = on_one * totals[one] + on_other * totals[other] - rows.rhs[row]

        extrapolated = duals[row] + momentum * (duals[row] - last_duals[row])
        last_duals[row] = duals[row]
        duals[row] = min(max(extrapolated + excess * dual_per_excess, 0.0), rows.penalty[row])

        step = duals[row] - extrapolated
        totals[one] -= response_of_one * step
        totals[other] -= response_of_other * step
        total_dual_change[one] += on_one * step
        total_dual_change[other] += on_other * step
