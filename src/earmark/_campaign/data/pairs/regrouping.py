"""Reorder customers across shards by a key, so that those who belong together are adjacent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.customers.households import smallest_in_household
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import (
    Floats,
    Hashes,
    Ints,
    equal_runs_indptr,
    find_in_sorted,
)
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.graphs import connected_components
from earmark._runtime.hashing import to_uniform_array


class _Piece(NamedTuple):
    """A `_Piece` holds the customers that one shard sends to another, with their keys."""

    shard: Shard
    keys: Hashes


def unit_keys(
    keys: Sharded[Hashes], households: Sequence[Sharded[Ints]], sweeps: int
) -> Sharded[Hashes]:
    """Give all customers who are linked by a household the smallest of their keys.

    Rules may define households differently, such as by address and by account. `households` has an
    item for each definition, which gives each customer's household or -1. In one sweep, each
    household takes its smallest key, for each definition in turn. After all `sweeps`, a long chain
    of households may still have several keys. This process joins those as connected components.
    """
    if len(households) == 1:
        return smallest_in_household(households[0], keys)
    for _ in range(sweeps):
        for cells in households:
            keys = smallest_in_household(cells, keys)
    by_definition = [smallest_in_household(cells, keys) for cells in households]
    links = np.concatenate(keys.map(_linked_keys, *by_definition), axis=1)
    if not links.size:
        return keys
    linked, ends = np.unique(links, return_inverse=True)
    component = connected_components(len(linked), *ends.reshape(links.shape))
    _, first_of_component = np.unique(component, return_index=True)
    replacements = linked[first_of_component][component]
    return keys.persist(_replace_keys, keys.broadcast(linked), keys.broadcast(replacements))


def _linked_keys(keys: Hashes, *smallest: Hashes) -> Hashes:
    """Link each key to the smallest key of each of its households, if that differs.

    The result has the shape (2, links).
    """
    links = [np.array([keys, other])[:, keys != other] for other in smallest]
    return np.unique(np.concatenate(links, axis=1), axis=1)


def _replace_keys(keys: Hashes, sorted_keys: Hashes, replacements: Hashes) -> Hashes:
    position = find_in_sorted(sorted_keys, keys)
    return np.where(position >= 0, replacements[position], keys)


def cell_keys(shard: Shard, cell_size: Floats) -> Hashes:
    """Return evenly spread keys that order customers by finest cell, and then by their own hash."""
    size = np.maximum(cell_size, 1)
    before = np.cumsum(size) - size
    cell = shard.finest_cell
    position = before[cell] + to_uniform_array(shard.customer_hash) * size[cell]
    return np.asarray(position / (size.sum() + 1) * 2.0**64).astype(np.uint64)


def regroup(shards: Sharded[Shard], keys: Sharded[Hashes], households: bool) -> Sharded[Shard]:
    """Sort the customers by key. With `households`, customers with the same key become one unit."""
    ranges = len(shards.items)
    pieces = shards.shuffle(_split_by_key_range, ranges, keys, ranges)
    used = [target for target, piece in enumerate(pieces[0].items) if piece is not None]
    pieces = [shards.per_shard([sharded.items[target] for target in used]) for sharded in pieces]
    return shards.per_shard([households] * len(used)).persist(_join_pieces, *pieces)


def _split_by_key_range(shard: Shard, keys: Hashes, ranges: int) -> dict[int, _Piece]:
    target_of_customer = _key_range(keys, ranges)
    pieces = {}
    for target in np.flatnonzero(np.bincount(target_of_customer)).tolist():
        customers = np.flatnonzero(target_of_customer == target)
        pieces[target] = _Piece(shard.take(customers), keys[customers])
    return pieces


def _join_pieces(households: bool, *padded: _Piece | None) -> Shard:
    pieces = [piece for piece in padded if piece is not None]
    shard = Shard.concat([piece.shard for piece in pieces])
    keys = np.concatenate([piece.keys for piece in pieces])
    if not households:
        return shard.take(np.argsort(keys))
    order = np.lexsort((shard.customer_hash, keys))
    shard = shard.take(order)
    member_indptr = equal_runs_indptr(keys[order])
    max_unit_pairs = max(int(np.diff(shard.indptr[member_indptr]).max()), 1)
    return shard._replace(member_indptr=member_indptr, max_unit_pairs=max_unit_pairs)


def _key_range(keys: Hashes, ranges: int) -> Ints:
    """Return in which of `ranges` equal ranges each key falls."""
    high_bits = keys >> np.uint64(32)
    return (high_bits * np.uint64(ranges) >> np.uint64(32)).astype(np.int64)
