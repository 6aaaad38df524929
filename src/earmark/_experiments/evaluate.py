"""What a policy earns, measured on a randomized experiment.

Each row gets a doubly robust score for each arm: the model's out-of-fold prediction, plus, for the
arm that it received, its residual over its propensity. A policy's value is the mean score of the
arms that it would give, less the control's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import stats

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.forks import fork_safe
from earmark._experiments import matching
from earmark._experiments.estimate import check_features
from earmark._experiments.experiment import (
    HOLDOUT,
    Experiment,
    action_costs,
    as_list,
    codes,
    read_experiment,
)
from earmark._experiments.features import Design, typed
from earmark._experiments.models import OutcomeModel
from earmark._tables.read import read_table
from earmark._tables.table import Table, require_columns

_COLUMNS = (
    "alternative",
    "value",
    "std_error",
    "advantage",
    "advantage_std_error",
    "low",
    "high",
    "customers",
)


@dataclass(frozen=True)
class Evaluation:
    """The policy's gain over control per customer, with a 95% interval.

    `comparisons` has a row for each alternative: its own `value` and `std_error`, and the policy's
    `advantage` over it, with that paired difference's error and interval. `customers` is
    lower for an action that some strata did not try.
    """

    value: float
    std_error: float
    interval: tuple[float, float]
    predicted: float | None  # what the scores promised for the same rows
    customers: int
    held_out: bool
    comparisons: pl.DataFrame
    warnings: list[str]

    @property
    def summary(self) -> dict[str, Any]:
        return vars(self) | {
            "interval": list(self.interval),
            "comparisons": self.comparisons.to_dicts(),
        }


@fork_safe
def evaluate(
    experiment: Any,
    *,
    policy: Any,
    treatment: str,
    control: str | float,
    outcome: str,
    features: Sequence[str] | None = None,
    scores: Any = None,
    model: Any = "lasso",
    margin: float = 1.0,
    costs: float | Mapping[str, float] | None = None,
    propensity: str | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    id: str | None = None,
    seed: int = 0,
) -> Evaluation:
    """Measure a policy or an assignment. `features` only narrow the interval; none are needed.

    `scores` is the output of `estimate`, unless `experiment` already is. It supplies the predicted
    gain and the held-out rows. `propensity` names each row's probability of the arm that it
    received; `strata` names the columns within which the arms' shares were constant.
    """
    if propensity and strata:
        raise InputError("give `propensity` or `strata`, not both")
    warnings: list[str] = []
    named, blocks = as_list(features), as_list(strata)
    wanted = [*filter(None, [treatment, outcome, cluster, id, propensity]), *named, *blocks]
    table = read_table(experiment, "experiment", wanted, warnings)
    require_columns(wanted, table.header, table.name)
    check_features(table, named, treatment, outcome)
    data = read_experiment(table, treatment, control, outcome, cluster, warnings)
    cost = action_costs(costs, margin, data.actions)

    given = read_table(policy, "policy", [*data.actions, *filter(None, [id])], warnings)
    id = matching.policy_id(given, table, data.actions, id)
    row = matching.rows_of(given, table, id)
    shares, used = matching.arm_shares(given, table, data.arms, id)[row], row >= 0
    if not used.all():
        warnings.append(
            f"{(~used).sum():,} rows of {table.name} are not in the policy and are left out"
        )
    scored = table if scores is None else read_table(scores, "scores", as_list(id), warnings)
    uplift, held = _from_scores(scored, table, id, data.actions)
    if held is not None:
        used &= held
    elif uplift is not None:
        warnings.append(
            "the scores were fitted on these rows; `holdout` in estimate gives a cleaner test"
        )
    stratum = codes(table, blocks) if blocks else np.zeros(len(table), int)
    tried = _tried(data, stratum, used)
    used &= _measurable(tried, shares, stratum, used, data.arms, warnings)

    fold = data.folds(seed)[used]  # those of `estimate`, given the same seed
    data, shares, stratum, tried = data.take(used), shares[used], stratum[used], tried[used]
    chance = _given_chance(table, propensity)[used] if propensity else _arm_shares(data, stratum)
    inputs = typed(table.only(named + blocks), blocks)
    x = Design(inputs, list(dict.fromkeys(named + blocks)), warnings).matrix[used]
    robust = OutcomeModel(model, x, data, seed).out_of_fold()
    own = np.arange(len(robust)), data.arm
    robust[own] += (data.outcome - robust[own]) / chance
    gain = margin * (robust[:, 1:] - robust[:, :1]) - cost

    ours = (shares * gain).sum(axis=1)
    everyone = np.ones(len(ours), bool)
    echo = _between_folds(shares, gain, fold) if held is None else 0.0
    others = [("no action", np.zeros(len(ours)), everyone)]
    others += [
        (f"everyone gets {a}", gain[:, j], tried[:, j + 1]) for j, a in enumerate(data.actions)
    ]
    others += [("random list, same volumes", _random_list(shares, gain, tried), everyone)]
    comparisons = [
        (
            name,
            *_mean(other, data, rows)[:2],
            *_mean(ours - other, data, rows, echo),
            int(rows.sum()),
        )
        for name, other, rows in others
    ]
    value, error, low, high = _mean(ours, data, everyone, echo)
    promised = (
        None
        if uplift is None
        else float(np.nansum(shares * (margin * uplift[used] - cost)) / len(ours))
    )
    table_out = pl.DataFrame(comparisons, _COLUMNS, orient="row")
    return Evaluation(
        value, error, (low, high), promised, len(ours), held is not None, table_out, warnings
    )


def _from_scores(
    scored: Table, table: Table, id: str | None, actions: list[str]
) -> tuple[Array | None, Array | None]:
    """By row of the experiment: the predicted uplifts, and whether the row was held out."""
    row = np.arange(len(table)) if scored is table else matching.rows_of(scored, table, id)
    names = [f"uplift_{action}" for action in actions]
    if scored is not table:
        require_columns(names, scored.header, scored.name)
    if not all(scored.has(name) for name in names):
        return None, None
    uplift = np.column_stack([scored.numbers(name).to_numpy() for name in names])[row]
    uplift[row < 0] = np.nan
    if not scored.has(HOLDOUT):
        return uplift, None
    return uplift, (scored.numbers(HOLDOUT, yes_no=True).to_numpy()[row] == 1) | (row < 0)


def _tried(data: Experiment, stratum: Array, used: Array) -> Array:
    """Rows x arms: whether the arm ran in the row's stratum."""
    tried = np.zeros((stratum.max() + 1, len(data.arms)), bool)
    tried[stratum[used], data.arm[used]] = True
    return tried[stratum]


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


def _arm_shares(data: Experiment, stratum: Array) -> Array:
    both = stratum * len(data.arms) + data.arm
    return np.bincount(both)[both] / np.bincount(stratum)[stratum]


def _given_chance(table: Table, column: str) -> Array:
    chance = table.refuse_blanks(table.numbers(column), column).to_numpy()
    if (bad := (chance <= 0) | (chance > 1)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, column)}: {chance[row]:g} is not a probability above 0"
        )
    return chance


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


def _mean(
    values: Array, data: Experiment, rows: Array, extra_error: float = 0.0
) -> tuple[float, float, float, float]:
    """The mean over some rows, its standard error, and a 95% interval."""
    values, mean = values[rows], float(values[rows].mean())
    sums: Array = values - mean
    if data.cluster is not None:
        sums = np.bincount(np.unique(data.cluster[rows], return_inverse=True)[1], sums)
    error = float(np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1)) / len(values))
    error = float(np.hypot(error, extra_error))
    reach = float(stats.t.ppf(0.975, len(sums) - 1)) * error
    return mean, error, mean - reach, mean + reach
