"""Solve for subsets of a campaign's rules: whether they can hold, and how little they must give.

Phase one answers nearly all such questions, each from the columns of those before it. The default
method answers the rest. The verifier rechecks every proof against the real customers.

A rule is identified here by its position in the dataset's constraints.
"""

from collections.abc import Sequence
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
    """Solves for subsets of the hard rules of one compiled campaign."""

    def __init__(
        self, compiled: CompiledProblem, control: RunControl, settings: OptimizerSettings
    ) -> None:
        constraints = compiled.dataset.constraints
        self.within_units = [number for number, rule in enumerate(constraints) if rule.plan_rules()]
        self._compiled = compiled
        self._control = control
        self._settings = settings
        # Each variant holds arrays over all customers, so only two are kept.
        self._whole: _Variant | None = None
        self._latest_part: _Variant | None = None

    def farkas_ray(self, rules: Sequence[int], guess: Floats) -> Floats | None:
        """Return verified weights on all rows which prove that these rules cannot hold.

        Return None if the rules can hold, or if no proof passes. `guess` may be near such weights.
        """
        compiled = self._compiled
        index = np.flatnonzero(np.isin(compiled.row_constraint, rules))
        if not len(index):
            return None
        variant = self._variant(rules)
        verdict = variant.phase_one.decide(index, guess)
        if verdict.is_feasible:
            return None
        if verdict.farkas_ray is not None and self._is_proof(verdict.farkas_ray, rules):
            return verdict.farkas_ray

        problem = replace(variant.problem, rows=variant.problem.rows.take(index))
        if (on_subset := self._solve(problem, tolerance=np.inf).farkas_ray) is None:
            return None
        ray = np.bincount(index, on_subset, len(compiled.row_constraint))
        return ray if self._is_proof(ray, rules) else None

    def least_violation(self, rows: Rows, max_gap: float) -> Solution:
        """Return the policy that keeps all rules within units, and pays the least on `rows`.

        It may pay up to `max_gap` more than that.
        """
        variant = self._variant(self.within_units)
        if (solution := variant.phase_one.least_violation(rows, max_gap)) is not None:
            return solution
        return self._solve(replace(variant.problem, rows=rows, profit_scale=0.0), OPTIMALITY_TOL)

    def _solve(self, problem: Problem, tolerance: float) -> Solution:
        solution = solver.solve(problem, tolerance, self._control, settings=self._settings)
        self._control.raise_if_stopped()
        return solution

    def _is_proof(self, ray: Floats, rules: Sequence[int]) -> bool:
        weights = self._compiled.rule_prices(ray, profit_scale=1.0)
        return farkas_bound(self._dataset_with(rules), weights).value < 0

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
