"""The feature matrix: each command, on campaigns in which every two features meet.

Each answer must match an independent linear program, or be refused in plain words.

`make test-bounds` runs this file with Numba's bounds checks on.
"""

import itertools
from dataclasses import replace
from functools import cache

import distributed
import highspy
import polars as pl
import pytest

import earmark
from earmark import InputError
from earmark._api import opening
from earmark._runtime.engines.threads import StreamingEngine

from support.campaigns import solve_until
from support.crossing import ACTIONS, CUSTOMERS, FEATURES, LOCKED_IN, World

FEASIBLE = [
    "",
    "households",
    "history long",
    "households history holdout soft",
    "households history holdout long soft",
    "bundles holdout soft",
    "bundles holdout long",
    "households history holdout long soft time",
    "columns locks launches households holdout",
    "columns locks launches bundles long",
    "columns locks priorities launches bundles holdout soft",
    "columns locks priorities launches households history holdout long soft time",
]
INFEASIBLE = [
    "infeasible households",
    "infeasible households history holdout long soft",
    "infeasible bundles long",
    "infeasible history time",
    "infeasible columns locks priorities launches",
]
REFUSED = ["bundles households", "bundles history", "bundles time"]

# `make test` runs these few worlds, and `make test-long` runs the others.
QUICK = {"", "households history holdout long soft", "infeasible bundles long", *REFUSED}


def worlds(names):
    """Run a test once for each of these sets of features, each with a seed of its own."""
    cases = [
        pytest.param(
            World(frozenset(name.split()), seed),
            id=name or "plain",
            marks=[] if name in QUICK else [pytest.mark.long],
        )
        for seed, name in enumerate(names)
    ]
    return pytest.mark.parametrize("world", cases)


@cache
def solved(world):
    return earmark.solve(world.campaign)


@cache
def held_out(world):
    """Return the held-out ids. They depend on ids or homes alone, so any campaign shows them."""
    if not world.has("holdout"):
        return []
    by = "home" if world.draws_households else "id"
    keys = {"id": "id", "actions": ["x"], "maximize": 1, "holdout": "20%", "seed": 0}
    drawn = earmark.solve(earmark.Campaign(customers=world.people, holdout_by=by, **keys)).holdout
    return [id for id in drawn["id"] if not (world.has("locks") and id in LOCKED_IN)]


def share_contacted(assignment, world):
    """Return the share contacted among those who could have been held out, and were not."""
    exempt = LOCKED_IN if world.has("locks") else []
    contacted = set(assignment["id"]) - set(exempt)
    return len(contacted) / (CUSTOMERS - len(held_out(world)) - len(exempt))


def has_plans(world):
    return any(map(world.has, ["households", "history", "time"]))


def near(optimum):
    return None if optimum is None else pytest.approx(optimum, rel=1e-5)


def assert_right(result, world):
    best = world.optimum(held_out(world))
    if best is None:
        assert result.status == "infeasible" and result.assignment is None
        return
    assert result.status == "optimal" and result.keeps_rules and result.warnings == []
    assert result.objective == near(best)
    assert world.broken(result.assignment) == set()
    assert not set(result.assignment["id"]) & set(held_out(world))


def test_every_two_features_meet():
    together = [set(name.split()) for name in FEASIBLE + INFEASIBLE + REFUSED]
    for pair in itertools.combinations(FEATURES, 2):
        assert any(set(pair) <= features for features in together), pair


@worlds(FEASIBLE + INFEASIBLE)
def test_solve_in_memory(world):
    assert_right(solved(world), world)


@pytest.mark.parametrize("step", ["pricing the rules", "rounding"])
@worlds(FEASIBLE)
def test_a_stopped_solve(world, step, tmp_path):
    result = solve_until(step, world.campaign, out=tmp_path)
    assert result.status == "stopped"
    if step == "rounding" or not world.has("priorities"):
        assert result.keeps_rules
    if result.keeps_rules:
        assert world.broken(result.assignment) == set()
        assert not set(result.assignment["id"]) & set(held_out(world))
        assert (result.holdout is not None) == world.has("holdout")
        assert earmark.load(tmp_path).why("C031")["actions"]


