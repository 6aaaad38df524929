"""A unit's best plans at given net values, exactly.

Most units need a few nodes of a depth-first search over their pairs, best first. One that needs
more goes to a dynamic program along its members and days. One that outgrows that too is refused.
"""

from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import EarmarkError
from earmark._base.hashing import mix
from earmark._base.jit import allocating, routine, step
from earmark._problem.plans import NO_DAYS, Plans
from earmark._problem.shard import Shard
from earmark._sweeps import plan_tests as rules
from earmark._sweeps.choice import first_customer
from earmark._sweeps.plan_tests import Items

MOST_PLANS = 8  # near-best ones, kept for one unit at one set of prices
_SEARCH_NODES = 1500  # past this the dynamic program is quicker
_STATES = 1 << 18  # of the dynamic program, over all of its steps
_STATES_AT_ONCE = 1 << 12
_UNIT_WORK = 300_000_000  # items looked at: about a second
_SHARD_WORK, _WORK_PER_UNIT = 3 * _UNIT_WORK, 300_000


class TooHard(EarmarkError):
    """No exact plan was found in bounded work for the unit of the customer in row `args[0]`."""


class Search(NamedTuple):
    """Scratch space. `pairs[k, : size[k]]` is the plan worth `worth[k]`, best first."""

    items: Items
    pairs: Array
    size: Array
    worth: Array
    chosen: Array
    partial: Array
    work: Array  # what the shard has left
    nodes: int  # of a depth-first search


def new_search(shard: Shard, plans: Plans | None) -> Search | None:
    if plans is None:
        if len(shard.first_member):  # a kernel would read past the ends of its arrays
            raise ValueError("a shard of households needs plans")
        return None
    most = shard.widest + 1
    pair, customer, option, chosen = np.empty((4, most), np.int64)
    return Search(
        Items(pair, customer, option, np.empty(most)),
        np.empty((MOST_PLANS, most), np.int64),
        np.zeros(MOST_PLANS, np.int64),
        np.zeros(MOST_PLANS),
        chosen,
        np.empty(most),
        np.array([_SHARD_WORK]),
        _SEARCH_NODES,
    )


@routine
def best_plans(
    shard: Shard, plans: Plans, unit: int, value: Array, reach: float, wanted: int, search: Search
) -> int:
    """Find up to `wanted` plans within `reach` of the best. Return how many; 0 if none is allowed.

    `value` has the net values of the unit's pairs. The best plan and its lead are exact.
    """
    members = first_customer(shard, unit), first_customer(shard, unit + 1)
    count = _list_items(shard, plans, members, value, reach, search)
    search.work[0] += _WORK_PER_UNIT
    found = _depth_first(shard, plans, members, count, reach, wanted, search)
    if found < 0:
        found = _along_days(shard, plans, members, count, reach, wanted, search)
    return found


@step
def _list_items(
    shard: Shard, plans: Plans, members: tuple[int, int], value: Array, reach: float, search: Search
) -> int:
    """The pairs that could be in a near-best plan, best first."""
    items, count, first = search.items, 0, shard.start[members[0]]
    for who in range(members[0], members[1]):
        for pair in range(shard.start[who], shard.start[who + 1]):
            worth, option = value[pair - first], shard.option[pair]
            if plans.barred[pair] or not (
                worth > -reach or plans.supports[option] or shard.least[who] > 0
            ):
                continue
            at = count
            while at > 0 and items.value[at - 1] < worth:
                _put(items, at, items.pair[at - 1], items.customer[at - 1], items.option[at - 1])
                items.value[at] = items.value[at - 1]
                at -= 1
            _put(items, at, pair, who, option)
            items.value[at] = worth
            count += 1
    return count


@step
def _put(items: Items, at: int, pair: int, customer: int, option: int) -> None:
    items.pair[at], items.customer[at], items.option[at] = pair, customer, option


@step
def _record(search: Search, size: int, worth: float, found: int, wanted: int) -> int:
    """Rank the chosen items among the plans found."""
    at = min(found, wanted - 1)
    while at > 0 and search.worth[at - 1] < worth:
        search.worth[at], search.size[at] = search.worth[at - 1], search.size[at - 1]
        for k in range(search.size[at]):
            search.pairs[at, k] = search.pairs[at - 1, k]
        at -= 1
    search.worth[at], search.size[at] = worth, size
    for k in range(size):
        search.pairs[at, k] = search.items.pair[search.chosen[k]]
    return min(found + 1, wanted)


