"""Whether an experiment was run as it is described. Randomizing balances all that came before."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import stats

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._experiments.columns import seconds, typed
from earmark._experiments.experiment import Experiment, Roles
from earmark._experiments.provenance import HOLDOUT, NOTE
from earmark._tables.columns import found_columns
from earmark._tables.table import Table

_BY_CHANCE = 1e-6  # so that a hundred columns of a sound experiment raise no alarm
_SAMPLE, _LABELS = 200_000, 12
_STRONG = 0.02  # of the arm's variance; other outcomes, such as visits, explain less
_FEW_ROWS = 50


class Imbalance(NamedTuple):
    real: bool
    explained: float  # the share of the variance that the arms account for


def imbalance(columns: Array, data: Experiment) -> Imbalance:
    """Of the worst among rows x columns, between an arm and the others where both were tried."""
    real, explained, tried = False, 0.0, data.tried()
    columns = np.asarray(columns, float)
    limit = stats.norm.isf(_BY_CHANCE / columns.shape[1] / len(data.arms))
    for arm in range(len(data.arms)):
        rows = tried[:, arm] & (tried.sum(axis=1) > 1)
        if not (own := data.arm[rows] == arm).any():
            continue
        centered = columns if rows.all() else columns[rows]
        centered, sign = centered - centered.mean(axis=0), own / data.chance[rows] - 1
        sums, squares = sign @ centered, np.einsum("ij,ij->j", centered, centered)
        variance = np.maximum(sign**2 @ centered**2, np.mean(sign**2) * squares)
        if data.cluster is not None:
            by_cluster = (np.bincount(data.cluster[rows], sign * column) for column in centered.T)
            variance = np.maximum(variance, [own @ own for own in by_cluster])
        real |= bool((np.abs(sums) > limit * np.sqrt(variance) + 1e-9).any())
        explained = max(explained, (sums**2 / np.maximum(squares * (sign @ sign), 1e-300)).max())
    return Imbalance(real, float(explained))


def check_design(
    table: Table, data: Experiment, roles: Roles, features: Sequence[str], warnings: list[str]
) -> list[str]:
    """Warn of faults in the design, and return the features that differ between the arms."""
    if roles.propensity:
        _check_propensities(f"{table.name}, column {roles.propensity!r}", data, warnings)
    units = np.arange(len(table)) if data.cluster is None else data.cluster
    sizes = np.bincount(data.arm[np.unique(units, return_index=True)[1]], minlength=len(data.arms))
    if data.cluster is None and (small := np.flatnonzero(sizes < _FEW_ROWS)).size:
        arms = some(f"{data.arms[a]!r} has {sizes[a]} rows" for a in small)
        warnings.append(f"arm {arms}: too few to tell its effect from luck")

    rows = np.sort(np.random.default_rng(0).permutation(len(table))[:_SAMPLE])
    sample = data.take(rows)
    named = found_columns(features, table.header, table.name)
    known = found_columns([*roles.columns, HOLDOUT, NOTE], table.header, table.name)
    scores = [f"{kind}_{a}" for kind in ("uplift", "profit") for a in data.actions]
    suspects, steering, clusters = [], [], []
    for name in table.frame.columns:
        if name not in named and (name in known or name in scores):
            continue
        own = table.only([name]).take(rows)
        if (columns := _as_columns(own, name)) is None:
            continue
        found = imbalance(columns, sample)
        if data.cluster is None and _moves_as_one(own.column(name), sample.arm):
            clusters.append(repr(name))
        elif found.real and name in named:
            suspects.append(name)
        elif found.real and _STRONG < found.explained < 0.98 and not _names_the_arm(own, sample):
            steering.append(repr(name))
    if clusters:
        warnings.append(
            f"rows that share {some(clusters)} always share their arm; if such groups were "
            "randomized whole, name the column in `cluster`, or luck will look like an effect"
        )
    if steering and not (roles.strata or roles.propensity):
        warnings.append(
            f"the arm can be predicted from {some(steering)}. If that was known before the "
            "treatment, the arms' shares were not the same for everyone: give `strata` or "
            "`propensity`, or the result is wrong"
        )
    return suspects


def suspect_warning(suspects: list[str]) -> str:
    return (
        f"feature {some(map(repr, suspects))} differs between the arms, so the result is likely "
        "wrong. Leave it out if it was measured after the treatment; give `strata` or `propensity` "
        "if the arms' shares depended on it"
    )


def _as_columns(table: Table, name: str) -> Array | None:
    try:
        column = typed(table, [name], []).column(name)
        if (dates := seconds(column)) is not None or column.dtype.is_numeric():
            values = (column if dates is None else dates).cast(pl.Float64).fill_nan(None)
            squashed = values.clip(
                values.quantile(0.001) or -np.inf, values.quantile(0.999) or np.inf
            )
            filled = squashed.fill_null(strategy="mean").fill_null(0).to_numpy()
            found = np.c_[filled, values.is_null().to_numpy()][:, : 1 + values.has_nulls()]
            return found if np.isfinite(found).all() else None
        labels = table.labels(name).fill_null("").alias("label")
    except InputError:
        return None
    common = labels.value_counts().sort("count", "label", descending=True)["label"].head(_LABELS)
    return np.column_stack([(labels == label).to_numpy() for label in common])


def _combinations(column: pl.Series, arm: Array) -> tuple[int, int]:
    both = pl.DataFrame({"label": column.to_physical(), "arm": arm}).drop_nulls()
    return both["label"].n_unique(), both.n_unique()


def _moves_as_one(column: pl.Series, arm: Array) -> bool:
    labels, pairs = _combinations(column, arm)
    many = max(10, 2 * int(arm.max()) + 2) < labels < 0.7 * column.count()
    return many and labels == pairs and not column.dtype.is_float() and not column.has_nulls()


def _names_the_arm(table: Table, data: Experiment) -> bool:
    """Such as a flag for "treated", or the cost of what was sent."""
    return _combinations(table.frame[:, 0].fill_null(strategy="forward"), data.arm)[1] <= len(
        data.arms
    )


def _check_propensities(place: str, data: Experiment, warnings: list[str]) -> None:
    """The inverse propensities of an arm's rows add up to the rows that could have got it."""
    open_rows = data.blocks == 0
    for arm, name in enumerate(data.arms):
        excess = np.where(data.arm == arm, 1 / data.chance, 0.0)[open_rows] - 1
        sums = excess if data.cluster is None else np.bincount(data.cluster[open_rows], excess)
        if abs(excess.sum()) > max(5 * np.sqrt(sums @ sums), 0.02 * len(excess)):
            fault = (
                f"{place}: the inverses on arm {name!r} add up to {1 + excess.mean():.2f} times "
                "the "
                "rows, where they should match. A propensity is each row's chance of the arm that "
                "it got, on control rows too"
            )
            if excess.sum() > 0:
                raise InputError(fault)
            warnings.append(f"{fault}; if some rows could not get this arm, use `strata`")
