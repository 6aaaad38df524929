"""PDLP's adaptive step size and primal weight, and the normalized duality gap in that weight."""

import math

import numpy as np

from earmark._optimizer.pdlp.step import ActiveUnits, Iterate, PdhgOperator, SquaredDistances

# The operator has norm 1, so this step is always safe. A smaller limit comes from rounding noise.
_SAFE_STEP = 0.5
_NO_MOVEMENT = 1e-24  # A smaller squared distance says nothing about the primal weight.
_MAX_SEARCH_STEP = 1e12  # This keeps the search for the normalized gap from overflowing.


class StepSizes:
    """The step length and the primal weight of one run, which adapt as the run takes steps."""

    def __init__(self, operator: PdhgOperator) -> None:
        self._operator = operator
        self._settings = operator.settings
        self._scratch = operator.at_zero().x
        self._length = 1.0  # The next step tries this length.
        self._primal_weight = 1.0  # This multiplies the dual step, and divides the primal step.

    def step(self, at: Iterate, active: ActiveUnits, iteration: int) -> tuple[Iterate, float]:
        """Retry until a step is no longer than its curvature allows. Return it with its length."""
        reduction = 1 - (iteration + 1) ** -self._settings.step_reduction_exponent
        growth = 1 + (iteration + 1) ** -self._settings.step_growth_exponent
        while True:
            length = self._length
            new, squares = self._trial_step(at, length, active, extrapolation=1.0)
            coupling = abs(self._operator.coupling(at, new))
            allowed = self._weighted(squares) / (2 * coupling) if coupling else math.inf
            allowed = max(allowed, _SAFE_STEP)
            self._length = min(reduction * allowed, growth * length, self._settings.max_step)
            if length <= allowed:
                return new, length

    def update_primal_weight(self, before: Iterate, after: Iterate) -> None:
        """Move the weight halfway, in logarithms, to the ratio of dual to primal movement."""
        squares = self._operator.squared_distances(before, after)
        if min(squares) >= _NO_MOVEMENT:
            ratio = math.sqrt(squares.dual / squares.primal)
            halfway = math.sqrt(self._primal_weight * ratio)
            self._primal_weight = float(np.clip(halfway, *self._settings.primal_weight_range))

    def normalized_gap(self, at: Iterate, start: Iterate) -> float:
        """Return the normalized duality gap, as in the paper's appendix A.2.

        That is the largest duality gap within a radius of `at`, over the radius, which is the
        distance from `start`. The gap is linear around `at`, so its maximum lies on the path of
        projected gradient steps.
        """
        operator = self._operator
        settings = self._settings
        radius = math.sqrt(self._weighted(operator.squared_distances(at, start)))
        length = 1.0
        reached = 0.0
        for _ in range(settings.max_gap_searches):
            far, squares = self._trial_step(at, length, operator.all_units, extrapolation=-1.0)
            reached_before = reached
            reached = math.sqrt(self._weighted(squares))
            if not reached or not radius:
                return 0.0
            is_near = abs(reached - radius) <= settings.gap_search_precision * radius
            if is_near or abs(reached - reached_before) <= settings.gap_search_stall * reached:
                break
            length = min(length * radius / reached, _MAX_SEARCH_STEP)
        gap = operator.lagrangian(primal=far, dual=at) - operator.lagrangian(primal=at, dual=far)
        return gap / max(reached, radius)

    def _trial_step(
        self, at: Iterate, length: float, active: ActiveUnits, extrapolation: float
    ) -> tuple[Iterate, SquaredDistances]:
        return self._operator.step(
            at,
            out=self._scratch,
            primal_step=length / self._primal_weight,
            dual_step=length * self._primal_weight,
            active=active,
            extrapolation=extrapolation,
        )

    def _weighted(self, squares: SquaredDistances) -> float:
        return self._primal_weight * squares.primal + squares.dual / self._primal_weight
