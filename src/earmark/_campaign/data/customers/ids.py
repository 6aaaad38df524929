"""Read the customers' ids, hash them, check that each appears once, and look them up."""

import hashlib
import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.exchange import exchange, hash_partitions
from earmark._campaign.data.customers.joins import total_matches
from earmark._campaign.data.customers.parts import Part, load_part
from earmark._io.labels.index import LabelIndex, LabelLookup, MatchCounts
from earmark._io.labels.normal_forms import identity_forms, loose_forms
from earmark._io.labels.spelling import Spelling
from earmark._io.labels.unifying import look_alike_doubts
from earmark._runtime.arrays import Hashes, Ints, lengths_to_indptr
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError
from earmark._runtime.hashing import mix_array, mix_int

Seed = int | str

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_EXACT_WHOLE_FLOATS = 1e15  # a float holds every whole number below this
_LARGEST_HASH = 2**64 - 1
# This many repeated hashes, and rows with them, suffice to tell a repeated id from two ids whose
# hashes collide.
_REPEATS_EXAMINED = 100
_ROWS_EXAMINED = 1000


def stored_ids(part: Part, column: str | None) -> pl.Series:
    """Return a part's ids in their stored type. Without an id column, return the row numbers."""
    if column is None:
        return pl.int_range(part.offset, part.offset + len(part), eager=True).alias("row")
    ids = load_part(part, [column]).column(column).alias(column)
    if ids.dtype.is_float() and ((ids == ids.round()) & (ids.abs() < _EXACT_WHOLE_FLOATS)).all():
        return ids.cast(pl.Int64)
    return ids


def comparable_ids(part: Part, column: str) -> pl.Series:
    """Return a part's ids as whole numbers or as text, for matching against other tables."""
    return load_part(part, [column]).ids(column)


def customer_hashes(part: Part, column: str | None, seed: Seed) -> Hashes:
    """Hash each customer's id with the seed. The hash does not depend on how the id was stored."""
    if column is None:
        return hash_ids(stored_ids(part, None), seed)
    forms = identity_forms(comparable_ids(part, column), part.style.spelling(column))
    return hash_ids(forms, seed)


def hash_ids(ids: pl.Series, seed: Seed) -> Hashes:
    """Hash ids with a seed, giving 7 and "7" the same hash.

    The result must be the same on any machine and in any release, because stored decisions rely on
    it.
    """
    salt = np.array([_salt(seed)], np.uint64)
    if ids.dtype.is_integer():
        return mix_array(salt, ids.to_numpy())
    numbers = ids.cast(pl.Int64, strict=False)
    is_number = (numbers.cast(pl.String) == ids).fill_null(False)
    words = numbers.fill_null(0).to_numpy().astype(np.uint64)
    if not is_number.all():
        words[~is_number.to_numpy()] = _weighted_bytes(ids.filter(~is_number))
    return mix_array(salt, words)


def hash_id(label: str, seed: Seed) -> Hashes:
    """Return what `hash_ids` does for one id, without Polars."""
    if _WHOLE_NUMBER.fullmatch(label) and -(2**63) <= int(label) < 2**63:
        word = int(label)
    else:
        word = sum(_byte_weight(place) * (byte + 1) for place, byte in enumerate(label.encode()))
    return np.array([mix_int(_salt(seed), word)], np.uint64)


@cache
def _salt(seed: Seed) -> int:
    if isinstance(seed, str):
        seed = int.from_bytes(hashlib.sha256(seed.encode()).digest())
    return mix_int(seed % 2**63, 0)


@cache
def _byte_weight(position: int) -> int:
    return mix_int(1, position)


def _weighted_bytes(texts: pl.Series) -> Hashes:
    """Add up each text's bytes, each multiplied by a fixed random weight for its position."""
    lengths = texts.str.len_bytes().to_numpy().astype(np.int64)
    first_byte = lengths_to_indptr(lengths)[:-1]
    all_bytes = np.frombuffer(texts.str.join("").item().encode(), np.uint8)
    position = np.arange(len(all_bytes)) - np.repeat(first_byte, lengths)
    weights = mix_array(1, np.arange(lengths.max()))
    return np.add.reduceat(weights[position] * (all_bytes + np.uint64(1)), first_byte)


