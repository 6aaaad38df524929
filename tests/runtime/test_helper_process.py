"""A helper process answers calls in order, and passes on their errors."""

import math
import os

import pytest

from earmark import SolverError
from earmark._runtime.helper_process import HelperProcess, RemoteCall


def test_answers_and_errors_come_back_in_order():
    with HelperProcess({"GREETING": "hello"}, is_silent=True) as helper:
        helper.send(RemoteCall(print, ("this stays out of the replies",), {"flush": True}))
        helper.send(RemoteCall(math.sqrt, (-1,)))
        helper.send(RemoteCall(os.getenv, ("GREETING",)))
        assert helper.receive() is None
        with pytest.raises(ValueError):
            helper.receive()
        assert helper.receive() == "hello"


def test_a_helper_that_dies_is_an_error_and_no_hang():
    with HelperProcess() as helper:
        for _ in range(2):
            helper.send(RemoteCall(os._exit, (7,)))
            with pytest.raises(SolverError, match="code 7"):
                helper.receive()
