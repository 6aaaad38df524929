"""Customers for whom nothing at all is allowed, and the rules at fault."""

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import some
from earmark._base.words import counted
from earmark._campaign.compile import Compiled
from earmark._campaign.dataset import Dataset, within_units
from earmark._data.ids import part_ids
from earmark._data.parts import row_place
from earmark._data.plan_rules import build_plans
from earmark._problem.plans import Plans
from earmark._problem.shard import Pricing, Shard
from earmark._problem.sweep import best_choices
from earmark._report.summary import Clash

_EXAMINED, _NAMED = 20, 3


def without_any_choice(compiled: Compiled) -> list[Clash]:
    dataset, problem = compiled.dataset, compiled.customers
    short = sorted(dataset.survey.short)
    who = f"The customer in {row_place(dataset.setting.customers, short[0])} is" if short else ""
    who = (
        f"{counted(len(short), 'customer')} ({_named(dataset, short)}) are"
        if len(short) > 1
        else who
    )
    if not short and dataset.groups and dataset.groups.stuck:
        who = f"The members of group {dataset.groups.stuck[0]!r} are together"
    if who:
        reason = f"{who} eligible for fewer actions than `min_actions` demands."
        return [Clash([], reason, ["Lower `min_actions`, or fill in the blank scores."], [])]
    if problem.plans is None:
        return []
    found = problem.shards.map(_stuck, problem.plans, problem.places)
    rows = np.sort(np.concatenate([rows for rows, _ in found])).tolist()
    if not rows:
        return []
    examples = [unit for _, units in found for unit in units][:_EXAMINED]
    clashes: list[Clash] = []
    for rules in dict.fromkeys(_at_fault(dataset, unit, problem.places) for unit in examples):
        own = [dataset.constraints[k] for k in rules]
        demands = "; ".join(f"`{c.name}` {c.demand(None)}{c.scope}" for c in own)
        least = ", with `min_actions`" if dataset.campaign.min_actions else ""
        reason = f"For others, {demands}{least}."
        if not clashes:
            reason = (
                f"No plan is allowed for {counted(len(rows), 'customer')} "
                f"({_named(dataset, rows)}): {demands}{least}."
            )
        remedy = "Loosen one of these, or leave those customers out of it with `where`."
        clashes.append(Clash([c.name for c in own], reason, [remedy], []))
    return clashes


def try_every_unit(compiled: Compiled) -> None:
    """Search each unit's plans once, at no prices. It raises `TooHard` where a solve would."""
    problem = compiled.customers
    if problem.plans is not None:
        problem.shards.map(_best_value, problem.plans, problem.places)


def _best_value(shard: Shard, plans: Plans, places: int) -> float:
    return best_choices(shard, plans, Pricing(np.zeros(places), gain=1.0)).value


def too_hard(dataset: Dataset, row: int) -> str:
    rules = some(repr(own.name) for own in within_units(dataset.constraints))
    return (
        f"the plans of {_named(dataset, [row])}, with anyone who shares a rule with them, are too "
        f"many to search exactly under {rules}; give them fewer eligible actions or a lower "
        "`max_actions`, or split a very large household"
    )


def _named(dataset: Dataset, rows: list[int]) -> str:
    table, column = dataset.setting.customers, dataset.campaign.id
    names = [
        f"{column} {str(part_ids(table.slice(row, 1), column)[0])!r}"
        if column
        else row_place(table, row)
        for row in rows[:_NAMED]
    ]
    return ", ".join(names) + (", ..." if len(rows) > _NAMED else "")


def _has_no_plan(shard: Shard, plans: Plans | None, places: int) -> Array:
    return best_choices(shard, plans, Pricing(np.zeros(places), 0.0)).lead == -np.inf


def _stuck(shard: Shard, plans: Plans, places: int) -> tuple[Array, list[Shard]]:
    """The rows of all members of such units, and a few of the units."""
    demanding = shard.least.any() or (plans.low > 0).any()
    units = np.flatnonzero(_has_no_plan(shard, plans, places)) if demanding else np.empty(0, int)
    return shard.row[shard.members_of(units)[1]], [
        shard.take(units[k : k + 1]) for k in range(min(len(units), _EXAMINED))
    ]


def _at_fault(dataset: Dataset, unit: Shard, places: int) -> tuple[int, ...]:
    """Rules that leave the unit no plan, but do without any one of them."""
    rules = [k for k, own in enumerate(dataset.constraints) if own.on_plans()]
    for k in rules[::-1]:
        parts = [
            part for other in rules if other != k for part in dataset.constraints[other].on_plans()
        ]
        if (
            parts
            and _has_no_plan(unit, build_plans(unit, parts, len(dataset.actions.options)), places)[
                0
            ]
        ):
            rules.remove(k)
    return tuple(rules)
