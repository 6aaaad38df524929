"""Means with intervals that hold for clusters and for rare outcomes, or say that they may not."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from earmark._base.arrays import Array

FEW_EVENTS = 25  # below this, 95% intervals cover less than 93%


class Mean(NamedTuple):
    value: float
    error: float
    low: float
    high: float
    freedom: float  # about twice the number of rows or clusters that the error rests on


def mean_of(values: Array, cluster: Array | None, extra: float = 0.0, least: float = 0.0) -> Mean:
    """`extra` is an error from elsewhere; `least` is what the error cannot be under."""
    mean = float(values.mean())
    sums: Array = values - mean
    if cluster is not None:
        sums = np.bincount(cluster, sums)[np.bincount(cluster) > 0]
    count, squares = max(len(sums), 2), sums**2
    total = float(squares.sum())
    error = float(np.hypot(max(np.sqrt(total * count / (count - 1)) / len(values), least), extra))
    unsteady = float(np.sum((squares / total) ** 2)) - 1 / count if total else 0.0
    freedom = min(count - 1, max(2 / max(unsteady, 1e-300), 4.0))  # Satterthwaite's
    reach = float(stats.t.ppf(0.975, freedom)) * error
    return Mean(mean, error, mean - reach, mean + reach, freedom)


def events(outcome: Array) -> int:
    """How many rows differ from the usual outcome, such as buyers among those who spend 0."""
    return int((outcome != np.median(outcome)).sum()) if len(outcome) else 0
