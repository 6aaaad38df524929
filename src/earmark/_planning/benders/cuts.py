"""Generate Benders cuts for the master: optimality cuts from duals, and feasibility cuts from rays.

Any dual vector of the rules gives a valid optimality cut at any point, for one pass over the
customers and no solve. So most cuts do not come from a trial. They come from the *current* dual
vector, which is improved from time to time. Three standard accelerations are used:

- The master's LP relaxation is cut first, as that says most about all choices at once (McDaniel and
  Devine, Management Science 24, 1977).
- Those cuts are made at a *core point* that trails the relaxation's solutions, which is in-out
  separation (Ben-Ameur and Neto, Networks 49, 2007).
- Of the many cuts that are tight at a whole choice, those that give the smallest bound at the
  core point are taken (Magnanti and Wong, Operations Research 29, 1981).
"""

from functools import partial

import numpy as np

from earmark._campaign.compiling.launches import NO_LAUNCH, Launches, LaunchLayer, required_launches
from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.rules.constraint import PricesByRule
from earmark._optimizer.problem.shard import Shard
from earmark._planning.benders.master import BendersMaster, RelaxedSolution
from earmark._planning.benders.own_duals import own_row_duals
from earmark._planning.infeasibility.units import infeasible_units
from earmark._planning.lp.optimum import Optimum
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.benders_cuts import LAST_TAKEN, NEXT_IN_LINE, CutOracle
from earmark._planning.verify.bounds import of_hard_rules
from earmark._planning.verify.dual_vector import BendersCut, DualVector, dual_vector, weighted_sum
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded


