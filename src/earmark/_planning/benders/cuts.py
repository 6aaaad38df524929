"""Turn duals into optimality cuts, and Farkas rays into feasibility cuts, for the master.

A *point* says how far each launch is open, from 0 to 1. A *choice* is a point of whole numbers. A
*dual vector* holds a dual for every row of the rules on totals.

One dual vector gives many valid cuts, each for one pass over the customers and no solve. To cut at
a point is to take the one that is lowest there. Even that cut is tight only if the duals suit the
launches that are open at the point. The `CutGenerator` keeps a *current* dual vector, which
`relaxation` improves, and makes most cuts from it. The last Farkas ray is kept in the same way,
since it often rules out further choices.

Many different cuts are equally low at a choice. The most useful ones are also low at the *core
point*, which lies among the promising choices. To get those, a cut is made a tiny step from the
choice toward the core point (Magnanti and Wong, Operations Research 29, 1981).
"""

from functools import partial

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.rules.constraint import PricesByRule
from earmark._planning.benders.effort import Effort
from earmark._planning.benders.master import BendersMaster
from earmark._planning.benders.own_duals import OwnDuals
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.benders_cuts import LAST_TAKEN, NEXT_IN_LINE, CutOracle, contact_rules
from earmark._planning.verify.bounds import of_hard_rules
from earmark._planning.verify.dual_vector import BendersCut, DualVector, dual_vector, weighted_sum
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.control import RunControl

# These pick among the cuts that are equally low at a choice. The first gives the cut that best
# estimates the gain from opening one more launch, and the last the loss from closing one. The
# middle one is a compromise.
_TIE_SHIFTS = (LAST_TAKEN, 0.0, NEXT_IN_LINE)


