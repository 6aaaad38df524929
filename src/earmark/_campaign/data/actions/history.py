"""Match each earlier contact to its customer, its household, and the catalog's labels and days."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.days import gather_catalog_rows
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.households import find_ignoring_punctuation
from earmark._campaign.data.customers.ids import find_customers
from earmark._campaign.data.customers.joins import (
    Join,
    all_have_other_patterns,
    disguised_id_doubt,
    no_match_doubt,
)
from earmark._io.column_names import find_columns
from earmark._io.labels.index import LabelIndex
from earmark._io.labels.spelling import KnownLabels
from earmark._io.tables.table import Table
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Ints
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.formatting import counted


@dataclass(frozen=True)
class MatchedHistory:
    """A `MatchedHistory` holds the history's rows that some rule can count."""

    table: Table
    customer: Ints  # (rows,) the customer's input row, or -1 for someone else
    # This maps the number of each grid of households to each row's cell in it, or -1 for none.
    household: Mapping[int, Ints]

    def added_to(self, shards: Sharded[Shard]) -> Sharded[Shard]:
        """Return the parts' shards. The rules hold the contacts, so the shards need none."""
        return shards

    def household_representatives(
        self, households: Grid, covered: Bools, would_be_covered: Bools
    ) -> Ints:
        """Return the covered customer against whom each row counts in a household, or -1.

        A row normally counts against the customer who was contacted. If that person is held out or
        is no customer, it counts against another member of the household. Both masks have the shape
        (customers,), and `would_be_covered` includes those who are held out.
        """
        one_member = np.full(len(households.size) + 1, -1)  # the last entry stands for no household
        members = np.flatnonzero(covered)
        one_member[households.cell_of_customer[members]] = members
        representative = one_member[self.household[households.number]]
        is_customer = self.customer >= 0
        representative[is_customer & ~would_be_covered[self.customer]] = -1
        return np.where(is_customer & covered[self.customer], self.customer, representative)


class NonCustomerRows(NamedTuple):
    """`NonCustomerRows` says how rules treat contacts with people in no customer's household."""

    counted: bool  # whether some rule counts those rows
    skipped: bool  # whether some rule skips them


def match_history(
    table: Table,
    ids: LabelIndex,
    customers: str,
    households: Sequence[Grid],
    non_customers: NonCustomerRows,
    is_fresh_solve: bool,
    warnings: list[str],
    joins: list[Join],
) -> MatchedHistory:
    """Find the customer and the households of each row, and drop the rows that no rule counts.

    `customers` is the name of the customers' table. At stored prices the customers are a few of
    many, so rows about other people are expected.
    """
    id_column = ids.spelling.column
    found = find_customers(table, ids, id_column)
    warnings.extend(found.matches.warnings(table.column_place(id_column), ids.spelling))
    joins.append(Join(table.name, id_column, customers, found.matches))
    customer = found.position.astype(np.int64)

    cells = {
        grid.number: _households_of(table, customer, grid, warnings, joins) for grid in households
    }
    is_matched = np.any([customer >= 0, *(cell >= 0 for cell in cells.values())], axis=0)
    unlinked = [name for grid in households for name in grid.labels.columns if not table.has(name)]
    if non_customers.skipped and not is_matched.all():
        skipped = _SkippedRows(
            table, ids, customers, rows=np.flatnonzero(~is_matched), is_fresh_solve=is_fresh_solve
        )
        warnings.extend(filter(None, [skipped.doubt(unlinked) or skipped.warning()]))

    rows = np.flatnonzero(is_matched | non_customers.counted)
    return MatchedHistory(
        table.take(rows), customer[rows], {k: cell[rows] for k, cell in cells.items()}
    )


class _SkippedRows(NamedTuple):
    """`_SkippedRows` are the history's rows about no customer and no customer's household."""

    history: Table
    ids: LabelIndex
    customers: str
    rows: Ints
    is_fresh_solve: bool

    def doubt(self, unlinked: list[str]) -> DeferredError | None:
        """Return a doubt if these rows may concern a customer after all.

        `unlinked` lists the household columns that the history lacks.
        """
        spelling = self.ids.spelling
        others_allowed = spelling.allows_others
        place = self.history.column_place(spelling.column)
        strangers = self.history.ids(spelling.column).gather(self.rows)
        if not others_allowed and (doubt := self._doubt_about_ids(strangers, place)):
            return doubt
        if not unlinked or (others_allowed and self.is_fresh_solve):
            return None
        doubt_text = (
            f"{place}: {str(strangers[0])!r} is not in {self.customers}, but may share a household "
            f"with someone who is; give the history the column {unlinked[0]!r}"
        )
        if self.is_fresh_solve:
            doubt_text += f", or {spelling.advice_to_set('open')} to skip such rows"
        return DeferredError(doubt_text)

    def _doubt_about_ids(self, strangers: pl.Series, place: str) -> DeferredError | None:
        none_matches = len(self.rows) == len(self.history)
        if none_matches and (self.is_fresh_solve or all_have_other_patterns(strangers, self.ids)):
            examples = str(strangers[0]), str(self.ids.labels[0])
            spelling = self.ids.spelling
            return no_match_doubt(*examples, place, "the history", self.customers, spelling)
        return disguised_id_doubt(strangers, self.ids, place)

    def warning(self) -> str | None:
        """Warn if half of the rows or more are skipped. Every history has some former customers."""
        if not self.is_fresh_solve or self.ids.spelling.allows_others:
            return None
        if 2 * len(self.rows) < len(self.history):
            return None
        example = self.history.labels(self.ids.spelling.column)[int(self.rows[0])]
        return (
            f"{self.history.name}: rules on customers skip {counted(len(self.rows), 'row')} of "
            f"people who are not in {self.customers}, such as {example!r}"
        )


