"""Columns as they come, turned into a standardized design matrix, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.limits import require
from earmark._base.words import number
from earmark._experiments.columns import holds_numbers, seconds
from earmark._tables.identity import LabelIndex, Spelling, resemble
from earmark._tables.numbers import BLANKS
from earmark._tables.table import Table

_LEVELS, _WIDTH, _BENT, _PAIRED = 500, 2000, 100, 14
_CELLS_AT_ONCE = 2_000_000
_OTHER_DATE = r"^(\d\d?[-/. ](\d\d?|\pL{3,9})[-/. ]\d{4}|\d{4}[/.]\d\d?[/.]\d\d?)\b"
_NUMBER = r"^[^\pL]*\d[^\pL]*([eE][+-]?\d+)?$"

LINE, BEND, PAIR, LABELS = 0, 1, 2, 3  # kinds of column; each feature with labels is a kind


@dataclass(frozen=True)
class Feature:
    """How a column looked in the experiment."""

    name: str
    kind: Literal["number", "date", "label"]
    mean: float = 0.0
    spread: float = 0.0
    blank: float = 0.0  # the share of rows
    ends: tuple[float, float] = (0.0, 0.0)  # of all but the extreme values, standardized
    middle: tuple[float, float] = (0.0, 1.0)  # the median and the spread around it, likewise
    bends: bool = False  # whether it has enough values to bend
    shares: dict[str, float] = field(default_factory=dict)  # by label


class Rows(NamedTuple):
    """A table's features, compactly."""

    numbers: Array  # standardized; NaN where blank
    codes: Array  # of labels; -1 for one that the experiment lacks

    @property
    def size(self) -> int:
        return len(self.numbers)

    def take(self, rows: Array | slice) -> "Rows":
        return Rows(self.numbers[rows], self.codes[rows])


