"""The restricted master: an LP that moves the pools' members between columns until the rows hold.

The duals are kept in a box. In the primal, that box is a pair of elastic variables for each row, as
in du Merle, Villeneuve, Desrosiers and Hansen, "Stabilized column generation", Discrete Mathematics
194 (1999).

A *long* row, such as a budget over all customers, makes every pivot touch every column. So a large
master is first solved with the long rows' duals fixed at their guesses. That LP falls apart by
segment, and its duals give a basis from which the whole master needs few pivots.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.column_generation.pools import PoolMoves, Pools
from earmark._optimizer.highs.blocks import optimize_in_blocks
from earmark._optimizer.highs.interface import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    HighsOptions,
    LinearProgram,
    refine_solution,
)
from earmark._optimizer.problem.rows import NO_CHAIN, Rows
from earmark._optimizer.settings import DEFAULT_SETTINGS
from earmark._optimizer.settings.column_generation import MasterSettings, WorkingRowSettings
from earmark._runtime.arrays import Bools, Floats, Ints, indptr_to_row_ids
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Engine
from earmark._runtime.tolerances import INTEGRALITY_TOL, ROUNDOFF

_WARM_SIMPLEX: HighsOptions = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-9,
    "simplex_scale_strategy": 0,  # The problem arrives scaled.
    # Devex pricing needs no more pivots here than steepest edge, and each pivot costs less.
    "simplex_dual_edge_weight_strategy": 1,
}


class DualBox(NamedTuple):
    """Feasible duals to start from, and the range that the master's duals must stay in.

    The master may violate a row at a cost of `high`, or leave it slack for a gain of `low`.
    """

    guess: Floats  # (rows,)
    low: Floats  # (rows,)
    high: Floats  # (rows,)

    def take(self, rows: Ints) -> "DualBox":
        return DualBox(self.guess[rows], self.low[rows], self.high[rows])

    def with_guess(self, rows: Ints, duals: Floats) -> "DualBox":
        """Return the box with `duals` as the guess for these rows."""
        guess = self.guess.copy()
        guess[rows] = duals
        return self._replace(guess=guess)


class MasterSolution(NamedTuple):
    shares: Floats  # (columns,) Each member of a pool holds this level of the column.
    duals: Floats  # (rows,)


def solve_master(
    pools: Pools,
    rows: Rows,
    box: DualBox,
    control: RunControl,
    engine: Engine,
    likely_totals: Floats | None = None,
    refined: bool = False,
    settings: MasterSettings = DEFAULT_SETTINGS.column_generation.master,
) -> MasterSolution | None:
    """Solve the master, with iterative refinement if `refined`. Return None if HiGHS fails.

    The first attempt is a warm dual simplex, and the second has HiGHS's own presolve and scaling.
    `likely_totals` only helps a master that is solved in blocks to start well.
    """
    program = _master_program(pools, rows, box)
    if not program.is_in_range:
        return None
    basis = _likely_basis(program, pools.moves, settings)
    if basis is None and (is_long := _long_rows(program, pools.moves, rows, settings)).any():
        short = np.flatnonzero(~is_long)
        charged = pools.charged(rows.transposed @ (box.guess * is_long))
        first_stage = solve_master(
            charged,
            rows.take(short),
            box.take(short),
            control,
            engine,
            likely_totals,
            settings=settings,
        )
        if first_stage is not None:
            box = box.with_guess(short, first_stage.duals)
            program = _master_program(pools, rows, box)
            basis = _likely_basis(program, pools.moves, settings)

    activity = np.zeros(len(program.row_low))
    if likely_totals is not None:
        activity[: len(rows)] = rows.matrix @ (likely_totals - pools.totals(pools.base_level))
    pivots = settings.base_pivots + settings.pivots_per_row_or_column * sum(program.matrix.shape)
    pivot_limit = {"simplex_iteration_limit": pivots}
    warm = replace(program, basis=basis)

    for attempt, options in ((warm, {**_WARM_SIMPLEX, **pivot_limit}), (program, pivot_limit)):
        result = optimize_in_blocks(
            attempt, activity, engine.local, control, options, settings.blocks
        )
        if result.optimal and refined:
            result = refine_solution(program, result, control, pivot_limit)
        if result.optimal and result.x is not None:
            shares = _shares(pools, result.x, noise=ROUNDOFF if refined else INTEGRALITY_TOL / 10)
            duals = rows.feasible_duals(box.guess + result.duals[: len(rows)])
            return MasterSolution(shares, duals)
    return None


def _master_program(pools: Pools, rows: Rows, box: DualBox) -> LinearProgram:
    """Write the master as an LP.

    Its variables are the moves, the separators, the slack of each row with a positive guess, and
    the rows' violations. Its rows are the given rows, the links, and the sums of the pools' moves.
    The guess is charged in the objective, so the dual simplex starts there, and the LP's duals are
    changes from the guess.
    """
    moves = pools.moves
    in_rows, links, _ = rows.separators
    zero_by_link = np.zeros(links.shape[0])
    guess = rows.with_link_duals(box.guess)
    reduced_profit = moves.profit - moves.coefficients @ (rows.matrix.T @ box.guess)

    with_slack = np.flatnonzero(guess > 0)
    slack_cost = guess - np.r_[np.clip(box.low, 0.0, box.guess), zero_by_link]
    violation_cost = np.clip(box.high, box.guess, rows.penalty) - box.guess
    with_violation = np.flatnonzero(np.isfinite(violation_cost))
    elastic_cost = np.r_[slack_cost[with_slack], violation_cost[with_violation]]

    on_moves = sparse.csr_array(rows.matrix @ moves.coefficients.T)
    on_moves.resize((len(guess), moves.size))
    identity = sparse.eye_array(len(guess), format="csc")
    on_others = sparse.hstack(
        [sparse.vstack([in_rows, links]), identity[:, with_slack], -identity[:, with_violation]]
    )
    unused_rhs = np.r_[rows.rhs - rows.matrix @ pools.totals(pools.base_level), zero_by_link]
    separators = in_rows.shape[1]
    return LinearProgram(
        objective=np.r_[reduced_profit, np.zeros(separators), -elastic_cost],
        low=np.r_[moves.low, np.full(separators, -np.inf), np.zeros(len(elastic_cost))],
        high=np.r_[moves.high, np.full(separators + len(elastic_cost), np.inf)],
        matrix=sparse.block_array([[on_moves, on_others], [moves.sums, None]], format="csc"),
        row_low=np.r_[np.where(guess > 0, unused_rhs, -np.inf), moves.sum_low],
        row_high=np.r_[unused_rhs, moves.sum_high],
    )


def _long_rows(
    program: LinearProgram, moves: PoolMoves, rows: Rows, settings: MasterSettings
) -> Bools:
    """Mark the plain rows that many moves change, in a master that is large enough to care."""
    if len(rows) < settings.min_rows_for_two_stages:
        return np.zeros(len(rows), bool)
    entries = np.bincount(program.matrix.indices, minlength=len(rows))[: len(rows)]
    return (entries > settings.long_row_share * moves.size) & (rows.chain == NO_CHAIN)


def _likely_basis(
    program: LinearProgram, moves: PoolMoves, settings: MasterSettings
) -> Ints | None:
    """Guess a basis. At an earlier master's duals, the exactly tied moves are the basic ones."""
    sums = moves.sums.tocoo()
    pool_dual = np.zeros(sums.shape[0])
    np.maximum.at(pool_dual, sums.row, program.objective[sums.col])
    reduced_profit = program.objective.copy()
    reduced_profit[sums.col] -= pool_dual[sums.row]
    is_tied = np.abs(reduced_profit) < INTEGRALITY_TOL

    linking_rows = len(program.row_low) - len(pool_dual)
    has_guess = np.isfinite(program.row_low[:linking_rows])
    is_binding = np.r_[has_guess, pool_dual >= INTEGRALITY_TOL]
    min_ratio, max_ratio = settings.ties_per_dual_range
    # Rows beyond the number of totals are redundant, and need no move of their own.
    independent_rows = min(has_guess.sum(), moves.coefficients.shape[1])
    tied_moves = is_tied[: moves.size].sum()
    if not min_ratio * independent_rows < tied_moves < max_ratio * is_binding.sum():
        return None
    of_variables = np.select([is_tied, reduced_profit > 0], [BASIC, AT_UPPER], AT_LOWER)
    return np.r_[of_variables, np.where(is_binding, AT_UPPER, BASIC)]


