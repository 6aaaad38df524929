"""Tests on a column's labels, as `where` and the selectors of actions write them.

A test is a list of labels, or a table of `from`, `to`, `has` and `not`, all of which must hold.
"""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import polars as pl

from earmark._base.errors import InputError, did_you_mean, some
from earmark._tables.labels import loose, match, spell
from earmark._tables.numbers import BadNumber, Style, parse_numbers

Test = list[Any] | Mapping[str, Any]


class Labels(NamedTuple):
    """A column as text."""

    text: pl.Series
    numeric: bool  # whether it was stored as numbers
    table: str
    style: Style

    def numbers(self) -> pl.Series:
        style = Style(".") if self.numeric else self.style
        try:
            return parse_numbers(self.text, style, pl.DataFrame(), False)
        except BadNumber as fault:
            raise InputError(f"{self.table}, column {self.text.name!r}: {fault.why}") from None

    def dates(self) -> pl.Series:
        text = self.text.str.strip_chars()
        dates = text.str.extract(r"^(\d{4}-\d\d-\d\d)(?:$|[ T])").str.to_date(
            "%Y-%m-%d", strict=False
        )
        if (bad := dates.is_null() & text.is_not_null()).any():
            raise InputError(
                f"{self.table}, column {text.name!r}: {text.filter(bad)[0]!r} is not a date "
                "like 2027-03-31"
            )
        return dates


def passes(test: Test, labels: Labels, missing: list[str]) -> pl.Series:
    """By label: true, false, or null for a blank. Each label that none has adds to `missing`."""
    text = labels.text
    if not isinstance(test, Mapping):
        return text.is_in(_spellings(test, labels, missing))
    found = pl.repeat(True, len(text), eager=True)
    if "from" in test or "to" in test:
        found &= _in_range(test, labels)
    if "has" in test:
        items = _items(text)
        each = labels._replace(text=items.explode().alias(text.name))
        wanted = _spellings(test["has"], each, missing)
        found = (found & items.list.eval(pl.element().is_in(wanted)).list.any()).fill_null(False)
    if "not" in test:
        found &= ~passes(test["not"], labels, missing)
    return found


def outcomes(test: Test, labels: Labels) -> Iterator[pl.Series]:
    """Columns on which two labels agree only if the test cannot tell them apart."""
    text = labels.text
    if not isinstance(test, Mapping):
        yield text.set(~_resembles(text, test), None)
        return
    if "from" in test or "to" in test:
        yield _in_range(test, labels)
    if "has" in test:
        items = _items(text)
        every = items.explode().unique()
        near = every.filter(_resembles(every, test["has"])).to_list()
        yield items.list.eval(pl.element().filter(pl.element().is_in(near))).list.join(";")
    if "not" in test:
        yield from outcomes(test["not"], labels)


def describe(tests: Mapping[str, Test]) -> str:
    """Such as "state is MA or CT and age is from 30 to 50"."""
    return " and ".join(f"{column} {_words(test)}" for column, test in tests.items())


def _words(test: Test) -> str:
    if not isinstance(test, Mapping):
        labels = [str(value) for value in test]
        return "is " + (" or ".join(labels) if len(labels) < 3 else f"one of {some(labels, 4)}")
    ends = " ".join(f"{word} {test[key]}" for key, word in _ENDS if key in test)
    clauses = [f"is {ends}"] if ends else []
    clauses += ["has" + _words(test["has"])[2:]] if "has" in test else []
    if "not" in test:
        verb, _, rest = _words(test["not"]).partition(" ")
        clauses.append(f"is not {rest}" if verb == "is" else f"lacks {rest}")
    return " and ".join(clauses)


_ENDS = (("from", "from"), ("to", "up to"))


def _items(text: pl.Series) -> pl.Series:
    return text.str.split(";").list.eval(pl.element().str.strip_chars())


def _in_range(test: Mapping[str, Any], labels: Labels) -> pl.Series:
    low, high = test.get("from"), test.get("to")
    dated = isinstance(high if low is None else low, datetime.date)
    values = labels.dates() if dated else labels.numbers()
    return (values >= (values if low is None else low)) & (
        values <= (values if high is None else high)
    )


def _spellings(values: list[Any], labels: Labels, missing: list[str]) -> list[str]:
    known = labels.text.drop_nulls().unique().sort().to_list()
    found = []
    for as_number in (False, True):
        spelt = [spell(value) for value in values if isinstance(value, str) != as_number]
        for label, hit in zip(spelt, match(spelt, known, as_number or labels.numeric), strict=True):
            if hit is not None:
                found.append(hit)
            elif not missing:
                missing.append(f"{labels.text.name} = {label!r}; {did_you_mean(label, known)}")
    return found


def _resembles(text: pl.Series, values: list[Any]) -> pl.Series:
    """Whether a label could match one of the values, however it was stored."""
    wanted = {loose(spell(value)) for value in values}
    bare = text.str.strip_chars()
    odd = bare.filter(bare.str.contains(r"(?i)^(-?0\d.*|-?\d+\.\d*0|true|false)$")).unique()
    return bare.is_in([*wanted, *(label for label in odd if loose(label) in wanted)]).fill_null(
        True
    )
