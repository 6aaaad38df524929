"""A small campaign as one program in whole numbers, for HiGHS."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.tolerances import BEST_LIST, DUST
from earmark._engine.spread import Spread
from earmark._problem.highs import Program, optimize
from earmark._problem.plan_rows import plain_rows
from earmark._problem.pools import is_tame
from earmark._problem.problem import Problem
from earmark._problem.rows import PLAIN
from earmark._problem.whole import by_shard, write_out

# The effort, in HiGHS's steps times rows and columns. It is some seconds' worth.
_WORK = 1_500_000
_TINY, _MORE_FOR_ANY_LIST = 500, 5  # pairs; and the effort where such a campaign has no list yet


class Exact(NamedTuple):
    held: Spread[Array] | None
    bound: float  # on any list's scaled value; -inf if there is none


def solve_exactly(
    problem: Problem, start: Spread[Array] | None, any_will_do: bool, control: Control
) -> Exact:
    within = [] if problem.plans is None else problem.shards.map(plain_rows, problem.plans)
    program = write_out(problem, within)
    integer = np.zeros(len(program.profit))
    integer[: problem.pairs] = 1
    integer[problem.pairs : problem.pairs + len(problem.whole)] = problem.whole
    program = _without_hopeless_pairs(replace(program, integer=integer), problem)
    tame = is_tame(program) and _smallest(program) > 1e-7
    guess = None if start is None else np.concatenate(start.map(np.asarray)).astype(float)
    options = {
        "mip_rel_gap": 1.0 if any_will_do else BEST_LIST / 2,
        "mip_abs_gap": BEST_LIST / 2 * problem.least_profit,
        "mip_feasibility_tolerance": DUST,
    }
    checks = _WORK / (sum(program.matrix.shape) + 200)
    if start is None and problem.pairs <= _TINY:
        checks *= _MORE_FOR_ANY_LIST
    answer = optimize(
        program if tame else _tamed(program), control, guess, checks=checks, **options
    )
    held = None if answer.x is None else by_shard(problem, answer.x).keep(_whole)
    return Exact(held, np.inf if not tame else -np.inf if answer.infeasible else answer.bound)


def _without_hopeless_pairs(program: Program, problem: Problem) -> Program:
    """Take out each pair that breaks a cap by itself, or loses more than all others can earn.

    That is exact, and it rids the program of the amounts and profits that mean "never".
    """
    rows, pairs, matrix = problem.rows, problem.pairs, sparse.csc_array(program.matrix)
    defined = len(rows) + rows.ceilings.links.shape[0]
    on_rows = sparse.csr_array(
        rows.matrix @ matrix[defined : defined + len(problem.whole), :pairs]
    ).tocoo()
    relief = np.bincount(on_rows.row, np.minimum(on_rows.data, 0.0), len(rows))
    room = np.where(rows.hard & (rows.role == PLAIN), rows.limit - relief, np.inf)
    hopeless = np.zeros(len(program.profit), bool)
    hopeless[on_rows.col[on_rows.data > 2 * np.abs(room[on_rows.row]) + 1]] = True
    can_send_nothing = (program.row_low <= 0).all() and (program.row_high >= 0).all()
    if can_send_nothing:
        hopeless[:pairs] |= (
            program.profit[:pairs] < -1 - 2 * np.maximum(program.profit[:pairs], 0).sum()
        )
    kept = sparse.csc_array(matrix @ sparse.diags_array(1.0 * ~hopeless))
    return replace(
        program,
        profit=program.profit * ~hopeless,
        high=np.where(hopeless, 0.0, program.high),
        matrix=kept,
    )


def _smallest(program: Program) -> float:
    sizes = np.abs(program.matrix.data)
    return float(sizes.min(initial=1.0, where=sizes > 0))


def _tamed(program: Program) -> Program:
    """Absurd numbers cut down to large ones. It may find a list, but it proves nothing."""
    matrix = program.matrix.copy()
    matrix.data = np.clip(matrix.data, -1e6, 1e6)
    low, high = (
        np.clip(side, -1e9, 1e9) + np.where(np.isinf(side), side, 0)
        for side in (program.row_low, program.row_high)
    )
    return replace(
        program,
        profit=np.clip(program.profit, -1e7, 1e7),
        matrix=matrix,
        row_low=low,
        row_high=high,
    )


def _whole(x: Array) -> Array:
    return (x > 0.5).view(np.int8)
