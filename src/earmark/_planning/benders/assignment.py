"""Find the best list over all choices of launches.

The choice with the best policy need not be the choice with the best list.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from earmark._planning.benders.policy import LaunchOptimum
from earmark._planning.benders.search import LaunchSearch, Trial
from earmark._planning.lp.optimum import Optimum
from earmark._planning.rounding.incumbent import Assignment
from earmark._planning.rounding.strategies import round_optimum
from earmark._planning.settings import PlanningSettings
from earmark._planning.verify.audit import audit
from earmark._runtime.control import RunControl


def round_with_launches(
    optimum: Optimum, control: RunControl, settings: PlanningSettings
) -> Assignment:
    """Round an optimum. If it chose launches and rounding loses much, round other choices too."""
    if not isinstance(optimum, LaunchOptimum):
        return round_optimum(optimum, control, settings.rounding)
    assert optimum.best is not None
    lists = _ListSearch(optimum.search, control, settings)
    lists.round_trial(optimum.best)
    assert optimum.audit is not None
    if lists.falls_short_of(optimum.audit.value):
        control.unless_stopped(lists.round_other_choices)
    return lists.result()


class _ListSearch:
    """Rounds the policies of several choices of launches, and keeps the best list."""

    def __init__(
        self, search: LaunchSearch, control: RunControl, settings: PlanningSettings
    ) -> None:
        self._search = search
        self._control = control
        self._settings = settings
        self._best: Assignment | None = None
        self._list_upper_bounds: dict[bytes, float] = {}  # on the lists of each rounded choice

    def round_trial(self, trial: Trial) -> None:
        launches = self._search.launches
        listed = round_optimum(trial.optimum, self._control, self._settings.rounding)
        with self._control.ignoring_stops():
            choices = launches.on_all_pairs(listed.choices, trial.launched)
            checked = audit(launches.dataset, choices, is_list=True)
        upper_bound = np.inf if listed.upper_bound is None else listed.upper_bound
        self._list_upper_bounds[trial.launched.tobytes()] = upper_bound - trial.setup_cost
        listed = replace(listed, choices=choices, audit=checked)
        if self._best is None or listed.rank > self._best.rank:
            self._best = listed

    def round_other_choices(self) -> None:
        settings = self._settings.benders
        for trial in islice(self._promising_trials(), settings.max_trials_for_list):
            if trial.optimum.policy is not None and self.falls_short_of(trial.upper_bound):
                self.round_trial(trial)
            if len(self._list_upper_bounds) == settings.max_rounded_choices:
                return

    def result(self) -> Assignment:
        """Return the best list, with an upper bound on the lists of every choice of launches."""
        assert self._best is not None
        of_tried = [
            min(choice.upper_bound, self._list_upper_bounds.get(choice.launched.tobytes(), np.inf))
            for choice in self._search.tried
        ]
        upper_bound = max(self._search.untried_upper_bound, self._best_value, *of_tried)
        return replace(self._best, upper_bound=None if upper_bound == np.inf else upper_bound)

    def _promising_trials(self) -> Iterator[Trial]:
        """Yield the choices that were tried for the policy, the best first, and then new ones."""
        search = self._search
        for launched, upper_bound in sorted(search.tried, key=lambda each: -each.upper_bound):
            is_rounded = launched.tobytes() in self._list_upper_bounds
            if not is_rounded and self.falls_short_of(upper_bound):
                yield search.solve_subproblem(launched)
        if self.falls_short_of(search.untried_upper_bound):
            while trial := search.next_trial(self._best_value, self._min_gain):
                yield trial

    def falls_short_of(self, value: float) -> bool:
        """Say whether the best list is so far under a value that a better one is worth seeking."""
        return value == np.inf or value - self._best_value > self._min_gain * abs(value)

    @property
    def _min_gain(self) -> float:
        return self._settings.benders.min_list_gain

    @property
    def _best_value(self) -> float:
        best = self._best
        return best.audit.value if best is not None and best.keeps_rules else -np.inf
