"""A rule within a unit, bound to no one in particular, and then to one customer and their past."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from earmark._arrivals.arrival import THEIR_SCOPE, Within, household_form
from earmark._arrivals.plain.history import History, Likeness
from earmark._arrivals.plain.labels import Column, Where
from earmark._arrivals.plain.values import Fields, NeedsTables, number_of
from earmark._data.cells import Grid
from earmark._data.plan_rules import Limit, PlanRule
from earmark._rules.rule import Setting
from earmark._rules.within_unit import UnitRule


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
        self._on_plans = [each._replace(scope=THEIR_SCOPE) for each in bound.on_plans()]

    def covering(
        self, customer: Fields, history: History | None, warnings: list[str]
    ) -> Iterator[Within]:
        if not self._where.covers(customer, warnings):
            return
        labels = {
            name: column.label(customer[name], warnings)
            for name, column in self._households.items()
        }
        household = tuple(
            household_form(labels[name], column.spelling)
            for name, column in self._households.items()
        )
        within = Within(
            self._name, household, [self._with_bounds(rule, customer) for rule in self._on_plans]
        )
        if history is not None and self._likeness is not None:
            within = within.after(self._likeness.earlier(history.rows_for(labels)))
        yield within

    def _with_bounds(self, rule: PlanRule, customer: Fields) -> PlanRule:
        if not (self._bound_columns and isinstance(rule, Limit)):
            return rule
        own = {side: number_of(customer[name]) for side, name in self._bound_columns.items()}
        if any(math.isnan(bound) or bound < 0 for bound in own.values()):
            raise NeedsTables
        return rule._replace(
            low=rule.low * own.get("min", 1.0), high=rule.high * own.get("max", 1.0)
        )
