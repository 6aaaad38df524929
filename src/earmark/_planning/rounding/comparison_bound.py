"""Bound what every list loses under soft rows that compare two counts, because counts are whole.

At feasible duals, a list's value is the dual bound less some costs, none of which is negative.
There is one cost for each customer who does not get their best choice, and one for each row.
Ignoring some of these costs can only understate the loss. The costs that are kept here depend on
the counts alone, and their least sum is a minimum cut (Ishikawa, IEEE Trans. Pattern Analysis and
Machine Intelligence 25, 2003).

The graph has a node for each *step* of a count, from one whole number to the next. A step that is
taken lies on the source's side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.pricing.passes import best_choices, reduced_profits
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import PLAIN, Rows
from earmark._optimizer.problem.shard import NO_INDEX, Pricing, Shard
from earmark._planning.settings.rounding import SoftComparisonSettings
from earmark._runtime.arrays import Bools, Floats, Ints, indptr_to_row_ids
from earmark._runtime.graphs import minimum_cut


class _StepCosts(NamedTuple):
    """What it costs to change each count through one shard's customers."""

    counts: Floats  # (counts,) The shard's part of each count, under the customers' best choices.
    # (counts, steps each way) The cheapest step comes first, and an impossible one costs inf.
    to_lower: Floats
    to_raise: Floats


class _Edges(NamedTuple):
    tail: Ints
    head: Ints
    cost: Floats  # This is paid if the tail's step is taken and the head's is not.


def usable_rows(problem: Problem, totals: Floats, settings: SoftComparisonSettings) -> Ints:
    """Return the soft rows that hold one count under a multiple of another.

    There are none under plan rules. If there are too many, those nearest to their limits at
    `totals` are kept. A row that is far from its limit adds nothing to the loss near `totals`.
    """
    if problem.plan_rules is not None:
        return NO_INDEX
    rows = problem.rows
    weights = problem.bins_to_totals
    moves_by_one = problem.is_count.copy()
    moves_by_one[weights.indices[weights.data != 1]] = False  # as where a bundle counts twice
    has_one_of_each_sign = (rows.term_counts == 2) & (rows.matrix.sign().sum(axis=1) == 0)
    is_on_counts = (rows.magnitudes @ ~moves_by_one) == 0
    is_usable = has_one_of_each_sign & is_on_counts & ~rows.hard & (rows.role == PLAIN)
    usable = np.flatnonzero(is_usable)
    nearest_first = np.argsort(np.abs(rows.excess(totals)[usable]), kind="stable")
    return np.sort(usable[nearest_first[: settings.max_proof_rows]])


def least_loss(
    problem: Problem,
    usable: Ints,
    duals: Floats,
    known_loss: float,
    settings: SoftComparisonSettings,
) -> float:
    """Return a scaled loss that every list has, against the dual bound at these feasible duals.

    `known_loss` is the loss of some list, which limits the search for the cut. The problem must
    have no `personalize_by` groups.
    """
    each_way = settings.steps_a_side
    comparisons = problem.rows.take(usable)
    compared = np.unique(comparisons.matrix.indices)
    by_shard = problem.shards.map(
        _step_costs, problem.pricing(duals), problem.bins_to_totals[:, compared], each_way
    )
    # Each count's steps start from this value.
    lowest = np.sum([costs.counts for costs in by_shard], axis=0) - each_way
    to_lower = np.sort(np.hstack([costs.to_lower for costs in by_shard]))[:, :each_way]
    to_raise = np.sort(np.hstack([costs.to_raise for costs in by_shard]))[:, :each_way]

    step = np.arange(len(compared) * 2 * each_way).reshape(-1, 2 * each_way)
    source = step.size
    sink = source + 1
    edges = [
        _edges(source, step[:, :each_way], to_lower[:, ::-1]),
        _edges(step[:, each_way:], sink, to_raise),
        _edges(step[:, 1:], step[:, :-1], np.inf),  # a step is taken only after those below it
        *_edges_of_rows(comparisons, duals[usable], compared, lowest, 2 * each_way),
    ]
    tail, head, cost = map(np.concatenate, zip(*edges, strict=True))
    return minimum_cut(tail, head, cost, source, sink, known_loss).cost


