"""`[[conflict]]`: actions that a customer or household may not get together, or in quick order."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from earmark._base import words
from earmark._base.arrays import Array
from earmark._data import plan_rules
from earmark._data.actions import Actions
from earmark._data.cells import Grid
from earmark._data.sums import Sent
from earmark._rules import values
from earmark._rules.on_totals import selection_words, split_per
from earmark._rules.rule import Coverage, Setting
from earmark._rules.within_unit import (
    Circles,
    Counts,
    UnitRule,
    WithinUnit,
    contacted,
    day_keys,
    past_of,
    timed,
)


class Conflict(UnitRule):
    """No one gets an action of `first` and a different one of `then`.

    Args:
        first: A list of names, or a selector on the catalog.
        then: Likewise.
        days: Only where the second falls 0 to `days - 1` days after the first. Either may be in
            the history.
        per: The rule holds among all who share this label, such as a household.
        where: Cover only these customers: a column and a test for each.
        name: For outputs and messages.
    """

    kind: ClassVar = "conflict"
    main_keys: ClassVar = ("days",)
    selection_keys: ClassVar = ("first", "then")

    first: values.Selection
    then: values.Selection
    days: values.Days | None = None
    per: values.Names = []

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "_Conflict":
        who = f"rule {name!r}"
        contacts = self._contacts(setting)
        first = contacts.select(self.first, who, setting.warnings)
        then = contacts.select(self.then, who, setting.warnings)
        slot = contacts.slots(first | then, split_per(self.per, contacts)[1], who).of_action
        setting.warnings.extend(self._uncounted_warnings(who, contacts, slot))
        counted = slot >= 0
        day = timed(contacts, counted, self.days, who)
        _, cover = self._cover(name, grids, setting)
        customer = self._past_customers(cover, grids, setting)
        planned = len(contacts.names)
        return _Conflict(
            name=name,
            rule=self,
            sums=[],
            cover=cover,
            on_options=plan_rules.Conflict(
                scope=cover.scope,
                first=first[:planned],
                then=then[:planned],
                slot=slot[:planned],
                day=day[:planned],
                days=self.days or 0,
                past_firsts=past_of(customer, first & counted, day, slot),
                booked_seconds=past_of(customer, then & counted, day, slot),
            ),
            history_rows=len(past_of(customer, counted, day, slot).day),
        )


@dataclass(frozen=True)
class _Conflict(WithinUnit):
    rule: Conflict
    on_options: plan_rules.Conflict
    history_rows: int

    @property
    def coverage(self) -> Coverage:
        actions = int((self.on_options.slot >= 0).sum())
        return Coverage(self.cover.customers, actions, self.history_rows)

    def on_plans(self) -> list[Any]:
        return [self.on_options]

    def tally(self, sent: Sent) -> Counts:
        """Count the firsts that each second follows too soon, apart from the same action."""
        conflict = self.on_options
        circles = Circles(self.cover.scope, sent)
        rows = np.flatnonzero((conflict.slot[sent.option] >= 0) & (circles.of_row >= 0))
        option = sent.option[rows]
        circle = circles.of_row[rows]
        circle_of_past, past = circles.of_past(conflict.past_firsts)
        circle_of_booked, booked = circles.of_past(conflict.booked_seconds)

        every_circle = np.r_[circle, circle_of_past, circle_of_booked]
        every_slot = np.r_[conflict.slot[option], past.slot, booked.slot]
        group = every_circle * (int(every_slot.max(initial=0)) + 1) + every_slot
        keys = day_keys(group, np.r_[conflict.day[option], past.day, booked.day])
        sent_keys, past_keys, booked_keys = np.split(keys, np.cumsum([len(rows), len(past.day)]))
        sent_firsts = sent_keys[conflict.first[option]]

        second = np.flatnonzero(conflict.then[option])
        firsts_before = self._count_before(sent_keys[second], np.r_[sent_firsts, past_keys])
        _, same_action, copies = np.unique(
            circle[second] << 16 | option[second], return_inverse=True, return_counts=True
        )
        itself = np.where(conflict.first[option[second]], copies[same_action], 0)
        broken = np.r_[
            circle[second[firsts_before > itself]],
            circle_of_booked[self._count_before(booked_keys, sent_firsts) > 0],
        ]
        return Counts(circles.weight(broken), circles.weight(circle), extremes=[(0.0, 1.0)])

    def _count_before(self, seconds: Array, firsts: Array) -> Array:
        """For each second, the firsts within reach. Both are `day_keys`."""
        firsts = np.sort(firsts)
        out_of_reach = np.searchsorted(firsts, seconds - (self.rule.days or 1), "right")
        return np.searchsorted(firsts, seconds, "right") - out_of_reach

    def earlier(self, row: int, option: int, actions: Actions) -> str | None:
        conflict = self.on_options

        def days_in_reach(past: plan_rules.Past, days_apart: Array) -> Array:
            near = (days_apart >= 0) & (days_apart < conflict.days)
            near &= past.slot == conflict.slot[option]
            if self.cover.scope.shared_grid is None:
                near &= past.customer == row
            return past.day[near]

        days = [np.empty(0, np.int64)]
        if conflict.then[option]:
            past = conflict.past_firsts
            days.append(days_in_reach(past, conflict.day[option] - past.day))
        if conflict.first[option]:
            booked = conflict.booked_seconds
            days.append(days_in_reach(booked, booked.day - conflict.day[option]))
        return contacted(np.concatenate(days), actions)

    def demand(self, prices: None) -> str:
        first, then = (selection_words(own) for own in (self.rule.first, self.rule.then))
        when = (
            f"within {words.counted(self.rule.days, 'day')} of"
            if self.rule.days
            else "together with"
        )
        return f"bars {then} {when} {first} for each {self.cover.noun}"
