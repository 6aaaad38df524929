"""Each method of the plan search, against an enumeration of all plans."""

import numpy as np
import pytest

from earmark._optimizer.highs.plan_mip import solve_plan_mip
from earmark._optimizer.plans.ranking import MAX_PLANS
from earmark._optimizer.plans.search import SKIPPED, find_best_plan, find_plans, find_plans_again
from earmark._optimizer.settings.plans import CAREFUL

from support.problems import WeekRules, random_arrays

WEEK = WeekRules()
BRANCH_AND_BOUND = CAREFUL._replace(max_depth_first_nodes=0)
NO_WORK = BRANCH_AND_BOUND._replace(work_per_item=0, shared_work=0, max_work_per_unit=0)


def week_case(seed, customers=25):
    """Return a shard, its plan rules, and each customer's plan values in falling order."""
    case = random_arrays(seed, customers, options=7, min_options=seed % 2, max_options=4)
    values = [
        np.sort(WEEK.allowed_plans(case, customer) @ np.nan_to_num(case.profit[customer]))[::-1]
        for customer in range(customers)
    ]
    shard = case.shard()
    return shard, WEEK.as_arrays(shard, case.options), values


def assert_plans_are_allowed_and_valued_rightly(shard, ranked):
    for unit in range(shard.units):
        pairs = slice(*shard.indptr[unit : unit + 2])
        cost = np.zeros(7)
        cost[shard.option[pairs]] = shard.amounts[0, pairs]
        for rank in range(ranked.plan_count[unit]):
            has_pair = ranked.plan_bits[pairs] >> rank & 1
            plan = np.bincount(shard.option[pairs], has_pair, 7)
            assert WEEK.allows(plan, cost)
            assert has_pair @ shard.profit[pairs] == pytest.approx(ranked.value[unit, rank])


@pytest.mark.parametrize("seed", range(4))
def test_the_depth_first_search_ranks_the_best_plans_within_the_margin(seed):
    shard, plan_rules, values = week_case(seed)
    ranked = find_plans(shard, plan_rules, shard.profit, 0.8, MAX_PLANS, CAREFUL)
    assert ranked.is_exhaustive.all()
    assert_plans_are_allowed_and_valued_rightly(shard, ranked)
    for unit, own in enumerate(values):
        expected = own[own > own[0] - 0.8][:MAX_PLANS]
        assert ranked.value[unit, : ranked.plan_count[unit]] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_branch_and_bound_proves_the_best_plan_and_finds_runners_up(seed):
    shard, plan_rules, values = week_case(seed)
    ranked = find_plans(shard, plan_rules, shard.profit, 0.8, MAX_PLANS, BRANCH_AND_BOUND)
    best = [own[0] for own in values]
    assert not ranked.is_exhaustive.any() and ranked.plan_count.max() > 2
    assert ranked.best_value == pytest.approx(best)
    assert ranked.upper_bound == pytest.approx(best)
    assert_plans_are_allowed_and_valued_rightly(shard, ranked)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("finds_runners_up", [True, False])
def test_the_margin_that_branch_and_bound_proves_is_true(seed, finds_runners_up):
    shard, plan_rules, values = week_case(seed)
    effort = BRANCH_AND_BOUND._replace(finds_runners_up=finds_runners_up)
    ranked = find_plans(shard, plan_rules, shard.profit, 0.8, 2, effort)
    margin = np.array([own[0] - own[1] if len(own) > 1 else np.inf for own in values])
    proven = ranked.proven_margin(0.8)
    assert (proven <= margin + 1e-9).all() and (proven > 0).sum() >= 5
    assert ranked.plan_count.max() == 1 + finds_runners_up


@pytest.mark.parametrize("options", [61, 62, 63])
def test_a_unit_at_the_size_of_a_bitmask_gets_its_best_plans(options):
    case = random_arrays(0, 1, options=options, min_options=0, max_options=2)
    case.profit[:] = 1 + np.random.default_rng(0).permutation(options)
    shard = case.shard()
    no_limits = WEEK.as_arrays(shard, options)._replace(
        limit_days=np.empty(0, np.int64),
        conflict_days=np.empty(0, np.int64),
        requirement_scope=np.empty(0, np.int64),
    )
    ranked = find_plans(shard, no_limits, shard.profit, 1.5, MAX_PLANS, CAREFUL)
    assert ranked.value[0, : ranked.plan_count[0]].tolist() == [2 * options - 1, 2 * options - 2]
    assert ranked.is_exhaustive[0] == (options <= 62)


@pytest.mark.parametrize("seed", range(2))
def test_a_search_without_work_keeps_a_true_bound_and_highs_closes_its_gap(seed):
    shard, plan_rules, values = week_case(seed, customers=8)
    best = np.array([own[0] for own in values])
    short = find_best_plan(shard, plan_rules, shard.profit, NO_WORK)
    assert short.gap.max() > 0.01
    assert (short.best_value <= best + 1e-9).all() and (best <= short.upper_bound + 1e-9).all()

    closed = find_best_plan(shard, plan_rules, shard.profit, NO_WORK._replace(uses_highs=True))
    assert closed.best_value == pytest.approx(best)
    assert closed.upper_bound == pytest.approx(best)
    assert_plans_are_allowed_and_valued_rightly(shard, closed)


