"""What a policy earns, measured on a randomized experiment.

Each row gets a doubly robust score for each arm: the model's out-of-fold prediction, plus, for the
arm that it received, its residual over its propensity. A policy's value is the mean score of the
arms that it would give, less the control's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from earmark._base.arrays import Bools, Floats, Ints
from earmark._base.errors import InputError, some
from earmark._base.tolerances import DUST
from earmark._experiments.checking.balance import imbalance
from earmark._experiments.checking.design import check_design, suspect_warning
from earmark._experiments.checking.money import forgotten_money_warnings
from earmark._experiments.fitting.cross_fit import cross_fit
from earmark._experiments.fitting.design import Design, Rows
from earmark._experiments.intervals import FEW_EVENTS, Mean, events, mean_of
from earmark._experiments.measuring import alternatives, curves
from earmark._experiments.measuring.evaluation import Evaluation
from earmark._experiments.measuring.policy import Policy, read_policy
from earmark._experiments.measuring.scores import Scores, read_scores, with_noted_design
from earmark._experiments.reading.columns import typed
from earmark._experiments.reading.experiment import Experiment, read_experiment
from earmark._experiments.reading.money import Money, StatedMoney
from earmark._experiments.reading.roles import Roles, as_list
from earmark._tables.columns import require_columns
from earmark._tables.read import read_table
from earmark._tables.table import Table

_MANY_ROWS = 10 * FEW_EVENTS  # with fewer, little freedom is no surprise


def measure(
    experiment: Any,
    *,
    policy: Any,
    scores: Any,
    roles: Roles,
    control: str | float,
    features: list[str],
    model: Any,
    stated: StatedMoney,
    seed: int,
) -> Evaluation:
    warnings: list[str] = []
    table = read_table(experiment, "experiment", [*roles.columns, *features], warnings)
    scored = table if scores is None else read_table(scores, "scores", as_list(roles.id), warnings)
    require_columns([*roles.columns, *features], table.header, table.name)
    roles = with_noted_design(roles, scored, table, warnings)
    roles.check_features(table, features)
    whole = read_experiment(table, roles, control, warnings)
    money = Money.of(stated, whole.actions, warnings)
    if suspects := check_design(table, whole, roles, features, money, warnings):
        warnings.append(suspect_warning(suspects))

    given = read_policy(policy, table, whole.arms, roles, warnings)
    promises = read_scores(scored, table, roles, whole.arms, warnings)
    rows = _measurable_rows(whole, given, promises, warnings)
    fold = whole.folds(seed)[rows]  # those of `estimate`, given the same seed
    data = whole.take(rows)
    shares = given.shares[rows]
    _warn_if_policy_predicts_arms(shares, data, warnings)

    design, x = _encoded(table, features, roles, warnings)
    x = x.take(rows)
    predicted = cross_fit(model, design, x, data, seed, with_whole=False).out_of_fold
    margins, cost = (values[rows] for values in money.read(table))
    spent = cost + _paid_over_control(model, design, x, data, seed)
    gain = margins * data.robust_effects(predicted) - spent

    is_held_out = promises.is_held_out is not None
    fold_error = 0.0 if is_held_out else _between_folds(shares, gain, fold)
    least_error = _least_error(margins * shares, data, predicted, warnings)
    by_row = (shares * gain).sum(axis=1)
    measured = mean_of(by_row, data.cluster, extra_error=fold_error, least_error=least_error)
    if not least_error:
        _warn_if_it_rests_on_few(measured, data, warnings)
    tried = data.tried()
    compared = alternatives.compare(shares, gain, tried, data, fold_error, warnings)

    promised = curve = deciles = None
    if promises.uplift is not None:
        uplift = promises.uplift[rows]
        if promises.cost is not None and data.paid is not None:
            expected_cost = promises.cost[rows]
        else:
            expected_cost = cost + (spent - cost).mean(axis=0)
        promise = margins * uplift - expected_cost
        if promises.profit is not None:
            warnings += forgotten_money_warnings(stated, uplift, promises.profit[rows], promise)
        promised = float(np.nansum(shares * promise) / len(data))
        measurable = np.where(tried[:, 1:] & ~np.isnan(promise), promise, -np.inf)
        offers = curves.Offers(promise=measurable, cost=expected_cost, gain=gain, spent=spent)
        curve, deciles = curves.by_score(offers, data.cluster)
    return Evaluation(
        value=measured.value,
        std_error=measured.error,
        interval=(measured.low, measured.high),
        predicted=promised,
        customers=len(data),
        held_out=is_held_out,
        comparisons=alternatives.comparison_table(measured, len(data), compared),
        warnings=warnings,
        curve=curve,
        deciles=deciles,
    )


def _encoded(
    table: Table, features: list[str], roles: Roles, warnings: list[str]
) -> tuple[Design, Rows]:
    """What the outcome's model sees: the features and the strata."""
    names = list(dict.fromkeys([*features, *roles.strata]))
    inputs = typed(table.only(names), numbers=features, keep=roles.strata)
    design = Design.of(inputs, names, warnings)
    return design, design.encode(inputs)


