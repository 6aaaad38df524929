"""Phase one: minimize the rows' weighted violation, by Dantzig-Wolfe decomposition on blocks.

Without profits, most units are tied, which suits neither Newton's method nor a master over near
ties. But tied units need not be told apart. So the master here has only a few columns for each
block of units (see `columns`), however many units there are. It starts with one column for each
option. Those suffice if the rows only count customers, and a block's customers are eligible for the
same options. Pricing passes on the real units add the columns that unequal amounts, eligibility and
plan rules make necessary.

A master's solution is a real policy, so its violation is an upper bound. A pass gives a Lagrangian
lower bound, and duals whose bound is above 0 are a Farkas ray. Passes are made between the master's
duals and the best so far, with a weight that adapts. See Pessoa, Sadykov, Uchoa and Vanderbeck,
"Automation and combination of linear-programming based stabilization techniques in column
generation", INFORMS Journal on Computing 30 (2018).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.master import DualBox, solve_master
from earmark._optimizer.feasibility.columns import BlockColumns, Blocks
from earmark._optimizer.newton.path_following import estimate_duals
from earmark._optimizer.pricing.passes import find_farkas_ray
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import LOWER, Rows
from earmark._optimizer.problem.shard import Pricing
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.solution import Solution
from earmark._runtime.arrays import Floats, Ints, dot
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import FEASIBILITY_TOL, INTEGRALITY_TOL


class Verdict(NamedTuple):
    """What phase one claims about some rows. With neither field set, the question is open."""

    is_feasible: bool = False
    farkas_ray: Floats | None = None  # (rows,)


class _Priced(NamedTuple):
    """A pricing pass at some duals of the rows in question."""

    duals: Floats
    excess: Floats  # The best choices exceed the rows by this much. It is the bound's subgradient.
    columns: BlockColumns

    @property
    def lower_bound(self) -> float:
        """No policy pays less penalty than this. Duals of 0 are given no bound."""
        return dot(self.duals, self.excess) if self.duals.any() else -np.inf


class _Iterate(NamedTuple):
    totals: Floats | None  # (totals,) These come from the latest master's policy, if there is one.
    center: _Priced | None  # This is the pass with the best lower bound so far, if there is one.


def ray_if_doubtful(
    problem: Problem, duals: Floats, control: RunControl, settings: OptimizerSettings
) -> Floats | None:
    """Look for a Farkas ray if the estimated `duals` are so large that there may be one.

    No search is made if totals of 0 keep all hard rows. A stop ends the search without a ray.
    """
    rows = problem.rows
    hard = np.flatnonzero(rows.hard)
    if problem.known_feasible or duals[hard].max(initial=0.0) < settings.feasibility.doubtful_dual:
        return None
    if not rows.breaks_a_hard_row(np.zeros(rows.total_count), FEASIBILITY_TOL):
        return None

    def search() -> Floats | None:
        control.show_progress("checking that the rules can hold together")
        ray = PhaseOne(problem, control, settings).decide(hard, duals).farkas_ray
        return None if ray is None else find_farkas_ray(problem, ray)

    return control.unless_stopped(search)


class PhaseOne:
    """Phase one on one problem. Each question about its rows reuses the earlier ones' columns."""

    def __init__(
        self, problem: Problem, control: RunControl, settings: OptimizerSettings = DEFAULT_SETTINGS
    ) -> None:
        self._problem = problem
        self._control = control
        self._settings = settings.feasibility
        self._optimizer_settings = settings
        self._blocks = Blocks(problem, settings.plan_search)
        self._columns = self._starting_columns()

    def decide(self, index: Ints, guess: Floats) -> Verdict:
        """Decide whether the hard rows in `index` can hold. `guess` (rows,) may be near a ray."""
        rows = self._problem.rows.take(index)
        elastic = replace(rows, penalty=np.where(rows.role == LOWER, np.inf, 1.0))
        for totals, center in self._iterates(elastic, guess[index]):
            if totals is not None and not rows.breaks_a_hard_row(totals, FEASIBILITY_TOL):
                return Verdict(is_feasible=True)
            if center is not None and _is_clearly_a_ray(center, rows):
                ray = np.bincount(index, center.duals, len(self._problem.rows))
                return Verdict(farkas_ray=ray)
        return Verdict()

    def least_violation(self, rows: Rows, max_gap: float, guess: Floats) -> Solution | None:
        """Return a policy that pays within `max_gap` of the least penalty, if the rounds find one.

        `rows` are on the problem's totals. Earlier questions must have found that the hard ones
        among them can hold. `guess` (rows,) may be near the optimal duals.
        """
        index = np.flatnonzero(rows.penalty > 0)
        charged = rows.take(index)
        for totals, center in self._iterates_to_optimum(charged, guess[index]):
            if totals is None or center is None:
                continue
            if charged.breaks_a_hard_row(totals, FEASIBILITY_TOL):
                return None
            if charged.penalty_paid(totals) - max(center.lower_bound, 0.0) <= max_gap:
                duals = np.bincount(index, center.duals, len(rows))
                policy = self._blocks.policy(self._columns)
                return Solution(policy, _zero_where_slack(rows, duals, totals))
        return None

    def _starting_columns(self) -> BlockColumns:
        """Return the columns in which units take as little as they may, or all seek one option."""
        no_duals = Pricing(np.zeros(self._problem.bin_count), profit_scale=1.0)
        columns = self._blocks.best_columns(no_duals._replace(profit_scale=0.0))
        options = len(self._problem.bin_tables[0].class_of)
        if options <= self._settings.max_starting_options:
            for option in range(options):
                columns = columns.joined(self._blocks.best_columns(no_duals, only_option=option))
        return columns

    def _iterates_to_optimum(self, rows: Rows, guess: Floats) -> Iterator[_Iterate]:
        """Yield the iterates of one round, and then start again from a guess of the duals.

        One round often suffices, and its duals come from a vertex, so few of them are positive.
        With few rows, the Newton phase's estimate replaces the caller's `guess`.
        """
        yield from islice(self._iterates(rows, guess=np.zeros(len(rows))), 2)
        if len(rows) <= self._settings.max_newton_rows:
            problem = replace(self._problem, rows=rows, profit_scale=0.0, known_feasible=True)
            guess = estimate_duals(problem, self._control, settings=self._optimizer_settings).duals
        yield from self._iterates(rows, guess)

    def _iterates(self, rows: Rows, guess: Floats) -> Iterator[_Iterate]:
        """Alternate between the master and pricing, and yield the state after each."""
        settings = self._settings
        center = None
        if guess.any():
            center = self._price(rows, guess)
            self._columns = self._columns.joined(center.columns)
            yield _Iterate(None, center)

        weight = settings.center_weight
        duals = np.zeros(len(rows))
        max_rounds = min(settings.max_rounds, settings.max_rounds_times_blocks // len(self._blocks))
        for _ in range(max_rounds):
            if (solved := self._solve_master(rows, duals)) is None:
                return
            totals, duals = solved
            yield _Iterate(totals, center)

            has_new_columns = False
            if center is not None:
                priced = self._price(rows, weight * center.duals + (1 - weight) * duals)
                weight = self._next_weight(weight, slope=dot(priced.excess, duals - center.duals))
                has_new_columns = self._add_improving(priced.columns, rows, duals)
                center = _better(center, priced)
            if not has_new_columns:  # Only the master's own duals show that no column is missing.
                priced = self._price(rows, duals)
                has_new_columns = self._add_improving(priced.columns, rows, duals)
                center = _better(center, priced)
            yield _Iterate(totals, center)
            if not has_new_columns:
                return

    def _next_weight(self, weight: float, slope: float) -> float:
        """Lower the center's weight if the bound still rises toward the master's duals."""
        step = self._settings.center_weight_step
        return max(weight - step, 0.0) if slope > 0 else weight + step * (1 - weight)

    def _solve_master(self, rows: Rows, last_duals: Floats) -> tuple[Floats, Floats] | None:
        """Set the columns' shares, and return the totals and the duals, or None if HiGHS fails."""
        columns = self._recent_columns(len(rows))
        pools = columns.as_pools(self._blocks.size)
        box = DualBox(guess=last_duals, low=np.zeros(len(rows)), high=rows.penalty)
        engine = self._problem.shards.engine
        settings = self._optimizer_settings.column_generation.master
        master = solve_master(pools, rows, box, self._control, engine, settings=settings)
        if master is None:
            return None
        share = master.shares / np.bincount(columns.block, master.shares)[columns.block]
        last_used = np.where(share > 0, self._blocks.passes, columns.last_used)
        self._columns = columns._replace(share=share, last_used=last_used)
        return pools.totals(share), master.duals

    def _recent_columns(self, row_count: int) -> BlockColumns:
        """Return the columns that a master of this many rows keeps, sorted by block."""
        settings = self._settings
        columns = self._columns
        limit = settings.columns_per_block * len(self._blocks)
        limit += settings.columns_per_row * row_count
        is_kept = columns.share > 0
        is_kept[np.argsort(-columns.last_used, kind="stable")[:limit]] = True
        kept = np.flatnonzero(is_kept)
        return columns.take(kept[np.argsort(columns.block[kept], kind="stable")])

    def _price(self, rows: Rows, direction: Floats) -> _Priced:
        """Make a pricing pass at the longest feasible duals in this direction."""
        duals = _at_full_length(rows, direction)
        problem = replace(self._problem, rows=rows)
        profit_scale = self._settings.tie_breaking_profit * problem.profit_scale
        columns = self._blocks.best_columns(problem.pricing(duals, profit_scale))
        return _Priced(duals, rows.excess(self._blocks.size @ columns.coefficients), columns)

    def _add_improving(self, new: BlockColumns, rows: Rows, duals: Floats) -> bool:
        """Add the columns that would improve the master at its `duals`. Return whether any does."""
        total_duals = rows.transposed @ duals
        old = self._columns
        present_cost = np.bincount(old.block, old.share * (old.coefficients @ total_duals))
        saving = present_cost - new.coefficients @ total_duals
        improving = np.flatnonzero(saving > INTEGRALITY_TOL)
        self._columns = old.joined(new.take(improving))
        return len(improving) > 0


def _better(center: _Priced | None, priced: _Priced) -> _Priced:
    return priced if center is None or priced.lower_bound > center.lower_bound else center


def _is_clearly_a_ray(priced: _Priced, rows: Rows) -> bool:
    """Return whether the lower bound is above 0 by more than the rows' tolerance."""
    scale = np.maximum(np.abs(rows.rhs) + np.abs(priced.excess), rows.min_scale)
    return priced.lower_bound > FEASIBILITY_TOL * dot(priced.duals, scale)


def _zero_where_slack(rows: Rows, duals: Floats, totals: Floats) -> Floats:
    """Zero the duals of slack rows, which nearly optimal duals keep from early rounds."""
    is_slack = rows.slack(totals) > FEASIBILITY_TOL * rows.scale(totals)
    return rows.feasible_duals(np.where(is_slack, 0.0, duals))


def _at_full_length(rows: Rows, duals: Floats) -> Floats:
    """Return feasible duals in the direction of `duals`, scaled until one reaches its penalty.

    Without profits, the bound is proportional to the duals. So the longest duals in a direction
    give the best positive bound, and a negative bound cannot improve just by shrinking to 0.
    """
    duals = np.maximum(duals, 0.0)
    length = np.max(duals / rows.penalty, initial=0.0)
    return rows.feasible_duals(duals / length if length > 0 else duals)
