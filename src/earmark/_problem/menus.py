"""Which units may move and to what, and how those that are alike are pooled. Pools only split.

A pool is named by a 64-bit hash of what its members have in common: the places that their entries
touch, their margins when those were opened, and their best choice at each price since. Equal keys
in different shards are one pool, so the shards need not talk to each other.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, owners, spans, starts
from earmark._base.hashing import add_at, entries_of, factorize, mix, sparse_sums
from earmark._base.jit import kernel, step
from earmark._engine.spread import Spread, add_up
from earmark._problem import choice
from earmark._problem.plan_search import MOST_PLANS, Search, best_plans, new_search
from earmark._problem.plans import Plans
from earmark._problem.pools import Pools
from earmark._problem.problem import Problem
from earmark._problem.shard import NO_INDEX, Choice, Menu, Pricing, Shard, with_shares
from earmark._problem.sweep import Sums, sums_of

APART = -1  # as `buckets`: every unit is a pool of its own


class Opened(NamedTuple):
    """A shard's movable units."""

    menu: Menu
    keys: Array  # its units: the pool of each
    best: float  # the net value of the best choices on the menu


class _Part(NamedTuple):
    """A shard's part of each pool, and the sums of all that it holds off the menu."""

    keys: Array
    size: Array
    entries: Array  # how many
    held: Array  # by entry, like cap and profit
    cap: Array
    profit: Array
    effect: tuple[Array, Array, Array]  # entry, place, amount
    rest: Sums
    best: float


class Pooled(NamedTuple):
    opened: Spread[Opened]
    keys: Array  # pools, in order
    pools: Pools
    best: float  # the net value of everyone's best choice

    def choices(self, held: Spread[Array], shares: Array) -> Spread[Choice]:
        first = np.searchsorted(self.pools.pool, np.arange(len(self.keys)))
        return held.keep(_spell_out, self.opened, self.keys, first, shares)


def refine(
    shard: Shard,
    plans: Plans | None,
    held: Array,
    before: Opened | None,
    pricing: Pricing,
    reach: Array,
    buckets: int,
) -> Opened:
    """Open what is within a unit's `reach` of a tie or is preferred to `held`, and split the pools.

    Units of negative reach that are not yet open are passed over. Margins are told apart in
    `buckets` steps; with none, pools ignore the places as well.
    """
    empty = np.empty(0, np.int16)
    none = Menu(NO_INDEX, starts(NO_INDEX), empty, empty, starts(NO_INDEX), NO_INDEX)
    old, old_keys, _ = before or (none, np.empty(0, np.uint64), 0.0)
    wanted = reach >= 0
    wanted[old.unit] = True
    units = np.flatnonzero(wanted)
    pairs = min(len(units) * shard.widest, len(shard.option))
    entries = pairs + len(units)
    if plans is not None:
        entries = len(old.held) + (MOST_PLANS + 1) * len(units)
        pairs = len(old.pair) + (MOST_PLANS + 1) * pairs
    unit, first, start, pair = (
        np.empty(n + 1, np.int64) for n in (*[len(units)] * 2, entries, pairs)
    )
    new = Menu(unit, first, np.empty(entries, np.int16), np.empty(entries, np.int16), start, pair)
    keys, search = np.empty(len(units), np.uint64), new_search(shard, plans)
    count, best = _refine(
        shard, plans, search, held, old, old_keys, pricing, units, reach, buckets, new, keys
    )
    entries = first[count]
    sizes = (count, count + 1, entries, entries, entries + 1, start[entries])
    menu = Menu(*(field[:size].copy() for field, size in zip(new, sizes, strict=True)))
    return Opened(menu, keys[:count], best)


def pool(problem: Problem, held: Spread[Array], opened: Spread[Opened], pricing: Pricing) -> Pooled:
    parts = problem.shards.map(_summarize, held, opened, problem.places)
    key, size, entries, holding, cap, profit = (
        np.concatenate([part[k] for part in parts]) for k in range(6)
    )
    keys, lead, pool_of = np.unique(key, return_index=True, return_inverse=True)
    members, first = np.bincount(pool_of, size, len(keys)), starts(entries[lead])
    entry, pool_of_entry = spans(first[pool_of], entries), owners(first)
    leading = spans(starts(entries)[lead], entries[lead])
    offsets = np.cumsum([0] + [len(part.held) for part in parts])
    rows = entry[np.concatenate([p.effect[0] + offsets[k] for k, p in enumerate(parts)])]
    places, amounts = (np.concatenate([part.effect[k] for part in parts]) for k in (1, 2))
    each = 1.0 / members[pool_of_entry]
    by_place = sparse.csr_array((amounts, (rows, places)), (len(each), problem.places))
    by_place.data /= np.repeat(members[pool_of_entry], np.diff(by_place.indptr))
    rest = add_up([part.rest for part in parts])
    pools = Pools(
        size=members,
        pool=pool_of_entry,
        held=holding[leading].astype(float),
        cap=cap[leading].astype(float),
        profit=problem.gain * np.bincount(entry, profit, len(each)) * each,
        effect=by_place @ problem.ledger,
        rest_profit=problem.gain * rest.profit,
        rest_totals=problem.totals(rest.by_place),
    )
    settled = pools.rest_profit - float(np.sum(pricing.table * rest.by_place))
    return Pooled(opened, keys, pools, settled + sum(part.best for part in parts))


