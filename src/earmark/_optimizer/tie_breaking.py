"""Choose, among equally good policies, the one that a hash of the seed and the ids prefers.

This is a perturbation of the objective. The tied units form a second problem, in which each pair's
profit is a small random number. The first problem's duals, scaled up, keep those units on its
optimal face. The second problem has one optimum, whatever the order of the customers, and a small
change to the problem moves that optimum little.
"""

from dataclasses import replace

from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.optimal_face import tied_problem
from earmark._optimizer.pricing.passes import profit_and_totals
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Shard
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.solution import Solution, TieBreak
from earmark._runtime.arrays import indptr_to_row_ids
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import INTEGRALITY_TOL


def break_ties(
    problem: Problem,
    solution: Solution,
    control: RunControl,
    settings: OptimizerSettings = DEFAULT_SETTINGS,
) -> Solution:
    """Return the solution with its ties broken, or unchanged if the second solve fails."""
    policy = solution.policy
    duals = solution.duals
    assert policy is not None and duals is not None
    control.show_progress("breaking ties")

    weight = settings.tie_breaking.profit_weight
    tied = tied_problem(problem, policy, problem.pricing(duals), duals, weight, settings)
    by_hash = replace(tied.problem, shards=tied.problem.shards.persist(_less_hashes))
    with control.progress_topic("breaking ties"):
        estimate = replace(tied, problem=by_hash).estimate_duals(control, settings)
        second = generate_columns(by_hash, estimate, 0.0, control, settings=settings)
    if second.policy is None or second.duals is None:
        return solution

    tie_duals = problem.rows.feasible_duals((tied.in_profits + second.duals) / weight)
    solution = replace(solution, tie_break=TieBreak(tie_duals, jitter=1 / weight))
    untied = tied.policy_of_all(problem.shards, second.policy)
    return replace(solution, policy=untied) if _is_as_good(problem, untied, policy) else solution


def _less_hashes(shard: Shard) -> Shard:
    """Subtract each pair's hash, so that an action which earns nothing loses to no action."""
    hashes = shard.pair_uniforms()
    if shard.has_groups:
        hashes *= shard.group_size[indptr_to_row_ids(shard.indptr)]
    return shard._replace(profit=shard.profit - hashes)


def _is_as_good(problem: Problem, policy: Sharded[Choice], first: Sharded[Choice]) -> bool:
    """Return whether a policy earns as much as the first one, and keeps the rows as well."""
    rows = problem.rows
    profit, totals = profit_and_totals(problem, policy)
    first_profit, first_totals = profit_and_totals(problem, first)
    value = problem.profit_scale * profit - rows.penalty_paid(totals)
    first_value = problem.profit_scale * first_profit - rows.penalty_paid(first_totals)
    allowed_violation = rows.violation(first_totals) + INTEGRALITY_TOL * rows.scale(totals)
    is_kept = rows.violation(totals) <= allowed_violation
    noise = INTEGRALITY_TOL * max(abs(first_value), problem.min_gap_scale)
    return bool(is_kept[rows.hard].all() and value >= first_value - noise)
