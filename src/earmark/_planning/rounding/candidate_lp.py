"""Solve the LP on the candidates under a target's rows, to learn where each total should be.

This is the restricted master of column generation, with rows added as they turn out to be broken.
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.master import DualBox, rows_to_add, solve_master
from earmark._optimizer.column_generation.pools import Pools
from earmark._planning.rounding.targets import Target, is_dense
from earmark._planning.settings.rounding import CandidateSettings
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Engine
from earmark._runtime.tolerances import FEASIBILITY_TOL

_CLEAR_VIOLATION = 100 * FEASIBILITY_TOL  # well beyond the LP's own tolerance


class CandidateSolution(NamedTuple):
    levels: Floats  # candidate columns
    duals: Floats  # rows
    is_feasible: bool  # whether the candidates can keep the target's rows and its needed margins


def unmoved_candidates(pools: Pools, target: Target) -> CandidateSolution:
    """Return the candidates as they are, in place of the LP's solution."""
    return CandidateSolution(pools.base_level, target.duals, is_feasible=True)


def solve_candidate_lp(
    pools: Pools, target: Target, control: RunControl, engine: Engine, settings: CandidateSettings
) -> CandidateSolution:
    rows = target.rows_with_margin
    guess = target.duals
    unmoved = unmoved_candidates(pools, target)
    dense = is_dense(rows)
    if dense.any() and not target.margin.any():  # the policy has already solved this large LP
        return unmoved

    highest = np.maximum(guess + settings.max_dual_rise, settings.max_dual_factor * guess)
    box = DualBox(guess, low=np.zeros(len(rows)), high=highest)
    is_near = (rows.slack(pools.totals(pools.base_level)) < settings.slack_at_first) & ~dense
    is_working = (guess > 0) | target.limits_a_count | is_near
    while True:
        working = np.flatnonzero(is_working)
        solution = solve_master(pools, rows.take(working), box.take(working), control, engine)
        if solution is None:
            return unmoved
        slack = rows.slack(pools.totals(solution.shares))
        if not len(rows_to_add(rows, is_working, slack + FEASIBILITY_TOL)):
            break
        is_working[rows_to_add(rows, is_working, slack - settings.slack_later)] = True

    if not (slack[rows.hard] > -_CLEAR_VIOLATION).all():
        slack += target.margin - target.needed_margin
        is_feasible = bool((slack[rows.hard] > -_CLEAR_VIOLATION).all())
        return CandidateSolution(solution.shares, guess, is_feasible)
    duals = np.zeros(len(rows))
    duals[working] = solution.duals
    return CandidateSolution(solution.shares, duals, is_feasible=True)
