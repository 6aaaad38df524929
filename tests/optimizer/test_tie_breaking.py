"""Tie-breaking keeps the optimum, and lets the hashes alone choose among equal policies."""

import numpy as np
import pytest

from earmark._optimizer import solver
from earmark._optimizer.pricing.passes import best_choices
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.tie_breaking import TieBreakingSettings
from earmark._optimizer.tie_breaking import break_ties
from earmark._runtime.control import RunControl

from support.problems import ArrayCase, TotalLimit, probabilities, random_case


@pytest.mark.parametrize("max_pairs_without_newton", [0, 20_000])
@pytest.mark.parametrize("shards", [1, 3])
def test_a_cap_takes_the_tied_customers_with_the_lowest_hashes(shards, max_pairs_without_newton):
    profit = np.repeat([2.0, 1.0], [20, 280])[:, None]
    case = ArrayCase(profit, cost=np.ones((300, 1)), segment=np.zeros(300, int))
    case.limits = [TotalLimit(case.count_of(0, 0), 100.0)]
    problem = case.problem(shards)
    solution = solver.solve(problem, 1e-6, RunControl())
    assert solution.has_ties
    ties = TieBreakingSettings(max_pairs_without_newton=max_pairs_without_newton)
    untied = break_ties(problem, solution, RunControl(), OptimizerSettings(tie_breaking=ties))

    shard = case.shard()
    expected = np.zeros(300)
    expected[np.argsort(shard.pair_uniforms() - 9 * shard.profit)[:100]] = 1
    assert probabilities(untied.policy) == pytest.approx(expected)

    # The stored duals repeat that choice, except perhaps for the one customer who sets them.
    duals, jitter = untied.tie_break
    jittered = shard._replace(profit=shard.profit - jitter * shard.pair_uniforms())
    assert np.sum(best_choices(jittered, None, problem.pricing(duals)).selected != expected) <= 1


@pytest.mark.parametrize("seed", range(4))
def test_breaking_ties_keeps_the_optimum_and_does_not_depend_on_the_shards(seed):
    case = random_case(seed, customers=400)
    case.profit = case.profit.round()
    case.cost = np.ceil(case.cost) / 2
    policies = []
    for shards in (1, 3):
        problem = case.problem(shards)
        untied = break_ties(problem, solver.solve(problem, 1e-8, RunControl()), RunControl())
        policies.append(probabilities(untied.policy))
    value, violation = case.value_and_violation(policies[0])
    assert violation < 1e-7 and value == pytest.approx(case.optimum())
    assert policies[0] == pytest.approx(policies[1], abs=1e-6)


def test_continuous_profits_have_no_ties():
    assert not solver.solve(random_case(0).problem(), 1e-8, RunControl()).has_ties
