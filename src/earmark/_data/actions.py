"""The actions, what the catalog says of them, and the earlier contacts that it describes too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from earmark._base import limits
from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean
from earmark._data.segments import rank_rows
from earmark._data.selectors import Labels, Test, describe, passes
from earmark._tables.labels import look_alikes, match
from earmark._tables.numbers import Style
from earmark._tables.table import Table, find_column, first, require_columns

Selection = Sequence[str] | Mapping[str, Test] | None


class Slots(NamedTuple):
    """The actions that a rule counts, in the groups for which it holds apart."""

    of_action: Array  # -1 if not counted
    action: list[str | None]  # slots: its action, if the rule holds for each action
    labels: pl.DataFrame  # slots x the catalog's columns in `per`

    @property
    def number(self) -> int:
        return len(self.action)

    def name(self, slot: int) -> str:
        """Such as "email" or "day 12"; empty where all actions count together."""
        labels = self.labels.row(slot, named=True) if self.labels.width else {}
        return self.action[slot] or ", ".join(f"{c} {label}" for c, label in labels.items())


@dataclass(frozen=True)
class Actions:
    """A *contact* is an action or, after `with_history`, one of the history's rows that follow."""

    names: list[str]
    bundles: dict[str, list[str]]
    column: str  # that names actions in tables
    day_column: str | None = None
    catalog: Table | None = None
    catalog_row: Array | None = None  # contacts; -1 for one that the catalog lacks
    history: Table | None = None

    @property
    def options(self) -> list[str]:
        return [*self.names, *self.bundles]

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.options)}

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Options x actions."""
        parts = [[name] for name in self.names] + list(self.bundles.values())
        action = [self.index[name] for part in parts for name in part]
        start = np.cumsum([0, *map(len, parts)])
        return sparse.csr_array(
            (np.ones(len(action)), action, start), (len(parts), len(self.names))
        )

    @property
    def contacts(self) -> int:
        return len(self.names) + (0 if self.history is None else len(self.history))

    def has(self, name: str) -> bool:
        return self.catalog is not None and self.catalog.has(name)

    def is_action(self, name: str) -> bool:
        """Whether an entry of `per` stands for the action itself."""
        return name == "action" or (self.catalog is not None and name == self.column)

    def with_history(self, history: Table) -> "Actions":
        rows = np.full(len(history), -1)
        if self.catalog is None or self.catalog_row is None:
            return replace(self, history=history)
        if history.has(self.column):
            rows = _rows_of(history, self.column, self.catalog.labels(self.column).to_list())
        return replace(self, history=history, catalog_row=np.r_[self.catalog_row, rows])

    def labels(self, name: str, needed_by: str) -> Labels:
        """By contact. A history row's own value comes before the catalog's."""
        if self.catalog is None or self.catalog_row is None:
            raise InputError(f"{needed_by} names the column {name!r}, so it needs a `catalog`")
        require_columns([name], self.catalog.header, self.catalog.name)
        known = self.catalog.labels(name)
        numeric = self.catalog.column(name).dtype.is_numeric()
        text = known.gather(pl.Series(self.catalog_row).replace(-1, None))
        if self.history is not None and self.history.has(name):
            own, count = self.history.labels(name), len(self.names)
            distinct = own.drop_nulls().unique().to_list()
            loosely = numeric or self.history.column(name).dtype.is_numeric()
            spelt = match(distinct, known.drop_nulls(), loosely)
            own = own.replace({a: b for a, b in zip(distinct, spelt, strict=True) if b} or {"": ""})
            text = pl.concat([text[:count], own.fill_null(text[count:])])
        return Labels(text.alias(name), numeric, self.catalog.name, self.catalog.style)

    def refuse_blanks(self, blank: Array, name: str, needed_by: str) -> None:
        if not blank.any():
            return
        k, count = int(blank.argmax()), len(self.names)
        if k >= count and self.history is not None:
            raise InputError(
                f"{self.history.place(k - count)}: {needed_by} needs this contact's {name!r}; "
                f"give that column, or a {self.column!r} that the catalog has"
            )
        assert self.catalog is not None and self.catalog_row is not None
        place = self.catalog.place(int(self.catalog_row[k]), name)
        raise InputError(f"{place}: blank, but {needed_by} needs it")

    def select(self, chosen: Selection, needed_by: str, warnings: list[str]) -> Array:
        """By contact, whether a list of actions or a selector names it."""
        if chosen is None:
            return np.ones(self.contacts, bool)
        if not isinstance(chosen, Mapping):
            self.require(chosen, needed_by)
            named = self.action_labels(needed_by)
            return np.isin(named, [self.index[name] for name in chosen])
        inside, blanks = np.ones(self.contacts, bool), {}
        for column, test in chosen.items():
            labels, missing = self.labels(column, needed_by), list[str]()
            distinct = labels.text.unique()
            found = passes(test, labels._replace(text=distinct), missing)
            tables = labels.table + ("" if self.history is None else f" and {self.history.name}")
            warnings += [line for line in look_alikes(distinct, tables) if line not in warnings]
            if missing:
                raise InputError(f"{needed_by}: no action has {missing[0]}")
            found = labels.text.replace_strict(distinct, found, return_dtype=pl.Boolean)
            blanks[column] = found.is_null().to_numpy()
            inside &= found.fill_null(True).to_numpy()
        for column, blank in blanks.items():
            self.refuse_blanks(blank & inside, column, needed_by)
        if not inside.any():
            warnings.append(f"{needed_by} selects nothing: no action's {describe(chosen)}")
        return inside

    def action_labels(self, needed_by: str) -> Array:
        """By contact, its number among the actions; -1 for an earlier one that is none of them."""
        own = np.arange(len(self.names))
        if self.history is None:
            return own
        if not self.history.has(self.column):
            self.refuse_blanks(np.arange(self.contacts) >= len(own), self.column, needed_by)
        return np.r_[own, _rows_of(self.history, self.column, self.names)]

    def require(self, names: Any, needed_by: str) -> None:
        for name in names:
            if self.index.get(name, len(self.names)) >= len(self.names):
                hint = did_you_mean(name, self.names)
                raise InputError(f"{needed_by}: unknown action {name!r}; {hint}")

    def slots(self, counted: Array, per: Sequence[str], needed_by: str) -> Slots:
        """`per` names the action itself or the catalog's columns. With none, there is one slot."""
        columns = [name for name in per if not self.is_action(name)]
        labels = pl.DataFrame([self.labels(name, needed_by).text for name in columns])
        for column in labels:
            self.refuse_blanks(column.is_null().to_numpy() & counted, column.name, needed_by)
        slot = np.where(counted, 0, -1)
        if len(columns) < len(per):
            named = self.action_labels(needed_by)
            counted = counted & (named >= 0)
            slot[~counted] = -1
            slot[counted] = np.unique(named[counted], return_inverse=True)[1]
        elif columns and counted.any():
            slot[counted] = rank_rows(labels.filter(counted))
        if not per or not counted.any():
            return Slots(slot, [None], pl.DataFrame())
        lead = np.flatnonzero(counted)[np.unique(slot[counted], return_index=True)[1]]
        action = [self.names[k] if len(columns) < len(per) else None for k in lead]
        return Slots(slot, action, labels[lead] if columns else labels)

    def days(self, counted: Array, needed_by: str) -> Array:
        """By contact; dates count from 1970."""
        if self.day_column is None or self.catalog is None:
            raise InputError(
                f"{needed_by} has `days`, so give a `catalog` and name its `day` column"
            )
        labels = self.labels(self.day_column, needed_by)
        self.refuse_blanks(labels.text.is_null().to_numpy() & counted, self.day_column, needed_by)
        if self.history is not None:
            labels = labels._replace(table=f"{labels.table} or {self.history.name}")
        distinct = labels._replace(text=labels.text.unique().drop_nulls())
        if self.dated:
            days = distinct.dates().cast(pl.Int64)
        else:
            days = distinct.numbers()
            _refuse_odd_days(days, distinct)
        return labels.text.replace_strict(distinct.text, days, default=0).cast(pl.Int64).to_numpy()

    @property
    def dated(self) -> bool:
        if self.catalog is None or self.day_column is None:
            return False
        return bool(self.catalog.labels(self.day_column).str.contains(r"\d[-/.]\d+[-/.]\d").any())

    def as_stored(self, names: list[str]) -> pl.Series:
        """Names for a long list: whole numbers if every action is one, and else text."""
        text = pl.Series(self.column, names, pl.String)
        stored = None if self.catalog is None else self.catalog.column(self.column).dtype
        if stored is None or not pl.Series(self.options).str.contains(r"^(0|[1-9]\d{0,17})$").all():
            return text
        if stored.is_integer():
            return text.cast(stored)
        return text if self.catalog is None or self.catalog.lines is None else text.cast(pl.Int64)

    @property
    def as_labels(self) -> Labels:
        return Labels(pl.Series("action", self.names), False, "the actions", Style())


