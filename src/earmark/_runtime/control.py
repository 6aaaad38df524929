"""Handle the time limit, Ctrl-C and the progress messages of one run. All stopping happens here.

Work that can be cut short is a generator of ever better answers, and `last_before_stop` takes the
latest one. Work that must end even after a stop, such as checking and writing that answer, runs
within `ignoring_stops`. A task on another thread runs under a `Cancellation`, by which it learns
that nobody waits for it.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Self, TypeVar

from earmark._runtime.errors import Stopped
from earmark._runtime.jit.timing import CompileTimer
from earmark._runtime.progress import hide_display, report_step

T = TypeVar("T")

_POLL_SECONDS = 0.05  # A stop that is noticed within this time feels instant.
_COMPILING = "compiling for this machine, which is done once"


class Cancellation:
    """A `Cancellation` tells some tasks on other threads that their results are no longer wanted.

    A task that notices it raises `Stopped`, so nothing that was cut short is ever used.
    """

    def __init__(self, is_after_stop: bool = False) -> None:
        self.flag = bytearray(1)  # The flag is a buffer, so that a compiled loop can watch it.
        self.is_after_stop = is_after_stop  # If true, the tasks only finish a run that has stopped.

    def cancel(self) -> None:
        self.flag[0] = 1

    def raise_if_cancelled(self) -> None:
        if self.flag[0]:
            raise Stopped

    def run(self, task: Callable[..., T], *args: Any) -> T:
        """Call `task`, within which `current_cancellation` is this one."""
        token = _CANCELLATION.set(self)
        try:
            return task(*args)
        finally:
            _CANCELLATION.reset(token)


_CANCELLATION = ContextVar[Cancellation | None]("cancellation", default=None)


def current_cancellation() -> Cancellation:
    """Return the cancellation of this thread's task. Outside a task, nobody can cancel it."""
    return _CANCELLATION.get() or Cancellation()


class RunControl:
    """A `RunControl` stops one run at its time limit or at Ctrl-C, and shows its progress.

    Long work runs off the calling thread, which waits here and so can always be stopped.

    As a context manager it handles Ctrl-C and SIGTERM. The first such signal stops the search, and
    a second one raises `KeyboardInterrupt`. A handler that the caller has installed is left alone.
    """

    def __init__(
        self, time_limit: float | None = None, progress: Callable[[str], None] | None = None
    ) -> None:
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self._progress = progress
        self._ignores_stops = False
        self._is_interrupted = False
        self._earlier_handlers: dict[int, Any] = {}
        self.stopped_by: str | None = None  # This becomes "interrupt" or "time limit".
        self.compile_timer = CompileTimer(self._note_compiling)
        self._pending_messages: list[str] = []  # Other threads leave these for `wait` to show.
        self._prefix = ""  # The prefix leads each message, where a run has several solves.

    def __enter__(self) -> Self:
        self.compile_timer.__enter__()
        if self._progress:
            hide_display()
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._earlier_handlers[number] = signal.signal(number, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        self.compile_timer.__exit__()
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, handler)

    def _note_compiling(self) -> None:
        self._pending_messages[:] = [_COMPILING]

    @property
    def clock(self) -> float:
        """Read a clock, in seconds, that stands still while Numba starts or compiles."""
        timer = self.compile_timer
        return time.perf_counter() - timer.seconds_compiling - timer.seconds_starting

    def _interrupt(self, *_: object) -> None:
        if self._is_interrupted:
            raise KeyboardInterrupt
        self._is_interrupted = True
        self.stopped_by = self.stopped_by or "interrupt"

    @property
    def seconds_left(self) -> float | None:
        if self._deadline == math.inf:
            return None
        return max(self._deadline - time.monotonic(), 0.0)

    def show_progress(self, message: str) -> None:
        try:
            report_step(self._prefix + message)
            if self._progress:
                self._progress(self._prefix + message)
        except KeyboardInterrupt:
            self._interrupt()

    def raise_if_stopped(self) -> None:
        if self._ignores_stops:
            return
        if self._is_past_deadline():
            self.stopped_by = self.stopped_by or "time limit"
        if self.stopped_by:
            raise Stopped

    def _is_past_deadline(self) -> bool:
        return time.monotonic() > self._deadline

    def new_cancellation(self) -> Cancellation:
        """Return a new cancellation, for tasks that start now."""
        return Cancellation(is_after_stop=bool(self.stopped_by) or self._is_past_deadline())

    def last_before_stop(self, answers: Iterable[T]) -> T | None:
        """Return the last answer that comes before the end or a stop, or None if none does."""
        latest = None
        with suppress(Stopped):
            for answer in answers:
                latest = answer
        return latest

    def unless_stopped(self, work: Callable[[], T]) -> T | None:
        """Return the result of `work`, or None if a stop cuts it short."""
        with suppress(Stopped):
            return work()
        return None

    @contextmanager
    def ignoring_stops(self) -> Iterator[None]:
        before = self._ignores_stops
        self._ignores_stops = True
        try:
            yield
        finally:
            self._ignores_stops = before

    @contextmanager
    def progress_topic(self, topic: str) -> Iterator[None]:
        """Put `topic` before each progress message within the block."""
        before = self._prefix
        self._prefix = f"{before}{topic}: "
        try:
            yield
        finally:
            self._prefix = before

    def wait(self, future: Future[T], poll: Callable[[], None] | None = None) -> T:
        """Return a future's result, or raise `Stopped`. Call `poll` now and then while waiting.

        A task that waits for another task gives up too, once it is itself cancelled.
        """
        self.raise_if_stopped()
        while not future.done() and not wait([future], _POLL_SECONDS).done:
            current_cancellation().raise_if_cancelled()
            if self._pending_messages:
                self.show_progress(self._pending_messages.pop())
            self.raise_if_stopped()
            if poll:
                poll()
        return future.result()

    def run_in_thread(
        self,
        work: Callable[[], T],
        cancel: Callable[[], None] | None = None,
        poll: Callable[[], None] | None = None,
    ) -> T:
        """Do `work` on a thread of its own. On a stop, `cancel` it and leave it to end."""
        self.raise_if_stopped()
        cancellation = self.new_cancellation()
        future = in_background(lambda: cancellation.run(work))
        try:
            return self.wait(future, poll)
        finally:
            cancellation.cancel()
            if cancel and not future.done():
                cancel()


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start `work` on a new thread, and return its future.

    Python waits for that thread at exit, since native code that outlives the interpreter aborts it.
    """
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future
