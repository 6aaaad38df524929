"""The interface to HiGHS, and the decomposition of a large LP into blocks."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from earmark._optimizer.highs import blocks
from earmark._optimizer.highs.interface import HighsResult, LinearProgram, optimize, refine_solution
from earmark._optimizer.settings.column_generation import BlockSettings
from earmark._runtime.control import RunControl
from earmark._runtime.engines.threads import ThreadEngine
from earmark._runtime.errors import SolverError


def packing_program(profit, matrix, rhs, free=0):
    """Return an LP whose last `free` columns are free, and whose others lie in [0, 1]."""
    is_free = np.arange(len(profit)) >= len(profit) - free
    return LinearProgram(
        objective=np.array(profit, float),
        low=np.where(is_free, -np.inf, 0.0),
        high=np.where(is_free, np.inf, 1.0),
        matrix=sparse.csc_array(np.array(matrix, float)),
        row_low=np.full(len(rhs), -np.inf),
        row_high=np.array(rhs, float),
    )


@pytest.mark.parametrize("linking", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_blocks_give_the_whole_lps_solution(seed, linking, monkeypatch):
    rng = np.random.default_rng(seed)
    parts = [rng.random(shape) for shape in rng.integers(1, 6, size=(12, 2))]
    matrix = sparse.block_diag([*parts, sparse.csr_array((2, 2))]).toarray()
    matrix = rng.permutation(rng.permutation(matrix), axis=1)
    rows, columns = matrix.shape
    # A free column moves capacity between rows. An elastic column for each row keeps that feasible.
    matrix = np.c_[matrix, -np.eye(rows), rng.normal(0, 0.3, (rows, linking))]
    profit = np.r_[rng.normal(1, 1, columns), np.full(rows, -20.0), np.zeros(linking)]
    program = packing_program(profit, matrix, rng.random(rows), free=linking)

    def only_the_cut_master(other, *arguments):
        assert other is not program
        return optimize(other, *arguments)

    monkeypatch.setattr(blocks, "optimize", only_the_cut_master)
    result = blocks.optimize_in_blocks(
        program, np.zeros(rows), ThreadEngine(2, RunControl()), RunControl(), {}, BlockSettings(5)
    )
    expected = linprog(-profit, matrix, program.row_high, bounds=np.c_[program.low, program.high])
    assert result.x == pytest.approx(expected.x, abs=1e-6)
    assert result.duals == pytest.approx(-expected.ineqlin.marginals, abs=1e-6)


def test_refinement_repairs_a_violation_that_is_under_the_tolerance_of_highs():
    program = packing_program([3, 1], [[1, 1]], [1 - 1e-10])
    rough = HighsResult(np.array([1.0, 0.0]), duals=np.array([1.0]), optimal=True)
    refined = refine_solution(program, rough, RunControl(), {})
    assert refined.x == pytest.approx([1 - 1e-10, 0], abs=1e-15)
    assert refined.duals == pytest.approx([3])


def test_a_cost_that_is_not_a_number_is_refused():
    with pytest.raises(SolverError, match="too large to compute with"):
        optimize(packing_program([np.nan], [[1]], [1]), RunControl(), {})


@pytest.mark.parametrize("rhs", [1, -1])
def test_a_program_without_columns_is_feasible_if_its_rows_allow_zero(rhs):
    result = optimize(packing_program([], np.empty((1, 0)), [rhs]), RunControl(), {})
    assert (result.optimal, result.infeasible) == (rhs > 0, rhs < 0)
