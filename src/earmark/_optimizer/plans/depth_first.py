"""The quick search for small units: enumerate sets of items depth first, best items first.

The search checks each set against the rules themselves, and prunes by the values of the items that
could still join the set.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.items import (
    UnitItems,
    amount_in,
    are_in_conflict,
    day_of,
    list_items,
    needs_prerequisite,
    of_customer,
    scope_in,
    set_item,
    slot_in,
    unit_at,
)
from earmark._optimizer.plans.ranking import RankedPlans, SearchedUnit, insert_plan, value_to_beat
from earmark._optimizer.problem.plan_rules import NO_DAYS, PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import current_cancellation
from earmark._runtime.jit import inlined, kernel
from earmark._runtime.tolerances import ROUNDOFF

_UNITS_AT_ONCE = 2**15  # The search looks for a cancellation after this many units.


class _PartialPlan(NamedTuple):
    """Scratch space for the set of items at hand."""

    item: Ints  # (depths,)
    plan_value: Floats  # (depths,) This is the value of the items before each depth.


def search_small_units(
    shard: Shard,
    rules: PlanRules,
    reduced_profit: Floats,
    max_margin: Floats,
    units: Ints,
    effort: PlanSearchSettings,
    ranked: RankedPlans,
) -> None:
    """Search the small ones among `units`. Those that finish are marked as exhaustive.

    All other units are left with no plan.
    """
    items = UnitItems.for_shard(shard)
    partial = _PartialPlan(np.zeros(len(items.pair), np.int64), np.zeros(len(items.pair)))
    unit_indptr = shard.unit_indptr
    for first in range(0, len(units), _UNITS_AT_ONCE):
        current_cancellation().raise_if_cancelled()
        some = units[first : first + _UNITS_AT_ONCE]
        _search(
            shard,
            rules,
            unit_indptr,
            reduced_profit,
            max_margin,
            some,
            effort,
            items,
            partial,
            ranked,
        )


@kernel
def _search(
    shard: Shard,
    rules: PlanRules,
    unit_indptr: Ints,
    reduced_profit: Floats,
    max_margin: Floats,
    units: Ints,
    effort: PlanSearchSettings,
    items: UnitItems,
    partial: _PartialPlan,
    ranked: RankedPlans,
) -> None:
    has_lower_limits = len(rules.requirement_scope) > 0
    for low in rules.limit_min.ravel():
        has_lower_limits |= low > 0
    for number in units:
        unit = unit_at(shard, unit_indptr, number, max_margin[number])
        max_taken = 0
        must_check = has_lower_limits
        for customer in range(unit.first_member, unit.end_member):
            max_taken += shard.max_options[customer]
            must_check |= shard.min_options[customer] > 0
        has_many_pairs = unit.end_pair - unit.first_pair > effort.max_depth_first_pairs
        if has_many_pairs and max_taken > effort.max_depth_first_taken:
            continue
        count = list_items(shard, rules, unit, reduced_profit, items)
        if count > effort.max_depth_first_items:
            continue

        _sort_best_first(items, count)
        size = 0  # The set at hand has this many items.
        item = 0  # This item is tried next.
        is_new_set = True
        cutoff = -np.inf
        for _ in range(effort.max_depth_first_nodes):
            plan_value = partial.plan_value[size]
            if is_new_set and plan_value > cutoff:  # noqa: SIM102
                if not must_check or _is_complete(shard, rules, unit, items, partial, size):
                    bit = insert_plan(ranked, unit, plan_value)
                    for depth in range(size):
                        ranked.plan_bits[items.pair[partial.item[depth]]] |= bit
                    cutoff = value_to_beat(ranked, unit)

            end = min(item + max_taken - size, count)
            if _optimistic_value(items, item, end, plan_value) > cutoff:
                is_new_set = _fits(shard, rules, items, partial, size, item)
                if is_new_set:
                    partial.item[size] = item
                    partial.plan_value[size + 1] = plan_value + items.value[item]
                    size += 1
                item += 1
            elif size > 0:
                size -= 1
                item = partial.item[size] + 1
                is_new_set = False
            else:
                ranked.is_exhaustive[number] = True
                ranked.upper_bound[number] = (
                    ranked.value[number, 0] if ranked.plan_count[number] else -np.inf
                )
                break
        else:
            ranked.plan_count[number] = 0


@inlined
def _sort_best_first(items: UnitItems, count: int) -> None:
    for item in range(1, count):
        pair = items.pair[item]
        customer = items.customer[item]
        option = items.option[item]
        value = items.value[item]
        at = item
        while at > 0 and items.value[at - 1] < value:
            at -= 1
            set_item(
                items, at + 1, items.pair[at], items.customer[at], items.option[at], items.value[at]
            )
        set_item(items, at, pair, customer, option, value)


@inlined
def _optimistic_value(items: UnitItems, first: int, end: int, plan_value: float) -> float:
    """Bound the value of a set that takes one or more of the items from `first` to `end`."""
    if first >= end:
        return -np.inf
    plan_value += items.value[np.uint64(first)]
    for item in range(np.uint64(first + 1), np.uint64(end)):
        plan_value += max(items.value[item], 0.0)
    return plan_value


@inlined
def _fits(
    shard: Shard, rules: PlanRules, items: UnitItems, partial: _PartialPlan, size: int, new: int
) -> bool:
    """Return whether the set still keeps the maxima and the conflicts with one more item."""
    customer = items.customer[np.uint64(new)]
    taken = 0
    is_conflict = False
    for depth in range(size):
        taken += items.customer[np.uint64(partial.item[depth])] == customer
        is_conflict |= are_in_conflict(rules, items, partial.item[depth], new)
    if is_conflict | (taken >= shard.max_options[np.uint64(customer)]):
        return False
    for limit in range(len(rules.limit_days)):
        if _exceeds_limit(shard, rules, limit, items, partial, size, new):
            return False
    return True


class _Window(NamedTuple):
    """One sum of a limit: a scope, a slot and a range of days."""

    limit: int
    customer: int  # This is any customer in the scope.
    slot: int
    first_day: int  # A limit without days ignores this and `end_day`.
    end_day: int


@inlined
def _exceeds_limit(
    shard: Shard,
    rules: PlanRules,
    limit: int,
    items: UnitItems,
    partial: _PartialPlan,
    size: int,
    new: int,
) -> bool:
    """Return whether one more item takes some window of a limit over its maximum."""
    customer = items.customer[np.uint64(new)]
    slot = slot_in(rules, limit, items, new)
    amount = amount_in(shard, rules, limit, items, new)
    counts = (slot >= 0) & (scope_in(rules, limit, customer) >= 0) & (amount != 0)
    unused = of_customer(rules.limit_max, limit, customer) * (1 + ROUNDOFF) - amount
    new_day = day_of(rules, items, new)
    days = rules.limit_days[limit]
    all_its_windows = _Window(limit, customer, slot, new_day - days + 1, new_day + days)
    nearby = _window_sum(all_its_windows, shard, rules, items, partial, size)
    may_exceed = counts & (nearby > unused)
    if not may_exceed or days == NO_DAYS:
        return may_exceed

    # The fullest window with the new item starts on that item's day, or on another contact's day.
    first_past = of_customer(rules.past_from, limit, customer)
    others = size + of_customer(rules.past_to, limit, customer) - first_past
    for other in range(-1, others):
        if other < 0:
            day = new_day
        elif other < size:
            day = day_of(rules, items, partial.item[other])
        else:
            day = rules.past_day[first_past + other - size]
        if other < 0 or 0 < new_day - day < days:
            window = _Window(limit, customer, slot, day, day + days)
            if _window_sum(window, shard, rules, items, partial, size) > unused:
                return True
    return False


@inlined
def _window_sum(
    window: _Window,
    shard: Shard,
    rules: PlanRules,
    items: UnitItems,
    partial: _PartialPlan,
    size: int,
) -> float:
    """Return the sum of the set's items and the past contacts in a window."""
    limit = window.limit
    scope = scope_in(rules, limit, window.customer)
    total = 0.0
    for depth in range(size):
        item = partial.item[depth]
        slot = slot_in(rules, limit, items, item)
        is_in_window = _is_in_window(window, rules, slot, day_of(rules, items, item))
        is_in_scope = scope_in(rules, limit, items.customer[np.uint64(item)]) == scope
        amount = amount_in(shard, rules, limit, items, item)
        # This form has no branch to mispredict.
        total += amount if is_in_window & is_in_scope else 0.0
    if len(rules.past_day):
        first_past = of_customer(rules.past_from, limit, window.customer)
        for past in range(first_past, of_customer(rules.past_to, limit, window.customer)):
            if _is_in_window(window, rules, rules.past_slot[past], rules.past_day[past]):
                total += rules.past_amount[past]
    return total


