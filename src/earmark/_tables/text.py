"""Delimited text. Every column is read as text: the caller knows which ones are numbers."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Bools, Ints, first_true
from earmark._base.errors import InputError
from earmark._tables.encoding import is_utf8, to_utf8
from earmark._tables.headers import HEAD_RECORDS, find_header, header_names
from earmark._tables.records import Records, as_plain_csv, find_records
from earmark._tables.request import Request
from earmark._tables.source import NextFile, TableFile
from earmark._tables.style import Style
from earmark._tables.table import Table
from earmark._tables.totals import NOTES, may_hold_totals, without_totals
from earmark._tables.write import unguard

_SEPARATORS = "\t;|, "  # a tie goes to the earlier one, which is less likely to occur by chance
_EXCELS_DECLARATION = re.compile(r"sep=(.)", re.IGNORECASE)
_MOST_EXAMINED = 1000  # records of several lines


class _Dialect(NamedTuple):
    separator: str
    lines_before: int  # the header
    header_cells: list[str]

    @property
    def is_padded(self) -> bool:
        later = self.header_cells[1:]
        return self.separator == " " or (bool(later) and all(cell[:1] == " " for cell in later))


@dataclass(frozen=True)
class _Body:
    """Plain CSV, from the header on."""

    data: bytes
    separator: str
    records: Records
    line: Ints  # records: in the file

    def record(self, number: int) -> bytes:
        return self.data[self.records.start[number] : self.records.start[number + 1]]


def read_text(data: bytes, file: TableFile, request: Request) -> Table:
    name = request.name
    encoding = None if isinstance(file, NextFile) and is_utf8(data) else file.encoding
    data = to_utf8(data, name, encoding, request.warnings)
    dialect = _dialect(data, file, request)
    if not (header := header_names(dialect.header_cells, request)):
        raise InputError(f"{name}: found no header" if data.strip() else f"{name} is empty")
    body = _body(data, dialect, name)
    _refuse_ragged_records(body, dialect, len(header), name)

    is_row = body.records.last_filled > 0
    if request.blank_rows_count(header):
        is_row |= body.records.fields == len(header)
    is_row[0] = False
    request.note_empty_rows(~is_row[1:])
    request.warnings.extend(_joined_lines_warnings(body, len(header), name))

    rows = np.flatnonzero(is_row)
    columns = header if _may_hold_totals(body, rows) else request.columns(header)
    frame = _parse(body, is_row, header, columns)
    if frame.height != len(rows):
        raise InputError(f"{name}: its quotes do not pair up; save it again as CSV")
    style = Style(file.decimal, separator=dialect.separator)
    table = Table(frame, name, header, style, body.line[rows])
    return without_totals(table, file, request.warnings)


def _lines(data: bytes, first: int, count: int) -> list[bytes]:
    return list(itertools.islice(io.BytesIO(data), first, first + count))


def _dialect(data: bytes, file: TableFile, request: Request) -> _Dialect:
    """The separator under which the header fits best."""
    head = [line.decode() for line in _lines(data, 0, HEAD_RECORDS)]
    separators = file.separator or _SEPARATORS
    if head and (declared := _EXCELS_DECLARATION.fullmatch(head[0].strip("\r\n"))):
        separators = file.separator or declared[1]
        head[0] = ""
    skipped = 0
    if file.header_row:
        skipped = file.header_row - 1
        head = [line.decode() for line in _lines(data, skipped, 1)]

    fits = {}
    dialects = {}
    for separator in separators:
        records = [next(_split([line], separator), []) for line in head] or [[]]
        header = find_header(records, request.wanted)
        fits[separator] = (header.known, header.regular)
        dialects[separator] = _Dialect(separator, skipped + header.at, records[header.at])
    return dialects[max(fits, key=fits.__getitem__)]


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    spaced = separator == " "
    cleaned = (line.strip() if spaced else line for line in lines)
    try:
        yield from csv.reader(cleaned, delimiter=separator, skipinitialspace=spaced)
    except csv.Error:
        return


def _body(data: bytes, dialect: _Dialect, name: str) -> _Body:
    data = data[sum(map(len, _lines(data, 0, dialect.lines_before))) :]
    separator = dialect.separator
    records = None if dialect.is_padded else find_records(data, separator)
    if records is None:
        data = as_plain_csv(data, separator, name, dialect.lines_before)
        separator = ","
        records = find_records(data, separator)
    assert records is not None
    return _Body(data, separator, records, line=dialect.lines_before + records.line)


def _refuse_ragged_records(body: _Body, dialect: _Dialect, width: int, name: str) -> None:
    records = body.records
    is_short = (records.fields < width) & (records.last_filled > 0)
    is_long = records.last_filled > len(dialect.header_cells)
    if (is_ragged := is_short | is_long).any():
        record = first_true(is_ragged)
        raise InputError(
            f"{name}, line {body.line[record]}: {records.fields[record]} fields, but the header on "
            f"line {dialect.lines_before + 1} has {width}; mend the line, or set `separator` or "
            "`header_row`"
        )


def _joined_lines_warnings(body: _Body, width: int, name: str) -> list[str]:
    """Two stray quotes make one row of all that lies between them."""
    if width == 1:
        return []
    past_the_end = body.data.count(b"\n", 0, -1) + 2
    line_counts = np.diff(body.records.line, append=past_the_end)
    for record in np.flatnonzero(line_counts > 1)[:_MOST_EXAMINED]:
        lines = body.record(record).splitlines()
        each_is_a_row = all(line.count(body.separator.encode()) >= width - 1 for line in lines)
        if len(lines) > 1 and each_is_a_row:
            return [
                f"{name}, line {body.line[record]}: quotes join {len(lines)} lines into one row, "
                "though each looks like a row of its own; if so, remove the stray quotes"
            ]
    return []


def _may_hold_totals(body: _Body, rows: Ints) -> bool:
    first_and_last = [body.record(row).decode() for row in [*rows[:1], *rows[-NOTES:]]]
    return may_hold_totals(list(_split(first_and_last, body.separator)))


def _parse(body: _Body, is_row: Bools, header: list[str], columns: list[str]) -> pl.DataFrame:
    if not is_row.any():
        return pl.DataFrame(schema=dict.fromkeys(columns, pl.String))
    data = body.data
    if not is_row[1:].all():
        is_kept = np.r_[True, is_row[1:]]
        edges = np.flatnonzero(np.diff(is_kept, prepend=False, append=False))
        stretches = body.records.start[edges].reshape(-1, 2)
        data = b"".join(memoryview(data)[start:end] for start, end in stretches)
    frame = pl.read_csv(
        data,
        separator=body.separator,
        infer_schema=False,
        columns=[header.index(column) for column in columns],
        truncate_ragged_lines=True,
    )
    frame.columns = columns
    return frame.select(unguard(pl.all())) if b"'" in data else frame
