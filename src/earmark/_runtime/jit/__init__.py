"""Decorators for the loops that Numba compiles. Numba is imported only when a kernel needs it.

A kernel is a compiled function that Python calls: `kernel`, `light_kernel` or
`always_compiled_kernel`. A subroutine is one that kernels call: `inlined`, `subroutine` or
`allocating_subroutine`. Both kinds must give the same bits when Python runs them, which it does for
tiny input (see `interpreting`).

Kernels release the GIL and run under our own threads on fixed shards, with sums taken in shard
order. That keeps results identical at any thread count, which Numba's `prange` does not.

This package imports only `arrays`, `errors` and `version` from the rest of Earmark.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np

from earmark._runtime.jit import interpreting, timing
from earmark._runtime.jit.registry import KERNELS, SUBROUTINES, Function, SubroutineOptions

F = TypeVar("F", bound=Callable[..., Any])

_start_lock = threading.Lock()  # Several threads may need their first kernel at once.
_has_started = threading.Event()


def kernel(function: F) -> F:
    """Mark a loop over its first argument. Python runs the loop while that argument is tiny."""
    return _kernel(function, interpreting.MAX_ITEMS)


def light_kernel(function: F) -> F:
    """Mark a kernel that does so little for each item that Python may run it on many more."""
    return _kernel(function, interpreting.MAX_ITEMS_IF_LIGHT)


def always_compiled_kernel(function: F) -> F:
    """Mark a kernel that Python never runs: it may take long on any input, or must be prompt."""
    return _kernel(function, None)


def inlined(function: F) -> F:
    """Mark a subroutine that is copied into its callers. It may neither make nor return arrays."""
    SUBROUTINES[function] = SubroutineOptions(is_inlined=True, makes_arrays=False)
    return function


def subroutine(function: F) -> F:
    """Mark a subroutine that is too large to copy. It may neither make nor return arrays."""
    SUBROUTINES[function] = SubroutineOptions(is_inlined=False, makes_arrays=False)
    return function


def allocating_subroutine(function: F) -> F:
    """Mark a subroutine that makes or returns arrays. Calling it in a hot loop is slow."""
    SUBROUTINES[function] = SubroutineOptions(is_inlined=False, makes_arrays=True)
    return function


def start_numba_if_needed(items: int) -> None:
    """Start Numba now if kernels will meet this many items, so that other work can overlap it."""
    if items > interpreting.MAX_ITEMS:
        interpreting.stop()
        start_numba()


def start_numba(may_use_generic_code: bool = True) -> None:
    """Import Numba and let it set itself up, which takes some tenths of a second, once."""
    with _start_lock:
        if _has_started.is_set():
            return
        with timing.starting():
            from earmark._runtime.jit import cache

            if may_use_generic_code:
                cache.choose_processor()

            from earmark._runtime.jit import compiler

            compiler.compile_for(_do_nothing, ())
        _has_started.set()


def _do_nothing() -> None:
    """Serve as the first kernel, because Numba sets itself up when it loads its first one."""


def _kernel(function: F, max_interpreted_items: int | None) -> F:
    KERNELS.append(function)
    compiled: dict[object, Function] = {}  # Each key is a `_type_key` of the arguments.

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords:
            arguments = inspect.signature(function).bind(*arguments, **keywords).args
        if interpreting.is_on():
            with suppress(interpreting.Declined):
                return interpreting.run(function, arguments, max_interpreted_items)
        types = _type_key(arguments)
        if types not in compiled:
            compiled[types] = _compile(function, arguments)
        return compiled[types](*arguments)

    return cast(F, call)


def _compile(function: Function, arguments: tuple[Any, ...]) -> Function:
    start_numba()
    from earmark._runtime.jit import compiler

    return compiler.compile_for(function, arguments)


def _type_key(value: Any) -> object:
    """Return what determines a value's Numba type. `numba.typeof` is too slow for every call."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return type(value)