def _shares(pools: Pools, x: Floats, noise: float) -> Floats:
    """Turn the LP's moves into shares. A share within `noise` members of whole is made whole."""
    arrived = pools.moves.to_columns.T @ x[: pools.moves.size]
    shares = np.clip(pools.base_level + arrived / pools.members, 0.0, pools.max_level)
    is_whole = np.abs(shares - np.round(shares)) * pools.members < noise
    return np.where(is_whole, np.round(shares), shares)


def rows_to_add(
    rows: Rows,
    working: Bools,
    slack: Floats,
    settings: WorkingRowSettings = DEFAULT_SETTINGS.column_generation.working_rows,
) -> Ints:
    """Choose which rows with negative slack, and not yet `working`, should join the master.

    All such chain rows are chosen, and the worst few plain rows of each total.
    """
    violated = np.flatnonzero((slack < 0) & ~working)
    chained = violated[rows.chain[violated] != NO_CHAIN]
    plain = violated[rows.chain[violated] == NO_CHAIN]
    plain = plain[np.argsort(slack[plain], kind="stable")]
    by_total = rows.matrix[plain].tocsc()  # Each total's rows now come worst first.
    rank = np.arange(by_total.nnz) - by_total.indptr[indptr_to_row_ids(by_total.indptr)]
    worst = plain[np.unique(by_total.indices[rank < settings.new_per_total])]
    on_no_total = plain[rows.term_counts[plain] == 0]
    return np.r_[chained, worst, on_no_total]
