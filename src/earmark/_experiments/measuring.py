"""What a policy earns, measured on a randomized experiment.

Each row gets a doubly robust score for each arm: the model's out-of-fold prediction, plus, for the
arm that it received, its residual over its propensity. A policy's value is the mean score of the
arms that it would give, less the control's.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._experiments import curves, matching, provenance
from earmark._experiments.checks import check_design, imbalance, suspect_warning
from earmark._experiments.columns import typed
from earmark._experiments.evaluation import Evaluation, comparison_table
from earmark._experiments.experiment import Experiment, Roles, as_list, read_experiment
from earmark._experiments.features import Design
from earmark._experiments.intervals import FEW_EVENTS, Mean, events, mean_of
from earmark._experiments.models import cross_fit
from earmark._experiments.money import Money
from earmark._tables.columns import require_columns
from earmark._tables.read import read_table
from earmark._tables.table import Table


class _Scores(NamedTuple):
    """By row of the experiment."""

    uplift: Array | None
    held: Array | None


def measure(
    experiment: Any,
    policy: Any,
    scores: Any,
    roles: Roles,
    control: Any,
    features: list[str],
    model: Any,
    prices: tuple[Any, Any],
    seed: int,
) -> Evaluation:
    warnings: list[str] = []
    table = read_table(experiment, "experiment", [*roles.columns, *features], warnings)
    scored = table if scores is None else read_table(scores, "scores", as_list(roles.id), warnings)
    require_columns([*roles.columns, *features], table.header, table.name)
    roles = _as_scored(roles, scored, table, warnings)
    roles.check_features(table, features)
    data = read_experiment(table, roles, control, warnings)
    money = Money.of(*prices, data.actions, warnings)
    if suspects := check_design(table, data, roles, features, warnings):
        warnings.append(suspect_warning(suspects))

    shares, used = _policy(policy, table, data, roles, warnings)
    uplift, held = _from_scores(scored, table, roles, data, warnings)
    used &= True if held is None else held
    if not used.any():
        raise InputError("no rows can be measured: none of the policy's rows was held out")
    tried = np.zeros(shares.shape[:1] + (len(data.arms),), bool)
    tried[used] = data.take(used).tried()
    used &= _measurable(tried, shares, data.blocks, used, data.arms, warnings)

    fold = data.folds(seed)[used]  # those of `estimate`, given the same seed
    data, shares, tried = data.take(used), shares[used], tried[used]
    if imbalance(shares, data).real:
        warnings.append(
            "the policy predicts which arm a row got, so the arms' shares were not the same for "
            "everyone and the result is wrong; give `strata` or `propensity`, or for a list that "
            "Earmark made with a holdout, `sent`"
        )
    names = list(dict.fromkeys([*features, *roles.strata]))
    inputs = typed(table.only(names), features, roles.strata)
    design = Design.of(inputs, names, warnings)
    predicted = cross_fit(model, design, design.encode(inputs).take(used), data, seed)[0]
    margin, cost = (values[used] for values in money.read(table))
    gain = margin * data.robust(predicted) - cost

    ours = (shares * gain).sum(axis=1)
    echo = _between_folds(shares, gain, fold) if held is None else 0.0
    least = _least_error(margin * shares, data, predicted, warnings)
    found = mean_of(ours, data.cluster, echo, least)
    if not least and found.freedom < FEW_EVENTS and len(ours) > 10 * FEW_EVENTS:
        few = "outcomes" if data.cluster is None else "clusters"
        warnings.append(f"the result rests on a few large {few}, so its interval may be too narrow")
    compared = _compare(ours, shares, gain, tried, data, echo, warnings)
    evaluation = Evaluation(
        found.value,
        found.error,
        (found.low, found.high),
        None,
        len(ours),
        held is not None,
        comparison_table([("no action", mean_of(0 * ours, None), found, len(ours)), *compared]),
        warnings,
    )
    if uplift is None:
        return evaluation
    promise = margin * uplift[used] - cost
    open_to = np.where(tried[:, 1:] & ~np.isnan(promise), promise, -np.inf)
    curve, deciles = curves.by_score(open_to, gain, cost, data.cluster)
    promised = float(np.nansum(shares * promise) / len(ours))
    return replace(evaluation, predicted=promised, curve=curve, deciles=deciles)


def _as_scored(roles: Roles, scored: Table, table: Table, warnings: list[str]) -> Roles:
    """Take what is not given of the design from the scores' note."""
    for key, value in provenance.design_of(scored).items():
        given = roles.cluster if key == "cluster" else roles.strata or roles.propensity
        if key in ("cluster", "strata", "propensity") and not given:
            there = all(table.has(name) for name in as_list(value))
            roles = replace(roles, **{key: value}) if there else roles
            outcome = "so it is used here too" if there else f"which {table.name} lacks"
            warnings.append(f"the scores were made with `{key}` = {value!r}, {outcome}")
    return roles