class Design:
    """A number gets its mean where blank, and a flag; a label gets a flag.

    The *bent* design adds two bends of each number, and the products of pairs of numbers.
    """

    def __init__(self, features: Sequence[Feature]) -> None:
        self.features = list(features)
        self.numbers = [f for f in features if f.kind != "label"]
        self.labelled = [f for f in features if f.kind == "label"]
        self._gaps = [k for k, f in enumerate(self.numbers) if f.blank]
        self._bent = [k for k, f in enumerate(self.numbers) if f.bends][:_BENT]
        self._pairs = list(combinations(range(min(len(self.numbers), _PAIRED)), 2))
        shares = [self.numbers[k].blank for k in self._gaps]
        shares += [share for f in self.labelled for share in f.shares.values()]
        self._share = np.array(shares, np.float32)[:, None]
        kinds = [LINE] * (len(self.numbers) + len(self._gaps))
        kinds += [LABELS + k for k, f in enumerate(self.labelled) for _ in f.shares]
        self.width = len(kinds)
        self.kinds = np.array(kinds + [BEND] * 2 * len(self._bent) + [PAIR] * len(self._pairs), int)
        what = "the features make too many columns"
        require(self.width, _WIDTH, what, "name fewer in `features`")

    @classmethod
    def of(cls, table: Table, names: Sequence[str], warnings: list[str]) -> "Design":
        return cls([_describe(table, name, warnings) for name in names])

    def encode(self, table: Table, warnings: list[str] | None = None) -> Rows:
        """With `warnings`, say where the table is unlike the experiment."""
        numbers = np.empty((len(table), len(self.numbers)), np.float32)
        codes = np.empty((len(table), len(self.labelled)), np.int16)
        unlike: list[str] = []
        for k, feature in enumerate(self.numbers):
            values = _numbers(table, feature.name, feature.kind).to_numpy()
            numbers[:, k] = np.clip((values - feature.mean) / (feature.spread or np.inf), -1e9, 1e9)
            unlike += _shifted(values, feature) if warnings is not None else ()
        for k, feature in enumerate(self.labelled):
            codes[:, k] = _codes(table, feature, unlike)
        if warnings is not None:
            warnings += [f"{table.name}, column {fault}" for fault in unlike]
        return Rows(numbers, codes)

    def matrix(self, x: Rows, bent: bool = False) -> Array:
        out = np.zeros((len(self.kinds) if bent else self.width, x.size), np.float32)
        z, flags = out[: len(self.numbers)], out[len(self.numbers) : self.width]
        z[:] = x.numbers.T
        at = len(self._gaps)
        flags[:at] = np.isnan(z[self._gaps])
        z[np.isnan(z)] = 0.0
        for feature, code in zip(self.labelled, x.codes.T, strict=True):
            flags[at + code[code >= 0], np.flatnonzero(code >= 0)] = 1.0
            at += len(feature.shares)
        spread = np.sqrt(self._share * (1 - self._share))
        flags -= self._share
        flags /= np.where(spread > 0, spread, np.inf)
        if bent and self.numbers:
            shapes = np.array([f.ends + f.middle for f in self.numbers], np.float32)
            low, high, middle, reach = shapes.T[:, :, None]
            around = (np.clip(z, low, high, out=z) - middle) / reach
            side, at, count = np.tanh(2 * around), self.width, len(self._bent)
            out[at : at + count] = side[self._bent]
            out[at + count : at + 2 * count] = np.minimum(np.abs(around[self._bent]), 3.0)
            for row, (i, j) in zip(out[at + 2 * count :], self._pairs, strict=True):
                np.multiply(side[i], side[j], out=row)
        return out.T

    def blocks(self, rows: Array) -> Iterator[Array]:
        step = max(_CELLS_AT_ONCE // (len(self.kinds) + 1), 4000)
        return (rows[start : start + step] for start in range(0, len(rows), step))


def _numbers(table: Table, name: str, kind: str) -> pl.Series:
    column = table.column(name)
    if kind == "number":
        return table.numbers(name, yes_no=True)
    if not column.count():
        return column.cast(pl.Float64)
    if (found := seconds(column)) is None:
        raise InputError(
            f"{table.name}, column {name!r}: the experiment has dates here; "
            "write them all like 2027-03-31"
        )
    return found


def _describe(table: Table, name: str, warnings: list[str]) -> Feature:
    column = table.column(name)
    dated = seconds(column) is not None
    if dated or column.dtype.is_numeric() or column.dtype == pl.Boolean:
        kind: Literal["number", "date"] = "date" if dated else "number"
        values = _numbers(table, name, kind).drop_nulls().to_numpy()
        blank = 1 - len(values) / len(table)
        if not len(values) or values.min() == values.max():
            return Feature(name, kind, float(values[:1].sum()), blank=blank)
        mean, spread = float(values.mean()), float(values.std() * np.sqrt(1 - blank))
        sample = (values[:: len(values) // 50_000 + 1] - mean) / spread
        low, under, middle, over, high = np.quantile(sample, [2e-4, 0.16, 0.5, 0.84, 1 - 2e-4])
        bends = len(np.unique(sample)) > 2
        if not bends or low == high:
            low, high, middle = (values.min() - mean) / spread, (values.max() - mean) / spread, 0.0
        around = (float(middle), float((over - under) / 2 or 1.0))
        return Feature(name, kind, mean, spread, blank, (float(low), float(high)), around, bends)
    labels = _levels(table, name)
    counts = labels.alias("level").value_counts().sort("count", "level", descending=[True, False])
    if counts.height > 50:
        plain = labels.cast(pl.Float64, strict=False).is_not_null()
        for like in (plain, labels.str.contains(_NUMBER)):
            numeric = like | labels.str.to_lowercase().is_in(BLANKS)
            if 0.95 * len(labels) < numeric.sum() < len(labels) and holds_numbers(labels):
                table.numbers(name)  # names the stray text in a column of numbers
    if counts["level"].str.contains(_OTHER_DATE).mean() > 0.9:  # type: ignore[operator]
        warnings.append(
            f"feature {name!r} is taken as labels; if it holds dates, write them like 2027-03-31"
        )
    if counts.height > _LEVELS:
        warnings.append(
            f"feature {name!r} has {counts.height:,} labels; the {_LEVELS} commonest are used"
        )
    shares = {level: count / len(table) for level, count in counts.head(_LEVELS).rows()}
    return Feature(name, "label", shares=shares)


def _levels(table: Table, name: str) -> pl.Series:
    return table.labels(name).str.strip_chars().fill_null("")


def _levels_of(distinct: pl.Series, feature: Feature, numeric: bool, unlike: list[str]) -> Array:
    """-1 for none. A label that could be two levels is neither, as no score is worth a refusal."""
    known = pl.Series(list(feature.shares), dtype=pl.String)
    spelling = Spelling(feature.name)
    places = distinct.replace_strict(known, np.arange(len(known)), default=-1).to_numpy().copy()
    index = LabelIndex(known, spelling)
    has_all_levels = len(known) < _LEVELS  # or a look-alike may be a rare level that was dropped
    taken = []
    for k in np.flatnonzero((places < 0) & resemble(distinct, known, spelling).to_numpy()).tolist():
        with suppress(InputError):
            found = index.find(distinct[k : k + 1], feature.name, numeric)
            if not found.matches.guessed or has_all_levels:
                places[k] = found.position[0]
                taken += [f"{label!r} as {level!r}" for label, level in found.matches.guesses]
    if taken:
        unlike.append(f"{feature.name!r}: read {some(taken)}, as the experiment spells them")
    return places


def _codes(table: Table, feature: Feature, unlike: list[str]) -> Array:
    labels = _levels(table, feature.name)
    distinct = labels.unique().sort()
    places = _levels_of(distinct, feature, table.is_numeric(feature.name), unlike)
    code = labels.replace_strict(distinct, places, return_dtype=pl.Int16).to_numpy()
    rare = 1 - sum(feature.shares.values())
    if (unseen := float(np.mean(code < 0))) > 0.02 + 2 * rare:
        strange = some(repr(d) for d, k in zip(distinct, places, strict=True) if k < 0)
        unlike.append(
            f"{feature.name!r}: {unseen:.0%} of the rows have a label that the experiment lacks "
            f"({strange}; it has {some(map(repr, feature.shares))}), so their scores are guesses"
        )
    return code


def _shifted(values: Array, feature: Feature) -> Iterator[str]:
    given = values[~np.isnan(values)]
    if (blank := 1 - len(given) / len(values)) > feature.blank + 0.1 + 0.5 / np.sqrt(len(values)):
        yield (
            f"{feature.name!r}: {blank:.0%} of the rows are blank, against {feature.blank:.0%} "
            "in the experiment, so their scores are guesses"
        )
    if len(given) and feature.spread:
        moved = abs(given.mean() - feature.mean) / feature.spread > 1.5 + 4 / np.sqrt(len(given))
        ratio = given.std() / feature.spread
        rescaled = feature.bends and len(given) > 200 and (ratio > 8 or 0 < ratio < 0.04)
        if (moved or rescaled) and feature.kind == "date":
            yield f"{feature.name!r}: the dates lie far from the experiment's; use days since then"
        elif moved or rescaled:
            yield (
                f"{feature.name!r}: the mean is {number(given.mean(), 3)} and the spread "
                f"{number(given.std(), 3)}, against {number(feature.mean, 3)} and "
                f"{number(feature.spread, 3)} in the experiment; are the units the same?"
            )
