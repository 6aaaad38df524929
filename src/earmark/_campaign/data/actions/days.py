"""Put the days of the catalog and of the history on one scale.

A day is a whole number. Dates are counted from 1 January 1970, in the campaign's time zone.
"""

import datetime
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from earmark._campaign.data.customers.conditions import ColumnLabels
from earmark._io.labels.text import to_labels
from earmark._io.tables import dates
from earmark._io.tables.table import Table, first_true_row
from earmark._runtime.arrays import Ints
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.errors import InputError

_LARGEST_DAY = 2**30  # a day must fit into a key beside a group's number
# A history this many days from the catalog's days must be on another scale. No real history lies
# 27 years off, but Excel's serial number for a date does.
_MAX_DISTANCE_DAYS = 10_000
_STALE_DAYS = 366  # a history that ends this many days before the catalog is probably the wrong one
# The zones in use reach this far from UTC.
_FURTHEST_WEST = datetime.timedelta(hours=12)
_FURTHEST_EAST = datetime.timedelta(hours=14)

_SET_ZONE = 'set `time_zone` to the zone of the catalog\'s days, such as "Asia/Tokyo" or "UTC"'
_NAME_THE_ZONE = (
    "that name could mean several zones, so write an offset such as -06:00 or a place such as "
    "America/Chicago, and set `time_zone`"
)


class HistoryDays(NamedTuple):
    """`HistoryDays` are the days of a history's rows, on the catalog's scale."""

    days: pl.Series  # (rows,) the day, or null for a blank
    # This lists the rows whose day depends on an unknown time zone. Its columns are the `row`, its
    # `zone`, its `earliest` and `latest` possible day, and the `remedy` to suggest.
    unsure: pl.DataFrame


@dataclass(frozen=True)
class Calendar:
    """A `Calendar` counts a campaign's days: as whole numbers, or as dates in one time zone."""

    catalog: Table
    column: str  # the column of days, in both the catalog and the history
    time_zone: str | None  # the campaign's `time_zone`

    @cached_property
    def has_dates(self) -> bool:
        return bool(dates.looks_like_dates(self.catalog.labels(self.column)).any())

    @cached_property
    def _catalog_times(self) -> pl.DataFrame:
        return _parse_times(self.catalog, self.column)

    def catalog_days(self) -> pl.Series:
        """Return the day of each row of the catalog, or null for a blank."""
        return self._catalog_days

    @cached_property
    def _catalog_days(self) -> pl.Series:
        if not self.has_dates:
            return _whole_days(self.catalog, self.column)
        return _dates_in(self._catalog_times, self.time_zone).cast(pl.Int64)

    def read_history(self, history: Table) -> HistoryDays:
        """Parse the days of a history that has the column."""
        if not self.has_dates:
            days = _whole_days(history, self.column)
            self._refuse_other_scale(days, history)
            return HistoryDays(days, unsure=pl.DataFrame())
        clock = _parse_times(history, self.column)
        local = _dates_in(clock, self.time_zone) if self.time_zone else self._in_catalog_zone(clock)
        return HistoryDays(local.cast(pl.Int64), self._unsure_days(clock))

    def _unsure_days(self, clock: pl.DataFrame) -> pl.DataFrame:
        """List the history's rows whose date is not certain, as `HistoryDays.unsure` describes."""
        clock = clock.with_row_index("row")
        knows_local_zone = self.time_zone or self._catalog_times["offset"].count()
        is_unknown = pl.col("is_named") & pl.col("offset").is_null()
        # A time with a numeric offset is taken to be local, unless the offset is 0: warehouses
        # store times from every zone in UTC.
        may_not_be_local = pl.col("is_named") | (pl.col("offset").dt.total_minutes() == 0)
        earliest_in_utc = pl.col("moment") - pl.col("offset").fill_null(_FURTHEST_EAST)
        latest_in_utc = pl.col("moment") - pl.col("offset").fill_null(-_FURTHEST_WEST)
        return clock.filter(is_unknown if knows_local_zone else may_not_be_local).select(
            "row",
            "zone",
            earliest=(earliest_in_utc - _FURTHEST_WEST).dt.date().cast(pl.Int64),
            latest=(latest_in_utc + _FURTHEST_EAST).dt.date().cast(pl.Int64),
            remedy=pl.when(is_unknown).then(pl.lit(_NAME_THE_ZONE)).otherwise(pl.lit(_SET_ZONE)),
        )

    def as_text(self, days: pl.Series) -> pl.Series:
        """Write days as text that means the same in any table."""
        return (days.cast(pl.Date) if self.has_dates else days).cast(pl.String)

    def from_text(self, text: pl.Series) -> pl.Series:
        """Read back the days that `as_text` wrote."""
        return (text.str.to_date("%Y-%m-%d") if self.has_dates else text).cast(pl.Int64)

    def in_words(self, day: int) -> str:
        if self.has_dates:
            return dates.date_in_words(pl.Series([day]).cast(pl.Date)[0])
        return f"day {day}"

    def window_in_words(self, first: int, days: int) -> str:
        if days == 1:
            return self.in_words(first)
        return f"the {days:,} days from {self.in_words(first)}"

    def out_of_reach_warnings(
        self, days: pl.Series, history: Table, history_days: int
    ) -> list[str]:
        """Report a history that lies wholly too far from the catalog's days to count.

        `history_days` is the longest span for which any rule counts an earlier contact.
        """
        planned = self.catalog_days()
        if not days.count() or not planned.count():
            return []
        earliest, latest = _min_and_max(days)
        start, end = _min_and_max(planned)
        if earliest < end + history_days and latest > start - max(history_days, _STALE_DAYS):
            return []
        finding = (
            f"{history.column_place(self.column)}: it runs from {self.in_words(earliest)} to "
            f"{self.in_words(latest)}, and {self.catalog.name} from {self.in_words(start)} to "
            f"{self.in_words(end)}, so no earlier contact counts"
        )
        if self.has_dates and latest < start:  # dates prove that those contacts are long past
            return [finding]
        return [DeferredError(f"{finding}; count the days alike in both, or leave out `history`")]

    def check_other_header(
        self, history: Table, name: str, assumed: pl.Series, warnings: list[str]
    ) -> None:
        """Refuse a history without the day column, if its column `name` seems to hold its days.

        Such a history's rows take the `assumed` days of their actions in the catalog.
        """
        doubt = (
            f"{history.name} has no column {self.column!r}, so its contacts are taken to be on "
            f"their actions' days in {self.catalog.name}; but its column {name!r} has other days. "
            f"Rename that to {self.column!r} if it says when they were sent, and else drop it"
        )
        # `Table.labels` would refuse text in a guessed code page, which does no harm here.
        text = to_labels(history.frame[name], history.column_place(name))
        if not text.count():
            return
        if dates.looks_like_dates(text).all():
            if not self.has_dates or not dates.could_be_dates(text, assumed.cast(pl.Date)):
                raise InputError(doubt)
        elif not self.has_dates and text.str.contains(r"^\s*-?\d+\s*$").all():
            numbers = text.str.strip_chars().cast(pl.Int64, strict=False)
            if (numbers != assumed).any():
                warnings.append(DeferredError(doubt))

    def _refuse_other_scale(self, days: pl.Series, history: Table) -> None:
        planned = self.catalog_days()
        if not planned.count():
            return
        start, end = _min_and_max(planned)
        is_far = ~days.is_between(start - _MAX_DISTANCE_DAYS, end + _MAX_DISTANCE_DAYS)
        if is_far.any():
            row = first_true_row(is_far)
            raise InputError(
                f"{history.place(row, self.column)}: {days[row]} is not on the scale of the days "
                f"in {self.catalog.name}, {start} to {end}; give both as dates, or both as numbers"
            )

    def _in_catalog_zone(self, clock: pl.DataFrame) -> pl.Series:
        """Return each moment's date in the zone in which the catalog's times are written."""
        as_written = clock["date"]
        catalog_offsets = self._catalog_times["offset"].drop_nulls()
        if catalog_offsets.is_empty():
            return as_written
        named_zone = getattr(self.catalog.column(self.column).dtype, "time_zone", None)
        converted = _dates_in(clock, named_zone or catalog_offsets[0])
        is_same_zone = clock["offset"].is_in(catalog_offsets.implode()).fill_null(True)
        return converted if named_zone else as_written.zip_with(is_same_zone, converted)


