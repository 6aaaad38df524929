"""A table that has been read, and its columns as numbers or labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from earmark._base.arrays import Bools, Ints
from earmark._base.errors import InputError
from earmark._tables.columns import find_column, found_columns, require_columns
from earmark._tables.identity import Spelling, unify
from earmark._tables.labels import as_text
from earmark._tables.numbers import BadNumber, parse_numbers
from earmark._tables.style import Style


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    name: str
    header: Sequence[str]  # every column of the source, read or not
    style: Style
    lines: Ints | None = None  # each row's line in its file
    offset: int = 0  # the rows before these
    counting: str = "line"  # what `lines` counts
    computed: frozenset[str] = frozenset()  # columns that are not the source's

    def __len__(self) -> int:
        return self.frame.height

    def slice(self, offset: int, length: int) -> "Table":
        lines = None if self.lines is None else self.lines[offset : offset + length]
        frame = self.frame.slice(offset, length)
        return replace(self, frame=frame, lines=lines, offset=self.offset + offset)

    def take(self, rows: Ints) -> "Table":
        """Some rows, which still know where they came from."""
        if self.lines is None:
            return replace(
                self, frame=self.frame[rows], lines=self.offset + rows + 1, offset=0, counting="row"
            )
        return replace(self, frame=self.frame[rows], lines=self.lines[rows], offset=0)

    def only(self, names: Iterable[str]) -> "Table":
        columns = found_columns(names, self.header, self.name) or self.frame.columns[:1]
        return replace(self, frame=self.frame[columns])

    def without_computed(self) -> "Table":
        return replace(
            self,
            frame=self.frame[[name for name in self.frame.columns if name not in self.computed]],
            header=[name for name in self.header if name not in self.computed],
            computed=frozenset(),
        )

    def place(self, row: int, column: str | None = None) -> str:
        if self.lines is None:
            place = f"{self.name}, row {self.offset + row + 1:,}"
        else:
            place = f"{self.name}, {self.counting} {self.lines[row]}"
        return f"{place}, column {column!r}" if column else place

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

    def percentages(self, name: str) -> Bools:
        """Which cells are written with a percent sign."""
        text = self.column(name).cast(pl.String).str.strip_chars()
        return text.str.ends_with("%").fill_null(False).to_numpy()

    def labels(self, name: str) -> pl.Series:
        """Text, with null for a blank."""
        return as_text(self.column(name), self.column_place(name)).alias(name)

    def ids(self, name: str) -> pl.Series:
        """Labels that may not be blank: as 64-bit numbers if they are stored so, else as text."""
        stored = self.column(name)
        too_long = stored.dtype in (pl.UInt64, pl.Int128, pl.UInt128)
        if stored.dtype.is_integer() and not too_long:
            return self.refuse_blanks(stored.cast(pl.Int64), name)
        return self.refuse_blanks(self.labels(name), name)

    def unified_labels(self, name: str, spelling: Spelling, warnings: list[str]) -> pl.Series:
        """Labels, with one spelling for each thing."""
        return unify(
            self.labels(name),
            spelling,
            place=self.column_place(name),
            warnings=warnings,
            numeric=self.is_numeric(name),
        )

    def is_numeric(self, name: str) -> bool:
        """Whether the column is stored as numbers, which keep no leading zeros."""
        return self.column(name).dtype.is_numeric()

    def column_place(self, name: str) -> str:
        return f"{self.name}, column {name!r}"

    def with_column(self, name: str, values: pl.Series) -> "Table":
        """With other values in a column that it has."""
        return replace(self, frame=self.frame.with_columns(values.alias(self.column(name).name)))

    def refuse_blanks(self, values: pl.Series, name: str) -> pl.Series:
        if values.null_count():
            raise InputError(f"{self.place(first(values.is_null()), name)}: a value is needed here")
        return values


def first(mask: pl.Series) -> int:
    return int(mask.fill_null(False).arg_true()[0])
