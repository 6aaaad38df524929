"""A spreadsheet's row of totals, which is no customer."""

import re
from collections.abc import Sequence

import numpy as np

from earmark._base.arrays import Ints
from earmark._base.errors import InputError
from earmark._tables.source import NextFile, TableFile
from earmark._tables.table import Table

_TOTAL = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum|summe|gesamt(ergebnis|summe)?|totaal|totale)"
    r"( general| général)?:?",
    re.IGNORECASE,
)
_LIKE_TOTAL = re.compile(
    rf"(.*\W)?({_TOTAL.pattern})(\W.*)?|(all|alle|overall|tous|Σ)\b.*", re.IGNORECASE
)
_NOTE = re.compile(
    r"(.*\W)?(average|avg|mean|median|count|min|max|std|mittelwert|moyenne|source|note)s?\b.*"
    rf"|{_LIKE_TOTAL.pattern}",
    re.IGNORECASE,
)

NOTES = 8  # rows at the end that may hold a total and remarks
_NEIGHBOURS = 200  # rows beside a "Total"; if one of them says so too, it is an ordinary label
_SHOWN_PRECISION = 1e-3  # a sheet may round the cells and their total apart
_FEWEST_ABOVE_UNLABELLED = 3  # with fewer rows above it, one could be their sum by chance


def may_hold_totals(first_and_last: Sequence[Sequence[object]]) -> bool:
    """From the cells of the first row and the last `NOTES` rows."""
    ends_with_gap = any(cell in (None, "") for row in first_and_last[-1:] for cell in row)
    return ends_with_gap or any(_says(row, _LIKE_TOTAL) for row in first_and_last)


def without_totals(table: Table, file: TableFile, warnings: list[str]) -> Table:
    """Drop a first or last row that adds up the others, with any notes below it."""
    last = len(table) - 1
    if len(table) < 2 or file.totals_row is False:
        return table
    if file.totals_row and (not isinstance(file, NextFile) or _may_be_total(table, last)):
        return table.slice(0, last)

    for row in _suspects(table):
        is_on_top = row == 0
        body = np.arange(1, len(table)) if is_on_top else np.arange(row)
        notes = range(0) if is_on_top else range(row + 1, len(table))
        if _is_total(table, row, body) and all(_is_note(table, note) for note in notes):
            warnings.append(_left_out_warning(table, row, len(notes)))
            return table.take(body)
        _refuse_stray_total(table, row, body[:_NEIGHBOURS] if is_on_top else body[-_NEIGHBOURS:])
    return table


def _suspects(table: Table) -> list[int]:
    last = len(table) - 1

    def is_suspect(row: int) -> bool:
        if _says(table.frame.row(row), _LIKE_TOTAL):
            return True
        return row == last and row >= _FEWEST_ABOVE_UNLABELLED and _has_gap(table, row)

    at_the_end = range(max(len(table) - NOTES, 1), len(table))
    return [row for row in [*at_the_end, 0] if is_suspect(row)]


def _is_total(table: Table, row: int, body: Ints) -> bool:
    """One sum is proof enough beside the word "Total". Otherwise all must be sums."""
    cells = table.frame.row(row, named=True)
    amounts = [column for column, cell in cells.items() if not _says([cell], _LIKE_TOTAL)]
    verdicts = [_adds_up(table, column, row, body) for column in amounts]
    return True in verdicts and (_says(list(cells.values()), _TOTAL) or False not in verdicts)


def _is_note(table: Table, row: int) -> bool:
    return _says(table.frame.row(row), _NOTE) or _has_gap(table, row)


def _left_out_warning(table: Table, row: int, notes: int) -> str:
    side = "below" if row == 0 else "above"
    warning = f"{table.place(row)}: left out, as it totals the rows {side}"
    return f"{warning}, with the {notes} below it" if notes else warning


def _refuse_stray_total(table: Table, row: int, neighbours: Ints) -> None:
    if not _says(table.frame.row(row), _TOTAL):
        return
    if not any(_says(cells, _TOTAL) for cells in table.frame[neighbours].rows()):
        raise InputError(
            f"{table.place(row)}: this looks like a totals row but does not add up, or is not "
            "last; remove it, or set `totals_row` to true or false"
        )


def _may_be_total(table: Table, row: int) -> bool:
    above = np.arange(row)
    adds_up = any(_adds_up(table, column, row, above) for column in table.frame.columns)
    return adds_up or _says(table.frame.row(row), _LIKE_TOTAL)


def _has_gap(table: Table, row: int) -> bool:
    """Whether the row is blank in a column that is full above the notes."""
    above = table.frame.head(max(min(row, len(table) - NOTES), 2))
    return any(column[row] is None and not above[column.name].has_nulls() for column in table.frame)


def _says(cells: Sequence[object], words: re.Pattern[str]) -> bool:
    return any(isinstance(cell, str) and words.fullmatch(cell.strip()) for cell in cells)


def _adds_up(table: Table, column: str, row: int, body: Ints) -> bool | None:
    """None where the cell says nothing either way."""
    if table.frame[column][row] is None:
        return None
    try:
        values = table.take(np.r_[body, row]).numbers(column)
    except InputError:
        return False
    total = values[-1]
    terms = values.head(-1)
    if not total or (terms != 0).sum() < min(2, len(terms)):
        return None
    return bool(abs(terms.sum() - total) <= _SHOWN_PRECISION * float(terms.abs().sum()))
