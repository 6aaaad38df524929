"""Screen out the units that a PDHG step cannot move. The iterates are the same without this."""

import numpy as np

from earmark._optimizer.pdlp.step import ActiveUnits, Iterate
from earmark._optimizer.pricing.screening import dual_drift, screen_units
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing
from earmark._optimizer.settings.pdlp import PdlpSettings
from earmark._runtime.engines.sharded import sum_fields

_MIN_MARGIN = 1e-9  # Units this near to a tie stay active even when the duals have not drifted.


class UnitScreen:
    """The units that may move, which stay the same until the duals drift or the screen is old."""

    def __init__(self, problem: Problem, settings: PdlpSettings) -> None:
        self._settings = settings
        self._problem = problem
        self._active: ActiveUnits | None = None
        self._age = 0
        self._screened_at = np.zeros(problem.bin_count)  # (bins,) The last screen had these duals.
        # (finest cells,) This is the largest drift since the last screen.
        self._largest_drift = np.zeros(len(problem.segment_size))
        self._max_margin = np.zeros(len(problem.segment_size))

    def expire(self) -> None:
        self._active = None

    def active(self, at: Iterate) -> ActiveUnits:
        """Return the units that may move, screening again if the last screen no longer holds."""
        pricing = self._problem.pricing(at.duals)
        drift = dual_drift(self._problem, pricing.bin_duals, self._screened_at)
        self._largest_drift = np.maximum(self._largest_drift, drift)
        self._age += 1
        is_old = self._age > self._settings.max_screen_age
        if self._active is None or is_old or np.any(drift > self._max_margin):
            self._active = self._screen(at, pricing)
        return self._active

    def _screen(self, at: Iterate, pricing: Pricing) -> ActiveUnits:
        settings = self._settings
        safety_factor = np.clip(settings.max_screen_age / self._age, *settings.screen_drift_range)
        likely_drift = self._largest_drift + self._largest_drift.mean()
        self._max_margin = safety_factor * likely_drift + _MIN_MARGIN
        self._screened_at = pricing.bin_duals
        self._largest_drift = np.zeros_like(self._largest_drift)
        self._age = 0
        by_shard = self._problem.shards.map(screen_units, None, at.x, pricing, self._max_margin)
        units, fixed = zip(*by_shard, strict=True)
        return ActiveUnits(at.x.per_shard(units), sum_fields(fixed))
