"""The rows under a logarithmic barrier: primal-dual points, and the measures of their progress.

At the solution, the rows and links satisfy `A (totals, separators) + slack - elastic = rhs`. Every
row is elastic: it may be violated at a cost, which caps its dual. So the barrier problem always has
an interior. Profits are scaled to about 1 and totals to customers, so the constants have no units.

The terms are those of Wright, "Primal-Dual Interior-Point Methods" (SIAM, 1997).
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.rows import Rows
from earmark._runtime.arrays import Bools, Floats, dot

_DUAL_CAP_RANGE = (1e-9, 1e4)  # A hard row's cap is far above any ordinary dual.
_MIN_APPROACH_RATE = 1e-9  # This keeps the step to the boundary finite.


class PrimalDualPoint(NamedTuple):
    """An iterate of the interior-point method, or a direction from one."""

    duals: Floats  # (rows + links,)
    slack: Floats  # (rows + links,)
    elastic: Floats  # (rows + links,) Each row is allowed to be violated by this much.
    separators: Floats  # (separators,)

    def moved(self, direction: "PrimalDualPoint", length: float) -> "PrimalDualPoint":
        parts = zip(self, direction, strict=True)
        return PrimalDualPoint(*(now + length * change for now, change in parts))


class Complementarity(NamedTuple):
    """Each row's two complementarity products.

    On the central path, each product equals the barrier parameter times the row's customers.
    """

    of_slack: Floats  # (rows + links,) This is slack x dual.
    of_elastic: Floats  # (rows + links,) This is elastic x (cap - dual).


class WarmStart(NamedTuple):
    """A point partway along the central path, from which a similar problem can continue."""

    point: PrimalDualPoint  # This is about the rows that are not dense.
    smoothing: float
    dense_duals: Floats = np.empty(0)  # (dense rows,)


class Barrier:
    """The rows and links of a problem, with each one's barrier term weighted by its customers."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.matrix, self._rhs = rows.with_links()
        self.transposed = self.matrix.T.tocsr()
        link_after = rows.separators.link_after
        self.customers = np.r_[rows.customers, rows.customers[link_after]]
        penalty = np.r_[rows.penalty, np.full(len(link_after), np.inf)]
        self.dual_cap = np.clip(penalty, *_DUAL_CAP_RANGE)

    def admits(self, point: PrimalDualPoint) -> bool:
        """Return whether a point from another problem is an interior point of this one."""
        return len(point.duals) == len(self.dual_cap) and bool(np.all(point.duals < self.dual_cap))

    def initial_duals(self, around: Floats) -> Floats:
        """Return duals that charge each total about one typical profit more than `around` does."""
        totals = self._rows.total_count
        duals = np.full(len(self.dual_cap), totals / max(self._rows.matrix.nnz, totals))
        duals += self._rows.with_link_duals(around)
        return np.minimum(duals, np.maximum(self.dual_cap / 2, self.dual_cap - 1))

    def initial_point(self, duals: Floats, totals: Floats, min_slack: float) -> PrimalDualPoint:
        """Return a point with each separator at the mean of its rows, and both products equal.

        `min_slack` is a share of each row's customers.
        """
        in_rows = self._rows.separators.in_rows
        rows_per_separator = np.maximum(abs(in_rows).sum(axis=0), 1)
        separators = -(in_rows.T @ self._rows.excess(totals)) / rows_per_separator
        unused = self.unused_rhs(totals, separators)
        distance = np.maximum(np.abs(unused), min_slack * self.customers)
        slack = distance / np.maximum(duals, 1.0)
        return PrimalDualPoint(duals, slack, slack * duals / (self.dual_cap - duals), separators)

    def unused_rhs(self, totals: Floats, separators: Floats) -> Floats:
        """Return `rhs - A (totals, separators)`."""
        return self._rhs - self.matrix @ np.r_[totals, separators]

    def primal_residual(self, point: PrimalDualPoint, totals: Floats) -> Floats:
        """Return the absolute error of each row's equation."""
        return np.abs(self.unused_rhs(totals, point.separators) - point.slack + point.elastic)

    def is_binding(self, point: PrimalDualPoint) -> Bools:
        """Guess which rows bind: those whose dual is larger than their slack per customer."""
        return point.duals * self.customers > point.slack

    def complementarity(self, point: PrimalDualPoint) -> Complementarity:
        return Complementarity(
            of_slack=point.duals * point.slack,
            of_elastic=(self.dual_cap - point.duals) * point.elastic,
        )

    def parameter(self, point: PrimalDualPoint) -> float:
        """Return the barrier parameter: the mean product per customer, 0 at the optimum."""
        of_slack, of_elastic = self.complementarity(point)
        return float(np.mean((of_slack + of_elastic) / self.customers) / 2)

    def step_to_boundary(self, point: PrimalDualPoint, direction: PrimalDualPoint) -> float:
        """Return the longest step that keeps all variables >= 0, and the duals under their caps."""
        under_cap = self.dual_cap - point.duals
        relative_changes = (
            direction.duals / point.duals,
            -direction.duals / under_cap,
            direction.slack / point.slack,
            direction.elastic / point.elastic,
        )
        fastest_fall = -min(float(change.min()) for change in relative_changes)
        return 1.0 / max(_MIN_APPROACH_RATE, fastest_fall)

    def merit(self, duals: Floats, value: float, separators: Floats, parameter: float) -> float:
        """Return the dual function with its barrier, given the `value` of the units' choices."""
        rhs = self.unused_rhs(np.zeros(self._rows.total_count), separators)
        logarithms = dot(self.customers, np.log(duals * (self.dual_cap - duals)))
        return value + dot(duals, rhs) - parameter * logarithms
