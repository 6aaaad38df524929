"""The policy and the assignment as tables, in input order."""

import uuid
from pathlib import Path

import numpy as np
import polars as pl

from earmark._base.errors import InputError
from earmark._campaign.dataset import Dataset
from earmark._campaign.layout import Layout
from earmark._data.ids import part_ids
from earmark._data.parts import Part
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array
from earmark._tables.write import write_frame


def as_frame(dataset: Dataset, choices: Spread[Array]) -> pl.DataFrame:
    return pl.concat(dataset.parts.map(_frame, choices, dataset.layout), how="vertical_relaxed")


def write_parts(dataset: Dataset, choices: Spread[Array], folder: Path) -> None:
    """Each shard writes its own file, where it is."""
    folder.mkdir()
    names = [f"part-{k:05d}{folder.suffix}" for k in range(len(dataset.parts.items))]
    paths = dataset.parts.each([folder.absolute() / name for name in names])
    dataset.parts.map(_write, choices, dataset.layout, paths)
    for left in set(folder.iterdir()) - {folder / name for name in names}:
        left.unlink()  # a lost worker's half-written file
    if not all((folder / name).exists() for name in names):
        raise InputError(f"the workers and this machine must share the folder {folder.parent}")


def _frame(part: Part, choices: Array, layout: Layout) -> pl.DataFrame:
    """A bundle counts toward each of its actions. A policy also shows the bundles themselves."""
    columns = dict(zip(layout.options, np.ascontiguousarray(choices.T), strict=True))
    for bundle, actions in list(zip(layout.options, layout.parts, strict=True))[
        len(layout.actions) :
    ]:
        for action in actions:
            columns[action] = columns[action] + columns[bundle]
    names = layout.options if choices.dtype == float else layout.actions
    return pl.DataFrame([part_ids(part, layout.id), *(pl.Series(n, columns[n]) for n in names)])


def _write(part: Part, choices: Array, layout: Layout, path: Path) -> None:
    unfinished = path.with_name(f".{uuid.uuid4().hex}")
    write_frame(_frame(part, choices, layout), unfinished, path.suffix)
    unfinished.replace(path)
