"""Check that the stated propensities are each row's chance of the arm that it got."""

from collections.abc import Iterable

import numpy as np

from earmark._runtime.arrays import Floats
from earmark._runtime.errors import InputError
from earmark._uplift.checking.balance import z_scores
from earmark._uplift.checking.settings import CheckSettings
from earmark._uplift.reading.checks import Checks
from earmark._uplift.reading.experiment import CONTROL, Experiment

_MEANING = "A `propensity` is each row's chance of the arm that it got, on control rows too"


def check_inverse_sums(
    place: str, experiment: Experiment, checks: Checks, settings: CheckSettings
) -> None:
    """Check that each arm's inverse propensities add up to the number of randomized rows."""
    was_randomized = experiment.block == 0
    for arm, name in enumerate(experiment.arms):
        excess = np.where(experiment.arm == arm, 1 / experiment.propensity, 0.0)[was_randomized] - 1
        by_unit = np.bincount(experiment.randomization_unit[was_randomized], excess)
        std_error = np.sqrt(by_unit @ by_unit)
        allowed = max(
            settings.propensity_z * std_error, settings.propensity_tolerance * len(excess)
        )
        if abs(excess.sum()) <= allowed:
            continue
        fault = (
            f"{place}: the inverses on arm {name!r} add up to {1 + excess.mean():.2f} times the "
            f"rows, where they should match. {_MEANING}"
        )
        if excess.sum() > 0:
            raise InputError(fault)
        checks.fail(f"{fault}; if some rows could not get this arm, use `strata`")


def check_not_chance_of_treatment(
    place: str,
    experiment: Experiment,
    columns: Iterable[Floats],
    checks: Checks,
    settings: CheckSettings,
) -> None:
    """Check that a two-arm experiment's column is not the chance of treatment on every row.

    That mistake can pass `check_inverse_sums`. So this compares how well each reading of the column
    balances the arms' sizes and the `columns`.
    """
    rows = np.flatnonzero(experiment.block == 0)
    if len(experiment.arms) != 2 or not len(rows):
        return
    experiment = experiment.take(rows)
    stated = experiment.propensity
    flipped = np.where(experiment.arm == CONTROL, 1 - stated, stated)
    contrasts = [_contrast(experiment, stated), _contrast(experiment, flipped)]

    def largest_z_scores(values: Floats) -> list[float]:
        return [z_scores(values, contrast, experiment.cluster).max() for contrast in contrasts]

    centered = (values[rows] - values[rows].mean(axis=0) for values in columns)
    by_column = [largest_z_scores(np.ones((len(rows), 1))), *map(largest_z_scores, centered)]
    as_stated, if_flipped = np.max(by_column, axis=0)
    is_better_flipped = if_flipped < settings.flipped_imbalance_share * as_stated
    if as_stated > settings.propensity_z and is_better_flipped:
        checks.fail(
            f"{place}: this looks like the chance of one arm on every row. {_MEANING}; there, "
            "give 1 less the chance of treatment"
        )


def _contrast(experiment: Experiment, propensity: Floats) -> Floats:
    """Return values whose mean is 0 for every kind of customer if the propensities are right."""
    share = np.bincount(experiment.arm) / len(experiment)
    return 1 - share[experiment.arm] / propensity
