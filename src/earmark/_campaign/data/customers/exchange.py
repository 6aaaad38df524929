"""Send rows between the tasks of an engine, and bring an answer back to each.

Work that must see all rows with some key, such as a join, sends each row to the *partition* that
the key's hash selects, as a database's hash join does. The rows stay on the engine throughout.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from earmark._runtime.arrays import Array, Ints, split_by_lengths
from earmark._runtime.engines.sharded import Sharded

NOWHERE = -1  # a row with this target is not sent


@dataclass(frozen=True)
class Exchange:
    """An `Exchange` holds rows that have been sent, and knows where each came from."""

    received: Sharded[pl.DataFrame]  # by target: the rows, in the order of their sources
    targets: Sharded[Ints]  # by source: (rows,) each row's target

    def reply(self, answers: Sharded[Array], default: int = -1) -> Sharded[Array]:
        """Return each source's answers, in the order of its rows.

        `answers` has an entry for each received row. A row that was not sent gets `default`.
        """
        row_counts = np.array(self.targets.map(_count_by_target, len(answers.items)))
        source_count = len(row_counts)  # `row_counts` has the shape (sources, targets)
        lengths_by_target = answers.per_shard(row_counts.T.tolist())
        pieces = answers.shuffle(_split_by_source, source_count, lengths_by_target)
        return self.targets.persist(_in_order_of_rows, default, *pieces)


def exchange(frames: Sharded[pl.DataFrame], targets: Sharded[Ints], count: int) -> Exchange:
    """Send each row of `frames` to its target, which is a number below `count`, or `NOWHERE`."""
    pieces = frames.shuffle(_split_by_target, count, targets, count)
    return Exchange(frames.per_shard([None] * count).persist(_concat, *pieces), targets)


def hash_partitions(keys: pl.DataFrame, count: int) -> Ints:
    """Return a target for each row, such that equal rows of equal types get the same one."""
    return (keys.hash_rows().to_numpy() % np.uint64(count)).astype(np.int32)


def _count_by_target(targets: Ints, count: int) -> Ints:
    return np.bincount(targets + 1, minlength=count + 1)[1:]


def _sent_rows(targets: Ints, count: int) -> Ints:
    """List the rows that are sent, by target, and in their own order within each target."""
    # NumPy sorts integers of up to 16 bits in linear time.
    narrow_targets = targets.astype(np.min_scalar_type(-count))
    unsent_count = np.count_nonzero(targets == NOWHERE)  # these rows sort first
    return np.argsort(narrow_targets, kind="stable")[unsent_count:]


def _split_by_target(frame: pl.DataFrame, targets: Ints, count: int) -> dict[int, pl.DataFrame]:
    """Make a piece for every target, even an empty one, so that each target learns the columns."""
    lengths = _count_by_target(targets, count).tolist()
    by_target = split_by_lengths(_sent_rows(targets, count), lengths)
    return {target: frame[rows] for target, rows in enumerate(by_target)}


def _concat(_: None, *pieces: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(pieces, rechunk=True)


def _split_by_source(answers: Array, lengths: list[int]) -> dict[int, Array]:
    return dict(enumerate(split_by_lengths(answers, lengths)))


def _in_order_of_rows(targets: Ints, default: int, *pieces: Array) -> Array:
    answers = np.concatenate(pieces)
    by_row = np.full(len(targets), default).astype(answers.dtype)
    by_row[_sent_rows(targets, len(pieces))] = answers
    return by_row
