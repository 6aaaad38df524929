"""A Parquet file or folder, which any process can read one stretch at a time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.labels import as_text
from earmark._tables.numbers import Style
from earmark._tables.request import Request
from earmark._tables.table import Table


class _Stretch(NamedTuple):
    path: Path
    keys: dict[str, str | None]  # from `key=value` folders, kept as text
    start: int
    rows: int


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
            _scan(path)
            .slice(start, rows)
            .with_columns(pl.lit(value, pl.String).alias(key) for key, value in keys.items())
            .select(pl.col(_literal(c)) for c in columns or self.columns)
            for path, keys, start, rows in self.stretches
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


def open_parquet(path: Path, decimal: str | None, request: Request) -> ParquetTable:
    files = _files(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{request.name}: the folder holds no Parquet files")
    header, stretches, stored = None, [], dict[str, list[Any]]()
    for file in files:
        names = (schema := _scan(file).collect_schema()).names()
        folders = (part.partition("=") for part in file.relative_to(path).parts[:-1])
        keys = {
            key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, is_key, value in folders
            if is_key and key not in names
        }
        for name, kind in (dict(schema) | dict.fromkeys(keys, pl.String())).items():
            stored.setdefault(name, []).append(kind)
        header = header or [*names, *keys]
        if absent := set(request.columns(header)) - {*names, *keys}:
            raise InputError(f"{request.name}: {file.name} has no column {min(absent)!r}")
        stretches.append(
            _Stretch(file.absolute(), keys, 0, _scan(file).select(pl.len()).collect().item())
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


def _scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _files(folder: Path) -> list[Path]:
    """In natural order, so that part 10 follows part 9. Marker and hidden files are no data."""

    def natural(file: Path) -> list[int | str]:
        pieces = re.split(r"(\d+)", file.relative_to(folder).as_posix())
        return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]

    def is_data(file: Path) -> bool:
        parts = file.relative_to(folder).parts
        hidden = any(part[0] in "._" and "=" not in part for part in parts)
        return file.is_file() and not hidden and file.suffix.lower() in (".parquet", ".pq", "")

    return sorted(filter(is_data, folder.rglob("*")), key=natural)
