"""The small LP: pools of units exchange entries until the rows hold.

A pool is a set of units with menus alike. Its members all move alike, so any solution here is a
real policy.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, dot
from earmark._base.control import Control
from earmark._base.tolerances import DUST
from earmark._engine.spread import Engine
from earmark._problem.blocks import optimize_in_blocks
from earmark._problem.highs import BASIC, HIGH, LOW, Program
from earmark._problem.rows import Rows

_LARGEST_ENTRY, _LARGEST_PROFIT = 1e8, 1e13
_SIMPLEX = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-9,
    "simplex_scale_strategy": 0,  # the problem arrives scaled
    "simplex_dual_edge_weight_strategy": 1,  # Devex: as few pivots as steepest edge, and cheaper
}


@dataclass(frozen=True)
class Pools:
    """One entry for each pool and entry of its menus, sorted by pool."""

    size: Array  # pools: members
    pool: Array
    held: Array  # by each member, in the base choice
    cap: Array
    profit: Array  # per member
    effect: sparse.csr_array  # entries x totals, per member
    rest_profit: float  # of all that is held off the menus
    rest_totals: Array

    def totals(self, shares: Array) -> Array:
        return self.rest_totals + self.effect.T @ (shares * self.size[self.pool])

    def value(self, shares: Array) -> float:
        return self.rest_profit + dot(self.profit, shares * self.size[self.pool])

    @cached_property
    def moves(self) -> "_Columns":
        return _Columns(self)


class _Columns:
    """The LP's columns: members moved to an entry from their pool's pivot entry."""

    def __init__(self, pools: Pools) -> None:
        count = len(pools.pool)
        order = np.lexsort((-pools.held, pools.pool))
        pivot = order[np.diff(pools.pool[order], prepend=-1) > 0]
        self.entry = np.setdiff1d(np.arange(count), pivot, assume_unique=True)
        pool = pools.pool[self.entry]
        column = np.arange(len(pool))
        signs = np.repeat([1.0, -1.0], len(pool))
        index = (np.r_[column, column], np.r_[self.entry, pivot[pool]])
        self.to_entries = sparse.csr_array((signs, index), shape=(len(pool), count))
        self.profit = self.to_entries @ pools.profit
        self.effect = self.to_entries @ pools.effect

        size = pools.size[pools.pool]
        down, up = pools.held * size, (pools.cap - pools.held) * size
        # The pivot's own bounds limit the sum of a pool's moves: a row, unless there is one move.
        shared = np.bincount(pool, minlength=len(pivot)) > 1
        alone = ~shared[pool]
        self.low = -np.minimum(down[self.entry], np.where(alone, up[pivot[pool]], np.inf))
        self.high = np.minimum(up[self.entry], np.where(alone, down[pivot[pool]], np.inf))
        index = ((np.cumsum(shared) - 1)[pool[~alone]], column[~alone])
        self.sums = sparse.csr_array((np.ones(len(index[0])), index), (shared.sum(), len(pool)))
        self.sum_low, self.sum_high = -up[pivot[shared]], down[pivot[shared]]


class Box(NamedTuple):
    """By row: valid prices to start from, and the range that the LP's prices must stay in.

    A row may be broken at its high price, or left slack at its low one.
    """

    guess: Array
    low: Array
    high: Array
    totals: Array | None = None  # of an earlier answer


def exchange(
    pools: Pools, rows: Rows, box: Box, control: Control, engine: Engine
) -> tuple[Array, Array] | None:
    """Each entry's best share, and the rows' prices. None if HiGHS cannot do it in floats.

    The rows are priced at the guess in the objective, so the dual simplex starts there.
    """
    program = _program(pools, rows, box.guess, box.low, box.high)
    if not is_tame(program):
        return None
    pivots = {"simplex_iteration_limit": 1000 + 20 * sum(program.matrix.shape)}
    warm = replace(program, basis=_basis(program, pools.moves))
    activity = np.zeros(len(program.row_low))
    if box.totals is not None:
        activity[: len(rows)] = rows.matrix @ (box.totals - pools.totals(pools.held))
    for attempt, options in ((warm, _SIMPLEX), (program, {})):
        answer = optimize_in_blocks(attempt, activity, engine.local, control, **options, **pivots)
        if answer.optimal and answer.x is not None:
            return _shares(pools, answer.x), rows.valid(box.guess + answer.prices[: len(rows)])
    return None


def is_tame(program: Program) -> bool:
    """Whether HiGHS's absolute tolerances mean anything beside the largest numbers."""
    entries, profits = (np.abs(v).max(initial=0.0) for v in (program.matrix.data, program.profit))
    demands = np.abs(np.r_[np.maximum(program.row_low, 0), np.minimum(program.row_high, 0)]).max(
        initial=0.0
    )
    return bool(entries < _LARGEST_ENTRY and max(profits, demands) < _LARGEST_PROFIT)


