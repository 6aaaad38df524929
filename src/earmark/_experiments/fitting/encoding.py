"""A table's features as the experiment knows them, and where the table is unlike the experiment."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from earmark._base.arrays import Floats, Ints
from earmark._base.errors import InputError, some
from earmark._base.words import number
from earmark._experiments.fitting.features import MOST_LEVELS, Feature, levels_in, numbers_in
from earmark._tables.identity import LabelIndex, Spelling, resemble
from earmark._tables.table import Table

UNSEEN = -1  # as a level
_LARGEST = 1e9  # spreads from the mean; products of such numbers fit in 32 bits

# How far a table may differ before its scores are called guesses. Small ones get more room.
_MORE_UNSEEN = 0.02  # of the rows, beside twice the share of levels that were too rare to keep
_MORE_BLANKS = 0.1
_MEAN_MOVED = 1.5  # spreads
_SPREAD_RATIOS = (0.04, 8)
_ROWS_FOR_SPREAD = 200


def standardized(table: Table, feature: Feature, unlike: list[str]) -> Floats:
    """NaN where blank."""
    values = numbers_in(table, feature.name, feature.kind).to_numpy()
    unlike.extend(_shifts(values, feature))
    return np.clip((values - feature.mean) / (feature.spread or np.inf), -_LARGEST, _LARGEST)


def level_numbers(table: Table, feature: Feature, unlike: list[str]) -> Ints:
    labels = levels_in(table, feature.name)
    distinct = labels.unique().sort()
    of_distinct = _levels_of(distinct, feature, table.is_numeric(feature.name), unlike)
    level = labels.replace_strict(distinct, of_distinct, return_dtype=pl.Int16).to_numpy()
    rare = 1 - sum(feature.shares.values())
    if (unseen := float(np.mean(level == UNSEEN))) > _MORE_UNSEEN + 2 * rare:
        strange = some(map(repr, distinct.filter(of_distinct == UNSEEN)))
        unlike.append(
            f"{feature.name!r}: {unseen:.0%} of the rows have a label that the experiment lacks "
            f"({strange}; it has {some(map(repr, feature.shares))}), so their scores are guesses"
        )
    return level


def _levels_of(distinct: pl.Series, feature: Feature, numeric: bool, unlike: list[str]) -> Ints:
    """A label that could be two levels is neither, as no score is worth a refusal."""
    known = pl.Series(list(feature.shares), dtype=pl.String)
    spelling = Spelling(feature.name)
    level = distinct.replace_strict(known, np.arange(len(known)), default=UNSEEN).to_numpy().copy()
    index = LabelIndex(known, spelling)
    has_all_levels = len(known) < MOST_LEVELS  # or a look-alike may be a rare one that was dropped
    guesses = []
    is_look_alike = (level == UNSEEN) & resemble(distinct, known, spelling).to_numpy()
    for k in np.flatnonzero(is_look_alike).tolist():
        with suppress(InputError):
            found = index.find(distinct[k : k + 1], feature.name, numeric)
            if not found.matches.guessed or has_all_levels:
                level[k] = found.position[0]
                guesses += [f"{label!r} as {taken!r}" for label, taken in found.matches.guesses]
    if guesses:
        unlike.append(f"{feature.name!r}: read {some(guesses)}, as the experiment spells them")
    return level


def _shifts(values: Floats, feature: Feature) -> Iterator[str]:
    given = values[~np.isnan(values)]
    blank = 1 - len(given) / len(values)
    if blank > feature.blank + _MORE_BLANKS + 0.5 / np.sqrt(len(values)):
        yield (
            f"{feature.name!r}: {blank:.0%} of the rows are blank, against {feature.blank:.0%} "
            "in the experiment, so their scores are guesses"
        )
    if not _is_elsewhere(given, feature):
        return
    if feature.kind == "date":
        yield f"{feature.name!r}: the dates lie far from the experiment's; use days since then"
    else:
        yield (
            f"{feature.name!r}: the mean is {number(given.mean(), 3)} and the spread "
            f"{number(given.std(), 3)}, against {number(feature.mean, 3)} and "
            f"{number(feature.spread, 3)} in the experiment; are the units the same?"
        )


def _is_elsewhere(given: Floats, feature: Feature) -> bool:
    if not len(given) or not feature.spread:
        return False
    if abs(given.mean() - feature.mean) / feature.spread > _MEAN_MOVED + 4 / np.sqrt(len(given)):
        return True
    if not feature.bends or len(given) <= _ROWS_FOR_SPREAD:
        return False
    ratio = given.std() / feature.spread
    return bool(0 < ratio < _SPREAD_RATIOS[0] or ratio > _SPREAD_RATIOS[1])
