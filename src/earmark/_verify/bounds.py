"""Recheck a bound or a proof of infeasibility, by weak duality.

Each rule charges its own amounts at its prices, and every unit then chooses freely. Every rounding
error is taken against us. Under plan rules that choice is the exact search of `_problem`, which is
the one thing shared with the solvers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel
from earmark._base.tolerances import ROUNDING
from earmark._campaign.dataset import Dataset
from earmark._campaign.groups import pair_keys
from earmark._data.sums import Sum
from earmark._problem.plans import Plans
from earmark._problem.shard import Pricing, Shard
from earmark._problem.sweep import best_choices

Tariff = list[tuple[Sum, Array]]  # prices by segment and slot, each with its size before any cancel


class _Best(NamedTuple):
    value: float
    magnitude: float


def proven_bound(dataset: Dataset, prices: dict[str, Any]) -> float:
    """No policy earns more."""
    return _dual_value(dataset, prices, with_profit=True)


def proven_infeasible(dataset: Dataset, ray: dict[str, Any]) -> bool:
    """Whether even the kindest policy breaks the sum of the hard rules, weighted by `ray`."""
    hard = {own.name for own in dataset.constraints if own.rule.role == "hard"}
    return _dual_value(dataset, {name: own for name, own in ray.items() if name in hard}, False) < 0


def tariff_of(on_sums: list[tuple[Sum, Array]]) -> Tariff:
    merged: dict[int, tuple[Sum, Array]] = {}
    for own, prices in on_sums:
        before = merged.get(id(own), (own, 0.0))[1]
        merged[id(own)] = own, before + np.stack([prices, np.abs(prices)], axis=-1)
    return list(merged.values())


def _dual_value(dataset: Dataset, prices: dict[str, Any], with_profit: bool) -> float:
    charges = [own.charges(prices[own.name]) for own in dataset.constraints if own.name in prices]
    shards = dataset.shards
    tariff = shards.share(tariff_of([item for own in charges for item in own.on_sums]))
    if groups := dataset.groups:
        net = np.zeros(len(groups.pair))
        for keys, sums in shards.map(_group_values, groups.grid, tariff, with_profit):
            allowed = np.isin(keys, groups.pair)
            net[np.searchsorted(groups.pair, keys[allowed])] += sums[allowed]
        start = np.searchsorted(groups.pair >> 16, np.arange(len(groups.least) + 1))
        found = [_Best(*_best_sum(start, net, groups.least, groups.most))]
    else:
        found = shards.map(_unit_values, dataset.plans(), tariff, with_profit)
    refunds = np.concatenate([np.empty(0), *(own.refund.ravel() for own in charges)])
    magnitude = sum(best.magnitude for best in found) + float(np.abs(refunds).sum())
    return math.fsum(
        [*(best.value for best in found), *refunds[refunds != 0], ROUNDING * magnitude]
    )


def _net_values(shard: Shard, tariff: Tariff, with_profit: bool) -> Array:
    net = shard.profit * float(with_profit)
    gross = np.abs(net)
    for own, prices in tariff:
        own.charge(shard, prices, net, gross)
    gross *= ROUNDING
    return np.add(net, gross, out=net)


def _unit_values(shard: Shard, plans: Plans | None, tariff: Tariff, with_profit: bool) -> _Best:
    net = _net_values(shard, tariff, with_profit)
    if plans is None:
        return _Best(*_best_sum(shard.start, net, shard.least, shard.most))
    free = Pricing(np.zeros(int(shard.place.max(initial=0)) + 1), 1.0)
    taken = net[best_choices(shard._replace(profit=net), plans, free).held > 0]
    return _Best(float(taken.sum()), float(np.abs(taken).sum()))


def _group_values(
    shard: Shard, grid: int, tariff: Tariff, with_profit: bool
) -> tuple[Array, Array]:
    keys, same = np.unique(pair_keys(shard, shard.cells[grid]), return_inverse=True)
    return keys, np.bincount(same, _net_values(shard, tariff, with_profit), len(keys))


@kernel
def _best_sum(start: Array, net: Array, least: Array, most: Array) -> tuple[float, float]:
    """Take each customer's `least` best, then the profitable ones up to `most`. It spoils `net`."""
    total = error = magnitude = 0.0
    for customer in range(len(least)):
        first, end = np.uint64(start[customer]), np.uint64(start[customer + 1])
        for taken in range(min(most[customer], start[customer + 1] - start[customer])):
            top: Any = first
            for pair in range(first, end):
                top = pair if net[pair] > net[top] else top
            if taken >= least[customer] and net[top] <= 0:
                break
            after = total + net[top]
            kept = after - total
            error += (total - (after - kept)) + (net[top] - kept)
            total, magnitude, net[top] = after, magnitude + abs(net[top]), -np.inf
    return total + error, magnitude
