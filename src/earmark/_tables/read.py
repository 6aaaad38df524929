"""The one reader. A file's kind is told by its first bytes, not by its name."""

import gzip
import io
import zlib
from collections.abc import Collection
from typing import Any

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.excel import read_workbook
from earmark._tables.headers import header_names
from earmark._tables.numbers import Style
from earmark._tables.parquet import ParquetTable, open_parquet
from earmark._tables.request import Request
from earmark._tables.source import TableFile, as_source
from earmark._tables.table import Table
from earmark._tables.text import read_text


def read_table(
    source: Any, role: str, wanted: Collection[str], warnings: list[str], may_be_empty: bool = False
) -> Table:
    """All of a table. `role` names it in messages if it has no file name."""
    table = open_table(source, role, wanted, warnings, only_wanted=False, may_be_empty=may_be_empty)
    return table.load() if isinstance(table, ParquetTable) else table


def open_table(
    source: Any,
    role: str,
    wanted: Collection[str],
    warnings: list[str],
    only_wanted: bool = True,
    may_be_blank: Collection[str] = (),
    may_be_empty: bool = False,
) -> Table | ParquetTable:
    try:
        source = as_source(source)
    except ValueError as error:
        raise InputError(f"{role}: {error}") from None
    name = source.path.name or str(source.path) if isinstance(source, TableFile) else role
    request = Request(name, wanted, only_wanted, may_be_blank, warnings)
    try:
        table = _file(source, request) if isinstance(source, TableFile) else _frame(source, request)
    except FileNotFoundError:
        raise InputError(f"{role}: there is no file {source.path}") from None
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"{name} cannot be read: {reason}") from None
    if len(table) == 0 and not may_be_empty:
        raise InputError(f"{name} has no rows")
    return table


def _file(file: TableFile, request: Request) -> Table | ParquetTable:
    if file.path.is_dir():
        return open_parquet(file.path, file.decimal, request)
    with file.path.open("rb") as stream:
        if stream.peek(4)[:4] == b"PAR1" and file.path.is_file():
            return open_parquet(file.path, file.decimal, request)
        data = stream.read()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, file, request)
    for mark, read in (
        (b"PAR1", pl.read_parquet),
        (b"ARROW1", pl.read_ipc),
        (b"\xff\xff\xff\xff", pl.read_ipc_stream),
    ):
        if data.startswith(mark):
            return _frame(read(io.BytesIO(data)), request, file.decimal)
    return read_text(data, file, request)


def _frame(frame: Any, request: Request, decimal: str | None = None) -> Table:
    if isinstance(frame, pl.LazyFrame):
        header = frame.collect_schema().names()
        frame = frame.select(request.columns(header)).collect()
    elif isinstance(frame, pl.DataFrame):
        header = frame.columns
    else:
        named = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(level=named) if named else frame
        header = header_names([str(column) for column in frame.columns], request.name)
        columns = request.columns(header)
        frame = pl.DataFrame([_from_pandas(c, frame.iloc[:, header.index(c)]) for c in columns])
    return Table(frame, request.name, header, Style(decimal))


def _from_pandas(name: str, column: Any) -> pl.Series:
    try:
        return pl.Series(pl.from_pandas(column)).alias(name)
    except (ImportError, TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        # No pyarrow, or a column of mixed types.
        values = column.astype(object).where(column.notna(), None).tolist()
        return pl.Series(name, values, strict=False)
