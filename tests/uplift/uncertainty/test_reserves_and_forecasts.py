"""Reserves on predicted payments, the scores' errors, and the forecast, on synthetic vouchers."""

import json

import highspy
import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit

import earmark
from earmark._campaign.data.actions.actions import Slots
from earmark._campaign.data.scores.score_errors import ActionRisk, CostError, Risk
from earmark._campaign.rules.kinds.volume.reserve import Reserve

from support.planning import QUICK_ROUNDING, solve_with

VOUCHER = 10.0
BUDGET = 2000.0
DESIGN = {"treatment": "arm", "control": "none", "outcome": "bought", "features": ["x"]}


def chance(x, has_voucher):
    return expit(-2 + 0.5 * np.asarray(x) + 1.2 * has_voucher)


def estimated(seed, rows=6000, **options):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    given = rng.random(rows) < 0.5
    bought = rng.random(rows) < chance(x, given)
    arm = np.where(given, "mail", "none")
    trial = pl.DataFrame({"x": x, "arm": arm, "bought": bought, "paid": VOUCHER * bought * given})
    ids = np.arange(3000)
    new = pl.DataFrame({"id": ids, "x": rng.normal(size=3000), "home": ids // 2, "shop": ids % 3})
    return earmark.estimate(trial, customers=new, margin=40, paid="paid", **DESIGN, **options)


@pytest.fixture(scope="module")
def estimate():
    return estimated(seed=0)


@pytest.fixture(scope="module")
def scores(estimate):
    return estimate.scores


def campaign(table, rule=None, **keys):
    budget = {"name": "budget", "of": "cost_{action}", "max": BUDGET} | (rule or {})
    usual = {"customers": table, "id": "id", "actions": ["mail"], "maximize": "profit_{action}"}
    return earmark.Campaign(**usual | keys, volume=[budget])


def solve(campaign):
    return solve_with(campaign, QUICK_ROUNDING)


def reserve_of(result):
    return result.rules.filter(rule="budget")["reserve"].item()


def span(result):
    return [result.summary["forecast"][end] for end in ("low", "high")]


@pytest.fixture(scope="module")
def solved(scores):
    return earmark.solve(campaign(scores))


@pytest.mark.long
def test_budgets_hold_and_forecasts_cover_in_repeated_experiments():
    chances_of_passing = []
    are_covered = []
    for seed in range(1, 9):
        scores = estimated(seed).scores
        result = solve(campaign(scores))
        x = scores.filter(result.assignment["mail"] == 1)["x"]
        redeems = chance(x, True)
        spread = VOUCHER * np.sqrt(np.sum(redeems * (1 - redeems)))
        chances_of_passing.append(stats.norm.sf(BUDGET, VOUCHER * redeems.sum(), spread))
        low, high = span(result)
        are_covered.append(
            low < np.sum(40 * (redeems - chance(x, False)) - VOUCHER * redeems) < high
        )
    assert 0.001 < np.mean(chances_of_passing) < 0.1
    assert sum(are_covered) >= 6


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.99])
def test_a_reserve_for_chance_alone_is_poissons_quantile(confidence):
    error = CostError(dispersion=VOUCHER, bias=[0.0] * 4, sd=[0.0] * 4)
    risk = Risk(
        {0: ActionRisk(error, exposure=1.0, slope=1.0, whole_cost=1e6, positive_profit=1.0)}
    )
    slots = Slots(np.zeros(1, int), [None], pl.DataFrame())
    limit = np.array([305.0, 1005.0]).reshape(2, 1, 1)
    least, most = Reserve.of(risk, confidence, slots, np.ones(1)).tightened(limit).ravel()
    assert stats.poisson.cdf(100, most / VOUCHER) == pytest.approx(confidence, abs=0.003)
    assert stats.poisson.sf(30, least / VOUCHER) == pytest.approx(confidence, abs=0.01)


def test_the_outputs_show_the_reserve_and_the_forecast(solved, tmp_path):
    [row] = solved.rules.rows(named=True)
    assert row["max"] == BUDGET == solved.summary["spend"][0]["max"]
    assert row["value"] + row["reserve"] == pytest.approx(BUDGET)
    assert row["assigned"] <= BUDGET - row["reserve"]
    assert "keeps a reserve of" in str(solved) and "90% range" in str(solved)
    solved.write(tmp_path)
    assert reserve_of(earmark.load(tmp_path)) == pytest.approx(row["reserve"])
    assert span(earmark.load(tmp_path)) == span(solved)


