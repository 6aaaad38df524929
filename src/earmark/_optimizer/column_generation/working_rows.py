"""Row generation: the master holds the rows that may bind, and those that were violated since."""

import numpy as np

from earmark._optimizer.column_generation.master import rows_to_add
from earmark._optimizer.problem.rows import FREE_VIOLATION, Rows
from earmark._optimizer.settings.column_generation import ColumnGenerationSettings
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.tolerances import FEASIBILITY_TOL

# A hard row stays out of the master while its violation is under this share of its scale.
_HARD_ROW_NOISE = FEASIBILITY_TOL / 100


class WorkingRows:
    """The rows of the restricted master. The set only grows."""

    def __init__(self, rows: Rows, initial: Bools, settings: ColumnGenerationSettings) -> None:
        self._rows = rows
        self._is_working = initial
        self._settings = settings
        self._slack_share = settings.initial_row_slack

    @property
    def index(self) -> Ints:
        return np.flatnonzero(self._is_working)

    def add_violated(self, totals: Floats) -> bool:
        """Add the violated rows and those near violation, and return whether any was violated."""
        rows = self._rows
        slack = rows.slack(totals)
        noise = np.where(rows.hard, _HARD_ROW_NOISE, FREE_VIOLATION) * rows.scale(totals)
        violated = rows_to_add(rows, self._is_working, slack + noise)
        if not len(violated):
            return False
        self._is_working[violated] = True
        near = rows_to_add(rows, self._is_working, slack - self._slack_share * rows.customers)
        self._is_working[near] = True
        grown = self._settings.row_slack_growth * self._slack_share
        self._slack_share = min(grown, self._settings.max_row_slack)
        return True
