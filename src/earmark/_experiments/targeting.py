"""Whether an experiment shows that targeting pays, and which features the scores follow."""

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import some
from earmark._base.words import number
from earmark._experiments.experiment import FOLDS, Experiment
from earmark._experiments.features import Design, Rows
from earmark._experiments.intervals import mean_of
from earmark._experiments.predictors import Predictor

_SAMPLE = 2000


def drivers(predictor: Predictor, design: Design, x: Rows) -> dict[str, float]:
    """Each feature's share in how much the uplifts move when it alone is shuffled."""
    rng, moved = np.random.default_rng(0), {}
    x = x.take(rng.integers(x.size, size=_SAMPLE))
    before = predictor(design, x)
    for part, features in enumerate((design.numbers, design.labelled)):
        for k, feature in enumerate(features):
            shuffled = x.take(np.arange(_SAMPLE))
            shuffled[part][:, k] = np.roll(shuffled[part][:, k], 1)
            change = predictor(design, shuffled) - before
            moved[feature.name] = float(np.sum((change[:, 1:] - change[:, :1]) ** 2))
    total = sum(moved.values()) or 1.0
    return {name: moved[name] / total for name in sorted(moved, key=lambda name: -moved[name])}


def verdict(predicted: Array, data: Experiment, fold: Array, shares: dict[str, float]) -> str:
    """Compare, out of fold, the half with the higher scores and a random half."""
    gain, uplift = data.robust(predicted), predicted[:, 1:] - predicted[:, :1]
    edge = np.zeros(len(gain))
    for own in (fold == k for k in range(FOLDS)):
        side = np.sign(np.round(uplift[own] - np.median(uplift[own], axis=0), 12))
        edge[own] = np.mean(
            (side - side.mean(axis=0)) * (gain[own] - gain[own].mean(axis=0)), axis=1
        )
    # Folds train on one another, so their errors agree: the variance is about twice as large.
    found = mean_of(edge, data.cluster, mean_of(edge, data.cluster).error)
    span = f"95% interval {number(found.low, 3)} to {number(found.high, 3)}"
    if found.low <= 0:
        return (
            "The experiment does not show that targeting beats no targeting: a contact in the "
            f"better-scored half gains {number(found.value, 3)} more than a random one ({span})."
        )
    leading = some(f"{name} ({share:.0%})" for name, share in shares.items() if share >= 0.05)
    return (
        "Targeting beats no targeting: a contact in the better-scored half gains "
        f"{number(found.value, 3)} more than a random one ({span}). The scores mostly follow "
        f"{leading or 'many features, each a little'}."
    )
