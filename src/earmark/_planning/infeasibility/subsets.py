"""Solve for subsets of a campaign's rules: whether they can hold, and how little they must give.

Phase one answers nearly all such questions, each from the columns of those before it. The default
method answers the rest. The verifier rechecks every proof against the real customers.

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
    """The problem with all its rows, but only some of its rules within units."""

    within_units: list[int]
    problem: Problem
    phase_one: PhaseOne


class SubsetSolver:
    """Solves for subsets of the hard rules of a campaign that a Farkas ray proves infeasible."""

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
        # Each variant holds arrays over all customers, so only two are kept.
        self._whole: _Variant | None = None
        self._latest_part: _Variant | None = None

    def is_infeasible(self, rules: Sequence[int]) -> bool:
        """Say whether these rules are proven unable to hold. If so, `ray` is now the proof."""
        for ray in self._claimed_rays(rules):
            weights = self._compiled.rule_prices(ray, profit_scale=1.0)
            if farkas_bound(self._dataset_with(rules), weights).value < 0:
                self.ray = ray
                return True
        return False

    def least_violation(self, rows: Rows, max_gap: float) -> Solution:
        """Return the policy that keeps all rules within units, and pays the least on `rows`.

        It may pay up to `max_gap` more than that.
        """
        variant = self._variant(self.within_units)
        if (
            solution := variant.phase_one.least_violation(rows, max_gap, guess=self.ray)
        ) is not None:
            return solution
        return self._solve(replace(variant.problem, rows=rows, profit_scale=0.0), OPTIMALITY_TOL)

    def _claimed_rays(self, rules: Sequence[int]) -> Iterator[Floats]:
        """Yield phase one's ray and then the default method's, unless the rules can hold."""
        index = np.flatnonzero(np.isin(self._compiled.row_constraint, rules))
        if not len(index):
            return
        _, problem, phase_one = self._variant(rules)
        verdict = phase_one.decide(index, guess=self.ray)
        if verdict.is_feasible:
            return
        if verdict.farkas_ray is not None:
            yield verdict.farkas_ray

        subset = replace(problem, rows=problem.rows.take(index))
        if (ray := self._solve(subset, tolerance=np.inf).farkas_ray) is not None:
            yield np.bincount(index, ray, len(problem.rows))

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
            self._whole = self._whole or self._new_variant(kept, problem)
            return self._whole
        if self._latest_part is None or self._latest_part.within_units != kept:
            dataset = self._dataset_with(kept)
            problem = replace(
                problem,
                shards=dataset.shards,
                plan_rules=dataset.plan_rules(),
                units=dataset.statistics.units,
            )
            self._latest_part = self._new_variant(kept, problem)
        return self._latest_part

    def _new_variant(self, within_units: list[int], problem: Problem) -> _Variant:
        return _Variant(within_units, problem, PhaseOne(problem, self._control, self._settings))
