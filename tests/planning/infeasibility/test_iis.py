"""Clashes and their remedies, which HiGHS confirms on the plain program."""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Launch, Similarity, Volume
from earmark._cli.synthetic.club import write_club
from earmark._optimizer.feasibility.phase_one import PhaseOne, Verdict
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.feasibility import FeasibilitySettings
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings

from support import reference
from support.campaigns import random_campaign, tiny
from support.planning import seeds, solve_with


def only(campaign, names):
    return campaign.with_rules({name: campaign.rules[name] for name in names})


def with_change(campaign, change):
    """Apply one change of a remedy, as a user would."""
    rule = campaign.rules[change.rule]
    if change.key == "gap":
        rule = rule.replace(gap=changed_gap(rule, change, campaign.actions))
    else:
        rule = rule.replace(bounds=changed_bounds(rule, change, campaign.actions))
    return campaign.with_rules(campaign.rules | {change.rule: rule})


def changed_gap(rule, change, actions):
    if not change.action:
        return change.needed
    by_action = rule.gap if isinstance(rule.gap, dict) else dict.fromkeys(actions, rule.gap)
    return by_action | {change.action: change.needed}


def changed_bounds(rule, change, actions):
    rows = []
    if rule.bounds is not None:
        rows = rule.bounds.with_columns(pl.col("^tier$").cast(pl.String)).to_dicts()
    labels = dict(change.segment)
    if change.action:
        labels["action"] = change.action
        if rows and "action" not in rows[0]:
            rows = [row | {"action": action} for row in rows for action in actions]
    old = next((row for row in rows if labels.items() <= row.items()), {})
    new = old | labels | {change.key: change.needed}
    return pl.DataFrame([*(row for row in rows if row is not old), new], infer_schema_length=None)


def infeasible_campaign(seed):
    tight = (random_campaign(seed + 1000 * k, customers=60, tight=True) for k in range(50))
    return next(campaign for campaign in tight if reference.optimum(campaign) is None)


@pytest.mark.parametrize("seed", seeds(700, 740, quick=[700, 704, 705]))
def test_highs_confirms_the_clash_and_the_remedy(seed):
    confirm_with_highs(infeasible_campaign(seed), DEFAULT_SETTINGS)


@pytest.mark.parametrize("seed", [700, 704, 705])
def test_the_default_method_answers_what_phase_one_leaves_open(seed):
    optimizer = OptimizerSettings(feasibility=FeasibilitySettings(max_rounds=0))
    confirm_with_highs(infeasible_campaign(seed), PlanningSettings(optimizer=optimizer))


def test_a_false_ray_from_phase_one_drops_no_rule(monkeypatch):
    def decide(self, index, guess):
        return Verdict(farkas_ray=np.bincount(index, minlength=len(guess)).astype(float))

    monkeypatch.setattr(PhaseOne, "decide", decide)
    confirm_with_highs(infeasible_campaign(700), DEFAULT_SETTINGS)


def confirm_with_highs(campaign, settings):
    result = solve_with(campaign, settings)
    assert result.status == "infeasible" and result.assignment is None and result.clashes
    mended = campaign
    for clash in result.clashes:
        assert reference.optimum(only(campaign, clash.rules)) is None
        for name in clash.rules:
            assert reference.optimum(only(campaign, set(clash.rules) - {name})) is not None
        for change in clash.changes:
            if change.needed is None:
                mended = only(mended, set(mended.rules) - {change.rule})
            elif change.rule in mended.rules:
                mended = with_change(mended, change)
    assert reference.optimum(mended) is not None


@pytest.mark.long
def test_the_clash_is_told_in_the_users_words(tmp_path):
    campaign = Campaign.from_file(write_club(tmp_path, 60_000, digits=4))
    cap = Volume(name="print run", actions=["trial_30"], where={"state": "CT"}, max="20%")
    [clash] = earmark.solve(campaign.replace(volume=[*campaign.volume, cap])).clashes
    assert clash.rules == ["mix", "print run"]
    assert "`mix` needs at least 30% trial_30 in each of" in clash.reason
    assert "`print run` allows at most 20% trial_30 where state is CT" in clash.reason
    assert clash.remedy == ["Raise the max of `print run` for trial_30 from 20% to 30%."]


