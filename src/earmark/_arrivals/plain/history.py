"""One customer's earlier contacts, each taken for a planned action that a rule treats alike."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from earmark._arrivals.arrival import Earlier
from earmark._arrivals.plain.values import (
    Fields,
    NeedsTables,
    day_of_date,
    label_of,
    needed_label,
    number_of,
)
from earmark._data import periods
from earmark._data.actions import Actions
from earmark._data.terms import Quantity
from earmark._rules.rule import Rule
from earmark._tables.identity_of_one import outline_of

_FAR_OFF = 400  # days from the catalog's; beyond, they may be on another scale


class History:
    """Rows that may be about the customer, their household or others."""

    def __init__(self, columns: dict[str, list[Any]], id_column: str, id: str) -> None:
        self._rows = [
            Fields(dict(zip(columns, row, strict=True)))
            for row in zip(*columns.values(), strict=True)
        ]
        self._is_theirs = [
            id_column not in row or _is_same(needed_label(row[id_column]), id) for row in self._rows
        ]

    def rows_for(self, household: Mapping[str, str]) -> list[Fields]:
        """Given the labels of the customer's, by column, for a rule that is shared."""

        def is_shared(row: Fields) -> bool:
            return bool(household) and all(
                _is_same(needed_label(row[name]), label) for name, label in household.items()
            )

        return [
            row
            for row, theirs in zip(self._rows, self._is_theirs, strict=True)
            if theirs or is_shared(row)
        ]


def _is_same(label: str, other: str) -> bool:
    if label != other and outline_of(label) == outline_of(other):
        raise NeedsTables
    return label == other


class Likeness:
    """To one rule, contacts are alike if they share the period and the labels that it reads."""

    def __init__(self, rule: Rule, actions: Actions) -> None:
        self._action_column = actions.column
        self._action_of = {name: k for k, name in enumerate(actions.names)}
        self._of: Quantity = getattr(rule, "of", "count")
        self._period = getattr(rule, "period", None)
        self._labels = {name: _by_action(actions, name) for name in _columns_read(rule, actions)}
        self._amounts = None
        if isinstance(self._of, str) and actions.has(self._of):
            self._amounts = actions.labels(self._of, "").numbers().to_numpy()

        self._day_column = None
        self._is_dated = actions.dated
        self._days = np.zeros(len(actions.names), np.int64)
        if actions.calendar is not None:
            self._day_column = actions.calendar.column
            self._days = actions.days(np.zeros(len(actions.names), bool), "")
        reach = getattr(rule, "days", None) or _FAR_OFF
        self._near = range(self._days.min() - max(reach, _FAR_OFF), self._days.max() + _FAR_OFF)
        self._in_reach = range(self._days.min() - reach, self._days.max() + reach)

        self._alike: dict[tuple[str | None, ...], dict[int, int]] = {}  # by labels and period
        for action, day in enumerate(self._days.tolist()):
            labels = tuple(by_action[action] for by_action in self._labels.values())
            self._alike.setdefault(labels, {})[self._period_of(day)] = action

    def earlier(self, rows: list[Fields]) -> Earlier:
        options = []
        days = []
        amounts = []
        for row in rows:
            name = label_of(row[self._action_column]) if self._action_column in row else None
            action = self._action_of.get(name or "")
            day = self._day(row, action)
            labels = tuple(self._label(row, column, action) for column in self._labels)
            if labels not in self._alike:
                raise NeedsTables
            option = self._alike[labels].get(self._period_of(day))
            if option is not None and day in self._in_reach:
                options.append(option)
                days.append(day)
                amounts.append(self._amount(row, action))
        return Earlier(np.array(options, int), np.array(days, int), np.array(amounts, float))

    def _label(self, row: Fields, column: str, action: int | None) -> str:
        label = label_of(row[column]) if column in row else None
        return needed_label(label or (None if action is None else self._labels[column][action]))

    def _day(self, row: Fields, action: int | None) -> int:
        if self._day_column is None:
            return 0
        if self._day_column not in row:
            if action is None or len(row.values) > 2:  # a further column may hold the days
                raise NeedsTables
            return int(self._days[action])
        value = row[self._day_column]
        day = day_of_date(value) if self._is_dated else number_of(value)
        if day % 1 or int(day) not in self._near:
            raise NeedsTables
        return int(day)

    def _period_of(self, day: int) -> int:
        return int(periods.period_of(np.array([day]), self._period)[0]) if self._period else 0

    def _amount(self, row: Fields, action: int | None) -> float:
        if isinstance(self._of, Mapping):
            raise NeedsTables
        if self._of == "count" or not isinstance(self._of, str):
            return 1.0 if self._of == "count" else float(self._of)
        amount = number_of(row[self._of]) if self._of in row else math.nan
        if math.isnan(amount) and action is not None and self._amounts is not None:
            amount = self._amounts[action]
        if not amount >= 0:
            raise NeedsTables
        return amount


def _columns_read(rule: Rule, actions: Actions) -> list[str]:
    columns = actions.split(rule.grouping_columns()).of_actions
    for selection in rule.selections():
        if selection is not None:
            columns += list(selection) if isinstance(selection, Mapping) else [actions.column]
    return list(
        dict.fromkeys(actions.column if actions.is_action(name) else name for name in columns)
    )


def _by_action(actions: Actions, column: str) -> list[str | None]:
    if column == actions.column:
        return list(actions.names)
    return actions.labels(column, "").text.to_list()
