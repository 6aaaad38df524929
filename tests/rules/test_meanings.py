"""Keys whose meaning is easy to mistake, and the warnings that go with them."""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, InputError, Similarity, Volume

from support.campaigns import TINY, tiny

TWENTY = pl.DataFrame({"profit_a": [4.0] * 20, "profit_b": [-1.0] * 20, "cap": 3})


def solved(*rules, customers=TWENTY, **keys):
    keys = {"actions": ["a", "b"], "maximize": "profit_{action}"} | keys
    return earmark.solve(Campaign(customers=customers, volume=list(rules), **keys))


@pytest.mark.parametrize(
    ("bounds", "counts"),
    [({"min": "25%"}, (15, 5)), ({"max": "60%"}, (12, 8)), ({"min": "25%", "max": 6}, (6, 2))],
)
def test_a_share_of_what_is_sent(bounds, counts):
    result = solved(Volume(per="action", of_sent=True, **bounds))
    assert tuple(result.summary["assignment"]["actions"].values()) == counts
    assert not result.warnings


def test_of_sent_counts_every_action_and_is_told_as_a_share():
    assert solved(Volume(actions=["b"], min="50%", of_sent=True)).objective == pytest.approx(30)
    both = Volume(name="both", per="action", min="60%", of_sent=True)
    [clash] = solved(both, Volume(min=20)).clashes
    assert "60% of all sent" in clash.reason
    with pytest.raises(InputError, match="needs a bound that is a percentage"):
        Volume(min=0.1, of_sent=True)


def test_a_ratio_of_a_quantity_over_itself():
    [warning] = solved(Volume(per="action", over="count", max=0.7)).warnings
    assert "always 1" in warning and "of_sent" in warning


def test_segments_left_without_any_bound():
    bounds = pl.DataFrame({"zip": ["01234"], "max": [1], "maximum": [2]})
    unused, free = earmark.solve(tiny(volume=[Volume(per="zip", bounds=bounds)])).warnings
    assert "'maximum'" in unused and "no bound at all for zip 99001" in free
    assert not earmark.solve(tiny(volume=[Volume(per="zip", max=2, bounds=bounds[:, :2])])).warnings


def test_an_action_left_out_of_a_ratio_table():
    rule = Similarity(between="zip", per="action", ratio={"a": 2})
    [warning] = earmark.solve(tiny(similarity=[rule])).warnings
    assert "'b', which must therefore be equal" in warning
    assert not earmark.solve(tiny(similarity=[rule.replace(actions=["a"])])).warnings


def test_a_volume_rule_on_single_customers_points_to_contact():
    result = earmark.solve(tiny(volume=[Volume(per="id", max=1)], max_actions=2))
    assert result.objective == 1511.5 and "[[contact]]" in result.warnings[0]


def test_a_bound_from_a_customer_column():
    assert solved(Volume(max="cap")).objective == 12
    with pytest.raises(InputError, match="column 'profit_b' of `max` varies within zip 01234"):
        earmark.solve(tiny(TINY, volume=[Volume(per="zip", max="profit_b")]))


@pytest.mark.parametrize("cap", [0, 1, 2])
def test_the_price_of_a_cap_is_what_the_next_customer_earns(cap):
    frame = pl.DataFrame({"profit_a": [7.0, 3.0, 0.5, 0.25]})
    result = solved(Volume(max=cap), customers=frame, actions=["a"])
    assert result.rules["shadow_price"][0] == pytest.approx(frame[cap, 0])
    assert result.summary["rules"][0]["sentence"].endswith(f"would earn {frame[cap, 0]:g}.")


def test_a_cap_of_zero_in_a_large_campaign_and_a_cap_that_another_repeats():
    profit = np.random.default_rng(0).random(80_000)
    large = solved(Volume(max=0), customers=pl.DataFrame({"profit_a": profit}), actions=["a"])
    assert large.rules["shadow_price"][0] == pytest.approx(profit.max())
    sentence = solved(Volume(max=3), Volume(max=3)).summary["rules"][0]["sentence"]
    assert sentence.endswith("would earn 0.")
