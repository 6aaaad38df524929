"""Solve a dataset by one method, and let the verifier say what the answer is worth."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from earmark._base.control import HALT, Control
from earmark._base.errors import SolverError
from earmark._campaign.compile import Compiled, Prices
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array
from earmark._solvers import direct
from earmark._solvers.default import exchange
from earmark._solvers.pdlp import loops as pdlp
from earmark._solvers.solution import Solution, relative_gap
from earmark._verify.audit import Audit, audit, proven_bound, proven_infeasible

Status = Literal["optimal", "infeasible", "stopped"]

_METHODS: dict[str, Any] = {
    "auto": exchange.solve,
    "highs": direct.solve,
    "pdlp": partial(pdlp.solve, scheme=pdlp.TUNED),
    "pdlp-paper": partial(pdlp.solve, scheme=pdlp.AS_WRITTEN),
    "pdhg": partial(pdlp.solve, scheme=pdlp.ONE_LOOP),
}


@dataclass(frozen=True)
class Optimum:
    """Values are profits: for a campaign that minimizes, minus its costs."""

    compiled: Compiled
    status: Status
    solution: Solution
    solved_at: float  # on the clock of `time.perf_counter`, before verification
    policy: Spread[Array] | None = None  # customers x options
    audit: Audit | None = None
    prices: Prices | None = None
    bound: float | None = None

    @property
    def gap(self) -> float | None:
        if self.audit is None or self.bound is None:
            return None
        scale = self.compiled.dataset.scale
        return abs(relative_gap(self.audit.value / scale, self.bound / scale))

    @property
    def objective(self) -> float | None:
        sign = self.compiled.dataset.layout.sign
        return None if self.audit is None else sign * self.audit.value + 0.0


def find_optimum(
    compiled: Compiled, method: str, tolerance: float, control: Control, **start: Any
) -> Optimum:
    if compiled.dataset.stuck:
        return Optimum(compiled, "infeasible", Solution(), time.perf_counter())
    try:
        solution = _METHODS[method](compiled.problem, tolerance, control, **start)
    except HALT as cause:
        control.halt(cause)
        solution = Solution()
    solved_at = time.perf_counter()
    try:
        return _judge(compiled, solution, solved_at, tolerance, control)
    except HALT as cause:
        if control.stopped_by:  # a second Ctrl-C
            raise
        control.halt(cause)
        return _judge(compiled, solution, solved_at, tolerance, control)


def _judge(
    compiled: Compiled, solution: Solution, solved_at: float, tolerance: float, control: Control
) -> Optimum:
    dataset = compiled.dataset
    control.say("checking the answer")
    if solution.ray is not None:
        if not proven_infeasible(dataset, compiled.prices(solution.ray, 1.0)):
            raise SolverError("a proof of infeasibility failed its check; please report this")
        return Optimum(compiled, "infeasible", solution, solved_at)
    policy = checked = prices = bound = None
    if solution.prices is not None and np.isfinite(solution.prices).all():
        prices = compiled.prices(solution.prices, compiled.problem.gain)
        bound = proven_bound(dataset, prices)
    if solution.policy is not None:
        policy = compiled.for_customers(solution.policy)
        checked = audit(dataset, policy)
    found = (solution, solved_at, policy, checked, prices, bound)
    gap = Optimum(compiled, "stopped", *found).gap
    proven = checked and gap is not None and max(gap, checked.max_violation) <= tolerance
    return Optimum(compiled, "optimal" if proven else "stopped", *found)
