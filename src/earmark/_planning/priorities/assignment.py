"""Round the best policy to a list, with big-M penalties for lexicographic objectives.

A policy meets the floor of each earlier objective exactly, but a list of whole customers may be
unable to. So for rounding, each floor becomes a soft rule. Its penalty is so large that a small
shortfall on that objective outweighs all that the later objectives earn. The policy is optimal in
that form too, so it needs no further solve unless there are launches to choose.
"""

from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.priorities import floor_rows, floors_of, with_floor
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.rule import Rule
from earmark._planning.benders.assignment import round_with_launches
from earmark._planning.benders.policy import LaunchOptimum, solve_with_launches
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.lp.solve import verified
from earmark._planning.priorities.policy import face_duals, priority_values
from earmark._planning.rounding.incumbent import Assignment
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.priorities import PrioritySettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import LIST_GAP_TOL, OPTIMALITY_TOL, SUM_ROUNDOFF


def best_list(
    dataset: Dataset, optimum: Optimum, control: RunControl, settings: PlanningSettings
) -> Assignment:
    """Return the best list that can be found for an optimum that has a policy."""
    if not optimum.earlier:
        return round_with_launches(optimum, control, settings)

    softened = control.unless_stopped(lambda: _with_soft_floors(optimum, control, settings))
    if softened is None or softened.policy is None:
        softened = optimum
    listed = round_with_launches(softened, control, _rounding_settings(optimum, settings))

    # The big-M penalties are not part of the campaign, so the list is audited again without them.
    with control.ignoring_stops():
        checked = audit(dataset, listed.choices, is_list=True)
    upper_bound = _bound_without_penalties(listed, checked, optimum)
    return replace(listed, audit=checked, upper_bound=upper_bound)


def _rounding_settings(optimum: Optimum, settings: PlanningSettings) -> PlanningSettings:
    """Turn off the bound by branching where a floor has a huge dual.

    Under such duals every count seems costly to round. Branching would then make many slow solves,
    which prove nothing of use.
    """
    duals = optimum.solution.duals
    huge_dual = settings.priorities.max_profit_unit
    if duals is None or duals[floor_rows(optimum.compiled)].max() <= huge_dual:
        return settings
    branching = replace(settings.rounding.branching, max_trials=0)
    return replace(settings, rounding=replace(settings.rounding, branching=branching))


def _with_soft_floors(optimum: Optimum, control: RunControl, settings: PlanningSettings) -> Optimum:
    """Return the optimum of the campaign in which each floor is a soft rule."""
    soft_floors, duals = _soft_floors(optimum, settings.priorities)
    unit = _profit_unit(duals[floor_rows(optimum.compiled)], optimum, settings)
    compiled = compile_problem(_with_typical_profit(optimum.dataset.with_rules(soft_floors), unit))
    with control.progress_topic("for the list"):
        if isinstance(optimum, LaunchOptimum):
            is_stated = optimum.search.is_tolerance_stated
            options = SolveOptions(breaks_ties=True, is_tolerance_stated=is_stated)
            return solve_with_launches(compiled, control, options, settings.benders)
        duals = compiled.problem.rows.feasible_duals(duals / unit)
        solution = replace(optimum.solution, duals=duals)
        claim = Optimum(compiled, "stopped", solution, optimum.solved_at)
        return verified(claim, OPTIMALITY_TOL, control)


def _profit_unit(floor_duals: Floats, optimum: Optimum, settings: PlanningSettings) -> float:
    """Return the multiple of a typical profit that rounding should take as its unit.

    Where a floor has a huge dual, so have the other rows. Repair expects duals of about 1, which a
    larger unit restores. A small campaign keeps its unit, because it goes to the MIP solver, whose
    tolerances would then hide the last objective.
    """
    if optimum.compiled.problem.pairs <= settings.rounding.mip.max_pairs:
        return 1.0
    return float(np.clip(floor_duals.max(), 1.0, settings.priorities.max_profit_unit))


