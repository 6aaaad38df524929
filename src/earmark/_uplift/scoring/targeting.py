"""Test whether an experiment shows that targeting pays, and find which features drive the scores.

The test compares the doubly robust effects of the better-scored half and of a random half, out of
fold. The features are ranked by permutation importance (Breiman, "Random Forests", Machine
Learning, 2001).
"""

from dataclasses import dataclass

import numpy as np

from earmark._runtime.arrays import Array, Floats
from earmark._runtime.formatting import number, short_list
from earmark._uplift.encoding.design_matrix import EncodedRows, Encoder
from earmark._uplift.fitting.folds import TrainingSet
from earmark._uplift.fitting.predictors import Predictor
from earmark._uplift.intervals import estimate_mean
from earmark._uplift.reading.experiment import FOLDS, minus_control

_PAYS = "Targeting beats no targeting"  # Saved models store the verdict, so this must not change.
_DECIMALS = 12  # Scores that agree to this many decimals count as tied.


@dataclass(frozen=True)
class ImportanceSettings:
    """`ImportanceSettings` tune the ranking of the features."""

    sample_rows: int = 2000  # Each feature is permuted among this many rows.
    leading_share: float = 0.05  # The scores rely on a feature with this share of the importance.


DEFAULT_IMPORTANCE = ImportanceSettings()


def permutation_importance(
    predictor: Predictor,
    encoder: Encoder,
    x: EncodedRows,
    settings: ImportanceSettings = DEFAULT_IMPORTANCE,
) -> dict[str, float]:
    """Return each feature's share in how far the uplifts move when it alone is permuted."""
    sample = x.take(np.random.default_rng(0).integers(x.size, size=settings.sample_rows))
    before = predictor(encoder, sample)

    def movement(permuted: EncodedRows) -> float:
        return float(np.sum(minus_control(predictor(encoder, permuted) - before) ** 2))

    moved = {}
    for k, feature in enumerate(encoder.numeric):
        moved[feature.name] = movement(sample._replace(numbers=_roll_column(sample.numbers, k)))
    for k, feature in enumerate(encoder.categorical):
        moved[feature.name] = movement(sample._replace(levels=_roll_column(sample.levels, k)))
    total = sum(moved.values()) or 1.0
    return {name: moved[name] / total for name in sorted(moved, key=lambda name: -moved[name])}


def _roll_column(values: Array, column: int) -> Array:
    """Return a copy in which each row has the previous row's value in one column."""
    rolled = values.copy()
    rolled[:, column] = np.roll(values[:, column], 1)
    return rolled


def targeting_verdict(
    training: TrainingSet, out_of_fold: Floats, importance: dict[str, float]
) -> str:
    """Say in words whether the half with the higher scores gains more than a random half."""
    cluster = training.experiment.cluster
    by_row = _advantage_by_row(training, out_of_fold)
    # Folds train on one another, so their errors agree: the variance is about twice as large.
    advantage = estimate_mean(by_row, cluster, extra_error=estimate_mean(by_row, cluster).std_error)
    finding = (
        f"a contact in the better-scored half gains {number(advantage.value, 3)} more than a "
        f"random one (95% interval {number(advantage.low, 3)} to {number(advantage.high, 3)})"
    )
    if advantage.low <= 0:
        return f"The experiment does not show that targeting beats no targeting: {finding}."
    leading = (f"{name} ({importance[name]:.0%})" for name in leading_features(_PAYS, importance))
    followed = short_list(leading) or "many features, each a little"
    return f"{_PAYS}: {finding}. The scores mostly follow {followed}."


def leading_features(
    verdict: str, importance: dict[str, float], settings: ImportanceSettings = DEFAULT_IMPORTANCE
) -> list[str]:
    """Return the features that the scores mostly follow, if the verdict is that targeting pays."""
    if not verdict.startswith(_PAYS):
        return []
    return [name for name, share in importance.items() if share >= settings.leading_share]


def _advantage_by_row(training: TrainingSet, out_of_fold: Floats) -> Floats:
    """Return each row's part in the better half's advantage, averaged over the actions.

    Each action is judged on the rows that could have got both it and the control.
    """
    experiment = training.experiment
    effect = experiment.doubly_robust_effects(out_of_fold)
    uplift = minus_control(out_of_fold)
    overlap = experiment.overlap()
    advantage = np.zeros(uplift.shape)
    for k, action in np.ndindex(FOLDS, len(experiment.actions)):
        rows = (training.fold == k) & overlap[:, action]
        score = uplift[rows, action]
        half = np.sign(np.round(score - np.median(score), _DECIMALS))
        centered_effect = effect[rows, action] - effect[rows, action].mean()
        advantage[rows, action] = (half - half.mean()) * centered_effect
    return (advantage / overlap.mean(axis=0)).mean(axis=1)
