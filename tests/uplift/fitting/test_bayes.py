"""The default model finds effects that no single slope shows, and takes no noise for one."""

import numpy as np
import polars as pl
import pytest
from uplift.trials import MAIL_ROWS, ROLES, mail_trial, mail_uplift

import earmark


def test_a_nonlinear_effect_is_found_and_its_feature_named():
    frame = mail_trial(2 * pl.col("x").abs() - 1)
    found = earmark.estimate(frame, features=["z", "x", "tier"], **ROLES)
    assert np.abs(mail_uplift(found) - (2 * frame["x"].abs() - 1).to_numpy()).mean() < 0.1
    assert found.targeting.startswith("Targeting beats") and found.drivers["x"] > 0.95


def wide_trial(effect, seed=0):
    """Simulate a mailing with 30 more numbers, a skewed amount, blanks and another label."""
    rng = np.random.default_rng(seed + 1000)
    columns = {f"n{k}": rng.normal(size=MAIL_ROWS) for k in range(30)}
    columns["debt"] = rng.lognormal(0, 2, MAIL_ROWS)
    columns["age"] = pl.Series(rng.normal(size=MAIL_ROWS)).scatter(
        rng.permutation(MAIL_ROWS)[:2000], None
    )
    columns["shop"] = pl.Series(rng.choice([*"abcdef"], MAIL_ROWS))
    return mail_trial(effect, seed, **columns), ["x", "z", "tier", *columns]


def sign(condition):
    return 2.0 * condition - 1


@pytest.mark.parametrize(
    "effect",
    [
        pytest.param(pl.col("n27") * pl.col("n29"), marks=pytest.mark.long),
        sign(pl.col("shop") < "c") * pl.col("n20"),
        pytest.param(
            sign((pl.col("shop") < "d") == (pl.col("tier") == "gold")), marks=pytest.mark.long
        ),
        pytest.param(sign(pl.col("age").is_null()) * pl.col("n5"), marks=pytest.mark.long),
        pytest.param(2.0 * pl.col("debt").is_between(15, np.inf) - 0.3, marks=pytest.mark.long),
        3.0 * ((pl.col("n8") > 0.7) & (pl.col("debt") < 0.5)) - 0.3,
    ],
    ids=["late pair", "label x number", "two labels", "blanks", "threshold", "corner"],
)
def test_screening_finds_effects_that_no_single_slope_shows(effect, tmp_path):
    frame, features = wide_trial(effect)
    new, _ = wide_trial(effect, seed=1)
    found = earmark.estimate(frame, features=features, customers=new.drop("arm", "y"), **ROLES)
    truth = new.select(effect).to_series().to_numpy()
    earned = truth[mail_uplift(found) > 0].sum()
    assert earned > 0.85 * truth.clip(0).sum()
    assert mail_uplift(found).clip(0).sum() == pytest.approx(earned, rel=0.2)
    found.save(tmp_path / "model.json")
    assert mail_uplift(earmark.score(tmp_path / "model.json", new)) == pytest.approx(
        mail_uplift(found)
    )


@pytest.mark.long
def test_noise_among_many_products_is_not_taken_for_an_effect():
    promised = []
    for seed in range(4):
        frame, features = wide_trial(0.0, seed)
        promised.append(
            mail_uplift(earmark.estimate(frame, features=features, **ROLES)).clip(0).mean()
        )
    assert np.mean(promised) < 0.01


def test_more_buyers_show_through_a_few_large_purchases():
    rng = np.random.default_rng(0)
    frame = mail_trial()
    buys = rng.random(MAIL_ROWS) < 0.03 + 0.025 * (frame["arm"] == "mail").to_numpy()
    frame = frame.with_columns(y=buys * rng.lognormal(0, 1.5, MAIL_ROWS))
    found = earmark.estimate(frame, features=["x", "z"], **ROLES)
    assert mail_uplift(found).mean() == pytest.approx(0.025 * np.exp(1.5**2 / 2), rel=0.4)


def test_copies_of_a_row_in_one_cluster_add_no_evidence():
    copies = pl.concat([mail_trial(noise=5).head(500)] * 20)
    keys = {"features": ["x", "z", "tier"], "checks": "warn", **ROLES}
    clustered = mail_uplift(earmark.estimate(copies, cluster="id", **keys))
    as_if_independent = mail_uplift(earmark.estimate(copies, **keys))
    assert clustered.std() < as_if_independent.std() / 2
