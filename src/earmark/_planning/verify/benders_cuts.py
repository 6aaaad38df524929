"""Compute Benders cuts, which are upper bounds that hold for every choice of launches.

A pair that needs a launch has the linking row `x[pair] <= launched[launch]`. Give each such row a
*linking dual*, take that off the pair's reduced profit, and let every unit choose freely. By weak
duality, the units' best choices plus the linking duals of the open launches are a dual bound. That
holds for any linking duals that are not negative, and any dual vector of the rules.

Without contact rules, the best linking duals have a closed form. Each customer has a *threshold*,
which is the dual of their limit on actions. A pair's linking dual is the amount by which its
reduced profit is above that threshold. Under contact rules, the duals of their packing rows (see
`packing_duals`) are first taken off the reduced profits. Where those rows say too little, plan
searches find the linking duals instead.
"""

import math
from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.launches import (
    NO_LAUNCH,
    Launches,
    LaunchLayer,
    LaunchLookup,
    fill_required,
    launch_lookup,
    required_launch,
    required_launches,
)
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.plans.search import find_best_plan
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._optimizer.settings.plans import CAREFUL
from earmark._planning.verify.bounds import SumCharge, safe_reduced_profits
from earmark._planning.verify.dual_vector import BendersCut, DualVector
from earmark._planning.verify.packing_duals import (
    OpenPairs,
    PackingRows,
    packing_charges,
    packing_rows,
)
from earmark._runtime.arrays import Bools, Floats, Ints, indptr_to_row_ids
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import inlined, kernel
from earmark._runtime.tolerances import SUM_ROUNDOFF

# A customer's *places* are the number of pairs that they may take. Where those are exactly full,
# the threshold may be the reduced profit of the last pair taken, or of the next one in line. Adding
# one of these shifts to the number of places picks one or the other.
LAST_TAKEN = -1e-4
NEXT_IN_LINE = 1e-4

_SHELL_SORT_GAPS = (701, 301, 132, 57, 23, 10, 4, 1)  # Ciura's sequence
# Plan searches lower the linking duals for this many rounds, and then raise them for as many.
# Each round handles one competing plan of each unit, and a unit seldom has more that matter.
_LINKING_ROUNDS = 4


class _SortedPairs(NamedTuple):
    """The pairs that each customer could want, with the highest reduced profit first."""

    indptr: Ints  # customers + 1
    reduced_profit: Floats  # pairs
    launch: Ints  # layers x pairs: the launch that a pair needs in each layer, or NO_LAUNCH
    least: Ints  # customers: the fewest pairs that each must take
    most: Ints  # customers: the most pairs that each may take


class ContactRules(NamedTuple):
    """The rules within each unit, in the two forms that cuts are made from."""

    plans: Sharded[PlanRules]
    packing: Sharded[PackingRows]


def contact_rules(dataset: Dataset) -> ContactRules | None:
    if (plans := dataset.plan_rules()) is None:
        return None
    return ContactRules(plans, dataset.shards.persist(packing_rows, plans))


