"""The units that it costs least to move, for each place and kind of move."""

from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.hashing import fraction, mix
from earmark._base.jit import kernel, step
from earmark._base.tolerances import DUST
from earmark._engine.spread import Spread
from earmark._problem import choice, menus
from earmark._problem.plan_search import MOST_PLANS, Search, best_plans, new_search
from earmark._problem.plans import Plans
from earmark._problem.problem import Problem
from earmark._problem.shard import Pricing, Shard

_PARTNERS = 6  # a move's other end is told apart only roughly, among more options than this
_PLAN_REACH = 0.5  # in typical profits: dearer plans are not looked for


class _Heaps(NamedTuple):
    """For each place, direction and partner: the cheapest moves so far, dearest first."""

    loss: Array
    unit: Array
    partners: int


def kinds_of_move(problem: Problem) -> int:
    return 2 * problem.places * _partners(problem)


def _partners(problem: Problem) -> int:
    return _PARTNERS if problem.places < 2000 else 3 if problem.places < 20_000 else 1


def gather(problem: Problem, held: Spread[Array], prices: Array, depth: int) -> menus.Pooled:
    """The units with the `depth` cheapest moves of each kind, each a pool of its own."""
    pricing, shards = problem.pricing(prices), problem.shards
    reach = _PLAN_REACH * depth / 3 * min(1.0, 3000 * depth / problem.units) ** 0.5
    found = shards.map(_cheapest, problem.plans, held, pricing, _partners(problem), depth, reach)
    losses = np.hstack([heaps.loss for heaps in found])
    most = np.partition(losses, min(depth, losses.shape[1]) - 1, axis=1)[
        :, min(depth, losses.shape[1]) - 1, None
    ]
    picked = [np.isfinite(heaps.loss) & (heaps.loss <= most) for heaps in found]
    own = shards.each(
        [(heaps.unit[ours], heaps.loss[ours]) for heaps, ours in zip(found, picked, strict=True)]
    )
    return menus.pool(problem, held, shards.keep(_open, problem.plans, held, pricing, own), pricing)


def _cheapest(
    shard: Shard,
    plans: Plans | None,
    held: Array,
    pricing: Pricing,
    partners: int,
    depth: int,
    reach: float,
) -> _Heaps:
    shape = (2 * len(pricing.table) * partners, min(depth, len(shard.option) + 1))
    heaps = _Heaps(np.full(shape, np.inf), np.zeros(shape, np.int32), partners)
    _scan(shard, plans, new_search(shard, plans), held, pricing, reach, heaps)
    return heaps


def _open(
    shard: Shard, plans: Plans | None, held: Array, pricing: Pricing, picked: tuple[Array, Array]
) -> menus.Opened:
    reach = np.full(shard.units, -1.0)
    np.maximum.at(reach, picked[0], 1.001 * np.maximum(picked[1], 0.0) + 100 * DUST)
    return menus.refine(shard, plans, held, None, pricing, reach, menus.APART)


@kernel
def _scan(
    shard: Shard,
    plans: Plans | None,
    search: Search | None,
    held: Array,
    pricing: Pricing,
    reach: float,
    heaps: _Heaps,
) -> None:
    value, x = np.empty(shard.widest), np.empty(shard.widest)
    for unit in range(choice.unit_count(shard)):
        first, count = choice.net_values(shard, unit, pricing, value)
        noise = DUST * fraction(
            mix(shard.key[choice.head(shard, unit)], 2)
        )  # it decides among ties
        if plans is None or search is None:
            _offer_swaps(shard, unit, held, value, x, noise, heaps)
            continue
        for plan in range(best_plans(shard, plans, unit, value, reach, MOST_PLANS, search)):
            for j in range(count):
                x[j] = -held[first + j]
            for k in range(search.size[plan]):
                x[search.found[plan, k] - first] += 1.0
            added = dropped = -1
            for j in range(count):
                added, dropped = (
                    first + j if x[j] > 0 else added,
                    first + j if x[j] < 0 else dropped,
                )
            loss = search.worth[0] - search.worth[plan] + noise
            for j in range(count):
                if x[j] != 0:
                    drop, add = (dropped, first + j) if x[j] > 0 else (first + j, added)
                    _offer(shard, unit, drop, add, loss, heaps)


@step
def _offer_swaps(
    shard: Shard, unit: int, held: Array, value: Array, x: Array, noise: float, heaps: _Heaps
) -> None:
    """Each pair's cheapest way in or out. Losses are from the best choice, not the held one."""
    (first, count), least, most = choice.pairs(shard, unit), shard.least[unit], shard.most[unit]
    loss = choice.choose(value, count, least, most, x)[0] + noise
    for j in range(count):
        x[j] = held[np.uint64(first + j)]
        loss -= x[j] * value[j]
    worst, best, taken = choice.rivals(value, x, count)
    if taken < most and (worst < 0 or value[worst] >= 0):
        worst = -1
    for j in range(count if most > 0 else 0):
        if x[j] == 0:
            cost = loss - value[j] + (value[worst] if worst >= 0 else 0.0)
            _offer(shard, unit, first + worst if worst >= 0 else -1, first + j, cost, heaps)
            continue
        if taken > least:
            _offer(shard, unit, first + j, -1, loss + value[j], heaps)
        if best >= 0 and j != worst:
            _offer(shard, unit, first + j, first + best, loss + value[j] - value[best], heaps)


@step
def _offer(shard: Shard, unit: int, drop: int, add: int, loss: float, heaps: _Heaps) -> None:
    """A pair of -1 is none."""
    for side in range(2):
        pair, other = (add, drop) if side == 0 else (drop, add)
        if pair < 0:
            continue
        partner = np.uint32(0 if other < 0 else shard.option[other] + 1) % np.uint32(heaps.partners)
        for book in range(len(shard.channel)):
            place, change = shard.place[book, np.uint64(pair)], choice.amount(shard, book, pair)
            if other >= 0 and shard.place[book, np.uint64(other)] == place:
                change = 0.0 if side else change - choice.amount(shard, book, other)
            kind = np.uint64(
                (2 * np.int64(place) + ((change < 0) != side)) * heaps.partners + partner
            )
            if change != 0 and loss < heaps.loss[kind, 0]:
                _replace_dearest(heaps, kind, loss, unit)  # type: ignore[arg-type]


@step
def _replace_dearest(heaps: _Heaps, kind: int, cost: float, who: int) -> None:
    at, (loss, unit, _) = 0, heaps
    while 2 * at + 1 < loss.shape[1]:
        child = 2 * at + 1
        if child + 1 < loss.shape[1] and loss[kind, child + 1] > loss[kind, child]:
            child += 1
        if loss[kind, child] <= cost:
            break
        loss[kind, at], unit[kind, at] = loss[kind, child], unit[kind, child]
        at = child
    loss[kind, at], unit[kind, at] = cost, who
