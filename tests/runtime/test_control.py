"""Time limits, Ctrl-C and progress: in `RunControl` itself, and in each phase of a solve."""

import queue
import signal
import threading

import pytest

import earmark
from earmark._cli.synthetic.club import write_club
from earmark._runtime.control import RunControl, current_cancellation
from earmark._runtime.errors import Stopped

from support.campaigns import solve_until


def test_the_last_answer_before_a_stop_is_kept():
    control = RunControl(time_limit=-1)

    def answers():
        yield from (1, 2)
        control.raise_if_stopped()
        yield 3

    assert control.last_before_stop(answers()) == 2
    assert (control.stopped_by, control.seconds_left) == ("time limit", 0)
    assert control.unless_stopped(lambda: list(answers())) is None
    with control.ignoring_stops():
        assert control.last_before_stop(answers()) == 3
    assert control.new_cancellation().is_after_stop


def test_the_first_signal_stops_and_the_second_raises():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with RunControl() as control:
            signal.raise_signal(signal.SIGINT)
            with pytest.raises(Stopped):
                control.raise_if_stopped()
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        assert control.stopped_by == "interrupt"
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_callers_own_signal_handler_stays_in_charge():
    received = []
    before = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        with RunControl() as control:
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (received, control.stopped_by) == ([signal.SIGINT], None)


def test_work_on_a_thread_is_cancelled_at_a_stop():
    def press_ctrl_c(message):
        raise KeyboardInterrupt

    control = RunControl(progress=press_ctrl_c)
    released = threading.Event()
    cancellations = queue.Queue()

    def work():
        cancellations.put(current_cancellation())
        released.wait(60)

    with pytest.raises(Stopped):
        control.run_in_thread(work, cancel=released.set, poll=lambda: control.show_progress(""))
    assert released.is_set()
    with pytest.raises(Stopped):
        cancellations.get(timeout=60).raise_if_cancelled()


def test_an_error_on_the_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        RunControl().run_in_thread(lambda: 1 / 0)


def test_topics_lead_the_messages():
    messages = []
    control = RunControl(progress=messages.append)
    with control.progress_topic("point 1"), control.progress_topic("objective 2"):
        control.show_progress("round 3")
    control.show_progress("writing")
    assert messages == ["point 1: objective 2: round 3", "writing"]


@pytest.fixture(scope="module")
def club(tmp_path_factory):
    return write_club(tmp_path_factory.mktemp("club"), 60_000, digits=4)


@pytest.fixture(scope="module")
def optimum(club):
    return earmark.solve(club).objective


@pytest.mark.parametrize(
    ("method", "phase", "has_bound", "has_list"),
    [
        ("auto", "reading", False, False),
        ("auto", "pricing the rules: step 3", True, True),
        ("auto", "round 1", True, True),
        pytest.param("auto", "checking", True, True, marks=pytest.mark.long),
        ("auto", "rounding", True, True),
        pytest.param("pdlp", "iteration 80", True, True, marks=pytest.mark.long),
        ("highs", "solving the whole LP", True, True),
    ],
)
def test_ctrl_c_in_each_phase_keeps_the_best_so_far(
    club, optimum, tmp_path, method, phase, has_bound, has_list
):
    result = solve_until(phase, club, method=method, out=tmp_path)
    assert (result.status, result.summary["stopped_by"]) == ("stopped", "interrupt")
    assert (result.bound is not None) == has_bound
    assert (tmp_path / "assignment.parquet").exists() == result.keeps_rules
    is_attempt = result.policy is not None and not result.keeps_rules
    assert (tmp_path / "best_attempt.parquet").exists() == is_attempt
    assert result.keeps_rules == has_list
    assert not has_bound or result.bound >= optimum * (1 - 1e-9)
