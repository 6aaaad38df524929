"""Find faults in an experiment's randomization, from the other columns of its table.

Each column is tested for two faults. It may name clusters that were randomized whole. Or it may be
imbalanced, and is then either a confounder or a post-treatment variable. A fault stops the call if
it would change the result, and otherwise gives a warning.
"""

from collections.abc import Sequence

import numpy as np

from earmark._campaign.data.scores.provenance import HOLDOUT_COLUMN, NOTE_COLUMN
from earmark._io.column_names import find_columns
from earmark._io.tables.table import Table
from earmark._runtime.formatting import short_list
from earmark._uplift.checking import propensities
from earmark._uplift.checking.column_tests import RowSample, SampledColumn
from earmark._uplift.checking.costs import check_costs, check_margin
from earmark._uplift.checking.settings import DEFAULT_CHECKS, CheckSettings
from earmark._uplift.reading.checks import Checks
from earmark._uplift.reading.column_types import candidate_features
from earmark._uplift.reading.experiment import Experiment
from earmark._uplift.reading.money import Money
from earmark._uplift.reading.roles import Roles


def check_randomization(
    table: Table,
    experiment: Experiment,
    roles: Roles,
    features: Sequence[str],
    money: Money | None,
    checks: Checks,
    settings: CheckSettings = DEFAULT_CHECKS,
) -> None:
    """Report each way in which the experiment was not run as `roles` describes it."""
    named = find_columns(features, table.header, table.name)
    accounted_for = _columns_with_a_role(table, experiment, roles)
    if money is not None:
        accounted_for += money.columns
    skipped = set(find_columns(accounted_for, table.header, table.name)) - set(named)
    sample = RowSample(table, experiment, roles, settings)
    names = [name for name in table.frame.columns if name not in skipped]

    if roles.propensity:
        place = table.column_place(roles.propensity)
        propensities.check_inverse_sums(place, experiment, checks, settings)
        pre_treatment = (column for column in sample.columns(names) if not column.is_post_treatment)
        numbers = (column.numbers for column in pre_treatment)
        propensities.check_not_chance_of_treatment(
            place, sample.experiment, numbers, checks, settings
        )
    _warn_of_small_arms(experiment, checks, settings.small_arm_rows)

    clusters = []
    imbalanced = []
    for column in sample.columns(names):
        if experiment.cluster is None and column.names_clusters:
            clusters.append(column)
        elif column.r_squared is not None:
            imbalanced.append(column)
    _report_clusters(clusters, checks)
    others = [column for column in imbalanced if column.name not in named]
    _report_confounders([column for column in others if column.may_be_confounder], roles, checks)
    _report_features([column for column in imbalanced if column.name in named], checks)
    if money is not None:
        check_costs(table, money.cost_columns, experiment, checks)
        check_margin(table, money.margin, experiment, checks)


def possible_features(
    table: Table, experiment: Experiment, roles: Roles, settings: CheckSettings = DEFAULT_CHECKS
) -> tuple[list[str], list[str]]:
    """Return the columns that could be features, and those that are evidently post-treatment."""
    candidates = candidate_features(table, taken=_columns_with_a_role(table, experiment, roles))
    later = [
        column.name
        for column in RowSample(table, experiment, roles, settings).columns(candidates)
        if column.r_squared is not None and (column.is_post_treatment or column.is_copy_of_the_arm)
    ]
    return [name for name in candidates if name not in later], later


def _columns_with_a_role(table: Table, experiment: Experiment, roles: Roles) -> list[str]:
    """Return the names of the columns that have a role, or that `estimate` wrote."""
    scores = [name for name in table.header if name.startswith("uplift_")]
    kinds = ("profit", "profit_sd", "profit_bias", "cost", "cost_sd")
    scores += [f"{kind}_{action}" for kind in kinds for action in experiment.actions]
    return [*roles.columns, HOLDOUT_COLUMN, NOTE_COLUMN, *scores]


def _warn_of_small_arms(experiment: Experiment, checks: Checks, fewest_rows: int) -> None:
    sizes = np.bincount(experiment.arm, minlength=len(experiment.arms))
    if experiment.cluster is None and (small := np.flatnonzero(sizes < fewest_rows)).size:
        arms = short_list(f"{experiment.arms[arm]!r} has {sizes[arm]} rows" for arm in small)
        checks.warn(f"arm {arms}: too few to tell its effect from luck")


def _report_clusters(columns: list[SampledColumn], checks: Checks) -> None:
    if not columns:
        return
    finding = f"rows that share {_names_of(columns)} always share their arm"
    if any(column.inflates_the_variance for column in columns):
        checks.fail(
            f"{finding}, and have like outcomes, so luck would look like an effect. If such groups "
            "were randomized whole, name the column in `cluster`; if it was measured after the "
            "treatment, in `later`"
        )
    else:
        checks.warn(
            f"{finding}. That hardly changes the result here; if such groups were randomized "
            "whole, name the column in `cluster`"
        )


def _report_confounders(columns: list[SampledColumn], roles: Roles, checks: Checks) -> None:
    if not columns:
        return
    finding = f"the arm can be predicted from {_names_of(columns)}"
    remedy = "give `strata` or `propensity`"
    if roles.strata or roles.propensity:
        remedy = f"allow for it in `{'strata' if roles.strata else 'propensity'}`"
    advice = (
        f"If the arms' shares depended on it, {remedy}; if it was measured after the treatment, "
        "name it in `later`"
    )
    if any(column.biases_the_result for column in columns):
        checks.fail(f"{finding}, so the result would be wrong. {advice}")
    else:
        checks.warn(f"{finding}, though that hardly moves the result. {advice}")


def _report_features(columns: list[SampledColumn], checks: Checks) -> None:
    if not columns:
        return
    finding = f"feature {_names_of(columns)} differs between the arms"
    advice = (
        "Leave it out of `features` if it was measured after the treatment; give `strata` or "
        "`propensity` if the arms' shares depended on it"
    )
    if any(column.biases_the_result or column.is_post_treatment for column in columns):
        checks.fail(f"{finding}, so the result would be wrong. {advice}")
    else:
        checks.warn(f"{finding}, though that hardly moves the result. {advice}")


def _names_of(columns: list[SampledColumn]) -> str:
    return short_list(repr(column.name) for column in columns)
