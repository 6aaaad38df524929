"""`why` finds a customer in a stored folder, and its numbers are those worked out by hand."""

import datetime
import json
import pickle
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import earmark
from earmark import Campaign, Conflict, Contact, InputError, Volume


def letters(tmp_path):
    """Return a campaign whose budget takes A and half of B, so a unit of postage is worth 2."""
    table = {
        "id": [*"ABCDE"],
        "p_letter": [5, 4, 1.2, -1, None],
        "p_mail": [1, 0, 0.5, -2, 3],
        "cost": [1, 2, 1, 1, 1],
    }
    pl.DataFrame(table, strict=False).write_csv(tmp_path / "people.csv")
    rule = Volume(name="postage", of="cost", actions=["letter"], max=2)
    return Campaign(
        customers=tmp_path / "people.csv",
        id="id",
        actions=["letter", "mail"],
        maximize="p_{action}",
        volume=rule,
    )


def test_why_gives_the_numbers_worked_out_by_hand(tmp_path):
    result = earmark.solve(letters(tmp_path), out=tmp_path / "out", format="csv")
    loaded = earmark.load(tmp_path / "out")
    assert_frame_equal(loaded.assignment, result.assignment)
    assert_frame_equal(loaded.rules, result.rules)
    assert loaded.summary == result.summary and repr(loaded) == repr(result)
    told = {id: pickle.loads(pickle.dumps(loaded)).why(id)["actions"] for id in "ABCDE"}
    assert told["D"][0] == {
        "action": "letter",
        "profit": -1,
        "charges": {"postage": pytest.approx(2)},
        "net": pytest.approx(-3),
        "given": False,
        "reason": "unprofitable: it costs 1 and uses 2 worth of `postage`, leaving -3",
    }
    assert told["A"][0]["given"] and told["A"][1]["reason"].startswith("outbid by letter")
    assert "close call" in told["B"][0]["reason"] and "not eligible" in told["E"][0]["reason"]
    assert "rounding" in told["C"][0]["reason"] and told["C"][0]["given"]
    with pytest.raises(InputError, match="has no customer 'Z'"):
        loaded.why("Z")
    (tmp_path / "people.csv").write_text((tmp_path / "people.csv").read_text().replace("5", "6"))
    with pytest.raises(InputError, match="has changed or moved"):
        loaded.why("A")


@pytest.mark.long
def test_the_commands_need_the_folder_alone(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "earmark", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    earmark.solve(letters(tmp_path), out=tmp_path / "first")
    earmark.load(tmp_path / "first").write(tmp_path / "out")
    assert json.loads(run("why", "out", "A", "--json").stdout)["actions"][0][
        "net"
    ] == pytest.approx(3)
    assert "Customer E gets mail" in run("why", "out", "E").stdout
    (tmp_path / "people.csv").unlink()
    (tmp_path / "new.csv").write_text("id,p_letter,p_mail,cost\nX,3.5,1,1\nY,3.5,1,1.5\n")
    for _ in range(2):
        assert run("apply", "out", "--customers", "new.csv", "--out", "next").returncode == 0
    assert pl.read_parquet(tmp_path / "next/assignment.parquet").rows() == [
        ("X", 1, 0),
        ("Y", 0, 1),
    ]
    assert run("apply", "out", "--customers", "new.csv", "--out", "out").returncode == 2


def test_contact_rules_bar_by_name_and_hold_for_new_customers(tmp_path):
    march = [datetime.date(2027, 3, day) for day in (3, 5, 6, 20, 21)]
    keys = {
        "scores": pl.DataFrame({"id": [1, 1, 1, 2], "action": [*"abca"], "p": [4, 3, 2, 1]}),
        "history": pl.DataFrame({"id": [1, 1], "day": march[:2]}),
    }
    rules = {
        "contact": Contact(name="two a week", max=2, days=7),
        "conflict": Conflict(name="rest", first="b", then="c"),
    }
    catalog = pl.DataFrame({"action": [*"abc"], "day": march[2:]})
    earmark.solve(
        Campaign(
            catalog=catalog, id="id", day="day", maximize="p", max_actions="any", **keys, **rules
        ),
        out=tmp_path,
    )
    result = earmark.load(tmp_path)
    a, b, c = (entry["reason"] for entry in result.why(1)["actions"])
    assert a == "barred by `two a week`: contacted on 3 March 2027, 5 March 2027"
    assert b.startswith("given") and c.startswith("barred by `rest`") and c.endswith("given b")
    assert result.summary["reasons"]["a"]["barred"] == 1
    assert result.decide(**keys).rows() == [(1, "b"), (2, "a")]
    assert result.decide(scores=keys["scores"][:3], history=[]).rows() == [(1, "a"), (1, "b")]
