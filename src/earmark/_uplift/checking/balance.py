"""Test covariate balance: whether columns differ between the arms by more than chance allows.

The test is a z-test of each column against the centered, inverse propensity weighted indicator of
each arm, with a Bonferroni correction. See Hansen and Bowers, "Covariate Balance in Simple,
Stratified and Clustered Comparative Studies", Statistical Science, 2008.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from earmark._runtime.arrays import Floats, Ints
from earmark._uplift.checking.settings import DEFAULT_CHECKS, CheckSettings
from earmark._uplift.reading.experiment import Experiment

_ROUNDING_ERROR = 1e-9  # Rounding can leave this much of a constant column's centered sum.
_TINY = 1e-300


class Imbalance(NamedTuple):
    """The result of a balance test.

    `r_squared` is the share of the column's variance that the arms explain. It is 0 unless the
    imbalance is significant.
    """

    is_significant: bool
    r_squared: float


_BALANCED = Imbalance(is_significant=False, r_squared=0.0)


def measure_imbalance(
    columns: Floats, experiment: Experiment, settings: CheckSettings = DEFAULT_CHECKS
) -> Imbalance:
    """Return the worst imbalance of any of these columns, which are rows x columns.

    Each arm is compared with the others, on the rows that could have got either.
    """
    columns = np.asarray(columns, float)
    level = settings.significance_level / columns.shape[1] / len(experiment.arms)
    critical_z = stats.norm.isf(level)
    is_possible = experiment.possible_arms()
    by_arm = [_BALANCED]
    for arm in range(len(experiment.arms)):
        rows = is_possible[:, arm] & experiment.was_randomized
        if (got_it := experiment.arm[rows] == arm).any():
            by_arm.append(
                _test_contrast(
                    columns if rows.all() else columns[rows],
                    contrast=got_it / experiment.propensity[rows] - 1,
                    cluster=None if experiment.cluster is None else experiment.cluster[rows],
                    critical_z=critical_z,
                )
            )
    return Imbalance(
        is_significant=any(each.is_significant for each in by_arm),
        r_squared=max(each.r_squared for each in by_arm),
    )


def _test_contrast(
    columns: Floats, contrast: Floats, cluster: Ints | None, critical_z: float
) -> Imbalance:
    """Test the columns against a contrast, which randomization makes independent of them."""
    centered = columns - columns.mean(axis=0)
    if not (z_scores(centered, contrast, cluster) > critical_z).any():
        return _BALANCED
    squares = np.einsum("ij,ij->j", centered, centered)
    r_squared = (contrast @ centered) ** 2 / np.maximum(squares * (contrast @ contrast), _TINY)
    return Imbalance(is_significant=True, r_squared=float(r_squared.max()))


def z_scores(columns: Floats, contrast: Floats, cluster: Ints | None) -> Floats:
    """Return for each column how many standard errors its product with the contrast is from 0.

    The variance is the largest of three estimates: row by row, pooled over the rows, and by
    cluster if there are clusters.
    """
    squares = columns**2
    variance = np.maximum(contrast**2 @ squares, np.mean(contrast**2) * squares.sum(axis=0))
    if cluster is not None:
        by_cluster = (np.bincount(cluster, contrast * column) for column in columns.T)
        variance = np.maximum(variance, [each @ each for each in by_cluster])
    return np.abs(contrast @ columns) / (np.sqrt(variance) + _ROUNDING_ERROR)


def confounding_bias(columns: Floats, experiment: Experiment, settings: CheckSettings) -> float:
    """Return the most that an arm's mean outcome moves when it is adjusted for one of the columns.

    The answer is in standard errors of that mean, and leaves out what chance alone could move.
    """
    columns = np.asarray(columns, float)
    is_possible = experiment.possible_arms()
    largest = 0.0
    for arm in range(len(experiment.arms)):
        could_get_it = is_possible[:, arm] & experiment.was_randomized
        if not (rows := could_get_it & (experiment.arm == arm)).any():
            continue
        weight = experiment.weight[rows] / experiment.weight[rows].sum()
        # This is the standard error of the arm's mean of anything with a variance of 1.
        std_error = np.sqrt(weight @ weight)
        in_arm = columns[rows] - columns[could_get_it].mean(axis=0)
        offset = weight @ in_arm
        sd = np.sqrt(weight @ (in_arm - offset) ** 2) + _ROUNDING_ERROR
        outcome = experiment.outcome[rows] - weight @ experiment.outcome[rows]
        outcome /= np.sqrt(weight @ outcome**2) + _ROUNDING_ERROR
        correlation = np.abs((weight * outcome) @ in_arm) / sd - settings.chance_z * std_error
        bias = np.abs(offset) / sd / std_error * correlation
        largest = max(largest, float(np.max(bias)))
    return largest


def design_effect(group: Ints, experiment: Experiment, settings: CheckSettings) -> float:
    """Return the design effect of randomizing these groups whole, less what chance could add."""
    arm_size = np.maximum(np.bincount(experiment.arm), 1)
    arm_mean = np.bincount(experiment.arm, experiment.outcome) / arm_size
    residual = experiment.outcome - arm_mean[experiment.arm]
    squares = np.bincount(group, residual**2)
    cross_products = np.bincount(group, residual) ** 2 - squares
    std_error = np.sqrt(2 * np.sum(squares**2 - np.bincount(group, residual**4)).clip(0))
    beyond_chance = cross_products.sum() - settings.chance_z * std_error
    return 1 + float(beyond_chance / (squares.sum() + _TINY))