def _program(pools: Pools, rows: Rows, guess: Array, low: Array, high: Array) -> Program:
    """Columns: moves, ceilings, slack of priced rows, excess. Rows: rules, links, pool sums."""
    moves, (in_rows, links, _) = pools.moves, rows.ceilings
    priced = np.r_[guess, rows.link_prices(guess)]
    slack = np.flatnonzero(priced > 0)
    slack_cost = (priced - np.r_[np.clip(low, 0.0, guess), np.zeros(links.shape[0])])[slack]
    excess_cost = np.clip(high, guess, rows.penalty) - guess
    excess = np.flatnonzero(np.isfinite(excess_cost))
    eye = sparse.eye_array(len(priced), format="csc")
    on_moves = sparse.csr_array(rows.matrix @ moves.effect.T)
    on_moves.resize((len(priced), len(moves.entry)))
    others = sparse.hstack([sparse.vstack([in_rows, links]), eye[:, slack], -eye[:, excess]])
    matrix = sparse.block_array([[on_moves, others], [moves.sums, None]], format="csc")
    room = np.r_[rows.limit - rows.matrix @ pools.totals(pools.held), np.zeros(links.shape[0])]
    free, extra = np.full(in_rows.shape[1], np.inf), np.zeros(len(slack) + len(excess))
    net = moves.profit - moves.effect @ (rows.matrix.T @ guess)
    return Program(
        profit=np.r_[net, np.zeros(len(free)), -slack_cost, -excess_cost[excess]],
        low=np.r_[moves.low, -free, extra],
        high=np.r_[moves.high, free, extra + np.inf],
        matrix=matrix,
        row_low=np.r_[np.where(priced > 0, room, -np.inf), moves.sum_low],
        row_high=np.r_[room, moves.sum_high],
    )


def _basis(program: Program, moves: _Columns) -> Array | None:
    """Where the guess is an earlier LP's prices, its basis is the moves that are exact ties."""
    sums, net = moves.sums.tocoo(), program.profit.copy()
    pool_price = np.zeros(sums.shape[0])
    np.maximum.at(pool_price, sums.row, net[sums.col])
    net[sums.col] -= pool_price[sums.row]
    tied, rules = np.abs(net) < DUST, len(program.row_low) - len(pool_price)
    priced = np.r_[np.isfinite(program.row_low[:rules]), pool_price >= DUST]
    moves_tied = tied[: len(moves.entry)].sum()
    if not 0.4 * priced[:rules].sum() < moves_tied < 1.5 * priced.sum():
        return None  # no basis to be found, or too many ties to tell which one
    return np.r_[np.select([tied, net > 0], [BASIC, HIGH], LOW), np.where(priced, HIGH, BASIC)]


def _shares(pools: Pools, x: Array) -> Array:
    moved = pools.moves.to_entries.T @ x[: len(pools.moves.entry)]
    shares = np.clip(pools.held + moved / pools.size[pools.pool], 0.0, pools.cap)
    dust = np.abs(shares - np.round(shares)) * pools.size[pools.pool] < DUST / 10
    return np.where(dust, np.round(shares), shares)


def rows_to_add(rows: Rows, working: Array, slack: Array) -> Array:
    """Rows outside the working set with negative slack: the worst few on each total."""
    broken = np.flatnonzero((slack < 0) & ~working)
    chained, plain = broken[rows.chain[broken] >= 0], broken[rows.chain[broken] < 0]
    plain = plain[np.argsort(slack[plain], kind="stable")]
    terms = rows.matrix[plain].tocsc()  # each total's rows, worst first
    rank = np.arange(terms.nnz) - np.repeat(terms.indptr[:-1], np.diff(terms.indptr))
    constant = plain[np.diff(rows.matrix.indptr)[plain] == 0]
    return np.r_[chained, plain[np.unique(terms.indices[rank < 3])], constant]
