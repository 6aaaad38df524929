"""From a randomized experiment to each action's predicted gain for each customer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import polars as pl

from earmark._base.arrays import Bools
from earmark._base.errors import InputError, some
from earmark._base.forks import fork_safe
from earmark._base.notices import issues_warnings
from earmark._data import provenance
from earmark._data.provenance import (
    FITTED,
    HELD_OUT,
    HOLDOUT,
    NEW,
    NOTE,
    OUT_OF_FOLD,
)
from earmark._experiments.checking.design import check_design, suspect_warning
from earmark._experiments.fitting import payments, targeting
from earmark._experiments.fitting.cross_fit import cross_fit
from earmark._experiments.fitting.design import Design, Rows
from earmark._experiments.fitting.payments import Payments
from earmark._experiments.fitting.predictors import Forest, Linear, Predictor
from earmark._experiments.fitting.scorer import (
    Predicted,
    Scorer,
    predict_all,
    refuse_taken,
    score_names,
    with_scores,
)
from earmark._experiments.reading.columns import default_features, typed
from earmark._experiments.reading.experiment import CONTROL, Experiment, read_experiment
from earmark._experiments.reading.money import Amount, Costs, Money, StatedMoney
from earmark._experiments.reading.roles import Roles, as_list
from earmark._experiments.scored import Estimate, files_of
from earmark._tables.columns import require_columns
from earmark._tables.identity import keys, resemble
from earmark._tables.read import read_table
from earmark._tables.table import Table

_MOST_NAMED = 100  # features, in the warning that lists them
# Without ids, customers are known for rows of the experiment if their numbers tell nearly all of
# those apart, and more than a few match.
_NEARLY_ALL = 0.99
_MORE_THAN_A_FEW = 0.1


@issues_warnings
@fork_safe
def estimate(
    experiment: Any,
    *,
    treatment: str,
    control: str | float,
    outcome: str,
    features: Sequence[str] | None = None,
    customers: Any = None,
    model: Any = "auto",
    margin: Amount | None = None,
    costs: Costs = None,
    holdout: float | None = None,
    cluster: str | None = None,
    id: str | None = None,
    seed: int = 0,
    propensity: str | None = None,
    strata: str | Sequence[str] | None = None,
    spelling: Mapping[str, Literal["exact", "loose"]] | None = None,
    paid: str | None = None,
) -> Estimate:
    """Score the experiment's own rows out of fold, or else `customers`.

    Args:
        experiment: A table with one row for each customer in a randomized experiment.
        treatment: The column that names each row's arm.
        control: The label of the arm that got no action.
        outcome: The column to improve: numbers, or yes and no.
        features: Columns known before the treatment. By default, all others but ids.
        customers: A table to score instead.
        model: "auto", "lasso" (one for each arm), "interactions" (a single Lasso), "boosting",
            or a scikit-learn estimator.
        margin: The profit on a unit of outcome: a number or a column.
        costs: Of a contact: a number, a column, "cost_{action}", or one of those by action.
        holdout: A share of the rows that no model sees, for `evaluate` to measure on.
        cluster: The column of units that were randomized together.
        id: The column of customer ids.
        seed: Of the folds.
        propensity: The column with each row's chance of the arm that it got.
        strata: The columns within which the arms' shares were constant.
        spelling: By column, "exact" if labels that resemble each other are different ones, or
            "loose" if they are the same.
        paid: The column with what each row turned out to cost, such as a voucher if it was
            redeemed. It is predicted for each action, and added to `costs` in `cost_{action}`.
    """
    _check_holdout(holdout, customers)
    warnings: list[str] = []
    roles = Roles(
        treatment=treatment,
        outcome=outcome,
        cluster=cluster,
        id=id,
        propensity=propensity,
        strata=as_list(strata),
        paid=paid,
        spelling=spelling or {},
    )
    named = None if features is None else as_list(features)
    table = _read_typed(experiment, roles, named, warnings)
    data = _comparable(read_experiment(table, roles, control, warnings), warnings)
    money = None
    if margin is not None or costs is not None or paid:
        money = Money.of(StatedMoney(margin, costs), data.actions, warnings)

    target = table
    if customers is not None:
        target = read_table(customers, "customers", named or [], warnings)
    used = _usable_in_both(table, target, roles) if named is None else named
    roles.check_features(table, used)
    require_columns([*used, *(money.columns if money else ())], target.header, target.name)
    refuse_taken(target, score_names(data.actions, money, with_cost=bool(paid)))
    if holdout:
        refuse_taken(target, [HOLDOUT])

    suspects = check_design(table, data, roles, used, money, warnings)
    if named is None:
        warnings.insert(0, _default_warning(used, suspects))
    elif suspects:
        warnings.append(suspect_warning(suspects))

    design = Design.of(table, used, warnings)
    fit = _fit(model, design, design.encode(table), data, paid, holdout, seed)
    if customers is None:
        scores = _with_own_scores(table, fit, roles, money)
    else:
        scores = _with_new_scores(target, table, fit, roles, money, warnings)
    return Estimate(
        scores=scores,
        actions=data.actions,
        features=used,
        warnings=warnings,
        targeting=fit.verdict,
        drivers=fit.drivers,
        _inputs=files_of(experiment, customers),
        _scorer=_to_save(fit, roles, money),
    )


def _check_holdout(holdout: object, customers: Any) -> None:
    if holdout is not None and not (isinstance(holdout, float | np.floating) and 0 < holdout < 1):
        raise InputError(f"`holdout` is a share between 0 and 1, not {holdout}")
    if holdout and customers is not None:
        raise InputError(
            "`holdout` marks the experiment's own rows, so it cannot go with `customers`"
        )


def _read_typed(
    experiment: Any, roles: Roles, features: list[str] | None, warnings: list[str]
) -> Table:
    needed = [*roles.columns, *(features or ())]
    table = read_table(experiment, "experiment", needed, warnings)
    require_columns(needed, table.header, table.name)
    numbers = [
        roles.outcome,
        *as_list(roles.paid),
        *(table.header if features is None else features),
    ]
    return typed(table, numbers, keep=roles.label_columns)


def _comparable(data: Experiment, warnings: list[str]) -> Experiment:
    """Where an arm ran in some strata only, measure outcomes from each stratum's control."""
    tried = data.tried()
    if tried.all():
        return data
    missing = some(repr(data.arms[arm]) for arm in np.flatnonzero(~tried.all(axis=0)))
    warnings.append(
        f"{(~tried.all(axis=1)).sum():,} rows could not get {missing}, so their scores for it "
        "rest on other rows"
    )
    weight = np.where(data.arm == CONTROL, data.weight, 0.0)
    size = np.bincount(data.blocks, weight)
    level = np.bincount(data.blocks, weight * data.outcome) / np.where(size > 0, size, np.inf)
    above_the_rest = np.where(size > 0, level - weight @ data.outcome / weight.sum(), 0.0)
    return replace(data, outcome=data.outcome - above_the_rest[data.blocks])


