"""Keep Earmark usable in a forked process.

Polars' threads do not survive a fork, and a child that needs them hangs. So in a forked child each
entry point hands its call to a fresh interpreter. A child is known by its process id, because some
servers, such as uWSGI, fork without running Python's hooks.
"""

import functools
import io
import os
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from earmark._runtime.errors import InputError
from earmark._runtime.helper_process import HelperProcess, RemoteCall

F = TypeVar("F", bound=Callable[..., Any])

_LAZY_FRAME_SECONDS = 20  # Pickling a LazyFrame is instant, or else it hangs.
_process_for_polars = os.getpid()  # Polars is safe to use in this process only.


def note_process() -> None:
    """Let this process use Polars, if no parent has imported it. Call this before importing it."""
    global _process_for_polars
    if "polars" not in sys.modules:
        _process_for_polars = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=note_process)


def _may_use_polars() -> bool:
    """Say whether Polars is safe to use in this process.

    This test stands outside `fork_safe`'s wrapper, so that a pickled wrapper carries no copy of the
    process id.
    """
    return os.getpid() == _process_for_polars


def fork_safe(function: F) -> F:
    """Make an entry point run in a fresh interpreter when a forked child calls it."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if _may_use_polars():
            return function(*args, **keywords)
        keywords.pop("progress", None)
        with HelperProcess() as helper:
            helper.send(RemoteCall(call, args, keywords), dumps=_pickled)
            return helper.receive()

    return cast(F, call)


def _pickled(call: RemoteCall) -> bytes:
    """Pickle a call.

    A frame is pickled one chunk at a time, since Polars needs its threads to pickle several chunks.
    """
    import cloudpickle
    import polars as pl

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, pl.DataFrame):
                return _frame_from_chunks, ([column.get_chunks() or [column] for column in value],)
            if isinstance(value, pl.LazyFrame):
                return pickle.loads, (_pickled_lazy_frame(value),)
            return super().reducer_override(value)

    buffer = io.BytesIO()
    Pickler(buffer).dump(call)
    return buffer.getvalue()


def _frame_from_chunks(columns: list[list[Any]]) -> Any:
    import polars as pl

    return pl.DataFrame([pl.concat(chunks) for chunks in columns])


def _pickled_lazy_frame(frame: Any) -> bytes:
    pickled: list[bytes] = []
    thread = threading.Thread(target=lambda: pickled.append(pickle.dumps(frame)), daemon=True)
    thread.start()
    thread.join(_LAZY_FRAME_SECONDS)
    if not pickled:
        raise InputError(
            "a LazyFrame over data in memory cannot be used after a fork; collect it first"
        )
    return pickled[0]
