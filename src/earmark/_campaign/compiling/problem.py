"""Scale the constraints' rows into a `Problem`, and turn its duals back into each rule's prices."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.totals import TotalsIndex, TotalStatistics
from earmark._campaign.rules.constraint import PricesByRule
from earmark._campaign.rules.solver_records import RowBlock, RowPrices
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import NO_CHAIN, PLAIN, Rows
from earmark._optimizer.problem.shard import Choice, Shard
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError

# A row is divided by the larger of its two terms, but by at most this many times its first term.
_MAX_TERM_RATIO = 1e3
# A limit may demand at most this many typical amounts, since a float has about 16 digits.
_MAX_DEMAND = 1e15
_TINY = 1e-300  # this keeps a row's scale above 0


class _ScaledRows(NamedTuple):
    """`_ScaledRows` are all rules' rows on the scaled totals.

    The fields are those of `RowBlock`.
    """

    first_total: Ints
    first_coefficient: Floats
    second_total: Ints
    second_coefficient: Floats
    rhs: Floats
    item: Ints
    role: Ints
    chain: Ints
    row_scale: Floats
    shared_key: Ints
    constraint: Ints  # the number of the constraint that each row comes from


@dataclass(frozen=True)
class CompiledProblem:
    """A `CompiledProblem` is the optimizer's problem, with the origin of each of its rows."""

    dataset: Dataset
    totals: TotalsIndex
    customer_problem: Problem  # the units are single customers or households
    problem: Problem  # this is the one to solve; with `personalize_by`, its units are the groups
    row_constraint: Ints  # (rows,) the number of each row's constraint
    row_item: Ints  # (rows,) this field and the next two come from `RowBlock`
    row_scale: Floats
    shared_key: Ints

    def rule_prices(self, duals: Floats, profit_scale: float) -> PricesByRule:
        """Convert the rows' duals to each rule's prices in the user's units.

        The duals are those of a problem whose profits were multiplied by `profit_scale`.
        """
        rows = self.problem.rows
        in_chains = rows.comparison_duals(duals)
        is_priced = (rows.role == PLAIN) & (duals > 0)
        by_rule = {}
        for number, constraint in enumerate(self.dataset.constraints):
            if constraint.segments is None or not constraint.is_enforced:
                continue
            plain = np.flatnonzero(is_priced & (self.row_constraint == number))
            is_own = self.row_constraint[in_chains.upper_row] == number
            upper_row = in_chains.upper_row[is_own]
            priced = RowPrices(
                item=self.row_item[plain],
                price=duals[plain] / self.row_scale[plain] / profit_scale,
                lower_item=self.row_item[in_chains.lower_row[is_own]],
                upper_item=self.row_item[upper_row],
                comparison_price=in_chains.dual[is_own] / self.row_scale[upper_row] / profit_scale,
            )
            by_rule[constraint.name] = constraint.prices(priced, self.totals)
        return by_rule

    def customer_policy(self, policy: Sharded[Choice]) -> Sharded[Choice]:
        """Return a policy for single customers, given one for the units of `problem`."""
        groups = self.dataset.groups
        return policy if groups is None else groups.to_customers(policy, self.dataset.shards)


def compile_problem(dataset: Dataset) -> CompiledProblem:
    """Collect the enforced constraints' rows, and scale them and the profits to about 1."""
    statistics = dataset.statistics
    totals = TotalsIndex(dataset.bin_tables, statistics)
    blocks = _row_blocks(dataset, totals)
    scaled = _scale_rows(blocks, totals.statistics.typical)
    _refuse_huge_demands(scaled, dataset)
    typical_profit = statistics.profit.typical
    penalty_of_rule = np.array([constraint.penalty or np.inf for constraint in dataset.constraints])
    penalty = penalty_of_rule[scaled.constraint] * scaled.row_scale / typical_profit
    customer_problem = Problem(
        shards=dataset.shards,
        plan_rules=dataset.plan_rules(),
        bin_tables=dataset.bin_tables,
        bins_to_totals=totals.bins_to_totals,
        rows=_problem_rows(scaled, totals.statistics, penalty),
        profit_scale=1.0 / typical_profit,
        is_count=totals.statistics.is_count,
        segment_size=_smallest_segments(dataset),
        customers=dataset.customer_count,
        units=statistics.units,
        pairs=statistics.pairs,
        min_gap_scale=min(statistics.min_gap_scale / typical_profit, 1.0),
    )
    return CompiledProblem(
        dataset=dataset,
        totals=totals,
        customer_problem=customer_problem,
        problem=_with_groups_as_units(customer_problem, dataset),
        row_constraint=scaled.constraint,
        row_item=scaled.item,
        row_scale=scaled.row_scale,
        shared_key=scaled.shared_key,
    )


