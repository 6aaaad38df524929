"""An experiment's arms, outcomes and folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean
from earmark._base.limits import ARMS, require
from earmark._data.segments import rank_rows
from earmark._tables.columns import found_columns
from earmark._tables.identity import LabelIndex, Spelling, Strictness, stated_spelling
from earmark._tables.labels import spell
from earmark._tables.source import TableFile, as_source
from earmark._tables.table import Table

FOLDS = 5


@dataclass(frozen=True)
class Roles:
    """The columns that say how an experiment was run."""

    treatment: str
    outcome: str
    cluster: str | None = None
    id: str | None = None
    propensity: str | None = None
    strata: Sequence[str] = ()
    spelling: Mapping[str, Strictness] = field(default_factory=dict)  # by column

    def __post_init__(self) -> None:
        for role, name in vars(self).items():
            optional = name is None and role not in ("treatment", "outcome")
            if role not in ("strata", "spelling") and not (optional or isinstance(name, str)):
                raise InputError(f"`{role}` is the name of one column, as text, not {name!r}")
        if self.propensity and self.strata:
            raise InputError("give `propensity` or `strata`, not both")

    def spelling_of(self, column: str) -> Spelling:
        identifies = column not in (self.treatment, *self.strata)
        return stated_spelling(column, self.spelling, identifies)

    @property
    def columns(self) -> list[str]:
        named = [self.treatment, self.outcome, self.cluster, self.id, self.propensity]
        return [*filter(None, named), *self.strata]

    def check_features(self, table: Table, features: list[str]) -> None:
        used = found_columns(features, table.header, table.name)
        for role, column in (("treatment", self.treatment), ("outcome", self.outcome)):
            if table.column(column).name in used:
                raise InputError(f"{column!r} is the {role}, so it cannot be a feature")


@dataclass(frozen=True)
class Experiment:
    arms: list[str]  # the control first
    arm: Array
    outcome: Array
    cluster: Array | None
    stratum: Array | None = None
    propensity: Array | None = None

    @property
    def actions(self) -> list[str]:
        return self.arms[1:]

    @cached_property
    def chance(self) -> Array:
        """Each row's, of the arm that it got."""
        if self.propensity is not None:
            return self.propensity
        stratum = np.zeros(len(self.arm), int) if self.stratum is None else self.stratum
        both = stratum * len(self.arms) + self.arm
        return np.bincount(both)[both] / np.bincount(stratum)[stratum]

    @cached_property
    def weight(self) -> Array:
        """Makes every arm resemble the whole experiment; 1 on average in each."""
        if self.propensity is None and self.stratum is None:
            return np.ones(len(self.arm))
        mean = np.bincount(self.arm, 1 / self.chance) / np.maximum(np.bincount(self.arm), 1)
        return 1 / self.chance / mean[self.arm]

    @property
    def blocks(self) -> Array:
        """Rows that could get the same arms. A propensity of 1 rules out the other arms."""
        if self.propensity is not None:
            return np.where(self.propensity > 1 - 1e-9, self.arm + 1, 0)
        return np.zeros(len(self.arm), int) if self.stratum is None else self.stratum

    def tried(self) -> Array:
        """Rows x arms: whether the arm ran on rows like this one."""
        tried = np.zeros(((blocks := self.blocks).max() + 1, len(self.arms)), bool)
        tried[blocks, self.arm] = True
        return tried[blocks]

    def take(self, rows: Array) -> "Experiment":
        cluster, stratum, propensity = (
            None if values is None else values[rows]
            for values in (self.cluster, self.stratum, self.propensity)
        )
        cluster = None if cluster is None else np.unique(cluster, return_inverse=True)[1]
        return Experiment(
            self.arms, self.arm[rows], self.outcome[rows], cluster, stratum, propensity
        )

    def rows_of(self, arm: int, among: Array) -> Array:
        """With each cluster's rows together."""
        rows = np.flatnonzero(among & (self.arm == arm))
        return rows if self.cluster is None else rows[np.argsort(self.cluster[rows], kind="stable")]

    def robust(self, predicted: Array) -> Array:
        """Rows x actions: unbiased for each row's effect, however poor the predictions."""
        scores, own = predicted.copy(), (np.arange(len(predicted)), self.arm)
        scores[own] += (self.outcome - scores[own]) / self.chance
        return scores[:, 1:] - scores[:, :1]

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


def read_experiment(table: Table, roles: Roles, control: Any, warnings: list[str]) -> Experiment:
    treatment, outcome = roles.treatment, roles.outcome
    labels = _labels(table, roles.spelling_of(treatment), warnings).str.strip_chars()
    require(
        labels.n_unique(),
        ARMS + 1,
        f"column {treatment!r} has too many arms",
        "is it the treatment?",
    )
    arms = labels.unique().sort().to_list()
    index = LabelIndex.of(arms, roles.spelling_of(treatment))
    place = table.column_place(treatment)
    is_number = spell(control).strip().lstrip("-").replace(".", "", 1).isdigit()
    found = index.find(pl.Series([spell(control)]), place, numeric=is_number)
    warnings.extend(found.matches.warnings(place, index.spelling))
    base = index.at(found.position)[0]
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
        _codes(table, [roles.cluster], roles, warnings) if roles.cluster else None,
        _codes(table, roles.strata, roles, warnings) if roles.strata else None,
        _probabilities(table, roles.propensity) if roles.propensity else None,
    )


def _labels(table: Table, spelling: Spelling, warnings: list[str]) -> pl.Series:
    unified = table.unified_labels(spelling.column, spelling, warnings)
    return table.refuse_blanks(unified, spelling.column)


def _codes(table: Table, columns: Sequence[str], roles: Roles, warnings: list[str]) -> Array:
    labels = [_labels(table, roles.spelling_of(column), warnings) for column in columns]
    return rank_rows(pl.DataFrame(labels))


def _probabilities(table: Table, column: str) -> Array:
    chance = table.refuse_blanks(table.numbers(column), column).to_numpy()
    if (bad := (chance <= 0) | (chance > 1)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, column)}: {chance[row]:g} is not a probability above 0"
        )
    return chance


def as_list(names: Any) -> list[str]:
    if names is None or isinstance(names, str) or not hasattr(names, "__iter__"):
        return [] if names is None else [str(names)]
    return list(dict.fromkeys(map(str, names)))


def files_of(*sources: Any) -> list[Path]:
    given = [as_source(source) for source in sources if source is not None]
    return [source.path for source in given if isinstance(source, TableFile)]
