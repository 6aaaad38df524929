"""Read from a Parquet file's footer what Polars does not report, such as its unpacked size.

Polars would unpack a page of any size, so the size must be known before any row is read. pyarrow
parses the footer. It takes a tenth of a second to import, so it is imported only when needed.
"""

import json
from collections.abc import Collection
from itertools import accumulate
from typing import IO, NamedTuple

from earmark._runtime.errors import InputError

_BYTES_PER_VALUE = 8  # A value takes this many bytes in memory, however well it was compressed.


class RangeIndex(NamedTuple):
    """A `RangeIndex` is an index of evenly spaced ids, which pandas stores as metadata only."""

    name: str
    start: int
    step: int


class Footer:
    """A `Footer` is the metadata of one Parquet file. `name` is the table's name in errors."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        from pyarrow import ArrowException, parquet

        try:
            self._metadata = parquet.read_metadata(file)
        except (ArrowException, OSError):
            raise InputError(f"{name} cannot be read: its Parquet footer is damaged") from None
        self.rows: int = self._metadata.num_rows
        # A nested column has a leaf for each of its fields, and any other column is one leaf.
        self._leaves = list(map(self._metadata.schema.column, range(self._metadata.num_columns)))

    @property
    def has_intervals(self) -> bool:
        return any(leaf.converted_type == "INTERVAL" for leaf in self._leaves)

    @property
    def range_index(self) -> RangeIndex | None:
        """Return the file's named range index, if pandas wrote one."""
        try:
            (index,) = json.loads(self._metadata.metadata[b"pandas"])["index_columns"]
            found = RangeIndex(index["name"], index["start"], index["step"])
        except (KeyError, TypeError, ValueError):
            return None
        return found if found.name else None

    def unpacked_size(self, columns: Collection[str] | None = None) -> int:
        """Return the unpacked bytes of these columns, or of all columns."""
        wanted = [
            number
            for number, leaf in enumerate(self._leaves)
            if columns is None or _is_within(leaf.path, columns)
        ]
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
        chunks = (group.column(number) for group in groups for number in wanted)
        return sum(
            max(chunk.total_uncompressed_size, _BYTES_PER_VALUE * chunk.num_values)
            for chunk in chunks
        )


def _is_within(leaf_path: str, columns: Collection[str]) -> bool:
    """Say whether a path such as "address.zip" is one of the columns, or a field of one."""
    prefixes = accumulate(leaf_path.split("."), lambda prefix, part: f"{prefix}.{part}")
    return any(prefix in columns for prefix in prefixes)
