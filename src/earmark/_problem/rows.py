"""The rules as rows on totals.

A plain row says `a . totals <= limit`. A *chain* is a run of rows that stands for many pairs at
once: each *feed* row offers a value `a . totals`, each *cap* row a roof `limit - a . totals`, and
every feed must stay under every later roof in its chain. "Feeds, then caps" compares all pairs of
K segments in 2K rows; alternating them compares each segment with the later ones only.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, dot
from earmark._base.jit import kernel
from earmark._base.tolerances import SUMMING

FEED, PLAIN, CAP = -1, 0, 1


class Ceilings(NamedTuple):
    """Chains as an ordinary LP: extra variables that lie between the feeds and the roofs."""

    in_rows: sparse.csr_array  # rows x ceilings
    links: sparse.csr_array  # links x ceilings: `links . ceilings <= 0` keeps each chain rising
    link_after: Array  # links: the last row before the link


@dataclass(frozen=True)
class Rows:
    matrix: sparse.csr_array  # rows x totals
    limit: Array
    penalty: Array  # the price of a unit missed; inf for a hard row
    role: Array  # FEED, PLAIN or CAP
    chain: Array  # -1 for a plain row; a chain's rows are adjacent
    mass: Array  # about how many customers stand behind the row
    finest: Array  # about the smallest amount that a customer adds, or the limit if that is less
    deterrent: Array  # a price that keeps out absurd amounts and nothing else; 0 if there are none

    def __len__(self) -> int:
        return len(self.limit)

    def take(self, index: Array) -> "Rows":
        """Any rows, in their order, are again valid rows: a relaxation of these."""
        return Rows(self.matrix[index], *(field[index] for field in self._by_row))

    def joined(self, other: "Rows") -> "Rows":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Rows(matrix, *map(np.concatenate, zip(self._by_row, other._by_row, strict=True)))

    @property
    def _by_row(self) -> tuple[Array, ...]:
        return (
            self.limit,
            self.penalty,
            self.role,
            self.chain,
            self.mass,
            self.finest,
            self.deterrent,
        )

    def tightened(self, margin: Array) -> "Rows":
        return replace(self, limit=self.limit - margin)

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.matrix)

    @cached_property
    def hard(self) -> Array:
        return np.isinf(self.penalty)

    @property
    def chained(self) -> int:
        return int(np.count_nonzero(self.role != PLAIN))

    @cached_property
    def total_mass(self) -> Array:
        """About how many customers stand behind each total."""
        mass, terms = np.ones(self.matrix.shape[1]), self.matrix.tocoo()
        np.maximum.at(
            mass, terms.col, (self.mass / np.maximum(abs(self.matrix).sum(axis=1), 1e-9))[terms.row]
        )
        return mass

    def envelope(self, totals: Array) -> tuple[Array, Array]:
        """At each chain row: the highest feed so far, and the lowest roof from there on."""
        return _envelope(self.matrix @ totals - self.limit, self.role, self.chain)

    def midway(self, totals: Array) -> Array:
        """At each chain row, the ceiling halfway between its feeds and its roofs; 0 elsewhere."""
        floor, roof = (np.where(self.role == PLAIN, 0.0, side) for side in self.envelope(totals))
        return (floor + roof) / 2

    def slack(self, totals: Array) -> Array:
        """Each row's room; for a chain row, that of the tightest pair that it is part of."""
        over = self.matrix @ totals - self.limit
        floor, roof = _envelope(over, self.role, self.chain)
        return np.select([self.role == FEED, self.role == CAP], [roof, -floor], 0.0) - over

    def missed(self, totals: Array) -> Array:
        """By how much each row is broken. A broken pair is charged to its cap."""
        return np.where(self.role == FEED, 0.0, np.maximum(-self.slack(totals), 0.0))

    def size(self, totals: Array) -> Array:
        """The scale by which a row's violation is judged: its own terms, or its finest amount."""
        own = np.maximum(self.magnitudes @ np.abs(totals), np.abs(self.limit))
        return np.maximum(own, self.finest)

    def fine(self, totals: Array) -> float:
        """What the soft rows charge."""
        if self.hard.all():
            return 0.0
        missed = self.missed(totals)
        charged = ~self.hard & (missed > SUMMING / 4 * self.size(totals))
        return dot(self.penalty[charged], missed[charged])

    def flows(self, prices: Array) -> tuple[Array, Array, Array]:
        """Split the chains' prices into (feed row, cap row, price) of single pairs."""
        return _flows(prices, self.role, self.chain)

    def valid(self, prices: Array, most: float = np.inf) -> Array:
        """Prices near these for which `best choices + prices . limit` is a true bound.

        No plain row or pair gets more than `most`.
        """
        prices = np.clip(prices, 0.0, self.penalty)
        feed, cap, flow = self.flows(prices)
        prices, flow = np.minimum(prices, most), np.minimum(flow, most)
        paired = np.bincount(np.r_[feed, cap], np.r_[flow, flow], len(self))
        return np.where(self.role == PLAIN, prices, paired)

    @cached_property
    def ceilings(self) -> Ceilings:
        rows = np.flatnonzero(self.role != PLAIN)
        role, chain = self.role[rows], self.chain[rows]
        same_chain = np.diff(chain, prepend=-1) == 0
        linked = same_chain & (np.diff(role, prepend=0) < 0)  # a feed after a cap
        ceiling = np.cumsum(linked | ~same_chain) - 1
        count = int(ceiling.max(initial=-1)) + 1
        upper = ceiling[linked]
        link = np.arange(len(upper))
        signs = np.repeat([1.0, -1.0], len(link))
        return Ceilings(
            sparse.csr_array((role.astype(float), (rows, ceiling)), shape=(len(self), count)),
            sparse.csr_array(
                (signs, (np.r_[link, link], np.r_[upper - 1, upper])), shape=(len(link), count)
            ),
            rows[linked] - 1,
        )

    def link_prices(self, prices: Array) -> Array:
        """What valid row prices carry across each link."""
        return np.maximum(np.cumsum(-self.role * prices)[self.ceilings.link_after], 0.0)

    def with_links(self) -> tuple[sparse.csr_array, Array]:
        """Matrix and limits of the rows, then the links, on the totals, then the ceilings."""
        in_rows, links, _ = self.ceilings
        matrix = sparse.block_array([[self.matrix, in_rows], [None, links]], format="csr")
        return matrix, np.r_[self.limit, np.zeros(links.shape[0])]


