"""Writing the list to a table, in one transaction."""

from typing import Any, NamedTuple

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.labels import as_text
from earmark._tables.warehouses import postgres
from earmark._tables.warehouses.access import Connection, connected, library
from earmark._tables.warehouses.origins import Origins, is_read

_ROWS_AT_ONCE = 50_000


class _Target(NamedTuple):
    schema: str | None
    name: str
    exists: bool

    @property
    def quoted(self) -> str:
        return ".".join(postgres.quoted(part) for part in (self.schema, self.name) if part)


def check_table(database: str, table: str, replace: bool, origins: Origins | None) -> None:
    """Before a long solve: whether the list could be written."""
    with connected(database, f"table {table!r}") as connection:
        _claim(connection, table, replace, origins)


def write_table(
    frame: pl.DataFrame, database: str, table: str, replace: bool, origins: Origins | None
) -> None:
    """The id is the first column."""
    types = {column.name: _sql_type(column) for column in frame}
    sql = library("sqlalchemy", "database")
    as_written = (
        as_text(column, table) if isinstance(types[column.name], sql.Text | sql.Uuid) else column
        for column in frame
    )
    frame = pl.DataFrame(list(as_written))
    with connected(database, f"table {table!r}") as connection:
        target = _claim(connection, table, replace, origins)
        if postgres.is_behind(connection):
            _copy(connection, target, frame, types, None if origins is None else origins["id_type"])
        else:
            _insert(connection, target, frame, types)
        connection.commit()


def _sql_type(column: pl.Series) -> Any:
    sql = library("sqlalchemy", "database")
    kind = column.dtype
    if kind.is_integer() and kind not in (pl.UInt64, pl.Int128):
        return sql.BigInteger()
    if kind.is_float():
        return sql.Double()
    if kind == pl.Binary:
        return sql.LargeBinary()
    if kind == pl.Date:
        return sql.Date()
    if isinstance(kind, pl.Decimal):
        return sql.Numeric(kind.precision, kind.scale)
    is_uuid = kind == pl.Object or (
        isinstance(kind, pl.BaseExtension) and "uuid" in kind.ext_name()
    )
    return sql.Uuid(as_uuid=False).with_variant(sql.Text(), "sqlite") if is_uuid else sql.Text()


def _claim(connection: Connection, table: str, replace: bool, origins: Origins | None) -> _Target:
    schema, _, name = table.rpartition(".")
    tables = library("sqlalchemy", "database").inspect(connection)
    target = _Target(schema or None, name, exists=tables.has_table(name, schema or None))
    if not target.exists:
        return target
    names = [name]
    if postgres.is_behind(connection):
        names.append(postgres.full_name(connection, target.quoted))
    if is_read(connection, names, origins):
        raise InputError(f"the campaign reads the table {table!r}, so the list cannot replace it")
    if not replace:
        raise InputError(f"the table {table!r} exists; choose another, or ask to replace it")
    return target


def _copy(
    connection: Connection,
    target: _Target,
    frame: pl.DataFrame,
    types: dict[str, Any],
    id_type: str | None,
) -> None:
    declared = {name: kind.compile(connection.dialect) for name, kind in types.items()}
    if id_type and postgres.is_a_type(connection, id_type):
        declared[frame.columns[0]] = id_type
    if target.exists:
        postgres.empty_and_reshape(connection, target.quoted, declared)
    else:
        postgres.create(connection, target.quoted, declared)
    in_hexadecimal = pl.col(pl.Binary).bin.encode("hex").str.replace("^", "\\x")
    postgres.copy_in(connection, target.quoted, frame.with_columns(in_hexadecimal))


def _insert(
    connection: Connection, target: _Target, frame: pl.DataFrame, types: dict[str, Any]
) -> None:
    """A table with the same columns stays, and with it its grants, indexes and views."""
    sql = library("sqlalchemy", "database")
    keys = [f"c{number}" for number in range(frame.width)]  # a name may not do as a parameter's
    columns = [
        sql.Column(name, kind, quote=True, key=key)
        for key, (name, kind) in zip(keys, types.items(), strict=True)
    ]
    table = sql.Table(
        target.name, sql.MetaData(), *columns, schema=target.schema, quote=True, quote_schema=True
    )
    if target.exists and _has_columns(connection, target, types):
        connection.execute(table.delete())
    else:
        table.drop(connection, checkfirst=True)
        table.create(connection)
    for part in frame.rename(dict(zip(frame.columns, keys, strict=True))).iter_slices(
        _ROWS_AT_ONCE
    ):
        connection.execute(table.insert(), part.to_dicts())


def _has_columns(connection: Connection, target: _Target, types: dict[str, Any]) -> bool:
    sql = library("sqlalchemy", "database")
    present = sql.inspect(connection).get_columns(target.name, target.schema)
    holds_text = {each["name"]: isinstance(each["type"], sql.String) for each in present}
    return holds_text == {
        name: isinstance(kind, sql.Text | sql.Uuid) for name, kind in types.items()
    }
