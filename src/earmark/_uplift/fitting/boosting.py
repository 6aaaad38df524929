"""Fit boosted trees whose differences between arms count only as far as they hold out of fold.

One ensemble models the part of the outcome that all arms share. Each arm then gets a level and an
ensemble of its own, fitted on the residuals. Both are shrunk toward no effect by the estimator of
James and Stein ("Estimation with Quadratic Loss", Fourth Berkeley Symposium, 1961), in its
positive-part form.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from earmark._runtime.arrays import Bools, Floats
from earmark._uplift.fitting.folds import TrainingSet
from earmark._uplift.fitting.predictors import Tree, TreeEnsemble, sum_of_trees
from earmark._uplift.fitting.trees import BoostedTrees, TreeSettings, boost
from earmark._uplift.reading.experiment import CONTROL

_TINY = 1e-300


@dataclass(frozen=True)
class BoostingSettings:
    """The tuning of the `boosting` model.

    Attributes:
        inner_folds: The rows of each inner fold are predicted by trees that the others trained.
        outcome_rounds: The number of trees for the outcome that all arms share.
        effect_rounds: The number of trees for each arm.
        largest_weight: The most that an arm's trees are scaled up, if they were shrunk too far.
        trees: The shape of every tree.
    """

    inner_folds: int = 3
    outcome_rounds: int = 50
    effect_rounds: int = 30
    largest_weight: float = 1.5
    trees: TreeSettings = field(default_factory=TreeSettings)


class _ArmTrees(NamedTuple):
    """One arm's ensembles, one per inner fold, with their shrinkage and their mean prediction."""

    by_fold: list[list[Tree]]
    weight: float
    mean: float


def fit_boosting(training: TrainingSet, is_used: Bools, settings: BoostingSettings) -> TreeEnsemble:
    """Fit the shared trees, then each arm's level, then each arm's trees, on the marked rows."""
    fit = _BoostingFit(training, is_used, settings)
    arms = len(training.experiment.arms)
    folds = settings.inner_folds

    groups, residual = fit.shared_trees()
    weights = [[1 / folds] * arms for _ in groups]
    levels, residual = fit.arm_levels(residual)
    for arm in range(arms):
        trees = fit.arm_trees(arm, residual)
        if trees.weight:
            groups += trees.by_fold
            weights += [(trees.weight / folds * np.eye(arms)[arm]).tolist()] * folds
            levels[arm] -= trees.weight * trees.mean
    return TreeEnsemble(levels.tolist(), groups, weights)


class _BoostingFit:
    """The rows of one fit and their inner folds, with a method for each step of the fit."""

    def __init__(self, training: TrainingSet, is_used: Bools, settings: BoostingSettings) -> None:
        self._settings = settings
        self._matrix = training.encoder.matrix(training.x.take(is_used))
        self._experiment = experiment = training.experiment.take(is_used)
        self._fold = (experiment.random_ranks(training.seed) * settings.inner_folds).astype(int)
        self._arm_size = np.bincount(experiment.arm, experiment.weight)

    def shared_trees(self) -> tuple[list[list[Tree]], Floats]:
        """Return an ensemble for each inner fold, and the outcome's out-of-fold residuals."""
        outcome = self._experiment.outcome
        centered = outcome - self._arm_means(outcome)[self._experiment.arm]
        residual = outcome.copy()
        by_fold = []
        for k in range(self._settings.inner_folds):
            in_fold = self._fold == k
            intercept, trees = self._boost(~in_fold, centered, self._settings.outcome_rounds)
            residual[in_fold] -= intercept + sum_of_trees(trees, self._matrix[in_fold])
            by_fold.append(trees)
        return by_fold, residual

    def arm_levels(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return each arm's mean, shrunk toward the control's, and the residuals within arms."""
        means = self._arm_means(residual)
        residual = residual - means[self._experiment.arm]
        effects = means - means[CONTROL]
        variances = np.mean(residual**2) * (1 / self._arm_size + 1 / self._arm_size[CONTROL])
        return means[CONTROL] + effects * _james_stein_factor(effects**2, variances), residual

    def arm_trees(self, arm: int, residual: Floats) -> _ArmTrees:
        by_fold = []
        out_of_fold = np.zeros(len(residual))
        mean = 0.0
        for k in range(self._settings.inner_folds):
            in_fold = self._fold == k
            rows = ~in_fold & (self._experiment.arm == arm)
            _, trees = self._boost(rows, residual, self._settings.effect_rounds)
            by_fold.append(trees)
            predicted = sum_of_trees(trees, self._matrix[in_fold])
            out_of_fold[in_fold] = predicted - predicted.mean()
            mean += predicted.mean() / self._settings.inner_folds
        return _ArmTrees(by_fold, self._calibration_weight(arm, out_of_fold, residual), mean)

    def _calibration_weight(self, arm: int, predicted: Floats, residual: Floats) -> float:
        """Regress the residuals on an arm's predictions, as a contrast with the other arms."""
        experiment = self._experiment
        contrast = np.eye(len(experiment.arms))[arm] - self._arm_size[arm] / self._arm_size.sum()
        regressor = predicted * (contrast[experiment.arm] / contrast[arm])
        products = experiment.weight * regressor * residual
        slope = float(max(products.sum(), 0.0) / (experiment.weight @ regressor**2 or np.inf))
        by_unit = np.bincount(experiment.randomization_unit, products)
        # Folds train on one another, so their errors agree: the variance is about twice as large.
        shrinkage = float(_james_stein_factor(products.sum() ** 2, 2 * by_unit @ by_unit))
        return min(slope * shrinkage, self._settings.largest_weight)

    def _arm_means(self, values: Floats) -> Floats:
        return np.bincount(self._experiment.arm, self._experiment.weight * values) / self._arm_size

    def _boost(self, rows: Bools, target: Floats, rounds: int) -> BoostedTrees:
        weight = self._experiment.weight[rows]
        return boost(self._matrix[rows], target[rows], weight, rounds, self._settings.trees)


def _james_stein_factor(square: Floats, variance: Floats) -> Floats:
    """Return the share of an estimate that is not noise, given its square and its variance."""
    return np.maximum(1 - variance / np.maximum(square, variance + _TINY), 0.0)
