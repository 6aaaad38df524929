"""The types of the values that campaign keys take. Each gives one plain message for a fault."""

import datetime
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeGuard

import polars as pl
from pydantic import BeforeValidator, PlainValidator

from earmark._campaign.data.customers.conditions import Condition
from earmark._campaign.data.pairs import quantity
from earmark._io.formulas.formula import parse_formula, refuse_too_many
from earmark._io.tables.source import as_source
from earmark._runtime import limits

# A rule's `days` may be this large. No calendar is longer, and `day_keys` has room for it.
_MOST_DAYS = 100_000
# A float holds every whole number below this exactly.
_EXACT_WHOLE_FLOATS = 2**53


def share(value: object) -> float | None:
    """Return 0.3 for "30%", and None for anything that is not a percentage."""
    if not (isinstance(value, str) and value.strip().endswith("%")):
        return None
    try:
        return _not_negative(float(value.strip().removesuffix("%").replace(",", "."))) / 100
    except ValueError:
        return None


def is_column(limit: object) -> TypeGuard[str]:
    return isinstance(limit, str) and share(limit) is None


def bound_for(limit: "Bound | None", action: str) -> float | str | None:
    """Return the bound that a key gives one action, whether or not the key is a table by action."""
    return limit.get(action) if isinstance(limit, Mapping) else limit


def is_above(one: float | str | None, other: float | str | None) -> bool:
    """Say whether one bound is above another, as far as that can be told without the data."""
    if isinstance(one, str) and isinstance(other, str):
        return is_above(share(one), share(other))
    return isinstance(one, float) and isinstance(other, float) and one > other


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"expected a number, not {value!r}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{value} is not allowed; leave the key out for no limit")
    if value < -limits.LARGEST or not value <= limits.LARGEST:
        raise ValueError(f"numbers beyond {limits.LARGEST:g} are not allowed")
    return float(value)


def _positive(value: Any) -> float:
    if _number(value) <= 0:
        raise ValueError(f"must be more than 0, not {value}")
    return float(value)


def _not_negative(value: Any) -> float:
    if _number(value) < 0:
        raise ValueError(f"cannot be negative, as {value} is")
    return float(value)


def _share_below_100(value: Any) -> str:
    if not 0 < (share(value) or 0) < 1:
        raise ValueError(f'expected a share between 0 and 100%, like "10%", not {value!r}')
    return str(value)


def _bound(value: Any) -> float | str:
    """Validate a number, a share or a column's name."""
    if not isinstance(value, str):
        return _number(value)
    # A column's name has a letter, other than the "e" of a number like "1e6".
    may_be_column = value == "e" or re.search(r"[^\W\d_]", value.replace("e", ""))
    if share(value) is None and not may_be_column:
        raise ValueError(f'expected a number without quotes or a share like "30%", not {value!r}')
    return value.strip()


def _limit(value: Any) -> float | str:
    """Validate a number that is not negative, or a column's name."""
    if share(value) is not None:
        raise ValueError(f"expected a number or a column, not the share {value!r}")
    return _bound(value) if isinstance(value, str) else _not_negative(value)


def _days(value: Any) -> int:
    if _positive(value) % 1 or value > _MOST_DAYS:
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
    """Extend a validator so that it also takes a table with a value for each action."""

    def validate(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(action): check(item) for action, item in value.items()}
        return check(value)

    return validate


def _objectives(value: Any) -> Any:
    check = _by_action(_number_or_column)
    if not isinstance(value, list | tuple):
        return check(value)
    if not value:
        raise ValueError("it is empty")
    return [check(item) for item in value]


def _give_up(value: Any) -> str | list[str]:
    def check(item: Any) -> str:
        if item != 0 and share(item) is None:
            raise ValueError(f'expected a share like "2%", not {item!r}')
        return item or "0%"

    return [check(item) for item in value] if isinstance(value, list | tuple) else check(value)


def _count(value: Any) -> int:
    if _not_negative(value) % 1:
        raise ValueError(f"expected a whole number, not {value}")
    return int(value)


def _count_or_column(value: Any) -> int | str:
    if isinstance(value, str) and value:
        return value
    if _not_negative(value) % 1:
        raise ValueError(f"expected a whole number or a column's name, not {value}")
    return int(value)


