"""Restrict a solved campaign's problem to a sample of its units, so that rules can be taken out.

Each row's limit is moved by the sample's error in what the optimal policy uses of it. That is a
control variate: the policy and its duals are then exactly optimal for the sample too, and the rules
bind just where they do in the campaign. Only the response to a change carries sampling error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.data.pairs.plan_arrays import build_plan_rules
from earmark._campaign.data.pairs.plan_rules import (
    PlanConflict,
    PlanLimit,
    PlanRequirement,
)
from earmark._optimizer.pricing.passes import bin_sums
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Shard, choice_from_probabilities
from earmark._planning.rule_costs.sampling import UnitSample
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.engines.sharded import Engine, Sharded

# The fields of `PlanRules` that have a row for each rule of a kind.
_FIELDS_BY_KIND = {
    PlanLimit: (
        *("limit_scope", "limit_slot", "limit_factor", "limit_amount_row", "limit_days"),
        *("limit_min", "limit_max", "past_from", "past_to"),
    ),
    PlanConflict: (
        *("conflict_scope", "conflict_slot", "conflict_days"),
        *("conflict_first", "conflict_then"),
    ),
    PlanRequirement: (
        *("requirement_scope", "requirement_days", "requirement_is_met"),
        *("is_dependent", "is_prerequisite"),
    ),
}


def sampling_error(
    compiled: CompiledProblem, policy: Sharded[Choice], sample: UnitSample, shard: Shard
) -> Floats:
    """Return, by bin, the sample's total under the policy minus its share of everyone's total.

    `shard` holds the sampled units, with their weights applied.
    """
    problem = compiled.problem
    if sample.is_everyone:
        return np.zeros(problem.bin_count)
    on_sample = choice_from_probabilities(shard, sample.probabilities(problem.shards, policy))
    of_everyone = problem.shards.map_sum(bin_sums, policy, problem.bin_count).by_bin
    return bin_sums(shard, on_sample, problem.bin_count).by_bin - sample.share * of_everyone


class SampleProblem:
    """The campaign's problem on a sample. A rule is identified by its index in the constraints."""

    def __init__(
        self,
        compiled: CompiledProblem,
        sample: UnitSample,
        shard: Shard,
        error: Floats,
        engine: Engine,
    ) -> None:
        self.compiled = compiled
        self.sample = sample
        self.error = error
        self._engine = engine
        self._plans = _RemovablePlans(compiled, shard)
        self.shard = shard
        self._problem = _scaled(compiled.problem, self.shard, sample.share, error)

    @property
    def money_per_scaled_profit(self) -> float:
        """Return what one unit of the sample's objective stands for in the whole campaign."""
        return 1 / (self._problem.profit_scale * self.sample.share)

    def without(self, rules: Sequence[int]) -> tuple[Problem, Ints]:
        """Return the problem without these rules, and the numbers of the rows that it keeps."""
        kept = np.flatnonzero(~np.isin(self.compiled.row_constraint, rules))
        plans = self._plans.without(rules)
        shard = self.shard.without_households() if plans is None else self.shard
        rows = self._problem.rows
        problem = replace(
            self._problem,
            shards=Sharded(self._engine, [shard]),
            plan_rules=None if plans is None else Sharded(self._engine, [plans]),
            rows=rows if len(kept) == len(rows) else rows.take(kept),
            units=shard.units,
        )
        return problem, kept


def _scaled(problem: Problem, shard: Shard, share: float, error: Floats) -> Problem:
    """Scale the rows to a sample of this `share`, and shift them by its `error` in each bin."""
    rows = problem.rows
    return replace(
        problem,
        rows=replace(
            rows,
            rhs=share * rows.rhs + rows.matrix @ problem.totals(error),
            customers=np.maximum(share * rows.customers, 1.0),
        ),
        segment_size=np.maximum(share * problem.segment_size, 1.0),
        customers=max(int(share * problem.customers), shard.customers),
        pairs=len(shard.option),
        known_feasible=True,
    )


class _RemovablePlans:
    """The `PlanRules` of a sample, built once, from which the rows of any rule can be dropped."""

    def __init__(self, compiled: CompiledProblem, shard: Shard) -> None:
        options = len(compiled.dataset.actions.options)
        self._rules = [
            (number, rule)
            for number, constraint in enumerate(compiled.dataset.constraints)
            for rule in constraint.plan_rules()
        ]
        rules = [rule for _, rule in self._rules]
        self._all = build_plan_rules(shard, rules, options) if rules else None
        self._barred_by: dict[int, Bools] = {}
        if self._all is not None and self._all.barred.any():
            self._barred_by = {
                number: build_plan_rules(shard, [rule], options).barred
                for number, rule in self._rules
                if isinstance(rule, PlanConflict)
            }

    def without(self, removed: Sequence[int]) -> PlanRules | None:
        if self._all is None or all(number in removed for number, _ in self._rules):
            return None
        barred = np.zeros_like(self._all.barred)
        for number in self._barred_by.keys() - removed:
            barred |= self._barred_by[number]
        changes = {"barred": barred}
        for kind, fields in _FIELDS_BY_KIND.items():
            of_kind = [number for number, rule in self._rules if isinstance(rule, kind)]
            is_kept = ~np.isin(of_kind, removed)
            changes |= {name: getattr(self._all, name)[is_kept] for name in fields}
        return self._all._replace(**changes)
