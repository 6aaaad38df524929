"""Workbooks, through fastexcel."""

from typing import Any

import numpy as np
import polars as pl

from earmark._base.errors import InputError, did_you_mean, some
from earmark._tables.columns import fold
from earmark._tables.headers import Header, find_header, header_names
from earmark._tables.request import Request
from earmark._tables.sheet_marks import Marks, marks_of, refuse_stray_cells
from earmark._tables.source import TableFile
from earmark._tables.style import Style
from earmark._tables.table import Table
from earmark._tables.totals import without_totals


def read_workbook(data: bytes, file: TableFile, request: Request) -> Table:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        sheet, found, cells = _choose_sheet(book, data, file, request)
        at = file.header_row - 1 if file.header_row else found.at
        header = header_names([c or "" for row in cells.slice(at, 1).rows() for c in row], request)
        marks, used = marks_of(data, sheet), request.columns(header)
        for row, column in marks.unsaved:
            if row > at and (name := dict(enumerate(header)).get(column - marks.left)) in used:
                raise InputError(
                    f"{request.name}, line {row + 1}, column {name!r}: a formula without a saved "
                    "value; open the workbook in Excel and save it"
                )
        shares = [k for k, name in enumerate(header) if fold(name) in ("min", "max")]
        shown = _as_shown(cells, _load(book, sheet, "float"), marks, at, shares)
        cells, values = (own.slice(at + 1) for own in shown)
        long = [k for k in range(len(header)) if cells[:, k].str.contains(r"^\d{16,}$").any()]
        stored = _load(book, sheet, None, at + 1) if long else cells
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{request.name}: cannot be read as a workbook ({reason})") from None
    if not header:
        raise InputError(f"{request.name}: found no header")
    columns = [
        (
            cells[:, k]
            if k in long and stored[:, k].dtype == pl.String
            else _exact(cells[:, k], values[:, k], file.decimal)
        ).alias(name)
        for k, name in enumerate(header)
    ]
    frame = pl.DataFrame(columns)
    empty = frame.select(pl.all_horizontal(pl.all().is_null())).to_series().to_numpy()
    empty = empty & (not request.blank_rows_count(header))
    request.note_empty_rows(empty)
    lines = np.flatnonzero(~empty) + at + 2
    table = Table(frame.filter(~empty), request.name, header, Style(file.decimal), lines)
    return without_totals(table, file, request.warnings)


def _load(book: Any, sheet: str, kind: str | None, skip: int = 0) -> pl.DataFrame:
    return pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=skip, dtypes=kind))


def _as_shown(
    cells: pl.DataFrame, values: pl.DataFrame, marks: Marks, at: int, shares: list[int]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Errors, leading zeros, merged cells, and percentages in the columns `shares`."""
    shown = {(row, column - marks.left): text for (row, column), text in marks.errors.items()}
    for (row, column), kind in marks.formats.items():
        column -= marks.left
        if row > at and kind == "%" and column in shares:
            shown[row, column] = f"{100 * values[row, column]:.12e}%"
        elif kind != "%" and (text := cells[row, column] or "").isdigit():
            shown[row, column] = text.zfill(len(kind))
    source = np.arange(cells.height * cells.width).reshape(cells.shape) if marks.merged else None
    for column in {column for _, column in shown}:
        own = {row: text for (row, k), text in shown.items() if k == column and row < cells.height}
        if column < cells.width:
            cells.replace_column(
                column, cells[:, column].clone().scatter(list(own), list(own.values()))
            )
    if source is None:
        return cells, values
    for (top, left), (bottom, right) in marks.merged:
        left, right = left - marks.left, right - marks.left
        if at < top < cells.height and 0 <= left < cells.width:
            source[top : bottom + 1, left : right + 1] = source[top, left]
    order = (source % cells.width) * cells.height + source // cells.width

    def merged(frame: pl.DataFrame) -> pl.DataFrame:
        every = pl.concat([column.alias("") for column in frame])
        return pl.DataFrame(
            {name: every.gather(order[:, k]) for k, name in enumerate(frame.columns)}
        )

    return merged(cells), merged(values)


def _choose_sheet(
    book: Any, data: bytes, file: TableFile, request: Request
) -> tuple[str, Header, pl.DataFrame]:
    if file.sheet is not None and file.sheet not in book.sheet_names:
        hint = did_you_mean(file.sheet, book.sheet_names)
        raise InputError(f"{request.name}: no sheet {file.sheet!r}; {hint}")
    sheets = []
    for sheet in book.sheet_names if file.sheet is None else [file.sheet]:
        refuse_stray_cells(data, sheet, request.name)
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
