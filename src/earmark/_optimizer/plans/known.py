"""Skip the search of the units whose best plan cannot have changed since they were last searched.

A rival plan gains at most the changes that favor it, summed over the pairs in which it may differ
from the best plan. While that sum is under the best plan's margin, the best plan stands.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.ranking import RankedPlans
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.jit import kernel


class KnownPlans(NamedTuple):
    """Each unit's best plan at the reduced profits of its last search."""

    reduced_profit: Floats  # (pairs,)
    selected: Ints  # (pairs,)
    margin: Floats  # (units,) Every other plan was worth at least this much less.

    def keep_settled(
        self,
        shard: Shard,
        plan_rules: PlanRules,
        reduced_profit: Floats,
        max_margin: Floats,
        ranked: RankedPlans,
    ) -> None:
        """Rank, as exhaustive, each known plan that still leads by its unit's `max_margin`."""
        may_drop_any = not (plan_rules.may_be_required.any() or shard.min_options.any())
        pair_indptr = shard.indptr[shard.unit_indptr]
        _keep_settled(self, pair_indptr, reduced_profit, max_margin, may_drop_any, ranked)

    def where(self, is_kept: Bools, other: "KnownPlans", shard: Shard) -> "KnownPlans":
        """Return these plans for the units in `is_kept`, and those of `other` for the rest."""
        by_pair = np.repeat(is_kept, np.diff(shard.indptr[shard.unit_indptr]))
        return KnownPlans(
            np.where(by_pair, self.reduced_profit, other.reduced_profit),
            np.where(by_pair, self.selected, other.selected),
            np.where(is_kept, self.margin, other.margin),
        )


@kernel
def _keep_settled(
    known: KnownPlans,
    pair_indptr: Ints,
    reduced_profit: Floats,
    max_margin: Floats,
    may_drop_any: bool,
    ranked: RankedPlans,
) -> None:
    for unit in range(len(known.margin)):
        # A plan with a pair at or under this value loses to the same plan without that pair.
        hopeless = -max_margin[unit] if may_drop_any else -np.inf
        pairs = range(np.uint64(pair_indptr[unit]), np.uint64(pair_indptr[unit + 1]))
        rival_gain = 0.0
        value = 0.0
        for pair in pairs:
            rise = reduced_profit[pair] - known.reduced_profit[pair]
            if_added = rise * (reduced_profit[pair] > hopeless)
            rival_gain += max(-rise if known.selected[pair] else if_added, 0.0)
            value += reduced_profit[pair] * known.selected[pair]
        if known.margin[unit] - rival_gain > max_margin[unit]:
            ranked.is_exhaustive[unit] = True
            ranked.plan_count[unit] = 1
            ranked.value[unit, 0] = value
            ranked.upper_bound[unit] = value
            for pair in pairs:
                ranked.plan_bits[pair] = known.selected[pair]