def _paid_over_control(
    model: Any, design: Design, x: Rows, data: Experiment, seed: int
) -> Floats | float:
    """Rows x actions, doubly robust like the gain."""
    if data.paid is None:
        return 0.0
    payments = replace(data, outcome=data.paid)
    # The user's own estimator may suit the outcome alone, as a classifier does.
    ours = model if isinstance(model, str) else "lasso"
    expected = cross_fit(ours, design, x, payments, seed, with_whole=False).out_of_fold
    return payments.robust_effects(expected)


def _measurable_rows(
    whole: Experiment, policy: Policy, scores: Scores, warnings: list[str]
) -> Ints:
    """In strata that ran the control and every action that the policy gives there."""
    is_usable = policy.covers if scores.is_held_out is None else policy.covers & scores.is_held_out
    if not is_usable.any():
        raise InputError("no rows can be measured: none of the policy's rows was held out")
    rows = np.flatnonzero(is_usable)
    data = whole.take(rows)
    is_needed: Bools = np.c_[np.ones(len(rows), bool), policy.shares[rows] > DUST]
    is_untried = is_needed & ~data.tried()
    is_lost = np.isin(data.blocks, data.blocks[is_untried.any(axis=1)])
    missing = some(repr(data.arms[arm]) for arm in np.flatnonzero(is_untried.any(axis=0)))
    if is_lost.all():
        raise InputError(f"no rows can be measured: the experiment never tried {missing} on them")
    if is_lost.any():
        warnings.append(f"{is_lost.sum():,} rows are left out: their strata never tried {missing}")
    return rows[~is_lost]


def _warn_if_policy_predicts_arms(shares: Floats, data: Experiment, warnings: list[str]) -> None:
    if imbalance(shares, data).is_real:
        warnings.append(
            "the policy predicts which arm a row got, so the arms' shares were not the same for "
            "everyone and the result is wrong; give `strata` or `propensity`, or for a list that "
            "Earmark made with a holdout, `sent`"
        )


def _warn_if_it_rests_on_few(measured: Mean, data: Experiment, warnings: list[str]) -> None:
    if measured.freedom < FEW_EVENTS and len(data) > _MANY_ROWS:
        few = "outcomes" if data.cluster is None else "clusters"
        warnings.append(f"the result rests on a few large {few}, so its interval may be too narrow")


def _least_error(worth: Floats, data: Experiment, predicted: Floats, warnings: list[str]) -> float:
    """With few buyers, the rows that count look calmer than they are: use everyone's variance.

    `worth` is rows x actions: what a unit of outcome counts for.
    """
    by_arm = np.c_[worth.sum(axis=1), worth]
    of_own_arm = data.of_own_arm(by_arm)
    thin = []
    for arm in np.flatnonzero(by_arm.any(axis=0)):
        outcomes = data.outcome[(of_own_arm != 0) & (data.arm == arm)]
        if (count := events(outcomes)) < FEW_EVENTS:
            thin.append(
                f"{len(outcomes):,} got {data.arms[arm]!r}, {count} with an outcome unlike the rest"
            )
    if not thin:
        return 0.0
    warnings.append(
        f"too little evidence: of the rows that the policy contacts, {'; '.join(thin)}. "
        "The interval is widened, and may still be too narrow"
    )
    variance = np.mean((data.outcome - data.of_own_arm(predicted)) ** 2)
    return float(np.sqrt(variance * np.sum((of_own_arm / data.chance) ** 2)) / len(data))


def _between_folds(shares: Floats, gain: Floats, fold: Ints) -> float:
    """The part of the value that comes from folds getting different volumes.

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
