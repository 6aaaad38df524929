"""Noticing when Numba compiles, so that a run can say so and keep it out of its solve time."""

import time
from collections.abc import Callable
from typing import Any

from numba.core import event


class Compiling(event.Listener):  # type: ignore[misc]
    """A context manager. Numba compiles on one thread at a time, one function within another."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self.seconds, self._announce, self._depth, self._began = 0.0, announce, 0, 0.0

    def __enter__(self) -> "Compiling":
        event.register("numba:compile", self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compile", self)

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._announce()
            self._began = time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        if self._depth == 1:
            self.seconds += time.perf_counter() - self._began
        self._depth = max(self._depth - 1, 0)
