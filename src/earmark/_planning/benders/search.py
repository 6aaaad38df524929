"""The main loop of Benders decomposition: ask the master for a choice, and solve under it."""

from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.rules.constraint import PricesByRule
from earmark._optimizer.newton.path_following import estimate_duals
from earmark._optimizer.solution import relative_gap
from earmark._planning.benders.covers import find_covers, open_one_of_each
from earmark._planning.benders.cuts import CutGenerator
from earmark._planning.benders.effort import Effort
from earmark._planning.benders.master import BendersMaster, Proposal
from earmark._planning.benders.relaxation import Relaxation
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.dual_vector import dual_vector
from earmark._runtime.arrays import Bools
from earmark._runtime.control import RunControl


class Trial(NamedTuple):
    """One choice of launches, with the solve of its subproblem."""

    launched: Bools  # launches
    optimum: Optimum  # its values are before the setup costs
    setup_cost: float

    @property
    def upper_bound(self) -> float:
        """Return a value that no policy of this choice can beat, net of the setup costs."""
        dual_bound = self.optimum.upper_bound
        return np.inf if dual_bound is None else dual_bound - self.setup_cost

    def feasible_value(self, tolerance: float) -> float:
        """Return the policy's value net of the setup costs, or -inf if none keeps the rules."""
        checked = self.optimum.audit
        if checked is not None and checked.max_violation <= tolerance:
            return checked.value - self.setup_cost
        return -np.inf


class TriedChoice(NamedTuple):
    """The choice and the upper bound of a trial that was not proven infeasible."""

    launched: Bools  # launches
    upper_bound: float  # on its policies, net of the setup costs


class _Goal(NamedTuple):
    """What a new choice must beat."""

    incumbent: float  # the best value so far, or -inf
    min_gain: float  # a share of that value


