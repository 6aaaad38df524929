"""The trust region that stabilizes the master's duals: a box around the best duals so far.

Marsten, Hogan and Blankenship, "The Boxstep method for large-scale optimization", Operations
Research 23 (1975).
"""

import numpy as np

from earmark._optimizer.column_generation.master import DualBox
from earmark._optimizer.settings.column_generation import TrustRegionSettings
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.tolerances import ROUNDOFF

_EDGE_SHARE = 1 - 1e-6  # A dual that has moved this share of the radius has reached the edge.
_MAX_RADIUS = 1e18  # The radius is a cost in the master, and HiGHS takes 1e20 for infinite.


class TrustRegion:
    """A radius for each row's dual. The radii only grow."""

    def __init__(self, dual_error: Floats, settings: TrustRegionSettings) -> None:
        self._settings = settings
        self._radius = settings.initial_radius * dual_error
        self._is_widened = np.zeros(len(dual_error), bool)

    def around(self, center: Floats, guess: Floats) -> DualBox:
        low = np.maximum(center - self._radius, 0.0)
        return DualBox(guess, low, high=center + self._radius)

    def touches_edge(self, duals: Floats, center: Floats) -> Bools:
        """Return which rows' duals are on the edge of a region that can still grow."""
        return self._has_moved(duals, center, _EDGE_SHARE)

    def nears_edge(self, duals: Floats, center: Floats) -> Bools:
        """Return which rows' duals have gone much of the way to an edge that can still grow."""
        return self._has_moved(duals, center, self._settings.near_edge)

    def _has_moved(self, duals: Floats, center: Floats, share: float) -> Bools:
        moved = np.abs(duals - center) + ROUNDOFF * duals
        return (moved >= self._radius * share) & (self._radius < _MAX_RADIUS)

    def widen(self, rows: Bools) -> None:
        settings = self._settings
        radius = self._radius[rows]
        growth = np.where(radius < settings.fast_growth_from, settings.growth, settings.fast_growth)
        self._radius[rows] = radius * growth
        self._is_widened |= rows

    @property
    def exceeds_a_profit(self) -> bool:
        """Whether a radius has grown past a typical profit, as it must if there is no policy."""
        return bool(np.any(self._radius[self._is_widened] > 1.0))
