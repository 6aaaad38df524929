"""NumPy helpers for ragged data: runs of items that `start[k] : start[k + 1]` cuts out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def dot(one: Array, other: Array) -> float:
    """Not through BLAS, whose threads spin against ours and whose sums depend on their number."""
    return float(np.einsum("i,i", one, other))


def starts(lengths: Array) -> Array:
    found = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=found[1:])
    return found


def owners(start: Array) -> Array:
    """The run of each item."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def spans(first: Array, lengths: Array) -> Array:
    """`first[k], first[k] + 1, ...` for each k, end to end."""
    start = starts(lengths)
    return np.repeat(first - start[:-1], lengths) + np.arange(start[-1])


def take_runs(start: Array, runs: Array) -> tuple[Array, Array]:
    """Some runs' new starts, and their items."""
    first = start[runs]
    lengths = start[runs + 1] - first
    return starts(lengths), spans(first, lengths)


def run_starts(key: Array) -> Array:
    """The starts of the runs of equal keys."""
    changes = np.flatnonzero(key[1:] != key[:-1]) + 1
    return np.r_[0, changes, len(key)] if len(key) else np.zeros(1, np.int64)
