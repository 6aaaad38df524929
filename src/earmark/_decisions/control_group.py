"""What the held-out customers would have got, and all that measuring against them will need."""

import numpy as np
import polars as pl

from earmark._campaign.dataset import Dataset
from earmark._data.holdout import Holdout, draw_keys, held_out
from earmark._data.ids import part_ids
from earmark._data.parts import take_rows
from earmark._decisions.batch import decide
from earmark._decisions.stored import Stored
from earmark._decisions.why import rows_of_ids
from earmark._report.summary import HoldoutSummary


def control_group(
    stored: Stored, dataset: Dataset, holdout: Holdout, shape: str
) -> tuple[Stored, pl.DataFrame, HoldoutSummary]:
    id, inputs, parts = dataset.campaign.id or "", dataset.inputs, dataset.parts
    held = np.concatenate(parts.map(held_out, holdout))
    people = take_rows(dataset.setting.customers, np.flatnonzero(held))
    scores = None if inputs.scores is None else rows_of_ids(inputs.scores, id, people)
    history = dataset.setting.with_history.history
    would = decide(stored, (people, scores, history), shape, hold_out=False)
    assert would.holdout is not None
    everyone = pl.DataFrame({"id": pl.concat(parts.map(part_ids, id)), "held_out": held})
    if holdout.column != id:
        everyone = everyone.with_columns(unit=np.concatenate(parts.map(draw_keys, holdout)))
    summary: HoldoutSummary = {
        "share": holdout.share,
        "customers": len(people),
        "objective": would.objective,
        "net": would.net,
    }
    return stored.with_table("draw", everyone), would.holdout, summary
