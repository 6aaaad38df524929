"""Tighten the rows into a target for repair: a list that comes near it keeps the real rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import DENSE_ROWS_PER_TOTAL, PLAIN, Rows
from earmark._planning.rounding import whole_counts
from earmark._planning.rounding.count_intervals import IntervalSearch
from earmark._planning.rounding.count_rows import count_rows, limits_as_rows
from earmark._planning.rounding.whole_counts import tolerant_floor
from earmark._planning.settings.rounding import TargetSettings
from earmark._runtime.arrays import Bools, Floats


@dataclass(frozen=True)
class Target:
    """The rows that repair aims at. Each array has one number for each row."""

    rows: Rows
    duals: Floats
    limits_a_count: Bools  # whether the row is a hard limit on one count, and so a whole number
    margin: Floats  # how far inside the row the LP aims, so that rounding does not break it
    is_infeasible: bool = False  # whether it is proven that no whole counts keep the real rows
    estimated_loss: float = 0.0  # what these rows cost against the policy, as a scaled value
    fixes_separators: bool = False  # if so, the rows exclude some lists that keep the real ones

    @property
    def rows_with_margin(self) -> Rows:
        return self.rows.tightened(self.margin)

    @property
    def needed_margin(self) -> Floats:
        """Return the margins on comparisons. The others only help, and may be out of reach."""
        return np.where((self.rows.role != PLAIN) | (self.rows.term_counts > 1), self.margin, 0.0)

    def widened(self, totals: Floats, settings: TargetSettings) -> "Target":
        """Return the target with twice the margin on the rows that these totals break."""
        is_broken = (self.rows.slack(totals) < 0) & self.rows.hard & ~self.limits_a_count
        wider = np.maximum(2 * self.margin, settings.min_widened_margin)
        return replace(self, margin=np.where(is_broken, wider, self.margin))


def with_whole_limits(rows: Rows, is_count: Bools) -> Rows:
    """Tighten each hard limit on a single count to a whole number, which excludes no list."""
    limits_a_count = _limits_a_count(rows, is_count)
    per_customer = np.where(limits_a_count, rows.magnitudes.sum(axis=1), 1.0)
    whole_limit = per_customer * tolerant_floor(rows.rhs / per_customer)
    return replace(rows, rhs=np.where(limits_a_count, whole_limit, rows.rhs))


def plain_target(rows: Rows, duals: Floats, is_count: Bools, settings: TargetSettings) -> Target:
    """Return the rows with whole limits on counts, and with margins where those help.

    Chain rows and dense rows get a margin, as the local search can keep them only through a range
    for each total. So do the rows on which a margin is cheap.
    """
    limits_a_count = _limits_a_count(rows, is_count)
    is_large = rows.customers > settings.cheap_margin_customers
    is_cheap = is_large & ~limits_a_count & ~_has_no_room(rows, settings)
    gets_margin = rows.hard & ((rows.role != PLAIN) | is_dense(rows) | is_cheap)
    margin = np.where(gets_margin, settings.margin * rows.magnitudes.sum(axis=1), 0.0)
    return Target(with_whole_limits(rows, is_count), duals, limits_a_count, margin)


def is_dense(rows: Rows) -> Bools:
    """Mark the rows on two totals, if they are so many that a move cannot update them all."""
    is_on_two = rows.term_counts > 1
    return is_on_two & (is_on_two.sum() > DENSE_ROWS_PER_TOTAL * rows.total_count)


def whole_count_targets(
    problem: Problem, duals: Floats, totals: Floats, small_loss: float, settings: TargetSettings
) -> Iterator[Target]:
    """Yield targets with an interval for each count, near a policy's `totals`, the best one first.

    The intervals replace the limits and comparisons on counts. Comparisons then no longer tie
    segments together, so the LP falls apart into small ones whose vertices are whole.
    """
    counts = count_rows(problem, totals, duals)
    other_rows = problem.rows.take(counts.others)
    for intervals in IntervalSearch(counts, small_loss, settings).choices():
        interval_rows = limits_as_rows(problem.rows, intervals.low, intervals.high)
        interval_duals = np.maximum(interval_rows.matrix @ counts.profit.duals, 0.0)
        target = plain_target(
            interval_rows.joined(other_rows),
            duals=np.r_[interval_duals, duals[counts.others]],
            is_count=problem.is_count,
            settings=settings,
        )
        yield replace(
            target,
            is_infeasible=intervals.is_infeasible,
            estimated_loss=intervals.loss,
            fixes_separators=counts.rows.chain_row_count > 0,
        )


def _has_no_room(rows: Rows, settings: TargetSettings) -> Bools:
    """Mark the rows on a total that has a tiny limit, or two limits that nearly meet."""
    limits = rows.take(np.flatnonzero((rows.term_counts == 1) & (rows.role == PLAIN)))
    low, high = whole_counts.ranges(limits, limits.rhs)
    is_narrow = np.where(np.isinf(low), np.abs(high), high - low) < settings.min_range_for_margin
    return rows.magnitudes @ is_narrow > 0


def _limits_a_count(rows: Rows, is_count: Bools) -> Bools:
    is_on_one_count = (rows.term_counts == 1) & (rows.magnitudes @ ~is_count == 0)
    return is_on_one_count & rows.hard & (rows.role == PLAIN)