def _usable_in_both(table: Table, target: Table, roles: Roles) -> list[str]:
    usable = default_features(table, taken=[*roles.columns, HOLDOUT, NOTE])
    return [name for name in usable if target.has(name)]


def _default_warning(names: list[str], suspects: list[str]) -> str:
    warning = (
        "no features were named, so these columns were used: "
        f"{some(names, _MOST_NAMED) or 'none'}. Anything measured after the treatment must be "
        "left out, or the scores are wrong."
    )
    if suspects:
        warning += f" These differ between the arms, so check them first: {some(suspects)}."
    return warning


@dataclass(frozen=True)
class _Fit:
    actions: list[str]
    design: Design
    x: Rows  # all of the experiment's
    is_held_out: Bools
    out_of_fold: Predicted  # for the other rows
    predictor: Predictor  # fitted on all of those, like the next
    payments: Payments | None
    drivers: dict[str, float]
    verdict: str

    def predicted(self, x: Rows) -> Predicted:
        return predict_all(self.predictor, self.payments, self.design, x)


def _fit(
    model: Any,
    design: Design,
    x: Rows,
    data: Experiment,
    paid: str | None,
    holdout: float | None,
    seed: int,
) -> _Fit:
    is_held_out = np.zeros(len(data), bool)
    seen = x
    if holdout:
        is_held_out = data.shuffle(seed + 1) < holdout
        if not is_held_out.any():
            raise InputError(f"a `holdout` of {holdout} leaves no row to measure on")
        seen = x.take(~is_held_out)
        data = data.take(~is_held_out)
    out_of_fold, predictor = cross_fit(model, design, seen, data, seed, with_whole=True)
    assert predictor is not None
    drivers = targeting.drivers(predictor, design, seen)
    of_payments = None
    costs = None
    if paid:
        of_payments, costs = payments.fit(paid, design, seen, data, seed)
    return _Fit(
        actions=data.actions,
        design=design,
        x=x,
        is_held_out=is_held_out,
        out_of_fold=Predicted(out_of_fold, costs),
        predictor=predictor,
        payments=of_payments,
        drivers=drivers,
        verdict=targeting.verdict(out_of_fold, data, data.folds(seed), drivers),
    )


