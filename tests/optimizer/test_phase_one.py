"""Phase one on aggregated units, against HiGHS on the plain program."""

from dataclasses import replace

import numpy as np
import pytest

from earmark._optimizer.feasibility.phase_one import PhaseOne, ray_if_doubtful
from earmark._optimizer.pricing.passes import find_farkas_ray
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.settings.feasibility import FeasibilitySettings
from earmark._runtime.control import RunControl

from support.problems import TotalLimit, infeasible_case, probabilities, random_arrays, random_case


def crowded_case(seed, **keys):
    """Return a case with floors and budgets, of which some subsets can hold and others cannot."""
    case = random_arrays(seed, min_options=seed % 3 == 2, max_options=1 + seed % 2, **keys)
    rng = np.random.default_rng(seed)
    case.limits = [TotalLimit(case.cost_of(), 80.0)]
    for segment in range(4):
        case.limits.append(TotalLimit(case.cost_of(segment), rng.uniform(25, 45)))
        case.limits += [
            TotalLimit(case.count_of(segment, option), rng.uniform(10, 26), sign=-1.0)
            for option in (1, 2)
        ]
    return case


@pytest.mark.parametrize("seed", range(3))
def test_each_subset_of_the_rows_is_decided_as_highs_decides_it(seed):
    case = crowded_case(seed)
    problem = case.problem(shards=3)
    phase_one = PhaseOne(problem, RunControl())
    rng = np.random.default_rng(seed)
    verdicts = set()
    for size in (13, 3, 10, 5, 8):
        index = np.sort(rng.choice(len(case.limits), size, replace=False))
        verdict = phase_one.decide(index, guess=rng.random(len(case.limits)))
        subset = replace(case, limits=[case.limits[row] for row in index])
        assert verdict.is_feasible == (subset.optimum() is not None)
        if not verdict.is_feasible:
            assert find_farkas_ray(problem, verdict.farkas_ray) is not None
            assert not np.delete(verdict.farkas_ray, index).any()
        verdicts.add(verdict.is_feasible)
    assert verdicts == {True, False}


@pytest.mark.parametrize(("seed", "options", "newton_rows"), [(0, 3, 200), (1, 3, 0), (2, 12, 0)])
def test_the_least_violation_is_that_of_highs(seed, options, newton_rows):
    case = crowded_case(seed, options=options)
    case.similar = {1: 1.05}
    case.profit = 0 * case.profit
    case.limits[1:] = [
        limit._replace(penalty=1.0 + row % 3) for row, limit in enumerate(case.limits[1:])
    ]
    problem = case.problem(shards=2)
    settings = OptimizerSettings(feasibility=FeasibilitySettings(max_newton_rows=newton_rows))
    phase_one = PhaseOne(problem, RunControl(), settings)
    rows = problem.rows
    assert phase_one.decide(np.flatnonzero(rows.hard), guess=np.zeros(len(rows))).is_feasible

    solution = phase_one.least_violation(rows, max_gap=1e-6, guess=np.ones(len(rows)))
    value, hard_violation = case.value_and_violation(probabilities(solution.policy))
    assert value < 0 and value == pytest.approx(case.optimum(), abs=1e-5)
    assert hard_violation < 1e-6


def test_a_question_that_runs_out_of_rounds_stays_open():
    case = crowded_case(0)
    settings = OptimizerSettings(feasibility=FeasibilitySettings(max_rounds=0))
    phase_one = PhaseOne(case.problem(), RunControl(), settings)
    verdict = phase_one.decide(np.arange(3), guess=np.zeros(len(case.limits)))
    assert not verdict.is_feasible and verdict.farkas_ray is None


@pytest.mark.parametrize(
    ("case", "dual", "runs", "finds_a_ray"),
    [
        (infeasible_case(0), 100.0, True, True),
        (random_case(0), 100.0, True, False),
        (infeasible_case(0), 1.0, False, False),
        (replace(random_case(0), limits=[]), 100.0, False, False),
    ],
    ids=["infeasible", "feasible", "small duals", "sending nothing keeps the rows"],
)
def test_a_solve_runs_phase_one_only_when_in_doubt(case, dual, runs, finds_a_ray):
    problem = case.problem()
    messages = []
    control = RunControl(progress=messages.append)
    ray = ray_if_doubtful(problem, np.full(len(problem.rows), dual), control, DEFAULT_SETTINGS)
    assert bool(messages) == runs and (ray is not None) == finds_a_ray
