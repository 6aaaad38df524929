"""Written against release 4b68ff1, and run on it: its stored files give the answers that it gave.

Usage: python program.py FOLDER, where FOLDER is a copy of `stored`. Never edit it to suit a change.
The data is synthetic.
"""

import json
import os
import sys
from pathlib import Path

import polars as pl
from pytest import approx

import earmark

os.chdir(sys.argv[1])
ANSWERS = json.loads(Path("answers.json").read_text())


def rows(listed):
    return [list(row) for row in listed.rows()]


def check_why(result, answers):
    """The wording of a reason is free to change."""
    for expected in answers:
        answer = result.why(expected["id"])
        assert answer["held_out"] == expected["held_out"]
        for verdict, then in zip(answer["actions"], expected["actions"], strict=True):
            for key in ("action", "profit", "charges", "net", "given"):
                assert verdict[key] == approx(then[key]), (expected["id"], key, verdict, then)


def check_folder(folder, answers, **tables):
    result = earmark.load(folder)
    assert result.status == "optimal" and result.keeps_rules
    assert result.objective == answers["objective"]
    assert rows(result.assignment) == answers["assignment"]
    assert rows(result.holdout) == answers["holdout"]
    assert result.policy.height and result.rules.height and "channel" in result.actions.columns
    check_why(result, answers["why"])
    applied = earmark.apply(folder, **tables)
    assert rows(applied.assignment) == answers["applied"]
    assert rows(applied.holdout) == answers["applied_holdout"]


# Each output folder opens whole, also after it has been written again.
NEW_TABLES = {
    "launched": {"customers": pl.read_csv("new_shoppers.csv")},
    "homes": {"customers": "new_members.csv", "history": "new_history.csv"},
}
for name, tables in NEW_TABLES.items():
    check_folder(name, ANSWERS[name], **tables)
    earmark.load(name).write(f"{name} again")
    check_folder(f"{name} again", ANSWERS[name], **tables)
measured = earmark.evaluate("results.csv", sent="homes", outcome="spend")
assert measured.value == approx(ANSWERS["homes"]["measured"])

# So does the applied folder, and a later `apply` may replace it.
applied = earmark.load("next")
assert rows(applied.assignment) == ANSWERS["homes"]["applied"]
assert rows(applied.holdout) == ANSWERS["homes"]["applied_holdout"]
check_why(applied, ANSWERS["next"]["why"])
earmark.apply("homes", **NEW_TABLES["homes"], out="next")
check_why(earmark.load("next"), ANSWERS["next"]["why"])

# The live state remembers its 30 decisions, and goes on as the release did.
for folder, count in (("homes", 30), ("homes again", 60)):
    then = ANSWERS[f"live after {count}"]
    with earmark.load(folder).live("live.sqlite") as live:
        assert live.arrivals == 60
        assert live.used["used"].to_list() == approx(ANSWERS["live after 30"]["used"])
        arrivals = pl.read_csv("arrivals.csv")[:count].to_dicts()
        assert [live.decide(one, history=[]) for one in arrivals] == then["given"]
        assert live.used["used"].to_list() == approx(then["used"])

# The model predicts the same effects and payments.
expected = pl.read_csv("scored.csv")
scores = earmark.score("model.json", expected.select("orders", "region")).scores
for column in ("uplift_voucher", "cost_voucher", "profit_voucher"):
    assert scores[column].to_list() == approx(expected[column].to_list())
print("all well")
