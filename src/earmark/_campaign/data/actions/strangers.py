"""Check the history's rows that the rules skip, in case they are about customers after all.

A *stranger* here is a person in the history who matches no customer and no customer's household.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.ids import comparable_ids
from earmark._campaign.data.customers.joins import (
    PATTERN_SAMPLE_SIZE,
    disguised_id_doubt,
    no_match_doubt,
    with_other_patterns,
)
from earmark._campaign.data.customers.parts import Part, load_part
from earmark._io.labels.index import LabelIndex
from earmark._runtime.arrays import Bools
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.formatting import counted


class _PartStrangers(NamedTuple):
    rows: int
    examples: list[str]  # the first stranger's id, if there is one
    unusual: pl.Series  # the distinct ids whose pattern no customer has
    are_all_unusual: bool


class Strangers(NamedTuple):
    """`Strangers` describe the skipped rows of a history. There is at least one such row."""

    history: Part
    customers: str  # the name of the customers' table
    sample: LabelIndex  # some of the customers' ids
    rows: int
    example: str
    unusual: pl.Series  # the ids whose pattern of letters and digits no customer has
    are_all_unusual: bool

    @classmethod
    def of(
        cls,
        history: Part,
        parts: Sharded[Part],
        is_matched: Sharded[Bools],
        customers: Part,
        customer_parts: Sharded[Part],
        column: str,
    ) -> "Strangers":
        """Describe the unmatched rows of the history's `parts`, without gathering those rows."""
        stride = len(customers) // PATTERN_SAMPLE_SIZE + 1
        ids = pl.concat(customer_parts.map(_spaced_ids, column, stride))
        sample = LabelIndex(ids, customers.style.spelling(column))
        found = parts.map(_strangers_in, is_matched, parts.broadcast(sample))
        return cls(
            history=history,
            customers=customers.name,
            sample=sample,
            rows=sum(each.rows for each in found),
            example=next(example for each in found for example in each.examples),
            unusual=pl.concat([each.unusual for each in found]),
            are_all_unusual=all(each.are_all_unusual for each in found),
        )

    def doubt(
        self, unlinked: list[str], is_fresh_solve: bool, all_ids: Callable[[], LabelIndex]
    ) -> DeferredError | None:
        """Return a doubt if these rows may concern a customer after all.

        `unlinked` lists the household columns that the history lacks. At stored prices, the
        table has only some of the customers, so rows about other people are expected.
        """
        spelling = self.sample.spelling
        others_allowed = spelling.allows_others
        place = f"{self.history.name}, column {spelling.column!r}"
        if not others_allowed and (doubt := self._doubt_about_ids(place, is_fresh_solve, all_ids)):
            return doubt
        if not unlinked or (others_allowed and is_fresh_solve):
            return None
        doubt_text = (
            f"{place}: {self.example!r} is not in {self.customers}, but may share a household "
            f"with someone who is; give the history the column {unlinked[0]!r}"
        )
        if is_fresh_solve:
            doubt_text += f", or {spelling.advice_to_set('open')} to skip such rows"
        return DeferredError(doubt_text)

    def _doubt_about_ids(
        self, place: str, is_fresh_solve: bool, all_ids: Callable[[], LabelIndex]
    ) -> DeferredError | None:
        if self.rows == len(self.history) and (is_fresh_solve or self.are_all_unusual):
            examples = self.example, str(self.sample.labels[0])
            spelling = self.sample.spelling
            return no_match_doubt(*examples, place, "the history", self.customers, spelling)
        if self.unusual.is_empty():
            return None
        return disguised_id_doubt(self.unusual, all_ids(), place)

    def warning(self, is_fresh_solve: bool) -> str | None:
        """Warn if half of the rows or more are skipped. Every history has some former customers."""
        if not is_fresh_solve or self.sample.spelling.allows_others:
            return None
        if 2 * self.rows < len(self.history):
            return None
        return (
            f"{self.history.name}: rules on customers skip {counted(self.rows, 'row')} of "
            f"people who are not in {self.customers}, such as {self.example!r}"
        )


def _spaced_ids(part: Part, column: str, stride: int) -> pl.Series:
    """Return a part's share of every `stride`-th id of its whole table."""
    return comparable_ids(part, column).gather_every(stride, offset=-part.offset % stride)


def _strangers_in(part: Part, is_matched: Bools, sample: LabelIndex) -> _PartStrangers:
    column = sample.spelling.column
    strangers = load_part(part, [column]).ids(column).gather(np.flatnonzero(~is_matched))
    unusual = with_other_patterns(strangers, sample)
    examples = [str(each) for each in strangers.head(1)]
    return _PartStrangers(len(strangers), examples, unusual, len(unusual) == strangers.n_unique())
