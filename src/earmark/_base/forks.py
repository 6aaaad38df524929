"""Working after a fork.

Polars' threads do not survive a fork, and a child that needs them hangs. So in a forked child each
entry point hands its call to a fresh interpreter.
"""

import functools
import io
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from earmark._base.errors import InputError, SolverError

F = TypeVar("F", bound=Callable[..., Any])

_LAZY_SECONDS = 20
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = _forked or "polars" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def fork_safe(function: F) -> F:
    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if not _forked:
            return function(*args, **keywords)
        keywords.pop("progress", None)
        # Not loky or multiprocessing: they refuse to start a process from a pool's daemon worker.
        command = [sys.executable, "-c", "from earmark._base.forks import serve; serve()"]
        paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
        request = _pickled((call, args, keywords))
        done = subprocess.run(
            command, input=request, stdout=subprocess.PIPE, env=os.environ | paths
        )
        if done.returncode:
            raise SolverError(f"the helper process ended with code {done.returncode}")
        answer, error = pickle.loads(done.stdout)
        if error is not None:
            raise error
        return answer

    return cast(F, call)


def serve() -> None:
    reply = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the reply
    function, args, keywords = pickle.load(sys.stdin.buffer)
    outcome: tuple[Any, Exception | None]
    try:
        outcome = function(*args, **keywords), None
    except Exception as error:
        outcome = None, error
    pickle.dump(outcome, reply)
    reply.flush()


def _pickled(request: Any) -> bytes:
    """Polars pickles a frame of several chunks on its threads, but a single chunk without them."""
    import cloudpickle
    import polars as pl

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, pl.DataFrame):
                return _joined, ([column.get_chunks() or [column] for column in value],)
            return (
                _lazy(value) if isinstance(value, pl.LazyFrame) else super().reducer_override(value)
            )

    Pickler(out := io.BytesIO()).dump(request)
    return out.getvalue()


def _joined(columns: list[list[Any]]) -> Any:
    import polars as pl

    return pl.DataFrame([pl.concat(chunks) for chunks in columns])


def _lazy(frame: Any) -> Any:
    found: list[bytes] = []
    thread = threading.Thread(target=lambda: found.append(pickle.dumps(frame)), daemon=True)
    thread.start()
    thread.join(_LAZY_SECONDS)
    if not found:
        raise InputError(
            "a LazyFrame over data in memory cannot be used after a fork; collect it first"
        )
    return pickle.loads, (found[0],)
