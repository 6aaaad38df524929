"""Where the table lies in a text file or a sheet: under a title, and apart from a totals row."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import InputError
from earmark._tables.request import Request
from earmark._tables.table import Table, fold

_TOTAL = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum|summe|gesamt(ergebnis|summe)?|totaal|totale)"
    r"( general| général)?:?",
    re.IGNORECASE,
)
_LIKE_TOTAL = re.compile(
    rf"(.*\W)?({_TOTAL.pattern})(\W.*)?|(all|alle|overall|tous|Σ)\b.*", re.IGNORECASE
)
_NOTE = re.compile(
    rf"(.*\W)?(average|avg|mean|median|count|min|max|std|mittelwert|moyenne|source|note)s?\b.*|{_LIKE_TOTAL.pattern}",
    re.IGNORECASE,
)
NOTES = 8  # rows at the end that may hold a total and remarks


class Header(NamedTuple):
    """Sorts by how well it fits."""

    known: int  # how many of the wanted columns it has
    regular: int  # how many records are as wide as it is
    at: int


def find_header(records: Sequence[Sequence[str]], wanted: Collection[str]) -> Header:
    """The record with most of the wanted names, else the first that fills the table's width."""
    names = {fold(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in record) for record in records]
    widths = Counter(len(record) for record, n in zip(records, filled, strict=True) if n)
    if not widths:
        return Header(0, 0, 0)
    known = [len(names.intersection(map(fold, record))) for record in records]
    if max(known):
        at = max(range(len(records)), key=lambda k: (known[k], filled[k] > 1, -k))
    else:
        width = max(widths, key=lambda w: (widths[w], w))
        wide = (k for k, n in enumerate(filled) if len(records[k]) >= width and 2 * n > width)
        at = next(wide, next(k for k, n in enumerate(filled) if n))
    return Header(known[at], widths[len(records[at])] * (len(records[at]) > 1), at)


def header_names(cells: Sequence[str], request: Request) -> list[str]:
    """A name that is blank or repeated gets its position, so that nothing finds it by chance."""
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    counts, wanted = Counter(names), set(map(fold, request.wanted))
    for name in (name for name in names if counts[name] > 1 and fold(name) in wanted):
        raise InputError(
            f"{request.name}: column {name!r} appears {counts[name]} times; rename all but one"
        )
    return [
        name if name and counts[name] == 1 else f"{name} (column {k + 1})".strip()
        for k, name in enumerate(names)
    ]


def may_hold_totals(first_and_last: Sequence[Sequence[object]]) -> bool:
    """From the cells of the first row and the last `NOTES` rows."""
    gap = any(cell is None or cell == "" for row in first_and_last[-1:] for cell in row)
    return gap or any(_says(row, _LIKE_TOTAL) for row in first_and_last)


def without_totals(table: Table, stated: bool | None, warnings: list[str]) -> Table:
    """Drop a first or last row that adds up the others, with any notes below it."""
    rows, last = np.arange(len(table)), len(table) - 1
    if len(table) < 2 or stated is False:
        return table
    if stated:
        return table.slice(0, last)
    for at in [*range(max(last - NOTES + 1, 1), last + 1), 0]:
        if not (
            _says(table.frame.row(at), _LIKE_TOTAL) or (at == last > 2 and _has_gap(table, at))
        ):
            continue
        body = rows[:at] if at else rows[1:]
        cells = table.frame.row(at, named=True)
        labelled = _says(list(cells.values()), _TOTAL)
        sums = [_adds_up(table, c, at, body) for c in cells if not _says([cells[c]], _LIKE_TOTAL)]
        notes = range(at + 1, last + 1) if at else ()
        only_notes = all(_says(table.frame.row(k), _NOTE) or _has_gap(table, k) for k in notes)
        if True in sums and (labelled or False not in sums) and only_notes:
            others = "above" + f", with the {len(notes)} below it" * bool(notes) if at else "below"
            warnings.append(f"{table.place(at)}: left out, as it totals the rows {others}")
            return table.take(body)
        near = table.frame[body[-200:] if at else body[:200]].rows()
        if labelled and not any(_says(row, _TOTAL) for row in near):
            raise InputError(
                f"{table.place(at)}: this looks like a totals row but does not add up, or is not "
                "last; remove it, or set `totals_row` to true or false"
            )
    return table


def _has_gap(table: Table, row: int) -> bool:
    """Whether the row is blank in a column that is full above the notes."""
    above = table.frame.head(max(min(row, len(table) - NOTES), 2))
    return any(column[row] is None and not above[column.name].has_nulls() for column in table.frame)


def _says(cells: Sequence[object], words: re.Pattern[str]) -> bool:
    return any(isinstance(cell, str) and words.fullmatch(cell.strip()) for cell in cells)


def _adds_up(table: Table, column: str, row: int, body: Array) -> bool | None:
    """None where the cell says nothing either way."""
    if table.frame[column][row] is None:
        return None
    try:
        values = table.take(np.r_[body, row]).numbers(column)
    except InputError:
        return False
    total, others = values[-1], values.head(-1)
    if not total or (others != 0).sum() < min(2, len(others)):
        return None
    return bool(abs(others.sum() - total) <= 1e-3 * float(others.abs().sum()))
