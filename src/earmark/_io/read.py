"""Read a table from any source. A file's format is told by its first bytes, not by its name."""

import codecs
import io
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import polars as pl

from earmark._io.column_names import find_columns
from earmark._io.databases.queries import run_query
from earmark._io.formats.arrow_metadata import FILE_SIGNATURE, STREAM_SIGNATURE, unpacked_arrow_size
from earmark._io.formats.compression import (
    ZIP_SIGNATURE,
    UnpackingBudget,
    columnar_size_limit,
    read_unpacked,
)
from earmark._io.formats.delimited import read_text
from earmark._io.formats.excel import read_workbook
from earmark._io.formats.folders import (
    PARQUET_SIGNATURE,
    is_parquet,
    partition_values,
    parts_of,
    refuse_inside_table,
)
from earmark._io.formats.lakes import DELTA_LOG, may_be_part
from earmark._io.formats.parquet import ParquetFile, ParquetTable, open_parquet
from earmark._io.formats.parquet_footer import Footer
from earmark._io.inference import with_style
from earmark._io.object_stores import read_remote
from earmark._io.tables.frames import read_frame
from earmark._io.tables.request import FREE_UNPACKED_BYTES, ReadRequest
from earmark._io.tables.source import (
    InheritingSource,
    LegacyFile,
    Query,
    RemoteTable,
    TableFile,
    as_source,
)
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.errors import InputError

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_JSON_SIGNATURE = rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*["}]'


def read_table(
    source: Any, role: str, wanted: Collection[str], warnings: list[str], may_be_empty: bool = False
) -> Table:
    """Read all columns of a table into memory. The arguments are those of `open_table`."""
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
    free_bytes: int = FREE_UNPACKED_BYTES,
) -> Table | ParquetTable:
    """Open a table. Parquet on a disk is loaded later, and any other source is read at once.

    Args:
        source: Anything that `as_source` accepts.
        role: The table's name in messages, if it has no file name.
        wanted: The columns that the caller will look for. The table need not have them all.
        warnings: The list to which warnings are added.
        only_wanted: Whether the other columns may be skipped.
        may_be_blank: The columns in which a blank has a meaning. If the table has only such
            columns, and more than one, a row of blanks is kept.
        may_be_empty: Whether a table without rows is accepted.
        free_bytes: The bytes that the table may unpack to, however small its files are.
    """
    try:
        source = as_source(source)
    except ValueError as error:
        raise InputError(f"{role}: {error}") from None
    request = ReadRequest(
        name=_name_of(source, role),
        wanted=wanted,
        only_wanted=only_wanted,
        may_be_blank=may_be_blank,
        warnings=warnings,
        free_bytes=free_bytes,
        is_strict=not isinstance(source, LegacyFile),
    )
    if isinstance(source, InheritingSource):
        table = _open_inheriting(source, role, request)
    else:
        table = _open_or_refuse(source, role, request)
    if len(table) == 0 and not may_be_empty:
        raise InputError(f"{request.name} has no rows")
    return table


def _name_of(source: Any, role: str) -> str:
    if isinstance(source, InheritingSource):
        return _name_of(as_source(source.source), role)
    if isinstance(source, TableFile):
        return source.path.name or str(source.path)
    return role


def _open_or_refuse(source: Any, role: str, request: ReadRequest) -> Table | ParquetTable:
    """Open a source, note how its text is read, and turn a library's error into an `InputError`."""
    try:
        table = _open(source, request)
    except FileNotFoundError as error:
        raise InputError(f"{role}: there is no file {error.filename or source.path}") from None
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"{request.name} cannot be read: {reason}") from None
    if isinstance(source, TableFile | Query | RemoteTable):
        table = with_style(table, date_order=source.date_order)
    if isinstance(source, Table):
        return table
    return with_style(table, is_input=request.is_strict, keeps_null_marks=not request.is_strict)


def _open_inheriting(
    inheriting: InheritingSource, role: str, request: ReadRequest
) -> Table | ParquetTable:
    """Open a table with its campaign's options, unless the file is plainly laid out otherwise."""
    table = None
    if file := inheriting.as_file():
        table = _open_if_it_fits(file, role, request)
    if table is None:
        table = _open_or_refuse(inheriting.source, role, request)
        if file:
            request.warnings.append(
                f"{request.name} does not fit the campaign's read options, so its own were detected"
            )
    return with_style(
        table,
        default_decimal=inheriting.options.get("decimal"),
        default_date_order=inheriting.options.get("date_order"),
    )


def _open_if_it_fits(
    file: TableFile, role: str, request: ReadRequest
) -> Table | ParquetTable | None:
    """Open a file, or return None if its options fail or show none of the wanted columns."""
    attempt = replace(request, warnings=[])
    try:
        table = _open_or_refuse(file, role, attempt)
    except InputError:
        return None
    if not find_columns(request.wanted, table.header, table.name):
        return None
    request.warnings.extend(attempt.warnings)
    return table


