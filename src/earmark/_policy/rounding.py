"""From a policy to a list of whole customers that keeps every rule, if one can be found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from earmark._campaign.compile import Compiled
from earmark._control import HALT, Control
from earmark._engine.spread import Spread
from earmark._policy import repair
from earmark._policy.candidates import gather, kinds_of_move
from earmark._policy.draw import draw
from earmark._policy.verify import Audit, audit
from earmark._problem.arrays import Array, Shard

_ACCEPTABLE_LOSS = 1e-4
_MIP_ENTRIES = 12_000  # the largest search worth handing to a MIP solver
_MIP_ENTRIES_TO_RESCUE = 40_000
_MOST_MOVES = 3_000_000


@dataclass(frozen=True)
class Assignment:
    held: Spread[Array]  # customers x options, 0 or 1
    audit: Audit

    @property
    def keeps_rules(self) -> bool:
        return self.audit.max_violation == 0

    @property
    def rank(self) -> tuple[float, float]:
        return -self.audit.max_violation, self.audit.value


def assign(
    compiled: Compiled, policy: Spread[Array], prices: Array, value: float, control: Control
) -> Assignment:
    """`value` is the policy's. A stop returns the best list so far."""
    dataset = compiled.dataset
    seeds = policy.each([(dataset.campaign.seed % 2**63, k) for k in range(len(policy.items))])
    group = dataset.groups.of_customer if dataset.groups else None
    drawn = best = None
    try:
        held = dataset.shards.keep(draw, policy, group, seeds)
        best = drawn = Assignment(held, audit(dataset, held))
        exact = drawn.audit.value >= value - 1e-9 * abs(value)
        if control.stopped_by or (drawn.keeps_rules and (exact or dataset.groups)):
            return drawn
        for held in _repairs(compiled, drawn.held, policy, prices, value, control):
            best = max(best, Assignment(held, audit(dataset, held)), key=lambda a: a.rank)
    except HALT as cause:
        control.halt(cause)
    return best or assign(compiled, policy, prices, value, control)


def _repairs(
    compiled: Compiled,
    held: Spread[Array],
    policy: Spread[Array],
    prices: Array,
    value: float,
    control: Control,
) -> Iterator[Spread[Array]]:
    """Ever wider attempts, until one keeps the rows."""
    problem, grouped = compiled.customers, compiled.dataset.groups is not None
    rows, margin = repair.whole_rows(problem)
    ranking, scaled = problem.shards, value * problem.gain
    if grouped:  # stay near the random draw, and look at no one's profit
        ranking = ranking.keep(_attachment, held, policy)
        problem, prices = replace(problem, gain=1.0), np.zeros(len(rows))
    kinds = kinds_of_move(problem)
    depth = max(3, 4000 // kinds)
    least, stalled, rescues = np.inf, 0, 0
    for attempt in range(6):
        control.say("rounding to whole customers" + (f": attempt {attempt + 1}" if attempt else ""))
        found = gather(problem, ranking, held, prices, depth)
        pools = found.pools
        shares = repair.by_search(pools, rows, margin, problem.whole, prices, control)
        totals = pools.totals(shares)
        kept = repair.keeps(rows, totals)
        loss = scaled - pools.value(shares) + rows.fine(rows.missed(totals))
        yield found.apply(held, shares)

        enough = _ACCEPTABLE_LOSS * max(abs(scaled), 1.0)
        everyone = len(pools.size) == problem.customers or depth >= problem.home_size.max()
        missed = float(rows.missed(totals)[rows.hard].sum())
        least, stalled = min(least, missed), (stalled + 1) * (missed > 0.6 * least)
        last = everyone or attempt == 5 or stalled == 2 or 4 * kinds * depth > _MOST_MOVES
        polish = kept and loss > enough and not grouped and len(pools.pool) <= _MIP_ENTRIES
        rescue = not kept and (last or (attempt and not rescues))
        rescue = rescue and len(pools.pool) <= _MIP_ENTRIES_TO_RESCUE
        rescues += rescue
        if polish or rescue:
            start, close = (shares if kept else None), (np.inf if grouped else enough)
            if (better := repair.by_mip(pools, rows, start, close, control)) is not None:
                yield found.apply(held, better)
                kept = kept or repair.keeps(rows, pools.totals(better))
        if kept or last:
            return
        depth *= 4
        if attempt:
            margin = margin * np.where(rows.slack(totals) < 0, 2.0, 1.0)


def _attachment(shard: Shard, held: Array, policy: Array) -> Shard:
    """Stand-in profits: a change costs a little within the policy's mix, and a lot outside it."""
    certain = (policy < 1e-9) | (policy > 1 - 1e-9)
    noise = np.random.default_rng(0).random(held.shape)
    worth = (2.0 * held - 1.0) * np.where(certain, 10.0, 0.1) * (1 + 0.1 * noise)
    return shard._replace(profit=np.where(shard.profit > -np.inf, worth, -np.inf))
