"""Benders cuts hold at every choice of launches, and the two kinds of master agree."""

import itertools

import numpy as np
import pytest

from earmark._campaign.compiling.launches import Launches
from earmark._planning.benders.effort import Effort
from earmark._planning.benders.master import BendersMaster
from earmark._planning.benders.search import LaunchSearch
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.benders_cuts import CutOracle
from earmark._planning.verify.dual_vector import BendersCut, dual_vector

from support.planning import dataset_of
from support.steering import draw


def with_a_launch_per_action(seed, actions):
    case = draw(seed, customers=20, actions=actions)
    case.add("launch", cost=2, at_most=2)
    return case.campaign


def all_choices(count):
    return [np.array(choice) for choice in itertools.product([False, True], repeat=count)]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_cut_from_one_choice_bounds_the_profit_of_every_choice(seed):
    with dataset_of(with_a_launch_per_action(seed, actions=3)) as (dataset, control):
        launches = Launches(dataset)
        search = LaunchSearch(launches, SolveOptions(), control, BendersSettings())
        trials = [search.solve_subproblem(launched) for launched in all_choices(3)]
        feasible = [trial for trial in trials if trial.optimum.status == "optimal"]
        assert len(feasible) > 2
        for trial in feasible:
            oracle = CutOracle(launches, dual_vector(launches, trial.optimum.prices), None)
            cut = oracle.cut(trial.launched.astype(float))
            assert cut.at(trial.launched) == pytest.approx(trial.optimum.objective, abs=1e-4)
            for other in feasible:
                assert cut.at(other.launched) >= other.optimum.objective - 1e-6


@pytest.mark.parametrize("max_enumerated", [0, 20], ids=["MIP", "table"])
def test_the_master_proposes_the_allowed_choices_from_the_best_down(max_enumerated):
    rng = np.random.default_rng(0)
    cuts = [BendersCut(rng.uniform(5, 10), rng.uniform(0, 6, 4)) for _ in range(5)]
    with dataset_of(with_a_launch_per_action(0, actions=4)) as (dataset, control):
        launches = Launches(dataset)
        settings = BendersSettings(max_enumerated_launches=max_enumerated)
        master = BendersMaster(launches, Effort(dataset, settings.effort), control, settings)
        for cut in cuts:
            master.add_optimality_cut(cut, dual_vector(launches, {}))
    master.set_scale(10.0)
    master.require_one_of(np.array([0, 1]))

    proposed = []
    while (proposal := master.solve(gap=0.0)) is not None:
        proposed.append(proposal.value)
        master.exclude(proposal.launched > 0)
    allowed = [each for each in all_choices(4) if each.sum() <= 2 and each[:2].any()]
    values = [min(cut.at(each) for cut in cuts) - 2 * each.sum() for each in allowed]
    assert proposed == pytest.approx(sorted(values, reverse=True))
