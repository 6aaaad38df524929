"""How to run a solve, as opposed to what to solve."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from earmark._base.errors import InputError
from earmark._base.keys import Model
from earmark._base.tolerances import OPTIMAL
from earmark._report.lists import Format, Shape

Method = Literal["auto", "pdlp", "highs", "pdlp-paper", "pdhg"]


def as_bytes(size: int | str | None) -> int | None:
    if not isinstance(size, str):
        return size
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt])(i?)b?\s*", size.lower())
    if not found:
        raise InputError(f'`memory_limit` is a size such as "8GB", not {size!r}')
    return int(float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1))


class Options(Model):
    method: Method = "auto"
    tolerance: Annotated[float, Field(ge=1e-10, le=0.1)] = OPTIMAL
    time_limit: Annotated[float, Field(ge=0)] | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    workers: Annotated[int, Field(ge=1, le=256)] | None = None
    scheduler: str | None = None
    client: Any = None
    memory_limit: Annotated[int, Field(gt=0)] | None = None
    format: Format = "parquet"
    shape: Shape | None = None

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
