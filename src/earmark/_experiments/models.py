"""Models of the outcome under each arm, fitted on some folds and asked about the others."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean
from earmark._experiments import lasso
from earmark._experiments.experiment import FOLDS, Experiment

Predictor = Callable[[Array], Array]  # rows x features to rows x arms

_NAMES = ("lasso", "interactions", "boosting")
_ROWS_AT_ONCE = 100_000


class OutcomeModel:
    def __init__(self, model: Any, x: Array, experiment: Experiment, seed: int) -> None:
        if isinstance(model, str) and model not in _NAMES:
            raise InputError(f"unknown model {model!r}; {did_you_mean(model, _NAMES)}")
        if not isinstance(model, str) and not hasattr(model, "get_params"):
            raise InputError(f"`model` is one of {', '.join(_NAMES)}, or a scikit-learn regressor")
        self.x, self.experiment, self.fold = x, experiment, experiment.folds(seed)
        self.model = model if x.shape[1] else "lasso"  # with no features, each arm's mean
        if self.model == "boosting":
            from sklearn.ensemble import HistGradientBoostingRegressor

            # Uplift is a small difference of noisy outcomes, so the trees are kept shallow.
            self.model = HistGradientBoostingRegressor(
                max_depth=3, min_samples_leaf=50, l2_regularization=10, random_state=seed % 2**32
            )
        if isinstance(self.model, str):
            self.center = float(experiment.outcome.mean())
            self.moments = lasso.moments(
                x, experiment.outcome - self.center, experiment.arm, self.fold
            )

    def out_of_fold(self) -> Array:
        """Rows x arms. No row's own outcome enters its prediction, not even through the penalty."""
        predicted = np.empty((len(self.x), len(self.experiment.arms)))
        for k in range(FOLDS):
            rows = np.flatnonzero(self.fold == k)
            predicted[rows] = self._fit([f for f in range(FOLDS) if f != k])(self.x[rows])
        return predicted

    def on_all_rows(self) -> Predictor:
        return self._fit(range(FOLDS))

    def _fit(self, folds: Sequence[int]) -> Predictor:
        arms = range(len(self.experiment.arms))
        if isinstance(self.model, str):
            parts = (
                [self.moments]
                if self.model == "interactions"
                else np.split(self.moments, len(arms))
            )
            weights = np.vstack([lasso.fit(part, list(folds)) for part in parts])
            return _in_blocks(lambda x: x @ weights[:, 1:].T + weights[:, 0] + self.center)
        from sklearn.base import clone

        used = np.isin(self.fold, folds)
        rows = [np.flatnonzero(used & (self.experiment.arm == a)) for a in arms]
        fitted = [
            clone(self.model).fit(self.x[r].astype(float), self.experiment.outcome[r]) for r in rows
        ]
        return _in_blocks(lambda x: np.column_stack([model.predict(x) for model in fitted]))


def _in_blocks(predict: Predictor) -> Predictor:
    def blockwise(x: Array) -> Array:
        starts = range(0, len(x), _ROWS_AT_ONCE)
        return np.vstack([predict(x[s : s + _ROWS_AT_ONCE].astype(float)) for s in starts])

    return blockwise
