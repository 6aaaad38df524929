"""The manual's examples run, and do what it says."""

import re
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import earmark

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(("page", "profit"), [("README.md", 12.5), ("docs/contacts.md", 12)])
def test_the_worked_examples(page, profit):
    exec(blocks(page, "python")[0], scope := {})
    assert scope["result"].keeps_rules and scope["result"].objective == pytest.approx(profit)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"::: earmark\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(set(earmark.__all__) - {"__version__"})


RNG = np.random.default_rng(0)
COUNT = 3000
CATALOG = pl.DataFrame(
    {"action": ["invite", "reminder", "coupon", "letter", "call"]}
    | {"day": [date(2027, 3, day) for day in (1, 3, 5, 8, 9)]}
    | {"channel": ["email", "email", "email", "mail", "call"], "cost": [0.1, 0.1, 0.5, 1, 6]}
    | {"stock": [900, 900, 100, 500, 50]}
)
PEOPLE = pl.DataFrame(
    {
        "id": range(COUNT),
        "household": np.arange(COUNT) // 2,
        "region": RNG.choice(["north", "south"], COUNT),
        "age": RNG.integers(15, 80, COUNT),
    }
)
HISTORY = pl.DataFrame({"id": range(100), "action": "letter", "day": date(2027, 1, 5)})
SCORES = PEOPLE.join(CATALOG, how="cross").with_columns(
    profit=pl.Series(RNG.normal(0.2, 1, 5 * COUNT))
    + (pl.col("region") == "north")
    - (pl.col("action") == "call"),
    revenue=RNG.gamma(2, 1, 5 * COUNT),
)


def most(sent, by):
    return sent.group_by(by).len()["len"].max()


def reach(sent):
    return [len(sent.filter(region=r)) / len(PEOPLE.filter(region=r)) for r in ("north", "south")]


KEPT = {
    "budget": lambda s: s["cost"].sum() <= 2000 + 1e-9,
    "stock": lambda s: s.select((pl.len().over("action") <= pl.col("stock")).all()).item(),
    "agents": lambda s: len(s.filter(channel="call")) <= 40,
    "return on spend": lambda s: s["revenue"].sum() >= 3 * s["cost"].sum() - 1e-9,
    "every offer": lambda s: s.group_by("action").len()["len"].min() >= 0.15 * len(s),
    "every region": lambda s: (
        min(
            len(s.filter(region=r, action="call")) / len(PEOPLE.filter(region=r))
            for r in ("north", "south")
        )
        >= 0.3
    ),
    "fair reach": lambda s: reach(s)[0] <= 1.1 * reach(s)[1] + 1e-12,
    "no minors": lambda s: s.filter(channel="call")["age"].min() >= 18,
    "print run": lambda s: (
        (s.filter(action="letter")["profit"] > 0.5).sum() > 500
        and s.filter(action="letter")["profit"].min() > 0.49
    ),
    "two a week": lambda s: most(s.filter(channel="email"), "id") == 2,
    "one letter a home": lambda s: most(s.filter(channel="mail"), "household") == 1,
    "no call after a letter": lambda s: most(s.filter(pl.col("channel") != "email"), "id") == 1,
    "two a month": lambda s: most(s, "id") == 2,
    "nobody forgotten": lambda s: set(range(COUNT)) > set(s["id"]) >= set(range(100, COUNT)),
    "call centre": lambda s: len(s.filter(channel="call")) == 900,
    "quarterly budget": lambda s: 4899 < s["cost"].sum() <= 4900 + 1e-9,
    "invite first": lambda s: (
        set(s.filter(action="reminder")["id"]) <= set(s.filter(action="invite")["id"])
    ),
}


@pytest.mark.parametrize("name", KEPT)
def test_a_recipe_changes_the_list_as_it_says(name):
    [recipe] = [text for text in blocks("docs/recipes.md", "toml") if f'name = "{name}"' in text]
    keys = {
        "customers": PEOPLE,
        "scores": SCORES["id", "action", "profit", "revenue"],
        "catalog": CATALOG,
        "history": HISTORY,
    }
    keys |= {"id": "id", "day": "day", "maximize": "profit", "max_actions": "any"}
    free, ruled = (
        earmark.solve(earmark.Campaign(**keys, **rule)).assignment.join(SCORES, on=["id", "action"])
        for rule in ({}, tomllib.loads(recipe))
    )
    assert KEPT[name](ruled) and not KEPT[name](free)
