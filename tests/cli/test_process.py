"""The command as a whole process: under signals, a cap on memory, and a read-only install."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import earmark
from earmark._cli.synthetic.club import write_club

from support.campaigns import TINY, TINY_BEST, TINY_TOML, write_tiny

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


@only_linux
@pytest.mark.long
@pytest.mark.parametrize("stop", ["signal", "limit"])
def test_a_long_highs_run_can_be_stopped(stop, tmp_path):
    script = """
import os, sys, threading, earmark._cli.app as app, earmark._optimizer.highs.interface as highs
def load(*args, real=highs.load, **options):
    if "--time-limit" not in sys.argv:
        threading.Timer(1, os.kill, (os.getpid(), 2)).start()
    return real(*args, **options)
highs.load = load
app.main()
"""
    flags = ["--quiet", "--method", "highs", *(["--time-limit", 3] if stop == "limit" else [])]
    done = python(script, "solve", write_club(tmp_path, 400_000), "--out", tmp_path, *flags)
    assert (done.returncode, done.stderr) == (4, "")
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "stopped"


@only_linux
@pytest.mark.long
def test_from_an_install_where_no_cache_can_be_written(tmp_path):
    """Root may write anywhere, so files stand where the cache folders would go."""
    copy = tmp_path / "site" / "earmark"
    shutil.copytree(
        Path(earmark.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG", "MPL"))}
    env |= {"HOME": "/dev/null", "PYTHONPATH": str(copy.parent)}
    script = "import sys, earmark; print(earmark.__file__)\n"
    script += "print(earmark.solve(sys.argv[1], out=sys.argv[2]).objective)"
    done = python(script, write_tiny(tmp_path), tmp_path / "out", env=env)
    assert done.stdout.split() == [str(copy / "__init__.py"), str(TINY_BEST)]


@only_linux
@pytest.mark.long
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('[[similarity]]\nbetween = "id"', "not of ids"),
        ('[[similarity]]\nbetween = "many"\npenalty = 1', "too many pairs"),
        ('[[volume]]\nper = ["id", "action"]\nmax = 1', "past the limit of 500,000"),
    ],
)
def test_oversized_rules_are_refused_under_a_memory_cap(rule, message, tmp_path):
    frame = pl.select(id=pl.int_range(1_000_000), profit_a=1.0, profit_b=2.0, zip=1)
    frame.with_columns(many=pl.col("id") % 20_000).write_parquet(tmp_path / "customers.parquet")
    path = write_tiny(tmp_path, TINY_TOML.replace(".csv", ".parquet") + rule, TINY)
    script = """
import resource, earmark._cli.app as app
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
app.main()
"""
    env = os.environ | {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
    done = python(script, "solve", path, "--out", tmp_path / "out", "--threads", 2, env=env)
    assert done.returncode == 2 and message in done.stderr
