"""Boosted trees whose differences between arms count only as far as they hold out of fold."""

from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from earmark._base.arrays import Array
from earmark._experiments.experiment import Experiment
from earmark._experiments.predictors import Forest, Tree

_PARTS = 3


def fit(x: Array, data: Experiment, seed: int) -> Forest:
    arms, part = len(data.arms), (data.shuffle(seed) * _PARTS).astype(int)
    size = np.bincount(data.arm, data.weight)
    centered = data.outcome - (np.bincount(data.arm, data.weight * data.outcome) / size)[data.arm]
    residual, groups, weights = data.outcome.copy(), [], []
    for k in range(_PARTS):
        model = _boost(x[part != k], centered[part != k], data.weight[part != k], seed, 50)
        residual[part == k] -= model.predict(x[part == k])
        groups.append(trees_of(model))
        weights.append(np.full(arms, 1 / _PARTS))
    levels = np.bincount(data.arm, data.weight * residual) / size
    residual -= levels[data.arm]
    effects = levels - levels[0]
    errors = np.mean(residual**2) * (1 / size + 1 / size[0])
    levels = levels[0] + effects * _trust(effects**2, errors)

    for arm in range(arms):
        contrast, guess, first = (
            np.eye(arms)[arm] - size[arm] / size.sum(),
            0 * residual,
            len(groups),
        )
        offset = 0.0
        for k in range(_PARTS):
            own = (part != k) & (data.arm == arm)
            model = _boost(x[own], residual[own], data.weight[own], seed, 30)
            groups.append(trees_of(model))
            found = sum((tree(x[part == k]) for tree in groups[-1]), np.zeros((part == k).sum()))
            guess[part == k], offset = found - found.mean(), offset + found.mean() / _PARTS
        guess *= contrast[data.arm] / contrast[arm]
        scores = data.weight * guess * residual
        sums = scores if data.cluster is None else np.bincount(data.cluster, scores)
        slope = max(scores.sum(), 0.0) / (data.weight @ guess**2 or np.inf)
        # Parts train on one another, so their errors agree: the variance is about twice as large.
        slope = min(slope * float(_trust(scores.sum() ** 2, 2 * sums @ sums)), 1.5)
        weights += [slope / _PARTS * np.eye(arms)[arm]] * (len(groups) - first)
        levels[arm] -= slope * offset
    kept = [k for k, weight in enumerate(weights) if weight.any()]
    return Forest(levels.tolist(), [groups[k] for k in kept], [weights[k].tolist() for k in kept])


def _trust(square: Array, variance: Array) -> Array:
    """The share of an estimate that is not noise, by James and Stein's rule."""
    return np.maximum(1 - variance / np.maximum(square, variance + 1e-300), 0.0)


def _boost(x: Array, y: Array, weight: Array, seed: int, trees: int) -> Any:
    return HistGradientBoostingRegressor(
        max_iter=trees,
        learning_rate=0.15,
        max_depth=3,
        max_bins=32,
        min_samples_leaf=min(max(20, len(x) // 40), 500),
        early_stopping=False,
        random_state=seed % 2**32,
    ).fit(x, y, None if np.ptp(weight) == 0 else weight)


def trees_of(model: Any) -> list[Tree]:
    """scikit-learn has no public view of these trees; a test checks that they predict alike."""
    found = []
    for (predictor,) in model._predictors:
        nodes = predictor.nodes
        left, right = (
            np.where(nodes["is_leaf"], np.arange(len(nodes)), nodes[side]).tolist()
            for side in ("left", "right")
        )
        column, threshold = nodes["feature_idx"].tolist(), nodes["num_threshold"].tolist()
        depth = int(nodes["depth"].max())
        found.append(Tree(column, threshold, left, right, nodes["value"].tolist(), depth))
    return found
