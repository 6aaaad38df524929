"""Where the table lies in a text file or a sheet: under a title, and above a totals row."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from earmark._base.errors import InputError
from earmark._tables.table import Table, fold

_TOTAL = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum|summe|gesamt(ergebnis|summe)?|totaal|totale)"
    r"( general| général)?:?",
    re.IGNORECASE,
)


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


def header_names(cells: Sequence[str], table: str) -> list[str]:
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    for name, count in Counter(names).items():
        if name and count > 1:
            raise InputError(f"{table}: column {name!r} appears {count} times; rename all but one")
    return [name or f"(column {k + 1})" for k, name in enumerate(names)]


def may_be_totals(cells: Sequence[object]) -> bool:
    return _says_total(cells) or any(cell is None or cell == "" for cell in cells)


def without_totals(table: Table, stated: bool | None, warnings: list[str]) -> Table:
    """Drop a last row that adds up the others."""
    if len(table) < 2 or stated is False:
        return table
    body, last = table.slice(0, len(table) - 1), table.frame.row(-1, named=True)
    if stated:
        return body
    labelled = _says_total(list(last.values()))
    gap = any(cell is None and not body.frame[c].null_count() for c, cell in last.items())
    if not (labelled or (gap and len(body) > 2)):
        return table
    sums = [_adds_up(table, c) for c, cell in last.items() if not _says_total([cell])]
    if (labelled and True in sums) or (True in sums and False not in sums):
        warnings.append(f"{table.place(len(body))}: left out, as it totals the rows above")
        return body
    if labelled and not any(
        _says_total([cell]) for row in body.frame.tail(200).rows() for cell in row
    ):
        raise InputError(
            f"{table.place(len(body))}: this looks like a totals row but does not add up; "
            "remove it, or set `totals_row` to true or false"
        )
    return table


def _says_total(cells: Sequence[object]) -> bool:
    return any(isinstance(cell, str) and _TOTAL.fullmatch(cell.strip()) for cell in cells)


def _adds_up(table: Table, column: str) -> bool | None:
    """None where the last cell says nothing either way."""
    if table.frame[column][-1] is None:
        return None
    try:
        values = table.numbers(column)
    except InputError:
        return False
    last, above = values[-1], values.head(-1)
    if not last or (above != 0).sum() < min(2, len(above)):
        return None
    return bool(abs(above.sum() - last) <= 1e-3 * float(above.abs().sum()))