def _step_costs(
    shard: Shard, pricing: Pricing, bins_to_counts: sparse.csr_array, steps: int
) -> _StepCosts:
    """Return the shard's step costs. A pair in several counts divides its cost equally."""
    is_selected = best_choices(shard, None, pricing).selected > 0
    reduced_profit = reduced_profits(shard, pricing, np.arange(shard.units), False)
    threshold = _thresholds(shard, reduced_profit, is_selected)
    cost = np.abs(reduced_profit - threshold[indptr_to_row_ids(shard.indptr)])

    memberships = [bins_to_counts[bins].tocoo() for bins in shard.bins]
    pair = np.concatenate([each.row for each in memberships])
    count = np.concatenate([each.col for each in memberships])
    part = cost[pair] / np.bincount(pair)[pair]
    lowers = is_selected[pair]
    counts = bins_to_counts.shape[1]
    return _StepCosts(
        counts=np.bincount(count[lowers], minlength=counts),
        to_lower=_cheapest(part[lowers], count[lowers], counts, steps),
        to_raise=_cheapest(part[~lowers], count[~lowers], counts, steps),
    )


def _thresholds(shard: Shard, reduced_profit: Floats, is_selected: Bools) -> Floats:
    """Return, for each customer, a reduced profit that separates selected pairs from the others.

    Any other choice loses at least the sum, over the pairs that it changes, of the distance between
    the pair's reduced profit and this threshold.
    """
    customer = indptr_to_row_ids(shard.indptr)
    taken = np.bincount(customer[is_selected], minlength=shard.customers)
    # A free place counts as a pair that is worth nothing.
    worst_taken = np.where(taken < shard.max_options, 0.0, np.inf)
    best_left = np.where(taken > shard.min_options, 0.0, -np.inf)
    np.minimum.at(worst_taken, customer[is_selected], reduced_profit[is_selected])
    np.maximum.at(best_left, customer[~is_selected], reduced_profit[~is_selected])
    # A customer who has no pair cannot drop one, so the whole cost is put on adding a pair.
    best_left[taken == 0] = worst_taken[taken == 0]
    return (worst_taken + best_left) / 2


def _cheapest(cost: Floats, count: Ints, counts: int, steps: int) -> Floats:
    """Return the lowest few costs of each count, as counts x steps."""
    order = np.lexsort((cost, count))
    count = count[order]
    rank = np.arange(len(count)) - np.searchsorted(count, count)
    is_kept = rank < steps
    cheapest = np.full((counts, steps), np.inf)
    cheapest[count[is_kept], rank[is_kept]] = cost[order[is_kept]]
    return cheapest


def _edges_of_rows(
    rows: Rows, duals: Floats, compared: Ints, lowest: Floats, steps: int
) -> Iterator[_Edges]:
    """Yield the edges for rows that say `left <= right`, where each side is on one count.

    Each step of a count covers an interval of its side's values. Over an interval that the left
    side has passed and the right side has not, the row costs its penalty less its dual. Over an
    interval that only the right side has passed, the row's slack costs its dual.
    """
    count = np.searchsorted(compared, rows.matrix.indices)
    coefficient = rows.matrix.data
    left_count = count[coefficient > 0]
    right_count = count[coefficient < 0]
    left_levels = lowest[left_count, None] + np.arange(steps + 1)
    right_levels = lowest[right_count, None] + np.arange(steps + 1)
    left = coefficient[coefficient > 0, None] * left_levels
    right = rows.rhs[:, None] - coefficient[coefficient < 0, None] * right_levels

    for left_step in range(steps):
        top = np.minimum(left[:, left_step + 1, None], right[:, 1:])
        bottom = np.maximum(left[:, left_step, None], right[:, :-1])
        row, right_step = np.nonzero(top > bottom)
        overlap = (top - bottom)[row, right_step]
        left_node = left_count[row] * steps + left_step
        right_node = right_count[row] * steps + right_step
        yield _edges(left_node, right_node, (rows.penalty - duals)[row] * overlap)
        yield _edges(right_node, left_node, duals[row] * overlap)


def _edges(tail: Ints | int, head: Ints | int, cost: Floats | float) -> _Edges:
    """Broadcast the three arrays against each other, and keep the edges that cost something."""
    tails, heads, costs = np.broadcast_arrays(tail, head, cost)
    matters = costs > 0
    return _Edges(tails[matters].astype(np.int32), heads[matters].astype(np.int32), costs[matters])
