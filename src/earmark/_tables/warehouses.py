"""Databases, Delta tables and object stores. No password reaches a message."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.labels import as_text
from earmark._tables.secrets import SECRET_NAME, possible_secrets, without_secrets
from earmark._tables.source import Query, Remote

_ROWS_AT_ONCE = 50_000


def run_query(source: Query, role: str) -> pl.DataFrame:
    """Nothing is committed, so a query cannot change the database."""
    with _connected(source.database, role, must_exist=True) as connection:
        found = connection.execution_options(no_parameters=True).exec_driver_sql(source.query)
        names, rows = list(found.keys()), found.fetchall()
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{role}: the query gives two columns named {name!r}; rename one")
    columns = zip(*rows, strict=True) if rows else [() for _ in names]
    return pl.DataFrame([_series(*own) for own in zip(names, columns, strict=True)])


def _series(name: str, values: tuple[Any, ...]) -> pl.Series:
    """SQLite's columns may mix types, and a decimal's scale may vary."""
    kinds = {kind.__name__ for kind in set(map(type, values))} - {"NoneType"}
    if len(kinds) == 1 and kinds <= {
        "int",
        "float",
        "str",
        "bool",
        "bytes",
        "date",
        "datetime",
        "list",
    }:
        return pl.Series(name, values, strict=False)
    as_number = kinds <= {"int", "float", "Decimal"} and not any(
        v and abs(v) >= 1e15 for v in values if v == v
    )
    convert = float if as_number else str
    return pl.Series(name, [None if value is None else convert(value) for value in values])


def check_table(database: str, table: str, replace: bool) -> None:
    """Before a long solve: whether the list could be written."""
    with _connected(database, f"table {table!r}") as connection:
        _claim(connection, table, replace)


def write_table(frame: pl.DataFrame, database: str, table: str, replace: bool) -> None:
    sql = _library("sqlalchemy", "database")

    def kind(column: pl.Series) -> Any:
        exact = column.dtype.is_integer() and column.dtype not in (pl.UInt64, pl.Int128)
        return sql.BigInteger if exact else sql.Double if column.dtype.is_float() else sql.Text

    with _connected(database, f"table {table!r}") as connection:
        schema, name, exists = _claim(connection, table, replace)
        columns = [
            sql.Column(c.name, kind(c), quote=True, key=f"c{k}") for k, c in enumerate(frame)
        ]
        target = sql.Table(
            name, sql.MetaData(), *columns, schema=schema, quote=True, quote_schema=True
        )
        if exists:
            target.drop(connection)
        target.create(connection)
        stored = [as_text(c, table) if kind(c) is sql.Text else c for c in frame]
        keyed = pl.DataFrame({f"c{k}": column for k, column in enumerate(stored)})
        for part in keyed.iter_slices(_ROWS_AT_ONCE):
            connection.execute(target.insert(), part.to_dicts())
        connection.commit()


def _claim(connection: Any, table: str, replace: bool) -> tuple[str | None, str, bool]:
    schema, _, name = table.rpartition(".")
    exists = import_module("sqlalchemy").inspect(connection).has_table(name, schema or None)
    if exists and not replace:
        raise InputError(f"the table {table!r} exists; choose another, or ask to replace it")
    return schema or None, name, exists


@contextmanager
def _connected(database: str, role: str, must_exist: bool = False) -> Iterator[Any]:
    sql = _library("sqlalchemy", "database")
    address = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", _expand(database, role))
    with _plain_errors(role, possible_secrets(address)):
        url = sql.make_url(address)
        is_sqlite = url.get_backend_name() == "sqlite"
        if is_sqlite and must_exist and not url.query and not Path(url.database or ".").exists():
            raise InputError(f"{role}: there is no database {url.database}")
        engine = sql.create_engine(url, poolclass=sql.NullPool, hide_parameters=True)
        with engine.connect() as connection:
            if is_sqlite:  # its driver would leave CREATE and DROP outside the transaction
                connection.exec_driver_sql("BEGIN")
            yield connection


def read_remote(source: Remote, role: str, columns: Any) -> tuple[pl.DataFrame, list[str]]:
    """The columns that `columns` picks from the header, and the header."""
    url = _expand(source.url, role)
    options = {key: _expand(value, role) for key, value in source.storage_options.items()}
    secret = [value for key, value in options.items() if SECRET_NAME.search(key)]
    given: dict[str, Any] = (
        {"storage_options": options, "credential_provider": None}
        if secret
        else {"storage_options": options or None}
    )
    with _plain_errors(role, [*secret, *possible_secrets(url)]):
        if source.delta:
            _library("deltalake", "delta")
        scan = pl.scan_delta(url, **given) if source.delta else pl.scan_parquet(url, **given)
        header = scan.collect_schema().names()
        return scan.select(columns(header)).collect(), header


def _expand(text: str, role: str) -> str:
    """A variable that stands for a password may hold any character."""

    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"{role}: the environment variable {found[1]} is not set")
        is_password = text[: found.start()].endswith(":") and text[found.end() :].startswith("@")
        return quote(os.environ[found[1]], safe="") if is_password else os.environ[found[1]]

    return re.sub(r"\$\{(\w+)\}", value, text)


@contextmanager
def _plain_errors(role: str, secrets: Iterable[str]) -> Iterator[None]:
    """Drivers raise what they like. The original is dropped, as it may quote the address."""
    try:
        yield
        return
    except InputError:
        raise
    except ImportError as error:
        reason = (
            f"the driver {error.name} is missing; install it, or for PostgreSQL earmark[database]"
        )
    except Exception as error:
        reason = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
    raise InputError(f"{role}: {without_secrets(reason, secrets)}") from None


def _library(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f'this needs {module}: pip install "earmark[{extra}]"') from None
