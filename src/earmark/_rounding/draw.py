"""A first list: deal out the split units by quota, in the order of their hashes."""

import numpy as np

from earmark._base.arrays import Array, owners, run_starts, spans
from earmark._base.hashing import fractions, mix_all
from earmark._base.tolerances import DUST
from earmark._engine.spread import Spread
from earmark._problem.shard import Choice, Shard


def draw(shards: Spread[Shard], policy: Spread[Choice], group_grid: int | None) -> Spread[Array]:
    """Among units that are split alike, every option's count ends within 1 of its share."""
    found = shards.map(_strata, policy, group_grid)
    stratum, key = (np.concatenate(field) for field in zip(*found, strict=True))
    order = np.lexsort((key, stratum))
    start = run_starts(stratum[order])
    run, luck = owners(start), np.empty(len(key))
    offset = fractions(mix_all(key[order[start[:-1]]], 1))  # it makes small strata fair
    luck[order] = (np.arange(len(key)) - start[run] + offset[run]) / np.diff(start)[run]
    by_shard = np.split(luck, np.cumsum([len(own) for own, _ in found])[:-1])
    return policy.keep(_deal, policy.each(by_shard))


def _strata(shard: Shard, policy: Choice, group_grid: int | None) -> tuple[Array, Array]:
    """For each split unit: a hash of how it is split and what that touches, and its own key."""
    first = run_starts(policy.unit)[:-1]
    head = shard.member_start[policy.unit[first]]
    mark = mix_all(policy.share.view(np.uint64)[owners(policy.start)], shard.option[policy.pair])
    for place in shard.place:
        mark = mix_all(mark, place[policy.pair])
    stratum = np.diff(
        np.r_[np.uint64(0), np.cumsum(mark)][policy.start[np.r_[first, len(policy.unit)]]]
    )
    return stratum if group_grid is None else mix_all(
        stratum, shard.cells[group_grid, head]
    ), shard.key[head]


def _deal(policy: Choice, luck: Array) -> Array:
    """Lay a unit's shares end to end, and take those in which `luck` plus a whole number falls."""
    start = run_starts(policy.unit)
    unit, reached = owners(start), policy.share.copy()
    rank = np.arange(len(unit)) - start[unit]
    for step in 2 ** np.arange(int(rank.max(initial=0)).bit_length()):  # running sums within units
        later = np.flatnonzero(rank >= step)
        reached[later] += reached[later - step]
    reached = np.where(np.abs(reached - np.round(reached)) < 10 * DUST, np.round(reached), reached)
    passed = np.floor(reached + luck[unit])
    taken = np.flatnonzero(passed > np.where(rank > 0, np.roll(passed, 1), 0.0))
    held = np.array(policy.held)
    held[policy.pair[spans(policy.start[taken], np.diff(policy.start)[taken])]] = 1
    return held