class CutGenerator:
    """Adds cuts to the master: before the first trial, after each one, and at its proposals."""

    def __init__(
        self,
        launches: Launches,
        master: BendersMaster,
        control: RunControl,
        settings: BendersSettings,
    ) -> None:
        # These are infeasible choices, each extended by launches that may make it feasible.
        self.likely_feasible: list[Bools] = []
        self._launches = launches
        self._master = master
        self._control = control
        self._settings = settings
        self._plans = launches.dataset.plan_rules()
        self._core_point = np.full(len(launches.cost), 0.5)
        self._current_oracle: CutOracle | None = None
        self._tightening_backoff = _Backoff()

    def add_first_cuts(self) -> None:
        """Give the master a finite bound, starting from duals of 0 on all shared rows."""
        all_closed = np.zeros(len(self._core_point), bool)
        self._master.require_all_of(self._launches.forced())
        self._make_current(self._completed_duals({}, all_closed))
        first = self._add_cut_at_point(self._core_point)
        self._master.set_scale(abs(first.constant) + np.abs(first.slope).mean())
        self._add_cut_at_point(all_closed.astype(float))
        self.tighten_relaxation(negligible_change=0.0)

    def add_cuts_at(self, launched: Bools) -> None:
        """Add the current dual vector's optimality cuts at a whole choice."""
        for cut in self._cuts_at_choice(self._oracle, launched):
            self._master.add_optimality_cut(cut, self._oracle.duals)

    def add_cuts_from_trial(self, launched: Bools, optimum: Optimum) -> None:
        """Exclude a tried choice, and add the cuts that its subproblem's `optimum` gives."""
        self._master.exclude(launched)
        if optimum.unit_clashes:
            self._add_cover_cuts(optimum.compiled, launched)
        elif optimum.status == "infeasible" and optimum.solution.farkas_ray is not None:
            self._add_feasibility_cuts(optimum.compiled, optimum.solution.farkas_ray, launched)
        elif optimum.prices:
            self._add_optimality_cuts(optimum.prices, launched)

    def tighten_relaxation(self, negligible_change: float) -> None:
        """Lower the bound of the master's LP relaxation, by new cuts and better dual vectors.

        The updates go on while a new dual vector lowers the bound by more than `negligible_change`.
        If a call gains nothing, later calls are skipped with exponential backoff.
        """
        if not self._tightening_backoff.is_due():
            return
        relaxed = self._cut_relaxation()
        for _ in range(self._settings.max_dual_updates):
            if relaxed is None or not self._update_duals(relaxed):
                return
            bound_before = relaxed.value
            relaxed = self._cut_relaxation()
            least_gain = max(negligible_change, self._min_improvement)
            if relaxed is not None and bound_before - relaxed.value <= least_gain:
                return
            self._tightening_backoff.reset()

    # Cuts from a trial.

    def _add_optimality_cuts(self, prices: PricesByRule, launched: Bools) -> None:
        duals = self._completed_duals(prices, launched)
        for cut in self._cuts_at_choice(CutOracle(self._launches, duals), launched):
            self._master.add_optimality_cut(cut, duals)

    def _add_feasibility_cuts(
        self, subproblem: CompiledProblem, ray: Floats, launched: Bools
    ) -> None:
        by_rule = subproblem.rule_prices(ray, profit_scale=1.0)
        weights = of_hard_rules(self._launches.dataset, by_rule)
        duals = self._completed_duals(weights, launched, with_profit=False)
        oracle = CutOracle(self._launches, duals, with_profit=False)
        for cut in self._cuts_at_choice(oracle, launched):
            self._master.add_feasibility_cut(cut, duals)

    def _add_cover_cuts(self, subproblem: CompiledProblem, launched: Bools) -> None:
        """For units that a choice left with no allowed plan, require a launch that each can use."""
        problem = subproblem.customer_problem
        by_shard = self._launches.dataset.shards.map(
            _usable_closed_launches,
            problem.shards.persist(infeasible_units, problem.plan_rules),
            self._launches.layers,
            launched,
            self._settings.max_infeasible_units,
        )
        covers = [np.array(launches, int) for launches in sorted(set().union(*by_shard))]
        for launches in covers:
            self._master.require_one_of(launches)
        self.likely_feasible.append(_greedy_cover(covers, launched))

    def _completed_duals(
        self, prices: PricesByRule, launched: Bools, with_profit: bool = True
    ) -> DualVector:
        """Return a subproblem's duals, with duals for the own rows of the launches it closed."""
        launches = self._launches
        duals = dual_vector(launches, prices)

        def find_surplus() -> Sharded[Floats]:
            oracle = CutOracle(launches, duals, with_profit)
            return oracle.surplus(launched.astype(float), LAST_TAKEN)

        of_closed = own_row_duals(launches, ~launched, find_surplus, self._control, self._settings)
        return weighted_sum([(1.0, duals), (1.0, dual_vector(launches, of_closed))])

    def _cuts_at_choice(self, oracle: CutOracle, launched: Bools) -> list[BendersCut]:
        """Return some distinct cuts that are tight at a choice, and low toward the core point."""
        point = launched + self._settings.core_point_weight * (self._core_point - launched)
        cuts = [oracle.cut(point, tie_shift) for tie_shift in (LAST_TAKEN, 0.0, NEXT_IN_LINE)]
        if self._plans is not None:
            cuts.append(oracle.cut_under_plans(point, self._plans))
        return list({cut.slope.tobytes(): cut for cut in cuts}.values())

    # Cuts on the master's LP relaxation.

    def _cut_relaxation(self) -> RelaxedSolution | None:
        """Solve and cut the relaxation until no cut helps. Return None if it is infeasible."""
        for _ in range(self._settings.max_relaxation_cuts):
            if (relaxed := self._master.solve_relaxation()) is None:
                return None
            self._core_point = (self._core_point + relaxed.launched) / 2
            if (cut := self._separate(relaxed)) is None:
                break
            self._master.add_optimality_cut(cut, self._oracle.duals)
        return relaxed

    def _separate(self, relaxed: RelaxedSolution) -> BendersCut | None:
        """Return a cut that the relaxed solution violates, or None if neither attempt finds one.

        The first attempt cuts at the core point, and the second at the relaxed solution itself.
        """
        setup_cost = self._launches.cost @ relaxed.launched
        for point in (self._core_point, relaxed.launched):
            cut = self._oracle.cut(point)
            if cut.at(relaxed.launched) - setup_cost < relaxed.value - self._min_improvement:
                return cut
        return None

    def _update_duals(self, relaxed: RelaxedSolution) -> bool:
        """Replace the current dual vector by a better one. Return False if no row has a dual.

        The dual vectors behind the binding cuts are combined, with the master's own multipliers as
        weights. The combination gives a lower cut than they do apart. Then the duals of the
        launches' own rows are fitted to it.
        """
        combined = weighted_sum(relaxed.binding_duals)
        if not combined.charges:
            return False
        self._make_current(combined)

        launches = self._launches
        all_launches = np.ones(len(self._core_point), bool)
        find_surplus = partial(self._oracle.surplus, self._core_point, NEXT_IN_LINE)
        own = own_row_duals(launches, all_launches, find_surplus, self._control, self._settings)
        if own:
            self._add_cut_at_point(relaxed.launched)
            parts = [(1.0, combined.without_own()), (1.0, dual_vector(launches, own))]
            self._make_current(weighted_sum(parts))
        return True

    # The current dual vector.

    @property
    def _oracle(self) -> CutOracle:
        assert self._current_oracle is not None
        return self._current_oracle

    def _make_current(self, duals: DualVector) -> None:
        # An oracle holds a copy of all pairs, so the old one is freed first.
        self._current_oracle = None
        self._current_oracle = CutOracle(self._launches, duals)

    def _add_cut_at_point(self, point: Floats) -> BendersCut:
        cut = self._oracle.cut(point)
        self._master.add_optimality_cut(cut, self._oracle.duals)
        return cut

    @property
    def _min_improvement(self) -> float:
        return self._settings.min_improvement * self._master.scale


class _Backoff:
    """Exponential backoff: once call number n has been due, the next due one is number 2n."""

    def __init__(self) -> None:
        self._calls = 0
        self._next_due = 0

    def is_due(self) -> bool:
        """Count a call, and say whether its work should be done."""
        self._calls += 1
        if self._calls < self._next_due:
            return False
        self._next_due = 2 * self._calls
        return True

    def reset(self) -> None:
        """Make the next call due."""
        self._next_due = 0


def _usable_closed_launches(
    shard: Shard, units: Ints, layers: list[LaunchLayer], launched: Bools, max_units: int
) -> set[tuple[int, ...]]:
    """Return, for each of the first few `units`, the closed launches that its pairs need."""
    by_unit = set()
    for unit in units[:max_units]:
        needed = np.unique(required_launches(shard.take(np.array([unit])), layers))
        needed = needed[needed != NO_LAUNCH]
        by_unit.add(tuple(needed[~launched[needed]].tolist()))
    return by_unit


def _greedy_cover(covers: list[Ints], launched: Bools) -> Bools:
    """Open launches until each of the `covers` has an open one.

    Each step opens the launch that occurs in the most covers that still have none.
    """
    launched = launched.copy()
    while covers := [each for each in covers if len(each) and not launched[each].any()]:
        launched[np.bincount(np.concatenate(covers)).argmax()] = True
    return launched
