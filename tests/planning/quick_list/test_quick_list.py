"""A run that is stopped early still returns a list that keeps the rules, where that is easy."""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Similarity, Volume

from support import reference
from support.campaigns import random_campaign, solve_until
from support.planning import seeds

BUDGET = Volume(name="budget", of="cost_{action}", max=900)
RULES = {
    "budget": {"volume": [BUDGET, Volume(per="action", max=500)]},
    "minimum": {"volume": [BUDGET, Volume(per=["zip", "action"], min="5%")]},
    "equality": {"volume": [Volume(actions=["a"], per="zip", min=40, max=40)]},
    "similarity": {"volume": BUDGET, "similarity": Similarity(between="zip", ratio=1.1)},
    "groups": {"volume": BUDGET, "personalize_by": "group"},
}


def campaign(**keys):
    random = np.random.default_rng(0)
    ids = np.arange(3000)
    columns = {"id": ids, "zip": ids % 6, "group": ids % 300}
    for action in "ab":
        columns[f"profit_{action}"] = random.normal(ids % 6 / 5, 1)
        columns[f"cost_{action}"] = random.uniform(0.5, 1.5, len(ids))
    table = pl.DataFrame(columns)
    return earmark.Campaign(
        customers=table, id="id", actions=["a", "b"], maximize="profit_{action}", **keys
    )


@pytest.mark.parametrize("rules", RULES)
def test_a_stop_at_the_first_step_gives_a_good_list(rules):
    stated = campaign(**RULES[rules])
    result = solve_until("pricing the rules", stated)
    best = earmark.solve(stated).objective
    assert result.status == "stopped" and result.keeps_rules
    assert reference.worst_violation(stated, result.assignment) <= 1e-9
    assert 0.8 * best < reference.value(stated, result.assignment) <= best * (1 + 1e-9)
    assert result.bound >= best * (1 - 1e-9)


def test_a_stop_in_rounding_gives_a_list_within_its_budgets():
    stated = campaign(volume=Volume(of="cost_{action}", per="group", max=3))
    result = solve_until("rounding", stated)
    assert result.keeps_rules and reference.worst_violation(stated, result.assignment) <= 1e-9
    assert reference.value(stated, result.assignment) > 0.8 * result.objective


def test_rules_that_clash_give_no_list():
    result = solve_until("pricing the rules", campaign(volume=[BUDGET, Volume(min=2900)]))
    assert not result.keeps_rules and result.assignment is None


@pytest.mark.parametrize("seed", seeds(0, 30, quick={0, 1, 2}))
def test_a_quick_list_never_breaks_a_rule(seed):
    stated = random_campaign(seed)
    result = solve_until("pricing the rules", stated)
    assert result.assignment is None or reference.worst_violation(stated, result.assignment) <= 1e-9
