"""Make a first list from a policy by systematic sampling (Madow, Ann. Math. Statist. 20, 1949).

Units that the policy splits alike form a *stratum*. Its units get evenly spaced numbers in [0, 1),
in the order of their hashes, and each takes the options on which its number falls.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.problem.shard import Choice, Shard
from earmark._runtime.arrays import (
    Floats,
    Hashes,
    Ints,
    equal_runs_indptr,
    indptr_to_row_ids,
    split_by_lengths,
    take_ragged,
)
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.hashing import mix_array, to_uniform_array
from earmark._runtime.tolerances import INTEGRALITY_TOL

# A sum of shares that is this near a whole number is rounded to that number.
_NEARLY_WHOLE = 10 * INTEGRALITY_TOL


class _SplitUnits(NamedTuple):
    """The units of one shard that the policy splits between options."""

    stratum: Hashes  # a hash of how the unit is split, and of the bins that this touches
    unit_hash: Hashes


def sample_list(
    shards: Sharded[Shard], policy: Sharded[Choice], group_grid: int | None
) -> Sharded[Ints]:
    """Return a list in which, within each stratum, every option's count is within 1 of its share.

    Under `personalize_by`, `group_grid` is the grid of the groups, and no stratum spans two.
    """
    by_shard = shards.map(_split_units, policy, group_grid)
    uniforms = _evenly_spaced(
        stratum=np.concatenate([units.stratum for units in by_shard]),
        unit_hash=np.concatenate([units.unit_hash for units in by_shard]),
    )
    lengths = [len(units.unit_hash) for units in by_shard]
    return policy.persist(_select, policy.per_shard(split_by_lengths(uniforms, lengths)))


def selected_pairs(choice: Choice) -> Ints:
    """Return a 1 for each pair that is selected for certain, and a 0 for every other."""
    return choice.selected


def _evenly_spaced(stratum: Hashes, unit_hash: Hashes) -> Floats:
    """Return a number in [0, 1) for each unit, at equal steps within each stratum."""
    order = np.lexsort((unit_hash, stratum))
    indptr = equal_runs_indptr(stratum[order])
    run = indptr_to_row_ids(indptr)
    # A random offset keeps small strata unbiased.
    offset = to_uniform_array(mix_array(unit_hash[order[indptr[:-1]]], 1))
    uniforms = np.empty(len(order))
    uniforms[order] = (np.arange(len(order)) - indptr[run] + offset[run]) / np.diff(indptr)[run]
    return uniforms


def _split_units(shard: Shard, policy: Choice, group_grid: int | None) -> _SplitUnits:
    unit_indptr = equal_runs_indptr(policy.unit)
    customer = shard.unit_indptr[policy.unit[unit_indptr[:-1]]]
    share_bits = policy.share.view(np.uint64)[indptr_to_row_ids(policy.indptr)]
    pair_hash = mix_array(share_bits, shard.option[policy.pair])
    for bins in shard.bins:
        pair_hash = mix_array(pair_hash, bins[policy.pair])
    running_sum = np.r_[np.uint64(0), np.cumsum(pair_hash)]
    stratum = np.diff(running_sum[policy.indptr[unit_indptr]])
    if group_grid is not None:
        stratum = mix_array(stratum, shard.cells[group_grid, customer])
    return _SplitUnits(stratum, shard.customer_hash[customer])


def _select(policy: Choice, uniforms: Floats) -> Ints:
    """Lay a unit's shares end to end, and take those on which its number falls, modulo 1."""
    unit_indptr = equal_runs_indptr(policy.unit)
    unit = indptr_to_row_ids(unit_indptr)
    rank = np.arange(len(unit)) - unit_indptr[unit]
    cumulative = _running_sums(policy.share, rank)
    is_whole = np.abs(cumulative - np.round(cumulative)) < _NEARLY_WHOLE
    cumulative = np.where(is_whole, np.round(cumulative), cumulative)

    hits = np.floor(cumulative + uniforms[unit])
    hits_before = np.where(rank > 0, np.roll(hits, 1), 0.0)
    _, items = take_ragged(policy.indptr, np.flatnonzero(hits > hits_before))
    selected = np.array(policy.selected)
    selected[policy.pair[items]] = 1
    return selected


def _running_sums(values: Floats, rank: Ints) -> Floats:
    """Return the running sums within each unit, where `rank` is a value's position in its unit.

    The sums are formed by recursive doubling. With one cumulative sum over all units, a unit's
    rounding errors would depend on the other units.
    """
    sums = values.copy()
    for distance in 2 ** np.arange(int(rank.max(initial=0)).bit_length()):
        later = np.flatnonzero(rank >= distance)
        sums[later] += sums[later - distance]
    return sums
