"""A solve that starts from the optimum under more rows ends at HiGHS's optimum."""

from dataclasses import replace

import numpy as np
import pytest

from earmark._optimizer import solver
from earmark._optimizer.newton.barrier import Barrier
from earmark._optimizer.settings import DEFAULT_SETTINGS
from earmark._optimizer.warm_start import RelaxationStarts
from earmark._runtime.control import RunControl

from support.problems import ArrayCase, TotalLimit, probabilities


@pytest.mark.parametrize("similarity_penalty", [np.inf, 0.2])
def test_the_start_is_interior_and_leads_to_the_optimum(similarity_penalty):
    rng = np.random.default_rng(0)
    case = ArrayCase(
        profit=rng.normal(1, 1, (400, 2)),
        cost=rng.uniform(0.5, 2, (400, 2)),
        segment=np.arange(400) % 4,
        similar={0: 1.1},
        similarity_penalty=similarity_penalty,
    )
    case.limits = [TotalLimit(case.cost_of(0), 50.0), TotalLimit(case.cost_of(), 300.0)]
    problem = case.problem()
    solution = solver.solve(problem, 1e-8, RunControl())
    starts = RelaxationStarts(problem, solution, DEFAULT_SETTINGS.newton.schedule)
    kept = np.arange(1, len(problem.rows))
    assert starts.on_rows(kept, max_smoothing=1e-3) is None

    start = starts.on_rows(kept, max_smoothing=1.0)
    looser = replace(case, limits=case.limits[1:])
    assert Barrier(looser.problem().rows.without_dense).admits(start.point)
    assert start.point.duals.min() > 0 and start.point.slack.min() > 0
    policy = solver.solve(looser.problem(), 1e-8, RunControl(), start).policy
    value, violation = looser.value_and_violation(probabilities(policy))
    assert violation < 1e-7 and value == pytest.approx(looser.optimum())
