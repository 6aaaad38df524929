"""A job logs its steps, and shows them where a person is watching."""

import io
import logging
import sys
import time

import pytest

import earmark
from earmark._runtime.control import RunControl
from earmark._runtime.progress import LOGGER, ProgressSettings, job, report_step

from support.campaigns import tiny

AT_ONCE = ProgressSettings(quiet_start=0, refresh=0.001, max_silence=0.001)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def use_streams(monkeypatch, kind):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, kind())


def wait_until(is_true):
    deadline = time.monotonic() + 60
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def logged(caplog):
    return [(each.levelname, each.getMessage().split("] ", 1)[1]) for each in caplog.records]


def test_a_step_that_only_counts_on_is_logged_as_a_detail(caplog):
    caplog.set_level(logging.DEBUG, "earmark")
    with job("solving"):
        report_step("round 1: gap 2.0e-01")
        report_step("round 2: gap 3.1e-04")
        with job("rule \x1b[2J"):
            pass
    report_step("outside a job")
    levels, steps = zip(*logged(caplog), strict=True)
    assert levels == ("INFO", "INFO", "DEBUG", "INFO", "INFO")
    assert steps[-1] == "finished solving" and "\x1b" not in steps[-2]


def test_a_long_step_is_logged_again(caplog):
    caplog.set_level(logging.INFO, "earmark")
    with job("solving", AT_ONCE):
        wait_until(lambda: logged(caplog).count(("INFO", "solving")) > 1)


def test_a_solve_logs_its_steps_and_prints_nothing(caplog, capsys):
    caplog.set_level(logging.INFO, "earmark")
    earmark.solve(tiny())
    steps = [step for _, step in logged(caplog)]
    assert steps[:2] == ["solving", "reading the customers"] and steps[-1] == "finished solving"
    assert capsys.readouterr() == ("", "")


def test_a_terminal_shows_one_line_and_erases_it(monkeypatch):
    use_streams(monkeypatch, Terminal)
    monkeypatch.setenv("COLUMNS", "40")
    with job("solving", AT_ONCE):
        report_step("a long step " * 10)
        wait_until(lambda: "a long step" in sys.stderr.getvalue())
    lines = sys.stderr.getvalue().split("\r")
    assert max(map(len, lines)) == 39 and lines[-2:] == [" " * 39, ""]
    assert not sys.stdout.getvalue()


def test_a_notebook_shows_the_line_in_its_output(monkeypatch):
    use_streams(monkeypatch, io.StringIO)
    shell = type("ZMQInteractiveShell", (), {})()
    monkeypatch.setattr("builtins.get_ipython", lambda: shell, raising=False)
    with job("solving", AT_ONCE):
        wait_until(lambda: "solving" in sys.stdout.getvalue())
    assert not sys.stderr.getvalue()


@pytest.mark.parametrize("reason", ["captured", "level", "callback"])
def test_nothing_is_shown_where_it_is_not_wanted(reason, monkeypatch, caplog):
    use_streams(monkeypatch, io.StringIO if reason == "captured" else Terminal)
    if reason == "level":
        caplog.set_level(logging.WARNING, "earmark")
    refreshes = []
    monkeypatch.setattr(LOGGER, "log", lambda *args, **_: refreshes.append(args))
    callback = print if reason == "callback" else None
    settings = ProgressSettings(quiet_start=0.2, refresh=0.001, max_silence=0)
    with job("solving", settings), RunControl(progress=callback):
        wait_until(lambda: len(refreshes) > 2)
    assert sys.stdout.getvalue() == sys.stderr.getvalue() == ""
