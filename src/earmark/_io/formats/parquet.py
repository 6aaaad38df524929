"""Open a Parquet file or folder, so that any process can read one range of rows at a time.

Polars reads the rows, except in a file with a column of intervals, as DuckDB writes them. Polars
fails on such a file even if that column is not used, so pyarrow reads it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from earmark._io.column_names import find_columns
from earmark._io.formats.compression import SizeLimit, columnar_size_limit
from earmark._io.formats.parquet_footer import Footer, RangeIndex
from earmark._io.labels.text import to_labels
from earmark._io.tables.request import ReadRequest
from earmark._io.tables.style import DecimalMark, TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.arrays import lengths_to_indptr
from earmark._runtime.errors import InputError
from earmark._runtime.machine import available_memory

# A loaded range of rows up to this size is accepted without a check of `row_size_limit`.
_UNCHECKED_RANGE_BYTES = 2**24
_NO_LIMIT = SizeLimit(math.inf, refusal="")

_Schema = dict[str, pl.DataType]


class ParquetFile(NamedTuple):
    """A `ParquetFile` is one file of a table."""

    path: Path | str  # a path on a disk, or an address in an object store
    keys: dict[str, str | None]  # the columns that `key=value` folders give it, as text
    # The next two are for a file in an object store. `open_remote` raises an `OSError` if it fails.
    storage_options: Mapping[str, str] = {}
    open_remote: Callable[[], IO[bytes]] | None = None

    def open(self) -> IO[bytes]:
        return self.open_remote() if self.open_remote else Path(self.path).open("rb")


class _RowRange(NamedTuple):
    """A `_RowRange` is some consecutive rows of one file."""

    file: ParquetFile
    start: int
    rows: int
    range_index: RangeIndex | None = None
    has_intervals: bool = False

    def scan(self, columns: list[str]) -> pl.LazyFrame:
        """Return these columns, which may come from the range index or from the file's folders."""
        rows = self.scan_stored(columns)
        if (index := self.range_index) is not None:
            position = pl.col(index.name).cast(pl.Int64) + self.start
            rows = rows.with_row_index(index.name).with_columns(position * index.step + index.start)
        keys = [pl.lit(value, pl.String).alias(key) for key, value in self.file.keys.items()]
        return rows.with_columns(keys).select(map(_column_named, columns))

    def scan_stored(self, columns: list[str] | None = None) -> pl.LazyFrame:
        """Return the columns that the file itself holds. Any not in `columns` may be left out."""
        if self.has_intervals:
            return self._read_with_pyarrow(columns).lazy()
        return _scan(self.file).slice(self.start, self.rows)

    def _read_with_pyarrow(self, columns: list[str] | None) -> pl.DataFrame:
        """Read the row groups that hold these rows. An interval is read as its twelve bytes."""
        from pyarrow import parquet

        with self.file.open() as stream:
            reader = parquet.ParquetFile(stream, arrow_extensions_enabled=False)
            groups = map(reader.metadata.row_group, range(reader.num_row_groups))
            indptr = lengths_to_indptr(np.array([group.num_rows for group in groups], int))
            first = np.searchsorted(indptr, self.start, side="right") - 1
            end = np.searchsorted(indptr, self.start + self.rows)
            table = reader.read_row_groups(range(first, end), columns)
        return pl.DataFrame(table.slice(self.start - indptr[first], self.rows))


@dataclass(frozen=True)
class ParquetTable:
    """A `ParquetTable` is some rows of one or more files, which `load` reads into a `Table`."""

    name: str
    header: list[str]
    columns: list[str]
    row_ranges: list[_RowRange]
    style: TableStyle
    offset: int = 0
    # These are the common types of the columns whose types differ between the files.
    types: Mapping[str, pl.DataType] = field(default_factory=dict)
    row_size_limit: SizeLimit = _NO_LIMIT  # the limit on the average row

    def __len__(self) -> int:
        return sum(row_range.rows for row_range in self.row_ranges)

    def slice(self, offset: int, length: int) -> "ParquetTable":
        taken = []
        before = 0
        for row_range in self.row_ranges:
            skip = max(offset - before, 0)
            rows = min(offset + length - before, row_range.rows) - skip
            if rows > 0:
                taken.append(row_range._replace(start=row_range.start + skip, rows=rows))
            before += row_range.rows
        return replace(self, row_ranges=taken, offset=self.offset + offset)

    def load(self, columns: list[str] | None = None) -> Table:
        scans = [row_range.scan(columns or self.columns) for row_range in self.row_ranges]
        try:
            frame = pl.concat([self._with_common_types(part) for part in pl.collect_all(scans)])
        except (pl.exceptions.PolarsError, OSError) as error:
            raise InputError(f"{self.name}: {str(error).splitlines()[0]}") from None
        if (size := frame.estimated_size()) > _UNCHECKED_RANGE_BYTES:
            # Check the size now, before later steps copy any long texts.
            self.row_size_limit.require(size / len(frame))
        return Table(frame, self.name, self.header, self.style, offset=self.offset)

    def _with_common_types(self, part: pl.DataFrame) -> pl.DataFrame:
        """Cast one file's rows to `types`.

        Where the other files store text, the number 7.0 becomes the label "7".
        """
        for name, dtype in self.types.items():
            if name not in part or part[name].dtype == dtype:
                continue
            if dtype == pl.String:
                part = part.with_columns(to_labels(part[name], f"{self.name}, column {name!r}"))
            else:
                part = part.with_columns(part[name].cast(dtype))
        return part


