"""Read *long scores*, which have one row for each customer and action.

Each row is sent to the part that holds its customer. The table is never widened to a column for
each action.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.ids import ShardedLookup
from earmark._campaign.data.customers.joins import Join
from earmark._campaign.data.customers.parts import Part, concat_tables, load_part, row_place
from earmark._campaign.data.scores.pair_formulas import PairFormulas
from earmark._io.column_names import find_columns
from earmark._io.formulas.computed_columns import split_undefined
from earmark._io.formulas.formula import stored_columns
from earmark._io.labels.normal_forms import canonical_forms, identity_forms, loose_forms
from earmark._io.labels.text import to_labels
from earmark._io.tables.table import Table, first_true_row
from earmark._optimizer.problem.shard import OPTION_BITS
from earmark._runtime import limits
from earmark._runtime.arrays import Ints, first_true
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError, did_you_mean
from earmark._runtime.formatting import short_list
from earmark._runtime.hashing import factorize


class ScoreRows(NamedTuple):
    """`ScoreRows` are some rows of long scores, matched to their customers and options."""

    # (rows,) This is the customer's input row. After `join_scores` it is their row in their part.
    customer: Ints
    option: Ints  # (rows,)
    row: Ints  # (rows,) the row in the table of scores
    # Each column has one series (rows,). These share the table's memory until a shard is built.
    values: list[pl.Series]

    def take(self, rows: Ints | slice) -> "ScoreRows":
        values = [column[rows] for column in self.values]
        return ScoreRows(self.customer[rows], self.option[rows], self.row[rows], values)

    @classmethod
    def concat(cls, pieces: Sequence["ScoreRows"]) -> "ScoreRows":
        by_column = zip(*(piece.values for piece in pieces), strict=True)
        return cls(
            customer=np.concatenate([piece.customer for piece in pieces]),
            option=np.concatenate([piece.option for piece in pieces]),
            row=np.concatenate([piece.row for piece in pieces]),
            values=[pl.concat(column, rechunk=False) for column in by_column],
        )


def finite_numbers(table: Table, name: str) -> pl.Series:
    """Read numbers, with null for a blank. A computed column has infinity where it is undefined."""
    table, undefined = split_undefined(table, name)
    values = table.numbers(name)
    extremes = pl.Series([values.min(), values.max()], dtype=pl.Float64)
    if (extremes.abs() > limits.LARGEST).any():
        place = table.place(int(values.abs().arg_max() or 0), name)
        raise InputError(
            f"{place}: numbers beyond {limits.LARGEST:g} count as infinity, which is not allowed"
        )
    return values if undefined is None else values.set(undefined, np.inf)


def customers_of(scores: Sharded[Part], id_column: str, attribute_columns: Sequence[str]) -> Table:
    """Return a table of the customers in long scores, in order of first appearance."""
    by_part = scores.map(first_row_by_customer, id_column, attribute_columns)
    return first_row_by_customer(concat_tables(by_part), id_column, attribute_columns)


def first_row_by_customer(part: Part, id_column: str, attribute_columns: Sequence[str]) -> Table:
    """Return each customer's first row. It is an error if a later row describes them otherwise."""
    table = load_part(part, [id_column, *attribute_columns]).only([id_column, *attribute_columns])
    ids = identity_forms(table.ids(id_column), table.style.spelling(id_column))
    is_first = _is_first_distinct(ids)
    for column in find_columns(set(attribute_columns) - {id_column}, table.header, table.name):
        if column == table.column(id_column).name:
            continue
        changed = _is_new_value(ids, table.frame[column]) & ~is_first
        if changed.any():
            is_exact = table.style.spelling(column).strictness == "exact"
            forms = canonical_forms if is_exact else loose_forms
            changed = _is_new_value(ids, forms(table.labels(column))) & ~is_first
        if changed.any():
            row = first_true_row(changed)
            who = table.labels(id_column)[row]
            raise InputError(
                f"{table.place(row, column)}: customer {who!r} had another value above"
            )
    return table.take(np.flatnonzero(is_first.to_numpy()))


