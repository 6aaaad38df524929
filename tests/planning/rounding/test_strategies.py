"""The settings alone decide which rounding strategy comes first, and none is skipped wrongly."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from earmark import Campaign, Volume
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.priorities.policy import best_policy
from earmark._planning.rounding import strategies
from earmark._planning.rounding.state import RoundingState
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.rounding import MipSettings, RoundingSettings

from support import reference
from support.planning import dataset_of, list_of


def knapsack():
    rng = np.random.default_rng(0)
    customers = pl.DataFrame({"profit": rng.uniform(1, 2, 30), "cost": rng.uniform(1, 2, 30)})
    budget = Volume(of="cost", max=11.3)
    return Campaign(customers=customers, actions=["a"], maximize="profit", volume=[budget])


def best_knapsack():
    return reference.optimum(knapsack(), whole=True)


@pytest.mark.parametrize("max_pairs_first", [0, 500], ids=["repair first", "MIP first"])
def test_either_order_proves_the_best_list(max_pairs_first):
    rounding = RoundingSettings(mip=MipSettings(max_pairs_first=max_pairs_first))
    _, assignment = list_of(knapsack(), PlanningSettings(rounding=rounding))
    assert assignment.audit.value == pytest.approx(best_knapsack())
    assert assignment.upper_bound == pytest.approx(best_knapsack())


def test_repair_alone_keeps_the_rules_but_proves_only_the_policys_bound():
    rounding = RoundingSettings(mip=MipSettings(max_pairs=0, max_pairs_to_rescue=0))
    optimum, assignment = list_of(knapsack(), PlanningSettings(rounding=rounding))
    assert assignment.keeps_rules and assignment.audit.value > 0.95 * best_knapsack()
    assert assignment.upper_bound == optimum.upper_bound > best_knapsack()


def test_a_hardened_campaign_is_rounded_even_if_it_has_no_bound(monkeypatch):
    campaign = knapsack().replace(volume=[Volume(name="budget", of="cost", max=11.3, penalty=4)])
    find_optimum = strategies.find_optimum
    monkeypatch.setattr(
        strategies,
        "find_optimum",
        lambda *given, **keys: replace(find_optimum(*given, **keys), dual_bound=None),
    )
    with dataset_of(campaign) as (dataset, control):
        optimum = best_policy(dataset, control, SolveOptions())
        state = RoundingState(optimum, control, RoundingSettings())
        assert 0 < state.incumbent.best.audit.value < best_knapsack() - 0.01
        strategies.round_with_soft_rules_hard(state)
    assert state.incumbent.best.audit.value == pytest.approx(best_knapsack())
