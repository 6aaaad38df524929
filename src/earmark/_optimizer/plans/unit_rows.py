"""One unit's plan rules as rows on its items: `sum(amount * x) + x[extra] <= rhs`.

A row's terms are a range of a list of *entries*. The windows of one limit overlap and share their
entries, so one running sum gives all rows at once. Amounts are scaled to about 1. Conflicts become
clique inequalities, as in Padberg, "On the facial structure of set packing polyhedra", Mathematical
Programming 5 (1973).
"""

import math
from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.items import (
    UnitItems,
    amount_in,
    are_in_conflict,
    day_of,
    needs_prerequisite,
    of_customer,
    scope_in,
)
from earmark._optimizer.plans.ranking import SearchedUnit
from earmark._optimizer.problem.plan_rules import NO_DAYS, PlanRules
from earmark._optimizer.problem.shard import OPTION_BITS, Shard
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.jit import inlined, subroutine
from earmark._runtime.tolerances import INTEGRALITY_TOL, ROUNDOFF

NO_ITEM = -1
ENTRIES = 0  # This and ROWS are the positions in `UnitRows.used`.
ROWS = 1
UNFINISHED = -1  # As a number of cliques, this means that space or work ran out.

# There is this much space for clique rows, for each item. A unit that needs more goes to HiGHS.
_CLIQUES_PER_ITEM = 16
_CLIQUE_ENTRIES_PER_ITEM = 200
_ADDITION_ERROR = 2.0**-53  # One addition of floats is off by at most this share.


class UnitRows(NamedTuple):
    """Scratch space for the rows of one unit."""

    item: Ints  # (entries,)
    amount: Floats  # (entries,)
    running: Floats  # (entries + 1,) This is the sum of `amount * x` before each entry.
    first: Ints  # (rows,) A row's entries run from here to `end`.
    end: Ints  # (rows,)
    extra: Ints  # (rows,) This is one more item with an amount of 1, or NO_ITEM.
    rhs: Floats  # (rows,)
    used: Ints  # (2,) This counts the ENTRIES and the ROWS that are written.

    @classmethod
    def for_shard(cls, shard: Shard, rules: PlanRules) -> "UnitRows":
        """Allocate for the largest unit. Only the pages that are written to take up memory."""
        members = _max_members(shard)
        sums = 1 + len(rules.limit_days) + len(rules.requirement_scope)
        entries = 2 * sums * shard.max_unit_pairs + 1
        rows = entries + 2 * sums * members
        if len(rules.conflict_days):
            entries += _CLIQUE_ENTRIES_PER_ITEM * shard.max_unit_pairs
            rows += _CLIQUES_PER_ITEM * shard.max_unit_pairs
        return cls(
            item=np.empty(entries, np.uint32),
            amount=np.empty(entries),
            running=np.empty(entries + 1),
            first=np.empty(rows, np.uint32),
            end=np.empty(rows, np.uint32),
            extra=np.empty(rows, np.int32),
            rhs=np.empty(rows),
            used=np.zeros(2, np.int64),
        )


class _ContactList(NamedTuple):
    """The contacts that count toward one sum, by day. In a limit without days, all are on day 0."""

    item: Ints
    day: Ints
    amount: Floats  # These are all above 0.


class SortSpace(NamedTuple):
    """Scratch space for putting one unit's items in order, so that a search allocates nothing."""

    day_rank: Ints  # (options,) This is the place of each option's day among all days.
    key: Ints  # (keys,) This is the input of `_sort_keys`.
    order: Ints  # (keys,) This is its result.
    merged: Ints  # (keys,)
    item: Ints  # (keys,) Each key stands for this item of this customer.
    customer: Ints  # (keys,)
    contacts: _ContactList

    @classmethod
    def for_shard(cls, shard: Shard, rules: PlanRules) -> "SortSpace":
        size = shard.max_unit_pairs + _max_members(shard) + 1
        key, order, merged, item, customer, contact, day = np.zeros((7, size), np.int64)
        day_rank = np.sort(rules.day).searchsorted(rules.day)
        contacts = _ContactList(contact, day, amount=np.zeros(size))
        return cls(day_rank, key, order, merged, item, customer, contacts)


