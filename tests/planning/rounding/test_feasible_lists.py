"""Rounding finds a list that keeps the rules whenever one exists, and says so if none does."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Similarity, Volume
from earmark._cli.synthetic.club import write_club
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.rounding import RepairSettings

from support import reference
from support.campaigns import random_campaign, tiny
from support.planning import (
    QUICK_ROUNDING,
    list_of,
    seeds,
)


@pytest.mark.parametrize("seed", seeds(600, 650, quick=range(600, 605)))
def test_a_whole_list_is_found_whenever_a_small_campaign_has_one(seed):
    campaign = random_campaign(seed, customers=14, grouped=False)
    best = reference.optimum(campaign, whole=True)
    result = earmark.solve(campaign)
    assert result.keeps_rules == (best is not None)
    assert not (best is not None and result.summary["assignment"]["impossible"])
    if best is not None:
        assert reference.worst_violation(campaign, result.assignment) < 1e-9


def test_where_no_whole_list_exists_the_broken_rule_is_named():
    result = earmark.solve(tiny(volume=[Volume(name="half", actions=["a"], min=1.5, max=1.5)]))
    assert (result.status, result.keeps_rules) == ("optimal", False)
    [broken] = result.summary["assignment"]["broken_rules"]
    assert (broken["rule"], broken["by"]) == ("half", 0.5)
    assert "breaks `half`" in repr(result)
    assert "no list of whole customers can" in repr(result)


def assert_finds_a_list_if(exists, campaign):
    """Check that rounding finds a list if one exists, and otherwise proves that none does."""
    _, assignment = list_of(campaign)
    assert (assignment.keeps_rules, assignment.upper_bound == -np.inf) == (exists, not exists)


@pytest.mark.parametrize("seed", seeds(0, 30, quick=range(4)))
def test_small_segments_get_a_list_exactly_when_highs_finds_one(seed):
    rng = np.random.default_rng(seed)
    segment = np.repeat(np.arange(9), rng.integers(6, 25, size=9))
    frame = pl.DataFrame({"a": rng.normal(segment / 4 - 1), "s": segment, "region": segment // 3})
    fair = Similarity(
        between="s",
        ratio=1.25,
        ratio_within={"region": 1.08},
        pairs=["all", "ascending"][seed % 2],
    )
    mix = Volume(per="s", min="25%", max="42%")
    campaign = Campaign(
        customers=frame, actions=["a"], maximize="a", volume=[mix], similarity=[fair]
    )
    exists = reference.optimum(campaign, whole=True) is not None
    assert_finds_a_list_if(exists, campaign)


@pytest.mark.long
@pytest.mark.parametrize(("customers", "exists"), [(20_000, False), (30_000, True)])
def test_the_papers_rules_on_zips_of_a_few_dozen(customers, exists, tmp_path):
    """Whether a list exists is known from HiGHS, on whole counts by zip and action."""
    assert_finds_a_list_if(exists, write_club(tmp_path, customers, "both"))


@pytest.mark.parametrize(
    "case", ["both", *(pytest.param(case, marks=pytest.mark.long) for case in ("leaves", "budget"))]
)
def test_club_lists_keep_their_rules_by_an_independent_count(case, tmp_path):
    result = earmark.solve(write_club(tmp_path, 100_000, case, digits=3))
    frame = pl.read_parquet(tmp_path / "customers.parquet").join(result.assignment, on="household")
    shares = frame.group_by("zip3").agg(pl.col("trial_30", "trial_120").mean())
    assert shares["trial_30"].is_between(0.3, 0.35).all()
    assert shares["trial_120"].is_between(0.05, 0.1).all()
    assert result.keeps_rules
    assert 0 <= result.summary["assignment"]["relative_loss"] < 5e-3


@pytest.mark.long
@pytest.mark.parametrize("case", ["leaves", "budget"])
def test_rounding_goes_on_where_it_cannot_hold_more_candidates(case, tmp_path):
    """These lists need more than the first candidates, as do those of very many segments."""
    rounding = replace(QUICK_ROUNDING.rounding, repair=RepairSettings(max_moves=0))
    _, assignment = list_of(
        write_club(tmp_path, 100_000, case), PlanningSettings(rounding=rounding)
    )
    assert assignment.keeps_rules


def test_a_group_is_drawn_at_random_in_its_proportions():
    rng = np.random.default_rng(1)
    frame = pl.DataFrame(
        {"p": rng.gamma(2, size=4000), "cost": rng.gamma(2, size=4000), "g": ["x", "y"] * 2000}
    )
    budget = Volume(of="cost", per="g", max=1000)
    campaign = Campaign(
        customers=frame, actions=["a"], maximize="p", personalize_by="g", volume=[budget]
    )
    results = [earmark.solve(campaign.replace(seed=seed)) for seed in (1, 1, 2)]
    first, again, other = (result.assignment["a"].to_numpy() for result in results)
    assert all(result.keeps_rules for result in results)
    assert results[0].policy["a"].n_unique() == 2
    assert (first == again).all() and (first != other).mean() > 0.2
    assert first.mean() == pytest.approx(results[0].policy["a"].mean(), abs=0.02)
    assert abs(np.corrcoef(first, frame["p"])[0, 1]) < 0.06
