"""`[[contact]]`: bounds on what one customer or household gets, in all or in any run of days."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from earmark._base import limits, words
from earmark._base.arrays import Array, owners
from earmark._base.errors import InputError
from earmark._base.tolerances import ROUNDING
from earmark._data.actions import Actions
from earmark._data.cells import Grid
from earmark._data.parts import Part, row_place
from earmark._data.plan_rules import Limit, Past
from earmark._data.segments import refuse_blank_cells
from earmark._data.sums import Sent
from earmark._rules import values
from earmark._rules.on_totals import quantity_words, selection_words, split_per
from earmark._rules.rule import Coverage, Setting
from earmark._rules.within_unit import (
    Circles,
    Counts,
    Cover,
    UnitRule,
    WithinUnit,
    contacted,
    day_keys,
    past_of,
    timed,
)

_MOST_MINIMA = 200  # slots of a rule with a `min`; each is tested at every node of a search


class Contact(UnitRule):
    """Bounds on what each customer, or each household, gets. Every list keeps them exactly.

    Args:
        name: For outputs and messages.
        of: The quantity to sum, never negative; by default the count.
        actions: Count only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        per: Sum over all who share this label, such as a household. A catalog column, such as
            "channel", makes the rule hold for each of its labels apart.
        min: A number or a customer column. It does not go with `days`.
        max: A number or a customer column.
        days: `max` holds in every run of this many consecutive days, history included.
    """

    kind: ClassVar = "contact"
    main_keys: ClassVar = ("min", "max")

    of: values.Quantity = "count"
    actions: values.Selection | None = None
    per: values.Names = []
    min: values.Limit | None = None
    max: values.Limit | None = None
    days: values.Days | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min` or `max`")
        if self.days and self.min is not None:
            raise ValueError("`min` does not go with `days`; give it a rule of its own")
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise ValueError(f"`min` ({self.min:,.10g}) is above `max` ({self.max:,.10g})")
        return self

    def variable_keys(self) -> list[str]:
        return ["min", "max", "days"]

    def amounts(self) -> list[Any]:
        return [self.of]

    def bound_columns(self) -> list[str]:
        return [bound for bound in (self.min, self.max) if isinstance(bound, str)]

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "_Contact":
        who = f"rule {name!r}"
        contacts = self._contacts(setting)
        covered, cover = self._cover(name, grids, setting)
        selected = contacts.select(self.actions, who, setting.warnings)
        slots = contacts.slots(selected, split_per(self.per, contacts)[1], who)
        setting.warnings.extend(self._uncounted_warnings(who, contacts, slots.of_action))
        counted = slots.of_action >= 0
        day = timed(contacts, counted, self.days, who)
        low = _bound_by_cell(self.min, 0.0, cover, grids[0], setting, who)
        high = _bound_by_cell(self.max, np.inf, cover, grids[0], setting, who)
        if self.min is not None:
            limits.require(
                slots.number, _MOST_MINIMA, f"{who} has too many minima", "shorten `per`"
            )
        value = setting.quantities.sum_of(self.of, covered, slots, who)
        past = past_of(
            self._past_customers(cover, grids, setting),
            counted=counted,
            day=day,
            slot=slots.of_action,
            amount=self._past_amounts(contacts, counted, who),
        )
        planned = len(contacts.names)
        return _Contact(
            name=name,
            rule=self,
            sums=[value],
            cover=cover,
            slot=slots.of_action[:planned],
            day=day[:planned],
            low=low,
            high=high,
            past=past,
        )

    def _past_amounts(self, actions: Actions, counted: Array, who: str) -> Array:
        """By contact; only the history's are filled in."""
        amount, count = np.full(len(counted), np.nan), len(actions.names)
        if actions.history is None:
            return amount
        terms: dict[Any, Any] = {None: self.of}
        if isinstance(self.of, Mapping):
            named, amount = actions.action_labels(who), np.zeros(len(counted))
            terms = {actions.index[action]: term for action, term in self.of.items()}
        for action, term in terms.items():
            own: Any = slice(None) if action is None else named == action
            if not isinstance(term, str) or term == "count":
                amount[own] = 1.0 if term == "count" else term
            elif actions.has(term):
                amount[own] = actions.labels(term, who).numbers().to_numpy()[own]
            elif actions.history.has(term):
                amount[own] = np.r_[np.zeros(count), actions.history.numbers(term).to_numpy()][own]
            else:
                amount[own] = np.nan
        amount[:count] = 0.0
        actions.refuse_blanks(np.isnan(amount) & counted, quantity_words(self.of), who)
        if (negative := (amount < 0) & counted).any():
            place = actions.history.place(int(negative.argmax()) - count)
            raise InputError(f"{place}: `of` of {who} cannot be negative")
        return amount


def _bound_by_cell(
    bound: float | str | None,
    unbounded: float,
    cover: Cover,
    grid: Grid,
    setting: Setting,
    who: str,
) -> Array:
    covered = cover.scope.covered
    if not isinstance(bound, str):
        return np.where(covered, unbounded if bound is None else bound, unbounded)
    by_cell = grid.column(bound).numbers().to_numpy()
    refuse_blank_cells(who, bound, np.isnan(by_cell) & covered, grid, setting.customers)
    if (negative := (by_cell < 0) & covered).any():
        place = row_place(setting.customers, int(grid.first_row[negative].min()), bound)
        raise InputError(f"{place}: a bound of {who} cannot be negative")
    return np.where(covered, by_cell, unbounded)


