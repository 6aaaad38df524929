"""A policy's measured value agrees with the truth, and its intervals cover the truth."""

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression
from uplift.trials import ROLES, TIERED_ROWS, evaluate_mailing_everyone, mail_trial, tiered_trial

import earmark
from earmark import InputError

from support.campaigns import SHARED, needs_shared


def simulate(seed, design):
    """Return an experiment and a policy worth 1: it gives `a` where x > 0, and there `a` adds 2."""
    rng = np.random.default_rng(seed)
    home = np.arange(900) // (3 if design == "cluster" else 1)
    x = rng.normal(size=900)[home]
    shock = rng.normal(size=900)[home]
    draw = rng.random(900)[home]
    share = np.full(900, 0.25)
    if design in ("strata", "propensity"):
        share = np.where(x > 0.5, 0.6, 0.2)
    arm = np.select([draw < share, draw < share + 0.15], ["a", "b"], "none")
    y = 2 * x + 2 * shock + (arm == "a") * 2 * (x > 0) - (arm == "b") + rng.normal(size=900)
    chance = np.select([arm == "a", arm == "b"], [share, 0.15], 0.85 - share)
    frame = pl.DataFrame(
        {"x": x, "home": home, "high": x > 0.5, "chance": chance, "arm": arm, "y": y}
    )
    return frame, pl.DataFrame({"a": 1 * (x > 0), "b": 0})


@pytest.mark.parametrize(
    ("design", "keys"),
    [
        ("plain", {}),
        ("strata", {"strata": "high"}),
        ("propensity", {"propensity": "chance"}),
        ("cluster", {"cluster": "home"}),
    ],
)
@pytest.mark.long
def test_intervals_cover_the_truth(design, keys):
    covered = []
    for seed in range(200):
        frame, policy = simulate(seed, design)
        found = earmark.evaluate(
            frame, policy=policy, features=["x"], model=LinearRegression(), **ROLES, **keys
        )
        random = found.comparisons.row(-1, named=True)
        covered.append(
            [found.interval[0] <= 1 <= found.interval[1], random["low"] <= 0.5 <= random["high"]]
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.031)


def test_a_uniform_policy_is_the_difference_in_means():
    frame, _ = simulate(1, "plain")
    found = earmark.evaluate(
        frame, policy=pl.DataFrame({"a": [1] * 900}), margin=2, costs={"a": 0.5, "b": 0}, **ROLES
    )
    treated, control = (frame.filter(arm=arm)["y"] for arm in ("a", "none"))
    error = np.sqrt(treated.var() / len(treated) + control.var() / len(control))
    assert found.value == pytest.approx(2 * (treated.mean() - control.mean()) - 0.5, abs=0.02)
    assert found.std_error == pytest.approx(2 * error, rel=0.02)


def test_with_no_effect_a_solved_list_predicts_a_gain_and_measures_none():
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(30)]
    frame = pl.DataFrame(rng.normal(size=(8000, 31)), [*names, "y"]).with_columns(
        arm=rng.choice(["a", "b", "none"], 8000)
    )
    scores = earmark.estimate(
        frame, features=names, holdout=0.75, model=LinearRegression(), **ROLES
    ).scores
    chosen = earmark.solve(
        earmark.Campaign(customers=scores, actions=["a", "b"], maximize="uplift_{action}")
    )
    found = earmark.evaluate(frame, policy=chosen.assignment, scores=scores, **ROLES)
    assert (found.held_out, found.customers) == (True, scores["holdout"].sum())
    assert found.interval[0] < 0 < found.interval[1] < found.predicted


@pytest.mark.long
def test_intervals_allow_for_a_list_that_was_made_from_the_other_folds():
    """With no effect and no features, each fold gets the arm that was luckiest in the others."""
    covered = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        frame = pl.DataFrame({"arm": rng.choice([*"abcde", "none"], 900), "y": rng.random(900)})
        scores = earmark.estimate(frame, features=[], model="lasso", **ROLES).scores
        uplift = scores.select(f"uplift_{action}" for action in "abcde").to_numpy()
        best = (uplift == uplift.max(axis=1, keepdims=True)) & (uplift > 0)
        found = earmark.evaluate(frame, policy=pl.DataFrame(1 * best, [*"abcde"]), **ROLES)
        covered.append(found.interval[0] <= 0 <= found.interval[1])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


