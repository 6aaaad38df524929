"""Solve a dataset by one method, and let the verifier say what the answer is worth."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from earmark._base.control import Control
from earmark._base.errors import SolverError
from earmark._base.tolerances import DUST
from earmark._campaign.compile import Compiled, Prices
from earmark._engine.spread import Spread
from earmark._jobs.stuck import without_any_choice
from earmark._problem.shard import Choice
from earmark._report.summary import Clash, Status
from earmark._solvers import direct
from earmark._solvers.default import exchange
from earmark._solvers.default.ties import break_ties
from earmark._solvers.pdlp import loops
from earmark._solvers.solution import Solution, relative_gap
from earmark._verify.audit import Audit, audit
from earmark._verify.bounds import proven_bound, proven_infeasible

_METHODS: dict[str, Any] = {
    "auto": exchange.solve,
    "highs": direct.solve,
    "pdlp": partial(loops.solve, scheme=loops.TUNED),
    "pdlp-paper": partial(loops.solve, scheme=loops.AS_WRITTEN),
    "pdhg": partial(loops.solve, scheme=loops.ONE_LOOP),
}


@dataclass(frozen=True)
class Optimum:
    """Values are profits: for a campaign that minimizes, minus its costs."""

    compiled: Compiled
    status: Status
    solution: Solution
    solved_at: float  # on the clock of `Control`, before ties and verification
    policy: Spread[Choice] | None = None  # by customer
    audit: Audit | None = None
    prices: Prices | None = None
    bound: float | None = None
    stuck: list[Clash] = field(default_factory=list)  # customers who have no choice at all

    @property
    def gap(self) -> float | None:
        if self.audit is None or self.bound is None:
            return None
        return relative_gap(self.audit.value, self.bound, self.compiled.dataset.survey.least_profit)

    @property
    def objective(self) -> float | None:
        return None if self.audit is None else self.compiled.dataset.sign * self.audit.value + 0.0


def find_optimum(
    compiled: Compiled,
    method: str,
    tolerance: float,
    control: Control,
    steady: bool = False,
    **start: Any,
) -> Optimum:
    """A `steady` policy has its ties broken by hash."""
    if stuck := without_any_choice(compiled):
        return Optimum(compiled, "infeasible", Solution(), control.clock, stuck=stuck)
    solve = partial(_METHODS[method], compiled.problem, tolerance, control)
    best = _judged(compiled, control.attempt(lambda: solve(**start)), tolerance, control, steady)
    doubtful = best.status == "stopped" or _leans_on_a_speck(best)
    if doubtful and method == "auto" and not control.stopped_by:
        control.say("solving again with more digits")
        again = control.attempt(lambda: solve(precisely=best.solution))
        second = _judged(compiled, again, tolerance, control, steady)
        best = second if second.status != "stopped" or best.policy is None else best
    if best.status == "stopped" and best.solution.ray is not None and not control.stopped_by:
        raise SolverError("a proof of infeasibility failed its check; please report this")
    return best


def _leans_on_a_speck(found: Optimum) -> bool:
    """A speck of an absurd amount may earn a fortune, yet miss a rule within the tolerance."""
    checked = found.audit
    return checked is not None and checked.max_violation > 0 and checked.least_share < DUST


def _judged(
    compiled: Compiled, found: Solution | None, tolerance: float, control: Control, steady: bool
) -> Optimum:
    solution, solved_at = found or Solution(), control.clock
    if steady and found and found.tied:
        solution = control.attempt(lambda: break_ties(compiled.problem, found, control)) or found
        solution.seconds["breaking ties"] = control.clock - solved_at
    with control.finishing():
        control.say("checking the answer")
        return _judge(Optimum(compiled, "stopped", solution, solved_at), tolerance)


def _judge(claim: Optimum, tolerance: float) -> Optimum:
    compiled, solution, dataset = claim.compiled, claim.solution, claim.compiled.dataset
    if solution.ray is not None:
        proven = proven_infeasible(dataset, compiled.prices(solution.ray, 1.0))
        return replace(claim, status="infeasible") if proven else claim
    if solution.prices is not None and np.isfinite(solution.prices).all():
        prices = compiled.prices(solution.prices, compiled.problem.gain)
        claim = replace(claim, prices=prices, bound=proven_bound(dataset, prices))
    if solution.policy is not None:
        policy = compiled.for_customers(solution.policy)
        claim = replace(claim, policy=policy, audit=audit(dataset, policy, is_list=False))
    met = (
        claim.audit
        and claim.gap is not None
        and claim.gap <= tolerance >= claim.audit.max_violation
    )
    return replace(claim, status="optimal") if met else claim
