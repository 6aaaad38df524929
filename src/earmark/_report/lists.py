"""The policy and the assignment as tables, in input order."""

import io
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Array, run_starts
from earmark._base.errors import InputError
from earmark._campaign.dataset import Dataset
from earmark._campaign.model import Campaign
from earmark._data.actions import Actions
from earmark._data.ids import part_ids
from earmark._data.parts import Part
from earmark._data.sums import Sent
from earmark._engine.spread import Spread
from earmark._problem.shard import Choice, Shard
from earmark._tables.fingerprints import stamp
from earmark._tables.labels import as_text
from earmark._tables.write import unguard, write_frame

Format = Literal["parquet", "csv"]
Shape = Literal["wide", "long"]

PROBABILITY = "probability"


class Layout(NamedTuple):
    id: str | None
    actions: Actions
    shape: Shape
    is_policy: bool


class _Rows(NamedTuple):
    row: Array
    option: Array
    share: Array


def usual_shape(campaign: Campaign) -> Shape:
    return "wide" if campaign.catalog is None else "long"


def check_shape(dataset: Dataset, shape: Shape) -> None:
    if shape == "wide":
        cells, advice = dataset.customers * len(dataset.actions.options), "use the shape `long`"
        limits.require(cells, limits.WIDE_CELLS, "a wide list has too many cells", advice)
        return
    for name in {dataset.campaign.id or "row"} & {dataset.actions.column, PROBABILITY}:
        raise InputError(f"{name!r} would name two columns of a long list")


def as_frame(dataset: Dataset, choices: Spread[Choice], layout: Layout) -> pl.DataFrame:
    return pl.concat(
        dataset.parts.map(_frame, dataset.parts.share(layout), *_by_part(dataset, choices)),
        how="vertical_relaxed",
    )


def write_parts(dataset: Dataset, choices: Spread[Choice], layout: Layout, folder: Path) -> None:
    """Each part writes its own file, where it is."""
    folder.mkdir()
    names = [f"part-{k:05d}{folder.suffix}" for k in range(len(dataset.parts.items))]
    paths = dataset.parts.each([folder.absolute() / name for name in names])
    dataset.parts.map(_write, dataset.parts.share(layout), paths, *_by_part(dataset, choices))
    for left in set(folder.iterdir()) - {folder / name for name in names}:
        left.unlink()  # a lost worker's half-written file
    if not all((folder / name).exists() for name in names):
        raise InputError(f"the workers and this machine must share the folder {folder.parent}")


def _by_part(dataset: Dataset, choices: Spread[Choice]) -> list[Any]:
    if not dataset.regrouped:
        return [dataset.shards, choices]
    edges = np.cumsum(dataset.parts.map(len))
    return dataset.shards.route(_split, len(edges), choices, edges)


def _rows(shard: Shard, choice: Choice) -> _Rows:
    sent = Sent(shard, choice)
    return _Rows(shard.row[sent.customer], sent.option, sent.share)


def _split(shard: Shard, choice: Choice, edges: Array) -> dict[int, _Rows]:
    rows = _rows(shard, choice)
    part = np.searchsorted(edges, rows.row, "right")
    return {
        k: _Rows(*(field[part == k] for field in rows))
        for k in np.flatnonzero(np.bincount(part)).tolist()
    }