def test_rows_match_by_id():
    frame, policy = simulate(2, "plain")
    ordered = earmark.evaluate(frame, policy=policy, **ROLES)
    shuffled = (
        frame[["home"]].cast(pl.String).hstack(policy).sample(fraction=1, shuffle=True, seed=1)
    )
    assert earmark.evaluate(frame, policy=shuffled, **ROLES).value == ordered.value
    assert earmark.evaluate(frame, policy=shuffled.head(500), **ROLES).customers == 500


def test_a_combination_counts_only_if_it_was_an_arm():
    frame, policy = simulate(3, "plain")
    both = policy.with_columns(b=pl.col("a"))
    with pytest.raises(
        InputError, match=r"gives a \+ b, a combination that the experiment never tried"
    ):
        earmark.evaluate(frame, policy=both, **ROLES)
    renamed = frame.with_columns(pl.col("arm").replace("a", "a+b"))
    expected = earmark.evaluate(frame, policy=policy, **ROLES).value
    assert earmark.evaluate(renamed, policy=both, **ROLES).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda policy: policy.rename({"a": "c"}), "gives 'c', which the experiment never tried"),
        (lambda policy: policy.head(10), "has 10 rows and experiment has 900"),
        (lambda policy: policy * 2, "2 is not a probability"),
    ],
)
def test_a_policy_that_cannot_be_measured_is_refused(change, message):
    frame, policy = simulate(3, "plain")
    with pytest.raises(InputError, match=message):
        earmark.evaluate(frame, policy=change(policy), **ROLES)


def differences(frame, treatment, control, outcome, arm, strata):
    """Return the difference in means and its error, weighted over the strata that ran the arm."""
    rows = []
    for part in frame.partition_by(strata) if strata else [frame]:
        one, other = (
            part.filter(pl.col(treatment).cast(str) == a)[outcome] for a in (arm, control)
        )
        if len(one):
            rows.append(
                (
                    part.height,
                    one.mean() - other.mean(),
                    one.var() / len(one) + other.var() / len(other),
                )
            )
    size, difference, variance = np.array(rows).T
    return size @ difference / size.sum(), np.sqrt(size**2 @ variance) / size.sum()


@needs_shared
@pytest.mark.parametrize(
    ("name", "columns", "features", "strata", "sense"),
    [
        (
            "hillstrom.csv",
            ("segment", "No E-Mail", "spend"),
            "recency history mens womens zip_code newbie channel",
            "",
            "maximize",
        ),
        (
            "penn_jae.dat",
            ("tg", "0", "inuidur1"),
            "female black dep recall agelt35 agegt54 durable lusd",
            "q1 q2 q3 q4 q5 q6",
            "minimize",
        ),
    ],
)
@pytest.mark.long
def test_estimate_solve_and_evaluate_on_published_experiments(
    name, columns, features, strata, sense
):
    path, strata = SHARED / "data" / name, strata.split()
    keys = dict(zip(ROLES, columns, strict=True)) | {"features": features.split() + strata}
    found = earmark.estimate(path, model="lasso", strata=strata, **keys)
    campaign = earmark.Campaign(
        customers=found.scores,
        actions=found.actions,
        volume=[earmark.Volume(max="50%")],
        **{sense: "uplift_{action}"},
    )
    measured = earmark.evaluate(
        path, policy=earmark.solve(campaign).assignment, strata=strata, **keys
    )
    assert measured.std_error > 0 and found.warnings == measured.warnings == []
    for arm in found.actions:
        difference, error = differences(found.scores, *columns, arm, strata)
        uniform = earmark.evaluate(
            path,
            policy=found.scores.select(pl.repeat(1, pl.len()).alias(arm)),
            strata=strata,
            **keys,
        )
        assert found.scores[f"uplift_{arm}"].mean() == pytest.approx(difference, abs=error)
        assert uniform.value == pytest.approx(difference, abs=error)


