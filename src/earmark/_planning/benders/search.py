"""The main loop of Benders decomposition: ask the master for a choice, and solve under it."""

from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._optimizer.solution import relative_gap
from earmark._planning.benders.cuts import CutGenerator
from earmark._planning.benders.master import BendersMaster, Proposal
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._planning.settings.benders import BendersSettings
from earmark._runtime.arrays import Bools
from earmark._runtime.control import RunControl


class Trial(NamedTuple):
    """One choice of launches, with the solve of its subproblem."""

    launched: Bools  # launches
    optimum: Optimum  # its values are before the setup costs
    setup_cost: float

    def feasible_value(self, tolerance: float) -> float:
        """Return the policy's value net of the setup costs, or -inf if none keeps the rules."""
        checked = self.optimum.audit
        if checked is not None and checked.max_violation <= tolerance:
            return checked.value - self.setup_cost
        return -np.inf


class TriedChoice(NamedTuple):
    """The choice and the bound of a trial that was not proven infeasible."""

    launched: Bools  # launches
    upper_bound: float  # on its policies, net of the setup costs


class LaunchSearch:
    """Tries one choice of launches after another, and keeps bounds on all of them.

    Each choice is excluded from the master once it has been tried. So the master bounds only the
    untried choices, and each tried one has the dual bound of its own subproblem.
    """

    def __init__(
        self,
        launches: Launches,
        options: SolveOptions,
        control: RunControl,
        settings: BendersSettings,
    ) -> None:
        self.launches = launches
        self.untried_bound = np.inf
        self.tried: list[TriedChoice] = []
        self.iterations = 0  # the optimizer's, over all trials
        self._options = options
        self._control = control
        self._settings = settings
        self._master = BendersMaster(launches, control, settings)
        self._cuts = CutGenerator(launches, self._master, control, settings)
        self._trial_count = 0
        self._pending: Trial | None = None  # the last trial, until its cuts are in the master

    @property
    def upper_bound(self) -> float:
        """Return a value that no policy can beat, under any choice of launches."""
        return max([self.untried_bound, *(choice.upper_bound for choice in self.tried)])

    def next_trial(self, incumbent: float, tolerance: float) -> Trial | None:
        """Try the most promising new choice. Return None if none can beat `incumbent`.

        `incumbent` is the best value so far, or -inf. To beat it is to pass it by the tolerance.
        """
        if not self._master.has_optimality_cuts:
            self._cuts.add_first_cuts()
        if (launched := self._next_choice(incumbent, tolerance)) is None:
            return None
        self._trial_count += 1
        trial = self._pending = self.solve_subproblem(launched)

        optimum = trial.optimum
        self.iterations += optimum.solution.iterations
        if optimum.status != "infeasible":
            dual_bound = np.inf if optimum.upper_bound is None else optimum.upper_bound
            upper_bound = min(dual_bound - trial.setup_cost, self.untried_bound)
            self.tried.append(TriedChoice(launched, upper_bound))
        return trial

    def solve_subproblem(self, launched: Bools) -> Trial:
        compiled = compile_problem(self.launches.restricted_dataset(launched))
        optimum = find_optimum(compiled, self._control, self._options)
        return Trial(launched, optimum, setup_cost=float(self.launches.cost @ launched))

    def _next_choice(self, incumbent: float, tolerance: float) -> Bools | None:
        if self._relative_gap(incumbent) <= tolerance:
            return None
        if self._pending is not None:
            self._cuts.add_cuts_from_trial(self._pending.launched, self._pending.optimum)
            self._pending = None
            self._cuts.tighten_relaxation(self._negligible_change(incumbent, tolerance))
        if (guess := self._likely_feasible_choice(incumbent)) is not None:
            return guess
        return self._masters_choice(incumbent, tolerance)

    def _likely_feasible_choice(self, incumbent: float) -> Bools | None:
        """Return a choice that may well have a policy, if the master still allows one.

        The master tends to propose choices that are just infeasible. Without these guesses, a
        search that is stopped might have no policy at all.
        """
        guesses = self._cuts.likely_feasible
        if self._trial_count == self._settings.trials_before_extremes and incumbent == -np.inf:
            guesses += [np.full(len(self.launches.cost), is_open) for is_open in (False, True)]
        while guesses:
            if self._master.allows(guess := guesses.pop()):
                return guess
        return None

    def _masters_choice(self, incumbent: float, tolerance: float) -> Bools | None:
        """Cut at the master's choice and solve again, until the cuts hardly lower its value."""
        settings = self._settings
        rounds = settings.max_cut_rounds
        if not self._master.is_enumerated:
            pairs = self.launches.dataset.statistics.pairs
            rounds = min(rounds, 1 + pairs // settings.pairs_per_master_solve)
        for _ in range(rounds):
            if (proposal := self._solve_master(incumbent, tolerance)) is None:
                return None
            launched = proposal.launched > 0
            self._cuts.add_cuts_at(launched)
            drop = proposal.value - self._master.value_at(launched)
            if drop <= self._negligible_change(incumbent, tolerance):
                break
        return launched

    def _solve_master(self, incumbent: float, tolerance: float) -> Proposal | None:
        """Solve the master as accurately as the remaining gap calls for.

        Return None if the new bound closes the gap, or if no choice is left.
        """
        settings = self._settings
        gap_before = self._relative_gap(incumbent)
        master_gap = min(settings.gap_share * max(gap_before, tolerance), settings.max_master_gap)
        if (proposal := self._master.solve(master_gap)) is None:
            self.untried_bound = -np.inf
            return None
        self.untried_bound = min(self.untried_bound, proposal.upper_bound)

        gap = self._relative_gap(incumbent)
        if gap <= tolerance:
            return None
        if proposal.value <= incumbent and gap < gap_before / 2:  # `master_gap` was too loose
            return self._solve_master(incumbent, tolerance)
        return proposal

    def _negligible_change(self, incumbent: float, tolerance: float) -> float:
        """Return the change in a bound that is negligible compared with the remaining gap."""
        gap = self.untried_bound - incumbent
        if not np.isfinite(gap):
            gap = tolerance * self._master.scale
        return self._settings.gap_share * gap

    def _relative_gap(self, incumbent: float) -> float:
        if self.untried_bound <= incumbent:
            return 0.0
        if np.isinf(self.untried_bound - incumbent):
            return np.inf
        min_scale = self.launches.dataset.statistics.min_gap_scale
        return relative_gap(incumbent, self.untried_bound, min_scale)
