"""Give each count an interval of whole numbers, within which it keeps every limit and comparison.

Fixing the chains' separators gives such intervals. The separators start midway between a policy's
totals. Where an interval would then be empty, bound propagation (`whole_counts`) lowers or raises
the counts until they keep the rows, and the separators move to fit them. Minimum cuts
(`best_counts`) then improve the counts.

A cap on a sum of compared counts has no place in a minimum cut. It gets a Lagrange multiplier
instead, which is corrected after each cut.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.rows import NO_CHAIN
from earmark._planning.rounding import whole_counts
from earmark._planning.rounding.best_counts import best_counts_near
from earmark._planning.rounding.count_rows import CountRows
from earmark._planning.rounding.whole_counts import FROM_ABOVE, FROM_BELOW
from earmark._planning.settings.rounding import TargetSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.graphs import connected_components
from earmark._runtime.tolerances import OPTIMALITY_TOL


class CountIntervals(NamedTuple):
    """Some whole counts, separators that fit them, and each count's interval under those."""

    is_infeasible: bool  # whether the counts break a row, which proves that all whole counts do
    counts: Floats  # totals
    separators: Floats  # rows
    low: Floats  # totals
    high: Floats  # totals
    losses: Floats  # totals: the estimated cost of each interval against the policy, scaled

    @property
    def loss(self) -> float:
        return float(self.losses.sum())


class IntervalSearch:
    """Finds intervals for the counts near a policy's, until they cost only `small_loss`."""

    def __init__(self, counts: CountRows, small_loss: float, settings: TargetSettings) -> None:
        self._count_rows = counts
        self._rows = rows = counts.rows
        self._profit = counts.profit
        self._sums = counts.sums
        self._is_sum = counts.is_sum
        self._small_loss = small_loss
        self._settings = settings
        self._ideal_separators = rows.mid_separators(counts.profit.totals)
        low, high = whole_counts.intervals(rows, self._ideal_separators)
        nearest = np.round(counts.profit.totals)
        self._start = np.where(low <= high, np.clip(nearest, low, high), nearest)

    def choices(self) -> Iterator[CountIntervals]:
        """Yield the best intervals found, and then others, in case the other rows rule those out.

        Nothing is yielded if no whole counts come near, as when shares must be exactly equal.
        """
        if (best := self._best()) is None:
            return
        yield best
        for other in (self._lowered, self._raised):
            if other is not None and not np.array_equal(other.counts, best.counts):
                yield other

    def _best(self) -> CountIntervals | None:
        best = self._lowered or self._raised
        if best is None or not self._may_improve(best):
            return best
        if self._lowered and self._raised:
            best = self._best_of(self._lowered, self._raised)
        return self._improved_by_cuts(self._improved_from_far_starts(best))

    def _may_improve(self, intervals: CountIntervals) -> bool:
        has_chains = self._rows.chain_row_count > 0
        return has_chains and intervals.loss > self._small_loss and not intervals.is_infeasible

    def _improved_from_far_starts(self, best: CountIntervals) -> CountIntervals:
        """Propagate from starts further back, in search of counts that are nearer the policy's.

        Distance is the first test, because far from the policy the estimated losses are too low.
        """
        for share, side in product(self._settings.far_start_shares, (FROM_BELOW, FROM_ABOVE)):
            if not self._may_improve(best):
                break
            start = np.round(self._start * (1 + side * share))
            counts = whole_counts.feasible_counts(self._rows, start, side, self._settings)
            if counts is not None:
                is_nearer = self._distance(counts) < self._distance(best.counts)
                nearer = self._intervals_around(np.where(is_nearer, counts, best.counts))
                best = self._best_of(best, nearer)
        return best

    def _improved_by_cuts(self, best: CountIntervals) -> CountIntervals:
        multipliers = np.zeros(self._rows.total_count)
        latest = best
        idle_cuts = 0
        for _ in range(self._settings.max_cuts):
            if not self._may_improve(best) or idle_cuts > self._max_idle_cuts:
                break
            latest = self._after_a_cut(latest, multipliers)
            multipliers = self._corrected(multipliers, latest)
            loss_before = best.loss
            best = self._best_of(best, latest)
            has_gained = best.loss < self._settings.max_loss_left_by_cut * loss_before
            idle_cuts = 0 if has_gained else idle_cuts + 1
        return best

    @property
    def _max_idle_cuts(self) -> int:
        """Allow cuts that gain nothing only if corrected multipliers may help the next one."""
        return self._settings.max_idle_cuts if self._is_sum.any() else 0

    @cached_property
    def _lowered(self) -> CountIntervals | None:
        """The intervals from a propagation that first lowers the counts, if it ends."""
        return self._feasible_from(FROM_ABOVE)

    @cached_property
    def _raised(self) -> CountIntervals | None:
        """The intervals from a propagation that first raises the counts, if it ends."""
        return self._feasible_from(FROM_BELOW)

    def _feasible_from(self, side: int) -> CountIntervals | None:
        for offset in self._settings.start_offsets:
            start = self._start + side * offset
            counts = whole_counts.feasible_counts(self._rows, start, side, self._settings)
            if counts is not None:
                return self._intervals_around(counts)
        return None

    def _after_a_cut(self, intervals: CountIntervals, multipliers: Floats) -> CountIntervals:
        profit = self._profit._replace(duals=self._profit.duals - self._sums.T @ multipliers)
        counts = best_counts_near(
            self._rows, intervals.counts, intervals.separators, profit, self._settings
        )
        return self._intervals_around(counts)

    def _corrected(self, multipliers: Floats, intervals: CountIntervals) -> Floats:
        """Take a Newton step toward multipliers at which each sum equals its parts."""
        profit = self._profit._replace(duals=self._profit.duals + multipliers)
        excess = self._sums @ intervals.counts - profit.best_within(intervals.low, intervals.high)
        response = self._sums @ profit.customers
        return multipliers + np.divide(excess, response, out=0 * excess, where=self._is_sum)

    def _best_of(self, one: CountIntervals, other: CountIntervals) -> CountIntervals:
        """Take the better counts for each component."""
        if other.is_infeasible:
            return one
        gain = self._sum_over_component(one.losses - other.losses)
        return self._intervals_around(np.where(gain > 0, other.counts, one.counts))

    def _distance(self, counts: Floats) -> Floats:
        """Return how far the compared counts of each total's component are from the policy's."""
        distance = np.abs(counts - self._profit.totals) * self._count_rows.is_compared
        return self._sum_over_component(distance)

    def _sum_over_component(self, values: Floats) -> Floats:
        return np.bincount(self._component, values)[self._component]

    @cached_property
    def _component(self) -> Ints:
        """Each total's *component*, which is a set that no row or sum ties to the other totals."""
        chain = self._rows.chain
        total = self._rows.matrix.indices
        continues = np.flatnonzero((np.diff(chain) == 0) & (chain[1:] != NO_CHAIN))
        total_sum, part = self._sums.nonzero()
        return connected_components(
            nodes=self._rows.total_count,
            one_end=np.r_[total[continues], total_sum],
            other_end=np.r_[total[continues + 1], part],
        )

    def _intervals_around(self, counts: Floats) -> CountIntervals:
        """Return the intervals under the separators nearest to the policy's that fit `counts`."""
        rows = self._rows
        separators = np.clip(self._ideal_separators, *rows.envelope(counts))
        low, high = whole_counts.intervals(rows, separators)
        is_infeasible = bool(np.any(rows.slack(counts) < -OPTIMALITY_TOL))
        losses = self._count_rows.losses(low, high, self._settings)
        return CountIntervals(is_infeasible, counts, separators, low, high, losses)
