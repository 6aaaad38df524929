"""Write the history's types of contact in the catalog's labels, and on its scale of days."""

from collections.abc import Collection
from dataclasses import replace

import polars as pl

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.contact_types import ContactTypes
from earmark._campaign.data.actions.days import gather_catalog_rows
from earmark._campaign.data.customers.joins import Join
from earmark._io.column_names import find_columns
from earmark._io.labels.index import LabelIndex
from earmark._io.labels.spelling import KnownLabels
from earmark._io.labels.unifying import unify_spellings
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Ints


def in_catalog_terms(
    types: ContactTypes,
    actions: Actions,
    days: pl.Series | None,
    history_days: int,
    other_uses: Collection[str],
    warnings: list[str],
    joins: list[Join],
) -> ContactTypes:
    """Spell the history's actions and labels as the catalog does, and put its days on one scale.

    `days` are the types' own days, if the history has that column. `history_days` is the longest
    span for which a rule counts a contact. The columns in `other_uses` are known to hold no days.
    """
    table = types.table
    if (catalog := actions.catalog) is None:
        return types
    day_columns = [] if actions.calendar is None else [actions.calendar.column]
    shared = find_columns(table.header, catalog.header, catalog.name)
    for name in shared:
        is_day = name in find_columns(day_columns, catalog.header, catalog.name)
        if name == catalog.column(actions.column).name:
            table = _with_catalog_actions(table, types.rows, actions, warnings, joins)
        elif catalog.style.holds_labels(name) and not is_day:
            table = _with_catalog_labels(table, types.rows, catalog, name, warnings, joins)
    types = types._replace(table=table)
    table = _with_catalog_days(types, actions, days, history_days, [*shared, *other_uses], warnings)
    return types._replace(table=table)


def _with_catalog_actions(
    table: Table, rows: Ints, actions: Actions, warnings: list[str], joins: list[Join]
) -> Table:
    assert actions.catalog is not None
    column = actions.column
    catalog = actions.catalog
    index = LabelIndex(catalog.labels(column), actions.spelling, catalog.is_numeric(column))
    written = table.labels(column)
    place = table.column_place(column)
    found = index.find(written, place, table.is_numeric(column), rows)
    warnings.extend(found.matches.warnings(place, actions.spelling))
    joins.append(Join(table.name, column, catalog.name, found.matches))
    return table.with_column(column, index.at(found.position).fill_null(written))


def _with_catalog_labels(
    table: Table, rows: Ints, catalog: Table, name: str, warnings: list[str], joins: list[Join]
) -> Table:
    known = catalog.labels(name).drop_nulls().unique().sort()
    numeric = catalog.is_numeric(name)
    spelling = replace(catalog.style.spelling(name), known=KnownLabels(known.to_list(), numeric))
    written = table.labels(name)
    place = table.column_place(name)
    found = LabelIndex(known, spelling, numeric).find(
        written.drop_nulls(), place, table.is_numeric(name), rows[written.is_not_null().to_numpy()]
    )
    joins.append(Join(table.name, name, catalog.name, found.matches))
    unified = unify_spellings(written, spelling, place, warnings, rows, table.is_numeric(name))
    return table.with_column(name, unified)


def _with_catalog_days(
    types: ContactTypes,
    actions: Actions,
    days: pl.Series | None,
    history_days: int,
    other_uses: Collection[str],
    warnings: list[str],
) -> Table:
    """Write the history's own days in the form of `Calendar.as_text`.

    If the history has no column of days, check that no column holds days under another name.
    """
    table = types.table
    if (calendar := actions.calendar) is None:
        return table
    if days is not None:
        if actions.is_fresh_solve:
            warnings.extend(calendar.out_of_reach_warnings(days, table, history_days))
        return table.with_column(calendar.column, calendar.as_text(days))

    catalog_row = actions.with_history(types).catalog_row
    assert catalog_row is not None
    assumed = gather_catalog_rows(calendar.catalog_days(), catalog_row[len(actions.names) :])
    explained = find_columns(other_uses, table.header, table.name)
    for column in table.frame:
        if could_hold_days(column) and column.name not in explained:
            calendar.check_other_header(table, column.name, assumed, warnings)
    return table


def could_hold_days(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Date, pl.Datetime) or column.dtype.is_integer()
