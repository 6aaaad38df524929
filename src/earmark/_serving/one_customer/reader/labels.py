"""Convert one customer's labels to the solved spellings, and test them against a `where`."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from earmark._campaign.data.customers.conditions import LIKELY_ITEM, Condition, likely_item_warning
from earmark._campaign.data.customers.households import PLACEHOLDER_FORMS
from earmark._campaign.data.customers.stray_labels import (
    ComparedLabelCheck,
    LabelCount,
    StrayLabelCheck,
)
from earmark._io.labels.rounded_ids import PRINTED_AS_FLOAT
from earmark._io.labels.single import GivenLabel, LabelFinder, canonical_form, loose_form
from earmark._io.labels.spelling import KnownLabels, Spelling
from earmark._io.labels.text import to_label
from earmark._io.labels.unifying import unseen_doubt
from earmark._runtime.errors import InputError
from earmark._serving.one_customer.reader.fields import Fields

_PRINTED_AS_FLOAT = re.compile(PRINTED_AS_FLOAT)


class LabelColumn:
    """A `LabelColumn` holds the labels that the solve met in one column, or that rules name."""

    def __init__(self, spelling: Spelling) -> None:
        self.spelling = spelling
        self._stored = spelling.known or KnownLabels()
        self.solved = LabelFinder(self._stored.labels, spelling, self._stored.numeric)
        # A label that only a rule names is known too, in the first spelling that a rule gives.
        self._known = self.solved
        if only_named := [label for label in spelling.named if not self.solved.resembling(label)]:
            distinct = {canonical_form(label): label for label in reversed(only_named)}.values()
            self._known = LabelFinder(
                [*self.solved.labels, *distinct], spelling, self._stored.numeric
            )
        self._stray_labels = StrayLabelCheck(spelling)

    def as_solved(self, label: GivenLabel, warnings: list[str]) -> str:
        """Return a label as the solve spelt it.

        A new label that looks like a mistake is refused, since a rule would then miss the customer.
        """
        if label.text in self._known.labels:
            return label.text
        if (found := self._known.find(label, warnings)) is not None:
            return found
        if not self.spelling.allows_others and label.text not in self.spelling.named:
            self._refuse_if_doubtful(label)
        return label.text

    def household(
        self, customer: Fields, name: str, needed_by: str, warnings: list[str]
    ) -> GivenLabel:
        """Return the label of the customer's household. Refuse a placeholder such as "unknown"."""
        label = customer.needed_label(name, needed_by)
        is_vouched_for = self.spelling.allows_others or label.text in self.spelling.named
        if not is_vouched_for and loose_form(label.text) in PLACEHOLDER_FORMS:
            raise InputError(
                f"{label.place}: {label.text!r} would join strangers in one household. Give the "
                "customer a label of their own, such as the id; if it is a household, "
                f"{self.spelling.advice_to_set('open')}"
            )
        return label._replace(text=self.as_solved(label, warnings))

    def refuse_rounded(self, label: GivenLabel) -> None:
        if self.spelling.strictness != "exact" and _PRINTED_AS_FLOAT.match(label.text):
            raise InputError(
                f"{label.place}: {label.text!r} looks like an id that a spreadsheet has rounded; "
                f"give all of its digits, or {self.spelling.advice_to_set('exact')} if it is right"
            )

    def _refuse_if_doubtful(self, label: GivenLabel) -> None:
        if self._stored.closed:
            raise InputError(unseen_doubt([label.text], label.place, self.spelling))
        if self.spelling.is_identifier:
            self.refuse_rounded(label)
        refuse_doubtful_label(label, self._stray_labels)


def refuse_doubtful_label(label: GivenLabel, check: StrayLabelCheck | ComparedLabelCheck) -> None:
    """Refuse a label that one of the tables' checks would doubt in a table of one row."""
    only_row = LabelCount(label.text, loose_form(label.text), customers=1)
    if doubt := check.doubt([only_row], label.place):
        raise InputError(doubt)


class WhereClause:
    """A `WhereClause` has a condition for each of some columns, all of which must hold."""

    def __init__(
        self,
        conditions: Mapping[str, Condition],
        columns: Mapping[str, LabelColumn],
        needed_by: str,
    ) -> None:
        self._conditions = {
            name: _ColumnCondition(name, condition, columns[name])
            for name, condition in conditions.items()
        }
        self._needed_by = needed_by

    def covers(self, customer: Fields, warnings: list[str]) -> bool:
        """Tell whether a customer meets every condition. Refuse a blank that leaves this open."""
        if not self._conditions:
            return True
        outcomes = [condition.passes(customer, warnings) for condition in self._conditions.values()]
        if None in outcomes and False not in outcomes:
            blank_column = list(self._conditions)[outcomes.index(None)]
            raise customer.blank_error(blank_column, self._needed_by)
        return all(outcomes)


