"""A fitted model that scores customers, and its file: JSON, so loading it runs no code."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import TypeAdapter

from earmark._base.arrays import Floats
from earmark._base.errors import InputError
from earmark._experiments.fitting.design import Design, Rows
from earmark._experiments.fitting.features import Feature
from earmark._experiments.fitting.predictors import Forest, Linear
from earmark._experiments.reading.experiment import over_control
from earmark._experiments.reading.money import Money
from earmark._tables.table import Table

_FORMAT = "earmark model"
_VERSION = 1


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
            return cls._parsed(json.loads(path.read_bytes()), path)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, TypeError, LookupError):
            raise InputError(
                f"{path} is not a model that `estimate` saved, or is damaged"
            ) from None

    @classmethod
    def _parsed(cls, stored: dict[str, Any], path: Path) -> "Scorer":
        if stored["format"] != _FORMAT:
            raise ValueError("another program wrote it")
        if stored["format_version"] > _VERSION:
            raise InputError(f"{path} was saved by a later Earmark; upgrade to read it")
        scorer = TypeAdapter(cls).validate_python(stored)
        design = Design(scorer.features)
        a_row = Rows(np.zeros((1, len(design.numbers))), np.zeros((1, len(design.labelled)), int))
        if scorer.predictor(design, a_row).shape[1] != len(scorer.actions) + 1:
            raise ValueError("its parts do not fit together")
        return scorer


def score_names(actions: list[str], money: Money | None) -> list[str]:
    kinds = ["uplift", "profit"] if money else ["uplift"]
    return [f"{kind}_{action}" for kind in kinds for action in actions]


def refuse_taken(table: Table, names: list[str]) -> None:
    for name in names:
        if name in table.header:
            raise InputError(f"{table.name} already has a column {name!r}; rename or drop it")


def with_scores(
    table: Table, predicted: Floats, actions: list[str], money: Money | None
) -> pl.DataFrame:
    uplift = over_control(predicted)
    values = list(uplift.T)
    if money:
        margin, cost = money.read(table)
        values += list((margin * uplift - cost).T)
    return table.frame.hstack(list(map(pl.Series, score_names(actions, money), values)))
