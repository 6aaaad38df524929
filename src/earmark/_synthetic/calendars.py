"""Synthetic campaigns with a catalog and long scores.

`season` has 175 dated activities on four channels, shaped like the largest instances of Bigler,
Kammermann and Baumann (EJOR, 2023), with their conflict rules. `shelf` has 5,000 coupons with a
stock each, and 20 candidates a customer.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Array

CALL, MAIL, TEXT, EMAIL = "call center", "direct mail", "text message", "email"
_COSTS = {CALL: 9.1, MAIL: 1.4, TEXT: 0.035, EMAIL: 0.0}
_LAGS = [(CALL, CALL, 90), (MAIL, MAIL, 80), (TEXT, TEXT, 90), (EMAIL, EMAIL, 90)]
_LAGS += [(CALL, MAIL, 70), (MAIL, CALL, 80), (EMAIL, TEXT, 70), (TEXT, EMAIL, 70)]
HEAD = """\
scores = "scores.parquet"
catalog = "catalog.csv"
id = "customer"
action_column = "activity"
maximize = "profit"
"""
_MARKED = "# A synthetic campaign.\n" + HEAD


def rule_text(kind: str, **keys: Any) -> str:
    def inline(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{k} = {inline(v)}" for k, v in value.items()) + " }"
        return json.dumps(value)

    return f"\n[[{kind}]]\n" + "".join(f"{k} = {inline(v)}\n" for k, v in keys.items())


def conflict_text(lags: list[tuple[str, str, int]]) -> str:
    return "".join(
        rule_text(
            "conflict", name=f"{b} after {a}", first={"channel": a}, then={"channel": b}, days=days
        )
        for a, b, days in lags
    )


def _pairs(
    rng: np.random.RandomState, customers: int, each: int, popularity: Array
) -> tuple[Array, Array]:
    """About `each` different actions for every customer."""
    drawn = rng.choice(len(popularity), (customers, each), p=popularity / popularity.sum())
    drawn.sort(axis=1)
    fresh = np.c_[np.ones(customers, bool), np.diff(drawn, axis=1) > 0]
    return np.nonzero(fresh)[0], drawn[fresh]


def write_season(
    folder: Path, customers: int, eligible: int = 9, households: bool = False, history: bool = False
) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    rng, count, names = np.random.RandomState(0), 175, np.array(list(_COSTS))
    channel = rng.choice(4, count, p=[0.2, 0.35, 0.2, 0.25])
    cost = np.array(list(_COSTS.values()))[channel]
    catalog = {"activity": np.arange(count), "day": rng.randint(1, 121, count), "cost": cost}
    pl.DataFrame(catalog | {"channel": names[channel]}).write_csv(folder / "catalog.csv")
    who, what = _pairs(rng, customers, eligible, rng.gamma(4, size=count))
    pull = np.array([0.08, 0.03, 0.008, 0.005])[channel] * rng.lognormal(0, 0.4, count)
    response = np.minimum(pull[what] * rng.lognormal(0, 0.7, len(who)), 0.9)
    profit = response * rng.lognormal(4.5, 0.6, customers)[who] - cost[what]
    scores = {"customer": who, "activity": what, "profit": profit.round(5)}
    pl.DataFrame(scores | {"response": response.round(6)}).write_parquet(folder / "scores.parquet")
    head, rules = _MARKED + 'day = "day"\nmax_actions = 3\n', ""
    if households:
        sizes = rng.choice([1, 2, 3, 4], customers, p=[0.5, 0.35, 0.1, 0.05])
        home = rng.permutation(np.repeat(np.arange(customers), sizes)[:customers])
        people = pl.DataFrame({"customer": np.arange(customers), "household": home})
        people.write_parquet(folder / "customers.parquet")
        head += 'customers = "customers.parquet"\n'
        rules += rule_text(
            "contact", name="one letter a home", per="household", actions={"channel": MAIL}, max=1
        )
    if history:
        sent = {
            "customer": rng.randint(0, customers, customers),
            "day": rng.randint(-60, 1, customers),
        }
        pl.DataFrame(sent | {"channel": rng.choice(names, customers)}).write_parquet(
            folder / "history.parquet"
        )
        head += 'history = "history.parquet"\n'
    rules += rule_text("contact", name="two a month", max=2, days=30)
    rules += rule_text("volume", name="budget", of="cost", max=2.0 * customers)
    rules += rule_text(
        "volume", name="agents", actions={"channel": CALL}, per="action", max=0.005 * customers
    )
    rules += rule_text("volume", name="every send", per="action", min=0.0005 * customers)
    rules += rule_text(
        "volume", name="texts sell", actions={"channel": TEXT}, of="response", min=0.011 * customers
    )
    (folder / "campaign.toml").write_text(head + rules + conflict_text(_LAGS))
    return folder / "campaign.toml"


def write_shelf(folder: Path, customers: int, coupons: int = 5000) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.RandomState(0)
    popularity = rng.lognormal(0, 1, coupons)
    stock = np.ceil(
        2.2 * customers * popularity / popularity.sum() * rng.uniform(0.3, 1.7, coupons)
    )
    pl.DataFrame({"activity": np.arange(coupons), "stock": stock.astype(int)}).write_csv(
        folder / "catalog.csv"
    )
    who, what = _pairs(rng, customers, 20, popularity)
    profit = rng.lognormal(0, 0.5, coupons)[what] * rng.lognormal(0, 0.5, customers)[who]
    profit = (profit * rng.gamma(2, size=len(who))).round(4)
    pl.DataFrame({"customer": who, "activity": what, "profit": profit}).write_parquet(
        folder / "scores.parquet"
    )
    rule = rule_text("volume", name="stock", per="action", max="stock")
    (folder / "campaign.toml").write_text(_MARKED + "max_actions = 3\n" + rule)
    return folder / "campaign.toml"
