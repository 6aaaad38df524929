"""The best list for a solved campaign: for each objective in turn, and over choices of launches."""

from dataclasses import replace

import numpy as np

from earmark._base.control import Control
from earmark._base.tolerances import BEST_LIST
from earmark._campaign.dataset import Dataset
from earmark._campaign.priorities import stage
from earmark._jobs.best_policy import floor_of, floors_of, for_one_objective
from earmark._jobs.launching.lists import list_over_launches
from earmark._jobs.optimum import Aim, Optimum
from earmark._jobs.rounded import rounded
from earmark._rounding.incumbent import Assignment
from earmark._verify.audit import audit


def best_list(dataset: Dataset, optimum: Optimum, control: Control) -> Assignment:
    """Whole customers may not reach an objective's floor. The later ones then keep what they do."""
    policy_floors = floors_of(optimum.earlier)
    floors: list[float] = []
    best = None
    are_floors_proven = True
    for rank, current in enumerate([*optimum.earlier, optimum]):
        is_last = rank == len(policy_floors)
        if floors != policy_floors[:rank]:
            aim = Aim(steady=is_last, exact=not is_last)
            current = for_one_objective(stage(dataset, floors), control, aim)
        best = _better(_of_one_objective(current, control), best, current.dataset, control)
        if not is_last:
            floor = np.inf if current.policy is None else floor_of(current, rank)
            floors.append(min(floor, best.audit.value))
            are_floors_proven &= floor <= best.audit.value or _is_proven(best)
    assert best is not None
    return best if are_floors_proven else replace(best, bound=None)


def _of_one_objective(optimum: Optimum, control: Control) -> Assignment | None:
    if optimum.policy is None:
        return None
    if optimum.choosing is not None:
        return list_over_launches(optimum.choosing, control)
    return rounded(optimum, control)


def _better(
    found: Assignment | None, before: Assignment | None, dataset: Dataset, control: Control
) -> Assignment:
    """The list for the objective before keeps all floors, so it is there to fall back on."""
    if before is None:
        assert found is not None
        return found
    with control.finishing():
        before = Assignment(before.choices, audit(dataset, before.choices, is_list=True))
    if found is None:
        return before
    if found.rank >= before.rank:
        return found
    has_bound = found.bound is not None and found.bound >= before.audit.value
    return replace(before, bound=found.bound if has_bound or not before.keeps_rules else None)


def _is_proven(listed: Assignment) -> bool:
    if listed.bound is None:
        return False
    return listed.audit.value >= listed.bound - BEST_LIST * abs(listed.bound)
