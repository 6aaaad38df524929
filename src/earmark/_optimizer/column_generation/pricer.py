"""The pricing passes of column generation. Each gives a dual bound, new columns and finer pools."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.columns import NOT_OPENED, ShardColumns, refine_columns
from earmark._optimizer.column_generation.pooling import PooledColumns, merge_into_pools
from earmark._optimizer.column_generation.pools import Pools
from earmark._optimizer.pricing.passes import BestChoices, best_choices, reduced_profits
from earmark._optimizer.pricing.screening import dual_drift
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints, dot, indptr_to_row_ids
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import TIE_TOL

_MARGIN_ROUNDING = 1.001  # Margins are stored in 32 bits, so comparisons allow for this factor.
_MAX_PERTURBATION = 1000 * TIE_TOL  # `perturb_ties` takes less than this off a reduced profit.


class _MarginTest(NamedTuple):
    """The test by which a pass skips the units that cannot have come near a tie."""

    max_margin: Floats  # (finest cells,) A unit within this margin gets columns.
    safe_margin: Floats  # (finest cells,) A unit whose first margin was larger is skipped.
    # (bins,) Under plan rules, a unit's safe margin also covers this change since the first pass.
    dual_change: Floats | None


@dataclass(frozen=True)
class PricingResult:
    """The pooled columns after one pass, and the dual bound at that pass's duals."""

    pooled: PooledColumns
    duals: Floats  # (rows,)
    dual_bound: float

    @property
    def pools(self) -> Pools:
        return self.pooled.pools

    def has_same_pools(self, other: "PricingResult") -> bool:
        """Compare by counts alone, which is enough because pools only split and gain members."""
        has_as_many_columns = len(self.pools.pool) == len(other.pools.pool)
        return has_as_many_columns and bool(self.pools.size.sum() == other.pools.size.sum())


class Pricer:
    """The pricing side of column generation.

    Each unit's *base choice* is its best choice at the first duals. A unit near a tie gets
    columns, among which the master may move it. All other units stay fixed at their base choice.
    """

    def __init__(
        self,
        problem: Problem,
        duals: Floats,
        smoothing: float,
        working_rows: int,
        settings: OptimizerSettings,
    ) -> None:
        self._problem = problem
        self._settings = settings.column_generation
        self.effort = settings.plan_search
        self._max_margin = self._settings.first_max_margin * smoothing * problem.smoothing_factor
        self._first_pricing = problem.pricing(duals)
        searched_margin = self._settings.runner_up_margins * self._max_margin.max()
        margins_only = self.effort._replace(finds_runners_up=False)
        self._first_choices = problem.shards.persist(
            best_choices, problem.plan_rules, self._first_pricing, searched_margin, margins_only
        )
        self.base_choice = self._first_choices.persist(_selected)

        # Take the finest pools whose columns fit the budget.
        rows = min(working_rows, problem.rows.total_count)
        budget = self._settings.base_column_budget + self._settings.column_budget_per_row * rows
        for buckets, budgets in self._settings.budgets_by_buckets:
            self._buckets = buckets
            self.first_result = self._price(None, duals, self._max_margin)
            if len(self.first_result.pools.pool) <= budgets * budget:
                break

    def price(self, before: PricingResult, duals: Floats) -> PricingResult:
        """Make a pass at new duals, which adds to the columns of an earlier result."""
        max_margin = self._settings.later_margin_share * self._max_margin
        return self._price(before.pooled.shard_columns, duals, max_margin)

    def _price(
        self, before: Sharded[ShardColumns] | None, duals: Floats, max_margin: Floats
    ) -> PricingResult:
        problem = self._problem
        pricing = problem.pricing(duals)
        columns = problem.shards.persist(
            _price_shard,
            problem.plan_rules,
            self._first_choices,
            before,
            pricing,
            self._margin_test(pricing, max_margin),
            self._buckets,
            self.effort,
        )
        pooled = merge_into_pools(problem, self.base_choice, columns, pricing)
        return PricingResult(pooled, duals, pooled.best_value + dot(duals, problem.rows.rhs))

    def _margin_test(self, pricing: Pricing, max_margin: Floats) -> _MarginTest:
        first_duals = self._first_pricing.bin_duals
        drift: Floats | float = 0.0
        dual_change = None
        if self._problem.plan_rules is None:
            drift = dual_drift(self._problem, pricing.bin_duals, first_duals)
        elif np.any(pricing.bin_duals != first_duals):
            dual_change = pricing.bin_duals - first_duals
        safe_margin = _MARGIN_ROUNDING * (max_margin + drift) + _MAX_PERTURBATION
        return _MarginTest(max_margin, safe_margin, dual_change)


def _selected(best: BestChoices) -> Ints:
    return best.selected


def _price_shard(
    shard: Shard,
    plan_rules: PlanRules | None,
    first: BestChoices,
    before: ShardColumns | None,
    pricing: Pricing,
    test: _MarginTest,
    buckets: int,
    effort: PlanSearchSettings,
) -> ShardColumns:
    """Refine the columns of the units that the margin test cannot rule out."""
    cell = shard.cell_of_unit
    safe_margin = test.safe_margin.take(cell)
    if test.dual_change is not None:
        safe_margin += _MARGIN_ROUNDING * _max_margin_loss(shard, first.selected, test.dual_change)
    is_settled = (first.margin > safe_margin) & first.is_margin_exact
    unsettled = np.flatnonzero(~is_settled)
    max_margin = np.full(shard.units, NOT_OPENED)
    max_margin[unsettled] = test.max_margin[cell[unsettled]]
    return refine_columns(
        shard, plan_rules, first.selected, before, pricing, max_margin, buckets, effort
    )


def _max_margin_loss(shard: Shard, selected: Ints, dual_change: Floats) -> Floats:
    """Return the most that a change of the bins' duals can take off each unit's margin.

    The worst case is a rival plan that differs in every pair where the change favors differing.
    """
    change = Pricing(dual_change, profit_scale=0.0)
    gain = reduced_profits(shard, change, np.arange(shard.units), False)
    gain_of_flipping = np.maximum(np.where(selected, -gain, gain), 0.0)
    unit = indptr_to_row_ids(shard.indptr[shard.unit_indptr])
    return np.bincount(unit, gain_of_flipping, shard.units)
