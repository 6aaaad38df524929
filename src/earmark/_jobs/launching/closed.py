"""Prices for the rows of launches that are closed, of which a solve says nothing.

Without them a cut takes a closed offer to have no budget and no minimum, and so overrates it. They
come from one more solve, in which each closed pair earns what it has over its customer's threshold.
"""

from dataclasses import replace

import numpy as np

from earmark._base.arrays import Bools, Floats
from earmark._base.control import Control
from earmark._base.tolerances import OPTIMAL
from earmark._campaign.compile import compile_problem
from earmark._campaign.launches import NO_LAUNCH, Launches, Layer, needed_launches
from earmark._problem.shard import Shard
from earmark._rules.constraint import Constraint, Prices
from earmark._rules.volume.bounds import MAX, MIN
from earmark._rules.volume.constraint import VolumeConstraint
from earmark._solvers.default import method
from earmark._verify.launch_cuts import Cutter

# In typical surpluses, for each one that a launch falls short. Any price gives a true cut.
_FINE = 100.0


def with_closed_prices(
    launches: Launches, launched: Bools, prices: Prices, with_profit: bool, control: Control
) -> Prices:
    maxima = _own_maxima(launches, launched)
    has_maximum = np.zeros(len(launched), bool)
    for rule in maxima:
        has_maximum[launches.owners[rule.name][np.isfinite(rule.limit[MAX])]] = True
    has_minimum = ~launched & (launches.least > 0)
    if not (has_maximum | has_minimum).any():
        return prices

    dataset = launches.dataset.keeping([])
    surplus = Cutter(launches, prices, with_profit).surplus(launched)
    layers = dataset.shards.share(launches.layers)
    takers = np.sum(dataset.shards.map(_count_takers, surplus, layers, len(launched)), axis=0)
    may_be_short = has_minimum & (has_maximum | (takers < launches.least))
    if not (has_maximum | may_be_short).any():
        return prices

    dataset = dataset.on(
        dataset.shards.keep(_of_closed, surplus, layers, has_maximum, may_be_short)
    )
    fine = _FINE * dataset.survey.profit.typical
    minima = [rule.minima(may_be_short[launches.numbers(rule)], fine) for rule in launches.rules]
    constraints: list[Constraint] = [*maxima, *minima]
    compiled = compile_problem(replace(dataset, constraints=constraints))
    problem = replace(compiled.problem, known_feasible=True)
    row_prices = method.solve(problem, OPTIMAL, control).prices
    control.check()
    if row_prices is None or not np.isfinite(row_prices).all():
        return prices
    of_closed = compiled.prices(row_prices, problem.profit_scale)
    return prices | {name: prices.get(name, 0.0) + more for name, more in of_closed.items()}


def _own_maxima(launches: Launches, launched: Bools) -> list[VolumeConstraint]:
    """The volume rules, with just the maxima that are about one closed launch."""
    maxima = []
    for rule in launches.dataset.constraints:
        if not isinstance(rule, VolumeConstraint) or rule.name not in launches.owners:
            continue
        owner = launches.owners[rule.name]
        is_its_own = (owner != NO_LAUNCH) & ~launched[owner] & (rule.limit[MAX] >= 0)
        if len(rule.sums) == 1 and is_its_own.any():
            limit = rule.limit.copy()
            limit[MIN] = -np.inf
            limit[MAX, ~is_its_own] = np.inf
            maxima.append(replace(rule, limit=limit))
    return maxima


def _count_takers(shard: Shard, surplus: Floats, layers: list[Layer], launches: int) -> Floats:
    needed = needed_launches(shard, layers)[:, surplus > 0]
    return np.bincount(needed[needed != NO_LAUNCH], minlength=launches)


def _of_closed(
    shard: Shard, surplus: Floats, layers: list[Layer], has_maximum: Bools, may_be_short: Bools
) -> Shard:
    """The pairs that can matter, of which a customer may take any."""
    needed = needed_launches(shard, layers)
    may_fill = np.r_[has_maximum, False][needed].any(axis=0) & (surplus > 0)
    may_help = np.r_[may_be_short, False][needed].any(axis=0)
    free = shard._replace(
        profit=surplus,
        least=np.zeros_like(shard.least),
        most=np.diff(shard.start).astype(shard.most.dtype),
    )
    return free.without_pairs(~(may_fill | may_help))
