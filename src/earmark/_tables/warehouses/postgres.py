"""What is done PostgreSQL's own way. Its COPY moves rows as text, with no object for a value."""

import io
import selectors
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from earmark._tables.warehouses.access import Connection

EXACT_FLOATS = 1e15  # a longer number is a label, whose digits a float would lose

_ROWS_AT_ONCE = 50_000
_BYTES_AT_ONCE = 2**21
# By the driver's name for a type. One that it does not know, such as an enum, is text.
_READ_AS: dict[str, type[pl.DataType]] = {
    **dict.fromkeys(["int2", "int4", "int8"], pl.Int64),
    **dict.fromkeys(["float4", "float8"], pl.Float64),
    **dict.fromkeys(["text", "varchar", "bpchar", "name", "uuid", "unknown"], pl.String),
    **dict.fromkeys(["bool", "date", "timestamp", "timestamptz", "numeric"], pl.String),
}
_WHOLE_NUMBERS = {"smallint", "integer", "bigint"}  # a table may keep whichever it has
_TIME = "%Y-%m-%d %H:%M:%S%.f"
_EXACT_TEXT = "SET LOCAL datestyle = ISO; SET LOCAL extra_float_digits = 3"
_IN_UTF8 = "FORMAT csv, ENCODING 'UTF8'"
_LOCKED_TABLES = """
    SELECT relation::bigint FROM pg_locks WHERE pid = pg_backend_pid() AND relation IS NOT NULL
"""


def is_behind(connection: Connection) -> bool:
    return (connection.dialect.name, connection.dialect.driver) == ("postgresql", "psycopg")


def describe(connection: Connection, query: str) -> list[tuple[str, str]] | None:
    """Each column's name and type. None for what is no plain SELECT."""
    if (cursor := _without_running(connection, query)) is None:
        return None
    known = cursor.adapters.types
    types = []
    for column in cursor.description:
        kind = known.get(column.type_code)
        is_array = kind is not None and kind.array_oid == column.type_code
        types.append((column.name, "array" if is_array else getattr(kind, "name", "unknown")))
    return types


def declared_types(connection: Connection, query: str) -> dict[str, str]:
    """By column, as a CREATE TABLE would have it."""
    if (cursor := _without_running(connection, query)) is None:
        return {}
    result = cursor.pgresult
    return {
        column.name: _one(
            connection, "SELECT format_type(%s, %s)", column.type_code, result.fmod(k)
        )
        for k, column in enumerate(cursor.description)
    }


def tables_read(connection: Connection, query: str) -> list[str] | None:
    """Also behind views: to plan a query locks them all. None where it cannot be planned so."""
    if _without_running(connection, query) is None:
        return None
    locked = _driver(connection).execute(_LOCKED_TABLES).fetchall()
    return [full_name(connection, str(table)) for (table,) in locked]


def full_name(connection: Connection, table: str) -> str:
    """Of a table that exists, given by its quoted name or its number."""
    name = "relnamespace::regnamespace || '.' || relname"
    return _one(connection, f"SELECT {name} FROM pg_class WHERE oid = %s::regclass", table)


def is_a_type(connection: Connection, name: str) -> bool:
    return _one(connection, "SELECT to_regtype(%s)", name) is not None


def copy_out(connection: Connection, query: str, types: Mapping[str, str]) -> pl.DataFrame | None:
    """These columns. None if one has a type that only the driver can read."""
    if not set(types.values()) <= set(_READ_AS):
        return None
    driver = _driver(connection)
    driver.execute(_EXACT_TEXT)
    columns = ", ".join(map(quoted, types))
    # A first column keeps a row of one blank from being an empty line.
    copy = f"COPY (SELECT 0, {columns} FROM {_as_table(query)}) TO STDOUT ({_IN_UTF8})"
    schema = {"": pl.Int8} | {name: _READ_AS[kind] for name, kind in types.items()}
    parts = [pl.read_csv(text, has_header=False, schema=schema) for text in _copied(driver, copy)]
    frame = pl.concat([pl.DataFrame(schema=schema), *parts], rechunk=False)
    zone = str(driver.info.timezone)
    return pl.DataFrame([_typed(frame[name], kind, zone) for name, kind in types.items()])


