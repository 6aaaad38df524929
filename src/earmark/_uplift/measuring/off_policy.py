"""Measure what a policy earns on a randomized experiment, by doubly robust off-policy evaluation.

Each row gets a doubly robust score for each arm. That is the model's out-of-fold prediction plus,
for the arm that the row got, its residual divided by its propensity. A policy's value is the mean
score of the arms that it would give, minus the control's. See Dudík, Langford and Li, "Doubly
Robust Policy Evaluation and Learning", ICML, 2011.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._io.column_names import require_columns
from earmark._io.read import read_table
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list
from earmark._runtime.progress import report_step
from earmark._runtime.tolerances import INTEGRALITY_TOL
from earmark._uplift.checking.balance import measure_imbalance
from earmark._uplift.checking.costs import check_profits
from earmark._uplift.checking.feature_choice import choose_features, named_features
from earmark._uplift.checking.randomization import check_randomization
from earmark._uplift.encoding.design_matrix import Encoder
from earmark._uplift.fitting.cross_fitting import cross_fit
from earmark._uplift.fitting.folds import TrainingSet
from earmark._uplift.intervals import FEW_EVENTS, MeanEstimate
from earmark._uplift.measuring.alternatives import compare_with_alternatives, comparison_table
from earmark._uplift.measuring.evaluation import Evaluation
from earmark._uplift.measuring.gains import MeasuredGains
from earmark._uplift.measuring.money_choice import choose_money
from earmark._uplift.measuring.policy import PolicyOnExperiment, read_policy
from earmark._uplift.measuring.predictions import ScoresOnExperiment, read_scores, with_noted_roles
from earmark._uplift.measuring.qini import ActionValues, gain_by_decile, qini_curve
from earmark._uplift.measuring.verdicts import verdict_on_targeting
from earmark._uplift.reading.checks import Checks
from earmark._uplift.reading.column_types import convert_numeric_text
from earmark._uplift.reading.experiment import Experiment
from earmark._uplift.reading.experiment_table import read_experiment
from earmark._uplift.reading.money import CostedArms, Money, StatedMoney
from earmark._uplift.reading.roles import Roles, as_list
from earmark._uplift.reading.score_notes import ScoreNotes

_MANY_ROWS = 10 * FEW_EVENTS  # With fewer rows, few degrees of freedom are no surprise.
_NOTABLE_SHARE = 0.2  # An arm with few events gets a warning only above this share of the variance.


@dataclass(frozen=True)
class OffPolicyInputs:
    """What `evaluate` has read, with every array lined up with the rows of the experiment.

    Attributes:
        table: The experiment's table.
        experiment: The experiment's arms and outcomes.
        roles: The columns that describe the experiment, as given or as the scores noted them.
        features: The names of the feature columns.
        stated: The margin and the costs as the user gave them.
        money: The margin and the costs to measure with.
        should_match_profits: Whether `money` ought to give the profits that the scores have.
        policy: The policy to measure.
        scores: What the scores predicted, and which rows are their test rows.
        seed: The seed of the folds.
    """

    table: Table
    experiment: Experiment
    roles: Roles
    features: list[str]
    stated: StatedMoney
    money: Money
    should_match_profits: bool
    policy: PolicyOnExperiment
    scores: ScoresOnExperiment
    seed: int


def read_off_policy_inputs(
    source: Any,
    *,
    policy: Any,
    scores: Any,
    roles: Roles,
    control: str | float,
    features: Sequence[str],
    stated: StatedMoney,
    seed: int | None,
    checks: Checks,
) -> OffPolicyInputs:
    """Read and check the experiment in `source`. The scores supply whatever the user left out."""
    warnings = checks.warnings
    needed = [*roles.columns, *(named_features(features) or ())]
    table = read_table(source, "experiment", needed, warnings)
    scored = table if scores is None else read_table(scores, "scores", as_list(roles.id), warnings)
    require_columns(needed, table.header, table.name)
    notes = ScoreNotes(scored)
    note = notes.shared
    roles = with_noted_roles(roles, note, table, checks)
    if seed is None:
        seed = 0 if note is None else note.seed

    experiment = read_experiment(table, roles, control, warnings)
    chosen = choose_features(features, table, table, experiment, roles, checks)
    noted_money = None if note is None else note.money
    arms = CostedArms.of(experiment)
    money = choose_money(stated, noted_money, arms, table, roles.outcome, checks)
    if noted_money is None and stated.margin is None:
        checks.notes.append("Higher counts as better; if lower is, give a negative `margin`.")
    report_step("checking the experiment")
    check_randomization(table, experiment, roles, chosen, money, checks)
    return OffPolicyInputs(
        table=table,
        experiment=experiment,
        roles=roles,
        features=chosen,
        stated=stated,
        money=money,
        should_match_profits=noted_money is None or stated.is_empty,
        policy=read_policy(policy, table, experiment.arms, roles, checks),
        scores=read_scores(scored, notes, table, experiment, roles, checks),
        seed=seed,
    )


def measure_policy(inputs: OffPolicyInputs, model: Any, checks: Checks) -> Evaluation:
    """Measure the policy, and compare it with the alternatives and with the scores' prediction."""
    rows, base = _measurable_rows(inputs, checks)
    _check_policy_is_blind_to_arms(inputs, rows, checks)
    shares = inputs.policy.shares[rows]
    report_step("fitting the models")
    gains = _measure_gains(inputs, rows, model, checks.warnings)

    has_test_rows = inputs.scores.is_test_row is not None
    fold_error = 0.0
    if not has_test_rows:
        fold_of_estimate = inputs.experiment.folds(inputs.seed)[rows]
        fold_error = _between_fold_error(shares, gains.by_action, fold_of_estimate)
    value = _policy_value(shares, gains, fold_error, checks)
    comparisons = compare_with_alternatives(shares, gains, fold_error, checks.notes)
    verdict = verdict_on_targeting(value, comparisons, base)
    calibration = _compare_with_scores(inputs, rows, gains, checks)
    return Evaluation(
        value=value.value,
        std_error=value.std_error,
        interval=(value.low, value.high),
        predicted=calibration.predicted,
        customers=len(rows),
        held_out=has_test_rows,
        comparisons=comparison_table(value, len(rows), comparisons),
        warnings=checks.warnings,
        base=base,
        verdict=verdict.text,
        paid_off=verdict.is_good,
        notes=checks.notes,
        curve=calibration.curve,
        deciles=calibration.deciles,
    )


