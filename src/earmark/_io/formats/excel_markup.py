"""Read what fastexcel does not tell of a sheet: errors, unsaved formulas, merges and formats.

An .xlsx file is searched and parsed as XML (ECMA-376), and only if it has any of these. An .xls
file is read with xlrd.

No library reads an .xlsx file in a way that could replace this:

- fastexcel and python-calamine report no number formats, and do not say which cells are formulas.
  They also allocate the whole rectangle of a sheet before they can say how large it is.
- openpyxl gives either the formulas or their saved values, so it would load each workbook twice.
  One load takes dozens of times as long as fastexcel's, even for a sheet without any markup. Its
  read-only mode gives no merges, and its other mode makes an object for each cell of a merge.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree

from earmark._io.formats.compression import UnpackingBudget
from earmark._io.tables.request import ReadRequest
from earmark._runtime.errors import InputError

PERCENT = "%"

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>/]*>(?!</(?:\w+:)?c>)')
_MAX_CELLS = 5_000_000  # A sheet is read as a full rectangle, however empty.
_HEAD_BYTES = 2000  # A sheet states its size within its first bytes.
_ANY_MARKUP = rb't="e"|mergeCell |<(\w+:)?f[ >]'  # This matches an error, a merge or a formula.
_SHARED_TEXTS = "xl/sharedStrings.xml"
_END_OF_SHARED_TEXT = rb"</(?:\w+:)?si>"
_SHARED_TEXT_USE = re.compile(rb't="s"[^>]*><(?:\w+:)?v>(\d{1,9})<')
# A shorter text is not much larger than the XML of each cell that uses it, so it is not counted.
_LONG_TEXT_BYTES = 500
_BUILT_IN_FORMATS = {"9": PERCENT, "10": PERCENT}


class CellAddress(NamedTuple):
    row: int  # from 0, like the column
    column: int


@dataclass
class SheetMarkup:
    """A `SheetMarkup` lists the cells of a sheet that are not shown as fastexcel reads them."""

    left: int = 0  # the first column that holds anything
    errors: dict[CellAddress, str] = field(default_factory=dict)
    unsaved: list[CellAddress] = field(default_factory=list)  # formulas without a saved value
    # Each merged range is given by its first and its last cell.
    merged: list[tuple[CellAddress, CellAddress]] = field(default_factory=list)
    # A cell's format is `PERCENT`, or zeros such as "00000".
    formats: dict[CellAddress, str] = field(default_factory=dict)


def refuse_oversized_sheet(data: bytes, sheet: str, request: ReadRequest) -> None:
    """Refuse a sheet that takes far more memory than its XML does, before it is loaded."""
    if xml := _sheet_xml(data, sheet):
        _refuse_stray_cells(xml, sheet, request.name)
        budget = UnpackingBudget(request.free_bytes, packed=len(data))
        budget.spend(_bytes_of_long_texts(data, xml), request.name)


def _bytes_of_long_texts(data: bytes, xml: bytes) -> int:
    """Count the bytes of the workbook's long shared texts, once for each cell that uses one.

    The file stores such a text once, but reading makes a copy for each cell.
    """
    book = zipfile.ZipFile(io.BytesIO(data))
    if _SHARED_TEXTS not in book.namelist():
        return 0
    lengths = [len(text) for text in re.split(_END_OF_SHARED_TEXT, book.read(_SHARED_TEXTS))]
    long = {k: length for k, length in enumerate(lengths) if length > _LONG_TEXT_BYTES}
    uses = _SHARED_TEXT_USE.findall(xml) if long else []
    return sum(long.get(int(number), 0) for number in uses)


def _refuse_stray_cells(xml: bytes, sheet: str, name: str) -> None:
    """Refuse a sheet in which a distant cell makes the rectangle to be loaded too large."""
    max_cells = max(_MAX_CELLS, len(xml))
    stated = re.search(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', xml[:_HEAD_BYTES])
    if stated and _area(columns=stated[1], rows=stated[2]) < max_cells:
        return
    if not (cells := _FILLED_CELL.findall(xml)):
        return
    rightmost = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
    lowest = cells[-1]
    if _area(columns=rightmost[0], rows=lowest[1]) > max_cells:
        far = " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (rightmost, lowest)))
        raise InputError(
            f"{name}: sheet {sheet!r} reaches to {far}, far from the rest; clear the stray cell"
        )


def _area(columns: bytes, rows: bytes) -> int:
    return (_column_number(columns.decode()) + 1) * int(rows)


def read_markup(data: bytes, sheet: str) -> SheetMarkup:
    if not data.startswith(b"PK"):
        return _read_xls_markup(data, sheet)
    if xml := _sheet_xml(data, sheet):
        return _read_xlsx_markup(zipfile.ZipFile(io.BytesIO(data)), xml)
    return SheetMarkup()


def _read_xlsx_markup(book: zipfile.ZipFile, xml: bytes) -> SheetMarkup:
    markup = SheetMarkup()
    formats = dict(_xlsx_formats(book))
    if not formats and not re.search(_ANY_MARKUP, xml):
        return markup
    root = ElementTree.fromstring(xml)
    filled_columns = set()
    formula_results = {}
    for cell in root.iterfind(".//{*}c[@r]"):
        address = _cell_address(cell.attrib["r"])
        value = cell.findtext("{*}v")
        cell_type = cell.get("t", "n")
        if value or cell.find("{*}is") is not None:
            filled_columns.add(address.column)
        if cell.find("{*}f") is not None and (value or cell_type != "str"):
            formula_results[address] = value
        if value and cell_type == "e":
            markup.errors[address] = value
        elif value and cell_type == "n" and cell.get("s") in formats:
            markup.formats[address] = formats[cell.attrib["s"]]

    # Some libraries store 0 for every formula, and ask Excel to calculate on opening.
    calculates_on_opening = b"fullCalcOnLoad" in book.read("xl/workbook.xml")
    never_run = calculates_on_opening and set(formula_results.values()) == {"0"}
    markup.unsaved = [
        address for address, value in formula_results.items() if never_run or not value
    ]
    spans = (span.attrib["ref"].split(":") for span in root.iterfind(".//{*}mergeCell"))
    markup.merged = [(_cell_address(span[0]), _cell_address(span[-1])) for span in spans]
    markup.left = min(filled_columns, default=0)
    return markup


def _sheet_xml(data: bytes, sheet: str) -> bytes:
    """Return a sheet's XML, or no bytes if the workbook has another format."""
    try:
        book = zipfile.ZipFile(io.BytesIO(data))
        entries = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == sheet)
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        link = next(link for link in links if link.get("Id") in entry.attrib.values())
        return book.read(posixpath.join("/xl", link.attrib["Target"]).lstrip("/"))
    except (zipfile.BadZipFile, KeyError, StopIteration):  # The file is not .xlsx.
        return b""