def _open(source: Any, request: ReadRequest) -> Table | ParquetTable:
    if isinstance(source, Table):
        return source.without_computed() if source.computed else source
    if isinstance(source, RemoteTable):
        return read_remote(source, request)
    if isinstance(source, Query):
        frame, header = run_query(source, request)
        return Table(frame, request.name, header, TableStyle(source.decimal))
    if not isinstance(source, TableFile):
        return read_frame(source, request)
    return _open_folder(source, request) if source.path.is_dir() else _open_file(source, request)


def _open_file(file: TableFile, request: ReadRequest) -> Table | ParquetTable:
    path = file.path
    if not is_parquet(path):
        data = read_unpacked(path, request.name, UnpackingBudget(request.free_bytes))
        return _read_content(data, file, request)
    if may_be_part(path.absolute()):
        refuse_inside_table(path, request)
    return open_parquet([ParquetFile(path.absolute(), keys={})], file.decimal, request)


def _open_folder(folder: TableFile, request: ReadRequest) -> Table | ParquetTable:
    path = folder.path
    if (path / DELTA_LOG).is_dir():
        return read_remote(RemoteTable(url=str(path), delta=True, decimal=folder.decimal), request)
    files, are_parquet = parts_of(path, request)
    if not are_parquet:
        return _read_parts(files, folder, request)
    parts = [ParquetFile(path.absolute() / name, partition_values(name)) for name in files]
    return open_parquet(parts, folder.decimal, request)


def _read_content(data: bytes, file: TableFile, request: ReadRequest) -> Table:
    """Read the unpacked content of one file, in the format that its first bytes show."""
    if data.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE)):
        return read_workbook(data, file, request)
    limit = columnar_size_limit(len(data), request)
    limit.require(_stated_size(data, request.name))
    for signature, read in _READERS:
        if re.match(signature, data):
            frame = read(data)
            limit.require(frame.estimated_size())
            return read_frame(frame, request, file.decimal)
    return read_text(data, file, request)


def _stated_size(data: bytes, name: str) -> int:
    """Return the unpacked size that the metadata of Parquet or Arrow states, and otherwise 0."""
    if data.startswith(PARQUET_SIGNATURE):
        return Footer(io.BytesIO(data), name).unpacked_size()
    return unpacked_arrow_size(data) if data.startswith((FILE_SIGNATURE, STREAM_SIGNATURE)) else 0


def _read_json(data: bytes) -> pl.DataFrame:
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if data.startswith(b"["):
        return pl.read_json(data, infer_schema_length=None)
    return pl.read_ndjson(data, infer_schema_length=None)


_READERS: list[tuple[bytes, Callable[[bytes], pl.DataFrame]]] = [
    # Parquet gets here only if its file was compressed as a whole, or came from a pipe.
    (PARQUET_SIGNATURE, pl.read_parquet),
    (FILE_SIGNATURE, pl.read_ipc),
    (STREAM_SIGNATURE, pl.read_ipc_stream),
    (_JSON_SIGNATURE, _read_json),
]


def _read_parts(files: list[PurePath], folder: TableFile, request: ReadRequest) -> Table:
    """Read and stack parts that each have a header, or are JSON, as Spark writes them."""
    frames = []
    headers: dict[frozenset[str], str] = {}  # each header, with the first part that has it
    style = TableStyle(folder.decimal)
    budget = UnpackingBudget(request.free_bytes)
    for relative_path in files:
        file = folder.replace(path=folder.path / relative_path)
        name = f"{request.name}/{relative_path.as_posix()}"
        if not (data := read_unpacked(file.path, name, budget)):
            continue
        part = _read_content(data, file, replace(request, name=name, only_wanted=False))
        frames.append(_with_partition_columns(part, relative_path))
        if not re.match(_JSON_SIGNATURE, data):  # JSON may leave out a column that has only nulls
            headers.setdefault(frozenset(frames[-1].columns), name)
        guess = style.guessed_encoding or part.style.guessed_encoding
        style = replace(part.style, guessed_encoding=guess)

    frame = pl.concat(frames, how="diagonal_relaxed") if frames else pl.DataFrame()
    _refuse_other_headers(headers, frame.columns)
    return Table(frame, request.name, frame.columns, style)


def _with_partition_columns(part: Table, path: PurePath) -> pl.DataFrame:
    return part.frame.with_columns(
        pl.lit(value, pl.String).alias(name)
        for name, value in partition_values(path).items()
        if name not in part.header
    )


def _refuse_other_headers(headers: dict[frozenset[str], str], columns: list[str]) -> None:
    for header, name in headers.items():
        if absent := set(columns) - header:
            raise InputError(
                f"{name} has no column {min(absent)!r}, but another part has; each needs the same "
                "header"
            )
