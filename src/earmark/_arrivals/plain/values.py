"""Plain values as numbers, labels and days; and small tables as lists."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Floats
from earmark._base.errors import InputError
from earmark._tables.columns import fold
from earmark._tables.labels import spell

_NUMBER = re.compile(r"-?\d+(\.(\d{1,2}|\d{4,}))?", re.ASCII)  # "1.234" may be over a thousand
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_NO_TEXT = re.compile("[\0\ud800-\udfff]")  # JSON can spell these, and no database takes them
_DAY_0 = datetime.date(1970, 1, 1).toordinal()
_EXACT_FLOATS = 1e15
_MOST_ROWS = limits.OPTIONS  # a longer table is about more than one customer

_folded = lru_cache(2**16)(fold)


class NeedsTables(Exception):
    pass


class Fields:
    """Values by name, which is found in any case and spacing."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values
        self._by_folded_name: dict[str, list[str]] | None = None

    def __contains__(self, name: str) -> bool:
        return name in self.values or bool(self._alike(name))

    def __getitem__(self, name: str) -> Any:
        if name in self.values:
            return self.values[name]
        if len(alike := self._alike(name)) != 1:
            raise NeedsTables
        return self.values[alike[0]]

    def add(self, name: str, value: Any) -> None:
        """To a dict that is its own."""
        assert isinstance(self.values, dict)
        self.values[name] = value
        if self._by_folded_name is not None:
            self._by_folded_name[_folded(name)] = [name]

    def _alike(self, name: str) -> list[str]:
        if self._by_folded_name is None:
            self._by_folded_name = {}
            for given in self.values:
                self._by_folded_name.setdefault(_folded(str(given)), []).append(given)
        return self._by_folded_name.get(_folded(name), [])


def is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)


def columns_of(table: Any) -> dict[str, list[Any]] | None:
    """Of a small frame, a dict of columns, or one or more rows as dicts. None for anything else."""
    if isinstance(table, pl.DataFrame):
        return table.to_dict(as_series=False) if len(table) <= _MOST_ROWS else None
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        names = dict.fromkeys(name for row in table for name in row)
        return {name: [row.get(name) for row in table] for name in names}
    if isinstance(table, Mapping) and "path" not in table and "database" not in table:
        rows, *others = {len(value) for value in table.values() if is_column(value)} or {1}
        if others:
            return None
        return {
            name: list(value) if is_column(value) else [value] * rows
            for name, value in table.items()
        }
    if hasattr(table, "iloc") and hasattr(table, "columns") and len(table) <= _MOST_ROWS:
        return dict(zip(table.columns, table.to_numpy(object).T.tolist(), strict=True))
    return None


def number_of(value: Any) -> float:
    """NaN for a blank."""
    if type(value) is float and abs(value) <= limits.LARGEST:
        return value
    if value is None:
        return math.nan
    is_number = isinstance(value, float | int | np.number | Decimal)
    if not (is_number or (isinstance(value, str) and _NUMBER.fullmatch(value))):
        raise NeedsTables
    if abs(number := float(value)) > limits.LARGEST:
        raise NeedsTables
    return number


def numbers_of(values: Iterable[Any]) -> Floats:
    return np.array([number_of(value) for value in values], float)


def label_of(value: Any) -> str | None:
    """None for a blank."""
    if isinstance(value, str):
        if not value.isprintable() and _NO_TEXT.search(value):
            raise InputError(f"{value!r} holds a character that is no text")
        return value if value.strip() else None
    if type(value) is int:
        return str(value)
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return None
    if type(value) in (datetime.date, UUID):
        return str(value)
    if isinstance(value, int | np.integer | np.bool_):
        return spell(value)  # type: ignore[arg-type]
    if isinstance(value, float) and abs(value) < _EXACT_FLOATS and "e" not in repr(value):
        return spell(value + 0.0)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return ";".join(value)
    raise NeedsTables


def needed_label(value: Any) -> str:
    if (label := label_of(value)) is None:
        raise NeedsTables
    return label


def day_of_date(value: Any) -> int:
    """Counted from 1970. A time of day may depend on the time zone, so only midnight will do."""
    if isinstance(value, str) and _ISO_DATE.fullmatch(value):
        try:
            value = datetime.date.fromisoformat(value)
        except ValueError:
            raise NeedsTables from None
    if not isinstance(value, datetime.date) or value != value:
        raise NeedsTables
    if isinstance(value, datetime.datetime) and (value.tzinfo or value.time() != datetime.time()):
        raise NeedsTables
    return value.toordinal() - _DAY_0
