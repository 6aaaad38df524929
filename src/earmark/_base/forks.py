"""Working after a fork.

Polars' threads do not survive a fork, and a child that needs them hangs. So in a forked child each
entry point hands its call to a fresh interpreter.
"""

import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from earmark._base.errors import SolverError

F = TypeVar("F", bound=Callable[..., Any])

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
        import cloudpickle

        keywords.pop("progress", None)
        request = cloudpickle.dumps((call, args, keywords))
        command = [sys.executable, "-c", "from earmark._base.forks import serve; serve()"]
        paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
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
    reply, sys.stdout = sys.stdout.buffer, sys.stderr
    function, args, keywords = pickle.load(sys.stdin.buffer)
    outcome: tuple[Any, Exception | None]
    try:
        outcome = function(*args, **keywords), None
    except Exception as error:
        outcome = None, error
    pickle.dump(outcome, reply)
    reply.flush()
