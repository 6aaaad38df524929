"""Apply the conditions that `where` and the selectors of actions put on a column.

A condition is a list of labels, or a mapping with `from`, `to`, `has` and `not`, all of which must
hold.
"""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from earmark._campaign.data.customers.stray_labels import could_be_stray
from earmark._io.labels.index import LabelIndex
from earmark._io.labels.normal_forms import ANSWERS, canonical_forms, resemble
from earmark._io.labels.spelling import KnownLabels, Spelling
from earmark._io.labels.text import to_label
from earmark._io.tables.dates import parse_dates
from earmark._io.tables.numbers import NumberError, parse_numbers
from earmark._io.tables.style import TableStyle
from earmark._runtime.errors import InputError, did_you_mean
from earmark._runtime.formatting import short_list

Condition = list[Any] | Mapping[str, Any]

# A *list cell* holds several items, separated by semicolons. This pattern also finds the items in
# "a, b" and in '["a","b"]', as people and programs often write them.
LIKELY_ITEM = r"""[^;,|/\n\[\]{}"']+"""


class ColumnLabels(NamedTuple):
    """`ColumnLabels` are one column's values as text, with their spelling and formats."""

    text: pl.Series
    is_numeric: bool  # whether the column was stored as numbers
    table_name: str
    style: TableStyle

    @property
    def place(self) -> str:
        return f"{self.table_name}, column {self.text.name!r}"

    @property
    def spelling(self) -> Spelling:
        return self.style.spelling(self.text.name)

    def label_index(self) -> LabelIndex:
        """Index the distinct labels in order, together with those that an earlier solve met."""
        known_labels = self.spelling.known or KnownLabels()
        met = pl.Series(self.text.name, list(known_labels.labels), pl.String)
        labels = pl.concat([self.text, met]).drop_nulls().unique().sort()
        return LabelIndex(labels, self.spelling, numeric=self.is_numeric or known_labels.numeric)

    def numbers(self) -> pl.Series:
        style = TableStyle(decimal=".") if self.is_numeric else self.style
        try:
            return parse_numbers(self.text, style, others=pl.DataFrame(), yes_no=False)
        except NumberError as fault:
            raise InputError(f"{self.place}: {fault.why}") from None

    def dates(self) -> pl.Series:
        return parse_dates(self.text, self.style.date_order_of(self.text.name), self.place)


class MissingLabel(NamedTuple):
    """A `MissingLabel` is a label that a condition names and that no row has."""

    phrase: str  # an example is "state = 'Ma'; did you mean 'MA'?"
    has_look_alike: bool  # if a similar label exists, its rows may be escaping the condition


@dataclass
class ConditionFindings:
    """`ConditionFindings` collect missing labels and warnings while conditions are applied."""

    missing: list[MissingLabel] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def passes(condition: Condition, labels: ColumnLabels, findings: ConditionFindings) -> pl.Series:
    """Tell for each label whether it meets the condition. The answer for a blank is null."""
    if not isinstance(condition, Mapping):
        return labels.text.is_in(_as_the_column_spells(condition, labels, findings))
    passed = pl.repeat(True, len(labels.text), eager=True)
    if _is_range(condition):
        passed &= _in_range(condition, labels)
    if "has" in condition:
        passed = (passed & _has_item(condition["has"], labels, findings)).fill_null(False)
    if "not" in condition:
        passed &= ~passes(condition["not"], labels, findings)
    return passed


def distinguishing_columns(condition: Condition, labels: ColumnLabels) -> Iterator[pl.Series]:
    """Yield columns on which two labels agree only if the condition cannot tell them apart."""
    text = labels.text
    if not isinstance(condition, Mapping):
        could_match = resemble(text, _to_labels(condition), labels.spelling)
        could_match |= canonical_forms(text).str.to_lowercase().is_in(list(ANSWERS))
        could_match |= could_be_stray(text, _to_labels(condition))
        yield text.set(~could_match.fill_null(True), None)
        return
    if _is_range(condition):
        yield _in_range(condition, labels)
    if "has" in condition:
        for items in (_items(text), _likely_items(text)):
            distinct = items.explode().unique()
            is_similar = resemble(distinct, _to_labels(condition["has"]), labels.spelling)
            similar = distinct.filter(is_similar).to_list()
            yield items.list.eval(pl.element().filter(pl.element().is_in(similar))).list.join(";")
    if "not" in condition:
        yield from distinguishing_columns(condition["not"], labels)


def named_labels(condition: Condition) -> list[str]:
    """List the labels that a condition compares whole cells with."""
    if isinstance(condition, Mapping):
        return named_labels(condition.get("not", []))
    return [to_label(value) for value in condition]


def compares_dates(condition: Condition) -> bool:
    if not isinstance(condition, Mapping):
        return False
    return _has_dated_ends(condition) or compares_dates(condition.get("not", []))


def reads_list_cells(condition: Condition) -> bool:
    return isinstance(condition, Mapping) and (
        "has" in condition or reads_list_cells(condition.get("not", []))
    )


def describe_conditions(conditions: Mapping[str, Condition]) -> str:
    """Return a phrase such as "state is MA or CT and age is from 30 to 50"."""
    return " and ".join(
        f"{column} {' and '.join(_clauses(condition))}" for column, condition in conditions.items()
    )