def _xlsx_formats(book: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Yield the number of each cell style that has a `_meaningful_pattern`, with that pattern."""
    if "xl/styles.xml" not in book.namelist():
        return
    styles = ElementTree.fromstring(book.read("xl/styles.xml"))
    codes = dict(_BUILT_IN_FORMATS)
    for custom in styles.iterfind(".//{*}numFmt"):
        codes[custom.get("numFmtId", "")] = custom.get("formatCode", "")
    for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        if pattern := _meaningful_pattern(codes.get(style.get("numFmtId", ""))):
            yield str(number), pattern


def _read_xls_markup(data: bytes, name: str) -> SheetMarkup:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    sheet = book.sheet_by_name(name)
    markup = SheetMarkup()
    filled_columns = set()
    for row, cells in enumerate(sheet.get_rows()):
        for column, cell in enumerate(cells):
            address = CellAddress(row, column)
            if cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                filled_columns.add(column)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                markup.errors[address] = xlrd.error_text_from_code.get(cell.value, "#ERROR")
            elif cell.ctype == xlrd.XL_CELL_NUMBER:
                code = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                if pattern := _meaningful_pattern(code):
                    markup.formats[address] = pattern
    for top, below, left, beyond in sheet.merged_cells:
        markup.merged.append((CellAddress(top, left), CellAddress(below - 1, beyond - 1)))
    markup.left = min(filled_columns, default=0)
    return markup


def _meaningful_pattern(format_code: str | None) -> str | None:
    """Return `PERCENT` or the zeros of a number format that changes what a cell means, or None."""
    without_literals = re.sub(r'"[^"]*"|\\.', "", format_code or "")
    if PERCENT in without_literals:
        return PERCENT
    return without_literals if re.fullmatch("00+", without_literals) else None


def _column_number(letters: str) -> int:
    """Return 0 for "A", and 26 for "AA"."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _cell_address(reference: str) -> CellAddress:
    letters = reference.rstrip("0123456789")
    return CellAddress(row=int(reference[len(letters) :]) - 1, column=_column_number(letters))
