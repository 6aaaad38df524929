"""The block-angular linear program that every method solves.

    maximize    sum_i profit_i . x_i
    subject to  x_i in X_i  for each unit i
                totals = sum_i W_i x_i  keep the rows

`X_i` is the set of choices of one unit. `W_i` is never built. A pair adds its amount to one *bin*
of each bin table, so a pricing pass sums by bin, and one small matrix turns bins into totals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.rows import Rows
from earmark._optimizer.problem.shard import COUNT, Pricing, Shard
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.engines.sharded import Sharded

# A cell's smoothing is between these multiples of that of a cell in a segment of median size.
_SMOOTHING_FACTOR_RANGE = (0.25, 30.0)


class BinTable(NamedTuple):
    """The bins of one amount: one for each cell of a grid and each class of options.

    A *grid* is a partition of the customers into *cells*. The options of a *class* are those that
    all rules on this amount treat alike.
    """

    grid: int
    amount_row: int  # This is a row of `Shard.amounts`, or COUNT.
    first_bin: int
    cells: int
    class_of: Ints  # (options,)
    on_finest_grid: bool
    largest_amount: float = 1.0
    typical_amount: float = 1.0

    @property
    def classes(self) -> int:
        return int(self.class_of.max()) + 1

    @property
    def end_bin(self) -> int:
        return self.first_bin + self.cells * self.classes

    @property
    def is_count(self) -> bool:
        return self.amount_row == COUNT

    def view(self, by_bin: Floats) -> Floats:
        """Return this table's part of an array over all bins, with shape (cells, classes)."""
        return by_bin[self.first_bin : self.end_bin].reshape(self.cells, -1)


@dataclass(frozen=True)
class Problem:
    """A problem, scaled so that a typical customer's profit and share of any total are near 1."""

    shards: Sharded[Shard]
    # This is None where only `min_options` and `max_options` limit a customer's choice.
    plan_rules: Sharded[PlanRules] | None
    bin_tables: list[BinTable]
    bins_to_totals: sparse.csr_array  # (bins, totals)
    rows: Rows
    profit_scale: float  # This multiplies the shards' profits. With 0, only feasibility is asked.
    is_count: Bools  # (totals,) These totals count whole customers.
    segment_size: Floats  # (finest cells,) A cell's smallest segment has this many customers.
    customers: int
    units: int
    pairs: int
    grouped: bool = False  # If true, the units are groups of customers who all choose alike.
    known_feasible: bool = False  # If true, no time is spent on looking for a Farkas ray.
    min_gap_scale: float = 1.0  # A gap is relative to the larger of the objective and this.

    @property
    def bin_count(self) -> int:
        return int(self.bins_to_totals.shape[0])

    @cached_property
    def smoothing_factor(self) -> Floats:
        """The factor on the smoothing and on the margin of a near tie, for each finest cell.

        The factor is larger in a small segment, which has few customers to spare.
        """
        return np.clip(
            np.sqrt(np.median(self.segment_size) / self.segment_size), *_SMOOTHING_FACTOR_RANGE
        )

    @cached_property
    def _totals_from_bins(self) -> sparse.csr_array:
        return self.bins_to_totals.T.tocsr()

    def pricing(self, duals: Floats, profit_scale: float | None = None) -> Pricing:
        """Turn the rows' duals into the bins' duals, which a pricing pass needs."""
        return self.pricing_of_totals(self.rows.matrix.T @ duals, profit_scale)

    def pricing_of_totals(self, total_duals: Floats, profit_scale: float | None = None) -> Pricing:
        """Turn the totals' duals into the bins' duals."""
        bin_duals = self.bins_to_totals @ total_duals
        return Pricing(bin_duals, self.profit_scale if profit_scale is None else profit_scale)

    def totals(self, by_bin: Floats) -> Floats:
        return self._totals_from_bins @ by_bin
