"""The restricted master, the rounds and the entry points, against HiGHS on the explicit LP."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from earmark._optimizer import direct, solver
from earmark._optimizer.column_generation.columns import NO_POOLING, refine_columns
from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.column_generation.master import DualBox, solve_master
from earmark._optimizer.column_generation.pooling import merge_into_pools
from earmark._optimizer.column_generation.pricer import Pricer
from earmark._optimizer.highs import blocks
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._optimizer.pricing.passes import best_choices, dual_bound, find_farkas_ray
from earmark._optimizer.sensitivity import smallest_duals
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.settings.column_generation import (
    BlockSettings,
    ColumnGenerationSettings,
    MasterSettings,
)
from earmark._runtime.control import RunControl

from support.problems import (
    ArrayCase,
    TotalLimit,
    WeekRules,
    infeasible_case,
    probabilities,
    random_arrays,
    random_case,
)


def assert_optimal(case, problem, solution, tolerance=1e-7):
    optimum = case.optimum()
    value, violation = case.value_and_violation(probabilities(solution.policy))
    assert violation < 1e-6
    assert value == pytest.approx(optimum, rel=tolerance)
    assert dual_bound(problem, solution.duals) == pytest.approx(optimum, rel=tolerance)


def blind_estimate(problem):
    rows = len(problem.rows)
    return DualEstimate(np.zeros(rows), may_bind=np.zeros(rows, bool), smoothing=1e-3)


def master_with_every_column(case, problem, high, **keys):
    """Solve the master with each unit as a pool of its own. Return its policy and its duals."""
    shard = case.shard()
    zeros = np.zeros(len(problem.rows))
    pricing = problem.pricing(zeros)
    base = best_choices(shard, None, pricing).selected
    everything = np.full(shard.units, 1e9)
    columns = refine_columns(shard, None, base, None, pricing, everything, NO_POOLING)
    base = problem.shards.per_shard([base])
    pooled = merge_into_pools(problem, base, problem.shards.per_shard([columns]), pricing)
    box = DualBox(zeros, zeros, zeros + high)
    master = solve_master(
        pooled.pools, problem.rows, box, RunControl(), problem.shards.engine, **keys
    )
    return pooled.policy(base, master.shares), master.duals


@pytest.mark.parametrize("min_rows_for_two_stages", [0, 1000])
@pytest.mark.parametrize("seed", range(6))
def test_a_master_with_every_column_is_the_whole_lp(seed, min_rows_for_two_stages):
    case = random_case(seed)
    problem = case.problem()
    settings = MasterSettings(min_rows_for_two_stages=min_rows_for_two_stages, long_row_share=0.5)
    policy, duals = master_with_every_column(case, problem, high=np.inf, settings=settings)
    value, violation = case.value_and_violation(probabilities(policy))
    assert violation < 1e-7
    assert (value, dual_bound(problem, duals)) == pytest.approx((case.optimum(),) * 2)


def test_the_box_on_the_duals_acts_as_a_penalty_on_the_rows():
    case = replace(random_case(0), similar={})
    policy, duals = master_with_every_column(case, case.problem(), high=0.05)
    soft = replace(case, limits=[limit._replace(penalty=0.05) for limit in case.limits])
    assert duals.max() == pytest.approx(0.05)
    assert soft.value_and_violation(probabilities(policy))[0] == pytest.approx(soft.optimum())


def test_like_units_share_a_pool_across_shards_and_a_pass_gives_the_dual_bound():
    case = random_case(0, customers=2000)
    case.profit = case.profit.round()
    case.cost[:] = 1.0
    pool_sizes = []
    for shards in (1, 3):
        problem = case.problem(shards)
        duals = problem.rows.feasible_duals(np.full(len(problem.rows), 0.25))
        first = Pricer(problem, duals, 0.3, len(duals), DEFAULT_SETTINGS).first_result
        assert first.dual_bound == pytest.approx(dual_bound(problem, duals))
        pool_sizes.append(first.pools.size.tolist())
    assert pool_sizes[0] == pool_sizes[1] and np.mean(pool_sizes[0]) > 5


@pytest.mark.parametrize("buckets", [64, 1, 0])
@pytest.mark.parametrize("seed", range(6))
def test_the_rounds_reach_the_optimum_from_duals_of_zero_with_pools_of_any_size(seed, buckets):
    case = random_case(seed)
    problem = case.problem(shards=2)
    settings = OptimizerSettings(
        column_generation=ColumnGenerationSettings(budgets_by_buckets=((buckets, np.inf),))
    )
    solution = generate_columns(
        problem, blind_estimate(problem), 0.0, RunControl(), settings=settings
    )
    assert_optimal(case, problem, solution)


def test_rounds_that_are_cut_short_still_give_a_true_bound():
    case = random_case(0)
    problem = case.problem()
    settings = OptimizerSettings(column_generation=ColumnGenerationSettings(max_rounds=3))
    solution = generate_columns(
        problem, blind_estimate(problem), 0.0, RunControl(), settings=settings
    )
    assert solution.iterations == 2
    assert dual_bound(problem, solution.duals) > case.optimum() + 1


@pytest.mark.parametrize("seed", range(3))
def test_the_rounds_end_with_a_farkas_ray_if_there_is_no_policy(seed):
    problem = infeasible_case(seed).problem()
    solution = generate_columns(problem, blind_estimate(problem), 1e-6, RunControl())
    assert solution.policy is None
    assert find_farkas_ray(problem, solution.farkas_ray) is not None


@pytest.mark.parametrize("solve", [solver.solve, direct.solve])
@pytest.mark.parametrize("seed", range(6))
def test_each_entry_point_finds_the_optimum_or_a_ray(solve, seed):
    case = random_case(seed, customers=600, segments=10)
    problem = case.problem(shards=3)
    assert_optimal(case, problem, solve(problem, 1e-7, RunControl()))
    assert solve(infeasible_case(seed).problem(), 1e-7, RunControl()).farkas_ray is not None


def test_a_master_in_blocks_gives_the_same_bits_on_any_number_of_threads(monkeypatch):
    succeeded = []
    iterate = blocks._benders_iterations

    def watched(program, linking, *others):
        result = iterate(program, linking, *others)
        succeeded.append(len(linking) > 0 and result.optimal)
        return result

    monkeypatch.setattr(blocks, "_benders_iterations", watched)
    case = random_arrays(0, customers=800, segments=40, similar={0: 1.1, 1: 1.3})
    case.limits = [TotalLimit(case.cost_of(segment), 10.0) for segment in range(40)]
    master = MasterSettings(blocks=BlockSettings(rows_per_block=30))
    settings = OptimizerSettings(column_generation=ColumnGenerationSettings(master=master))
    policies = []
    for threads in (1, 2):
        problem = case.problem(shards=4, threads=threads)
        solution = solver.solve(problem, 1e-7, RunControl(), settings=settings)
        policies.append(probabilities(solution.policy))
    assert_optimal(case, problem, solution)
    assert succeeded[0] and np.array_equal(*policies)


def test_under_plan_rules_the_optimum_is_the_best_mixture_of_allowed_plans():
    case = random_arrays(0, customers=40, options=6, max_options=4)
    case.limits = [TotalLimit(case.cost_of(), 45.0)]
    week = WeekRules()
    problem = case.problem()
    plan_rules = problem.shards.per_shard([week.as_arrays(case.shard(), case.options)])
    problem = replace(problem, plan_rules=plan_rules)
    solution = solver.solve(problem, 1e-7, RunControl(), thorough=True)

    plans = [week.allowed_plans(case, customer) for customer in range(40)]
    customer = np.repeat(np.arange(40), [len(own) for own in plans])
    plans = np.concatenate(plans)
    mixture = linprog(
        c=-np.nansum(plans * case.profit[customer], axis=1),
        A_ub=[np.sum(plans * case.cost[customer], axis=1)],
        b_ub=[45.0],
        A_eq=np.eye(40)[:, customer],
        b_eq=np.ones(40),
    )
    value, violation = case.value_and_violation(probabilities(solution.policy))
    assert violation < 1e-7
    assert (value, dual_bound(problem, solution.duals)) == pytest.approx((-mixture.fun,) * 2)


def test_polishing_uses_a_budget_that_is_under_the_masters_tolerance():
    profit = np.array([[2.0], [1.0]])
    case = ArrayCase(profit, cost=np.ones((2, 1)), segment=np.zeros(2, int))
    case.limits = [TotalLimit(case.cost_of(), 5e-11)]
    problem = case.problem()
    polished = solver.polish(problem, solver.solve(problem, 1e-6, RunControl()), RunControl())
    assert probabilities(polished.policy) == pytest.approx([5e-11, 0], rel=1e-4, abs=0)


def test_the_smallest_dual_of_a_cap_is_the_profit_of_the_next_customer():
    profit = np.array([[5.0], [4.0], [1.5], [1.0]])
    case = ArrayCase(profit, cost=np.ones((4, 1)), segment=np.zeros(4, int))
    case.limits = [TotalLimit(case.count_of(0, 0), 2.0)]
    problem = case.problem()
    solution = solver.solve(problem, 1e-6, RunControl())
    assert smallest_duals(problem, solution, RunControl()) == pytest.approx([1.5])


def test_duals_that_must_move_together_do_not_take_a_round_each():
    """A total cap barely leaves room for the minimums, and all duals start far too high."""
    segments = 40
    profit = -np.random.default_rng(0).uniform(1, 2, (2 * segments, 1))
    case = ArrayCase(profit, np.ones_like(profit), segment=np.arange(2 * segments) // 2)
    case.limits = [TotalLimit(case.count_of(k, 0), 0.5, sign=-1.0) for k in range(segments)]
    case.limits.append(TotalLimit(case.cost_of(), 0.5 * segments + 0.01))
    problem = case.problem()
    rows = segments + 1
    estimate = DualEstimate(
        duals=np.full(rows, 2000.0),
        may_bind=np.ones(rows, bool),
        smoothing=1.0,
        error_factor=np.linspace(1, 2, rows),
    )
    solution = generate_columns(problem, estimate, 0.0, RunControl())
    assert_optimal(case, problem, solution)
    assert solution.iterations < segments / 2
