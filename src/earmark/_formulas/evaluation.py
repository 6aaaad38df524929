"""Formulas on the rows of a table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import polars as pl

from earmark._base.errors import InputError
from earmark._formulas.formula import ACTION, Formula, needed_for, stored_columns
from earmark._formulas.kinds import Input
from earmark._formulas.tree import Kind
from earmark._tables.columns import found_columns
from earmark._tables.dates import parse_dates
from earmark._tables.identity import Found, LabelIndex, keys
from earmark._tables.labels import as_text
from earmark._tables.numbers import BLANKS
from earmark._tables.parquet import ParquetTable
from earmark._tables.table import Table, first

_TYPES: dict[Kind, type[pl.DataType]] = {
    "number": pl.Float64,
    "date": pl.Date,
    "yes or no": pl.Boolean,
}
_QUOTED = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""")


def read_input(table: Table, wanted: Input) -> pl.Series:
    name = wanted.column
    if wanted.kind == "number":
        return table.numbers(name, yes_no=True)
    if wanted.kind == "yes or no":
        return table.numbers(name, yes_no=True) != 0
    if wanted.kind == "date":
        return parse_dates(table.labels(name), table.style.order(name), table.column_place(name))
    if wanted.kind == "text":
        labels = table.labels(name)
        named = pl.Series(wanted.named, dtype=pl.String)
        position = pl.Series(find_named(table, wanted).position).replace(-1, None)
        return named.gather(position).fill_null(keys(labels))
    if table.is_numeric(name):
        return table.column(name).fill_nan(None)
    labels = table.labels(name)  # it may hold numbers, and then "NA" is a blank
    return labels.set(labels.str.strip_chars().str.to_lowercase().is_in(BLANKS), None)


def find_named(table: Table, wanted: Input) -> Found:
    """For each row, the label in the expression of which it has some spelling."""
    name = wanted.column
    index = LabelIndex.of(wanted.named, table.style.spelling(name))
    labels = table.labels(name) if wanted.named else pl.Series([None] * len(table), dtype=pl.String)
    return index.find(labels, table.column_place(name), table.is_numeric(name))


def with_computed(
    table: Table,
    formulas: Sequence[Formula],
    from_elsewhere: Callable[[Input], pl.Series | None] = lambda _: None,
) -> Table:
    @cache
    def read(wanted: Input) -> pl.Series:
        joined = from_elsewhere(wanted)
        return read_input(table, wanted) if joined is None else joined

    for formula in formulas:
        values = _evaluated(formula, read, table)
        table = replace(
            table,
            frame=table.frame.with_columns(values),
            header=list(dict.fromkeys([*table.header, formula.name])),
            computed=table.computed | {formula.name},
        )
    return table


def _evaluated(formula: Formula, read: Callable[[Input], pl.Series], table: Table) -> pl.Series:
    columns = {}
    for each in formula.inputs:
        if each.column in formula.constants:
            value = formula.constants[each.column]
            dtype = _TYPES.get(each.kind, pl.String) if value is None else None
            columns[each.column] = pl.repeat(value, len(table), dtype=dtype, eager=True)
        else:
            columns[each.column] = read(formula.in_tables(each))
    untyped = [each.column for each in formula.inputs if each.kind == "any"]
    if any(columns[name].dtype == pl.String for name in untyped):
        columns |= {name: as_text(columns[name], table.name) for name in untyped}

    rows = pl.DataFrame(columns or {"": pl.zeros(len(table), eager=True)})
    sql = _QUOTED.sub(partial(_with_action, action=formula.action), formula.sql)
    try:
        values = rows.with_columns(pl.sql_expr(sql).alias(formula.name))[formula.name]
    except pl.exceptions.PolarsError as error:
        raise formula.fault(str(error).splitlines()[0]) from None
    if values.dtype.is_float() and not values.is_finite().all():
        raise InputError(
            f"{table.place(first(~values.is_finite()))}: {formula.name} = {formula.text!r} gives "
            "no number here; for a blank in place of a division by zero, divide by nullif(x, 0)"
        )
    return values


def _with_action(quoted: re.Match[str], action: str) -> str:
    is_text = quoted[0].startswith("'")
    return quoted[0].replace(ACTION, action.replace("'", "''")) if is_text else quoted[0]


@dataclass(frozen=True)
class _ComputingParquet(ParquetTable):
    """Each stretch gets its computed columns when it is read."""

    formulas: Sequence[Formula] = ()

    def load(self, columns: list[str] | None = None) -> Table:
        columns = columns or self.columns
        stored = found_columns(stored_columns(columns, self.formulas), self.header, self.name)
        table = super().load(stored or self.columns[:1])
        table = replace(table, computed=frozenset(formula.name for formula in self.formulas))
        return with_computed(table, needed_for(columns, self.formulas))


def computing(table: Table | ParquetTable, formulas: Sequence[Formula]) -> Table | ParquetTable:
    """With these as further columns."""
    if not formulas:
        return table
    if isinstance(table, Table):
        return with_computed(table, formulas)
    names = [formula.name for formula in formulas]
    longer = replace(table, header=[*table.header, *names], columns=[*table.columns, *names])
    return _ComputingParquet(**vars(longer), formulas=formulas)
