"""`[[conflict]]`: actions that a customer or household may not get together, or close together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.pairs import plan_rules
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
    contacted_phrase,
)
from earmark._optimizer.problem.plan_rules import day_keys
from earmark._optimizer.problem.shard import OPTION_BITS, Shard
from earmark._runtime import formatting, limits
from earmark._runtime.arrays import Bools, Ints
from earmark._runtime.diagnostics import NoMatchError


class Conflict(UnitRule):
    """No one gets an action of `first` and a different one of `then`.

    Args:
        first: A list of names, or a selector on the catalog.
        then: The conflicting actions, as a list of names or a selector.
        days: The two conflict only if the second falls 0 to `days - 1` days after the first.
            Either may then be in the history.
        per: The rule holds among all who share this label, such as a household.
        where: Cover only these customers: a column and a test for each.
        may_be_empty: Allow `where` and selectors to match nothing, or name absent labels.
        name: For outputs and messages.
    """

    kind: ClassVar = "conflict"
    default_frontier_keys: ClassVar = ("days",)
    selection_keys: ClassVar = ("first", "then")
    most_household_members: ClassVar = limits.HOUSEHOLD_IN_CONFLICT

    first: values.Selection
    then: values.Selection
    days: values.Days | None = None
    per: values.Names = []

    @property
    def history_use(self) -> HistoryUse:
        return HistoryUse(self.selection_keys, self.days)

    def _window_edges(self) -> tuple[int, ...]:
        return 1 - self.history_days, 0, 1, self.history_days

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> "_ConflictConstraint":
        who = f"rule {name!r}"
        contacts = context.contacts(self)
        first = contacts.select(self.first, who, context.warnings)
        then = contacts.select(self.then, who, context.warnings)
        slot = contacts.slots(first | then, contacts.split_per(self.per).of_actions, who).of_action
        context.warnings.extend(uncounted_errors(self, who, contacts, slot))
        context.warnings.extend(_no_pair_errors(who, contacts, first, then, slot))
        counted = slot >= 0
        day = contact_days(contacts, counted, self.days, who)
        _, cover = self._cover(name, grids, context)
        history = self._covered_history(name, cover, grids, context)
        planned = len(contacts.names)
        return _ConflictConstraint(
            name=name,
            rule=self,
            sums=[],
            cover=cover,
            plan_conflict=plan_rules.PlanConflict(
                scope=cover.scope,
                first=first[:planned],
                then=then[:planned],
                slot=slot[:planned],
                day=day[:planned],
                days=self.days or 0,
                past_firsts=history.counting(first & counted, day, slot),
                past_thens=history.counting(then & counted, day, slot),
            ),
            history_rows=history.counting(counted, day, slot).size,
        )


def _no_pair_errors(
    who: str, contacts: Actions, first: Bools, then: Bools, slot: Ints
) -> Iterator[NoMatchError]:
    """Refuse a conflict that bars no pair of actions, on whichever days they fall.

    The arrays have an entry for each contact. A selector that matches nothing has been refused
    already.
    """
    if not (contacts.is_fresh_solve and first.any() and then.any()):
        return
    is_planned = np.arange(contacts.contact_count) < len(contacts.names)
    if contacts.history is not None and (first & then & is_planned).any():
        return  # The action conflicts with its own earlier sends.

    slots = int(slot.max()) + 1
    firsts, thens, members, planned = (
        np.bincount(slot[is_member & (slot >= 0)], minlength=slots)
        for is_member in (first, then, first | then, is_planned)
    )
    if ((firsts > 0) & (thens > 0) & (members > 1) & (planned > 0)).any():
        return
    if not planned.any():
        cause = "`first` and `then` match only rows of the history. Name some of the actions"
    elif np.count_nonzero(first | then) == 1:
        cause = (
            f"`first` and `then` are both just {contacts.names[int(first.argmax())]!r}, and an "
            "action does not conflict with itself. To limit one action, write a [[contact]] rule"
        )
    else:
        cause = (
            "`per` keeps each action of `first` apart from those of `then`. Take the catalog's "
            'columns and "action" out of `per`'
        )
    yield NoMatchError(f"{who} bars nothing: {cause}")


@dataclass(frozen=True)
class _ConflictConstraint(UnitConstraint):
    """A conflict rule that is bound to the data.

    Attributes:
        plan_conflict: The conflict between options, as the plan search takes it.
        history_rows: The number of earlier contacts that count.
    """

    rule: Conflict
    plan_conflict: plan_rules.PlanConflict
    history_rows: int

    @property
    def coverage(self) -> Coverage:
        actions = int((self.plan_conflict.slot >= 0).sum())
        return Coverage(self.cover.customers, actions, self.history_rows)

    def plan_rules(self) -> list[plan_rules.PlanRule]:
        return [self.plan_conflict]

    def tally(self, chosen: ChosenPairs) -> UnitTally:
        """Count the households in which a `then` follows a different `first` too soon.

        A *second* is a contact of `then`. A *booked* second is one that is in the history, where it
        may be dated after a planned first.
        """
        conflict = self.plan_conflict
        households = HouseholdCopies(self.cover.scope, chosen)
        rows = np.flatnonzero((conflict.slot[chosen.option] >= 0) & (households.of_row >= 0))
        option = chosen.option[rows]
        household = households.of_row[rows]
        household_of_past, past = households.of_past(conflict.past_firsts)
        household_of_booked, booked = households.of_past(conflict.past_thens)

        # One key orders all contacts by household, slot and day.
        every_household = np.r_[household, household_of_past, household_of_booked]
        every_slot = np.r_[conflict.slot[option], past.slot, booked.slot]
        group = every_household * (int(every_slot.max(initial=0)) + 1) + every_slot
        keys = day_keys(group, np.r_[conflict.day[option], past.day, booked.day])
        planned_keys, past_keys, booked_keys = np.split(keys, np.cumsum([len(rows), len(past.day)]))
        planned_firsts = planned_keys[conflict.first[option]]

        # A planned second is too soon after any first, other than the same action in its household.
        second = np.flatnonzero(conflict.then[option])
        firsts_before = self._count_recent_firsts(
            planned_keys[second], np.r_[planned_firsts, past_keys]
        )
        repeats = _count_repeats(household[second] << OPTION_BITS | option[second])
        same_action = np.where(conflict.first[option[second]], repeats, 0)
        by_planned_second = household[second[firsts_before > same_action]]

        # A booked second counts only after a planned first, as the list cannot change the history.
        by_booked_second = household_of_booked[
            self._count_recent_firsts(booked_keys, planned_firsts) > 0
        ]
        broken = np.r_[by_planned_second, by_booked_second]
        return UnitTally(
            broken=households.expected_count(broken), at_limit=households.expected_count(household)
        )

    def _count_recent_firsts(self, seconds: Ints, firsts: Ints) -> Ints:
        """Count, for each of the `seconds`, the `firsts` that it follows too soon.

        Both arrays hold `day_keys`, which keep different households and slots far apart.
        """
        firsts = np.sort(firsts)
        too_early = np.searchsorted(firsts, seconds - (self.rule.days or 1), "right")
        return np.searchsorted(firsts, seconds, "right") - too_early

    def history_phrase(
        self, shard: Shard, customer: int, option: int, actions: Actions
    ) -> str | None:
        conflict = self.plan_conflict

        def days_in_window(past: plan_rules.PastContacts, days_apart: Ints) -> Ints:
            near = (days_apart >= 0) & (days_apart < conflict.days)
            near &= past.slot == conflict.slot[option]
            return past.day[near]

        days = [np.empty(0, np.int64)]
        if conflict.then[option]:
            past = self._contacts_in_scope(conflict.past_firsts, shard, customer)
            days.append(days_in_window(past, conflict.day[option] - past.day))
        if conflict.first[option]:
            booked = self._contacts_in_scope(conflict.past_thens, shard, customer)
            days.append(days_in_window(booked, booked.day - conflict.day[option]))
        return contacted_phrase(np.concatenate(days), actions)

    def demand_phrase(self, prices: None) -> str:
        first = selection_phrase(self.rule.first)
        then = selection_phrase(self.rule.then)
        when = "together with"
        if self.rule.days:
            when = f"within {formatting.counted(self.rule.days, 'day')} of"
        return f"bars {then} {when} {first} for each {self.cover.noun}"


def _count_repeats(keys: Ints) -> Ints:
    """Return how often each entry's value occurs among the `keys`."""
    _, position, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[position]
