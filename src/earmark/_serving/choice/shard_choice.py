"""Choose for the customers of one shard: drop what is banned, charge the rest, take the best plan.

The shard may hold a million customers or one. Nothing here needs Polars.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from earmark._campaign.rules.stored.prices import PricedSum
from earmark._optimizer.plans.search import find_best_plan
from earmark._optimizer.pricing.passes import best_choices
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.plans import THOROUGH
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.formatting import money
from earmark._runtime.tolerances import OPTIMALITY_TOL
from earmark._serving.choice.group_policies import GroupPolicies

NO_CHOICE = "no choice keeps this customer's `min_actions`, bans and contact rules"
LOCKS_DO_NOT_HOLD = "no choice keeps both this customer's locks and their other limits"
NO_PLAN_FOUND = (
    "for some customer, no plan was found that meets the minima of the contact rules, nor a proof "
    "that there is none; widen a `min` or `max`"
)


class ShardChoice(NamedTuple):
    """A `ShardChoice` is the best plan of each unit in a shard."""

    selected: Ints  # pairs: 1 if the pair is in its unit's plan
    infeasible_rows: Ints  # the input rows of the customers who have no allowed plan
    gap: float  # how much more the best plans could earn, where the search did not finish


def pair_charges(shard: Shard, charges: Sequence[PricedSum]) -> Floats:
    """Return what the priced sums charge for each pair."""
    negated = np.zeros(len(shard.option))
    for total, prices in charges:
        total.charge(shard, prices, negated)
    return 0.0 - negated


def banned_pairs(shard: Shard, bans: Sequence[PricedSum]) -> Bools:
    """Mark the pairs that are banned. A ban is given as a price of 1 on a count."""
    return pair_charges(shard, bans) > 0


def without_banned(shard: Shard, bans: Sequence[PricedSum]) -> Shard:
    is_banned = banned_pairs(shard, bans)
    return shard.without_pairs(is_banned) if is_banned.any() else shard


def reduced_profits(
    shard: Shard, charges: Sequence[PricedSum], jitter: float, policies: GroupPolicies | None
) -> Floats:
    """Return each pair's profit less its charges, with ties broken as the solver broke them.

    Under `personalize_by`, a draw from the group's policy replaces a member's reduced profits.
    """
    reduced = shard.profit.copy()
    for total, prices in charges:
        total.charge(shard, prices, reduced)
    if jitter:
        reduced -= jitter * shard.pair_uniforms()
    return reduced if policies is None else policies.with_drawn_pairs(shard, reduced)


def choose_best_plans(shard: Shard, plan_rules: PlanRules | None, value: Floats) -> ShardChoice:
    """Choose each unit's allowed plan with the highest total `value`. Each pair has a value."""
    pair_count = shard.indptr[1:] - shard.indptr[:-1]
    infeasible = (pair_count < shard.min_options).nonzero()[0]
    if plan_rules is None:
        best = best_choices(shard._replace(profit=value), None, Pricing.with_zero_duals(shard))
        return ShardChoice(best.selected, shard.input_row[infeasible], gap=0.0)
    found = find_best_plan(shard, plan_rules, value, THOROUGH)
    infeasible = np.concatenate([infeasible, shard.unit_indptr[:-1][found.plan_count == 0]])
    gap = float(found.gap.sum())
    is_proven = not gap or gap <= OPTIMALITY_TOL * np.abs(found.value).sum()
    return ShardChoice(found.selected, shard.input_row[infeasible], 0.0 if is_proven else gap)


def best_alternative_plan(
    pair: int,
    includes_pair: bool,
    shard: Shard,
    plan_rules: PlanRules | None,
    value: Floats,
    ruled_out: Bools,
) -> Bools | None:
    """Mark the pairs of the best plan that has `pair`, or that lacks it if not `includes_pair`.

    Return None if no such plan is allowed. A customer whose pairs are all `ruled_out` is excused
    from `min_actions`.
    """
    open_pairs = np.flatnonzero(~ruled_out)
    smaller = shard.without_pairs(ruled_out)
    smaller = smaller._replace(min_options=smaller.min_options * (np.diff(smaller.indptr) > 0))
    if plan_rules is not None:
        plan_rules = plan_rules._replace(
            barred=plan_rules.barred[open_pairs],
            requirement_is_met=plan_rules.requirement_is_met.take(open_pairs, axis=1),
        )
    big_m = 2 * np.abs(value).sum() + 1
    bonus = big_m if includes_pair else -big_m
    best = choose_best_plans(smaller, plan_rules, value[open_pairs] + bonus * (open_pairs == pair))
    plan = np.isin(np.arange(len(value)), open_pairs[best.selected > 0])
    return plan if plan[pair] == includes_pair and not len(best.infeasible_rows) else None


def unproven_warnings(gap: float) -> Iterator[str]:
    if gap:
        yield (
            f"some plans are not proven to be the best at these prices, so up to {money(gap)} "
            "may be missing; they keep the contact rules all the same"
        )
