"""Each folder here holds a program written against a release, and files that the release wrote."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/program.py"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_released_program_still_runs_over_its_old_outputs(release, tmp_path):
    shutil.copytree(release / "stored", tmp_path / "stored")
    command = [sys.executable, release / "program.py", tmp_path / "stored"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.stdout == "all well\n", done.stderr