def _with_typical_profit(dataset: Dataset, factor: float) -> Dataset:
    statistics = dataset.statistics
    profit = statistics.profit._replace(typical=factor * statistics.profit.typical)
    return replace(dataset, statistics=replace(statistics, profit=profit))


def _soft_floors(optimum: Optimum, settings: PrioritySettings) -> tuple[dict[str, Rule], Floats]:
    """Return each floor as a soft rule, by name, and duals that are optimal under those rules.

    Each penalty outweighs all later objectives, so the penalties are set from last to first.

    The floor of a strict middle objective is raised out of reach, to reward a list that exceeds
    it. A violated soft row must have its penalty as its price. Adding a multiple of the duals from
    that objective's own solve raises the price that far, and keeps the policy optimal.
    """
    dataset = optimum.dataset
    compiled = optimum.compiled
    floors = list(dataset.campaign._priorities.items())
    levels = floors_of(dataset)
    big_m = min(settings.big_m, settings.max_total_big_m ** (1 / len(floors)))
    duals = optimum.solution.duals
    if duals is None:
        duals = np.zeros(len(compiled.row_constraint))

    soft_floors: dict[str, Rule] = {}
    at_stake = _magnitude(optimum)  # the next objective's weighted value, in the last one's units
    for rank, row in reversed(list(enumerate(floor_rows(compiled)))):
        name, floor = floors[rank]
        solved = optimum.earlier[rank]
        magnitude = _magnitude(solved)
        dual_per_price = compiled.row_scale[row] * compiled.problem.profit_scale
        least_penalty = settings.min_penalty_over_price * duals[row] / dual_per_price
        penalty = float(max(big_m * at_stake / magnitude, least_penalty))
        at_stake = penalty * magnitude

        level = levels[rank]
        if rank > 0 and not dataset.campaign._give_ups[rank]:
            level += settings.headroom * magnitude
            if not optimum.has_launches and solved.solution.duals is not None:
                own_duals = face_duals(solved, rank, compiled)
                multiple = (penalty * dual_per_price - duals[row]) / own_duals[row]
                duals = duals + multiple * own_duals
        soft_floors[name] = with_floor(level, floor, dataset.sign).replace(penalty=penalty)
    return soft_floors, duals


def _magnitude(optimum: Optimum) -> float:
    """Return the size of an objective's best value, or a typical score if that is larger."""
    assert optimum.audit is not None
    return max(abs(optimum.audit.value), optimum.dataset.statistics.profit.typical)


def _bound_without_penalties(listed: Assignment, checked: Audit, optimum: Optimum) -> float | None:
    """Return a bound on the last objective, for comparison with the list's value.

    `listed` was audited with the big-M penalties, and `checked` is its audit without them. If it is
    proven best with the penalties, the bound covers all lists that are no worse on the earlier
    objectives. Otherwise the gap with the penalties may be mostly penalty, and overstate what a
    better list would earn. The bound then covers the lists that reach the floors. It is None if
    this list falls short of a floor and earns at least as much as any of those.
    """
    if listed.upper_bound is None or np.isinf(listed.upper_bound):
        return listed.upper_bound
    gap = max(listed.upper_bound - listed.audit.value, 0.0)
    upper_bound = checked.value + gap
    noise = LIST_GAP_TOL * _magnitude(optimum)
    if gap <= noise or optimum.upper_bound is None:
        return upper_bound
    if optimum.upper_bound > checked.value + noise or not _falls_short(checked, optimum):
        return max(min(upper_bound, optimum.upper_bound), checked.value)
    return None


def _falls_short(checked: Audit, optimum: Optimum) -> bool:
    """Say whether an audited list is under the floor of some earlier objective."""
    dataset = optimum.dataset
    reached = dataset.sign * np.array(priority_values(dataset, checked))
    floors = np.array(floors_of(dataset))
    return bool(np.any(reached < floors - SUM_ROUNDOFF * np.abs(floors)))
