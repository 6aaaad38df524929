"""Derive the dataset for each step of a lexicographic solve, which has several objectives."""

from collections.abc import Mapping, Sequence

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.rule import Rule
from earmark._campaign.rules.sides import MAX, MIN
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Ints


def dataset_for_objective(dataset: Dataset, floors: Sequence[float]) -> Dataset:
    """Return the dataset that optimizes the first objective that has no floor yet.

    `floors` are the least values, as profits, that the earlier objectives must keep. Penalties and
    setup costs are money, so they count only in the last objective.
    """
    if floors:
        dataset = with_floors(dataset, dict(enumerate(floors)))
    if len(floors) == len(dataset.campaign._priorities):
        return dataset

    rules: dict[str, Rule] = {}
    for name, rule in dataset.campaign.rules.items():
        if (without_money := rule.without_money()) is not rule:
            rules[name] = without_money
    objective = priority_constraints(dataset)[len(floors)].sums[0]
    shards = dataset.shards.persist(_with_objective, objective, dataset.sign)
    return dataset.with_rules(rules).with_shards(shards)


def priority_constraints(dataset: Dataset) -> list[Constraint]:
    """List the constraints that stand for each objective but the last."""
    return [rule for rule in dataset.constraints if rule.name in dataset.campaign._priorities]


def floor_rows(compiled: CompiledProblem) -> Ints:
    """Return the row of each objective that has a floor, in order of priority."""
    priorities = compiled.dataset.campaign._priorities
    is_priority = np.array([rule.name in priorities for rule in compiled.dataset.constraints], bool)
    return np.flatnonzero(is_priority[compiled.row_constraint])


def floors_of(dataset: Dataset) -> list[float]:
    """Return the floor of each objective that has one, as a profit."""
    side = MIN if dataset.sign > 0 else MAX
    return [
        dataset.sign * rule.limits[side].item()
        for rule in priority_constraints(dataset)
        if rule.is_enforced and rule.limits is not None
    ]


def with_floors(dataset: Dataset, floors: Mapping[int, float]) -> Dataset:
    """Return the dataset with these floors, which map an objective's rank to its least profit."""
    priorities = enumerate(dataset.campaign._priorities.items())
    return dataset.with_rules(
        {
            name: with_floor(floors[rank], rule, dataset.sign)
            for rank, (name, rule) in priorities
            if rank in floors
        }
    )


def with_floor(floor: float, rule: Rule, sign: float) -> Rule:
    """Return an objective's rule with a bound that keeps its profit at `floor` or above."""
    side = "min" if sign > 0 else "max"
    return rule.replace(report_only=False, **{side: sign * floor})


def _with_objective(shard: Shard, objective: Sum, sign: float) -> Shard:
    profit = np.zeros(len(shard.option))
    objective.charge(shard, np.array([[-sign]]), profit)
    return shard._replace(profit=profit)