class CutOracle:
    """Computes the cuts of one dual vector. Each cut takes one pass over the customers.

    With profit they are optimality cuts: no policy earns more than a cut, before the setup costs.
    Without profit they are feasibility cuts: where a cut is under 0, there is no policy at all.
    """

    def __init__(
        self,
        launches: Launches,
        duals: DualVector,
        contact: ContactRules | None,
        with_profit: bool = True,
    ) -> None:
        self.duals = duals
        self._contact = contact
        self.with_profit = with_profit
        self._shards = shards = launches.dataset.shards
        self._layers = shards.broadcast(launches.layers)
        self._pairs = shards.persist(
            _priced_pairs,
            shards.broadcast(duals.charges),
            self._layers,
            None if contact is None else contact.packing,
            with_profit,
        )

    def cut(self, point: Floats, tie_shift: float = 0.0) -> BendersCut:
        """Return the cut that is lowest at a point, where launches may be partly open.

        Of the contact rules it uses only the packing rows. Leaving out the rest can only raise it.
        """
        return self._with_rhs_terms(self._pairs.map(_cut_by_thresholds, point, tie_shift))

    def cut_by_plan_search(self, point: Floats) -> BendersCut:
        """Return a cut that is nearly the lowest at the rounded point, under all contact rules."""
        assert self._contact is not None
        charges = self._shards.broadcast(self.duals.charges)
        arguments = (self._contact.plans, charges, self._layers, point, self.with_profit)
        return self._with_rhs_terms(self._shards.map(_cut_by_plan_search, *arguments))

    def surplus(self, point: Floats, tie_shift: float) -> Sharded[Floats]:
        """Return each pair's reduced profit less its customer's threshold at a point.

        The reduced profit omits the duals of the launches' own rows. The threshold includes them.
        """
        charges = self._shards.broadcast(self.duals.without_own().charges)
        arguments = (self._pairs, charges, self.with_profit, point, tie_shift)
        return self._shards.persist(_surplus, *arguments)

    def _with_rhs_terms(self, by_shard: list[BendersCut]) -> BendersCut:
        parts = [self.duals.rhs_terms, *by_shard]
        constant = math.fsum(part.constant for part in parts)
        return BendersCut(constant, np.sum([part.slope for part in parts], axis=0))


class _AtPoint(NamedTuple):
    """One shard's pairs, once the packing rows have been charged for at some point."""

    pairs: _SortedPairs
    charges: Floats | float = 0.0  # pairs, in the shard's order
    rhs_term: float = 0.0  # the sum of each packing row's dual times its rhs


class _PairsUnderRows(NamedTuple):
    """One shard's pairs under packing rows. They are unsorted, as each point orders them anew."""

    indptr: Ints  # customers + 1
    option: Ints  # pairs
    reduced_profit: Floats  # pairs
    least: Ints  # customers
    most: Ints  # customers
    lookup: LaunchLookup
    rows: PackingRows


def _priced_pairs(
    shard: Shard,
    charges: list[SumCharge],
    layers: list[LaunchLayer],
    rows: PackingRows | None,
    with_profit: bool,
) -> _SortedPairs | _PairsUnderRows:
    """Do the part of the work on one shard's cuts that is the same at every point."""
    reduced_profit = safe_reduced_profits(shard, charges, with_profit)
    lookup = launch_lookup(shard, layers)
    least, most = shard.min_options, shard.max_options
    if rows is not None and len(rows.rhs):
        return _PairsUnderRows(
            shard.indptr, shard.option, reduced_profit, least, most, lookup, rows
        )
    arrays = _sort_pairs(shard.indptr, shard.option, reduced_profit, least, lookup)
    return _SortedPairs(*arrays, least, most)


def _at_point(pairs: _SortedPairs | _PairsUnderRows, point: Floats, tie_shift: float) -> _AtPoint:
    if isinstance(pairs, _SortedPairs):
        return _AtPoint(pairs)
    needed = fill_required(pairs.indptr, pairs.option, pairs.lookup)
    openness = np.r_[point, 1.0][needed].min(axis=0)  # NO_LAUNCH indexes the appended 1
    choices = OpenPairs(pairs.indptr, pairs.reduced_profit, openness, pairs.least, pairs.most)
    charges, rhs_term = packing_charges(pairs.rows, choices, tie_shift)
    charged = pairs.reduced_profit - charges
    arrays = _sort_pairs(pairs.indptr, pairs.option, charged, pairs.least, pairs.lookup)
    return _AtPoint(_SortedPairs(*arrays, pairs.least, pairs.most), charges, rhs_term)


def _cut_by_thresholds(
    priced: _SortedPairs | _PairsUnderRows, point: Floats, tie_shift: float
) -> BendersCut:
    pairs, _, rhs_term = _at_point(priced, point, tie_shift)
    slope = np.zeros(len(point))
    thresholds = _thresholds(pairs, point, tie_shift)
    constant, magnitude = _add_linking_duals(pairs, point, thresholds, slope)
    return BendersCut(constant + rhs_term + SUM_ROUNDOFF * magnitude, slope * (1 + SUM_ROUNDOFF))


