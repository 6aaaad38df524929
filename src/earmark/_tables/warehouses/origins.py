"""What writing the list must know of the queries that a campaign read."""

import hashlib
import os
import re
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TypedDict

from earmark._tables.columns import find_column
from earmark._tables.source import Query
from earmark._tables.warehouses import postgres
from earmark._tables.warehouses.access import Connection, connected


class Origins(TypedDict):
    tables: list[str]  # a digest for each that is read
    id_type: str | None  # in PostgreSQL


def origins_of(sources: Iterable[Any], id: str | None) -> Origins | None:
    """The first source is the one that has the ids. None where none is a query."""
    sources = list(sources)
    if not any(isinstance(source, Query) for source in sources):
        return None
    origins = Origins(tables=[], id_type=None)
    for source in sources:
        if not isinstance(source, Query):
            continue
        with connected(source.database, "a query", must_exist=True) as connection:
            origins["tables"] += [
                _digest(connection, name) for name in _read_by(source, connection)
            ]
            if id and source is sources[0] and postgres.is_behind(connection):
                types = postgres.declared_types(connection, source.query)
                origins["id_type"] = types.get(find_column(id, list(types), "a query") or "")
    origins["tables"] = sorted(set(origins["tables"]))
    return origins


def is_read(connection: Connection, names: Iterable[str], origins: Origins | None) -> bool:
    """Given the names that a table goes by."""
    read = () if origins is None else origins["tables"]
    return any(_digest(connection, name) in read for name in names)


def _read_by(source: Query, connection: Connection) -> list[str]:
    """Where the database does not tell, any word of the query may be a table."""
    names = None
    if postgres.is_behind(connection):
        names = postgres.tables_read(connection, source.query)
    elif connection.dialect.name == "sqlite":
        names = _read_in_sqlite(connection.connection.driver_connection, source.query)
    if names is not None:
        return names
    quoted = re.findall(r'["`\[]([^"`\]]+)["`\]]', source.query)
    return [*quoted, *re.findall(r"[\w$#]+", source.query)]


def _read_in_sqlite(driver: sqlite3.Connection, query: str) -> list[str] | None:
    names = []

    def note(action: int, table: str | None, *_: object) -> int:
        if action == sqlite3.SQLITE_READ and table:
            names.append(table)
        return sqlite3.SQLITE_OK

    driver.set_authorizer(note)
    with suppress(sqlite3.Error):
        driver.execute(f"EXPLAIN {query}")
        return names
    return None


def _digest(connection: Connection, table: str) -> str:
    """Without the host, since one server has many names, and a replica has its tables."""
    database = connection.engine.url.database or ""
    if connection.dialect.name == "sqlite":
        database = os.path.realpath(database)
    elif postgres.is_behind(connection):
        database = connection.connection.driver_connection.info.dbname
    return hashlib.sha256(f"{database}\0{table.lower()}".encode()).hexdigest()[:16]
