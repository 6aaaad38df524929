"""Scores with one row per customer and action. Rows go to their customer's part, never widened."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Array, run_starts
from earmark._base.errors import InputError, did_you_mean, some
from earmark._data.actions import Actions
from earmark._data.ids import IdIndex, comparable
from earmark._data.parts import Part, load, row_place
from earmark._engine.spread import Spread
from earmark._tables.labels import as_text, match
from earmark._tables.table import Table, first, found_columns


class ScoreRows(NamedTuple):
    customer: Array  # within the customer's part
    option: Array
    row: Array  # in the scores
    values: Array  # columns x rows


def finite_numbers(table: Table, name: str) -> Array:
    """NaN for a blank."""
    values = table.numbers(name)
    if max(abs(float(v or 0)) for v in (values.min(), values.max())) > limits.LARGEST:  # type: ignore[arg-type]
        place = table.place(int(values.abs().arg_max() or 0), name)
        raise InputError(
            f"{place}: numbers beyond {limits.LARGEST:g} count as infinity, which is not allowed"
        )
    return values.to_numpy()


def customers_of(scores: Spread[Part], id_column: str, traits: Sequence[str]) -> Table:
    """The customers of a long table, in order of first appearance."""
    found = scores.map(_one_row_each, id_column, traits)
    frame = pl.concat([table.frame for table in found], how="vertical_relaxed")
    lines = np.concatenate([table.lines for table in found])
    return _one_row_each(replace(found[0], frame=frame, lines=lines), id_column, traits)


def _one_row_each(part: Part, id_column: str, traits: Sequence[str]) -> Table:
    table = load(part, [id_column, *traits]).only([id_column, *traits])
    ids = comparable(table, id_column)
    leads = ids.is_first_distinct()
    for column in found_columns(set(traits) - {id_column}, table.header, table.name):
        pairs = pl.DataFrame({"id": ids, "value": table.frame[column]})
        if (changed := pairs.select(pl.struct(pl.all()).is_first_distinct())[:, 0] & ~leads).any():
            place, who = table.place(first(changed), column), str(ids[first(changed)])
            raise InputError(f"{place}: customer {who!r} had another value above")
    return table.take(np.flatnonzero(leads.to_numpy()))


def route_scores(
    scores: Spread[Part],
    name: str,
    customers: Sequence[Part],
    index: IdIndex,
    id_column: str,
    actions: Actions,
    columns: Sequence[str],
    wanted: Sequence[str],
    warnings: list[str],
) -> list[Spread[ScoreRows | None]]:
    """Each part of the customers' rows. Without a catalog, each `wanted` option must have some."""
    stored = pl.concat(scores.map(_distinct, actions.column)).unique().sort()
    found = as_text(stored, f"{name}, column {actions.column!r}").to_list()
    spelt = match(found, actions.options, stored.dtype.is_numeric())
    if actions.catalog is None or not any(spelt):
        for action in (action for action in wanted if action not in spelt):
            raise InputError(f"{name}: no row has action {action!r}; {did_you_mean(action, found)}")
    if others := [repr(label) for label, hit in zip(found, spelt, strict=True) if hit is None]:
        where = "`actions`" if actions.catalog is None else f"`actions` or {actions.catalog.name}"
        warnings.append(f"{name}: rows for {some(others)} are not used: not in {where}")
    numbers = pl.Series([actions.index.get(label or "", -1) for label in spelt], dtype=pl.Int16)
    edges = np.array([part.offset for part in customers])
    known = (scores.share(index), edges, customers[0].name)
    return scores.route(_split, len(customers), *known, id_column, stored, numbers, columns)


def _distinct(part: Part, column: str) -> pl.Series:
    table = load(part, [column])
    return table.refuse_blanks(_action_column(table, column), column).unique()


def _action_column(table: Table, column: str) -> pl.Series:
    stored = table.column(column)
    return (stored if stored.dtype.is_integer() else table.labels(column)).alias(column)


def _split(
    part: Part,
    index: IdIndex,
    edges: Array,
    customers: str,
    id_column: str,
    labels: pl.Series,
    numbers: pl.Series,
    columns: Sequence[str],
) -> dict[int, ScoreRows]:
    table = load(part, [id_column, labels.name, *columns])
    customer = index.find(table, id_column)
    if (unknown := customer < 0).any():
        k = int(unknown.argmax())
        who = table.labels(id_column)[k]
        raise InputError(f"{table.place(k)}: customer {who!r} is not in {customers}")
    option = _action_column(table, labels.name).replace_strict(labels, numbers).to_numpy()
    values = np.array([finite_numbers(table, name) for name in columns]).reshape(
        len(columns), len(table)
    )
    rows = ScoreRows(customer, option, table.offset + np.arange(len(table)), values)
    if (option < 0).any() or (customer[1:] < customer[:-1]).any():
        used = np.flatnonzero(option >= 0)
        order = used[np.argsort(customer[used])]
        rows = ScoreRows(*(field.take(order, axis=-1) for field in rows))
    cuts = np.r_[np.searchsorted(rows.customer, edges), len(rows.row)]
    pieces = {}
    for target in np.flatnonzero(np.diff(cuts)).tolist():
        own = ScoreRows(*(field[..., cuts[target] : cuts[target + 1]] for field in rows))
        pieces[target] = own._replace(customer=(own.customer - edges[target]).astype(np.int32))
    return pieces


def join_scores(
    pieces: Sequence[ScoreRows | None], columns: int, scores: Part, id_column: str, actions: Actions
) -> ScoreRows:
    """One part's rows, in order of customer and option."""
    none = ScoreRows(
        np.empty(0, np.int32), np.empty(0, np.int16), np.empty(0, int), np.empty((columns, 0))
    )
    fields = zip(none, *filter(None, pieces), strict=True)
    rows = ScoreRows(*(np.concatenate(field, axis=-1) for field in fields))
    key = rows.customer.astype(np.int64) << 16 | rows.option
    if (key[1:] > key[:-1]).all():
        return rows
    order = np.argsort(key, kind="stable")
    if len(runs := run_starts(key[order])) <= len(key):
        again = runs[:-1][np.diff(runs) > 1][0]
        row = int(np.sort(rows.row[order[again : again + 2]])[1])
        who = load(scores.slice(row, 1), [id_column]).labels(id_column)[0]
        pair = f"customer {who!r} and action {actions.options[rows.option[order[again]]]!r}"
        raise InputError(f"{row_place(scores, row)}: {pair} appear a second time")
    return ScoreRows(*(field.take(order, axis=-1) for field in rows))