def check_ids(
    table: Part, parts: Sharded[Part], id_hashes: Sharded[Hashes], column: str, warnings: list[str]
) -> None:
    """Refuse an id that appears twice, and report two ids that resemble each other."""
    spelling = table.style.spelling(column)
    _refuse_repeats(_sharing_a_hash(parts, id_hashes, column), spelling)

    is_text = not load_part(table.slice(0, 1), [column]).is_numeric(column)
    if is_text and not spelling.strictness:
        look_alikes = _sharing_a_hash(parts, parts.persist(_loose_form_hashes, column), column)
        labels = pl.Series([label for label, _ in look_alikes], dtype=pl.String)
        place = f"{table.name}, column {column!r}"
        warnings.extend(look_alike_doubts(labels.sort(), place, spelling))


def _refuse_repeats(suspects: list[tuple[str, str]], spelling: Spelling) -> None:
    """Raise an error if two suspects are the same id. Each suspect is an id and its place."""
    labels = pl.Series([label for label, _ in suspects], dtype=pl.String)
    first_spelling: dict[str, str] = {}
    for (label, place), form in zip(suspects, identity_forms(labels, spelling), strict=True):
        if form not in first_spelling:
            first_spelling[form] = label
            continue
        fault = f"{place}: the id {label!r} appears a second time"
        if first_spelling[form] != label:
            fault += f", after {first_spelling[form]!r}"
        raise InputError(fault)


def _loose_form_hashes(part: Part, column: str) -> Hashes:
    return loose_forms(comparable_ids(part, column)).hash().to_numpy(writable=True)


def _sharing_a_hash(
    parts: Sharded[Part], hashes: Sharded[Hashes], column: str
) -> list[tuple[str, str]]:
    """List some ids whose hash repeats, with their places.

    Each task searches one range of hashes.
    """
    ranges = len(hashes.items)
    pieces = hashes.shuffle(_split_by_range, ranges, ranges)
    repeated = np.concatenate(hashes.per_shard([None] * ranges).map(_repeated_hashes, *pieces))
    if not len(repeated):
        return []
    return [
        suspect for suspects in parts.map(_locate, hashes, column, repeated) for suspect in suspects
    ]


