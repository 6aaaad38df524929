"""Find the best policy by lexicographic optimization, with one solve for each objective.

Once an objective is solved, it becomes a *floor*: a rule that keeps it at its best value, less the
share that the campaign gives up. The verifier checks the next objective under all floors so far.

An objective that gives nothing up is *strict*. The later ones are then solved on its optimal face,
and the solver gets no row for its floor. In a campaign with launches the floor stays a row, since
each choice of launches has a different face.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.priorities import (
    dataset_for_objective,
    floor_rows,
    floors_of,
    with_floors,
)
from earmark._campaign.compiling.problem import CompiledProblem, compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.newton.barrier import WarmStart
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._optimizer.optimal_face import OptimalFace, WeightedProblem
from earmark._optimizer.solution import Solution
from earmark._optimizer.tie_breaking import break_ties
from earmark._planning.benders.policy import solve_with_launches
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.lp.solve import verified
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings
from earmark._planning.settings.priorities import PrioritySettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl


def best_policy(
    dataset: Dataset,
    control: RunControl,
    options: SolveOptions,
    start: WarmStart | DualEstimate | None = None,
    settings: PlanningSettings = DEFAULT_SETTINGS,
) -> Optimum:
    """Return the optimum of the last objective, with those of the others in its `earlier`.

    If an earlier objective ends without a policy, return its optimum instead, but with no bound.
    `start` is a warm start for the last objective, from a similar campaign.
    """
    earlier = solve_earlier_objectives(dataset, control, options, settings)
    if earlier and earlier[-1].policy is None:
        return replace(earlier[-1], dual_bound=None)
    last = _solve_next_objective(dataset, earlier, control, options, settings, start)
    if any(each.status != "optimal" for each in earlier):
        last = replace(last, status="stopped")
    return replace(last, earlier=earlier)


def solve_earlier_objectives(
    dataset: Dataset,
    control: RunControl,
    options: SolveOptions,
    settings: PlanningSettings = DEFAULT_SETTINGS,
) -> list[Optimum]:
    """Return the optimum of each objective but the last, up to the first that has no policy."""
    earlier: list[Optimum] = []
    for number, give_up in enumerate(dataset.campaign._give_ups, start=1):
        objective_options = options._replace(breaks_ties=False, exact=not give_up)
        with control.progress_topic(f"objective {number}"):
            earlier.append(
                _solve_next_objective(dataset, earlier, control, objective_options, settings)
            )
        if earlier[-1].policy is None:
            break
    return earlier


def floor_levels(
    earlier: Sequence[Optimum], settings: PrioritySettings = DEFAULT_SETTINGS.priorities
) -> list[float]:
    """Return the value under which later solves must not let each solved objective fall.

    The latest policy keeps all of these floors, so they can hold together.
    """
    if not earlier:
        return []
    latest = earlier[-1]
    assert latest.audit is not None
    best = latest.audit.value
    if latest.upper_bound is not None:
        best = min(best, latest.upper_bound)
    give_up = latest.dataset.campaign._give_ups[len(earlier) - 1]
    levels = [*floors_of(latest.dataset), best - give_up * abs(best)]
    return [level - settings.floor_slack * abs(level) for level in levels]


def priority_values(dataset: Dataset, checked: Audit) -> list[float]:
    """Return what an audited list reaches on each objective but the last, in the user's sense."""
    checks: dict[str, Any] = {rule.name: check for rule, check in checked.by_rule}
    return [checks[name].values.item() for name in dataset.campaign._priorities]


def face_duals(solved: Optimum, rank: int, compiled: CompiledProblem) -> Floats:
    """Return the duals of objective number `rank` on the rows of a later objective's problem.

    That objective's floor gets the dual which adds the objective to each pair's reduced profit.
    """
    duals = np.zeros(len(compiled.row_constraint))
    duals[np.isin(compiled.row_constraint, solved.compiled.row_constraint)] = solved.solution.duals
    floor = floor_rows(compiled)[rank]
    duals[floor] = compiled.row_scale[floor] * solved.compiled.problem.profit_scale
    return duals


def face_weight(
    face: OptimalFace, later_give_ups: Sequence[float], settings: PrioritySettings
) -> float:
    """Return the weight of the earlier objectives over the next one.

    `later_give_ups` belong to the objectives from the next one on. Each strict one of those will
    multiply the weight again. They share evenly the product that the verifier can resolve.
    """
    weight_so_far = max(face.duals[face.is_floor].max(), 1.0)
    max_product = settings.max_total_face_weight / weight_so_far
    factor_count = 1 + sum(not give_up for give_up in later_give_ups)
    return float(min(settings.face_weight, max_product ** (1 / factor_count)))


