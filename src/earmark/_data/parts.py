"""Tables cut into parts, each of which one task reads."""

from collections.abc import Iterable

from earmark._tables.parquet import ParquetTable
from earmark._tables.table import Table, found_columns

Part = Table | ParquetTable

_PARTS, _SMALLEST, _LARGEST, _MOST_NUMBERS = 8, 2**15, 2**20, 12 * 2**20


def cut(table: Part, numbers_per_row: float) -> list[Part]:
    """The cuts depend on the table alone, so that any engine gives the same sums."""
    size = min(max(-(-len(table) // _PARTS), _SMALLEST), _LARGEST)
    size = max(min(size, int(_MOST_NUMBERS / max(numbers_per_row, 1))), 1)
    return [table.slice(start, size) for start in range(0, len(table), size)]


def load(part: Part, names: Iterable[str] | None = None) -> Table:
    if isinstance(part, Table):
        return part
    if names is None:
        return part.load()
    return part.load(found_columns(names, part.header, part.name) or part.columns[:1])


def row_place(table: Part, row: int, column: str | None = None) -> str:
    return load(table.slice(row, 1), []).place(0, column)
