"""Describe a campaign's actions by the catalog's columns, and select and group them for rules."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from earmark._campaign.data.actions.contact_types import ContactTypes
from earmark._campaign.data.actions.days import Calendar, gather_catalog_rows
from earmark._campaign.data.customers.conditions import (
    ColumnLabels,
    Condition,
    ConditionFindings,
    describe_conditions,
    passes,
)
from earmark._io.column_names import fold_name, require_columns
from earmark._io.labels.index import LabelIndex, LabelLookup
from earmark._io.labels.spelling import Spelling
from earmark._io.labels.text import rank_rows
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.arrays import (
    Bools,
    Ints,
    concatenate_ranges,
    first_true,
    indptr_to_row_ids,
    lengths_to_indptr,
)
from earmark._runtime.diagnostics import NoMatchError
from earmark._runtime.errors import InputError, did_you_mean

Selection = Sequence[str] | Mapping[str, Condition] | None

# This matches a whole number that fits in 64 bits and has no sign or leading zeros.
_WHOLE_NUMBER = r"^(0|[1-9]\d{0,17})$"


class Slots(NamedTuple):
    """`Slots` group the actions that a rule counts. The rule holds for each slot separately.

    With `per = "channel"`, for example, each channel is a slot. A slot is to actions what a segment
    is to customers.
    """

    of_action: Ints  # (contacts,) the slot of each contact, or -1 if it is not counted
    action: list[str | None]  # (slots,) the slot's action, if the rule holds for each action
    labels: pl.DataFrame  # (slots, columns) the labels in the catalog's columns of `per`
    when: Sequence[str] = ()  # (slots,) the period or window in words, if the rule has one
    # Each contact counts in this many consecutive slots. None means that each counts in one.
    span: Ints | None = None

    @property
    def slot_count(self) -> int:
        return len(self.action)

    def name(self, slot: int) -> str:
        """Return a name such as "email" or "day 12", or "" if all actions count together."""
        if action := self.action[slot]:
            return action
        labels = self.labels.row(slot, named=True) if self.labels.width else {}
        return ", ".join(f"{column} {label}" for column, label in labels.items())

    def time_phrase(self, slot: int) -> str:
        """Return a phrase such as " in March 2027", or "" if the slot has no time."""
        return f" in {self.when[slot]}" if self.when else ""

    def take(self, slots: Ints, of_action: Ints) -> "Slots":
        """Return new slots that copy the actions and labels of these slots, but have no time."""
        labels = self.labels[slots] if self.labels.width else self.labels
        return Slots(of_action, [self.action[slot] for slot in slots.tolist()], labels)

    def without_history(self, actions: int) -> "Slots":
        """Keep the first `actions` contacts, which drops those of the history."""
        span = None if self.span is None else self.span[:actions]
        return self._replace(of_action=self.of_action[:actions], span=span)

    def memberships(self, actions: Ints) -> tuple[Ints, Ints]:
        """Return an entry for each slot that counts one of these actions.

        The first array has the action's position in `actions`, and the second has the slot.
        """
        span = np.ones(len(actions), int) if self.span is None else self.span[actions]
        position = indptr_to_row_ids(lengths_to_indptr(span))
        return position, concatenate_ranges(self.of_action[actions], span)


class PerColumns(NamedTuple):
    """`PerColumns` are the entries of a rule's `per`, split by the table that holds them."""

    of_customers: list[str]
    of_actions: list[str]


