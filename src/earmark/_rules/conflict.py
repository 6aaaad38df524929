"""`[[conflict]]`: actions that a customer or household may not get together, or in quick order."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from earmark._base import words
from earmark._base.arrays import Array
from earmark._data import plan_rules
from earmark._data.actions import Actions
from earmark._data.cells import Cut, Grid
from earmark._data.sums import Sent
from earmark._rules import values
from earmark._rules.on_totals import selection_words, split_per
from earmark._rules.rule import Setting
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
        days: Only where the second falls 0 to `days - 1` days after the first, which may be in
            the history.
        per: The rule holds among all who share this label, such as a household.
        where: Cover only these customers: a column and a test for each.
        name: For outputs and messages.
    """

    kind: ClassVar = "conflict"
    main_keys: ClassVar = ("days",)

    first: values.Selection
    then: values.Selection
    days: values.Days | None = None
    per: values.Names = []

    def cuts(self, actions: Actions) -> list[Cut]:
        return self._cuts(self.per, actions)

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "_Conflict":
        actions, who = setting.with_history if self.days else setting.actions, f"rule {name!r}"
        count = len(actions.names)
        first, then = (
            actions.select(own, who, setting.warnings) for own in (self.first, self.then)
        )
        then[count:] = False
        slot = actions.slots(first | then, split_per(self.per, actions)[1], who).of_action
        day = timed(actions, slot >= 0, self.days, who)
        past = past_of(setting, first & (slot >= 0), day, slot)
        by_option = (first[:count], then[:count], slot[:count], day[:count])
        return _Conflict(name, self, [], self._cover(name, grids, setting)[1], *by_option, past)


@dataclass(frozen=True)
class _Conflict(WithinUnit):
    rule: Conflict
    first: Array  # options, like the next three
    then: Array
    slot: Array
    day: Array
    past: plan_rules.Past

    def on_plans(self) -> list[Any]:
        by_option = (self.first, self.then, self.slot, self.day)
        return [plan_rules.Conflict(self.cover.scope, *by_option, self.rule.days or 0, self.past)]

    def tally(self, sent: Sent) -> Counts:
        """Count the firsts that each second follows too soon, apart from the same action."""
        circles, slots = Circles(self.cover.scope, sent), int(self.slot.max()) + 1
        row = np.flatnonzero((self.slot[sent.option] >= 0) & (circles.of_row >= 0))
        option, circle = sent.option[row], circles.of_row[row]
        earlier, past = circles.of_past(self.past)
        group = np.r_[circle * slots + self.slot[option], earlier * slots + past.slot]
        key = day_keys(group, np.r_[self.day[option], past.day])
        firsts = np.sort(key[np.r_[self.first[option], np.ones(len(earlier), bool)]])
        second = np.flatnonzero(self.then[option])
        low = np.searchsorted(firsts, key[second] - (self.rule.days or 1), "right")
        before = np.searchsorted(firsts, key[second], "right") - low
        _, same, copies = np.unique(
            circle[second] << 16 | option[second], return_inverse=True, return_counts=True
        )
        clashing = before > copies[same] * self.first[option[second]]
        return Counts(
            circles.weight(circle[second[clashing]]), circles.weight(circle), [(0.0, 1.0)]
        )

    def earlier(self, row: int, option: int, actions: Actions) -> str | None:
        since = self.day[option] - self.past.day
        near = (since >= 0) & (since < (self.rule.days or 0)) & self.then[option]
        near &= (self.past.customer == row) | (self.cover.scope.shared_grid is not None)
        return contacted(self.past, near & (self.past.slot == self.slot[option]), actions)

    def demand(self, prices: None) -> str:
        first, then = (selection_words(own) for own in (self.rule.first, self.rule.then))
        when = (
            f"within {words.counted(self.rule.days, 'day')} of"
            if self.rule.days
            else "together with"
        )
        return f"bars {then} {when} {first} for each {self.cover.noun}"
