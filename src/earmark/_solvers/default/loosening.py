"""What loosening a row really earns. Where prices are not unique, all but the least overstate."""

from dataclasses import replace

import numpy as np

from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.tolerances import OPTIMAL
from earmark._problem.problem import Problem
from earmark._problem.rows import FEED, PLAIN
from earmark._solvers.default.exchange import prove
from earmark._solvers.default.newton import RoughPrices
from earmark._solvers.solution import Solution

_HAIR = 1e-5  # of a customer: more than the small LP's tolerance, less than any real step
_FEW_CUSTOMERS = 200  # under a larger bound, the next customer is worth nearly what the last was
SMALL_PAIRS = 50_000  # a campaign that is quick to solve again


def least_prices(problem: Problem, solution: Solution, control: Control) -> Array | None:
    """The prices with every row a hair looser. None where they could hardly differ."""
    assert solution.prices is not None
    rows, priced = problem.rows, solution.prices > 0
    single = priced & (rows.role == PLAIN) & (np.diff(rows.matrix.indptr) <= 1)
    on_a_whole = np.abs(rows.limit - np.round(rows.limit)) < _HAIR
    few = single & on_a_whole & (np.abs(rows.limit) < _FEW_CUSTOMERS)
    small = problem.pairs <= SMALL_PAIRS and len(rows) <= SMALL_PAIRS
    if not priced.any() or not (small or (few.mean() > 0 and few.sum() < 1000)):
        return None
    return loosened(
        problem, solution, _HAIR * rows.finest * (rows.role != FEED), 0.0, control
    ).prices


def loosened(
    problem: Problem, solution: Solution, by: Array, tolerance: float, control: Control
) -> Solution:
    assert solution.prices is not None
    looser = replace(problem, rows=problem.rows.tightened(-by))
    rough = RoughPrices(solution.prices, solution.prices > 0, max(solution.blur, OPTIMAL))
    return prove(looser, rough, tolerance, control)
