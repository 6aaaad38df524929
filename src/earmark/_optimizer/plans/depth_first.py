"""The quick search for small units: enumerate sets of items depth first, best items first.

A set of items is a bitmask, in which an item's bit is its *rank* by value. Taking an item removes
from the *candidates* all items that conflict with it, or that are in a row which is now full.

The search prunes by a relaxation in which the items fall into disjoint *groups*, and a plan takes
only so many from each group. That is a partition matroid, so the greedy choice is the best one.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.items import (
    UnitItems,
    are_in_conflict,
    list_items,
    may_share_a_conflict,
    unit_at,
)
from earmark._optimizer.plans.ranking import RankedPlans, SearchedUnit, insert_value, value_to_beat
from earmark._optimizer.plans.unit_rows import NO_ITEM, ROWS, SortSpace, UnitRows, write_rows
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import current_cancellation
from earmark._runtime.jit import inlined, kernel
from earmark._runtime.tolerances import INTEGRALITY_TOL

_UNITS_AT_ONCE = 2**15  # The search looks for a cancellation after this many units.
_MAX_ITEMS = 62  # A set of this many items fits in a signed 64-bit integer.
_MAX_ROWS = 128


class _SmallUnit(NamedTuple):
    """Scratch space for one unit, with its items in the order of their ranks."""

    rank_of_item: Ints  # (items,)
    value: Floats  # (ranks,)
    conflicts: Ints  # (ranks,) These are the items of later rank that conflict with each item.
    amount: Floats  # (ranks, rows)
    smallest: Floats  # (rows,) This is a maximum's smallest amount, and -inf for any other row.
    # The *limited sets* are the rows, followed by the cliques of conflicting items.
    members: Ints  # (limited sets,) Each is a bitmask, which is empty for a row that is no maximum.
    capacity: Ints  # (limited sets,) A plan takes at most this many of the members.
    group: Ints  # (ranks,)
    room: Ints  # (groups,) The set at hand may take this many more items of each group.
    spare: Ints  # (groups,) The relaxation works on this copy of `room`.


class _Stack(NamedTuple):
    """Scratch space for the search. At each depth, the set at hand has that many items."""

    rank: Ints  # (depths,) This item was taken next.
    value: Floats  # (depths,)
    candidates: Ints  # (depths,)
    slack: Floats  # (depths, rows)
    kept: Ints  # (plans,) These sets are the unit's best plans so far.


class _Sizes(NamedTuple):
    items: int
    positive_items: int
    rows: int
    groups: int
    max_taken: int


class _Scratch(NamedTuple):
    items: UnitItems
    rows: UnitRows
    sorting: SortSpace
    small: _SmallUnit
    stack: _Stack

    @classmethod
    def for_shard(cls, shard: Shard, rules: PlanRules, max_plans: int) -> "_Scratch":
        rows = UnitRows.for_shard(shard, rules)
        size = min(shard.max_unit_pairs, _MAX_ITEMS) + 1
        max_rows = min(len(rows.rhs), _MAX_ROWS)
        small = _SmallUnit(
            rank_of_item=np.empty(size, np.int64),
            value=np.empty(size),
            conflicts=np.empty(size, np.int64),
            amount=np.empty((size, max_rows)),
            smallest=np.empty(max_rows),
            members=np.empty(max_rows + size, np.int64),
            capacity=np.empty(max_rows + size, np.int64),
            group=np.empty(size, np.int64),
            room=np.empty(size, np.int64),
            spare=np.empty(size, np.int64),
        )
        stack = _Stack(
            rank=np.empty(size, np.int64),
            value=np.zeros(size),
            candidates=np.empty(size, np.int64),
            slack=np.empty((size, max_rows)),
            kept=np.empty(max_plans, np.int64),
        )
        sorting = SortSpace.for_shard(shard, rules)
        return cls(UnitItems.for_shard(shard), rows, sorting, small, stack)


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
    scratch = _Scratch.for_shard(shard, rules, max_plans=ranked.value.shape[1])
    unit_indptr = shard.unit_indptr
    for first in range(0, len(units), _UNITS_AT_ONCE):
        current_cancellation().raise_if_cancelled()
        some = units[first : first + _UNITS_AT_ONCE]
        _search(
            shard, rules, unit_indptr, reduced_profit, max_margin, some, effort, scratch, ranked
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
    scratch: _Scratch,
    ranked: RankedPlans,
) -> None:
    items, rows, sorting, small, stack = scratch
    for number in units:
        unit = unit_at(shard, unit_indptr, number, max_margin[number])
        count = list_items(shard, rules, unit, reduced_profit, items)
        max_taken = 0
        for customer in range(unit.first_member, unit.end_member):
            max_taken += shard.max_options[customer]
        has_many_items = count > effort.max_depth_first_items
        if count > _MAX_ITEMS or (has_many_items and max_taken > effort.max_depth_first_taken):
            continue
        write_rows(shard, rules, unit, items, count, sorting, rows)
        if rows.used[ROWS] > _MAX_ROWS:
            continue

        positive = _rank_items(items, count, small)
        _load_rows(rows, count, small, stack)
        sets = _add_conflicts(rules, unit, items, count, rows.used[ROWS], small)
        groups = _form_groups(small, count, positive, sets)
        sizes = _Sizes(count, positive, rows.used[ROWS], groups, max_taken)
        if _enumerate(small, stack, sizes, effort.max_depth_first_nodes, unit, ranked):
            _record(items, count, small, stack, unit, ranked)
        else:
            ranked.plan_count[number] = 0


@inlined
def _rank_items(items: UnitItems, count: int, small: _SmallUnit) -> int:
    """Rank the items by falling value, ties in their order. Return how many have a value over 0."""
    positive = 0
    for item in range(count):
        value = items.value[item]
        rank = 0
        for other in range(count):
            rank += (items.value[other] > value) | ((items.value[other] == value) & (other < item))
        small.rank_of_item[item] = rank
        small.value[rank] = value
        positive += value > 0
    return positive


@inlined
def _load_rows(rows: UnitRows, count: int, small: _SmallUnit, stack: _Stack) -> None:
    """Copy the rows into a dense matrix, and start the search from the empty set."""
    candidates = (1 << count) - 1
    for row in range(rows.used[ROWS]):
        for rank in range(count):
            small.amount[rank, row] = 0.0
        members = 0
        smallest = np.inf
        for entry in range(rows.first[row], rows.end[row]):
            rank = small.rank_of_item[rows.item[entry]]
            small.amount[np.uint64(rank), row] = rows.amount[entry]
            members |= 1 << rank
            smallest = min(smallest, rows.amount[entry])
        if rows.extra[row] != NO_ITEM:
            small.amount[small.rank_of_item[rows.extra[row]], row] += 1.0

        rhs = rows.rhs[row]
        is_maximum = rhs >= 0 and rows.extra[row] == NO_ITEM and smallest > 0
        small.smallest[row] = smallest if is_maximum else -np.inf
        small.members[row] = members if is_maximum else 0
        fitting = rhs / smallest + INTEGRALITY_TOL if is_maximum else 0.0
        small.capacity[row] = int(min(fitting, count))
        stack.slack[0, row] = rhs
        has_no_room = rhs < small.smallest[row]
        candidates &= ~members if has_no_room else -1  # All bits of -1 are set.
    stack.candidates[0] = candidates


@inlined
def _add_conflicts(
    rules: PlanRules, unit: SearchedUnit, items: UnitItems, count: int, sets: int, small: _SmallUnit
) -> int:
    """Fill in `small.conflicts`, and append disjoint cliques to the `sets` limited sets so far.

    Return the new number of limited sets.
    """
    for rank in range(count):
        small.conflicts[rank] = 0
    if len(rules.conflict_days) == 0:
        return sets
    are_members_linked = may_share_a_conflict(rules, unit)
    first_rival = 0
    for item in range(count):
        if not are_members_linked and items.customer[item] != items.customer[first_rival]:
            first_rival = item
        for other in range(first_rival, item):
            earlier = min(small.rank_of_item[item], small.rank_of_item[other])
            later = max(small.rank_of_item[item], small.rank_of_item[other])
            bit = 1 if are_in_conflict(rules, items, item, other) else 0
            small.conflicts[np.uint64(earlier)] |= bit << later

    uncovered = (1 << count) - 1
    for rank in range(count):
        joinable = small.conflicts[rank] & uncovered
        if joinable and uncovered >> rank & 1:
            clique = 1 << rank
            while joinable:
                joining = _first_rank(joinable)
                clique |= 1 << joining
                joinable &= small.conflicts[joining]
            uncovered &= ~clique
            small.members[sets] = clique
            small.capacity[sets] = 1
            sets += 1
    return sets


@inlined
def _form_groups(small: _SmallUnit, count: int, positive: int, sets: int) -> int:
    """Turn limited sets into disjoint groups, starting with the one that admits the least share.

    Only items of positive value are grouped. Group 0 has all other items, and no limit. Return the
    number of groups.
    """
    for rank in range(count):
        small.group[rank] = 0
    small.room[0] = count
    groups = 1
    ungrouped = (1 << positive) - 1
    while True:
        tightest = 0
        least_share = 1.0
        for candidate in range(sets):
            size = _count_items(small.members[candidate] & ungrouped)
            share = small.capacity[candidate] / size if size else 1.0
            tightest = candidate if share < least_share else tightest
            least_share = min(share, least_share)
        if least_share == 1:
            return groups
        members = small.members[tightest] & ungrouped
        for rank in range(positive):
            small.group[rank] += groups * (members >> rank & 1)
        small.room[groups] = small.capacity[tightest]
        ungrouped &= ~members
        groups += 1


@inlined
def _count_items(bitmask: int) -> int:
    count = 0
    while bitmask:  # The compiler makes one instruction of this loop.
        bitmask &= bitmask - 1
        count += 1
    return count


@inlined
def _first_rank(bitmask: int) -> int:
    """Return the position of the lowest bit that is set, which is the set's best item."""
    return _count_items((bitmask & -bitmask) - 1)


