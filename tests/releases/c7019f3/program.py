"""Written against release c7019f3, and run on it: every public name, argument and flag.

Usage: python program.py FOLDER, where FOLDER is a copy of `stored`. Never edit it to suit a change.
"""

import json
import os
import sys

import numpy as np
import polars as pl
from sklearn.linear_model import Ridge
from typer.testing import CliRunner

import earmark
from earmark import Bundle, Campaign, Similarity, TableFile, Volume

os.chdir(sys.argv[1])
BEST = 11.75
said = []


def near(one, other):
    return abs(one - other) < 1e-4


def command(*words):
    from importlib.metadata import entry_points

    [script] = entry_points(group="console_scripts", name="earmark")
    done = CliRunner().invoke(sys.modules[script.load().__module__].app, list(map(str, words)))
    assert done.exit_code == 0, done.output
    return done.stdout


assert isinstance(earmark.__version__, str)
campaign = Campaign.from_file("campaign.toml")
assert list(campaign.rules) == ["caps", "return", "letters", "spend", "zips", "states"]
assert campaign.actions == ["email", "letter"] and campaign.bundle[0].label == "pack"
assert campaign.volume[2].per_action and campaign.volume[0].per_columns == ["zip"]
assert campaign.volume[0].counts and campaign.volume[2].where == {"state": ["MA"]}
assert isinstance(campaign.customers, TableFile) and isinstance(campaign.bundle[0], Bundle)

options = {"tolerance": 1e-6, "time_limit": 600, "threads": 1, "progress": said.append}
elsewhere = {"memory_limit": "8GB", "workers": None, "scheduler": None, "client": None}
result = earmark.solve(campaign, out="out", format="parquet", method="auto", **options, **elsewhere)
assert isinstance(result, earmark.Result) and said and result.warnings == [] == result.clashes
assert result.status == "optimal" and result.keeps_rules and result.gap < 1e-6
assert near(result.objective, BEST) and near(result.bound, BEST), result.objective
assert result.assignment.columns == ["id", "email", "letter"]
assert result.policy.columns == ["id", "email", "letter", "pack"]
assert result.assignment["id"][0] == "007" and "shadow_price" in result.rules.columns
assert "ptimal" in repr(result) and "<div" in result._repr_html_()
result.write("as_csv", "csv")
for method in ("pdlp", "highs", "pdlp-paper", "pdhg"):
    assert abs(earmark.solve(campaign, method=method, tolerance=1e-2).objective - BEST) < 0.3

frame = pl.read_csv("customers.csv", schema_overrides={"id": pl.String, "zip": pl.String})
plain = Campaign(customers=frame, id="id", actions=["email"], minimize="cost_{action}")
floor = plain.replace(volume=[Volume(name="floor", min=9)])
[clash] = earmark.solve(floor).clashes
assert isinstance(clash, earmark.Clash) and clash.rules == ["floor"] and clash.reason
assert clash.remedy and clash.changes == [earmark.Change("floor", "min", {}, None, 9.0, 6.0)]
even = plain.with_rules({"floor": Volume(min=3), "even": Similarity(between="zip")})
assert near(earmark.solve(even).objective, 0.3)
assert near(earmark.solve(even.replace(personalize_by="zip")).objective, 0.45)
long = frame.select("id", offer=pl.lit("email"), profit="profit_email")
keys = {"id": "id", "actions": ["email"], "action_column": "offer", "maximize": "profit"}
for tables in ({"customers": long}, {"customers": frame["id", "zip"], "scores": long}):
    assert earmark.solve(Campaign(**tables, **keys)).assignment["email"].sum() == 5
try:
    earmark.solve(plain.replace(minimize="nothing"))
    raise AssertionError("a missing column is an error")
except earmark.InputError as error:
    assert isinstance(error, earmark.EarmarkError) and isinstance(error, ValueError)
assert issubclass(earmark.SolverError, earmark.EarmarkError)

