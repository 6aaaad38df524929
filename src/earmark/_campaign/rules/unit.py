"""The family of rules within a unit, which limit what one customer or household gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.periods import Period
from earmark._campaign.data.customers.grids import Grid, GridRequest
from earmark._campaign.data.customers.segments import Segments, could_be_covered, find_segments
from earmark._campaign.data.pairs.plan_rules import PastContacts, Scope
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.rules.constraint import Constraint, RuleCheck
from earmark._campaign.rules.report_records import RuleRows, WorstMiss
from earmark._campaign.rules.rule import BindingContext, Rule
from earmark._runtime import formatting, limits
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.formatting import short_list


class CoveredUnits(NamedTuple):
    """The customers whom a rule within a unit covers, and who among them shares it.

    Attributes:
        scope: The covered cells, and the grid of households if there is one.
        noun: The word for what shares the rule, such as "customer" or "household".
        customers: The number of covered customers.
    """

    scope: Scope
    noun: str
    customers: int


class HistoryUse(NamedTuple):
    """How a rule within a unit counts an earlier contact, for code that reads one customer.

    Attributes:
        selection_keys: The rule's keys whose actions count in the history.
        days: The length of the rule's window, if it has one.
        period: The calendar period in which the rule holds, if it has one.
        quantity: What each contact adds.
        meets_a_need: Whether a contact permits other actions, instead of counting against them.
    """

    selection_keys: tuple[str, ...]
    days: int | None
    period: Period | None = None
    quantity: Quantity = "count"
    meets_a_need: bool = False


class UnitRule(Rule):
    """A rule that holds for each customer or household separately.

    Attributes:
        most_household_members: How many customers a household that shares the rule may have.
    """

    most_household_members: ClassVar[int] = limits.HOUSEHOLD

    @property
    def history_use(self) -> HistoryUse:
        """How the rule counts an earlier contact."""
        raise NotImplementedError

    def bound_columns_by_key(self) -> dict[str, str]:
        """Map "min" and "max" to the customers' columns that give those bounds, where any do."""
        return {}

    def bound_columns(self) -> list[str]:
        return list(self.bound_columns_by_key().values())

    def household_columns(self, actions: Actions) -> list[str]:
        return actions.split_per(self.grouping_columns()).of_customers

    def grid_requests(self, actions: Actions) -> list[GridRequest]:
        """Ask for a grid of the covered customers, and one of any households that they form."""
        requests = [GridRequest(self.bound_columns(), self.where, is_exclusive=True)]
        if households := self.household_columns(actions):
            requests.append(GridRequest(households, is_exclusive=True))
        return requests

    def _cover(
        self, name: str, grids: list[Grid], context: BindingContext
    ) -> tuple[Segments, CoveredUnits]:
        """Find the covered customers, as one segment and as the units that share the rule."""
        covered = find_segments(name, [], self.where, grids[0], context.customers, context.warnings)
        scope = Scope(grids[0].number, covered.of_cell >= 0, household_grid=None)
        customers = int(covered.size.sum())
        if len(grids) == 1:
            return covered, CoveredUnits(scope, "customer", customers)
        shared = replace(scope, household_grid=grids[1].number)
        return covered, CoveredUnits(shared, " / ".join(grids[1].columns), customers)

    def _past_customers(
        self, cover: CoveredUnits, grids: list[Grid], context: BindingContext
    ) -> Ints:
        """Return the covered customer against whom each row of the history counts, or -1."""
        if context.history is None or not self.history_days:
            return np.empty(0, np.int64)
        covered = cover.scope.is_covered[grids[0].cell_of_customer]
        if not cover.scope.is_shared:
            customer = context.history.customer
            return np.where((customer >= 0) & covered[customer], customer, -1)
        cell_by_label = np.concatenate(grids[0].cells_ignoring_holdout.gather())
        would_be_covered = could_be_covered(self.where, grids[0])[cell_by_label]
        return context.history.household_representatives(grids[1], covered, would_be_covered)


def contact_days(actions: Actions, counted: Bools, days: int | None, who: str) -> Ints:
    """Return each contact's day, or 0 for all contacts if the rule has no `days`."""
    return actions.days(counted, who) if days else np.zeros(len(counted), np.int64)


def contacted_phrase(days: Ints, actions: Actions) -> str | None:
    """Return a phrase such as "contacted on 9 March 2027", or None if there are no `days`."""
    if not len(days) or actions.calendar is None:
        return None
    distinct = np.unique(days).tolist()
    if actions.has_dates:
        return f"contacted on {short_list(map(actions.calendar.in_words, distinct))}"
    return f"contacted on day {short_list(map(str, distinct))}"


def past_contacts(
    customer: Ints, counted: Bools, day: Ints, slot: Ints, amount: Floats | None = None
) -> PastContacts:
    """Collect the earlier contacts that are `counted` and belong to a covered customer.

    `customer` has an entry for each row of the history. The other arrays have one for each action,
    followed by one for each of those rows.
    """
    planned = len(counted) - len(customer)
    rows = np.flatnonzero(counted[planned:] & (customer >= 0))
    contacts = planned + rows
    amounts = np.ones(len(rows)) if amount is None else amount[contacts]
    return PastContacts(customer[rows], day[contacts], slot[contacts], amounts)


class UnitTally(NamedTuple):
    """One shard's customers or households under a rule within a unit.

    Under a policy, each unit is counted with its plan's probability. The last two fields are
    sequences with an item for each shard, so adding two tallies concatenates them.

    Attributes:
        broken: How many units break the rule.
        at_limit: How many units are at the rule's limit.
        largest_sum: The largest sum of any unit.
        worst_miss: The largest miss of any unit.
    """

    broken: float
    at_limit: float
    largest_sum: Sequence[float] = (0.0,)
    worst_miss: Sequence[float] = (1.0,)


@dataclass(frozen=True)
class UnitCheck(RuleCheck):
    """The check of a rule within a unit. `missed` repeats the worst miss for each broken unit."""

    tally: UnitTally


@dataclass(frozen=True)
class UnitConstraint(Constraint):
    """A constraint on the plan of each customer or household."""

    rule: UnitRule
    cover: CoveredUnits

    def check(self, tally: UnitTally, noise: float, smallest: Floats) -> UnitCheck:
        missed = np.full(int(np.ceil(tally.broken)), max(tally.worst_miss))
        return UnitCheck(missed, scale=np.ones(1), penalty_paid=0.0, tally=tally)

    def report_rows(self, policy: UnitCheck, assigned: UnitCheck, prices: None) -> RuleRows:
        return {
            "segment": [f"each {self.cover.noun}"],
            "assigned_missed": float(assigned.missed.max(initial=0.0)),
            "at_limit": assigned.tally.at_limit,
        }

    def worst_miss(self, check: RuleCheck) -> WorstMiss:
        return WorstMiss(f"each {self.cover.noun}", action=None, by=float(check.missed.max()))

    def history_phrase(self, row: int, option: int, actions: Actions) -> str | None:
        """Describe the earlier contacts that bar an option for the customer in table row `row`.

        The constraint must be bound to that customer's household alone. Return None if no earlier
        contact bars the option.
        """
        return None

    def unpriced_sentence(self, assigned: UnitCheck) -> str:
        whom = formatting.counted(assigned.tally.at_limit, self.cover.noun)
        return f"`{self.name}` has {whom} at its limit{self.where_phrase}."
