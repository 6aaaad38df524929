"""Among equally good policies, choose the one that a hash of seed and id prefers.

The tied units are taken apart and solved again, each pair's profit now a small random number. The
first prices, scaled up, keep them among the optimal policies. That second problem has one optimum,
whatever the order of the rows, and a small change to the campaign moves it little.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array, owners
from earmark._base.control import Control
from earmark._base.hashing import fractions, mix_all
from earmark._base.jit import kernel
from earmark._base.tolerances import DUST, ROW
from earmark._problem import choice
from earmark._problem.plans import Plans
from earmark._problem.problem import Problem
from earmark._problem.shard import Choice, Pricing, Shard
from earmark._problem.sweep import Sums, best_choices, sums_of
from earmark._solvers.default.exchange import prove
from earmark._solvers.default.newton import RoughPrices, find_prices
from earmark._solvers.solution import Solution

_PROFIT_OVER_HASH = 1e6
_FIRM_PRICE = 30.0  # no difference in hashes can pay for leaving a row with this price slack
_FEW_PAIRS = 20_000  # the small LP takes these at once


class _Tied(NamedTuple):
    units: Array
    shard: Shard
    plans: Plans | None


class _Counted(NamedTuple):
    units: int
    pairs: int
    profit: float  # of the other units, like by_place
    by_place: Array


def break_ties(problem: Problem, solution: Solution, control: Control) -> Solution:
    assert solution.policy is not None and solution.prices is not None
    control.say("breaking ties")
    rows, policy, shards = problem.rows, solution.policy, problem.shards
    scaled = _PROFIT_OVER_HASH * solution.prices
    firm = replace(rows, penalty=np.inf + rows.penalty).valid(scaled, _FIRM_PRICE)
    apart = problem.pricing(scaled - firm, _PROFIT_OVER_HASH * problem.gain)
    tied = shards.keep(_take_tied, problem.plans, policy, problem.pricing(solution.prices), apart)
    units, pairs, _, rest = shards.total(_count, policy, tied, problem.places)
    before = shards.total(sums_of, policy, problem.places)
    totals, share = problem.totals(before.by_place), units / problem.units
    ours = replace(
        rows,
        limit=rows.limit
        - rows.matrix @ problem.totals(rest)
        + np.where(rows.hard, rows.missed(totals), 0.0),
        penalty=_PROFIT_OVER_HASH * np.maximum(rows.penalty - solution.prices, 0.0) + firm,
        mass=np.maximum(share * rows.mass, 1.0),
        finest=np.maximum(rows.finest, 0.01 * rows.size(totals)),
        deterrent=0 * rows.deterrent,
    )
    second = replace(
        problem,
        shards=tied.keep(_shard),
        plans=problem.plans and tied.keep(_plans),
        rows=ours,
        gain=1.0,
        home_size=np.maximum(share * problem.home_size, 1.0),
        customers=max(int(share * problem.customers), units),
        units=units,
        pairs=pairs,
        known_feasible=True,
    )
    with control.about("breaking ties"):
        rough = RoughPrices(firm, rows.slack(totals) < 1.0, 1.0)
        if pairs > _FEW_PAIRS:
            rough = find_prices(second, control, around=firm)
        settled = prove(second, rough, 0.0, control)
    if (found := settled.policy) is None:
        return solution
    chosen = shards.keep(_put_back, policy, tied, found)
    after = shards.total(sums_of, chosen, problem.places)
    if settled.prices is not None:
        prices = rows.valid((scaled - firm + settled.prices) / _PROFIT_OVER_HASH)
        solution = replace(solution, tie_prices=prices, jitter=1 / _PROFIT_OVER_HASH)
    return replace(solution, policy=chosen) if _as_good(problem, after, before) else solution


def _as_good(problem: Problem, new: Sums, old: Sums) -> bool:
    rows, (totals, before) = problem.rows, (problem.totals(own.by_place) for own in (new, old))
    value, best = (
        problem.gain * own.profit - rows.fine(t) for own, t in ((new, totals), (old, before))
    )
    kept = ~rows.hard | (rows.missed(totals) <= rows.missed(before) + DUST * rows.size(totals))
    return bool(kept.all() and value >= best - DUST * max(abs(best), problem.least_profit))


def _take_tied(
    shard: Shard, plans: Plans | None, policy: Choice, pricing: Pricing, apart: Pricing
) -> _Tied:
    is_tied = best_choices(shard, plans, pricing, 2 * ROW).lead < ROW
    is_tied[policy.unit] = True
    units = np.flatnonzero(is_tied)
    taken = shard.take(units)
    customer = owners(taken.start)
    # Always below 0: between an action that earns nothing and none, none is sent.
    hashed = -fractions(mix_all(taken.key[customer], taken.option))
    profit = (_net_values(taken, apart) + hashed) * (
        taken.members[customer] if len(taken.members) else 1.0
    )
    return _Tied(units, taken._replace(profit=profit), plans and plans.take(shard, units))


@kernel
def _net_values(shard: Shard, pricing: Pricing) -> Array:
    values = np.empty(len(shard.option))
    for unit in range(choice.unit_count(shard)):
        choice.net_values(shard, unit, pricing, values[choice.pairs(shard, unit)[0] :])
    return values


def _count(shard: Shard, policy: Choice, tied: _Tied, places: int) -> _Counted:
    held = np.array(policy.held)
    held[shard.pairs_of(tied.units)] = 0
    return _Counted(len(tied.units), len(tied.shard.option), *sums_of(shard, held, places))


def _shard(tied: _Tied) -> Shard:
    return tied.shard


def _plans(tied: _Tied) -> Plans:
    assert tied.plans is not None
    return tied.plans


def _put_back(shard: Shard, policy: Choice, tied: _Tied, found: Choice) -> Choice:
    held, pairs = np.array(policy.held), shard.pairs_of(tied.units)
    held[pairs] = found.held
    return Choice(held, tied.units[found.unit], found.share, found.start, pairs[found.pair])
