"""A first whole assignment: deal out the fractional customers by quota, in seeded random order."""

import numpy as np

from earmark._base.hashing import factorize
from earmark._base.jit import kernel
from earmark._problem.arrays import Array, Shard


def draw(shard: Shard, policy: Array, group: Array | None, seed: tuple[int, int]) -> Array:
    """Within each cell, and group if any, every option's count ends within about 1 of its share."""
    held = np.empty(policy.shape, np.int8)
    rng = np.random.default_rng(seed)
    units = rng.permutation(_split_whole(policy, held))
    if group is None and shard.amounts.shape[1]:  # deal in order of cost, to even out budgets too
        cost = np.einsum("ij,ij->i", shard.amounts[units, 0], policy[units] > 0)
        units = units[np.argsort(cost, kind="stable")]
    key = shard.cell[units].astype(np.uint64)
    if group is not None:
        key += group[units].astype(np.uint64) << np.uint64(32)
    stratum, first = factorize(key * np.uint64(0x9E3779B97F4A7C15))
    # A random head start makes small strata fair: an option is then drawn about as often as due.
    owed = rng.random((len(first), shard.options + 1)) - 0.5
    _deal(shard, policy, units, stratum, owed, held)
    return held


@kernel
def _split_whole(policy: Array, held: Array) -> Array:
    """Copy the options that are certain. Return the customers who have others."""
    units, count = np.empty(len(policy), np.int64), 0
    for i in range(len(policy)):
        fractional = False
        for j in range(policy.shape[1]):
            held[i, j] = policy[i, j] > 1.0 - 1e-9
            fractional |= 1e-9 < policy[i, j] <= 1.0 - 1e-9
        units[count] = i
        count += fractional
    return units[:count]


@kernel
def _deal(
    shard: Shard, policy: Array, units: Array, stratum: Array, owed: Array, held: Array
) -> None:
    options = policy.shape[1]
    for k in range(len(units)):
        i, s = units[k], stratum[k]
        total, taken = 0.0, 0
        for j in range(options):
            total += policy[i, j]
            taken += held[i, j]
            owed[s, j] += policy[i, j] - held[i, j]
        owed[s, options] += total
        count = min(
            max(np.floor(owed[s, options] + 0.5), np.floor(total + 1e-9)), np.ceil(total - 1e-9)
        )
        count = min(max(count, shard.least[i]), shard.most[i])
        while taken < count:
            top = -1
            for j in range(options):
                if held[i, j] == 0 and policy[i, j] > 0 and (top < 0 or owed[s, j] > owed[s, top]):
                    top = j
            if top < 0:
                break
            held[i, top] = 1
            owed[s, top] -= 1.0
            taken += 1
        owed[s, options] -= taken
