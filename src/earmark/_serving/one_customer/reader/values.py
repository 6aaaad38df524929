"""Read one Python value as a number, a label or a moment in time."""

import datetime
import math
import re
import reprlib
import zoneinfo
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from earmark._io.labels.text import EXACT_IN_32_BITS, EXACT_IN_64_BITS, NULL_MARK, to_label
from earmark._io.tables import dates
from earmark._io.tables.numbers import BLANKS

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
# Where the decimal mark is ",", the point in such a number may separate thousands.
_IN_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}", re.ASCII)
_ZONE_NAME = re.compile(r"(?<=\d)[ \[(]+([A-Za-z][\w/+-]*)[\])]?$")
_STARTS_LIKE_A_DATE = re.compile(r"\s*\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}\b")
_NO_TEXT = re.compile("[\0\ud800-\udfff]")  # JSON can hold these, but a database cannot
_EPOCH_ORDINAL = datetime.date(1970, 1, 1).toordinal()
_MISSING_IN_PANDAS = ("NAType", "NaTType")

NUMBERS = (float, int, np.number, Decimal)


class FieldValueError(Exception):
    """A value cannot be used. The message says why, and leaves out where the value stands."""


class Moment(NamedTuple):
    """A `Moment` is a date or a time, as a customer's field gave it."""

    time: datetime.datetime  # the time as it was written, in its own zone
    zone_name: str | None = None  # the name of that zone, such as "EST", if it had one


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip() in ("", NULL_MARK)
    if isinstance(value, Decimal):
        return value.is_nan()
    if isinstance(value, float | np.floating | np.datetime64):
        return bool(value != value)
    return value is None or type(value).__name__ in _MISSING_IN_PANDAS


def is_numeric(value: Any) -> bool:
    return not isinstance(value, (str, bool)) and isinstance(value, NUMBERS)


def is_date(value: Any) -> bool:
    """Say whether a value is a date, or a text that starts like one."""
    if isinstance(value, str):
        return bool(_STARTS_LIKE_A_DATE.match(value))
    return isinstance(value, datetime.date | np.datetime64)


def number_of(value: Any, decimal: str | None = None) -> float:
    """Return a finite number, or NaN for a blank. `decimal` is the mark of the campaign's files."""
    if type(value) is float:
        number = value
    elif isinstance(value, str):
        number = _number_in_text(value, decimal)
    elif is_blank(value):
        number = math.nan
    elif isinstance(value, float | int | np.integer | np.floating | np.bool_ | Decimal):
        number = _as_float(value)
    else:
        raise FieldValueError(f"{reprlib.repr(value)} is not a number")
    if math.isinf(number):
        raise FieldValueError("infinity is not allowed")
    return number


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf


def _number_in_text(text: str, decimal: str | None) -> float:
    bare = text.strip().lower()
    if bare in BLANKS:
        return math.nan
    if not _NUMBER.fullmatch(bare):
        raise FieldValueError(
            f"{reprlib.repr(text)} is not a number like 1234.5; write it with a decimal point and "
            "no other marks, or leave it blank if there is none"
        )
    if decimal == "," and _IN_THOUSANDS.fullmatch(bare):
        raise FieldValueError(
            f"{text!r} could be {bare} or {bare.replace('.', '')}, as the campaign's `decimal` "
            'is ","; give it as a number, and not as text'
        )
    return float(bare)


def label_of(value: Any) -> str | None:
    """Spell a value as a table's cell is spelt. Return None for a blank."""
    if is_blank(value):
        return None
    if isinstance(value, str):
        if not value.isprintable() and _NO_TEXT.search(value):
            raise FieldValueError(f"{reprlib.repr(value)} holds a character that is no text")
        return str.__str__(value)
    if isinstance(value, int | np.integer | np.bool_):
        return to_label(value)  # type: ignore[arg-type]
    if isinstance(value, float | np.floating):
        return _float_as_label(value)
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, datetime.date | np.datetime64):
        return _date_as_label(moment_of(value).time)
    if isinstance(value, list | tuple | np.ndarray) and not any(map(_is_nested, value)):
        return ";".join(filter(None, map(label_of, value)))
    raise FieldValueError(f"{reprlib.repr(value)} cannot be a label; give text or a number")


def _is_nested(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _float_as_label(number: float | np.floating[Any]) -> str:
    exact_below = EXACT_IN_32_BITS if isinstance(number, np.float32) else EXACT_IN_64_BITS
    if abs(float(number)) >= exact_below:
        raise FieldValueError(
            "labels this long lose digits when given as decimals; give them as text"
        )
    return np.format_float_positional(number + 0, trim="-")


def _date_as_label(time: datetime.datetime) -> str:
    if time.time() == datetime.time():
        return time.date().isoformat()
    return time.isoformat(" ", "microseconds")


def moment_of(value: Any) -> Moment:
    """Read a date or a time that is not blank. A date is its midnight."""
    if isinstance(value, (str, int, np.integer)) and (moment := _moment_in_text(str(value))):
        return moment
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime.datetime):
        return Moment(value)
    if isinstance(value, datetime.date):
        return Moment(datetime.datetime.combine(value, datetime.time()))
    raise FieldValueError(
        f"{reprlib.repr(value)} is not a date like 2027-03-31, or a time like "
        "2027-03-31T09:30:00+01:00"
    )


def _moment_in_text(text: str) -> Moment | None:
    try:
        return _iso_moment(text.strip())
    except ValueError:
        return None


def _iso_moment(text: str) -> Moment:
    if not (name := _ZONE_NAME.search(text)):
        return Moment(datetime.datetime.fromisoformat(text))
    time = datetime.datetime.fromisoformat(text[: name.start()])
    if time.tzinfo is not None:
        return Moment(time)
    return Moment(time.replace(tzinfo=_zone_named(name[1].lower())), zone_name=name[1])


def _zone_named(name: str) -> datetime.tzinfo:
    if name in dates.ZONE_ABBREVIATIONS:
        return datetime.timezone(datetime.timedelta(hours=dates.ZONE_ABBREVIATIONS[name]))
    if name not in dates.zone_names():
        raise ValueError(name)
    return zoneinfo.ZoneInfo(dates.zone_names()[name])


def day_number(date: datetime.date) -> int:
    """Count the days since 1970."""
    return date.toordinal() - _EPOCH_ORDINAL
