"""Refuse scores such as `1e9 * is_vip + profit`, whose small part the solver would ignore.

Such scores form *levels*: one near 0 and one near 1e9, in this example. The solver's tolerance is a
share of the whole objective, which the large level dominates. So a list could count as optimal
although it chose among the VIPs at random. The check estimates the *spread* of the scores within
one level, and compares it with the profit that the tolerance can hide.
"""

from dataclasses import dataclass

import numpy as np

from earmark._campaign.data.pairs.registry import CONSTANT
from earmark._campaign.data.pairs.statistics import CLUSTER_GAP, Magnitudes
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Floats
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import number, short_list
from earmark._runtime.tolerances import OPTIMALITY_TOL


@dataclass(frozen=True)
class ResolutionSettings:
    """`ResolutionSettings` tune the test for scores whose small differences would be lost."""

    sample_size: int = 1000  # the pairs that are sampled from each shard
    min_distinct: int = 20  # with fewer distinct scores, their spread cannot be estimated
    # A window spans the share 1 / `windows` of the sorted scores. There are far fewer levels than
    # this, so most windows lie within one level.
    windows: int = 50
    # If the scores are this many times their spread, the tolerance hides about 1% of the spread.
    max_ratio: float = 1e4
    max_hidden_share: float = 1e-3  # the share of all small differences that the tolerance may hide
    noise: float = 1e-14  # a spread below this share of the large scores is only rounding error


DEFAULT_RESOLUTION = ResolutionSettings()


def refuse_lost_differences(
    dataset: Dataset, settings: ResolutionSettings = DEFAULT_RESOLUTION
) -> None:
    """Raise an error if the tolerance would hide the differences within a level of the scores."""
    sample = np.concatenate(dataset.shards.map(_sample_profits, settings.sample_size))
    if (spread := _spread_within_a_level(sample, dataset.statistics.profit, settings)) is None:
        return
    pairs = dataset.statistics.pairs
    gains, squared_gains = np.sum(dataset.shards.map(_moments_of_gains), axis=0)
    if gains:
        large_score = squared_gains / gains  # weighting each gain by itself picks the large ones
        objective_size = gains
    else:  # every score is a loss, so the best list takes the smaller ones
        large_score = np.quantile(np.abs(sample), 0.1)
        objective_size = large_score * pairs

    is_more_than_noise = spread > settings.noise * large_score
    is_tiny = spread < large_score / settings.max_ratio
    hidden_profit = OPTIMALITY_TOL * objective_size
    is_hidden = hidden_profit > settings.max_hidden_share * spread * pairs
    if is_more_than_noise and is_tiny and is_hidden:
        raise InputError(
            f"{_objective_in_words(dataset)}: scores of about {number(large_score, 2)} drown "
            f"differences of about {number(spread, 2)} among the scores, so the list could miss "
            "much of those within the tolerance. Put the large part in a column of its own, and "
            'list it first: `maximize = ["priority", "profit"]`'
        )


def _spread_within_a_level(
    sample: Floats, profit: Magnitudes, settings: ResolutionSettings
) -> float | None:
    """Estimate how widely the scores vary within one level, or return None if they have no levels.

    A narrow window slides over the sorted scores. Each window's width, scaled up to all scores,
    estimates the spread. The median ignores the few windows that span a jump between levels.
    """
    scores = np.unique(sample)
    if len(scores) < settings.min_distinct:
        return None
    window = max(len(scores) // settings.windows, 1)
    spreads = (scores[window:] - scores[:-window]) * len(scores) / window
    has_common_offset = np.median(np.abs(scores[window:]) / spreads) > settings.max_ratio
    has_clusters = profit.largest_outlier > 0 or profit.smallest < profit.typical / CLUSTER_GAP
    return float(np.median(spreads)) if has_common_offset or has_clusters else None


def _objective_in_words(dataset: Dataset) -> str:
    quantities = dataset.context.quantities
    numbers = np.unique(quantities.objective.column).tolist()
    columns = [repr(quantities.columns[each]) for each in numbers if each != CONSTANT]
    return f"the objective, from {short_list(columns)}" if columns else "the objective"


def _sample_profits(shard: Shard, size: int) -> Floats:
    if len(shard.profit) <= size:
        return shard.profit
    return np.random.default_rng(0).choice(shard.profit, size)


def _moments_of_gains(shard: Shard) -> tuple[float, float]:
    """Return the sum of the positive profits, and the sum of their squares."""
    gains = shard.profit[shard.profit > 0]
    return float(gains.sum()), float(np.square(gains).sum())
