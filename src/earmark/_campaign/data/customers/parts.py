"""Split a table into *parts*, which are ranges of rows that one task reads."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from earmark._io.column_names import find_columns
from earmark._io.formats.parquet import ParquetTable
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Ints

Part = Table | ParquetTable

_MAX_ROWS_LOADED = 2**20  # the longest range of rows that `take_rows` reads at once


@dataclass(frozen=True)
class PartitionSettings:
    """`PartitionSettings` decide the size of a table's parts, and of the shards of groups."""

    parts: int = 8  # this many parts keep a few cores evenly busy
    min_rows: int = 2**15  # a smaller part costs more to hand out than to price
    max_rows: int = 2**20
    max_numbers: int = 12 * 2**20  # about 100 MB, which a worker can hold several times over
    groups_per_shard: int = 2**17  # the most `personalize_by` groups in one shard


DEFAULT_PARTITION = PartitionSettings()


def split_into_parts(
    table: Part, numbers_per_row: float, settings: PartitionSettings = DEFAULT_PARTITION
) -> list[Part]:
    """Split a table into parts.

    The split does not depend on the engine, so every engine adds up the same sums.
    """
    even_share = math.ceil(len(table) / settings.parts)
    rows = min(max(even_share, settings.min_rows), settings.max_rows)
    rows_that_fit = max(int(settings.max_numbers / max(numbers_per_row, 1)), 1)
    rows = min(rows, rows_that_fit)
    return [table.slice(start, rows) for start in range(0, max(len(table), 1), rows)]


def load_part(part: Part, names: Iterable[str] | None = None) -> Table:
    """Return a part in memory, with at least these columns. None stands for all columns."""
    if isinstance(part, Table):
        return part
    if names is None:
        return part.load()
    return part.load(find_columns(names, part.header, part.name) or part.columns[:1])


def row_place(table: Part, row: int, column: str | None = None) -> str:
    """Return where a row stands in its file, for a message."""
    return load_part(table.slice(row, 1), []).place(0, column)


def take_rows(table: Part, rows: Ints) -> Table:
    """Return these rows, which must be in ascending order. Only ranges that hold them are read."""
    if isinstance(table, Table):
        return table.take(rows)
    if not len(rows):
        return table.slice(0, 1).load().take(rows)
    taken = []
    for nearby_rows in np.split(rows, np.flatnonzero(np.diff(rows // _MAX_ROWS_LOADED)) + 1):
        row_range = table.slice(int(nearby_rows[0]), int(nearby_rows[-1] - nearby_rows[0]) + 1)
        taken.append(row_range.load().take(nearby_rows - nearby_rows[0]))
    return concat_tables(taken)


def concat_tables(tables: list[Table]) -> Table:
    """Join tables whose rows were taken from one table, keeping their line numbers."""
    frame = pl.concat([table.frame for table in tables], how="vertical_relaxed")
    lines = np.concatenate([table.lines for table in tables])
    return replace(tables[0], frame=frame, lines=lines)
