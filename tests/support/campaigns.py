"""Campaigns for tests: a tiny one with a known answer, and seeded random ones of every kind."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Bundle, Campaign, Similarity, Volume

from support.draws import chance, pick
from support.reference import rule_rows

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


def solve_until(step, campaign, **options):
    """Solve a campaign, and press Ctrl-C at the first progress message that has `step` in it."""
    pending = [step]

    def interrupt(message):
        if pending and step in message:
            pending.pop()
            raise KeyboardInterrupt

    return earmark.solve(campaign, progress=interrupt, **options)


def shared_case(name, folder):
    subprocess.run([sys.executable, SHARED / "cases" / "public.py", name, folder], check=True)
    return folder / "campaign.toml"


def random_campaign(seed, customers=None, tight=False, grouped=None, bundled=None):
    """Bounds are set around a hidden random policy, so most are feasible unless `tight`."""
    return _Drawing(seed, customers, tight, grouped, bundled).campaign()


class _Drawing:
    def __init__(self, seed, customers, tight, grouped, bundled):
        rng = np.random.default_rng(seed)
        self.rng = rng
        self.tight = tight
        self.count = customers or int(rng.choice([3, 25, 80, 250]))
        self.actions = list(
            "abcdefgh"[: rng.choice([1, 2, 3, 4, 8], p=[0.1, 0.3, 0.3, 0.25, 0.05])]
        )
        self.grouped = chance(rng, 0.15) if grouped is None else grouped
        self.bundled = chance(rng, 0.15) if bundled is None else bundled
        self.money, self.units = 10.0 ** rng.integers(-3, 7, size=2)  # of profits, and of amounts
        self.profit = self.profits()
        self.frame = self.customers()

    def campaign(self):
        keys = self.choice_keys()
        hidden = self.hidden_policy(keys)
        volume = []
        similarity = []
        for _ in range(self.rng.integers(2 if self.tight else 0, 6)):
            shared = self.shared_keys()
            if chance(self.rng, 0.55):
                volume.append(self.volume(shared, hidden))
            else:
                similarity.append(self.similarity(shared))
        return Campaign(
            customers=self.frame, actions=self.actions, volume=volume, similarity=similarity, **keys
        )

    def profits(self):
        """Often with ties, and with blanks."""
        rng = self.rng
        smooth = rng.normal(0.2, 1, (self.count, len(self.actions)))
        profit = pick(rng, smooth, smooth, smooth.round(1), smooth.round(), np.ones_like(smooth))
        profit = profit * self.money
        profit[rng.random(profit.shape) < rng.choice([0, 0.15])] = np.nan
        return profit

    def customers(self):
        rng = self.rng
        count = self.count
        fine = rng.integers(rng.choice([2, 5, 12]), size=count)
        columns = {
            "fine": [f"z{z:02d}" for z in fine],
            "area": [f"r{z // 3}" for z in fine],  # nests `fine`, like the next
            "odd": [f"o{z % 2}" for z in fine],
            "tier": rng.integers(3, size=count),  # crosses it
            "solo": [f"s{i:03d}" if i < 7 else "rest" for i in range(count)],  # segments of one
            "team": rng.integers(max(count // rng.choice([2, 10]), 1), size=count),
            "limit": rng.integers(0, 4, size=count),
            "worth": rng.random(count) * self.units,
            "both": np.where(
                rng.random(count) < 0.1, np.nan, rng.normal(0.8, 1, count) * self.money
            ),
        }
        for number, action in enumerate(self.actions):
            columns[f"profit_{action}"] = self.profit[:, number]
            columns[f"cost_{action}"] = rng.gamma(2, size=count) * self.units
            columns[f"net_{action}"] = rng.normal(0.4, 1, count) * self.units
        return pl.DataFrame(columns)

    def choice_keys(self):
        """The objective, and what each customer may choose."""
        rng = self.rng
        actions = self.actions
        is_bundled = self.bundled and len(actions) > 1
        keys = {rng.choice(["maximize", "minimize"], p=[0.8, 0.2]): "profit_{action}"}
        most = pick(rng, 1, 1, 2, 3) if self.grouped else pick(rng, 1, 1, 2, 3, "limit")
        keys["max_actions"] = most
        if most != "limit" and not np.isnan(self.profit).any() and chance(rng, 0.4):
            keys["min_actions"] = (
                1 if is_bundled else int(rng.integers(1, min(most, len(actions)) + 1))
            )
        if self.grouped:
            keys["personalize_by"] = str(rng.choice(["fine", "team", "solo"]))
        if is_bundled:
            keys["bundle"] = [Bundle(actions=actions[:2], value="both")]
        if is_bundled and len(actions) > 2:
            keys["bundle"].append(Bundle(actions=actions[-3:], value=0.5 * self.money))
        return keys

    def hidden_policy(self, keys):
        is_open = ~np.isnan(self.profit)
        if keys["max_actions"] == "limit":
            is_open &= self.frame["limit"].to_numpy()[:, None] > 0
        actions_each = max(keys.get("min_actions", 0), self.rng.uniform(0.2, 0.7))
        return np.where(is_open, actions_each / len(self.actions), 0.0)

    def shared_keys(self):
        """Those that volume and similarity rules both have."""
        rng = self.rng
        actions = self.actions
        by_action = dict(zip(actions, [0.3 * self.units, "worth", 2.0 * self.units], strict=False))
        keys = {
            "of": pick(rng, "count", "count", "cost_{action}", "net_{action}", "worth", by_action),
            "per": pick(rng, [], [], ["tier"], ["action"], ["tier", "action"]),
        }
        if chance(rng, 0.25):
            keys["actions"] = list(
                rng.choice(actions, rng.integers(1, len(actions) + 1), replace=False)
            )
        if chance(rng, 0.25):
            one_label = {"odd": self.frame["odd"][0]}
            keys["where"] = (
                one_label if chance(rng, 0.5) else {"tier": self.frame["tier"][:2].to_list()}
            )
        if chance(rng, 0.12):
            keys["penalty"] = rng.uniform(0.1, 3) * self.money / self.unit_of(keys)
        elif chance(rng, 0.05):
            keys["report_only"] = True
        if not self.with_an_amount(keys):
            keys["of"] = "worth"
        return keys

    def with_an_amount(self, keys):
        """Name the actions that a rule with these keys counts, and for which `of` has a value."""
        names = [name for name in self.actions if name in keys.get("actions", self.actions)]
        return [name for name in names if not isinstance(keys["of"], dict) or name in keys["of"]]

    def unit_of(self, keys):
        return 1 if keys["of"] == "count" else self.units

    def volume(self, keys, hidden):
        rng = self.rng
        keys["per"] = pick(rng, [], [], ["fine"], ["solo"]) + keys["per"]
        keys["average"] = chance(rng, 0.3)
        values = self.sums_under(hidden, keys)
        if chance(rng, 0.15) and keys["of"] != "cost_{action}":
            sums = self.sums_under(hidden, keys | {"average": False})
            costs = self.sums_under(hidden, keys | {"average": False, "of": "cost_{action}"})
            values = sums / np.maximum(costs, 1e-9)
            values = values[np.abs(values) < 1e9]
            keys["over"] = "cost_{action}"

        margin = rng.uniform(-0.9, 0.1) if self.tight else rng.choice([0, 0.05, 0.3])
        room = np.abs(values).mean() * margin
        low = float(values.min() - room)
        high = float(values.max() + room)
        sides = pick(
            rng, {"max": high}, {"min": low}, {"min": min(low, high), "max": max(low, high)}
        )
        if keys["of"] == "count" and "over" not in keys and chance(rng, 0.4):
            sides = {"max": f"{rng.integers(10, 90)}%", "min": f"{rng.integers(0, 10)}%"}
        elif "action" in keys["per"] and chance(rng, 0.4):
            named = self.with_an_amount(keys)[:2]
            sides = {side: dict.fromkeys(named, bound) for side, bound in sides.items()}
        elif keys["per"][:1] == ["tier"] and "min" not in sides:
            keys["bounds"] = pl.DataFrame({"tier": [self.frame["tier"][0]], "max": [high * 0.9]})
        return Volume(**keys, **sides)

    def sums_under(self, policy, keys):
        """For each row that a volume rule with these keys would have."""
        rule = Volume(**keys | {"report_only": False}, max=0)
        campaign = Campaign(customers=self.frame, actions=self.actions, maximize=1, volume=[rule])
        return np.array([(row.weights * policy).sum() for row in rule_rows(campaign)])

    def similarity(self, keys):
        rng = self.rng
        keys["between"] = str(rng.choice(["fine", "fine", "solo", "area"]))
        keys["average"] = chance(rng, 0.85)
        keys["ratio"] = float(rng.choice([1, 1.2, 1.6, 0.95] if self.tight else [1, 1.2, 1.6]))
        gaps = [0, 0.02, 0.2, -0.02 if self.tight else 0]
        keys["gap"] = float(rng.choice(gaps)) * self.unit_of(keys)
        if keys["between"] == "fine" and chance(rng, 0.5):
            keys["ratio_within"] = {"area": float(rng.choice([1.0, 1.1, 2.0])), "odd": 1.15}
        if "action" in keys["per"] and chance(rng, 0.3):
            names = sorted(keys.get("actions", self.actions))
            keys["ratio"] = dict.fromkeys(names, 1.0) | {names[0]: 1.3, names[-1]: keys["ratio"]}
            keys["gap"] = {names[-1]: keys["gap"]}
        keys["pairs"] = str(rng.choice(["all", "ascending"]))
        labels = self.frame[keys["between"]].unique().sort().to_list()
        if len(labels) > 2 and chance(rng, 0.15):
            in_a_circle = {"a": labels[:3], "b": [*labels[1:3], labels[0]]}
            keys["pairs"] = pl.DataFrame(in_a_circle | {"ratio": [None, 1.05, 1.0]})
            keys["may_be_empty"] = True  # Its `where` or `per` may leave none of these pairs.
        return Similarity(**keys)
