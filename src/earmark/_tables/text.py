"""Delimited text. Every column is read as text: the caller knows which ones are numbers."""

import csv
import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from earmark._base.errors import InputError
from earmark._base.jit import kernel
from earmark._tables.encoding import is_utf8, to_utf8
from earmark._tables.headers import find_header, header_names
from earmark._tables.request import Request
from earmark._tables.source import NextFile, TableFile
from earmark._tables.style import Style
from earmark._tables.table import Table
from earmark._tables.totals import NOTES, may_hold_totals, without_totals
from earmark._tables.write import unguard

_SEPARATORS = "\t;|, "  # a tie goes to the earlier one, which is less likely to occur by chance
_HEAD_LINES = 100


def read_text(data: bytes, file: TableFile, request: Request) -> Table:
    name = request.name
    encoding = None if isinstance(file, NextFile) and is_utf8(data) else file.encoding
    data = to_utf8(data, name, encoding, request.warnings)
    head = [line.decode() for line in itertools.islice(io.BytesIO(data), _HEAD_LINES)]
    separator, at, cells = _dialect(head, data, file, request)
    header = header_names(cells, request)
    if not header:
        raise InputError(f"{name} is empty" if not data.strip() else f"{name}: found no header")
    start = sum(map(len, itertools.islice(io.BytesIO(data), at)))
    data = data[start:]

    style = Style(file.decimal, separator=separator)
    padded = separator == " " or (len(cells) > 1 and all(c[:1] == " " for c in cells[1:]))
    records = None if padded else _records(data, separator)
    if records is None:
        data, separator = _standardize(data, separator, name, at), ","
        records = _records(data, separator)
    assert records is not None
    offset, line, fields, filled = records
    line = line + at
    ragged = ((fields < len(header)) | (filled > len(cells))) & (filled > 0)
    if ragged.any():
        k = int(ragged.argmax())
        raise InputError(
            f"{name}, line {line[k]}: {fields[k]} fields, but the header on line {at + 1} has "
            f"{len(header)}; mend the line, or set `separator` or `header_row`"
        )

    kept = (filled > 0) | ((fields == len(header)) & request.blank_rows_count(header))
    kept[0] = False
    request.note_empty_rows(~kept[1:])
    rows = np.flatnonzero(kept)
    ends = [data[offset[k] : offset[k + 1]].decode() for k in [*rows[:1], *rows[-NOTES:]]]
    suspect = may_hold_totals(list(_split(ends, separator)))
    columns = header if suspect else request.columns(header)
    for k in np.flatnonzero(np.diff(line, append=at + data.count(b"\n", 0, -1) + 2) > 1)[:1000]:
        inside = data[offset[k] : offset[k + 1]].splitlines()
        if len(inside) > 1 < len(header) and _look_like_rows(inside, separator, len(header)):
            request.warnings.append(
                f"{name}, line {line[k]}: quotes join {len(inside)} lines into one row, though "
                "each looks like a row of its own; if so, remove the stray quotes"
            )
            break
    frame = _parse(data, offset, kept, separator, header, columns)
    if frame.height != len(rows):
        raise InputError(f"{name}: its quotes do not pair up; save it again as CSV")
    if b"'" in data:
        frame = frame.select(unguard(pl.all()))
    table = Table(frame, name, header, style, line[rows])
    return without_totals(table, file, request.warnings)


def _look_like_rows(lines: list[bytes], separator: str, width: int) -> bool:
    return all(line.count(separator.encode()) >= width - 1 for line in lines)


