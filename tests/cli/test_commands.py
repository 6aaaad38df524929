"""Each command, run in this process on small files."""

import csv
import json

import highspy
import polars as pl
import pytest
from typer.testing import CliRunner

import earmark
from earmark._cli.app import app
from earmark._io.read import read_table

from support.campaigns import TINY, TINY_BEST, TINY_TOML, write_tiny


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_solve_writes_the_documented_files(tmp_path):
    done = run("solve", write_tiny(tmp_path), "--out", tmp_path / "out")
    assert (done.exit_code, done.stderr) == (0, "")
    assert "1,508" in done.stdout and "Without `cap`" in done.stdout and "\x1b" not in done.stdout
    files = {path.name for path in (tmp_path / "out").iterdir()}
    assert files == {
        "actions.csv",
        "assignment.parquet",
        "policy.parquet",
        "rules.csv",
        "summary.json",
        "report.html",
        "decisions",
    }
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["status"], summary["method"], summary["objective"]) == (
        "optimal",
        "auto",
        TINY_BEST,
    )
    assert summary["assignment"]["max_violation"] == summary["max_violation"] == 0
    assert summary["gap"] < 1e-9 < summary["solve_seconds"]
    rules = pl.read_csv(tmp_path / "out" / "rules.csv", infer_schema=False)
    assert rules.columns[:8] == [
        "rule",
        "segment",
        "action",
        "value",
        "min",
        "max",
        "slack",
        "shadow_price",
    ]
    assert rules["segment"].to_list() == ["01234", "99001"]


@pytest.mark.parametrize(
    ("change", "flags", "code", "words"),
    [
        (
            "mx = 2",
            [],
            2,
            "error: campaign.toml: volume 'cap': unknown key 'mx'; did you mean 'max'?",
        ),
        ("max = 2", ["--tolerance", 0], 2, "`tolerance`"),
        ("max = 2", ["--method", "pdlp", "--workers", 2], 2, "workers need the default"),
        ("min = 4", [], 3, "Lower the min of `cap`"),
        ("min = 1.5\nmax = 1.5", [], 4, "The best attempt breaks `cap`"),
        ("max = 2", ["--time-limit", 0], 4, "Stopped (time limit)"),
    ],
)
def test_exit_codes(change, flags, code, words, tmp_path):
    done = run(
        "solve",
        write_tiny(tmp_path, TINY_TOML.replace("max = 2", change)),
        "--out",
        tmp_path / "o",
        *flags,
    )
    assert done.exit_code == code
    assert words in done.output
    assert (tmp_path / "o" / "report.html").exists() == (code != 2)
    assert code != 2 or len(done.output.splitlines()) == 1


def test_users_text_stays_text(tmp_path):
    ids = ["=1+1", "@SUM(A1)", "+cmd|x", "-5", "'=quoted", "plain"]
    frame = TINY.with_columns(id=pl.Series(ids), zip=pl.lit("=[red]x\x1b[2J"))
    frame.write_parquet(tmp_path / "customers.parquet")
    path = write_tiny(
        tmp_path, TINY_TOML.replace(".csv", ".parquet").replace('"cap"', '"[/bold] cap *"')
    )
    done = run("solve", path, "--out", tmp_path, "--format", "csv")
    assert "[/bold] cap" in done.stdout and "[red]x" in done.stdout and "\x1b" not in done.stdout
    for name in ("assignment.csv", "rules.csv"):
        cells = [
            cell for row in csv.reader((tmp_path / name).read_text().splitlines()) for cell in row
        ]
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)

    assert read_table(tmp_path / "assignment.csv", "", ["id"], []).labels("id").to_list() == ids


@pytest.mark.parametrize(("sense", "best"), [("maximize", TINY_BEST), ("minimize", -2.0)])
def test_an_exported_model_has_the_same_optimum(sense, best, tmp_path):
    text = TINY_TOML.replace('"cap"', '"my * cap é"').replace("maximize", sense)
    assert run("export", write_tiny(tmp_path, text), "--out", tmp_path / "model.mps").exit_code == 0
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(tmp_path / "model.mps")) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(best)
    assert highs.getLp().row_names_[0] == "r0_my_cap_"


