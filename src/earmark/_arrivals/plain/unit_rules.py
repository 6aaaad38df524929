"""A rule within a unit, bound to no one in particular, and then to one customer and their past."""

import math
from collections.abc import Mapping
from typing import Any

from earmark._arrivals.arrival import THEIR_SCOPE, Bound, Within, household_form
from earmark._arrivals.plain.history import History, Likeness
from earmark._arrivals.plain.labels import Column, Where
from earmark._arrivals.plain.values import Fields, NeedsTables, number_of
from earmark._data.cells import Grid
from earmark._data.plan_rules import Limit
from earmark._rules.rule import Setting
from earmark._rules.within_unit import UnitRule

_REMEMBERED = 1000  # of the bounds that customers have of their own


class UnitRuleReader:
    def __init__(
        self,
        name: str,
        rule: UnitRule,
        columns: Mapping[str, Column],
        everyone: Grid,
        setting: Setting,
    ) -> None:
        actions = setting.actions
        self._name = name
        self._where = Where(rule.where, columns)
        self._households = {name: columns[name] for name in rule.household_columns(actions)}
        bounds = {side: getattr(rule, side, None) for side in ("min", "max")}
        self._bound_columns = {side: name for side, name in bounds.items() if isinstance(name, str)}
        self._likeness = Likeness(rule, actions) if rule.reach else None

        # A bound that is the customer's own stands as 1, to be multiplied by theirs.
        for_anyone: dict[str, Any] = {"where": {}} | dict.fromkeys(self._bound_columns, 1.0)
        if self._households:
            for_anyone["per"] = actions.split(rule.grouping_columns()).of_actions
        bound = rule.model_copy(update=for_anyone).bind(name, [everyone], setting)
        self._for_anyone = Bound([each._replace(scope=THEIR_SCOPE) for each in bound.on_plans()])
        self._by_bounds: dict[tuple[float, ...], Bound] = {}

    def covering(
        self, customer: Fields, history: History | None, warnings: list[str]
    ) -> Within | None:
        if not self._where.covers(customer, warnings):
            return None
        labels = {}
        household = []
        for name, column in self._households.items():
            labels[name] = column.label(customer[name], warnings)
            household.append(household_form(labels[name], column.spelling))
        bound = self._at_their_bounds(customer) if self._bound_columns else self._for_anyone
        within = Within(self._name, tuple(household), bound, bound.on_plans)
        if history is None or self._likeness is None:
            return within
        return within.after(self._likeness.earlier(history.rows_for(labels)))

    def _at_their_bounds(self, customer: Fields) -> Bound:
        own = {side: number_of(customer[name]) for side, name in self._bound_columns.items()}
        if any(math.isnan(bound) or bound < 0 for bound in own.values()):
            raise NeedsTables
        if (bound := self._by_bounds.get(tuple(own.values()))) is None:
            limits = [rule for rule in self._for_anyone.on_plans if isinstance(rule, Limit)]
            low = own.get("min", 1.0)
            high = own.get("max", 1.0)
            bound = Bound(
                [rule._replace(low=rule.low * low, high=rule.high * high) for rule in limits]
            )
        if len(self._by_bounds) < _REMEMBERED:
            self._by_bounds[tuple(own.values())] = bound
        return bound
