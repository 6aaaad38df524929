"""From a randomized experiment to each action's predicted gain for each customer."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.forks import fork_safe
from earmark._experiments import provenance, targeting
from earmark._experiments.checks import check_design, suspect_warning
from earmark._experiments.columns import default_features, typed
from earmark._experiments.experiment import Experiment, Roles, as_list, files_of, read_experiment
from earmark._experiments.features import Design, Rows
from earmark._experiments.models import cross_fit
from earmark._experiments.money import Amount, Costs, Money
from earmark._experiments.predictors import Forest, Linear, predict
from earmark._experiments.provenance import FITTED, HELD_OUT, HOLDOUT, NEW, NOTE, OUT_OF_FOLD
from earmark._experiments.scorer import Scorer, refuse_taken, score_names, with_scores
from earmark._tables.columns import require_columns
from earmark._tables.identity import keys, resemble
from earmark._tables.publishing import staged_file
from earmark._tables.read import read_table
from earmark._tables.source import as_path
from earmark._tables.table import Table
from earmark._tables.write import check_table_name, write_frame


@dataclass(frozen=True)
class Estimate:
    """Scores, and the model that made them.

    Attributes:
        scores: The input plus `uplift_{action}`, and `profit_{action}` given a margin or costs.
        actions: The arms but the control.
        features: The columns that the model used.
        warnings: What was guessed, or looks wrong.
        targeting: Whether the experiment shows that targeting beats no targeting, in words.
        drivers: Each feature's share in the differences between customers, largest first.
    """

    scores: pl.DataFrame
    actions: list[str]
    features: list[str]
    warnings: list[str]
    _inputs: Sequence[Path] = ()
    targeting: str = ""
    drivers: dict[str, float] = field(default_factory=dict)
    _scorer: Scorer | None = field(default=None, repr=False)

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write the scores to the file `out`: Parquet, CSV, TSV or Arrow, by its suffix."""
        check_table_name(Path(out))
        with staged_file(out, self._inputs) as stage:
            write_frame(self.scores, stage)

    def save(self, out: str | os.PathLike[str]) -> None:
        """Write the fitted model to the file `out`, as JSON, for `score`."""
        if self._scorer is None:
            raise InputError("only Earmark's own models can be saved, not a scikit-learn estimator")
        with staged_file(out, self._inputs) as stage:
            stage.write_text(self._scorer.text(), encoding="utf-8")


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
    """
    if holdout is not None and not (isinstance(holdout, float | np.floating) and 0 < holdout < 1):
        raise InputError(f"`holdout` is a share between 0 and 1, not {holdout}")
    if holdout and customers is not None:
        raise InputError(
            "`holdout` marks the experiment's own rows, so it cannot go with `customers`"
        )
    warnings: list[str] = []
    named, roles = (
        as_list(features),
        Roles(treatment, outcome, cluster, id, propensity, as_list(strata), spelling or {}),
    )
    table = read_table(experiment, "experiment", [*roles.columns, *named], warnings)
    require_columns([*roles.columns, *named], table.header, table.name)
    labels = [name for name in (treatment, cluster, id) if name]
    table = target = typed(table, [outcome, *(table.header if features is None else named)], labels)
    data = _comparable(read_experiment(table, roles, control, warnings), warnings)
    priced = margin is not None or costs is not None
    money = Money.of(margin, costs, data.actions, warnings) if priced else None
    if customers is not None:
        target = read_table(customers, "customers", named, warnings)
    if features is None:
        named = [
            c for c in default_features(table, [*roles.columns, HOLDOUT, NOTE]) if target.has(c)
        ]
    roles.check_features(table, named)
    require_columns([*named, *(money.columns if money else ())], target.header, target.name)
    refuse_taken(target, [*score_names(data.actions, money), *[HOLDOUT] * bool(holdout)])
    suspects = check_design(table, data, roles, named, warnings)
    if features is None:
        warnings.insert(0, _default_warning(named, suspects))
    elif suspects:
        warnings.append(suspect_warning(suspects))

    design = Design.of(table, named, warnings)
    x, marked = design.encode(table), data.shuffle(seed + 1) < (holdout or 0)
    if holdout and not marked.any():
        raise InputError(f"a `holdout` of {holdout} leaves no row to measure on")
    seen, taught = (x.take(~marked), data.take(~marked)) if holdout else (x, data)
    predicted, predictor = cross_fit(model, design, seen, taught, seed, whole=True)
    drivers = targeting.drivers(predictor, design, seen)
    verdict = targeting.verdict(predicted, taught, taught.folds(seed), drivers)
    if customers is not None:
        target = typed(target, [f.name for f in design.numbers if f.kind == "number"], labels)
        new = design.encode(target, warnings)
        predicted, marked = (
            predict(predictor, design, new),
            _fitted_on(target, new, table, x, roles),
        )
    elif holdout:
        both = np.empty((len(table), len(data.arms)))
        both[~marked], both[marked] = predicted, predict(predictor, design, x.take(marked))
        predicted = both

    scores = with_scores(target, predicted, data.actions, money)
    scores = scores.with_columns(pl.Series(HOLDOUT, marked)) if holdout else scores
    if customers is None:
        kinds, plain = (OUT_OF_FOLD, HELD_OUT), not (cluster or propensity or roles.strata)
    else:
        kinds, plain = (NEW, FITTED), not marked.any()
    if not plain or target.has(HOLDOUT):
        refuse_taken(target, [NOTE])
        scores = scores.with_columns(provenance.note(roles, kinds, marked))
    scorer = None
    if isinstance(predictor, Linear | Forest):
        scorer = Scorer(data.actions, design.features, predictor, money, labels, verdict, drivers)
    inputs = files_of(experiment, customers)
    return Estimate(scores, data.actions, named, warnings, inputs, verdict, drivers, scorer)


@fork_safe
def score(model: str | os.PathLike[str], customers: Any) -> Estimate:
    """Score customers with a saved model, without the experiment.

    Args:
        model: The file that `Estimate.save` or `earmark estimate --save` wrote.
        customers: A table with the model's features, and any columns of margin or costs.
    """
    scorer, warnings = Scorer.load(as_path(model)), list[str]()
    design, names = Design(scorer.features), [feature.name for feature in scorer.features]
    table = read_table(customers, "customers", names, warnings)
    require_columns(names, table.header, table.name)
    refuse_taken(table, score_names(scorer.actions, scorer.money))
    table = typed(table, [f.name for f in design.numbers if f.kind == "number"], scorer.labels)
    predicted = predict(scorer.predictor, design, design.encode(table, warnings))
    scores, inputs = (
        with_scores(table, predicted, scorer.actions, scorer.money),
        files_of(model, customers),
    )
    return Estimate(
        scores, scorer.actions, names, warnings, inputs, scorer.targeting, scorer.drivers, scorer
    )


def _comparable(data: Experiment, warnings: list[str]) -> Experiment:
    """Where an arm ran in some strata only, measure outcomes from each stratum's control."""
    if (tried := data.tried()).all():
        return data
    missing = some(repr(data.arms[a]) for a in np.flatnonzero(~tried.all(axis=0)))
    warnings.append(
        f"{(~tried.all(axis=1)).sum():,} rows could not get {missing}, so their scores for it "
        "rest on other rows"
    )
    blocks, control = data.blocks, data.weight * (data.arm == 0)
    size = np.bincount(blocks, control)
    levels = np.bincount(blocks, control * data.outcome) / np.where(size > 0, size, np.inf)
    overall = control @ data.outcome / control.sum()
    return replace(data, outcome=data.outcome - np.where(size > 0, levels - overall, 0.0)[blocks])


