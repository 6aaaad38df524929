"""`gain_if_removed` agrees with real solves of the campaign without each rule."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Conflict, Contact, Launch, Requires, Similarity, Volume
from earmark._api import opening
from earmark._planning.lp.optimum import Optimum
from earmark._planning.settings.analysis import RuleCostSettings
from earmark._runtime.engines.threads import StreamingEngine
from earmark._serving.migrations.output_folders import upgrade_summary

from support.planning import (
    QUICK_ROUNDING,
    solve_with,
)

# These settings treat a few thousand customers as a large campaign.
SAMPLING = replace(
    QUICK_ROUNDING,
    rule_costs=RuleCostSettings(max_sample_pairs=8000, max_pairs_searched=0),
)

CATALOG = pl.DataFrame(
    {
        "action": ["news", "sale", "letter", "call"],
        "day": [1, 3, 5, 7],
        "cost": [0.1, 0.2, 1.0, 3.0],
    }
)
ACTIONS = CATALOG["action"].to_list()


def campaign(count, **keys):
    rng = np.random.default_rng(0)
    zone = rng.integers(3, size=count)
    profit = rng.normal([1.0, 1.0, 1.5, 2.0], 1.5, (count, 4))
    profit[:, 1] += zone - 1.0
    people = pl.DataFrame(profit, [f"p_{action}" for action in ACTIONS]).with_columns(
        id=np.arange(count),
        home=np.arange(count) // 2,
        cell=np.arange(count) // 3,
        zone=zone,
        urgent=rng.integers(3, size=count),
        opted_out=rng.random(count) < 0.1,
        vip=np.arange(count) < 20,
    )
    usual = {"id": "id", "day": "day", "maximize": "p_{action}", "max_actions": 2}
    return Campaign(customers=people, catalog=CATALOG, **usual | keys)


def budget(count, **keys):
    return Volume(name="budget", of="cost", max=0.9 * count, **keys)


def on_totals(count):
    return {
        "volume": [
            budget(count),
            Volume(name="ban", where={"opted_out": True}, max=0),
            Volume(name="soft", actions=["news"], max=0.2 * count, penalty=0.5),
            Volume(name="roomy", actions=["call"], max=count),
        ],
        "similarity": [Similarity(name="fair", between="zone", actions=["sale"], ratio=1.1)],
    }


def within_units(count):
    earlier = np.arange(0, count, 5)
    return {
        "volume": [budget(count)],
        "contact": [
            Contact(name="a home", per="home", actions=["news"], max=1),
            Contact(name="vip", where={"vip": True}, max=0),
        ],
        "conflict": [Conflict(name="rest", first=["news"], then=["sale"], days=5)],
        "requires": [Requires(name="write first", actions=["call"], needs=["letter"], days=5)],
        "history": pl.DataFrame({"id": earlier, "action": "news", "day": 0}),
        "locks": pl.DataFrame({"id": range(20, 50), "action": "letter", "give": "yes"}),
        "holdout": "10%",
        "seed": 1,
    }


def two_rules(count):
    return {"volume": [budget(count), Volume(name="news", actions=["news"], max=0.2 * count)]}


KINDS = {
    "on totals": on_totals,
    "within units": within_units,
    "groups": lambda count: on_totals(count) | {"personalize_by": "cell"},
    "minimize": lambda count: (
        two_rules(count)
        | {"maximize": None, "minimize": "p_{action}", "min_actions": 1}
        | {"volume": [budget(0.5 * count), Volume(name="news", actions=["news"], max=0.1 * count)]}
    ),
    "priorities": lambda count: (
        two_rules(count) | {"maximize": [{"letter": "urgent"}, "p_{action}"]}
    ),
    "give up": lambda count: KINDS["priorities"](count) | {"give_up": "20%"},
    "launch": lambda count: {
        "volume": [budget(count)],
        "contact": [Contact(name="a home", per="home", actions=["news"], max=1)],
        "locks": pl.DataFrame({"id": range(20, 50), "action": "news", "give": "no"}),
        "launch": Launch(name="offers", cost=0.05 * count, at_most=3),
    },
}


def gains(result):
    return {rule["rule"]: rule["gain_if_removed"] for rule in result.summary["rules"]}


def real_gains(campaign):
    table = earmark.compare(campaign).table
    sign = -1 if campaign.minimize else 1
    changes = dict(table.select("campaign", "change").rows())
    names = [*campaign.rules, *([] if campaign.locks is None else ["locks"])]
    return {name: sign * changes[f"without {name}"] for name in names}


def kinds(*quick):
    """Return all kinds of campaign as test parameters, all but the `quick` ones marked as long."""
    return [pytest.param(kind, marks=() if kind in quick else pytest.mark.long) for kind in KINDS]


@pytest.mark.parametrize("kind", kinds("on totals", "within units", "priorities"))
def test_a_small_campaign_is_solved_again(kind):
    small = campaign(150, **KINDS[kind](150))
    found = gains(solve_with(small, QUICK_ROUNDING))
    real = real_gains(small)
    assert {name: found[name] for name in real} == pytest.approx(real, rel=1e-3, abs=1e-3)
    ranked = [gain for gain in found.values() if gain is not None]
    assert ranked == sorted(ranked, reverse=True) and sum(map(bool, real.values())) >= 2


@pytest.mark.parametrize("kind", kinds("on totals"))
def test_a_large_campaign_is_estimated_from_a_sample(kind):
    large = campaign(12_000, **KINDS[kind](12_000))
    result = solve_with(large, SAMPLING)
    real = real_gains(large)
    found = {name: gains(result)[name] for name in real}
    assert found == pytest.approx(real, rel=0.15, abs=1e-3 * abs(result.objective))
    assert "an estimated" in str(result) and result.summary["rules"][0]["gain_kind"] != "exact"


@pytest.mark.long
def test_a_sample_does_not_overlook_a_tiny_segment_that_holds_everyone_back():
    count = 40_000
    profit = np.random.default_rng(2).random(count)
    profit[:2] = -1e6
    people = pl.DataFrame({"p": profit, "region": np.where(np.arange(count) < 2, "isle", "main")})
    held_back = Campaign(
        customers=people,
        actions=["mail"],
        maximize="p",
        volume=[Volume(name="cap", max=count / 2)],
        similarity=[Similarity(name="fair", between="region", gap=0.1)],
    )
    assert gains(solve_with(held_back, SAMPLING)) == pytest.approx(real_gains(held_back), rel=0.15)


@pytest.mark.long
def test_the_estimate_is_the_same_from_disk(monkeypatch, tmp_path):
    large = campaign(4000, **within_units(4000))
    in_memory = gains(solve_with(large, SAMPLING))
    monkeypatch.setattr(
        opening, "choose_engine", lambda inputs, options, control: StreamingEngine(2, control)
    )
    assert gains(solve_with(large, SAMPLING, out=tmp_path)) == in_memory


def test_rules_that_back_each_other_up_cost_nothing_alone_but_much_together():
    people = pl.DataFrame({"p_a": [5.0] * 100, "p_b": [3.0] * 100})
    result = earmark.solve(
        Campaign(
            customers=people,
            actions=["a", "b"],
            maximize="p_{action}",
            max_actions=2,
            contact=[Contact(name="one", max=1)],
            conflict=[Conflict(name="either", first=["a"], then=["b"])],
        )
    )
    assert gains(result) == {"one": 0.0, "either": 0.0}
    assert result.summary["cost_of_rules"] == pytest.approx(300)
    assert "Cost of the rules: 300" in str(result)


def test_of_many_rules_the_costliest_are_solved_for_and_the_rest_bounded():
    rng = np.random.default_rng(1)
    profit = rng.random((40, 10)) * np.arange(1, 41)[:, None]
    people = pl.DataFrame({"p_a": profit.ravel(), "shop": np.repeat(range(40), 10)})
    caps = [Volume(name=f"shop {k}", where={"shop": k}, max=4) for k in range(40)]
    result = earmark.solve(
        Campaign(customers=people, actions=["a"], maximize="p_{action}", volume=caps)
    )
    left_out = np.sort(profit)[:, :6].sum(axis=1)
    assert gains(result) == pytest.approx({f"shop {k}": left_out[k] for k in range(40)})
    kinds = [rule["gain_kind"] for rule in result.summary["rules"]]
    assert (kinds[0], kinds[-1]) == ("exact", "upper bound")


def test_where_the_rows_need_a_large_sample_one_rule_is_solved_for_and_the_rest_bounded():
    large = campaign(2000, **on_totals(2000))
    costs = RuleCostSettings(min_work=0, min_pairs_per_row=10**6, min_pairs_per_total=10**6)
    rules = solve_with(large, replace(QUICK_ROUNDING, rule_costs=costs)).summary["rules"]
    real = real_gains(large)
    costly = [rule for rule in rules if real[rule["rule"]] > 1e-3]
    (solved,) = [rule for rule in costly if rule["gain_kind"] != "upper bound"]
    assert solved["gain_if_removed"] == pytest.approx(real[solved["rule"]], rel=1e-3)
    assert len(costly) > 1
    assert all(rule["gain_if_removed"] > real[rule["rule"]] - 1e-3 for rule in costly)


@pytest.mark.parametrize(("gap", "kind"), [(0.0, "exact"), (1e-3, "estimate")])
def test_no_gain_is_exact_if_the_optimum_has_a_loose_gap(gap, kind, monkeypatch):
    monkeypatch.setattr(Optimum, "gap", gap)
    rules = solve_with(campaign(150, **on_totals(150)), QUICK_ROUNDING).summary["rules"]
    assert {rule["gain_kind"] for rule in rules} == {kind}


def test_running_out_of_time_leaves_the_figures_out_and_the_answer_optimal():
    settings = replace(QUICK_ROUNDING, rule_costs=RuleCostSettings(max_share_of_time_left=0.0))
    result = solve_with(campaign(150, **two_rules(150)), settings, time_limit=600)
    assert result.status == "optimal" and set(gains(result).values()) == {None}
    assert "`budget` is at its limit" in str(result)


def test_a_summary_without_these_figures_still_opens():
    result = solve_with(campaign(150, **two_rules(150)), QUICK_ROUNDING)
    old = json.loads(json.dumps(result.summary))
    del old["cost_of_rules"]
    for rule in old["rules"]:
        del rule["gain_if_removed"], rule["gain_kind"]
    opened = earmark.Result(upgrade_summary(old))
    assert set(gains(opened).values()) == {None}
    assert "without those on totals" in str(opened) and "budget" in opened._repr_html_()
