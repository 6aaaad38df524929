"""Find duals for the launches' *own* rows: each one's minimum, and the maxima on it alone.

A subproblem has no such duals for a launch that it has closed. Without them, a cut would treat the
launch as having no budget and no minimum, and so overrate it. The duals come from one auxiliary
solve under the own rows alone. In that solve, each pair earns its *surplus*: its reduced profit
less its customer's threshold, which `verify.benders_cuts` explains.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.launches import NO_LAUNCH, Launches, LaunchLayer, required_launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import Constraint, PricesByRule
from earmark._campaign.rules.sides import MAX, MIN
from earmark._optimizer import solver
from earmark._optimizer.problem.shard import Shard
from earmark._planning.settings.benders import BendersSettings
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import OPTIMALITY_TOL


def own_row_duals(
    launches: Launches,
    wanted: Bools,
    find_surplus: Callable[[], Sharded[Floats]],
    control: RunControl,
    settings: BendersSettings,
) -> PricesByRule:
    """Return duals for the own rows of the `wanted` launches, by rule and in the user's units.

    `find_surplus` returns each pair's surplus. That takes a pass, so it is called only if needed.
    """
    maxima = _own_maxima(launches, wanted)
    has_maximum = np.zeros(len(wanted), bool)
    for rule in maxima:
        assert rule.limits is not None
        has_maximum[launches.row_owners[rule.name][np.isfinite(rule.limits)]] = True
    has_minimum = wanted & (launches.min_sent > 0)
    if not (has_maximum | has_minimum).any():
        return {}

    dataset = launches.dataset.with_constraints([])
    surplus = find_surplus()
    layers = dataset.shards.broadcast(launches.layers)
    demand = np.sum(dataset.shards.map(_demand, surplus, layers, len(wanted)), axis=0)
    may_fall_short = has_minimum & (has_maximum | (demand < launches.min_sent))
    if not (has_maximum | may_fall_short).any():
        return {}

    shards = dataset.shards.persist(_auxiliary_shard, surplus, layers, has_maximum, may_fall_short)
    dataset = dataset.with_shards(shards)
    penalty = settings.shortfall_penalty * dataset.statistics.profit.typical
    minima = [
        rule.minima(may_fall_short[launches.numbers(rule)], penalty)
        for rule in launches.launch_sets
    ]
    return _optimal_duals(replace(dataset, constraints=[*maxima, *minima]), control)


def _optimal_duals(dataset: Dataset, control: RunControl) -> PricesByRule:
    compiled = compile_problem(dataset)
    problem = replace(compiled.problem, known_feasible=True)
    duals = solver.solve(problem, OPTIMALITY_TOL, control).duals
    control.raise_if_stopped()
    if duals is None or not np.isfinite(duals).all():
        return {}
    return compiled.rule_prices(duals, problem.profit_scale)


def _own_maxima(launches: Launches, wanted: Bools) -> list[Constraint]:
    """Return the rules that hold a maximum of a wanted launch, with all other bounds removed."""
    maxima = []
    for rule in launches.dataset.constraints:
        if rule.limits is None:
            continue
        owner = launches.row_owners[rule.name][MAX]
        is_wanted = np.r_[wanted, False][owner]  # NO_LAUNCH indexes the appended False
        if is_wanted.any():
            limits = rule.limits.copy()
            limits[MIN] = -np.inf
            limits[MAX, ~is_wanted] = np.inf
            maxima.append(rule.with_limits(limits))
    return maxima


def _demand(shard: Shard, surplus: Floats, layers: list[LaunchLayer], launches: int) -> Floats:
    """Count, for each launch, the pairs with a positive surplus that need it."""
    needed = required_launches(shard, layers)[:, surplus > 0]
    return np.bincount(needed[needed != NO_LAUNCH], minlength=launches)


def _auxiliary_shard(
    shard: Shard,
    surplus: Floats,
    layers: list[LaunchLayer],
    has_maximum: Bools,
    may_fall_short: Bools,
) -> Shard:
    """Keep the pairs that can affect an own row, and let a customer take any number of them."""
    needed = required_launches(shard, layers)
    may_fill_maximum = np.r_[has_maximum, False][needed].any(axis=0) & (surplus > 0)
    may_fill_minimum = np.r_[may_fall_short, False][needed].any(axis=0)
    unlimited = shard._replace(
        profit=surplus,
        min_options=np.zeros_like(shard.min_options),
        max_options=np.diff(shard.indptr).astype(shard.max_options.dtype),
    )
    return unlimited.without_pairs(~(may_fill_maximum | may_fill_minimum))
