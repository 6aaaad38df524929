"""Build a table of scores, in which a note on each row says whether the model has seen that row."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from earmark._campaign.data.scores.provenance import HOLDOUT_COLUMN, NOTE_COLUMN
from earmark._io.column_names import require_columns
from earmark._io.labels.normal_forms import canonical_forms, loose_forms
from earmark._io.read import read_table
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Ints
from earmark._uplift.encoding.design_matrix import EncodedRows
from earmark._uplift.reading.checks import Checks
from earmark._uplift.reading.column_types import convert_numeric_text
from earmark._uplift.reading.score_notes import note_column
from earmark._uplift.scoring.inputs import EstimateInputs
from earmark._uplift.scoring.scorer import Scorer, refuse_taken_columns
from earmark._uplift.scoring.training import TrainedScorer
from earmark._uplift.uncertainty.errors import Predictions

_NOT_IN_EXPERIMENT = -1  # This is the arm of a customer who is not in the experiment.
# Without ids, customers are matched to the experiment by their numeric features. Those must tell
# nearly all of the experiment's rows apart, and more than a few of the customers must match.
_NEARLY_ALL = 0.99
_MORE_THAN_A_FEW = 0.1


def score_experiment_rows(inputs: EstimateInputs, trained: TrainedScorer) -> pl.DataFrame:
    """Score the experiment's rows out of fold, and any test rows with the final model."""
    scorer = trained.scorer
    is_test_row = trained.is_test_row
    scores = scorer.with_scores(inputs.table, trained.x, _predict_experiment_rows(trained))
    if is_test_row.any():
        scores = scores.with_columns(pl.Series(HOLDOUT_COLUMN, is_test_row))
    out_of_fold = replace(scorer.note_for_new_rows, row="out of fold", experiment=None)
    of_test_rows = replace(out_of_fold, row="held out")
    return scores.with_columns(note_column([out_of_fold, of_test_rows], is_test_row))


def score_customers(inputs: EstimateInputs, trained: TrainedScorer, checks: Checks) -> pl.DataFrame:
    """Score the customers with the final model, and note which of them it was fitted on."""
    scorer = trained.scorer
    customers = _with_model_types(inputs.to_score, scorer)
    x = scorer.encode(customers, checks)
    scores = scorer.with_scores(customers, x, scorer.predict(x))

    new = scorer.note_for_new_rows
    fitted_on = [replace(new, row="fitted on", arm=arm) for arm in inputs.experiment.arms]
    arm = _arm_in_experiment(customers, x, inputs, trained.x)
    return scores.with_columns(note_column([new, *fitted_on], arm - _NOT_IN_EXPERIMENT))


def read_customers_to_score(source: Any, scorer: Scorer, warnings: list[str]) -> Table:
    table = read_table(source, "customers", scorer.feature_names, warnings)
    require_columns(scorer.feature_names, table.header, table.name)
    refuse_taken_columns(table, [*scorer.columns, NOTE_COLUMN])
    table.refuse_guessed_text()
    return _with_model_types(table, scorer)


def score_with_saved_model(customers: Table, scorer: Scorer, checks: Checks) -> pl.DataFrame:
    """Score the customers without the experiment, so that every row is noted as new."""
    x = scorer.encode(customers, checks)
    scores = scorer.with_scores(customers, x, scorer.predict(x))
    return scores.with_columns(note_column([scorer.note_for_new_rows], np.zeros(x.size, int)))


def _with_model_types(customers: Table, scorer: Scorer) -> Table:
    return convert_numeric_text(customers, scorer.encoder.number_columns, keep=scorer.labels)


def _predict_experiment_rows(trained: TrainedScorer) -> Predictions:
    if not trained.is_test_row.any():
        return trained.out_of_fold
    predicted = trained.scorer.predict(trained.x)
    for of_all_rows, out_of_fold in zip(predicted, trained.out_of_fold, strict=True):
        if of_all_rows is not None:
            of_all_rows[~trained.is_test_row] = out_of_fold
    return predicted


def _arm_in_experiment(
    customers: Table, x: EncodedRows, inputs: EstimateInputs, experiment_x: EncodedRows
) -> Ints:
    """Find each customer's arm in the experiment, by id or by features that tell rows apart."""
    roles = inputs.roles
    arm_of_row = inputs.experiment.arm
    if roles.id and customers.has(roles.id):
        # Ids that look alike count as the same, since a row wrongly called new overstates a gain.
        form = canonical_forms if roles.spelling_of(roles.id).strictness == "exact" else loose_forms
        ids = form(customers.labels(roles.id))
        return _look_up_arms(ids, form(inputs.table.labels(roles.id)), arm_of_row)
    if x.numbers.size:
        known = _row_hashes(experiment_x)
        arm = _look_up_arms(_row_hashes(x), known, arm_of_row)
        tells_rows_apart = known.n_unique() > _NEARLY_ALL * len(known)
        if tells_rows_apart and np.mean(arm != _NOT_IN_EXPERIMENT) > _MORE_THAN_A_FEW:
            return arm
    return np.full(len(customers), _NOT_IN_EXPERIMENT)


def _look_up_arms(wanted: pl.Series, known: pl.Series, arm: Ints) -> Ints:
    """Return for each wanted key the arm of the first row of `known` that has it."""
    is_used = known.is_first_distinct() & known.is_not_null()
    arms = pl.Series(arm).filter(is_used)
    return wanted.replace_strict(known.filter(is_used), arms, default=_NOT_IN_EXPERIMENT).to_numpy()


def _row_hashes(x: EncodedRows) -> pl.Series:
    return pl.DataFrame(np.nan_to_num(x.numbers)).hash_rows()
