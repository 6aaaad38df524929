import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from earmark._base.control import Control
from earmark._problem import unconnected
from earmark._problem.highs import Program


@pytest.mark.parametrize("seed", range(3))
def test_unconnected_parts_give_the_whole_lps_answer(seed, monkeypatch):
    monkeypatch.setattr(unconnected, "_ROWS_AT_ONCE", 5)
    rng = np.random.default_rng(seed)
    parts = [rng.random(shape) for shape in rng.integers(1, 6, size=(12, 2))]
    matrix = sparse.block_diag([*parts, sparse.csr_array((2, 2))]).toarray()
    matrix = rng.permutation(rng.permutation(matrix), axis=1)
    profit, limit = rng.normal(1, 1, matrix.shape[1]), rng.random(len(matrix))
    bounds = (0 * profit, 0 * profit + 1)
    program = Program(profit, *bounds, sparse.csc_array(matrix), limit - np.inf, limit)
    answer = unconnected.optimize_in_blocks(program, Control())
    expected = linprog(-profit, matrix, limit, bounds=(0, 1))
    assert answer.x == pytest.approx(expected.x)
    assert answer.prices == pytest.approx(-expected.ineqlin.marginals)
