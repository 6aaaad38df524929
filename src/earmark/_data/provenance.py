"""How scores were made, in a column that survives any format, sort or join.

The experiment's own rows may lack the note: their scores are out of fold, and a column `holdout`
marks those that no model saw.
"""

import json
from typing import Any

from earmark._tables.table import Table

HOLDOUT = "holdout"
NOTE = "scored_as"


def design_of(scores: Table) -> dict[str, Any]:
    return next(iter(notes_of(scores).values()), {})


def notes_of(scores: Table) -> dict[str, dict[str, Any]]:
    if not scores.has(NOTE):
        return {}
    try:
        notes = {text: json.loads(text) for text in scores.labels(NOTE).drop_nulls().unique()}
        return {text: noted for text, noted in notes.items() if noted["row"]}
    except (ValueError, TypeError, KeyError):
        return {}
