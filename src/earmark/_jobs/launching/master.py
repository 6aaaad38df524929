"""The program that chooses launches: the most promising choice under all cuts so far."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Bools, Floats, Ints
from earmark._base.control import Control
from earmark._base.errors import SolverError
from earmark._campaign.launches import Launches
from earmark._programs.highs import Answer, Program, optimize
from earmark._verify.launch_cuts import Cut

# HiGHS's tolerances are absolute. With a bound of about this size, they are far within ours.
_SCALED_BOUND = 1e3
_SETTINGS = {"mip_feasibility_tolerance": 1e-8, "mip_abs_gap": 0.0}
_MOST_CHECKS = 2000  # of one search; its bound holds all the same


class Promise(NamedTuple):
    launched: Floats
    value: float  # under the cuts, and net of the setup costs
    bound: float  # on that of any choice


class Master:
    """Its columns are the launches, and then the profit. All rows have an upper limit alone."""

    def __init__(self, launches: Launches, control: Control) -> None:
        self._cost = launches.cost
        self._control = control
        self._cuts: list[Cut] = []
        self._conditions, self._limits = launches.at_most

    def add(self, cut: Cut) -> None:
        self._cuts.append(cut)

    def require(self, cut: Cut) -> None:
        """That it is not under 0."""
        if size := float(np.abs(cut.slope).max()):
            self._add_condition(-cut.slope / size, cut.constant / size)
        elif cut.constant < 0:
            self._add_condition(cut.slope, -1.0)

    def require_one_of(self, launches: Ints) -> None:
        self.require(Cut(-1.0, np.bincount(launches, minlength=len(self._cost)).astype(float)))

    def rule_out(self, launched: Bools) -> None:
        self._add_condition(np.where(launched, 1.0, -1.0), launched.sum() - 1.0)

    def value_at(self, launched: Floats | Bools) -> float:
        return min(cut.at(launched) for cut in self._cuts) - float(self._cost @ launched)

    def best_in_fractions(self, size: float) -> Promise | None:
        """`size` is about that of the bound. None where no choice is left."""
        answer = optimize(self._program(size, whole=False), self._control, {})
        if (launched := self._launched(answer)) is None:
            return None
        value = self.value_at(launched)
        return Promise(launched, value, bound=value)

    def best(self, size: float, gap: float) -> Promise | None:
        settings = _SETTINGS | {"mip_rel_gap": gap}
        program = self._program(size, whole=True)
        answer = optimize(program, self._control, settings, checks=_MOST_CHECKS)
        if answer.x is None and not answer.infeasible:
            answer = optimize(program, self._control, settings | {"mip_max_improving_sols": 1})
        if (launched := self._launched(answer)) is None:
            return None
        value = self.value_at(launched.round())
        return Promise(launched.round(), value, max(answer.bound * size / _SCALED_BOUND, value))

    def _launched(self, answer: Answer) -> Floats | None:
        self._control.check()
        if answer.infeasible:
            return None
        if answer.x is None:
            raise SolverError("HiGHS failed to choose the launches; please report this campaign")
        return np.clip(answer.x[:-1], 0.0, 1.0)

    def _add_condition(self, row: Floats, limit: float) -> None:
        self._conditions = sparse.vstack([self._conditions, sparse.csr_array([row])])
        self._limits = np.r_[self._limits, limit]

    def _program(self, size: float, whole: bool) -> Program:
        scale = _SCALED_BOUND / size
        slopes = sparse.csr_array(-scale * np.array([cut.slope for cut in self._cuts]))
        constants = scale * np.array([cut.constant for cut in self._cuts])
        blocks = [[slopes, np.ones((len(constants), 1))], [self._conditions, None]]
        count = len(self._cost)
        return Program(
            profit=np.r_[-scale * self._cost, 1.0],
            low=np.r_[np.zeros(count), -np.inf],
            high=np.r_[np.ones(count), np.inf],
            matrix=sparse.block_array(blocks, format="csc"),
            row_low=np.full(len(constants) + len(self._limits), -np.inf),
            row_high=np.r_[constants, self._limits],
            integer=np.r_[np.ones(count), 0] if whole else None,
        )
