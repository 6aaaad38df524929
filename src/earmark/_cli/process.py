"""Settings of the whole process, which a command may choose and a library may not."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_OBJECTS_PER_COLLECTION = 1_000_000  # importing makes some 200,000, and no garbage
_SHORTEST_SPIN = "4"  # OpenBLAS's idle threads would else spin against ours

# The numbers of glibc's settings for `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8
_MOST_KEPT = 2**28  # bytes of freed memory
_LARGEST_REUSED = 2**25  # bytes of an array; it is the most that glibc allows
_CORES_PER_ARENA = 2


def tune() -> None:
    """Before NumPy is imported."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _SHORTEST_SPIN)
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            _reuse_freed_memory()


@contextmanager
def ending_quickly(at_once_with: int) -> Iterator[None]:
    """Python need not free each object. With that code, it does not wait for abandoned work."""
    code: object = None

    def leave() -> None:
        if isinstance(code, int):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(code)

    atexit.register(leave)  # it runs after the threads, and the handlers added later
    try:
        yield
    except SystemExit as exit:
        code = exit.code
        if code == at_once_with:
            leave()
        raise


def _reuse_freed_memory() -> None:
    """Fresh pages for every sweep's arrays would take a tenth of a solve."""
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
    mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
    mallopt(_ARENA_MAX, max((os.cpu_count() or 1) // _CORES_PER_ARENA, 1))