def _surplus(
    shard: Shard,
    priced: _SortedPairs | _PairsUnderRows,
    charges: list[SumCharge],
    with_profit: bool,
    point: Floats,
    tie_shift: float,
) -> Floats:
    pairs, of_packing_rows, _ = _at_point(priced, point, tie_shift)
    thresholds = np.repeat(_thresholds(pairs, point, tie_shift), np.diff(shard.indptr))
    return safe_reduced_profits(shard, charges, with_profit) - of_packing_rows - thresholds


def _cut_by_plan_search(
    shard: Shard,
    plans: PlanRules,
    charges: list[SumCharge],
    layers: list[LaunchLayer],
    launched: Floats,
    with_profit: bool,
) -> BendersCut:
    reduced_profit = safe_reduced_profits(shard, charges, with_profit)
    needed = required_launches(shard, layers)
    # NO_LAUNCH indexes the appended 2, so that `argmin` prefers any real launch to it.
    openness = np.r_[launched, 2][needed]
    launch = needed[openness.argmin(axis=0), np.arange(len(reduced_profit))]
    is_closed = openness.min(axis=0) < 0.5
    linking = _linking_duals(shard, plans, reduced_profit, launch != NO_LAUNCH, is_closed)

    found = find_best_plan(shard, plans, reduced_profit - linking, CAREFUL)
    is_selected = found.selected > 0
    magnitude = float(np.abs(reduced_profit[is_selected]).sum() + linking[is_selected].sum())
    slope = np.bincount(launch[linking > 0], linking[linking > 0], len(launched))
    constant = float(found.upper_bound.sum())
    return BendersCut(constant + SUM_ROUNDOFF * magnitude, slope * (1 + SUM_ROUNDOFF))


def _linking_duals(
    shard: Shard, plans: PlanRules, reduced_profit: Floats, needs_a_launch: Bools, is_closed: Bools
) -> Floats:
    """Seek linking duals under which each unit's best open plan stays its best plan of all.

    The duals of that plan's pairs start at their whole reduced profit, and fall while another open
    plan beats it. Then the duals of closed pairs rise while a plan with them beats it.
    """
    unit = indptr_to_row_ids(shard.indptr[shard.unit_indptr])
    only_open = plans._replace(barred=plans.barred | is_closed)

    def best_plans(allowed: PlanRules, linking: Floats) -> Bools:
        return find_best_plan(shard, allowed, reduced_profit - linking, CAREFUL).selected > 0

    def share_of_advantage(rival: Bools, linking: Floats, weight: Floats) -> Floats:
        """Split each rival plan's advantage over the best open plan among pairs, by weight."""
        difference = (reduced_profit - linking) * (rival.astype(float) - best_open)
        advantage = np.bincount(unit, difference, shard.units)
        total = np.bincount(unit, weight, shard.units)
        return weight * (np.maximum(advantage, 0.0) / np.where(total > 0, total, 1.0))[unit]

    best_open = best_plans(only_open, np.zeros(len(reduced_profit)))
    linking = np.where(best_open & needs_a_launch, np.maximum(reduced_profit, 0.0), 0.0)
    for _ in range(_LINKING_ROUNDS):
        rival = best_plans(only_open, linking)
        linking = np.maximum(linking - share_of_advantage(rival, linking, linking * ~rival), 0.0)
    for _ in range(_LINKING_ROUNDS):
        rival = best_plans(plans, linking)
        linking += share_of_advantage(rival, linking, (rival & is_closed).astype(float))
    return linking