def _max_members(shard: Shard) -> int:
    return int(np.diff(shard.member_indptr).max()) if shard.units < shard.customers else 1


@inlined
def write_rows(
    shard: Shard,
    rules: PlanRules,
    unit: SearchedUnit,
    items: UnitItems,
    count: int,
    sorting: SortSpace,
    rows: UnitRows,
) -> None:
    """Write all rows that can bind, except those of conflicts."""
    rows.used[ENTRIES] = 0
    rows.used[ROWS] = 0
    end = 0
    for customer in range(unit.first_member, unit.end_member):
        first = end
        while end < count and items.customer[end] == customer:
            end += 1
        if shard.min_options[customer] > 0:
            _add_count_row(rows, first, end, -1.0, shard.min_options[customer])
        if shard.max_options[customer] < end - first:
            _add_count_row(rows, first, end, 1.0, shard.max_options[customer])
        for requirement in range(len(rules.requirement_scope)):
            _add_requirement(rows, rules, requirement, items, first, end, sorting)
    for limit in range(len(rules.limit_days)):
        keys = _list_keys(rules, limit, unit, items, count, sorting)
        _sort_keys(sorting, keys)
        _add_limit(rows, shard, rules, limit, items, keys, sorting)


@inlined
def _add_count_row(rows: UnitRows, first_item: int, end_item: int, sign: float, limit: int) -> None:
    """Limit how many items of a range are taken: from above if `sign` is 1, or else from below."""
    first = rows.used[ENTRIES]
    for item in range(first_item, end_item):
        _add_entry(rows, item, sign)
    _add_row(rows, first, rows.used[ENTRIES], NO_ITEM, sign * limit)


@inlined
def _list_keys(
    rules: PlanRules,
    limit: int,
    unit: SearchedUnit,
    items: UnitItems,
    count: int,
    sorting: SortSpace,
) -> int:
    """Write a sort key of scope, slot and day for each item in a limit. Return how many keys."""
    keys = 0
    for item in range(count):
        option = np.uint64(items.option[item])
        slot = rules.limit_slot[limit, option]
        scope = np.int64(scope_in(rules, limit, items.customer[item]))
        sorting.key[keys] = (scope << OPTION_BITS | slot) << OPTION_BITS | sorting.day_rank[option]
        sorting.item[keys] = item
        sorting.customer[keys] = items.customer[item]
        keys += (scope >= 0) & (slot >= 0)
    # Each member with a minimum gets a key too, so that a minimum with no items has its row.
    for customer in range(unit.first_member, unit.end_member):
        if of_customer(rules.limit_min, limit, customer) > 0:
            scope = np.int64(scope_in(rules, limit, customer))
            sorting.key[keys] = scope << 2 * OPTION_BITS
            sorting.item[keys] = NO_ITEM
            sorting.customer[keys] = customer
            keys += scope >= 0  # type: ignore[assignment]
    return keys


