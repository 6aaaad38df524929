"""A shard's plan rules as the rows of a plain program in 0s and 1s."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, Bools, Floats, Ints, owners, spans
from earmark._problem.plans import CONFLICTS_PER_WORD, NO_DAYS, Plans, day_keys, scope_and_slot
from earmark._problem.shard import COUNT, Shard


class PairRows(NamedTuple):
    """Rows `matrix . x <= limit` on one shard's pairs."""

    matrix: sparse.csr_array
    limit: Floats


class _Entries(NamedTuple):
    row: Ints  # entries, like the next two
    pair: Ints
    factor: Floats
    limit: Floats  # rows


def plain_rows(shard: Shard, plans: Plans) -> PairRows:
    customer = owners(shard.start)
    blocks = [_barred(plans)]
    for limit in range(len(plans.limit_days)):
        blocks.extend(_limit(shard, plans, customer, limit))
    blocks += [_conflict(shard, plans, customer, k) for k in range(len(plans.conflict_days))]
    blocks += [_need(shard, plans, customer, k) for k in range(len(plans.need_scope))]
    matrices = [
        sparse.csr_array((block.factor, (block.row, block.pair)), (len(block.limit), len(customer)))
        for block in blocks
    ]
    limits = np.concatenate([block.limit for block in blocks])
    return PairRows(sparse.vstack(matrices, format="csr"), limits)


def _barred(plans: Plans) -> _Entries:
    pairs = np.flatnonzero(plans.barred)
    return _Entries(np.arange(len(pairs)), pairs, np.ones(len(pairs)), limit=np.zeros(len(pairs)))


def _limit(shard: Shard, plans: Plans, customer: Ints, limit: int) -> Iterator[_Entries]:
    """A row for each scope's minimum, and for each run of days whose maximum could be passed."""
    scope = plans.scopes[plans.limit_scope[limit]]

    def by_customer(array: Array) -> Array:
        return np.broadcast_to(array[limit], len(scope))

    slot = plans.limit_slot[limit, shard.option]
    pairs = np.flatnonzero((slot >= 0) & (scope[customer] >= 0))
    amount = _amounts(shard, plans, limit, pairs)
    scopes, a_member = np.unique(scope, return_index=True)
    a_member = a_member[scopes >= 0]

    low = by_customer(plans.low)
    if len(wanting := a_member[low[a_member] > 0]):
        inside = np.isin(scope[customer[pairs]], scope[wanting])
        row = np.searchsorted(scope[wanting], scope[customer[pairs[inside]]])
        yield _Entries(row, pairs[inside], -amount[inside], limit=-low[wanting])

    # The contacts are the pairs, and then the history.
    past_from = by_customer(plans.past_from)[a_member]
    past_count = by_customer(plans.past_to)[a_member] - past_from
    past = spans(past_from, past_count)
    whose = np.r_[customer[pairs], np.repeat(a_member, past_count)]
    days = plans.limit_days[limit]
    keys = _keys(
        scope[whose],
        slot=np.r_[slot[pairs], plans.past_slot[past]],
        day=np.r_[plans.day[shard.option[pairs]], plans.past_day[past]],
        days=days,
    )
    run_start, opener = np.unique(keys, return_index=True)
    run, contact = _between(keys, run_start, run_start + max(days, 1))
    amounts = np.r_[amount, plans.past_amount[past]][contact]
    is_planned = contact < len(pairs)

    used_up = np.bincount(run, np.where(is_planned, 0.0, amounts), len(run_start))
    room = np.maximum(by_customer(plans.high)[whose[opener]] - used_up, 0)
    can_bind = np.bincount(run, np.where(is_planned, amounts, 0.0), len(run_start)) > room
    kept = is_planned & can_bind[run]
    row_of_run = np.cumsum(can_bind) - 1
    yield _Entries(row_of_run[run[kept]], pairs[contact[kept]], amounts[kept], room[can_bind])


def _amounts(shard: Shard, plans: Plans, limit: int, pairs: Ints) -> Floats:
    option = shard.option[pairs]
    amount = plans.limit_factor[limit, option]
    amount_row = plans.limit_amount_row[limit, option]
    stored = amount_row != COUNT
    amount[stored] = shard.amounts[amount_row[stored], pairs[stored]]
    return amount


def _conflict(shard: Shard, plans: Plans, customer: Ints, conflict: int) -> _Entries:
    """A row for each two pairs that may not go together."""
    scope = plans.scopes[plans.conflict_scope[conflict], customer]
    days = plans.conflict_days[conflict]
    keys = _keys(scope, plans.conflict_slot[conflict, shard.option], plans.day[shard.option], days)
    firsts = np.flatnonzero(_has_bit(plans.first, conflict)[shard.option] & (scope >= 0))
    seconds = np.flatnonzero(_has_bit(plans.then, conflict)[shard.option] & (scope >= 0))
    first, second = _between(keys[seconds], keys[firsts], keys[firsts] + max(days, 1))

    edges = np.sort(np.c_[firsts[first], seconds[second]], axis=1)
    differ = shard.option[edges[:, 0]] != shard.option[edges[:, 1]]
    edges = np.unique(edges[differ], axis=0)
    row = np.repeat(np.arange(len(edges)), 2)
    return _Entries(row, edges.ravel(), np.ones(edges.size), limit=np.ones(len(edges)))


def _has_bit(words: Ints, conflict: int) -> Bools:
    word, bit = divmod(conflict, CONFLICTS_PER_WORD)
    return (words[:, word] >> bit) & 1 > 0


def _need(shard: Shard, plans: Plans, customer: Ints, need: int) -> _Entries:
    """A row for each needy pair: it is at most the sum of those that it needs."""
    is_covered = plans.scopes[plans.need_scope[need], customer] >= 0
    needy = np.flatnonzero(plans.needy[need, shard.option] & is_covered)
    needed = np.flatnonzero(plans.needed[need, shard.option])
    row, partner = _between(customer[needed], customer[needy], customer[needy] + 1)
    return _Entries(
        row=np.r_[np.arange(len(needy)), row],
        pair=np.r_[needy, needed[partner]],
        factor=np.r_[np.ones(len(needy)), -np.ones(len(partner))],
        limit=np.zeros(len(needy)),
    )


def _keys(scope: Ints, slot: Ints, day: Ints, days: int) -> Ints:
    """Without `days`, all contacts count as on one day."""
    return day_keys(scope_and_slot(scope, slot), np.zeros_like(day) if days == NO_DAYS else day)


def _between(keys: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Pairs of a range and a key that lies in it."""
    order = np.argsort(keys, kind="stable")
    first = np.searchsorted(keys[order], low)
    count = np.searchsorted(keys[order], high) - first
    return np.repeat(np.arange(len(low)), count), order[spans(first, count)]
