"""Written against release 571591b, and run on it: every name, argument and flag that it added.

Usage: python program.py FOLDER, where FOLDER is a copy of `stored`. Never edit it to suit a change.
The data is synthetic.
"""

import json
import os
import sqlite3
import sys
from importlib.metadata import entry_points

import numpy as np
import polars as pl
from typer.testing import CliRunner

import earmark
from earmark import Campaign, Conflict, Contact, Query, Requires

os.chdir(sys.argv[1])
BEST = 226.541575
APPLIED = 225.735


def near(one, other):
    return abs(one - other) < 1e-3


def command(*words):
    [script] = entry_points(group="console_scripts", name="earmark")
    done = CliRunner().invoke(sys.modules[script.load().__module__].app, list(map(str, words)))
    assert done.exit_code == 0, done.output
    return done.stdout


def read(name):
    return pl.read_csv(name, schema_overrides={"id": pl.String})


# The stored folder opens whole.
stored = earmark.load("out")
assert stored.status == "optimal" and stored.keeps_rules and near(stored.objective, BEST)
assert stored.assignment.equals(pl.read_parquet("out/assignment.parquet"))
assert stored.policy.columns == ["id", "action", "probability"]
assert stored.summary["format_version"] == 2 and "at_limit" in stored.rules.columns
held_out = set(stored.holdout["id"])
answer = stored.why("0030")
assert answer["held_out"] and near(answer["actions"][2]["charges"]["budget"], 0.576125)
assert set(answer["actions"][0]) == {"action", "profit", "charges", "net", "given", "reason"}
stored.write("copy", format="csv")
assert near(earmark.load("copy").objective, BEST)

# Its prices and its draw decide as they did.
tables = {key: f"{key}.csv" for key in ("customers", "scores", "history")}
earlier_list = read("next/assignment.csv")
applied = earmark.apply("out", **tables, out="next", format="csv")
assert isinstance(applied, earmark.Applied) and near(applied.objective, APPLIED)
assert applied.assignment.cast(pl.String).equals(earlier_list) and applied.warnings == []
assert set(applied.holdout["id"]) == held_out and applied.customers == 120
assert {"rule", "used", "share"} <= set(applied.rules.columns)
applied.write("again", format="parquet")
decided = stored.decide("customers.csv", scores="scores.csv", history="history.csv")
assert decided.equals(applied.assignment)

# The campaign solves to the same value, with the same draw.
campaign = Campaign.from_file("campaign.toml")
assert isinstance(campaign.contact[0], Contact) and campaign.contact[0].days == 7
assert isinstance(campaign.conflict[0], Conflict) and isinstance(campaign.requires[0], Requires)
result = earmark.solve(campaign, out="out", shape="long")
assert near(result.objective, BEST) and set(result.holdout["id"]) == held_out
assert earmark.frontier(campaign, "two a week", [3, 7], key="days").table.height == 2
assert earmark.solve(campaign, shape="wide").assignment.width == 5
earmark.export(campaign, "model.mps", portable=True)

sqlite3.connect("crm.db").close()
result.to_database("sqlite:///crm.db", "spring", replace=True)
query = Query(database="sqlite:///crm.db", query="select distinct id, 1.5 as p from spring")
plain = earmark.solve(Campaign(customers=query, id="id", actions=["card"], maximize="p"))
assert plain.decide({"id": "new", "p": 2.0}) == ["card"]

# The stored holdout measures a campaign.
results = read("customers.csv").select("id")
is_contacted = results["id"].is_in(stored.assignment["id"].implode())
results = results.with_columns(spend=1.0 + 2 * is_contacted.cast(float))
measured = earmark.evaluate(results, sent="copy", outcome="spend", missing="zero", out="measured")
assert near(measured.value, 2 * is_contacted.sum() / (120 - len(held_out)))
assert measured.by_action["action"].to_list() == ["invite", "reminder", "letter", "call"]

# The stored model scores as it did.
expected = pl.read_csv("scored.csv")
scored = earmark.score("model.json", expected.select("x", "kind"))
assert np.allclose(scored.scores["profit_mail"], expected["profit_mail"], rtol=1e-9)
assert scored.targeting and "x" in scored.drivers

rng = np.random.default_rng(0)
x, mailed = rng.normal(size=2000), np.arange(2000) % 2
trial = pl.DataFrame({"id": range(2000), "x": x, "arm": np.where(mailed, "mail", "none")})
trial = trial.with_columns(y=mailed * (1 + x) + rng.normal(size=2000), chance=0.5)
trial = trial.with_columns(half=pl.col("id") < 1000)
design = {"treatment": "arm", "control": "none", "outcome": "y", "features": ["x"]}
for more in ({"propensity": "chance"}, {"strata": "half"}):
    fitted = earmark.estimate(trial, model="auto", holdout=0.5, **design, **more)
    assert abs(fitted.scores["uplift_mail"].mean() - 1) < 0.2
fitted.save("refitted.json")
policy = fitted.scores.select("id", mail=(pl.col("uplift_mail") > 0).cast(int))
gain = earmark.evaluate(fitted.scores, policy=policy, strata="half", **design)
assert gain.curve.height and gain.deciles.height
gain.write("gain")

assert json.loads(command("why", "copy", "0030", "--json"))["held_out"]
files = ["--customers", "customers.csv", "--scores", "scores.csv", "--history", "history.csv"]
command("apply", "copy", *files, "--out", "next", "--format", "csv")
database = ["--to-database", "sqlite:///crm.db", "--to-table", "spring", "--replace-table"]
command("solve", "campaign.toml", "--out", "out", "--shape", "long", *database)
command("export", "campaign.toml", "--out", "model.mps", "--portable")
command("demo", "--calendar", "--customers", 2000, "--out", "demo")
results.write_csv("results.csv")
sent = ["--sent", "copy", "--missing", "skip", "--out", "measured", "--json"]
assert json.loads(command("evaluate", "results.csv", "--outcome", "spend", *sent))["value"] > 0
trial.write_csv("trial.csv")
flags = ["--treatment", "arm", "--control", "none", "--outcome", "y", "--features", "x"]
flags += ["--model", "auto", "--strata", "half", "--save", "refitted.json"]
command("estimate", "trial.csv", *flags, "--out", "estimated.csv")
expected.select("x", "kind").write_csv("new.csv")
command("score", "model.json", "--customers", "new.csv", "--out", "a.csv", "--read", "decimal=.")
print("all well")
