"""Solve the whole campaign again without some of its rules, with proof, as `compare` does.

A rule with no price needs no solve, since the campaign's own proof does not use it. Leaving out one
of many priced rules moves the duals little, so that solve starts from the campaign's optimum.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.warm_start import RelaxationStarts
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._planning.priorities.policy import best_policy
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings
from earmark._runtime.arrays import Ints
from earmark._runtime.control import RunControl


class LeaveOneOut:
    """Solves a campaign as it is given, into `optimum`, and then without any of its rules."""

    def __init__(
        self,
        dataset: Dataset,
        control: RunControl,
        options: SolveOptions,
        settings: PlanningSettings = DEFAULT_SETTINGS,
    ) -> None:
        self._dataset = dataset
        self._control = control
        self._options = options
        self._settings = settings
        self.optimum = best_policy(dataset, control, options, settings=settings)

    def optimum_without(self, names: Collection[str]) -> Optimum:
        """Return the optimum without these rules. It is `optimum` itself if that stays optimal."""
        constraints = self._dataset.constraints
        removed = [number for number, rule in enumerate(constraints) if rule.name in names]
        is_proven = self.optimum.status == "optimal" and not self.optimum.has_launches
        are_on_totals = all(constraints[number].segments is not None for number in removed)
        is_reusable = is_proven and are_on_totals
        if is_reusable and not any(self._is_used(number) for number in removed):
            return self.optimum

        others = [rule for rule in constraints if rule.name not in names]
        dataset = self._dataset.with_constraints(others)
        if not is_reusable or self.optimum.earlier:
            return best_policy(dataset, self._control, self._options, settings=self._settings)
        kept = np.flatnonzero(~np.isin(self.optimum.compiled.row_constraint, removed))
        start = self._starts.on_rows(kept, self._settings.rule_costs.max_warm_smoothing)
        compiled = _on_rows(self.optimum.compiled, kept, dataset, removed)
        return find_optimum(compiled, self._control, self._options, start)

    def _is_used(self, rule: int) -> bool:
        """Say whether a rule has a dual under some objective, or charges the policy a penalty."""
        assert self.optimum.audit is not None
        return has_a_dual(self.optimum, rule) or self.optimum.audit.checks[rule].penalty_paid > 0

    @cached_property
    def _starts(self) -> RelaxationStarts:
        schedule = self._options.optimizer.newton.schedule
        return RelaxationStarts(self.optimum.compiled.problem, self.optimum.solution, schedule)


def _on_rows(
    compiled: CompiledProblem, kept: Ints, dataset: Dataset, removed: list[int]
) -> CompiledProblem:
    """Return what compiling `dataset` would, by keeping the rows of all but the `removed` rules."""
    rows = compiled.problem.rows.take(kept)
    constraint = compiled.row_constraint[kept]
    return CompiledProblem(
        dataset=dataset,
        totals=compiled.totals,
        customer_problem=replace(compiled.customer_problem, rows=rows),
        problem=replace(compiled.problem, rows=rows),
        row_constraint=constraint - np.searchsorted(removed, constraint),
        row_item=compiled.row_item[kept],
        row_scale=compiled.row_scale[kept],
        shared_key=compiled.shared_key[kept],
    )


def has_a_dual(optimum: Optimum, rule: int) -> bool:
    """Say whether constraint number `rule` has a dual under any objective."""
    optima = [each.subproblem for each in [*optimum.earlier, optimum]]
    return any(
        each.solution.duals is None
        or each.solution.duals[each.compiled.row_constraint == rule].any()
        for each in optima
    )