def _split_by_range(hashes: Hashes, ranges: int) -> dict[int, Hashes]:
    in_order = np.sort(hashes)
    range_starts = np.arange(1, ranges, dtype=np.uint64) * np.uint64(_LARGEST_HASH // ranges)
    boundaries = np.searchsorted(in_order, range_starts)
    return dict(enumerate(np.split(in_order, boundaries)))


def _repeated_hashes(_: None, *pieces: Hashes) -> Hashes:
    hashes = np.sort(np.concatenate(pieces))
    return hashes[1:][hashes[1:] == hashes[:-1]][:_REPEATS_EXAMINED]


def _locate(part: Part, hashes: Hashes, column: str, wanted: Hashes) -> list[tuple[str, str]]:
    table = load_part(part, [column])
    labels = table.labels(column)
    rows = np.flatnonzero(np.isin(hashes, wanted))[:_ROWS_EXAMINED].tolist()
    return [(labels[row], table.place(row, column)) for row in rows]


def index_ids(table: Part, ids: list[pl.Series], column: str) -> LabelIndex:
    """Index all customers, given each part's `comparable_ids`. A position is a customer's row."""
    numeric = load_part(table.slice(0, 1), [column]).is_numeric(column)
    return LabelIndex(pl.concat(ids), table.style.spelling(column), numeric).presorted()


def find_customers(part: Part, index: LabelIndex, column: str) -> LabelLookup:
    """Find the customer of each row of another table."""
    table = load_part(part, [column])
    found = index.find(table.ids(column), table.column_place(column), table.is_numeric(column))
    return found._replace(position=found.position.astype(np.int32))


class ShardedLookup(NamedTuple):
    """A `ShardedLookup` holds the customer of each row of another table."""

    position: Sharded[Ints]  # by part of that table: (rows,) the customer's input row, or -1
    matches: MatchCounts


class _IdPartition(NamedTuple):
    """An `_IdPartition` indexes the ids of one hash partition."""

    ids: LabelIndex
    input_row: Ints  # (ids,)


@dataclass(frozen=True)
class PartitionedIds:
    """`PartitionedIds` index all customers on the engine. Ids that look alike share a partition."""

    partitions: Sharded[_IdPartition]
    column: str
    dtype: pl.DataType  # the type of the customers' `comparable_ids`

    @classmethod
    def of(cls, table: Part, parts: Sharded[Part], column: str) -> "PartitionedIds":
        """Index the customers' `table`, with as many partitions as it has `parts`."""
        first_row = load_part(table.slice(0, 1), [column])
        dtype = first_row.ids(column).dtype
        count = len(parts.items)
        frames = parts.persist(_ids_with_rows, column)
        sent = exchange(frames, frames.persist(_partition_of_ids, dtype, count), count)
        spelling = table.style.spelling(column)
        partitions = sent.received.persist(_index_partition, spelling, first_row.is_numeric(column))
        return cls(partitions, column, dtype)

    def find(self, parts: Sharded[Part]) -> ShardedLookup:
        """Find the customer of each row in the `parts` of another table."""
        count = len(self.partitions.items)
        [(place, numeric), *_] = parts.map(_describe_column, self.column)
        frames = parts.persist(_runs_of_ids, self.column)
        sent = exchange(frames, frames.persist(_partition_of_ids, self.dtype, count), count)
        found = self.partitions.persist(_find_in_partition, sent.received, place, numeric)
        matches = total_matches(found.map(_matches_of))
        by_run = sent.reply(found.persist(_positions_of))
        return ShardedLookup(frames.persist(_repeat_for_runs, by_run), matches)


def _describe_column(part: Part, column: str) -> tuple[str, bool]:
    """Return a column's name for messages, and whether it is stored as numbers."""
    first_row = load_part(part.slice(0, 1), [column])
    return first_row.column_place(column), first_row.is_numeric(column)


def _runs_of_ids(part: Part, column: str) -> pl.DataFrame:
    """Return the `id` and the number of `rows` of each run of equal ids.

    A table with several rows for a customer mostly has them adjacent, so fewer ids are sent.
    """
    runs = comparable_ids(part, column).rle().struct.unnest()
    return runs.select(id="value", rows="len")


def _repeat_for_runs(runs: pl.DataFrame, by_run: Ints) -> Ints:
    return np.repeat(by_run, runs["rows"].to_numpy())


def _ids_with_rows(part: Part, column: str) -> pl.DataFrame:
    return comparable_ids(part, column).to_frame("id").with_row_index("input_row", part.offset)


def _partition_of_ids(frame: pl.DataFrame, dtype: pl.DataType, count: int) -> Ints:
    """Hash each id's loose form in the customers' type, so 7 and "007" share a partition."""
    return hash_partitions(loose_forms(frame["id"]).cast(dtype, strict=False).to_frame(), count)


def _index_partition(received: pl.DataFrame, spelling: Spelling, numeric: bool) -> _IdPartition:
    ids = LabelIndex(received["id"], spelling, numeric).presorted()
    return _IdPartition(ids, received["input_row"].cast(pl.Int32).to_numpy())


def _find_in_partition(
    partition: _IdPartition, received: pl.DataFrame, place: str, numeric: bool
) -> LabelLookup:
    found = partition.ids.find(received["id"], place, numeric, received["rows"].to_numpy())
    row_or_none = np.append(partition.input_row, np.int32(-1))  # position -1 picks the last entry
    return found._replace(position=row_or_none[found.position])


def _matches_of(found: LabelLookup) -> MatchCounts:
    return found.matches


def _positions_of(found: LabelLookup) -> Ints:
    return found.position