def test_more_confidence_keeps_more_back_and_half_keeps_nothing(scores, solved):
    surer = solve(campaign(scores, {"confidence": "99%"}))
    expected = solve(campaign(scores, {"confidence": "50%"}))
    assert reserve_of(surer) > reserve_of(solved) > 0
    assert reserve_of(expected) is None
    assert expected.rules["value"].item() == pytest.approx(BUDGET)
    assert "holds in expectation" in str(expected)


def test_computed_columns_carry_the_errors_in_their_own_units(scores, solved):
    columns = {
        "half_{action}": "cost_{action} / 2",
        "cents_{action}": "200 * half_{action}",
        "value_{action}": "3 * profit_{action}",
    }
    rule = {"of": "cents_{action}", "max": 100 * BUDGET}
    result = solve(campaign(scores, rule, columns=columns, maximize="value_{action}"))
    assert reserve_of(result) == pytest.approx(100 * reserve_of(solved))
    assert span(result) == pytest.approx(3 * np.array(span(solved)), rel=0.01)


def test_a_known_cost_in_the_budget_needs_no_reserve(scores, solved):
    columns = {"all_{action}": "cost_{action} + 5"}
    result = solve(campaign(scores, {"of": "all_{action}"}, columns=columns))
    assert 0 < reserve_of(result) < 0.8 * reserve_of(solved)


def test_the_errors_survive_a_file_a_shuffle_and_the_long_shape(estimate, solved, tmp_path):
    estimate.write(tmp_path / "scores.csv")
    estimate.write(tmp_path / "scores.parquet")
    shuffled = estimate.scores.sample(fraction=1.0, shuffle=True, seed=0)
    long = shuffled.rename(lambda name: name.removesuffix("_mail")).with_columns(
        action=pl.lit("mail")
    )
    as_long = {"action_column": "action", "maximize": "profit"}
    for each in (
        campaign(tmp_path / "scores.csv"),
        campaign(tmp_path / "scores.parquet"),
        campaign(shuffled),
        campaign(long, {"of": "cost"}, **as_long),
        campaign(long, {"of": "same"}, columns={"same": "1 * cost"}, **as_long),
    ):
        result = solve(each)
        assert reserve_of(result) == pytest.approx(reserve_of(solved))
        assert span(result) == pytest.approx(span(solved), rel=0.01)


def test_each_segment_keeps_its_own_reserve_with_households_and_a_holdout(scores, solved):
    keys = {"contact": {"per": "home", "max": 1}, "holdout": "10%", "seed": 0}
    result = solve(campaign(scores, {"per": "shop", "max": BUDGET / 3}, **keys))
    rows = result.rules.filter(rule="budget")
    assert (rows["assigned"] + rows["reserve"]).max() <= BUDGET / 3
    assert rows["reserve"].sum() > reserve_of(solved)


