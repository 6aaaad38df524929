"""Customer ids: each one once, a hash that breaks its ties, and finding it again."""

from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Array, starts
from earmark._base.errors import InputError
from earmark._base.hashing import factorize, mix_all
from earmark._base.jit import kernel
from earmark._data.parts import Part, load
from earmark._engine.spread import Spread
from earmark._tables.labels import match
from earmark._tables.table import Table


def part_ids(part: Part, column: str | None) -> pl.Series:
    """The ids as they were stored; without a column, the rows' numbers."""
    if column is None:
        return pl.int_range(part.offset, part.offset + len(part), eager=True).alias("row")
    ids = load(part, [column]).column(column).alias(column)
    whole = ids.dtype.is_float() and (ids == ids.round()).all() and (ids.abs() < 1e15).all()
    return ids.cast(pl.Int64) if whole else ids


def comparable(table: Table, column: str) -> pl.Series:
    """Ids as 64-bit numbers if they are stored so, or else as text."""
    ids = table.column(column)
    small = ids.dtype.is_integer() and ids.dtype not in (pl.UInt64, pl.Int128, pl.UInt128)
    return table.refuse_blanks(ids.cast(pl.Int64) if small else table.labels(column), column)


def part_keys(part: Part, column: str | None, seed: int) -> Array:
    ids = part_ids(part, None) if column is None else comparable(load(part, [column]), column)
    return hash_ids(ids, seed)


def hash_ids(ids: pl.Series, seed: int) -> Array:
    """The same for 7 and "7", on any machine and in any release: stored decisions rely on it."""
    salt = mix_all(seed % 2**63, 0)
    if ids.dtype.is_integer():
        return mix_all(salt, ids.to_numpy())
    numbers = ids.cast(pl.Int64, strict=False)
    is_number = (numbers.cast(pl.String) == ids).fill_null(False)
    keys, text = numbers.fill_null(0).to_numpy().astype(np.uint64), ids.filter(~is_number)
    if len(text):  # a polynomial in the bytes
        lengths = text.str.len_bytes().to_numpy().astype(np.int64)
        data, first = np.frombuffer(text.str.join("").item().encode(), np.uint8), starts(lengths)
        weights = mix_all(1, np.arange(lengths.max()))
        terms = weights[np.arange(len(data)) - np.repeat(first[:-1], lengths)] * (
            data + np.uint64(1)
        )
        keys[~is_number.to_numpy()] = np.add.reduceat(terms, first[:-1])
    return mix_all(salt, keys)


def key_range(keys: Array, ranges: int) -> Array:
    return ((keys >> np.uint64(32)) * np.uint64(ranges) >> np.uint64(32)).astype(np.int64)


def check_ids(parts: Spread[Part], keys: Spread[Array], column: str) -> None:
    """Each worker looks for repeats in one range of the keys."""
    pieces = keys.route(_by_range, len(keys.items), len(keys.items))
    repeated = np.concatenate(keys.each([None] * len(keys.items)).map(_repeats, *pieces))
    seen = set()
    for found in parts.map(_locate, keys, column, repeated) if len(repeated) else []:
        for label, place in found:
            if label in seen:
                raise InputError(f"{place}: the id {label!r} appears a second time")
            seen.add(label)


def _by_range(keys: Array, ranges: int) -> dict[int, Array]:
    return dict(enumerate(np.split(*_dealt(keys, key_range(keys, ranges), ranges))))


@kernel
def _dealt(keys: Array, range_of: Array, ranges: int) -> tuple[Array, Array]:
    """The keys by range, and where each range but the first starts. A sort takes far longer."""
    at, dealt = np.zeros(ranges + 1, np.int64), np.empty(len(keys), np.uint64)
    for own in range_of:
        at[own + 1] += 1
    for k in range(ranges):
        at[k + 1] += at[k]
    for k, own in enumerate(range_of):
        dealt[at[own]] = keys[k]
        at[own] += 1
    return dealt, at[: ranges - 1]


def _repeats(_: None, *pieces: Array) -> Array:
    keys = np.concatenate(pieces)
    return np.delete(keys, factorize(keys)[1])[:100]


def _locate(part: Part, keys: Array, column: str, wanted: Array) -> list[tuple[str, str]]:
    table = load(part, [column])
    labels, rows = table.labels(column), np.flatnonzero(np.isin(keys, wanted))
    return [(labels[int(row)], table.place(int(row), column)) for row in rows[:1000]]


class IdIndex(NamedTuple):
    """All customers' ids, in order, and the row of each."""

    ids: pl.Series
    row: Array

    @classmethod
    def of(cls, parts: Spread[Part], column: str) -> "IdIndex":
        ids = pl.concat(parts.map(_comparable, column))
        order = ids.arg_sort()
        return cls(ids.gather(order), order.to_numpy().astype(np.int64))

    def find(self, table: Table, column: str) -> Array:
        """The customer of each row; -1 for an unknown one."""
        runs = comparable(table, column).rle().struct.unnest()
        ids, index = runs["value"], self
        if self.ids.dtype != ids.dtype:
            if ids.dtype == pl.String:
                ids = ids.str.strip_chars().str.replace(r"\.0+$", "").cast(pl.Int64, strict=False)
            else:
                ids = ids.cast(pl.String)
        rows = index._exact(ids)
        if (lost := np.flatnonzero(rows < 0)).size and ids.dtype == pl.String:
            numeric = table.column(column).dtype.is_numeric()
            spelt = match(ids.gather(lost).to_list(), self.ids, numeric)
            rows[lost] = self._exact(pl.Series(spelt, dtype=pl.String))
        return np.repeat(rows, runs["len"].to_numpy())

    def _exact(self, ids: pl.Series) -> Array:
        at = self.ids.search_sorted(ids).clip(upper_bound=len(self.ids) - 1)
        found = (self.ids.gather(at) == ids).fill_null(False).to_numpy()
        return np.where(found, self.row[at.to_numpy()], -1)


def _comparable(part: Part, column: str) -> pl.Series:
    return comparable(load(part, [column]), column)
