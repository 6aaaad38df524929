"""Columns as they come, turned into a standardized design matrix."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import stats

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.limits import require
from earmark._tables.labels import match
from earmark._tables.numbers import BLANKS
from earmark._tables.table import Table, found_columns

_LEVELS, _WIDTH = 50, 2000
_CODE = r"^\s*(0\d+(-\d+)?|\d{16,}|\d+[eE]\d+|\+\d{7,})\s*$"  # digits that name something
_NUMBER = r"^[^\pL]*\d[^\pL]*([eE][+-]?\d+)?$"


def typed(table: Table, keep: Collection[str | None]) -> Table:
    """Text columns of numbers as numbers, except those to `keep` and codes such as 01234."""
    kept = found_columns(filter(None, keep), table.header, table.name)
    columns = []
    for column in table.frame:
        if column.dtype == pl.String and column.name not in kept and _holds_numbers(column):
            try:
                column = table.numbers(column.name)
            except InputError as fault:
                if "decimal" in str(fault) or "infinity" in str(fault):
                    raise
            if column.dtype.is_float() and ((column % 1 == 0) & (column.abs() < 1e15)).all():
                column = column.cast(pl.Int64)
        columns.append(column)
    return replace(table, frame=pl.DataFrame(columns))


def _holds_numbers(column: pl.Series) -> bool:
    return bool(
        column.head(10_000).str.contains(r"\d").any() and not column.str.contains(_CODE).any()
    )


def default_features(table: Table, taken: Collection[str | None]) -> list[str]:
    """Every other column that varies and is not an id or a score."""
    used = found_columns(filter(None, taken), table.header, table.name)

    def usable(column: pl.Series) -> bool:
        if column.name in used or column.name.startswith("uplift_") or column.dtype.is_nested():
            return False
        distinct = column.n_unique()
        return distinct > 1 and (column.dtype.is_float() or distinct < 0.95 * len(column))

    return [column.name for column in table.frame if usable(column)]


@dataclass(frozen=True)
class _Feature:
    name: str
    levels: list[str] | None  # None for a number
    mean: float = 0.0
    has_blanks: bool = False


class Design:
    """A number gets its mean where blank, and a flag; a category gets a flag per common level."""

    def __init__(self, table: Table, names: Sequence[str], warnings: list[str]) -> None:
        self._features = [_describe(table, name, warnings) for name in names]
        self.width = sum(
            1 + f.has_blanks if f.levels is None else len(f.levels) for f in self._features
        )
        require(
            self.width, _WIDTH, "the features make too many columns", "name fewer in `features`"
        )
        self._moments: list[tuple[float, float]] = []
        self.matrix = self.encode(table)

    def encode(self, table: Table) -> Array:
        matrix = np.empty((self.width, len(table)), np.float32)
        columns = (column for feature in self._features for column in _columns(table, feature))
        for k, column in enumerate(columns):
            if k == len(self._moments):
                self._moments.append((float(column.mean()), float(column.std()) or np.inf))
            matrix[k] = (column - self._moments[k][0]) / self._moments[k][1]
        return matrix.T


def _numbers(table: Table, name: str) -> pl.Series:
    column = table.column(name)
    if column.dtype in (pl.Date, pl.Datetime):
        return column.dt.epoch("s").cast(pl.Float64)
    return table.numbers(name, yes_no=True)


def _describe(table: Table, name: str, warnings: list[str]) -> _Feature:
    column = table.column(name)
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Date, pl.Datetime):
        values = _numbers(table, name)
        return _Feature(name, None, float(values.mean() or 0.0), values.null_count() > 0)  # type: ignore[arg-type]
    labels = _levels(table, name)
    counts = labels.alias("level").value_counts().sort("count", "level", descending=[True, False])
    if counts.height > _LEVELS:
        numeric = labels.str.contains(_NUMBER) | labels.str.to_lowercase().is_in(BLANKS)
        if 0.95 * len(labels) < numeric.sum() < len(labels) and _holds_numbers(labels):
            table.numbers(name)  # names the stray text in a column of numbers
        warnings.append(
            f"feature {name!r} has {counts.height:,} labels; the {_LEVELS} commonest are used"
        )
    return _Feature(name, counts["level"].head(_LEVELS).to_list())


def _levels(table: Table, name: str) -> pl.Series:
    return table.labels(name).str.strip_chars().fill_null("")


def _columns(table: Table, feature: _Feature) -> Iterator[Array]:
    if feature.levels is None:
        values = _numbers(table, feature.name)
        yield values.fill_null(feature.mean).to_numpy()
        if feature.has_blanks:
            yield values.is_null().to_numpy()
        return
    labels = _levels(table, feature.name)
    distinct = labels.unique().to_list()
    spelt = match(distinct, feature.levels, table.column(feature.name).dtype.is_numeric())
    number: dict[str | None, int] = {level: k for k, level in enumerate(feature.levels)}
    code = labels.replace_strict(
        distinct, [number.get(s, -1) for s in spelt], return_dtype=pl.Int32
    ).to_numpy()
    yield from (code == k for k in range(len(feature.levels)))


def default_warning(table: Table, names: list[str], arm: Array) -> str:
    """Randomization balances what came before it, so a column that differs by arm is suspect."""
    sizes, suspects = np.bincount(arm), []
    for name in names:
        if table.column(name).dtype.is_numeric() or table.column(name).dtype == pl.Boolean:
            values = table.numbers(name).fill_null(strategy="mean").fill_null(0).to_numpy()
            between = np.sum(np.bincount(arm, values - values.mean()) ** 2 / sizes)
            if between > stats.chi2.isf(1e-5, len(sizes) - 1) * values.var():
                suspects.append(name)
    differ = (
        f" These differ between the arms, so check them first: {some(suspects)}."
        if suspects
        else ""
    )
    return (
        f"no features were named, so these columns were used: {some(names, 100) or 'none'}. "
        f"Anything measured after the treatment must be left out, or the scores are wrong.{differ}"
    )