def copy_in(connection: Connection, table: str, frame: pl.DataFrame) -> None:
    columns = ", ".join(map(quoted, frame.columns))
    with (
        _driver(connection)
        .cursor()
        .copy(f"COPY {table} ({columns}) FROM STDIN ({_IN_UTF8})") as copy
    ):
        for part in frame.iter_slices(_ROWS_AT_ONCE):
            part.write_csv(text := io.BytesIO(), include_header=False, quote_style="non_numeric")
            copy.write(text.getvalue())


def empty_and_reshape(connection: Connection, table: str, types: Mapping[str, str]) -> None:
    """The table stays, and with it its grants, indexes and views."""
    before = declared_types(connection, f"SELECT * FROM {table}")
    changes = [f"DROP COLUMN {quoted(name)}" for name in before if name not in types]
    for name, kind in types.items():
        if name not in before:
            changes.append(f"ADD COLUMN {quoted(name)} {kind}")
        elif before[name] != kind.lower() and not {before[name], kind.lower()} <= _WHOLE_NUMBERS:
            changes.append(f"ALTER COLUMN {quoted(name)} TYPE {kind} USING NULL")
    _driver(connection).execute(f"TRUNCATE {table}")
    if changes:
        _driver(connection).execute(f"ALTER TABLE {table} {', '.join(changes)}")


def create(connection: Connection, table: str, types: Mapping[str, str]) -> None:
    columns = ", ".join(f"{quoted(name)} {kind}" for name, kind in types.items())
    _driver(connection).execute(f"CREATE TABLE {table} ({columns})")


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _driver(connection: Connection) -> Any:
    return connection.connection.driver_connection


def _one(connection: Connection, query: str, *values: object) -> Any:
    return _driver(connection).execute(query, values).fetchone()[0]


def _as_table(query: str) -> str:
    return f"({query.strip().rstrip(';')}\n) AS asked"


def _without_running(connection: Connection, query: str) -> Any:
    """A cursor with no rows. As a prepared statement, the text cannot be several."""
    import psycopg

    driver = _driver(connection)
    driver.execute("SAVEPOINT describing")
    try:
        return driver.execute(f"SELECT * FROM {_as_table(query)} LIMIT 0", prepare=True)
    except psycopg.Error:
        driver.execute("ROLLBACK TO describing")
        return None


def _copied(driver: Any, statement: str) -> Iterator[bytes]:
    """Many rows at a time. The driver's own loop takes several times as long for each."""
    link = driver.pgconn
    rows = bytearray()
    with driver.cursor().copy(statement), selectors.DefaultSelector() as waiting:
        waiting.register(link.socket, selectors.EVENT_READ)
        while True:
            size, row = link.get_copy_data(1)
            if size > 0:
                rows += row
            elif size < 0:
                break
            else:
                if len(rows) >= _BYTES_AT_ONCE:
                    yield bytes(rows)
                    rows.clear()
                waiting.select()
                link.consume_input()
    while (result := link.get_result()) is not None:
        if result.error_message:
            raise RuntimeError(result.get_error_message())
    if rows:
        yield bytes(rows)


def _typed(text: pl.Series, kind: str, zone: str) -> pl.Series:
    if kind == "bool":
        return text == "t"
    if kind == "date":
        return text.str.to_date("%Y-%m-%d")
    if kind == "timestamp":
        return text.str.to_datetime(_TIME)
    if kind == "timestamptz":
        return text.str.to_datetime(f"{_TIME}%#z").dt.convert_time_zone(zone)
    if kind == "numeric":
        numbers = text.cast(pl.Float64)
        return text if (numbers.fill_nan(None).abs() >= EXACT_FLOATS).any() else numbers
    return text
