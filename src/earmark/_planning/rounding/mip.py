"""Solve a small campaign as one mixed-integer program, with HiGHS."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.highs.full_program import full_program, probabilities_by_shard
from earmark._optimizer.highs.interface import LinearProgram, optimize
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import PLAIN
from earmark._optimizer.problem.shard import Choice
from earmark._planning.settings.rounding import MipEffort, MipSettings
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import INTEGRALITY_TOL, LIST_GAP_TOL

_SMALLEST_COEFFICIENT = 1e-7  # HiGHS's presolve may drop a smaller one, which voids its proof
# In a program that is too badly scaled for HiGHS, numbers are clipped to these sizes.
_LARGEST_COEFFICIENT = 1e6
_LARGEST_PROFIT = 1e7
_LARGEST_RHS = 1e9


class MipSolution(NamedTuple):
    selected: Sharded[Ints] | None  # the best list that HiGHS found
    upper_bound: float  # on any list's scaled value; -inf if there is no list


def solve_mip(
    problem: Problem,
    start: Sharded[Choice] | None,
    accepts_any_list: bool,
    effort: MipEffort,
    control: RunControl,
    settings: MipSettings,
) -> MipSolution:
    """Solve for the best list, within `effort`. `start` is a list that keeps the rules."""
    program = _presolved(_integer_program(problem), problem)
    can_prove = program.is_well_scaled and _smallest_coefficient(program) > _SMALLEST_COEFFICIENT
    max_steps = effort.work / (sum(program.matrix.shape) + settings.step_overhead)
    if start is None and problem.pairs <= settings.max_pairs_first:
        max_steps *= settings.work_factor_without_list
    options = {
        "mip_rel_gap": 1.0 if accepts_any_list else effort.gap / 2,
        "mip_abs_gap": LIST_GAP_TOL / 2 * problem.min_gap_scale,
        "mip_feasibility_tolerance": INTEGRALITY_TOL,
    }
    answer = optimize(
        program if can_prove else _clipped(program),
        control,
        options,
        start=None if start is None else _as_vector(start),
        checks=max_steps,
    )
    selected = None
    if answer.x is not None:
        selected = probabilities_by_shard(problem, answer.x).persist(_as_selected)
    if not can_prove:
        return MipSolution(selected, upper_bound=np.inf)
    return MipSolution(selected, upper_bound=-np.inf if answer.infeasible else answer.dual_bound)


def _integer_program(problem: Problem) -> LinearProgram:
    """Return the full program, with the pairs and the counts as integer columns."""
    program = full_program(problem)
    integer = np.zeros(len(program.objective))
    integer[: problem.pairs] = 1
    integer[problem.pairs : problem.pairs + len(problem.is_count)] = problem.is_count
    return replace(program, integer=integer)


def _presolved(program: LinearProgram, problem: Problem) -> LinearProgram:
    """Fix at 0 the pairs that no good list has, which rids the program of their huge numbers."""
    is_fixed = np.zeros(len(program.objective), bool)
    is_fixed[_pairs_that_break_a_row(program, problem)] = True
    if program.allows_zero:
        is_fixed[: problem.pairs] |= _loses_more_than_all_earn(program.objective[: problem.pairs])
    kept_columns = sparse.diags_array((~is_fixed).astype(float))
    return replace(
        program,
        objective=program.objective * ~is_fixed,
        high=np.where(is_fixed, 0.0, program.high),
        matrix=sparse.csc_array(program.matrix @ kept_columns),
    )


def _pairs_that_break_a_row(program: LinearProgram, problem: Problem) -> Ints:
    """Return the pairs that alone break a hard row by far, whatever the other pairs do."""
    rows = problem.rows
    first_total = len(rows) + rows.separators.links.shape[0]
    on_totals = program.matrix[first_total : first_total + rows.total_count, : problem.pairs]
    on_rows = sparse.csr_array(rows.matrix @ on_totals).tocoo()
    min_activity = np.bincount(on_rows.row, np.minimum(on_rows.data, 0.0), len(rows))
    max_slack = np.where(rows.hard & (rows.role == PLAIN), rows.rhs - min_activity, np.inf)
    return on_rows.col[on_rows.data > _well_beyond(np.abs(max_slack[on_rows.row]))]


def _loses_more_than_all_earn(profit: Floats) -> Bools:
    return -profit > _well_beyond(np.maximum(profit, 0).sum())


def _well_beyond(amount: Floats) -> Floats:
    """Return a number so far above `amount` that no rounding error can matter."""
    return 2 * amount + 1


def _smallest_coefficient(program: LinearProgram) -> float:
    sizes = np.abs(program.matrix.data)
    return float(sizes.min(initial=1.0, where=sizes > 0))


def _clipped(program: LinearProgram) -> LinearProgram:
    """Clip a program's huge numbers. The result may yield a list, but it proves nothing."""

    def clip_finite(rhs: Floats) -> Floats:
        return np.where(np.isinf(rhs), rhs, np.clip(rhs, -_LARGEST_RHS, _LARGEST_RHS))

    matrix = program.matrix.copy()
    matrix.data = np.clip(matrix.data, -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
    return replace(
        program,
        objective=np.clip(program.objective, -_LARGEST_PROFIT, _LARGEST_PROFIT),
        matrix=matrix,
        row_low=clip_finite(program.row_low),
        row_high=clip_finite(program.row_high),
    )


def _as_vector(choices: Sharded[Choice]) -> Floats:
    return np.concatenate([choice.selected for choice in choices.gather()]).astype(float)


def _as_selected(x: Floats) -> Ints:
    return (x > 0.5).view(np.int8)