def _with_groups_as_units(problem: Problem, dataset: Dataset) -> Problem:
    """Return the problem on the `personalize_by` groups, or unchanged if there are none."""
    if (groups := dataset.groups) is None:
        return problem
    shards = Sharded[Shard](dataset.shards.engine.local, groups.shards)
    return replace(
        problem,
        shards=shards,
        units=len(groups.label_hash),
        pairs=len(groups.pair_key),
        grouped=True,
    )


def _row_blocks(dataset: Dataset, totals: TotalsIndex) -> list[tuple[int, RowBlock]]:
    """List the enforced constraints' blocks of rows, each with its constraint's number."""
    return [
        (number, block)
        for number, constraint in enumerate(dataset.constraints)
        if constraint.is_enforced
        for block in constraint.rows(totals)
    ]


def _scale_rows(blocks: list[tuple[int, RowBlock]], typical: Floats) -> _ScaledRows:
    """Join the blocks, given each total's typical amount, and number their chains in sequence."""
    no_ints = np.empty(0, int)
    no_floats = np.empty(0)
    no_rows = RowBlock(no_ints, no_floats, no_ints, no_floats, no_floats, item=no_ints)
    by_block = []
    chains_before = 0
    for number, block in [(0, no_rows), *blocks]:
        first = block.first_coefficient * typical[block.first_total]
        second = block.second_coefficient * typical[block.second_total]
        row_scale = block.row_scale
        if row_scale is None:
            row_scale = np.clip(np.abs(second), np.abs(first), _MAX_TERM_RATIO * np.abs(first))
        chain = np.where(block.chain == NO_CHAIN, NO_CHAIN, block.chain + chains_before)
        chains_before += int(np.max(block.chain, initial=NO_CHAIN)) + 1
        scaled = block._replace(
            first_coefficient=first / row_scale,
            second_coefficient=second / row_scale,
            rhs=block.rhs / row_scale,
            row_scale=row_scale,
            chain=chain,
        )
        by_block.append(np.broadcast_arrays(*scaled, number))  # type: ignore[arg-type]
    return _ScaledRows(*map(np.concatenate, zip(*by_block, strict=True)))


def _refuse_huge_demands(scaled: _ScaledRows, dataset: Dataset) -> None:
    """Refuse a limit such as `min = 3e38`, beside which any customer's amount rounds to nothing."""
    for number in scaled.constraint[scaled.rhs < -_MAX_DEMAND][:1]:
        raise InputError(
            f"rule {dataset.constraints[number].name!r}: it demands over {_MAX_DEMAND:g} times the "
            "typical amount of one customer, which no list can reach; correct its bound"
        )


def _problem_rows(scaled: _ScaledRows, totals: TotalStatistics, penalty: Floats) -> Rows:
    count = len(scaled.first_total)
    coefficients = np.c_[scaled.first_coefficient, scaled.second_coefficient].ravel()
    columns = np.c_[scaled.first_total, scaled.second_total].ravel()
    indptr = 2 * np.arange(count + 1)
    matrix = sparse.csr_array((coefficients, columns, indptr), shape=(count, len(totals.typical)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    smallest = (
        np.minimum(np.abs(scaled.first_coefficient), 1.0) * totals.smallest[scaled.first_total]
    )
    smallest = np.where(scaled.rhs != 0, np.minimum(smallest, np.abs(scaled.rhs)), smallest)
    weights = abs(matrix)
    weights.data = np.minimum(weights.data, _MAX_TERM_RATIO)
    return Rows(
        matrix=matrix,
        rhs=scaled.rhs,
        penalty=penalty,
        role=scaled.role.astype(np.int8),
        chain=scaled.chain.astype(np.int64),
        customers=np.maximum(weights @ totals.customers, 1.0),
        min_scale=smallest + _TINY,
    )


def _smallest_segments(dataset: Dataset) -> Floats:
    """Return, for each cell of the finest grid, the size of the smallest segment that holds it."""
    grid = dataset.finest_grid
    size = np.full(len(grid.size), float(dataset.customer_count))
    for constraint in dataset.constraints:
        segments = constraint.segments
        if segments is not None and segments.grid == grid.number and constraint.is_enforced:
            smaller = np.minimum(size, segments.size[segments.of_cell])
            size = np.where(segments.of_cell >= 0, smaller, size)
    return size
