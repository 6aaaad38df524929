"""Tables cut into parts, each of which one task reads."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._tables.columns import found_columns
from earmark._tables.parquet import ParquetTable
from earmark._tables.table import Table

Part = Table | ParquetTable

_PARTS, _SMALLEST, _LARGEST, _MOST_NUMBERS = 8, 2**15, 2**20, 12 * 2**20


def cut(table: Part, numbers_per_row: float) -> list[Part]:
    """The cuts depend on the table alone, so that any engine gives the same sums."""
    size = min(max(-(-len(table) // _PARTS), _SMALLEST), _LARGEST)
    size = max(min(size, int(_MOST_NUMBERS / max(numbers_per_row, 1))), 1)
    return [table.slice(start, size) for start in range(0, max(len(table), 1), size)]


def load(part: Part, names: Iterable[str] | None = None) -> Table:
    if isinstance(part, Table):
        return part
    if names is None:
        return part.load()
    return part.load(found_columns(names, part.header, part.name) or part.columns[:1])


def row_place(table: Part, row: int, column: str | None = None) -> str:
    return load(table.slice(row, 1), []).place(0, column)


def take_rows(table: Part, rows: Array) -> Table:
    """These rows, given in order. Only the stretches that hold them are read."""
    if isinstance(table, Table):
        return table.take(rows)
    runs = np.split(rows, np.flatnonzero(np.diff(rows // _LARGEST)) + 1)
    found = [
        table.slice(int(run[0]), int(run[-1] - run[0]) + 1).load().take(run - run[0])
        for run in runs
        if len(run)
    ] or [table.slice(0, 1).load().take(rows)]
    lines = np.concatenate([own.lines for own in found])
    return replace(found[0], frame=pl.concat([own.frame for own in found]), lines=lines)