def _summarize(shard: Shard, held: Array, opened: Opened, places: int) -> _Part:
    menu = opened.menu
    slot, lead = factorize(opened.keys)
    entries = menu.first[lead + 1] - menu.first[lead]
    first, leading = starts(entries), spans(menu.first[lead], entries)
    size, profit = np.zeros(len(lead)), np.zeros(first[-1])
    terms = np.diff(shard.first_term)[menu.pair].sum() if len(shard.first_term) else len(menu.pair)
    keys, amounts = sparse_sums(min(int(terms) * len(shard.channel), len(profit) * places))
    _sum_entries(shard, menu, slot, first, size, profit, keys, amounts)
    settled = np.array(held)
    settled[menu.pair] = 0
    by_entry = (menu.held[leading], menu.cap[leading], profit, entries_of(keys, amounts))
    rest = sums_of(shard, settled, places)
    return _Part(opened.keys[lead], size, entries, *by_entry, rest, opened.best)


def _spell_out(held: Array, opened: Opened, keys: Array, first: Array, shares: Array) -> Choice:
    entries = spans(first[np.searchsorted(keys, opened.keys)], np.diff(opened.menu.first))
    return with_shares(held, opened.menu, shares[entries])


@kernel
def _sum_entries(
    shard: Shard,
    menu: Menu,
    slot: Array,
    first: Array,
    size: Array,
    profit: Array,
    keys: Array,
    amounts: Array,
) -> None:
    for k in range(len(slot)):
        size[slot[k]] += choice.members(shard, menu.unit[k])
        for own in range(menu.first[k], menu.first[k + 1]):
            entry = first[slot[k]] + own - menu.first[k]
            for at in range(menu.start[own], menu.start[own + 1]):
                profit[entry] += shard.profit[menu.pair[at]]
                low, high = choice.terms(shard, menu.pair[at])
                for term in range(low, high):
                    for book in range(len(shard.channel)):
                        adds = choice.amount(shard, book, term)
                        add_at(keys, amounts, entry, shard.place[book, term], adds)


class _Unit(NamedTuple):
    unit: int
    first: int  # its pairs
    count: int  # type: ignore[assignment]
    old_from: int  # its old entries
    old_to: int
    reach: float
    buckets: int


@kernel
def _refine(
    shard: Shard,
    plans: Plans | None,
    search: Search | None,
    held: Array,
    old: Menu,
    old_keys: Array,
    pricing: Pricing,
    units: Array,
    reach: Array,
    buckets: int,
    new: Menu,
    keys: Array,
) -> tuple[int, float]:
    value, leaning, x = np.empty(shard.widest), np.empty(shard.widest), np.empty(shard.widest)
    marks = np.empty(shard.widest + 1, np.bool_)
    new.first[0] = new.start[0] = 0
    k, opened, total = 0, 0, 0.0
    for unit in units:
        key, old_from, old_to = np.uint64(0), 0, 0
        if k < len(old.unit) and old.unit[k] == unit:
            key, old_from, old_to = old_keys[k], old.first[k], old.first[k + 1]
            k += 1
        first, count = choice.net_values(shard, unit, pricing, value)
        for j in range(count):
            leaning[j] = value[j]
        choice.order_ties(shard, unit, pricing.gain, leaning)
        at, own = (
            new.first[opened],
            _Unit(unit, first, count, old_from, old_to, reach[unit], buckets),
        )
        if plans is None or search is None:
            end, key = _open_pairs(shard, own, held, leaning, x, marks, old, new, at, key)
        else:
            end, key = _open_plans(shard, plans, search, own, held, leaning, x, old, new, at, key)
        if end > at:
            for j in range(count):
                total += x[j] * value[j] * choice.members(shard, unit)
            apart = mix(shard.key[choice.head(shard, unit)], 0)
            new.unit[opened], keys[opened] = unit, apart if buckets == APART else key
            opened += 1
            new.first[opened] = end
    return opened, total


