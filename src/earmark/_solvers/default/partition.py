"""Which units the exchange may move, and how they are pooled. Pools only ever split.

A pool is named by a 64-bit hash of what its members have in common: their cell, their base choice,
their margins when their options were opened, and their best choice at each price since. Equal
keys in different shards are one pool, so the shards need not talk to each other.
"""

from typing import NamedTuple

import numpy as np

from earmark._base.hashing import factorize, mix
from earmark._base.jit import kernel
from earmark._problem.arrays import Array, Problem, Shard
from earmark._problem.choice import choose, lines, members, net_values, rivals, tally, with_nothing
from earmark._problem.pools import Pools, entry_effects
from earmark._problem.sweep import Sums

_TIE_BREAK = 1e-11  # keeps rounding noise from splitting a pool of exact ties


class Base(NamedTuple):
    """Everyone's best choice at the first prices."""

    held: Array
    lead: Array  # over the next best choice
    sums: Sums


class Opened(NamedTuple):
    """A shard's movable units."""

    units: Array
    keys: Array
    open: Array  # units x (options + 1)
    regret: float  # what the best choices at the latest prices add to the base choices


class Slots(NamedTuple):
    """A shard's part of each pool, by cell."""

    key: Array
    cell: Array
    size: Array
    open: Array  # slots x (options + 1), like held and cap
    held: Array
    cap: Array
    profit: Array  # slots x options
    amounts: Array  # slots x options x channels


def base_choice(shard: Shard, table: Array, gain: float) -> Base:
    held, lead = np.empty((shard.units, shard.options), np.int8), np.empty(shard.units, np.float32)
    by_cell = np.zeros(table.shape)
    return Base(held, lead, Sums(_base(shard, table, gain, held, lead, by_cell), by_cell))


def base_sums(base: Base) -> Sums:
    return base.sums


def refine(
    shard: Shard,
    base: Base,
    before: Opened | None,
    table: Array,
    gain: float,
    reach: Array,
    drift: Array,
    buckets: int,
) -> Opened:
    """Open whoever is within `reach` of a tie or prefers another choice, and split the pools.

    `drift` is, by cell, the most that any lead can have changed since the base choice.
    """
    held, wanted = base.held, np.zeros(shard.units, np.bool_)
    clear = 1.001 * (reach + drift) + 1000 * _TIE_BREAK
    regret = _scan(shard, held, base.lead, table, gain, reach, clear, wanted)
    if before is not None:
        wanted[before.units] = True
    units = np.flatnonzero(wanted)
    keys, opened = np.zeros(len(units), np.uint64), np.zeros((len(units), shard.options + 1), bool)
    if before is not None:
        place = np.searchsorted(units, before.units)
        keys[place], opened[place] = before.keys, before.open
    _split(shard, held, table, gain, reach, buckets, units, keys, opened)
    return Opened(units, keys, opened, regret)


def summarize(shard: Shard, base: Base, opened: Opened) -> tuple[Slots, float]:
    line, owner, line_keys = _lines(shard, opened.units, opened.keys)
    slot, first = factorize(line_keys)
    size, profit = np.zeros(len(first)), np.zeros((len(first), shard.options))
    amounts = np.zeros((*profit.shape, shard.amounts.shape[1] + 1))
    _sum_slots(shard, opened.units, opened.open, line, owner, slot, size, profit, amounts)
    who = owner[first]
    unit = opened.units[who]
    holdings, caps = with_nothing(base.held[unit], shard.least[unit], shard.most[unit])
    cell = shard.cell[line[first]]
    slots = Slots(opened.keys[who], cell, size, opened.open[who], holdings, caps, profit, amounts)
    return slots, opened.regret


