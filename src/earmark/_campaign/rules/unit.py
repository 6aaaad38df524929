"""The family of rules within a unit, which limit what one customer or household gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.periods import Period
from earmark._campaign.data.customers.grids import Grid, GridRequest
from earmark._campaign.data.customers.segments import Segments, find_segments
from earmark._campaign.data.pairs.plan_rules import History, PastContacts, Scope, TaggedContacts
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.rules.constraint import Constraint, RuleCheck
from earmark._campaign.rules.report_records import RuleRows, WorstMiss
from earmark._campaign.rules.rule import BindingContext, Rule
from earmark._optimizer.problem.shard import Shard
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


class CoveredHistory(NamedTuple):
    """The earlier contacts of the customers whom a rule within a unit covers.

    Attributes:
        scope: The covered cells.
        rows: The number of contacts, as routes x types.
        routes: The routes by which a contact counts toward the rule.
    """

    scope: Scope
    rows: Ints
    routes: list[int]

    def counting(
        self, counted: Bools, day: Ints, slot: Ints, amount: Floats | None = None
    ) -> TaggedContacts:
        """Return each tag's slot, day and amount. The slot is -1 if the rule does not count it.

        Each argument has an entry for each action, followed by one for each type of contact.
        """
        route_count, type_count = self.rows.shape
        types = slice(len(counted) - type_count, None)
        slot_by_route = np.full(self.rows.shape, -1)
        slot_by_route[self.routes] = np.where(counted[types], slot[types], -1)
        amounts = np.ones(type_count) if amount is None else amount[types]
        return TaggedContacts(
            scope=self.scope,
            slot=slot_by_route.ravel(),
            day=np.tile(day[types], route_count),
            amount=np.tile(amounts, route_count),
            rows=self.rows.ravel(),
        )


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

    def _covered_history(
        self, name: str, cover: CoveredUnits, grids: list[Grid], context: BindingContext
    ) -> CoveredHistory:
        """Find the earlier contacts of the covered customers, if the rule counts any."""
        if (history := context.history) is None or not self.history_days:
            return CoveredHistory(cover.scope, rows=np.zeros((1, 0), int), routes=[])
        rows = history.count_rows(grids[0].cells, cover.scope.is_covered)
        return CoveredHistory(cover.scope, rows, history.routes_of(name))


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

    def history_phrase(
        self, shard: Shard, customer: int, option: int, actions: Actions
    ) -> str | None:
        """Describe the earlier contacts that bar an option for a customer of a shard, if any do."""
        return None

    def _contacts_in_scope(self, history: History, shard: Shard, customer: int) -> PastContacts:
        """List the earlier contacts of a customer, and of all who share the rule with them."""
        past = history.of_shard(shard)
        group = self.cover.scope.group_numbers(shard.cells)
        return past.take(np.flatnonzero(group[past.customer] == group[customer]))

    def unpriced_sentence(self, assigned: UnitCheck) -> str:
        whom = formatting.counted(assigned.tally.at_limit, self.cover.noun)
        return f"`{self.name}` has {whom} at its limit{self.where_phrase}."
