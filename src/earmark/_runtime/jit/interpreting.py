"""Run kernels as plain Python, to the same bits as their machine code.

On a tiny input, Python is quicker than even loading the kernels from the cache. The choice depends
on sizes alone. Once a process has met a larger input, or many tiny ones, it interprets no more.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from earmark._runtime.arrays import Array
from earmark._runtime.errors import Stopped
from earmark._runtime.jit.registry import Function

# Python runs a kernel on at most this many items. That takes it a few milliseconds.
MAX_ITEMS = 500
MAX_ITEMS_IF_LIGHT = 20_000


class Declined(Exception):
    """Python has left a call to the compiled kernel. The call's arguments are unchanged."""


@dataclass
class InterpreterBudget:
    """An `InterpreterBudget` is the work left for Python before loading the kernels is cheaper."""

    # A call on as many items as its kernel's limit costs 1, and a smaller call costs in proportion.
    # A whole solve of 20 rows costs about 16.
    calls_left: float = 200


budget = InterpreterBudget()

FirstCalls = dict[Function, tuple[Any, ...]]  # These are the arguments of each kernel's first call.
_dry_runs: list[FirstCalls] = []  # This has one item during a dry run, and otherwise none.


def is_on() -> bool:
    return budget.calls_left > 0


def stop() -> None:
    """Use only compiled kernels from now on, as a process must if none of its calls may be slow."""
    budget.calls_left = 0


@contextmanager
def dry_run() -> Iterator[FirstCalls]:
    """Record the kernels that the block calls, and let Python run them on input of any size.

    A kernel that Python never runs raises `Stopped` instead, which ends that step of a solve.
    """
    _dry_runs.append({})
    try:
        yield _dry_runs[-1]
    finally:
        _dry_runs.pop()


def run(function: Function, arguments: tuple[Any, ...], max_items: int | None) -> Any:
    """Run a kernel in Python, or raise `Declined` if its first argument has too many items.

    `max_items` is None for a kernel that Python never runs.
    """
    if _dry_runs:
        _dry_runs[-1].setdefault(function, arguments)
        if max_items is None:
            raise Stopped
        return _run_on_copies(function, arguments)

    if max_items is None:
        raise Declined
    items = _item_count(arguments[0])
    if items > max_items:
        stop()
        raise Declined
    budget.calls_left -= items / max_items
    return _run_on_copies(function, arguments)


def _item_count(value: Any) -> int:
    """Return the longest axis of an array, or of any array in a tuple."""
    if isinstance(value, tuple):
        return max(map(_item_count, value))
    return max(np.shape(value), default=0)


def _run_on_copies(function: Function, arguments: tuple[Any, ...]) -> Any:
    """Run a kernel on copies of its arrays, and then copy its changes back.

    Integers are widened in the copies, because Numba computes in 64 bits where NumPy would
    overflow. The copies also leave the arguments unchanged if the call is declined halfway.
    """
    originals_and_copies: list[tuple[Array, Array]] = []

    def widened(value: Any) -> Any:
        if isinstance(value, tuple):
            return type(value)(*map(widened, value))
        if not isinstance(value, np.ndarray):
            return value
        is_narrow = value.dtype.kind in "iu" and value.itemsize < np.int64().itemsize
        copy = np.array(value, np.int64 if is_narrow else value.dtype)
        originals_and_copies.append((value, copy))
        return copy

    try:
        with np.errstate(all="ignore"):
            answer = function(*map(widened, arguments))
    except (ArithmeticError, ValueError):
        # Python stops at an infinity or a NaN, where machine code goes on.
        raise Declined from None
    changed = [
        (original, copy)
        for original, copy in originals_and_copies
        if copy.astype(original.dtype).tobytes() != original.tobytes()
    ]
    for original, copy in changed:
        original[...] = copy
    return answer
