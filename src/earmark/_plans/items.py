"""The pairs of one unit that a search considers, and what the rules say about them."""

from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array, Floats, Ints
from earmark._base.jit import step
from earmark._plans.found import Unit
from earmark._problem.plans import CONFLICTS_PER_WORD, NO_DAYS, Plans
from earmark._problem.shard import COUNT, Shard


class Items(NamedTuple):
    """Scratch space, with room for the widest unit's."""

    pair: Ints
    customer: Ints
    option: Ints
    value: Floats

    @classmethod
    def with_room(cls, shard: Shard) -> "Items":
        pair, customer, option = np.zeros((3, shard.widest + 1), np.int64)
        return cls(pair, customer, option, value=np.zeros(shard.widest + 1))


@step
def unit_at(shard: Shard, member_start: Ints, number: int, reach: float) -> Unit:
    first = member_start[number]
    end = member_start[number + 1]
    return Unit(number, first, end, shard.start[first], shard.start[end], reach)


@step
def list_items(shard: Shard, plans: Plans, unit: Unit, net: Floats, items: Items) -> int:
    """Those that could be in a plan within reach of the best, in order of pair. Return how many."""
    count = 0
    for customer in range(unit.first_member, unit.end_member):
        for pair in range(np.uint64(shard.start[customer]), np.uint64(shard.start[customer + 1])):
            option = shard.option[pair]
            may_help = plans.supports[option] | (shard.least[customer] > 0)
            put(items, count, pair, customer, option, net[pair])
            count += (may_help | (net[pair] > -unit.reach)) & ~plans.barred[pair]
    return count


@step
def put(items: Items, item: int, pair: int, customer: int, option: int, value: float) -> None:
    items.pair[item] = pair
    items.customer[item] = customer
    items.option[item] = option
    items.value[item] = value


@step
def of_customer(by_customer: Array, rule: int, customer: int) -> Any:
    """From an array of `Plans` that may have a single column."""
    return by_customer[rule, min(customer, by_customer.shape[1] - 1)]


@step
def day_of(plans: Plans, items: Items, item: int) -> int:
    return plans.day[items.option[item]]


@step
def scope_in(plans: Plans, limit: int, customer: int) -> int:
    return plans.scopes[plans.limit_scope[limit], customer]


@step
def amount_in(shard: Shard, plans: Plans, limit: int, items: Items, item: int) -> float:
    """What an item adds to a limit that covers its customer."""
    option = items.option[item]
    row = plans.limit_amount_row[limit, option]
    if row == COUNT:
        return plans.limit_factor[limit, option]
    return shard.amounts[row, items.pair[item]]


@step
def is_in_need(plans: Plans, need: int, items: Items, item: int) -> bool:
    """Whether an item may be given only with another."""
    return bool(
        plans.needy[need, items.option[item]]
        and plans.scopes[plans.need_scope[need], items.customer[item]] >= 0
        and not plans.need_is_met[need, items.pair[item]]
    )


@step
def clash(plans: Plans, items: Items, one: int, other: int) -> bool:
    """Whether some conflict bars the two together."""
    return _bars(plans, items, one, other) or _bars(plans, items, other, one)


@step
def _bars(plans: Plans, items: Items, first_item: int, second_item: int) -> bool:
    first = items.option[first_item]
    second = items.option[second_item]
    if first == second:
        return False
    lag = plans.day[second] - plans.day[first]
    for word in range(plans.first.shape[1]):
        bits = plans.first[first, word] & plans.then[second, word]
        conflict = CONFLICTS_PER_WORD * word
        while bits:
            if bits & 1:
                days = plans.conflict_days[conflict]
                scopes = plans.conflict_scope[conflict]
                scope = plans.scopes[scopes, items.customer[first_item]]
                if (
                    (days == NO_DAYS or 0 <= lag < days)
                    and scope >= 0
                    and scope == plans.scopes[scopes, items.customer[second_item]]
                    and plans.conflict_slot[conflict, first]
                    == plans.conflict_slot[conflict, second]
                ):
                    return True
            bits >>= 1
            conflict += 1
    return False
