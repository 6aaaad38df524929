"""The margin and the costs: numbers, or columns of the table that is scored."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Floats
from earmark._base.errors import InputError, did_you_mean, some
from earmark._experiments.reading.experiment import parts_of, with_parts
from earmark._tables.identity import LabelIndex, Spelling
from earmark._tables.labels import spell
from earmark._tables.table import Table

Amount = float | str
Costs = Amount | Mapping[str, Amount] | None


class StatedMoney(NamedTuple):
    """As the user gave it."""

    margin: Amount | None
    costs: Costs


@dataclass(frozen=True)
class Money:
    margin: Amount
    costs: list[list[Amount]]  # by action, what adds up to its cost

    @classmethod
    def of(cls, stated: StatedMoney, actions: list[str], warnings: list[str]) -> "Money":
        """An arm named "a+b" with no cost of its own costs what a and b do."""
        margin, costs = stated
        if hasattr(costs, "items"):  # a pandas series will do, too
            cost_of = _listed_costs(costs, actions)
        else:
            cost_of = _same_cost(_amount(0.0 if costs is None else costs), actions)
        items = [[action] if action in cost_of else parts_of(action) for action in actions]
        if free := [repr(name) for names in items for name in names if name not in cost_of]:
            warnings.append(
                f"`costs` leaves out {some(dict.fromkeys(free))}, taken to cost nothing"
            )
        return cls(
            margin=_amount(1.0 if margin is None else margin),
            costs=[[cost_of.get(name, 0.0) for name in names] for names in items],
        )

    @property
    def columns(self) -> list[str]:
        return (
            [self.margin, *self.cost_columns] if isinstance(self.margin, str) else self.cost_columns
        )

    @property
    def cost_columns(self) -> list[str]:
        costs = (cost for of_action in self.costs for cost in of_action)
        return list(dict.fromkeys(cost for cost in costs if isinstance(cost, str)))

    def read(self, table: Table) -> tuple[Floats, Floats]:
        """The margin, as rows x 1, and the costs, as rows x actions."""

        def values(amount: Amount) -> Floats:
            if isinstance(amount, str):
                return table.refuse_blanks(table.numbers(amount), amount).to_numpy()
            return np.array([amount])

        costs = np.broadcast_arrays(*(sum(map(values, of_action)) for of_action in self.costs))
        return (
            np.broadcast_to(values(self.margin)[:, None], (len(table), 1)),
            np.broadcast_to(np.column_stack(costs), (len(table), len(costs))),
        )


def _listed_costs(costs: Any, actions: list[str]) -> dict[str, Amount]:
    written = {spell(name): cost for name, cost in costs.items()}
    index = LabelIndex.of(with_parts(actions), Spelling("costs", identifies=True), numeric=True)
    names = index.at(index.find(pl.Series(list(written), dtype=pl.String), "`costs`").position)
    for as_written, name in zip(written, names, strict=True):
        if name is None:
            hint = did_you_mean(as_written, actions)
            raise InputError(f"`costs` names an unknown action {as_written!r}; {hint}")
    return dict(zip(names, map(_amount, written.values()), strict=True))


def _same_cost(cost: Amount, actions: list[str]) -> dict[str, Amount]:
    """For each action that does not combine others."""
    cost_of = {}
    for action in actions:
        parts = parts_of(action)
        if len(parts) == 1 or not set(parts) <= set(actions):
            cost_of[action] = cost.replace("{action}", action) if isinstance(cost, str) else cost
    return cost_of


def _amount(value: Any) -> Amount:
    if isinstance(value, str):
        return value
    with suppress(TypeError, ValueError):
        if np.isfinite(float(value)):
            return float(value)
    raise InputError("`margin` and `costs` must be finite numbers or names of columns")