@step
def _to_beat(search: Search, found: int, wanted: int, reach: float) -> float:
    if found == 0:
        return -np.inf
    return (
        search.worth[found - 1]
        if found == wanted and (search.worth[found - 1] > search.worth[0] - reach)
        else search.worth[0] - reach
    )


@step
def _within(search: Search, found: int, reach: float) -> int:
    while found > 1 and search.worth[found - 1] <= search.worth[0] - reach:
        found -= 1
    return found


@step
def _depth_first(
    shard: Shard,
    plans: Plans,
    members: tuple[int, int],
    count: int,
    reach: float,
    wanted: int,
    search: Search,
) -> int:
    """Every node is a set that keeps the maxima. Return -1 on running out of nodes."""
    items, chosen, partial = search.items, search.chosen, search.partial
    room, demanding = 0, len(plans.need_scope) > 0
    for who in range(members[0], members[1]):
        room += shard.most[who]
        demanding |= shard.least[who] > 0
        for limit in range(len(plans.limit_days)):
            demanding |= rules.of_customer(plans.low, limit, who) > 0
    found, size, item, fresh, bar = 0, 0, 0, True, -np.inf
    partial[0] = 0.0
    for _ in range(search.nodes):
        complete, loss = True, 0.0
        if demanding:
            spare = (item, count)
            complete, loss = rules.completion(shard, plans, members, items, chosen, size, spare)
        if fresh and complete and partial[size] > bar:
            found = _record(search, size, partial[size], found, wanted)
            bar = _to_beat(search, found, wanted, reach)
        hope = -np.inf
        if item < count and size < room:
            hope = partial[size] + max(items.value[item], 0.0)
            hope -= max(loss, -items.value[item], 0.0)
            for later in range(item + 1, min(item + room - size, count)):
                hope += max(items.value[later], 0.0)
        if hope > bar:
            fresh = rules.fits(shard, plans, items, chosen, size, item)
            if fresh:
                chosen[size], partial[size + 1] = item, partial[size] + items.value[item]
                size += 1
            item += 1
        elif size == 0:
            return _within(search, found, reach)
        else:
            size -= 1
            item, fresh = chosen[size] + 1, False
    return -1


@allocating
def _by_member_and_day(plans: Plans, items: Items, count: int) -> Array:
    order, key = np.empty(count, np.int64), np.empty(count, np.int64)
    for item in range(count):
        key[item], at = (items.customer[item] << 32) + plans.day[items.option[item]], item
        while at > 0 and key[order[at - 1]] > key[item]:
            order[at], at = order[at - 1], at - 1
        order[at] = item
    return order


@allocating
def _traces(shard: Shard, plans: Plans, items: Items, order: Array) -> tuple[Array, Array]:
    """What taking each item leaves for later steps to know: hashes, and the last step of each.

    The first trace is the item itself, for runs of days, conflicts and needs. The others are what
    it adds to sums, for which only the sum matters. A minimum is tested at the very end.
    """
    count, limits = len(order), len(plans.limit_days)
    trace, until = np.empty((count, limits + 2), np.uint64), np.empty((count, limits + 2), np.int64)
    for at in range(count):
        one = order[at]
        who, option = items.customer[one], items.option[one]
        for kind in range(limits + 2):
            until[one, kind] = -1
        trace[one, 0], trace[one, 1] = mix(np.uint64(1), one), mix(np.uint64(2), who)
        capped = shard.most[who] < shard.start[who + 1] - shard.start[who]
        for later in range(at, count):
            other = order[later]
            mine = items.customer[other] == who
            linked = rules.clash(plans, items, one, other) or rules.clash(plans, items, other, one)
            until[one, 1] = later if mine and capped else until[one, 1]
            for limit in range(limits):
                if rules.counts(plans, limit, items, one) and (
                    rules.same_sum(plans, limit, items, one, other)
                ):
                    days = plans.limit_days[limit]
                    linked |= abs(plans.day[items.option[other]] - plans.day[option]) < days
                    until[one, limit + 2] = later if days == NO_DAYS else -1
            until[one, 0] = later if linked else until[one, 0]
        until[one, 1] = count if shard.least[who] > 0 else until[one, 1]
        for need in range(len(plans.need_scope)):
            if plans.needy[need, option] or plans.needed[need, option]:
                until[one, 0] = count
        for limit in range(limits):
            if until[one, limit + 2] >= 0:
                scope = plans.scopes[plans.limit_scope[limit], who]
                key = mix(mix(np.uint64(3 + limit), scope), plans.limit_slot[limit, option])
                adds = rules.load(shard, plans, limit, items, one)
                whole = adds == np.floor(adds) and adds < 2**53
                bits = np.float64(adds).view(np.int64)
                trace[one, limit + 2] = (
                    key * np.uint64(adds) if whole else mix(key, np.uint64(bits))
                )
                if rules.of_customer(plans.low, limit, who) > 0:
                    until[one, limit + 2] = count
    return trace, until


