"""Costs that depend on the response, the spend curve, and slips with money. All is synthetic."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import linprog

import earmark
from earmark import Campaign, InputError, Volume
from earmark._experiments.measuring.curves import Offers, by_score

KEYS = {"treatment": "arm", "control": "none", "outcome": "bought"}
MARGIN = 30
VOUCHER = 8.0


def chance(people, voucher):
    return 1 / (1 + np.exp(1.5 - people["keen"].to_numpy() - 0.7 * voucher))


def shoppers(seed, count=20_000):
    rng = np.random.default_rng(seed)
    people = pl.DataFrame({"id": range(count), "keen": rng.normal(size=count)})
    given = rng.random(count) < 0.5
    bought = rng.random(count) < chance(people, given)
    return people.with_columns(
        arm=np.where(given, "voucher", "none"), bought=bought, redeemed=VOUCHER * bought * given
    )


def true_profit(people):
    return (MARGIN - VOUCHER) * chance(people, 1) - MARGIN * chance(people, 0)


def estimated(trial, **keys):
    return earmark.estimate(trial, features=["keen"], margin=MARGIN, paid="redeemed", **KEYS | keys)


def budgeted(scores, **keys):
    budget = Volume(name="budget", of="cost_{action}", max=5000)
    return Campaign(
        customers=scores,
        id="id",
        actions=["voucher"],
        maximize="profit_{action}",
        volume=budget,
        **keys,
    )


def test_a_budget_is_what_gets_spent_and_the_report_says_in_expectation(tmp_path):
    new = shoppers(1).select("id", "keen")
    found = estimated(shoppers(0), customers=new, costs=0.1)
    scores = found.scores
    assert scores["cost_voucher"].min() >= 0.1 and not found.warnings
    assert scores["profit_voucher"].to_numpy() == pytest.approx(
        (MARGIN * scores["uplift_voucher"] - scores["cost_voucher"]).to_numpy()
    )
    found.write(tmp_path / "scores.csv")
    result = earmark.solve(budgeted(tmp_path / "scores.csv"), out=tmp_path / "out")
    spent = result.assignment["voucher"].to_numpy() @ (0.1 + VOUCHER * chance(new, 1))
    assert spent == pytest.approx(5000, rel=0.07) and not result.warnings
    assert "`budget` counts costs that depend on who responds" in repr(result)
    assert "holds in expectation" in (tmp_path / "out/report.html").read_text()

    found.save(tmp_path / "model.json")
    assert_frame_equal(
        earmark.score(tmp_path / "model.json", new).scores,
        scores,
        categorical_as_str=True,
        check_dtypes=False,
    )


@pytest.mark.parametrize(
    ("redeemed", "cost"),
    [
        (pl.lit(0.0), 0.0),
        (2.0 * (pl.col("arm") == "voucher"), 2.0),
        (1.0 + 2.0 * (pl.col("arm") == "voucher"), 2.0),
        (-3.0 * (pl.col("arm") == "voucher"), -3.0),
    ],
    ids=["nothing", "always", "in the control too", "a fee that comes in"],
)
def test_payments_that_do_not_vary(redeemed, cost):
    scores = estimated(shoppers(0, 2000).with_columns(redeemed=redeemed)).scores
    assert scores["cost_voucher"].to_numpy() == pytest.approx(cost, abs=0.02)


def test_what_was_paid_is_taken_off_and_remembered():
    trial = shoppers(2)
    everyone = trial.select("id", voucher=1)
    told = earmark.evaluate(trial, policy=everyone, margin=MARGIN, paid="redeemed", **KEYS)
    assert told.value == pytest.approx(true_profit(trial).mean(), abs=3 * told.std_error)
    assert not told.warnings

    scores = estimated(trial, holdout=0.5).scores
    untold = earmark.evaluate(scores, policy=everyone, margin=MARGIN, **KEYS)
    assert untold.warnings == [
        "the scores were made with `paid` = 'redeemed', so it is used here too"
    ]
    assert untold.value == pytest.approx(true_profit(trial).mean(), abs=3 * untold.std_error)
    assert untold.curve["spend"][-1] == pytest.approx(VOUCHER * chance(trial, 1).mean(), rel=0.07)


def test_a_sent_campaign_pays_what_was_redeemed():
    new = shoppers(4, 60_000).select("id", "keen")
    scores = estimated(shoppers(3), customers=new).scores
    sent = earmark.solve(budgeted(scores, holdout="30%", seed=0))
    given = sent.assignment["voucher"].to_numpy()
    bought = np.random.default_rng(5).random(len(new)) < chance(new, given)
    results = new.select("id", bought=bought, redeemed=VOUCHER * bought * given)
    keys = {"sent": sent, "outcome": "bought"}
    found = earmark.evaluate(results, margin=MARGIN, paid="redeemed", **keys)
    truth = given @ true_profit(new) / (len(new) - len(sent.holdout))
    assert found.value == pytest.approx(truth, abs=3 * found.std_error) and not found.warnings
    unpaid = earmark.evaluate(results, margin=MARGIN, **keys)
    assert unpaid.value - found.value == pytest.approx(
        results["redeemed"].sum() / (len(new) - len(sent.holdout))
    )
    assert "made with `paid`" in unpaid.warnings[0]
    assert (
        "a margin of 1 and no costs"
        in earmark.evaluate(results, paid="redeemed", **keys).warnings[0]
    )
    assert "(--paid) instead" in earmark.evaluate(results, costs="redeemed", **keys).warnings[0]


def test_slips_with_what_was_paid():
    trial = shoppers(0, 4000)
    [warning] = earmark.estimate(trial, features=["keen"], costs="redeemed", **KEYS).warnings
    assert "'redeemed'" in warning and "`paid`" in warning
    blank = trial.with_columns(pl.col("redeemed").replace(0.0, None))
    assert "to mean that nothing was paid" in estimated(blank).warnings[0]
    with pytest.raises(InputError, match="known only afterwards"):
        earmark.estimate(trial, features=["redeemed"], paid="redeemed", **KEYS)


def test_a_forgotten_margin_is_named():
    trial = shoppers(0).drop("redeemed")
    money = {"margin": MARGIN, "costs": 1.5}
    scores = earmark.estimate(trial, features=["keen"], holdout=0.5, **money, **KEYS).scores

    def warnings(**stated):
        return earmark.evaluate(
            scores, policy=scores.select("id", voucher=1), **stated, **KEYS
        ).warnings

    assert "a margin of 30, and costs of 1.5" in warnings()[0]
    assert "measured with no costs" in warnings(margin=MARGIN)[0]
    assert warnings(**money) == warnings(margin=2, costs=0) == []


@pytest.mark.parametrize("seed", range(5))
def test_the_curve_is_the_best_use_of_each_spend(seed):
    rng = np.random.default_rng(seed)
    cost = rng.choice([0.0, 0.05, 1.0, 1.0, 5.0], (60, 4))
    gain = np.where(rng.random((60, 4)) < 0.2, -np.inf, rng.normal(1 + cost / 3).round(1))
    offers = Offers(promise=gain, cost=cost, gain=np.nan_to_num(gain, neginf=0), spent=cost)
    curve = by_score(offers, cluster=None).curve
    is_open = np.isfinite(gain).ravel()
    rows = np.vstack([cost.ravel(), np.kron(np.eye(60), np.ones(4))])[:, is_open]
    for spend, measured in curve[: curve["measured"].arg_max()]["spend", "measured"].rows():
        best = linprog(-gain.ravel()[is_open], A_ub=rows, b_ub=[60 * spend, *[1] * 60])
        assert spend == 0 or measured == pytest.approx(-best.fun / 60)
    assert curve["share"][-1] == 1 and curve["spend"].is_sorted()
