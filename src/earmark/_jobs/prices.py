"""The prices to report, and what loosening a bound really earns."""

from earmark._base.control import Control
from earmark._base.tolerances import DUST, OPTIMAL
from earmark._jobs.optimum import Optimum
from earmark._problem import sweep
from earmark._rules.rule import Loosening
from earmark._solvers.default.loosening import SMALL_PAIRS, least_prices, loosened

_MOST_MEASURED = 10  # rules


class Pricer:
    def __init__(self, optimum: Optimum, method: str, control: Control) -> None:
        self._optimum, self._control, self._measured = optimum, control, 0
        self.prices = optimum.prices or {}
        problem, quiet = optimum.compiled.problem, self._quiet
        if optimum.status == "optimal":
            least = quiet.attempt(lambda: least_prices(problem, optimum.solution, quiet))
            if least is not None and self._is_optimal(sweep.bound(problem, least)):
                self.prices = optimum.compiled.prices(least, problem.gain)

    @property
    def _quiet(self) -> Control:
        """These solves are no part of the answer: running out of time only leaves them out."""
        return Control(0.0 if self._control.stopped_by else self._control.seconds_left)

    def _is_optimal(self, bound: float) -> bool:
        problem = self._optimum.compiled.problem
        proven = (self._optimum.bound or 0.0) * problem.gain
        return bound <= proven + OPTIMAL * max(abs(proven), problem.least_profit)

    def earned(self, constraint: int, move: Loosening) -> float | None:
        """By solving again, where the campaign is small enough for that to be quick."""
        optimum, compiled, quiet = self._optimum, self._optimum.compiled, self._quiet
        problem, self._measured = compiled.problem, self._measured + 1
        small = (
            max(problem.pairs, len(problem.rows)) <= SMALL_PAIRS
            and self._measured <= _MOST_MEASURED
        )
        exact = optimum.status == "optimal" and (optimum.gap or 0.0) <= OPTIMAL
        if move.item is None or not (small and exact and optimum.audit):
            return None
        by = (
            ((compiled.rule == constraint) & (compiled.item == move.item))
            * move.step
            / compiled.unit
        )
        found = quiet.attempt(lambda: loosened(problem, optimum.solution, by, DUST, quiet))
        if found is None or found.policy is None or quiet.stopped_by:
            return None
        sums = problem.shards.total(sweep.sums_of, found.policy, problem.places)
        fine = problem.rows.tightened(-by).fine(problem.totals(sums.by_place)) / problem.gain
        gain = sums.profit - fine - (optimum.bound or 0.0)
        return gain if gain > DUST * abs(optimum.audit.value) else 0.0
