"""The default method: estimate the prices, pool the close calls, exchange, and prove.

Each round solves the small LP and sweeps at its prices. The sweep gives a true bound, and splits
any pool whose members disagree. A round that splits no pool, adds no row and touches no edge of
the price box has met its bound. Pools, rows and box only grow, so the method ends.
"""

import time
from dataclasses import dataclass

import numpy as np

from earmark._base.control import HALT, Control, OutOfTime
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Problem
from earmark._problem.pools import Pools, exchange, rows_to_add
from earmark._problem.rows import dot
from earmark._problem.sweep import proves_infeasible
from earmark._solvers.default import partition
from earmark._solvers.default.newton import Estimate, Start, estimate_prices
from earmark._solvers.screening import Drift
from earmark._solvers.solution import Solution, relative_gap

_ROW_TOLERANCE = 1e-7
_MAX_RADIUS = 1e12


@dataclass(frozen=True)
class _Split:
    """A partition of the close calls, and the bound at the prices that made it."""

    opened: Spread[partition.Opened]
    keys: Array
    pools: Pools
    prices: Array
    bound: float


def solve(
    problem: Problem, tolerance: float, control: Control, start: Start | None = None
) -> Solution:
    began = time.perf_counter()
    estimate = estimate_prices(problem, control, start)
    if estimate.ray is not None or control.stopped_by:
        return Solution(prices=estimate.prices, ray=estimate.ray, iterations=estimate.steps)
    priced = time.perf_counter()
    try:
        run = _Run(problem, estimate, control)
    except HALT as cause:
        control.halt(cause)
        return Solution(prices=estimate.prices, iterations=estimate.steps)
    try:
        ray = run.until(0.1 * tolerance)
    except HALT as cause:
        control.halt(cause)
        ray = None
    try:
        policy = run.policy() if ray is None else None
    except OutOfTime as cause:
        control.halt(cause)
        policy = run.policy()
    return Solution(
        policy=policy,
        prices=run.proof.prices,
        ray=ray,
        iterations=estimate.steps + run.rounds,
        seconds={
            "pricing": priced - began,
            "small LPs": run.lp_seconds,
            "pooling": time.perf_counter() - priced - run.lp_seconds,
        },
        start=estimate.start,
    )


class _Run:
    def __init__(self, problem: Problem, start: Estimate, control: Control) -> None:
        self.problem, self.control, self.rows = problem, control, problem.rows
        self.reach = 1.5 * start.blur * problem.width
        self.working = start.near.copy()
        self.radius = np.full(len(self.rows), 5 * start.blur)
        self.drift, self.first_table = Drift(problem), problem.table(start.prices)
        self.base = problem.shards.keep(partition.base_choice, self.first_table, problem.gain)
        self.sums = self.base.total(partition.base_sums)
        self.buckets = 64
        self.proof = self.split(None, start.prices, self.reach)
        budget = 20_000 + 30 * min(self.working.sum(), self.rows.matrix.shape[1])
        while len(self.proof.pools.pool) > 2 * budget and self.buckets > 1:
            self.buckets //= 8
            self.proof = self.split(None, start.prices, self.reach)
        self.best: tuple[float, _Split, Array] | None = None
        self.rounds, self.lp_seconds = 0, 0.0

    def until(self, tolerance: float) -> Array | None:
        """Run to the optimum, or return a ray that shows that there is none."""
        rows, split, margin = self.rows, self.proof, 0.002
        while True:
            self.rounds += 1
            center = self.proof.prices
            shares, prices = self.exchange(split, center)
            totals = split.pools.totals(shares)
            missed, noise = rows.missed(totals), _ROW_TOLERANCE * rows.size(totals)
            value = split.pools.value(shares) - rows.fine(missed)
            feasible = not np.any((missed > noise) & rows.hard)
            if feasible and (self.best is None or value > self.best[0]):
                self.best = (value, split, shares)

            finer = self.split(split.opened, prices, 0.2 * self.reach)
            gap = relative_gap(self.best[0], finer.bound) if self.best else np.inf
            self.control.say(f"round {self.rounds}: " + (f"gap {gap:.1e}" if self.best else "..."))
            slack = rows.slack(totals)
            at_edge = np.abs(prices - center) >= self.radius * (1 - 1e-6)
            added = rows_to_add(rows, self.working, slack + noise * 1e-2)
            descent = finer.bound < self.proof.bound
            if self.best and gap <= tolerance and (not at_edge.any() or gap <= 1e-3 * tolerance):
                self.proof = finer
                return None
            if descent:
                self.proof = finer
            if not feasible and self.best is None and self.radius.max() > 1.0:
                for direction in (prices, prices - center):
                    if (ray := proves_infeasible(self.problem, direction)) is not None:
                        return ray

            self.working[added] = True
            if len(added):
                self.working[rows_to_add(rows, self.working, slack - margin * rows.mass)] = True
                margin *= 4  # among ties the totals wander, and would break a few rows each round
            settled = len(finer.pools.pool) == len(shares) and self.same_members(split, finer)
            at_edge &= self.radius < _MAX_RADIUS
            if descent or settled:
                self.radius[at_edge] *= 8
            if settled and not len(added) and not at_edge.any():
                return None  # as close as floating point allows; the verifier judges it
            split = finer

    @staticmethod
    def same_members(one: _Split, other: _Split) -> bool:
        return bool(one.pools.size.sum() == other.pools.size.sum())

    def exchange(self, split: _Split, center: Array) -> tuple[Array, Array]:
        began = time.perf_counter()
        index = np.flatnonzero(self.working)
        prices = np.zeros(len(self.rows))
        box = (split.prices[index], (center - self.radius)[index], (center + self.radius)[index])
        shares, prices[index] = exchange(split.pools, self.rows.take(index), *box, self.control)
        self.lp_seconds += time.perf_counter() - began
        return shares, prices

    def split(self, before: Spread[partition.Opened] | None, prices: Array, reach: Array) -> _Split:
        problem, shards = self.problem, self.problem.shards
        table = problem.table(prices)
        drift = self.drift.between(table, self.first_table)
        opened = shards.keep(
            partition.refine, self.base, before, table, problem.gain, reach, drift, self.buckets
        )
        parts = shards.map(partition.summarize, self.base, opened)
        keys, pools = partition.merge(problem, [slots for slots, _ in parts], self.sums)
        room = self.rows.limit - self.rows.matrix @ pools.base_totals
        bound = pools.base_profit + sum(regret for _, regret in parts) + dot(prices, room)
        return _Split(opened, keys, pools, prices, bound)

    def policy(self) -> Spread[Array] | None:
        if self.best is None:
            return None
        _, split, shares = self.best
        pools = split.pools
        nearest = np.round(shares)
        dust = np.abs(shares - nearest) * pools.size[pools.pool] < 1e-10
        change = np.zeros((len(split.keys), self.problem.shape[2] + 1))
        change[pools.pool, pools.option] = np.where(dust, nearest, shares) - pools.held
        moved = change.any(axis=1)
        return self.base.keep(
            partition.spell_out, split.opened, split.keys[moved], change[moved, :-1]
        )
