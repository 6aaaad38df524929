"""Branching on the counts of tiny segments gives a true bound on all lists, and often the best."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from earmark import Campaign, Similarity, Volume
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.rounding import BranchingSettings

from support import reference
from support.planning import QUICK_ROUNDING, list_of, seeds

NO_BRANCHING = PlanningSettings(
    rounding=replace(QUICK_ROUNDING.rounding, branching=BranchingSettings(max_depth=0))
)


def stores(sizes, actions=("a",), seed=0, volume=()):
    """Return a campaign in which any two stores' shares of an action are within 25%."""
    rng = np.random.default_rng(seed)
    store = np.repeat(np.arange(len(sizes)), sizes)
    profits = {action: rng.normal(0.4, 1, len(store)) for action in actions}
    return Campaign(
        customers=pl.DataFrame({"store": store, **profits}),
        actions=list(actions),
        maximize="{action}",
        max_actions=len(actions),
        volume=list(volume),
        similarity=[Similarity(between="store", per="action", ratio=1.25)],
    )


@pytest.mark.parametrize("actions", ["a", "ab"])
def test_stores_of_two_and_three_leave_only_the_empty_list(actions):
    """A half is not within 25% of a third or of two thirds, and the cap rules out everyone."""
    campaign = stores([2, 3, *[40] * 10], actions, volume=[Volume(per="action", max="70%")])
    optimum, assignment = list_of(campaign, QUICK_ROUNDING)
    assert optimum.objective > 100
    assert assignment.keeps_rules and assignment.audit.value == 0
    assert assignment.upper_bound == pytest.approx(0, abs=1e-6)


def test_a_minimum_then_leaves_no_list():
    campaign = stores([2, 3, *[40] * 10], volume=[Volume(of="a", min=1), Volume(max="70%")])
    _, assignment = list_of(campaign, QUICK_ROUNDING)
    assert assignment.upper_bound == -np.inf


@pytest.mark.parametrize("seed", seeds(0, 20, quick=[0, 2]))
def test_no_list_beats_the_bound(seed):
    rng = np.random.default_rng(seed)
    sizes = [*rng.integers(2, 6, size=2), *rng.integers(10, 30, size=7)]
    campaign = stores(sizes, seed=seed, volume=[Volume(max=f"{rng.integers(25, 90)}%")])
    best = reference.optimum(campaign, whole=True)
    _, assignment = list_of(campaign, QUICK_ROUNDING)
    assert assignment.keeps_rules
    assert assignment.upper_bound >= best - 1e-6


def test_repair_lowers_the_counts_where_a_budget_rules_out_raising_them():
    """The store of two can have a share of 0.5 or 1. The budget pays for 0.76, and not for 0.8."""
    campaign = stores([2, *[40] * 10])
    customers = campaign.customers.with_columns(a=pl.col("a").abs() + 0.1, cost=2.0)
    campaign = campaign.replace(customers=customers, volume=[Volume(of="cost", max=1.52 * 402)])
    best = reference.optimum(campaign, whole=True)
    _, assignment = list_of(campaign, NO_BRANCHING)
    assert assignment.keeps_rules and assignment.audit.value == pytest.approx(best)
