"""One customer's lot in the holdout."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from earmark._arrivals.plain.labels import Column, Where
from earmark._arrivals.plain.values import Fields, NeedsTables, needed_label
from earmark._base.arrays import Hashes, find_in_sorted
from earmark._data.holdout import EarlierDraw, Holdout
from earmark._data.ids import hash_id, hash_ids
from earmark._tables.identity import outlines
from earmark._tables.identity_of_one import outline_of


class Lottery:
    """It knows who was in the solve's draw by their hashes, to tell when one may be respelt."""

    def __init__(
        self, holdout: Holdout, earlier: EarlierDraw, columns: Mapping[str, Column]
    ) -> None:
        self._holdout = holdout
        self._is_loose = columns[holdout.column].spelling.strictness == "loose"
        self._where = Where(holdout.where, columns)
        self._entrants = earlier.entrants
        drawn = earlier.households if holdout.by else earlier.ids
        # Where a folder did not keep the households, only the tables' reader knows a member's.
        self._knows_labels = drawn is not None
        labels = (drawn or earlier.ids).labels
        self._as_written = np.sort(hash_ids(labels, holdout.seed))
        self._outlines = self._as_written
        if labels.dtype == pl.String:
            self._outlines = np.sort(hash_ids(outlines(labels), holdout.seed))

    def holds_out(self, customer: Fields, warnings: list[str]) -> bool:
        holdout = self._holdout
        label = needed_label(customer[holdout.column])
        lot = hash_id(outline_of(label) if self._is_loose else label, holdout.seed)
        if not self._knows_labels:
            if self._resembles_one_drawn(needed_label(customer[holdout.id])):
                raise NeedsTables
        elif (
            not self._is_loose
            and not _is_among(lot, self._as_written)
            and self._resembles_one_drawn(label)
        ):
            raise NeedsTables
        return self._could_be_held(lot, customer, warnings) and bool(holdout.holds(lot)[0])

    def _could_be_held(self, lot: Hashes, customer: Fields, warnings: list[str]) -> bool:
        qualifies = self._where.covers(customer, warnings)
        if (entrants := self._entrants) is None:
            return qualifies
        if _is_among(lot, entrants.exempt):
            return False
        return qualifies or _is_among(lot, entrants.drawn_from)

    def _resembles_one_drawn(self, label: str) -> bool:
        return _is_among(hash_id(outline_of(label), self._holdout.seed), self._outlines)


def _is_among(wanted: Hashes, in_order: Hashes) -> bool:
    return bool(find_in_sorted(in_order, wanted)[0] >= 0)