class CutGenerator:
    """Adds cuts to the master: from a trial, from the current dual vector, or from the last ray."""

    def __init__(
        self,
        launches: Launches,
        master: BendersMaster,
        effort: Effort,
        control: RunControl,
        settings: BendersSettings,
    ) -> None:
        self.core_point = np.full(len(launches.cost), 0.5)
        self.rules_in_rays: set[str] = set()  # the names of those with a weight in some ray
        self._launches = launches
        self._master = master
        self._effort = effort
        self._settings = settings
        self._all_launches = np.ones(len(launches.cost), bool)
        self._own_duals = OwnDuals(launches, effort, control, settings)
        self._contact_rules = contact_rules(launches.dataset)
        self._current: CutOracle | None = None  # this makes the cuts of the current dual vector
        self._of_last_ray: CutOracle | None = None
        # This becomes true once the cuts by thresholds miss much of what the contact rules cost.
        self._needs_plan_search = False

    # The current dual vector.

    def use_duals(self, duals: DualVector) -> None:
        """Make a dual vector the current one."""
        self._current = None  # An oracle holds a copy of all pairs, so the old one is freed first.
        self._current = self._oracle(duals)

    def refit_own_duals(self) -> None:
        """Fit the current duals of the launches' own rows to the core point."""
        assert self._current is not None
        own = self._fit_own_duals(self._current, self._all_launches, self.core_point, NEXT_IN_LINE)
        if own:
            self.use_duals(_plus(self._current.duals.without_own(), own))

    def add_cut_at_point(self, point: Floats) -> BendersCut:
        """Add the optimality cut of the current dual vector that is lowest at a point."""
        assert self._current is not None
        self._effort.count_cuts()
        cut = self._current.cut(point)
        self._master.add_optimality_cut(cut, self._current.duals)
        return cut

    def add_cuts_at_choice(self, launched: Bools) -> None:
        """Add several optimality cuts of the current dual vector, each lowest at a choice."""
        assert self._current is not None
        for cut in self._cuts_at_choice(self._current, launched):
            self._master.add_optimality_cut(cut, self._current.duals)

    # The result of a trial.

    def add_cuts_from_prices(
        self, launched: Bools, prices: PricesByRule, dual_bound: float
    ) -> None:
        """Add the optimality cuts of a subproblem's prices, which prove `dual_bound` for it.

        The subproblem says nothing of the own rows of the launches that it closed, so duals for
        those rows are fitted first (see `own_duals`).
        """
        prices = _without_closed_soft_rows(self._launches, prices, launched)
        oracle = self._oracle(dual_vector(self._launches, prices))
        if own := self._fit_own_duals(oracle, ~launched, launched.astype(float), LAST_TAKEN):
            oracle = self._oracle(_plus(oracle.duals, own))
        margin = self._settings.min_improvement * self._master.scale
        for cut in self._cuts_at_choice(oracle, launched, must_be_under=dual_bound + margin):
            self._master.add_optimality_cut(cut, oracle.duals)

    def add_cuts_from_ray(self, launched: Bools, ray: PricesByRule) -> None:
        """Add the feasibility cuts of a Farkas ray, which proves a subproblem infeasible.

        A ray may rule out little more than the choice that it came from. So further cuts are made
        with new weights on the own rows of all launches, which rule out more choices.
        """
        weights = of_hard_rules(self._launches.dataset, ray)
        self.rules_in_rays |= weights.keys()
        self._of_last_ray = None  # This frees the old oracle first, as in `use_duals`.
        oracle = self._oracle(dual_vector(self._launches, weights), with_profit=False)
        self._add_feasibility_cuts(oracle, launched, must_be_under=0.0)
        own = self._fit_own_duals(oracle, self._all_launches, launched.astype(float), LAST_TAKEN)
        if own:
            oracle = self._oracle(_plus(oracle.duals.without_own(), own), with_profit=False)
            self._add_feasibility_cuts(oracle, launched)
        self._of_last_ray = oracle

    def rule_out_by_last_ray(self, launched: Bools) -> bool:
        """Say whether the last ray proves a choice infeasible too. If so, add its cut there."""
        if (oracle := self._of_last_ray) is None:
            return False
        self._effort.count_cuts()
        if (cut := oracle.cut(launched.astype(float), LAST_TAKEN)).at(launched) >= 0:
            return False
        self._master.exclude(launched)
        self._master.add_feasibility_cut(cut, oracle.duals)
        return True

    # Steps that the methods above share.

    def _oracle(self, duals: DualVector, with_profit: bool = True) -> CutOracle:
        self._effort.count_cuts()
        return CutOracle(self._launches, duals, self._contact_rules, with_profit)

    def _fit_own_duals(
        self, oracle: CutOracle, wanted: Bools, point: Floats, tie_shift: float
    ) -> DualVector | None:
        """Return duals for the own rows of the `wanted` launches, or None if none needs one."""
        find_surplus = partial(oracle.surplus, point, tie_shift)
        if not (prices := self._own_duals.fit(wanted, find_surplus, oracle.with_profit)):
            return None
        if not oracle.with_profit:
            self.rules_in_rays |= prices.keys()
        return dual_vector(self._launches, prices)

    def _add_feasibility_cuts(
        self, oracle: CutOracle, launched: Bools, must_be_under: float = np.inf
    ) -> None:
        for cut in self._cuts_at_choice(oracle, launched, must_be_under):
            self._master.add_feasibility_cut(cut, oracle.duals)

    def _cuts_at_choice(
        self, oracle: CutOracle, launched: Bools, must_be_under: float = np.inf
    ) -> list[BendersCut]:
        """Return some distinct cuts that are lowest at a choice.

        The quick cuts, by thresholds, use only the packing rows of the contact rules. If none of
        them is under `must_be_under` at the choice, those rows say too little. This call and all
        later ones then add a slow cut, by plan searches, which uses every contact rule.
        """
        point = launched + self._settings.core_point_weight * (self.core_point - launched)
        cuts = [oracle.cut(point, tie_shift) for tie_shift in _TIE_SHIFTS]
        self._effort.count_cuts(len(cuts))
        if self._contact_rules is not None:
            self._needs_plan_search |= min(cut.at(launched) for cut in cuts) >= must_be_under
        if self._needs_plan_search:
            self._effort.count_solve()
            cuts.append(oracle.cut_by_plan_search(point))
        return list({cut.slope.tobytes(): cut for cut in cuts}.values())


def _without_closed_soft_rows(
    launches: Launches, prices: PricesByRule, launched: Bools
) -> PricesByRule:
    """Set to 0 the prices of soft rows that are about one closed launch.

    Such a row gets a fitted dual, and the sum of the two could exceed its penalty.
    """
    kept = dict(prices)
    for rule in launches.dataset.constraints:
        if rule.penalty and rule.limits is not None and rule.name in prices:
            owner = launches.row_owners[rule.name]
            is_closed = np.r_[~launched, False][owner]  # NO_LAUNCH indexes the appended False
            kept[rule.name] = np.where(is_closed, 0.0, prices[rule.name])
    return kept


def _plus(duals: DualVector, more: DualVector) -> DualVector:
    return weighted_sum([(1.0, duals), (1.0, more)])
