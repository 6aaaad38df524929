"""Recheck a dual bound or a proof of infeasibility, by weak duality.

The dual bound is the Lagrangian: each rule charges for its own amounts at its prices, and every
unit then chooses freely. The result is raised by the most that rounding errors can have lowered it.

Under plan rules, a unit's choice comes from the optimizer's plan search, which is the one algorithm
shared with the solvers. So `plan_check` has HiGHS try to beat that search.
"""

import math
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.groups import PolicyGroups, pair_keys
from earmark._campaign.rules.constraint import PricesByRule
from earmark._campaign.rules.solver_records import LagrangianTerm
from earmark._optimizer.plans.search import find_best_plan
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import OPTION_BITS, Shard
from earmark._optimizer.settings.plans import THOROUGH, PlanSearchSettings
from earmark._planning.verify.plan_check import check_plan_bounds
from earmark._runtime.arrays import Floats, Ints, find_in_sorted
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import kernel
from earmark._runtime.tolerances import ROUNDOFF

_NOISE = 1e-9  # a unit's plan counts as proven if its gap is under this share of its value


class SumCharge(NamedTuple):
    """What all rules together charge for one sum."""

    of: Sum
    prices: Floats  # segments x slots
    magnitudes: Floats  # segments x slots: the sum of the rules' absolute prices


class DualBound(NamedTuple):
    """A value that no policy can beat."""

    value: float
    plan_gap: float  # the part of it that is for plans which were neither found nor ruled out
    unproven_units: int  # how many units have such plans


class _BestValue(NamedTuple):
    """What some units earn by their best choices. The last two fields are as in `DualBound`."""

    value: float
    magnitude: float  # the sum of its terms' absolute values, which bounds its rounding error
    plan_gap: float = 0.0
    unproven_units: int = 0


def dual_bound(
    dataset: Dataset, prices: PricesByRule, effort: PlanSearchSettings = THOROUGH
) -> DualBound:
    """Return the dual bound that these prices prove. `effort` is that of the plan search."""
    return _lagrangian(dataset, prices, effort, with_profit=True)


def farkas_bound(dataset: Dataset, ray: PricesByRule) -> DualBound:
    """Bound the slack that any policy has in the sum of the hard rules, weighted by `ray`.

    A value under 0 proves that the campaign is infeasible.
    """
    return _lagrangian(dataset, of_hard_rules(dataset, ray), THOROUGH, with_profit=False)


def of_hard_rules(dataset: Dataset, weights: PricesByRule) -> PricesByRule:
    """Keep the weights of the hard rules, as only those can take part in a Farkas ray."""
    hard = {rule.name for rule in dataset.constraints if rule.is_hard}
    return {name: weight for name, weight in weights.items() if name in hard}


def charges_by_sum(by_rule: list[LagrangianTerm]) -> list[SumCharge]:
    """Add up the charges of the rules that read the same sum."""
    merged: dict[int, SumCharge] = {}
    for term in by_rule:
        for total, prices in term.sum_prices:
            zeros = np.zeros_like(prices)
            before = merged.get(id(total), SumCharge(total, zeros, zeros))
            magnitudes = before.magnitudes + np.abs(prices)
            merged[id(total)] = SumCharge(total, before.prices + prices, magnitudes)
    return list(merged.values())


def safe_reduced_profits(shard: Shard, charges: list[SumCharge], with_profit: bool) -> Floats:
    """Return each pair's reduced profit, raised by the most that rounding can have taken off it."""
    reduced_profit = shard.profit.copy() if with_profit else np.zeros_like(shard.profit)
    magnitude = np.abs(reduced_profit)
    for charge in charges:
        charge.of.charge(
            shard, charge.prices, reduced_profit, sizes=charge.magnitudes, gross=magnitude
        )
    magnitude *= ROUNDOFF
    reduced_profit += magnitude
    return reduced_profit


