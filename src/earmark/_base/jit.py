"""How kernels are compiled.

Kernels release the GIL and run under our own threads on fixed shards, with sums taken in shard
order. That keeps results identical at any thread count, which Numba's `prange` does not.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk wherever a folder is writable."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # a read-only install with no home compiles in every process
        compiled.enable_caching()
    return cast(F, compiled)


def step(function: F) -> F:
    """A piece of a kernel's inner loop. It may not allocate, so it counts no references."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))
