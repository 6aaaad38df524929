"""What fastexcel does not tell of a sheet: errors, unsaved formulas, merged cells, and formats."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from earmark._base.errors import InputError

Place = tuple[int, int]  # row and column, from 0

_PLACE = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>/]*>(?!</(?:\w+:)?c>)')
_MOST_CELLS = 5_000_000  # a sheet is read as a full rectangle, however empty


@dataclass
class Marks:
    left: int = 0  # the first column that holds anything
    errors: dict[Place, str] = field(default_factory=dict)
    unsaved: list[Place] = field(default_factory=list)
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # corners, inclusive
    formats: dict[Place, str] = field(default_factory=dict)  # "%", or zeros such as "00000"


def refuse_stray_cells(data: bytes, sheet: str, name: str) -> None:
    xml = _sheet_xml(data, sheet)
    stated = re.search(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', xml[:2000])
    room = max(_MOST_CELLS, len(xml))
    if not xml or (stated and (_column(stated[1].decode()) + 1) * int(stated[2]) < room):
        return
    cells = _PLACE.findall(xml) or [(b"A", b"1")]
    widest, lowest = max(cells, key=lambda cell: (len(cell[0]), cell[0])), cells[-1]
    if (_column(widest[0].decode()) + 1) * int(lowest[1]) > room:
        far = " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (widest, lowest)))
        raise InputError(
            f"{name}: sheet {sheet!r} reaches to {far}, far from the rest; clear the stray cell"
        )


def marks_of(data: bytes, sheet: str) -> Marks:
    if not data.startswith(b"PK"):
        return _of_xls(data, sheet)
    if not (xml := _sheet_xml(data, sheet)):
        return Marks()
    book, marks = zipfile.ZipFile(io.BytesIO(data)), Marks()
    formats = dict(_xlsx_formats(book))
    if not formats and not re.search(rb't="e"|mergeCell |<(\w+:)?f[ >]', xml):
        return marks
    root, columns, results = ElementTree.fromstring(xml), set(), {}
    for cell in root.iterfind(".//{*}c[@r]"):
        place, value = _place(cell.attrib["r"]), cell.findtext("{*}v")
        if value or cell.find("{*}is") is not None:
            columns.add(place[1])
        if cell.find("{*}f") is not None and (value or cell.get("t") != "str"):
            results[place] = value
        if cell.get("t") == "e" and value:
            marks.errors[place] = value
        elif value and cell.get("t", "n") == "n" and cell.get("s") in formats:
            marks.formats[place] = formats[cell.attrib["s"]]
    # Some libraries store 0 for every formula, and ask Excel to calculate on opening.
    never_run = b"fullCalcOnLoad" in book.read("xl/workbook.xml") and set(results.values()) == {"0"}
    marks.unsaved = [place for place, value in results.items() if never_run or not value]
    spans = (span.attrib["ref"].split(":") for span in root.iterfind(".//{*}mergeCell"))
    marks.merged = [(_place(span[0]), _place(span[-1])) for span in spans]
    marks.left = min(columns, default=0)
    return marks


def _sheet_xml(data: bytes, sheet: str) -> bytes:
    try:
        book = zipfile.ZipFile(io.BytesIO(data))
        entries = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == sheet)
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        link = next(link for link in links if link.get("Id") in entry.attrib.values())
        return book.read(posixpath.join("/xl", link.attrib["Target"]).lstrip("/"))
    except (zipfile.BadZipFile, KeyError, StopIteration):  # not .xlsx
        return b""


def _xlsx_formats(book: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    if "xl/styles.xml" in book.namelist():
        styles = ElementTree.fromstring(book.read("xl/styles.xml"))
        codes = {
            f.get("numFmtId"): f.get("formatCode", "") for f in styles.iterfind(".//{*}numFmt")
        }
        codes = {"9": "%", "10": "%", **codes}
        for k, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if kind := _kind(codes.get(style.get("numFmtId"), "")):
                yield str(k), kind


def _of_xls(data: bytes, name: str) -> Marks:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    sheet, marks, columns = book.sheet_by_name(name), Marks(), set()
    for row, cells in enumerate(sheet.get_rows()):
        for column, cell in enumerate(cells):
            if cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                columns.add(column)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                marks.errors[row, column] = xlrd.error_text_from_code.get(cell.value, "#ERROR")
            elif cell.ctype == xlrd.XL_CELL_NUMBER:
                code = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                marks.formats.update({(row, column): kind} if (kind := _kind(code)) else {})
    marks.merged = [
        ((top, left), (end - 1, right - 1)) for top, end, left, right in sheet.merged_cells
    ]
    marks.left = min(columns, default=0)
    return marks


def _kind(code: str | None) -> str:
    code = re.sub(r'"[^"]*"|\\.', "", code or "")
    return "%" if "%" in code else code if re.fullmatch("00+", code) else ""


def _column(letters: str) -> int:
    return sum((ord(c) - 64) * 26**k for k, c in enumerate(reversed(letters))) - 1


def _place(reference: str) -> Place:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]) - 1, _column(letters)
