"""Fit all the models of one call of `estimate`, and gather them in a `Scorer`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from earmark._campaign.data.scores.score_errors import ActionError
from earmark._runtime.arrays import Bools
from earmark._runtime.errors import InputError
from earmark._runtime.progress import report_step
from earmark._uplift.encoding.design_matrix import EncodedRows, Encoder
from earmark._uplift.fitting.folds import TrainingSet
from earmark._uplift.fitting.overlap import fit_effects
from earmark._uplift.fitting.payments import PaymentSettings, fit_payments
from earmark._uplift.reading.experiment import Experiment
from earmark._uplift.reading.money import CostedArms
from earmark._uplift.reading.score_notes import ScoreNote
from earmark._uplift.scoring.inputs import EstimateInputs
from earmark._uplift.scoring.scorer import Scorer, money_for_note
from earmark._uplift.scoring.targeting import permutation_importance, targeting_verdict
from earmark._uplift.uncertainty.errors import MeanMoney, Predictions, fit_error_model


@dataclass(frozen=True)
class TrainedScorer:
    """A scorer, and what its training knows about the experiment's own rows.

    Attributes:
        scorer: The models that were fitted on all but the test rows.
        x: The features of all rows.
        is_test_row: For each row, whether it was hidden from every model.
        out_of_fold: The predictions for the other rows.
    """

    scorer: Scorer
    x: EncodedRows
    is_test_row: Bools
    out_of_fold: Predictions


def train_scorer(
    inputs: EstimateInputs, model: Any, test_share: float | None, seed: int, warnings: list[str]
) -> TrainedScorer:
    """Fit the effects and any payments, measure their errors, and test whether targeting pays."""
    roles = inputs.roles
    mean_money = _mean_money(inputs) if roles.paid else None
    encoder = Encoder.fit(inputs.table, inputs.features, roles.spelling, warnings)
    x = encoder.encode(inputs.table)
    is_test_row = _draw_test_rows(inputs.experiment, test_share, seed)
    training = _training_set(encoder, x, inputs.experiment, ~is_test_row, seed)

    report_step("fitting the models")
    outcome = fit_effects(model, training)
    payments = fit_payments(roles.paid, training, PaymentSettings()) if roles.paid else None
    report_step("measuring the models' errors")
    error_model, errors_of_totals = fit_error_model(training, outcome, payments, mean_money)
    importance = permutation_importance(outcome.model, encoder, training.x)
    scorer = Scorer(
        actions=inputs.experiment.actions,
        features=encoder.features,
        predictor=outcome.model,
        money=inputs.money,
        labels=roles.label_columns,
        targeting=targeting_verdict(training, outcome.out_of_fold, importance),
        drivers=importance,
        payments=None if payments is None else payments.model,
        note=_note_for_new_rows(inputs, seed, errors_of_totals),
        uncertainty=error_model,
    )
    return TrainedScorer(scorer, x, is_test_row, Predictions.out_of_fold(outcome, payments))


def _mean_money(inputs: EstimateInputs) -> MeanMoney:
    assert inputs.money is not None
    margin, costs = inputs.money.read(inputs.to_score)
    return MeanMoney(float(margin.mean()), costs.mean(axis=0))


def _draw_test_rows(experiment: Experiment, share: float | None, seed: int) -> Bools:
    if not share:
        return np.zeros(len(experiment), bool)
    is_test_row = experiment.random_ranks(seed + 1) < share
    if not is_test_row.any():
        raise InputError(f"a `holdout` of {share} leaves no row to measure on")
    return is_test_row


def _training_set(
    encoder: Encoder, x: EncodedRows, experiment: Experiment, is_used: Bools, seed: int
) -> TrainingSet:
    if not is_used.all():
        x = x.take(is_used)
        experiment = experiment.take(is_used)
    return TrainingSet.with_random_folds(encoder, x, experiment, seed)


def _note_for_new_rows(
    inputs: EstimateInputs, seed: int, errors: dict[str, ActionError]
) -> ScoreNote:
    roles = inputs.roles
    return ScoreNote(
        row="new",
        cluster=roles.cluster,
        propensity=roles.propensity,
        strata=list(roles.strata),
        paid=roles.paid,
        later=list(roles.later),
        seed=seed,
        experiment=inputs.experiment.digest(),
        money=money_for_note(inputs.money, CostedArms.of(inputs.experiment), roles.outcome),
        errors=errors,
    )
