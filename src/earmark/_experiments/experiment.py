"""An experiment's arms, outcomes and folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean
from earmark._base.limits import ARMS, require
from earmark._data.segments import rank_rows
from earmark._tables.labels import look_alikes, match, spell
from earmark._tables.source import TableFile, as_source
from earmark._tables.table import Table

FOLDS = 5
HOLDOUT = "holdout"


@dataclass(frozen=True)
class Experiment:
    arms: list[str]  # the control first
    arm: Array
    outcome: Array
    cluster: Array | None

    @property
    def actions(self) -> list[str]:
        return self.arms[1:]

    def take(self, rows: Array) -> "Experiment":
        cluster = (
            None if self.cluster is None else np.unique(self.cluster[rows], return_inverse=True)[1]
        )
        return Experiment(self.arms, self.arm[rows], self.outcome[rows], cluster)

    def shuffle(self, seed: int) -> Array:
        """A random rank in [0, 1) by row, spread evenly in each arm; a cluster shares one."""
        unit = np.arange(len(self.arm)) if self.cluster is None else self.cluster
        arm = np.zeros(unit.max() + 1, int)
        arm[unit] = self.arm
        rng, rank = np.random.default_rng(abs(seed)), np.zeros(len(arm))
        for a in range(len(self.arms)):
            members = np.flatnonzero(arm == a)
            rank[members] = (rng.permutation(len(members)) + 0.5) / max(len(members), 1)
        return rank[unit]

    def folds(self, seed: int) -> Array:
        fold = (self.shuffle(seed) * FOLDS).astype(np.int8)
        counts = np.bincount(self.arm * FOLDS + fold, minlength=len(self.arms) * FOLDS)
        for a in np.flatnonzero((counts.reshape(-1, FOLDS) == 0).any(axis=1)):
            units = "rows" if self.cluster is None else "clusters"
            raise InputError(f"arm {self.arms[a]!r} has too few {units}: it needs {FOLDS}")
        return fold


def read_experiment(
    table: Table,
    treatment: str,
    control: Any,
    outcome: str,
    cluster: str | None,
    warnings: list[str],
) -> Experiment:
    labels = table.refuse_blanks(table.labels(treatment), treatment).str.strip_chars()
    require(
        labels.n_unique(),
        ARMS + 1,
        f"column {treatment!r} has too many arms",
        "is it the treatment?",
    )
    arms = labels.unique().sort().to_list()
    warnings += look_alikes(pl.Series(treatment, arms), table.name)
    base = match([spell(control)], arms, numeric=True)[0]
    if base is None:
        hint = did_you_mean(spell(control), arms)
        raise InputError(f"{table.name}: no row has {treatment} = {spell(control)!r}; {hint}")
    if len(arms) < 2:
        raise InputError(f"{table.name}: column {treatment!r} has no arm but the control")
    arms = [base, *(arm for arm in arms if arm != base)]
    return Experiment(
        arms,
        labels.replace_strict(arms, range(len(arms)), return_dtype=pl.Int64).to_numpy(),
        table.refuse_blanks(table.numbers(outcome, yes_no=True), outcome).to_numpy(),
        None if cluster is None else codes(table, [cluster]),
    )


def codes(table: Table, columns: Sequence[str]) -> Array:
    return rank_rows(pl.DataFrame([table.refuse_blanks(table.labels(c), c) for c in columns]))


def action_costs(
    costs: float | Mapping[str, float] | None, margin: float, actions: list[str]
) -> Array:
    table = costs if isinstance(costs, Mapping) else dict.fromkeys(actions, costs or 0.0)
    names = [spell(name) for name in table]
    found = np.zeros(len(actions))
    for name, action, cost in zip(names, match(names, actions, True), table.values(), strict=True):
        if action is None:
            raise InputError(
                f"`costs` names an unknown action {name!r}; {did_you_mean(name, actions)}"
            )
        found[actions.index(action)] = cost
    if not np.isfinite([margin, *found]).all():
        raise InputError("`margin` and `costs` must be finite numbers")
    return found


def as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))


def files_of(*sources: Any) -> list[Path]:
    given = [as_source(source) for source in sources if source is not None]
    return [source.path for source in given if isinstance(source, TableFile)]
