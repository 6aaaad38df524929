"""Read and check what `estimate` was given, before any model is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from earmark._campaign.data.scores.provenance import HOLDOUT_COLUMN, NOTE_COLUMN
from earmark._io.column_names import require_columns
from earmark._io.read import read_table
from earmark._io.tables.table import Table
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list
from earmark._uplift.checking.feature_choice import choose_features, named_features
from earmark._uplift.checking.randomization import check_randomization
from earmark._uplift.reading.checks import Checks
from earmark._uplift.reading.column_types import convert_numeric_text
from earmark._uplift.reading.experiment import Experiment
from earmark._uplift.reading.experiment_table import read_experiment
from earmark._uplift.reading.money import CostedArms, Money, StatedMoney
from earmark._uplift.reading.roles import Roles, as_list
from earmark._uplift.scoring.scorer import refuse_taken_columns, score_columns


@dataclass(frozen=True)
class EstimateInputs:
    """The tables of one call of `estimate`, and what was read from them.

    Attributes:
        table: The experiment's table.
        to_score: The table of customers or, if none was given, the experiment's table again.
        experiment: The experiment's arms and outcomes.
        roles: The names of the columns that describe the experiment.
        features: The names of the feature columns.
        money: The margin and the costs, if the scores are to include profits.
    """

    table: Table
    to_score: Table
    experiment: Experiment
    roles: Roles
    features: list[str]
    money: Money | None


def check_test_share(holdout: object, customers: Any) -> None:
    """Check the argument `holdout` of `estimate`, which is the share of test rows."""
    if holdout is not None and not (isinstance(holdout, float | np.floating) and 0 < holdout < 1):
        raise InputError(f"`holdout` is a share between 0 and 1, not {holdout}")
    if holdout and customers is not None:
        raise InputError(
            "`holdout` marks the experiment's own rows, so it cannot go with `customers`"
        )


def read_estimate_inputs(
    source: Any,
    customers: Any,
    *,
    roles: Roles,
    control: str | float,
    features: Sequence[str] | None,
    stated: StatedMoney,
    checks: Checks,
) -> EstimateInputs:
    """Read the experiment from `source`, and the `customers` if there are any."""
    named = named_features(features)
    table = _read_experiment_table(source, roles, named, checks.warnings)
    experiment = read_experiment(table, roles, control, checks.warnings)
    to_score = table
    if customers is not None:
        to_score = read_table(customers, "customers", named or [], checks.warnings)
    money = None
    if roles.paid or not stated.is_empty:
        money = Money.of(stated, CostedArms.of(experiment), [table, to_score], checks)
    chosen = choose_features(features, table, to_score, experiment, roles, checks)
    return EstimateInputs(table, to_score, experiment, roles, chosen, money)


def check_estimate_inputs(inputs: EstimateInputs, with_test_rows: bool, checks: Checks) -> None:
    """Check that the table to score has the right columns, and that the experiment is sound."""
    to_score = inputs.to_score
    experiment = inputs.experiment
    money = inputs.money
    needed = [*inputs.features, *(money.columns if money else ())]
    require_columns(needed, to_score.header, to_score.name)
    written = [
        *score_columns(experiment.actions, money, with_cost=bool(inputs.roles.paid)),
        NOTE_COLUMN,
    ]
    refuse_taken_columns(to_score, [*written, HOLDOUT_COLUMN] if with_test_rows else written)
    to_score.refuse_guessed_text()
    check_randomization(inputs.table, experiment, inputs.roles, inputs.features, money, checks)
    _note_missing_overlap(experiment, checks)


def _read_experiment_table(
    source: Any, roles: Roles, features: list[str] | None, warnings: list[str]
) -> Table:
    needed = [*roles.columns, *(features or ())]
    table = read_table(source, "experiment", needed, warnings)
    require_columns(needed, table.header, table.name)
    possible_features = table.header if features is None else features
    numbers = [roles.outcome, *as_list(roles.paid), *possible_features]
    return convert_numeric_text(table, numbers, keep=roles.label_columns)


def _note_missing_overlap(experiment: Experiment, checks: Checks) -> None:
    is_possible = experiment.possible_arms()
    if is_possible.all():
        return
    arms = short_list(
        repr(experiment.arms[arm]) for arm in np.flatnonzero(~is_possible.all(axis=0))
    )
    checks.notes.append(
        f"{(~is_possible.all(axis=1)).sum():,} rows of the experiment could not get {arms}, so the "
        "scores of customers like them rest on the other rows."
    )
