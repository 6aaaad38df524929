"""Find the best plans of a few units with HiGHS, on their plain 0/1 program."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from earmark._optimizer.highs.interface import LinearProgram, optimize
from earmark._optimizer.highs.plan_rows import PairRows, plan_rule_rows, with_option_limits
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._optimizer.settings.plans import DEFAULT_PLAN_MIP, PlanMipSettings
from earmark._runtime.arrays import Bools, Floats, indptr_to_row_ids
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import FEASIBILITY_TOL, INTEGRALITY_TOL, ROUNDOFF

_MAX_LOSS = 1e7  # A loss is capped at this many times the best reduced profit.

_OPTIONS = {
    "mip_rel_gap": INTEGRALITY_TOL,
    "mip_abs_gap": INTEGRALITY_TOL,
    "mip_feasibility_tolerance": INTEGRALITY_TOL,
    # On programs this small, the features below cost more than they save, and count no steps.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}


@dataclass(frozen=True)
class PlanMipResult:
    selected: Bools | None  # (pairs,) This is None if no plan was found.
    upper_bound: float  # No plan has a larger reduced profit. This is -inf if there is no plan.
    rows: PairRows

    def without_one_pair(self, reduced_profit: Floats, count: int) -> list[Bools]:
        """Return the allowed plans that drop one of the `count` least valuable pairs."""
        assert self.selected is not None
        pairs = np.flatnonzero(self.selected)
        smaller = []
        for pair in pairs[np.argsort(reduced_profit[pairs], kind="stable")[:count]]:
            smaller.append(self.selected.copy())
            smaller[-1][pair] = False
        return [plan for plan in smaller if _is_allowed(self.rows, plan)]


def solve_plan_mip(
    shard: Shard,
    plan_rules: PlanRules,
    reduced_profit: Floats,
    start: Bools | None,
    settings: PlanMipSettings = DEFAULT_PLAN_MIP,
) -> PlanMipResult:
    """Maximize the `reduced_profit` (pairs,), starting from an allowed plan `start` if given."""
    rows = with_option_limits(plan_rule_rows(shard, plan_rules), shard)
    if start is None and _is_allowed(rows, nothing := np.zeros(len(reduced_profit), bool)):
        start = nothing
    scale = _profit_scale(reduced_profit)
    program = _scaled_program(rows, np.maximum(reduced_profit / scale, -_MAX_LOSS))
    steps = max(
        settings.work / (sum(program.matrix.shape) + settings.step_overhead), settings.min_steps
    )
    if start is None:
        steps *= settings.first_plan_factor

    def solve(program: LinearProgram) -> tuple[Bools | None, float]:
        point = None if start is None else rows.with_indicators(start)
        program, point = _with_counters(program, point, settings.min_counted)
        result = optimize(program, RunControl(), _OPTIONS, start=point, checks=steps)
        selected = start if result.x is None else result.x[: len(reduced_profit)] > 0.5
        return selected, -np.inf if result.infeasible else result.dual_bound * scale

    selected, upper_bound = solve(program)
    # HiGHS may have kept some row only within its tolerance.
    if selected is not None and not _is_allowed(rows, selected):
        tightened = program.row_high - FEASIBILITY_TOL * (_excess(rows, selected) > 0)
        selected, _ = solve(replace(program, row_high=tightened))
    if selected is None or not _is_allowed(rows, selected):
        selected = start
    return PlanMipResult(selected, upper_bound, rows)


def _profit_scale(reduced_profit: Floats) -> float:
    """Return the best reduced profit or, if none is positive, the least loss."""
    if (reduced_profit > 0).any():
        return float(reduced_profit.max())
    return -float(reduced_profit[reduced_profit < 0].max()) if (reduced_profit < 0).any() else 1.0


def _scaled_program(rows: PairRows, profit: Floats) -> LinearProgram:
    """Write the program, with each row scaled to 1. Clipping huge amounts allows the same plans."""
    matrix = rows.matrix.copy()
    row = indptr_to_row_ids(matrix.indptr)
    rhs = rows.rhs[row]
    clipped = np.clip(matrix.data, -2 * np.abs(rhs), 2 * np.abs(rhs))
    matrix.data = np.where(rhs == 0, np.sign(matrix.data), clipped)
    largest = np.zeros(len(rows.rhs))
    np.maximum.at(largest, row, np.abs(matrix.data))
    largest[largest == 0] = 1.0
    matrix.data /= largest[row]
    columns = matrix.shape[1]
    return LinearProgram(
        objective=np.r_[profit, np.zeros(columns - len(profit))],
        low=np.zeros(columns),
        high=np.ones(columns),
        matrix=sparse.csc_array(matrix),
        row_low=np.full(len(rows.rhs), -np.inf),
        row_high=rows.rhs / largest,
        integer=np.ones(columns),
    )


def _with_counters(
    program: LinearProgram, start: Floats | None, min_counted: int
) -> tuple[LinearProgram, Floats | None]:
    """Add an integer *counter* for each amount that is frequent in a row of unequal amounts.

    A cap on spending often has only a few different costs. A branch on one pair then gains nothing,
    since another of the same cost takes its place. A branch on their count settles them all.
    """
    entries = sparse.coo_array(program.matrix)
    keys, counter, size = np.unique(
        np.c_[entries.row, entries.data], axis=0, return_inverse=True, return_counts=True
    )
    row = keys[:, 0].astype(int)
    amount = keys[:, 1]
    # Each row is scaled so that its largest amount has the size 1.
    has_unequal_amounts = np.isin(row, row[np.abs(amount) < 1])
    kept = np.flatnonzero(has_unequal_amounts & (size >= min_counted))
    if not len(kept):
        return program, start

    rows, columns = entries.shape
    is_counted = np.isin(counter, kept)
    by_key = sparse.csr_array((is_counted * 1.0, (counter, entries.col)), (len(keys), columns))
    members = by_key[kept]  # (counters, columns)
    by_counters = sparse.csr_array((amount[kept], (row[kept], range(len(kept)))), (rows, len(kept)))
    # A counter is at least its number of pairs in a maximum, and at most that in a minimum.
    sign = sparse.diags_array(np.sign(amount[kept]))
    blocks = [[program.matrix - by_counters @ members, by_counters], [sign @ members, -sign]]
    zeros = np.zeros(len(kept))
    counting = LinearProgram(
        objective=np.r_[program.objective, zeros],
        low=np.r_[program.low, zeros],
        high=np.r_[program.high, size[kept]],
        matrix=sparse.block_array(blocks, format="csc"),
        row_low=np.r_[program.row_low, zeros - np.inf],
        row_high=np.r_[program.row_high, zeros],
        integer=np.ones(columns + len(kept)),
    )
    return counting, None if start is None else np.r_[start, members @ start]


def _excess(rows: PairRows, selected: Bools) -> Floats:
    """Return each row's violation, beyond what rounding errors explain."""
    total = rows.matrix @ rows.with_indicators(selected)
    return total - rows.rhs - ROUNDOFF * np.abs(rows.rhs)


def _is_allowed(rows: PairRows, selected: Bools) -> bool:
    return bool((_excess(rows, selected) <= 0).all())
