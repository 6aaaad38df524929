"""Tell the user what a long job is doing, in the log and on the screen.

A *job* is one call of a public function, and a *step* is a short line such as "breaking ties".
Every step goes to the logger "earmark". A terminal or a notebook also shows the latest step on one
line, which is erased when the job ends.
"""

import functools
import logging
import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, TextIO, TypeVar

from earmark._runtime.formatting import printable

P = ParamSpec("P")
R = TypeVar("R")

LOGGER = logging.getLogger("earmark")

_NUMBER = re.compile(r"\d[\d.,]*(e[+-]?\d+)?")


@dataclass(frozen=True)
class ProgressSettings:
    """How often progress is shown. All times are in seconds."""

    quiet_start: float = 1.0  # A job that is quicker than this shows nothing on the screen.
    refresh: float = 0.25
    max_silence: float = 10.0  # After this long without a line, the log repeats the latest step.


_DEFAULT_SETTINGS = ProgressSettings()


class _Job:
    """A `_Job` has the latest step of one call, and logs its steps."""

    def __init__(self, name: str) -> None:
        self._began = time.monotonic()
        self._logged_at = 0.0
        self._kinds_seen: set[str] = set()  # A step's kind is its text without the numbers.
        self.name = name
        self.step = name
        # A user who has set the logger's level, or who logs its steps, wants no display.
        self.may_display = LOGGER.level == logging.NOTSET and not LOGGER.isEnabledFor(logging.INFO)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_silent(self) -> float:
        return self.seconds - self._logged_at

    @property
    def line(self) -> str:
        return printable(f"[{self.seconds:.1f} s] {self.step}")

    def report(self, step: str) -> None:
        """Log the first step of each kind as INFO, and later ones, such as rounds, as DEBUG."""
        self.step = step
        kind = _NUMBER.sub("", step)
        self.log(logging.DEBUG if kind in self._kinds_seen else logging.INFO)
        self._kinds_seen.add(kind)

    def log(self, level: int) -> None:
        LOGGER.log(level, "%s", self.line, extra={"job_seconds": self.seconds})
        if level == logging.INFO:
            self._logged_at = self.seconds


_CURRENT_JOB = ContextVar[_Job | None]("job", default=None)


@contextmanager
def job(name: str, settings: ProgressSettings = _DEFAULT_SETTINGS) -> Iterator[None]:
    """Show the progress of a block. Within another job, the block is one step of that job."""
    if _CURRENT_JOB.get() is not None:
        report_step(name)
        yield
        return

    current = _Job(name)
    # Calls from several threads would overwrite each other's line.
    current.may_display &= threading.current_thread() is threading.main_thread()
    current.report(name)
    has_ended = threading.Event()
    watcher = threading.Thread(target=_watch, args=(current, has_ended, settings), daemon=True)
    watcher.start()
    token = _CURRENT_JOB.set(current)
    try:
        yield
    finally:
        _CURRENT_JOB.reset(token)
        has_ended.set()
        watcher.join()
    current.report(f"finished {name}")


def as_job(name: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make each call of a public function a `job`."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def call(*args: P.args, **keywords: P.kwargs) -> R:
            with job(name):
                return function(*args, **keywords)

        return call

    return decorate


def report_step(step: str) -> None:
    """Report the step that this thread's job has reached. Outside a job, this does nothing."""
    if current := _CURRENT_JOB.get():
        current.report(step)


def hide_display() -> None:
    """Keep this thread's job off the screen, because the caller shows its progress."""
    if current := _CURRENT_JOB.get():
        current.may_display = False


def is_terminal() -> bool:
    """Say whether both output streams go to a terminal, and neither to a file or a pager."""
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))


def _watch(current: _Job, has_ended: threading.Event, settings: ProgressSettings) -> None:
    """Until the job ends, refresh the display, and log the latest step again now and then."""
    if has_ended.wait(settings.quiet_start):
        return
    with suppress(OSError, ValueError):  # A closed stream must not disturb the job.
        display = _Display(_screen() if current.may_display else None)
        while not has_ended.is_set():
            display.show(current.line)
            if current.seconds_silent >= settings.max_silence:
                current.log(logging.INFO)
            has_ended.wait(settings.refresh)
        display.show("")


def _screen() -> TextIO | None:
    """Return the stream that a person is watching, if there is one."""
    from rich.console import Console

    if Console().is_jupyter:
        return sys.stdout  # A notebook would color standard error like a failure.
    return sys.stderr if is_terminal() else None


class _Display:
    """A `_Display` is a line that is rewritten in place, which terminals and notebooks allow."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._width = 0  # The longest line so far took this many columns.

    def show(self, line: str) -> None:
        from rich.cells import cell_len, set_cell_size

        if self._stream is None:
            return
        widest = shutil.get_terminal_size().columns - 1  # A line that wraps cannot be rewritten.
        self._width = min(max(self._width, cell_len(line)), widest)
        self._stream.write(f"\r{set_cell_size(line, self._width)}")
        if not line:
            self._stream.write("\r")
        self._stream.flush()
