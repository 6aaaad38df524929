"""The kinds of value that campaign keys take, each with one plain message when it is wrong."""

import datetime
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import polars as pl
from pydantic import BeforeValidator, PlainValidator

from earmark._tables.source import as_source


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"expected a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{value} is not allowed; leave the key out for no limit")
    return float(value)


def _positive(value: Any) -> float:
    if _number(value) <= 0:
        raise ValueError(f"must be more than 0, not {value}")
    return float(value)


def _not_negative(value: Any) -> float:
    if _number(value) < 0:
        raise ValueError(f"cannot be negative, as {value} is")
    return float(value)


def share(value: object) -> float | None:
    """0.3 for "30%"; None for what is not a percentage."""
    if not (isinstance(value, str) and value.strip().endswith("%")):
        return None
    try:
        return _not_negative(float(value.strip()[:-1].replace(",", "."))) / 100
    except ValueError:
        return None


def _some_share(value: Any) -> str:
    if not 0 < (share(value) or 0) < 1:
        raise ValueError(f'expected a share between 0 and 100%, like "10%", not {value!r}')
    return str(value)


def _bound(value: Any) -> float | str:
    """A number, a share or a column."""
    if not isinstance(value, str):
        return _number(value)
    if share(value) is None and not re.search(r"[^\W\d_]", value.replace("e", "")) and value != "e":
        raise ValueError(f'expected a number without quotes or a share like "30%", not {value!r}')
    return value.strip()


def _limit(value: Any) -> float | str:
    if share(value) is not None:
        raise ValueError(f"expected a number or a column, not the share {value!r}")
    return _bound(value) if isinstance(value, str) else _not_negative(value)


def _days(value: Any) -> int:
    if _positive(value) % 1 or value > 100_000:
        raise ValueError(f"expected a whole number of days, not {value}")
    return int(value)


def _time_zone(value: Any) -> str:
    try:
        pl.Series([], dtype=pl.Datetime).dt.replace_time_zone(str(value))
    except (pl.exceptions.PolarsError, ValueError):
        raise ValueError(f'{value!r} is not a time zone like "Europe/Paris"') from None
    return str(value)


def _number_or_column(value: Any) -> float | str:
    return value if isinstance(value, str) and value else _number(value)


def _by_action(check: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def validate(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(action): check(item) for action, item in value.items()}
        return check(value)

    return validate


def is_column(bound: object) -> bool:
    return isinstance(bound, str) and share(bound) is None


def _count_or_column(value: Any) -> int | str:
    if isinstance(value, str) and value:
        return value
    if _not_negative(value) % 1:
        raise ValueError(f"expected a whole number or a column's name, not {value}")
    return int(value)


def _listed(value: Any) -> list[Any]:
    single = isinstance(value, str | Mapping) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def _names(value: Any) -> list[str]:
    names, seen = _listed(value), set()
    for k, name in enumerate(names):
        if isinstance(name, numbers.Integral) and not isinstance(name, bool):
            names[k] = str(name)
        elif not isinstance(name, str) or not name.strip():
            raise ValueError(f"expected a name or a list of names, not {name!r}")
        if names[k] in seen:
            raise ValueError(f"{name!r} is listed twice")
        seen.add(names[k])
    return names


def _labels(value: Any) -> list[str | float | bool]:
    def label(item: Any) -> str | float | bool:
        item = item.item() if hasattr(item, "item") else item
        if isinstance(item, Mapping | list) or item is None:
            raise ValueError(f"expected a label or a list of labels, not {item!r}")
        return item if isinstance(item, str | int | float) else str(item)

    return [label(item) for item in _listed(value)]


def _end(value: Any) -> float | datetime.date:
    if isinstance(value, datetime.date):
        return value.date() if isinstance(value, datetime.datetime) else value
    try:
        return (
            datetime.date.fromisoformat(value) if isinstance(value, str) else _plain(_number(value))
        )
    except ValueError:
        raise ValueError(f"`from` and `to` take a number or a date, not {value!r}") from None


def _plain(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _test(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return _labels(value)
    parts: dict[str, Any] = {"from": _end, "to": _end, "has": _labels, "not": _test}
    if not value or (unknown := set(value) - set(parts)):
        given = f", not {min(unknown)!r}" if value else ""
        raise ValueError(f"a test takes `from`, `to`, `has` or `not`{given}")
    test = {key: parts[key](item) for key, item in value.items()}
    if "from" in test and "to" in test:
        if isinstance(test["from"], datetime.date) != isinstance(test["to"], datetime.date):
            raise ValueError("`from` and `to` must both be numbers, or both dates")
        if test["from"] > test["to"]:
            raise ValueError(f"`from` ({test['from']}) is after `to` ({test['to']})")
    return test


def _where(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError('expected a table from column to values, like { state = ["MA", "CT"] }')
    return {str(column): _test(test) for column, test in value.items()}


def _selection(value: Any) -> Any:
    if not (chosen := _where(value) if isinstance(value, Mapping) else _names(value)):
        raise ValueError("it is empty")
    return chosen


def _pairs(value: Any) -> Any:
    return value if isinstance(value, str) and value in ("all", "ascending") else as_source(value)


def _blocks(value: Any) -> Any:
    """`[volume]` for `[[volume]]`, or one rule for a list of them."""
    return value if isinstance(value, list | tuple) else [value]


Positive = Annotated[float, PlainValidator(_positive)]
NotNegative = Annotated[float, PlainValidator(_not_negative)]
Share = Annotated[str, PlainValidator(_some_share)]
Names = Annotated[list[str], PlainValidator(_names)]
Quantity = Annotated[
    str | float | Mapping[str, float | str], PlainValidator(_by_action(_number_or_column))
]
Bound = Annotated[float | str | Mapping[str, float | str], PlainValidator(_by_action(_bound))]
Ratio = Annotated[float | Mapping[str, float], PlainValidator(_by_action(_not_negative))]
Gap = Annotated[float | Mapping[str, float], PlainValidator(_by_action(_number))]
CountOrColumn = Annotated[int | str, PlainValidator(_count_or_column)]
Where = Annotated[Mapping[str, Any], PlainValidator(_where)]
Selection = Annotated[Any, PlainValidator(_selection)]
Limit = Annotated[float | str, PlainValidator(_limit)]
Days = Annotated[int, PlainValidator(_days)]
TimeZone = Annotated[str, PlainValidator(_time_zone)]
Pairs = Annotated[Any, PlainValidator(_pairs)]
OneOrMore = BeforeValidator(_blocks)
