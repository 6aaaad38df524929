"""From a randomized experiment to each action's predicted gain for each customer."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._experiments.experiment import (
    HOLDOUT,
    action_costs,
    as_list,
    files_of,
    read_experiment,
)
from earmark._experiments.features import Design, default_features, default_warning, typed
from earmark._experiments.models import OutcomeModel
from earmark._tables.publishing import staged_file
from earmark._tables.read import read_table
from earmark._tables.table import Table, found_columns, require_columns
from earmark._tables.write import check_table_name, write_frame


@dataclass(frozen=True)
class Estimate:
    """`scores` is the input plus `uplift_{action}`, and `profit_{action}` given margin or costs."""

    scores: pl.DataFrame
    actions: list[str]
    features: list[str]
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write the scores as Parquet, CSV, TSV or Arrow, by the file's suffix."""
        check_table_name(Path(out))
        with staged_file(out, self._inputs) as stage:
            write_frame(self.scores, stage)


@fork_safe
def estimate(
    experiment: Any,
    *,
    treatment: str,
    control: str | float,
    outcome: str,
    features: Sequence[str] | None = None,
    customers: Any = None,
    model: Any = "lasso",
    margin: float | None = None,
    costs: float | Mapping[str, float] | None = None,
    holdout: float | None = None,
    cluster: str | None = None,
    id: str | None = None,
    seed: int = 0,
) -> Estimate:
    """Score the experiment's own rows out of fold, or else `customers`.

    `model` is "lasso" (one per arm), "interactions" (a single Lasso), "boosting", or any
    scikit-learn regressor. `holdout` is a share of the rows that no model sees; a column of that
    name marks them, and `evaluate` then measures on them alone.
    """
    if holdout is not None and not 0 < holdout < 1:
        raise InputError(f"`holdout` is a share between 0 and 1, not {holdout}")
    if holdout and customers is not None:
        raise InputError(
            "`holdout` marks the experiment's own rows, so it cannot go with `customers`"
        )
    warnings: list[str] = []
    named, roles = as_list(features), [treatment, outcome, cluster, id]
    wanted = [*filter(None, roles), *named]
    table = read_table(experiment, "experiment", wanted, warnings)
    require_columns(wanted, table.header, table.name)
    table = typed(table, [treatment, cluster, id])
    data = read_experiment(table, treatment, control, outcome, cluster, warnings)
    cost = action_costs(costs, 1.0 if margin is None else margin, data.actions)
    target = table
    if customers is not None:
        target = typed(
            read_table(customers, "customers", named, warnings), [treatment, cluster, id]
        )
    if features is None:
        named = [c for c in default_features(table, [*roles, HOLDOUT]) if target.has(c)]
        warnings.append(default_warning(table, named, data.arm))
    check_features(table, named, treatment, outcome)
    require_columns(named, target.header, target.name)

    priced = margin is not None or costs is not None
    new = [f"{kind}_{a}" for kind in ("uplift", "profit")[: 1 + priced] for a in data.actions]
    for name in [*new, *[HOLDOUT] * bool(holdout)]:
        if name in target.header:
            raise InputError(f"{target.name} already has a column {name!r}; rename or drop it")

    design = Design(table, named, warnings)
    marks = []
    if holdout:
        held = data.shuffle(seed + 1) < holdout
        if not held.any():
            raise InputError(f"a `holdout` of {holdout} leaves no row to measure on")
        fitted = OutcomeModel(model, design.matrix[~held], data.take(~held), seed)
        predicted = np.empty((len(table), len(data.arms)))
        predicted[~held], predicted[held] = (
            fitted.out_of_fold(),
            fitted.on_all_rows()(design.matrix[held]),
        )
        marks = [pl.Series(HOLDOUT, held)]
    else:
        fitted = OutcomeModel(model, design.matrix, data, seed)
        predicted = (
            fitted.out_of_fold() if target is table else fitted.on_all_rows()(design.encode(target))
        )
    uplift = (predicted[:, 1:] - predicted[:, :1]).T
    values = [
        *uplift,
        *((1.0 if margin is None else margin) * uplift - cost[:, None] if priced else ()),
    ]
    columns = [pl.Series(name, column) for name, column in zip(new, values, strict=True)]
    scores = target.frame.hstack(columns + marks)
    return Estimate(scores, data.actions, named, warnings, files_of(experiment, customers))


def check_features(table: Table, features: list[str], treatment: str, outcome: str) -> None:
    used = found_columns(features, table.header, table.name)
    for role, column in (("treatment", treatment), ("outcome", outcome)):
        if table.column(column).name in used:
            raise InputError(f"{column!r} is the {role}, so it cannot be a feature")
