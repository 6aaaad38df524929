"""Find the most profitable whole counts near given counts that keep the rows.

The rows are monotone and each count's profit is concave. So this is a maximum-weight closure, which
one minimum cut solves (Picard, Management Science 22, 1976). The graph has a node for each
statement "this count is at least this level", and an edge where one statement implies another.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.rows import LOWER, PLAIN, Rows
from earmark._planning.rounding.whole_counts import WHOLE_TOLERANCE, intervals, narrowed
from earmark._planning.settings.rounding import TargetSettings
from earmark._runtime.arrays import (
    Floats,
    Ints,
    concatenate_ranges,
    equal_runs_indptr,
    indptr_to_row_ids,
    lengths_to_indptr,
)
from earmark._runtime.graphs import minimum_cut
from earmark._runtime.tolerances import INTEGRALITY_TOL

# To cut an implication costs this many times all gains together, so that none is ever cut.
_IMPLICATION_COST = 2


class CountProfit(NamedTuple):
    """A concave quadratic model of what each count earns, near a policy's.

    At the policy's total, one more customer earns the count's dual. The marginal profit falls as
    the count grows, because the best customers are taken first.
    """

    totals: Floats  # totals: the policy's
    duals: Floats  # totals
    customers: Floats  # totals: about how many customers can add to each

    def slope(self, at: Floats, total: Ints | slice = slice(None)) -> Floats:
        return self.duals[total] - (at - self.totals[total]) / self.customers[total]

    def best_within(self, low: Floats, high: Floats) -> Floats:
        return np.clip(self.totals + self.duals * self.customers, low, high)

    def losses(self, low: Floats, high: Floats) -> Floats:
        """Return what each count loses against the policy, at its best within an interval."""
        best = self.best_within(low, high)
        return (self.totals - best) * self.slope((self.totals + best) / 2)


class _LevelNodes(NamedTuple):
    """The graph's first nodes, each of which says that a count is at least some level."""

    indptr: Ints  # totals + 1
    level: Floats  # nodes


class _Implications(NamedTuple):
    """Edges of the graph. A closure that has an edge's premise must have its consequence too."""

    premise: Ints
    consequence: Ints


def best_counts_near(
    rows: Rows, counts: Floats, separators: Floats, profit: CountProfit, settings: TargetSettings
) -> Floats:
    """Return the best whole counts within a few steps of `counts`, which must keep the rows.

    `separators` has a number for each row, and fits those counts. A chain that has several
    separators, as under `pairs = "ascending"`, keeps them as they are.
    """
    with_several = rows.chain[rows.separators.link_after]
    is_free = (rows.role != PLAIN) & ~np.isin(rows.chain, with_several)
    chains = rows.take(np.flatnonzero(is_free))
    max_steps = np.minimum(np.ceil(settings.cut_reach * profit.customers), settings.max_cut_steps)
    max_steps[chains.magnitudes.sum(axis=0) == 0] = 0

    low, high = intervals(rows.take(np.flatnonzero(~is_free)), separators[~is_free])
    low = np.minimum(np.maximum(np.maximum(low, 0.0), counts - max_steps), counts)
    high = np.maximum(np.minimum(high, counts + max_steps), counts)
    low, high = narrowed(chains, low, high, settings)
    high = np.maximum(low, high)
    indptr = lengths_to_indptr((high - low).astype(int))
    if not 0 < np.diff(indptr)[chains.matrix.indices].sum() <= settings.max_cut_edges:
        return counts

    total = indptr_to_row_ids(indptr)
    level = low[total] + 1 + np.arange(len(total)) - indptr[total]
    has_lower_level = np.flatnonzero(np.diff(total) == 0) + 1
    of_chains = _chain_implications(chains, _LevelNodes(indptr, level), low, high)
    closure = _maximum_closure(
        gain=profit.slope(level - 0.5, total),
        implications=_Implications(
            premise=np.r_[has_lower_level, of_chains.premise],
            consequence=np.r_[has_lower_level - 1, of_chains.consequence],
        ),
    )
    return low + np.bincount(total[closure], minlength=len(low))


def _chain_implications(
    chains: Rows, nodes: _LevelNodes, low: Floats, high: Floats
) -> _Implications:
    """Return the implications that the chains put on counts between `low` and `high`.

    A higher count in a lower row lifts the chain's separator. The separator in turn lifts the count
    of every upper row that it passes. The separators' own nodes are numbered after the counts'.
    """
    total = chains.matrix.indices
    steps = np.diff(nodes.indptr)[total]
    node = concatenate_ranges(nodes.indptr[total], steps)
    row = np.repeat(np.arange(len(chains)), steps)
    is_lower = chains.role[row] == LOWER
    coefficient = chains.matrix.data[row]
    lower_at_level = coefficient * (nodes.level[node] - WHOLE_TOLERANCE) - chains.rhs[row]
    upper_below_level = chains.rhs[row] - coefficient * (nodes.level[node] - 1)
    row_value = np.where(is_lower, lower_at_level, upper_below_level)

    # Only the values at which a lower row can pass an upper one matter.
    chain_indptr = equal_runs_indptr(chains.chain)
    chain = indptr_to_row_ids(chain_indptr)[row]
    min_upper = chains.envelope(low).min_upper[chain_indptr[:-1]]
    max_lower = chains.envelope(high).max_lower[chain_indptr[1:] - 1]
    kept = np.flatnonzero(
        np.where(is_lower, row_value > min_upper[chain], row_value < max_lower[chain])
    )
    upward = kept[np.lexsort((~is_lower[kept], row_value[kept], chain[kept]))]

    # Going up a chain, each upper row that follows a lower one starts a new level of the separator.
    node = node[upward]
    is_lower = is_lower[upward]
    continues_chain = np.diff(chain[upward], prepend=-1) == 0
    starts_level = ~continues_chain | (~is_lower & np.roll(is_lower, 1))
    separator_node = len(nodes.level) + np.cumsum(starts_level) - 1
    has_lower_level = separator_node[starts_level & continues_chain]
    return _Implications(
        premise=np.r_[np.where(is_lower, node, separator_node), has_lower_level],
        consequence=np.r_[np.where(is_lower, separator_node, node), has_lower_level - 1],
    )


def _maximum_closure(gain: Floats, implications: _Implications) -> Ints:
    """Return the nodes of the closure with the most gain.

    Nodes numbered from `len(gain)` on have no gain, and are left out of the result.
    """
    premise, consequence = implications
    source = max(len(gain), int(np.r_[premise, consequence].max(initial=0)) + 1)
    sink = source + 1
    node = np.arange(len(gain))
    closure = minimum_cut(
        tail=np.r_[premise, np.where(gain > 0, source, node)],
        head=np.r_[consequence, np.where(gain > 0, node, sink)],
        cost=np.r_[np.full(len(premise), np.inf), np.abs(gain)],
        source=source,
        sink=sink,
        at_most=_IMPLICATION_COST * max(np.abs(gain).sum(), INTEGRALITY_TOL),
    ).with_source
    return closure[closure < len(gain)]