@kernel
def _envelope(over: Array, role: Array, chain: Array) -> tuple[Array, Array]:
    count = len(over)
    floor, roof = np.empty(count), np.empty(count)
    high, low = -np.inf, np.inf
    for r in range(count):
        if r == 0 or chain[r] != chain[r - 1]:
            high = -np.inf
        if role[r] == FEED:
            high = max(high, over[r])
        floor[r] = high
    for r in range(count - 1, -1, -1):
        if r == count - 1 or chain[r] != chain[r + 1]:
            low = np.inf
        if role[r] == CAP:
            low = min(low, -over[r])
        roof[r] = low
    return floor, roof


@kernel
def _flows(prices: Array, role: Array, chain: Array) -> tuple[Array, Array, Array]:
    count = len(prices)
    feed, cap, flow = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    waiting, left = np.empty(count, np.int64), np.empty(count)
    pairs = depth = 0
    for r in range(count):
        if r > 0 and chain[r] != chain[r - 1]:
            depth = 0
        if role[r] == FEED and prices[r] > 0:
            waiting[depth], left[depth] = r, prices[r]
            depth += 1
        elif role[r] == CAP:
            need = prices[r]
            while need > 0 and depth > 0:
                taken = min(need, left[depth - 1])
                feed[pairs], cap[pairs], flow[pairs] = waiting[depth - 1], r, taken
                pairs += 1
                need -= taken
                left[depth - 1] -= taken
                if left[depth - 1] <= 0:
                    depth -= 1
    return feed[:pairs], cap[:pairs], flow[:pairs]
