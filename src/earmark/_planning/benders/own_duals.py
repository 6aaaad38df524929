"""Find duals for the launches' *own* rows: each one's minimum, and the maxima on it alone.

A subproblem has no such duals for a launch that it has closed. Without them, a cut would treat the
launch as having no budget and no minimum, and so overrate it. The duals are those of an auxiliary
problem under the own rows alone. There each pair earns its *surplus*: its reduced profit less its
customer's threshold, which `verify.benders_cuts` explains.

The duals of the maxima come from a solve. A launch then fills its minimum with its pairs in order
of surplus, so the minimum's dual is the *deficit*, or negative surplus, of the last pair that it
needs. A launch with a budget may not afford those pairs, so its minimum is part of the solve too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.launches import Launches, LaunchLayer, required_launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.rules.constraint import Constraint, PricesByRule
from earmark._campaign.rules.sides import MAX, MIN
from earmark._optimizer import solver
from earmark._optimizer.problem.shard import Shard
from earmark._planning.benders.effort import Effort
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.bounds import SumCharge, safe_reduced_profits
from earmark._planning.verify.dual_vector import dual_vector
from earmark._runtime.arrays import Array, Bools, Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import TIE_TOL

# Radix selection reads the 32 bits of a deficit as digits of this size.
_DIGIT_BITS = 4
_BASE = 2**_DIGIT_BITS


class OwnDuals:
    """Fits the duals of the launches' own rows to the pairs' surpluses."""

    def __init__(
        self, launches: Launches, effort: Effort, control: RunControl, settings: BendersSettings
    ) -> None:
        self._launches = launches
        self._effort = effort
        self._control = control
        self._settings = settings
        self._has_minimum = launches.min_sent > 0
        self._has_maximum = np.zeros(len(launches.cost), bool)
        self._has_budget = np.zeros(len(launches.cost), bool)  # a maximum that is not on a count
        for rule in _own_maxima(launches, np.ones(len(launches.cost), bool)):
            assert rule.limits is not None
            owners = launches.row_owners[rule.name][np.isfinite(rule.limits)]
            self._has_maximum[owners] = True
            self._has_budget[owners] |= rule.sums[0].quantity != "count"

    def fit(
        self, wanted: Bools, find_surplus: Callable[[], Sharded[Floats]], with_profit: bool
    ) -> PricesByRule:
        """Return duals for the own rows of the `wanted` launches, by rule and in the user's units.

        `find_surplus` returns each pair's surplus. It takes a pass, so it is called only if needed.
        """
        with_maximum = wanted & self._has_maximum
        with_plain_minimum = wanted & self._has_minimum & ~self._has_budget
        if not (with_maximum | with_plain_minimum).any():
            return {}
        self._effort.count_cuts()
        surplus = find_surplus()
        prices = self._by_solving(with_maximum, surplus, with_profit) if with_maximum.any() else {}
        if not with_plain_minimum.any():
            return prices

        launches = self._launches
        if prices:
            shards = launches.dataset.shards
            charges = shards.broadcast(dual_vector(launches, prices).charges)
            surplus = shards.persist(_after_charges, surplus, charges)
        duals = last_needed_deficits(launches, with_plain_minimum, surplus)
        if with_profit:  # a huge negative score that means "never", must not make a cut huge
            typical = launches.dataset.statistics.profit.typical
            duals = np.minimum(duals, self._settings.shortfall_penalty * typical)
        for rule in launches.launch_sets:
            if (of_rule := duals[launches.numbers(rule)]).any():
                by_side = np.zeros((2, *rule.shape))
                by_side[MIN] = of_rule
                prices[rule.name] = by_side + prices.get(rule.name, 0.0)
        return prices

    def _by_solving(
        self, wanted: Bools, surplus: Sharded[Floats], with_profit: bool
    ) -> PricesByRule:
        """Solve the auxiliary problem of the `wanted` launches, in which their minima are soft.

        Duals without the profit go into a proof of infeasibility, where no soft rule may count.
        """
        self._effort.count_solve()
        launches = self._launches
        has_minimum = wanted & self._has_minimum & self._has_budget
        dataset = launches.dataset.with_constraints([])
        layers = dataset.shards.broadcast(launches.layers)
        shards = dataset.shards.persist(_auxiliary_shard, surplus, layers, wanted, has_minimum)
        dataset = dataset.with_shards(shards)

        penalty = self._settings.shortfall_penalty * dataset.statistics.profit.typical
        minima = [
            rule.minima(has_minimum[launches.numbers(rule)], penalty)
            for rule in launches.launch_sets
        ]
        maxima = [rule for rule in _own_maxima(launches, wanted) if with_profit or rule.is_hard]
        rules = [*maxima, *minima]
        compiled = compile_problem(replace(dataset, constraints=rules))
        problem = replace(compiled.problem, known_feasible=True)
        duals = solver.solve(problem, self._settings.own_duals_tolerance, self._control).duals
        self._control.raise_if_stopped()
        if duals is None or not np.isfinite(duals).all():
            return {}
        return compiled.rule_prices(duals, problem.profit_scale)


def _after_charges(shard: Shard, surplus: Floats, charges: list[SumCharge]) -> Floats:
    return surplus + safe_reduced_profits(shard, charges, with_profit=False)


class _Deficits(NamedTuple):
    """The deficits of one shard's pairs, with an item for each launch that a pair needs."""

    launch: Ints
    # The bits of the deficit as a 32-bit float. It is never negative, so they sort as it does.
    bits: Array


