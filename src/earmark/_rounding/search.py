"""Local search over whole moves.

A list loses, against the prices, the net value that its units give up plus each priced row's unused
room. The search lowers that loss, plus a weight on each broken row, by short chains of moves: each
move mends the row that the chain has left worst off. Weights start low and rise where they fail, so
the cheapest repairs come first. Effort is counted in moves looked at, never in seconds.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, owners, run_starts, spans, starts
from earmark._base.control import Control
from earmark._base.hashing import fractions, mix_all
from earmark._base.jit import kernel, step
from earmark._base.tolerances import ROW, SUMMING
from earmark._problem.pools import Pools

_ENTRIES_KEPT = 7  # of each unit, besides those that it holds
_LONGEST_CHAIN, _BREADTH = 5, 6  # moves; and those tried at each of its inner links
_PASSES = 60  # over the gauges, between two lowerings of the weights
_WORK_PER_CALL = 5_000_000
_FIRST_EFFORT, _MOST_EFFORT = 800, 3200  # for one chain
_FULL_WORK_AT = 300  # times the loss that is small enough
_STALLED = 40  # lowerings without a better list


class Gauges(NamedTuple):
    """Rows `matrix . totals <= limit`."""

    matrix: sparse.csr_array
    limit: Array
    noise: Array
    price: Array
    penalty: Array  # inf for a hard one
    total_prices: Array


class _Moves(NamedTuple):
    """One holding from an entry to another of its pool."""

    pool: Array
    source: Array
    target: Array
    cap: Array  # of the target
    loss: Array  # of net value
    start: Array  # its effects on slack: the next two
    gauge: Array
    change: Array
    list_start: Array  # 2 x gauges + 1: the moves that use a gauge's room, then those that free it
    listed: Array  # each list cheapest first


class _State(NamedTuple):
    shares: Array
    slack: Array
    noise: Array
    over: Array  # the weight on a unit of excess
    waste: Array  # the weight on a unit of room
    most_over: Array
    price: Array
    loss: Array  # of net value, so far
    awake: Array  # by list: whether its gauge has changed since the list last failed


def search(
    pools: Pools, shares: Array, gauges: Gauges, enough: float, work: int, control: Control
) -> Array:
    """Whole shares that lose no more than `enough` against `shares`, or the best within `work`."""
    whole = _round_in_pools(pools, shares)
    net = pools.profit - pools.effect @ gauges.total_prices
    hard, most_over = np.isinf(gauges.penalty), np.maximum(gauges.penalty - gauges.price, 0.0)

    def rank(some: Array) -> tuple[float, float]:
        slack = gauges.limit - gauges.matrix @ pools.totals(some)
        missed = np.where(slack < -gauges.noise, -slack, 0.0)
        priced = np.sum(gauges.price * np.maximum(slack, 0.0)) + np.sum(
            most_over[~hard] * missed[~hard]
        )
        return float(missed[hard].sum()), float(priced - np.sum(net * (some - pools.held)))

    ideal = float(np.sum(net * (pools.held - _best_shares(pools, net))))
    best, best_rank = whole.copy(), rank(whole)
    if not len(gauges.limit) or (best_rank[0] == 0 and best_rank[1] <= ideal + enough):
        return best
    moves = _list_moves(pools, net, whole, gauges)
    first = _first_weights(moves, whole, gauges)
    state = _State(
        whole,
        gauges.limit * 0,
        gauges.noise,
        np.minimum(first, most_over),
        np.minimum(first, gauges.price),
        most_over,
        gauges.price,
        np.zeros(1),
        np.empty(2 * len(first), bool),
    )
    stalled, cycle, effort, spent = 0, 0, _FIRST_EFFORT, 0

    def worth_more() -> bool:
        """The more that a list may still gain, the more work it deserves."""
        times_enough = np.inf if best_rank[0] > 0 else (best_rank[1] - ideal) / enough
        return bool(times_enough > 1 and spent < work * min(times_enough / _FULL_WORK_AT, 1.0))

    while stalled < _STALLED and worth_more() and (best_rank[0] > 0 or spent < work / 3):
        state.slack[:] = gauges.limit - gauges.matrix @ pools.totals(whole)
        state.awake[:] = True
        passes, found, record = _PASSES, whole.copy(), np.array([np.inf, np.inf])
        while passes > 0 and worth_more():
            control.check()
            passes, used = _descend(moves, state, effort, passes, _WORK_PER_CALL, found, record)
            spent += used
            if (new := rank(found)) < (best_rank[0], best_rank[1] - SUMMING):
                best, best_rank, stalled = found.copy(), new, -1
        stalled += 1
        cycle, effort = cycle + 1, min(2 * effort, _MOST_EFFORT)
        if new[0] > 0 and cycle % 3:  # the weights have yet to rise enough
            continue
        luck = fractions(mix_all(cycle, np.arange(len(first))))
        state.over[:] = np.minimum(
            np.clip(state.over * 0.3 * luck, 0.1 * first, 30 * (first + gauges.price)), most_over
        )
        state.waste[:] = np.minimum(state.waste, np.maximum(state.waste * 0.1, first))
    return best


def _best_shares(pools: Pools, net: Array) -> Array:
    """Each pool's holdings on its best entries."""
    order = np.lexsort((-net, pools.pool))
    before = np.cumsum(pools.cap[order]) - pools.cap[order]
    before -= before[np.searchsorted(pools.pool, pools.pool)]
    shares = np.empty(len(net))
    shares[order] = np.clip(
        np.bincount(pools.pool, pools.held)[pools.pool] - before, 0, pools.cap[order]
    )
    return shares


