"""Draw the report's pictures in a helper process, if the command has started one.

Importing Matplotlib takes as long as a small solve. A thread would not help, because the import
holds the GIL. This module imports nothing heavy, so that the helper can start before the solve's
own imports.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from earmark._runtime.helper_process import HelperProcess, RemoteCall


class _DrawingProcess:
    """A helper process that starts loading Matplotlib at once, and then draws on request."""

    def __init__(self, helper: HelperProcess) -> None:
        self._helper = helper
        self._is_ready = False
        helper.send(RemoteCall(_prepare))

    def draw(self, picture: RemoteCall) -> bytes:
        if not self._is_ready:
            self._is_ready = True
            self._helper.receive()  # This is the answer to `_prepare`.
        self._helper.send(picture)
        return bytes(self._helper.receive())


_PROCESS = ContextVar[_DrawingProcess | None]("drawing_process", default=None)


@contextmanager
def drawing_process() -> Iterator[None]:
    """Let a helper process draw this thread's pictures within the block, if one can be started."""
    with ExitStack() as stack:
        with suppress(OSError):
            helper = stack.enter_context(HelperProcess(is_silent=True))
            stack.callback(_PROCESS.reset, _PROCESS.set(_DrawingProcess(helper)))
        yield


def draw(plot: Callable[..., bytes], *arguments: Any) -> bytes:
    """Call a function of `plots`. If the helper fails, this process draws the picture itself."""
    if process := _PROCESS.get():
        with suppress(Exception):
            return process.draw(RemoteCall(plot, arguments))
    return plot(*arguments)


def _prepare() -> None:
    """Draw one picture in the helper, which makes Matplotlib load all that it needs."""
    gc.disable()  # The collector would slow the imports, and the helper is short-lived.
    import numpy as np

    from earmark._report.rendering import plots

    plots.mix_picture(["segment"], np.ones((1, 1)))
