"""A picture is the same whichever process draws it."""

import os
import subprocess

import numpy as np
import pytest

from earmark._report.rendering import plots
from earmark._report.rendering.drawing import draw, drawing_process


@pytest.mark.long
def test_the_helper_draws_the_same_picture_and_may_fail():
    arguments = ["north", "south"], np.array([[0.2, 0.1], [0.3, 0.4]])
    with drawing_process():
        assert draw(subprocess.check_output, ["sh", "-c", "echo $PPID"]) != b"%d\n" % os.getpid()
        assert draw(plots.mix_picture, *arguments) == plots.mix_picture(*arguments)
        assert draw(lambda: b"no pickle") == b"no pickle"