def _frame(part: Part, layout: Layout, *given: Any) -> pl.DataFrame:
    """A bundle counts toward each of its actions. A policy also shows the bundles themselves."""
    pieces = [_rows(*given)] if given and isinstance(given[0], Shard) else list(filter(None, given))
    none = _Rows(np.empty(0, int), np.empty(0, np.int16), np.empty(0))
    row, option, share = (np.concatenate(field) for field in zip(none, *pieces, strict=True))
    actions, ids = layout.actions, part_ids(part, layout.id)
    names = actions.options if layout.is_policy else actions.names
    for bundle, parts in actions.bundles.items():
        own = np.flatnonzero(option == actions.index[bundle])
        row, share = (np.r_[field, np.tile(field[own], len(parts))] for field in (row, share))
        option = np.r_[option, np.repeat([actions.index[action] for action in parts], len(own))]
    if actions.bundles:
        row, option, share = (field[option < len(names)] for field in (row, option, share))
    if layout.shape == "wide":
        cell, cells = (
            option.astype(np.int64) * len(ids) + (row - part.offset),
            len(names) * len(ids),
        )
        if layout.is_policy:
            table: Array = np.bincount(cell, share, cells).astype(float, copy=False)
        else:
            table = np.zeros(cells, np.int8)
            table[cell] = 1
        return pl.DataFrame([ids, *map(pl.Series, names, table.reshape(len(names), -1))])
    key = (row - part.offset) << 16 | option
    order = np.argsort(key, kind="stable")
    first = run_starts(key[order])[:-1]
    key = key[order[first]]
    columns = [ids.gather(key >> 16), actions.as_stored(names).gather(key & 0xFFFF)]
    if layout.is_policy:
        columns.append(
            pl.Series(PROBABILITY, np.add.reduceat(share[order], first) if len(first) else share)
        )
    return pl.DataFrame(columns)


def _write(part: Part, layout: Layout, path: Path, *given: Any) -> None:
    unfinished = path.with_name(f".{uuid.uuid4().hex}")
    write_frame(_frame(part, layout, *given), unfinished, path.suffix)
    unfinished.replace(path)


def read_list(source: Any, suffix: str, is_policy: bool, shape: str) -> pl.DataFrame:
    """One file, as `write_frame` wrote it."""
    if suffix == ".parquet":
        return pl.read_parquet(source, glob=False)
    # Read as a header, a name would keep the doubled quotes that CSV writes for one.
    cells = pl.read_csv(source, has_header=False, infer_schema=False, glob=False)
    cells = cells.select(unguard(pl.all()))
    frame = cells.slice(1)
    frame.columns = list(cells.row(0))
    label_columns = 2 if shape == "long" else 1
    amount_type = pl.Float64 if is_policy else pl.Int8
    return frame.with_columns(column.cast(amount_type) for column in frame[:, label_columns:])


def rows_for(frame: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    own = frame[:, 0]
    if own.dtype != ids.dtype or not ids.dtype.is_integer():
        own, ids = as_text(own, ""), as_text(ids, "")
    return frame.filter(own.is_in(ids.implode()))


class ListOnDisk:
    """A list that was too large to bring into memory. It stays this run's, whatever follows.

    Its files are held open where that does not stop a later run from replacing them.
    """

    def __init__(self, path: Path, shape: str, stamps: list[Any] | None = None) -> None:
        self.path, self._shape, self._stamps = path, shape, stamps or stamp(path)
        self._open: list[io.FileIO] = []
        if os.name == "posix" and len(self._stamps) <= 200 and stamp(path) == self._stamps:
            with suppress(OSError):
                self._open = [io.FileIO(name) for name, *_ in self._stamps]

    def parts(self) -> Any:
        for k, (name, *was) in enumerate(self._stamps):
            if self._open:
                now = os.fstat(self._open[k].fileno())
                source: Any = os.pread(self._open[k].fileno(), now.st_size, 0)
                same = [now.st_size, now.st_mtime_ns] == was[1:3]
            else:
                source, same = name, stamp(Path(name)) == [(name, *was)]
            if not same:
                raise InputError(f"{self.path} has changed since this result was made; solve again")
            yield read_list(source, self.path.suffix, self.path.stem == "policy", self._shape)

    def rows_for(self, ids: pl.Series) -> pl.DataFrame:
        return pl.concat([rows_for(part, ids) for part in self.parts()], how="vertical_relaxed")

    def __reduce__(self) -> Any:
        return ListOnDisk, (self.path, self._shape, self._stamps)

    def __del__(self) -> None:
        for file in getattr(self, "_open", ()):
            file.close()
