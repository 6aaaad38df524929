"""The default method: estimate the prices, pool the close calls, exchange, and prove.

Each round solves the small LP and sweeps at its prices. The sweep gives a true bound, and splits
any pool whose members disagree. A round that splits no pool, adds no row and touches no edge of
the price box has met its bound. Pools, rows and box only grow, so the method ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from earmark._base.arrays import Array, dot
from earmark._base.control import Control
from earmark._base.tolerances import DUST, ROUNDING, ROW, SUMMING, TIE
from earmark._engine.spread import Spread
from earmark._problem import menus
from earmark._problem.plans import Plans
from earmark._problem.pools import Box, Pools, exchange, rows_to_add
from earmark._problem.precise import exchange_precisely
from earmark._problem.problem import Problem
from earmark._problem.shard import Pricing, Shard
from earmark._problem.sweep import Best, best_choices, proves_infeasible
from earmark._solvers.default.newton import RoughPrices, Start, find_prices
from earmark._solvers.screening import drift
from earmark._solvers.solution import Solution, relative_gap

_MAX_RADIUS = 1e115  # the largest profit over the smallest amount
_ABSURD_PROFIT = 1e4  # per customer: an objective beyond it hides what the others earn
_MOST_ROUNDS = 500
_LEAD_KNOWN = 100  # in reaches: how far a plan's lead over the next is searched for


def solve(
    problem: Problem,
    tolerance: float,
    control: Control,
    start: Start | None = None,
    precisely: Solution | None = None,
) -> Solution:
    """`start` is from a similar problem. An answer that failed its check is redone `precisely`."""
    if precisely is not None:
        prices = np.zeros(len(problem.rows)) if precisely.prices is None else precisely.prices
        rough = RoughPrices(prices, prices > 0, precisely.blur, precisely.iterations)
        return prove(problem, rough, 0.0, control, precise=True)
    began = control.clock
    rough = find_prices(problem, control, start)
    seconds = {"pricing": control.clock - began}
    found = (
        None
        if rough.ray is not None
        else control.attempt(lambda: prove(problem, rough, tolerance, control))
    )
    if found is None:
        return Solution(prices=rough.prices, ray=rough.ray, iterations=rough.steps)
    return replace(found, seconds=seconds | found.seconds)


def prove(
    problem: Problem, rough: RoughPrices, tolerance: float, control: Control, precise: bool = False
) -> Solution:
    """The optimum, from any valid prices. With no tolerance, go on until nothing changes."""
    began = control.clock
    run = _Run(problem, rough, 0.1 * tolerance, control, precise)
    rounds = control.last(run.rounds()) or 0
    policy, tied = None, False
    if run.best is not None and run.ray is None:
        pooled, shares = run.best.split.pooled, run.best.shares
        tied = _has_ties(problem, pooled.pools, shares, run.proof.prices)
        with control.finishing():
            policy = pooled.choices(run.held, shares)
    seconds = {"small LPs": run.lp_seconds, "pooling": control.clock - began - run.lp_seconds}
    return Solution(
        policy,
        run.proof.prices,
        run.ray,
        rough.steps + rounds,
        seconds,
        [],
        rough.start,
        tied,
        rough.blur,
    )


@dataclass(frozen=True)
class _Split:
    """The close calls in pools, and the bound at the prices that made them."""

    pooled: menus.Pooled
    prices: Array
    bound: float

    def is_like(self, other: "_Split") -> bool:
        one, two = self.pooled.pools, other.pooled.pools
        return len(one.pool) == len(two.pool) and bool(one.size.sum() == two.size.sum())


@dataclass(frozen=True)
class _Feasible:
    value: float
    split: _Split
    shares: Array


class _Run:
    def __init__(
        self,
        problem: Problem,
        rough: RoughPrices,
        tolerance: float,
        control: Control,
        precise: bool,
    ) -> None:
        self.problem, self.control, self.rows = problem, control, problem.rows
        self.tolerance, self.reach = tolerance, 1.5 * rough.blur * problem.width
        self.floor, self.precise = self.rows.deterrent * (not precise), precise
        prices = np.maximum(rough.prices, self.floor)
        self.working = rough.near | (prices > 0)
        self.radius, self.margin = np.full(len(self.rows), 5 * rough.blur), 0.002
        self.first = problem.pricing(prices)
        self.base = problem.shards.keep(
            best_choices, problem.plans, self.first, _LEAD_KNOWN * self.reach.max()
        )
        self.held = self.base.keep(_held)
        budget = 20_000 + 30 * min(self.working.sum(), self.rows.matrix.shape[1])
        for self.buckets in (64, 8, 1, 0):
            self.proof = self.split(None, prices, self.reach)
            if len(self.proof.pooled.pools.pool) <= 2 * budget * (1 + (self.buckets == 1)):
                break
        self.best: _Feasible | None = None
        self.ray: Array | None = None
        self.totals: Array | None = None  # of the latest small LP
        self.lp_seconds = 0.0

    def rounds(self) -> Iterator[int]:
        """Run to the optimum, or to a ray that shows that there is none."""
        split = self.proof
        for number in range(1, _MOST_ROUNDS):
            center = self.proof.prices
            if (solved := self.exchange(split, center)) is None:
                return
            shares, prices = solved
            self.totals = totals = split.pooled.pools.totals(shares)
            self.note(split, shares, totals)
            yield number
            finer = self.split(split.pooled.opened, prices, 0.2 * self.reach)
            gap = self.gap(finer.bound)
            self.control.say(f"round {number}: " + (f"gap {gap:.1e}" if self.best else "..."))
            moved = np.abs(prices - center) + ROUNDING * prices
            at_edge = (moved >= self.radius * (1 - 1e-6)) & (self.radius < _MAX_RADIUS)
            if self.is_done(gap, bool(at_edge.any())):
                self.proof = finer
                return
            if descent := finer.bound < self.proof.bound + SUMMING / 1e3 * abs(self.proof.bound):
                self.proof = finer
            if self.may_be_infeasible() and self.finds_ray(prices, center):
                return
            added, settled = self.add_rows(totals), split.is_like(finer)
            if descent or settled or (self.best is None and self.problem.known_feasible):
                self.radius[at_edge] *= np.where(self.radius[at_edge] < 1e6, 8, 1e4)
            if settled and not added and not at_edge.any() and not self.drops_deterrents(gap):
                if self.precise:  # where large amounts cancel, the totals overstate what is missed
                    self.proof, self.best = finer, _Feasible(finer.bound, split, shares)
                return  # as close as floating point allows; the verifier judges it
            split = finer

    def note(self, split: _Split, shares: Array, totals: Array) -> None:
        rows = self.rows
        if not np.any((rows.missed(totals) > ROW * rows.size(totals)) & rows.hard):
            value = split.pooled.pools.value(shares) - rows.fine(totals)
            if self.best is None or self.precise or value >= self.best.value - SUMMING * abs(value):
                self.best = _Feasible(value, split, shares)

    def gap(self, bound: float) -> float:
        return (
            relative_gap(self.best.value, bound, self.problem.least_profit) if self.best else np.inf
        )

    def is_done(self, gap: float, at_edge: bool) -> bool:
        """Prices at the box's edge prove the bound, but are poor ones to report."""
        if self.best is None or self.tolerance == 0:
            return False
        hidden = (
            abs(self.best.value) > _ABSURD_PROFIT * self.problem.customers and self.tolerance < 1
        )
        return gap <= self.tolerance * (1e-3 if at_edge else 1.0) and not hidden

    def may_be_infeasible(self) -> bool:
        """A policy that keeps the rows within the tolerance does not rule it out."""
        unsure = self.best is None or self.precise
        return unsure and not self.problem.known_feasible and self.radius.max() > 1.0

    def finds_ray(self, prices: Array, center: Array) -> bool:
        for direction in (prices, prices - center):
            if (ray := proves_infeasible(self.problem, direction)) is not None:
                self.ray = ray
                return True
        return False

    def add_rows(self, totals: Array) -> bool:
        rows = self.rows
        slack = rows.slack(totals)
        noise = np.where(rows.hard, ROW / 100, SUMMING / 4) * rows.size(totals)
        if not len(added := rows_to_add(rows, self.working, slack + noise)):
            return False
        self.working[added] = True
        self.working[rows_to_add(rows, self.working, slack - self.margin * rows.mass)] = True
        self.margin = min(
            4 * self.margin, 1e6
        )  # among ties the totals wander, and break a few rows each round
        return True

    def drops_deterrents(self, gap: float) -> bool:
        """They cost a little of the bound, which may turn out to be too much."""
        if not self.floor.any() or min(gap, self.gap(self.proof.bound)) <= 5 * self.tolerance:
            return False
        self.floor = 0 * self.floor
        return True

    def exchange(self, split: _Split, center: Array) -> tuple[Array, Array] | None:
        began, index = self.control.clock, np.flatnonzero(self.working)
        low = self.floor if self.precise else np.maximum(center - self.radius, self.floor)
        given = (
            split.pooled.pools,
            self.rows.take(index),
            Box(split.prices[index], low[index], (center + self.radius)[index], self.totals),
            self.control,
        )
        found = None if self.precise else exchange(*given, self.problem.shards.engine)
        found = found or exchange_precisely(*given)
        self.lp_seconds += self.control.clock - began
        if found is None:
            return None
        prices = np.zeros(len(self.rows))
        prices[index] = found[1]
        return found[0], prices

    def split(self, before: Spread[menus.Opened] | None, prices: Array, reach: Array) -> _Split:
        problem, pricing = self.problem, self.problem.pricing(prices)
        moved = np.minimum(drift(problem, pricing.table, self.first.table), 1e200)
        opened = problem.shards.keep(
            _refine, problem.plans, self.base, before, pricing, reach, moved, self.buckets
        )
        pooled = menus.pool(problem, self.held, opened, pricing)
        return _Split(pooled, prices, pooled.best + dot(prices, self.rows.limit))


