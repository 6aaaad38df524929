"""Segment-level policies: each `personalize_by` group is one unit, the sum of its members."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.errors import InputError
from earmark._data.cells import Cells
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Shard

_GROUPS_PER_SHARD = 2**17


@dataclass(frozen=True)
class Groups:
    of_customer: Spread[Array]
    allowed: Array  # groups x options
    least: Array
    most: Array
    shards: list[Shard]  # their channels are the customers', after an unused channel 0

    def to_customers(self, policy: Spread[Array], customers: Spread[Shard]) -> Spread[Array]:
        return customers.keep(_inherit, self.of_customer, np.concatenate(policy.items))


class _Lines(NamedTuple):
    """Members' sums and extremes by (group, cell)."""

    key: Array
    profit: Array
    amounts: Array
    least: Array
    most: Array
    required: Array  # members with a minimum; then, by option, how many of those are eligible


def form_groups(customers: Spread[Shard], found: Cells, cells: int, column: str) -> Groups:
    parts = customers.map(_member_lines, found.codes, cells)
    lines = _combine(_Lines(*(np.concatenate(field) for field in zip(*parts, strict=True))))
    group, cell = np.divmod(lines.key, cells)
    start = np.searchsorted(group, np.arange(len(found.size) + 1))
    least = np.maximum.reduceat(lines.least, start[:-1])
    most = np.minimum.reduceat(lines.most, start[:-1])
    allowed = np.add.reduceat(lines.amounts[:, 0], start[:-1]) > 0
    required = np.add.reduceat(lines.required, start[:-1])
    # A member who must get an action gets it only from options that the member is eligible for.
    common = required[:, 1:] == required[:, :1]
    uneven = (allowed & ~common).any(axis=1)
    for bad, why in (
        (least > most, "one member's min_actions is above another's max_actions"),
        (uneven & (most > 1), "members with a min_actions are eligible for different actions"),
    ):
        if bad.any():
            label = found.labels[column][int(bad.argmax())]
            raise InputError(f"`personalize_by` group {label!r} cannot share one policy: {why}")
    allowed &= common

    profit = np.where(allowed[group], lines.profit, -np.inf)
    shards = []
    for first in range(0, len(least), _GROUPS_PER_SHARD):
        units = slice(first, first + _GROUPS_PER_SHARD)
        starts = start[first : first + _GROUPS_PER_SHARD + 1]
        own = slice(starts[0], starts[-1])
        by_line = (profit[own], lines.amounts[own], cell[own].astype(np.int32))
        by_unit = (least[units], most[units], starts - starts[0], found.size[units])
        shards.append(Shard(*by_line, *by_unit))
    return Groups(found.codes, allowed, least, most, shards)


def _member_lines(shard: Shard, group: Array, cells: int) -> _Lines:
    eligible = shard.profit > -np.inf
    needs = shard.least[:, None] > 0
    return _combine(
        _Lines(
            group.astype(np.int64) * cells + shard.cell,
            np.where(eligible, shard.profit, 0.0),
            np.concatenate([eligible[:, None], shard.amounts], axis=1),
            shard.least,
            shard.most,
            np.c_[needs, needs & eligible],
        )
    )


def _combine(lines: _Lines) -> _Lines:
    order = np.argsort(lines.key, kind="stable")
    starts = np.flatnonzero(np.diff(lines.key[order], prepend=-1))
    adder = sparse.csr_array((np.ones(len(order)), order, np.r_[starts, len(order)]))

    def add(values: Array) -> Array:
        sums = adder @ values.reshape(len(order), -1)
        return np.ascontiguousarray(sums).reshape(len(starts), *values.shape[1:])

    return _Lines(
        lines.key[order[starts]],
        add(lines.profit),
        add(lines.amounts),
        np.maximum.reduceat(lines.least[order], starts),
        np.minimum.reduceat(lines.most[order], starts),
        add(lines.required),
    )


def _inherit(shard: Shard, group: Array, policy: Array) -> Array:
    return np.where(shard.profit > -np.inf, policy[group], 0.0)
