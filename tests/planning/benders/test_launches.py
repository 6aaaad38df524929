"""Launches agree with HiGHS on the plain program, and hold in every command."""

import itertools
import json

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, InputError, Launch, Volume
from earmark._optimizer.solution import Solution
from earmark._planning.benders.search import Trial
from earmark._planning.lp.optimum import Optimum
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.benders import BendersSettings, EffortSettings

from support.campaigns import solve_until
from support.planning import (
    SMALL_SHARDS,
    policy_of,
    seeds,
    solve_with,
)
from support.steering import draw


def benders(**settings):
    return PlanningSettings(benders=BendersSettings(**settings))


def assert_right(case, result):
    if (optima := case.optima()) is None:
        assert result.status == "infeasible" and result.clashes
        return
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optima[-1], rel=2e-6, abs=1e-6)
    assert result.bound >= optima[-1] - 1e-6
    if (of_lists := case.optima(whole=True)) is not None:
        listed = result.summary["assignment"]
        assert case.worth(case.as_matrix(result.assignment)) == pytest.approx(listed["objective"])
        assert listed["objective"] == pytest.approx(of_lists[-1], rel=1e-3)
        assert listed["bound"] >= of_lists[-1] - 1e-6


@pytest.mark.parametrize("seed", seeds(25, 55, quick=[28, 29, 30]))
def test_against_the_plain_program(seed):
    case = draw(seed, "launches")
    assert_right(case, earmark.solve(case.campaign))


@pytest.mark.parametrize("seed", seeds(200, 210, quick=[201]))
def test_with_households(seed):
    case = draw(seed, "launches", "households")
    assert_right(case, earmark.solve(case.campaign))


@pytest.mark.parametrize("seed", seeds(55, 63, quick=[55]))
def test_with_a_mip_master_and_several_shards(seed):
    case = draw(seed, "launches", "locks")
    settings = benders(max_enumerated_launches=0)
    assert_right(case, solve_with(case.campaign, settings, layout=SMALL_SHARDS))


@pytest.mark.parametrize("never", [-1e9, -3e38])
@pytest.mark.parametrize("max_enumerated", [0, 20])
def test_scores_that_mean_never_where_everyone_must_get_something(never, max_enumerated):
    profit = np.random.default_rng(0).normal(1, 1, (60, 6))
    profit[:5, [0, 1, 2]] = never
    profit[5:10, [2, 3, 4]] = never
    names = list("abcdef")
    campaign = Campaign(
        customers=pl.DataFrame(profit, names),
        actions=names,
        maximize="{action}",
        min_actions=1,
        launch=Launch(cost=10, at_most=2),
    )
    choices = itertools.combinations_with_replacement(range(6), 2)
    optimum = max(profit[:, list(two)].max(axis=1).sum() - 10 * len(set(two)) for two in choices)
    result = policy_of(campaign, benders(max_enumerated_launches=max_enumerated))
    assert result.status == "optimal" and result.objective == pytest.approx(optimum)


def offers(customers=400, **keys):
    """Return a campaign in which each customer likes one of four offers, and `e` a little."""
    taste = np.arange(customers) % 4
    profit = np.c_[
        np.where(taste[:, None] == np.arange(4), [4.0, 3, 2, 1], -1), np.full(customers, 0.5)
    ]
    people = pl.DataFrame(profit, list("abcde")).with_columns(id=np.arange(customers), route=taste)
    keys = {"launch": Launch(name="jobs", cost=50, at_most=2)} | keys
    return Campaign(customers=people, id="id", actions=list("abcde"), maximize="{action}", **keys)


def test_the_summary_and_the_report_say_what_each_earns_against_its_cost(tmp_path):
    result = earmark.solve(offers(), out=tmp_path)
    assert result.objective == pytest.approx(400 + 300 - 100) and result.warnings == []
    launches = json.loads((tmp_path / "summary.json").read_text())["launches"]
    assert [each["label"] for each in launches if each["launched"]] == ["a", "b"]
    assert launches[0] == {
        **{"rule": "jobs", "label": "a", "launched": True},
        **{"sent": 100, "cost": 50, "objective": 400},
    }
    assert result.summary["reasons"]["c"]["barred"] == 400
    cells = "".join(f"<td>{cell}" for cell in ["100", "400", "50", "350"])
    assert cells in (tmp_path / "report.html").read_text().replace(".00", "")


