"""The linking rows of the problem, which constrain the totals.

A PLAIN row says `a . totals <= rhs`. A *chain* is a run of rows that stands for many pairwise
constraints at once. Each LOWER row gives a number `a . totals - rhs`, each UPPER row gives a number
`rhs - a . totals`, and every lower number must stay under every later upper number in its chain.
"All LOWER rows, then all UPPER rows" compares all pairs of K segments in 2K rows. Alternating the
two roles compares each segment with the later ones only.

Written as an ordinary LP, a chain has auxiliary variables, the *separators*, which lie between its
lower and its upper numbers. A *link* is a row that keeps one separator under the next.

No chain can stand for soft pairwise constraints, since each of those pays its own penalty. They are
PLAIN rows, and are called *dense* if each total is in many of them.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._runtime.arrays import Array, Bools, Floats, Ints, dot
from earmark._runtime.jit import light_kernel
from earmark._runtime.tolerances import SUM_ROUNDOFF

# A row's role is also the coefficient that its separator has in the row.
LOWER = -1
PLAIN = 0
UPPER = 1
NO_CHAIN = -1

# A soft row pays nothing for a violation under this share of its scale.
FREE_VIOLATION = SUM_ROUNDOFF / 4
# Soft rows on two totals are dense if there are more than this many for each of their totals.
DENSE_ROWS_PER_TOTAL = 12
_MIN_ROW_WEIGHT = 1e-9  # This keeps an empty row from causing a division by 0.


class ChainSeparators(NamedTuple):
    """The separators' coefficients, with which the chains become ordinary rows of an LP."""

    in_rows: sparse.csr_array  # (rows, separators)
    links: sparse.csr_array  # (links, separators) `links . separators <= 0` keeps a chain rising.
    link_after: Ints  # (links,) This is the last row before each link.


class ChainEnvelope(NamedTuple):
    """The range in which the separator at each chain row may lie."""

    max_lower: Floats  # (rows,) This is the largest lower number up to each row.
    min_upper: Floats  # (rows,) This is the smallest upper number from each row on.


class ComparisonDuals(NamedTuple):
    """The chains' duals, split among the pairwise constraints that the chains stand for."""

    lower_row: Ints  # (constraints,)
    upper_row: Ints  # (constraints,)
    dual: Floats  # (constraints,)


