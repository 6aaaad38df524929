"""`frontier` agrees with separate solves, and asks which key is meant."""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, InputError, Volume
from earmark._cli.synthetic.club import write_club

from support import reference
from support.campaigns import tiny


@pytest.fixture(scope="module")
def club(tmp_path_factory):
    return Campaign.from_file(write_club(tmp_path_factory.mktemp("club"), 40_000, digits=3))


@pytest.mark.long
def test_each_point_equals_a_cold_solve(club):
    values = np.linspace(1.0, 1.6, 7)
    curve = earmark.frontier(club, "fair mix", values, key="ratio").table
    for ratio, objective in curve["value", "objective"].rows():
        changed = club.with_rules(
            club.rules | {"fair mix": club.rules["fair mix"].replace(ratio=ratio)}
        )
        assert objective == pytest.approx(earmark.solve(changed).objective, rel=1e-6)
    assert curve["objective"][0] < curve["objective"][-1]


def test_a_curve_runs_through_infeasible_points(club):
    curve = earmark.frontier(club, "reach", ["80%", "101%", "99%"]).table
    assert curve["value", "status"].rows() == [
        (0.8, "optimal"),
        (1.01, "infeasible"),
        (0.99, "optimal"),
    ]
    assert curve["objective"][1] is None


def test_the_key_and_action_must_be_clear(club):
    with pytest.raises(InputError, match="min or max"):
        earmark.frontier(club, "mix", [1])
    with pytest.raises(InputError, match="which action"):
        earmark.frontier(club, "mix", [1], key="max")
    with pytest.raises(InputError, match="did you mean 'reach'"):
        earmark.frontier(club, "reech", [1])


def test_one_action_is_varied_among_those_that_a_selector_names():
    catalog = pl.DataFrame({"action": ["a", "b"], "channel": ["call", "mail"]})
    cap = Volume(name="cap", per="action", actions={"channel": "mail"}, max=3)
    campaign = tiny(catalog=catalog, volume=[cap])
    curve = earmark.frontier(campaign, "cap", [0, 1], action="b").table
    capped = [tiny(volume=[Volume(actions=["b"], max=most)]) for most in (0, 1)]
    assert curve["objective"].to_list() == pytest.approx(list(map(reference.optimum, capped)))


def test_a_huge_cost_counts_again_at_a_limit_that_has_room_for_it():
    table = pl.DataFrame({"profit": [50.0] + [1.0] * 19, "cost": [1e8] + [1.0] * 19})
    budget = earmark.Volume(name="budget", of="cost", max=10)
    campaign = earmark.Campaign(customers=table, actions=["a"], maximize="profit", volume=budget)
    curve = earmark.frontier(campaign, "budget", [10, 2e8])
    assert curve.table["objective"].to_list() == pytest.approx([10, 69])
