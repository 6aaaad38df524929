"""Read the result of a query into a frame."""

from typing import Any

import polars as pl

from earmark._io.databases import postgres_copy
from earmark._io.databases.connecting import open_for_reading
from earmark._io.databases.dialects.base import Database
from earmark._io.databases.lineage import record_tables_touched
from earmark._io.labels.text import EXACT_IN_64_BITS
from earmark._io.tables.request import ReadRequest
from earmark._io.tables.source import Query
from earmark._runtime.errors import InputError

_NATIVE_TYPES = {"int", "float", "str", "bool", "bytes", "date", "datetime", "list"}
_NUMBER_TYPES = {"int", "float", "Decimal"}
# MySQL's drivers give a flag of type BIT(1) as one byte.
_BITS = {b"\x00": 0, b"\x01": 1, None: None}


def run_query(source: Query, request: ReadRequest) -> tuple[pl.DataFrame, list[str]]:
    """Return the wanted columns, and the names of all the query's columns."""
    with open_for_reading(source, request.name) as (database, query):
        table = _by_copy(database, query, request) or _row_by_row(database, query, request)
        record_tables_touched(source, database)
    return table


def _by_copy(
    database: Database, query: str, request: ReadRequest
) -> tuple[pl.DataFrame, list[str]] | None:
    """Read with PostgreSQL's COPY, or return None if that cannot read this query."""
    connection = database.connection
    if not postgres_copy.uses_psycopg(connection):
        return None
    if not (types := postgres_copy.describe(connection, query)):
        return None
    header = _require_distinct([name for name, _ in types], request)
    wanted = {name: dict(types)[name] for name in request.columns(header)}
    frame = postgres_copy.copy_out(connection, query, wanted)
    return None if frame is None else (frame, header)


def _row_by_row(
    database: Database, query: str, request: ReadRequest
) -> tuple[pl.DataFrame, list[str]]:
    result = database.run(query)
    names = _require_distinct(list(result.keys()), request)
    rows = result.fetchall()
    columns = zip(*rows, strict=True) if rows else [() for _ in names]
    return pl.DataFrame(list(map(_series, names, columns))), names


def _require_distinct(names: list[str], request: ReadRequest) -> list[str]:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"{request.name}: the query gives two columns named {repeated[0]!r}; rename one"
        )
    return names


def _series(name: str, values: tuple[Any, ...]) -> pl.Series:
    """Make one column of the values. SQLite may mix types, and a decimal's scale may vary."""
    type_names = {each.__name__ for each in set(map(type, values))} - {"NoneType"}
    if type_names == {"bytes"} and set(values) <= _BITS.keys():
        return pl.Series(name, [_BITS[value] for value in values])
    if len(type_names) == 1 and type_names <= _NATIVE_TYPES:
        return pl.Series(name, values, strict=False)
    as_number = type_names <= _NUMBER_TYPES and not any(
        abs(float(value)) >= EXACT_IN_64_BITS for value in values if value is not None
    )
    convert = float if as_number else str
    return pl.Series(name, [None if value is None else convert(value) for value in values])
