"""Choose launches in a few passes, for a search that was stopped before any trial had a policy.

A first policy is made without the launches' minima. The launches that reach their minimum and earn
their cost in it are kept, and a second policy is made for those alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.solution import Solution
from earmark._planning.benders.policy import LaunchOptimum, verified_optimum
from earmark._planning.benders.search import Trial
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.verify.audit import audit
from earmark._planning.verify.benders_cuts import CutOracle
from earmark._planning.verify.dual_vector import dual_vector
from earmark._runtime.arrays import Bools
from earmark._runtime.control import RunControl


def with_fallback_policy(
    stopped: LaunchOptimum, add_policy: Callable[[Optimum], Optimum], control: RunControl
) -> LaunchOptimum:
    """Return a stopped search's optimum with some policy, or unchanged if none is found.

    `add_policy` must quickly give an unsolved subproblem a policy that keeps its rules, if it can.
    """
    launches = stopped.search.launches

    def with_policy(dataset: Dataset) -> Optimum:
        return add_policy(Optimum(compile_problem(dataset), "stopped", Solution(), control.clock))

    with control.ignoring_stops():
        launched = stopped.search.last_choice
        if launched is None:
            launched = _best_alone(launches)
        no_minima = launches.with_minima(np.zeros_like(launched))
        first = with_policy(replace(launches.restricted_dataset(launched), constraints=no_minima))
        if first.policy is None:
            return stopped

        kept = _worth_keeping(launches, launched, first)
        second = with_policy(launches.restricted_dataset(kept))
        if second.policy is None:
            return stopped
    trial = Trial(kept, second, setup_cost=float(launches.cost @ kept))
    return verified_optimum(stopped.search, trial, SolveOptions(), control)


def _best_alone(launches: Launches) -> Bools:
    """Choose the forced launches, and those that would earn most alone, within `at_most`."""
    oracle = CutOracle(launches, dual_vector(launches, {}), contact=None)
    gain = oracle.cut(np.zeros(len(launches.cost))).slope - launches.cost
    gain[launches.forced()] = np.inf
    launched = gain > 0
    for rule in launches.launch_sets:
        numbers = launches.numbers(rule).ravel()
        best_first = numbers[np.argsort(-gain[numbers], kind="stable")]
        if rule.at_most is not None:
            launched[best_first[rule.at_most :]] = False
    return launched


def _worth_keeping(launches: Launches, launched: Bools, subproblem: Optimum) -> Bools:
    """Mark the launches that are forced, or that reach their minimum and earn their cost."""
    assert subproblem.policy is not None
    policy = launches.on_all_pairs(subproblem.policy, launched)
    checks = (check for _, check in audit(launches.dataset, policy, is_list=False).by_rule)
    results = [each for check in checks if (each := check.launch_results) is not None]
    sent = np.concatenate([each.sent.ravel() for each in results])
    profit = np.concatenate([each.profit.ravel() for each in results])
    pays = (sent >= launches.min_sent) & (profit >= launches.cost)
    return launched & (pays | launches.forced())
