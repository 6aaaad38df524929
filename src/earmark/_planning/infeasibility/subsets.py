"""Test whether a subset of a campaign's rules can hold, and find the least violation of some rules.

Phase one (`_optimizer/feasibility`) answers nearly all such questions, and reuses the columns that
it generated for earlier ones. The optimizer's default method answers the rest. The verifier
rechecks every proof of infeasibility against the real customers.

A rule is identified here by its position in the dataset's constraints.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer import solver
from earmark._optimizer.feasibility.phase_one import PhaseOne
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import Rows
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.solution import Solution
from earmark._planning.verify.bounds import farkas_bound
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL


class _Variant(NamedTuple):
    """A `_Variant` is the problem with all its rows, but only some of its rules within units."""

    within_units: list[int]
    problem: Problem
    phase_one: PhaseOne


class SubsetSolver:
    """A `SubsetSolver` tests subsets of the hard rules of a campaign that is proven infeasible."""

    def __init__(
        self,
        compiled: CompiledProblem,
        ray: Floats,
        control: RunControl,
        settings: OptimizerSettings,
    ) -> None:
        constraints = compiled.dataset.constraints
        self.within_units = [number for number, rule in enumerate(constraints) if rule.plan_rules()]
        self.ray = ray  # the latest verified Farkas ray, from which each search starts
        self._compiled = compiled
        self._control = control
        self._settings = settings
        # Each variant holds arrays over all customers. So only two are kept: the one with all rules
        # within units, and the latest one with fewer.
        self._full_variant: _Variant | None = None
        self._partial_variant: _Variant | None = None

    def is_infeasible(self, rules: Sequence[int]) -> bool:
        """Say whether these rules are proven unable to hold. If so, `ray` is now the proof."""
        for ray in self._claimed_rays(rules):
            weights = self._compiled.rule_prices(ray, profit_scale=1.0)
            if farkas_bound(self._dataset_with(rules), weights).value < 0:
                self.ray = ray
                return True
        return False

    def least_violation(self, rows: Rows, max_gap: float) -> Solution:
        """Find the policy with the least penalty on `rows` that keeps all rules within units.

        Its penalty may be up to `max_gap` above the least.
        """
        variant = self._variant(self.within_units)
        solution = variant.phase_one.least_violation(rows, max_gap, guess=self.ray)
        if solution is not None:
            return solution
        return self._solve(replace(variant.problem, rows=rows, profit_scale=0.0), OPTIMALITY_TOL)

    def _claimed_rays(self, rules: Sequence[int]) -> Iterator[Floats]:
        """Yield unverified Farkas rays for these rules: phase one's, then the default method's."""
        own_rows = np.flatnonzero(np.isin(self._compiled.row_constraint, rules))
        if not len(own_rows):
            return
        _, problem, phase_one = self._variant(rules)
        verdict = phase_one.decide(own_rows, guess=self.ray)
        if verdict.is_feasible:
            return
        if verdict.farkas_ray is not None:
            yield verdict.farkas_ray

        subset = replace(problem, rows=problem.rows.take(own_rows))
        if (ray := self._solve(subset, tolerance=np.inf).farkas_ray) is not None:
            yield np.bincount(own_rows, ray, len(problem.rows))

    def _solve(self, problem: Problem, tolerance: float) -> Solution:
        solution = solver.solve(problem, tolerance, self._control, settings=self._settings)
        self._control.raise_if_stopped()
        return solution

    def _dataset_with(self, rules: Sequence[int]) -> Dataset:
        dataset = self._compiled.dataset
        return dataset.with_constraints([dataset.constraints[number] for number in sorted(rules)])

    def _variant(self, rules: Sequence[int]) -> _Variant:
        """Return the variant that has just those rules within units which are among `rules`."""
        kept = [number for number in self.within_units if number in rules]
        problem = self._compiled.problem
        if kept == self.within_units:
            self._full_variant = self._full_variant or self._new_variant(kept, problem)
            return self._full_variant
        if self._partial_variant is None or self._partial_variant.within_units != kept:
            dataset = self._dataset_with(kept)
            problem = replace(
                problem,
                shards=dataset.shards,
                plan_rules=dataset.plan_rules(),
                units=dataset.statistics.units,
            )
            self._partial_variant = self._new_variant(kept, problem)
        return self._partial_variant

    def _new_variant(self, within_units: list[int], problem: Problem) -> _Variant:
        return _Variant(within_units, problem, PhaseOne(problem, self._control, self._settings))
