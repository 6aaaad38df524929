"""Models of the outcome under each arm, fitted on some folds and asked about the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean
from earmark._experiments.experiment import FOLDS, Experiment
from earmark._experiments.features import Design, Rows
from earmark._experiments.predictors import Foreign, Linear, Predictor, predict

_NAMES = ("auto", "lasso", "interactions", "boosting")


def cross_fit(
    model: Any, design: Design, x: Rows, data: Experiment, seed: int, whole: bool = False
) -> tuple[Array, Predictor]:
    """Rows x arms out of fold, and the last model: that of all rows, if `whole`.

    No row's own outcome enters its prediction, not even through a penalty.
    """
    if isinstance(model, str) and model not in _NAMES:
        raise InputError(f"unknown model {model!r}; {did_you_mean(model, _NAMES)}")
    if not isinstance(model, str) and not hasattr(model, "get_params"):
        raise InputError(f"`model` is one of {', '.join(_NAMES)}, or a scikit-learn regressor")
    fold = data.folds(seed)
    sets = [[f for f in range(FOLDS) if f != k] for k in range(FOLDS + whole)]
    fitted: Sequence[Predictor]
    if model == "auto":
        from earmark._experiments import shrinkage

        fitted = shrinkage.fit_each(design, x, data, fold, sets, seed)
    elif model in ("lasso", "interactions") or not design.width:
        fitted = _lassos(model == "interactions", design, x, data, fold, sets)
    else:
        fitted = [_general(model, design, x, data, np.isin(fold, folds), seed) for folds in sets]
    predicted = np.empty((x.size, len(data.arms)))
    for k in range(FOLDS):
        predicted[fold == k] = predict(fitted[k], design, x.take(np.flatnonzero(fold == k)))
    return predicted, fitted[-1]


def _lassos(
    single: bool, design: Design, x: Rows, data: Experiment, fold: Array, sets: list[list[int]]
) -> list[Linear]:
    from earmark._experiments import lasso

    center = float(data.outcome.mean())
    moments = np.zeros((len(data.arms), FOLDS, design.width + 2, design.width + 2))
    for a, k in np.ndindex(moments.shape[:2]):
        for rows in design.blocks(data.rows_of(a, fold == k)):
            block = np.c_[
                np.ones(len(rows)), design.matrix(x.take(rows)), data.outcome[rows] - center
            ]
            block *= np.sqrt(data.weight[rows, None])
            moments[a, k] += block.T @ block
    parts = [moments] if single else np.split(moments, len(moments))
    found = [np.vstack([lasso.fit(part, folds) for part in parts]) for folds in sets]
    return [Linear((own[:, 0] + center).tolist(), own[:, 1:].tolist()) for own in found]


def _general(
    model: Any, design: Design, x: Rows, data: Experiment, used: Array, seed: int
) -> Predictor:
    from sklearn.base import clone, is_classifier
    from sklearn.utils.validation import has_fit_parameter

    if model == "boosting":
        from earmark._experiments import boosting

        return boosting.fit(design.matrix(x.take(used)), data.take(used), seed)
    if is_classifier(model) and not (
        hasattr(model, "predict_proba") and np.isin(data.outcome, (0, 1)).all()
    ):
        raise InputError(
            "`model` is a classifier, which needs a yes-or-no outcome and `predict_proba`; "
            "give a regressor"
        )
    weighted = np.ptp(data.weight) > 0
    if weighted and not has_fit_parameter(model, "sample_weight"):
        raise InputError("with `strata` or `propensity`, the `model` must take `sample_weight`")
    fitted = []
    for arm, name in enumerate(data.arms):
        rows = data.rows_of(arm, used)
        more = {"sample_weight": data.weight[rows]} if weighted else {}
        matrix = design.matrix(x.take(rows)).astype(float)
        try:
            fitted.append(clone(model).fit(matrix, data.outcome[rows], **more))
        except ValueError as error:
            raise InputError(f"`model` could not be fitted on arm {name!r}: {error}") from None
    return Foreign(fitted)