@inlined
def _add_limit(
    rows: UnitRows,
    shard: Shard,
    rules: PlanRules,
    limit: int,
    items: UnitItems,
    keys: int,
    sorting: SortSpace,
) -> None:
    """Add the rows of each scope and slot of a limit, whose keys have been sorted."""
    days = rules.limit_days[limit]
    contacts = sorting.contacts
    size = 0
    for at in range(keys):
        listed = np.uint64(sorting.order[at])
        item = sorting.item[listed]
        if item != NO_ITEM:
            contacts.item[size] = item
            contacts.day[size] = 0 if days == NO_DAYS else day_of(rules, items, item)
            contacts.amount[size] = amount_in(shard, rules, limit, items, item)
            size += contacts.amount[size] > 0
        scope_and_slot = sorting.key[listed] >> OPTION_BITS
        if at + 1 < keys and sorting.key[sorting.order[at + 1]] >> OPTION_BITS == scope_and_slot:
            continue

        customer = sorting.customer[listed]
        first, end = _past_range(rules, limit, customer, scope_and_slot & ((1 << OPTION_BITS) - 1))
        planned = _ContactList(contacts.item[:size], contacts.day[:size], contacts.amount[:size])
        past = _ContactList(
            contacts.item[:0], rules.past_day[first:end], rules.past_amount[first:end]
        )
        missing = of_customer(rules.limit_min, limit, customer) * (1 - ROUNDOFF)
        for amount in past.amount:
            missing -= amount
        if missing > 0:
            _add_minimum(rows, planned, missing)
        maximum = of_customer(rules.limit_max, limit, customer)
        if _may_exceed(planned, past, maximum):
            _add_maxima(rows, planned, past, maximum, max(days, 1))
        size = 0


@inlined
def _may_exceed(planned: _ContactList, past: _ContactList, maximum: float) -> bool:
    """Return whether all contacts together exceed a maximum, or might but for rounding errors."""
    total = 0.0
    for amount in planned.amount:
        total += amount
    for amount in past.amount:
        total += amount
    error = (len(planned.amount) + len(past.amount)) * _ADDITION_ERROR
    return total * (1 + error) > maximum * (1 + ROUNDOFF)


@inlined
def _sort_keys(sorting: SortSpace, count: int) -> None:
    """Put the positions of the first `count` keys in `order`, by a merge sort.

    That is quick on keys that are mostly in order already.
    """
    keys = sorting.key
    order = sorting.order
    is_sorted = True
    for at in range(count):
        order[at] = at
        is_sorted &= keys[max(at - 1, 0)] <= keys[at]
    width = count if is_sorted else 1
    while width < count:
        first = 0
        while first + width < count:
            if keys[order[first + width - 1]] > keys[order[first + width]]:
                _merge(keys, order, sorting.merged, first, width, min(first + 2 * width, count))
            first += 2 * width
        width *= 2


@inlined
def _merge(keys: Ints, order: Ints, merged: Ints, first: int, width: int, end: int) -> None:
    """Merge the sorted run of this `width` with the one that follows it, up to `end`."""
    middle = first + width
    left = first
    right = middle
    at = first
    while left < middle and right < end:
        takes_right = keys[np.uint64(order[right])] < keys[np.uint64(order[left])]
        merged[at] = order[right] if takes_right else order[left]
        right += takes_right
        left += not takes_right
        at += 1
    for rest in range(middle - left):  # What is left of the right run is in place already.
        merged[at + rest] = order[left + rest]
    for place in range(first, right):
        order[place] = merged[place]


@inlined
def _past_range(rules: PlanRules, limit: int, customer: int, slot: int) -> tuple[int, int]:
    """Return the range (first, end) of the past contacts in a customer's scope and in a slot."""
    first = of_customer(rules.past_from, limit, customer)
    end = of_customer(rules.past_to, limit, customer)
    while first < end and rules.past_slot[first] < slot:
        first += 1
    while first < end and rules.past_slot[end - 1] > slot:
        end -= 1
    return first, end


@inlined
def _add_entries(
    rows: UnitRows, contacts: _ContactList, sign: float, cap: float
) -> tuple[float, bool]:
    """Add an entry for each contact, with its amount clipped at `cap` and divided by a scale.

    Return that scale, and whether the clipped amounts are all equal, which makes the row a count.
    """
    smallest = np.inf
    largest = 0.0
    for amount in contacts.amount:
        smallest = min(smallest, amount, cap)
        largest = max(largest, min(amount, cap))
    are_equal = smallest == largest
    # A power of 2 makes the division exact.
    scale = largest if are_equal else math.ldexp(1.0, math.frexp(largest)[1])
    for k in range(len(contacts.item)):
        _add_entry(rows, contacts.item[k], sign * min(contacts.amount[k], cap) / scale)
    return scale, are_equal


