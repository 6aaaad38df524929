"""Solve the linear program by one of the optimizer's methods, and verify the answer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._optimizer import direct, solver
from earmark._optimizer.newton.barrier import WarmStart
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._optimizer.pdlp import restarted_pdhg
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.settings.plans import HURRIED, THOROUGH
from earmark._optimizer.solution import Solution
from earmark._optimizer.tie_breaking import break_ties
from earmark._planning.infeasibility.units import unit_clashes
from earmark._planning.lp.optimum import Method, Optimum, SolveOptions
from earmark._planning.verify.audit import audit
from earmark._planning.verify.bounds import dual_bound, farkas_bound
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.errors import InputError, SolverError
from earmark._runtime.tolerances import INTEGRALITY_TOL

_OTHER_METHODS: dict[Method, Callable[..., Solution]] = {
    "highs": direct.solve,
    "pdlp": partial(restarted_pdhg.solve, scheme=restarted_pdhg.PDLP_SCHEME),
    "pdlp-paper": partial(restarted_pdhg.solve, scheme=restarted_pdhg.PAPER_SCHEME),
    "pdhg": partial(restarted_pdhg.solve, scheme=restarted_pdhg.NO_RESTARTS),
}


def find_optimum(
    compiled: CompiledProblem,
    control: RunControl,
    options: SolveOptions,
    start: WarmStart | DualEstimate | None = None,
) -> Optimum:
    """Return the verified optimum of a campaign with one objective and no launches to choose.

    `start` is a warm start from a similar problem. After a stop, the answer so far is verified.
    """
    if clashes := unit_clashes(compiled):
        return Optimum(compiled, "infeasible", Solution(), control.clock, unit_clashes=clashes)

    def solved_by(method: Callable[[], Solution]) -> Optimum:
        solution = control.unless_stopped(method) or Solution()
        claim = Optimum(compiled, "stopped", solution, solved_at=control.clock)
        if options.breaks_ties and solution.has_ties:
            claim = _break_ties(claim, options, control)
        return verified(claim, options.tolerance, control)

    problem = compiled.problem
    best = solved_by(partial(_run_method, problem, options, start, control))
    if options.method == "auto" and _needs_polishing(best) and not control.stopped_by:
        control.show_progress("solving again more accurately")
        again = solved_by(
            partial(solver.polish, problem, best.solution, control, options.optimizer)
        )
        if again.status != "stopped" or best.policy is None:
            best = again

    if best.status == "stopped" and best.solution.farkas_ray is not None and not control.stopped_by:
        raise SolverError("a proof of infeasibility failed its check; please report this")
    return best


def with_ties_broken(optimum: Optimum, options: SolveOptions, control: RunControl) -> Optimum:
    """Break the ties of an optimum that was solved without tie breaking, if `options` ask to."""
    if not (options.breaks_ties and optimum.solution.has_ties):
        return optimum
    claim = Optimum(optimum.compiled, "stopped", optimum.solution, optimum.solved_at)
    return verified(_break_ties(claim, options, control), options.tolerance, control)


def _run_method(
    problem: Problem,
    options: SolveOptions,
    start: WarmStart | DualEstimate | None,
    control: RunControl,
) -> Solution:
    if options.method != "auto":
        method = _OTHER_METHODS[options.method]
        return method(problem, options.tolerance, control, settings=options.optimizer)
    tolerance = 0.0 if options.exact else options.tolerance
    return solver.solve(
        problem, tolerance, control, start, thorough=True, settings=options.optimizer
    )


def _break_ties(claim: Optimum, options: SolveOptions, control: RunControl) -> Optimum:
    began = control.clock
    tied = claim.solution
    breaking = partial(break_ties, claim.compiled.problem, tied, control, options.optimizer)
    solution = control.unless_stopped(breaking) or tied
    seconds = {**solution.seconds, "breaking ties": control.clock - began}
    return replace(claim, solution=replace(solution, seconds=seconds))


def _needs_polishing(optimum: Optimum) -> bool:
    """Say whether the answer failed its check, or may have passed it only by a numerical trick.

    A tiny share of a huge amount can earn much while it violates a rule within the tolerance.
    """
    if optimum.status == "stopped":
        return not optimum.rests_on_unproven_plans
    checked = optimum.audit
    return (
        checked is not None
        and checked.max_violation > 0
        and checked.min_probability < INTEGRALITY_TOL
    )


def verified(claim: Optimum, tolerance: float, control: RunControl) -> Optimum:
    """Recheck what the optimizer claims, even after a stop, and set the status from that."""
    compiled = claim.compiled
    solution = claim.solution
    with control.ignoring_stops():
        control.show_progress("checking the answer")
        if solution.farkas_ray is not None:
            is_proven = _proves_infeasibility(compiled, solution.farkas_ray)
            return replace(claim, status="infeasible") if is_proven else claim

        if solution.duals is not None and np.isfinite(solution.duals).all():
            prices = compiled.rule_prices(solution.duals, compiled.problem.profit_scale)
            effort = HURRIED if control.stopped_by else THOROUGH
            proven = dual_bound(compiled.dataset, prices, effort)
            claim = replace(claim, prices=prices, dual_bound=proven)
        if solution.policy is not None:
            policy = compiled.customer_policy(solution.policy)
            checked = audit(compiled.dataset, policy, is_list=False)
            claim = replace(claim, policy=policy, audit=checked)
    return claim.optimal_if_within(tolerance)


def _proves_infeasibility(compiled: CompiledProblem, ray: Floats) -> bool:
    most_slack = farkas_bound(compiled.dataset, compiled.rule_prices(ray, profit_scale=1.0))
    if 0 <= most_slack.value < most_slack.plan_gap:
        raise InputError(
            "no policy was found that keeps every rule, but some customers' plans are too "
            "intricate to prove that there is none; loosen a rule"
        )
    return most_slack.value < 0
