"""Scores that come one row per customer and action, turned into one row per customer."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from earmark._base.errors import InputError, did_you_mean, some
from earmark._tables.labels import match
from earmark._tables.table import Table, first, found_columns, require_columns


def by_action(column: str, action: str) -> str:
    return f"{column} of {action}"


def widen(
    long: Table,
    id_column: str,
    action_column: str,
    actions: Sequence[str],
    scores: Sequence[str],
    customers: Table,
    warnings: list[str],
) -> Table:
    """`customers`, with a column for each score and action. A missing row leaves blanks."""
    require_columns([id_column, action_column], long.header, long.name)
    action = _actions(long, action_column, actions, warnings)
    row = match_rows(long, customers, id_column)
    if row.null_count():
        k = first(row.is_null())
        unknown = f"customer {long.labels(id_column)[k]!r} is not in {customers.name}"
        raise InputError(f"{long.place(k)}: {unknown}")
    again = (
        ~pl.DataFrame({"row": row, "action": action})
        .select(pl.struct(pl.all()).is_first_distinct() | pl.col("action").is_null())
        .to_series()
    )
    if again.any():
        k = first(again)
        pair = f"customer {long.labels(id_column)[k]!r} and action {action[k]!r}"
        raise InputError(f"{long.place(k)}: {pair} appear a second time")
    columns = []
    for score in scores:
        values = long.numbers(score)
        for name in actions:
            chosen = (action == name).fill_null(False)
            blank = pl.Series(by_action(score, name), dtype=pl.Float64)
            blank = blank.extend_constant(None, len(customers))
            columns.append(blank.scatter(row.filter(chosen), values.filter(chosen)))
    header = [*customers.header, *(column.name for column in columns)]
    return replace(customers, frame=customers.frame.hstack(columns), header=header)


def one_row_each(long: Table, id_column: str, traits: Sequence[str]) -> Table:
    """The customers of a long table, in order of first appearance."""
    ids = long.refuse_blanks(long.labels(id_column), id_column)
    columns = found_columns([id_column, *traits], long.header, long.name)
    leads = ids.is_first_distinct()
    for column in columns:
        pairs = pl.DataFrame({"id": ids, "value": long.frame[column]})
        changed = pairs.select(pl.struct(pl.all()).is_first_distinct()).to_series() & ~leads
        if changed.any():
            k = first(changed)
            raise InputError(
                f"{long.place(k, column)}: customer {ids[k]!r} had another value above"
            )
    lines = None if long.lines is None else long.lines[leads.to_numpy()]
    return replace(long, frame=long.frame[columns].filter(leads), lines=lines)


def match_rows(table: Table, other: Table, id_column: str) -> pl.Series:
    """For each row of `table`, the row of `other` with its id; null if there is none."""
    ids, known = (t.refuse_blanks(t.labels(id_column), id_column) for t in (table, other))
    if not (unique := known.is_first_distinct()).all():
        k = first(~unique)
        raise InputError(f"{other.place(k, id_column)}: the id {known[k]!r} appears a second time")
    rows = pl.DataFrame({"id": known}).with_row_index("row")

    def find(keys: pl.Series) -> pl.Series:
        return keys.to_frame("id").join(rows, on="id", how="left", maintain_order="left")["row"]

    row = find(ids)
    if row.null_count():
        numeric = any(t.column(id_column).dtype.is_numeric() for t in (table, other))
        row = find(pl.Series(match(ids.to_list(), known, numeric), dtype=pl.String))
    return row


def _actions(long: Table, column: str, actions: Sequence[str], warnings: list[str]) -> pl.Series:
    labels = long.refuse_blanks(long.labels(column), column)
    found = labels.unique().sort().to_list()
    spelling = dict(
        zip(found, match(found, actions, long.column(column).dtype.is_numeric()), strict=True)
    )
    for action in set(actions) - set(spelling.values()):
        raise InputError(
            f"{long.name}: no row has action {action!r}; {did_you_mean(action, found)}"
        )
    if others := [repr(label) for label, action in spelling.items() if action is None]:
        warnings.append(f"{long.name}: rows for {some(others)} are not used: not in `actions`")
    return labels.replace_strict(spelling, return_dtype=pl.String)