def _dialect(
    head: list[str], data: bytes, file: TableFile, request: Request
) -> tuple[str, int, list[str]]:
    """The separator, the header's line from 0, and the header."""
    declared = head[0].strip("\r\n") if head else ""
    separators = file.separator or _SEPARATORS
    if declared.lower().startswith("sep=") and len(declared) == 5:
        separators, head = file.separator or declared[4], ["", *head[1:]]
    first = 0
    if file.header_row:
        first = file.header_row - 1
        head = [line.decode() for line in itertools.islice(io.BytesIO(data), first, first + 1)]
    best = None
    for separator in separators:
        records = [next(_split([line], separator), []) for line in head] or [[]]
        header = find_header(records, request.wanted)
        if best is None or header[:2] > best[0][:2]:
            best = header, separator, records[header.at]
    assert best is not None
    return best[1], first + best[0].at, best[2]


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    spaced = separator == " "
    cleaned = (line.strip() if spaced else line for line in lines)
    try:
        yield from csv.reader(cleaned, delimiter=separator, skipinitialspace=spaced)
    except csv.Error:
        return


def _standardize(
    data: bytes, separator: str, name: str, lines_before: int, escape: str | None = None
) -> bytes:
    """The slow path: padding, stray quotes and Spark's escapes become plain CSV, line for line."""
    lines = io.StringIO(data.decode(), newline="\n")
    cleaned = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(
        cleaned, delimiter=separator, skipinitialspace=True, strict=True, escapechar=escape
    )
    out, line = io.StringIO(), 0
    writer = csv.writer(out, lineterminator="\n")
    try:
        for record in reader:
            writer.writerow(record)
            line = reader.line_num
    except csv.Error:
        if not escape and b'\\"' in data:
            return _standardize(data, separator, name, lines_before, "\\")
        place = f"{name}, line {lines_before + line + 1}"
        raise InputError(f"{place}: a quote opens here and does not close its field") from None
    return out.getvalue().encode()


def _records(data: bytes, separator: str) -> tuple[NDArray[Any], ...] | None:
    """Each record's offset, line, field count and last filled field; None if quotes are odd.

    Polars fills a short row with blanks, which here would mean "not eligible", so we count.
    """
    most = data.count(b"\n") + 2
    offset, counts = np.zeros(most, np.int64), np.zeros((3, most), np.int32)
    found = _scan(np.frombuffer(data, np.uint8), ord(separator), offset, counts)
    return None if found < 0 else (offset[: found + 1], *counts[:, :found])


@kernel
def _scan(data: NDArray[Any], separator: int, offset: NDArray[Any], counts: NDArray[Any]) -> int:
    record, line, first_line, fields, filled = 0, 1, 1, 1, 0
    quoted, field_start, size = False, 0, len(data)
    closed_at = -2
    for i in range(size):
        byte = data[i]
        if byte == 34:
            if quoted:
                closed_at = i
                after = data[i + 1] if i + 1 < size else 10
                if after != separator and after != 34 and after != 10 and after != 13:
                    return -1
            elif i != field_start and i != closed_at + 1:
                return -1
            quoted = not quoted
        elif byte == separator and not quoted:
            fields, field_start = fields + 1, i + 1
        elif byte > 32:
            filled = fields
        elif byte == 10:
            line += 1
            if not quoted:
                counts[0, record], counts[1, record], counts[2, record] = first_line, fields, filled
                record += 1
                offset[record] = field_start = i + 1
                first_line, fields, filled = line, 1, 0
    if offset[record] < size:
        counts[0, record], counts[1, record], counts[2, record] = first_line, fields, filled
        record += 1
        offset[record] = size
    return -1 if quoted else record


def _parse(
    data: bytes,
    offset: NDArray[Any],
    kept: NDArray[Any],
    separator: str,
    header: list[str],
    columns: list[str],
) -> pl.DataFrame:
    if not kept.any():
        return pl.DataFrame(schema=dict.fromkeys(columns, pl.String))
    if not kept[1:].all():
        edges = offset[np.flatnonzero(np.diff(np.r_[False, True, kept[1:], False]))]
        data = b"".join(memoryview(data)[a:b] for a, b in edges.reshape(-1, 2))
    frame = pl.read_csv(
        data,
        separator=separator,
        infer_schema=False,
        columns=[header.index(column) for column in columns],
        truncate_ragged_lines=True,
    )
    frame.columns = columns
    return frame
