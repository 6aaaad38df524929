"""The Benders master problem, which finds the most promising choice of launches under all cuts.

maximize    profit - setup costs . launched
subject to  profit <= cut(launched)     for each optimality cut
                 0 <= cut(launched)     for each feasibility cut
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._campaign.compiling.launches import Launches
from earmark._optimizer.highs.interface import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    HighsOptions,
    HighsResult,
    LinearProgram,
    optimize,
)
from earmark._planning.benders.effort import Effort
from earmark._planning.benders.enumeration import ChoiceTable, CutMatrix, best_neighbour
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.dual_vector import BendersCut, DualVector
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.errors import SolverError
from earmark._runtime.tolerances import FEASIBILITY_TOL, SUM_ROUNDOFF

# HiGHS's tolerances are absolute. With the objective scaled to this size, they are far smaller than
# the optimality tolerance.
_SCALED_OBJECTIVE = 1e3
_DUAL_BOUND_MARGIN = 1e-5  # added to HiGHS's scaled dual bound, to allow for those tolerances
# A cut with terms of more than this many times the objective comes from a huge negative score. It
# would cause HiGHS numerical trouble, and leaving it out only raises the upper bound.
_LARGEST_USABLE_CUT = 1e7
# On a few dense rows, HiGHS is several times quicker without its presolve, heuristics and cuts.
_PLAIN_BRANCHING: HighsOptions = {
    "presolve": "off",
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_pscost_minreliable": 0,
    "mip_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 0.0,
}


class Proposal(NamedTuple):
    """The best whole choice that a solve of the master found."""

    launched: Floats  # launches: 0 or 1
    value: float  # the master's objective at that choice
    upper_bound: float  # on the master's objective at any choice


class RelaxedSolution(NamedTuple):
    """The solution of the master's LP relaxation."""

    launched: Floats  # launches: from 0 to 1
    upper_bound: float  # on the master's objective at any choice
    # The dual vectors behind the binding cuts, each with the sum of its cuts' multipliers.
    binding_duals: list[tuple[float, DualVector]]


class _MasterRow(NamedTuple):
    cut: BendersCut
    duals: DualVector | None  # the dual vector that gave the cut; None for a purely logical one


class _LastRelaxation(NamedTuple):
    """The last solution of the LP relaxation, from which the next solve starts."""

    launched: Floats  # launches
    binds: Bools  # rows
    optimality_cuts: int  # how many there were then; their rows come before the feasibility cuts