@inlined
def _add_entry(rows: UnitRows, item: int, amount: float) -> None:
    rows.item[rows.used[ENTRIES]] = item
    rows.amount[rows.used[ENTRIES]] = amount
    rows.used[ENTRIES] += 1


@inlined
def _add_row(rows: UnitRows, first: int, end: int, extra: int, rhs: float) -> None:
    row = rows.used[ROWS]
    rows.first[row] = first
    rows.end[row] = end
    rows.extra[row] = extra
    rows.rhs[row] = rhs
    rows.used[ROWS] += 1


@subroutine
def _add_minimum(rows: UnitRows, contacts: _ContactList, minimum: float) -> None:
    first = rows.used[ENTRIES]
    scale, is_count = _add_entries(rows, contacts, -1.0, minimum)
    needed = np.ceil(minimum / scale) if is_count else minimum / scale
    _add_row(rows, first, rows.used[ENTRIES], NO_ITEM, -needed if len(contacts.item) else -1.0)


@inlined
def _add_maxima(
    rows: UnitRows, planned: _ContactList, past: _ContactList, maximum: float, days: int
) -> None:
    """Add a row for each window that starts on a contact's day, can bind, and lies in no other."""
    offset = rows.used[ENTRIES]
    rows_before = rows.used[ROWS]
    # An amount at the cap exceeds the maximum by itself, so clipping there allows the same plans.
    cap = 2 * maximum if maximum > 0 else INTEGRALITY_TOL
    scale, is_count = _add_entries(rows, planned, 1.0, cap)
    first = 0  # The window's planned contacts run from `first` to `end`.
    end = 0
    first_past = 0
    window_sum = 0.0
    while first < len(planned.day):
        start = planned.day[first]
        if first_past < len(past.day):
            start = min(start, past.day[first_past])
        while end < len(planned.day) and planned.day[end] < start + days:
            window_sum += rows.amount[offset + end]
            end += 1
        rhs = maximum * (1 + ROUNDOFF)
        for contact in range(first_past, len(past.day)):
            rhs -= past.amount[contact] if past.day[contact] < start + days else 0.0
        rhs = max(rhs, 0.0) / scale
        if is_count:
            rhs = np.floor(rhs)

        last = rows.used[ROWS] - 1
        ends_alike = last >= rows_before and rows.end[last] == offset + end
        if ends_alike and rows.first[last] == offset + first:
            rows.rhs[last] = min(rows.rhs[last], rhs)
        elif not (ends_alike and rows.rhs[last] <= rhs) and first < end:
            can_bind = window_sum > rhs if is_count else window_sum > rhs - INTEGRALITY_TOL
            if can_bind:
                _add_row(rows, offset + first, offset + end, NO_ITEM, rhs)

        while first < end and planned.day[first] == start:
            window_sum -= rows.amount[offset + first]
            first += 1
        while first_past < len(past.day) and past.day[first_past] == start:
            first_past += 1
    if rows.used[ROWS] == rows_before:
        rows.used[ENTRIES] = offset


@inlined
def _add_requirement(
    rows: UnitRows,
    rules: PlanRules,
    requirement: int,
    items: UnitItems,
    first_item: int,
    end_item: int,
    sorting: SortSpace,
) -> None:
    """Add a row for each dependent item of one customer: it is at most its prerequisites' sum."""
    count = end_item - first_item
    for k in range(count):
        sorting.key[k] = day_of(rules, items, first_item + k)
    _sort_keys(sorting, count)
    first = rows.used[ENTRIES]
    for k in sorting.order[:count]:
        if rules.is_prerequisite[requirement, items.option[first_item + k]]:
            _add_entry(rows, first_item + k, -1.0)

    days = rules.requirement_days[requirement]
    last_end = rows.used[ENTRIES]
    end = last_end if days == NO_DAYS else first
    for k in sorting.order[:count]:
        day = sorting.key[k]
        if days != NO_DAYS:
            while end < last_end and day_of(rules, items, rows.item[end]) < day:
                end += 1
            while first < end and day_of(rules, items, rows.item[first]) < day - days:
                first += 1
        if needs_prerequisite(rules, requirement, items, first_item + k):
            _add_row(rows, first, end, first_item + k, 0.0)


