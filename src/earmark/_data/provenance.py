"""How scores were made, in a column that survives any format, sort or join.

Plain scores need no note: those of the experiment's rows are out of fold, and a column `holdout`
marks rows that no model saw.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Bools
from earmark._tables.table import Table

HOLDOUT = "holdout"
NOTE = "scored_as"

# Kinds of row.
OUT_OF_FOLD = "out of fold"
HELD_OUT = "held out"
FITTED = "fitted on"
NEW = "new"


def note(design: Mapping[str, Any], kinds: tuple[str, str], is_second: Bools) -> pl.Series:
    """By row, the first kind or the second, with the design."""
    given = {key: value for key, value in design.items() if value}
    texts = [json.dumps({"row": kind} | given, ensure_ascii=False) for kind in kinds]
    return pl.Series(NOTE, texts, pl.Enum(texts)).gather(is_second.astype(np.int8))


def design_of(scores: Table) -> dict[str, Any]:
    return next(iter(notes_of(scores).values()), {})


def rows_noted(scores: Table, kind: str) -> Bools | None:
    """None for scores with no note."""
    if not (notes := notes_of(scores)):
        return None
    texts = [text for text, noted in notes.items() if noted["row"] == kind]
    return scores.labels(NOTE).is_in(texts).fill_null(False).to_numpy()


def notes_of(scores: Table) -> dict[str, dict[str, Any]]:
    if not scores.has(NOTE):
        return {}
    try:
        notes = {text: json.loads(text) for text in scores.labels(NOTE).drop_nulls().unique()}
        return {text: noted for text, noted in notes.items() if noted["row"]}
    except (ValueError, TypeError, KeyError):
        return {}
