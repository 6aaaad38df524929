"""Steps that test a plan against the rules within its unit."""

from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import routine, step
from earmark._base.tolerances import ROUNDING
from earmark._problem.plans import CONFLICTS_PER_WORD, NO_DAYS, Plans
from earmark._problem.shard import Shard


class Items(NamedTuple):
    """The pairs of one unit that a search considers."""

    pair: Array
    customer: Array
    option: Array
    value: Array


@step
def of_customer(by_customer: Array, rule: int, customer: int) -> Any:
    return by_customer[rule, min(customer, by_customer.shape[1] - 1)]


@step
def load(shard: Shard, plans: Plans, limit: int, items: Items, item: int) -> float:
    """What an item adds to a limit's sum."""
    option = items.option[item]
    amount_row = plans.limit_amount_row[limit, option]
    if amount_row < 0:
        return plans.limit_factor[limit, option]
    return shard.amounts[amount_row, items.pair[item]]


@step
def same_sum(plans: Plans, limit: int, items: Items, one: int, other: int) -> bool:
    scope, slot = plans.limit_scope[limit], plans.limit_slot
    return bool(
        (slot[limit, items.option[one]] == slot[limit, items.option[other]])
        & (plans.scopes[scope, items.customer[one]] == plans.scopes[scope, items.customer[other]])
    )


@step
def counts(plans: Plans, limit: int, items: Items, item: int) -> bool:
    return bool(
        plans.limit_slot[limit, items.option[item]] >= 0
        and plans.scopes[plans.limit_scope[limit], items.customer[item]] >= 0
    )


@step
def clash(plans: Plans, items: Items, one: int, other: int) -> bool:
    """Whether some conflict bars `one` followed by `other`."""
    a, b = items.option[one], items.option[other]
    lag = plans.day[b] - plans.day[a]
    for word in range(plans.first.shape[1] if a != b else 0):
        bits, rule = plans.first[a, word] & plans.then[b, word], CONFLICTS_PER_WORD * word
        while bits:
            if bits & 1:
                scope, days = plans.conflict_scope[rule], plans.conflict_days[rule]
                shared = plans.scopes[scope, items.customer[one]]
                if (
                    (days == NO_DAYS or 0 <= lag < days)
                    and shared >= 0
                    and shared == plans.scopes[scope, items.customer[other]]
                    and plans.conflict_slot[rule, a] == plans.conflict_slot[rule, b]
                ):
                    return True
            bits, rule = bits >> 1, rule + 1
    return False


@step
def _run_sum(
    shard: Shard,
    plans: Plans,
    limit: int,
    items: Items,
    chosen: Array,
    size: int,
    new: int,
    day: int,
) -> float:
    """The sum that `new` would join, in the run of days that starts on `day`."""
    days, total = plans.limit_days[limit], 0.0
    for k in range(size):
        item = chosen[k]
        inside = days == NO_DAYS or 0 <= plans.day[items.option[item]] - day < days
        if inside and same_sum(plans, limit, items, item, new):
            total += load(shard, plans, limit, items, item)
    slot, who = plans.limit_slot[limit, items.option[new]], items.customer[new]
    for k in range(
        of_customer(plans.past_from, limit, who), of_customer(plans.past_to, limit, who)
    ):
        if plans.past_slot[k] == slot and 0 <= plans.past_day[k] - day < days:
            total += plans.past_amount[k]
    return total


@step
def fits(shard: Shard, plans: Plans, items: Items, chosen: Array, size: int, new: int) -> bool:
    """Whether `new` can join the `size` chosen items, as far as maxima and conflicts go."""
    who, taken = items.customer[new], 0
    for k in range(size):
        taken += items.customer[chosen[k]] == who
    if taken >= shard.most[who]:
        return False
    for k in range(size):
        if clash(plans, items, chosen[k], new) or clash(plans, items, new, chosen[k]):
            return False
    today = plans.day[items.option[new]]
    for limit in range(len(plans.limit_days)):
        if not counts(plans, limit, items, new):
            continue
        adds, days = load(shard, plans, limit, items, new), plans.limit_days[limit]
        room = of_customer(plans.high, limit, who) * (1 + ROUNDING) - adds
        if adds == 0 or room == np.inf:
            continue
        if _run_sum(shard, plans, limit, items, chosen, size, new, today) > room:
            return False
        # The fullest run that holds today starts on the day of some contact.
        first, end = (
            of_customer(plans.past_from, limit, who),
            of_customer(plans.past_to, limit, who),
        )
        for k in range(0 if days == NO_DAYS else size + end - first):
            day = (
                plans.day[items.option[chosen[k]]] if k < size else plans.past_day[first + k - size]
            )
            if 0 < today - day < days and (
                _run_sum(shard, plans, limit, items, chosen, size, new, day) > room
            ):
                return False
    return True


@routine
def completion(
    shard: Shard,
    plans: Plans,
    members: tuple[int, int],
    items: Items,
    chosen: Array,
    size: int,
    spare: tuple[int, int],
) -> tuple[bool, float]:
    """Whether the chosen items meet every minimum and need, and the least that doing so loses.

    Only the items in the stretch `spare`, which are in order of value, may be added. The loss is
    infinite where they cannot do it.
    """
    complete, loss = True, 0.0
    for who in range(members[0], members[1]):
        missing, lost = shard.least[who], 0.0
        for k in range(size if missing > 0 else 0):
            missing -= items.customer[chosen[k]] == who
        complete &= missing <= 0
        for item in range(spare[0], spare[1] if missing > 0 else 0):
            if missing > 0 and items.customer[item] == who:
                missing, lost = missing - 1, lost + max(-items.value[item], 0.0)
        loss = max(loss, lost if missing <= 0 else np.inf)
        for limit in range(len(plans.limit_days)):
            row, short = (
                plans.limit_scope[limit],
                of_customer(plans.low, limit, who) * (1 - ROUNDING),
            )
            scope = plans.scopes[row, who]
            if short <= 0 or scope < 0:
                continue
            lost = 0.0
            for k in range(size + max(spare[1] - spare[0], 0) + 1):
                complete &= k != size or short <= 0
                if short <= 0 or k == size + max(spare[1] - spare[0], 0):
                    break
                item = chosen[k] if k < size else spare[0] + k - size
                if counts(plans, limit, items, item) and (
                    plans.scopes[row, items.customer[item]] == scope
                ):
                    short -= load(shard, plans, limit, items, item)
                    if k >= size and lost == 0.0:
                        lost = max(-items.value[item], 1e-300)
            loss = max(loss, lost if short <= 0 else np.inf)
    for need in range(len(plans.need_scope)):
        for k in range(size):
            who = items.customer[chosen[k]]
            if not plans.needy[need, items.option[chosen[k]]]:
                continue
            lost, met = np.inf, plans.scopes[plans.need_scope[need], who] < 0
            for other in range(size):
                item = chosen[other]
                met |= items.customer[item] == who and plans.needed[need, items.option[item]]
            for item in range(spare[0], 0 if met else spare[1]):
                if items.customer[item] == who and plans.needed[need, items.option[item]]:
                    lost = min(lost, max(-items.value[item], 0.0))
            complete &= met
            loss = max(loss, 0.0 if met else lost)
    return complete, loss