def open_parquet(
    files: list[ParquetFile], decimal: DecimalMark | None, request: ReadRequest
) -> ParquetTable:
    """Open some files as one table, and refuse it if the footers show that it unpacks too far."""
    opened = [_open_file(file, request) for file in files]
    row_ranges, schemas, unpacked_sizes = zip(*opened, strict=True)
    header = _header(schemas, request)
    columns = request.columns(header)
    _require_in_every_file(columns, files, schemas, request.name)

    limit = _size_limit(files, request)
    limit.require(sum(unpacked_sizes))
    rows = max(sum(row_range.rows for row_range in row_ranges), 1)
    stored = {name: {schema[name] for schema in schemas} for name in columns}
    return ParquetTable(
        name=request.name,
        header=header,
        columns=columns,
        row_ranges=list(row_ranges),
        style=TableStyle(decimal),
        types={name: _common_type(types) for name, types in stored.items() if len(types) > 1},
        row_size_limit=limit._replace(max_bytes=limit.max_bytes / rows),
    )


def _open_file(file: ParquetFile, request: ReadRequest) -> tuple[_RowRange, _Schema, int]:
    """Return all rows of a file, its schema, and the unpacked size of its wanted columns."""
    try:
        with file.open() as stream:
            footer = Footer(stream, request.name)
        whole = _RowRange(file, 0, footer.rows, footer.range_index, footer.has_intervals)
    except OSError:
        if file.open_remote is None:
            raise
        # Polars may reach a bucket that obstore cannot. The size is then checked on loading.
        footer = None
        whole = _RowRange(file, 0, rows=_scan(file).select(pl.len()).collect().item())

    schema = dict(whole._replace(rows=0).scan_stored().collect_schema())
    size = 0 if footer is None else footer.unpacked_size(set(request.columns(list(schema))))
    if whole.range_index is None or whole.range_index.name in schema:
        whole = whole._replace(range_index=None)
    else:
        schema = {whole.range_index.name: pl.Int64(), **schema}
    keys = {key: value for key, value in file.keys.items() if key not in schema}
    whole = whole._replace(file=file._replace(keys=keys))
    return whole, schema | dict.fromkeys(keys, pl.String()), size


def _header(schemas: Sequence[_Schema], request: ReadRequest) -> list[str]:
    """Return the first file's columns, and the wanted columns that only later files have."""
    all_names = list(dict.fromkeys(name for schema in schemas for name in schema))
    wanted = find_columns(request.wanted, all_names, request.name)
    return [name for name in all_names if name in schemas[0] or name in wanted]


def _require_in_every_file(
    columns: list[str], files: list[ParquetFile], schemas: Sequence[_Schema], name: str
) -> None:
    for file, schema in zip(files, schemas, strict=True):
        if absent := set(columns) - set(schema):
            raise InputError(f"{name}: {Path(file.path).name} has no column {min(absent)!r}")


def _size_limit(files: list[ParquetFile], request: ReadRequest) -> SizeLimit:
    if packed := sum(file.path.stat().st_size for file in files if isinstance(file.path, Path)):
        return columnar_size_limit(packed, request)
    return SizeLimit(  # The files of an object store are read into memory at once.
        max_bytes=available_memory(),
        refusal=f"{request.name} unpacks to more than the memory that is free; copy it to a disk, "
        "where it is read in parts",
    )


def _common_type(stored: set[pl.DataType]) -> pl.DataType:
    """Choose one type for all files, so that any range of rows reads as it does in the whole."""
    dtypes = [dtype for dtype in stored if dtype != pl.Null]
    if len(dtypes) == 1:
        return dtypes[0]
    if all(dtype.is_integer() for dtype in dtypes):
        return pl.Decimal(38, 0) if pl.UInt64 in dtypes else pl.Int64()
    if all(dtype.is_numeric() or dtype == pl.Boolean for dtype in dtypes):
        return pl.Float64()
    return pl.String()


def _column_named(name: str) -> pl.Expr:
    """Select one column, even if Polars would take its name for a pattern, such as "*" or "^a$"."""
    return pl.col(f"^{pl.escape_regex(name)}$" if name == "*" or name[:1] == "^" else name)


def _scan(file: ParquetFile) -> pl.LazyFrame:
    options = dict(file.storage_options) or None
    return pl.scan_parquet(file.path, glob=False, hive_partitioning=False, storage_options=options)