@inlined
def _enumerate(
    small: _SmallUnit,
    stack: _Stack,
    sizes: _Sizes,
    max_nodes: int,
    unit: SearchedUnit,
    ranked: RankedPlans,
) -> bool:
    """Keep the best plans in `stack.kept`. Return whether `max_nodes` sufficed to see them all."""
    depth = 0
    taken = 0
    is_new_set = True
    cutoff = -np.inf
    for _ in range(max_nodes):
        if is_new_set and stack.value[depth] > cutoff and _keeps_all_rows(stack, depth, sizes):
            place = insert_value(ranked, unit, stack.value[depth])
            for plan in range(ranked.plan_count[unit.number] - 1, place, -1):
                stack.kept[plan] = stack.kept[plan - 1]
            stack.kept[place] = taken
            cutoff = value_to_beat(ranked, unit)

        candidates = stack.candidates[depth]
        if candidates and _may_beat(small, stack, depth, sizes, cutoff):
            rank = _first_rank(candidates)
            stack.candidates[depth] = candidates & (candidates - 1)
            is_new_set = _extend(small, stack, depth, rank, sizes)
            if is_new_set:
                small.room[np.uint64(small.group[rank])] -= 1
                taken |= 1 << rank
                depth += 1
        elif depth > 0:
            depth -= 1
            rank = stack.rank[depth]
            small.room[np.uint64(small.group[np.uint64(rank)])] += 1
            taken &= ~(1 << rank)
            is_new_set = False
        else:
            return True
    return False


