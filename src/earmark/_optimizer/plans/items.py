"""The *items* of a unit, which are the pairs that a search considers, and the rules on them.

Indices are unsigned, which spares Numba its test for negative ones. `&` stands for `and` where a
branch is hard to predict.
"""

from typing import Any, NamedTuple

import numpy as np

from earmark._optimizer.plans.ranking import SearchedUnit
from earmark._optimizer.problem.plan_rules import NO_DAYS, PlanRules
from earmark._optimizer.problem.shard import COUNT, Shard
from earmark._runtime.arrays import Array, Floats, Ints
from earmark._runtime.jit import inlined, subroutine

_NO_CONFLICT = -1
_SEVERAL_SCOPES = -2
# A cache of this size holds every two of 256 options, and still fits the processor's cache.
_MAX_CACHE_SIZE = 2**16


class UnitItems(NamedTuple):
    """Scratch space for the items of one unit, with a cache of which options are in conflict."""

    pair: Ints
    customer: Ints
    option: Ints
    value: Floats
    # The cache's size is a power of 2. Each place holds the last two options that mapped to it.
    cached_key: Ints
    cached_scopes: Ints  # This is `_scopes_of_conflict` for those two options.

    @classmethod
    def for_shard(cls, shard: Shard) -> "UnitItems":
        pair, customer, option = np.zeros((3, shard.max_unit_pairs + 1), np.int64)
        cache_size = min(1 << len(shard.option).bit_length(), _MAX_CACHE_SIZE)
        return cls(
            pair,
            customer,
            option,
            value=np.zeros(shard.max_unit_pairs + 1),
            cached_key=np.full(cache_size, -1, np.int32),
            cached_scopes=np.empty(cache_size, np.int32),
        )


@inlined
def unit_at(shard: Shard, unit_indptr: Ints, number: int, max_margin: float) -> SearchedUnit:
    first = unit_indptr[number]
    end = unit_indptr[number + 1]
    return SearchedUnit(number, first, end, shard.indptr[first], shard.indptr[end], max_margin)


@inlined
def list_items(
    shard: Shard, rules: PlanRules, unit: SearchedUnit, reduced_profit: Floats, items: UnitItems
) -> int:
    """List, in order, the pairs that could be in a plan within the margin. Return their number."""
    count = 0
    for customer in range(unit.first_member, unit.end_member):
        for pair in range(np.uint64(shard.indptr[customer]), np.uint64(shard.indptr[customer + 1])):
            option = shard.option[pair]
            may_help = rules.may_be_required[option] | (shard.min_options[customer] > 0)
            items.pair[count] = pair
            items.customer[count] = customer
            items.option[count] = option
            items.value[count] = reduced_profit[pair]
            is_promising = may_help | (reduced_profit[pair] > -unit.max_margin)
            count += is_promising & ~rules.barred[pair]
    return count


@inlined
def of_customer(by_customer: Array, rule: int, customer: int) -> Any:
    """Read an array (rules, customers) of `PlanRules`, which may have a single column."""
    return by_customer[rule, np.uint64(min(customer, by_customer.shape[1] - 1))]


@inlined
def day_of(rules: PlanRules, items: UnitItems, item: int) -> int:
    return rules.day[np.uint64(items.option[np.uint64(item)])]


@inlined
def scope_in(rules: PlanRules, limit: int, customer: int) -> int:
    return rules.scopes[np.uint64(rules.limit_scope[limit]), np.uint64(customer)]


@inlined
def amount_in(shard: Shard, rules: PlanRules, limit: int, items: UnitItems, item: int) -> float:
    """Return what an item adds to a limit that covers its customer."""
    option = np.uint64(items.option[np.uint64(item)])
    row = rules.limit_amount_row[limit, option]
    if row == COUNT:
        return rules.limit_factor[limit, option]
    return shard.amounts[row, items.pair[item]]


@inlined
def needs_prerequisite(rules: PlanRules, requirement: int, items: UnitItems, item: int) -> bool:
    """Return whether a requirement allows an item only together with another."""
    return bool(
        rules.is_dependent[requirement, items.option[item]]
        and rules.scopes[rules.requirement_scope[requirement], items.customer[item]] >= 0
        and not rules.requirement_is_met[requirement, items.pair[item]]
    )


@inlined
def may_share_a_conflict(rules: PlanRules, unit: SearchedUnit) -> bool:
    """Return whether two members of a unit may be in the same scope of some conflict.

    This quick test says no only if each conflict's scope numbers rise from member to member.
    """
    may_share = False
    for scopes in rules.conflict_scope:
        highest = -1
        for customer in range(unit.first_member, unit.end_member):
            may_share |= 0 <= rules.scopes[scopes, customer] <= highest
            highest = max(highest, rules.scopes[scopes, customer])
    return may_share


@inlined
def are_in_conflict(rules: PlanRules, items: UnitItems, one: int, other: int) -> bool:
    """Return whether some conflict bars two items together."""
    option = items.option[np.uint64(one)]
    other_option = items.option[np.uint64(other)]
    key = option * len(rules.day) + other_option
    place = np.uint64(key & (len(items.cached_key) - 1))
    if items.cached_key[place] != key:
        items.cached_key[place] = key
        items.cached_scopes[place] = _scopes_of_conflict(rules, option, other_option)

    scopes = items.cached_scopes[place]
    if scopes != _SEVERAL_SCOPES:
        return (scopes != _NO_CONFLICT) & _share_a_scope(rules, max(scopes, 0), items, one, other)
    is_conflict = False
    for conflict in range(len(rules.conflict_days)):
        if _bars(rules, conflict, option, other_option):
            is_conflict |= _share_a_scope(rules, rules.conflict_scope[conflict], items, one, other)
    return is_conflict


@subroutine
def _scopes_of_conflict(rules: PlanRules, option: int, other: int) -> int:
    """Return the row of `scopes` in which two options conflict, _NO_CONFLICT or _SEVERAL_SCOPES."""
    scopes = _NO_CONFLICT
    for conflict in range(len(rules.conflict_days)):
        if _bars(rules, conflict, option, other):
            is_only = scopes == _NO_CONFLICT or scopes == rules.conflict_scope[conflict]
            scopes = rules.conflict_scope[conflict] if is_only else _SEVERAL_SCOPES
    return scopes


@inlined
def _bars(rules: PlanRules, conflict: int, option: int, other: int) -> bool:
    """Return whether one conflict bars two options together, in either order."""
    days = rules.conflict_days[conflict]
    lag = rules.day[other] - rules.day[option]
    comes_first = rules.conflict_first[conflict, option] & rules.conflict_then[conflict, other]
    comes_second = rules.conflict_first[conflict, other] & rules.conflict_then[conflict, option]
    if days != NO_DAYS:
        comes_first &= 0 <= lag < days
        comes_second &= 0 <= -lag < days
    is_same_slot = rules.conflict_slot[conflict, option] == rules.conflict_slot[conflict, other]
    return (comes_first | comes_second) & is_same_slot & (option != other)


@inlined
def _share_a_scope(rules: PlanRules, scopes: int, items: UnitItems, one: int, other: int) -> bool:
    scope = rules.scopes[np.uint64(scopes), np.uint64(items.customer[np.uint64(one)])]
    other_scope = rules.scopes[np.uint64(scopes), np.uint64(items.customer[np.uint64(other)])]
    return (scope >= 0) & (scope == other_scope)