def _held(base: Best) -> Array:
    return base.held


def _refine(
    shard: Shard,
    plans: Plans | None,
    base: Best,
    before: menus.Opened | None,
    pricing: Pricing,
    reach: Array,
    moved: Array,
    buckets: int,
) -> menus.Opened:
    """A unit whose lead at the first prices exceeds what they have `moved` is no close call."""
    home, swaps = shard.home, np.ones(1)
    if plans is not None:  # a plan may differ from another in any of the unit's pairs
        home, swaps = home[shard.member_start[:-1]], np.diff(shard.start[shard.member_start])
    near = reach[home]
    own = np.where(base.lead > 1.001 * (near + swaps * moved[home]) + 1000 * TIE, -1.0, near)
    return menus.refine(shard, plans, base.held, before, pricing, own, buckets)


def _has_ties(problem: Problem, pools: Pools, shares: Array, prices: Array) -> bool:
    """Whether more units are indifferent than it takes to meet the priced rows."""
    net = pools.profit - pools.effect @ (problem.rows.transposed @ prices)
    best, worst = np.full(len(pools.size), -np.inf), np.full(len(pools.size), np.inf)
    np.maximum.at(best, pools.pool[shares < pools.cap], net[shares < pools.cap])
    np.minimum.at(worst, pools.pool[shares > 0], net[shares > 0])
    tied = pools.size[best >= worst - DUST]
    if problem.grouped:
        return bool(len(tied) > np.count_nonzero(prices))
    return bool(tied.sum() > np.count_nonzero(prices) or tied.sum() > 1.2 * len(tied))