def test_a_cost_to_minimize_includes_the_setup():
    costs = pl.DataFrame({"near": [1, 1, 5, 5], "far": [4, 4, 2, 2]})
    base = Campaign(customers=costs, actions=costs.columns, minimize="{action}", min_actions=1)
    assert earmark.solve(base.replace(launch=Launch(cost=3))).objective == pytest.approx(12)
    assert earmark.solve(base.replace(launch=Launch(cost=10))).objective == pytest.approx(22)


def test_what_was_not_launched_is_closed_to_every_decision(tmp_path):
    result = earmark.solve(offers(holdout="20%", seed=0))
    assert result.holdout["c"].sum() == 0 and result.holdout["a"].sum() > 0
    id = result.assignment.filter(a=1)["id"][0]
    keen = {"id": id, "a": 1, "b": 0, "c": 1e9, "d": 0, "e": 0}
    assert result.decide(keen) == ["a"]
    assert result.live(tmp_path / "state.sqlite").decide(keen) == ["a"]
    assert earmark.apply(result, customers=pl.DataFrame(keen)).assignment["c"].sum() == 0
    assert result.why(id)["actions"][2]["reason"] == "not launched by `jobs`, so it is closed"


def test_a_route_that_the_solve_never_saw_is_closed():
    result = earmark.solve(offers(launch=Launch(name="routes", per="route", cost=150)))
    new = {"id": 999, "a": 9, "b": 0, "c": 0, "d": 0, "e": 0}
    assert result.decide(new | {"route": 0}) == ["a"]
    assert result.decide(new | {"route": 3}) == []
    with pytest.warns(UserWarning, match="never saw route 7, so it is closed"):
        assert result.decide(new | {"route": 7}) == []


def test_frontier_and_compare():
    curve = earmark.frontier(offers(), "jobs", range(5)).table["objective"]
    assert curve.to_list() == pytest.approx([0, 350, 600, 750, 800])
    table = earmark.compare(offers()).table
    assert dict(table["campaign", "objective"].rows()) == pytest.approx(
        {"as given": 600, "without jobs": 1000, "ranked by profit": 800}
    )


def test_a_clash_with_launches_names_just_the_rules_that_it_needs():
    volume = [
        Volume(name="reach", actions=["a", "b", "c"], per="action", min=1),
        Volume(name="bystander", max=300),
    ]
    [clash] = earmark.solve(offers(volume=volume)).clashes
    assert clash.rules == ["reach", "jobs"]
    assert "`jobs` launches at most 2" in clash.reason and "`at_most`" in clash.remedy[0]


def test_a_minimum_for_every_route_launches_them_all_at_once():
    campaign = offers(launch=Launch(per="id", cost=10), volume=Volume(per="id", min=1))
    result = policy_of(campaign, benders(max_trials=2))
    assert result.status == "optimal" and result.objective == pytest.approx(1000 - 4000)


@pytest.mark.long
def test_a_search_that_is_cut_short_keeps_a_true_bound():
    cut_short = 0
    for case in (draw(seed, "launches", "households") for seed in range(210, 216)):
        result = solve_with(case.campaign, benders(max_trials=1))
        if result.status == "stopped" and result.objective is not None:
            cut_short += 1
            assert result.summary["stopped_by"] == "launch search" and result.gap > 1e-6
            assert result.objective - 1e-6 <= case.optima()[-1] <= result.bound + 1e-6
    assert cut_short


def test_forty_offers_against_every_choice_of_two():
    rng = np.random.default_rng(0)
    profit = rng.normal(size=(2000, 3)) @ rng.normal(size=(3, 40))
    profit[:5, 7] = -1e9
    setup = rng.uniform(100, 900, 40)
    names = [f"offer_{k}" for k in range(40)]
    campaign = Campaign(
        customers=pl.DataFrame(profit, names),
        catalog=pl.DataFrame({"action": names, "setup": setup}),
        maximize="{action}",
        launch=Launch(cost="setup", at_most=2),
    )
    pairs = map(list, itertools.combinations(range(40), 2))
    optimum = max(profit[:, two].max(axis=1).clip(0).sum() - setup[two].sum() for two in pairs)
    result = policy_of(campaign)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum)