@pytest.mark.parametrize("seed", range(2))
def test_the_plain_integer_program_has_the_same_optimum(seed):
    shard, plan_rules, values = week_case(seed, customers=6)
    result = solve_plan_mip(shard, plan_rules, shard.profit, None)
    best = sum(own[0] for own in values)
    assert (result.selected @ shard.profit, result.upper_bound) == pytest.approx((best, best))


@pytest.mark.parametrize(("least", "most"), [(0.0, 3.01), (2.95, 3.01), (2.95, np.inf)])
def test_highs_proves_the_best_plan_under_a_limit_on_a_few_different_costs(least, most):
    options = 45
    costs = np.array([0.02, 0.08, 0.65])
    case = random_arrays(0, 1, options=options, min_options=0, max_options=options)
    case.cost[:] = costs[np.arange(options) % 3]
    noise = np.random.default_rng(0).uniform(1, 1.001, options)
    case.profit[:] = case.cost * noise * (1 if np.isfinite(most) else -1)
    shard = case.shard()
    spend_only = WEEK.as_arrays(shard, options)._replace(
        limit_min=np.array([[0.0], [least]]),
        limit_max=np.array([[np.inf], [most]]),
        conflict_scope=np.empty(0, np.int64),
        requirement_scope=np.empty(0, np.int64),
    )
    result = solve_plan_mip(shard, spend_only, shard.profit, None)

    # The best plan takes some number of the best pairs of each cost.
    earned = [np.r_[0, np.sort(shard.profit[k::3])[::-1].cumsum()] for k in range(3)]
    counts = np.indices((16, 16, 16)).reshape(3, -1)
    spend = (costs @ counts).round(2)
    value = sum(earned[k][counts[k]] for k in range(3))
    best = value[(least <= spend) & (spend <= most)].max()
    assert (result.selected @ shard.profit, result.upper_bound) == pytest.approx((best, best))


@pytest.mark.parametrize("seed", range(4))
def test_skipping_known_plans_changes_no_result_as_the_profits_drift(seed):
    shard, plan_rules, _ = week_case(seed)
    if seed == 2:  # Without a requirement, the search may ignore the pairs that lose much.
        plan_rules = plan_rules._replace(
            requirement_scope=np.empty(0, np.int64), may_be_required=np.zeros(7, bool)
        )
    rng = np.random.default_rng(seed)
    profit = shard.profit - 0.5
    max_margin = np.full(shard.units, 0.05)
    known = None
    skipped = 0
    for _ in range(25):
        profit = profit + rng.normal(0, 0.04, len(profit))
        ranked, known = find_plans_again(shard, plan_rules, profit, max_margin, known, CAREFUL, 0.5)
        afresh = find_plans(shard, plan_rules, profit, max_margin, MAX_PLANS, CAREFUL)
        assert ranked.plan_count.tolist() == afresh.plan_count.tolist()
        assert ranked.selected.tolist() == afresh.selected.tolist()
        assert ranked.best_value == pytest.approx(afresh.best_value)
        skipped += np.mean(known.reduced_profit != profit) / 25
    assert 0.2 < skipped < 0.95


def test_a_skipped_unit_gets_no_plan():
    shard, plan_rules, _ = week_case(0, customers=4)
    max_margin = np.array([0, SKIPPED, 0, SKIPPED])
    ranked = find_plans(shard, plan_rules, shard.profit, max_margin, 1, CAREFUL)
    assert ranked.plan_count.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("seed", range(2))
def test_all_three_methods_agree_under_a_minimum_and_past_contacts(seed):
    shard, plan_rules, _ = week_case(seed, customers=6)
    # Everyone had a contact the day before the week, and has already spent 0.5 of at least 2.
    plan_rules = plan_rules._replace(
        limit_min=np.array([[0.0], [2.0]]),
        past_from=np.array([[0], [1]]),
        past_to=np.array([[1], [2]]),
        past_day=np.array([-1, 0]),
        past_slot=np.zeros(2, np.int64),
        past_amount=np.array([1.0, 0.5]),
        may_be_required=np.ones(7, bool),
    )
    profit = shard.profit - 0.8
    enumerated = find_best_plan(shard, plan_rules, profit, CAREFUL)
    branched = find_best_plan(shard, plan_rules, profit, BRANCH_AND_BOUND)
    by_highs = solve_plan_mip(shard, plan_rules, profit, None)
    assert enumerated.selected.tolist() == branched.selected.tolist() == by_highs.selected.tolist()
    spend = np.add.reduceat(enumerated.selected * shard.amounts[0], shard.indptr[:-1])
    assert ((spend >= 1.5) & (spend <= 3.0)).all()
