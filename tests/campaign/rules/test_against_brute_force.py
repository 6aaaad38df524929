"""Check contact, conflict and requires rules, mixed with the others, against all plans listed."""

import highspy
import pytest

import earmark
from earmark._optimizer.pricing.passes import best_choices
from earmark._optimizer.problem.shard import Pricing
from earmark._optimizer.settings.plans import THOROUGH

from support.brute_force import keeps_rules, optima
from support.calendars import random_calendar
from support.planning import QUICK_ROUNDING, dataset_of, solve_with
from support.seeds import mostly_long


@pytest.mark.parametrize("seed", mostly_long(range(120), quick=5))
def test_policy_list_and_export(seed, tmp_path):
    campaign = random_calendar(seed)
    (mixture, whole) = optima(campaign)
    result = earmark.solve(campaign)
    earmark.export(campaign, tmp_path / "plain.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.readModel(str(tmp_path / "plain.mps"))
    highs.run()
    exported = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    assert (result.status == "infeasible") == (mixture is None)
    assert result.keeps_rules == (whole is not None) == exported
    if mixture is None:
        for clash in result.clashes:
            only = {name: campaign.rules[name] for name in clash.rules}
            assert optima(campaign.with_rules(only))[0] is None
            fewer = campaign.with_rules(dict(list(only.items())[1:]))
            assert optima(fewer)[0] is not None
        return
    assert result.status == "optimal"
    assert (result.objective, result.bound) == pytest.approx((mixture, mixture), abs=1e-6)
    if whole is not None:
        assert keeps_rules(campaign, result.assignment)
        assert result.summary["assignment"]["objective"] == pytest.approx(whole, abs=1e-6)
        assert highs.getObjectiveValue() == pytest.approx(whole, abs=1e-5)


@pytest.mark.parametrize("seed", mostly_long(range(200, 206), quick=1))
def test_larger_campaigns_where_only_near_ties_are_searched(seed):
    campaign = random_calendar(seed, customers=400, each=2.5)
    mixture = optima(campaign)[0]
    result = solve_with(campaign, QUICK_ROUNDING)
    assert result.objective == (mixture and pytest.approx(mixture, rel=1e-6))
    assert mixture is None or keeps_rules(campaign, result.assignment) == result.keeps_rules


@pytest.mark.parametrize("seed", mostly_long(range(300, 380), quick=8))
def test_branching_agrees_with_the_depth_first_search(seed):
    with dataset_of(random_calendar(seed, each=6)) as (dataset, _):
        [shard] = dataset.shards.items
        [plans] = dataset.plan_rules().items
    pricing = Pricing.with_zero_duals(shard)
    searched = best_choices(shard, plans, pricing, 0.7)
    branched = best_choices(shard, plans, pricing, 0.7, THOROUGH._replace(max_depth_first_nodes=0))
    assert branched.value == pytest.approx(searched.value)
    # Branching finds some other plan as its runner-up, though not always the next best one.
    assert (branched.margin >= searched.margin - 1e-6).all()
