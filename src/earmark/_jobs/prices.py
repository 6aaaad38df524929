"""The prices to report, and what loosening a bound really earns."""

import numpy as np

from earmark._base.control import Control
from earmark._base.tolerances import DUST, OPTIMAL
from earmark._jobs.optimum import Optimum
from earmark._rules.constraint import Loosening, Prices
from earmark._solvers.default.loosening import is_quick_to_solve, least_prices, loosened
from earmark._sweeps import sweep

_MOST_MEASURED = 10  # rules; each takes a solve


def prices_to_report(optimum: Optimum, control: Control) -> Prices:
    """The least of the optimal prices where those are found, as they say what loosening earns."""
    problem = optimum.compiled.problem
    if optimum.status == "optimal":
        quiet = _quiet(control)
        least = quiet.attempt(lambda: least_prices(problem, optimum.solution, quiet))
        proven = (optimum.bound or 0.0) * problem.profit_scale
        room = OPTIMAL * max(abs(proven), problem.least_profit)
        if least is not None and sweep.bound(problem, least) <= proven + room:
            return optimum.compiled.prices(least, problem.profit_scale)
    return optimum.prices or {}


class Loosenings:
    def __init__(self, optimum: Optimum, control: Control) -> None:
        self._optimum = optimum
        self._control = control
        self._asked = 0

    def earned(self, constraint: int, move: Loosening) -> float | None:
        """By solving again, where the campaign is small enough for that to be quick."""
        optimum = self._optimum
        compiled = optimum.compiled
        problem = compiled.problem
        self._asked += 1
        is_quick = is_quick_to_solve(problem) and self._asked <= _MOST_MEASURED
        is_exact = optimum.status == "optimal" and (optimum.gap or 0.0) <= OPTIMAL
        if move.item is None or optimum.audit is None or not (is_quick and is_exact):
            return None

        is_moved = (compiled.rule == constraint) & (compiled.item == move.item)
        step = np.where(is_moved, move.step / compiled.unit, 0.0)
        quiet = _quiet(self._control)
        solution = quiet.attempt(lambda: loosened(problem, optimum.solution, step, DUST, quiet))
        if solution is None or solution.policy is None or quiet.stopped_by:
            return None
        profit, totals = sweep.profit_and_totals(problem, solution.policy)
        penalty = problem.rows.tightened(-step).penalty_paid(totals) / problem.profit_scale
        gain = profit - penalty - (optimum.bound or 0.0)
        return gain if gain > DUST * abs(optimum.audit.value) else 0.0


def _quiet(control: Control) -> Control:
    """These solves are no part of the answer: running out of time only leaves them out."""
    return Control(time_limit=0.0 if control.stopped_by else control.seconds_left)
