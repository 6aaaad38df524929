"""A sent campaign is measured without bias, even under rules whose list depends on the draw."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Contact, InputError, Similarity, Volume

from support.planning import QUICK_ROUNDING, solve_with

COUNT = 6000
ACTIONS = ["call", "text"]
RULES = {
    "households": {
        "contact": Contact(per="home", max=1),
        "volume": Volume(max="25%"),
        "holdout_by": "id",
    },
    "tiny segments": {"volume": Volume(per=["street", "action"], max=2)},
    "shares of segments": {"volume": Volume(per="town", max="30%")},
    "similarity": {
        "similarity": Similarity(between="town", ratio=1.3),
        "volume": Volume(max="25%"),
    },
    "groups": {"personalize_by": "street", "volume": Volume(max="25%")},
    "several each": {"max_actions": 2, "volume": Volume(per=["town", "action"], max=20)},
}


def people(seed):
    """Simulate customers whose scores follow what they spend anyway, so that any bias shows."""
    rng = np.random.default_rng(seed)
    usual = rng.lognormal(0, 0.7, COUNT)
    row = np.arange(COUNT)
    return pl.DataFrame(
        {"id": row, "home": row // 3, "street": row // 15, "town": row // 100, "usual": usual}
        | {action: usual * rng.uniform(0.8, 1, COUNT) for action in ACTIONS}
        | {"anyway": usual + rng.normal(0, 0.2, COUNT)}
    )


def sent(customers, seed=0, out=None, shape=None, **keys):
    base = {"id": "id", "actions": ACTIONS, "maximize": "{action}", "holdout": "25%", "seed": seed}
    campaign = Campaign(customers=customers, **base | keys)
    return solve_with(campaign, QUICK_ROUNDING, out, shape=shape)


def measured(customers, result, effect=(0.0, 0.0)):
    gain = result.assignment[ACTIONS].to_numpy() @ effect
    return earmark.evaluate(
        customers.select("id", y=pl.col("anyway") + gain), sent=result, outcome="y"
    )


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.long
def test_the_errors_of_a_sent_campaigns_estimate_average_out(rules):
    effect = np.array([0.5, -0.2])
    errors = []
    for seed in range(9):
        customers = people(seed)
        result = sent(customers, seed, **RULES[rules])
        found = measured(customers, result, effect)
        given = result.assignment[ACTIONS].to_numpy()
        gain = given @ effect
        truth = [gain.sum() / (COUNT - len(result.holdout)), *(gain @ given / given.sum(axis=0))]
        value = np.r_[found.value, found.by_action["measured"]]
        errors.append((value - truth) / np.r_[found.std_error, found.by_action["std_error"]])
    assert np.abs(np.mean(errors, axis=0)).max() < 1  # This is three standard errors of a mean.
    assert 0.5 < np.std(errors) < 1.5


def test_the_estimate_is_far_more_precise_than_comparing_everyone():
    customers = people(0)
    found = measured(customers, sent(customers, **RULES["households"]))
    of_everyone = customers["anyway"].std() / np.sqrt(COUNT * 0.25 * 0.75)
    assert found.std_error < of_everyone / 5


@pytest.mark.parametrize("rules", [{"volume": Volume(max="25%")}, RULES["households"]])
def test_a_folder_without_its_blind_list_can_be_measured(rules, tmp_path):
    """Release 571591b wrote such folders."""
    customers = people(0)
    customers.write_parquet(tmp_path / "customers.parquet")
    kept = measured(customers, sent(tmp_path / "customers.parquet", out=tmp_path / "out", **rules))
    loaded = earmark.load(tmp_path / "out")
    tables = {name: table for name, table in loaded._stored.tables.items() if name != "blind"}
    without = replace(loaded, _stored=replace(loaded._stored, tables=tables))
    assert measured(customers, without).summary == kept.summary

    (tmp_path / "customers.parquet").unlink()
    found = measured(customers, without)
    assert abs(found.value) < 3 * found.std_error
    depends_on_the_draw = "contact" in rules
    assert found.by_action["measured"].is_null().all() == depends_on_the_draw
    assert any("everyone is compared" in line for line in found.warnings) == depends_on_the_draw


def test_a_folder_with_only_a_best_attempt_is_refused(tmp_path):
    customers = people(0).head(40)
    half_a_call = Volume(actions=["call"], min=2.4, max=2.6)
    result = sent(customers, out=tmp_path, volume=half_a_call)
    assert result.assignment is None and result.best_attempt is not None
    with pytest.raises(InputError, match="no list that keeps every hard rule"):
        earmark.evaluate(customers, sent=tmp_path, outcome="usual")


def test_a_damaged_folder_is_refused_by_the_name_of_the_file(tmp_path):
    customers = people(0).head(400)
    sent(customers, out=tmp_path)
    needed = ["assignment.parquet", "holdout.parquet", "summary.json"]
    for path in [*(tmp_path / name for name in needed), *(tmp_path / "decisions").iterdir()]:
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        with pytest.raises(InputError, match=path.name):
            earmark.evaluate(customers, sent=tmp_path, outcome="usual")
        path.write_bytes(whole)


def test_results_that_the_campaign_made_go_missing_are_not_skipped():
    customers = people(0)
    result = sent(customers)
    is_sent = result.assignment[ACTIONS].sum_horizontal() > 0
    keys = {"sent": result, "outcome": "anyway", "missing": "skip"}
    by_chance = earmark.evaluate(customers.filter(pl.col("id") % 3 > 0), **keys)
    assert by_chance.interval[0] < 0 < by_chance.interval[1]
    with pytest.raises(InputError, match="leaving them out would bias"):
        earmark.evaluate(customers.filter(is_sent | (pl.col("usual") > 1)), **keys)


def test_a_small_action_with_no_buyer_has_a_wide_interval():
    customers = people(0).with_columns(text=pl.when(pl.col("id") < 100).then(99.0).otherwise(-1.0))
    result = sent(customers)
    results = customers.select("id", y=pl.col("id") % 200 == 199)
    text = earmark.evaluate(results, sent=result, outcome="y").by_action.row(1, named=True)
    assert text["measured"] == pytest.approx(0, abs=0.005)
    assert text["std_error"] == pytest.approx(np.sqrt(0.005 * (1 / 25 + 1 / 75)), rel=0.2)


def test_a_long_list_measures_like_a_wide_one():
    customers = people(0).head(600)
    wide, long = (
        earmark.evaluate(customers, sent=sent(customers, shape=shape), outcome="anyway")
        for shape in ("wide", "long")
    )
    assert long.summary == wide.summary


def test_customers_who_could_not_be_held_out_are_not_in_the_base():
    customers = people(0).head(600).with_columns(tested=pl.col("id") % 2)
    result = sent(customers, holdout_where={"tested": 1})
    found = measured(customers, result, effect=(1.0, 1.0))
    assert found.base == 300 - len(result.holdout)
    assert found.interval[0] < 1 < found.interval[1]
    assert found.verdict == "The campaign raised `y`." and found.paid_off


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda results: results[1:], {}, "no result for 1 customer.*Say what that means"),
        (lambda results: results[1:], {"missing": "zero", "costs": "usual"}, "needs a row"),
        (lambda results: results.with_columns(pl.col("id") + 200), {}, "no 'id' in common"),
        (lambda results: results[:6], {"missing": "skip"}, "too few of the held-out"),
        (lambda results: results, {"missing": "drop"}, '"zero" or "skip"'),
        (lambda results: results, {"seed": 0}, "`seed` does not go with `sent`"),
        (lambda results: results, {"model": "boosting"}, "`model` does not go with `sent`"),
    ],
)
def test_results_that_cannot_be_measured_are_refused(change, keys, message):
    customers = people(0).head(200)
    with pytest.raises(InputError, match=message):
        earmark.evaluate(change(customers), sent=sent(customers), outcome="anyway", **keys)
