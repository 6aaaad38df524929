"""Segment-level policies: each `personalize_by` group is one unit, the sum of its members."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array, owners, run_starts, starts
from earmark._base.errors import InputError
from earmark._base.hashing import factorize, mix_all
from earmark._data.cells import Grid
from earmark._data.ids import hash_ids
from earmark._engine.spread import Spread
from earmark._problem.problem import Book
from earmark._problem.shard import Choice, Shard, from_probabilities

_GROUPS_PER_SHARD = 2**17


@dataclass(frozen=True)
class Groups:
    grid: int  # whose cells are the groups
    key: Array  # groups: a hash of the seed and the label
    pair: Array  # the groups' allowed pairs, in order, as `pair_keys` numbers them
    least: Array
    most: Array
    shards: list[Shard]
    stuck: list[str]  # labels of groups that are together eligible for too few actions

    def to_customers(self, policy: Spread[Choice], customers: Spread[Shard]) -> Spread[Choice]:
        x = np.concatenate([choice.probabilities() for choice in policy.items])
        keys = np.concatenate([pair_keys(shard, shard.row) for shard in self.shards])
        order = np.argsort(keys)
        return customers.keep(_inherit, self.grid, customers.share((keys[order], x[order])))


def pair_keys(shard: Shard, group: Array) -> Array:
    return group[owners(shard.start)].astype(np.int64) << 16 | shard.option


class _Terms(NamedTuple):
    """Members' sums, by group, option and places."""

    pair: Array
    mark: Array  # a hash of all three
    home: Array
    place: Array  # books x terms
    sums: Array  # (profit, members with a minimum, members, each channel) x terms


class _Limits(NamedTuple):
    group: Array
    least: Array
    most: Array
    required: Array  # members with a minimum


def form_groups(
    customers: Spread[Shard], grid: Grid, column: str, books: Sequence[Book], seed: int
) -> Groups:
    found, count = customers.map(_member_sums, grid.number), len(grid.size)
    terms = _combine(
        _Terms(*(np.concatenate(f, axis=-1) for f in zip(*(own for own, _ in found), strict=True)))
    )
    least, most, required = (
        np.zeros(count, np.int16),
        np.full(count, 2**15 - 1, np.int16),
        np.zeros(count),
    )
    for _, own in found:
        least[own.group], most[own.group] = (
            np.maximum(least[own.group], own.least),
            np.minimum(most[own.group], own.most),
        )
        required[own.group] += own.required
    pair, of_term = np.unique(terms.pair, return_inverse=True)
    # A member who must get an action gets it only from options that the member is eligible for.
    common = np.bincount(of_term, terms.sums[1], len(pair)) == required[pair >> 16]
    uneven = np.bincount(pair >> 16, ~common, count) > 0
    for bad, why in (
        (least > most, "one member's min_actions is above another's max_actions"),
        (uneven & (most > 1), "members with a min_actions are eligible for different actions"),
    ):
        if bad.any():
            label = grid.labels[column][int(bad.argmax())]
            raise InputError(f"`personalize_by` group {label!r} cannot share one policy: {why}")
    pair, kept = pair[common], np.flatnonzero(common[of_term])
    short = np.bincount(pair >> 16, minlength=count) < least
    key = hash_ids(grid.labels[column], seed)

    kept = kept[np.lexsort((terms.mark[kept], terms.pair[kept]))]
    first_term, home = run_starts(terms.pair[kept]), np.zeros(count, np.int32)
    home[terms.pair[kept] >> 16] = terms.home[kept]
    start = starts(np.bincount(pair >> 16, minlength=count))
    everyone = Shard(
        start=start,
        option=(pair & 0xFFFF).astype(np.int16),
        profit=np.bincount(owners(first_term), terms.sums[0, kept], len(pair)),
        amounts=terms.sums[2:].take(kept, axis=1),
        least=least,
        most=most,
        key=key,
        row=np.arange(count),
        cells=np.empty((0, count), np.int32),
        home=home,
        place=terms.place.take(kept, axis=1),
        channel=np.array([book.channel + 1 for book in books]),  # the count is an amount here
        widest=max(int(np.diff(start).max()), 1),
        first_term=first_term,
        members=grid.size,
    )
    order = np.argsort(key) if count <= _GROUPS_PER_SHARD else np.arange(count)
    shards = [
        everyone.take(order[k : k + _GROUPS_PER_SHARD]) for k in range(0, count, _GROUPS_PER_SHARD)
    ]
    return Groups(
        grid.number, key, pair, least, most, shards, grid.labels[column].filter(short).to_list()
    )


def _member_sums(shard: Shard, grid: int) -> tuple[_Terms, _Limits]:
    group, customer = shard.cells[grid], owners(shard.start)
    pair = pair_keys(shard, group)
    mark = mix_all(shard.option, 0)
    for place in shard.place:
        mark = mix_all(mark, place)
    sums = np.vstack([shard.profit, shard.least[customer] > 0, np.ones(len(pair)), shard.amounts])
    order = np.argsort(group, kind="stable")
    first = run_starts(group[order])[:-1]
    limits = _Limits(
        group[order[first]],
        np.maximum.reduceat(shard.least[order], first),
        np.minimum.reduceat(shard.most[order], first),
        np.add.reduceat(1.0 * (shard.least[order] > 0), first),
    )
    return _combine(_Terms(pair, mark, shard.home[customer], shard.place, sums)), limits


def _combine(terms: _Terms) -> _Terms:
    code, lead = factorize(mix_all(terms.mark, terms.pair))
    sums = np.array([np.bincount(code, row, len(lead)) for row in terms.sums], float)
    return _Terms._make([*(field.take(lead, axis=-1) for field in terms[:-1]), sums])


def _inherit(shard: Shard, grid: int, policy: tuple[Array, Array]) -> Choice:
    known, keys, x = (
        np.r_[policy[0], -1],
        pair_keys(shard, shard.cells[grid]),
        np.r_[policy[1], 0.0],
    )
    at = np.searchsorted(known[:-1], keys)
    return from_probabilities(shard, np.where(known[at] == keys, x[at], 0.0))