def _households_of(
    table: Table, customer: Ints, grid: Grid, warnings: list[str], joins: list[Join]
) -> Ints:
    """Return each row's cell in a grid of households, or -1.

    A customer's household comes from the customers' table. Anyone else's comes from the history, if
    it has the columns. Labels that differ only by full stops and commas match, unless the column's
    spelling is "exact".
    """
    of_customer = np.concatenate(grid.cells_ignoring_holdout.gather())
    cell = np.where(customer >= 0, of_customer[customer], -1)
    others = np.flatnonzero(customer < 0)
    columns = grid.labels.columns
    if not len(others) or not all(table.has(name) for name in columns):
        return cell

    their_rows = table.take(others)
    labels = []
    for name in columns:
        index = grid.column(name).label_index()
        place = table.column_place(name)
        written = their_rows.labels(name)
        found = index.find(written, place, table.is_numeric(name))
        warnings.extend(found.matches.warnings(place, index.spelling))
        joins.append(Join(table.name, name, grid.table_name, found.matches))
        position = found.position.copy()
        if index.spelling.strictness != "exact" and (is_unmatched := position < 0).any():
            unmatched = written.filter(is_unmatched)
            position[is_unmatched] = find_ignoring_punctuation(unmatched, index.labels)
        labels.append(index.at(position).alias(name))
    known = grid.labels.with_row_index("\0cell").unique(columns, keep="first")
    matched = pl.DataFrame(labels).join(known, on=columns, how="left", maintain_order="left")
    cell[others] = matched["\0cell"].cast(pl.Int64).fill_null(-1).to_numpy()
    return cell


def in_catalog_terms(
    history: MatchedHistory,
    actions: Actions,
    days: pl.Series | None,
    history_days: int,
    other_uses: Collection[str],
    warnings: list[str],
    joins: list[Join],
) -> MatchedHistory:
    """Spell the history's actions and labels as the catalog does, and put its days on one scale.

    `days` are the rows' own days, if the history has that column. `history_days` is the longest
    span for which a rule counts a contact. The columns in `other_uses` are known to hold no days.
    """
    table = history.table
    if (catalog := actions.catalog) is None:
        return history
    day_columns = [] if actions.calendar is None else [actions.calendar.column]
    shared = find_columns(table.header, catalog.header, catalog.name)
    for name in shared:
        is_day = name in find_columns(day_columns, catalog.header, catalog.name)
        if name == catalog.column(actions.column).name:
            table = _with_catalog_actions(table, actions, warnings, joins)
        elif catalog.style.holds_labels(name) and not is_day:
            table = _with_catalog_labels(table, catalog, name, warnings, joins)
    table = _with_catalog_days(table, actions, days, history_days, [*shared, *other_uses], warnings)
    return replace(history, table=table)


def _with_catalog_actions(
    table: Table, actions: Actions, warnings: list[str], joins: list[Join]
) -> Table:
    assert actions.catalog is not None
    column = actions.column
    catalog = actions.catalog
    index = LabelIndex(catalog.labels(column), actions.spelling, catalog.is_numeric(column))
    written = table.labels(column)
    place = table.column_place(column)
    found = index.find(written, place, table.is_numeric(column))
    warnings.extend(found.matches.warnings(place, actions.spelling))
    joins.append(Join(table.name, column, catalog.name, found.matches))
    return table.with_column(column, index.at(found.position).fill_null(written))


def _with_catalog_labels(
    table: Table, catalog: Table, name: str, warnings: list[str], joins: list[Join]
) -> Table:
    known = catalog.labels(name).drop_nulls().unique().sort()
    numeric = catalog.is_numeric(name)
    spelling = replace(catalog.style.spelling(name), known=KnownLabels(known.to_list(), numeric))
    found = LabelIndex(known, spelling, numeric).find(
        table.labels(name).drop_nulls(), table.column_place(name), table.is_numeric(name)
    )
    joins.append(Join(table.name, name, catalog.name, found.matches))
    return table.with_column(name, table.unified_labels(name, spelling, warnings))


def _with_catalog_days(
    table: Table,
    actions: Actions,
    days: pl.Series | None,
    history_days: int,
    other_uses: Collection[str],
    warnings: list[str],
) -> Table:
    """Write the history's own days in the form of `Calendar.as_text`.

    If the history has no column of days, check that no column holds days under another name.
    """
    if (calendar := actions.calendar) is None:
        return table
    if days is not None:
        if actions.is_fresh_solve:
            warnings.extend(calendar.out_of_reach_warnings(days, table, history_days))
        return table.with_column(calendar.column, calendar.as_text(days))

    catalog_row = actions.with_history(table).catalog_row
    assert catalog_row is not None
    assumed = gather_catalog_rows(calendar.catalog_days(), catalog_row[len(actions.names) :])
    explained = find_columns(other_uses, table.header, table.name)
    for column in table.frame:
        could_hold_days = column.dtype in (pl.String, pl.Date, pl.Datetime)
        if (could_hold_days or column.dtype.is_integer()) and column.name not in explained:
            calendar.check_other_header(table, column.name, assumed, warnings)
    return table
