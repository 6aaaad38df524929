"""The margin and the costs: numbers, or columns of the table that is scored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean, some
from earmark._tables.identity import LabelIndex, Spelling
from earmark._tables.labels import spell
from earmark._tables.table import Table

Amount = float | str
Costs = Amount | Mapping[str, Amount] | None


@dataclass(frozen=True)
class Money:
    margin: Amount
    costs: list[list[Amount]]  # by action, what adds up to its cost

    @classmethod
    def of(cls, margin: Any, costs: Any, actions: list[str], warnings: list[str]) -> "Money":
        """An arm named "a+b" with no cost of its own costs what a and b do."""
        parts = {action: [part.strip() for part in action.split("+")] for action in actions}
        known = list(dict.fromkeys([*actions, *(part for own in parts.values() for part in own)]))
        if hasattr(costs, "items"):
            names = [spell(name) for name, _ in costs.items()]
            index = LabelIndex.of(known, Spelling("costs", identifies=True), numeric=True)
            found = index.at(index.find(pl.Series(names, dtype=pl.String), "`costs`").position)
            for name in (name for name, hit in zip(names, found, strict=True) if hit is None):
                hint = did_you_mean(name, actions)
                raise InputError(f"`costs` names an unknown action {name!r}; {hint}")
            given = dict(zip(found, (_amount(cost) for _, cost in costs.items()), strict=True))
        else:
            each = _amount(0.0 if costs is None else costs)
            combined = [a for a in actions if len(parts[a]) > 1 and set(parts[a]) <= set(actions)]
            given = {
                a: each.replace("{action}", a) if isinstance(each, str) else each
                for a in actions
                if a not in combined
            }
        items = [[a] if a in given else parts[a] for a in actions]
        if free := [repr(name) for own in items for name in own if name not in given]:
            warnings.append(
                f"`costs` leaves out {some(dict.fromkeys(free))}, taken to cost nothing"
            )
        found_costs = [[given.get(name, 0.0) for name in own] for own in items]
        return cls(_amount(1.0 if margin is None else margin), found_costs)

    @property
    def columns(self) -> list[str]:
        amounts = [self.margin, *(cost for own in self.costs for cost in own)]
        return [amount for amount in amounts if isinstance(amount, str)]

    def read(self, table: Table) -> tuple[Array, Array]:
        """Rows x 1 and rows x actions."""

        def values(amount: Amount) -> Array:
            if isinstance(amount, str):
                return table.refuse_blanks(table.numbers(amount), amount).to_numpy()
            return np.array([amount])

        costs = np.broadcast_arrays(*(sum(map(values, own)) for own in self.costs))
        return (
            np.broadcast_to(values(self.margin)[:, None], (len(table), 1)),
            np.broadcast_to(np.column_stack(costs), (len(table), len(costs))),
        )


def _amount(value: Any) -> Amount:
    if isinstance(value, str):
        return value
    try:
        if np.isfinite(found := float(value)):
            return found
    except (TypeError, ValueError):
        pass
    raise InputError("`margin` and `costs` must be finite numbers or names of columns")
