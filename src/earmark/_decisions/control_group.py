"""What the held-out customers would have got, and all that measuring against them will need."""

from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base.errors import InputError
from earmark._campaign.dataset import Dataset
from earmark._data.ids import part_ids
from earmark._decisions import blind_list
from earmark._decisions.choosing import choose, priced_dataset
from earmark._decisions.excerpts import excerpt
from earmark._decisions.stored import Stored
from earmark._engine.spread import Spread
from earmark._plans.search import NoPlanFound
from earmark._problem.shard import Choice, Shard
from earmark._report import lists


class WouldHaveGot(NamedTuple):
    rows: pl.DataFrame  # shaped like the list; in a long one, nothing is a row with no action
    objective: float
    net: float  # of the charges, and as a profit


def would_have_got(stored: Stored, dataset: Dataset, shape: lists.Shape) -> WouldHaveGot:
    assert dataset.draw is not None
    layout = lists.layout_of(dataset, shape)
    if not dataset.draw.count:
        nothing: Spread[Choice] = dataset.shards.keep(_nothing)
        return WouldHaveGot(lists.as_frame(dataset, nothing, layout).clear(), 0.0, 0.0)

    people = dataset.people
    tables = excerpt(dataset.inputs, people.table, people.index, dataset.draw.held_rows())
    with priced_dataset(stored, tables, with_holdout=False, warnings=[]) as held_out:
        chosen = choose(stored, held_out, warnings=[])
        rows = lists.as_frame(chosen.dataset, chosen.choices, layout)
        if shape == "long":
            ids = pl.concat(held_out.parts.map(part_ids, people.id))
            rows = ids.to_frame().join(rows, on=ids.name, how="left", maintain_order="left_right")
        return WouldHaveGot(rows, chosen.objective, chosen.net)


def with_what_measuring_needs(stored: Stored, dataset: Dataset) -> Stored:
    stored = stored.with_table("draw", _draw_table(dataset))
    try:
        return stored.with_table(blind_list.TABLE, blind_list.from_solve(stored, dataset))
    except (InputError, NoPlanFound):  # a household can keep its rules only with some held out
        return stored


def _draw_table(dataset: Dataset) -> pl.DataFrame:
    """Every customer's `id` and whether `held_out`; with households, their label and hash."""
    draw = dataset.draw
    assert draw is not None
    table = pl.DataFrame(
        {
            "id": pl.concat(dataset.parts.map(part_ids, draw.holdout.id)),
            "held_out": np.concatenate(draw.held.gather()),
        }
    )
    if draw.households is None:
        return table
    households = draw.households.column(draw.holdout.column)
    labels = households.text
    if households.numeric and not (numbers := labels.cast(pl.Int64, strict=False)).has_nulls():
        labels = numbers
    return table.with_columns(
        unit=np.concatenate(draw.lots.gather()),
        household=labels.gather(draw.households.of_customer),
    )


def _nothing(shard: Shard) -> Choice:
    return Choice(np.zeros(len(shard.option), np.int8))