def test_check_why_and_apply(tmp_path):
    path = write_tiny(tmp_path)
    assert "`cap`" in run("check", path).stdout
    assert json.loads(run("check", path, "--json").stdout) == earmark.check(path).summary

    solved = tmp_path / "solved"
    run("solve", path, "--out", solved)
    chosen = pl.read_parquet(solved / "assignment.parquet").filter(a=1)["id"][0]
    assert f"Customer {chosen} gets a." in run("why", solved, chosen).stdout
    explained = json.loads(run("why", solved, chosen, "--json").stdout)
    assert [entry["action"] for entry in explained["actions"] if entry["given"]] == ["a"]

    done = run(
        "apply", solved, "--customers", tmp_path / "customers.csv", "--out", tmp_path / "new"
    )
    assert done.exit_code == 0
    assert "Decided for 6 customers" in done.stdout and "No hard maximum is passed" in done.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give either --from and --to, or --values"),
        (["--values", "1,2", "--from", 1], "give either --from and --to, or --values"),
        (["--from", "10%", "--to", 2], "must both be numbers, or both shares"),
        (["--values", "1,many"], "'many' is not a number"),
    ],
)
def test_frontier_refuses_unclear_values(flags, message, tmp_path):
    done = run("frontier", write_tiny(tmp_path), "--rule", "cap", *flags)
    assert done.exit_code == 2 and message in done.stderr


def test_frontier_and_compare(tmp_path):
    path = write_tiny(tmp_path)
    done = run(
        "frontier", path, "--rule", "cap", "--from", 0, "--to", 2, "--points", 3, "--out", tmp_path
    )
    assert done.exit_code == 0
    assert pl.read_csv(tmp_path / "frontier.csv")["objective"].to_list() == [0, 1503, TINY_BEST]
    assert "max of cap" in (tmp_path / "frontier.svg").read_text()
    (tmp_path / "less.toml").write_text(TINY_TOML.replace("max = 2", "max = 1"))
    assert run("compare", path, tmp_path / "less.toml", "--out", tmp_path).exit_code == 0
    assert pl.read_csv(tmp_path / "comparison.csv")["change"].to_list() == [0, -5.5]


@pytest.mark.long
def test_demo_and_the_chain_from_its_experiment(tmp_path):
    assert run("demo", "--customers", 5000, "--out", tmp_path).exit_code == 0
    done = run("demo", "--customers", 20_000, "--experiment", "--out", tmp_path)
    assert done.exit_code == 0 and "Synthetic" in done.stdout and "held-out rows" in done.stdout

    given = [
        tmp_path / "experiment.parquet",
        "--treatment",
        "arm",
        "--control",
        "no_mail",
        "--outcome",
        "profit",
    ]
    done = run(
        "estimate",
        *given,
        "--features",
        "age,income",
        "--costs",
        "2",
        "--out",
        tmp_path / "s.csv",
    )
    scores = pl.read_csv(tmp_path / "s.csv")
    assert (scores["uplift_trial_30"] - scores["profit_trial_30"]).mean() == pytest.approx(2)
    done = run(
        "evaluate",
        *given,
        "--policy",
        tmp_path / "policy.parquet",
        "--scores",
        tmp_path / "s.csv",
        "--json",
    )
    found = json.loads(done.stdout)
    assert found["interval"][0] < found["value"] < found["interval"][1]
    assert found["std_error"] > 0 and found["predicted"] is not None


@pytest.mark.long
def test_the_calendar_demo_and_its_report(tmp_path):
    done = run("demo", "--calendar", "--customers", 20_000, "--out", tmp_path, "--quiet")
    assert (done.exit_code, done.stderr) == (0, "")
    costliest = [line.split("`")[1] for line in done.stdout.splitlines() if "- Without" in line]
    assert costliest[:2] == ["call center after call center", "call center after direct mail"]
    assert "direct mail" in done.stdout and len(done.stdout.splitlines()) < 50
    page = (tmp_path / "report.html").read_text()
    assert "The calendar" in page and "Contacts per customer" in page and "could not" not in page


def test_the_demo_leaves_a_users_campaign_alone(tmp_path):
    path = write_tiny(tmp_path)
    assert run("demo", "--out", tmp_path).exit_code == 2
    assert path.read_text() == TINY_TOML


@pytest.mark.parametrize(
    ("flags", "is_long", "logs"),
    [
        ([], False, False),
        ([], True, True),
        (["--verbose"], False, True),
        (["--quiet"], True, False),
    ],
)
def test_a_captured_command_logs_once_it_takes_long(flags, is_long, logs, tmp_path, monkeypatch):
    monkeypatch.setattr("earmark._runtime.progress._Job.seconds", 60.0 if is_long else 0.0)
    done = run("solve", write_tiny(tmp_path), "--out", tmp_path / "out", "--threads", 1, *flags)
    assert done.exit_code == 0 and "reading the customers" not in done.stdout
    assert ("reading the customers" in done.stderr) == bool(done.stderr) == logs