def _refuse_odd_days(days: pl.Series, labels: Labels) -> None:
    where = f"{labels.table}, column {labels.text.name!r}"
    if (odd := days.is_null() | (days % 1 != 0) | (days.abs() > 2**30)).any():
        raise InputError(f"{where}: {labels.text[first(odd)]!r} is not a whole number or a date")
    if len(days) and days.is_between(19_000_101, 22_001_231).all():
        raise InputError(f"{where}: write {labels.text[0]} as a date, like 2027-03-31")


def _rows_of(table: Table, column: str, known: Sequence[str]) -> Array:
    """Where each of a table's labels is among the known ones, or -1."""
    labels = table.labels(column)
    distinct, index = labels.drop_nulls().unique().to_list(), {n: k for k, n in enumerate(known)}
    spelt = match(distinct, known, table.column(column).dtype.is_numeric())
    rows = [-1 if name is None else index[name] for name in spelt]
    return labels.replace_strict(distinct, rows, default=-1, return_dtype=pl.Int64).to_numpy()


def read_actions(
    names: Sequence[str] | None,
    bundles: dict[str, list[str]],
    column: str,
    day: str | None,
    catalog: Table | None,
) -> Actions:
    if catalog is None:
        return Actions(list(names or ()), bundles, column, day)
    require_columns([column, *filter(None, [day])], catalog.header, catalog.name)
    labels = catalog.refuse_blanks(catalog.labels(column), column)
    if (again := ~labels.is_first_distinct()).any():
        place = catalog.place(first(again), column)
        raise InputError(f"{place}: the action {labels[first(again)]!r} appears a second time")
    known = labels.to_list()
    rows = np.arange(len(known))
    if names is not None:
        listed = Table(pl.DataFrame({column: names}), "", [column], Style())
        rows = _rows_of(listed, column, known)
        for name in np.array(names)[rows < 0].tolist():
            raise InputError(f"{catalog.name} has no action {name!r}; {did_you_mean(name, known)}")
    what = f"{catalog.name} has too many actions"
    limits.require(len(rows) + len(bundles), limits.OPTIONS, what, "list fewer in `actions`")
    actions = Actions(list(names or known), bundles, column, day, catalog, rows)
    for label, parts in bundles.items():
        actions.require(parts, f"bundle {label!r}")
        if find_column(label, actions.names, catalog.name):
            raise InputError(f"{label!r} names both an action and a bundle")
    return actions
