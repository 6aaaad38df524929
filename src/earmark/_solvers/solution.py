"""What a method hands back. Only the verifier may call it optimal or infeasible."""

from dataclasses import dataclass, field

from earmark._engine.spread import Spread
from earmark._problem.arrays import Array
from earmark._solvers.default.newton import Start


@dataclass(frozen=True)
class Solution:
    policy: Spread[Array] | None = None  # units x options, by shard
    prices: Array | None = None  # valid prices by row, which bound the optimum
    ray: Array | None = None  # row weights that no policy can satisfy
    iterations: int = 0
    seconds: dict[str, float] = field(default_factory=dict)  # by phase
    errors: list[tuple[int, float]] = field(default_factory=list)  # by iteration, for PDLP
    start: Start | None = None  # where the default method can resume on a similar problem


def relative_gap(value: float, bound: float) -> float:
    """Scaled profits: the floor of 1 is one typical customer's profit."""
    return (bound - value) / max(abs(value), abs(bound), 1.0)
