"""Find the quantities that hold huge values, and measure those values against the ordinary ones.

A *quantity* here is the profit, or one sum that a rule reads, such as the cost under a budget. It
has a value for each pair. An *outlier* is a value that stands far above the ordinary ones, with
none in between (see `data/pairs/statistics.py`). `scaling_check` decides what becomes of outliers.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from earmark._campaign.data.pairs.sentinels import coefficients
from earmark._campaign.data.pairs.statistics import count_exponents, magnitudes_of
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.totals import TotalsIndex
from earmark._campaign.rules.constraint import Constraint
from earmark._optimizer.problem.rows import PLAIN
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.engines.sharded import Sharded

# A float has about 16 digits, and the solver's tolerance takes 6. So a sum can hold a number this
# many times the typical one, and still be exact enough for the typical ones.
MAX_RANGE = 1e9
# An amount may be a sentinel only if it is over this many times the typical one.
SENTINEL_RANGE = 1e7
# A number over this size looks like a sentinel in any units. The smallest such is 999999999.
SENTINEL_SIZE = 999_999_998.0


class CheckedQuantity(NamedTuple):
    """A `CheckedQuantity` is the profit, or one of a rule's sums."""

    constraint: Constraint | None  # None for the profit
    sum_number: int = 0
    is_objective: bool = True  # true for the profit, and for an earlier one of a list of objectives

    @property
    def total(self) -> Sum | None:
        return None if self.constraint is None else self.constraint.sums[self.sum_number]

    @property
    def rule_name(self) -> str | None:
        return None if self.constraint is None else self.constraint.name


class PairValue(NamedTuple):
    """A `PairValue` is a quantity's value for one pair, with the pair's place in the input."""

    value: float
    row: int
    option: int


class Scale(NamedTuple):
    """A `Scale` is the size against which a quantity's values are measured."""

    name: Literal["typical", "limit"]  # whether it is the typical value, or the rule's limit
    size: float
    largest_ordinary: float  # only a larger value is an outlier

    def outlier_beyond(self, factor: float) -> float:
        """Return the size above which a value is an outlier, and over `factor` times the scale."""
        return max(self.largest_ordinary, factor * self.size)


class ValueRange(NamedTuple):
    """A `ValueRange` describes the values that a quantity has for the eligible pairs."""

    scale: Scale
    lowest: PairValue
    highest: PairValue


class RowLimits(NamedTuple):
    """`RowLimits` are the limits that a rule's rows put on one sum. Each array is by row."""

    size: Floats  # the right-hand side, divided by the size of the sum's coefficient
    sign: Floats  # 1 if the row limits the sum from above, and -1 if from below
    is_fixed: Bools  # false if the limit also depends on another sum, as it does in a ratio
    is_everywhere: Bools  # whether every segment and slot has a limit on this row's side


def quantities_to_measure(dataset: Dataset) -> Iterator[CheckedQuantity]:
    """Yield the quantities that may hold a huge value, judging by the coefficient statistics.

    This reads no shard. In most campaigns it yields nothing, so that the check takes no time.
    """
    profit = dataset.statistics.profit
    if profit.largest_outlier > SENTINEL_RANGE * profit.typical:
        yield CheckedQuantity(None)
    for constraint in dataset.constraints:
        is_objective = constraint.name in dataset.campaign._priorities
        if constraint.segments is not None and (constraint.is_enforced or is_objective):
            for sum_number, total in enumerate(constraint.sums):
                if _may_hold_a_huge_amount(dataset, constraint, total):
                    yield CheckedQuantity(constraint, sum_number, is_objective)


def _may_hold_a_huge_amount(dataset: Dataset, constraint: Constraint, total: Sum) -> bool:
    # Each term of a sum is a factor times a row of amounts. A count has the row -1, which picks the
    # 1.0 at the end of these two arrays.
    amounts = dataset.statistics.amounts
    typical = np.array([*(row.typical for row in amounts), 1.0])
    largest = np.array([*(max(row.typical, row.largest_outlier) for row in amounts), 1.0])
    factor = np.abs(total.terms.factor)
    least_typical = np.min(factor * typical[total.terms.amount_row], initial=np.inf)
    highest = np.max(factor * largest[total.terms.amount_row], initial=0.0)
    return bool(
        highest > SENTINEL_RANGE * least_typical
        or highest > SENTINEL_SIZE / 2  # the statistics round each size
        or highest > largest_penalized_amount(dataset, constraint)
    )


