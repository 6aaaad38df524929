"""The rules that hold within one unit, as arrays. A *plan* is a set of pairs that keeps them.

Three shapes cover all such rules. A *limit* bounds a sum over the pairs with the same scope and
slot, either in all or in every window of days. A *conflict* bars two pairs together. A
*requirement* bars a dependent pair unless a prerequisite pair comes with it, perhaps in the days
before it.

A *scope* is a number that the customers who share the rule have in common, or -1 for those whom the
rule does not cover. A *slot* groups options in the same way: a rule applies separately to each set
of options with the same slot. The *history* is the contacts that were made before this campaign.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.shard import OPTION_BITS, Shard
from earmark._runtime.arrays import Array, Bools, Floats, Ints

NO_DAYS = 0  # As a number of days, this means that the rule ignores days.
# `day_keys` leaves this many bits for the day, so that no window of days spans two groups' keys.
_DAY_BITS = 33
_MAX_GROUP = 2**29  # Larger numbers of groups would not fit beside the day.


class PlanRules(NamedTuple):
    """One shard's plan rules. An array by customer has one column if all customers agree."""

    day: Ints  # (options,)
    barred: Bools  # (pairs,) The history alone rules out these pairs.
    scopes: Ints  # (distinct scopes, customers)

    limit_scope: Ints  # (limits,) This is a row of `scopes`.
    limit_slot: Ints  # (limits, options)
    limit_factor: Floats  # (limits, options) A pair adds this, where the next field is COUNT.
    limit_amount_row: Ints  # (limits, options) Otherwise it adds this row of `Shard.amounts`.
    limit_days: Ints  # (limits,)
    limit_min: Floats  # (limits, customers)
    limit_max: Floats  # (limits, customers)
    # A scope's past contacts are the range from `past_from` to `past_to` of the three arrays that
    # follow. Within that range, the contacts are in order of slot and day.
    past_from: Ints  # (limits, customers)
    past_to: Ints  # (limits, customers)
    past_day: Ints  # (past contacts,) This is 0 in a limit without days.
    past_slot: Ints  # (past contacts,)
    past_amount: Floats  # (past contacts,)

    conflict_scope: Ints  # (conflicts,) This is a row of `scopes`.
    conflict_slot: Ints  # (conflicts, options)
    conflict_days: Ints  # (conflicts,)
    conflict_first: Bools  # (conflicts, options) These options bar those of `conflict_then`.
    conflict_then: Bools  # (conflicts, options)

    requirement_scope: Ints  # (requirements,) This is a row of `scopes`.
    is_dependent: Bools  # (requirements, options)
    is_prerequisite: Bools  # (requirements, options)
    requirement_days: Ints  # (requirements,)
    requirement_is_met: Bools  # (requirements, pairs) The history alone meets it for these pairs.
    may_be_required: Bools  # (options,) These can help to meet a minimum or a requirement.

    def take(self, shard: Shard, units: Ints) -> "PlanRules":
        customers = shard.customers_of(units)
        pairs = shard.pairs_of(units)

        def of_customers(by_customer: Array) -> Array:
            is_shared = by_customer.shape[1] == 1 and shard.customers > 1
            return by_customer if is_shared else by_customer.take(customers, axis=1)

        return self._replace(
            barred=self.barred[pairs],
            requirement_is_met=self.requirement_is_met.take(pairs, axis=1),
            scopes=of_customers(self.scopes),
            limit_min=of_customers(self.limit_min),
            limit_max=of_customers(self.limit_max),
            past_from=of_customers(self.past_from),
            past_to=of_customers(self.past_to),
        )


def take_units(
    shard: Shard, plan_rules: PlanRules | None, units: Ints
) -> tuple[Shard, PlanRules | None]:
    return shard.take(units), None if plan_rules is None else plan_rules.take(shard, units)


def day_keys(group: Ints, day: Ints) -> Ints:
    """Return keys that sort by group and then by day, with no window spanning two groups."""
    if np.abs(group).max(initial=0) >= _MAX_GROUP:
        _, group = np.unique(group, return_inverse=True)
    return (group.astype(np.int64) << _DAY_BITS) + day + 2**31


def scope_and_slot(scope: Ints, slot: Ints) -> Ints:
    """Return one key for each scope and slot, which sorts by scope and then by slot."""
    return scope.astype(np.int64) << OPTION_BITS | slot
