"""Read a table's features in the experiment's terms, and detect covariate shift between the two."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._io.labels.index import LabelIndex
from earmark._io.labels.normal_forms import resemble
from earmark._io.labels.spelling import Spelling
from earmark._io.labels.text import NULL_MARK
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import number, short_list
from earmark._uplift.encoding.features import Feature, categorical_values, numeric_values

UNSEEN = -1  # This is the level of a label that the experiment did not have.
_ROUNDING_ERROR = 1e-6  # Standardized values that differ by less than this differ only by rounding.
_LARGEST = 1e9  # Standardized values are clipped to this, so that their products fit in 32 bits.


@dataclass(frozen=True)
class ShiftSettings:
    """`ShiftSettings` say how far a table may differ from the experiment before that is reported.

    A small table gets more room, for its sampling error.
    """

    # Unseen labels may fill this share of the rows, plus twice that of the levels too rare to keep.
    unseen_share: float = 0.02
    rise_in_blanks: float = 0.1  # The share of blanks may rise by this much.
    move_of_mean: float = 1.5  # This is in the experiment's standard deviations.
    spread_ratios: tuple[float, float] = (0.04, 8)  # in multiples of the experiment's spread
    rows_for_spread: int = 200  # The spread is tested only on more rows than this.
    # A shift is grave if the share of rows that the model cannot use rises by more than this.
    grave_share: float = 0.25
    few_rows: int = 20  # This many rows may all be unusual by chance.


DEFAULT_SHIFTS = ShiftSettings()


class CovariateShift(NamedTuple):
    """One way in which a table's feature is unlike the experiment's.

    A shift is grave if the column no longer means what it did.
    """

    feature: str
    description: str
    is_grave: bool


def read_standardized(
    table: Table, feature: Feature, shifts: list[CovariateShift], settings: ShiftSettings
) -> Floats:
    """Standardize a numeric feature, with NaN for a blank. Add what looks different to `shifts`."""
    values = numeric_values(table, feature.name, feature.kind).to_numpy()
    shifts.extend(_shift_in_blanks(values, feature, settings))
    shifts.extend(_shift_in_distribution(values[~np.isnan(values)], feature, settings))
    return np.clip((values - feature.mean) / (feature.spread or np.inf), -_LARGEST, _LARGEST)


def read_levels(
    table: Table, feature: Feature, shifts: list[CovariateShift], settings: ShiftSettings
) -> Ints:
    """Return each row's level of a categorical feature. Add what looks different to `shifts`."""
    labels = categorical_values(table, feature.name)
    if NULL_MARK in feature.shares:  # A model of format 1 or 2 took the mark for a label.
        written = table.column(feature.name).cast(pl.String).str.strip_chars()
        labels = labels.set(written.eq_missing(NULL_MARK), NULL_MARK)
    distinct = labels.unique().sort()
    of_distinct = _match_levels(distinct, feature, table.is_numeric(feature.name), shifts)
    level = labels.replace_strict(distinct, of_distinct, return_dtype=pl.Int16).to_numpy()
    rare = 1 - sum(feature.shares.values())
    if (unseen := float(np.mean(level == UNSEEN))) > settings.unseen_share + 2 * rare:
        unseen_labels = short_list(map(repr, distinct.filter(of_distinct == UNSEEN)))
        description = (
            f"{unseen:.0%} of the rows have a label that the experiment lacks ({unseen_labels}; it "
            f"has {short_list(map(repr, feature.shares))}), so they count as average in it"
        )
        is_grave = _is_large_share(unseen - rare, len(level), settings)
        shifts.append(CovariateShift(feature.name, description, is_grave))
    return level


def _match_levels(
    distinct: pl.Series, feature: Feature, numeric: bool, shifts: list[CovariateShift]
) -> Ints:
    """Match labels to levels.

    An ambiguous label counts as unseen, because a few doubtful scores do not justify refusing the
    whole table.
    """
    known = pl.Series(list(feature.shares), dtype=pl.String)
    spelling = Spelling(feature.name, feature.spelling)
    level = distinct.replace_strict(known, np.arange(len(known)), default=UNSEEN).to_numpy().copy()
    index = LabelIndex(known, spelling)
    guesses = []
    is_look_alike = (level == UNSEEN) & resemble(distinct, known, spelling).to_numpy()
    for k in np.flatnonzero(is_look_alike).tolist():
        with suppress(InputError):
            found = index.find(distinct[k : k + 1], feature.name, numeric)
            level[k] = found.position[0]
            guesses += [f"{label!r} as {taken!r}" for label, taken in found.matches.guesses]
    if guesses and feature.spelling is None:
        description = f"read {short_list(guesses)}, as the experiment spells them"
        shifts.append(CovariateShift(feature.name, description, is_grave=False))
    return level


def _is_large_share(share: float, rows: int, settings: ShiftSettings) -> bool:
    return rows > settings.few_rows and share > settings.grave_share


def _shift_in_blanks(
    values: Floats, feature: Feature, settings: ShiftSettings
) -> Iterator[CovariateShift]:
    blank = float(np.isnan(values).mean())
    if blank > feature.blank + settings.rise_in_blanks + 0.5 / np.sqrt(len(values)):
        description = (
            f"{blank:.0%} of the rows are blank, against {feature.blank:.0%} in the experiment"
        )
        is_grave = _is_large_share(blank - feature.blank, len(values), settings)
        yield CovariateShift(feature.name, description, is_grave)


def _shift_in_distribution(
    given: Floats, feature: Feature, settings: ShiftSettings
) -> Iterator[CovariateShift]:
    """Yield any shift in mean or scale. A shift within the experiment's range is not grave."""
    if not len(given) or not feature.spread:
        return
    standard = (given - feature.mean) / feature.spread
    has_moved = abs(standard.mean()) > settings.move_of_mean + 4 / np.sqrt(len(given))
    has_other_scale = feature.bends and _has_other_scale(standard, settings)
    if not (has_moved or has_other_scale):
        return
    if feature.kind == "date":
        description = "the dates lie far from the experiment's; use days since then"
    else:
        description = (
            f"the mean is {number(given.mean(), 3)} and the spread {number(given.std(), 3)}, "
            f"against {number(feature.mean, 3)} and {number(feature.spread, 3)} in the "
            "experiment; are the units the same?"
        )
    low, high = feature.ends
    outside = float(
        np.mean((standard < low - _ROUNDING_ERROR) | (standard > high + _ROUNDING_ERROR))
    )
    is_grave = has_other_scale or _is_large_share(outside, len(given), settings)
    yield CovariateShift(feature.name, description, is_grave)


def _has_other_scale(standard: Floats, settings: ShiftSettings) -> bool:
    ratio = float(standard.std())
    lowest, highest = settings.spread_ratios
    is_extreme = _ROUNDING_ERROR < ratio < lowest or ratio > highest
    return len(standard) > settings.rows_for_spread and is_extreme