@step
def _retrace(parent: Array, took: Array, node: int, chosen: Array) -> int:
    size = 0
    while node > 0:
        if took[node] >= 0:
            chosen[size] = took[node]
            size += 1
        node = parent[node]
    return size


@allocating
def _along_days(
    shard: Shard,
    plans: Plans,
    members: tuple[int, int],
    count: int,
    reach: float,
    wanted: int,
    search: Search,
) -> int:
    """Decide item by item, and of partial plans with the same traces keep only the best.

    The runner-up at each merge on the best path gives a near-best plan.
    """
    items, chosen = search.items, search.chosen
    work = min(search.work[0], _UNIT_WORK) - 8 * count * count
    if work < 0:
        raise TooHard(shard.row[members[0]])
    allowed, order = work, _by_member_and_day(plans, items, count)
    trace, until = _traces(shard, plans, items, order)
    most = min(_STATES, count * _STATES_AT_ONCE + 1)
    parent, took = np.empty(most, np.int32), np.empty(most, np.int32)
    rival_parent, rival_took = np.empty(most, np.int32), np.empty(most, np.int32)
    worth, rival, state = np.empty(most), np.empty(most), np.empty(most, np.uint64)
    slots = np.zeros(4 * _STATES_AT_ONCE, np.int32)
    worth[0], first, end = 0.0, 0, 1
    for at in range(count):
        item, top = order[at], end
        for node in range(first, end):
            size = _retrace(parent, took, node, chosen)
            work -= at + 8 * size + 20
            key = np.uint64(0)
            for taking in range(2):
                if taking and not rules.fits(shard, plans, items, chosen, size, item):
                    break
                for k in range(1 if taking else size):
                    one = item if taking else chosen[k]
                    for kind in range(trace.shape[1]):
                        key += trace[one, kind] if until[one, kind] > at else np.uint64(0)
                total, taken = worth[node] + taking * items.value[item], item if taking else -1
                slot = np.int64(key >> np.uint64(40)) % len(slots)
                while slots[slot] >= end and state[slots[slot]] != key:
                    slot = (slot + 1) % len(slots)
                same = slots[slot]
                if same < end:
                    if top == most or top - end == _STATES_AT_ONCE or work < 0:
                        raise TooHard(shard.row[members[0]])
                    slots[slot], state[top], rival[top] = top, key, -np.inf
                    worth[top], parent[top], took[top] = total, node, taken
                    top += 1
                elif total > worth[same]:
                    rival[same] = worth[same]
                    rival_parent[same], rival_took[same] = parent[same], took[same]
                    worth[same], parent[same], took[same] = total, node, taken
                elif total > rival[same]:
                    rival[same], rival_parent[same], rival_took[same] = total, node, taken
        first, end = end, top
    search.work[0] -= allowed - work + 8 * count * count

    found, best = 0, -1
    for node in range(first, end):
        if worth[node] > _to_beat(search, found, wanted, reach):
            size = _retrace(parent, took, node, chosen)
            if rules.completion(shard, plans, members, items, chosen, size, (0, 0))[0]:
                best = node if best < 0 or worth[node] > worth[best] else best
                found = _record(search, size, worth[node], found, wanted)
    node, after = best, 0  # `chosen[:after]` is the best path past `node`
    while node > 0:
        total = worth[best] - worth[node] + rival[node]
        if total > _to_beat(search, found, wanted, reach):
            size = after + _retrace(parent, took, rival_parent[node], chosen[after:])
            chosen[size] = rival_took[node]
            found = _record(search, size + (rival_took[node] >= 0), total, found, wanted)
        chosen[after] = took[node]
        node, after = parent[node], after + (took[node] >= 0)
    return _within(search, found, reach)
