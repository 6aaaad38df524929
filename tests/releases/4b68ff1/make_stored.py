"""How release 4b68ff1 wrote `stored`, from synthetic data. It is a record; do not run it again.

Usage: python make_stored.py FOLDER. The tables are passed as frames, so that no path is stored.
"""

import json
import os
import sys

import numpy as np
import polars as pl

import earmark
from earmark import Campaign, Contact, Launch, Volume

os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
rng = np.random.default_rng(4)
answers = {}


def shoppers(first, count):
    return pl.DataFrame(
        {
            "id": np.arange(first, first + count),
            "region": rng.choice(["east", "west"], count),
            "tier": rng.choice(["plain", "key account"], count, p=[0.9, 0.1]),
            "orders": rng.integers(1, 30, count),
            "lift_email": rng.uniform(0.0, 1.0, count).round(3),
            "lift_letter": rng.uniform(0.0, 2.5, count).round(3),
            "lift_box": rng.uniform(0.0, 2.0, count).round(3),
        }
    ).with_columns(cap=pl.col("region").replace_strict({"east": 9, "west": 14}))


def members(first, count):
    return pl.DataFrame(
        {
            "id": [f"M{k}" for k in range(first, first + count)],
            "home": [f"H{k // 2}" for k in range(first, first + count)],
            "stop": rng.choice(["no", "yes"], count, p=[0.9, 0.1]),
            "profit_news": rng.normal(0.5, 0.5, count).round(3),
            "profit_sale": rng.normal(0.8, 0.5, count).round(3),
            "profit_letter": rng.normal(1.5, 1.0, count).round(3),
        }
    )


def contacts(people):
    return people.gather_every(3).select("id", "home", channel=pl.lit("email"), day=0)


# Locks, launches and formulas.
customers = shoppers(1, 80)
launched = earmark.solve(
    Campaign(
        customers=customers,
        catalog=pl.DataFrame(
            {
                "action": ["email", "letter", "box"],
                "channel": ["email", "mail", "mail"],
                "postage": [0.05, 0.7, 1.5],
                "setup": [0.0, 4.0, 30.0],
            }
        ),
        locks=pl.DataFrame(
            {"id": [3, 4, 5], "action": ["letter", "email", "letter"], "give": ["yes", "no", "no"]}
        ),
        id="id",
        columns={"profit_{action}": "lift_{action} * log(orders + 1, 3) / 2 - postage"},
        maximize="profit_{action}",
        holdout="20%",
        holdout_where={"tier": {"not": "key account"}},
        seed=7,
        volume=[Volume(name="letters", actions=["letter"], per="region", max="cap")],
        launch=[Launch(name="print jobs", actions={"channel": "mail"}, cost="setup", min=5)],
    ),
    out="launched",
    threads=1,
)
new_shoppers = pl.concat([customers[:8], shoppers(101, 22)])
new_shoppers.write_csv("new_shoppers.csv")
applied = earmark.apply("launched", customers=new_shoppers)
answers["launched"] = {
    "objective": launched.objective,
    "assignment": launched.assignment.rows(),
    "holdout": launched.holdout.rows(),
    "why": [launched.why(who) for who in (3, 5, 20)],
    "applied": applied.assignment.rows(),
    "applied_holdout": applied.holdout.rows(),
}

# Households and a history, with a holdout that states neither `seed` nor `holdout_by`.
customers = members(0, 80)
homes = earmark.solve(
    Campaign(
        customers=customers,
        catalog=pl.DataFrame(
            {
                "action": ["news", "sale", "letter"],
                "channel": ["email", "email", "mail"],
                "day": [1, 3, 5],
                "cost": [0.1, 0.1, 1.0],
            }
        ),
        history=contacts(customers),
        id="id",
        day="day",
        maximize="profit_{action}",
        max_actions="any",
        holdout="25%",
        volume=[Volume(name="budget", of="cost", max=25)],
        contact=[
            Contact(name="two a week", actions={"channel": "email"}, max=2, days=7),
            Contact(name="one letter a home", actions=["letter"], per="home", max=1),
            Contact(name="opt-outs", where={"stop": "yes"}, max=0),
        ],
    ),
    out="homes",
    format="csv",
    threads=1,
)
new_members = pl.concat([customers[:10], members(200, 30)])
new_members.write_csv("new_members.csv")
contacts(new_members).write_csv("new_history.csv")
applied = earmark.apply("homes", customers=new_members, history=contacts(new_members), out="next")
results = customers.select("id", spend=rng.gamma(2.0, 1.0, 80).round(2))
results.write_csv("results.csv")
answers["homes"] = {
    "objective": homes.objective,
    "assignment": homes.assignment.rows(),
    "holdout": homes.holdout.rows(),
    "why": [homes.why(who) for who in ("M0", "M1", "M33")],
    "applied": applied.assignment.rows(),
    "applied_holdout": applied.holdout.rows(),
    "measured": earmark.evaluate(results, sent="homes", outcome="spend").value,
}
answers["next"] = {"why": [applied.why(who) for who in ("M3", "M201")]}

# A live state with 30 decisions, and what the release answered to 30 more, on a copy of it.
arrivals = members(400, 60)
arrivals.write_csv("arrivals.csv")
for state, count in (("live.sqlite", 30), ("copy.sqlite", 60)):
    with earmark.load("homes").live(state, arrivals=60) as live:
        given = [live.decide(one, history=[]) for one in arrivals[:count].to_dicts()]
        answers[f"live after {count}"] = {"given": given, "used": live.used["used"].to_list()}
os.remove("copy.sqlite")

# A model of a voucher, whose cost is what was redeemed.
orders = rng.poisson(3.0, 3000)
has_voucher = np.arange(3000) % 2
bought = rng.uniform(size=3000) < 0.1 + has_voucher * 0.04 * orders
trial = pl.DataFrame(
    {
        "orders": orders,
        "region": rng.choice(["east", "west"], 3000),
        "arm": np.where(has_voucher, "voucher", "none"),
        "bought": bought.astype(int),
        "redeemed": 5.0 * bought * has_voucher,
    }
)
design = {"treatment": "arm", "control": "none", "outcome": "bought", "paid": "redeemed"}
fitted = earmark.estimate(trial, features=["orders", "region"], margin=25, costs=0.1, **design)
fitted.save("model.json")
new = pl.DataFrame({"orders": [0, 2, 5, 9], "region": ["east", "west"] * 2})
scored = earmark.score("model.json", new).scores
scored.select(*new.columns, "uplift_voucher", "cost_voucher", "profit_voucher").write_csv(
    "scored.csv"
)

with open("answers.json", "w") as file:
    json.dump(answers, file)
