"""Count the work of a search for launches, and loosen its tolerance as that work grows.

A good choice of launches is usually found early. Proving that no other choice is better by a
millionth can then take a hundred times as long. So unless the user has stated a tolerance, a search
that has used up an allowance of work moves on to the next looser tolerance. After several more
allowances it gives up.
"""

from earmark._campaign.dataset.dataset import Dataset
from earmark._planning.settings.benders import EffortSettings, StepWork


class Effort:
    """The work done so far, which is counted and so never depends on the clock.

    One unit of work is what a cut spends on one pair.
    """

    def __init__(self, dataset: Dataset, settings: EffortSettings) -> None:
        pairs = dataset.statistics.pairs
        self._settings = settings
        self._per_cut = _work_of(settings.cut, dataset)
        self.per_solve = _work_of(settings.solve, dataset)
        self._allowance = max(settings.min_allowance, settings.allowance_per_pair * pairs)
        self.work = 0.0

    def count_cuts(self, cuts: int = 1) -> None:
        self.work += cuts * self._per_cut

    def count_solve(self) -> None:
        self.work += self.per_solve

    def count_master(self, entries: int) -> None:
        """Count a solve of the master as a MIP whose matrix has this many entries."""
        self.work += entries * self._settings.work_per_master_entry

    @property
    def is_exhausted(self) -> bool:
        return self.work >= self._settings.max_allowances * self._allowance

    @property
    def looser_tolerances(self) -> tuple[float, ...]:
        """Return the tolerances that the work so far justifies, with one for each allowance."""
        return self._settings.looser_tolerances[: int(self.work // self._allowance)]


def _work_of(step: StepWork, dataset: Dataset) -> float:
    per_pair = step.per_pair_in_plans if dataset.has_plan_rules else step.per_pair
    return step.fixed + per_pair * dataset.statistics.pairs