def _solve_next_objective(
    dataset: Dataset,
    earlier: Sequence[Optimum],
    control: RunControl,
    options: SolveOptions,
    settings: PlanningSettings,
    start: WarmStart | DualEstimate | None = None,
) -> Optimum:
    if not earlier:
        compiled = compile_problem(dataset_for_objective(dataset, []))
        return solve_with_launches(compiled, control, options, settings.benders, start)

    with control.ignoring_stops():
        floors = floor_levels(earlier, settings.priorities)
        compiled = compile_problem(dataset_for_objective(dataset, floors))
    if Launches(dataset).launch_sets:
        return solve_with_launches(compiled, control, options, settings.benders)

    optimum = control.unless_stopped(
        lambda: _solve_under_floors(compiled, earlier, control, options, settings, start)
    )
    if optimum is not None and optimum.policy is not None:
        return optimum
    # The previous policy keeps every rule and floor, so a stopped run can still return that.
    previous = Solution(policy=earlier[-1].solution.policy)
    return verified(Optimum(compiled, "stopped", previous, control.clock), 0.0, control)


def _solve_under_floors(
    compiled: CompiledProblem,
    earlier: Sequence[Optimum],
    control: RunControl,
    options: SolveOptions,
    settings: PlanningSettings,
    start: WarmStart | DualEstimate | None,
) -> Optimum:
    """Solve on the optimal face, or else, if that gives no proof, with the floors as rows.

    A large weight magnifies rounding errors, so a failed proof is tried again with a smaller one.
    """
    unproven = None  # This keeps the strict objectives, but was not proven optimal.
    if options.method == "auto" and (face := _optimal_face(compiled, earlier)) is not None:
        rank = len(earlier)
        weight = face_weight(face, compiled.dataset.campaign._give_ups[rank:], settings.priorities)
        for share in (1.0, settings.priorities.weight_share_on_retry):
            optimum = _solve_on_face(compiled, face, share * weight, rank, control, options)
            if not _keeps_strict_objectives(optimum, earlier, settings.priorities):
                break
            if optimum.status == "optimal" or optimum.rests_on_unproven_plans or control.stopped_by:
                return optimum
            unproven = optimum
        if (duals := optimum.solution.duals) is not None:
            start = DualEstimate(duals, may_bind=duals > 0, smoothing=optimum.solution.smoothing)
    with_rows = solve_with_launches(compiled, control, options, settings.benders, start)
    return with_rows if unproven is None or with_rows.status == "optimal" else unproven


def _optimal_face(compiled: CompiledProblem, earlier: Sequence[Optimum]) -> OptimalFace | None:
    """Return the face of the latest strict objective, which lies within those before it."""
    strict = _strict_ranks(compiled.dataset, len(earlier))
    if not strict:
        return None
    solved = earlier[strict[-1]]
    policy = earlier[-1].solution.policy
    if solved.solution.duals is None or policy is None:
        return None
    is_floor = np.zeros(len(compiled.row_constraint), bool)
    is_floor[floor_rows(compiled)[strict]] = True
    return OptimalFace(policy, face_duals(solved, strict[-1], compiled), is_floor)


def _solve_on_face(
    compiled: CompiledProblem,
    face: OptimalFace,
    weight: float,
    rank: int,
    control: RunControl,
    options: SolveOptions,
) -> Optimum:
    """Solve objective number `rank`, and verify it with each strict floor at the value reached."""
    weighted = WeightedProblem(compiled.problem, face, weight)
    solution = weighted.solve(control, options.optimizer)
    solved_at = control.clock
    if solution.policy is None:
        return Optimum(compiled, "stopped", Solution(), solved_at)
    if options.breaks_ties and solution.has_ties:
        breaking = partial(break_ties, weighted.problem, solution, control, options.optimizer)
        solution = control.unless_stopped(breaking) or solution
        solution.seconds["breaking ties"] = control.clock - solved_at

    with control.ignoring_stops():
        has_successor = rank < len(compiled.dataset.campaign._priorities)
        solution = weighted.with_floor_duals(solution, has_successor)
        as_reached = _with_floors_as_reached(compiled, solution, rank)
    return verified(Optimum(as_reached, "stopped", solution, solved_at), options.tolerance, control)


def _with_floors_as_reached(
    compiled: CompiledProblem, solution: Solution, rank: int
) -> CompiledProblem:
    """Move each strict floor to the policy's own value.

    The move is tiny, but the floor's large price would turn it into a gap on the next objective.
    """
    assert solution.policy is not None
    dataset = compiled.dataset
    checked = audit(dataset, compiled.customer_policy(solution.policy), is_list=False)
    reached = priority_values(dataset, checked)
    levels = {each: dataset.sign * reached[each] for each in _strict_ranks(dataset, rank)}
    return compile_problem(with_floors(dataset, levels))


def _keeps_strict_objectives(
    optimum: Optimum, earlier: Sequence[Optimum], settings: PrioritySettings
) -> bool:
    """Say whether the policy is as good as the earlier ones on each strict objective."""
    if optimum.audit is None:
        return False
    dataset = optimum.dataset
    reached = priority_values(dataset, optimum.audit)
    for rank in _strict_ranks(dataset, len(earlier)):
        solved = earlier[rank]
        assert solved.audit is not None
        size = max(abs(solved.audit.value), solved.dataset.statistics.min_gap_scale)
        if dataset.sign * reached[rank] < solved.audit.value - settings.max_shortfall * size:
            return False
    return True


def _strict_ranks(dataset: Dataset, count: int) -> list[int]:
    """List the objectives, among the first `count`, that give nothing up."""
    return [rank for rank, give_up in enumerate(dataset.campaign._give_ups[:count]) if not give_up]
