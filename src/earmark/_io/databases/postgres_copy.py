"""Read and write PostgreSQL with psycopg's COPY, which needs no Python object for each value."""

import io
import selectors
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from earmark._io.databases.dialects.base import Connection
from earmark._io.labels.text import EXACT_IN_64_BITS

_BATCH_ROWS = 50_000
_BATCH_BYTES = 2**21
# Each type is listed by the driver's name for it. A type that the driver does not know, such as an
# enum, is text.
_READ_AS: dict[str, type[pl.DataType]] = {
    **dict.fromkeys(["int2", "int4", "int8"], pl.Int64),
    **dict.fromkeys(["float4", "float8"], pl.Float64),
    **dict.fromkeys(["text", "varchar", "bpchar", "name", "uuid", "unknown"], pl.String),
    **dict.fromkeys(["bool", "date", "timestamp", "timestamptz", "numeric"], pl.String),
}
_TIMESTAMP_FORMAT = "%Y-%m-%d %H:%M:%S%.f"
_EXACT_TEXT = "SET LOCAL datestyle = ISO; SET LOCAL extra_float_digits = 3"
_IN_UTF8 = "FORMAT csv, ENCODING 'UTF8'"


def uses_psycopg(connection: Connection) -> bool:
    return (connection.dialect.name, connection.dialect.driver) == ("postgresql", "psycopg")


def describe(connection: Connection, query: str) -> list[tuple[str, str]] | None:
    """Return each column's name and type, or None if the query cannot be a subquery."""
    if (cursor := _empty_result(connection, query)) is None:
        return None
    known = cursor.adapters.types
    types = []
    for column in cursor.description:
        info = known.get(column.type_code)
        is_array = info is not None and info.array_oid == column.type_code
        types.append((column.name, "array" if is_array else getattr(info, "name", "unknown")))
    return types


def declared_types(connection: Connection, query: str) -> dict[str, str]:
    """Return each column's type as CREATE TABLE would spell it."""
    if (cursor := _empty_result(connection, query)) is None:
        return {}
    result = cursor.pgresult
    return {
        column.name: _fetch_value(
            connection, "SELECT format_type(%s, %s)", column.type_code, result.fmod(k)
        )
        for k, column in enumerate(cursor.description)
    }


def is_a_type(connection: Connection, name: str) -> bool:
    return _fetch_value(connection, "SELECT to_regtype(%s)", name) is not None


def copy_out(connection: Connection, query: str, types: Mapping[str, str]) -> pl.DataFrame | None:
    """Read these columns, or return None if one has a type that only the driver can read."""
    if not set(types.values()) <= set(_READ_AS):
        return None
    driver = _driver(connection)
    driver.execute(_EXACT_TEXT)
    columns = ", ".join(map(quoted, types))
    # The constant first column keeps a row with a single blank from becoming an empty line.
    copy = f"COPY (SELECT 0, {columns} FROM {_as_subquery(query)}) TO STDOUT ({_IN_UTF8})"
    schema = {"": pl.Int8} | {name: _READ_AS[type_name] for name, type_name in types.items()}
    parts = [
        pl.read_csv(text, has_header=False, schema=schema) for text in _copied_batches(driver, copy)
    ]
    frame = pl.concat([pl.DataFrame(schema=schema), *parts], rechunk=False)
    zone = str(driver.info.timezone)
    return pl.DataFrame(
        [_parse_text(frame[name], type_name, zone) for name, type_name in types.items()]
    )


def copy_in(connection: Connection, table: str, names: list[str], frame: pl.DataFrame) -> None:
    """Add a frame's rows to a table, given by its quoted name, under these column names."""
    in_hexadecimal = pl.col(pl.Binary).bin.encode("hex").str.replace("^", "\\x")
    frame = frame.with_columns(in_hexadecimal)
    statement = f"COPY {table} ({', '.join(map(quoted, names))}) FROM STDIN ({_IN_UTF8})"
    with _driver(connection).cursor().copy(statement) as copy:
        for part in frame.iter_slices(_BATCH_ROWS):
            part.write_csv(text := io.BytesIO(), include_header=False, quote_style="non_numeric")
            copy.write(text.getvalue())


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _driver(connection: Connection) -> Any:
    return connection.connection.driver_connection


def _fetch_value(connection: Connection, query: str, *values: object) -> Any:
    return _driver(connection).execute(query, values).fetchone()[0]


def _as_subquery(query: str) -> str:
    return f"({query}\n) AS asked"


def _empty_result(connection: Connection, query: str) -> Any:
    """Return a cursor that has the query's columns and no rows, or None if the query fails."""
    import psycopg

    driver = _driver(connection)
    driver.execute("SAVEPOINT describing")
    try:
        return driver.execute(f"SELECT * FROM {_as_subquery(query)} LIMIT 0", prepare=True)
    except psycopg.Error:
        driver.execute("ROLLBACK TO describing")
        return None


def _copied_batches(driver: Any, statement: str) -> Iterator[bytes]:
    """Yield many rows at a time. The driver's own loop takes several times as long for each."""
    libpq = driver.pgconn
    rows = bytearray()
    with driver.cursor().copy(statement), selectors.DefaultSelector() as selector:
        selector.register(libpq.socket, selectors.EVENT_READ)
        while True:
            size, row = libpq.get_copy_data(1)
            if size > 0:
                rows += row
            elif size < 0:
                break
            else:
                if len(rows) >= _BATCH_BYTES:
                    yield bytes(rows)
                    rows.clear()
                selector.select()
                libpq.consume_input()
    while (result := libpq.get_result()) is not None:
        if result.error_message:
            raise RuntimeError(result.get_error_message())
    if rows:
        yield bytes(rows)


def _parse_text(text: pl.Series, type_name: str, zone: str) -> pl.Series:
    """Convert a column that COPY gave as text to the Polars type for its PostgreSQL type."""
    if type_name == "bool":
        return text == "t"
    if type_name == "date":
        return text.str.to_date("%Y-%m-%d")
    if type_name == "timestamp":
        return text.str.to_datetime(_TIMESTAMP_FORMAT)
    if type_name == "timestamptz":
        return text.str.to_datetime(f"{_TIMESTAMP_FORMAT}%#z").dt.convert_time_zone(zone)
    if type_name == "numeric":
        numbers = text.cast(pl.Float64)
        # A larger number is a label, and a float would lose its digits.
        return text if (numbers.fill_nan(None).abs() >= EXACT_IN_64_BITS).any() else numbers
    return text
