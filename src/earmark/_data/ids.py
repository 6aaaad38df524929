"""Customer ids: present, and each one once. No process holds more than a slice of them."""

import numpy as np
import polars as pl

from earmark._base.errors import InputError
from earmark._data.parts import Part, load
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array

_IDS_AT_ONCE = 12_000_000


def part_ids(part: Part, column: str | None) -> pl.Series:
    """The ids as they were stored; without a column, the rows' numbers."""
    if column is None:
        return pl.int_range(part.offset, part.offset + len(part), eager=True).alias("row")
    table = load(part, [column])
    ids = table.column(column).alias(column)
    whole = ids.dtype.is_float() and (ids == ids.round()).all() and (ids.abs() < 1e15).all()
    return ids.cast(pl.Int64) if whole else ids


def check_ids(parts: Spread[Part], column: str, customers: int) -> None:
    hashes = parts.keep(_hashes, column)
    passes = -(-customers // _IDS_AT_ONCE)
    for k in range(passes):
        some = pl.Series(np.concatenate(hashes.map(_slice, k, passes)))
        if some.n_unique() == len(some):
            continue
        repeated = some.filter(~some.is_first_distinct()).head(100).to_numpy()
        seen = set()
        for found in parts.map(_locate, hashes, column, repeated):
            for label, place in found:
                if label in seen:
                    raise InputError(f"{place}: the id {label!r} appears a second time")
                seen.add(label)


def _hashes(part: Part, column: str) -> Array:
    table = load(part, [column])
    ids = table.column(column)
    ids = ids.cast(pl.Int128) if ids.dtype.is_integer() else table.labels(column)
    return table.refuse_blanks(ids, column).hash().to_numpy()


def _slice(hashes: Array, k: int, passes: int) -> Array:
    return hashes if passes == 1 else hashes[hashes // np.uint64(2**64 // passes + 1) == k]


def _locate(part: Part, hashes: Array, column: str, wanted: Array) -> list[tuple[str, str]]:
    table = load(part, [column])
    labels, rows = table.labels(column), np.flatnonzero(np.isin(hashes, wanted))
    return [(labels[int(row)], table.place(int(row), column)) for row in rows[:1000]]