@worlds(FEASIBLE + INFEASIBLE)
def test_solve_from_disk(world, monkeypatch, tmp_path):
    monkeypatch.setattr(
        opening, "choose_engine", lambda inputs, options, control: StreamingEngine(2, control)
    )
    assert_right(earmark.solve(world.campaign, out=tmp_path), world)


@pytest.fixture(scope="module")
def client():
    with distributed.Client(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        set_as_default=False,
    ) as client:
        yield client


@pytest.mark.long
@worlds(FEASIBLE + INFEASIBLE)
def test_solve_on_a_cluster(world, client, tmp_path):
    assert_right(earmark.solve(world.campaign, client=client, out=tmp_path), world)


@worlds(FEASIBLE + INFEASIBLE)
@pytest.mark.parametrize("method", ["pdlp", "highs"])
def test_solve_by_another_method(world, method):
    is_too_rough = method == "pdlp" and (world.has("launches") or world.has("priorities"))
    if has_plans(world) or is_too_rough:
        with pytest.raises(InputError, match="use the default method"):
            earmark.solve(world.campaign, method=method)
    else:
        assert_right(earmark.solve(world.campaign, method=method), world)


@worlds(INFEASIBLE)
def test_a_clash_has_just_the_rules_that_it_needs(world):
    clashes = solved(world).clashes
    assert clashes
    for clash in clashes:
        assert world.optimum(held_out(world), clash.rules) is None
        for rule in clash.rules:
            assert world.optimum(held_out(world), set(clash.rules) - {rule}) is not None


@worlds(FEASIBLE + INFEASIBLE)
def test_compare(world):
    objectives = dict(earmark.compare(world.campaign).table["campaign", "objective"].rows())
    rules = set(world.campaign.rules) | ({"locks"} & world.features)
    kept = {f"without {rule}": rules - {rule} for rule in rules}
    kept |= {"as given": rules, "without any rule": set()}
    for name, some in kept.items():
        assert objectives[name] == near(world.optimum(held_out(world), some))


@worlds(FEASIBLE + INFEASIBLE)
def test_frontier(world):
    budgets = [10.0, 400.0]
    curve = earmark.frontier(world.campaign, "budget", budgets).table["objective"].to_list()
    expected = [near(world.optimum(held_out(world), budget=budget)) for budget in budgets]
    assert curve == expected