def _fitted_on(target: Table, new: Rows, table: Table, x: Rows, roles: Roles) -> Array:
    """Which customers are rows of the experiment: by id, or by features that tell rows apart."""
    if roles.id and target.has(roles.id):
        # A look-alike counts as the same: to call a row new that is not would overstate a gain.
        spelling = roles.spelling_of(roles.id)
        ours = target.labels(roles.id)
        theirs = table.labels(roles.id)
        if spelling.strictness == "exact":
            return keys(ours).is_in(keys(theirs).implode()).fill_null(False).to_numpy()
        return resemble(ours, theirs, spelling).fill_null(False).to_numpy()
    if target.has(roles.treatment) and target.has(roles.outcome) and len(target) == len(table):
        return np.ones(len(target), bool)
    if x.numbers.size:
        own, theirs = (pl.DataFrame(np.nan_to_num(rows.numbers)).hash_rows() for rows in (x, new))
        found = theirs.is_in(own.implode()).to_numpy()
        if own.n_unique() > 0.99 * len(own) and found.mean() > 0.1:
            return found
    return np.zeros(len(target), bool)


def _default_warning(names: list[str], suspects: list[str]) -> str:
    differ = f" These differ between the arms, so check them first: {some(suspects)}."
    return (
        f"no features were named, so these columns were used: {some(names, 100) or 'none'}. "
        "Anything measured after the treatment must be left out, or the scores are wrong."
    ) + differ * bool(suspects)
