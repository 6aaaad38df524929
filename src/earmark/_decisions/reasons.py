"""Why a pair was or was not given, in one word; and how often each word applies."""

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel
from earmark._engine.spread import Spread
from earmark._problem import choice
from earmark._problem.plans import Plans
from earmark._problem.problem import Problem
from earmark._problem.shard import Choice, Pricing, Shard

REASONS = ("ineligible", "barred", "unprofitable", "priced out", "given something better", "chosen")
_BARRED, _UNPROFITABLE, _PRICED_OUT, _OUTBID, _CHOSEN = range(1, 6)


def count_reasons(
    problem: Problem, prices: Array, listed: Spread[Choice], options: list[str], customers: int
) -> dict[str, dict[str, int]]:
    found = problem.shards.map(
        _of_shard, problem.plans, listed, problem.pricing(prices), len(options)
    )
    counts = np.sum(found, axis=0)
    counts[:, 0] = customers - counts.sum(axis=1)
    rows = (dict(zip(REASONS, row, strict=True)) for row in counts.tolist())
    return dict(zip(options, rows, strict=True))


def _of_shard(
    shard: Shard, plans: Plans | None, listed: Choice, pricing: Pricing, options: int
) -> Array:
    counts, barred = np.zeros((options, len(REASONS)), np.int64), np.empty(0, bool)
    _count(shard, pricing, listed.held, barred if plans is None else plans.barred, counts)
    return counts


@kernel
def _count(shard: Shard, pricing: Pricing, held: Array, barred: Array, counts: Array) -> None:
    """`barred` is empty without plan rules. With them, what pays and has room was barred."""
    net = np.empty(shard.widest)
    for unit in range(choice.unit_count(shard)):
        first = choice.net_values(shard, unit, pricing, net)[0]
        for who in range(choice.head(shard, unit), choice.head(shard, unit + 1)):
            start, end, taken = np.uint64(shard.start[who]), np.uint64(shard.start[who + 1]), 0
            for pair in range(start, end):
                taken += held[pair]
            paying = (
                _OUTBID if taken >= shard.most[who] else _BARRED if len(barred) else _PRICED_OUT
            )
            for pair in range(start, end):
                reason = _PRICED_OUT if shard.profit[pair] > 0 else _UNPROFITABLE
                reason = paying if net[pair - np.uint64(first)] > 0 else reason
                reason = (
                    _BARRED if shard.most[who] == 0 or (len(barred) and barred[pair]) else reason
                )
                counts[np.uint64(shard.option[pair]), _CHOSEN if held[pair] else reason] += 1
