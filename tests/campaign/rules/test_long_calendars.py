"""Check units that have far too many plans to list against the plain 0/1 program."""

import highspy
import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Contact, SolverError
from earmark._optimizer.plans import branch_and_bound, search
from earmark._optimizer.problem.shard import CandidateColumns, choice_with_shares
from earmark._optimizer.settings.plans import THOROUGH
from earmark._planning.verify import bounds

from support.long_calendars import PlainProgram, long_calendar
from support.planning import dataset_of
from support.seeds import mostly_long

# These are the first seeds, without those whose plain program takes seconds to solve.
SEEDS = [0, 1, 2, 4, 5, 6, 8, 9, 10, 11, 13, 14, 16, 18, 19, 21, 22, 26, 27, 28, 29, 30, 31, 33]


@pytest.mark.parametrize("seed", mostly_long(SEEDS, quick=2))
def test_the_list_and_the_bound(seed):
    campaign = long_calendar(seed)
    program = PlainProgram(campaign)
    best = program.best(gap=1e-5)
    result = earmark.solve(campaign)
    if best is None:
        assert not result.keeps_rules
        return
    assert result.status == "optimal" and program.allows(result.assignment)
    assert result.bound >= best * (1 - 1e-9)
    assert result.summary["assignment"]["objective"] >= best * (1 - 1e-3)


@pytest.mark.parametrize("seed", mostly_long(range(12), quick=3))
def test_the_two_searches_agree_on_households_with_dozens_of_items(seed):
    with dataset_of(long_calendar(seed)) as (dataset, _):
        [shard] = dataset.shards.items
        [plans] = dataset.plan_rules().items
    # This price leaves each unit at most about 40 pairs that earn something.
    share_left = min(40 / shard.max_unit_pairs, 1.0)
    profit = shard.profit - np.quantile(shard.profit, 1 - share_left)
    patient = THOROUGH._replace(max_depth_first_items=62, max_depth_first_nodes=10**6)
    enumerated = search.find_best_plan(shard, plans, profit, patient)
    branched = search.find_best_plan(
        shard, plans, profit, patient._replace(max_depth_first_nodes=0)
    )
    assert enumerated.best_value == pytest.approx(branched.best_value)


def test_a_plan_with_a_tiny_share_keeps_its_unit_split():
    columns = CandidateColumns(
        unit=np.array([0]),
        unit_indptr=np.array([0, 2]),
        base_level=np.array([1, 0]),
        max_level=np.array([1, 1]),
        indptr=np.array([0, 2, 3]),
        pair=np.array([0, 1, 2]),
    )
    choice = choice_with_shares(np.zeros(3, np.int8), columns, share=np.array([1.0, 1e-10]))
    assert not choice.selected.any() and choice.probabilities().tolist() == [1.0, 1.0, 1e-10]


@pytest.mark.parametrize("seed", mostly_long([2, 5, 6, 9, 10, 11, 13, 19], quick=1))
def test_export_and_apply_keep_the_same_rules(seed, tmp_path):
    campaign = long_calendar(seed)
    earmark.export(campaign, tmp_path / "plain.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "plain.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(PlainProgram(campaign).best(), rel=2e-4)

    rescored = campaign.scores.with_columns(pl.col("profit").reverse())
    tables = {"customers": campaign.customers, "scores": rescored, "history": campaign.history}
    applied = earmark.apply(earmark.solve(campaign), **tables)
    assert PlainProgram(campaign.replace(volume=[])).allows(applied.assignment)


def one_firm(members, days, **keys):
    profit = np.random.default_rng(0).random(members * days).round(4)
    scores = {
        "id": np.repeat(range(members), days),
        "offer": np.tile(range(days), members),
        "profit": profit,
    }
    return Campaign(
        scores=pl.DataFrame(scores),
        customers=pl.DataFrame({"id": range(members), "home": 0}),
        catalog=pl.DataFrame({"offer": range(days), "day": range(days)}),
        id="id",
        action_column="offer",
        day="day",
        maximize="profit",
        **keys,
    )


def test_a_firm_of_thousands_gets_its_best_contacts_of_each_day():
    campaign = one_firm(3000, 4, max_actions="any", contact=Contact(per="home", max=25, days=1))
    by_day = campaign.scores["profit"].to_numpy().reshape(-1, 4)
    result = earmark.solve(campaign)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.sort(by_day, axis=0)[-25:].sum())


def knapsacks():
    """Make a campaign whose profits are so near to the costs that the best plan is hard to find."""
    campaign = one_firm(3, 60, max_actions="any")
    cost = np.random.default_rng(1).integers(100, 900, 60) / 100
    return campaign.replace(
        catalog=campaign.catalog.with_columns(cost=cost),
        scores=campaign.scores.with_columns(
            profit=pl.Series(np.tile(cost, 3)) + pl.col("profit") / 100
        ),
        contact=Contact(of="cost", max=31.27),
    )


@pytest.mark.long
def test_a_search_that_is_cut_short_keeps_a_true_bound_and_says_so(monkeypatch):
    own_search = branch_and_bound.search_by_branching

    def with_no_effort(shard, rules, profit, max_margin, units, effort, ranked):
        none = effort._replace(work_per_item=0, shared_work=0, max_work_per_unit=0)
        own_search(shard, rules, profit, max_margin, units, none, ranked)

    monkeypatch.setattr(branch_and_bound, "search_by_branching", with_no_effort)
    monkeypatch.setattr(search, "_worth_proving", lambda *_: [])
    campaign = knapsacks()
    program = PlainProgram(campaign)
    result = earmark.solve(campaign)
    assert (result.status, result.summary["stopped_by"]) == ("stopped", "plan search")
    assert result.objective < program.best(gap=1e-5) <= result.bound
    assert result.gap > 1e-6 and any("not proven to be the best" in w for w in result.warnings)
    assert program.allows(result.assignment)


def test_a_search_that_understates_its_bound_is_caught(monkeypatch):
    def overlooking_the_best_pair(shard, plans, profit, settings):
        without_it = np.where(profit == profit.max(), -1.0, profit)
        return search.find_best_plan(shard, plans, without_it, settings)

    monkeypatch.setattr(bounds, "find_best_plan", overlooking_the_best_pair)
    with pytest.raises(SolverError, match="failed its check by HiGHS"):
        earmark.solve(one_firm(2, 40, max_actions="any", contact=Contact(max=3, days=7)))