def _with_own_scores(table: Table, fit: _Fit, roles: Roles, money: Money | None) -> pl.DataFrame:
    held = fit.is_held_out
    if held.any():
        predicted = fit.predicted(fit.x)
        for of_all, of_seen in zip(predicted, fit.out_of_fold, strict=True):
            if of_all is not None:
                of_all[~held] = of_seen
        scores = with_scores(table, predicted, fit.actions, money)
        scores = scores.with_columns(pl.Series(HOLDOUT, held))
    else:
        scores = with_scores(table, fit.out_of_fold, fit.actions, money)
    if roles.to_note or table.has(HOLDOUT):
        refuse_taken(table, [NOTE])
        return scores.with_columns(provenance.note(roles.to_note, (OUT_OF_FOLD, HELD_OUT), held))
    return scores


def _with_new_scores(
    customers: Table,
    experiment: Table,
    fit: _Fit,
    roles: Roles,
    money: Money | None,
    warnings: list[str],
) -> pl.DataFrame:
    customers = typed(customers, numbers=fit.design.number_columns, keep=roles.label_columns)
    x = fit.design.encode(customers, warnings)
    was_fitted = _are_in_experiment(customers, x, experiment, fit.x, roles)
    scores = with_scores(customers, fit.predicted(x), fit.actions, money)
    if was_fitted.any() or roles.paid or customers.has(HOLDOUT):
        refuse_taken(customers, [NOTE])
        return scores.with_columns(provenance.note(roles.to_note, (NEW, FITTED), was_fitted))
    return scores


def _are_in_experiment(
    customers: Table, customers_x: Rows, experiment: Table, experiment_x: Rows, roles: Roles
) -> Bools:
    """By id, or by features that tell rows apart."""
    if roles.id and customers.has(roles.id):
        # A look-alike counts as the same: to call a row new that is not would overstate a gain.
        spelling = roles.spelling_of(roles.id)
        ids = customers.labels(roles.id)
        known = experiment.labels(roles.id)
        if spelling.strictness == "exact":
            return keys(ids).is_in(keys(known).implode()).fill_null(False).to_numpy()
        return resemble(ids, known, spelling).fill_null(False).to_numpy()
    has_results = customers.has(roles.treatment) and customers.has(roles.outcome)
    if has_results and len(customers) == len(experiment):
        return np.ones(len(customers), bool)
    if experiment_x.numbers.size:
        known = _row_hashes(experiment_x)
        is_known = _row_hashes(customers_x).is_in(known.implode()).to_numpy()
        if known.n_unique() > _NEARLY_ALL * len(known) and is_known.mean() > _MORE_THAN_A_FEW:
            return is_known
    return np.zeros(len(customers), bool)


def _row_hashes(x: Rows) -> pl.Series:
    return pl.DataFrame(np.nan_to_num(x.numbers)).hash_rows()


def _to_save(fit: _Fit, roles: Roles, money: Money | None) -> Scorer | None:
    if not isinstance(fit.predictor, Linear | Forest):
        return None
    return Scorer(
        actions=fit.actions,
        features=fit.design.features,
        predictor=fit.predictor,
        money=money,
        labels=roles.label_columns,
        targeting=fit.verdict,
        drivers=fit.drivers,
        payments=fit.payments,
    )