class LaunchSearch:
    """Tries one choice of launches after another, and keeps upper bounds on all of them.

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
        self.tried: list[TriedChoice] = []
        self.last_choice: Bools | None = None  # that of the last trial, even if it was stopped
        self.iterations = 0  # the optimizer's, over all trials
        self._options = options
        self.is_tolerance_stated = options.is_tolerance_stated
        self._control = control
        self._settings = settings
        self._effort = Effort(launches.dataset, settings.effort)
        self._master = BendersMaster(launches, self._effort, control, settings)
        self._cuts = CutGenerator(launches, self._master, self._effort, control, settings)
        self._relaxation = Relaxation(launches, self._master, self._cuts, settings)
        self._master_upper_bound = np.inf
        self._trial_count = 0
        self._pending: Trial | None = None  # the last trial, until its cuts are in the master
        self._unswapped: Bools | None = None  # a new best choice that swaps have yet to start from
        self._likely_feasible: list[Bools] = []  # guesses to try before the master's proposals

    @property
    def untried_upper_bound(self) -> float:
        """Return a value that no policy can beat under a choice that has not been tried."""
        return min(self._master_upper_bound, self._relaxation.upper_bound)

    @property
    def upper_bound(self) -> float:
        """Return a value that no policy can beat, under any choice of launches."""
        return max([self.untried_upper_bound, *(choice.upper_bound for choice in self.tried)])

    @property
    def tolerances(self) -> list[float]:
        """Return the gaps at which the search may end by now, from the smallest up."""
        usual = self._options.tolerance
        looser = () if self.is_tolerance_stated else self._effort.looser_tolerances
        return [usual, *(tolerance for tolerance in looser if tolerance > usual)]

    @property
    def is_out_of_work(self) -> bool:
        """Say whether the search has done all the work that a run without a tolerance allows."""
        return self._effort.is_exhausted and not self.is_tolerance_stated

    @property
    def rules_in_proof(self) -> set[str]:
        """Return the names of the rules on totals that may have ruled out some choice."""
        return self._cuts.rules_in_rays | self.launches.forcing_rules.keys()

    def next_trial(self, incumbent: float, min_gain: float = 0.0) -> Trial | None:
        """Try the most promising new choice. Return None if none can beat `incumbent`.

        `incumbent` is the best value so far, or -inf. To beat it is to pass it by the search's
        tolerance, and by the share `min_gain`.
        """
        if not self._master.has_optimality_cuts:
            self._add_first_cuts()
        if (launched := self._next_choice(_Goal(incumbent, min_gain))) is None:
            return None
        self._trial_count += 1
        self.last_choice = launched
        trial = self._pending = self.solve_subproblem(launched)

        self.iterations += trial.optimum.solution.iterations
        if trial.optimum.status != "infeasible":
            upper_bound = min(trial.upper_bound, self.untried_upper_bound)
            self.tried.append(TriedChoice(launched, upper_bound))
        if trial.feasible_value(self._options.tolerance) > incumbent:
            self._unswapped = launched
        return trial

    def solve_subproblem(self, launched: Bools) -> Trial:
        self._effort.count_solve()
        compiled = compile_problem(self.launches.restricted_dataset(launched))
        optimum = find_optimum(compiled, self._control, self._options)
        return Trial(launched, optimum, setup_cost=float(self.launches.cost @ launched))

    # Adding cuts.

    def _add_first_cuts(self) -> None:
        """Give the master a finite upper bound, from the prices with every launch open."""
        launches = self.launches
        self._control.show_progress("launches: pricing the rules")
        self._master.require_all_of(launches.forced())
        self._cuts.use_duals(dual_vector(launches, self._prices_with_all_open()))
        self._cuts.refit_own_duals()
        first = self._cuts.add_cut_at_point(self._cuts.core_point)
        self._master.set_scale(abs(first.constant) + np.abs(first.slope).mean())
        self._cuts.add_cut_at_point(np.zeros(len(launches.cost)))
        self._relaxation.add_cuts(incumbent=-np.inf)

    def _prices_with_all_open(self) -> PricesByRule:
        """Estimate the prices of the campaign without its launch rules, if it seems feasible."""
        dataset = self.launches.dataset
        others = [rule for rule in dataset.constraints if rule.launch_set is None]
        compiled = compile_problem(dataset.with_constraints(others))
        self._effort.count_solve()
        estimate = estimate_duals(compiled.problem, self._control, settings=self._options.optimizer)
        self._control.raise_if_stopped()
        if estimate.farkas_ray is not None:
            return {}
        return compiled.rule_prices(estimate.duals, compiled.problem.profit_scale)

    def _add_cuts_from(self, trial: Trial) -> None:
        launched, optimum, _ = trial
        self._master.exclude(launched)
        if optimum.unit_clashes:
            problem = optimum.compiled.customer_problem
            covers = find_covers(
                self.launches, launched, problem, self._settings.max_infeasible_units
            )
            for cover in covers:
                self._master.require_one_of(cover)
            self._likely_feasible.append(open_one_of_each(covers, launched))
        elif optimum.status == "infeasible" and (ray := optimum.solution.farkas_ray) is not None:
            self._cuts.add_cuts_from_ray(
                launched, optimum.compiled.rule_prices(ray, profit_scale=1.0)
            )
        elif optimum.prices is not None and optimum.upper_bound is not None:
            self._cuts.add_cuts_from_prices(launched, optimum.prices, optimum.upper_bound)

    # Finding the next choice to try.

    def _next_choice(self, goal: _Goal) -> Bools | None:
        """Add the last trial's cuts. Then return a guess, a better neighbour, or a proposal.

        Return None if no untried choice can beat the goal.
        """
        # A looser tolerance ends the search only once swaps from the best choice have been tried.
        target_gap = self._target_gap(goal, is_loosened=self._unswapped is None)
        if self._relative_gap(goal.incumbent) <= target_gap:
            return None
        if self._pending is not None:
            self._add_cuts_from(self._pending)
            self._pending = None
            self._relaxation.tighten(goal.incumbent)
        if (guess := self._likely_feasible_choice(goal.incumbent)) is not None:
            return guess
        if (swapped := self._swapped_choice(goal.incumbent)) is not None:
            return swapped
        return self._masters_choice(goal)

    def _likely_feasible_choice(self, incumbent: float) -> Bools | None:
        """Return a choice that may well have a policy, if the master still allows one.

        The master tends to propose choices that are barely infeasible. Without these guesses, a
        search that is stopped might have no policy at all.
        """
        guesses = self._likely_feasible
        if self._trial_count == self._settings.trials_before_extremes and incumbent == -np.inf:
            guesses += [np.full(len(self.launches.cost), is_open) for is_open in (False, True)]
        while guesses:
            if self._master.allows(guess := guesses.pop()):
                return guess
        return None

    def _swapped_choice(self, incumbent: float) -> Bools | None:
        """Improve the best choice by local search at the current duals. Return None if that fails.

        A step cuts at the neighbour that the master values most, and moves there if it is then
        still better. A neighbour opens one more launch, closes one, or does both.
        """
        if (launched := self._unswapped) is None:
            return None
        self._unswapped = None
        self._control.show_progress("launches: trying swaps")
        master = self._master
        margin = self._settings.min_swap_gain * master.scale
        improved = None
        value = incumbent
        for _ in range(self._settings.max_swaps):
            neighbour, upper_bound = master.best_neighbour(launched)
            if upper_bound <= value + margin:
                break
            if self._cuts.rule_out_by_last_ray(neighbour):
                continue
            self._cuts.add_cut_at_point(neighbour.astype(float))
            if master.value_at(neighbour) > value + margin:
                self._cuts.add_cuts_at_choice(neighbour)  # these show the way on from there
            if master.value_at(neighbour) > value + margin:
                improved = launched = neighbour
                value = master.value_at(neighbour)
        return improved

    def _masters_choice(self, goal: _Goal) -> Bools | None:
        """Cut at the master's proposal and solve again, until the cuts hardly lower its value.

        Return the last proposal, or None if the gap closes first. The rounds also end once they
        have taken the work of a few trials, and they are skipped while there is no policy. In both
        cases a trial is worth more, since it gives a policy as well as better duals.
        """
        effort = self._effort
        max_work = effort.work + self._settings.max_solves_per_proposal * effort.per_solve
        while (proposal := self._proposal_despite_last_ray(goal)) is not None:
            launched = proposal.launched > 0
            if goal.incumbent == -np.inf:
                return launched
            self._cuts.add_cuts_at_choice(launched)
            drop = proposal.value - self._master.value_at(launched)
            gap = self.untried_upper_bound - goal.incumbent
            if drop <= self._settings.gap_share * gap or effort.work >= max_work:
                return launched
        return None

    def _proposal_despite_last_ray(self, goal: _Goal) -> Proposal | None:
        """Solve the master again while the last Farkas ray rules out what it proposes."""
        for _ in range(self._settings.max_ruled_out):
            proposal = self._solve_master(goal)
            if proposal is None or not self._cuts.rule_out_by_last_ray(proposal.launched > 0):
                return proposal
        return self._solve_master(goal)

    def _solve_master(self, goal: _Goal) -> Proposal | None:
        """Solve the master as accurately as the remaining gap calls for.

        Return None if the gap is closed, or if no choice is left.
        """
        settings = self._settings
        if (gap_before := self._relative_gap(goal.incumbent)) <= self._target_gap(goal):
            return None
        master_gap = min(settings.gap_share * gap_before, settings.max_master_gap)
        if (proposal := self._master.solve(master_gap)) is None:
            self._master_upper_bound = -np.inf
            return None
        self._master_upper_bound = min(self._master_upper_bound, proposal.upper_bound)

        if (gap := self._relative_gap(goal.incumbent)) <= self._target_gap(goal):
            return None
        if proposal.value <= goal.incumbent and gap < gap_before / 2:
            # The proposal is useless, and `master_gap` was too loose for the gap that is now left.
            return self._solve_master(goal)
        return proposal

    # Measuring the gap.

    def _target_gap(self, goal: _Goal, is_loosened: bool = True) -> float:
        """Return the gap at which the search ends. It leaves room for a subproblem's own gap.

        With an infinite tolerance the result is NaN, which no gap meets. Such a search goes on
        until its caller has a policy, or no choice is left.
        """
        usual = self._options.tolerance
        tolerance = self.tolerances[-1] if is_loosened else usual
        return max(tolerance - usual + self._settings.tolerance_share * usual, goal.min_gain)

    def _relative_gap(self, incumbent: float) -> float:
        upper_bound = self.untried_upper_bound
        if upper_bound <= incumbent:
            return 0.0
        if np.isinf(upper_bound - incumbent):
            return np.inf
        return relative_gap(incumbent, upper_bound, self.launches.dataset.statistics.min_gap_scale)