@worlds(FEASIBLE + INFEASIBLE)
def test_export(world, tmp_path):
    earmark.export(world.campaign, tmp_path / "model.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    is_infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    expected = world.optimum(held_out(world), whole=has_plans(world))
    assert (None if is_infeasible else highs.getObjectiveValue()) == near(expected)


@worlds(FEASIBLE + INFEASIBLE)
def test_check(world):
    checked = earmark.check(world.campaign)
    covered = dict(checked.rules["name", "customers"].rows())
    rest = world.people.filter(~pl.col("id").is_in(held_out(world)))
    implied = ["locks"] * world.has("locks") + ["priority 1"] * world.has("priorities")
    assert list(covered) == [*world.campaign.rules, *implied] and checked.warnings == []
    assert covered["budget"] == len(rest)
    assert covered["opt-outs"] == len(rest.filter(opted_out="yes"))


@worlds(FEASIBLE)
def test_why(world):
    result = solved(world)
    given = world.as_matrix(result.assignment)
    opted_out = world.people["opted_out"].index_of("yes")
    for row in [opted_out, *range(0, CUSTOMERS, 30)]:
        customer = world.people.row(row, named=True)
        answer = result.why(customer["id"])
        assert answer["held_out"] == (customer["id"] in held_out(world))
        assert [entry["given"] for entry in answer["actions"]] == (given[row] > 0).tolist()
        if customer["opted_out"] == "yes" and not answer["held_out"]:
            assert answer["actions"][ACTIONS.index("letter")]["reason"].startswith("barred by")


@worlds(FEASIBLE)
def test_apply(world, tmp_path):
    solved(world).write(tmp_path)
    fresh = replace(world, seed=world.seed + 50)
    applied = earmark.apply(tmp_path, **fresh.tables)
    assert fresh.broken(applied.assignment, in_apply=True) == set()
    assert not set(applied.assignment["id"]) & set(held_out(fresh))
    if world.has("holdout"):
        assert set(applied.holdout["id"]) == set(held_out(fresh))
    earned = fresh.profit[fresh.as_matrix(applied.assignment) > 0]
    assert applied.objective == pytest.approx(earned.sum())
    assert applied.objective > 0.7 * fresh.optimum(held_out(fresh))


@worlds(FEASIBLE)
def test_live(world, tmp_path):
    """The solved customers arrive in reverse, since totals count the history of the solve."""
    tables = world.tables | {"customers": world.tables["customers"].reverse()}
    if world.has("priorities"):
        with pytest.raises(InputError, match="paced for one objective"):
            solved(world).live(tmp_path / "state.sqlite")
        return
    applied = earmark.apply(solved(world), **tables, live=tmp_path / "state.sqlite")
    assert world.broken(applied.assignment) == set()
    assert not set(applied.assignment["id"]) & set(held_out(world))
    assert applied.objective > 0.8 * world.optimum(held_out(world))


@worlds(FEASIBLE)
def test_an_applied_folder_is_explained_and_measured(world, tmp_path):
    fresh = replace(world, seed=world.seed + 50)
    applied = earmark.apply(solved(world), **fresh.tables, out=tmp_path)
    contacted = applied.assignment["id"].unique()
    assert any(entry["given"] for entry in earmark.load(tmp_path).why(contacted[0])["actions"])
    if world.has("holdout"):
        results = world.people.select("id", spend=2.0 * pl.col("id").is_in(contacted.implode()))
        measured = earmark.evaluate(results, sent=tmp_path, outcome="spend")
        assert measured.value == pytest.approx(2.0 * share_contacted(applied.assignment, fresh))


@worlds(FEASIBLE)
def test_evaluate_sent(world):
    result = solved(world)
    is_contacted = world.people["id"].is_in(result.assignment["id"].implode())
    results = world.people.select("id", spend=5.0 + 2.0 * is_contacted.cast(float))
    if not world.has("holdout"):
        with pytest.raises(InputError, match="had no holdout"):
            earmark.evaluate(results, sent=result, outcome="spend")
        return
    gain = 2.0 * share_contacted(result.assignment, world)
    assert earmark.evaluate(results, sent=result, outcome="spend").value == pytest.approx(gain)


@worlds(INFEASIBLE)
def test_without_a_list_there_is_nothing_to_explain_apply_or_measure(world):
    result = solved(world)
    for command in (
        lambda: result.why("C000"),
        lambda: earmark.apply(result, **world.tables),
        lambda: result.live("never made.sqlite"),
        lambda: earmark.evaluate(world.people, sent=result, outcome="zone"),
    ):
        with pytest.raises(InputError, match="ended infeasible"):
            command()


@worlds(REFUSED)
def test_bundles_with_contact_rules_are_refused_everywhere(world, tmp_path):
    campaign = world.campaign
    for command in (
        lambda: earmark.solve(campaign),
        lambda: earmark.check(campaign),
        lambda: earmark.compare(campaign),
        lambda: earmark.frontier(campaign, "budget", [1]),
        lambda: earmark.export(campaign, tmp_path / "model.mps"),
    ):
        with pytest.raises(InputError, match="cannot go with bundles"):
            command()
