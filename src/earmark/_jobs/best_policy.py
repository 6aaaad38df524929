"""A campaign's best policy: for each objective in turn, over all choices of launches."""

from collections.abc import Sequence
from dataclasses import replace

from earmark._base.control import Control
from earmark._campaign.compile import compile_problem
from earmark._campaign.dataset import Dataset
from earmark._campaign.launches import Launches
from earmark._campaign.priorities import stage
from earmark._jobs.launching.best import Choosing
from earmark._jobs.optimum import Aim, Optimum, find_optimum
from earmark._jobs.stuck import without_any_choice
from earmark._solvers.default.barrier import Start

# Of an earlier objective's best. With no room at all, its price would be anything at all.
_HAIR = 1e-11


def best_policy(
    dataset: Dataset, control: Control, aim: Aim, start: Start | None = None
) -> Optimum:
    """Where an earlier objective ends without a policy, it is that one's optimum."""
    earlier = best_of_earlier(dataset, control, aim)
    if earlier and earlier[-1].policy is None:
        return earlier[-1]
    last = for_one_objective(stage(dataset, floors_of(earlier)), control, aim, start)
    if any(each.status != "optimal" for each in earlier):
        last = replace(last, status="stopped")
    return replace(last, earlier=earlier)


def best_of_earlier(dataset: Dataset, control: Control, aim: Aim) -> list[Optimum]:
    """For each objective but the last, until one has no policy."""
    earlier: list[Optimum] = []
    for number, give_up in enumerate(dataset.campaign._give_ups, start=1):
        its_aim = aim._replace(steady=False, exact=not give_up)
        with control.about(f"objective {number}"):
            earlier.append(for_one_objective(stage(dataset, floors_of(earlier)), control, its_aim))
        if earlier[-1].policy is None:
            break
    return earlier


def floors_of(earlier: Sequence[Optimum]) -> list[float]:
    return [floor_of(optimum, rank) for rank, optimum in enumerate(earlier)]


def floor_of(optimum: Optimum, rank: int) -> float:
    """What the later objectives must leave of this one."""
    assert optimum.audit is not None
    best = optimum.audit.value
    if optimum.bound is not None:
        best = min(best, optimum.bound)
    give_up = optimum.dataset.campaign._give_ups[rank]
    return best - max(give_up, _HAIR) * abs(best)


def for_one_objective(
    dataset: Dataset, control: Control, aim: Aim, start: Start | None = None
) -> Optimum:
    compiled = compile_problem(dataset)
    if not Launches(dataset).rules or without_any_choice(compiled):
        return find_optimum(compiled, control, aim, start)
    return Choosing(dataset, aim, control).optimum()
