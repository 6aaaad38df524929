"""The first run of a command, and `earmark warm-up` where the cache cannot be written."""

import json
import os
import subprocess
import sys

import pytest

from support.campaigns import TINY_BEST, write_tiny


def python(arguments, cache, **env):
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | env
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)


def test_a_first_run_on_a_few_rows_compiles_nothing(tmp_path):
    arguments = ["-X", "importtime", "-m", "earmark", "solve", write_tiny(tmp_path)]
    done = python([*arguments, "--out", tmp_path / "out"], tmp_path / "cache")
    assert json.loads((tmp_path / "out/summary.json").read_text())["objective"] == TINY_BEST
    assert "polars" in done.stderr and "numba" not in done.stderr


def test_warm_up_says_so_where_nothing_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = python(["-m", "earmark", "warm-up"], tmp_path / "file")
    assert done.returncode == 2
    assert "cannot write" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.long
def test_warm_up_says_so_where_only_the_files_for_other_processors_fail(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        """
import os
from earmark._runtime.jit import cache
from earmark._cli import warm_up

def job(scratch):
    if os.environ.get("NUMBA_CPU_NAME") == "generic":
        cache.write_errors.append(OSError(28, "No space left on device"))

for name in ("_solve", "_decide", "_choose_launches", "_solve_calendar", "_estimate"):
    assert hasattr(warm_up, name)
    setattr(warm_up, name, job)
"""
    )
    search_path = os.pathsep.join([str(tmp_path), *sys.path])
    done = python(["-m", "earmark", "warm-up"], tmp_path / "cache", PYTHONPATH=search_path)
    assert done.returncode == 2
    assert "No space left on device" in done.stderr


@pytest.mark.long
def test_a_dry_run_finds_the_kernels_of_a_solve_and_compiles_none(tmp_path):
    script = """
import sys
from earmark._cli.precompiling import dry_run
from earmark._cli.synthetic.small import small_campaign
calls = dry_run(small_campaign(20_000))
print("numba" in sys.modules, *(kernel.__name__ for kernel in calls))
"""
    has_numba, *kernels = python(["-c", script], tmp_path).stdout.split()
    assert has_numba == "False" and "descend" in kernels and len(kernels) > 10