@step
def _bucket(own: _Unit, margin: float) -> int:
    far = min(abs(margin / own.reach), 1e200) if margin != 0 else 0.0
    return int(own.buckets * far if far < 1 else own.buckets + 1 + 2 * np.log2(far))


@step
def _whereabouts(shard: Shard, pair: int, buckets: int) -> np.uint64:
    key, term = np.uint64(shard.option[pair]), choice.terms(shard, pair)[0]
    for book in range(len(shard.channel) if buckets > 0 else 0):
        key = key * np.uint64(0x100000001B3) + np.uint64(shard.place[book, term])
    return mix(key, 0)


@step
def _open_pairs(
    shard: Shard,
    own: _Unit,
    held: Array,
    value: Array,
    x: Array,
    is_open: Array,
    old: Menu,
    new: Menu,
    at: int,
    key: np.uint64,
) -> tuple[int, np.uint64]:
    """Write the unit's entries from `at`, and leave in `x` the best choice among them."""
    count, least, most = own.count, shard.least[own.unit], shard.most[own.unit]
    before, begin = 0, at
    for j in range(count):
        is_open[j] = False
        before += held[own.first + j]
    is_open[count] = False
    for entry in range(own.old_from, own.old_to):
        empty = old.start[entry] == old.start[entry + 1]
        is_open[count if empty else old.pair[old.start[entry]] - own.first] = True
    choice.choose(value, count, least, most, x)
    worst, best, taken = choice.rivals(value, x, count)
    worst_held = value[worst] if worst >= 0 else np.inf
    best_other = value[best] if best >= 0 else -np.inf
    for j in range(count + 1):
        cap = 1
        if j == count:
            was, now, cap = most - before, most - taken, most - least
            margin = min(
                -best_other if taken < most else np.inf, worst_held if taken > least else np.inf
            )
        elif x[j] > 0:
            was, now = held[own.first + j], 1
            margin = value[j] - (max(best_other, 0.0) if taken > least else best_other)
        else:
            was, now = held[own.first + j], 0
            margin = (min(worst_held, 0.0) if taken < most else worst_held) - value[j]
        if not is_open[j]:
            if was == now and not margin < own.reach:
                if j < count:
                    x[j] = 0.0
                continue
            where = _whereabouts(shard, own.first + j, own.buckets) if j < count else np.uint64(0)
            key = mix(key + where, _bucket(own, margin))
        option = shard.option[own.first + j] if j < count else 65535
        key = mix(key, (((np.int64(option) << 15 | was) << 15 | now) << 15) | cap)
        new.held[at], new.cap[at], new.pair[new.start[at]] = was, cap, own.first + j
        new.start[at + 1] = new.start[at] + (j < count)
        at += 1
    return at if at > begin + 1 else begin, key


@step
def _open_plans(
    shard: Shard,
    plans: Plans,
    search: Search,
    own: _Unit,
    held: Array,
    value: Array,
    x: Array,
    old: Menu,
    new: Menu,
    at: int,
    key: np.uint64,
) -> tuple[int, np.uint64]:
    """Like `_open_pairs`. The first entry is the plan that is held; new ones go last."""
    found = best_plans(shard, plans, own.unit, value, max(own.reach, 0.0), MOST_PLANS, search)
    begin, end = at, new.start[at]
    for entry in range(own.old_from, max(own.old_to, own.old_from + 1)):
        if own.old_to == own.old_from:
            for pair in range(own.first, own.first + own.count):
                new.pair[end] = pair
                end += held[pair]
        else:
            for k in range(old.start[entry], old.start[entry + 1]):
                new.pair[end] = old.pair[k]
                end += 1
        new.held[at], new.cap[at], new.start[at + 1] = at == begin, 1, end
        at += 1
    for plan in range(found - 1, -1, -1):  # the best last, so that it stays in `x`
        size, match = search.size[plan], -1
        for j in range(own.count):
            x[j] = 0.0
        for k in range(size):
            x[search.found[plan, k] - own.first] = 1.0
        for entry in range(begin, at):
            same = new.start[entry + 1] - new.start[entry] == size
            for k in range(new.start[entry], new.start[entry + 1]):
                same &= x[new.pair[k] - own.first] > 0
            match = entry if same else match
        if match < 0:
            for j in range(own.count):
                new.pair[end] = own.first + j
                end += x[j] > 0
                if x[j] != held[own.first + j]:
                    where = _whereabouts(shard, own.first + j, own.buckets)
                    key += where if x[j] > 0 else ~where
            key = mix(key, _bucket(own, search.worth[0] - search.worth[plan]))
            new.held[at], new.cap[at], new.start[at + 1] = 0, 1, end
            match, at = at, at + 1
        if plan == 0:
            key = mix(key, match - begin)
    return at if at > begin + 1 else begin, key