def _clauses(condition: Condition, negated: bool = False) -> list[str]:
    """Return a phrase for each test of a condition, or for its opposite if `negated`."""
    is_, has = ("is not", "lacks") if negated else ("is", "has")
    if not isinstance(condition, Mapping):
        return [f"{is_} {_choice_in_words(condition)}"]
    clauses = []
    if _is_range(condition):
        words_for = {"from": "from", "to": "up to"}
        ends = [f"{words} {condition[key]}" for key, words in words_for.items() if key in condition]
        clauses.append(f"{is_} {' '.join(ends)}")
    if "has" in condition:
        clauses.append(f"{has} {_choice_in_words(condition['has'])}")
    if "not" in condition:
        inner = _clauses(condition["not"], not negated)
        # A condition fails if any one of its tests fails, so negated clauses are joined by "or".
        joined = (" and " if negated else " or ").join(inner)
        clauses.append(f"({joined})" if len(inner) > 1 else joined)
    return clauses


def _choice_in_words(values: list[Any]) -> str:
    labels = [str(value) for value in values]
    if len(labels) <= 2:
        return " or ".join(labels)
    return f"one of {short_list(labels, most=4)}"


def _is_range(condition: Mapping[str, Any]) -> bool:
    return "from" in condition or "to" in condition


def _has_dated_ends(condition: Mapping[str, Any]) -> bool:
    return isinstance(condition.get("from", condition.get("to")), datetime.date)


def _in_range(condition: Mapping[str, Any], labels: ColumnLabels) -> pl.Series:
    values = labels.dates() if _has_dated_ends(condition) else labels.numbers()
    return (values >= condition.get("from", values)) & (values <= condition.get("to", values))


def _has_item(values: list[Any], labels: ColumnLabels, findings: ConditionFindings) -> pl.Series:
    """Tell whether each list cell holds one of the values.

    Unless the column's spelling is "exact", look-alikes and other separators count too.
    """
    spelling = labels.spelling
    items = _items(labels.text)
    every_item = labels._replace(text=items.explode().alias(labels.text.name))
    if spelling.strictness == "exact":
        return _holds_any(items, _as_the_column_spells(values, every_item, findings))

    likely_items = items.list.concat(_likely_items(labels.text))
    candidates = likely_items.explode().drop_nulls().unique()
    wanted = _to_labels(values)
    for label in wanted.filter(~resemble(wanted, candidates, spelling))[:1]:
        findings.missing.append(_missing_label(label, every_item, has_look_alike=False))
    look_alikes = candidates.filter(resemble(candidates, wanted, spelling))
    likely = _holds_any(likely_items, look_alikes.to_list())
    if spelling.strictness == "loose":
        return likely

    certain = _holds_any(items, _as_the_column_spells(values, every_item, ConditionFindings()))
    for cell in labels.text.filter(likely & ~certain).sort()[:1]:
        item = _choice_in_words(values)
        findings.warnings.append(likely_item_warning(labels.place, cell, item, spelling))
    return likely


def likely_item_warning(place: str, cell: str, item: str, spelling: Spelling) -> str:
    """Report that a list cell holds an item only in another spelling, or with other separators."""
    return (
        f"{place}: {cell!r} is taken to have {item}; {spelling.advice_to_set('loose')} to confirm "
        'that, or "exact" to part items at semicolons alone and match them to the letter'
    )


def _items(cells: pl.Series) -> pl.Series:
    """Split list cells at semicolons."""
    return _in_canonical_form(cells.str.split(";"))


def _likely_items(cells: pl.Series) -> pl.Series:
    """Split list cells at every likely separator."""
    return _in_canonical_form(cells.str.extract_all(LIKELY_ITEM))


def _in_canonical_form(items: pl.Series) -> pl.Series:
    written = items.explode().drop_nulls().unique()
    return items.list.eval(pl.element().replace(written, canonical_forms(written)))


def _holds_any(items: pl.Series, wanted: list[str]) -> pl.Series:
    return items.list.eval(pl.element().is_in(wanted)).list.any()


def _to_labels(values: list[Any]) -> pl.Series:
    return pl.Series([to_label(value) for value in values], dtype=pl.String)


def _as_the_column_spells(
    values: list[Any], labels: ColumnLabels, findings: ConditionFindings
) -> list[str]:
    """Return the column's own spellings of these values, and note a value that it lacks."""
    index = labels.label_index()
    texts = _to_labels([value for value in values if isinstance(value, str)])
    numbers = _to_labels([value for value in values if not isinstance(value, str)])
    matched = pl.concat(
        [
            index.at(index.find_without_guessing(texts, labels.place)),
            index.at(index.find_without_guessing(numbers, labels.place, numeric=True)),
        ]
    )
    absent = pl.concat([texts, numbers]).filter(matched.is_null())
    if len(absent):
        doubtful = absent.filter(resemble(absent, index.labels, labels.spelling))
        if len(doubtful) and not labels.spelling.strictness:
            findings.missing.append(_missing_label(doubtful[0], labels, has_look_alike=True))
        else:
            findings.missing.append(_missing_label(absent[0], labels, has_look_alike=False))
    return matched.drop_nulls().to_list()


def _missing_label(label: str, labels: ColumnLabels, has_look_alike: bool) -> MissingLabel:
    known = labels.label_index().labels
    if has_look_alike:
        look_alike = known.filter(resemble(known, _to_labels([label]), labels.spelling))[0]
        hint = f"did you mean {look_alike!r}? Write it so, or {labels.spelling.advice_to_choose}"
    else:
        hint = did_you_mean(label, known)
    return MissingLabel(f"{labels.text.name} = {label!r}; {hint}", has_look_alike)