def _policy(
    policy: Any, table: Table, data: Experiment, roles: Roles, warnings: list[str]
) -> tuple[Array, Array]:
    """Rows x actions, and the rows that the policy covers."""
    given = read_table(policy, "policy", [*data.actions, *as_list(roles.id)], warnings)
    require_columns(as_list(roles.id), given.header, given.name)
    wide = matching.widened(given, data.arms, roles.id)
    given = given if wide is None else wide
    id = matching.shared_id(given, table, data.arms, roles.id if wide is None else wide.header[0])
    row = matching.rows_of(given, table, id, roles, data.arms, warnings)
    shares = matching.arm_shares(given, table, data.arms, id)[row] * (row >= 0)[:, None]
    used = (row >= 0) | (wide is not None)  # a long list leaves out those who get nothing
    if not used.all():
        warnings.append(
            f"{(~used).sum():,} rows of {table.name} are not in the policy and are left out"
        )
    return shares, used


def _from_scores(
    scored: Table, table: Table, roles: Roles, data: Experiment, warnings: list[str]
) -> _Scores:
    row, names = np.arange(len(table)), [f"uplift_{action}" for action in data.actions]
    if scored is not table:
        require_columns(names, scored.header, scored.name)
        id = matching.shared_id(scored, table, data.arms, roles.id)
        row = matching.rows_of(scored, table, id, roles, data.arms, warnings)
    if not all(scored.has(name) for name in names):
        return _Scores(None, None)
    uplift = np.column_stack([scored.numbers(name).to_numpy() for name in names])[row]
    uplift[row < 0] = np.nan
    held = provenance.rows_noted(scored, provenance.HELD_OUT)
    if held is None and scored.has(provenance.HOLDOUT):
        held = scored.numbers(provenance.HOLDOUT, yes_no=True).to_numpy() == 1
    if held is not None and held.any():
        return _Scores(uplift, held[row] | (row < 0))
    fitted = provenance.rows_noted(scored, provenance.FITTED)
    if fitted is not None and fitted[row[row >= 0]].any():
        warnings.append(
            "the model saw these rows' own outcomes, so the gain is overstated and proves nothing; "
            "run estimate without `customers`, and with `holdout`"
        )
    else:
        warnings.append(
            "the scores were fitted on these rows; `holdout` in estimate gives a cleaner test"
        )
    return _Scores(uplift, None)


