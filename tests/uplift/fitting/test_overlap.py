"""Effects are right in synthetic experiments where some customers could not get some actions."""

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression
from uplift.trials import BOOSTING

import earmark
from earmark import InputError

KEYS = {"treatment": "arm", "control": "none", "outcome": "y", "features": ["x"]}
COUNT = 6000


def targeted_trial():
    """The top third was listed for a call, the next for a letter, and a fifth of both held out.

    A call adds 2 and a letter 1. No model here can follow what customers spend anyway.
    """
    rng = np.random.default_rng(0)
    x = rng.random(COUNT)
    third = (3 * x).astype(int)
    got = third * (rng.random(COUNT) < 0.8)
    arms = np.array(["none", "letter", "call"])
    y = 20 * third + 3 * x**2 + got + rng.normal(size=COUNT)
    chance = np.where(third == 0, 1.0, np.where(got > 0, 0.8, 0.2))
    return pl.DataFrame({"x": x, "listed": arms[third], "arm": arms[got], "y": y, "p": chance})


def error_among_the_listed(scores, action, effect):
    uplift = scores.filter(listed=action)[f"uplift_{action}"].to_numpy()
    return np.sqrt(np.mean((uplift - effect) ** 2))


@pytest.mark.parametrize("model", ["auto", "lasso", "interactions", BOOSTING, LinearRegression()])
def test_the_baseline_does_not_leak_into_the_effects(model, tmp_path):
    trial = targeted_trial().drop("p")
    found = earmark.estimate(trial, strata="listed", model=model, **KEYS)
    assert error_among_the_listed(found.scores, "letter", 1) < 0.2
    assert error_among_the_listed(found.scores, "call", 2) < 0.2
    assert "does not show" in found.targeting and not found.warnings
    assert "could not get" in found.notes[0]
    if isinstance(model, str):
        found.save(tmp_path / "model.json")
        scores = earmark.score(tmp_path / "model.json", trial).scores
        assert error_among_the_listed(scores, "letter", 1) < 0.2
        assert error_among_the_listed(scores, "call", 2) < 0.2


def test_a_propensity_of_one_marks_those_who_had_no_choice():
    trial = targeted_trial().filter(pl.col("listed") != "letter")
    found = earmark.estimate(trial, propensity="p", **KEYS)
    assert error_among_the_listed(found.scores, "call", 2) < 0.2
    assert "does not show" in found.targeting and not found.warnings


def test_what_the_unlisted_are_paid_does_not_leak_into_the_costs():
    trial = targeted_trial().filter(pl.col("listed") != "letter")
    chance = 0.05 + 0.5 * (pl.col("listed") == "call") + 0.2 * (pl.col("arm") == "call")
    draw = pl.Series(np.random.default_rng(1).random(len(trial)))
    trial = trial.with_columns(paid=5.0 * (chance > draw))
    scores = earmark.estimate(trial, strata="listed", paid="paid", **KEYS).scores
    assert scores.filter(listed="call")["cost_call"].to_numpy() == pytest.approx(1, abs=0.35)


def test_propensities_cannot_describe_lists_for_several_actions():
    with pytest.raises(InputError, match="use `strata`"):
        earmark.estimate(targeted_trial(), propensity="p", **KEYS)


def test_an_action_with_no_control_beside_it_is_refused():
    trial = targeted_trial().filter((pl.col("listed") != "call") | (pl.col("arm") == "call"))
    with pytest.raises(InputError, match="no row could have got both 'call' and the control"):
        earmark.estimate(trial, strata="listed", **KEYS)
