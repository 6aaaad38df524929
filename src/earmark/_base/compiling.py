"""Noticing when Numba compiles, so that a run can say so and keep it out of its solve time."""

import time
from collections.abc import Callable
from typing import Self

from numba.core import event

_EVENT = "numba:compile"


class Compiling(event.Listener):  # type: ignore[misc]
    """A context manager. Numba compiles on one thread at a time, one function within another."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self.seconds = 0.0
        self._announce = announce
        self._depth = 0
        self._began = 0.0

    def __enter__(self) -> Self:
        event.register(_EVENT, self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister(_EVENT, self)

    def on_start(self, _: event.Event) -> None:
        if self._depth == 0:
            self._announce()
            self._began = time.perf_counter()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        if self._depth == 1:
            self.seconds += time.perf_counter() - self._began
        self._depth = max(self._depth - 1, 0)  # another run may have begun what ends here