class _ColumnCondition:
    """A `_ColumnCondition` is the part of a `where` that is about one column."""

    def __init__(self, name: str, condition: Condition, column: LabelColumn) -> None:
        keys = condition if isinstance(condition, Mapping) else {}
        self._name = name
        self._one_of = None if keys else _OneOf(list(condition), column)
        self._has = _Has(keys["has"], column.spelling) if "has" in keys else None
        self._not = _ColumnCondition(name, keys["not"], column) if "not" in keys else None
        self._ends = {key: keys[key] for key in ("from", "to") if key in keys}
        self._is_dated = any(isinstance(end, datetime.date) for end in self._ends.values())

    def passes(self, customer: Fields, warnings: list[str]) -> bool | None:
        """Tell whether the customer meets the condition, or return None for a blank."""
        outcomes: list[bool | None] = []
        if self._ends:
            outcomes.append(self._is_in_range(customer))
        if self._one_of is not None:
            label = customer.label(self._name)
            outcomes.append(None if label is None else self._one_of.passes(label, warnings))
        if self._has is not None:
            label = customer.label(self._name)
            outcomes.append(label is not None and self._has.passes(label, warnings))
        if self._not is not None:
            opposite = self._not.passes(customer, warnings)
            outcomes.append(None if opposite is None else not opposite)
        if False in outcomes:
            return False
        return None if None in outcomes else True

    def _is_in_range(self, customer: Fields) -> bool | None:
        value: Any = customer.date(self._name) if self._is_dated else customer.number(self._name)
        if value is None or (not self._is_dated and math.isnan(value)):
            return None
        return bool(self._ends.get("from", value) <= value <= self._ends.get("to", value))


class _OneOf:
    """`_OneOf` is the condition that a label is one of those that a rule lists."""

    def __init__(self, named: Sequence[Any], column: LabelColumn) -> None:
        self._column = column
        labels = [_named_label(each, column.spelling) for each in named]
        # The solve may have met a listed label in another spelling, or not at all.
        as_solved = {label: column.solved.find_without_guessing(label) for label in labels}
        self._passing = {found or label.text for label, found in as_solved.items()}
        self._not_solved = _finders(
            [label for label in labels if as_solved[label] is None], column.spelling
        )

    def passes(self, label: GivenLabel, warnings: list[str]) -> bool:
        text = self._column.as_solved(label, warnings)
        if text in self._passing:
            return True
        return text not in self._column.solved.labels and _is_found(label, self._not_solved)


class _Has:
    """`_Has` is the condition that a list in a cell holds one of the labels that a rule names.

    A similar spelling of the label counts too, unless the column's spelling is "exact".
    """

    def __init__(self, named: Sequence[Any], spelling: Spelling) -> None:
        self._spelling = spelling
        self._finders = _finders([_named_label(each, spelling) for each in named], spelling)

    def passes(self, cell: GivenLabel, warnings: list[str]) -> bool:
        items = cell.text.split(";")
        if any(_is_found(cell._replace(text=item), self._finders) for item in items):
            return True
        if self._spelling.strictness == "exact":
            return False
        likely_items = [*items, *re.findall(LIKELY_ITEM, cell.text)]
        alike = [
            label
            for item in likely_items
            for finder in self._finders
            for label in finder.resembling(item)
        ]
        if alike and not self._spelling.strictness:
            warnings.append(likely_item_warning(cell.place, cell.text, alike[0], self._spelling))
        return bool(alike)


def _named_label(value: Any, spelling: Spelling) -> GivenLabel:
    return GivenLabel(to_label(value), not isinstance(value, str), f"a rule on {spelling.column!r}")


def _finders(named: Sequence[GivenLabel], spelling: Spelling) -> list[LabelFinder]:
    """Return a finder for the labels that a rule wrote as text, and one for its numbers."""
    by_kind = {False: set[str](), True: set[str]()}
    for label in named:
        by_kind[label.numeric].add(label.text)
    return [LabelFinder(texts, spelling, numeric) for numeric, texts in by_kind.items() if texts]


def _is_found(label: GivenLabel, finders: Sequence[LabelFinder]) -> bool:
    return any(finder.certain_matches(label) for finder in finders)
