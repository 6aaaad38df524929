"""`[[requires]]`: actions that are given only together with another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import polars as pl
from pydantic import model_validator

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.days import gather_catalog_rows
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.pairs.plan_rules import PlanRequirement, PlanRule
from earmark._campaign.data.pairs.sums import ChosenPairs
from earmark._campaign.rules import values
from earmark._campaign.rules.binding.history import uncounted_errors
from earmark._campaign.rules.household_copies import HouseholdCopies
from earmark._campaign.rules.phrases import selection_phrase
from earmark._campaign.rules.report_records import Coverage
from earmark._campaign.rules.rule import BindingContext
from earmark._campaign.rules.unit import (
    HistoryUse,
    UnitConstraint,
    UnitRule,
    UnitTally,
    contact_days,
)
from earmark._optimizer.problem.plan_rules import day_keys
from earmark._runtime.arrays import Bools, first_true
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.formatting import counted


class Requires(UnitRule):
    """An action of `actions` is given only together with at least one of `needs`.

    Args:
        actions: A list of names, or a selector on the catalog.
        needs: The needed actions, as a list of names or a selector.
        days: The needed action falls 1 to this many days before, and may be in the history.
            Without it, the history does not count.
        any_order: Without `days`, let a needed action that falls later meet the need.
        where: Cover only these customers: a column and a test for each.
        may_be_empty: Allow `where` and selectors to match nothing, or name absent labels.
        name: For outputs and messages.
    """

    kind: ClassVar = "requires"
    default_frontier_keys: ClassVar = ("days",)
    selection_keys: ClassVar = ("actions", "needs")

    actions: values.Selection
    needs: values.Selection
    days: values.Days | None = None
    any_order: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.days and self.any_order:
            raise ValueError("`any_order` does not go with `days`")
        return self

    @property
    def history_use(self) -> HistoryUse:
        return HistoryUse(("needs",), self.days, meets_a_need=True)

    def _window_edges(self) -> tuple[int, ...]:
        return 1, self.history_days + 1

    def frontier_keys(self) -> list[str]:
        return ["days"] if self.days else []

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> "_RequiresConstraint":
        who = f"rule {name!r}"
        contacts = context.contacts(self)
        planned = len(contacts.names)
        is_dependent = context.actions.select(self.actions, who, context.warnings)
        is_prerequisite = contacts.select(self.needs, who, context.warnings)
        slot = np.where(is_prerequisite, 0, -1)
        is_timed = is_prerequisite.copy()
        is_timed[:planned] |= is_dependent
        day = contact_days(contacts, is_timed, self.days, who)
        if self.days:
            only_needs = self.replace(actions=self.needs)
            context.warnings.extend(uncounted_errors(only_needs, who, contacts, slot))
        elif contacts.is_fresh_solve:
            context.warnings.extend(
                _own_prerequisite_errors(who, is_dependent, is_prerequisite, contacts)
            )
            if not self.any_order:
                context.warnings.extend(_order_errors(who, is_dependent, is_prerequisite, contacts))
        _, cover = self._cover(name, grids, context)
        history = self._covered_history(name, cover, grids, context)
        requirement = PlanRequirement(
            scope=cover.scope,
            is_dependent=is_dependent,
            is_prerequisite=is_prerequisite[:planned],
            day=day[:planned],
            days=self.days or 0,
            past_prerequisites=history.counting(is_prerequisite, day, slot),
        )
        return _RequiresConstraint(name, rule=self, sums=[], cover=cover, requirement=requirement)


def _own_prerequisite_errors(
    who: str, is_dependent: Bools, is_prerequisite: Bools, actions: Actions
) -> Iterator[DeferredError]:
    """Refuse an action that is its own prerequisite, and so would always be allowed.

    One case is allowed, because its meaning is clear: the prerequisites are some, but not all, of
    the dependent actions. "Every e-mail needs the welcome e-mail" does not apply to the welcome
    e-mail itself.
    """
    both = is_dependent & is_prerequisite
    is_clear = (both == is_prerequisite).all() and (is_dependent & ~is_prerequisite).any()
    if both.any() and not is_clear:
        yield DeferredError(
            f"{who}: {actions.names[first_true(both)]!r} is in both `actions` and `needs`, so it "
            "would meet its own need; take it out of one"
        )


def _order_errors(
    who: str, is_dependent: Bools, is_prerequisite: Bools, actions: Actions
) -> Iterator[DeferredError]:
    """Refuse a prerequisite that the catalog plans later than an action which depends on it."""
    if actions.calendar is None or actions.catalog_row is None:
        return
    day = gather_catalog_rows(actions.calendar.catalog_days(), actions.catalog_row)
    first_dependent = day.set(pl.Series(~is_dependent), None).arg_min()
    last_prerequisite = day.set(pl.Series(~is_prerequisite), None).arg_max()
    if (
        first_dependent is not None
        and last_prerequisite is not None
        and day[last_prerequisite] > day[first_dependent]
    ):
        yield DeferredError(
            f"{who}: {actions.names[last_prerequisite]!r} would meet the need of "
            f"{actions.names[first_dependent]!r} though it falls later; give `days` if it must "
            "come first, or else `any_order = true`"
        )


@dataclass(frozen=True)
class _RequiresConstraint(UnitConstraint):
    """A requires rule that is bound to the data."""

    rule: Requires
    requirement: PlanRequirement

    @property
    def coverage(self) -> Coverage:
        actions = int((self.requirement.is_dependent | self.requirement.is_prerequisite).sum())
        return Coverage(self.cover.customers, actions, self.requirement.past_prerequisites.size)

    def plan_rules(self) -> list[PlanRule]:
        return [self.requirement]

    def tally(self, chosen: ChosenPairs) -> UnitTally:
        """Count the customers who get a dependent action without a prerequisite in time."""
        requirement = self.requirement
        customers = HouseholdCopies(self.cover.scope, chosen)
        rows = np.flatnonzero(customers.of_row >= 0)
        option = chosen.option[rows]
        customer_of_past, past = customers.of_past(requirement.past_prerequisites)
        customer = np.r_[customers.of_row[rows], customer_of_past]
        keys = day_keys(customer, np.r_[requirement.day[option], past.day])

        prerequisite_keys = np.sort(
            keys[np.r_[requirement.is_prerequisite[option], np.ones(past.size, bool)]]
        )
        dependent = np.flatnonzero(requirement.is_dependent[option])
        earliest = keys[dependent] - requirement.days
        latest = keys[dependent] - 1 if requirement.days else keys[dependent]
        window_start = np.searchsorted(prerequisite_keys, earliest)
        window_end = np.searchsorted(prerequisite_keys, latest, "right")
        is_met = window_end > window_start
        return UnitTally(
            broken=customers.expected_count(customer[dependent[~is_met]]),
            at_limit=customers.expected_count(customer[dependent]),
        )

    def demand_phrase(self, prices: None) -> str:
        dependent = selection_phrase(self.rule.actions)
        when = f" in the {counted(self.rule.days, 'day')} before" if self.rule.days else ""
        return f"gives {dependent} only with {selection_phrase(self.rule.needs)}{when}"
