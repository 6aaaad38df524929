"""`[[contact]]`: bounds on what one customer or household gets, in all or over time."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.parts import row_place
from earmark._campaign.data.customers.segments import refuse_blank_cells
from earmark._campaign.data.pairs.plan_rules import PlanLimit, PlanRule, TaggedContacts
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.data.pairs.sums import ChosenPairs
from earmark._campaign.rules import values
from earmark._campaign.rules.binding.history import past_amounts, uncounted_errors
from earmark._campaign.rules.binding.ineffective import history_only_errors, zero_quantity_errors
from earmark._campaign.rules.binding.time_keys import TimedRule
from earmark._campaign.rules.household_copies import HouseholdCopies
from earmark._campaign.rules.phrases import quantity_phrase, selection_phrase
from earmark._campaign.rules.report_records import Coverage, RuleRows
from earmark._campaign.rules.rule import BindingContext
from earmark._campaign.rules.unit import (
    CoveredUnits,
    HistoryUse,
    UnitCheck,
    UnitConstraint,
    UnitRule,
    UnitTally,
    contact_days,
    contacted_phrase,
)
from earmark._optimizer.problem.plan_rules import day_keys
from earmark._optimizer.problem.shard import COUNT, Shard
from earmark._runtime import formatting, limits
from earmark._runtime.arrays import Floats, Ints, equal_runs_indptr
from earmark._runtime.errors import InputError
from earmark._runtime.tolerances import ROUNDOFF

# A rule with a `min` may have this many slots. Each is tested at every node of a plan search.
_MOST_MINIMA = 200


class Contact(UnitRule, TimedRule):
    """Bounds on what each customer, or each household, gets. Every list keeps them exactly.

    Args:
        name: For outputs and messages.
        of: The quantity to sum, never negative; by default the count.
        actions: Count only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        may_be_empty: Allow `where` and selectors to match nothing, or name absent labels.
        per: Sum over all who share this label, such as a household. A catalog column, such as
            "channel", makes the rule hold for each of its labels separately.
        min: A number or a customer column. It does not go with `days`.
        max: A number or a customer column.
        days: `max` holds in every run of this many consecutive days, history included.
        period: The bounds hold in each calendar "week", "month", "quarter" or "year" in which the
            catalog has an action that counts, history included.
        count_history: Without `days` or `period`, count the whole history toward the bounds.
    """

    kind: ClassVar = "contact"
    default_frontier_keys: ClassVar = ("min", "max")
    by_action_keys: ClassVar = ("of",)

    of: values.Quantity = "count"
    actions: values.Selection | None = None
    per: values.Names = []
    min: values.Limit | None = None
    max: values.Limit | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min` or `max`")
        if faults := list(self._time_faults()):
            raise ValueError("\n".join(faults))
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise ValueError(f"`min` ({self.min:,.10g}) is above `max` ({self.max:,.10g})")
        return self

    def frontier_keys(self) -> list[str]:
        return ["min", "max", "days"]

    def quantities(self) -> list[Quantity]:
        return [self.of]

    @property
    def is_ban(self) -> bool:
        return self.max == 0

    @property
    def forces_actions(self) -> bool:
        return self.min is not None

    @property
    def history_use(self) -> HistoryUse:
        return HistoryUse(self.selection_keys, self.days, self.period, self.of)

    def bound_columns_by_key(self) -> dict[str, str]:
        bounds = {"min": self.min, "max": self.max}
        return {key: limit for key, limit in bounds.items() if isinstance(limit, str)}

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> "_ContactConstraint":
        who = f"rule {name!r}"
        contacts = context.contacts(self)
        covered, cover = self._cover(name, grids, context)
        selected = contacts.select(self.actions, who, context.warnings)
        context.warnings.extend(history_only_errors(who, contacts, selected))
        context.warnings.extend(zero_quantity_errors(who, {"of": self.of}, contacts, selected))
        slots = contacts.slots(selected, contacts.split_per(self.per).of_actions, who)
        context.warnings.extend(uncounted_errors(self, who, contacts, slots.of_action))
        slots = self._split_into_periods(slots, contacts, who)
        counted = slots.of_action >= 0
        day = contact_days(contacts, counted, self.days, who)
        low = _bound_by_cell(self.min, 0.0, cover, grids[0], context, who)
        high = _bound_by_cell(self.max, np.inf, cover, grids[0], context, who)
        if self.period and not slots.when:  # No period has an action, so no minimum holds.
            low[:] = 0.0
        if self.min is not None:
            limits.require_at_most(
                slots.slot_count,
                _MOST_MINIMA,
                f"{who} has too many minima",
                "shorten `per`, or lengthen `period`",
            )
        value = context.quantities.sum_of(self.of, covered, slots, who)
        past = self._covered_history(name, cover, grids, context).counting(
            counted=counted,
            day=day,
            slot=slots.of_action,
            amount=past_amounts(self.of, contacts, counted, who),
        )
        planned = len(contacts.names)
        return _ContactConstraint(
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


def _bound_by_cell(
    limit: float | str | None,
    no_limit: float,
    cover: CoveredUnits,
    grid: Grid,
    context: BindingContext,
    who: str,
) -> Floats:
    """Return a bound for each cell of the grid, from a number or a column.

    A cell that has no bound, or that the rule does not cover, gets the value `no_limit`.
    """
    covered = cover.scope.is_covered
    if not isinstance(limit, str):
        return np.where(covered, no_limit if limit is None else limit, no_limit)
    by_cell = grid.column(limit).numbers().to_numpy()
    refuse_blank_cells(who, limit, np.isnan(by_cell) & covered, grid, context.customers)
    if (negative := (by_cell < 0) & covered).any():
        place = row_place(context.customers, int(grid.first_row[negative].min()), limit)
        raise InputError(f"{place}: a bound of {who} cannot be negative")
    return np.where(covered, by_cell, no_limit)


class _Windows(NamedTuple):
    """The window that starts on each day with a counted contact, whether planned or earlier.

    Without `days`, each window holds all contacts of its household and slot.

    Attributes:
        household: The window's household copy.
        planned: The window's sum without the history.
        total: The window's sum with the history.
    """

    household: Ints
    planned: Floats
    total: Floats


@dataclass(frozen=True)
class _ContactConstraint(UnitConstraint):
    """A contact rule that is bound to the data.

    Attributes:
        slot: Each option's slot, or -1 if it is not counted.
        day: Each option's day, which is 0 if the rule has no `days`.
        low: The minimum in each cell of the rule's grid.
        high: The maximum in each cell of the rule's grid.
        past: The earlier contacts that count.
    """

    rule: Contact
    slot: Ints
    day: Ints
    low: Floats
    high: Floats
    past: TaggedContacts

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.cover.customers, int((self.slot >= 0).sum()), self.past.size)

    @property
    def _slot_count(self) -> int:
        return self.sums[0].slot_count

    def plan_rules(self) -> list[PlanRule]:
        """Return one limit or, for a rule with a `min`, one limit for each slot."""
        limit = PlanLimit(
            rule=self.name,
            scope=self.cover.scope,
            total=self.sums[0],
            slot=self.slot,
            day=self.day,
            days=self.rule.days or 0,
            low=self.low,
            high=self.high,
            past=self.past,
        )
        if self.rule.min is None:
            return [limit]
        return [_in_one_slot(limit, self.past, slot) for slot in range(self._slot_count)]

    def tally(self, chosen: ChosenPairs) -> UnitTally:
        households = HouseholdCopies(self.cover.scope, chosen)
        cell = chosen.shard.cells[self.cover.scope.grid, households.one_member]
        windows = self._windows(chosen, households)
        high = self.high[cell][windows.household]

        # A window that the history alone overfills is not the list's fault.
        is_planned = windows.planned > 0
        excess = np.where(is_planned, windows.total - high, -np.inf)
        noise = ROUNDOFF * (windows.total + np.where(np.isfinite(high), high, 0.0))
        is_over = excess > noise
        is_at_limit = excess >= -noise
        broken = windows.household[is_over]
        misses = excess[is_over]

        if self.rule.min is not None:
            minimum = np.where(households.one_copy >= 0, self.low[cell], 0.0)
            low = minimum[windows.household]
            is_at_limit |= (low > 0) & (windows.total <= low + noise)
            short, shortfall = self._short_of_minimum(windows, minimum)
            broken = np.r_[broken, short]
            misses = np.r_[misses, shortfall]
        return UnitTally(
            broken=households.expected_count(broken),
            at_limit=households.expected_count(windows.household[is_at_limit]),
            largest_sum=(windows.total.max(initial=0.0, where=is_planned),),
            worst_miss=(misses.max(initial=0.0),),
        )

    def _short_of_minimum(self, windows: _Windows, minimum: Floats) -> tuple[Ints, Floats]:
        """Return the households that miss their `minimum` in some slot, and by how much at worst.

        A rule with a minimum has no `days`, so there is one window for each slot with a contact.
        """
        smallest = np.full(len(minimum), np.inf)
        np.minimum.at(smallest, windows.household, windows.total)
        slots_used = np.bincount(windows.household, minlength=len(minimum))
        smallest[slots_used < self._slot_count] = 0.0
        short = np.flatnonzero(smallest < minimum - ROUNDOFF * (smallest + minimum))
        return short, minimum[short] - smallest[short]

    def _windows(self, chosen: ChosenPairs, households: HouseholdCopies) -> _Windows:
        rows, amount = self._counted_rows(chosen, households)
        option = chosen.option[rows]
        household_of_past, past = households.of_past(self.past)
        household = np.r_[households.of_row[rows], household_of_past]
        group = household * self._slot_count + np.r_[self.slot[option], past.slot]
        key = day_keys(group, np.r_[self.day[option], past.day])
        order = np.argsort(key, kind="stable")
        key = key[order]
        first = equal_runs_indptr(key)[:-1]
        edges = first  # Without days, each window ends where the next one starts.
        if self.rule.days:
            edges = np.c_[first, np.searchsorted(key, key[first] + self.rule.days)].ravel()

        def window_sums(amounts: Floats) -> Floats:
            """Add up each window afresh, since differences of a running sum would lose digits."""
            sums = np.add.reduceat(np.r_[amounts[order], 0.0], edges)
            return sums[::2] if self.rule.days else sums

        planned = window_sums(np.r_[amount, np.zeros(past.size)])
        total = window_sums(np.r_[amount, past.amount]) if past.size else planned
        return _Windows(household[order[first]], planned, total)

    def _counted_rows(
        self, chosen: ChosenPairs, households: HouseholdCopies
    ) -> tuple[Ints, Floats]:
        """Return the positions of the chosen pairs that the rule counts, and what each one adds."""
        terms = self.sums[0].terms
        term_of_option = np.full(len(self.slot), -1)
        term_of_option[terms.option] = np.arange(len(terms.slot))
        rows = np.flatnonzero((term_of_option[chosen.option] >= 0) & (households.of_row >= 0))
        term = term_of_option[chosen.option[rows]]
        amount = terms.factor[term]
        stored = np.flatnonzero(terms.amount_row[term] != COUNT)
        amount[stored] = chosen.shard.amounts[
            terms.amount_row[term[stored]], chosen.pair[rows[stored]]
        ]
        return rows, amount

    def report_rows(self, policy: UnitCheck, assigned: UnitCheck, prices: None) -> RuleRows:
        rows = super().report_rows(policy, assigned, prices)
        rows["value"] = max(policy.tally.largest_sum)
        rows["assigned"] = max(assigned.tally.largest_sum)
        if isinstance(self.rule.min, float):
            rows["min"] = self.rule.min
        if isinstance(self.rule.max, float):
            rows["max"] = self.rule.max
        return rows

    def history_phrase(
        self, shard: Shard, customer: int, option: int, actions: Actions
    ) -> str | None:
        past = self._contacts_in_scope(self.past, shard, customer)
        is_near = past.slot == self.slot[option]
        if self.rule.days:
            is_near &= np.abs(past.day - self.day[option]) < self.rule.days
            return contacted_phrase(past.day[is_near], actions)
        if not is_near.any():
            return None
        when = f"in that {self.rule.period}" if self.rule.period else "before"
        return f"contacted {formatting.counted(int(is_near.sum()), 'time')} {when}"

    def demand_phrase(self, prices: None) -> str:
        rule = self.rule
        bounds = {"at least": rule.min, "at most": rule.max}
        sides = [
            f"{verb} {_bound_phrase(limit)}" for verb, limit in bounds.items() if limit is not None
        ]
        what = selection_phrase(rule.actions) or "actions"
        if rule.of != "count":
            what = f"{quantity_phrase(rule.of)} of {what}"
        return f"gives each {self.cover.noun} {' and '.join(sides)} {what}{rule.time_phrase}"


def _in_one_slot(limit: PlanLimit, past: TaggedContacts, slot: int) -> PlanLimit:
    """Restrict a limit to the options and the earlier contacts of one slot."""
    past = replace(past, slot=np.where(past.slot == slot, 0, -1))
    return limit._replace(slot=np.where(limit.slot == slot, 0, -1), past=past)


def _bound_phrase(limit: float | str) -> str:
    return f"their {limit} in" if isinstance(limit, str) else formatting.number(limit)
