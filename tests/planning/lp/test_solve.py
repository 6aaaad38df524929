"""The verifier sets the status, whatever the optimizer claims."""

from dataclasses import replace

import numpy as np
import pytest

import earmark
from earmark._campaign.compiling.problem import compile_problem
from earmark._optimizer import solver
from earmark._optimizer.problem.shard import choice_from_probabilities
from earmark._optimizer.settings import OptimizerSettings
from earmark._optimizer.settings.newton import NewtonSettings
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._runtime.arrays import indptr_to_row_ids

from support.campaigns import tiny
from support.planning import dataset_of


def spoil(monkeypatch, change):
    """Have both attempts of the default method hand back `change(problem, solution)`."""

    def spoilt(solve):
        return lambda problem, *args, **keys: change(problem, solve(problem, *args, **keys))

    monkeypatch.setattr(solver, "solve", spoilt(solver.solve))
    monkeypatch.setattr(solver, "polish", spoilt(solver.polish))


@pytest.mark.parametrize(
    ("row", "x"),
    [(2, [1, 0]), (0, [0, 0]), (3, [1, 1]), (4, [-0.5, 0]), (4, [np.nan, 0])],
    ids=["breaks a rule", "not optimal", "two actions", "negative", "NaN"],
)
def test_a_wrong_policy_is_not_called_optimal(monkeypatch, row, x):
    def change(problem, solution):
        [shard] = problem.shards.items
        chances = solution.policy.items[0].probabilities()
        chances[shard.input_row[indptr_to_row_ids(shard.indptr)] == row] = x
        policy = solution.policy.per_shard([choice_from_probabilities(shard, chances)])
        return replace(solution, policy=policy, has_ties=False)

    spoil(monkeypatch, change)
    assert earmark.solve(tiny()).status == "stopped"


def test_wrong_duals_prove_nothing(monkeypatch):
    spoil(monkeypatch, lambda _, solution: replace(solution, duals=0 * solution.duals))
    assert earmark.solve(tiny()).status == "stopped"


def test_a_false_farkas_ray_is_refused(monkeypatch):
    spoil(monkeypatch, lambda _, solution: replace(solution, farkas_ray=1 + solution.duals))
    with pytest.raises(earmark.SolverError, match="infeasibility"):
        earmark.solve(tiny())


def test_the_options_carry_the_optimizers_settings():
    one_step = OptimizerSettings(newton=NewtonSettings(max_steps=1))
    with dataset_of(tiny()) as (dataset, control):
        messages = []
        control.show_progress = messages.append
        optimum = find_optimum(compile_problem(dataset), control, SolveOptions(optimizer=one_step))
    assert optimum.status == "optimal"
    assert sum("pricing the rules" in message for message in messages) == 1
