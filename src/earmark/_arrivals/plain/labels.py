"""One customer's labels in the solved spellings, and whether they pass a rule's `where`.

A label that the solve met, or that resembles none, is known at once. Any other is put to the
tables' reader, once.
"""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from earmark._arrivals.plain.values import (
    Fields,
    NeedsTables,
    day_of_date,
    label_of,
    needed_label,
    number_of,
)
from earmark._base.forks import fork_safe
from earmark._data.selectors import LIKELY_ITEM, Doubts, Labels, Test, passes
from earmark._tables.columns import fold
from earmark._tables.identity import ANSWERS, Settled, Spelling, unify, unseen_warnings
from earmark._tables.identity_of_one import outline_of
from earmark._tables.labels import spell
from earmark._tables.style import Style

_REMEMBERED = 2**16  # answers of the tables' reader, for each column and each test


class _Asked(NamedTuple):
    label: str
    numeric: bool  # whether it was given as a number


class Column:
    def __init__(self, spelling: Spelling) -> None:
        self.spelling = spelling
        settled = spelling.settled or Settled()
        self._met = frozenset(settled.labels)
        self._outlines = frozenset([*map(outline_of, [*settled.labels, *spelling.named]), *ANSWERS])
        self._has_news = settled.closed and spelling.strictness != "exact"
        self._answers: dict[_Asked, tuple[str, list[str]]] = {}

    def label(self, value: Any, warnings: list[str]) -> str:
        label = needed_label(value)
        if self.spelling.settled is None or label in self._met:
            return label
        if not self._has_news and outline_of(label) not in self._outlines:
            return label
        asked = _Asked(label, numeric=not isinstance(value, str))
        answer = self._answers.get(asked) or _as_solved(asked, self.spelling)
        if len(self._answers) < _REMEMBERED:
            self._answers[asked] = answer
        warnings.extend(answer[1])
        return answer[0]


@fork_safe
def _as_solved(asked: _Asked, spelling: Spelling) -> tuple[str, list[str]]:
    warnings: list[str] = []
    place = f"customers, column {spelling.column!r}"
    unified = unify(pl.Series([asked.label]), spelling, place, warnings, numeric=asked.numeric)
    return unified[0], [*warnings, *unseen_warnings(unified, place, spelling)]


class Where:
    def __init__(self, tests: Mapping[str, Test], columns: Mapping[str, Column]) -> None:
        self._tests = [(name, _Test(test, columns[name])) for name, test in tests.items()]

    def covers(self, customer: Fields, warnings: list[str]) -> bool:
        if not self._tests:
            return True
        outcomes = [test.passes(customer[name], warnings) for name, test in self._tests]
        if None in outcomes and False not in outcomes:
            raise NeedsTables  # which will name the blank
        return all(outcomes)


class _Test:
    def __init__(self, test: Test, column: Column) -> None:
        keys = test if isinstance(test, Mapping) else {}
        self._column = column
        self._one_of = None if keys else _Naming(test, list(test), column.spelling)
        self._has = (
            _Naming({"has": keys["has"]}, keys["has"], column.spelling) if "has" in keys else None
        )
        self._not = _Test(keys["not"], column) if "not" in keys else None
        ends = {key: keys[key] for key in ("from", "to") if key in keys}
        self._is_dated = any(isinstance(end, datetime.date) for end in ends.values())
        self._ends = {key: day_of_date(end) if self._is_dated else end for key, end in ends.items()}

    def passes(self, value: Any, warnings: list[str]) -> bool | None:
        """None for a blank that it cannot judge."""
        is_nan = value != value
        is_blank = value is None or is_nan or (isinstance(value, str) and not value.strip())
        outcomes: list[bool | None] = []
        if self._ends:
            outcomes.append(None if is_blank else self._is_in_range(value))
        if self._one_of is not None:
            label = None if is_blank else self._column.label(value, warnings)
            outcomes.append(None if label is None else self._one_of.passes(label, value, warnings))
        if self._has is not None:
            has_it = not is_blank and self._has.passes(label_of(value) or "", value, warnings)
            outcomes.append(has_it)
        if self._not is not None:
            opposite = self._not.passes(value, warnings)
            outcomes.append(None if opposite is None else not opposite)
        if False in outcomes:
            return False
        return None if None in outcomes else True

    def _is_in_range(self, value: Any) -> bool:
        number = day_of_date(value) if self._is_dated else number_of(value)
        return bool(self._ends.get("from", -math.inf) <= number <= self._ends.get("to", math.inf))


class _Naming:
    """A list of labels, or a `has`."""

    def __init__(self, test: Test, named: list[Any], spelling: Spelling) -> None:
        self._test = test
        self._spelling = spelling
        self._named = frozenset(map(spell, named))
        self._outlines = frozenset(map(outline_of, self._named))
        if not self._outlines.isdisjoint(ANSWERS):
            self._outlines |= frozenset(ANSWERS)
        self._answers: dict[_Asked, tuple[bool, list[str]]] = {}

    def passes(self, label: str, value: Any, warnings: list[str]) -> bool:
        items = [label]
        likely_items = items
        if isinstance(self._test, Mapping):
            items = label.split(";")
            likely_items = [*items, *re.findall(LIKELY_ITEM, label)]
        if not self._named.isdisjoint(items):
            return True
        if self._outlines.isdisjoint(map(outline_of, likely_items)):
            return False
        asked = _Asked(label, numeric=not isinstance(value, str | list | tuple))
        answer = self._answers.get(asked) or _passes(asked, self._test, self._spelling)
        if len(self._answers) < _REMEMBERED:
            self._answers[asked] = answer
        warnings.extend(answer[1])
        return answer[0]


@fork_safe
def _passes(asked: _Asked, test: Test, spelling: Spelling) -> tuple[bool, list[str]]:
    text = pl.Series(spelling.column, [asked.label])
    style = Style(spellings={fold(spelling.column): spelling})
    doubts = Doubts()
    passed = passes(test, Labels(text, asked.numeric, "customers", style), doubts)
    return bool(passed[0]), doubts.warnings
