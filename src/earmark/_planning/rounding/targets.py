"""Tighten the rows into a target for repair: a list that comes near it keeps the real rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import PLAIN, Rows
from earmark._planning.rounding import whole_counts
from earmark._planning.rounding.best_counts import CountProfit, best_counts_near
from earmark._planning.rounding.whole_counts import FROM_ABOVE, FROM_BELOW, tolerant_floor
from earmark._planning.settings.rounding import TargetSettings
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.tolerances import OPTIMALITY_TOL

# The rows on two totals are *dense* if there are more than this many of them for each total.
_DENSE_ROWS_PER_TOTAL = 12


@dataclass(frozen=True)
class Target:
    """The rows that repair aims at. Each array has one number for each row."""

    rows: Rows
    duals: Floats
    limits_a_count: Bools  # whether the row is a hard limit on one count, and so a whole number
    margin: Floats  # how far inside the row the LP aims, so that rounding does not break it
    is_infeasible: bool = False  # whether it is proven that no whole counts keep the real rows
    estimated_loss: float = 0.0  # what these rows cost against the policy, as a scaled value

    @property
    def rows_with_margin(self) -> Rows:
        return self.rows.tightened(self.margin)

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
    return is_on_two & (is_on_two.sum() > _DENSE_ROWS_PER_TOTAL * rows.total_count)


def fixed_separator_target(
    problem: Problem, duals: Floats, totals: Floats, small_loss: float, settings: TargetSettings
) -> Target | None:
    """Replace the limits and chains on counts by one interval per count, near a policy's `totals`.

    The chains then no longer tie segments together, so the LP falls apart into small ones whose
    vertices are whole. The intervals are improved until they cost only `small_loss`. Return None if
    no whole counts come near, as when shares must be exactly equal.
    """
    rows = problem.rows
    is_other = ~_is_on_one_count(rows, problem.is_count)
    is_other |= np.isin(rows.chain, rows.chain[is_other]) & (rows.role != PLAIN)
    count_rows = rows.take(np.flatnonzero(~is_other))
    total_duals = count_rows.transposed @ duals[~is_other]
    profit = CountProfit(totals, total_duals, rows.customers_by_total)
    if (intervals := _IntervalSearch(count_rows, profit, settings).best(small_loss)) is None:
        return None

    interval_rows = _as_rows(rows, intervals.low, intervals.high)
    interval_duals = np.maximum(interval_rows.matrix @ total_duals, 0.0)
    target = plain_target(
        interval_rows.joined(rows.take(np.flatnonzero(is_other))),
        duals=np.r_[interval_duals, duals[is_other]],
        is_count=problem.is_count,
        settings=settings,
    )
    return replace(target, is_infeasible=intervals.is_infeasible, estimated_loss=intervals.loss)


class _Intervals(NamedTuple):
    """Some whole counts, separators that fit them, and each count's interval under those."""

    is_infeasible: bool  # whether the counts break a row, which proves that all whole counts do
    loss: float
    counts: Floats  # totals
    separators: Floats  # rows
    low: Floats  # totals
    high: Floats  # totals


class _IntervalSearch:
    """Finds separators that leave each count an interval with a whole number in it.

    The separators start midway between the policy's totals. Where an interval would then be empty,
    they are shifted downward or upward, whichever costs less.
    """

    def __init__(self, rows: Rows, profit: CountProfit, settings: TargetSettings) -> None:
        self._rows = rows
        self._profit = profit
        self._settings = settings
        self._ideal_separators = rows.mid_separators(profit.totals)
        low, high = whole_counts.intervals(rows, self._ideal_separators)
        nearest = np.round(profit.totals)
        self._start = np.where(low <= high, np.clip(nearest, low, high), nearest)

    def best(self, small_loss: float) -> _Intervals | None:
        def may_improve(intervals: _Intervals) -> bool:
            return intervals.loss > small_loss and not intervals.is_infeasible

        best = self._feasible_from(FROM_ABOVE)
        if best is None:
            best = self._feasible_from(FROM_BELOW)
        elif may_improve(best):
            best = _better(best, self._feasible_from(FROM_BELOW))
        if best is None or not self._rows.chain_row_count:
            return best

        for _ in range(self._settings.max_cuts):
            if not may_improve(best):
                break
            loss_before = best.loss
            best = _better(best, self._improved_by_a_cut(best))
            if best.loss > self._settings.max_loss_left_by_cut * loss_before:
                break
        return best

    def _feasible_from(self, side: int) -> _Intervals | None:
        for offset in self._settings.start_offsets:
            counts = whole_counts.feasible_counts(self._rows, self._start + side * offset, side)
            if counts is not None:
                return self._intervals_around(counts)
        return None

    def _improved_by_a_cut(self, intervals: _Intervals) -> _Intervals:
        counts = best_counts_near(
            self._rows, intervals.counts, intervals.separators, self._profit, self._settings
        )
        return self._intervals_around(counts)

    def _intervals_around(self, counts: Floats) -> _Intervals:
        rows = self._rows
        separators = np.clip(self._ideal_separators, *rows.envelope(counts))
        low, high = whole_counts.intervals(rows, separators)
        is_infeasible = bool(np.any(rows.slack(counts) < -OPTIMALITY_TOL))
        loss = self._profit.loss(low, high)
        return _Intervals(is_infeasible, loss, counts, separators, low, high)


def _better(one: _Intervals, other: _Intervals | None) -> _Intervals:
    if other is not None and (other.is_infeasible, other.loss) < (one.is_infeasible, one.loss):
        return other
    return one


def _as_rows(rows: Rows, low: Floats, high: Floats) -> Rows:
    """Return hard rows that keep each of the totals of `rows` between `low` and `high`."""
    ends = np.stack([high, low])
    side, total = np.nonzero(np.isfinite(ends))
    sign = np.array([1.0, -1.0])[side]
    return rows.bounds_on_totals(
        total, sign, ends[side, total], penalty=np.full(len(total), np.inf)
    )


def _has_no_room(rows: Rows, settings: TargetSettings) -> Bools:
    """Mark the rows on a total that has a tiny limit, or two limits that nearly meet."""
    limits = rows.take(np.flatnonzero((rows.term_counts == 1) & (rows.role == PLAIN)))
    low, high = whole_counts.ranges(limits, limits.rhs)
    is_narrow = np.where(np.isinf(low), np.abs(high), high - low) < settings.min_range_for_margin
    return rows.magnitudes @ is_narrow > 0


def _limits_a_count(rows: Rows, is_count: Bools) -> Bools:
    return _is_on_one_count(rows, is_count) & (rows.role == PLAIN)


def _is_on_one_count(rows: Rows, is_count: Bools) -> Bools:
    return (rows.term_counts == 1) & (rows.magnitudes @ ~is_count == 0) & rows.hard
