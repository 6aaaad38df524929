"""The search direction of a Newton step: Mehrotra's predictor-corrector, and Gondzio's correctors.

Each corrector is one more solve with the same factors, and needs no pricing pass.

Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
Optimization 2 (1992). Gondzio, "Multiple centrality corrections in a primal-dual method for linear
programming", Computational Optimization and Applications 6 (1996).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from earmark._optimizer.newton.barrier import Barrier, Complementarity, PrimalDualPoint
from earmark._optimizer.newton.kkt_system import KktSolve
from earmark._optimizer.settings.newton import DirectionSettings
from earmark._runtime.arrays import Floats


class SearchDirection(NamedTuple):
    change: PrimalDualPoint
    step_to_boundary: float
    target: Complementarity  # A full step aims at these complementarity products.


class NewtonEquations:
    """The optimality conditions, linearized at a point.

    `factor` takes each row's weight, and returns the function that solves the KKT system.
    """

    def __init__(
        self,
        barrier: Barrier,
        point: PrimalDualPoint,
        totals: Floats,
        factor: Callable[[Floats], KktSolve],
        settings: DirectionSettings,
    ) -> None:
        self._barrier = barrier
        self._point = point
        self._settings = settings
        self._total_count = len(totals)
        self._unused_rhs = barrier.unused_rhs(totals, point.separators)
        self._under_cap = barrier.dual_cap - point.duals
        self._slack_per_dual = point.slack / point.duals
        self._elastic_per_dual = point.elastic / self._under_cap
        # A row's weight says how strongly its dual responds to its sum.
        self._weight = 1.0 / (self._slack_per_dual + self._elastic_per_dual)
        self._solve = factor(self._weight)
        # Feasible duals cancel on each separator. What they leave there is the dual residual.
        self._dual_residual = barrier.transposed @ point.duals
        self._dual_residual[: len(totals)] = 0.0

    def search_direction(
        self, parameter: float, min_parameter: float, corrected: bool
    ) -> tuple[SearchDirection, float]:
        """Return a direction, and the barrier parameter that it aims at.

        `parameter` is the present barrier parameter. Unless `corrected`, no corrector is applied.
        """
        zeros = np.zeros(len(self._unused_rhs))
        predictor, step_to_boundary, _ = self._toward(Complementarity(zeros, zeros))
        length = min(1.0, step_to_boundary)
        predicted = self._barrier.parameter(self._point.moved(predictor, length))
        centering = np.clip((predicted / parameter) ** 2, *self._settings.centering_range)
        next_parameter = max(parameter * centering, min(min_parameter, parameter))
        central = next_parameter * self._barrier.customers
        if not corrected:
            return self._toward(Complementarity(central, central)), next_parameter

        # A predictor that does not get far says little about the error of a full step.
        trusted_change = np.sqrt(length) * predictor.duals
        target = Complementarity(
            of_slack=central - trusted_change * predictor.slack,
            of_elastic=central + trusted_change * predictor.elastic,
        )
        return self._with_centrality_correctors(self._toward(target), central), next_parameter

    def _with_centrality_correctors(
        self, direction: SearchDirection, central: Floats
    ) -> SearchDirection:
        """Lengthen the step, by steering the few rows that cut it short to the central path."""
        settings = self._settings
        low = central / settings.neighborhood
        high = central * settings.neighborhood

        def correction(product: Floats) -> Floats:
            return np.maximum(np.clip(product, low, high) - product, -high)

        for _ in range(settings.max_correctors):
            if direction.step_to_boundary > settings.long_step:
                break
            trial_length = min(1.0, direction.step_to_boundary + settings.step_increase)
            trial = self._barrier.complementarity(self._point.moved(direction.change, trial_length))
            target = Complementarity(
                of_slack=direction.target.of_slack + correction(trial.of_slack),
                of_elastic=direction.target.of_elastic + correction(trial.of_elastic),
            )
            corrected = self._toward(target)
            if corrected.step_to_boundary < direction.step_to_boundary + settings.min_step_increase:
                break
            direction = corrected
        return direction

    def _toward(self, target: Complementarity) -> SearchDirection:
        """Solve the equations for the direction whose full step reaches the target products."""
        barrier = self._barrier
        point = self._point
        new_slack = target.of_slack / point.duals
        new_elastic = target.of_elastic / self._under_cap
        residual = self._unused_rhs - new_slack + new_elastic
        right_side = barrier.transposed @ (self._weight * residual) - self._dual_residual
        primal_change = self._solve(right_side)
        dual_change = self._weight * (barrier.matrix @ primal_change - residual)
        change = PrimalDualPoint(
            duals=dual_change,
            slack=new_slack - point.slack - self._slack_per_dual * dual_change,
            elastic=new_elastic - point.elastic + self._elastic_per_dual * dual_change,
            separators=primal_change[self._total_count :],
        )
        return SearchDirection(change, barrier.step_to_boundary(point, change), target)
