"""Compile a kernel with Numba, or load it from the cache. Only this module imports Numba.

Numba writes and reads its own cache files, in a folder that `CacheLocator` names. That is the
extension point which Numba documents under `NUMBA_CACHE_LOCATOR_CLASSES`.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numba
from numba.extending import register_jitable

from earmark._runtime.jit import cache, timing
from earmark._runtime.jit.registry import SUBROUTINES, Function, Signature

_ERROR_MODEL = "numpy"  # Division by zero gives an infinity, with no test before it.

# These are Numba's own locators, in its default order. They serve the user's functions.
_DEFAULT_LOCATORS = (
    "UserProvidedCacheLocator,InTreeCacheLocator,UserWideCacheLocator,"
    "IPythonCacheLocator,ZipCacheLocator"
)

_lock = threading.Lock()  # Threads that need the same kernel wait for one of them to compile it.
_dispatchers: dict[tuple[Function, Signature], Function] = {}
_registered: set[Function] = set()  # Numba already knows these subroutines.
_cache_folder = ContextVar[Path | None]("cache_folder", default=None)


def compile_for(function: Function, arguments: tuple[Any, ...]) -> Function:
    """Return the kernel's machine code for arguments of these types, as a Numba dispatcher."""
    signature = tuple(map(numba.typeof, arguments))
    with _lock:
        if (function, signature) not in _dispatchers:
            _dispatchers[function, signature] = _load_or_compile(function, signature)
        return _dispatchers[function, signature]


def compile_into_cache(function: Function, arguments: tuple[Any, ...]) -> None:
    """Compile a kernel for another process, unless the cache has it already."""
    if not _cache_entry(function, tuple(map(numba.typeof, arguments))).find():
        compile_for(function, arguments)


def _cache_entry(function: Function, signature: Signature) -> cache.CacheEntry:
    options = f"{numba.config.BOUNDSCHECK} {numba.config.DISABLE_JIT}"
    return cache.CacheEntry(function, signature, options)


def _load_or_compile(function: Function, signature: Signature) -> Function:
    _register_subroutines()
    entry = _cache_entry(function, signature)
    if dispatcher := _load(function, signature, entry):
        return dispatcher
    with timing.compiling(), entry.locked():
        # Another process may have compiled the kernel while this one waited for the lock.
        return _load(function, signature, entry) or _compile(function, signature, entry)


def _load(function: Function, signature: Signature, entry: cache.CacheEntry) -> Function | None:
    if folder := entry.find():
        with suppress(OSError), _caching_in(folder):
            return _jit(function, signature, is_cached=True)
    return None


def _compile(function: Function, signature: Signature, entry: cache.CacheEntry) -> Function:
    """Compile the kernel into the cache. If the cache cannot be written, compile it without."""
    with suppress(OSError), entry.writing() as folder, _caching_in(folder):
        return _jit(function, signature, is_cached=True)
    return _jit(function, signature, is_cached=False)


def _jit(function: Function, signature: Signature, is_cached: bool) -> Function:
    return numba.njit([signature], cache=is_cached, nogil=True, error_model=_ERROR_MODEL)(function)


def _register_subroutines() -> None:
    """Tell Numba of the subroutines in the modules that have been imported since the last call.

    `_nrt=False` turns reference counting off, as the docstring of `register_jitable` shows. With
    it on, a call counts every array in its arguments, and kernels take twenty times as long.
    """
    for function, options in list(SUBROUTINES.items()):
        if function not in _registered:
            register = register_jitable(
                forceinline=options.is_inlined, _nrt=options.makes_arrays, error_model=_ERROR_MODEL
            )
            register(function)
            _registered.add(function)


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Make Numba cache the functions that this thread decorates in `folder`."""
    users_locators = numba.config.CACHE_LOCATOR_CLASSES
    other_locators = users_locators or _DEFAULT_LOCATORS
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.CacheLocator,{other_locators}"
    token = _cache_folder.set(folder)
    try:
        yield
    finally:
        _cache_folder.reset(token)
        numba.config.CACHE_LOCATOR_CLASSES = users_locators


@dataclass(frozen=True)
class CacheLocator:
    """A `CacheLocator` tells Numba the folder of one cache entry. Numba calls its methods."""

    folder: Path

    @classmethod
    def from_function(cls, py_func: Function, py_file: str) -> Self | None:
        folder = _cache_folder.get()
        return None if folder is None else cls(folder)

    def get_cache_path(self) -> str:
        return str(self.folder)

    def ensure_cache_path(self) -> None:
        """Do nothing, because the folder exists and may be read-only."""

    def get_source_stamp(self) -> str:
        """Return a constant, because the folder's name already depends on the sources."""
        return ""

    def get_disambiguator(self) -> str:
        """Return a constant, because the folder holds only one kernel."""
        return "0"
