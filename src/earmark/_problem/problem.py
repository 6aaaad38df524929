"""The problem that every method solves:

    max  sum_i profit_i . x_i   over  x_i in X_i,   totals = sum_i W_i x_i,   totals keep the rows

`X_i` is what one unit may choose. `W_i` is never built. A pair adds its amount to one *place* in
each *book*, so a sweep sums by place, and the *ledger* turns places into totals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._engine.spread import Spread
from earmark._problem.plans import Plans
from earmark._problem.rows import Rows
from earmark._problem.shard import Pricing, Shard


class Book(NamedTuple):
    """Places for one amount: by cell of one grid and class of options that rules treat alike."""

    grid: int
    channel: int  # -1 for the count
    first: int  # its first place
    cells: int
    class_of: Array  # options
    at_home: bool  # whether its cells are the homes
    largest: float = 1.0  # of its amounts, like typical
    typical: float = 1.0

    @property
    def classes(self) -> int:
        return int(self.class_of.max()) + 1

    def of(self, by_place: Array) -> Array:
        """Cells x classes."""
        return by_place[self.first : self.first + self.cells * self.classes].reshape(self.cells, -1)


@dataclass(frozen=True)
class Problem:
    """Scaled so that a typical customer's profit, and its share of any total, are near 1."""

    shards: Spread[Shard]
    plans: Spread[Plans] | None  # None where a customer is limited by `least` and `most` alone
    books: list[Book]
    ledger: sparse.csr_array  # places x totals
    rows: Rows
    gain: float  # multiplies the shards' profits; 0 asks only whether the rows can be kept
    whole: Array  # totals: whether it counts whole customers
    home_size: Array  # homes: the customers in the smallest segment that holds it
    customers: int
    units: int
    pairs: int
    grouped: bool = False
    known_feasible: bool = False
    least_profit: float = 1.0  # a gap is relative to the objective, or to this if it is more

    @property
    def places(self) -> int:
        return int(self.ledger.shape[0])

    @cached_property
    def width(self) -> Array:
        """By home, how far from a tie a call is still close. Small segments have few to spare."""
        return np.clip(np.sqrt(np.median(self.home_size) / self.home_size), 0.25, 30.0)

    @cached_property
    def _by_total(self) -> sparse.csr_array:
        return self.ledger.T.tocsr()

    def pricing(self, prices: Array, gain: float | None = None) -> Pricing:
        """Given a price for each row."""
        table = self.ledger @ (self.rows.transposed @ prices)
        return Pricing(table, self.gain if gain is None else gain)

    def totals(self, by_place: Array) -> Array:
        return self._by_total @ by_place
