"""From the rules' sums to the solver's books, places and totals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from earmark._base import limits
from earmark._base.arrays import Array, owners
from earmark._base.hashing import mix_all
from earmark._data.cells import Grid
from earmark._data.sums import Sum
from earmark._data.survey import Survey
from earmark._problem.problem import Book


def lay_out_books(
    sums: Sequence[Sum], grids: Sequence[Grid], home: int, options: int
) -> list[Book]:
    """One book for each grid and channel. Options that every sum treats alike share a class."""
    marks: dict[tuple[int, int], Array] = {}
    for k, own in enumerate(sums):
        option, mark = owners(own.start), mix_all(mix_all(k, own.slot), own.factor.view(np.uint64))
        for channel in np.unique(own.channel).tolist():
            by_option = marks.setdefault((own.segments.grid, channel), np.zeros(options, np.uint64))
            np.add.at(by_option, option[own.channel == channel], mark[own.channel == channel])
    books, first = [], 0
    for (grid, channel), mark in sorted(
        marks.items(), key=lambda item: (item[0][0] != home, item[0])
    ) or [((home, -1), np.zeros(options))]:
        _, lead, code = np.unique(mark, return_index=True, return_inverse=True)
        books.append(
            Book(
                grid,
                channel,
                first,
                len(grids[grid].size),
                np.argsort(np.argsort(lead))[code],
                grid == home,
            )
        )
        first += books[-1].cells * books[-1].classes
        columns = ", ".join(map(repr, grids[grid].labels.columns))
        limits.require(
            first,
            limits.PLACES,
            f"the rules on {columns} keep too many sums",
            "use coarser segments",
        )
    return books


class Ledger:
    """The distinct totals that rules read, each in units of one typical customer's amount."""

    def __init__(self, books: Sequence[Book], survey: Survey) -> None:
        self._books, self._survey = books, survey
        self._known: dict[tuple[int, bytes], dict[int, int]] = {}
        self._indexes: dict[int, tuple[Sum, Array]] = {}
        self._columns = [sparse.csc_array((len(survey.gross), 0))]
        self._fields: list[tuple[Array, ...]] = [(np.empty(0),) * 7]

    def index(self, of: Sum) -> Array:
        if id(of) not in self._indexes:
            self._indexes[id(of)] = of, self._register(of)
        return self._indexes[id(of)][1]

    def grain(self, of: Sum) -> Array:
        index = self.index(of)
        return self.field("grain")[index]

    def never_negative(self, of: Sum) -> bool:
        index = self.index(of)
        return not self.field("negative")[index].any()

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.hstack(self._columns, format="csr")

    def field(self, name: str) -> Array:
        """By total. `rising` and `falling` give the least absurd amount of each sign, in grains."""
        at = ("grain", "size", "whole", "negative", "finest", "rising", "falling").index(name)
        return np.concatenate([fields[at] for fields in self._fields])

    def _register(self, of: Sum) -> Array:
        segments, option = of.segments, owners(of.start)
        known = self._known.setdefault((segments.grid, segments.of_cell.tobytes()), {})
        marks = np.zeros(of.slots, np.uint64)
        np.add.at(marks, of.slot, mix_all(mix_all(option, of.channel), of.factor.view(np.uint64)))
        count, new = sum(matrix.shape[1] for matrix in self._columns), list[int]()
        for slot, mark in enumerate(marks.tolist()):
            if mark not in known:
                known[mark] = count + len(new) * len(segments)
                new.append(slot)
        if new:
            what, advice = "the rules have too many segments x actions", "use coarser segments"
            limits.require(count + len(new) * len(segments), limits.TOTALS, what, advice)
            self._add(of, np.array(new))
        return np.arange(len(segments))[:, None] + [known[mark] for mark in marks.tolist()]

    def _add(self, of: Sum, slots: Array) -> None:
        segments, survey, option = of.segments, self._survey, owners(of.start)
        cell, number = np.flatnonzero(segments.of_cell >= 0), np.full(of.slots, -1)
        number[slots] = np.arange(len(slots))
        entries: list[tuple[Any, ...]] = [
            (np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))
        ]
        for book in (book for book in self._books if book.grid == segments.grid):
            leads = np.unique(book.class_of, return_index=True)[1]
            term = np.flatnonzero(
                (of.channel == book.channel) & (number[of.slot] >= 0) & np.isin(option, leads)
            )
            place = book.first + cell[:, None] * book.classes + book.class_of[option[term]]
            total = number[of.slot[term]] * len(segments) + segments.of_cell[cell][:, None]
            beyond = np.inf if book.channel < 0 else survey.channels[book.channel].absurd
            entries.append(
                (
                    place.ravel(),
                    total.ravel(),
                    np.tile(of.factor[term], len(cell)),
                    np.full(place.size, beyond),
                )
            )
        place, total, factor, absurd = (
            np.concatenate(field) for field in zip(*entries, strict=True)
        )
        count = len(slots) * len(segments)
        gross = np.bincount(total, np.abs(factor) * survey.gross[place], count)
        terms = np.bincount(total, survey.counted[place], count)
        usual = gross.sum() / terms.sum() if gross.any() else 1.0
        grain: Array = np.where(gross > 0, gross / np.maximum(terms, 1), usual)
        in_grains = factor / grain[total]
        counts = np.bincount(of.slot, of.channel >= 0, of.slots)[slots].repeat(len(segments)) == 0
        whole = counts & (
            np.bincount(total, np.abs(in_grains - np.round(in_grains)) > 1e-12, count) == 0
        )
        negative = np.bincount(total, (factor < 0) | (survey.negative[place] > 0), count)
        least = np.full((2, count), np.inf)
        for sign in range(2):
            seen = survey.absurd[np.where(factor > 0, sign, 1 - sign), place] > 0
            np.minimum.at(least[sign], total[seen], (absurd * np.abs(in_grains))[seen])
        size = np.maximum(np.minimum(np.tile(segments.size, len(slots)), terms), 1)
        finest = np.minimum(of.finest(survey.finest) / grain, 1.0)
        self._fields.append((grain, size, whole, negative, finest, *least))
        self._columns.append(
            sparse.csc_array((in_grains, (place, total)), (len(survey.gross), count))
        )
