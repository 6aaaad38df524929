"""A fitted model that scores customers, and its file: JSON, so loading it runs no code."""

import json
from dataclasses import asdict, dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from pydantic import TypeAdapter

from earmark._base.arrays import Floats
from earmark._base.errors import InputError
from earmark._experiments.fitting.design import Design, Factor, Rows
from earmark._experiments.fitting.features import Feature
from earmark._experiments.fitting.payments import Payments
from earmark._experiments.fitting.predictors import Forest, Linear, Predictor, predict
from earmark._experiments.reading.experiment import over_control
from earmark._experiments.reading.money import Money
from earmark._tables.table import Table

_FORMAT = "earmark model"
_VERSION = 2
_PAIRED_IN_FORMAT_1 = 14


@dataclass(frozen=True)
class Scorer:
    actions: list[str]
    features: list[Feature]
    predictor: Linear | Forest
    money: Money | None
    labels: list[str]  # columns that are never numbers
    targeting: str
    drivers: dict[str, float]
    payments: Payments | None = None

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
        if stored["format_version"] == 1:
            stored = _from_format_1(stored)
        scorer = TypeAdapter(cls).validate_python(stored)
        design = Design(scorer.features)
        a_row = Rows(np.zeros((1, len(design.numbers))), np.zeros((1, len(design.labelled)), int))
        predicted = scorer.predictor(design, a_row)
        if predicted.shape[1] != len(scorer.actions) + 1:
            raise ValueError("its parts do not fit together")
        if scorer.payments is not None:
            scorer.payments(design, a_row)
        return scorer


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Its default model had the same products always: of each two among the first numbers."""
    if not stored["predictor"].get("bent"):
        return stored
    numbers = [k for k, feature in enumerate(stored["features"]) if feature["kind"] != "label"]
    pairs = combinations(numbers[:_PAIRED_IN_FORMAT_1], 2)
    products = [[Factor(feature, "side") for feature in pair] for pair in pairs]
    return stored | {"predictor": stored["predictor"] | {"products": products}}


def score_names(actions: list[str], money: Money | None, with_cost: bool) -> list[str]:
    kinds = ["uplift", "profit"] if money else ["uplift"]
    if with_cost:
        kinds.append("cost")
    return [f"{kind}_{action}" for kind in kinds for action in actions]


def refuse_taken(table: Table, names: list[str]) -> None:
    for name in names:
        if name in table.header:
            raise InputError(f"{table.name} already has a column {name!r}; rename or drop it")


class Predicted(NamedTuple):
    outcome: Floats  # rows x arms
    paid: Floats | None  # rows x actions, against control


def predict_all(
    predictor: Predictor, payments: Payments | None, design: Design, x: Rows
) -> Predicted:
    outcome = predict(predictor, design, x)
    return Predicted(outcome, paid=None if payments is None else payments(design, x))


def with_scores(
    table: Table, predicted: Predicted, actions: list[str], money: Money | None
) -> pl.DataFrame:
    uplift = over_control(predicted.outcome)
    values = list(uplift.T)
    if money:
        margin, cost = money.read(table)
        if predicted.paid is not None:
            cost = cost + predicted.paid
        values += list((margin * uplift - cost).T)
        if predicted.paid is not None:
            values += list(cost.T)
    names = score_names(actions, money, with_cost=predicted.paid is not None)
    return table.frame.hstack(list(map(pl.Series, names, values)))
