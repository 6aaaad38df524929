"""What a method hands back. Only the verifier may call it optimal or infeasible."""

from dataclasses import dataclass, field
from typing import Any

from earmark._base.arrays import Array
from earmark._engine.spread import Spread
from earmark._problem.shard import Choice


@dataclass(frozen=True)
class Solution:
    policy: Spread[Choice] | None = None
    prices: Array | None = None  # valid prices by row, which bound the optimum
    ray: Array | None = None  # row weights that no policy can satisfy
    iterations: int = 0
    seconds: dict[str, float] = field(default_factory=dict)  # by phase
    errors: list[tuple[int, float]] = field(default_factory=list)  # by iteration, for PDLP
    start: Any = None  # where the default method can resume on a similar problem
    tied: bool = False  # whether other policies are as good
    blur: float = 0.01  # the scale of the close calls
    tie_prices: Array | None = None  # with `jitter` times each pair's hash, they settle the ties
    jitter: float = 0.0


def relative_gap(value: float, bound: float, least: float) -> float:
    return float(abs(bound - value) / max(abs(value), abs(bound), least))