curve = earmark.frontier(campaign, "letters", [0, 1], key="max", action="letter", **options)
assert isinstance(curve, earmark.Frontier) and near(curve.table["objective"][1], BEST)
assert curve.label and curve.goal == "profit" and curve.warnings == []
curve.write("curve")
costs = earmark.compare(campaign, by="state", **options)
assert isinstance(costs, earmark.Comparison) and "without caps" in costs.table["campaign"]
both = earmark.compare({"one": campaign, "two": campaign.replace(volume=[])})
assert both.moves.columns == ["campaign", "from", "to", "customers"] and both.warnings == []
both.write("compared")
earmark.export(campaign, "model.mps")

rng = np.random.default_rng(0)
x, mailed = rng.normal(size=4000), np.arange(4000) % 2
trial = pl.DataFrame(
    {"id": range(4000), "x": x, "arm": np.where(mailed, "mail", "none"), "chance": 0.5}
).with_columns(y=mailed * (1 + x) + rng.normal(size=4000), home=pl.col("id") // 2 * 2 + mailed)
trial = trial.with_columns(half=pl.col("id") < 2000)
design = {"treatment": "arm", "control": "none", "outcome": "y", "features": ["x"], "id": "id"}
design |= {"margin": 1.0, "costs": {"mail": 0.5}, "cluster": "home", "seed": 1}
for model in ("lasso", "interactions", "boosting", Ridge()):
    new = earmark.estimate(trial, customers=trial["id", "x"], model=model, **design)
    assert abs(new.scores["uplift_mail"].mean() - 1) < 0.15
found = earmark.estimate(trial, holdout=0.5, **design)
assert isinstance(found, earmark.Estimate) and found.warnings == []
assert (found.actions, found.features) == (["mail"], ["x"])
found.write("scores.parquet")
policy = found.scores.select("id", mail=(pl.col("profit_mail") > 0).cast(int))
for more in ({"propensity": "chance"}, {"strata": "half", "model": "lasso"}):
    gain = earmark.evaluate(trial, policy=policy, scores=found.scores, **design, **more)
    assert isinstance(gain, earmark.Evaluation) and gain.held_out and gain.customers == 2000
    assert gain.interval[0] < gain.value < gain.interval[1] and abs(gain.value - 0.7) < 0.15
    assert gain.std_error > 0 and gain.predicted > 0 and gain.comparisons.height == 3
    assert gain.summary["value"] == gain.value and gain.warnings == []

limits = ["--tolerance", 1e-6, "--time-limit", 600, "--threads", 1]
assert command("--version").startswith("earmark ")
engine = ["--method", "auto", "--format", "csv", "--memory-limit", "8GB"]
command("solve", "campaign.toml", "--out", "as_csv", *engine, *limits)
rule = ["--rule", "letters", "--key", "max", "--action", "letter", "--out", "curve", *limits]
command("frontier", "campaign.toml", *rule, "--from", 0, "--to", 2, "--points", 3)
command("frontier", "campaign.toml", *rule, "--values", "0,1")
command("compare", "campaign.toml", "--by", "state", "--out", "costs", *limits)
command("export", "campaign.toml", "--out", "model.mps")
command("demo", "--customers", 4000, "--experiment", "--out", "demo")
trial.write_csv("trial.csv")
policy.write_csv("list.csv")
flags = ["--treatment", "arm", "--control", "none", "--outcome", "y", "--features", "x"]
flags += ["--model", "lasso", "--margin", 1, "--costs", "mail=0.5", "--cluster", "home"]
flags += ["--id", "id", "--seed", 1, "--read", "decimal=."]
command("estimate", "trial.csv", *flags, "--customers", "trial.csv", "--out", "new.csv")
command("estimate", "trial.csv", *flags, "--holdout", 0.5, "--out", "scores.csv")
given = ["--policy", "list.csv", "--scores", "scores.csv", "--json"]
for more in (["--strata", "half"], ["--propensity", "chance"]):
    assert json.loads(command("evaluate", "trial.csv", *flags, *given, *more))["value"] > 0.5
print("all well")
