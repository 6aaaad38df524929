"""A Parquet file or folder, which any process can read one stretch at a time."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.folders import keys_of
from earmark._tables.labels import as_text
from earmark._tables.request import Request
from earmark._tables.style import Style
from earmark._tables.table import Table

_INTERVALS = "POLARS_IMPORT_INTERVAL_AS_STRUCT"


class _Stretch(NamedTuple):
    path: Path
    keys: dict[str, str | None]  # from `key=value` folders, kept as text
    start: int
    rows: int
    range_index: tuple[str, int, int] | None


@dataclass(frozen=True)
class ParquetTable:
    """Some rows of a data set, not yet read."""

    name: str
    header: list[str]
    columns: list[str]
    stretches: list[_Stretch]
    style: Style
    offset: int = 0
    types: Mapping[str, Any] = field(default_factory=dict)  # where the files differ

    def __len__(self) -> int:
        return sum(stretch.rows for stretch in self.stretches)

    def slice(self, offset: int, length: int) -> "ParquetTable":
        taken, before = [], 0
        for stretch in self.stretches:
            skip = max(offset - before, 0)
            rows = min(offset + length - before, stretch.rows) - skip
            if rows > 0:
                taken.append(stretch._replace(start=stretch.start + skip, rows=rows))
            before += stretch.rows
        return replace(self, stretches=taken, offset=self.offset + offset)

    def load(self, columns: list[str] | None = None) -> Table:
        scans = [
            _scan(path, index)
            .slice(start, rows)
            .with_columns(pl.lit(value, pl.String).alias(key) for key, value in keys.items())
            .select(pl.col(_literal(c)) for c in columns or self.columns)
            for path, keys, start, rows, index in self.stretches
        ]
        try:
            frame = pl.concat([self._alike(part) for part in pl.collect_all(scans)])
        except (pl.exceptions.PolarsError, OSError) as error:
            raise InputError(f"{self.name}: {str(error).splitlines()[0]}") from None
        return Table(frame, self.name, self.header, self.style, offset=self.offset)

    def _alike(self, part: pl.DataFrame) -> pl.DataFrame:
        """Where one file stores text and another numbers, 7.0 is spelt "7", as a label is."""
        return part.with_columns(
            as_text(column, f"{self.name}, column {column.name!r}")
            if kind == pl.String
            else column.cast(kind)
            for column in part
            if (kind := self.types.get(column.name, column.dtype)) != column.dtype
        )


def open_parquet(
    path: Path, files: list[Path], decimal: str | None, request: Request
) -> ParquetTable:
    header, stretches, stored = None, [], dict[str, list[Any]]()
    for file in files:
        index = _range_index(file)
        names = (schema := _scan(file, index).collect_schema()).names()
        keys = {key: value for key, value in keys_of(file, path).items() if key not in names}
        for name, kind in (dict(schema) | dict.fromkeys(keys, pl.String())).items():
            stored.setdefault(name, []).append(kind)
        header = header or [*names, *keys]
        if absent := set(request.columns(header)) - {*names, *keys}:
            raise InputError(f"{request.name}: {file.name} has no column {min(absent)!r}")
        stretches.append(
            _Stretch(file.absolute(), keys, 0, _scan(file).select(pl.len()).collect().item(), index)
        )
    assert header is not None
    columns = request.columns(header)
    types = {name: _common_type(stored[name]) for name in columns if len(set(stored[name])) > 1}
    return ParquetTable(request.name, header, columns, stretches, Style(decimal), types=types)


def _common_type(kinds: list[Any]) -> Any:
    """Decided once for all files, so that any stretch of rows reads as it does in the whole."""
    kinds = [kind for kind in set(kinds) if kind != pl.Null]
    if len(kinds) == 1:
        return kinds[0]
    if all(kind.is_integer() for kind in kinds):
        return pl.Int128 if pl.UInt64 in kinds else pl.Int64
    if all(kind.is_numeric() or kind == pl.Boolean for kind in kinds):
        return pl.Float64
    return pl.String


def _literal(column: str) -> str:
    """Polars takes "*" and "^...$" as patterns."""
    return f"^{pl.escape_regex(column)}$" if column == "*" or column[:1] == "^" else column


def _scan(path: Path, index: tuple[str, int, int] | None = None) -> pl.LazyFrame:
    if _INTERVALS not in os.environ:  # or a column of them panics, even unused
        os.environ[_INTERVALS] = "1"
        pl.Config.reload_env_vars()
    scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    if index is None or index[0] in scan.collect_schema():
        return scan
    name, start, step = index
    return scan.with_row_index(name).with_columns(pl.col(name).cast(pl.Int64) * step + start)


def _range_index(file: Path) -> tuple[str, int, int] | None:
    """pandas stores an index of evenly spaced ids as a note: its name, start and step."""
    try:
        (index,) = json.loads(pl.read_parquet_metadata(file)["pandas"])["index_columns"]
        return (index["name"], index["start"], index["step"]) if index["name"] else None
    except (KeyError, TypeError, ValueError):
        return None
