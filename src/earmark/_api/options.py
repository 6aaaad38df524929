"""`Options` says how to run a solve, where a `Campaign` says what to solve."""

import re
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, model_validator

from earmark._planning.lp.optimum import Method
from earmark._report.output.lists import FileFormat, ListShape
from earmark._runtime.errors import InputError
from earmark._runtime.tolerances import OPTIMALITY_TOL
from earmark._runtime.validation import StrictModel

_SIZE = re.compile(r"\s*(?P<number>\d+\.?\d*)\s*(?P<prefix>[kmgt])(?P<binary>i?)b?\s*")
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}


def as_bytes(size: int | str | None) -> int | None:
    """Convert a size such as "8GB" or "512MiB" to bytes. A number is returned as it is."""
    if not isinstance(size, str):
        return size
    parts = _SIZE.fullmatch(size.lower())
    if not parts:
        raise InputError(f'`memory_limit` is a size such as "8GB", not {size!r}')
    base = 1024 if parts["binary"] else 1000
    return int(float(parts["number"]) * base ** _POWERS[parts["prefix"]])


class Options(StrictModel):
    """The validated keywords of `earmark.solve`, whose docstring explains each."""

    model_config = ConfigDict(populate_by_name=True)

    method: Method = "auto"
    stated_tolerance: Annotated[float, Field(ge=1e-10, le=0.1)] | None = Field(
        default=None, alias="tolerance"
    )
    time_limit: Annotated[float, Field(ge=0)] | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    workers: Annotated[int, Field(ge=1, le=256)] | None = None
    scheduler: str | None = None
    client: Any = None
    memory_limit: Annotated[int, Field(gt=0)] | None = None
    format: FileFormat = "parquet"
    shape: ListShape | None = None

    @property
    def tolerance(self) -> float:
        """Return the tolerance of a policy: the one that the user stated, or else the default."""
        return self.stated_tolerance or OPTIMALITY_TOL

    @property
    def is_tolerance_stated(self) -> bool:
        return self.stated_tolerance is not None

    @property
    def on_cluster(self) -> bool:
        return bool(self.workers or self.scheduler) or self.client is not None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(given is not None for given in (self.workers, self.scheduler, self.client)) > 1:
            raise ValueError("give only one of `workers`, `scheduler` and `client`")
        if self.on_cluster and self.method != "auto":
            raise ValueError(f"method {self.method} runs in one process; workers need the default")
        return self
