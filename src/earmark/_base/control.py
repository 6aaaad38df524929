"""The time limit, Ctrl-C and progress messages of one run."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.05


class OutOfTime(Exception):
    """The run's time limit has passed."""


HALT = (OutOfTime, KeyboardInterrupt)


class Control:
    """Long work runs off the calling thread, which waits here and so can always be stopped."""

    def __init__(
        self, time_limit: float | None = None, progress: Callable[[str], None] | None = None
    ) -> None:
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self._progress = progress
        self.stopped_by: str | None = None
        self.topic = ""  # leads each message, where a run has several solves

    @property
    def seconds_left(self) -> float | None:
        return None if self._deadline == math.inf else max(self._deadline - time.monotonic(), 0.0)

    def say(self, message: str) -> None:
        if self._progress:
            self._progress(self.topic + message)

    def check(self) -> None:
        if time.monotonic() > self._deadline:
            raise OutOfTime

    def halt(self, cause: BaseException) -> None:
        """Note a stop, and lift the limit so that the best answer so far can be written down."""
        reason = "time limit" if isinstance(cause, OutOfTime) else "interrupt"
        self.stopped_by = self.stopped_by or reason
        self.lift_limit()

    def lift_limit(self) -> None:
        self._deadline = math.inf

    def check_halted(self) -> None:
        """Pass on a stop that an inner step has absorbed."""
        if self.stopped_by:
            raise OutOfTime

    def wait(self, future: Future[T], watch: Callable[[], None] | None = None) -> T:
        self.check()
        while not wait([future], _POLL_SECONDS).done:
            self.check()
            if watch:
                watch()
        return future.result()

    def run(
        self,
        work: Callable[[], T],
        cancel: Callable[[], None] | None = None,
        watch: Callable[[], None] | None = None,
    ) -> T:
        """Do `work` on a thread of its own. On a stop, `cancel` it or else abandon it."""
        future: Future[T] = Future()

        def target() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        self.check()
        thread = threading.Thread(target=target, daemon=True)
        thread.start()
        try:
            return self.wait(future, watch)
        except HALT:
            if cancel:
                cancel()
                thread.join(1.0)
            raise
