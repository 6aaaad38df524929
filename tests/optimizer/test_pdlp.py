"""The first-order method and its projection, against HiGHS and optimality conditions."""

from dataclasses import replace

import numpy as np
import pytest

from earmark._optimizer.pdlp import restarted_pdhg
from earmark._optimizer.pdlp.projection import RowProjection
from earmark._optimizer.pdlp.restarted_pdhg import NO_RESTARTS, PAPER_SCHEME, PDLP_SCHEME
from earmark._optimizer.pricing.passes import dual_bound
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.pdlp import PdlpSettings
from earmark._runtime.control import RunControl

from support.problems import infeasible_case, probabilities, random_case


@pytest.mark.parametrize("seed", range(4))
def test_the_projection_onto_the_rows_meets_its_optimality_conditions(seed):
    case = random_case(seed)
    case = replace(case, limits=[limit._replace(penalty=np.inf) for limit in case.limits])
    rows = case.problem().rows
    rng = np.random.default_rng(seed)
    point = rng.uniform(0, 40, rows.total_count)
    metric = rng.uniform(0.5, 2, rows.total_count)
    exact = PdlpSettings(active_set_updates=30, max_projection_cycles=500)
    duals = RowProjection(rows, exact).project(point, metric)

    projected = point - metric * (rows.matrix.T @ duals)
    matrix, rhs, _ = case.explicit_rows()
    assert (matrix @ point > rhs + 1).any() and (matrix @ projected <= rhs + 1e-8).all()
    assert rows.feasible_duals(duals) == pytest.approx(duals)
    assert duals @ rows.excess(projected) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "tolerance"), [(PDLP_SCHEME, 1e-6), (PAPER_SCHEME, 1e-6), (NO_RESTARTS, 1e-2)]
)
@pytest.mark.parametrize("seed", range(2))
def test_each_scheme_reaches_the_optimum(seed, scheme, tolerance):
    case = random_case(seed, customers=60)
    problem = case.problem()
    solution = restarted_pdhg.solve(problem, tolerance, RunControl(), scheme)
    value, violation = case.value_and_violation(probabilities(solution.policy))
    assert violation < 30 * tolerance
    assert value == pytest.approx(case.optimum(), rel=3 * tolerance)
    assert dual_bound(problem, solution.duals) == pytest.approx(value, rel=tolerance)


def test_screening_leaves_the_iterates_the_same():
    problem = random_case(0, customers=3000).problem()
    settings = OptimizerSettings(pdlp=PdlpSettings(max_iterations=80))
    screened, plain = (
        restarted_pdhg.solve(problem, 0.0, RunControl(), scheme, settings)
        for scheme in (NO_RESTARTS._replace(is_enhanced=True), NO_RESTARTS)
    )
    assert screened.iterations == 80
    assert probabilities(screened.policy) == pytest.approx(probabilities(plain.policy), abs=1e-8)


def test_the_duals_of_an_infeasible_problem_give_a_farkas_ray():
    solution = restarted_pdhg.solve(infeasible_case(0).problem(), 1e-6, RunControl(), PDLP_SCHEME)
    assert solution.policy is None and solution.farkas_ray is not None