@dataclass(frozen=True)
class Rows:
    """The linking rows. Each array has the shape (rows,)."""

    matrix: sparse.csr_array  # (rows, totals) No row has more than two terms.
    rhs: Floats
    penalty: Floats  # A unit of violation costs this much. It is inf for a hard row.
    role: Ints  # This is LOWER, PLAIN or UPPER.
    chain: Ints  # This is the chain's number, or NO_CHAIN. A chain's rows are adjacent.
    customers: Floats  # About this many customers can add to the row.
    min_scale: Floats  # This is about one customer's least amount, or `rhs` if that is smaller.

    def __len__(self) -> int:
        return len(self.rhs)

    def limits_on_totals(self, total: Ints, sign: Floats, level: Floats, penalty: Floats) -> "Rows":
        """Return new rows on the same totals, each saying `sign * total <= sign * level`."""
        count = len(total)
        terms = (sign, (np.arange(count), total))
        return Rows(
            matrix=sparse.csr_array(terms, shape=(count, self.total_count)),
            rhs=sign * level,
            penalty=penalty,
            role=np.full(count, PLAIN, np.int8),
            chain=np.full(count, NO_CHAIN),
            customers=self.customers_by_total[total],
            min_scale=np.ones(count),
        )

    def take(self, index: Ints) -> "Rows":
        """Return some of the rows. Any subset, kept in order, is a relaxation of the whole."""
        taken = {name: array[index] for name, array in self._by_row.items()}
        return Rows(self.matrix[index], **taken)

    def joined(self, other: "Rows") -> "Rows":
        both = {name: np.r_[array, getattr(other, name)] for name, array in self._by_row.items()}
        return Rows(sparse.vstack([self.matrix, other.matrix], format="csr"), **both)

    @property
    def _by_row(self) -> dict[str, Array]:
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}

    def tightened(self, by: Floats) -> "Rows":
        return replace(self, rhs=self.rhs - by)

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.matrix)

    @cached_property
    def hard(self) -> Bools:
        return np.isinf(self.penalty)

    @cached_property
    def dense(self) -> Bools:
        """Mark the soft rows on two totals, if there are many for each total that they compare.

        At least one row stays unmarked, since the barrier of the Newton phase needs a row.
        """
        is_dense = (self.term_counts == 2) & ~self.hard
        is_compared = np.zeros(self.total_count, bool)
        is_compared[self.matrix.indices[np.repeat(is_dense, self.term_counts)]] = True
        if is_dense.sum() <= DENSE_ROWS_PER_TOTAL * is_compared.sum():
            return np.zeros(len(self), bool)
        is_dense[0] &= not is_dense.all()
        return is_dense

    @property
    def without_dense(self) -> "Rows":
        return self._without_dense if self.dense.any() else self

    @cached_property
    def _without_dense(self) -> "Rows":
        return self.take(np.flatnonzero(~self.dense))

    @property
    def term_counts(self) -> Ints:
        """The number of totals in each row."""
        return np.diff(self.matrix.indptr)

    @property
    def total_count(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def chain_row_count(self) -> int:
        """The number of rows that are in chains."""
        return int(np.count_nonzero(self.role != PLAIN))

    @cached_property
    def customers_by_total(self) -> Floats:
        """About how many customers can add to each total."""
        per_weight = self.customers / np.maximum(self.magnitudes.sum(axis=1), _MIN_ROW_WEIGHT)
        terms = self.matrix.tocoo()
        customers = np.ones(self.total_count)
        np.maximum.at(customers, terms.col, per_weight[terms.row])
        return customers

    def excess(self, totals: Floats) -> Floats:
        """Return each row's sum less its right-hand side."""
        return self.matrix @ totals - self.rhs

    def envelope(self, totals: Floats) -> ChainEnvelope:
        return ChainEnvelope(*_envelope(self.excess(totals), self.role, self.chain))

    def mid_separators(self, totals: Floats) -> Floats:
        """Return the middle of the envelope at each chain row, and 0 at plain rows."""
        lower, upper = (np.where(self.role == PLAIN, 0.0, side) for side in self.envelope(totals))
        return (lower + upper) / 2

    def slack(self, totals: Floats) -> Floats:
        """Return each row's slack. For a chain row, that is its tightest constraint's slack."""
        excess = self.excess(totals)
        if not self.chain_row_count:
            return -excess
        max_lower, min_upper = _envelope(excess, self.role, self.chain)
        partner = np.select([self.role == LOWER, self.role == UPPER], [min_upper, -max_lower])
        return partner - excess

    def violation(self, totals: Floats) -> Floats:
        """Return each row's violation. A pairwise constraint is counted at its UPPER row only."""
        return np.where(self.role == LOWER, 0.0, np.maximum(-self.slack(totals), 0.0))

    def scale(self, totals: Floats) -> Floats:
        """Return the size of each row's terms or `rhs`, against which its violation is measured."""
        of_terms = np.maximum(self.magnitudes @ np.abs(totals), np.abs(self.rhs))
        return np.maximum(of_terms, self.min_scale)

    def breaks_a_hard_row(self, totals: Floats, tolerance: float) -> bool:
        return bool(np.any((self.violation(totals) > tolerance * self.scale(totals)) & self.hard))

    def penalty_paid(self, totals: Floats) -> float:
        """Return the total penalty of the violated soft rows."""
        if self.hard.all():
            return 0.0
        violation = self.violation(totals)
        charged = ~self.hard & (violation > FREE_VIOLATION * self.scale(totals))
        return dot(self.penalty[charged], violation[charged])

    def comparison_duals(self, duals: Floats) -> ComparisonDuals:
        return ComparisonDuals(*_comparison_duals(duals, self.role, self.chain))

    def feasible_duals(self, duals: Floats, cap: float = np.inf) -> Floats:
        """Return nearby duals that are feasible, so that the Lagrangian is a true upper bound.

        Feasible duals lie between 0 and the penalties, and cancel on every separator. No plain row
        or pairwise constraint gets more than `cap`.
        """
        duals = np.clip(duals, 0.0, self.penalty)
        if not self.chain_row_count:
            return np.minimum(duals, cap)
        comparisons = self.comparison_duals(duals)
        of_comparison = np.minimum(comparisons.dual, cap)
        ends = np.r_[comparisons.lower_row, comparisons.upper_row]
        of_chain_rows = np.bincount(ends, np.r_[of_comparison, of_comparison], len(self))
        return np.where(self.role == PLAIN, np.minimum(duals, cap), of_chain_rows)

    @cached_property
    def separators(self) -> ChainSeparators:
        rows = np.flatnonzero(self.role != PLAIN)
        role = self.role[rows]
        continues_chain = np.diff(self.chain[rows], prepend=NO_CHAIN) == 0
        follows_upper = continues_chain & (np.diff(role, prepend=PLAIN) < 0)
        separator = np.cumsum(follows_upper | ~continues_chain) - 1
        count = int(separator.max(initial=-1)) + 1
        entries = (role.astype(float), (rows, separator))
        in_rows = sparse.csr_array(entries, shape=(len(self), count))

        upper = separator[follows_upper]
        link = np.arange(len(upper))
        signs = np.repeat([1.0, -1.0], len(link))
        ends = (np.r_[link, link], np.r_[upper - 1, upper])
        links = sparse.csr_array((signs, ends), shape=(len(link), count))
        return ChainSeparators(in_rows, links, link_after=rows[follows_upper] - 1)

    def with_link_duals(self, duals: Floats) -> Floats:
        """Return feasible duals of the rows, followed by the links' duals that they imply."""
        carried = np.cumsum(-self.role * duals)[self.separators.link_after]
        return np.r_[duals, np.maximum(carried, 0.0)]

    def with_links(self) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix (rows + links, totals + separators) and its right-hand side."""
        in_rows, links, _ = self.separators
        matrix = sparse.block_array([[self.matrix, in_rows], [None, links]], format="csr")
        return matrix, np.r_[self.rhs, np.zeros(links.shape[0])]


@light_kernel
def _envelope(excess: Floats, role: Ints, chain: Ints) -> tuple[Floats, Floats]:
    count = len(excess)
    max_lower = np.empty(count)
    highest = -np.inf
    for row in range(count):
        if row == 0 or chain[row] != chain[row - 1]:
            highest = -np.inf
        if role[row] == LOWER:
            highest = max(highest, excess[row])
        max_lower[row] = highest

    min_upper = np.empty(count)
    lowest = np.inf
    for row in range(count - 1, -1, -1):
        if row == count - 1 or chain[row] != chain[row + 1]:
            lowest = np.inf
        if role[row] == UPPER:
            lowest = min(lowest, -excess[row])
        min_upper[row] = lowest
    return max_lower, min_upper


@light_kernel
def _comparison_duals(duals: Floats, role: Ints, chain: Ints) -> tuple[Ints, Ints, Floats]:
    """Split the chains' duals among comparisons of a LOWER row with a later UPPER row.

    The LOWER rows go on a stack, and each UPPER row takes its dual from the top of that stack.
    """
    count = len(duals)
    lower_row = np.empty(count, np.int64)
    upper_row = np.empty(count, np.int64)
    comparison_dual = np.empty(count)
    found = 0
    waiting_row = np.empty(count, np.int64)
    waiting_dual = np.empty(count)
    waiting = 0
    for row in range(count):
        if row > 0 and chain[row] != chain[row - 1]:
            waiting = 0
        if role[row] == LOWER and duals[row] > 0:
            waiting_row[waiting] = row
            waiting_dual[waiting] = duals[row]
            waiting += 1
        elif role[row] == UPPER:
            needed = duals[row]
            while needed > 0 and waiting > 0:
                taken = min(needed, waiting_dual[waiting - 1])
                lower_row[found] = waiting_row[waiting - 1]
                upper_row[found] = row
                comparison_dual[found] = taken
                found += 1
                needed -= taken
                waiting_dual[waiting - 1] -= taken
                if waiting_dual[waiting - 1] <= 0:
                    waiting -= 1
    return lower_row[:found], upper_row[:found], comparison_dual[:found]
