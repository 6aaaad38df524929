"""Look up a column's labels among some known labels, however they are spelt."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._io.labels.normal_forms import canonical_forms, loose_forms, with_answers_merged
from earmark._io.labels.spelling import Spelling
from earmark._runtime.arrays import Ints, lengths_to_indptr

MAX_EXAMPLES = 3  # A message shows at most this many labels.


class MatchCounts(NamedTuple):
    """`MatchCounts` say how many rows found their label in each way.

    The counts of several parts of a table add up field by field.
    """

    as_written: int
    tidied: int  # matched by canonical form, or by loose form if either side was stored as numbers
    guessed: int  # matched by loose form, with both sides stored as text
    unmatched: int
    guesses: list[tuple[str, str]]  # a few examples: a row's label, and the one it was taken for
    unmatched_examples: list[str]

    def warnings(self, place: str, spelling: Spelling) -> list[str]:
        if not self.guessed or spelling.strictness:
            return []
        return [merge_warning(place, self.guesses[0], spelling)]


class LabelLookup(NamedTuple):
    """A `LabelLookup` is the result of `LabelIndex.find`."""

    position: Ints  # (rows,) each row's position among the index's labels, or -1
    matches: MatchCounts


class LabelIndex:
    """A `LabelIndex` gives the position of a label among some distinct texts or integers."""

    def __init__(self, labels: pl.Series, spelling: Spelling, numeric: bool = False) -> None:
        self.labels = labels
        self.spelling = spelling
        self._numeric = numeric or labels.dtype.is_numeric()

    @classmethod
    def of(cls, labels: Sequence[str], spelling: Spelling, numeric: bool = False) -> "LabelIndex":
        return cls(pl.Series(list(labels), dtype=pl.String), spelling, numeric)

    def presorted(self) -> "LabelIndex":
        """Sort the labels now, so that the workers who receive the index need not each do so."""
        _ = self._as_written
        return self

    def find(
        self, wanted: pl.Series, place: str, numeric: bool = False, rows: Ints | None = None
    ) -> LabelLookup:
        """Find each label as it is written, or else by its canonical form, or its loose form.

        Args:
            wanted: The labels to look for.
            place: The column's name in the error for a label that fits two known labels.
            numeric: Whether `wanted` was stored as numbers, which keep no leading zeros.
            rows: The number of rows that each label stands for in the counts. The default is 1.
        """
        runs = wanted.alias("value").rle().struct.unnest()  # long tables repeat an id in a run
        labels = runs["value"]
        run_length = runs["len"].to_numpy()
        repeats = (
            run_length
            if rows is None
            else np.add.reduceat(rows, lengths_to_indptr(run_length)[:-1])
        )
        is_blank = labels.is_null().to_numpy()
        zeros_were_lost = numeric or self._numeric or labels.dtype.is_numeric()

        position = self._as_written.find(labels)
        is_as_written = position >= 0
        if len(rest := np.flatnonzero(~is_as_written & ~is_blank)):
            position[rest] = self._find_by_canonical_form(labels.gather(rest), place)
        is_certain = position >= 0
        rest = np.flatnonzero(~is_certain & ~is_blank)
        if len(rest) and (zeros_were_lost or self.spelling.strictness != "exact"):
            position[rest] = self._find_by_loose_form(labels.gather(rest), place)

        is_unmatched = position < 0
        is_guessed = ~is_certain & ~is_unmatched & (not zeros_were_lost)
        some_guessed = np.flatnonzero(is_guessed)[:MAX_EXAMPLES].tolist()
        some_unmatched = np.flatnonzero(is_unmatched & ~is_blank)[:MAX_EXAMPLES].tolist()
        counts = MatchCounts(
            as_written=int(repeats[is_as_written].sum()),
            tidied=int(repeats[~is_as_written & ~is_guessed & ~is_unmatched].sum()),
            guessed=int(repeats[is_guessed].sum()),
            unmatched=int(repeats[is_unmatched].sum()),
            guesses=[(labels[k], self.labels[int(position[k])]) for k in some_guessed],
            unmatched_examples=[str(labels[k]) for k in some_unmatched],
        )
        return LabelLookup(np.repeat(position, run_length), counts)

    def find_one_to_one(self, wanted: pl.Series, place: str, numeric: bool = False) -> LabelLookup:
        """Find distinct ids. No id is guessed to be a label that another id matches for certain."""
        found = self.find(wanted, place, numeric)
        if not found.matches.guessed or self.spelling.strictness:
            return found
        certain = self.find_without_guessing(wanted, place, numeric)
        is_taken = (certain < 0) & np.isin(found.position, certain[certain >= 0])
        return self.find(wanted.set(pl.Series(is_taken), None), place, numeric)

    def find_without_guessing(self, wanted: pl.Series, place: str, numeric: bool = False) -> Ints:
        """Find labels without guessing. A column with no stated strictness counts as "exact".

        This suits labels that the user wrote. The result has -1 for a label that is not found.
        """
        if self.spelling.strictness:
            return self.find(wanted, place, numeric).position
        strict = LabelIndex(self.labels, replace(self.spelling, strictness="exact"), self._numeric)
        return strict.find(wanted, place, numeric).position

    def at(self, position: Ints) -> pl.Series:
        """Return the labels at these positions as text, with null for -1."""
        return self.labels.gather(pl.Series(position).replace(-1, None)).cast(pl.String)

    def _find_by_canonical_form(self, labels: pl.Series, place: str) -> Ints:
        return self._find_unambiguously(
            self._by_canonical_form, canonical_forms(labels.cast(pl.String)), labels, place
        )

    def _find_by_loose_form(self, labels: pl.Series, place: str) -> Ints:
        forms = loose_forms(labels.cast(pl.String))
        index = self._by_loose_form
        if not self.spelling.is_identifier:
            known = loose_forms(self.labels.cast(pl.String))
            both = with_answers_merged(pl.concat([known, forms]), self.spelling)
            index = _SortedForms(both[: len(known)])
            forms = both[len(known) :]
        return self._find_unambiguously(index, forms, labels, place)

    def _find_unambiguously(
        self, index: "_SortedForms", forms: pl.Series, labels: pl.Series, place: str
    ) -> Ints:
        position = index.find(forms)
        second_match = index.find(forms, skip=1)
        if (second_match >= 0).any():
            row = int(np.argmax(second_match >= 0))
            one, other = self.at(np.array([position[row], second_match[row]]))
            raise self.spelling.ambiguity_error(place, str(labels[row]), one, other)
        return position

    @cached_property
    def _as_written(self) -> "_SortedForms":
        return _SortedForms(self.labels)

    @cached_property
    def _by_canonical_form(self) -> "_SortedForms":
        return self._sorted(canonical_forms(self.labels))

    @cached_property
    def _by_loose_form(self) -> "_SortedForms":
        return self._sorted(loose_forms(self.labels))

    def _sorted(self, forms: pl.Series) -> "_SortedForms":
        return self._as_written if forms.equals(self.labels) else _SortedForms(forms)


class _SortedForms:
    """`_SortedForms` hold one form of each label in sorted order, for a binary search."""

    def __init__(self, forms: pl.Series) -> None:
        order = forms.arg_sort()
        self._forms = forms.gather(order)
        self._position = order.to_numpy().astype(np.int64)

    def find(self, forms: pl.Series, skip: int = 0) -> Ints:
        """Return the position of a label that has each form, or -1 if there is none.

        The first `skip` labels with that form are passed over, so `skip=1` finds a second match.
        """
        if self._forms.is_empty() or forms.is_empty():
            return np.full(len(forms), -1)
        forms = self._cast_exactly(forms)
        last = len(self._forms) - 1
        rank = self._forms.search_sorted(forms, side="left").to_numpy().astype(np.int64) + skip
        nearest = np.minimum(rank, last)
        is_same = (self._forms.gather(nearest) == forms).fill_null(False).to_numpy()
        return np.where(is_same & (rank <= last), self._position[nearest], -1)

    def _cast_exactly(self, forms: pl.Series) -> pl.Series:
        """Cast to the index's type. The text "7" becomes the integer 7, but "007" becomes null."""
        converted = forms.cast(self._forms.dtype, strict=False)
        if forms.dtype != pl.String or converted.dtype == pl.String:
            return converted
        return converted.set((converted.cast(pl.String) != forms).fill_null(False), None)


def merge_warning(place: str, guess: tuple[str, str], spelling: Spelling) -> str:
    """Report that two look-alikes were taken as one label."""
    return f"{place}: {describe_difference(*guess)}, and count as one; {spelling.advice_to_choose}"


def describe_difference(one: str, other: str) -> str:
    squeezed = canonical_forms(pl.Series([one, other])).str.to_uppercase().str.replace_all(" ", "")
    if squeezed[0] == squeezed[1]:
        return f"{one!r} and {other!r} differ only by case or spaces"
    if squeezed.str.contains(r"^-?\d").all():
        return f"{one!r} and {other!r} differ only by zeros"
    return f"{one!r} and {other!r} look like two spellings of one label"