def gather_catalog_rows(values: pl.Series, rows: Ints) -> pl.Series:
    """Return a catalog column's values at these rows, with null for the row -1."""
    return values.gather(pl.Series(rows).replace(-1, None))


def _min_and_max(days: pl.Series) -> tuple[int, int]:
    return cast(int, days.min()), cast(int, days.max())


def _moments_as_text(table: Table, column: str) -> pl.Series:
    """Return a column of dates or times as text that keeps any stored time zone."""
    stored = table.column(column)
    if isinstance(stored.dtype, pl.Datetime) and stored.dtype.time_zone:
        return stored.dt.to_string("%Y-%m-%d %H:%M%:z").alias(column)
    return table.labels(column)


def _parse_times(table: Table, column: str) -> pl.DataFrame:
    """Parse each row's date, time and zone into the columns of `dates.clock_times`."""
    distinct, position = _distinct(_moments_as_text(table, column))
    clock = dates.clock_times(
        distinct, table.style.date_order_of(column), table.column_place(column)
    )
    return clock[position]


def _dates_in(clock: pl.DataFrame, zone: str | datetime.timedelta | None) -> pl.Series:
    """Return each moment's date in a zone. Without a zone or a known offset, it is as written."""
    if zone is None:
        return clock["date"]
    in_utc = clock["moment"] - clock["offset"]
    if isinstance(zone, str):
        local = in_utc.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    else:
        local = in_utc + zone
    return local.dt.date().fill_null(clock["date"])


def _distinct(text: pl.Series) -> tuple[pl.Series, Ints]:
    """Return the distinct texts and each row's position among them, so that each is parsed once."""
    distinct = text.unique(maintain_order=True)
    position = text.replace_strict(distinct, np.arange(len(distinct)), return_dtype=pl.Int64)
    return distinct, position.to_numpy()


def _whole_days(table: Table, column: str) -> pl.Series:
    """Read a column of days that are written as whole numbers, with null for a blank."""
    distinct, position = _distinct(table.labels(column))
    labels = ColumnLabels(distinct, table.is_numeric(column), table.name, table.style)
    is_date = dates.looks_like_dates(distinct) & ~distinct.str.contains(r"^\s*\d+\s*$")
    if is_date.any():
        raise InputError(
            f"{labels.place}: {distinct[first_true_row(is_date)]!r} is a date, but the catalog's "
            "days are numbers; give both as dates, or both as numbers"
        )
    days = labels.numbers()
    is_invalid = distinct.is_not_null() & (
        days.is_null() | (days % 1 != 0) | (days.abs() > _LARGEST_DAY)
    )
    if is_invalid.any():
        text = distinct[first_true_row(is_invalid)]
        raise InputError(f"{labels.place}: {text!r} is not a whole number or a date")
    return days.cast(pl.Int64).gather(position)
