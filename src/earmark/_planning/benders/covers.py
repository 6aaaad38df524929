"""Find cover cuts, for the units that a choice of launches has left with no allowed plan.

Such a unit must get some action, and all that it could get are closed. Its *cover* is the closed
launches that its pairs need. Every feasible choice opens at least one launch of each cover.
"""

import numpy as np

from earmark._campaign.compiling.launches import NO_LAUNCH, Launches, LaunchLayer, required_launches
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Shard
from earmark._planning.infeasibility.units import infeasible_units
from earmark._runtime.arrays import Bools, Ints


def find_covers(
    launches: Launches, launched: Bools, subproblem: Problem, max_units: int
) -> list[Ints]:
    """Return the distinct covers of the first `max_units` infeasible units in each shard."""
    units = subproblem.shards.persist(infeasible_units, subproblem.plan_rules)
    by_shard = launches.dataset.shards.map(_covers, units, launches.layers, launched, max_units)
    return [np.array(cover, int) for cover in sorted(set().union(*by_shard))]


def open_one_of_each(covers: list[Ints], launched: Bools) -> Bools:
    """Open further launches until each cover has an open one.

    Each step opens the launch that occurs in the most covers that still have none.
    """
    launched = launched.copy()
    while covers := [each for each in covers if len(each) and not launched[each].any()]:
        launched[np.bincount(np.concatenate(covers)).argmax()] = True
    return launched


def _covers(
    shard: Shard, units: Ints, layers: list[LaunchLayer], launched: Bools, max_units: int
) -> set[tuple[int, ...]]:
    covers = set()
    for unit in units[:max_units]:
        needed = np.unique(required_launches(shard.take(np.array([unit])), layers))
        needed = needed[needed != NO_LAUNCH]
        covers.add(tuple(needed[~launched[needed]].tolist()))
    return covers