def last_needed_deficits(launches: Launches, wanted: Bools, surplus: Sharded[Floats]) -> Floats:
    """Return the deficit of the last pair that each `wanted` launch needs for its minimum, or 0.

    Radix selection finds one digit of all those deficits at a time, so only counts leave a shard.
    A launch with too few pairs gets its largest deficit.
    """
    shards = launches.dataset.shards
    deficits = shards.persist(_deficits, surplus, shards.broadcast(launches.layers), wanted)
    bits = np.zeros(len(wanted), np.uint32)
    # Each launch still needs this many of the pairs whose deficits start with the digits in `bits`.
    needed = np.ceil(launches.min_sent)
    for shift in range(32 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = np.sum(deficits.map(_count_next_digits, bits, shift), axis=0)
        needed = np.minimum(needed, counts.sum(axis=1))
        is_smaller = np.cumsum(counts, axis=1) < needed[:, None]
        needed -= (counts * is_smaller).sum(axis=1)
        bits = _BASE * bits + is_smaller.sum(axis=1, dtype=np.uint32)
    return bits.view(np.float32).astype(float)


def _deficits(shard: Shard, surplus: Floats, layers: list[LaunchLayer], wanted: Bools) -> _Deficits:
    needed = required_launches(shard, layers)
    layer, pair = np.nonzero(np.r_[wanted, False][needed])  # NO_LAUNCH indexes the appended False
    deficit = np.abs(np.clip(surplus[pair], np.finfo(np.float32).min, 0.0))
    return _Deficits(needed[layer, pair], deficit.astype(np.float32).view(np.uint32))


def _count_next_digits(deficits: _Deficits, leading: Array, shift: int) -> Ints:
    """Count the digits at `shift` of the deficits that have their launch's `leading` digits."""
    digits = deficits.bits >> shift
    matches = np.flatnonzero(digits >> _DIGIT_BITS == leading[deficits.launch])
    index = deficits.launch[matches] * _BASE + digits[matches] % _BASE
    return np.bincount(index, minlength=len(leading) * _BASE).reshape(-1, _BASE)


def _own_maxima(launches: Launches, wanted: Bools) -> list[Constraint]:
    """Return the rules that hold a maximum of a wanted launch, with all other limits removed."""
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


def _auxiliary_shard(
    shard: Shard, surplus: Floats, layers: list[LaunchLayer], has_maximum: Bools, has_minimum: Bools
) -> Shard:
    """Keep the pairs that can affect an own row, and let a customer take any number of them."""
    needed = required_launches(shard, layers)
    # The pairs that set a threshold have a surplus of 0 but for rounding, and would all be tied.
    noise = TIE_TOL * surplus.max(initial=0.0)
    may_fill_maximum = np.r_[has_maximum, False][needed].any(axis=0) & (surplus > noise)
    may_fill_minimum = np.r_[has_minimum, False][needed].any(axis=0)
    unlimited = shard._replace(
        profit=surplus,
        min_options=np.zeros_like(shard.min_options),
        max_options=np.diff(shard.indptr).astype(shard.max_options.dtype),
    )
    return unlimited.without_pairs(~(may_fill_maximum | may_fill_minimum))
