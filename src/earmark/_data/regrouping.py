"""Shards in the order of a key, not of the file, so that those who belong together are adjacent."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, run_starts
from earmark._base.hashing import fractions
from earmark._data.ids import key_range
from earmark._data.pairs import join_shards
from earmark._engine.spread import Spread
from earmark._problem.shard import Shard


def unit_keys(keys: Spread[Array], links: Sequence[Array]) -> Spread[Array]:
    """Customers who share a label in any of `links` (-1 for none) get the least of their keys."""
    own = keys.map(np.asarray)
    key, count = np.concatenate(own), sum(map(len, own))
    who = np.concatenate([np.flatnonzero(link >= 0) for link in links])
    offsets = count + np.cumsum([0] + [link.max() + 1 for link in links])
    label = np.concatenate([offsets[k] + link[link >= 0] for k, link in enumerate(links)])
    graph = sparse.csr_array((np.ones(len(who), bool), (who, label)), (offsets[-1],) * 2)
    units, unit = sparse.csgraph.connected_components(graph, directed=False)
    least = np.full(units, np.iinfo(np.uint64).max, np.uint64)
    np.minimum.at(least, unit[:count], key)
    return keys.each(np.split(least[unit[:count]], np.cumsum([len(part) for part in own])[:-1]))


def home_keys(shard: Shard, size: Array) -> Array:
    """Keys that order customers by home, then by their own key, and are as evenly spread."""
    size = np.maximum(size, 1)
    place = (np.cumsum(size) - size)[shard.home] + fractions(shard.key) * size[shard.home]
    return np.asarray(place / (size.sum() + 1) * 2.0**64).astype(np.uint64)


def regroup(shards: Spread[Shard], keys: Spread[Array], households: bool) -> Spread[Shard]:
    pieces = shards.route(_split, len(shards.items), keys, len(shards.items))
    used = [k for k, piece in enumerate(pieces[0].items) if piece is not None]
    pieces = [shards.each([column.items[k] for k in used]) for column in pieces]
    return shards.each([households] * len(used)).keep(_join, *pieces)


def _split(shard: Shard, keys: Array, ranges: int) -> dict[int, tuple[Shard, Array]]:
    target = key_range(keys, ranges)
    rows = {k: np.flatnonzero(target == k) for k in np.flatnonzero(np.bincount(target)).tolist()}
    return {k: (shard.take(own), keys[own]) for k, own in rows.items()}


def _join(households: bool, *pieces: tuple[Shard, Array] | None) -> Shard:
    shards, keys = zip(*filter(None, pieces), strict=True)
    shard, key = join_shards(shards), np.concatenate(keys)
    order = np.lexsort((shard.key, key)) if households else np.argsort(key)
    shard = shard.take(order)
    if not households:
        return shard
    first = run_starts(key[order])
    return shard._replace(first_member=first, widest=max(int(np.diff(shard.start[first]).max()), 1))
