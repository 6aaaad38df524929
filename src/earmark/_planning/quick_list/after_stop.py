"""Put a quick list in the place of the policy or the list that a stopped run did not reach."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.problem.shard import Choice
from earmark._planning.benders.fallback import with_fallback_policy
from earmark._planning.benders.policy import LaunchOptimum
from earmark._planning.lp.optimum import Optimum
from earmark._planning.lp.solve import verified
from earmark._planning.quick_list.search import find_quick_list
from earmark._planning.rounding.incumbent import Assignment
from earmark._planning.settings.quick_list import QuickListSettings
from earmark._planning.verify.audit import audit
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded


def with_quick_policy(
    dataset: Dataset,
    optimum: Optimum,
    control: RunControl,
    seconds_run: float,
    settings: QuickListSettings,
) -> Optimum:
    """Return the optimum with a quick list as its policy, if a stop has left it without one.

    The optimum is returned unchanged if the campaign has a list of objectives, or if no list is
    found that the verifier accepts.
    """
    is_stopped = optimum.status == "stopped" and control.stopped_by
    if optimum.policy is not None or not is_stopped or dataset.campaign._priorities:
        return optimum
    if isinstance(optimum, LaunchOptimum):

        def add_policy(subproblem: Optimum) -> Optimum:
            return with_quick_policy(subproblem.dataset, subproblem, control, seconds_run, settings)

        return with_fallback_policy(optimum, add_policy, control)

    duals = _duals_so_far(optimum)
    policy = _quick_list(dataset, optimum.compiled, duals, control, seconds_run, settings)
    if policy is None:
        return optimum
    solution = replace(optimum.solution, policy=policy, duals=duals, farkas_ray=None)
    checked = verified(replace(optimum, solution=solution), 0.0, control)
    assert checked.audit is not None
    return optimum if checked.audit.max_violation else replace(checked, status="stopped")


def with_quick_assignment(
    dataset: Dataset,
    optimum: Optimum,
    assignment: Assignment,
    control: RunControl,
    seconds_run: float,
    settings: QuickListSettings,
) -> Assignment:
    """Replace a list that a stop has left empty or breaking a rule, if a quick list is better."""
    if not control.stopped_by or (assignment.keeps_rules and not assignment.is_fallback):
        return assignment
    solved = optimum.subproblem
    duals = _duals_so_far(solved)
    # Among tied scores the duals say little, so the broken list is a better start. With launches or
    # groups, its pairs are not those of the problem.
    start = None
    if not (assignment.is_fallback or optimum.has_launches or dataset.groups):
        start = assignment.choices
    choices = _quick_list(dataset, solved.compiled, duals, control, seconds_run, settings, start)
    if choices is None:
        return assignment
    with control.ignoring_stops():
        choices = solved.compiled.customer_policy(choices)
        if isinstance(optimum, LaunchOptimum) and optimum.launched is not None:
            choices = optimum.search.launches.on_all_pairs(choices, optimum.launched)
        # Under priorities, the bound is only for lists that do as well on the earlier objectives.
        upper_bound = None if optimum.earlier else assignment.upper_bound
        quick = Assignment(choices, audit(dataset, choices, is_list=True), upper_bound)
    return quick if quick.rank > assignment.rank else assignment


def _duals_so_far(optimum: Optimum) -> Floats:
    duals = optimum.solution.duals
    if duals is None or not np.isfinite(duals).all():
        return np.zeros(len(optimum.compiled.problem.rows))
    return duals


def _quick_list(
    dataset: Dataset,
    compiled: CompiledProblem,
    duals: Floats,
    control: RunControl,
    seconds_run: float,
    settings: QuickListSettings,
    start: Sharded[Choice] | None = None,
) -> Sharded[Choice] | None:
    """Return a quick list, or None if none is found or if it would send nothing.

    The list keeps the hard rows, except the floors that hold earlier objectives at their optimum.
    """
    floors = dataset.campaign._priorities
    is_floor = np.array([rule.name in floors for rule in compiled.dataset.constraints], bool)
    is_required = compiled.problem.rows.hard & ~is_floor[compiled.row_constraint]
    seconds = max(settings.min_seconds, settings.share_of_run * seconds_run)
    with control.ignoring_stops():
        control.show_progress("making a quick list that keeps the rules")
        first = None if start is None else start.persist(attrgetter("selected"))
        selected = find_quick_list(
            compiled.problem, duals, is_required, control, seconds, settings, first
        )
        if selected is None or not any(selected.map(np.any)):
            return None
        return selected.persist(Choice)
