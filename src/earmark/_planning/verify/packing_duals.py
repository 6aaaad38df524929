"""Find duals for the contact rules at a point where launches may be partly open.

Most contact rules are *packing rows*: maxima on sums with no negative term. A Benders cut stays
valid for any duals of those rows that are not negative, and it is lowest for the duals of each
unit's LP. They are found by coordinate descent, one row at a time. The dual function of one row is
convex and piecewise linear, so a few intersections of its tangents find its minimum. That is exact
for a unit with a single row.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.highs.plan_rows import plan_rule_rows
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Floats, Ints, indptr_to_row_ids
from earmark._runtime.jit import inlined, kernel, subroutine
from earmark._runtime.tolerances import SUM_ROUNDOFF

_MAX_SWEEPS = 3  # The descent goes over all rows at most this many times.
_MAX_INTERSECTIONS = 12  # The search for one row's dual takes at most this many steps.


class PackingRows(NamedTuple):
    """Rows `amounts . x <= rhs` that every plan keeps, in compressed sparse row form."""

    indptr: Ints  # rows + 1
    pair: Ints  # entries; they ascend within a row
    customer: Ints  # entries
    amount: Floats  # entries; all are positive
    rhs: Floats  # rows


class OpenPairs(NamedTuple):
    """The pairs among which each customer chooses, if contact rules are ignored."""

    indptr: Ints  # customers + 1
    reduced_profit: Floats  # pairs
    openness: Floats  # pairs: the largest probability that the pair's launches allow
    least: Ints  # customers: the fewest pairs that each must take
    most: Ints  # customers: the most pairs that each may take


class _Scratch(NamedTuple):
    """Room for one customer's pairs, with the highest reduced profit first."""

    reduced_profit: Floats
    openness: Floats
    amount: Floats


def packing_rows(shard: Shard, plans: PlanRules) -> PackingRows:
    """Return those rows of the plan rules that are packing rows on the pairs alone."""
    rows = plan_rule_rows(shard, plans)
    matrix = rows.matrix
    is_other_entry = (matrix.data < 0) | (matrix.indices >= len(shard.option))
    is_packing = rows.rhs >= 0
    is_packing[indptr_to_row_ids(matrix.indptr)[is_other_entry]] = False

    packing = sparse.csr_array(matrix[np.flatnonzero(is_packing)])
    packing.eliminate_zeros()
    packing.sort_indices()
    return PackingRows(
        indptr=packing.indptr.astype(np.int64),
        pair=packing.indices.astype(np.int32),
        customer=indptr_to_row_ids(shard.indptr)[packing.indices].astype(np.int32),
        amount=packing.data,
        rhs=rows.rhs[is_packing],
    )


def packing_charges(rows: PackingRows, pairs: OpenPairs, tie_shift: float) -> tuple[Floats, float]:
    """Return what the rows charge each pair, and the sum of each row's dual times its rhs.

    Both are nudged so that rounding errors cannot make the cut too low. `tie_shift` is a tiny
    change to the limits. Where several duals are optimal, its sign picks the highest or the lowest.
    """
    longest = int(np.diff(pairs.indptr).max(initial=0))
    scratch = _Scratch(np.empty(longest), np.empty(longest), np.empty(longest))
    duals = _fit_duals(
        pairs._replace(reduced_profit=pairs.reduced_profit.copy()), rows, tie_shift, scratch
    )
    by_entry = np.repeat(duals, np.diff(rows.indptr)) * rows.amount
    charges = np.bincount(rows.pair, by_entry, len(pairs.reduced_profit))
    rhs_term = float((duals * rows.rhs).sum())
    return charges * (1 - SUM_ROUNDOFF), rhs_term * (1 + SUM_ROUNDOFF)


