"""The problem that every method solves:

    max  sum_i profit_i . x_i   over  x_i in X_i,   totals = sum_i W_i x_i,   totals keep the rows

`X_i` is one customer's choice set. `W_i` is never built: customers in the same *cell* (the same
segment in every rule) feed the same totals, so a sweep sums by cell and the ledger does the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from earmark._engine.spread import Spread
from earmark._problem.rows import Rows

Array = NDArray[Any]


class Shard(NamedTuple):
    """Some of the units that choose. An *option* is an action or a bundle.

    A unit is one customer with one line here, or a group of customers who share their
    probabilities, with one line for each cell that it has members in.
    """

    profit: Array  # lines x options; -inf where not eligible
    amounts: Array  # lines x (channels - 1) x options; channel 0, the count, is implicit
    cell: Array  # lines
    least: Array  # units: fewest options to take
    most: Array  # units
    start: Array  # units + 1: each group's first line; empty where units are customers
    members: Array  # units: each group's size; likewise empty

    @property
    def units(self) -> int:
        return len(self.most)

    @property
    def options(self) -> int:
        return int(self.profit.shape[1])


def customer_shard(profit: Array, amounts: Array, cell: Array, least: Array, most: Array) -> Shard:
    return Shard(profit, amounts, cell, least, most, np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class Problem:
    """Scaled so that a typical customer's profit, and its share of any total, are near 1."""

    shards: Spread[Shard]
    shape: tuple[int, int, int]  # cells, channels, options
    ledger: sparse.csr_array  # (cell, channel, option) x totals
    rows: Rows
    gain: float  # multiplies the shards' profits; 0 asks only whether the rows can be kept
    whole: Array  # totals: whether it counts whole customers
    home: Array  # cells: the smallest segment that holds the cell, numbered from 0
    home_size: Array  # customers in each of those segments
    customers: int
    units: int

    @cached_property
    def width(self) -> Array:
        """By cell, how far from a tie a call is still close. Small segments have few to spare."""
        typical = np.median(self.home_size)
        return np.clip(np.sqrt(typical / self.home_size), 0.25, 30.0)[self.home]

    def table(self, prices: Array) -> Array:
        """What a unit of each (cell, channel, option) costs, given a price for each row."""
        return (self.ledger @ (self.rows.matrix.T @ prices)).reshape(self.shape)

    def totals(self, sums: Array) -> Array:
        return self.ledger.T @ sums.ravel()
