"""Match a single id or label without Polars, which a forked worker cannot use.

`canonical_form`, `loose_form` and `LabelFinder` do for one label what `canonical_forms`,
`loose_forms` and `LabelIndex` do for a column. `normal_forms` defines the two forms for both.
Tests check that a label alone gets the same result as in a column.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from earmark._io.labels import normal_forms
from earmark._io.labels.normal_forms import ANSWERS, SPELT_OUT_ANSWERS, Rewrites
from earmark._io.labels.spelling import Spelling

_CACHED_LABELS = 256  # One decision asks for the same few labels several times.
_SPELT_OUT_ANSWERS = frozenset(SPELT_OUT_ANSWERS)


def _rewriter(rewrites: Rewrites) -> Callable[[str], str]:
    """Translate rewrites from the syntax of Polars to that of `re`, which lacks a letter class."""
    compiled = [
        (re.compile(pattern.replace(r"\pL", r"[^\W\d_]")), re.sub(r"\$\{(\d)}", r"\\\1", template))
        for pattern, template in rewrites
    ]

    def rewrite(label: str) -> str:
        for pattern, replacement in compiled:
            label = pattern.sub(replacement, label)
        return label

    return rewrite


_to_canonical = _rewriter(normal_forms.CANONICAL_REWRITES)
_to_loose = _rewriter(normal_forms.LOOSE_REWRITES)
_MAY_NOT_BE_CANONICAL = re.compile(normal_forms.MAY_NOT_BE_CANONICAL)
_MAY_DIFFER_FROM_LOWER_CASE = re.compile(normal_forms.MAY_DIFFER_FROM_LOWER_CASE)


@lru_cache(_CACHED_LABELS)
def canonical_form(label: str) -> str:
    if not _MAY_NOT_BE_CANONICAL.search(label):
        return label
    return _to_canonical(unicodedata.normalize("NFKC", label))


@lru_cache(_CACHED_LABELS)
def loose_form(label: str) -> str:
    if not _MAY_DIFFER_FROM_LOWER_CASE.search(label):
        return label.lower()
    return _to_loose(canonical_form(label).upper().lower())


class GivenLabel(NamedTuple):
    """A `GivenLabel` is one label as a caller gave it."""

    text: str
    numeric: bool  # whether it was given as a number, which keeps no leading zeros
    place: str  # where the label stands, for messages


class LabelFinder:
    """A `LabelFinder` finds a label among some known labels, even if it is spelt another way."""

    def __init__(self, labels: Iterable[str], spelling: Spelling, numeric: bool = False) -> None:
        self.labels = frozenset(labels)
        self._spelling = spelling
        self._numeric = numeric
        self._by_canonical_form = _grouped(self.labels, canonical_form)
        self._by_loose_form = _grouped(self.labels, loose_form)
        self._spells_out_answers = not _SPELT_OUT_ANSWERS.isdisjoint(self._by_loose_form)

    def find(self, label: GivenLabel, warnings: list[str]) -> str | None:
        """Return the known label with the same text, or else canonical form, or else loose form."""
        if (found := self.find_without_guessing(label)) is not None or self._spelling.strictness:
            return found
        if (found := self._only_one(label, self.resembling(label.text))) is not None:
            warnings.append(guess_warning(label, repr(found), self._spelling))
        return found

    def find_without_guessing(self, label: GivenLabel) -> str | None:
        return self._only_one(label, self.certain_matches(label))

    def certain_matches(self, label: GivenLabel) -> list[str]:
        """List the known labels that match without a guess.

        The kinds of match are tried from strictest to loosest, and the first that finds any is
        used.
        """
        if label.text in self.labels:
            return [label.text]
        if alike := self._by_canonical_form.get(canonical_form(label.text)):
            return alike
        if label.numeric or self._numeric or self._spelling.strictness == "loose":
            return self.resembling(label.text)
        return []

    def resembling(self, text: str) -> list[str]:
        """List the labels with the same loose form. Among answers, "Y" and "1" resemble "yes"."""
        form = loose_form(text)
        has_answers = self._spells_out_answers or form in _SPELT_OUT_ANSWERS
        if self._spelling.is_identifier or not has_answers or form not in ANSWERS:
            return self._by_loose_form.get(form, [])
        alike = (each for each, answer in ANSWERS.items() if answer == ANSWERS[form])
        return [label for each in alike for label in self._by_loose_form.get(each, [])]

    def _only_one(self, label: GivenLabel, candidates: list[str]) -> str | None:
        if len(candidates) > 1:
            raise self._spelling.ambiguity_error(label.place, label.text, *candidates[:2])
        return candidates[0] if candidates else None


def is_same_identifier(
    label: GivenLabel, other: GivenLabel, spelling: Spelling, warnings: list[str]
) -> bool:
    """Tell whether two ids, or two households, are one. A guess is reported."""
    if label.text == other.text:
        return True
    if loose_form(label.text) != loose_form(other.text):
        return False
    return LabelFinder([other.text], spelling, other.numeric).find(label, warnings) is not None


def guess_warning(label: GivenLabel, other: str, spelling: Spelling) -> str:
    return (
        f"{label.place}: {label.text!r} and {other} look like two spellings of one label, and "
        f"count as one; {spelling.advice_to_choose}"
    )


def _grouped(labels: Iterable[str], form_of: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for label in sorted(labels):
        groups[form_of(label)].append(label)
    return dict(groups)