@subroutine
def add_cliques(
    rules: PlanRules,
    items: UnitItems,
    x: Floats,
    sorting: SortSpace,
    rows: UnitRows,
    max_tests: int,
    cancelled: Ints,
) -> tuple[int, int]:
    """Add rows for the cliques of conflicting items on which `x` sums to more than 1.

    Return how many rows were added, and how many conflicts were tested. If space or work runs out
    before any row is added, the first number is UNFINISHED.
    """
    count = len(x)
    is_covered = sorting.item
    nonzero = 0  # This many items have an `x` above 0.
    for item in range(count):
        is_covered[item] = False
        sorting.key[item] = -int(x[item] / INTEGRALITY_TOL)
        nonzero += sorting.key[item] < 0
    _sort_keys(sorting, count)
    order = sorting.order  # The items with the largest `x` come first.

    added = 0
    tests = 0
    for seed in order[:nonzero]:
        if is_covered[seed]:
            continue
        first = rows.used[ENTRIES]
        is_full = first + count > len(rows.item) or rows.used[ROWS] == len(rows.rhs)
        if is_full or tests > max_tests or cancelled[0]:
            return added if added else UNFINISHED, tests
        _add_entry(rows, seed, 1.0)
        total = x[seed]
        for rank in range(count):
            if rank == nonzero and total <= 1 + INTEGRALITY_TOL:
                break
            item = order[rank]
            entry = first
            end = rows.used[ENTRIES]
            while entry < end and are_in_conflict(rules, items, item, rows.item[entry]):
                entry += 1
            tests += 1 + entry - first
            if entry == end:  # The item is in conflict with the whole clique so far.
                _add_entry(rows, item, 1.0)
                total += x[item]
        if total <= 1 + 2 * INTEGRALITY_TOL:  # The simplex would not count this row as violated.
            rows.used[ENTRIES] = first
            continue
        _add_row(rows, first, rows.used[ENTRIES], NO_ITEM, 1.0)
        added += 1
        for entry in range(first, rows.used[ENTRIES]):
            is_covered[rows.item[entry]] = True
    return added, tests


@inlined
def update_running_sums(rows: UnitRows, x: Floats) -> None:
    """Compute the running sums at `x`, which `excess` reads."""
    total = 0.0
    rows.running[0] = total
    for entry in range(np.uint64(rows.used[ENTRIES])):
        total += rows.amount[entry] * x[rows.item[entry]]
        rows.running[entry + np.uint64(1)] = total


@inlined
def excess(rows: UnitRows, row: int, x: Floats) -> float:
    """Return a row's sum less its right-hand side, after `update_running_sums` at the same `x`."""
    total = rows.running[rows.end[row]] - rows.running[rows.first[row]]
    if rows.extra[row] != NO_ITEM:
        total += x[rows.extra[row]]
    return total - rows.rhs[row]


@subroutine
def are_kept_exactly(rows: UnitRows, x: Floats) -> bool:
    """Return whether a whole `x` keeps all rows. Rows near their limit get a compensated sum."""
    update_running_sums(rows, x)
    for row in range(rows.used[ROWS]):
        if excess(rows, row, x) < -INTEGRALITY_TOL:
            continue
        total = 0.0 if rows.extra[row] == NO_ITEM else x[rows.extra[row]]
        dropped = 0.0  # Knuth's two-sum recovers what the additions round away.
        for entry in range(rows.first[row], rows.end[row]):
            if x[rows.item[entry]] != 0:
                after = total + rows.amount[entry]
                added = after - total
                dropped += (total - (after - added)) + (rows.amount[entry] - added)
                total = after
        if total + dropped > rows.rhs[row]:
            return False
    return True