def _lagrangian(
    dataset: Dataset, prices: PricesByRule, effort: PlanSearchSettings, with_profit: bool
) -> DualBound:
    """Return the units' best reduced profits, plus each rule's limits times its prices."""
    by_rule = [
        rule.lagrangian_term(prices[rule.name])
        for rule in dataset.constraints
        if rule.name in prices
    ]
    shards = dataset.shards
    charges = shards.broadcast(charges_by_sum(by_rule))
    if dataset.groups is None:
        bests = shards.map(_best_of_units, dataset.plan_rules(), charges, effort, with_profit)
    else:
        bests = [_best_of_groups(dataset.groups, shards, charges, with_profit)]
    constants = np.concatenate([np.empty(0), *(term.constants.ravel() for term in by_rule)])
    magnitude = sum(best.magnitude for best in bests) + float(np.abs(constants).sum())
    values = [best.value for best in bests]
    return DualBound(
        value=math.fsum([*values, *constants[constants != 0], ROUNDOFF * magnitude]),
        plan_gap=sum(best.plan_gap for best in bests),
        unproven_units=sum(best.unproven_units for best in bests),
    )


def _best_of_units(
    shard: Shard,
    plans: PlanRules | None,
    charges: list[SumCharge],
    effort: PlanSearchSettings,
    with_profit: bool,
) -> _BestValue:
    reduced_profit = safe_reduced_profits(shard, charges, with_profit)
    if plans is None:
        return _BestValue(
            *_sum_of_best(shard.indptr, reduced_profit, shard.min_options, shard.max_options)
        )
    found = find_best_plan(shard, plans, reduced_profit, effort)
    check_plan_bounds(shard, plans, reduced_profit, found)
    is_unproven = found.gap > _NOISE * np.abs(found.upper_bound)
    return _BestValue(
        value=float(found.upper_bound.sum()),
        magnitude=float(np.abs(reduced_profit[found.selected > 0]).sum()),
        plan_gap=float(found.gap[is_unproven].sum()),
        unproven_units=int(is_unproven.sum()),
    )


def _best_of_groups(
    groups: PolicyGroups,
    shards: Sharded[Shard],
    charges: Sharded[list[SumCharge]],
    with_profit: bool,
) -> _BestValue:
    reduced_profit = np.zeros(len(groups.pair_key))
    for pairs, sums in shards.map(_reduced_profits_by_group, groups.grid, charges, with_profit):
        position = find_in_sorted(groups.pair_key, pairs)
        is_allowed = position >= 0
        reduced_profit[position[is_allowed]] += sums[is_allowed]
    indptr = np.searchsorted(groups.pair_key >> OPTION_BITS, np.arange(len(groups.min_options) + 1))
    return _BestValue(*_sum_of_best(indptr, reduced_profit, groups.min_options, groups.max_options))


def _reduced_profits_by_group(
    shard: Shard, grid: int, charges: list[SumCharge], with_profit: bool
) -> tuple[Ints, Floats]:
    """Return the keys of the shard's pairs of group and option, and the members' sum for each."""
    pairs, of_member = np.unique(pair_keys(shard, shard.cells[grid]), return_inverse=True)
    reduced_profit = safe_reduced_profits(shard, charges, with_profit)
    return pairs, np.bincount(of_member, reduced_profit, len(pairs))


@kernel
def _sum_of_best(indptr: Ints, profit: Floats, least: Ints, most: Ints) -> tuple[float, float]:
    """Add up each customer's `least` best pairs, and then the profitable ones up to `most`.

    Return that sum, and the sum of its terms' absolute values. `profit` is overwritten.
    """
    total = 0.0
    compensation = 0.0  # what the additions have rounded away, which Knuth's two-sum recovers
    magnitude = 0.0
    for customer in range(len(least)):
        first = np.uint64(indptr[customer])
        end = np.uint64(indptr[customer + 1])
        for taken in range(min(most[customer], indptr[customer + 1] - indptr[customer])):
            best: int = first  # type: ignore[assignment]
            for pair in range(first, end):
                best = pair if profit[pair] > profit[best] else best
            if taken >= least[customer] and profit[best] <= 0:
                break
            after = total + profit[best]
            added = after - total
            compensation += (total - (after - added)) + (profit[best] - added)
            total = after
            magnitude += abs(profit[best])
            profit[best] = -np.inf
    return total + compensation, magnitude
