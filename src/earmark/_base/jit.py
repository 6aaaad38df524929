"""How kernels are compiled.

Kernels release the GIL and run under our own threads on fixed shards, with sums taken in shard
order. That keeps results identical at any thread count, which Numba's `prange` does not.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Numba's cache notices a change to a kernel's own file only, and kernels inline steps from these.
_SHARED = (
    "_base/hashing",
    "_base/jit",
    "_base/sparse_sums",
    "_base/tolerances",
    "_campaign/launches",
    "_plans/found",
    "_plans/items",
    "_plans/rows",
    "_plans/simplex",
    "_problem/plans",
    "_problem/shard",
    "_rounding/moves",
    "_sweeps/choice",
)


def _shared_sources() -> str:
    checksum = 0
    for name in _SHARED:
        with suppress(OSError):
            source = Path(__file__).parents[1] / f"{name}.py"
            checksum = zlib.crc32(source.read_bytes(), checksum)
    return f"{checksum:08x}"


_VERSION = _shared_sources()


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk wherever a folder is writable."""
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_VERSION}"  # it names the cache's files
    decorate = numba.njit(nogil=True, error_model="numpy", _nrt=True, no_cfunc_wrapper=True)
    compiled = decorate(function)
    with suppress(RuntimeError):  # a read-only install with no home compiles in every process
        compiled.enable_caching()
    compiled.__qualname__ = name  # Dask finds it by this
    return cast(F, compiled)


def step(function: F) -> F:
    """Part of an inner loop. It counts no references, so it may make or return no array."""
    return _inner(function, forceinline=True, _nrt=False)


def routine(function: F) -> F:
    """A step that is too large to copy into every kernel that calls it."""
    return _inner(function, forceinline=False, _nrt=False)


def allocating(function: F) -> F:
    """A routine that makes arrays of its own, or returns part of one."""
    return _inner(function, forceinline=False, _nrt=True)


def _inner(function: F, **flags: bool) -> F:
    """For kernels alone to call."""
    decorate = numba.njit(
        error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **flags
    )
    compiled = decorate(function)
    call_template = compiled.get_call_template

    def ignoring_constants(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """Numba would compile the function anew for each constant that it is given."""
        return call_template(tuple(map(numba.types.unliteral, args)), keywords)

    compiled.get_call_template = ignoring_constants
    return cast(F, compiled)
