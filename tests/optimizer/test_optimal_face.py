"""A second objective on the first one's optimal face agrees with HiGHS under a floor."""

from dataclasses import replace

import numpy as np
import pytest

from earmark._optimizer import solver
from earmark._optimizer.optimal_face import OptimalFace, WeightedProblem
from earmark._optimizer.pricing.passes import dual_bound
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.tie_breaking import TieBreakingSettings
from earmark._runtime.control import RunControl

from support.problems import ArrayCase, TotalLimit, probabilities


def spending_first(seed, is_coarse):
    """Return a case whose last row is the floor on its total cost, with the face of that cost."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(0.5, 3, (300, 3))
    cost = np.ceil(cost) if is_coarse else cost
    first = ArrayCase(cost, cost, segment=np.arange(300) % 4, similar={0: 1.2})
    first.limits = [TotalLimit(first.count_of(s, k), 10.5 + s) for s in range(4) for k in range(3)]
    solved = solver.solve(first.problem(shards=2), 0.0, RunControl())

    floor = TotalLimit(first.cost_of(), first.optimum(), sign=-1.0)
    case = replace(first, profit=rng.normal(1, 1, cost.shape), limits=[*first.limits, floor])
    duals = np.insert(solved.duals, len(first.limits), 1.0)
    is_floor = np.arange(len(duals)) == len(first.limits)
    return case, OptimalFace(solved.policy, duals, is_floor)


@pytest.mark.parametrize("max_pairs_without_newton", [0, 20_000])
@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_policy_and_its_duals_are_optimal(seed, is_coarse, max_pairs_without_newton):
    case, face = spending_first(seed, is_coarse)
    problem = case.problem(shards=2)
    weighted = WeightedProblem(problem, face, weight=1e6)
    ties = TieBreakingSettings(max_pairs_without_newton=max_pairs_without_newton)
    solution = weighted.solve(RunControl(), OptimizerSettings(tie_breaking=ties))
    solution = weighted.with_floor_duals(solution, has_successor=False)

    value, violation = case.value_and_violation(probabilities(solution.policy))
    assert violation < 1e-7 and value == pytest.approx(case.optimum())
    assert dual_bound(problem, solution.duals) == pytest.approx(value)


def test_the_floor_gets_no_more_than_twice_the_least_dual():
    """The first objective needs option 0 for everyone, and each then forgoes a profit of 5."""
    cost = np.tile([1.0, 0.0], (10, 1))
    case = ArrayCase(np.tile([0.0, 5.0], (10, 1)), cost, segment=np.zeros(10, int))
    case.limits = [TotalLimit(case.count_of(0, 0), 99.0)]
    first = solver.solve(replace(case, profit=cost).problem(), 0.0, RunControl())
    case.limits.append(TotalLimit(case.cost_of(), 10.0, sign=-1.0))
    face = OptimalFace(first.policy, np.array([0.0, 1.0]), is_floor=np.array([False, True]))
    weighted = WeightedProblem(case.problem(), face, weight=1e6)
    solution = weighted.solve(RunControl())
    assert 5 <= weighted.with_floor_duals(solution, has_successor=False).duals[1] < 10
    assert 10 < weighted.with_floor_duals(solution, has_successor=True).duals[1] <= 21
