"""From a campaign to its dataset, on an engine that suits its size."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import psutil

from earmark._base.control import Control
from earmark._base.errors import InputError
from earmark._campaign.dataset import Dataset, read_dataset
from earmark._campaign.model import Campaign
from earmark._data.parts import Customers, open_customers
from earmark._engine.spread import Engine
from earmark._engine.threads import Streamed, Threads, available_threads
from earmark._jobs.options import Options
from earmark._tables.parquet import ParquetTable

_BASE_BYTES = 600_000_000  # the interpreter, the libraries and the small problem
_BYTES_PER_METHOD = {"auto": 1, "pdlp": 2, "pdlp-paper": 2, "pdhg": 2, "highs": 20}


class Opened(NamedTuple):
    dataset: Dataset
    in_memory: bool
    loaded_at: float  # on the clock of `time.perf_counter`


@contextmanager
def opened(
    campaign: Campaign, options: Options, control: Control, warnings: list[str]
) -> Iterator[Opened]:
    control.say("reading the customers")
    customers = control.run(lambda: open_customers(campaign, warnings))
    with closing(_engine(customers, options, control)) as engine:
        in_memory = engine.local is engine
        if in_memory:
            customers = control.run(customers.loaded)
        loaded_at = time.perf_counter()
        yield Opened(read_dataset(campaign, customers, engine, warnings), in_memory, loaded_at)


def _engine(customers: Customers, options: Options, control: Control) -> Engine:
    if options.on_cluster:
        from earmark._engine.dask import Cluster

        where = (options.workers, options.scheduler, options.client)
        return Cluster(control, options.threads, *where, options.memory_limit)
    limit = options.memory_limit or _free_memory()
    needed = _BASE_BYTES + customers.footprint * _BYTES_PER_METHOD[options.method]
    if needed <= limit or (needed < 2 * _BASE_BYTES and not options.memory_limit):
        return Threads(options.threads, control)

    part = 2 * customers.footprint // len(customers.parts())
    sizes = f"about {needed / 1e9:.1f} GB, past the {limit / 1e9:.1f} GB at hand"
    fault = f"{customers.table.name} needs {sizes}"
    if options.method != "auto":
        raise InputError(f"{fault}; the default method needs less, and can stream from disk")
    if not isinstance(customers.table, ParquetTable):
        raise InputError(f"{fault}; save it as Parquet, one row per customer, to stream it")
    if _BASE_BYTES + part > limit:
        raise InputError(f"{fault}; even streamed it needs {(_BASE_BYTES + part) / 1e9:.1f} GB")
    return Streamed(
        min(options.threads or available_threads(), (limit - _BASE_BYTES) // part), control
    )


def _free_memory() -> int:
    """What this process can still get, with some to spare. A container may allow less."""
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                free = min(free, int(file.read()))
        except (OSError, ValueError):
            continue
    return int(0.6 * free)