@inlined
def _is_in_window(window: _Window, rules: PlanRules, slot: int, day: int) -> bool:
    is_inside = (window.first_day <= day) & (day < window.end_day)
    return (slot == window.slot) & (is_inside | (rules.limit_days[window.limit] == NO_DAYS))


@inlined
def _is_complete(
    shard: Shard,
    rules: PlanRules,
    unit: SearchedUnit,
    items: UnitItems,
    partial: _PartialPlan,
    size: int,
) -> bool:
    """Return whether the set meets every minimum and requirement, which `_fits` ignores."""
    for customer in range(unit.first_member, unit.end_member):
        taken = 0
        for depth in range(size):
            taken += items.customer[partial.item[depth]] == customer
        if taken < shard.min_options[customer]:
            return False
        for limit in range(len(rules.limit_days)):
            minimum = of_customer(rules.limit_min, limit, customer) * (1 - ROUNDOFF)
            whole = _Window(limit, customer, slot=0, first_day=0, end_day=0)
            if minimum > 0 and _window_sum(whole, shard, rules, items, partial, size) < minimum:
                return False
    for requirement in range(len(rules.requirement_scope)):
        for depth in range(size):
            item = partial.item[depth]
            if not needs_prerequisite(rules, requirement, items, item):
                continue
            if not _has_prerequisite(rules, requirement, items, partial, size, item):
                return False
    return True


@inlined
def _has_prerequisite(
    rules: PlanRules,
    requirement: int,
    items: UnitItems,
    partial: _PartialPlan,
    size: int,
    dependent: int,
) -> bool:
    """Return whether the set has an item that meets a dependent item's requirement."""
    days = rules.requirement_days[requirement]
    for depth in range(size):
        item = partial.item[depth]
        lag = day_of(rules, items, dependent) - day_of(rules, items, item)
        if (
            rules.is_prerequisite[requirement, items.option[item]]
            and items.customer[item] == items.customer[dependent]
            and (days == NO_DAYS or 0 < lag <= days)
        ):
            return True
    return False
