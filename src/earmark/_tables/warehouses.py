"""Databases, Delta tables and object stores. No password reaches a message."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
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
_NATIVE_TYPES = {"int", "float", "str", "bool", "bytes", "date", "datetime", "list"}
_NUMBER_TYPES = {"int", "float", "Decimal"}
_EXACT_FLOATS = 1e15  # a longer number is a label, whose digits a float would lose


def run_query(source: Query, role: str) -> pl.DataFrame:
    """Nothing is committed, so a query cannot change the database."""
    with _connected(source.database, role, must_exist=True) as connection:
        result = connection.execution_options(no_parameters=True).exec_driver_sql(source.query)
        names = list(result.keys())
        rows = result.fetchall()
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{role}: the query gives two columns named {repeated[0]!r}; rename one")
    columns = zip(*rows, strict=True) if rows else [() for _ in names]
    return pl.DataFrame(list(map(_series, names, columns)))


def _series(name: str, values: tuple[Any, ...]) -> pl.Series:
    """SQLite's columns may mix types, and a decimal's scale may vary."""
    kinds = {kind.__name__ for kind in set(map(type, values))} - {"NoneType"}
    if len(kinds) == 1 and kinds <= _NATIVE_TYPES:
        return pl.Series(name, values, strict=False)
    as_number = kinds <= _NUMBER_TYPES and not any(
        abs(float(value)) >= _EXACT_FLOATS for value in values if value is not None
    )
    convert = float if as_number else str
    return pl.Series(name, [None if value is None else convert(value) for value in values])


def check_table(database: str, table: str, replace: bool) -> None:
    """Before a long solve: whether the list could be written."""
    with _connected(database, f"table {table!r}") as connection:
        _claim(connection, table, replace)


def write_table(frame: pl.DataFrame, database: str, table: str, replace: bool) -> None:
    sql = library("sqlalchemy", "database")

    def sql_type(column: pl.Series) -> Any:
        if column.dtype.is_integer() and column.dtype not in (pl.UInt64, pl.Int128):
            return sql.BigInteger
        return sql.Double if column.dtype.is_float() else sql.Text

    columns = []
    values = {}
    for number, column in enumerate(frame):
        key = f"c{number}"  # a user's name may not do as a parameter's
        columns.append(sql.Column(column.name, sql_type(column), quote=True, key=key))
        values[key] = as_text(column, table) if sql_type(column) is sql.Text else column

    with _connected(database, f"table {table!r}") as connection:
        schema, name, exists = _claim(connection, table, replace)
        target = sql.Table(
            name, sql.MetaData(), *columns, schema=schema, quote=True, quote_schema=True
        )
        if exists:
            target.drop(connection)
        target.create(connection)
        for part in pl.DataFrame(values).iter_slices(_ROWS_AT_ONCE):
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
    sql = library("sqlalchemy", "database")
    address = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", expand(database, role))
    with plain_errors(role, possible_secrets(address)):
        url = sql.make_url(address)
        is_sqlite = url.get_backend_name() == "sqlite"
        if is_sqlite and must_exist and not url.query and not Path(url.database or ".").exists():
            raise InputError(f"{role}: there is no database {url.database}")
        engine = sql.create_engine(url, poolclass=sql.NullPool, hide_parameters=True)
        with engine.connect() as connection:
            if is_sqlite:  # its driver would leave CREATE and DROP outside the transaction
                connection.exec_driver_sql("BEGIN")
            yield connection


def read_remote(
    source: Remote, role: str, columns: Callable[[list[str]], list[str]]
) -> tuple[pl.DataFrame, list[str]]:
    """The columns that `columns` picks from the header, and the header."""
    url = expand(source.url, role)
    options = {key: expand(value, role) for key, value in source.storage_options.items()}
    secret = [value for key, value in options.items() if SECRET_NAME.search(key)]
    given: dict[str, Any] = {"storage_options": options or None}
    if secret:  # or Polars would look for other credentials first
        given["credential_provider"] = None
    with plain_errors(role, [*secret, *possible_secrets(url)]):
        if source.delta:
            library("deltalake", "delta")
            scan = pl.scan_delta(url, **given)
        else:
            scan = pl.scan_parquet(url, **given)
        header = scan.collect_schema().names()
        return scan.select(columns(header)).collect(), header


def expand(text: str, role: str) -> str:
    """A variable that stands for a password may hold any character."""

    def value(variable: re.Match[str]) -> str:
        if variable[1] not in os.environ:
            raise InputError(f"{role}: the environment variable {variable[1]} is not set")
        is_password = text[: variable.start()].endswith(":") and text[variable.end() :].startswith(
            "@"
        )
        return quote(os.environ[variable[1]], safe="") if is_password else os.environ[variable[1]]

    return re.sub(r"\$\{(\w+)\}", value, text)


@contextmanager
def plain_errors(role: str, secrets: Iterable[str]) -> Iterator[None]:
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


def library(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f'this needs {module}: pip install "earmark[{extra}]"') from None