@pytest.mark.parametrize(
    "keys",
    [
        {"personalize_by": "shop"},
        {"launch": {"cost": 10}},
        {"maximize": ["uplift_{action}", "profit_{action}"], "give_up": "5%"},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_other_kinds_of_campaign_keep_the_reserve(scores, solved, keys):
    result = solve(campaign(scores, **keys))
    assert reserve_of(result) == pytest.approx(reserve_of(solved), rel=0.02)
    assert scores["cost_mail"].dot(result.assignment["mail"]) <= BUDGET - reserve_of(result)
    low, high = span(result)
    assert 0 < low < high


def test_long_scores_take_their_note_and_a_rate_from_the_customers(scores, solved):
    long = scores.select("id", pl.col("^.*_mail$"), action=pl.lit("mail"))
    long = long.rename(lambda name: name.removesuffix("_mail"))
    customers = scores.select("id", "scored_as", rate=2.0)
    keys = {"scores": long, "maximize": "profit", "columns": {"local": "rate * cost"}}
    result = solve(campaign(customers, {"of": "local", "max": 2 * BUDGET}, **keys))
    assert reserve_of(result) == pytest.approx(2 * reserve_of(solved))
    assert result.why(0)


def test_frontier_compare_and_export_plan_to_the_same_bound(scores, solved, tmp_path):
    best = solved.summary["objective"]
    traced = earmark.frontier(campaign(scores), "budget", [500, BUDGET]).table["objective"]
    assert traced[1] == pytest.approx(best)
    by_confidence = earmark.frontier(campaign(scores), "budget", ["50%", "95%"], key="confidence")
    assert by_confidence.table["objective"][0] > by_confidence.table["objective"][1]
    assert by_confidence.table["objective"][1] == pytest.approx(best)
    compared = earmark.compare(campaign(scores)).table["objective"].drop_nulls()
    assert np.isclose(compared, best).any()

    earmark.export(campaign(scores), tmp_path / "campaign.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "campaign.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(best)


@pytest.mark.parametrize("is_live", [False, pytest.param(True, marks=pytest.mark.long)])
def test_new_customers_are_kept_to_the_planned_bound(scores, solved, is_live, tmp_path):
    more = pl.concat([scores, scores.with_columns(pl.col("id") + len(scores))])
    live = {"live": tmp_path / "state.db", "arrivals": len(more)} if is_live else {}
    applied = earmark.apply(solved, customers=more, **live)
    spent = more["cost_mail"].dot(applied.assignment["mail"])
    assert 0.9 < spent / (BUDGET - reserve_of(solved)) <= 1


@pytest.mark.long
def test_a_bound_from_the_batchs_own_column_keeps_a_reserve_too(scores, solved):
    by_column = solve(campaign(scores.with_columns(cap=BUDGET), {"max": "cap"}))
    applied = earmark.apply(by_column, customers=scores.with_columns(cap=BUDGET / 4))
    spent = scores["cost_mail"].dot(applied.assignment["mail"])
    assert spent == pytest.approx(BUDGET / 4 - reserve_of(solved) / 2, abs=VOUCHER)


def test_the_feasibility_relaxation_allows_for_the_reserve(scores):
    def with_budget(budget):
        rules = [{"name": "budget", "of": "cost_{action}", "max": budget}, {"min": 1500}]
        return solve(campaign(scores).replace(volume=rules))

    cheapest = scores["cost_mail"].sort()[:1500].sum()
    [clash] = with_budget(cheapest + 1).clashes
    assert "reserve" in clash.reason
    needed = [change.needed for change in clash.changes if change.rule == "budget"]
    assert with_budget(*needed or [2 * cheapest]).status == "optimal"


def test_lost_errors_are_refused_for_a_budget_and_widen_the_forecast(scores, solved):
    bare = scores.drop("scored_as")
    with pytest.raises(earmark.InputError, match=r"`scored_as`.*`confidence = \"50%\"`"):
        solve(campaign(bare))
    planned = {"confidence": "50%", "max": BUDGET - reserve_of(solved)}
    assert np.ptp(span(solve(campaign(bare, planned)))) > np.ptp(span(solved))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"confidence": "40%"}, "at least"),
        ({"confidence": "90%", "over": "count"}, "holds in expectation"),
        ({"confidence": "90%", "of": "shop"}, "does not come from the payments"),
        ({"min": BUDGET - 1}, "too close"),
        ({"of": "net_{action}"}, "often negative"),
    ],
)
def test_a_confidence_that_cannot_be_kept_is_refused(scores, rule, message):
    with pytest.raises(earmark.InputError, match=message):
        solve(campaign(scores, rule, columns={"net_{action}": "cost_{action} - 3"}))


def test_scores_from_elsewhere_get_no_reserve_and_no_forecast(scores):
    result = solve(campaign(scores.select("id", "profit_mail", "cost_mail")))
    assert reserve_of(result) is None
    assert result.summary["forecast"] is None


def test_standard_deviations_match_the_errors_and_shrink_with_more_rows(scores):
    larger = estimated(seed=0, rows=24_000).scores
    assert larger["uplift_sd_mail"].mean() < 0.85 * scores["uplift_sd_mail"].mean()
    truth = chance(scores["x"], True) - chance(scores["x"], False)
    errors = (scores["uplift_mail"] - truth) / scores["uplift_sd_mail"]
    assert 0.2 < np.sqrt((errors**2).mean()) < 2
    assert (scores["profit_sd_mail"] >= 39.5 * scores["uplift_sd_mail"]).all()


def test_a_saved_model_gives_the_same_errors(estimate, tmp_path):
    estimate.save(tmp_path / "model.json")
    customers = estimate.scores.select("id", "x", "home", "shop")
    again = earmark.score(tmp_path / "model.json", customers).scores
    assert again.equals(estimate.scores)
    assert len(again["scored_as"][0]) < 300
    assert list(json.loads(again["scored_as"][0])["errors"]) == ["mail"]


def test_one_cell_that_is_no_note_does_not_cancel_the_reserve(scores):
    notes = scores["scored_as"].cast(pl.String).scatter(0, "added by hand")
    result = earmark.solve(campaign(scores.with_columns(notes)))
    assert reserve_of(result) == pytest.approx(reserve_of(earmark.solve(campaign(scores))), rel=0.1)