def largest_penalized_amount(dataset: Dataset, constraint: Constraint) -> float:
    """Return the amount whose penalty is `MAX_RANGE` times the typical profit of all customers."""
    if not constraint.penalty:
        return np.inf
    profit_of_all = dataset.customer_count * dataset.statistics.profit.typical
    return MAX_RANGE * profit_of_all / constraint.penalty


def measure(dataset: Dataset, shards: Sharded[Shard], quantity: CheckedQuantity) -> ValueRange:
    """Measure a quantity in `shards`, which are the dataset's own or have had sentinels removed.

    The scale is the typical value. But if nearly all of a rule's amounts are sentinels, the typical
    value is a sentinel too. So if it dwarfs the rule's largest limit, that limit is the scale.
    """
    counts, lowest, highest = zip(*shards.map(_measure_shard, quantity.total), strict=True)
    magnitudes = magnitudes_of(np.sum(counts, axis=0))
    scale = Scale("typical", magnitudes.typical, magnitudes.ordinary_limit)
    if not quantity.is_objective and magnitudes.ordinary_limit > SENTINEL_SIZE:
        limits = row_limits(dataset, quantity)
        limit = float(np.abs(limits.size[limits.is_fixed]).max(initial=0.0))
        if 0 < limit < magnitudes.typical / SENTINEL_RANGE:
            scale = Scale("limit", limit, largest_ordinary=SENTINEL_SIZE)
    return ValueRange(scale, min(lowest), max(highest))


def _measure_shard(shard: Shard, total: Sum | None) -> tuple[Ints, PairValue, PairValue]:
    """Return a histogram of the values' binary exponents, and the lowest and the highest value."""
    pairs, values = coefficients(shard, total)

    def value_at(position: np.intp) -> PairValue:
        pair = pairs[position]
        row = shard.input_row[shard.customer_of(pair)]
        return PairValue(float(values[position]), int(row), int(shard.option[pair]))

    if not len(values):
        zero = PairValue(0.0, row=0, option=0)
        return count_exponents(values), zero, zero
    return count_exponents(values), value_at(values.argmin()), value_at(values.argmax())


def row_limits(dataset: Dataset, quantity: CheckedQuantity) -> RowLimits:
    """List the limits that a rule puts on one of its sums.

    A row has two terms, and the sum may be either. A row that has the sum in both terms compares
    two segments, and so limits neither.
    """
    assert quantity.constraint is not None and quantity.total is not None
    totals = TotalsIndex(dataset.bin_tables, dataset.statistics)
    own_totals = totals.index(quantity.total)
    found = [RowLimits(np.empty(0), np.empty(0), np.empty(0, bool), np.empty(0, bool))]
    for block in quantity.constraint.rows(totals):
        first = (block.first_total, block.first_coefficient)
        second = (block.second_total, block.second_coefficient)
        for term, other_term in ((first, second), (second, first)):
            total, coefficient, other_total, other_coefficient, rhs, role = np.broadcast_arrays(
                *term, *other_term, block.rhs, block.role
            )
            is_fixed = other_coefficient == 0
            reads_the_sum = np.isin(total, own_totals) & (coefficient != 0)
            compares_segments = (role != PLAIN) | (~is_fixed & np.isin(other_total, own_totals))
            rows = reads_the_sum & ~compares_segments
            size = rhs[rows] / np.abs(coefficient[rows])
            sign = np.sign(coefficient[rows])
            all_have_max = np.isin(own_totals, total[rows][sign == 1]).all()
            all_have_min = np.isin(own_totals, total[rows][sign == -1]).all()
            is_everywhere = np.where(sign > 0, all_have_max, all_have_min)
            found.append(RowLimits(size, sign, is_fixed[rows], is_everywhere))
    return RowLimits(*map(np.concatenate, zip(*found, strict=True)))
