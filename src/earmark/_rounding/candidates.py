"""The customers whom it costs least to move, for each segment and kind of move."""

from typing import NamedTuple

import numpy as np

from earmark._base.hashing import mix
from earmark._base.jit import kernel, step
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Problem, Shard
from earmark._problem.choice import net_values, rivals, with_nothing
from earmark._problem.pools import Pools, entry_effects
from earmark._problem.sweep import policy_sums

_PARTNERS = 6  # with more options than this, a move's other end is told apart only roughly


class Candidates(NamedTuple):
    pools: Pools  # of one customer each
    shard: Array  # by pool, like unit
    unit: Array
    options: int

    def apply(self, held: Spread[Array], shares: Array) -> Spread[Array]:
        pools = self.pools
        changed = (shares != pools.held) & (pools.option < self.options)
        edits = np.c_[self.unit[pools.pool], pools.option, shares].astype(np.int64)
        shard = self.shard[pools.pool]
        return held.keep(
            _edit, held.each([edits[changed & (shard == k)] for k in range(len(held.items))])
        )


def kinds_of_move(problem: Problem) -> int:
    options = problem.shape[2] + 1
    return len(problem.home_size) * options * min(options, _PARTNERS) * (1 + (options > _PARTNERS))


def gather(
    problem: Problem, ranking: Spread[Shard], held: Spread[Array], prices: Array, depth: int
) -> Candidates:
    """The `depth` cheapest moves of each kind, by the profits in `ranking` net of `prices`."""
    table, kinds = problem.table(prices), kinds_of_move(problem)
    found = ranking.map(_cheapest, held, table, problem.gain, problem.home, kinds, depth)
    loss, code = (np.hstack(field) for field in zip(*found, strict=True))
    order = np.argsort(loss, kind="stable")[:, :depth]
    usable = np.isfinite(np.take_along_axis(loss, order, axis=1))
    moves = np.take_along_axis(code, order, axis=1)[usable]
    shard = np.repeat(np.arange(len(found)), [own.shape[1] for own, _ in found])[order[usable]]
    own = [moves[shard == k] for k in range(len(found))]
    parts = ranking.map(_fetch, held, ranking.each(own))
    unit, cell, opened, holdings, caps, profit, amounts = (
        np.concatenate(field) for field in zip(*parts, strict=True)
    )
    pool, option = np.nonzero(opened)
    real = np.flatnonzero(option < problem.shape[2])
    at = (pool[real], option[real])
    by_channel = np.c_[np.ones(len(real)), amounts[at[0], :, at[1]]]
    base = ranking.total(policy_sums, held, problem.shape)
    pools = Pools(
        size=np.ones(len(unit)),
        pool=pool,
        option=option,
        held=holdings[pool, option].astype(float),
        cap=caps[pool, option].astype(float),
        profit=problem.gain * np.bincount(real, profit[at], len(pool)),
        effect=entry_effects(problem, real, cell[at[0]], at[1], by_channel, len(pool)),
        base_profit=problem.gain * base.profit,
        base_totals=problem.totals(base.by_cell),
    )
    of_pool = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    return Candidates(pools, of_pool, unit, problem.shape[2])


def _cheapest(
    shard: Shard, held: Array, table: Array, gain: float, home: Array, kinds: int, depth: int
) -> tuple[Array, Array]:
    """By kind: the losses, and the customer, option dropped and option added in one number."""
    depth = min(depth, shard.units * shard.options)
    loss, code = np.full((kinds, depth), np.inf), np.zeros((kinds, depth), np.int64)
    _scan(shard, held, table, gain, home, loss, code)
    return loss, code


def _fetch(shard: Shard, held: Array, moves: Array) -> tuple[Array, ...]:
    unit, pool = np.unique(moves >> 16, return_inverse=True)
    opened = np.zeros((len(unit), shard.options + 1), bool)
    opened[pool, moves >> 8 & 255] = opened[pool, moves & 255] = True
    holdings = with_nothing(held[unit], shard.least[unit], shard.most[unit])
    return unit, shard.cell[unit], opened, *holdings, shard.profit[unit], shard.amounts[unit]


def _edit(held: Array, edits: Array) -> Array:
    edited = np.array(held)
    edited[edits[:, 0], edits[:, 1]] = edits[:, 2]
    return edited


@kernel
def _scan(
    shard: Shard, held: Array, table: Array, gain: float, home: Array, loss: Array, code: Array
) -> None:
    nothing = held.shape[1]
    partners = min(nothing + 1, _PARTNERS)
    sides = 1 + (nothing + 1 > _PARTNERS)
    value, x = np.empty(nothing), np.empty(nothing)
    for unit in range(len(held)):
        least, most = shard.least[unit], shard.most[unit]
        net_values(shard, unit, table, gain, value)
        for j in range(nothing):
            x[j] = held[unit, j]
        worst, best, taken = rivals(value, x, least, most)
        if taken < most and (worst < 0 or value[worst] >= 0):
            worst = nothing
        if taken > least and (best < 0 or value[best] <= 0):
            best = nothing
        first = home[shard.cell[unit]] * (nothing + 1) * partners * sides
        noise = (mix(np.uint64(unit), 0) >> np.uint64(40)) * 1e-17  # spreads the picks among ties
        for j in range(nothing + 1):
            for adding in range(2):
                if j == nothing:
                    able = taken > least if adding else taken < most
                else:
                    able = (x[j] == 0 and value[j] > -np.inf) if adding else x[j] > 0
                drop, add = (worst, j) if adding else (j, best)
                if not able or drop < 0 or add < 0 or drop == add:
                    continue
                cost = noise + (value[drop] if drop < nothing else 0.0)
                cost -= value[add] if add < nothing else 0.0
                if not adding and drop == worst:
                    continue  # the same move was offered as an addition
                for side in range(sides):
                    one, other = (add, drop) if side == 0 else (drop, add)
                    kind = first + (one * partners + other % partners) * sides + side
                    if cost < loss[kind, 0]:
                        _replace_worst(loss, code, kind, cost, unit << 16 | drop << 8 | add)


@step
def _replace_worst(loss: Array, code: Array, kind: int, cost: float, move: int) -> None:
    """Each kind keeps a max-heap."""
    at, depth = 0, loss.shape[1]
    while 2 * at + 1 < depth:
        child = 2 * at + 1
        if child + 1 < depth and loss[kind, child + 1] > loss[kind, child]:
            child += 1
        if loss[kind, child] <= cost:
            break
        loss[kind, at], code[kind, at] = loss[kind, child], code[kind, child]
        at = child
    loss[kind, at], code[kind, at] = cost, move
