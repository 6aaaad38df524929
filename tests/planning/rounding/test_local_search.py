"""The local search meets exact sums, limits its work by its gains, and keeps its list on a stop."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from earmark import Campaign, Similarity, Volume
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.priorities.policy import best_policy
from earmark._planning.rounding import repair
from earmark._planning.rounding.strategies import round_optimum
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.rounding import LocalSearchSettings, RepairSettings
from earmark._runtime.control import RunControl

from support import reference
from support.planning import QUICK_ROUNDING, dataset_of, list_of, seeds

ACTIONS = list("abc")
IMPROVING = "improving the list"


def stores(*volume, count=3000, segments=100, seed=0, **keys):
    rng = np.random.default_rng(seed)
    columns = {"store": rng.integers(segments, size=count)}
    for j, action in enumerate(ACTIONS):
        columns[f"profit_{action}"] = rng.normal(1 - j / 4, 1.2, count)
        columns[f"cost_{action}"] = (rng.uniform(0.5, 1.5, count) * (1 + j)).round(4)
    return Campaign(
        customers=pl.DataFrame(columns),
        actions=ACTIONS,
        maximize="profit_{action}",
        volume=list(volume),
        **keys,
    )


def store_budgets(**limits):
    return Volume(of="cost_{action}", per="store", **limits)


def rounded(campaign, search, stop_at=None):
    """Return the optimum, its list, and rounding's messages. A message may end in `stop_at`."""
    messages = []

    def note(message):
        messages.append(message)
        if stop_at and message.endswith(stop_at):
            raise KeyboardInterrupt

    settings = replace(QUICK_ROUNDING.rounding, local_search=search)
    with dataset_of(campaign, control=RunControl(progress=note)) as (dataset, control):
        optimum = best_policy(dataset, control, SolveOptions())
        assignment = round_optimum(optimum, control, settings)
    assert bool(control.stopped_by) == bool(stop_at)
    return optimum, assignment, messages


@pytest.mark.parametrize("seed", seeds(0, 4, quick=[0]))
def test_each_store_spends_its_allowance_to_the_fourth_decimal(seed):
    campaign = stores(store_budgets(min=200, max=200), segments=10, seed=seed)
    search = LocalSearchSettings(base_work=100_000_000, max_work_without_gain=0)
    optimum, assignment, _ = rounded(campaign, search)
    assert assignment.keeps_rules
    assert assignment.audit.value > 0.99 * optimum.upper_bound


@pytest.mark.long
def test_the_search_ends_after_the_work_that_it_may_spend_without_a_gain():
    calls = []
    for work in (1_000_000, 30_000_000):
        search = LocalSearchSettings(max_work_without_gain=work, work_per_call=1)
        campaign = stores(store_budgets(max=15), count=600, segments=20)
        _, assignment, messages = rounded(campaign, search)
        assert assignment.keeps_rules
        calls.append(sum(message.endswith(IMPROVING) for message in messages))
    assert 0 < 5 * calls[0] < calls[1]


def test_a_stop_keeps_the_list_that_the_search_has_found():
    campaign = stores(store_budgets(min=14.5, max=15))
    optimum, assignment, _ = rounded(campaign, LocalSearchSettings(work_per_call=1), IMPROVING)
    assert assignment.keeps_rules
    assert assignment.audit.value > 0.9 * optimum.upper_bound


def test_a_stop_before_repair_gives_the_policy_rounded_down():
    campaign = stores(store_budgets(max=15))
    optimum, assignment, _ = rounded(campaign, LocalSearchSettings(), "rounding to whole customers")
    assert assignment.keeps_rules
    assert assignment.audit.value > 0.9 * optimum.upper_bound


@pytest.mark.parametrize(
    "keys",
    [
        {"volume": [store_budgets(max=15), Volume(per="action", max="25%")]},
        {"volume": [Volume(max="50%")], "similarity": [Similarity(between="store", ratio=1.3)]},
    ],
    ids=["budgets", "similarity"],
)
def test_the_shortcuts_for_thousands_of_rows_lose_little(keys, monkeypatch):
    campaign = stores(count=1200, segments=30).replace(**keys)
    rounding = replace(
        QUICK_ROUNDING.rounding,
        repair=RepairSettings(max_lp_rows=0),
        local_search=replace(QUICK_ROUNDING.rounding.local_search, max_units_for_all_moves=0),
    )
    monkeypatch.delattr(repair, "solve_candidate_lp")
    _, assignment = list_of(campaign, PlanningSettings(rounding=rounding))
    assert assignment.keeps_rules
    assert assignment.audit.value > 0.985 * reference.optimum(campaign)
