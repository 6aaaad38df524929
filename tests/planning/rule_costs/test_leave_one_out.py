"""A campaign without each of its rules agrees with HiGHS, whether it is solved again or not."""

from dataclasses import replace

import numpy as np
import pytest

from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.rule_costs.leave_one_out import LeaveOneOut
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.analysis import RuleCostSettings

from support.planning import dataset_of
from support.steering import Steered


@pytest.mark.parametrize("max_warm_smoothing", [0.0, np.inf])
def test_each_optimum_is_proven_and_only_a_rule_with_a_price_is_solved_for(max_warm_smoothing):
    rng = np.random.default_rng(0)
    shape = (400, 3)
    case = Steered(rng.normal(1, 1, shape), rng.uniform(0.5, 2, shape), rng.integers(4, size=400))
    budgets = {"tight": ([0, 1], 120), "roomy": ([0, 3], 1e4), "close": ([1, 2], 150)}
    for name, (routes, most) in budgets.items():
        case.add("volume", name=name, of="c_{action}", where={"route": routes}, max=most)
        case.rows.append((case.cost * np.isin(case.route, routes)[:, None], -np.inf, most))

    settings = PlanningSettings(rule_costs=RuleCostSettings(max_warm_smoothing=max_warm_smoothing))
    with dataset_of(case.campaign) as (dataset, control):
        variants = LeaveOneOut(dataset, control, SolveOptions(), settings)
        for left_out in (["tight"], ["roomy"], ["close"], ["tight", "roomy"], list(budgets)):
            rows = [
                row for name, row in zip(budgets, case.rows, strict=True) if name not in left_out
            ]
            optimum = variants.optimum_without(left_out)
            assert optimum.status == "optimal"
            assert optimum.objectives == pytest.approx(replace(case, rows=rows).optima())
            assert (optimum is variants.optimum) == (left_out == ["roomy"])
