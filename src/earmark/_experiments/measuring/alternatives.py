"""What a policy is compared with: no action, each action for everyone, and a random list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Bools, Floats
from earmark._experiments.intervals import NOTHING, Mean, mean_of
from earmark._experiments.reading.experiment import Experiment


class Compared(NamedTuple):
    alternative: str
    its_gain: Mean
    advantage: Mean  # the policy's
    customers: int


class _Alternative(NamedTuple):
    name: str
    gain: Floats  # rows
    covers: Bools  # rows


def comparison_table(gain: Mean, customers: int, others: Sequence[Compared] = ()) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "alternative": compared.alternative,
            "value": compared.its_gain.value,
            "std_error": compared.its_gain.error,
            "advantage": compared.advantage.value,
            "advantage_std_error": compared.advantage.error,
            "low": compared.advantage.low,
            "high": compared.advantage.high,
            "customers": compared.customers,
        }
        for compared in [Compared("no action", NOTHING, gain, customers), *others]
    )


def compare(
    shares: Floats,
    gain: Floats,
    tried: Bools,
    data: Experiment,
    extra_error: float,
    warnings: list[str],
) -> list[Compared]:
    """`shares` and `gain` are rows x actions, and `tried` is rows x arms."""
    of_policy = (shares * gain).sum(axis=1)
    compared = []
    for name, of_other, rows in _alternatives(shares, gain, tried, data, warnings):
        if rows.any():
            cluster = None if data.cluster is None else data.cluster[rows]
            its_gain = mean_of(of_other[rows], cluster)
            advantage = mean_of((of_policy - of_other)[rows], cluster, extra_error=extra_error)
            compared.append(Compared(name, its_gain, advantage, customers=int(rows.sum())))
    return compared


def _alternatives(
    shares: Floats, gain: Floats, tried: Bools, data: Experiment, warnings: list[str]
) -> list[_Alternative]:
    uniform = [
        _Alternative(f"everyone gets {action}", gain[:, k], covers=tried[:, k + 1])
        for k, action in enumerate(data.actions)
    ]
    if not tried.all() and data.propensity is not None:
        warnings.append(
            "some rows could get one arm only, so comparisons that need more are left out"
        )
        return [other for other in uniform if other.covers.all()]
    if not tried.all():
        partial = [
            f"`{other.name}` covers {other.covers.sum():,} rows"
            for other in uniform
            if not other.covers.all()
        ]
        warnings.append(
            f"not every stratum tried every arm: of {len(data):,}, {'; '.join(partial)}, and the "
            "random list is drawn among rows that tried the same arms"
        )
    at_random = _random_list(shares, gain, tried)
    everyone = np.ones(len(data), bool)
    return [*uniform, _Alternative("random list, same volumes", at_random, everyone)]


def _random_list(shares: Floats, gain: Floats, tried: Bools) -> Floats:
    """Shuffled among rows that tried the same arms."""
    kind = np.zeros(len(gain), int)
    if not tried.all():
        _, kind = np.unique(tried, axis=0, return_inverse=True)
    values = np.empty(len(gain))
    for rows in (kind == k for k in range(kind.max() + 1)):
        volumes = shares[rows].mean(axis=0)
        # This has mean 0. It carries the sampling error of the volumes themselves.
        luck_of_volumes = (shares[rows] - volumes) @ gain[rows].mean(axis=0)
        values[rows] = gain[rows] @ volumes + luck_of_volumes
    return values