def _round_in_pools(pools: Pools, shares: Array) -> Array:
    """Largest remainders: each pool's holdings keep their sum."""
    floor = np.floor(shares + ROW)
    spare = np.round(np.bincount(pools.pool, shares - floor, len(pools.size)))
    order = np.lexsort((floor - shares, pools.pool))
    rank = np.arange(len(order)) - np.searchsorted(pools.pool, pools.pool)
    floor[order] += rank < spare[pools.pool]
    return floor


def _list_moves(pools: Pools, net: Array, whole: Array, gauges: Gauges) -> _Moves:
    order = np.lexsort((-net, whole > 0, pools.pool))
    rank = np.arange(len(order)) - np.searchsorted(pools.pool, pools.pool)
    kept = np.sort(order[(rank < _ENTRIES_KEPT) | (whole[order] > 0)])
    start = run_starts(pools.pool[kept])
    pool = owners(start)
    sizes = np.diff(start)[pool]
    source, target = np.repeat(kept, sizes), kept[spans(start[pool], sizes)]
    order = np.argsort(net[source] - net[target], kind="stable")
    source, target = (end[order[(source != target)[order]]] for end in (source, target))
    on_gauges = sparse.csr_array(pools.effect @ gauges.matrix.T)
    change = on_gauges[source] - on_gauges[target]
    move, side = owners(change.indptr), 2 * change.indices + (change.data > 0)
    lists = (
        starts(np.bincount(side, minlength=2 * len(gauges.limit))),
        move[np.argsort(side, kind="stable")].astype(np.int32),
    )
    effects = (change.indptr.astype(np.int64), change.indices.astype(np.int32), change.data)
    ends = tuple(own.astype(np.int32) for own in (pools.pool[source], source, target))
    return _Moves._make((*ends, pools.cap[target], net[source] - net[target], *effects, *lists))


def _first_weights(moves: _Moves, whole: Array, gauges: Gauges) -> Array:
    """About what a unit of each gauge costs, among its first dozen moves."""
    move = owners(moves.start)
    usable = ((whole[moves.source] > 0) & (whole[moves.target] < moves.cap))[move]
    gauge, cost = moves.gauge[usable], np.abs(moves.loss[move[usable]] / moves.change[usable])
    order = np.lexsort((cost, gauge))
    start, first = run_starts(gauge[order]), np.ones(len(gauges.limit))
    at = order[np.minimum(start[:-1] + 12, start[1:] - 1)]
    first[gauge[at]] = cost[at]
    return np.maximum(first, 1e-6 * (1 + gauges.price))


