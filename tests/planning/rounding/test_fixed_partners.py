"""The soft limits that replace a soft similarity rule charge what its comparisons would."""

import numpy as np
import pytest

from earmark._planning.rounding.fixed_partners import with_fixed_partners
from earmark._planning.settings.rounding import SoftComparisonSettings

from support.problems import dense_case


@pytest.mark.parametrize("ratio", [1.0, 1.3])
def test_a_total_that_moves_alone_to_a_breakpoint_pays_the_same(ratio):
    case = dense_case(0, ratio)
    problem = case.problem()
    matrix, rhs, penalty = (part[len(case.limits) :] for part in case.explicit_rows())
    totals = np.random.default_rng(0).uniform(10, 30, problem.rows.total_count)
    limits = with_fixed_partners(problem, totals, SoftComparisonSettings())
    assert limits.term_counts.max() == 1

    for total in (case.count_of(3, 0), case.count_of(7, 2)):
        moved = np.tile(totals, (7, 1))
        moved[:, total] = round(totals[total]) + np.array([-4, -2, -1, 0, 1, 2, 4])
        true_cost = np.maximum(moved @ matrix.T - rhs, 0) @ penalty
        charged = [limits.penalty_paid(each) for each in moved]
        assert np.diff(charged) == pytest.approx(np.diff(true_cost), abs=1e-9)
