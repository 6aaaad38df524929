"""Solve a sample problem without a rule, starting from the campaign's own optimal duals."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.newton.path_following import DualEstimate, improving_estimates
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice
from earmark._optimizer.settings import DEFAULT_SETTINGS
from earmark._planning.rule_costs.sample_problem import SampleProblem
from earmark._planning.settings.analysis import RepricingSettings
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import SolverError
from earmark._runtime.tolerances import OPTIMALITY_TOL


class Repricing:
    """Finds duals for the rows that remain after a rule is removed, under one objective.

    Any such duals give an upper bound on the rule's gain. The optimal duals give the gain itself.
    """

    def __init__(
        self,
        sampled: SampleProblem,
        duals: Floats,
        control: RunControl,
        settings: RepricingSettings,
    ) -> None:
        self._sampled = sampled
        self._duals = duals  # the campaign's optimal ones
        self._control = control
        self._settings = settings

    @cached_property
    def _base(self) -> float:
        """Return the sample's scaled optimum with no rule removed."""
        return passes.dual_bound(self._sampled.without([])[0], self._duals)

    def gain_at(self, rule: int, duals: Floats | None = None) -> float:
        """Bound the gain from removing `rule`, by letting every unit choose again at `duals`.

        The default is the campaign's own optimal duals.
        """
        problem, kept = self._sampled.without([rule])
        duals = self._duals[kept] if duals is None else duals
        return self._gain(problem, duals) * self._sampled.money_per_scaled_profit

    def best_duals(self, rule: int) -> Floats:
        """Return nearly optimal duals for the rows that remain without `rule`."""
        problem, kept = self._sampled.without([rule])
        duals = self._duals[kept]
        if not len(kept):
            return duals
        settings = self._settings
        is_exact = self._sampled.sample.is_everyone
        size = max(abs(self._base), problem.min_gap_scale)
        if problem.pairs <= settings.few_pairs and len(kept) <= settings.few_rows:
            estimate = DualEstimate(duals, may_bind=duals > 0, smoothing=settings.warm_smoothing)
        else:
            estimate = self._by_newton_steps(problem)
            if not is_exact and self._gain(problem, estimate.duals) > settings.large_gain * size:
                return estimate.duals
        if is_exact:
            return solve_from(problem, estimate, OPTIMALITY_TOL, self._control).duals
        return self._by_column_generation(problem, estimate, size)

    def _by_newton_steps(self, problem: Problem) -> DualEstimate:
        """Take Newton steps until the phase ends, or until a sample's gain is accurate enough."""
        settings = self._settings
        is_exact = self._sampled.sample.is_everyone
        gain = np.inf
        for estimate in improving_estimates(problem, self._control):
            if is_exact or estimate.smoothing > settings.small_smoothing:
                continue
            before, gain = gain, self._gain(problem, estimate.duals)
            error = estimate.smoothing**2 * problem.customers
            has_settled = abs(before - gain) < settings.little_progress * gain
            if has_settled and error < settings.max_smoothing_error * gain:
                break
            if estimate.steps >= settings.max_steps:
                break
        return estimate

    def _by_column_generation(
        self, problem: Problem, estimate: DualEstimate, size: float
    ) -> Floats:
        """Solve to a tolerance relative to the gain, and repeat if the gain proves much smaller."""
        settings = self._settings
        rounds = replace(DEFAULT_SETTINGS.column_generation, max_rounds=settings.max_rounds)
        limited = replace(DEFAULT_SETTINGS, column_generation=rounds)
        gain = self._gain(problem, estimate.duals)
        expected = np.inf
        while OPTIMALITY_TOL * size < gain < settings.far_below * expected:
            expected = gain
            tolerance = settings.tolerance * expected / size
            solution = generate_columns(
                problem, estimate, tolerance, self._control, settings=limited
            )
            self._control.raise_if_stopped()
            duals = solution.duals
            assert duals is not None
            estimate = estimate._replace(duals=duals, may_bind=duals > 0)
            gain = self._gain(problem, duals)
        return estimate.duals

    def _gain(self, problem: Problem, duals: Floats) -> float:
        return passes.dual_bound(problem, duals) - self._base


class PrimalDual(NamedTuple):
    policy: Sharded[Choice]
    duals: Floats  # rows


def solve_from(
    problem: Problem, estimate: DualEstimate, tolerance: float, control: RunControl
) -> PrimalDual:
    """Solve by column generation from an estimate of the duals. Raise if that finds no policy."""
    solution = generate_columns(problem, estimate, tolerance, control)
    control.raise_if_stopped()
    if solution.policy is None or solution.duals is None:
        raise SolverError("no policy was found for the campaign without a rule")
    return PrimalDual(solution.policy, solution.duals)