@dataclass(frozen=True)
class Actions:
    """`Actions` are a campaign's actions and bundles, with the catalog that describes them.

    Many methods return a value for each *contact*. The contacts are the actions and then, after
    `with_history`, the history's types of contact.
    """

    names: list[str]
    bundles: dict[str, list[str]]  # the actions of each bundle, by the bundle's name
    spelling: Spelling  # how the column that names actions is matched
    calendar: Calendar | None = None
    catalog: Table | None = None
    catalog_row: Ints | None = None  # (contacts,) the row in the catalog, or -1 for none
    history: Table | None = None  # a row for each type, with labels spelt as in the catalog
    history_rows: Ints | None = None  # (types,) the number of history rows of each type
    # In a fresh solve, a selector that matches no contact is a mistake; at stored prices it is not.
    is_fresh_solve: bool = True

    @property
    def column(self) -> str:
        """Return the name of the column that names actions in tables."""
        return self.spelling.column

    @property
    def options(self) -> list[str]:
        return [*self.names, *self.bundles]

    @cached_property
    def index(self) -> dict[str, int]:
        """Map each option's name to its number."""
        return {name: k for k, name in enumerate(self.options)}

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Return the matrix (options, actions) that has a 1 where an option holds an action."""
        by_option = [[name] for name in self.names] + list(self.bundles.values())
        action = [self.index[name] for names in by_option for name in names]
        indptr = lengths_to_indptr(np.array([len(names) for names in by_option]))
        shape = (len(by_option), len(self.names))
        return sparse.csr_array((np.ones(len(action)), action, indptr), shape)

    @property
    def contact_count(self) -> int:
        return len(self.names) + (0 if self.history is None else len(self.history))

    def has_column(self, name: str) -> bool:
        """Tell whether the catalog has this column."""
        return self.catalog is not None and self.catalog.has(name)

    def is_action(self, name: str) -> bool:
        """Tell whether an entry of `per` stands for the action itself."""
        return name == "action" or (self.catalog is not None and name == self.column)

    def split_per(self, per: Sequence[str]) -> PerColumns:
        of_actions = [name for name in per if self.is_action(name) or self.has_column(name)]
        return PerColumns([name for name in per if name not in of_actions], of_actions)

    @cached_property
    def known_names(self) -> list[str]:
        """List the options and then the catalog's other actions.

        Matching against all of them keeps an unused action from being taken for a look-alike.
        """
        listed = [] if self.catalog is None else self.catalog.labels(self.column).to_list()
        return list(dict.fromkeys([*self.options, *listed]))

    @cached_property
    def _index_of_names(self) -> LabelIndex:
        stored_as_numbers = self.catalog is not None and self.catalog.is_numeric(self.column)
        return LabelIndex.of(self.known_names, self.spelling, stored_as_numbers)

    def find_known(self, labels: pl.Series, place: str, numeric: bool) -> Ints:
        """Return each label's position among the `known_names`, or -1 for none."""
        return self._index_of_names.find(labels, place, numeric).position

    def find_options(
        self, labels: pl.Series, place: str, numeric: bool, rows: Ints | None = None
    ) -> LabelLookup:
        """Find the option that each label names. The position is -1 for none."""
        found = self._index_of_names.find(labels, place, numeric, rows)
        is_option = found.position < len(self.options)
        return found._replace(position=np.where(is_option, found.position, -1))

    def with_history(self, types: ContactTypes) -> "Actions":
        """Return the actions with the history's types of contact as further contacts."""
        history = types.table
        extended = replace(self, history=history, history_rows=types.rows)
        if self.catalog is None or self.catalog_row is None:
            return extended
        rows = np.full(len(history), -1)
        if history.has(self.column):
            rows = _positions(history.labels(self.column), self.catalog.labels(self.column))
        return replace(extended, catalog_row=np.r_[self.catalog_row, rows])

    def labels(self, name: str, needed_by: str) -> ColumnLabels:
        """Return each contact's label in a column.

        A history row's own label overrides the catalog's.
        """
        if self.catalog is None or self.catalog_row is None:
            raise InputError(f"{needed_by} names the column {name!r}, so it needs a `catalog`")
        require_columns([name], self.catalog.header, self.catalog.name)
        text = gather_catalog_rows(self.catalog.labels(name), self.catalog_row)
        if self.history is not None and self.history.has(name):
            text = self._with_history_values(text, self._history_labels(name))
        return ColumnLabels(
            text.alias(name), self.catalog.is_numeric(name), self.catalog.name, self.catalog.style
        )

    def _history_labels(self, name: str) -> pl.Series:
        """Return the history's labels in a column, with days written as the catalog writes them."""
        assert self.history is not None and self.catalog is not None
        labels = self.history.labels(name)
        if self.calendar is None or fold_name(name) != fold_name(self.calendar.column):
            return labels
        plain = self.calendar.as_text(self.calendar.catalog_days())
        is_first = plain.is_first_distinct() & plain.is_not_null()
        return labels.replace(plain.filter(is_first), self.catalog.labels(name).filter(is_first))

    def _with_history_values(self, from_catalog: pl.Series, from_history: pl.Series) -> pl.Series:
        planned = len(self.names)
        return pl.concat([from_catalog[:planned], from_history.fill_null(from_catalog[planned:])])

    def refuse_blanks(self, is_blank: Bools, name: str, needed_by: str) -> None:
        """Raise an error for the first contact that `is_blank` marks in the column `name`."""
        if not is_blank.any():
            return
        contact = first_true(is_blank)
        history_row = contact - len(self.names)
        if history_row >= 0 and self.history is not None:
            raise InputError(
                f"{self.history.place(history_row)}: {needed_by} needs this contact's {name!r}; "
                f"give that column, or a {self.column!r} that the catalog has"
            )
        assert self.catalog is not None and self.catalog_row is not None
        place = self.catalog.place(int(self.catalog_row[contact]), name)
        raise InputError(f"{place}: blank, but {needed_by} needs it")

    def select(self, selection: Selection, needed_by: str, warnings: list[str]) -> Bools:
        """Mark the contacts that a list of actions or a selector names. None selects them all.

        A selector maps columns of the catalog to conditions. `needed_by` names the rule in
        messages.
        """
        if selection is None:
            return np.ones(self.contact_count, bool)
        if not isinstance(selection, Mapping):
            self.require(selection, needed_by)
            named = self.action_numbers(needed_by)
            return np.isin(named, [self.index[name] for name in selection])
        return self._select_by_conditions(selection, needed_by, warnings)

    def _select_by_conditions(
        self, conditions: Mapping[str, Condition], needed_by: str, warnings: list[str]
    ) -> Bools:
        is_selected = np.ones(self.contact_count, bool)
        blanks = {}
        no_matches = []
        for column, condition in conditions.items():
            labels = self.labels(column, needed_by)
            distinct = labels.text.unique()
            findings = ConditionFindings(warnings=warnings)
            passed = passes(condition, labels._replace(text=distinct), findings)
            for missing in findings.missing if self.is_fresh_solve else ():
                no_matches.append(NoMatchError(f"{needed_by}: no action has {missing.phrase}"))
                if missing.has_look_alike:
                    raise InputError(no_matches[-1])
            passed = labels.text.replace_strict(distinct, passed, return_dtype=pl.Boolean)
            blanks[column] = passed.is_null().to_numpy()
            is_selected &= passed.fill_null(True).to_numpy()
        for column, blank in blanks.items():
            self.refuse_blanks(blank & is_selected, column, needed_by)
        if not is_selected.any() and self.is_fresh_solve and not no_matches:
            phrase = describe_conditions(conditions)
            no_matches.append(NoMatchError(f"{needed_by} selects nothing: no action's {phrase}"))
        warnings.extend(no_matches)
        return is_selected

    def action_numbers(self, needed_by: str) -> Ints:
        """Return each contact's action number, or -1 for a history row of no planned action."""
        planned = np.arange(len(self.names))
        if self.history is None:
            return planned
        if not self.history.has(self.column):
            is_history_row = np.arange(self.contact_count) >= len(planned)
            self.refuse_blanks(is_history_row, self.column, needed_by)
        return np.r_[planned, _positions(self.history.labels(self.column), pl.Series(self.names))]

    def require(self, names: Iterable[str], needed_by: str) -> None:
        """Raise an error unless every name is a single action."""
        for name in names:
            if name not in self.index or name in self.bundles:
                hint = did_you_mean(name, self.names)
                raise InputError(f"{needed_by}: unknown action {name!r}; {hint}")

    def slots(self, counted: Bools, per: Sequence[str], needed_by: str) -> Slots:
        """Group the `counted` contacts by `per`, which names the action or the catalog's columns.

        If `per` is empty, there is one slot.
        """
        columns = [name for name in per if not self.is_action(name)]
        is_per_action = any(map(self.is_action, per))
        labels = pl.DataFrame([self.labels(name, needed_by).text for name in columns])
        for column in labels:
            self.refuse_blanks(column.is_null().to_numpy() & counted, column.name, needed_by)

        if is_per_action:
            action = self.action_numbers(needed_by)
            counted = counted & (action >= 0)
        slot = np.where(counted, 0, -1)
        if not per or not counted.any():
            return Slots(slot, action=[None], labels=pl.DataFrame())
        if is_per_action:
            _, slot[counted] = np.unique(action[counted], return_inverse=True)
        else:
            slot[counted] = rank_rows(labels.filter(counted))

        _, first_of_slot = np.unique(slot[counted], return_index=True)
        first_contact = np.flatnonzero(counted)[first_of_slot]
        return Slots(
            of_action=slot,
            action=[self.names[contact] if is_per_action else None for contact in first_contact],
            labels=labels[first_contact] if columns else labels,
        )

    def days(self, counted: Bools, needed_by: str, key: str = "days") -> Ints:
        """Return each contact's day. A blank is an error if it is `counted`, and otherwise 0."""
        days = self.days_or_blanks(needed_by, key)
        self.refuse_blanks(days.is_null().to_numpy() & counted, days.name, needed_by)
        return days.fill_null(0).to_numpy()

    def days_or_blanks(self, needed_by: str, key: str = "days") -> pl.Series:
        """Return each contact's day, or null where it has none. Dates count from 1970."""
        if self.calendar is None or self.catalog_row is None:
            raise InputError(
                f"{needed_by} has `{key}`, so give a `catalog` and name its `day` column"
            )
        column = self.calendar.column
        days = gather_catalog_rows(self.calendar.catalog_days(), self.catalog_row)
        if self.history is not None and self.history.has(column):
            own_days = self.calendar.from_text(self.history.labels(column))
            days = self._with_history_values(days, own_days)
        return days.alias(column)

    @property
    def has_dates(self) -> bool:
        return self.calendar is not None and self.calendar.has_dates

    def as_stored(self, names: list[str]) -> pl.Series:
        """Return action names for a long list: whole numbers if all are numbers, or else text."""
        text = pl.Series(self.column, names, pl.String)
        if self.catalog is None or not pl.Series(self.options).str.contains(_WHOLE_NUMBER).all():
            return text
        stored = self.catalog.column(self.column).dtype
        if stored.is_integer():
            return text.cast(stored)
        has_no_types = self.catalog.lines is not None  # a text file stores no types
        return text.cast(pl.Int64) if has_no_types else text

    @property
    def as_labels(self) -> ColumnLabels:
        """Return the action names as a column, for matching the labels of a rule's table."""
        style = TableStyle(spellings={"action": self.spelling})
        return ColumnLabels(pl.Series("action", self.names), False, "the actions", style)


def _positions(labels: pl.Series, among: pl.Series) -> Ints:
    """Return each label's position in `among`, or -1. Both must use the same spellings."""
    numbers = np.arange(len(among))
    return labels.replace_strict(among, numbers, default=-1, return_dtype=pl.Int64).to_numpy()
