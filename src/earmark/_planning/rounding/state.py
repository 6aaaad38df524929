"""What all rounding strategies share: the problem, the first list, the incumbent and the bound."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from earmark._optimizer.pricing.passes import profit_and_totals
from earmark._optimizer.problem.shard import Choice, Shard
from earmark._planning.lp.optimum import Optimum
from earmark._planning.rounding.incumbent import Assignment, Incumbent
from earmark._planning.rounding.systematic_sampling import sample_list
from earmark._planning.rounding.targets import with_whole_limits
from earmark._planning.settings.rounding import RoundingSettings, SurrogateSettings
from earmark._runtime.arrays import Floats, Ints, dot
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import INTEGRALITY_TOL, LIST_GAP_TOL


class StartingPoint(NamedTuple):
    """A policy's sample, totals and duals, from which repair starts."""

    selected: Sharded[Ints]  # a systematic sample of the policy
    totals: Floats  # totals: the policy's own
    duals: Floats  # rows


class RoundingState:
    """The state of rounding one optimum. Values are in money, unless they are called scaled.

    Under `personalize_by`, the members of a group must get its options at random. So no strategy
    may look at their profits: `problem` then has *surrogate* profits, which only reward staying
    near the sample.
    """

    def __init__(self, optimum: Optimum, control: RunControl, settings: RoundingSettings) -> None:
        assert optimum.policy is not None and optimum.audit is not None
        self.control = control
        self.settings = settings
        self.dataset = optimum.compiled.dataset
        self.policy_audit = optimum.audit

        problem = optimum.compiled.customer_problem
        self.money_per_scaled_profit = 1 / problem.profit_scale  # converts a scaled value to money
        min_scale = problem.min_gap_scale * self.money_per_scaled_profit
        # The losses in the settings are shares of this value.
        self.value_scale = max(abs(optimum.audit.value), min_scale)

        groups = self.dataset.groups
        self.is_grouped = groups is not None
        self.policy = optimum.policy
        self._sample = sample_list(problem.shards, self.policy, groups.grid if groups else None)
        self.incumbent = Incumbent(self.dataset, self._sample, control)

        duals = optimum.solution.duals
        if duals is None or self.is_grouped:
            duals = np.zeros(len(problem.rows))
        self._duals = duals
        if self.is_grouped:
            shards = problem.shards.persist(
                _with_surrogate_profits, self._sample, self.policy, settings.surrogate
            )
            problem = replace(problem, shards=shards, profit_scale=1.0, min_gap_scale=1.0)
        self.problem = problem

        # A list keeps a limit on a count only if it keeps the next whole number inside. By weak
        # duality, that lowers the policy's bound by the step times the row's dual.
        whole_rows = with_whole_limits(problem.rows, problem.is_count)
        self.integer_problem = replace(problem, rows=whole_rows)
        scaled_loss = dot(duals, problem.rows.rhs - whole_rows.rhs)
        self.upper_bound = np.inf  # on the value of any list
        if optimum.upper_bound is not None and not self.is_grouped:
            self.upper_bound = optimum.upper_bound - self.money_per_scaled_profit * scaled_loss

    @cached_property
    def start(self) -> StartingPoint:
        _, totals = profit_and_totals(self.problem, self.policy)
        return StartingPoint(self._sample, np.nan_to_num(totals), self._duals)

    @property
    def is_infeasible(self) -> bool:
        """Say whether it is proven that no list keeps the rules."""
        return self.upper_bound == -np.inf

    @property
    def loss(self) -> float:
        """Return how far the best list is under the bound on all lists."""
        return self.upper_bound - self.incumbent.best.audit.value

    def scaled_share_of_value(self, share: float) -> float:
        """Return this share of the policy's value, in the problem's scaled units."""
        return share * self.value_scale / self.money_per_scaled_profit

    def tighten_upper_bound(self, upper_bound: float) -> None:
        self.upper_bound = min(self.upper_bound, upper_bound)

    def breaks_a_row(self, selected: Sharded[Ints]) -> bool:
        """Say whether a list clearly breaks a hard row. This is quicker than an audit."""
        _, totals = profit_and_totals(self.problem, selected)
        return self.integer_problem.rows.breaks_a_hard_row(totals, tolerance=INTEGRALITY_TOL)

    def is_solved(self) -> bool:
        """Say whether the best list keeps the rules, and no other can be noticeably better."""
        if not self.incumbent.is_audited and self._sample_breaks_a_row:
            return False  # this spares the audit of a list that will not be kept
        best = self.incumbent.best
        loss = self.loss
        if self.is_grouped:
            loss = best.audit.penalty_paid - self.policy_audit.penalty_paid
        return best.keeps_rules and loss <= LIST_GAP_TOL * self.value_scale

    def result(self) -> Assignment:
        best = self.incumbent.best
        upper_bound = self.upper_bound
        if best.keeps_rules:  # a verified list overrides any claim that there is none
            upper_bound = np.inf if self.is_infeasible else max(upper_bound, best.audit.value)
        return replace(best, upper_bound=None if upper_bound == np.inf else upper_bound)

    @cached_property
    def _sample_breaks_a_row(self) -> bool:
        return self.breaks_a_row(self._sample)


def _with_surrogate_profits(
    shard: Shard, selected: Ints, policy: Choice, settings: SurrogateSettings
) -> Shard:
    probability = policy.probabilities()
    is_certain = (probability < INTEGRALITY_TOL) | (probability > 1 - INTEGRALITY_TOL)
    cost_of_change = np.where(is_certain, settings.cost_if_certain, settings.cost_if_split)
    sign = np.where(selected, 1.0, -1.0)
    noise = 1 + settings.noise * shard.pair_uniforms()
    return shard._replace(profit=sign * cost_of_change * noise)
