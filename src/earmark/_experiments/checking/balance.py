"""Whether some columns differ between the arms by more than luck allows."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from earmark._base.arrays import Floats, Ints
from earmark._experiments.reading.experiment import Experiment

_BY_CHANCE = 1e-6  # so that a hundred columns of a sound experiment raise no alarm
_NOISE = 1e-9  # what rounding leaves of a constant column's sum
_TINY = 1e-300


class Imbalance(NamedTuple):
    is_real: bool
    explained: float  # the share of the variance that the arms account for


def imbalance(columns: Floats, data: Experiment) -> Imbalance:
    """Of the worst among rows x columns, between an arm and the others where both were tried."""
    columns = np.asarray(columns, float)
    errors_allowed = stats.norm.isf(_BY_CHANCE / columns.shape[1] / len(data.arms))
    tried = data.tried()
    had_a_choice = tried.sum(axis=1) > 1
    by_arm = [Imbalance(is_real=False, explained=0.0)]
    for arm in range(len(data.arms)):
        rows = tried[:, arm] & had_a_choice
        if (got_it := data.arm[rows] == arm).any():
            by_arm.append(
                _against_contrast(
                    columns if rows.all() else columns[rows],
                    contrast=got_it / data.chance[rows] - 1,
                    cluster=None if data.cluster is None else data.cluster[rows],
                    errors_allowed=errors_allowed,
                )
            )
    return Imbalance(
        is_real=any(each.is_real for each in by_arm),
        explained=max(each.explained for each in by_arm),
    )


def _against_contrast(
    columns: Floats, contrast: Floats, cluster: Ints | None, errors_allowed: float
) -> Imbalance:
    """Under randomization the contrast has mean 0, whatever a row holds."""
    centered = columns - columns.mean(axis=0)
    sums = contrast @ centered
    squares = np.einsum("ij,ij->j", centered, centered)
    variance = np.maximum(contrast**2 @ centered**2, np.mean(contrast**2) * squares)
    if cluster is not None:
        by_cluster = (np.bincount(cluster, contrast * column) for column in centered.T)
        variance = np.maximum(variance, [each @ each for each in by_cluster])
    is_real = np.abs(sums) > errors_allowed * np.sqrt(variance) + _NOISE
    explained = sums**2 / np.maximum(squares * (contrast @ contrast), _TINY)
    return Imbalance(bool(is_real.any()), float(explained.max()))