def _seed(value: Any) -> int | str:
    """Validate a whole number, also in quotes, or any other text. A date counts as its text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str) and value.strip():
        return int(value) if re.fullmatch(r"\s*-?\d{1,30}\s*", value) else value.strip()
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    raise ValueError(f'expected a whole number, or text like "2027-03", not {value!r}')


def _listed(value: Any) -> list[Any]:
    is_single = isinstance(value, str | Mapping) or not isinstance(value, Iterable)
    return [value] if is_single else list(value)


def _name(value: Any) -> str:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"expected a name or a list of names, not {value!r}")
    return value


def _names(value: Any) -> list[str]:
    names: dict[str, None] = {}
    for item in _listed(value):
        if (name := _name(item)) in names:
            raise ValueError(f"{item!r} is listed twice")
        names[name] = None
    return list(names)


def _label(value: Any) -> str | float | bool:
    if hasattr(value, "item"):  # This turns a NumPy scalar into a Python one.
        value = value.item()
    if isinstance(value, Mapping | list) or value is None:
        raise ValueError(f"expected a label or a list of labels, not {value!r}")
    return value if isinstance(value, str | int | float) else str(value)


def _labels(value: Any) -> list[str | float | bool]:
    return [_label(item) for item in _listed(value)]


def _range_end(value: Any) -> float | datetime.date:
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, datetime.date):
        return value
    try:
        if isinstance(value, str):
            return datetime.date.fromisoformat(value)
        number = _number(value)
    except ValueError:
        raise ValueError(f"`from` and `to` take a number or a date, not {value!r}") from None
    return int(number) if number.is_integer() and abs(number) < _EXACT_WHOLE_FLOATS else number


def _test(value: Any) -> Condition:
    """Validate what a selector or a `where` asks of one column."""
    if not isinstance(value, Mapping):
        return _labels(value)
    readers: dict[str, Callable[[Any], Any]] = {
        "from": _range_end,
        "to": _range_end,
        "has": _labels,
        "not": _test,
    }
    usage = "a test takes `from`, `to`, `has` or `not`"
    if not value:
        raise ValueError(usage)
    if unknown := set(value) - set(readers):
        raise ValueError(f"{usage}, not {min(unknown)!r}")
    test = {key: readers[key](item) for key, item in value.items()}
    if "from" in test and "to" in test:
        if isinstance(test["from"], datetime.date) != isinstance(test["to"], datetime.date):
            raise ValueError("`from` and `to` must both be numbers, or both dates")
        if test["from"] > test["to"]:
            raise ValueError(f"`from` ({test['from']}) is after `to` ({test['to']})")
    return test


def _where(value: Any) -> dict[str, Condition]:
    if not isinstance(value, Mapping):
        raise ValueError('expected a table from column to values, like { state = ["MA", "CT"] }')
    return {str(column): _test(test) for column, test in value.items()}


def _selection(value: Any) -> Any:
    chosen = _where(value) if isinstance(value, Mapping) else _names(value)
    if not chosen:
        raise ValueError("it is empty")
    return chosen


def _pairs(value: Any) -> Any:
    return value if isinstance(value, str) and value in ("all", "ascending") else as_source(value)


def _formulas(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise ValueError('expected a table from name to expression, like { cap = "2 * visits" }')
    refuse_too_many([str(text) for text in value.values()])
    formulas = {}
    for name, text in value.items():
        if not isinstance(text, str | numbers.Real):
            raise ValueError(f"{name}: expected a SQL expression in quotes, not {text!r}")
        formula = parse_formula(_name(name), str(text))
        formulas[formula.name] = formula.text
    return formulas


def _one_or_more(value: Any) -> Any:
    """Accept `[volume]` in place of `[[volume]]`, and one rule in place of a list of rules."""
    return value if isinstance(value, list | tuple) else [value]


Positive = Annotated[float, PlainValidator(_positive)]
NotNegative = Annotated[float, PlainValidator(_not_negative)]
Share = Annotated[str, PlainValidator(_share_below_100)]
Names = Annotated[list[str], PlainValidator(_names)]
Quantity = Annotated[quantity.Quantity, PlainValidator(_by_action(_number_or_column))]
Objectives = Annotated[quantity.Quantity | list[quantity.Quantity], PlainValidator(_objectives)]
GiveUp = Annotated[str | list[str], PlainValidator(_give_up)]
Count = Annotated[int, PlainValidator(_count)]
Amount = Annotated[float | str | Mapping[str, float | str], PlainValidator(_by_action(_limit))]
Bound = Annotated[float | str | Mapping[str, float | str], PlainValidator(_by_action(_bound))]
Ratio = Annotated[float | Mapping[str, float], PlainValidator(_by_action(_not_negative))]
Gap = Annotated[float | Mapping[str, float], PlainValidator(_by_action(_number))]
CountOrColumn = Annotated[int | str, PlainValidator(_count_or_column)]
Where = Annotated[Mapping[str, Condition], PlainValidator(_where)]
Selection = Annotated[Any, PlainValidator(_selection)]
Limit = Annotated[float | str, PlainValidator(_limit)]
Days = Annotated[int, PlainValidator(_days)]
TimeZone = Annotated[str, PlainValidator(_time_zone)]
Seed = Annotated[int | str, PlainValidator(_seed)]
Pairs = Annotated[Any, PlainValidator(_pairs)]
Formulas = Annotated[Mapping[str, str], PlainValidator(_formulas)]
OneOrMore = BeforeValidator(_one_or_more)
