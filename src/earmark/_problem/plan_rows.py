"""A shard's plan rules as the rows of a plain program in 0s and 1s."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, owners, spans
from earmark._problem.plans import NO_DAYS, Plans
from earmark._problem.shard import Shard
from earmark._problem.whole import PairRows

_Rows = tuple[Array, Array, Array, Array]  # by entry: row, pair, factor; and each row's limit


def plain_rows(shard: Shard, plans: Plans) -> PairRows:
    customer, barred = owners(shard.start), np.flatnonzero(plans.barred)
    found = [(np.arange(len(barred)), barred, np.ones(len(barred)), np.zeros(len(barred)))]
    for rows in (_limits, _conflicts, _needs):
        found += rows(shard, plans, customer)
    blocks = [
        sparse.csr_array((factor, (row, pair)), (len(limit), len(customer)))
        for row, pair, factor, limit in found
    ]
    return PairRows(sparse.vstack(blocks, "csr"), np.concatenate([rows[3] for rows in found]))


def _keys(scope: Array, slot: Array, day: Array, groups: Array) -> Array:
    """In order of scope, slot and day."""
    return (np.searchsorted(groups, scope.astype(np.int64) << 16 | slot) << 33) + day + 2**31


def _between(keys: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Pairs of a range and a key that lies in it."""
    order = np.argsort(keys, kind="stable")
    first, end = np.searchsorted(keys[order], low), np.searchsorted(keys[order], high)
    return np.repeat(np.arange(len(low)), end - first), order[spans(first, end - first)]


def _limits(shard: Shard, plans: Plans, customer: Array) -> Iterator[_Rows]:
    for k, days in enumerate(plans.limit_days):
        scope, slot = plans.scopes[plans.limit_scope[k]], plans.limit_slot[k, shard.option]
        low, high, since, until = (
            np.broadcast_to(own[k], len(scope))
            for own in (plans.low, plans.high, plans.past_from, plans.past_to)
        )
        pair = np.flatnonzero((slot >= 0) & (scope[customer] >= 0))
        option, who = shard.option[pair], customer[pair]
        amount, channel = plans.limit_factor[k, option], plans.limit_channel[k, option]
        amount[channel >= 0] = shard.amounts[channel[channel >= 0], pair[channel >= 0]]

        codes, lead = np.unique(scope, return_index=True)
        codes, lead = codes[codes >= 0], lead[codes >= 0]
        if (wanting := low[lead] > 0).any():
            inside = np.isin(scope[who], codes[wanting])
            row = np.searchsorted(codes[wanting], scope[who[inside]])
            yield row, pair[inside], -amount[inside], -low[lead[wanting]]

        past, past_who = (
            spans(since[lead], (until - since)[lead]),
            np.repeat(lead, (until - since)[lead]),
        )
        who, slot = np.r_[who, past_who], np.r_[slot[pair], plans.past_slot[past]]
        day = np.r_[plans.day[option], plans.past_day[past]] * (days != NO_DAYS)
        keys = _keys(scope[who], slot, day, np.unique(scope[who].astype(np.int64) << 16 | slot))
        opening, opener = np.unique(keys, return_index=True)
        row, item = _between(keys, opening, opening + max(days, 1))
        amounts, planned = np.r_[amount, plans.past_amount[past]][item], item < len(pair)
        room = np.maximum(high[who[opener]] - np.bincount(row, amounts * ~planned, len(opening)), 0)
        binds = np.bincount(row, amounts * planned, len(opening)) > room
        kept = planned & binds[row]
        yield (np.cumsum(binds) - 1)[row[kept]], pair[item[kept]], amounts[kept], room[binds]


def _conflicts(shard: Shard, plans: Plans, customer: Array) -> Iterator[_Rows]:
    for k, days in enumerate(plans.conflict_days):
        scope, slot = (
            plans.scopes[plans.conflict_scope[k], customer],
            plans.conflict_slot[k, shard.option],
        )
        groups = np.unique(scope.astype(np.int64) << 16 | slot)
        keys = _keys(scope, slot, plans.day[shard.option] * (days != NO_DAYS), groups)
        first, then = (
            np.flatnonzero((bits[shard.option, k // 62] >> k % 62 & 1 > 0) & (scope >= 0))
            for bits in (plans.first, plans.then)
        )
        one, other = _between(keys[then], keys[first], keys[first] + max(days, 1))
        edges = np.sort(np.c_[first[one], then[other]], axis=1)
        edges = np.unique(edges[shard.option[edges[:, 0]] != shard.option[edges[:, 1]]], axis=0)
        yield np.arange(edges.size) // 2, edges.ravel(), np.ones(edges.size), np.ones(len(edges))


def _needs(shard: Shard, plans: Plans, customer: Array) -> Iterator[_Rows]:
    for k, row in enumerate(plans.need_scope):
        needy = np.flatnonzero(plans.needy[k, shard.option] & (plans.scopes[row, customer] >= 0))
        needed = np.flatnonzero(plans.needed[k, shard.option])
        of_needy, item = _between(customer[needed], customer[needy], customer[needy] + 1)
        factor = np.r_[np.ones(len(needy)), -np.ones(len(item))]
        yield (
            np.r_[np.arange(len(needy)), of_needy],
            np.r_[needy, needed[item]],
            factor,
            np.zeros(len(needy)),
        )
