"""A fitted model that scores customers, and its file: JSON, so loading it runs no code."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import TypeAdapter

from earmark._base.arrays import Array
from earmark._base.errors import InputError
from earmark._experiments.features import Design, Feature, Rows
from earmark._experiments.money import Money
from earmark._experiments.predictors import Forest, Linear
from earmark._tables.table import Table

_FORMAT, _VERSION = "earmark model", 1


@dataclass(frozen=True)
class Scorer:
    actions: list[str]
    features: list[Feature]
    predictor: Linear | Forest
    money: Money | None
    labels: list[str]  # columns that are never numbers
    targeting: str
    drivers: dict[str, float]

    def text(self) -> str:
        return json.dumps({"format": _FORMAT, "format_version": _VERSION} | asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Scorer":
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != _FORMAT:
                raise KeyError
            if stored["format_version"] > _VERSION:
                raise InputError(f"{path} was saved by a later Earmark; upgrade to read it")
            found = TypeAdapter(cls).validate_python(stored)
            design = Design(found.features)
            blank = Rows(
                np.zeros((1, len(design.numbers))), np.zeros((1, len(design.labelled)), int)
            )
            if found.predictor(design, blank).shape[1] != len(found.actions) + 1:
                raise KeyError
            return found
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, TypeError, LookupError):
            raise InputError(
                f"{path} is not a model that `estimate` saved, or is damaged"
            ) from None


def score_names(actions: list[str], money: Money | None) -> list[str]:
    return [f"{kind}_{a}" for kind in ("uplift", "profit")[: 1 + bool(money)] for a in actions]


def refuse_taken(table: Table, names: list[str]) -> None:
    for name in (name for name in names if name in table.header):
        raise InputError(f"{table.name} already has a column {name!r}; rename or drop it")


def with_scores(
    table: Table, predicted: Array, actions: list[str], money: Money | None
) -> pl.DataFrame:
    uplift = predicted[:, 1:] - predicted[:, :1]
    values = list(uplift.T)
    if money:
        margin, cost = money.read(table)
        values += list((margin * uplift - cost).T)
    return table.frame.hstack(list(map(pl.Series, score_names(actions, money), values)))