@dataclass(frozen=True)
class _Contact(WithinUnit):
    rule: Contact
    slot: Array  # options, like day
    day: Array
    low: Array  # cells, like high
    high: Array
    past: Past

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.cover.customers, int((self.slot >= 0).sum()), len(self.past.day))

    def links(self, cells: Callable[[int], Array], customers: Part) -> Array | None:
        codes = super().links(cells, customers)
        for column, by_cell in ((self.rule.min, self.low), (self.rule.max, self.high)):
            if codes is not None and isinstance(column, str):
                own, shared = by_cell[cells(self.cover.scope.grid)], np.zeros(codes.max() + 2)
                shared[codes] = own
                if (differs := (shared[codes] != own) & (codes >= 0)).any():
                    place = row_place(customers, int(differs.argmax()), column)
                    raise InputError(
                        f"{place}: rule {self.name!r} needs one value for each {self.cover.noun}"
                    )
        return codes

    def on_plans(self) -> list[Any]:
        whole = Limit(
            self.name,
            self.cover.scope,
            self.sums[0],
            self.slot,
            self.day,
            self.rule.days or 0,
            self.low,
            self.high,
            self.past,
        )
        if self.rule.min is None:
            return [whole]
        return [
            whole._replace(slot=np.where(self.slot == k, 0, -1)) for k in range(self.sums[0].slots)
        ]

    def tally(self, sent: Sent) -> Counts:
        circles, value, slots = Circles(self.cover.scope, sent), self.sums[0], self.sums[0].slots
        term = np.full(len(self.slot), -1)
        term[owners(value.start)] = np.arange(len(value.slot))
        row = np.flatnonzero((term[sent.option] >= 0) & (circles.of_row >= 0))
        term, option = term[sent.option[row]], sent.option[row]
        amount, stored = value.factor[term], np.flatnonzero(value.channel[term] >= 0)
        amount[stored] = sent.shard.amounts[value.channel[term[stored]], sent.pair[row[stored]]]
        cell = sent.shard.cells[self.cover.scope.grid, sent.copies.customer[circles.member]]
        low, high = self.low[cell], self.high[cell]

        earlier, past = circles.of_past(self.past)
        group = np.r_[circles.of_row[row] * slots + self.slot[option], earlier * slots + past.slot]
        key = day_keys(group, np.r_[self.day[option], past.day])
        order = np.argsort(key, kind="stable")
        key, group, circle = key[order], group[order], group[order] // slots
        runs = np.c_[
            np.searchsorted(key, key), np.searchsorted(key, key + (self.rule.days or 1))
        ].ravel()
        planned, total = (  # of the run that starts on each contact's day
            np.add.reduceat(np.r_[np.r_[amount, counts * past.amount][order], 0.0], runs)[::2]
            for counts in (0, 1)
        )
        over = np.where(planned > 0, total - high[circle], -np.inf)
        noise = ROUNDING * (total + np.where(np.isfinite(high), high, 0.0)[circle])
        reached = np.unique(group[total >= low[circle] - ROUNDING * (total + low[circle])]) // slots
        short = (
            (np.bincount(reached, minlength=circles.count) < slots)
            & (low > 0)
            & (circles.member >= 0)
        )
        broken = circles.weight(np.r_[circle[over > noise], np.flatnonzero(short)])
        at_limit = (over >= -noise) | ((low[circle] > 0) & (total <= low[circle] + noise))
        worst = max(over[over > noise].max(initial=0.0), low[short].max(initial=0.0))
        return Counts(
            broken, circles.weight(circle[at_limit]), [(total[planned > 0].max(initial=0.0), worst)]
        )

    def table(self, policy: Any, assigned: Any, prices: None) -> dict[str, Any]:
        value, listed = (max(most for most, _ in own.counts.extremes) for own in (policy, assigned))
        bounds = {
            key: b
            for key, b in (("min", self.rule.min), ("max", self.rule.max))
            if isinstance(b, float)
        }
        return (
            super().table(policy, assigned, prices) | bounds | {"value": value, "assigned": listed}
        )

    def earlier(self, row: int, option: int, actions: Actions) -> str | None:
        near = np.abs(self.past.day - self.day[option]) < (self.rule.days or 0)
        near &= (self.past.customer == row) | (self.cover.scope.shared_grid is not None)
        return contacted(self.past.day[near & (self.past.slot == self.slot[option])], actions)

    def demand(self, prices: None) -> str:
        rule, what = self.rule, selection_words(self.rule.actions) or "actions"
        sides = [
            f"{verb} {f'their {bound} in' if isinstance(bound, str) else words.number(bound)}"
            for verb, bound in (("at least", rule.min), ("at most", rule.max))
            if bound is not None
        ]
        what = what if rule.of == "count" else f"{quantity_words(rule.of)} of {what}"
        when = f" in any {words.counted(rule.days, 'day')}" if rule.days else ""
        return f"gives each {self.cover.noun} {' and '.join(sides)} {what}{when}"