def _least_error(worth: Array, data: Experiment, predicted: Array, warnings: list[str]) -> float:
    """With few buyers, the rows that count look calmer than they are: use everyone's variance."""
    worth = np.c_[worth.sum(axis=1), worth]
    own, thin = np.arange(len(worth)), []
    counts = worth[own, data.arm] != 0
    for arm in np.flatnonzero(worth.any(axis=0)):
        outcomes = data.outcome[counts & (data.arm == arm)]
        if (found := events(outcomes)) < FEW_EVENTS:
            thin.append(
                f"{len(outcomes):,} got {data.arms[arm]!r}, {found} with an outcome unlike the rest"
            )
    if not thin:
        return 0.0
    warnings.append(
        f"too little evidence: of the rows that the policy contacts, {'; '.join(thin)}. "
        "The interval is widened, and may still be too narrow"
    )
    variance = np.mean((data.outcome - predicted[own, data.arm]) ** 2)
    return float(np.sqrt(variance * np.sum((worth[own, data.arm] / data.chance) ** 2)) / len(own))


def _compare(
    ours: Array,
    shares: Array,
    gain: Array,
    tried: Array,
    data: Experiment,
    echo: float,
    warnings: list[str],
) -> list[tuple[str, Mean, Mean, int]]:
    """Each alternative, its value, the policy's advantage and the rows that it covers."""
    others = [
        (f"everyone gets {a}", gain[:, j], tried[:, j + 1]) for j, a in enumerate(data.actions)
    ]
    everyone, found = np.ones(len(ours), bool), []
    others.append(("random list, same volumes", _random_list(shares, gain, tried), everyone))
    if not tried.all() and data.propensity is not None:
        others = [other for other in others[:-1] if other[2].all()]
        warnings.append(
            "some rows could get one arm only, so comparisons that need more are left out"
        )
    elif not tried.all():
        partial = [
            f"`{name}` covers {rows.sum():,} rows" for name, _, rows in others if not rows.all()
        ]
        warnings.append(
            f"not every stratum tried every arm: of {len(ours):,}, {'; '.join(partial)}, and the "
            "random list is drawn among rows that tried the same arms"
        )
    for name, other, rows in (other for other in others if other[2].any()):
        cluster = None if data.cluster is None else data.cluster[rows]
        advantage = mean_of((ours - other)[rows], cluster, echo)
        found.append((name, mean_of(other[rows], cluster), advantage, int(rows.sum())))
    return found


def _measurable(
    tried: Array, shares: Array, stratum: Array, used: Array, arms: list[str], warnings: list[str]
) -> Array:
    """Strata that ran the control and every action that the policy gives there."""
    untried = (np.c_[used, shares > 1e-9] & ~tried)[used]
    lost = np.isin(stratum, stratum[used][untried.any(axis=1)]) & used
    missing = some(repr(arms[a]) for a in np.flatnonzero(untried.any(axis=0)))
    if lost.sum() == used.sum():
        raise InputError(f"no rows can be measured: the experiment never tried {missing} on them")
    if lost.any():
        warnings.append(f"{lost.sum():,} rows are left out: their strata never tried {missing}")
    return ~lost


def _random_list(shares: Array, gain: Array, tried: Array) -> Array:
    """Shuffled among rows that tried the same arms.

    The second term has mean 0; it carries the sampling error of the volumes themselves.
    """
    values = np.empty(len(gain))
    kind = (
        np.zeros(len(gain), int)
        if tried.all()
        else np.unique(tried, axis=0, return_inverse=True)[1]
    )
    for k in range(kind.max() + 1):
        own, earned = shares[kind == k], gain[kind == k]
        volumes = own.mean(axis=0)
        values[kind == k] = earned @ volumes + (own - volumes) @ earned.mean(axis=0)
    return values


def _between_folds(shares: Array, gain: Array, fold: Array) -> float:
    """The part of the value that comes from folds getting different volumes.

    Out-of-fold scores make each fold's list depend on the other folds' outcomes, so folds err
    together. If the list follows the noise in one direction, the variance that this adds is about
    the square of this part. For a policy made from other data it is of order 1/n.
    """
    folds = (fold == k for k in np.unique(fold))
    volumes, gains = shares.mean(axis=0), gain.mean(axis=0)
    return sum(
        float(own.mean() * (shares[own].mean(axis=0) - volumes) @ (gain[own].mean(axis=0) - gains))
        for own in folds
    )