def rival_offers():
    """Return a campaign that may launch four of 14 offers, and its optimum by brute force."""
    rng = np.random.default_rng(3)
    profit = rng.lognormal(0, 0.5, (150, 14)) * (rng.random((150, 14)) < 0.3)
    names = [f"offer_{k}" for k in range(14)]
    campaign = Campaign(
        customers=pl.DataFrame(profit, names),
        actions=names,
        maximize="{action}",
        launch=Launch(cost=2, at_most=4),
    )
    choices = np.array(list(itertools.combinations(range(14), 4)))
    return campaign, profit[:, choices].max(axis=2).sum(axis=0).max() - 8


IMPATIENT = benders(
    effort=EffortSettings(looser_tolerances=(1e-3, 0.09), max_allowances=10**6, min_allowance=1.0)
)


def test_a_long_search_settles_for_a_looser_tolerance_and_says_so(tmp_path):
    campaign, optimum = rival_offers()
    result = solve_with(campaign, IMPATIENT, out=tmp_path)
    assert result.status == "optimal" and 1e-3 < result.gap <= 0.09
    assert 0.99 * optimum <= result.objective <= optimum + 1e-9 < result.bound
    assert json.loads((tmp_path / "summary.json").read_text())["tolerance"] == 0.09
    assert "chosen to a tolerance of 9%" in (tmp_path / "report.html").read_text()


def test_a_search_that_runs_out_of_work_stops_with_a_list_and_a_true_bound():
    campaign, optimum = rival_offers()
    result = solve_with(campaign, benders(effort=EffortSettings(max_allowances=0)))
    assert result.summary["stopped_by"] == "launch search" and result.keeps_rules
    assert result.objective <= optimum + 1e-9 < result.bound


def test_a_stated_tolerance_is_never_loosened():
    campaign, optimum = rival_offers()
    result = solve_with(campaign, IMPATIENT, tolerance=1e-6)
    assert result.status == "optimal" and result.gap <= result.summary["tolerance"] == 1e-6
    assert result.objective == pytest.approx(optimum)


@pytest.mark.parametrize("step", ["launches: pricing", "launches: tried"])
def test_a_stop_gives_a_list_that_keeps_the_launch_rules(step):
    launch = Launch(cost=50, min=150, at_most=3)
    people = offers().customers.with_columns(a=pl.col("a").clip(0.6))
    campaign = offers(launch=launch, volume=Volume(max=350)).replace(customers=people)
    result = solve_until(step, campaign)
    sent = result.assignment.select(list("abcde")).sum().to_numpy()[0]
    assert result.status == "stopped" and result.keeps_rules
    assert 0 < sent.sum() <= 350 and np.all((sent == 0) | (sent >= 150))


def test_a_choice_without_a_dual_bound_may_still_be_the_best():
    unproven = Optimum(compiled=None, status="stopped", solution=Solution(), solved_at=0.0)
    assert Trial(np.array([True]), unproven, setup_cost=5.0).upper_bound == np.inf


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"launch": {}}, "give `cost`, `min` or `at_most`"),
        ({"launch": {"cost": -1}}, "`cost`: cannot be negative"),
        ({"launch": {"at_most": 1.5}}, "expected a whole number"),
        ({"launch": {"cost": {"z": 1}}}, "unknown action 'z'"),
        ({"launch": {"cost": {"a": 1}, "per": "route"}}, '`per` must include "action"'),
        ({"launch": {"cost": "id", "per": "route"}}, "'id' of `cost` varies within route"),
        ({"personalize_by": "route"}, "`launch` does not go with `personalize_by`"),
    ],
)
def test_a_faulty_launch_rule_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        earmark.check(offers(**keys))


def test_a_blank_setup_cost_is_refused():
    catalog = pl.DataFrame({"action": list("abcde"), "setup": [1, 2, None, 4, 5]})
    with pytest.raises(InputError, match="the launch 'c' has no `cost`"):
        earmark.check(offers(catalog=catalog, launch=Launch(cost="setup")))


def test_a_soft_maximum_does_not_make_a_choice_infeasible():
    """Only `b` has enough customers for the floor, and it must pass its soft maximum by five."""
    table = pl.DataFrame({"a": [100.0] * 4 + [None] * 16, "b": 1 + np.arange(20) / 100})
    campaign = Campaign(
        customers=table,
        actions=["a", "b"],
        maximize="{action}",
        volume=[Volume(min=10), Volume(per="action", max=5, penalty=2)],
        launch=Launch(at_most=1),
    )
    optimum = policy_of(campaign)
    assert optimum.status == "optimal"
    assert optimum.objective == pytest.approx(table["b"].tail(10).sum() - 2 * 5)
