"""Pools: sets of units with similar columns, which the master treats as one aggregated unit.

All members of a pool get the same shares, so any shares of the pools are a real policy.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._runtime.arrays import Floats, Ints, dot


class PoolMoves(NamedTuple):
    """The master's variables. A move takes members from their pool's source column to another.

    A pool's source column is the one with the highest base level.
    """

    to_columns: sparse.csr_array  # (moves, columns) This is 1 at the target and -1 at the source.
    profit: Floats  # (moves,) This is per member.
    coefficients: sparse.csr_array  # (moves, totals) These are per member.
    low: Floats  # (moves,) This and `high` are in members.
    high: Floats  # (moves,)
    sums: sparse.csr_array  # (pools with several moves, moves) This sums what leaves each source.
    sum_low: Floats  # (pools with several moves,)
    sum_high: Floats  # (pools with several moves,)

    @property
    def size(self) -> int:
        return len(self.profit)


@dataclass(frozen=True)
class Pools:
    """The pools and their columns, which are sorted by pool."""

    size: Floats  # (pools,) This is the number of members.
    pool: Ints  # (columns,)
    base_level: Floats  # (columns,) Each member has this level in its base choice.
    max_level: Floats  # (columns,)
    profit: Floats  # (columns,) This is the members' mean.
    coefficients: sparse.csr_array  # (columns, totals) These are the members' means.
    fixed_profit: float  # The selected pairs that are in no column earn this.
    fixed_totals: Floats  # (totals,) Those pairs add up to this.

    @property
    def members(self) -> Floats:
        """The size of each column's pool."""
        return self.size[self.pool]

    def totals(self, shares: Floats) -> Floats:
        return self.fixed_totals + self.coefficients.T @ (shares * self.members)

    def value(self, shares: Floats) -> float:
        return self.fixed_profit + dot(self.profit, shares * self.members)

    def reduced_profits(self, total_duals: Floats) -> Floats:
        """Return each column's reduced profit per member, given the totals' duals."""
        return self.profit - self.coefficients @ total_duals

    def charged(self, total_duals: Floats) -> "Pools":
        """Return the pools with their columns' reduced profits as their profits."""
        if not total_duals.any():
            return self
        return replace(self, profit=self.reduced_profits(total_duals))

    def rank_within_pool(self) -> Ints:
        """Return 0, 1, ... along each pool's columns, for any order that keeps the pools sorted."""
        return np.arange(len(self.pool)) - np.searchsorted(self.pool, self.pool)

    @cached_property
    def moves(self) -> PoolMoves:
        columns = len(self.pool)
        highest_level_first = np.lexsort((-self.base_level, self.pool))
        source_of_pool = highest_level_first[self.rank_within_pool() == 0]
        target = np.setdiff1d(np.arange(columns), source_of_pool, assume_unique=True)
        pool = self.pool[target]
        source = source_of_pool[pool]
        move = np.arange(len(target))
        to_columns = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(move)), (np.r_[move, move], np.r_[target, source])),
            shape=(len(move), columns),
        )

        can_lose = self.base_level * self.members
        can_gain = (self.max_level - self.base_level) * self.members
        # The source's own range limits the sum of a pool's moves: a row, unless there is one move.
        has_row = np.bincount(pool, minlength=len(source_of_pool)) > 1
        in_row = has_row[pool]
        row_of_pool = np.cumsum(has_row) - 1
        sums = sparse.csr_array(
            (np.ones(in_row.sum()), (row_of_pool[pool[in_row]], move[in_row])),
            shape=(has_row.sum(), len(move)),
        )
        return PoolMoves(
            to_columns=to_columns,
            profit=to_columns @ self.profit,
            coefficients=to_columns @ self.coefficients,
            low=-np.minimum(can_lose[target], np.where(in_row, np.inf, can_gain[source])),
            high=np.minimum(can_gain[target], np.where(in_row, np.inf, can_lose[source])),
            sums=sums,
            sum_low=-can_gain[source_of_pool[has_row]],
            sum_high=can_lose[source_of_pool[has_row]],
        )
