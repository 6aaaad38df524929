"""Lower the upper bound of the master's LP relaxation, in which launches may be partly open.

Cuts on the relaxation say most about all choices at once, so they come before any whole choice is
proposed (McDaniel and Devine, Management Science 24, 1977). Two steps alternate:

1. With the current dual vector fixed, cuts are added until they hardly lower the upper bound. The
   relaxation's solutions jump from corner to corner, so each cut is made only part of the way to
   them from the core point, which is the best point so far. That is in-out separation (Ben-Ameur
   and Neto, Networks 49, 2007).
2. The dual vectors behind the binding cuts are averaged, with the relaxation's multipliers as
   weights. The average gives lower cuts than its parts, and becomes the current dual vector.
"""

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._planning.benders.cuts import CutGenerator
from earmark._planning.benders.master import BendersMaster, RelaxedSolution
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.dual_vector import BendersCut, weighted_sum
from earmark._runtime.arrays import Floats


class Relaxation:
    """Tightens the master's LP relaxation, and remembers its upper bound."""

    def __init__(
        self,
        launches: Launches,
        master: BendersMaster,
        cuts: CutGenerator,
        settings: BendersSettings,
    ) -> None:
        self.upper_bound = np.inf  # on the policies of every choice that the master allows
        self._setup_cost = launches.cost
        self._master = master
        self._cuts = cuts
        self._settings = settings
        self._calls = 0
        self._next_due_call = 0

    def tighten(self, incumbent: float) -> None:
        """Alternate the two steps until a new dual vector gains little.

        `incumbent` is the value of the best policy so far, or -inf. The calls back off: if call
        number n gains little, the next one that does any work is number 2n.
        """
        self._calls += 1
        if self._calls < self._next_due_call:
            return
        self._next_due_call = 2 * self._calls

        relaxed = self._solve()
        for _ in range(self._settings.max_dual_updates):
            if relaxed is None:
                return
            has_duals = self._average_duals(relaxed)
            before = relaxed.upper_bound
            relaxed = self.add_cuts(incumbent)
            if not has_duals or before - self.upper_bound <= self._negligible_change(incumbent):
                return
            self._next_due_call = 0

    def add_cuts(self, incumbent: float) -> RelaxedSolution | None:
        """Cut until the current dual vector gains little. Return None if no point is feasible."""
        cuts = self._cuts
        # This dual vector's cuts cannot bring the upper bound under its best value at one point.
        reached = -np.inf
        for _ in range(self._settings.max_relaxation_cuts):
            if (relaxed := self._solve()) is None:
                return None
            good_enough = self.upper_bound - self._negligible_change(incumbent)
            if reached >= good_enough:
                break
            if not self._master.allows(cuts.core_point):
                cuts.core_point = relaxed.launched

            step = self._settings.core_point_step * (relaxed.launched - cuts.core_point)
            point = cuts.core_point + step
            cut = cuts.add_cut_at_point(point)
            if (value := self._net_value(cut, point)) > reached:
                reached = value
                cuts.core_point = point
            if self._net_value(cut, relaxed.launched) >= good_enough:
                # The cut hardly lowers the relaxation's solution, so cut at that solution too.
                cut = cuts.add_cut_at_point(relaxed.launched)
                reached = max(reached, self._net_value(cut, relaxed.launched))
        return relaxed

    def _solve(self) -> RelaxedSolution | None:
        if (relaxed := self._master.solve_relaxation()) is not None:
            self.upper_bound = min(self.upper_bound, relaxed.upper_bound)
        return relaxed

    def _net_value(self, cut: BendersCut, point: Floats) -> float:
        return cut.at(point) - float(self._setup_cost @ point)

    def _average_duals(self, relaxed: RelaxedSolution) -> bool:
        """Make the binding dual vectors' average current. Return False if it prices no row."""
        average = weighted_sum(relaxed.binding_duals)
        if not average.charges:
            return False
        self._cuts.use_duals(average)
        self._cuts.refit_own_duals()
        return True

    def _negligible_change(self, incumbent: float) -> float:
        gap = self.upper_bound - incumbent
        if not np.isfinite(gap):
            gap = self._settings.first_gap * self._master.scale
        return max(
            self._settings.gap_share * gap, self._settings.min_improvement * self._master.scale
        )
