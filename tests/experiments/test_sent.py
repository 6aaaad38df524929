"""A sent campaign against its holdout, under rules whose list depends on the draw."""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Contact, Similarity, Volume

COUNT = 6000
ACTIONS = ["call", "text"]
RULES = {
    "households": {"contact": Contact(per="home", max=1), "volume": Volume(max="25%")},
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
    """Scores follow closely what customers spend anyway, so that any bias shows."""
    rng = np.random.default_rng(seed)
    usual = rng.lognormal(0, 0.7, COUNT)
    row = np.arange(COUNT)
    return pl.DataFrame(
        {"id": row, "home": row // 3, "street": row // 15, "town": row // 100, "usual": usual}
        | {action: usual * rng.uniform(0.8, 1, COUNT) for action in ACTIONS}
        | {"anyway": usual + rng.normal(0, 0.2, COUNT)}
    )


def sent(customers, seed=0, out=None, **keys):
    base = {"id": "id", "actions": ACTIONS, "maximize": "{action}", "holdout": "25%", "seed": seed}
    return earmark.solve(Campaign(customers=customers, **base | keys), out=out)


def measured(customers, result, effect=(0.0, 0.0)):
    gain = result.assignment[ACTIONS].to_numpy() @ effect
    return earmark.evaluate(
        customers.select("id", y=pl.col("anyway") + gain), sent=result, outcome="y"
    )


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.usefixtures("quick_rounding")
def test_the_errors_average_out(rules):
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
    assert np.abs(np.mean(errors, axis=0)).max() < 1  # three of its own standard errors
    assert 0.5 < np.std(errors) < 1.5


def test_it_is_far_more_precise_than_comparing_everyone():
    customers = people(0)
    found = measured(customers, sent(customers, **RULES["households"]))
    of_everyone = customers["anyway"].std() / np.sqrt(COUNT * 0.25 * 0.75)
    assert found.std_error < of_everyone / 5


@pytest.mark.parametrize("rules", [{"volume": Volume(max="25%")}, RULES["households"]])
def test_a_folder_without_its_blind_list(rules, tmp_path):
    """As release 571591b wrote them."""
    customers = people(0)
    customers.write_parquet(tmp_path / "customers.parquet")
    kept = measured(customers, sent(tmp_path / "customers.parquet", out=tmp_path / "out", **rules))
    (tmp_path / "out/decisions/blind.parquet").unlink()
    assert measured(customers, earmark.load(tmp_path / "out")).summary == kept.summary

    (tmp_path / "customers.parquet").unlink()
    found = measured(customers, earmark.load(tmp_path / "out"))
    assert abs(found.value) < 3 * found.std_error
    depends_on_the_draw = "contact" in rules
    assert found.by_action["measured"].is_null().all() == depends_on_the_draw
    assert any("everyone is compared" in line for line in found.warnings) == depends_on_the_draw