@kernel
def _sort_pairs(
    indptr: Ints, option: Ints, reduced_profit: Floats, least: Ints, lookup: LaunchLookup
) -> tuple[Ints, Floats, Ints]:
    """Return the first three fields of `_SortedPairs`."""
    kept_indptr = np.zeros(len(indptr), np.int64)
    for customer in range(len(least)):
        count = 0
        for pair in range(np.uint64(indptr[customer]), np.uint64(indptr[customer + 1])):
            count += reduced_profit[pair] > 0 or least[customer] > 0
        kept_indptr[customer + 1] = kept_indptr[customer] + count

    kept_profit = np.empty(kept_indptr[-1])
    launch = np.empty((len(lookup.slot), kept_indptr[-1]), np.int32)
    options = np.empty(lookup.slot.shape[1], np.int64)
    for customer in range(len(least)):
        first = kept_indptr[customer]
        values = kept_profit[first : kept_indptr[customer + 1]]
        count = 0
        for pair in range(np.uint64(indptr[customer]), np.uint64(indptr[customer + 1])):
            if reduced_profit[pair] > 0 or least[customer] > 0:
                values[count] = reduced_profit[pair]
                options[count] = option[pair]
                count += 1
        _sort_descending(values, options)
        for layer in range(len(launch)):
            for rank in range(count):
                launch[layer, first + rank] = required_launch(
                    lookup, layer, customer, options[rank]
                )
    return kept_indptr, kept_profit, launch


@inlined
def _sort_descending(values: Floats, companions: Ints) -> None:
    """Sort both arrays by `values`, in place. Shell's sort is quick on short arrays."""
    for gap in _SHELL_SORT_GAPS:
        for item in range(gap, len(values)):
            value = values[item]
            companion = companions[item]
            place = item
            while place >= gap and values[place - gap] < value:
                values[place] = values[place - gap]
                companions[place] = companions[place - gap]
                place -= gap
            values[place] = value
            companions[place] = companion


@inlined
def _least_open_launch(pairs: _SortedPairs, pair: int, launched: Floats) -> int:
    """Return the least open of the launches that a pair needs, or NO_LAUNCH."""
    least_open = pairs.launch[0, pair]
    for layer in range(1, len(pairs.launch)):
        launch = pairs.launch[layer, pair]
        if least_open == NO_LAUNCH or (
            launch != NO_LAUNCH and launched[launch] < launched[least_open]
        ):
            least_open = launch
    return least_open


@kernel
def _thresholds(pairs: _SortedPairs, launched: Floats, tie_shift: float) -> Floats:
    """Return each customer's threshold: the reduced profit of the pair that fills their places.

    A customer takes the best pairs first, each as far as its launch is open.
    """
    thresholds = np.zeros(len(pairs.most))
    for customer in range(len(pairs.most)):
        taken = 0.0
        for pair in range(pairs.indptr[customer], pairs.indptr[customer + 1]):
            profit = pairs.reduced_profit[pair]
            places = pairs.most[customer] if profit > 0 else pairs.least[customer]
            if profit <= 0 and taken > places + tie_shift:
                break
            launch = _least_open_launch(pairs, pair, launched)
            taken += 1.0 if launch == NO_LAUNCH else launched[launch]
            is_full = taken > places + tie_shift
            if is_full or profit <= 0:
                thresholds[customer] = profit
            if is_full:
                break
    return thresholds


@kernel
def _add_linking_duals(
    pairs: _SortedPairs, launched: Floats, thresholds: Floats, slope: Floats
) -> tuple[float, float]:
    """Add each launch's linking duals to `slope`.

    Return the cut's constant, and the sum of the absolute values of that constant's terms.
    """
    constant = 0.0
    magnitude = 0.0
    for customer, threshold in enumerate(thresholds):
        places = pairs.most[customer] if threshold > 0 else pairs.least[customer]
        constant += threshold * places
        magnitude += abs(threshold) * places
        for pair in range(pairs.indptr[customer], pairs.indptr[customer + 1]):
            surplus = pairs.reduced_profit[pair] - threshold
            if surplus <= 0:
                break
            launch = _least_open_launch(pairs, pair, launched)
            if launch == NO_LAUNCH:
                constant += surplus
                magnitude += surplus
            else:
                slope[launch] += surplus
    return constant, magnitude
