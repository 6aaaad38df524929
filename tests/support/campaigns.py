"""Campaigns for tests: a tiny one with a known answer, and seeded random ones of every kind."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from earmark import Bundle, Campaign, Similarity, Volume

SHARED = Path(__file__).resolve().parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared is absent")

TINY = pl.DataFrame(
    {
        "id": ["007", "12E3", "c", "d", "e", "f"],
        "zip": ["01234", "01234", "01234", "99001", "99001", "99001"],
        "profit_a": [1500.5, 4.0, 3.0, 2.0, -1.25, None],
        "profit_b": [1.0, 5.0, 1.0, 2.5, -2.0, 0.5],
    }
)
TINY_TOML = """customers = "customers.csv"
id = "id"
actions = ["a", "b"]
maximize = "profit_{action}"

[[volume]]
name = "cap"
per = "zip"
max = 2
"""
TINY_BEST = 1500.5 + 5 + 2.5 + 0.5


def tiny(customers=TINY, **keys):
    given = {"id": "id", "actions": ["a", "b"], "maximize": "profit_{action}"}
    given["volume"] = [Volume(name="cap", per="zip", max=2)]
    return Campaign(customers=customers, **given | keys)


def write_tiny(folder, toml=TINY_TOML, frame=TINY):
    frame.write_csv(folder / "customers.csv")
    (folder / "campaign.toml").write_text(toml)
    return folder / "campaign.toml"


def shared_case(name, folder):
    subprocess.run([sys.executable, SHARED / "cases" / "public.py", name, folder], check=True)
    return folder / "campaign.toml"


def random_campaign(seed, customers=None, tight=False, grouped=None, bundled=None):
    """Bounds are set around a hidden random policy, so most are feasible unless `tight`."""
    rng = np.random.default_rng(seed)
    count = customers or int(rng.choice([3, 25, 80, 250]))
    actions = list("abcdefgh"[: rng.choice([1, 2, 3, 4, 8], p=[0.1, 0.3, 0.3, 0.25, 0.05])])
    shape = (count, len(actions))
    grouped = rng.random() < 0.15 if grouped is None else grouped
    bundled = (rng.random() < 0.15 if bundled is None else bundled) and len(actions) > 1
    money, units = 10.0 ** rng.integers(-3, 7, size=2)

    profit = rng.normal(0.2, 1, shape)
    profit = [profit, profit, profit.round(1), profit.round(), 0 * profit + 1][
        rng.integers(5)
    ] * money
    profit[rng.random(shape) < rng.choice([0, 0.15])] = np.nan
    fine = rng.integers(rng.choice([2, 5, 12]), size=count)
    columns = {
        "fine": [f"z{z:02d}" for z in fine],
        "area": [f"r{z // 3}" for z in fine],
        "odd": [f"o{z % 2}" for z in fine],
        "tier": rng.integers(3, size=count),
        "solo": [f"s{i:03d}" if i < 7 else "rest" for i in range(count)],
        "team": rng.integers(max(count // rng.choice([2, 10]), 1), size=count),
        "limit": rng.integers(0, 4, size=count),
        "worth": rng.random(count) * units,
        "both": np.where(rng.random(count) < 0.1, np.nan, rng.normal(0.8, 1, count) * money),
    }
    for j, action in enumerate(actions):
        columns[f"profit_{action}"] = profit[:, j]
        columns[f"cost_{action}"] = rng.gamma(2, size=count) * units
        columns[f"net_{action}"] = rng.normal(0.4, 1, count) * units
    frame = pl.DataFrame(columns)

    keys = {rng.choice(["maximize", "minimize"], p=[0.8, 0.2]): "profit_{action}"}
    keys["max_actions"] = [1, 1, 2, 3, "limit"][rng.integers(4 if grouped else 5)]
    if keys["max_actions"] != "limit" and not np.isnan(profit).any() and rng.random() < 0.4:
        keys["min_actions"] = (
            1 if bundled else int(rng.integers(1, min(keys["max_actions"], len(actions)) + 1))
        )
    if grouped:
        keys["personalize_by"] = str(rng.choice(["fine", "team", "solo"]))
    if bundled:
        keys["bundle"] = [Bundle(actions=actions[:2], value="both")]
        keys["bundle"] += [Bundle(actions=actions[-3:], value=0.5 * money)] * (len(actions) > 2)
    level = max(keys.get("min_actions", 0), rng.uniform(0.2, 0.7)) / len(actions)
    hidden = (
        level
        * ~np.isnan(profit)
        * (columns["limit"][:, None] > 0 if keys["max_actions"] == "limit" else 1)
    )

    volume, similarity = [], []
    for _ in range(rng.integers(2 if tight else 0, 6)):
        shared = _shared_keys(rng, frame, actions, money, units)
        if rng.random() < 0.55:
            volume.append(_volume(rng, frame, actions, hidden, shared, tight))
        else:
            similarity.append(_similarity(rng, frame, actions, shared, units, tight))
    return Campaign(customers=frame, actions=actions, volume=volume, similarity=similarity, **keys)


def _shared_keys(rng, frame, actions, money, units):
    table = {a: [0.3, "worth", 2.0][k % 3] for k, a in enumerate(actions[:3])}
    table = {a: v if isinstance(v, str) else v * units for a, v in table.items()}
    keys = {
        "of": ["count", "count", "cost_{action}", "net_{action}", "worth", table][rng.integers(6)]
    }
    keys["per"] = [[], [], ["tier"], ["action"], ["tier", "action"]][rng.integers(5)]
    if rng.random() < 0.25:
        keys["actions"] = list(
            rng.choice(actions, rng.integers(1, len(actions) + 1), replace=False)
        )
    if rng.random() < 0.25:
        keys["where"] = (
            {"odd": frame["odd"][0]}
            if rng.random() < 0.5
            else {"tier": frame["tier"][:2].to_list()}
        )
    if rng.random() < 0.12:
        keys["penalty"] = rng.uniform(0.1, 3) * money / (1 if keys["of"] == "count" else units)
    elif rng.random() < 0.05:
        keys["report_only"] = True
    return keys


def _volume(rng, frame, actions, hidden, keys, tight):
    from support.reference import rule_rows

    keys["per"] = [[], [], ["fine"], ["solo"]][rng.integers(4)] + keys["per"]
    keys["average"] = bool(rng.random() < 0.3)
    probe = {k: v for k, v in keys.items() if k != "report_only"}

    def sums(**change):
        campaign = Campaign(
            customers=frame, actions=actions, maximize=1, volume=[Volume(**probe | change, max=0)]
        )
        return np.array([(row.weights * hidden).sum() for row in rule_rows(campaign)])

    values = sums()
    if rng.random() < 0.15:
        keys["over"] = "cost_{action}"
        values = sums(average=False) / np.maximum(sums(of="cost_{action}", average=False), 1e-9)
        values = values[np.abs(values) < 1e9]
    room = np.abs(values).mean() * (rng.uniform(-0.9, 0.1) if tight else rng.choice([0, 0.05, 0.3]))
    low, high = float(values.min() - room), float(values.max() + room)
    sides = [{"max": high}, {"min": low}, {"min": min(low, high), "max": max(low, high)}][
        rng.integers(3)
    ]
    if keys["of"] == "count" and "over" not in keys and rng.random() < 0.4:
        sides = {"max": f"{rng.integers(10, 90)}%", "min": f"{rng.integers(0, 10)}%"}
    elif "action" in keys["per"] and rng.random() < 0.4:
        sides = {side: dict.fromkeys(actions[:2], bound) for side, bound in sides.items()}
    elif keys["per"][:1] == ["tier"] and "min" not in sides:
        keys["bounds"] = pl.DataFrame({"tier": [frame["tier"][0]], "max": [high * 0.9]})
    return Volume(**keys, **sides)


def _similarity(rng, frame, actions, keys, units, tight):
    keys["between"] = str(rng.choice(["fine", "fine", "solo", "area"]))
    keys["average"] = bool(rng.random() < 0.85)
    keys["ratio"] = float(rng.choice([1, 1.2, 1.6, 0.95] if tight else [1, 1.2, 1.6]))
    keys["gap"] = float(rng.choice([0, 0.02, 0.2, -0.02 if tight else 0])) * (
        1 if keys["of"] == "count" else units
    )
    if keys["between"] == "fine" and rng.random() < 0.5:
        keys["ratio_within"] = {"area": float(rng.choice([1.0, 1.1, 2.0])), "odd": 1.15}
    if "action" in keys["per"] and rng.random() < 0.3:
        keys["ratio"], keys["gap"] = (
            {actions[0]: 1.3, actions[-1]: keys["ratio"]},
            {actions[-1]: keys["gap"]},
        )
    labels = frame[keys["between"]].unique().sort().to_list()
    keys["pairs"] = str(rng.choice(["all", "ascending"]))
    if len(labels) > 2 and rng.random() < 0.15:
        keys["pairs"] = pl.DataFrame(
            {"a": labels[:3], "b": [*labels[1:3], labels[0]], "ratio": [None, 1.05, 1.0]}
        )
    return Similarity(**keys)
