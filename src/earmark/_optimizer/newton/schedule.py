"""The Newton phase's schedule: how the smoothing, the barrier parameter and the damping change.

Everything here is tuning, with the values and their reasons in `ScheduleSettings` and
`DampingSettings`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.ranking import MAX_PLANS
from earmark._optimizer.settings.newton import DampingSettings, ScheduleSettings

MAX_SMOOTHING = 1.0  # This is one typical profit.


class PathProgress(NamedTuple):
    """The measures of one iterate, by which the schedule decides."""

    smoothing: float
    near_ties: float  # This many units have a fractional smoothed choice.
    primal_residual: float  # This is the binding rows' residual per customer.
    barrier_parameter: float
    binding_rows: int  # Dense rows count as one for each of their totals.
    last_dual_change: float = 0.0  # The last step moved the totals' duals this much on average.
    dense_dual_change: float = 0.0  # The dense rows are about to move them this much on average.


@dataclass
class SmoothingSchedule:
    """The schedule of the smoothing and the barrier parameter, for one problem.

    Exact ties pool well in the master, and they make Newton's linear model a poor one. So once
    `has_ties` is set, the smoothing stops shrinking, and the phase only goes on until the binding
    rows can be told from the slack ones.
    """

    settings: ScheduleSettings
    units: int
    initial_smoothing: float  # This is under MAX_SMOOTHING if plans are close in value.
    has_dense_rows: bool = False
    has_ties: bool = False

    def is_finished(self, now: PathProgress) -> bool:
        settings = self.settings
        if now.dense_dual_change > settings.max_dense_dual_change * now.smoothing:
            return False
        if self.has_ties and now.barrier_parameter <= settings.tied_barrier * now.smoothing**2:
            return True
        return (
            now.last_dual_change <= settings.max_last_dual_change * now.smoothing
            and now.smoothing <= settings.final_smoothing_slack * self._final_smoothing(now)
            and now.barrier_parameter <= settings.centered_barrier * now.smoothing**2
            and now.primal_residual <= settings.centered_residual * now.smoothing
        )

    def suggests_ties(self, history: Sequence[PathProgress]) -> bool:
        """Return whether the near ties have hardly thinned out since the smoothing was double."""
        settings = self.settings
        now = history[-1]
        twice_as_smooth = [earlier for earlier in history if earlier.smoothing >= 2 * now.smoothing]
        is_narrow = now.smoothing < settings.narrow_smoothing * self._typical_margin
        is_moving = now.primal_residual > settings.settled_residual * now.smoothing
        are_few = now.near_ties < settings.min_ties_per_row * now.binding_rows
        if not twice_as_smooth or not is_narrow or is_moving or are_few:
            return False
        return now.near_ties > settings.tied_survival * twice_as_smooth[-1].near_ties

    def min_barrier_parameter(self, now: PathProgress) -> float:
        """Return the lowest barrier parameter that the next step may aim at."""
        at_present = self.settings.min_barrier_at_present * now.smoothing**2
        if self.has_ties:
            return at_present
        final = min(now.smoothing, self._final_smoothing(now))
        return max(self.settings.min_barrier_at_final * final**2, at_present)

    def next_smoothing(self, now: PathProgress, next_barrier_parameter: float) -> float:
        if self.has_ties:
            return now.smoothing
        for_dense_rows = min(
            self.settings.smoothing_per_dual_change * now.dense_dual_change,
            self.settings.dense_smoothing_ratio * now.smoothing,
        )
        safe = max(
            for_dense_rows,
            self._final_smoothing(now),
            self.settings.min_smoothing_ratio * now.smoothing,
            self.settings.smoothing_per_root_barrier * np.sqrt(next_barrier_parameter),
            self.settings.smoothing_per_residual * now.primal_residual,
        )
        return min(now.smoothing, safe)

    def remaining_movement(self, smoothing: float) -> float:
        """Return how far a row's sum may still move, as a share of the row's customers."""
        settings = self.settings
        rate = settings.movement_per_smoothing
        if self.has_ties:
            rate = settings.tied_movement_per_smoothing
        return min(smoothing, settings.max_movement_smoothing) * rate

    @property
    def _typical_margin(self) -> float:
        """About how far a unit's best choice is ahead of its next best."""
        if self.initial_smoothing < MAX_SMOOTHING:
            return self.initial_smoothing / MAX_PLANS
        return MAX_SMOOTHING

    def _final_smoothing(self, now: PathProgress) -> float:
        """Return the smoothing that would leave as many near ties as the master should get."""
        wanted = self._near_ties_wanted(now.binding_rows)
        in_proportion = now.smoothing * wanted / max(now.near_ties, 1)
        narrowest = self._typical_margin * wanted / self.units / self.settings.max_near_tie_density
        return min(max(in_proportion, narrowest), self.settings.max_final_smoothing)

    def _near_ties_wanted(self, binding_rows: int) -> float:
        settings = self.settings
        for_the_master = settings.near_ties_at_one_row / np.sqrt(binding_rows + 1)
        for_the_units = self.units / settings.min_units_per_near_tie / (binding_rows + 1)
        per_row = np.clip(min(for_the_master, for_the_units), *settings.near_ties_per_row_range)
        if self.has_dense_rows:
            per_row = settings.near_ties_per_dense_total
        cheap = min(
            settings.cheap_master_size / (binding_rows + 1),
            self.units / settings.units_per_cheap_near_tie,
        )
        return max(per_row * binding_rows, settings.min_near_ties, cheap)


@dataclass
class Damping:
    """Levenberg's damping: a term on the diagonal of the totals' Hessian, for each customer."""

    settings: DampingSettings
    strength: float
    minimum: float
    backtracked_steps: int = 0  # The line search has shortened this many steps in a row.

    @property
    def is_stuck(self) -> bool:
        return self.backtracked_steps >= self.settings.max_backtracked_steps

    def adapt(self, proposed: float, taken: float, is_iterative: bool) -> None:
        """Damp more after a step that was shortened or short, and less after a good one."""
        settings = self.settings
        if taken < proposed:
            self.backtracked_steps += 1
            self.strength = min(4 * self.strength, settings.maximum)
            return
        self.backtracked_steps = 0
        if proposed < settings.short_step:
            self.strength = max(self.strength, min(2 * self.strength, settings.initial))
        else:
            minimum = settings.iterative_minimum if is_iterative else self.minimum
            self.strength = max(self.strength / 2, minimum)