def merge(problem: Problem, parts: list[Slots], base: Sums) -> tuple[Array, Pools]:
    """The sorted keys of all pools, and the pools."""
    slots = Slots(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    keys, first, pool_of = np.unique(slots.key, return_index=True, return_inverse=True)
    size = np.bincount(pool_of, slots.size, len(keys))
    pool, option = np.nonzero(slots.open[first])
    number = np.cumsum(slots.open[first]).reshape(len(keys), slots.open.shape[1]) - 1
    slot, j = np.nonzero(slots.open[:, :-1])
    entry, each = number[pool_of[slot], j], 1.0 / size[pool_of[slot]]
    amounts = slots.amounts[slot, j] * each[:, None]
    return keys, Pools(
        size=size,
        pool=pool,
        option=option,
        held=slots.held[first[pool], option].astype(float),
        cap=slots.cap[first[pool], option].astype(float),
        profit=problem.gain * np.bincount(entry, slots.profit[slot, j] * each, len(pool)),
        effect=entry_effects(problem, entry, slots.cell[slot], j, amounts, len(pool)),
        base_profit=problem.gain * base.profit,
        base_totals=problem.totals(base.by_cell),
    )


def spell_out(base: Base, opened: Opened, keys: Array, change: Array) -> Array:
    """A shard's policy: the base choice, plus the change of each pool that moved."""
    policy = base.held.astype(float)
    if len(keys):
        pool = np.minimum(np.searchsorted(keys, opened.keys), len(keys) - 1)
        moved = keys[pool] == opened.keys
        policy[opened.units[moved]] += change[pool[moved]]
    return policy


@kernel
def _base(shard: Shard, table: Array, gain: float, held: Array, lead: Array, sums: Array) -> float:
    value, x = np.empty(held.shape[1]), np.empty(held.shape[1])
    profit = 0.0
    for unit in range(len(held)):
        net_values(shard, unit, table, gain, value)
        for j in range(len(x)):
            value[j] -= _TIE_BREAK * (j + 1)
        lead[unit] = choose(value, shard.least[unit], shard.most[unit], x)[1]
        for j in range(len(x)):
            held[unit, j] = x[j]
        profit += tally(shard, unit, x, sums)
    return profit


@kernel
def _scan(
    shard: Shard,
    held: Array,
    base_lead: Array,
    table: Array,
    gain: float,
    reach: Array,
    clear: Array,
    wanted: Array,
) -> float:
    value, x = np.empty(held.shape[1]), np.empty(held.shape[1])
    regret = 0.0
    for unit in range(len(held)):
        cell = shard.cell[lines(shard, unit)[0]]
        if base_lead[unit] > clear[cell]:
            continue
        net_values(shard, unit, table, gain, value)
        differs = choose(value, shard.least[unit], shard.most[unit], x)[1] < reach[cell]
        for j in range(len(x)):
            if x[j] != held[unit, j]:
                differs = True
                regret += (x[j] - held[unit, j]) * value[j] * members(shard, unit)
        wanted[unit] = differs
    return regret


@kernel
def _split(
    shard: Shard,
    held: Array,
    table: Array,
    gain: float,
    reach: Array,
    buckets: int,
    units: Array,
    keys: Array,
    opened: Array,
) -> None:
    options = held.shape[1]
    value, x = np.empty(options), np.empty(options)
    for k in range(len(units)):
        unit = units[k]
        cell = shard.cell[lines(shard, unit)[0]]
        least, most = shard.least[unit], shard.most[unit]
        net_values(shard, unit, table, gain, value)
        before = 0
        for j in range(options):
            value[j] -= _TIE_BREAK * (j + 1)
            before += held[unit, j]
        choose(value, least, most, x)
        worst, best, taken = rivals(value, x, least, most)
        worst_held = value[worst] if worst >= 0 else np.inf
        best_other = value[best] if best >= 0 else -np.inf
        to_add = -best_other if taken < most else np.inf
        to_drop = worst_held if taken > least else np.inf
        key = mix(keys[k], cell)
        for j in range(options + 1):
            if j == options:
                was, now, margin = most - before, most - taken, min(to_add, to_drop)
            elif x[j] > 0:
                was, now = held[unit, j], 1
                margin = value[j] - (max(best_other, 0.0) if taken > least else best_other)
            else:
                was, now = held[unit, j], 0
                margin = (min(worst_held, 0.0) if taken < most else worst_held) - value[j]
            if not opened[k, j]:
                if was == now and not margin < reach[cell]:
                    continue
                opened[k, j] = True
                far = min(margin / reach[cell], 1e30)
                key = mix(key, int(buckets * far if far < 1 else buckets + 2 * np.log2(far)))
            key = mix(key, ((j * 256 + was) * 256 + now) * 256 + (most - least) * (j == options))
        keys[k] = key


@kernel
def _lines(shard: Shard, units: Array, keys: Array) -> tuple[Array, Array, Array]:
    """The units' lines, the unit that each belongs to, and a key for its pool and cell."""
    count = 0
    for unit in units:
        first, end = lines(shard, unit)
        count += end - first
    line, owner = np.empty(count, np.int64), np.empty(count, np.int64)
    line_keys = np.empty(count, np.uint64)
    count = 0
    for k in range(len(units)):
        first, end = lines(shard, units[k])
        for at in range(first, end):
            line[count], owner[count], line_keys[count] = at, k, mix(keys[k], shard.cell[at])
            count += 1
    return line, owner, line_keys


@kernel
def _sum_slots(
    shard: Shard,
    units: Array,
    opened: Array,
    line: Array,
    owner: Array,
    slot: Array,
    size: Array,
    profit: Array,
    amounts: Array,
) -> None:
    for i in range(len(line)):
        at, k, s = line[i], owner[i], slot[i]
        if i == 0 or owner[i - 1] != k:
            size[s] += members(shard, units[k])
        for j in range(profit.shape[1]):
            if opened[k, j]:
                profit[s, j] += shard.profit[at, j]
                amounts[s, j, 0] += 1.0
                for q in range(shard.amounts.shape[1]):
                    amounts[s, j, q + 1] += shard.amounts[at, q, j]
