"""From a policy to a list of whole customers that keeps every rule, if one can be found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from earmark._base.control import HALT, Control
from earmark._campaign.compile import Compiled
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Shard
from earmark._problem.pools import Pools
from earmark._rounding import repair
from earmark._rounding import targets as aims
from earmark._rounding.candidates import gather, kinds_of_move
from earmark._rounding.draw import draw
from earmark._verify.audit import Audit, audit

_ACCEPTABLE_LOSS = 1e-4
_MIP_ENTRIES = 12_000  # the largest search worth handing to a MIP solver
_MIP_ENTRIES_TO_RESCUE = 40_000
_MOST_MOVES = 3_000_000


@dataclass(frozen=True)
class Assignment:
    held: Spread[Array]  # customers x options, 0 or 1
    audit: Audit
    impossible: bool = False  # it is proven that no list keeps the rules

    @property
    def keeps_rules(self) -> bool:
        return self.audit.max_violation == 0

    @property
    def rank(self) -> tuple[float, float]:
        return -self.audit.max_violation, self.audit.value


def assign(
    compiled: Compiled, policy: Spread[Array], prices: Array, checked: Audit, control: Control
) -> Assignment:
    """`checked` is the policy's audit. A stop returns the best list so far."""
    dataset = compiled.dataset
    seeds = policy.each([(dataset.campaign.seed % 2**63, k) for k in range(len(policy.items))])
    group = dataset.groups.of_customer if dataset.groups else None
    best = None
    try:
        held = dataset.shards.keep(draw, policy, group, seeds)
        best = drawn = Assignment(held, audit(dataset, held))
        exact = drawn.audit.value >= checked.value - 1e-9 * abs(checked.value)
        if control.stopped_by or (drawn.keeps_rules and (exact or dataset.groups)):
            return drawn
        repairs = _Repairs(compiled, held, policy, prices, checked, control)
        for held in repairs:
            best = max(best, Assignment(held, audit(dataset, held)), key=lambda a: a.rank)
        return replace(best, impossible=repairs.impossible and not best.keeps_rules)
    except HALT as cause:
        control.halt(cause)
    return best or assign(compiled, policy, prices, checked, control)


class _Repairs:
    """Lists from ever wider attempts, until one keeps the rows."""

    def __init__(
        self,
        compiled: Compiled,
        held: Spread[Array],
        policy: Spread[Array],
        prices: Array,
        checked: Audit,
        control: Control,
    ) -> None:
        problem, self.grouped = compiled.customers, compiled.dataset.groups is not None
        self.held, self.control, self.value = held, control, checked.value * problem.gain
        self.ranking = problem.shards
        if self.grouped:  # stay near the random draw, and look at no one's profit
            self.ranking = problem.shards.keep(_attachment, held, policy)
            problem, prices = replace(problem, gain=1.0), np.zeros(len(prices))
        totals = np.nan_to_num(problem.totals(checked.by_cell))
        free = aims.with_margins(problem.rows, prices, problem.whole)
        fixed = aims.with_fixed_ceilings(problem.rows, prices, problem.whole, totals)
        self.problem, self.prices, self.rows = problem, prices, free.rows
        self.impossible = fixed is not None and fixed.impossible
        self.hopeful = fixed is not None and not fixed.impossible
        # Free ceilings leave more room, but make the LP far slower: they are the second choice.
        self.aims = [fixed or free]
        if fixed and self.hopeful and fixed.rows.chained < free.rows.chained:
            self.aims.append(free)

    def __iter__(self) -> Iterator[Spread[Array]]:
        problem, rows = self.problem, self.rows
        kinds = kinds_of_move(problem)
        held, depth = self.held, max(3, 4000 // kinds)
        first_depth = depth
        least, stalled, rescued = np.inf, 0, False
        for attempt in range(6 if self.hopeful else 2):
            again = f": attempt {attempt + 1}" if attempt else ""
            self.control.say("rounding to whole customers" + again)
            found = gather(problem, self.ranking, held, self.prices, depth)
            pools, shares = found.pools, self.search(found.pools, wide=depth > first_depth)
            yield (moved := found.apply(held, shares))
            totals = pools.totals(shares)
            if repair.keeps(rows, totals):
                if (better := self.polish(pools, shares)) is not None:
                    yield found.apply(held, better)
                return

            everyone = len(pools.size) == problem.customers or depth >= problem.home_size.max()
            missed = float(rows.missed(totals)[rows.hard].sum())
            least, stalled = min(least, missed), (stalled + 1) * (missed > 0.6 * least)
            last = everyone or attempt == 5 or stalled == 2
            worth = self.hopeful and len(pools.pool) <= _MIP_ENTRIES_TO_RESCUE
            if worth and (last or (attempt and not rescued)):
                rescued = True
                better = repair.by_mip(pools, rows, None, self.enough, self.control)
                if better is not None:
                    yield found.apply(held, better)
                    last = last or repair.keeps(rows, pools.totals(better))
            if last:
                return
            if 4 * kinds * depth <= _MOST_MOVES:
                depth *= 4
            else:  # no room for more candidates at once: the next ones come from going on
                held = moved

    @property
    def enough(self) -> float:
        """A loss that is not worth more effort."""
        return np.inf if self.grouped else _ACCEPTABLE_LOSS * max(abs(self.value), 1.0)

    def search(self, pools: Pools, wide: bool) -> Array:
        for k, aim in enumerate(self.aims if wide else self.aims[:1]):
            shares = repair.by_search(pools, aim, self.problem.whole, self.control)
            totals = pools.totals(shares)
            if repair.keeps(self.rows, totals):
                break
            if wide:
                self.aims[k] = aim.widened(totals)
        return shares

    def polish(self, pools: Pools, shares: Array) -> Array | None:
        fine = self.rows.fine(self.rows.missed(pools.totals(shares)))
        if self.value - pools.value(shares) + fine <= self.enough or len(pools.pool) > _MIP_ENTRIES:
            return None
        return repair.by_mip(pools, self.rows, shares, self.enough, self.control)


def _attachment(shard: Shard, held: Array, policy: Array) -> Shard:
    """Stand-in profits: a change costs a little within the policy's mix, and a lot outside it."""
    certain = (policy < 1e-9) | (policy > 1 - 1e-9)
    noise = np.random.default_rng(0).random(held.shape)
    worth = (2.0 * held - 1.0) * np.where(certain, 10.0, 0.1) * (1 + 0.1 * noise)
    return shard._replace(profit=np.where(shard.profit > -np.inf, worth, -np.inf))
