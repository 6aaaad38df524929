"""Find which rules cover one customer, and bind each to their segment, bounds and history."""

import math
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import polars as pl

from earmark._campaign.data.customers.grids import Grid, GridRequest, find_grid
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.data.pairs.plan_rules import PlanLimit
from earmark._campaign.data.pairs.registry import QuantityRegistry
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.rules.rule import BindingContext
from earmark._campaign.rules.stored.prices import PricedRule
from earmark._campaign.rules.unit import UnitRule
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.engines.threads import ThreadEngine
from earmark._serving.one_customer.arrival import (
    SINGLE_SCOPE,
    SINGLE_SEGMENT,
    CoveringPricedRule,
    CoveringUnitRule,
    HouseholdLabel,
    PlanTemplate,
)
from earmark._serving.one_customer.reader.contacts import ContactsReader
from earmark._serving.one_customer.reader.fields import Fields
from earmark._serving.one_customer.reader.history import CustomerHistory
from earmark._serving.one_customer.reader.labels import LabelColumn, WhereClause

_CACHE_SIZE = 1000  # a rule remembers its templates for this many sets of customers' own bounds


class PricedRuleReader:
    """A `PricedRuleReader` finds the segment of a rule on totals that a customer is in."""

    def __init__(
        self,
        number: int,
        rule: PricedRule,
        columns: Mapping[str, LabelColumn],
        quantities: QuantityRegistry,
    ) -> None:
        self.name = str(rule.name)
        self._number = number
        self._rule = rule
        self._needed_by = f"rule {rule.name!r}"
        self._where = WhereClause(rule.where, columns, self._needed_by)
        self._grouping = {name: columns[name] for name in rule.labels}
        self._sums = [
            quantities.sum_of(charge.quantity, SINGLE_SEGMENT, rule.slots_of(charge), needed_by="")
            for charge in rule.charges
        ]

    def covering(self, customer: Fields, warnings: list[str]) -> CoveringPricedRule | None:
        if not self._where.covers(customer, warnings):
            return None
        labels = tuple(
            column.as_solved(customer.needed_label(name, self._needed_by), warnings)
            for name, column in self._grouping.items()
        )
        if (segment := self._rule.segment_by_labels.get(labels, -1)) < 0:
            name = ", ".join(map(" ".join, zip(self._grouping, labels, strict=True)))
            warnings.append(self._rule.new_segment_warning([name], customers=1))
        return CoveringPricedRule(self._number, labels, segment, self._sums)


class UnitRuleReader:
    """A `UnitRuleReader` binds a contact, conflict or requires rule to one customer at a time."""

    def __init__(
        self,
        name: str,
        rule: UnitRule,
        columns: Mapping[str, LabelColumn],
        grid: Grid,
        context: BindingContext,
    ) -> None:
        actions = context.actions
        self._name = name
        self._needed_by = f"rule {name!r}"
        self._where = WhereClause(rule.where, columns, self._needed_by)
        self._households = {name: columns[name] for name in rule.household_columns(actions)}
        self._bound_columns = rule.bound_columns_by_key()
        self._contacts = (
            ContactsReader(self._needed_by, rule, actions) if rule.history_days else None
        )

        # The template has no `where`. A bound that comes from a column is 1 in the template, and
        # is later multiplied by each customer's own value.
        template_keys: dict[str, Any] = {"where": {}} | dict.fromkeys(self._bound_columns, 1.0)
        if self._households:
            template_keys["per"] = actions.split_per(rule.grouping_columns()).of_actions
        constraint = rule.model_copy(update=template_keys).bind(name, [grid], context)
        self._template = PlanTemplate(
            [each._replace(scope=SINGLE_SCOPE) for each in constraint.plan_rules()]
        )
        self._template_by_bounds: dict[tuple[float, ...], PlanTemplate] = {}

    def covering(
        self, customer: Fields, history: CustomerHistory | None, warnings: list[str]
    ) -> CoveringUnitRule | None:
        if not self._where.covers(customer, warnings):
            return None
        household = [
            (column.household(customer, name, self._needed_by, warnings), column.spelling)
            for name, column in self._households.items()
        ]
        labels = tuple(HouseholdLabel(label.text, spelling) for label, spelling in household)
        template = self._template_at_own_bounds(customer) if self._bound_columns else self._template
        covering = CoveringUnitRule(self._name, labels, template, template.plan_rules)
        if history is None or self._contacts is None:
            return covering
        rows = history.rows_for(household, warnings)
        return covering.with_earlier_contacts(self._contacts.read(rows, warnings))

    def _template_at_own_bounds(self, customer: Fields) -> PlanTemplate:
        own = {side: self._own_limit(customer, name) for side, name in self._bound_columns.items()}
        if (template := self._template_by_bounds.get(tuple(own.values()))) is None:
            limits = [rule for rule in self._template.plan_rules if isinstance(rule, PlanLimit)]
            low = own.get("min", 1.0)
            high = own.get("max", 1.0)
            template = PlanTemplate(
                [rule._replace(low=rule.low * low, high=rule.high * high) for rule in limits]
            )
        if len(self._template_by_bounds) < _CACHE_SIZE:
            self._template_by_bounds[tuple(own.values())] = template
        return template

    def _own_limit(self, customer: Fields, name: str) -> float:
        if math.isnan(limit := customer.number(name)):
            raise customer.blank_error(name, self._needed_by)
        if limit < 0:
            raise customer.error(name, f"a bound of {self._needed_by} cannot be negative")
        return limit


def unit_rule_readers(
    campaign: Campaign,
    columns: Mapping[str, LabelColumn],
    quantities: QuantityRegistry,
    style: TableStyle,
) -> list[UnitRuleReader]:
    """Make a reader for each rule within a unit, by binding the rule to a placeholder customer."""
    anyone = Table(pl.DataFrame({"anyone": [0]}), "customers", ["anyone"], style)
    context = BindingContext(quantities, anyone, id=None, history=None, warnings=[], joins=[])
    with closing(ThreadEngine(1, RunControl())) as engine:
        parts = Sharded[Part](engine, [anyone])
        grid = find_grid(anyone, parts, [GridRequest([])], number=0, warnings=[])
    return [
        UnitRuleReader(name, rule, columns, grid, context)
        for name, rule in campaign.rules.items()
        if isinstance(rule, UnitRule)
    ]