@step
def _strain(state: _State, gauge: int, slack: float) -> float:
    if slack < -state.noise[gauge]:
        return -slack * state.over[gauge]
    return max(slack, 0.0) * state.waste[gauge]


@step
def _shift(moves: _Moves, state: _State, move: int, way: float) -> None:
    state.shares[moves.source[move]] -= way
    state.shares[moves.target[move]] += way


class _Chain(NamedTuple):
    """By depth; and by gauge or pool, whether the chain has touched it."""

    at: Array
    end: Array
    move: Array
    merit: Array  # its change so far
    floor: Array  # the least that it can come to, if all strain on the gauges touched were gone
    best: Array
    saved: Array  # slacks, to undo moves exactly
    touched: Array
    moved: Array
    list_start: Array  # the lists, with only the moves that were possible when the pass began
    listed: Array


@step
def _follow(
    moves: _Moves, state: _State, chain: _Chain, opening: int, longest: int, effort: int
) -> tuple[int, int]:
    """Look for a chain from one list that lowers the merit. Return its length and work."""
    depth, saved, length, work, best = 0, 0, 0, 0, -SUMMING
    chain.at[0], chain.end[0] = chain.list_start[opening], chain.list_start[opening + 1]
    chain.merit[0], chain.floor[0] = 0.0, -_strain(state, opening // 2, state.slack[opening // 2])
    chain.touched[opening // 2] += 1
    while depth >= 0:
        if (
            chain.at[depth] == chain.end[depth]
            or work > 8 * effort
            or (chain.floor[depth] + moves.loss[chain.listed[chain.at[depth]]] >= best)
        ):
            depth -= 1
            if depth >= 0:
                move = chain.move[depth]
                for n in range(moves.start[move + 1] - 1, moves.start[move] - 1, -1):
                    saved -= 1
                    state.slack[moves.gauge[n]] = chain.saved[saved]
                    chain.touched[moves.gauge[n]] -= 1
                chain.moved[moves.pool[move]] -= 1
                _shift(moves, state, move, -1.0)
            continue
        move = chain.listed[chain.at[depth]]
        chain.at[depth] += 1
        work += 1
        if not _possible(moves, state, move):
            continue
        if (
            chain.moved[moves.pool[move]] > 0
            and depth > 0
            and moves.target[chain.move[depth - 1]] == moves.source[move]
        ):
            continue
        merit, floor = chain.merit[depth] + moves.loss[move], chain.floor[depth] + moves.loss[move]
        for n in range(moves.start[move], moves.start[move + 1]):
            gauge = moves.gauge[n]
            before = _strain(state, gauge, state.slack[gauge])
            merit += _strain(state, gauge, state.slack[gauge] + moves.change[n]) - before
            floor -= before if chain.touched[gauge] == 0 else 0.0
        work += 4 + 2 * (moves.start[move + 1] - moves.start[move])
        chain.move[depth] = move
        if merit < best:
            best, length = merit, depth + 1
            for k in range(length):
                chain.best[k] = chain.move[k]
        if depth + 1 == longest:
            continue
        _shift(moves, state, move, 1.0)
        chain.moved[moves.pool[move]] += 1
        for n in range(moves.start[move], moves.start[move + 1]):
            chain.saved[saved] = state.slack[moves.gauge[n]]
            state.slack[moves.gauge[n]] += moves.change[n]
            chain.touched[moves.gauge[n]] += 1
            saved += 1
        worst, most = -1, 0.0
        for k in range(depth + 1):
            for n in range(moves.start[chain.move[k]], moves.start[chain.move[k] + 1]):
                strain = _strain(state, moves.gauge[n], state.slack[moves.gauge[n]])
                worst, most = moves.gauge[n] if strain > most else worst, max(most, strain)
        depth += 1
        following = 2 * worst + (state.slack[worst] < 0)
        chain.at[depth] = chain.list_start[following] if worst >= 0 else 0
        breadth = effort // 8 if depth + 1 == longest else _BREADTH
        chain.end[depth] = (
            min(chain.list_start[following + 1], chain.at[depth] + breadth) if worst >= 0 else 0
        )
        chain.merit[depth], chain.floor[depth] = merit, floor
    chain.touched[opening // 2] -= 1
    return length, work + 8


@step
def _possible(moves: _Moves, state: _State, move: int) -> bool:
    held, wanted = state.shares[moves.source[move]], state.shares[moves.target[move]]
    return bool((held > 0.5) & (wanted < moves.cap[move] - 0.5))


@step
def _list_possible(moves: _Moves, state: _State, chain: _Chain) -> int:
    count = 0
    for opening in range(len(moves.list_start) - 1):
        for at in range(moves.list_start[opening], moves.list_start[opening + 1]):
            chain.listed[count] = moves.listed[at]
            count += _possible(moves, state, moves.listed[at])
        chain.list_start[opening + 1] = count
    return len(moves.listed)


@step
def _ease(moves: _Moves, state: _State, chain: _Chain, opening: int, effort: int) -> int:
    """Make chains from one list, the shortest first, while any helps. Return the work done."""
    longest, used = 1, 0
    while longest <= _LONGEST_CHAIN and used < 1000 * effort:
        length, spent = _follow(moves, state, chain, opening, longest, effort)
        for k in range(length):
            move = chain.best[k]
            _shift(moves, state, move, 1.0)
            state.loss[0] += moves.loss[move]
            for n in range(moves.start[move], moves.start[move + 1]):
                gauge = moves.gauge[n]
                state.slack[gauge] += moves.change[n]
                state.awake[2 * gauge] = state.awake[2 * gauge + 1] = True
        longest, used = 1 if length else longest + 1, used + spent
    state.awake[opening] = False
    return used


@kernel
def _descend(
    moves: _Moves, state: _State, effort: int, passes: int, work: int, found: Array, record: Array
) -> tuple[int, int]:
    """Pass over the gauges, raising weights, until all hold and none can be raised.

    The best shares go to `found`, and their excess and loss to `record`. Return the passes left,
    and the work done.
    """
    size, gauges, used = _LONGEST_CHAIN + 1, len(state.slack), 0
    widest = np.max(moves.start[1:] - moves.start[:-1]) if len(moves.loss) else 0
    by_depth = np.zeros((4, size), np.int64)
    marks = np.zeros(gauges, np.int64), np.zeros(len(state.shares), np.int64)
    chain = _Chain(
        by_depth[0],
        by_depth[1],
        by_depth[2],
        np.zeros(size),
        np.zeros(size),
        by_depth[3],
        np.empty(size * widest),
        *marks,
        np.zeros(len(moves.list_start), np.int64),
        np.empty(len(moves.listed) + 1, np.int32),
    )
    while passes > 0 and used < work:
        passes, rising, used = passes - 1, False, used + _list_possible(moves, state, chain)
        for opening in range(2 * gauges):
            gauge = opening // 2
            slack = state.slack[gauge]
            if _strain(state, gauge, slack) > 0 and opening % 2 != (slack < 0):
                continue
            if state.awake[opening] or slack < -state.noise[gauge]:
                used += _ease(moves, state, chain, opening, effort)
        excess, loss = 0.0, state.loss[0]
        for gauge in range(gauges):
            slack = state.slack[gauge]
            if slack >= -state.noise[gauge]:
                loss += state.price[gauge] * max(slack, 0.0)
                continue
            if state.most_over[gauge] == np.inf:
                excess -= slack
            else:
                loss -= state.most_over[gauge] * slack
            rising |= state.over[gauge] < state.most_over[gauge]
            state.over[gauge] = min(1.5 * state.over[gauge], state.most_over[gauge], 1e100)
        for gauge in range(gauges if excess == 0 else 0):  # unused room matters once all rows hold
            if state.slack[gauge] > state.noise[gauge] and state.waste[gauge] < state.price[gauge]:
                state.waste[gauge], rising = min(3 * state.waste[gauge], state.price[gauge]), True
                state.awake[2 * gauge] = True
        if excess < record[0] or (excess == record[0] and loss < record[1]):
            record[0], record[1] = excess, loss
            for entry in range(len(found)):
                found[entry] = state.shares[entry]
        passes, used = passes if rising else 0, used + gauges
    return passes, used
