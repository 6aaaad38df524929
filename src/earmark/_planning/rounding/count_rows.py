"""Pick out the hard rows that limit one count or compare two, and model what those counts earn.

A *listed* comparison is one that has a row to itself, instead of being part of a chain. Here it is
rewritten as a chain of two rows. So all comparisons have separators, and the same methods find
whole counts for them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import LOWER, PLAIN, UPPER, Rows
from earmark._planning.rounding.best_counts import CountProfit
from earmark._planning.settings.rounding import TargetSettings
from earmark._runtime.arrays import Bools, Floats, Ints


class CountRows(NamedTuple):
    """A problem's hard rows on counts, and what a policy says about those counts."""

    rows: Rows  # each is on one count
    others: Ints  # the indices of the problem's rows that `rows` does not replace
    profit: CountProfit
    is_compared: Bools  # totals: whether each is in a chain
    # totals x totals. A *sum* is a count that only adds up some compared counts, its *parts*. Its
    # row has a 1 for each part. For example, a cap on an action limits a sum if a similarity rule
    # compares that action's counts.
    sums: sparse.csr_array

    @property
    def is_sum(self) -> Bools:
        return np.diff(self.sums.indptr) > 0

    def losses(self, low: Floats, high: Floats, settings: TargetSettings) -> Floats:
        """Estimate what each count's range costs. A sum can only go as far as its parts allow."""
        least = np.where(self.is_sum, self.sums @ low, -np.inf)
        most = np.where(self.is_sum, self.sums @ high, np.inf)
        shortfall = np.maximum(np.maximum(least, low) - np.minimum(most, high), 0.0)
        within_limits = self.profit.losses(np.clip(least, low, high), np.clip(most, low, high))
        return within_limits + settings.loss_per_shortfall * shortfall


def count_rows(problem: Problem, totals: Floats, duals: Floats) -> CountRows:
    """Return the problem's rows on counts. `totals` and `duals` are those of its best policy."""
    rows = problem.rows
    is_on_one = _is_hard_on_counts(problem) & (rows.term_counts == 1)
    is_in_mixed_chain = np.isin(rows.chain, rows.chain[~is_on_one]) & (rows.role != PLAIN)
    on_one = np.flatnonzero(is_on_one & ~is_in_mixed_chain)
    listed = listed_comparisons(problem)

    is_taken = np.zeros(len(rows), bool)
    is_taken[np.r_[on_one, listed]] = True
    chains = _as_chains(rows.take(listed), first_chain=int(rows.chain.max(initial=0)) + 1)
    total_duals = rows.transposed @ np.where(is_taken, duals, 0.0)
    on_counts = rows.take(on_one).joined(chains)
    is_compared = on_counts.magnitudes.T @ (on_counts.role != PLAIN) > 0
    return CountRows(
        rows=on_counts,
        others=np.flatnonzero(~is_taken),
        profit=CountProfit(totals, total_duals, rows.customers_by_total),
        is_compared=is_compared,
        sums=_sums_of_compared(problem, is_compared),
    )


def limits_as_rows(rows: Rows, low: Floats, high: Floats) -> Rows:
    """Return hard rows that keep each of the totals of `rows` between `low` and `high`."""
    ends = np.stack([high, low])
    side, total = np.nonzero(np.isfinite(ends))
    sign = np.array([1.0, -1.0])[side]
    return rows.limits_on_totals(
        total, sign, ends[side, total], penalty=np.full(len(total), np.inf)
    )


def listed_comparisons(problem: Problem) -> Ints:
    """Return the hard rows that hold one count under a multiple of another.

    A count and a part of it, as in a minimum share of all that is sent, cannot be chosen apart.
    Such rows are left out.
    """
    on_two = np.flatnonzero(_is_hard_on_counts(problem) & (problem.rows.term_counts == 2))
    terms = problem.rows.matrix[on_two]
    first, second = terms.indices.reshape(-1, 2).T
    bins_of = problem.bins_to_totals.T.tocsr()
    share_a_bin = abs(bins_of[first] * bins_of[second]).sum(axis=1) > 0
    have_opposite_signs = terms.data.reshape(-1, 2).prod(axis=1) < 0
    is_plain = problem.rows.role[on_two] == PLAIN
    return on_two[have_opposite_signs & ~share_a_bin & is_plain]


def _sums_of_compared(problem: Problem, is_compared: Bools) -> sparse.csr_array:
    """Find the counts whose bins are exactly those of some compared counts, for `CountRows`."""
    by_bin = problem.bins_to_totals
    size = by_bin.power(2).sum(axis=0)
    may_be_sum = problem.is_count & ~is_compared
    overlap = ((by_bin * may_be_sum).T @ (by_bin * is_compared)).tocoo()
    is_part = (overlap.data > 0) & (overlap.data == size[overlap.col])
    total = overlap.row[is_part]
    part = overlap.col[is_part]
    is_covered = (np.bincount(total, size[part], len(size)) == size)[total]
    entries = (np.ones(is_covered.sum()), (total[is_covered], part[is_covered]))
    return sparse.csr_array(entries, shape=overlap.shape)


def _is_hard_on_counts(problem: Problem) -> Bools:
    return problem.rows.hard & (problem.rows.magnitudes @ ~problem.is_count == 0)


def _as_chains(comparisons: Rows, first_chain: int) -> Rows:
    """Split each row `a x - b y <= rhs` into a lower row for `a x - rhs` and an upper for `b y`."""
    terms = comparisons.matrix
    comparison = np.repeat(np.arange(len(comparisons)), 2)
    lower_first = np.lexsort((terms.data < 0, comparison))
    coefficient = terms.data[lower_first]
    entries = (coefficient, terms.indices[lower_first], np.arange(len(comparison) + 1))
    doubled = comparisons.take(comparison)
    return replace(
        doubled,
        matrix=sparse.csr_array(entries, shape=doubled.matrix.shape),
        rhs=np.where(coefficient > 0, doubled.rhs, 0.0),
        role=np.where(coefficient > 0, LOWER, UPPER).astype(np.int8),
        chain=first_chain + comparison,
    )
