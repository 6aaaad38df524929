"""A table that has been read, and its columns as numbers or labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl
from numpy.typing import NDArray

from earmark._base.errors import InputError, did_you_mean
from earmark._tables.labels import as_text
from earmark._tables.numbers import BadNumber, Style, parse_numbers


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    name: str
    header: Sequence[str]  # every column of the source, read or not
    style: Style
    lines: NDArray[Any] | None = None  # each row's line in its file
    offset: int = 0  # the rows before these
    counting: str = "line"  # what `lines` counts

    def __len__(self) -> int:
        return self.frame.height

    def slice(self, offset: int, length: int) -> "Table":
        lines = None if self.lines is None else self.lines[offset : offset + length]
        frame = self.frame.slice(offset, length)
        return replace(self, frame=frame, lines=lines, offset=self.offset + offset)

    def take(self, rows: NDArray[Any]) -> "Table":
        """Some rows, which still know where they came from."""
        if self.lines is None:
            return replace(
                self, frame=self.frame[rows], lines=self.offset + rows + 1, offset=0, counting="row"
            )
        return replace(self, frame=self.frame[rows], lines=self.lines[rows], offset=0)

    def only(self, names: Iterable[str]) -> "Table":
        columns = found_columns(names, self.header, self.name) or self.frame.columns[:1]
        return replace(self, frame=self.frame[columns])

    def place(self, row: int, column: str | None = None) -> str:
        at = (
            f"row {self.offset + row + 1:,}"
            if self.lines is None
            else f"{self.counting} {self.lines[row]}"
        )
        return f"{self.name}, {at}" + (f", column {column!r}" if column else "")

    def has(self, name: str) -> bool:
        return find_column(name, self.header, self.name) is not None

    def column(self, name: str) -> pl.Series:
        require_columns([name], self.header, self.name)
        return self.frame[str(find_column(name, self.header, self.name))]

    def numbers(self, name: str, yes_no: bool = False) -> pl.Series:
        """Finite floats, with null for a blank."""
        column = self.column(name)
        try:
            values = parse_numbers(column, self.style, self.frame, yes_no)
        except BadNumber as fault:
            raise InputError(f"{self.place(fault.row, name)}: {fault.why}") from None
        if not values.is_finite().all():
            if (infinite := values.is_infinite()).any():
                raise InputError(f"{self.place(first(infinite), name)}: infinity is not allowed")
            values = values.fill_nan(None)
        return values

    def percentages(self, name: str) -> NDArray[Any]:
        """Which cells are written with a percent sign."""
        text = self.column(name).cast(pl.String).str.strip_chars()
        return text.str.ends_with("%").fill_null(False).to_numpy()

    def labels(self, name: str) -> pl.Series:
        """Text, with null for a blank."""
        return as_text(self.column(name), f"{self.name}, column {name!r}").alias(name)

    def refuse_blanks(self, values: pl.Series, name: str) -> pl.Series:
        if values.null_count():
            raise InputError(f"{self.place(first(values.is_null()), name)}: a value is needed here")
        return values


def first(mask: pl.Series) -> int:
    return int(mask.fill_null(False).arg_true()[0])


def fold(name: str) -> str:
    """A header without its letter case and spacing."""
    return re.sub(
        r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().strip("\ufeff").casefold()
    )


def find_column(name: str, header: Sequence[str], table: str) -> str | None:
    if name in header:
        return name
    alike = [column for column in header if fold(column) == fold(name)]
    if len(alike) > 1:
        raise InputError(f"{table}: column {name!r} could be {alike[0]!r} or {alike[1]!r}")
    return alike[0] if alike else None


def found_columns(names: Iterable[str], header: Sequence[str], table: str) -> list[str]:
    """The header's spelling of those names that it has, in the header's order."""
    found = {find_column(name, header, table) for name in names}
    return [column for column in header if column in found]


def require_columns(names: Iterable[str], header: Sequence[str], table: str) -> None:
    missing = [name for name in dict.fromkeys(names) if find_column(name, header, table) is None]
    if missing:
        lines = (f"{table}: no column {name!r}; {did_you_mean(name, header)}" for name in missing)
        raise InputError("\n".join(lines))
