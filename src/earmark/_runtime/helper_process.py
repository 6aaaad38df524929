"""Call Earmark's functions in another interpreter. This module imports nothing heavy.

The standard library's process pools do not suit. They cannot be started from a daemon process, such
as another pool's worker. They also import the user's main module, and print tracebacks at Ctrl-C.
"""

import os
import pickle
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from earmark._runtime.errors import SolverError


class RemoteCall(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = {}


class _Reply(NamedTuple):
    answer: Any = None
    error: Exception | None = None


class HelperProcess:
    """A `HelperProcess` is a fresh interpreter that answers calls in the order they were sent.

    It is killed at the end of its `with` block. If its parent dies, it ends after the current call.
    """

    def __init__(self, environment: Mapping[str, str] = {}, is_silent: bool = False) -> None:
        script = f"from {__name__} import _serve; _serve()"
        self._process = subprocess.Popen(
            [_python(), "-P", "-c", script],  # With -P, no file of the user's can shadow a library.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if is_silent else None,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **environment},
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        with suppress(OSError), self._process:  # A call that was cut short cannot be flushed.
            pass

    def send(self, call: RemoteCall, dumps: Callable[[RemoteCall], bytes] = pickle.dumps) -> None:
        """Start a call. If the helper has died, `receive` says so."""
        assert self._process.stdin is not None
        request = dumps(call)
        with suppress(OSError):
            self._process.stdin.write(request)
            self._process.stdin.flush()

    def receive(self) -> Any:
        """Wait for the oldest unanswered call, and return its answer or raise its error."""
        assert self._process.stdout is not None
        try:
            reply: _Reply = pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            code = self._process.wait()
            raise SolverError(f"the helper process ended with code {code}") from None
        if reply.error is not None:
            raise reply.error
        return reply.answer


def _python() -> str:
    """Find the interpreter. In a server that embeds Python, `sys.executable` is the server."""
    if Path(sys.executable).name.lower().startswith("python"):
        return sys.executable
    beside_scripts = Path(sysconfig.get_path("scripts"), "python3")
    installed = Path(sys.exec_prefix, "bin", "python3")
    return str(beside_scripts if beside_scripts.exists() else installed)


def _serve() -> None:
    """Answer calls until standard input ends. The helper process runs this."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints stays out of the replies.
    while True:
        try:
            call: RemoteCall = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = _Reply(answer=call.function(*call.args, **call.keywords))
        except Exception as error:
            reply = _Reply(error=error)
        pickle.dump(reply, replies)
        replies.flush()