def _is_first_distinct(ids: pl.Series) -> pl.Series:
    """Mark each id's first row.

    Rows of one id are mostly adjacent, so only run starts are hashed.
    """
    starts_run = ids.ne_missing(ids.shift()).to_numpy()
    is_first = np.zeros(len(ids), bool)
    is_first[starts_run] = ids.filter(starts_run).is_first_distinct().to_numpy()
    return pl.Series(is_first)


def _is_new_value(ids: pl.Series, values: pl.Series) -> pl.Series:
    """Mark the first row of each combination of id and value."""
    pairs = pl.DataFrame({"id": ids, "value": values})
    return pairs.select(pl.struct(pl.all()).is_first_distinct()).to_series()


@dataclass(frozen=True)
class LongScores:
    """`LongScores` are a table of long scores, and its parts on the engine."""

    table: Part
    parts: Sharded[Part]
    id: str


def check_score_customers(
    scores: LongScores,
    found: ShardedLookup,
    customers: Part,
    warnings: list[str],
    joins: list[Join],
) -> None:
    """Report how the rows' ids matched. An id that is not in the table `customers` is an error."""
    if found.matches.unmatched:
        row = min(np.concatenate(scores.parts.map(_first_unmatched_row, found.position)).tolist())
        table = load_part(scores.table.slice(row, 1), [scores.id])
        stranger = table.labels(scores.id)[0]
        raise InputError(f"{table.place(0)}: customer {stranger!r} is not in {customers.name}")
    place = f"{scores.table.name}, column {scores.id!r}"
    warnings.extend(found.matches.warnings(place, customers.style.spelling(scores.id)))
    joins.append(Join(scores.table.name, scores.id, customers.name, found.matches))


def _first_unmatched_row(part: Part, customer: Ints) -> Ints:
    return part.offset + np.flatnonzero(customer < 0)[:1]


class _PartActions(NamedTuple):
    """`_PartActions` number the distinct action labels in one part of the scores."""

    counts: pl.DataFrame  # each distinct `label`, and the number of `rows` that have it
    label: Ints  # (rows,) each row's position in `counts`


def find_score_options(
    scores: LongScores,
    actions: Actions,
    required: Sequence[str],
    warnings: list[str],
    joins: list[Join],
) -> Sharded[Ints]:
    """Return each row's option, or -1. Without a catalog, each `required` option must have rows."""
    name = scores.table.name
    numbered = scores.parts.persist(_number_actions, actions.column)
    counts = pl.concat(numbered.map(_counts_of)).group_by("label").sum().sort("label")
    stored = counts["label"].alias(actions.column)
    place = f"{name}, column {actions.column!r}"
    labels = to_labels(stored, place)
    found = actions.find_options(
        labels, place, stored.dtype.is_numeric(), counts["rows"].to_numpy()
    )
    is_used = found.position >= 0

    options = actions.options
    scored = {options[option] for option in found.position[is_used]}
    if actions.catalog is None or not is_used.any():
        for action in required:
            if action not in scored:
                hint = did_you_mean(action, labels)
                raise InputError(f"{name}: no row has action {action!r}; {hint}")
    is_unknown = ~is_used & (actions.find_known(labels, place, stored.dtype.is_numeric()) < 0)
    if is_unknown.any():
        unknown = labels.filter(is_unknown)
        _refuse_misnamed(unknown, [action for action in required if action not in scored], name)
        where = "`actions`" if actions.catalog is None else actions.catalog.name
        warnings.append(
            f"{name}: rows for {short_list(map(repr, unknown))} are not used: not in {where}"
        )
    warnings.extend(found.matches.warnings(place, actions.spelling))
    joins.append(Join(name, actions.column, "the actions", found.matches))
    return numbered.persist(_options_of_rows, stored, pl.Series(found.position, dtype=pl.Int16))


def _refuse_misnamed(unknown: pl.Series, unscored: list[str], scores: str) -> None:
    """Refuse scores for an unknown action if a known action has no scores.

    The two names probably mean the same action.
    """
    if unscored:
        raise InputError(
            f"{scores} has no row for the action {short_list(map(repr, unscored))}, and rows for "
            f"{short_list(map(repr, unknown))}, which the catalog lacks; give each action one "
            "name in both tables, or list the ones to use in `actions`"
        )


