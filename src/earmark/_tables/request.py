"""What a caller wants from a table. The names that it expects also help to find the header."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from earmark._tables.columns import found_columns


@dataclass(frozen=True)
class Request:
    name: str
    wanted: Collection[str]
    only_wanted: bool
    may_be_blank: Collection[str]
    warnings: list[str]

    def columns(self, header: Sequence[str]) -> list[str]:
        if not self.only_wanted:
            return list(header)
        return found_columns(self.wanted, header, self.name) or list(header[:1])

    def blank_rows_count(self, header: Sequence[str]) -> bool:
        """Where every column may be blank, a row of blanks is a row like any other."""
        return len(found_columns(self.may_be_blank, header, self.name)) == len(header) > 1

    def note_empty_rows(self, empty: NDArray[Any]) -> None:
        """Those at the end shift no row's number, and go unmentioned."""
        inside = int(empty[: len(empty) - int(empty[::-1].argmin())].sum()) if len(empty) else 0
        if inside and not empty.all():
            self.warnings.append(f"{self.name}: skipped {inside:,} empty row{'s' * (inside > 1)}")
