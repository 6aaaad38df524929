"""The Newton phase: derivatives by finite differences, the KKT system by a dense solve."""

from dataclasses import replace

import numpy as np
import pytest

from earmark._optimizer.newton.barrier import Barrier
from earmark._optimizer.newton.evaluator import DualEvaluator
from earmark._optimizer.newton.kkt_system import KktSystem
from earmark._optimizer.newton.margins import has_many_ties
from earmark._optimizer.newton.path_following import estimate_duals, improving_estimates
from earmark._optimizer.newton.smoothed_dual import UnitSubset, smoothed_dual
from earmark._optimizer.pricing.passes import NO_SUMS, best_choices, dual_bound
from earmark._optimizer.problem.shard import Pricing
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.newton import KktSettings, NewtonSettings, SubsetSettings
from earmark._optimizer.settings.plans import ROUGH
from earmark._runtime.control import RunControl

from support.problems import WeekRules, infeasible_case, random_arrays, random_case


def smoothed_at(case, bin_duals, smoothing, week=None):
    shard = case.shard()
    plan_rules = week and week.as_arrays(shard, case.options)
    ones = np.ones(len(case.sizes))
    subset = UnitSubset(shard, plan_rules, weight=ones, fixed=NO_SUMS)
    return smoothed_dual(subset, Pricing(bin_duals, 1.0), smoothing * ones, 10_000, ROUGH)


def dense_hessian(smoothed):
    upper = np.zeros((len(smoothed.diagonal),) * 2)
    for entries in smoothed.off_diagonal:
        np.add.at(upper, (entries.row, entries.column), entries.value)
    return upper + upper.T + np.diag(smoothed.diagonal)


@pytest.mark.parametrize(
    ("keys", "week"),
    [
        ({}, None),
        ({"min_options": 1}, None),
        ({"max_options": 2}, None),
        ({"options": 6, "max_options": 6}, WeekRules()),
    ],
)
def test_the_gradient_and_the_hessian_match_finite_differences(keys, week):
    case = random_arrays(1, customers=300, segments=2, **keys)
    bin_duals = np.random.default_rng(0).uniform(0, 0.3, case.cost_of())
    smoothing = 0.1
    here = smoothed_at(case, bin_duals, smoothing, week)
    hessian = dense_hessian(here)
    assert here.near_ties > 10

    step = 1e-7
    for number, direction in enumerate(np.eye(len(bin_duals))):
        up = smoothed_at(case, bin_duals + step * direction, smoothing, week)
        down = smoothed_at(case, bin_duals - step * direction, smoothing, week)
        rise = up.value + up.regularizer - down.value - down.regularizer
        assert rise / (2 * step) == pytest.approx(-here.by_bin[number], abs=1e-4)
        assert (down.by_bin - up.by_bin) / (2 * step) == pytest.approx(hessian[number], abs=1e-4)


@pytest.mark.parametrize("smoothing", [0.5, 0.01])
def test_smoothing_raises_the_dual_function_only_for_near_ties(smoothing):
    case = random_arrays(0, customers=2000)
    bin_duals = np.full(case.cost_of(), 0.2)
    exact = best_choices(case.shard(), None, Pricing(bin_duals, 1.0))
    smoothed = smoothed_at(case, bin_duals, smoothing)
    assert 0 < smoothed.near_ties <= np.sum(exact.margin < smoothing)
    rise = smoothed.value + smoothed.regularizer - exact.value
    assert 0 < rise <= smoothed.near_ties * smoothing / 2


def test_a_sample_estimates_the_totals_and_screening_leaves_them_exact():
    case = random_case(0, customers=20_000)
    problem = case.problem(shards=2)
    evaluator = DualEvaluator(problem, SubsetSettings(), ROUGH)
    pricing = Pricing(np.full(problem.bin_count, 0.2), 1.0)
    assert evaluator.stride(0.2) > 1 == evaluator.stride(0.005)
    for smoothing, tolerance in ((0.2, 0.1 * case.sizes[0]), (0.005, 1e-8), (0.004, 1e-8)):
        whole = smoothed_at(case, pricing.bin_duals, smoothing)
        part = evaluator.evaluate(pricing, smoothing)
        assert part.by_bin == pytest.approx(whole.by_bin, abs=2 * tolerance)
    assert part.value == pytest.approx(whole.value)


@pytest.mark.parametrize("max_dense_block", [700, 4])
def test_the_kkt_solve_matches_a_dense_one_with_factors_or_conjugate_gradients(max_dense_block):
    case = random_case(0, customers=400)
    problem = case.problem()
    matrix = Barrier(problem.rows).matrix
    rng = np.random.default_rng(0)
    weight = rng.uniform(0.01, 0.1, matrix.shape[0])
    right = matrix.T @ rng.normal(size=matrix.shape[0])
    damping = np.full(problem.rows.total_count, 5.0)
    smoothed = smoothed_at(case, np.full(problem.bin_count, 0.2), 0.3)

    settings = KktSettings(max_dense_block, max_cg_steps=200, cg_reduction=1e-20)
    system = KktSystem(problem, matrix, settings)
    change = system.factor(weight, smoothed, damping)(right)
    assert system.is_iterative == (max_dense_block == 4)

    to_totals = problem.bins_to_totals.toarray()
    hessian = to_totals.T @ dense_hessian(smoothed) @ to_totals + np.diag(damping)
    reduced = matrix.T.toarray() * weight @ matrix.toarray()
    reduced[: len(hessian), : len(hessian)] += np.linalg.inv(hessian)
    assert reduced @ change == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_gives_a_bound_near_the_optimum_in_few_steps(seed):
    case = random_case(seed, customers=2000)
    problem = case.problem(shards=2)
    estimate = estimate_duals(problem, RunControl())
    assert estimate.farkas_ray is None and estimate.steps < 30
    assert 0 <= dual_bound(problem, estimate.duals) / case.optimum() - 1 < 1e-3


def test_a_warm_start_saves_steps_after_a_small_change():
    problem = random_case(0, customers=5000).problem()
    first = estimate_duals(problem, RunControl())
    changed = replace(problem, rows=problem.rows.tightened(0.01 * problem.rows.rhs))
    cold = estimate_duals(changed, RunControl())
    warm = estimate_duals(changed, RunControl(), first.warm_start)
    assert warm.steps < cold.steps
    assert dual_bound(changed, warm.duals) == pytest.approx(dual_bound(changed, cold.duals), 1e-3)


def test_the_estimates_improve_and_stop_at_the_step_limit():
    problem = random_case(0, customers=2000).problem()
    settings = OptimizerSettings(newton=NewtonSettings(max_steps=4))
    estimates = list(improving_estimates(problem, RunControl(), settings=settings))
    assert estimates[-1].steps == 4
    assert dual_bound(problem, estimates[-1].duals) < dual_bound(problem, estimates[0].duals)


def test_an_infeasible_problem_ends_with_a_farkas_ray():
    case = infeasible_case(0)
    assert case.optimum() is None
    assert estimate_duals(case.problem(), RunControl()).farkas_ray is not None


@pytest.mark.parametrize("digits", [0, 9])
def test_exact_ties_are_told_from_near_ties(digits):
    case = random_case(0, customers=1000)
    case.profit = case.profit.round(digits)
    problem = case.problem()
    pricing = problem.pricing(np.zeros(len(problem.rows)))
    assert has_many_ties(problem, pricing, NewtonSettings()) == (digits == 0)
