"""Shards on a Dask cluster.

Everything kept is the result of a task whose inputs lead back to the files, so Dask rebuilds a lost
worker's share by itself.
"""

import logging
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any, TypeVar

from earmark._base.control import Control
from earmark._base.errors import InputError, SolverError
from earmark._engine.threads import Threads, available_threads

try:
    import dask.config
    import distributed
except ImportError:
    raise InputError("workers need Dask: install Earmark with its `dask` extra") from None

R = TypeVar("R")

_CONNECT_SECONDS = 5
_NO_WORKER_SECONDS = 60
_LOST = "the connection to the Dask scheduler was lost"


class Cluster:
    def __init__(
        self,
        control: Control,
        threads: int | None,
        workers: int | None = None,
        scheduler: str | None = None,
        client: Any = None,
        memory_limit: int | None = None,
    ) -> None:
        self._control, self._owned = control, ExitStack()
        self.local = Threads(threads, control)
        self._owned.callback(self.local.close)
        try:
            if workers:
                client = self._start(workers, threads, memory_limit)
            elif scheduler:
                client = self._join(scheduler)
        except BaseException:
            self.close()
            raise
        self._client = client

    def place(self, values: list[Any]) -> list[Any]:
        return self.keep(_same, [[value] for value in values])

    def keep(self, work: Callable[..., Any], calls: list[list[Any]]) -> list[Any]:
        self._control.check()
        name = f"{getattr(work, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"
        # Dask would look inside lists and dataclasses for futures; wrapping spares it that.
        columns = [
            [a if isinstance(a, distributed.Future) else _Opaque(a) for a in column]
            for column in zip(*calls, strict=True)
        ]
        keys = [(name, k) for k in range(len(calls))]
        return list(self._client.map(_call, [_Opaque(work)] * len(calls), *columns, key=keys))

    def gather(self, work: Callable[..., R], calls: list[list[Any]]) -> list[R]:
        futures = self.keep(work, calls)
        last_worker = next_look = time.monotonic()

        def watch() -> None:
            nonlocal last_worker, next_look
            if (now := time.monotonic()) > next_look + 1:
                next_look = now
                if self._client.status != "running":
                    raise SolverError(_LOST)
                last_worker = now if self._client.nthreads() else last_worker
                if now - last_worker > _NO_WORKER_SECONDS:
                    raise SolverError("the Dask scheduler has had no workers for a minute")

        try:
            return list(self._control.run(lambda: self._client.gather(futures), watch=watch))
        except distributed.KilledWorker:
            raise SolverError("a shard keeps killing its worker; give it more memory") from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise SolverError(_LOST) from None

    def close(self) -> None:
        self._owned.close()

    def _start(self, workers: int, threads: int | None, memory_limit: int | None) -> Any:
        self._control.say(f"starting {workers} workers")
        # Dask has workers hand freed memory back at once, which makes NumPy's temporaries slow.
        untrimmed = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
        self._owned.enter_context(dask.config.set(untrimmed))
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max((threads or available_threads()) // workers, 1),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=memory_limit // (workers + 1) if memory_limit else "auto",
            silence_logs=logging.CRITICAL,
            preload=["earmark._jobs.solve"],  # so that importing is part of the start-up
        )
        self._owned.enter_context(cluster)
        return self._owned.enter_context(distributed.Client(cluster, set_as_default=False))

    def _join(self, address: str) -> Any:
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"no Dask scheduler answers at {address}; give the address that `dask scheduler` "
                "printed, such as tcp://127.0.0.1:8786"
            ) from None
        self._owned.callback(client.close)
        return client


class _Opaque:
    def __init__(self, value: Any) -> None:
        self.value = value


def _call(*args: Any) -> Any:
    work, *values = (a.value if isinstance(a, _Opaque) else a for a in args)
    return work(*values)


def _same(value: Any) -> Any:
    return value