def _measurable_rows(inputs: OffPolicyInputs, checks: Checks) -> tuple[Ints, int]:
    """Return the rows to measure, and how many of the policy's rows they stand for.

    The rows must be in strata that ran the control and every action that the policy gives there.
    """
    whole = inputs.experiment
    covers = inputs.policy.covers
    is_test_row = inputs.scores.is_test_row
    rows = np.flatnonzero(covers if is_test_row is None else covers & is_test_row)
    if not len(rows):
        raise InputError("no rows can be measured: none of the policy's rows was held out")
    usable = whole.take(rows)
    is_needed: Bools = np.c_[np.ones(len(rows), bool), inputs.policy.shares[rows] > INTEGRALITY_TOL]
    is_untried = is_needed & ~usable.possible_arms()
    is_lost = np.isin(whole.block, usable.block[is_untried.any(axis=1)]) & covers
    missing = short_list(repr(whole.arms[arm]) for arm in np.flatnonzero(is_untried.any(axis=0)))
    if is_lost[rows].all():
        raise InputError(f"no rows can be measured: the experiment never tried {missing} on them")
    if is_lost.any():
        checks.notes.append(
            f"{is_lost.sum():,} of the list's {covers.sum():,} rows are left out, as their "
            f"strata never tried {missing}."
        )
    return rows[~is_lost[rows]], int((covers & ~is_lost).sum())


def _check_policy_is_blind_to_arms(inputs: OffPolicyInputs, rows: Ints, checks: Checks) -> None:
    """Check that neither the policy's actions nor the rows that it covers predict the arm."""
    policy = inputs.policy
    by_action = measure_imbalance(policy.shares[rows], inputs.experiment.take(rows))
    by_coverage = measure_imbalance(policy.covers[:, None], inputs.experiment)
    if by_action.is_significant or by_coverage.is_significant:
        checks.fail(
            "the policy predicts which arm a row got, so the arms' shares were not the same for "
            "everyone and the result would be wrong; give `strata` or `propensity`, or for a list "
            "that Earmark made with a `holdout`, `sent`"
        )