class BendersMaster:
    """Holds the cuts so far, and solves the master by enumeration or, if it is large, by HiGHS."""

    def __init__(
        self, launches: Launches, effort: Effort, control: RunControl, settings: BendersSettings
    ) -> None:
        self._cost = launches.cost
        self._effort = effort
        self._control = control
        self._settings = settings
        self._least_scale = launches.dataset.statistics.min_gap_scale
        self.scale = self._least_scale  # about the size of the objective; each solve updates it
        self._optimality: list[_MasterRow] = []
        self._feasibility: list[_MasterRow] = []
        self._last_relaxation: _LastRelaxation | None = None
        is_small = len(self._cost) <= settings.max_enumerated_launches
        self._table = ChoiceTable(self._cost) if is_small else None
        matrix, limits = launches.at_most
        for row, limit in zip(matrix.toarray(), limits, strict=True):
            self.add_feasibility_cut(BendersCut(limit, -row))

    @property
    def has_optimality_cuts(self) -> bool:
        return bool(self._optimality)

    def set_scale(self, size: float) -> None:
        self.scale = max(size, self._least_scale)

    def add_optimality_cut(self, cut: BendersCut, duals: DualVector) -> None:
        self._optimality.append(_MasterRow(cut, duals))
        if self._table is not None:
            self._table.add_optimality_cut(cut)

    def add_feasibility_cut(self, cut: BendersCut, duals: DualVector | None = None) -> None:
        self._feasibility.append(_MasterRow(cut, duals))
        if self._table is not None:
            self._table.add_feasibility_cut(cut)

    def require_one_of(self, launches: Ints) -> None:
        slope = np.bincount(launches, minlength=len(self._cost)).astype(float)
        self.add_feasibility_cut(BendersCut(-1.0, slope))

    def require_all_of(self, launches: Bools) -> None:
        if launches.any():
            self.add_feasibility_cut(BendersCut(-float(launches.sum()), launches.astype(float)))

    def exclude(self, launched: Bools) -> None:
        """Add a no-good cut, which removes this choice and no other."""
        self.add_feasibility_cut(BendersCut(launched.sum() - 1.0, np.where(launched, -1.0, 1.0)))

    def allows(self, launched: Floats | Bools) -> bool:
        """Say whether a point keeps the feasibility cuts, as nearly as a solution of HiGHS does."""
        return all(
            cut.at(launched) >= -FEASIBILITY_TOL * np.abs(cut.slope).max()
            for cut, _ in self._feasibility
        )

    def value_at(self, launched: Floats | Bools) -> float:
        """Return the objective at a point: its lowest optimality cut, less the setup costs."""
        profit = min(row.cut.at(launched) for row in self._optimality)
        return profit - float(self._cost @ launched)

    def best_neighbour(self, launched: Bools) -> tuple[Bools, float]:
        """Return the best choice that opens one more launch, closes one, or does both.

        Return its objective too, which is -inf if no such choice is allowed.
        """
        constants, slopes = self._all_cuts()
        first = len(self._optimality)  # the row of the first feasibility cut
        of_profit = CutMatrix(constants[:first], slopes[:first] - self._cost)
        of_slack = CutMatrix(constants[first:], slopes[first:])
        return best_neighbour(launched, of_profit, of_slack, self._settings.max_swapped_launches)

    def solve(self, gap: float) -> Proposal | None:
        """Solve for a whole choice, to this relative gap. Return None if no choice is left."""
        if self._table is not None:
            launched = self._table.best()
            upper_bound = -np.inf  # the table is exact, so the value below becomes the bound
        else:
            answer = self._solve_mip(gap)
            launched = self._launched_in(answer)
            upper_bound = (answer.dual_bound + _DUAL_BOUND_MARGIN) * self.scale / _SCALED_OBJECTIVE
        if launched is None:
            return None
        launched = launched.round()
        value = self.value_at(launched)
        self._rescale(value, launched)
        return Proposal(launched, value, max(upper_bound, value))

    def solve_relaxation(self) -> RelaxedSolution | None:
        """Solve with launches that may be partly open. Return None if that is infeasible."""
        program = replace(self._program(is_integer=False), basis=self._starting_basis())
        answer = optimize(program, self._control, {"presolve": "off"})
        if (launched := self._launched_in(answer)) is None:
            return None
        multipliers = np.abs(answer.duals) * self._row_scales()
        multipliers /= multipliers[: len(self._optimality)].sum()
        self._last_relaxation = _LastRelaxation(launched, multipliers > 0, len(self._optimality))
        upper_bound = self._dual_bound(multipliers)
        self._rescale(upper_bound, launched)
        return RelaxedSolution(launched, upper_bound, self._binding_duals(multipliers))

    def _starting_basis(self) -> Ints | None:
        """Return the last relaxation's basis, in which the cuts added since then have slack."""
        if (last := self._last_relaxation) is None:
            return None
        of_launches = np.select(
            [last.launched == 0, last.launched == 1], [AT_LOWER, AT_UPPER], BASIC
        )
        row = np.flatnonzero(last.binds)
        row[row >= last.optimality_cuts] += len(self._optimality) - last.optimality_cuts
        of_rows = np.full(len(self._optimality) + len(self._feasibility), BASIC)
        of_rows[row] = AT_UPPER
        return np.r_[of_launches, BASIC, of_rows]

    def _dual_bound(self, multipliers: Floats) -> float:
        """Return an upper bound on the objective at any point, from a weighted sum of the cuts.

        By weak duality, any multipliers are valid that are not negative and that sum to 1 over the
        optimality cuts. So the bound does not depend on HiGHS's accuracy.
        """
        cuts = self._all_cuts()
        slope = (multipliers[:, None] * cuts.slopes).sum(axis=0)
        terms = np.r_[multipliers * cuts.constants, np.maximum(slope - self._cost, 0.0)]
        return float(terms.sum() + SUM_ROUNDOFF * (np.abs(terms).sum() + np.abs(slope).sum()))

    def _rescale(self, value: float, launched: Floats) -> None:
        self.set_scale(max(abs(value), float(self._cost @ launched)))

    def _binding_duals(self, multipliers: Floats) -> list[tuple[float, DualVector]]:
        rows = self._optimality + self._feasibility
        by_identity: dict[int, tuple[float, DualVector]] = {}
        for multiplier, (_, duals) in zip(multipliers, rows, strict=True):
            if multiplier > 0 and duals is not None:
                so_far, _ = by_identity.get(id(duals), (0.0, duals))
                by_identity[id(duals)] = (multiplier + so_far, duals)
        return list(by_identity.values())

    def _solve_mip(self, gap: float) -> HighsResult:
        program = self._program(is_integer=True)
        self._effort.count_master(program.matrix.nnz)
        options = {**_PLAIN_BRANCHING, "mip_rel_gap": gap}
        answer = optimize(program, self._control, options, checks=self._settings.max_master_steps)
        if answer.x is None and not answer.infeasible:  # it ran out of steps, so take any choice
            answer = optimize(program, self._control, {"mip_max_improving_sols": 1})
        return answer

    def _launched_in(self, answer: HighsResult) -> Floats | None:
        self._control.raise_if_stopped()
        if answer.infeasible:
            return None
        if answer.x is None:
            raise SolverError("HiGHS failed to choose the launches; please report this campaign")
        return np.clip(answer.x[:-1], 0.0, 1.0)

    def _all_cuts(self) -> CutMatrix:
        """Return the optimality cuts, and then the feasibility cuts."""
        cuts = [row.cut for row in self._optimality + self._feasibility]
        return CutMatrix(
            np.array([cut.constant for cut in cuts]), np.array([cut.slope for cut in cuts])
        )

    def _row_scales(self) -> Floats:
        """Return a factor for each optimality cut and then each feasibility cut. 0 drops a cut."""
        constants, slopes = self._all_cuts()
        largest_slope = np.abs(slopes).max(axis=1)
        first = len(self._optimality)  # the row of the first feasibility cut
        size = np.maximum(largest_slope, np.abs(constants) / len(self._cost))[first:]
        largest_term = np.maximum(largest_slope, np.abs(constants))[:first]
        is_usable = largest_term <= max(_LARGEST_USABLE_CUT * self.scale, largest_term.min())
        return np.r_[is_usable * _SCALED_OBJECTIVE / self.scale, 1 / np.where(size > 0, size, 1.0)]

    def _program(self, is_integer: bool) -> LinearProgram:
        """Write the master out for HiGHS. Its columns are the launches, and then the profit."""
        constants, slopes = self._all_cuts()
        scales = self._row_scales()
        limits_the_profit = (np.arange(len(scales)) < len(self._optimality)) & (scales > 0)
        count = len(self._cost)
        return LinearProgram(
            objective=np.r_[-self._cost * _SCALED_OBJECTIVE / self.scale, 1.0],
            low=np.r_[np.zeros(count), -np.inf],
            high=np.r_[np.ones(count), np.inf],
            matrix=sparse.csc_array(np.c_[-slopes * scales[:, None], limits_the_profit]),
            row_low=np.full(len(scales), -np.inf),
            row_high=scales * constants,
            integer=np.r_[np.ones(count), 0] if is_integer else None,
        )
