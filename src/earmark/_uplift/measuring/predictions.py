"""Read what the output of `estimate` says about the experiment's rows and its design."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.scores.provenance import HOLDOUT_COLUMN
from earmark._io.column_names import require_columns
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._uplift.measuring import matching
from earmark._uplift.reading.checks import Checks
from earmark._uplift.reading.experiment import Experiment
from earmark._uplift.reading.roles import Roles, as_list
from earmark._uplift.reading.score_notes import ScoreNote, ScoreNotes

# The model was fitted on this very experiment if more than this share of the customers whom it saw
# have the same arm in both.
_NEARLY_ALL = 0.995
_MORE_THAN_A_FEW = 0.02  # Below this share of the rows, customers whom the model saw do no harm.


class ScoresOnExperiment(NamedTuple):
    """The scores of the experiment's rows. A field is None if the scores do not have it.

    Attributes:
        uplift: The predicted effects, as rows x actions. A row that was not scored has NaN.
        is_test_row: For each row, whether no model saw its outcome.
        profit: The predicted profits, as rows x actions.
        cost: The costs, as rows x actions, but only if they were predicted from `paid`.
    """

    uplift: Floats | None
    is_test_row: Bools | None
    profit: Floats | None = None
    cost: Floats | None = None


def with_noted_roles(roles: Roles, note: ScoreNote | None, table: Table, checks: Checks) -> Roles:
    """Fill in from the scores' note the roles that the user has not given."""
    if note is None:
        return roles
    keys = ["cluster", "paid"]
    if not (roles.strata or roles.propensity):
        keys += ["strata", "propensity"]
    for key in keys:
        if getattr(roles, key) or not (columns := getattr(note, key)):
            continue
        if all(map(table.has, as_list(columns))):
            roles = replace(roles, **{key: columns})
            checks.notes.append(f"The scores gave `{key}` = {columns!r}.")
        elif key == "paid" or note.row in ("out of fold", "held out"):
            checks.fail(
                f"the scores were made with `{key}` = {columns!r}, which {table.name} lacks; add "
                f"it, or give `{key}`"
            )
    return replace(roles, later=[*roles.later, *filter(table.has, note.later)])


def read_scores(
    scores: Table,
    notes: ScoreNotes,
    table: Table,
    experiment: Experiment,
    roles: Roles,
    checks: Checks,
) -> ScoresOnExperiment:
    names = [f"uplift_{action}" for action in experiment.actions]
    row = np.arange(len(table))
    if scores is not table:
        require_columns(names, scores.header, scores.name)
        id_column = matching.shared_id(scores, table, experiment.arms, roles.id)
        row = matching.matching_rows(scores, table, id_column, roles, experiment.arms, checks)
    if not all(scores.has(name) for name in names):
        return ScoresOnExperiment(uplift=None, is_test_row=None)

    def by_action(kind: str) -> Floats | None:
        names = [f"{kind}_{action}" for action in experiment.actions]
        if not all(scores.has(name) for name in names):
            return None
        values = np.column_stack([scores.numbers(name).to_numpy() for name in names])[row]
        values[row < 0] = np.nan
        return values

    note = notes.shared
    return ScoresOnExperiment(
        uplift=by_action("uplift"),
        is_test_row=_test_rows(scores, notes, row, experiment, checks),
        profit=by_action("profit"),
        cost=by_action("cost") if note is not None and note.paid else None,
    )


def _test_rows(
    scores: Table, notes: ScoreNotes, row: Ints, experiment: Experiment, checks: Checks
) -> Bools | None:
    """Mark the experiment's rows whose outcome no model saw, or return None if there are none."""
    note = notes.shared
    if note is not None and note.row in ("new", "fitted on"):
        if note.experiment != experiment.digest() and not _were_fitted(notes, row, experiment):
            return np.ones(len(row), bool)
        checks.fail(
            "the model saw these rows' own outcomes, so the gain would be overstated; run estimate "
            "without `customers`, and with `holdout`"
        )
        return None
    is_test_row = notes.rows("held out")
    if note is None and scores.has(HOLDOUT_COLUMN):
        is_test_row = scores.numbers(HOLDOUT_COLUMN, yes_no=True).to_numpy() == 1
    if is_test_row.any():
        return is_test_row[row] | (row < 0)
    checks.warn("the scores were fitted on these rows; `holdout` in estimate gives a cleaner test")
    return None


def _were_fitted(notes: ScoreNotes, row: Ints, experiment: Experiment) -> bool:
    """Say whether the model saw these customers in this very experiment, not in an earlier one."""
    was_seen = notes.rows("fitted on")[row] & (row >= 0)
    if was_seen.mean() <= _MORE_THAN_A_FEW:
        return False
    by_arm = np.column_stack([notes.rows("fitted on", arm)[row] for arm in experiment.arms])
    return bool(experiment.at_own_arm(by_arm)[was_seen].mean() > _NEARLY_ALL)
