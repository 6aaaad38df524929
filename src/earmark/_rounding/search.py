"""Local search over whole moves, until every total lies in its interval; then for profit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.control import Control
from earmark._base.jit import kernel, step
from earmark._problem.arrays import Array
from earmark._problem.pools import Pools

_WORK_PER_CALL = 5_000_000


class _Moves(NamedTuple):
    """One unit from an entry to another of its pool. The effects are held by move and by total."""

    source: Array
    target: Array
    cap: Array  # of the target
    profit: Array
    loss: Array  # net of prices
    start: Array
    total: Array
    change: Array
    total_start: Array
    total_move: Array
    total_change: Array


def search(
    pools: Pools, shares: Array, low: Array, high: Array, total_prices: Array, control: Control
) -> Array:
    """Whole shares near `shares`. They may still break an interval: the caller checks."""
    moves = _list_moves(pools, total_prices)
    whole = _round_in_pools(pools, shares)
    totals, weight = pools.totals(whole), np.full(len(low), 0.02)
    best, least = whole.copy(), np.inf
    stalled = 0
    while stalled < 2:
        control.check()
        before = least
        for _ in range(8):
            work = min(_WORK_PER_CALL, 10 * len(moves.total) + 1000)
            _mend(moves, whole, totals, low, high, weight, work)
            left = float(np.maximum(np.maximum(low - totals, totals - high), 0.0).sum())
            if left < least:
                best, least = whole.copy(), left
            if left == 0:
                _improve(moves, np.argsort(moves.loss, kind="stable"), whole, totals, low, high)
                return whole
        stalled = stalled + 1 if least > 0.7 * before else 0
    return best


def _round_in_pools(pools: Pools, shares: Array) -> Array:
    """Largest remainders: each pool's holdings keep their sum."""
    floor = np.floor(shares + 1e-7)
    spare = np.round(np.bincount(pools.pool, shares - floor, len(pools.size)))
    order = np.lexsort((floor - shares, pools.pool))
    rank = np.arange(len(order)) - np.searchsorted(pools.pool, pools.pool)
    floor[order] += rank < spare[pools.pool]
    return floor


def _list_moves(pools: Pools, total_prices: Array) -> _Moves:
    entries = np.arange(len(pools.pool))
    in_pool = sparse.csr_array(
        (np.ones(len(entries)), (entries, pools.pool)), (len(entries), len(pools.size))
    )
    both = (in_pool @ in_pool.T).tocoo()
    source, target = (end[both.row != both.col].astype(np.int64) for end in (both.row, both.col))
    effect = sparse.csr_array(pools.effect[target] - pools.effect[source])
    profit = pools.profit[target] - pools.profit[source]
    held_by = [
        array
        for matrix in (effect, effect.tocsc())
        for array in (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
    ]
    return _Moves(
        source, target, pools.cap[target], profit, effect @ total_prices - profit, *held_by
    )


@step
def _possible(moves: _Moves, move: int, shares: Array) -> bool:
    return bool(
        shares[moves.source[move]] > 0.5 and shares[moves.target[move]] < moves.cap[move] - 0.5
    )


@step
def _make(moves: _Moves, move: int, shares: Array, totals: Array) -> None:
    shares[moves.source[move]] -= 1.0
    shares[moves.target[move]] += 1.0
    for n in range(moves.start[move], moves.start[move + 1]):
        totals[moves.total[n]] += moves.change[n]


@step
def _outside(value: float, low: float, high: float) -> float:
    return max(low - value, value - high, 0.0)


@kernel
def _mend(
    moves: _Moves, shares: Array, totals: Array, low: Array, high: Array, weight: Array, work: int
) -> None:
    """Make the move that best trades weighted violation for loss, or else raise the weight."""
    broken = True
    while broken and work > 0:
        broken = False
        for k in range(len(totals)):
            if low[k] <= totals[k] <= high[k]:
                continue
            broken, work = True, work - 1
            best, best_score = -1, 0.0
            for m in range(moves.total_start[k], moves.total_start[k + 1]):
                move = moves.total_move[m]
                work -= 1
                if (moves.total_change[m] > 0) != (totals[k] < low[k]):
                    continue
                if not _possible(moves, move, shares):
                    continue
                score = -moves.loss[move]
                for n in range(moves.start[move], moves.start[move + 1]):
                    t = moves.total[n]
                    after = _outside(totals[t] + moves.change[n], low[t], high[t])
                    score += weight[t] * (_outside(totals[t], low[t], high[t]) - after)
                if score > best_score + 1e-12:
                    best, best_score = move, score
            if best >= 0:
                _make(moves, best, shares, totals)
            else:
                weight[k] = weight[k] * 1.3 if weight[k] < 1e9 else 1e3
        work -= len(totals) // 16


@kernel
def _improve(
    moves: _Moves, order: Array, shares: Array, totals: Array, low: Array, high: Array
) -> None:
    improved = True
    while improved:
        improved = False
        for move in order:
            if moves.profit[move] <= 1e-12 or not _possible(moves, move, shares):
                continue
            fits = True
            for n in range(moves.start[move], moves.start[move + 1]):
                t = moves.total[n]
                fits &= low[t] <= totals[t] + moves.change[n] <= high[t]
            if fits:
                _make(moves, move, shares, totals)
                improved = True
