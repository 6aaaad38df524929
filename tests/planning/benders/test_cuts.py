"""Benders cuts hold at every choice of launches, and the searches of the master agree."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy import optimize, sparse

from earmark import Campaign, Launch
from earmark._campaign.compiling.launches import Launches
from earmark._planning.benders.effort import Effort
from earmark._planning.benders.enumeration import CutMatrix, best_neighbour
from earmark._planning.benders.master import BendersMaster
from earmark._planning.benders.own_duals import last_needed_deficits
from earmark._planning.benders.search import LaunchSearch
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.benders_cuts import LAST_TAKEN, CutOracle, contact_rules
from earmark._planning.verify.dual_vector import BendersCut, dual_vector

from support.planning import SMALL_SHARDS, dataset_of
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


def households(seed, contact):
    """Return 40 customers in homes of two, with five offers of which the first three are mail."""
    rng = np.random.default_rng(seed)
    names = list("abcde")
    profit = rng.normal(0.7, 1, (40, 5))
    people = pl.DataFrame(profit, names).with_columns(home=np.arange(40) // 2)
    campaign = Campaign(
        customers=people,
        catalog=pl.DataFrame({"action": names, "postage": [1.0, 2.0, 3.0, 0.0, 0.0]}),
        maximize="{action}",
        max_actions=2,
        contact=contact,
        launch=Launch(cost=1),
    )
    return campaign, profit


def relaxed_optimum(profit, point, by_home):
    """Solve the LP of `households` at a point. `by_home` holds each rule's amounts and maximum."""
    rows = [sparse.kron(sparse.eye(40), np.ones((1, 5)))]
    rows += [sparse.kron(sparse.eye(20), np.tile(amounts, (1, 2))) for amounts, _ in by_home]
    rhs = np.r_[np.full(40, 2), np.repeat([most for _, most in by_home], 20)]
    limits = np.c_[np.zeros(200), np.tile(point, 40)]
    return -optimize.linprog(-profit.ravel(), sparse.vstack(rows), rhs, bounds=limits).fun


ONE_LETTER = ({"actions": list("abc"), "per": "home", "max": 1}, ([1, 1, 1, 0, 0], 1))
POSTAGE = ({"of": "postage", "per": "home", "max": 3.5}, ([1, 2, 3, 0, 0], 3.5))
THREE_IN_ALL = ({"per": "home", "max": 3}, ([1, 1, 1, 1, 1], 3))


@pytest.mark.parametrize(
    ("rules", "excess"),
    [([ONE_LETTER], 1e-9), ([POSTAGE], 1e-9), ([ONE_LETTER, THREE_IN_ALL], 0.02)],
)
def test_a_cut_under_contact_rules_meets_the_lp_at_its_point_and_is_above_it_elsewhere(
    rules, excess
):
    campaign, profit = households(0, [keys for keys, _ in rules])
    points = [*np.random.default_rng(1).random((3, 5)), np.array([1.0, 0, 1, 1, 0])]
    optima = [relaxed_optimum(profit, point, [row for _, row in rules]) for point in points]
    with dataset_of(campaign, SMALL_SHARDS) as (dataset, _):
        launches = Launches(dataset)
        oracle = CutOracle(launches, dual_vector(launches, {}), contact_rules(dataset))
        for point, optimum in zip(points, optima, strict=True):
            assert oracle.cut(point).at(point) == pytest.approx(optimum, rel=excess)
            for cut in (oracle.cut(point), oracle.cut(point, LAST_TAKEN)):
                assert np.all(
                    np.array([cut.at(other) for other in points]) >= np.array(optima) - 1e-9
                )


@pytest.mark.parametrize("minimum", [1, 20, 33, 60])
def test_the_last_needed_deficit_is_that_of_a_full_sort(minimum):
    profit = np.random.default_rng(0).normal(0, 1, (40, 4)) * [1e-3, 1, 1e3, 1]
    profit[:, 1] = profit[:, 1].round()
    names = list("abcd")
    campaign = Campaign(
        customers=pl.DataFrame(profit, names),
        actions=names,
        maximize="{action}",
        launch=Launch(min=minimum),
    )
    wanted = np.array([True, True, True, False])
    with dataset_of(campaign, SMALL_SHARDS) as (dataset, _):
        surplus = dataset.shards.persist(lambda shard: shard.profit)
        deficits = last_needed_deficits(Launches(dataset), wanted, surplus)
    last_needed = np.sort(-profit, axis=0)[min(minimum, 40) - 1]
    assert deficits == pytest.approx(wanted * np.maximum(last_needed, 0), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_neighbour_is_the_best_of_all_flips_and_swaps(seed):
    rng = np.random.default_rng(seed)
    of_profit = CutMatrix(rng.uniform(5, 10, 4), rng.normal(0, 2, (4, 7)))
    at_most_four = CutMatrix(np.array([4.0]), -np.ones((1, 7)))
    launched = rng.permutation(7) < 3 + seed % 2
    neighbours = [
        each
        for each in all_choices(7)
        if max(np.sum(each > launched), np.sum(each < launched)) == 1 and each.sum() <= 4
    ]
    best = max(neighbours, key=lambda each: of_profit.at(each).min())
    found, value = best_neighbour(launched, of_profit, at_most_four, max_candidates=7)
    assert found.tolist() == best.tolist()
    assert value == pytest.approx(min(of_profit.constants + of_profit.slopes @ best))