def test_the_least_change_to_a_budget_is_the_cheapest_way_to_the_floor():
    cost = np.random.default_rng(0).gamma(2, size=5000)
    rules = [
        Volume(name="budget", of="cost", max=400),
        Volume(name="floor", min=1000, penalty=None),
    ]
    frame = pl.DataFrame({"cost": cost})
    [clash] = earmark.solve(
        Campaign(customers=frame, actions=["a"], maximize=1, volume=rules)
    ).clashes
    spent = np.cumsum(np.sort(cost))
    count = np.arange(1, 5001)
    sizes = np.maximum(spent - 400, 0) / 400 + np.maximum(1000 - count, 0) / 1000
    at_budget = 1 - np.interp(400, spent, count) / 1000
    moved = sum(abs(change.needed / change.current - 1) for change in clash.changes)
    assert moved == pytest.approx(min(sizes.min(), at_budget), abs=1e-4)


@pytest.mark.parametrize("pairs", ["all", "ascending"])
@pytest.mark.parametrize("segments", [4, 12])
def test_the_suggested_gap_is_the_least_that_highs_accepts(segments, pairs):
    """A negative gap demands steps between segments, and too many of them do not fit."""
    rng = np.random.default_rng(segments)
    segment = np.repeat(np.arange(10, 10 + segments), rng.integers(5, 40, size=segments))
    scores = np.where(rng.random((len(segment), 2)) < [0.2, 0.5], np.nan, 1.0)
    frame = pl.DataFrame(scores, ["a", "b"]).with_columns(s=segment)
    rule = Similarity(name="steps", between="s", per="action", gap=-0.4, pairs=pairs)
    campaign = Campaign(
        customers=frame, actions=["a", "b"], maximize="{action}", max_actions=2, similarity=[rule]
    )
    [clash] = earmark.solve(campaign).clashes
    needed = {change.action: change.needed for change in clash.changes}

    def works(gap):
        return reference.optimum(campaign.replace(similarity=[rule.replace(gap=gap)])) is not None

    assert works(needed)
    for action in "ab":
        assert not works(needed | {action: needed[action] - 2e-4})


def test_bounds_on_several_actions_share_one_clause(tmp_path):
    campaign = Campaign.from_file(write_club(tmp_path, 20_000, digits=3))
    [clash] = earmark.solve(
        campaign.replace(volume=[campaign.volume[0], Volume(max="50%")])
    ).clashes
    assert clash.reason.count("in each of 18 zip3 segments") == 1
    assert "30% trial_30, 5% trial_60, 5% trial_120, 30% discount_25, 5% disc" in clash.reason


def stopped_at(campaign, words):
    """Return the clashes of a run that is interrupted at the first message with these words."""

    def progress(message):
        if words in message:
            raise KeyboardInterrupt

    result = earmark.solve(campaign, progress=progress)
    assert result.status == "infeasible"
    return result.clashes


def test_a_stopped_run_keeps_the_clash_as_far_as_it_was_narrowed():
    rules = [Volume(name="most", max=1), Volume(name="wide", max=5), Volume(name="least", min=2)]
    campaign = tiny(volume=rules)
    [first] = stopped_at(campaign, "checking the answer")
    assert {"most", "least"} <= set(first.rules) and "was stopped" in first.reason
    [narrowed] = stopped_at(campaign, "finding the least change")
    assert narrowed.rules == ["most", "least"] and "was stopped" not in narrowed.reason
    assert not first.remedy and not narrowed.remedy


def test_a_stopped_run_keeps_a_clash_that_needs_the_launches():
    each = Volume(name="each", per="action", min=1)
    campaign = tiny(volume=[each], launch=[Launch(name="jobs", at_most=1)])
    [clash] = stopped_at(campaign, "narrowing")
    assert clash.rules == ["each", "jobs"] and "was stopped" in clash.reason
    assert clash.remedy == ["Raise `at_most` of `jobs`, or loosen `each`."]


def test_groups_that_span_the_segments_get_the_least_change():
    """Each group is half in either store, so the two stores always get equal numbers."""
    frame = pl.DataFrame({"store": np.arange(40) % 2, "group": np.arange(40) // 4})
    rules = [
        Volume(name="few", where={"store": 0}, max=6),
        Volume(name="many", where={"store": 1}, min=10),
    ]
    campaign = Campaign(
        customers=frame, actions=["a"], maximize=1, personalize_by="group", volume=rules
    )
    [clash] = earmark.solve(campaign).clashes
    assert [(change.rule, change.needed) for change in clash.changes] == [("many", 6)]


def test_a_customer_with_too_few_eligible_actions_is_named():
    result = earmark.solve(tiny(min_actions=2, max_actions=2, volume=[]))
    assert result.status == "infeasible"
    assert "customers, row 6" in result.clashes[0].reason
