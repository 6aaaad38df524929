"""Workbooks, through fastexcel."""

import io
import posixpath
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import numpy as np
import polars as pl

from earmark._base.errors import InputError, did_you_mean, some
from earmark._tables.headers import Header, find_header, header_names, without_totals
from earmark._tables.numbers import Style
from earmark._tables.request import Request
from earmark._tables.source import TableFile
from earmark._tables.table import Table


def read_workbook(data: bytes, file: TableFile, request: Request) -> Table:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        sheet, found, cells = _choose_sheet(book, file, request)
        at = file.header_row - 1 if file.header_row else found.at
        header = header_names(
            [c or "" for row in cells.slice(at, 1).rows() for c in row], request.name
        )
        cells = _with_errors(cells, data, sheet).slice(at + 1)
        values = _load(book, sheet, "float").slice(at + 1)
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{request.name}: cannot be read as a workbook ({reason})") from None
    if not header:
        raise InputError(f"{request.name}: found no header")
    columns = [
        _exact(cells[:, k], values[:, k], file.decimal).alias(name) for k, name in enumerate(header)
    ]
    frame = pl.DataFrame(columns)
    empty = frame.select(pl.all_horizontal(pl.all().is_null())).to_series().to_numpy()
    empty = empty & (not request.blank_rows_count(header))
    request.note_empty_rows(empty)
    lines = np.flatnonzero(~empty) + at + 2
    table = Table(frame.filter(~empty), request.name, header, Style(file.decimal), lines)
    return without_totals(table, file.totals_row, request.warnings)


def _load(book: Any, sheet: str, kind: str) -> pl.DataFrame:
    return pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind))


def _with_errors(cells: pl.DataFrame, data: bytes, sheet: str) -> pl.DataFrame:
    """fastexcel reads #DIV/0! and its kin as blanks, which here would mean "not eligible"."""
    try:
        book = zipfile.ZipFile(io.BytesIO(data))
        entries = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == sheet)
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        link = next(link for link in links if link.get("Id") in entry.attrib.values())
        xml = book.read(posixpath.join("/xl", link.attrib["Target"]).lstrip("/"))
    except (zipfile.BadZipFile, KeyError, StopIteration):  # not .xlsx
        return cells
    if b't="e"' not in xml:
        return cells
    filled = []
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c"):
        place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
        if place and (cell.findtext("{*}v") or cell.find("{*}is") is not None):
            column = sum((ord(c) - 64) * 26**k for k, c in enumerate(reversed(place[1])))
            filled.append((column, int(place[2]) - 1, cell))
    left = min((column for column, _, _ in filled), default=0)
    for column, row, cell in filled:
        if cell.get("t") == "e":
            cells[row, column - left] = cell.findtext("{*}v")
    return cells


def _choose_sheet(book: Any, file: TableFile, request: Request) -> tuple[str, Header, pl.DataFrame]:
    if file.sheet is not None and file.sheet not in book.sheet_names:
        hint = did_you_mean(file.sheet, book.sheet_names)
        raise InputError(f"{request.name}: no sheet {file.sheet!r}; {hint}")
    sheets = []
    for sheet in book.sheet_names if file.sheet is None else [file.sheet]:
        cells = _load(book, sheet, "string")
        if cells.height:
            records = [[cell or "" for cell in row] for row in cells.head(100).rows()]
            sheets.append((sheet, find_header(records, request.wanted), cells))
    if not sheets:
        raise InputError(f"{request.name} is empty")
    most = max(header.known for _, header, _ in sheets)
    fitting = [sheet for sheet in sheets if sheet[1].known == most]
    if len(fitting) > 1:
        names = some(repr(sheet[0]) for sheet in fitting)
        raise InputError(f"{request.name}: the table could be on sheet {names}; set `sheet`")
    return fitting[0]


def _exact(text: pl.Series, value: pl.Series, decimal: str | None) -> pl.Series:
    """fastexcel's text of a number cell is rounded, so take those cells from the float reading."""
    is_number = text.str.contains(r"^-?(0|[1-9]\d*)(\.\d*[1-9])?$") & value.is_not_null()
    is_number = is_number.fill_null(False)
    if is_number.sum() == len(text) - text.null_count():
        return value
    # Spell the fractions so that they cannot be taken for thousands, and as the text cells do.
    spelt = value.cast(pl.String).str.replace(r"^(-?[1-9]\d{0,2}\.\d{3})$", "${1}0")
    if decimal == "," or text.str.contains(r"^-?[\d.]+,\d\d?$").any():
        spelt = spelt.str.replace(".", ",", literal=True)
    fraction = is_number & (value != value.round()).fill_null(False)
    return text.zip_with(~fraction, spelt).str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}")