def test_a_list_that_decided_the_arms_needs_propensities():
    frame = mail_trial(1.0, share=0.9 * pl.col("late"))
    policy = frame.select(mail="late")
    with pytest.raises(InputError, match="policy predicts"):
        earmark.evaluate(frame.drop("late"), policy=policy, **ROLES)
    chance = pl.when(late=0).then(1.0).when(arm="mail").then(0.9).otherwise(0.1)
    found = earmark.evaluate(frame.with_columns(p=chance), policy=policy, propensity="p", **ROLES)
    assert found.interval[0] < 0.5 < found.interval[1]
    assert found.comparisons["alternative"].to_list() == ["no action"]


def test_rows_are_never_paired_wrongly():
    frame = mail_trial(2.0 * pl.col("late"))
    policy = frame.select("late", "id", mail="late").sort("late")
    value = earmark.evaluate(frame, policy=frame.select(mail="late"), **ROLES).value
    assert earmark.evaluate(frame, policy=policy, **ROLES).value == value
    long = policy.filter(mail=1).select("id", action=pl.lit("mail"))
    assert earmark.evaluate(frame, policy=long, **ROLES).value == value
    with pytest.raises(InputError, match="disagree on 'late' row by row"):
        earmark.evaluate(frame, policy=policy.drop("id"), **ROLES)


def test_a_short_list_with_a_rare_outcome_gets_a_wide_interval_and_a_warning():
    frame = mail_trial().with_columns(y=50.0 * (pl.col("id") % 100 == 99))
    found = earmark.evaluate(frame, policy=frame.select(mail=pl.col("id") < 90), **ROLES)
    assert "too little evidence" in found.warnings[0] and found.std_error > 0.01


@pytest.mark.long
def test_comparisons_with_a_thin_arm_cover_the_truth():
    arm = np.repeat(["none", "mail", "call"], [1950, 1950, 100])
    covered = []
    for seed in range(30):
        frame = pl.DataFrame(
            {"arm": arm, "y": np.random.default_rng(seed).random(TIERED_ROWS) < 0.01}
        )
        call = evaluate_mailing_everyone(frame).comparisons.filter(alternative="everyone gets call")
        covered.append(call["low"][0] <= 0 <= call["high"][0])
    assert np.mean(covered) >= 0.9


def test_ids_that_mean_different_things_stop():
    frame = tiered_trial()
    policy = frame.select(pl.col("id").reverse(), "tier", mail=1)
    with pytest.raises(InputError, match="disagree on 'tier'; name in `id`"):
        earmark.evaluate(frame, policy=policy, **ROLES)


def test_a_shuffled_policy_is_matched_by_its_row_numbers():
    frame, policy = simulate(2, "plain")
    shuffled = policy.with_row_index("row").sample(fraction=1, shuffle=True, seed=1)
    ordered = earmark.evaluate(frame, policy=policy, **ROLES)
    assert earmark.evaluate(frame, policy=shuffled, **ROLES).value == ordered.value


def test_strata_that_never_tried_an_action_are_left_out_of_the_measure_and_the_base():
    frame = tiered_trial(share=0.5 * (pl.col("tier") > 0), baseline=5 * pl.col("tier"))
    found = evaluate_mailing_everyone(frame, strata="tier")
    assert found.base == (frame["tier"] > 0).sum()
    assert found.interval[0] < 1 < found.interval[1]
    assert any("never tried 'mail'" in note for note in found.notes)


def test_the_random_list_is_drawn_among_rows_that_could_get_the_same_arms():
    frame = tiered_trial(share=0.5 * (pl.col("tier") > 0))
    policy = frame.select("id", mail=pl.col("tier") > 0)
    found = earmark.evaluate(frame, policy=policy, strata="tier", **ROLES)
    assert found.comparisons["advantage"][-1] == pytest.approx(0, abs=1e-12)
