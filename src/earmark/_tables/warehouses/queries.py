"""Reading a query. Nothing is committed, so it cannot change the database."""

from typing import Any

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.request import Request
from earmark._tables.source import Query
from earmark._tables.warehouses import postgres
from earmark._tables.warehouses.access import Connection, connected

_NATIVE_TYPES = {"int", "float", "str", "bool", "bytes", "date", "datetime", "list"}
_NUMBER_TYPES = {"int", "float", "Decimal"}


def run_query(source: Query, request: Request) -> tuple[pl.DataFrame, list[str]]:
    """The columns that are wanted, and the header."""
    with connected(source.database, request.name, must_exist=True) as connection:
        if postgres.is_behind(connection) and (
            types := postgres.describe(connection, source.query)
        ):
            header = _without_repeats([name for name, _ in types], request)
            wanted = {name: dict(types)[name] for name in request.columns(header)}
            if (frame := postgres.copy_out(connection, source.query, wanted)) is not None:
                return frame, header
        frame = _row_by_row(connection, source.query, request)
    return frame, frame.columns


def _row_by_row(connection: Connection, query: str, request: Request) -> pl.DataFrame:
    result = connection.execution_options(no_parameters=True).exec_driver_sql(query)
    names = _without_repeats(list(result.keys()), request)
    rows = result.fetchall()
    columns = zip(*rows, strict=True) if rows else [() for _ in names]
    return pl.DataFrame(list(map(_series, names, columns)))


def _without_repeats(names: list[str], request: Request) -> list[str]:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"{request.name}: the query gives two columns named {repeated[0]!r}; rename one"
        )
    return names


def _series(name: str, values: tuple[Any, ...]) -> pl.Series:
    """SQLite's columns may mix types, and a decimal's scale may vary."""
    kinds = {kind.__name__ for kind in set(map(type, values))} - {"NoneType"}
    if len(kinds) == 1 and kinds <= _NATIVE_TYPES:
        return pl.Series(name, values, strict=False)
    as_number = kinds <= _NUMBER_TYPES and not any(
        abs(float(value)) >= postgres.EXACT_FLOATS for value in values if value is not None
    )
    convert = float if as_number else str
    return pl.Series(name, [None if value is None else convert(value) for value in values])