def _measure_gains(
    inputs: OffPolicyInputs, rows: Ints, model: Any, warnings: list[str]
) -> MeasuredGains:
    """Cross-fit the outcome on these rows, and value their doubly robust effects in money."""
    roles = inputs.roles
    covariates = list(dict.fromkeys([*inputs.features, *roles.strata]))
    table = convert_numeric_text(inputs.table.only(covariates), inputs.features, keep=roles.strata)
    encoder = Encoder.fit(table, covariates, roles.spelling, warnings)
    x = encoder.encode(table).take(rows)
    margin, fixed_cost = (values[rows] for values in inputs.money.read(inputs.table))

    experiment = inputs.experiment.take(rows)
    training = TrainingSet.with_random_folds(encoder, x, experiment, inputs.seed)
    spent = fixed_cost + _doubly_robust_payments(model, training)
    predicted = cross_fit(model, training)
    return MeasuredGains(
        experiment=experiment,
        by_action=margin * experiment.doubly_robust_effects(predicted) - spent,
        spent=spent,
        fixed_cost=fixed_cost,
        margin=margin,
        noise_variance=float(np.mean((experiment.outcome - experiment.at_own_arm(predicted)) ** 2)),
    )


def _doubly_robust_payments(model: Any, training: TrainingSet) -> Floats | float:
    """Return what each action pays out over the control, as rows x actions, or 0 without `paid`."""
    if (paid := training.experiment.paid) is None:
        return 0.0
    # The user's own estimator may suit the outcome alone, as a classifier does.
    own_model = model if isinstance(model, str) else "lasso"
    predicted = cross_fit(own_model, training.with_outcome(paid))
    return replace(training.experiment, outcome=paid).doubly_robust_effects(predicted)


def _between_fold_error(shares: Floats, gain: Floats, fold: Ints) -> float:
    """Return the part of the policy's value that comes from folds getting different volumes.

    Out-of-fold scores make each fold's list depend on the other folds' outcomes, so folds err
    together. If the list follows the noise in one direction, the variance that this adds is about
    the square of this part. For a policy made from other data it is of order 1/n.
    """
    total = 0.0
    for rows in (fold == k for k in np.unique(fold)):
        more_volume = shares[rows].mean(axis=0) - shares.mean(axis=0)
        more_gain = gain[rows].mean(axis=0) - gain.mean(axis=0)
        total += float(rows.mean() * more_volume @ more_gain)
    return total


def _policy_value(
    shares: Floats, gains: MeasuredGains, fold_error: float, checks: Checks
) -> MeanEstimate:
    """Estimate the policy's gain per customer, and warn if that rests on little evidence."""
    experiment = gains.experiment
    by_row = (shares * gains.by_action).sum(axis=1)
    value = gains.mean(by_row, shares, np.ones(len(experiment), bool), fold_error)
    if weak_arms := gains.describe_arms_with_few_events(shares, _NOTABLE_SHARE):
        checks.warn(
            f"too little evidence: of the rows that the policy contacts, {'; '.join(weak_arms)}. "
            "The interval is widened for that"
        )
    elif value.degrees_of_freedom < FEW_EVENTS and len(experiment) > _MANY_ROWS:
        few = "outcomes" if experiment.cluster is None else "clusters"
        checks.warn(f"the result rests on a few large {few}; the interval is widened for that")
    return value


class _ScoreCalibration(NamedTuple):
    """The scores' predictions beside the measured gains. Without scores, every field is None."""

    predicted: float | None = None
    curve: pl.DataFrame | None = None
    deciles: pl.DataFrame | None = None


def _compare_with_scores(
    inputs: OffPolicyInputs, rows: Ints, gains: MeasuredGains, checks: Checks
) -> _ScoreCalibration:
    scores = inputs.scores
    experiment = gains.experiment
    if scores.uplift is None:
        return _ScoreCalibration()
    uplift = scores.uplift[rows]
    if scores.cost is not None and experiment.paid is not None:
        expected_cost = scores.cost[rows]
    else:
        expected_cost = gains.fixed_cost + (gains.spent - gains.fixed_cost).mean(axis=0)
    predicted = gains.margin * uplift - expected_cost
    if scores.profit is not None and inputs.should_match_profits:
        check_profits(inputs.stated, uplift, scores.profit[rows], predicted, checks)

    is_measurable = experiment.possible_arms()[:, 1:] & ~np.isnan(predicted)
    values = ActionValues(
        predicted_gain=np.where(is_measurable, predicted, -np.inf),
        predicted_cost=expected_cost,
        measured_gain=gains.by_action,
        measured_cost=gains.spent,
    )
    return _ScoreCalibration(
        predicted=float(np.nansum(inputs.policy.shares[rows] * predicted) / len(rows)),
        curve=qini_curve(values, experiment.cluster),
        deciles=gain_by_decile(values, experiment.cluster),
    )