@kernel
def _fit_duals(pairs: OpenPairs, rows: PackingRows, tie_shift: float, scratch: _Scratch) -> Floats:
    """Return the rows' duals, and take their charges off `pairs.reduced_profit`.

    A row is fitted again only if another row has since changed the charges of its customers.
    """
    duals = np.zeros(len(rows.rhs))
    fitted_at = np.full(len(rows.rhs), -1)
    changed_at = np.zeros(len(pairs.most), np.int64)
    step = 0
    for _ in range(_MAX_SWEEPS):
        for row in range(len(rows.rhs)):
            entries = range(rows.indptr[row], rows.indptr[row + 1])
            is_stale = False
            for entry in entries:
                is_stale |= changed_at[rows.customer[entry]] > fitted_at[row]
            if not is_stale:
                continue

            step += 1
            fitted_at[row] = step
            change = _best_change(pairs, rows, row, duals[row], tie_shift, scratch)
            if change != 0:
                duals[row] += change
                for entry in entries:
                    pairs.reduced_profit[rows.pair[entry]] -= change * rows.amount[entry]
                    changed_at[rows.customer[entry]] = step
    return np.maximum(duals, 0.0)


@subroutine
def _best_change(
    pairs: OpenPairs, rows: PackingRows, row: int, dual: float, tie_shift: float, scratch: _Scratch
) -> float:
    """Return the change of one row's dual that minimizes the dual function.

    The search keeps a `low` change at which the function falls, and a `high` one at which it rises.
    """
    low = -dual
    low_value, low_slope = _dual_function(pairs, rows, row, low, tie_shift, scratch)
    if low_slope >= 0:
        return low
    high = low
    for entry in range(rows.indptr[row], rows.indptr[row + 1]):
        high = max(high, pairs.reduced_profit[rows.pair[entry]] / rows.amount[entry])
    high += SUM_ROUNDOFF * abs(high)
    high_value, high_slope = _dual_function(pairs, rows, row, high, tie_shift, scratch)
    if high_slope <= 0:
        return high

    change = low
    for _ in range(_MAX_INTERSECTIONS):
        step = (low_value - high_value + high_slope * (high - low)) / (high_slope - low_slope)
        change = min(max(low + step, low), high)
        value, slope = _dual_function(pairs, rows, row, change, tie_shift, scratch)
        if slope == 0 or value - (low_value + low_slope * step) <= SUM_ROUNDOFF * abs(value):
            break
        if slope < 0:
            low, low_value, low_slope = change, value, slope
        else:
            high, high_value, high_slope = change, value, slope
    return change


@subroutine
def _dual_function(
    pairs: OpenPairs,
    rows: PackingRows,
    row: int,
    change: float,
    tie_shift: float,
    scratch: _Scratch,
) -> tuple[float, float]:
    """Return the value and the slope of the dual function, once a row's dual has changed.

    The value leaves out what does not depend on that dual. The slope is the row's slack when each
    of its customers takes their best pairs.
    """
    slack = rows.rhs[row] * (1 + tie_shift)
    value = slack * change
    entry = rows.indptr[row]
    end = rows.indptr[row + 1]
    while entry < end:
        customer = rows.customer[entry]
        count = 0
        for pair in range(pairs.indptr[customer], pairs.indptr[customer + 1]):
            amount = 0.0
            if entry < end and rows.pair[entry] == pair:
                amount = rows.amount[entry]
                entry += 1
            profit = pairs.reduced_profit[pair] - change * amount
            if pairs.openness[pair] > 0 and (profit > 0 or pairs.least[customer] > 0):
                _insert_in_order(scratch, count, profit, pairs.openness[pair], amount)
                count += 1

        taken = 0.0
        for rank in range(count):
            profit = scratch.reduced_profit[rank]
            places = pairs.most[customer] if profit > 0 else pairs.least[customer]
            probability = min(scratch.openness[rank], places + tie_shift - taken)
            if probability <= 0:
                break
            taken += probability
            value += probability * profit
            slack -= probability * scratch.amount[rank]
    return value, slack


@inlined
def _insert_in_order(
    scratch: _Scratch, count: int, profit: float, openness: float, amount: float
) -> None:
    """Add a pair to the first `count` pairs of `scratch`, and keep them in order."""
    rank = count
    while rank > 0 and scratch.reduced_profit[rank - 1] < profit:
        scratch.reduced_profit[rank] = scratch.reduced_profit[rank - 1]
        scratch.openness[rank] = scratch.openness[rank - 1]
        scratch.amount[rank] = scratch.amount[rank - 1]
        rank -= 1
    scratch.reduced_profit[rank] = profit
    scratch.openness[rank] = openness
    scratch.amount[rank] = amount