@inlined
def _keeps_all_rows(stack: _Stack, depth: int, sizes: _Sizes) -> bool:
    """Return whether the set also meets the minima and requirements, which `_extend` ignores."""
    keeps_all = True
    for row in range(sizes.rows):
        keeps_all &= stack.slack[depth, row] >= 0
    return keeps_all


@inlined
def _may_beat(small: _SmallUnit, stack: _Stack, depth: int, sizes: _Sizes, cutoff: float) -> bool:
    """Return whether the relaxation beats `cutoff`, if it must take at least one more candidate."""
    candidates = stack.candidates[depth]
    first = _first_rank(candidates)
    total = stack.value[depth] + small.value[first]
    if total > cutoff:
        return True

    for group in range(sizes.groups):
        small.spare[group] = small.room[group]
    small.spare[np.uint64(small.group[first])] -= 1
    places = sizes.max_taken - depth - 1
    others = candidates & (candidates - 1) & ((1 << sizes.positive_items) - 1)
    while others and places > 0:
        rank = _first_rank(others)
        others &= others - 1
        its_group = np.uint64(small.group[rank])
        fits = 1 if small.spare[its_group] > 0 else 0
        small.spare[its_group] -= fits
        places -= fits
        total += fits * small.value[rank]
    return bool(total > cutoff)


@inlined
def _extend(small: _SmallUnit, stack: _Stack, depth: int, rank: int, sizes: _Sizes) -> bool:
    """Write the next depth, for the set with one more item. Return whether it keeps the maxima."""
    excluded = small.conflicts[rank]
    fits = True
    for row in range(sizes.rows):
        slack = stack.slack[depth, row] - small.amount[rank, row]
        stack.slack[depth + 1, row] = slack
        fits &= (slack >= 0) | (small.smallest[row] < 0)
        excluded |= small.members[row] * (slack < small.smallest[row])
    stack.rank[depth] = rank
    stack.value[depth + 1] = stack.value[depth] + small.value[rank]
    stack.candidates[depth + 1] = stack.candidates[depth] & ~excluded
    return fits


@inlined
def _record(
    items: UnitItems,
    count: int,
    small: _SmallUnit,
    stack: _Stack,
    unit: SearchedUnit,
    ranked: RankedPlans,
) -> None:
    """Write the pairs of the plans that a finished search has kept."""
    plan_count = ranked.plan_count[unit.number]
    ranked.is_exhaustive[unit.number] = True
    ranked.upper_bound[unit.number] = ranked.value[unit.number, 0] if plan_count else -np.inf
    for plan in range(plan_count):
        for item in range(count):
            has_item = stack.kept[plan] >> small.rank_of_item[item] & 1
            ranked.plan_bits[np.uint64(items.pair[item])] |= has_item << plan
