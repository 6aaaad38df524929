"""Soft rules that compare all segments: coordinate descent, and the master's fixed duals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from earmark._optimizer import solver
from earmark._optimizer.column_generation.working_rows import WorkingRows
from earmark._optimizer.newton.coordinate_descent import CoordinateDescent
from earmark._optimizer.newton.path_following import DualEstimate, estimate_duals
from earmark._optimizer.pricing.passes import dual_bound, find_farkas_ray
from earmark._optimizer.settings.column_generation import WorkingRowSettings
from earmark._optimizer.settings.newton import CoordinateDescentSettings
from earmark._runtime.control import RunControl

from support.problems import TotalLimit, dense_case, probabilities


def assert_solved(case, start=None):
    problem = case.problem(shards=2)
    assert problem.rows.dense.any()
    solution = solver.solve(problem, 0.0, RunControl(), start)
    value, violation = case.value_and_violation(probabilities(solution.policy))
    assert violation < 1e-6
    assert np.all(solution.duals <= problem.rows.penalty)
    assert (value, dual_bound(problem, solution.duals)) == pytest.approx(
        (case.optimum(),) * 2, rel=1e-7
    )


def test_only_many_soft_comparisons_are_dense():
    case = dense_case(0)
    rows = case.problem().rows
    assert np.flatnonzero(~rows.dense).tolist() == list(range(len(case.limits)))
    assert not replace(rows, penalty=np.full(len(rows), np.inf)).dense.any()
    assert not dense_case(0, segments=5).problem().rows.dense.any()


def test_the_descent_finds_the_minimum_of_the_quadratic_model():
    rng = np.random.default_rng(0)
    rows = dense_case(0, segments=14).problem().rows
    dense = rows.take(np.flatnonzero(rows.dense))
    totals = rng.uniform(20, 40, rows.total_count)
    root = rng.normal(size=(rows.total_count,) * 2)
    hessian = root @ root.T + 50 * np.eye(len(root))
    start = dense.penalty / 2

    def model(duals):
        change = dense.transposed @ (duals - start)
        value = duals @ dense.rhs + change @ (hessian @ change / 2 - totals)
        return value, -dense.excess(totals - hessian @ change)

    box = np.c_[np.zeros(len(dense)), dense.penalty]
    best = minimize(model, start, jac=True, bounds=box, tol=1e-14)
    undamped = CoordinateDescentSettings(
        sweeps=300, damping_per_total=0, damping_per_customer=0, min_near_ties=0
    )
    descent = CoordinateDescent(rows, undamped)
    step = descent.step(
        descent.feasible_duals(start), totals, sparse.csr_array(hessian), smoothing=1.0
    )
    assert model(step.duals.by_row)[0] == pytest.approx(best.fun, rel=1e-6)
    assert step.duals.by_total == pytest.approx(dense.transposed @ step.duals.by_row)
    assert step.totals == pytest.approx(
        totals - hessian @ (dense.transposed @ (best.x - start)), 1e-3
    )


@pytest.mark.long
def test_the_master_starts_with_a_few_rows_for_each_total():
    case = dense_case(0, customers=2400, segments=60, penalty=0.003)
    problem = case.problem()
    rows = problem.rows
    estimate = estimate_duals(problem, RunControl())
    assert 0 <= dual_bound(problem, estimate.duals) / case.optimum() - 1 < 1e-3

    working = WorkingRows(rows, estimate.duals, estimate.may_bind, WorkingRowSettings())
    assert len(working.index) < 5 * 2 * 60 < np.count_nonzero(estimate.duals) / 2
    left_out = np.setdiff1d(np.arange(len(rows)), working.index)
    assert working.fixed_duals[left_out] == pytest.approx(estimate.duals[left_out])
    assert not working.fixed_duals[working.index].any()


@pytest.mark.parametrize(
    "ratio", [1.2, *(pytest.param(r, marks=pytest.mark.long) for r in (0.95, 1))]
)
@pytest.mark.parametrize(("seed", "penalty"), [(0, 0.001), (1, 0.03), (2, 1e4)])
def test_the_default_method_finds_the_optimum(seed, penalty, ratio):
    assert_solved(dense_case(seed, ratio, penalty))


def test_a_problem_may_have_no_other_rows():
    assert_solved(replace(dense_case(0), limits=[]))


def test_exact_ties_do_no_harm():
    case = dense_case(1)
    assert_solved(replace(case, profit=case.profit.round(), cost=np.ones(case.cost.shape)))


@pytest.mark.parametrize("share_of_penalty", [0.0, 2.0])
def test_the_rounds_correct_fixed_duals_that_are_far_off(share_of_penalty):
    case = dense_case(0)
    rows = case.problem().rows
    duals = share_of_penalty * case.similarity_penalty * rows.dense
    assert_solved(case, DualEstimate(duals, may_bind=duals > 0, smoothing=0.01))


def test_a_warm_start_resumes_with_the_dense_duals():
    problem = dense_case(0).problem()
    cold = estimate_duals(problem, RunControl())
    warm = estimate_duals(problem, RunControl(), cold.warm_start)
    assert warm.steps < cold.steps
    assert dual_bound(problem, warm.duals) == pytest.approx(dual_bound(problem, cold.duals), 1e-3)


def test_the_other_rows_can_still_prove_infeasibility():
    case = dense_case(0)
    case.limits.append(TotalLimit(case.cost_of(0), 2.0))
    assert case.optimum() is None
    problem = case.problem()
    ray = solver.solve(problem, 1e-6, RunControl()).farkas_ray
    assert find_farkas_ray(problem, ray) is not None
    assert not ray[problem.rows.dense].any()
