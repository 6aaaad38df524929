"""Faults in an experiment's design, as its own table betrays them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from earmark._base.arrays import Floats, Ints
from earmark._base.errors import InputError, some
from earmark._data.provenance import HOLDOUT, NOTE
from earmark._experiments.checking.balance import imbalance
from earmark._experiments.checking.money import cost_warnings
from earmark._experiments.reading.columns import seconds, typed
from earmark._experiments.reading.experiment import Experiment
from earmark._experiments.reading.money import Money
from earmark._experiments.reading.roles import Roles
from earmark._tables.columns import found_columns
from earmark._tables.table import Table

_SAMPLE = 200_000  # rows; an imbalance that so many do not show does no harm
_LABELS = 12  # of a column: the commonest are tested
_EXTREME = 0.001  # the share of values at each end that is pulled in
_FEW_ROWS = 50  # in an arm

# Of the arm's variance. Other outcomes, such as visits, explain less than the first, and a copy of
# the arm explains more than the second.
_MORE_THAN_AN_OUTCOME = 0.02
_AS_MUCH_AS_A_COPY = 0.98
_MOST_STRATA = 100  # in a column of numbers; with more values it is a measurement
_FEWEST_CLUSTERS = 10  # a column of clusters has more labels than arms do
_BY_CHANCE = 1e-6  # that all repeats of its labels are in the same arm
# Inverse propensities are off if by more than both so many standard errors and this share.
_PROPENSITY_ERRORS = 5
_PROPENSITY_MARGIN = 0.02


@dataclass
class _Columns:
    """Those that a sound experiment would not have."""

    unbalanced_features: list[str] = field(default_factory=list)
    steering: list[str] = field(default_factory=list)
    clusters: list[str] = field(default_factory=list)


def check_design(
    table: Table,
    data: Experiment,
    roles: Roles,
    features: Sequence[str],
    money: Money | None,
    warnings: list[str],
) -> list[str]:
    """Warn of faults in the design, and return the features that differ between the arms."""
    if roles.propensity:
        _check_propensities(table.column_place(roles.propensity), data, warnings)
    sizes = np.bincount(data.arm, minlength=len(data.arms))
    if data.cluster is None and (small := np.flatnonzero(sizes < _FEW_ROWS)).size:
        arms = some(f"{data.arms[arm]!r} has {sizes[arm]} rows" for arm in small)
        warnings.append(f"arm {arms}: too few to tell its effect from luck")

    costs = []
    if money is not None:
        costs = [name for name in money.cost_columns if table.has(name)]
        warnings.extend(cost_warnings(table, costs, data))

    telling = _telling_columns(table, data, [*roles.columns, *costs], features)
    if telling.clusters:
        warnings.append(
            f"rows that share {some(map(repr, telling.clusters))} always share their arm; if such "
            "groups were randomized whole, name the column in `cluster`, or luck will look like an "
            "effect"
        )
    if telling.steering and not (roles.strata or roles.propensity):
        warnings.append(
            f"the arm can be predicted from {some(map(repr, telling.steering))}. If that was known "
            "before the treatment, the arms' shares were not the same for everyone: give `strata` "
            "or `propensity`, or the result is wrong"
        )
    return telling.unbalanced_features


def suspect_warning(suspects: list[str]) -> str:
    return (
        f"feature {some(map(repr, suspects))} differs between the arms, so the result is likely "
        "wrong. Leave it out if it was measured after the treatment; give `strata` or `propensity` "
        "if the arms' shares depended on it"
    )


def _telling_columns(
    table: Table, data: Experiment, with_roles: Sequence[str], features: Sequence[str]
) -> _Columns:
    rows = np.sort(np.random.default_rng(0).permutation(len(table))[:_SAMPLE])
    sample = data.take(rows)
    named = found_columns(features, table.header, table.name)
    explained = found_columns([*with_roles, HOLDOUT, NOTE], table.header, table.name)
    explained += [
        f"{kind}_{action}" for kind in ("uplift", "profit", "cost") for action in data.actions
    ]

    telling = _Columns()
    for name in table.frame.columns:
        if name in explained and name not in named:
            continue
        sampled = table.only([name]).take(rows)
        if (numbers := _as_numbers(sampled, name)) is None:
            continue
        if data.cluster is None and _moves_as_one(sampled.column(name), sample.arm):
            telling.clusters.append(name)
        elif (difference := imbalance(numbers, sample)).is_real:
            if name in named:
                telling.unbalanced_features.append(name)
            elif _may_have_steered(sampled.column(name), difference.explained, sample):
                telling.steering.append(name)
    return telling


def _as_numbers(table: Table, name: str) -> Floats | None:
    """Rows x columns; None for what cannot be tested."""
    try:
        column = typed(table, numbers=[name], keep=[]).column(name)
        if (dates := seconds(column)) is not None:
            return _tamed(dates)
        if column.dtype.is_numeric():
            return _tamed(column)
        labels = table.labels(name).fill_null("").alias("label")
    except InputError:
        return None
    common = labels.value_counts().sort("count", "label", descending=True)["label"].head(_LABELS)
    return np.column_stack([(labels == label).to_numpy() for label in common])


def _tamed(column: pl.Series) -> Floats | None:
    """Without extremes, and with a flag beside it if it has blanks."""
    values = column.cast(pl.Float64).fill_nan(None)
    low = values.quantile(_EXTREME) or -np.inf
    high = values.quantile(1 - _EXTREME) or np.inf
    columns = [values.clip(low, high).fill_null(strategy="mean").fill_null(0).to_numpy()]
    if values.has_nulls():
        columns.append(values.is_null().to_numpy())
    return np.column_stack(columns) if np.isfinite(columns[0]).all() else None


def _with_arms(column: pl.Series, arm: Ints) -> int:
    """How many pairs of a label and an arm occur."""
    return pl.DataFrame({"label": column.to_physical(), "arm": arm}).drop_nulls().n_unique()


def _moves_as_one(column: pl.Series, arm: Ints) -> bool:
    if column.dtype.is_float() or column.has_nulls():
        return False
    labels = column.to_physical().n_unique()
    fewest = max(_FEWEST_CLUSTERS, 2 * (int(arm.max()) + 1))
    chance_of_same_arm = np.sum((np.bincount(arm) / len(arm)) ** 2)
    is_telling = (len(column) - labels) * np.log(chance_of_same_arm) < np.log(_BY_CHANCE)
    return bool(labels > fewest and is_telling and _with_arms(column, arm) == labels)


def _may_have_steered(column: pl.Series, explained: float, data: Experiment) -> bool:
    """Of a column that differs between the arms."""
    if explained > _AS_MUCH_AS_A_COPY or _names_the_arm(column, data):
        return False
    if explained > _MORE_THAN_AN_OUTCOME:
        return True
    is_measurement = column.dtype != pl.Date and _has_many_numbers(column)
    return not is_measurement and not _is_response(column, data)


def _has_many_numbers(column: pl.Series) -> bool:
    return column.cast(pl.String).cast(pl.Float64, strict=False).n_unique() > _MOST_STRATA


def _is_response(column: pl.Series, data: Experiment) -> bool:
    """Such as a visit, without which no one buys; a purchase, which needs one; or a click."""
    value = column.to_physical().rank("dense").fill_null(0).to_numpy()
    is_usual = value == np.bincount(value).argmax()
    has_usual_outcome = data.outcome == np.median(data.outcome)
    in_every_arm = len(np.unique(data.arm[~is_usual])) == len(data.arms)
    is_needed = has_usual_outcome[is_usual].all()
    needs_the_outcome = has_usual_outcome.mean() > 0.5 and is_usual[has_usual_outcome].all()
    return bool(is_needed or needs_the_outcome or not in_every_arm)


def _names_the_arm(column: pl.Series, data: Experiment) -> bool:
    """Such as a flag for "treated", or the cost of what was sent."""
    return _with_arms(column.fill_null(strategy="forward"), data.arm) <= len(data.arms)


def _check_propensities(place: str, data: Experiment, warnings: list[str]) -> None:
    """The inverse propensities of an arm's rows add up to the rows that could have got it."""
    had_a_choice = data.blocks == 0
    for arm, name in enumerate(data.arms):
        excess = np.where(data.arm == arm, 1 / data.chance, 0.0)[had_a_choice] - 1
        by_unit = np.bincount(data.unit[had_a_choice], excess)
        error = np.sqrt(by_unit @ by_unit)
        if abs(excess.sum()) <= max(_PROPENSITY_ERRORS * error, _PROPENSITY_MARGIN * len(excess)):
            continue
        fault = (
            f"{place}: the inverses on arm {name!r} add up to {1 + excess.mean():.2f} times the "
            "rows, where they should match. A propensity is each row's chance of the arm that it "
            "got, on control rows too"
        )
        if excess.sum() > 0:
            raise InputError(fault)
        warnings.append(f"{fault}; if some rows could not get this arm, use `strata`")
