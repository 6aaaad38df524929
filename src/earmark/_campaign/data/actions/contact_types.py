"""Reduce a history to its *types of contact*: its distinct rows, in the columns that rules read.

A history of millions of rows has few types, such as one for each day and channel. So labels are
matched and days are parsed once for each type, and the rows stay on the engine as numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.parts import Part, concat_tables, load_part
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Bools, Ints, split_by_lengths
from earmark._runtime.engines.sharded import Sharded

NO_TYPE = -1  # A row that no rule counts has this type.


class ContactTypes(NamedTuple):
    """`ContactTypes` are the distinct rows of a history, in the order of their first appearance."""

    table: Table  # Each type has its first row here, which keeps its line number for messages.
    rows: Ints  # (types,) the number of rows of each type


class TypeColumns(NamedTuple):
    """`TypeColumns` name the columns of the history that are read, as its header spells them."""

    keys: list[str]  # Rows of one type agree in these columns.
    # These amounts are only added up, and may differ in every row, so they stay with the rows. A
    # type records only whether the amount is blank, negative (-1) or neither (0). That is enough
    # for the checks of blank and negative amounts.
    summed: list[str]
    day: str | None  # This is the column of days, if there is one.

    @property
    def all(self) -> list[str]:
        return [*self.keys, *self.summed]


class _TypedPart(NamedTuple):
    """A `_TypedPart` has one part's own types, before the parts' types are merged."""

    types: ContactTypes
    type_of_row: Ints  # (rows,)


def find_contact_types(
    parts: Sharded[Part], is_counted: Sharded[Bools], columns: TypeColumns
) -> tuple[ContactTypes, Sharded[Ints]]:
    """Return the types of the counted rows, and the type of each row of each part."""
    typed = parts.persist(_type_part, is_counted, columns)
    by_part = typed.map(_types_of)
    table = concat_tables([types.table for types in by_part])
    first, number = _number_distinct(table, columns.all)
    rows = np.bincount(number, np.concatenate([types.rows for types in by_part]), len(first))
    numbers = split_by_lengths(number, [len(types.rows) for types in by_part])
    type_of_row = typed.persist(_renumber, typed.per_shard(numbers))
    return ContactTypes(table.take(first), rows.astype(np.int64)), type_of_row


def _type_part(part: Part, is_counted: Bools, columns: TypeColumns) -> _TypedPart:
    table = load_part(part, columns.all).only(columns.all)
    if not is_counted.all():
        table = table.take(np.flatnonzero(is_counted))
    if columns.day is not None:
        table = table.with_column(columns.day, _coarse_times(table.column(columns.day)))
    for name in columns.summed:
        table = table.with_column(name, -(table.numbers(name) < 0).cast(pl.Int8))
    first, number = _number_distinct(table, columns.all)
    type_of_row = np.full(len(is_counted), NO_TYPE, np.int32)
    type_of_row[is_counted] = number
    return _TypedPart(ContactTypes(table.take(first), np.bincount(number)), type_of_row)


def _coarse_times(days: pl.Series) -> pl.Series:
    """Round times down so that fewer are distinct, but keep their date in every time zone."""
    if not isinstance(days.dtype, pl.Datetime):
        return days
    if (zone := days.dtype.time_zone) is None:
        return days.dt.truncate("1d")
    # Every zone is a whole number of quarter hours away from UTC.
    return days.dt.convert_time_zone("UTC").dt.truncate("15m").dt.convert_time_zone(zone)


def _number_distinct(table: Table, columns: Sequence[str]) -> tuple[Ints, Ints]:
    """Group the rows by `columns`. Return each group's first row, and each row's group."""
    first_equal = np.zeros(len(table), np.int64)
    if columns and len(table):
        keys = pl.DataFrame({str(k): _comparable(table, name) for k, name in enumerate(columns)})
        first_of_group = pl.col("row").first().over(keys.columns)
        first_equal = keys.with_row_index("row").select(first_of_group).to_series().to_numpy()
    is_first = first_equal == np.arange(len(table))
    return np.flatnonzero(is_first), (np.cumsum(is_first, dtype=np.int32) - 1)[first_equal]


def _comparable(table: Table, name: str) -> pl.Series:
    """Return a column as it is stored or, if it holds Python objects, as text."""
    stored = table.frame[name]
    return table.labels(name) if stored.dtype == pl.Object else stored


def _types_of(typed: _TypedPart) -> ContactTypes:
    return typed.types


def _renumber(typed: _TypedPart, overall_type: Ints) -> Ints:
    # `NO_TYPE` is -1, so as an index it picks the appended item.
    return np.append(overall_type, np.int32(NO_TYPE))[typed.type_of_row]
