"""A chain of rows says the same as the pairwise constraints that it stands for."""

import numpy as np
import pytest

from earmark._optimizer.problem.rows import PLAIN

from support.problems import random_case


@pytest.mark.parametrize("seed", range(5))
def test_violations_and_penalties_are_those_of_the_explicit_comparisons(seed):
    case = random_case(seed)
    rows = case.problem().rows
    totals = np.random.default_rng(seed).uniform(0, 40, rows.total_count)
    matrix, rhs, penalty = case.explicit_rows()
    explicit = np.maximum(matrix @ totals - rhs, 0)
    violation = rows.violation(totals)
    plain = len(case.limits)
    assert violation[:plain] == pytest.approx(explicit[:plain])
    assert violation[plain:].max() == pytest.approx(explicit[plain:].max())
    is_soft = np.isfinite(penalty)
    assert rows.penalty_paid(totals) == pytest.approx(penalty[is_soft] @ explicit[is_soft])


@pytest.mark.parametrize("seed", range(5))
def test_feasible_duals_lie_within_the_penalties_and_cancel_on_the_separators(seed):
    rows = random_case(seed).problem().rows
    duals = rows.feasible_duals(np.random.default_rng(seed).normal(1, 1, len(rows)))
    assert (duals >= 0).all() and (duals <= rows.penalty).all()
    assert duals[rows.role != PLAIN].any()
    matrix, _ = rows.with_links()
    on_separators = (matrix.T @ rows.with_link_duals(duals))[rows.total_count :]
    assert on_separators == pytest.approx(0)
    assert rows.feasible_duals(duals) == pytest.approx(duals)
