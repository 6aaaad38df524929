"""Find the best policy by lexicographic optimization, with one solve for each objective.

Once an objective is solved, it becomes a *floor*: a row that keeps it at its best value, less the
share that the campaign gives up. The next objective is solved under all floors so far.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from earmark._campaign.compiling.priorities import (
    dataset_for_objective,
    has_fine_objective,
    priority_constraints,
)
from earmark._campaign.compiling.problem import CompiledProblem, compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.newton.barrier import WarmStart
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._planning.benders.policy import solve_with_launches
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings
from earmark._planning.settings.priorities import PrioritySettings
from earmark._planning.verify.audit import Audit
from earmark._runtime.control import RunControl


def best_policy(
    dataset: Dataset,
    control: RunControl,
    options: SolveOptions,
    start: WarmStart | None = None,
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
    """Return the value under which later solves must not let each solved objective fall."""
    levels = []
    for rank, optimum in enumerate(earlier):
        assert optimum.audit is not None
        best = optimum.audit.value
        if optimum.upper_bound is not None:
            best = min(best, optimum.upper_bound)
        give_up = optimum.dataset.campaign._give_ups[rank]
        levels.append(best - max(give_up, settings.floor_slack) * abs(best))
    return levels


def priority_values(dataset: Dataset, checked: Audit) -> list[float]:
    """Return what an audited list reaches on each objective but the last, in the user's sense."""
    checks: dict[str, Any] = {rule.name: check for rule, check in checked.by_rule}
    return [checks[name].values.item() for name in dataset.campaign._priorities]


def _solve_next_objective(
    dataset: Dataset,
    earlier: Sequence[Optimum],
    control: RunControl,
    options: SolveOptions,
    settings: PlanningSettings,
    start: WarmStart | None = None,
) -> Optimum:
    floors = floor_levels(earlier, settings.priorities)
    compiled = compile_problem(dataset_for_objective(dataset, floors))
    warm_start = _start_from_previous(compiled, earlier, settings.priorities) or start
    return solve_with_launches(compiled, control, options, settings.benders, warm_start)


def _start_from_previous(
    compiled: CompiledProblem, earlier: Sequence[Optimum], settings: PrioritySettings
) -> DualEstimate | None:
    """Return a warm start from the previous objective's duals, if that objective gives up nothing.

    The new floor then needs a huge dual, and so do the rows that limited that objective, so the
    duals are scaled up. From a start at 0 they would all have to grow together, which is slow.
    Return None if the previous objective gives no such start.
    """
    rank = len(earlier) - 1
    if not earlier or compiled.dataset.campaign._give_ups[rank]:
        return None
    previous = earlier[rank]
    if previous.has_launches or previous.solution.duals is None:
        return None
    if not has_fine_objective(previous.dataset):
        return None
    duals = np.zeros(len(compiled.row_constraint))
    is_old_row = np.isin(compiled.row_constraint, previous.compiled.row_constraint)
    duals[is_old_row] = previous.solution.duals
    names = [rule.name for rule in compiled.dataset.constraints]
    floor = names.index(priority_constraints(compiled.dataset)[rank].name)
    is_floor = compiled.row_constraint == floor
    duals[is_floor] = compiled.row_scale[is_floor] * previous.compiled.problem.profit_scale
    return DualEstimate(settings.warm_start_factor * duals, may_bind=duals > 0, smoothing=1.0)
