"""SQLite and PostgreSQL behind one face: a transaction that has the state to itself."""

import os
import re
import sqlite3
import time
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple, Protocol

from earmark._base.errors import InputError
from earmark._tables.secrets import database_kind, possible_secrets, scheme_of
from earmark._tables.source import as_path
from earmark._tables.warehouses.access import expand, library, plain_errors

_WAIT_SECONDS = 60  # for the others to finish
_RETRY_SECONDS = 0.01
_LOCK = "SELECT pg_advisory_xact_lock(hashtext('earmark'), hashtext(current_schema()))"


class Statement(NamedTuple):
    sql: str  # with ? for each value
    values: Sequence[Any] = ()


class Connection(Protocol):
    def begin(self, query: Statement) -> list[Any]:
        """Wait for the lock, and give the query's rows."""

    def run(self, statement: Statement) -> list[Any]: ...

    def commit(self, statements: list[Statement]) -> None:
        """After running these. When it returns, they are on disk."""

    def close(self) -> None:
        """What was not committed is undone."""


class Address:
    """A SQLite file or a database's URL. Its name holds no password."""

    def __init__(self, state: str | os.PathLike[str]) -> None:
        text = expand(state, "the live state") if isinstance(state, str) else os.fspath(state)
        scheme = (scheme_of(text) or "").partition("+")[0]
        self.secrets = possible_secrets(text) if scheme else []
        self._url = text if scheme in ("postgres", "postgresql") else None
        if scheme and not self._url and not text.startswith("sqlite:///"):
            raise InputError(
                f"the live state is a SQLite file or a PostgreSQL URL, not {database_kind(text)}"
            )
        self._path = as_path(text.removeprefix("sqlite:///")).absolute()
        self.name = database_kind(text) if self._url else str(self._path)

    def is_its_fault(self, error: BaseException) -> bool:
        """Whether the database or its driver raised it."""
        from_driver = type(error).__module__.startswith(("sqlite3", "psycopg", "sqlalchemy"))
        return from_driver or isinstance(error, OSError)

    def connect(self) -> Connection:
        if self._url:
            return _Postgres(self._url)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        return _Sqlite(str(self._path))


class _Sqlite:
    def __init__(self, path: str) -> None:
        self._connection = sqlite3.connect(
            path, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False
        )
        self._connection.execute("PRAGMA synchronous = FULL")
        self._write_ahead()

    def _write_ahead(self) -> None:
        """SQLite does not wait for this one lock by itself."""
        deadline = time.monotonic() + _WAIT_SECONDS
        while True:
            try:
                self._connection.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(_RETRY_SECONDS)

    def begin(self, query: Statement) -> list[Any]:
        self._connection.execute("BEGIN IMMEDIATE")
        return self.run(query)

    def run(self, statement: Statement) -> list[Any]:
        return self._connection.execute(*statement).fetchall()

    def commit(self, statements: list[Statement]) -> None:
        for statement in statements:
            self._connection.execute(*statement)
        self._connection.execute("COMMIT")

    def close(self) -> None:
        self._connection.close()


class _Postgres:
    """Statements go together, as each trip to the server costs more than deciding does."""

    def __init__(self, url: str) -> None:
        psycopg = library("psycopg", "database")
        with plain_errors("the live state", possible_secrets(url)):
            parts = library("sqlalchemy", "database").make_url(url)
        settings = parts.translate_connect_args(username="user", database="dbname") | dict(
            parts.query
        )
        self._connection = psycopg.connect(autocommit=True, **settings)
        self._cursor = psycopg.ClientCursor(self._connection)
        self._prepared: dict[str, str] = {}  # names, by their SQL
        # A host that vanishes in the middle of a decision must not hold up the others for long.
        self.run(Statement(f"SET idle_in_transaction_session_timeout = '{_WAIT_SECONDS}s'"))
        self.run(Statement("SET default_transaction_isolation = 'read committed'"))
        self.run(Statement("SET enable_seqscan = off"))  # a plan made for an empty log is kept

    def begin(self, query: Statement) -> list[Any]:
        return self._run_all([Statement("BEGIN"), Statement(_LOCK), query])

    def run(self, statement: Statement) -> list[Any]:
        return self._run_all([statement])

    def commit(self, statements: list[Statement]) -> None:
        self._run_all([*statements, Statement("COMMIT")])

    def close(self) -> None:
        self._connection.close()

    def _run_all(self, statements: list[Statement]) -> list[Any]:
        """Give the rows of the last."""
        sql = "; ".join(map(self._planned_once, statements))
        self._cursor.execute(sql, [value for statement in statements for value in statement.values])
        while self._cursor.nextset():
            pass
        return self._cursor.fetchall() if self._cursor.rownumber is not None else []

    def _planned_once(self, statement: Statement) -> str:
        """psycopg prepares only statements that are sent alone."""
        if not statement.values:
            return statement.sql
        places = ", ".join(["%s"] * len(statement.values))
        if name := self._prepared.get(statement.sql):
            return f"EXECUTE {name} ({places})"
        name = self._prepared[statement.sql] = f"earmark_{len(self._prepared)}"
        numbers = count(1)
        numbered = re.sub(r"\?", lambda _: f"${next(numbers)}", statement.sql)
        return f"PREPARE {name} AS {numbered}; EXECUTE {name} ({places})"
