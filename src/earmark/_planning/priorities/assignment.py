"""Round the best policy to a list, with big-M penalties for lexicographic objectives.

A policy meets the floor of each earlier objective exactly, but a list of whole customers may be
unable to. So for rounding, each floor becomes a soft rule. Its penalty is so large that a small
shortfall on that objective outweighs all that the later objectives earn. The campaign is solved
once more in that form, and the new policy is rounded.
"""

from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.priorities import with_floor
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.rule import Rule
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._planning.benders.assignment import round_with_launches
from earmark._planning.benders.policy import solve_with_launches
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.priorities.policy import floor_levels, priority_values
from earmark._planning.rounding.incumbent import Assignment
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.priorities import PrioritySettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.control import RunControl


def best_list(
    dataset: Dataset, optimum: Optimum, control: RunControl, settings: PlanningSettings
) -> Assignment:
    """Return the best list that can be found for an optimum that has a policy."""
    if not optimum.earlier:
        return round_with_launches(optimum, control, settings)

    softened = control.unless_stopped(lambda: _solve_with_soft_floors(optimum, control, settings))
    if softened is None or softened.policy is None:
        softened = optimum
    listed = round_with_launches(softened, control, settings)

    # The big-M penalties are not part of the campaign, so the list is audited again without them.
    with control.ignoring_stops():
        checked = audit(dataset, listed.choices, is_list=True)
    upper_bound = _bound_without_penalties(listed, checked, optimum, settings.priorities)
    return replace(listed, audit=checked, upper_bound=upper_bound)


def _solve_with_soft_floors(
    optimum: Optimum, control: RunControl, settings: PlanningSettings
) -> Optimum:
    dataset = optimum.dataset.with_rules(_soft_floors(optimum, settings.priorities))
    start = None
    if (duals := optimum.solution.duals) is not None:
        start = DualEstimate(duals, may_bind=duals > 0, smoothing=optimum.solution.smoothing)
    options = SolveOptions(breaks_ties=True)
    with control.progress_topic("for the list"):
        compiled = compile_problem(dataset)
        return solve_with_launches(compiled, control, options, settings.benders, start)


def _soft_floors(optimum: Optimum, settings: PrioritySettings) -> dict[str, Rule]:
    """Return each floor as a soft rule, by name. The penalties build up from the last objective."""
    dataset = optimum.dataset
    floors = list(dataset.campaign._priorities.items())
    levels = floor_levels(optimum.earlier, settings)
    big_m = min(settings.big_m, settings.max_total_big_m ** (1 / len(floors)))

    soft_floors: dict[str, Rule] = {}
    at_stake = _magnitude(optimum)  # the next objective's weighted value, in the last one's units
    for rank in reversed(range(len(floors))):
        name, floor = floors[rank]
        magnitude = _magnitude(optimum.earlier[rank])
        least_penalty = settings.min_penalty_over_price * _floor_price(name, optimum)
        penalty = max(big_m * at_stake / magnitude, least_penalty)
        at_stake = penalty * magnitude

        level = levels[rank]
        if rank > 0 and not dataset.campaign._give_ups[rank]:
            level += settings.headroom * magnitude
        soft_floors[name] = with_floor(level, floor, dataset.sign).replace(penalty=penalty)
    return soft_floors


def _magnitude(optimum: Optimum) -> float:
    """Return the size of an objective's best value, or a typical score if that is larger."""
    assert optimum.audit is not None
    return max(abs(optimum.audit.value), optimum.dataset.statistics.profit.typical)


def _floor_price(floor: str, optimum: Optimum) -> float:
    return float(np.max((optimum.prices or {}).get(floor, 0.0)))


def _bound_without_penalties(
    listed: Assignment, checked: Audit, optimum: Optimum, settings: PrioritySettings
) -> float | None:
    """Bound the last objective over the lists that do as well as this one on the earlier ones.

    `listed` was audited with the big-M penalties, and `checked` is its audit without them.
    """
    if listed.upper_bound is None or np.isinf(listed.upper_bound):
        return listed.upper_bound
    penalties_paid = checked.value - listed.audit.value
    upper_bound = listed.upper_bound + penalties_paid

    # By weak duality, the policy's bound holds too once each shortfall is credited at its price.
    if not optimum.has_launches and optimum.upper_bound is not None:
        dataset = optimum.dataset
        reached = dataset.sign * np.array(priority_values(dataset, checked))
        shortfalls = floor_levels(optimum.earlier, settings) - reached
        prices = [_floor_price(name, optimum) for name in dataset.campaign._priorities]
        upper_bound = min(upper_bound, optimum.upper_bound + np.dot(prices, shortfalls))
    return float(max(upper_bound, checked.value))