def _number_actions(part: Part, column: str) -> _PartActions:
    table = load_part(part, [column])
    stored = table.refuse_blanks(_action_column(table, column), column)
    label, representative = factorize(stored.hash().to_numpy(writable=True))
    rows = np.bincount(label, minlength=len(representative))
    return _PartActions(pl.DataFrame({"label": stored.gather(representative), "rows": rows}), label)


def _counts_of(actions: _PartActions) -> pl.DataFrame:
    return actions.counts


def _options_of_rows(actions: _PartActions, labels: pl.Series, options: pl.Series) -> Ints:
    return actions.counts["label"].replace_strict(labels, options).to_numpy().take(actions.label)


def _action_column(table: Table, column: str) -> pl.Series:
    stored = table.column(column)
    return (stored if stored.dtype.is_integer() else table.labels(column)).alias(column)


def route_scores(
    scores: LongScores,
    customers: Sharded[Ints],
    options: Sharded[Ints],
    customer_parts: Sequence[Part],
    columns: Sequence[str],
    formulas: PairFormulas,
) -> list[Sharded[ScoreRows | None]]:
    """Send each row to its customer's part.

    The result has an entry for each part of the scores, which holds its rows by part of the
    customers.
    """
    first_rows = np.array([part.offset for part in customer_parts], np.int32)
    shared = scores.parts.broadcast(formulas)
    targets = len(customer_parts)
    return scores.parts.shuffle(
        _split_by_customer_part, targets, customers, options, first_rows, columns, shared
    )


def _split_by_customer_part(
    part: Part,
    customer: Ints,
    option: Ints,
    first_rows: Ints,
    columns: Sequence[str],
    formulas: PairFormulas,
) -> dict[int, ScoreRows]:
    """Read one part of the scores, and split its rows by the part of their customers."""
    table = load_part(part, stored_columns(columns, formulas.formulas))
    table = formulas.added_to(table, customer, option)
    end_row = table.offset + len(table)
    row_type = np.int32 if end_row <= np.iinfo(np.int32).max else np.int64
    rows = ScoreRows(
        customer=customer,
        option=option,
        row=np.arange(table.offset, end_row, dtype=row_type),
        values=[finite_numbers(table, name) for name in columns],
    )
    if (rows.option < 0).any() or (rows.customer[1:] < rows.customer[:-1]).any():
        used = np.flatnonzero(rows.option >= 0)
        rows = rows.take(used[np.argsort(rows.customer[used])])
    boundaries = np.r_[np.searchsorted(rows.customer, first_rows), len(rows.row)]
    return {
        target: rows.take(slice(boundaries[target], boundaries[target + 1]))
        for target in np.flatnonzero(np.diff(boundaries)).tolist()
    }


def join_scores(
    pieces: Sequence[ScoreRows | None],
    first_customer: int,
    columns: int,
    scores: Part,
    id_column: str,
    actions: Actions,
) -> ScoreRows:
    """Join the rows that one part of the customers received, in order of customer and option."""
    no_rows = ScoreRows(
        customer=np.empty(0, np.int32),
        option=np.empty(0, np.int16),
        row=np.empty(0, np.int32),
        values=[pl.Series(dtype=pl.Float64)] * columns,
    )
    rows = ScoreRows.concat([no_rows, *filter(None, pieces)])
    rows.customer[:] -= first_customer
    has_later_customer = rows.customer[1:] > rows.customer[:-1]
    has_same_customer = rows.customer[1:] == rows.customer[:-1]
    if np.all(has_later_customer | (has_same_customer & (rows.option[1:] > rows.option[:-1]))):
        return rows
    key = rows.customer.astype(np.int64) << OPTION_BITS | rows.option
    order = np.argsort(key, kind="stable")
    rows = rows.take(order)
    if (is_repeated := np.diff(key[order]) == 0).any():
        repeated = first_true(is_repeated)
        later_row = int(rows.row[repeated : repeated + 2].max())
        who = load_part(scores.slice(later_row, 1), [id_column]).labels(id_column)[0]
        pair = f"customer {who!r} and action {actions.options[rows.option[repeated]]!r}"
        raise InputError(f"{row_place(scores, later_row)}: {pair} appear a second time")
    return rows
