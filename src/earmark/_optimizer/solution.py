"""The `Solution` that every method returns. Only the verifier may call it optimal or infeasible."""

from dataclasses import dataclass, field
from typing import NamedTuple

from earmark._optimizer.newton.barrier import WarmStart
from earmark._optimizer.problem.shard import Choice
from earmark._runtime.arrays import Floats
from earmark._runtime.engines.sharded import Sharded


class TieBreak(NamedTuple):
    """Duals that also settle the ties, once each pair's profit loses `jitter` times its hash."""

    duals: Floats  # (rows,)
    jitter: float


@dataclass(frozen=True)
class Solution:
    """What a method found. A method that was stopped may leave any part out."""

    policy: Sharded[Choice] | None = None
    duals: Floats | None = None  # (rows,) These are feasible, so they give a dual bound.
    farkas_ray: Floats | None = None  # (rows,) Every policy violates this weighted sum of rows.
    iterations: int = 0
    # The keys are stored in a run's summary. "pricing" is the Newton phase, "small LPs" is the
    # restricted masters, and "pooling" is the rest of column generation.
    seconds: dict[str, float] = field(default_factory=dict)
    # Only the first-order method fills this log of (iteration, error).
    kkt_errors: list[tuple[int, float]] = field(default_factory=list)
    warm_start: WarmStart | None = None  # The Newton phase can resume here on a similar problem.
    has_ties: bool = False  # If true, other policies are as good.
    smoothing: float = 0.01  # The Newton phase ended with near ties of about this margin.
    tie_break: TieBreak | None = None


def relative_gap(value: float, upper_bound: float, min_scale: float) -> float:
    """Return the gap from a value to its upper bound, over the larger of them or `min_scale`."""
    return float(abs(upper_bound - value) / max(abs(value), abs(upper_bound), min_scale))
