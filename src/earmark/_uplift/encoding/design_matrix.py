"""Encode features compactly, and expand them to a standardized design matrix in batches of rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from earmark._io.labels.spelling import Strictness, stated_spelling
from earmark._io.tables.table import Table
from earmark._runtime import limits
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._uplift.encoding.features import Feature, describe_feature
from earmark._uplift.encoding.values import (
    DEFAULT_SHIFTS,
    UNSEEN,
    CovariateShift,
    ShiftSettings,
    read_levels,
    read_standardized,
)

# These are the kinds of column. Each categorical feature is a kind of its own, and those kinds are
# numbered from `FIRST_CATEGORICAL` up.
LINEAR, NONLINEAR, FIRST_CATEGORICAL = range(3)

_MOST_COLUMNS = 2000  # A fit's time grows with the square of the number of columns.
# Saved models rely on the next two values.
_MOST_NONLINEAR_FEATURES = 100
_CLIP_DISTANCE = 3.0  # A nonlinear term is flat beyond this many spreads from the median.

_CELLS_PER_BATCH = 2_000_000
_FEWEST_ROWS_PER_BATCH = 4000


class EncodedRows(NamedTuple):
    """The features of some rows, with one column for each feature.

    Attributes:
        numbers: Rows x numeric features, standardized. A blank is NaN.
        levels: Rows x categorical features. A level is a position in `Feature.shares`, or `UNSEEN`.
    """

    numbers: Floats
    levels: Ints

    @property
    def size(self) -> int:
        return len(self.numbers)

    def take(self, rows: Ints | Bools | slice) -> "EncodedRows":
        return EncodedRows(self.numbers[rows], self.levels[rows])


@dataclass(frozen=True)
class Factor:
    """A centered function of one feature. The fields and the shapes are stored in a saved model.

    Attributes:
        feature: The feature's position in the model's list.
        shape: The function. "line" is the clipped distance from the median, and "side" is a sigmoid
            of that distance. "above", "blank" and "level" are indicators.
        at: The standardized threshold of "above", or the number of the "level".
        mean: The value that is subtracted from the function.
    """

    feature: int
    shape: Literal["side", "line", "above", "blank", "level"]
    at: float = 0.0
    mean: float = 0.0


Product = list[Factor]  # A product of factors is one column: an interaction or a threshold.


class Encoder:
    """An `Encoder` reads a model's features from any table, and builds the design matrix.

    The columns of the matrix come in this order:

    1. Each numeric feature, with its mean in place of a blank.
    2. An indicator of blanks for each numeric feature that had any, and one for each level.
    3. In the *nonlinear* matrix only: a sigmoid and an absolute value of each numeric feature.
    4. Whatever products of factors a model has chosen.

    Attributes:
        width: The number of columns in groups 1 and 2.
        column_kinds: The kind of each column in groups 1 to 3.
    """

    def __init__(self, features: Sequence[Feature]) -> None:
        self.features = list(features)
        self.numeric = [feature for feature in features if feature.kind != "label"]
        self.categorical = [feature for feature in features if feature.kind == "label"]
        self._with_blanks = [k for k, feature in enumerate(self.numeric) if feature.blank]
        may_be_nonlinear = [k for k, feature in enumerate(self.numeric) if feature.bends]
        self._nonlinear = may_be_nonlinear[:_MOST_NONLINEAR_FEATURES]
        is_label = np.array([feature.kind == "label" for feature in features], bool)
        self._encoded_column = np.where(is_label, np.cumsum(is_label), np.cumsum(~is_label)) - 1

        indicator_means = [self.numeric[k].blank for k in self._with_blanks]
        kinds = [LINEAR] * (len(self.numeric) + len(self._with_blanks))
        for kind, feature in enumerate(self.categorical, start=FIRST_CATEGORICAL):
            indicator_means += feature.shares.values()
            kinds += [kind] * len(feature.shares)
        self._indicator_mean = np.array(indicator_means, np.float32)[:, None]
        self.width = len(kinds)
        kinds += [NONLINEAR] * (2 * len(self._nonlinear))
        self.column_kinds = np.array(kinds, int)
        limits.require_at_most(
            self.width,
            _MOST_COLUMNS,
            what="the features make too many columns",
            advice="name fewer in `features`",
        )

    @classmethod
    def fit(
        cls,
        table: Table,
        names: Sequence[str],
        spelling: Mapping[str, Strictness],
        warnings: list[str],
    ) -> "Encoder":
        """Make an encoder for the named columns, as they are in the experiment's table."""
        spellings = (stated_spelling(name, spelling, identifies=False) for name in names)
        return cls([describe_feature(table, of_column, warnings) for of_column in spellings])

    @property
    def number_columns(self) -> list[str]:
        """Return the names of the numeric features that are not dates."""
        return [feature.name for feature in self.numeric if feature.kind == "number"]

    def encode(self, table: Table) -> EncodedRows:
        return self.encode_and_compare(table)[0]

    def encode_and_compare(
        self, table: Table, settings: ShiftSettings = DEFAULT_SHIFTS
    ) -> tuple[EncodedRows, list[CovariateShift]]:
        """Encode a table, and list the ways in which its features differ from the experiment's."""
        numbers = np.empty((len(table), len(self.numeric)), np.float32)
        levels = np.empty((len(table), len(self.categorical)), np.int16)
        shifts: list[CovariateShift] = []
        for k, feature in enumerate(self.numeric):
            numbers[:, k] = read_standardized(table, feature, shifts, settings)
        for k, feature in enumerate(self.categorical):
            levels[:, k] = read_levels(table, feature, shifts, settings)
        return EncodedRows(numbers, levels), shifts

    def matrix(
        self, x: EncodedRows, nonlinear: bool = False, products: Sequence[Product] = ()
    ) -> Floats:
        """Return the design matrix, rows x columns, in 32 bits and in column-major order."""
        width = len(self.column_kinds) if nonlinear else self.width
        columns = np.zeros((width + len(products), x.size), np.float32)
        group_starts = [len(self.numeric), self.width, width]
        numbers, indicators, nonlinear_terms, product_terms = np.split(columns, group_starts)
        numbers[:] = x.numbers.T
        self._fill_indicators(indicators, np.isnan(numbers[self._with_blanks]), x.levels)
        numbers[np.isnan(numbers)] = 0.0
        if nonlinear and self.numeric:
            self._winsorize_and_fill_nonlinear(nonlinear_terms, numbers)
        values = {factor: self.factor_values(x, factor) for factor in set().union(*products)}
        for column, product in zip(product_terms, products, strict=True):
            column[:] = math.prod(values[factor] for factor in product)
        return columns.T

    def feature_values(self, x: EncodedRows, feature: int) -> Floats | Ints:
        """Return one feature's standardized numbers or levels."""
        encoded = x.levels if self.features[feature].kind == "label" else x.numbers
        return encoded[:, self._encoded_column[feature]]

    def factor_values(self, x: EncodedRows, factor: Factor) -> Floats:
        values = self.feature_values(x, factor.feature)
        shaped = _apply_shape(values, self.features[factor.feature], factor)
        return shaped.astype(np.float32) - np.float32(factor.mean)

    def batches(self, rows: Ints) -> Iterator[Ints]:
        """Cut a list of rows into batches whose design matrix takes little memory."""
        size = max(_CELLS_PER_BATCH // (len(self.column_kinds) + 1), _FEWEST_ROWS_PER_BATCH)
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def _fill_indicators(self, indicators: Floats, is_blank: Bools, levels: Ints) -> None:
        """Write the standardized indicators of blanks and of levels, as columns x rows."""
        first = len(is_blank)
        indicators[:first] = is_blank
        for feature, level in zip(self.categorical, levels.T, strict=True):
            rows = np.flatnonzero(level != UNSEEN)
            indicators[first + level[rows], rows] = 1.0
            first += len(feature.shares)
        sd = np.sqrt(self._indicator_mean * (1 - self._indicator_mean))
        indicators -= self._indicator_mean
        indicators /= np.where(sd > 0, sd, np.inf)

    def _winsorize_and_fill_nonlinear(self, terms: Floats, numbers: Floats) -> None:
        """Clip the extremes of `numbers` in place, and write their nonlinear `terms`."""
        summaries = [feature.ends + feature.middle for feature in self.numeric]
        low, high, median, spread = np.array(summaries, np.float32).T[:, :, None]
        np.clip(numbers, low, high, out=numbers)
        distance = (numbers - median) / spread
        sigmoids, absolute_values = np.split(terms, 2)
        sigmoids[:] = _sigmoid(distance[self._nonlinear])
        absolute_values[:] = np.minimum(np.abs(distance[self._nonlinear]), _CLIP_DISTANCE)


def _apply_shape(values: Floats | Ints, feature: Feature, factor: Factor) -> Floats | Bools:
    if factor.shape == "level":
        return values == factor.at
    if factor.shape == "blank":
        return np.isnan(values)
    if factor.shape == "above":
        return values > factor.at
    median, spread = feature.middle
    winsorized = np.clip(np.where(np.isnan(values), 0, values), *feature.ends)
    distance = (winsorized - median) / spread
    if factor.shape == "side":
        return _sigmoid(distance)
    return np.clip(distance, -_CLIP_DISTANCE, _CLIP_DISTANCE)


def _sigmoid(distance: Floats) -> Floats:
    return np.tanh(2 * distance)


def linear_spline_basis(values: Floats, knots: Floats) -> Floats:
    """Return a design matrix, values x knots, for a piecewise linear function of one variable.

    A column is 1 at its own knot and 0 at the others, and is constant beyond the outer knots.
    """
    return np.column_stack([np.interp(values, knots, peak) for peak in np.eye(len(knots))])
