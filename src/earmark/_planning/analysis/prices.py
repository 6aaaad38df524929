"""Choose the prices to report, and the prices to store for deciding about other customers."""

from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.priorities import priority_constraints
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import PricesByRule
from earmark._campaign.rules.sides import MAX, MIN
from earmark._optimizer.pricing import passes
from earmark._optimizer.sensitivity import smallest_duals
from earmark._planning.lp.optimum import Method, Optimum, SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._planning.settings.analysis import PriceSettings
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL


class SolvedPrices(NamedTuple):
    """The prices that are stored after a solve, for deciding about other customers later."""

    by_rule: PricesByRule
    of_priorities: list[tuple[float, PricesByRule]]  # each earlier objective's weight and prices
    jitter: float  # the size, in money, of the hash-based perturbation that breaks ties
    doubts: list[str]  # warnings for whoever decides at these prices


class OptionalWork(RunControl):
    """A silent control for solves that are no part of the answer.

    It stops when the run is stopped, or after a share of the time that the run has left. Its own
    stop leaves the run's status alone.
    """

    def __init__(self, run: RunControl, share_of_time_left: float = 1.0) -> None:
        left = run.seconds_left
        super().__init__(None if left is None else share_of_time_left * left)
        self._run = run

    def show_progress(self, message: str) -> None:
        pass

    def raise_if_stopped(self) -> None:
        self.stopped_by = self.stopped_by or self._run.stopped_by
        super().raise_if_stopped()


def prices_to_report(
    optimum: Optimum, control: RunControl, settings: PriceSettings
) -> PricesByRule:
    """Return the smallest optimal prices if they can be found, and otherwise the solve's own.

    Where several prices are optimal, only the smallest says what loosening a rule earns.
    """
    if optimum.status == "optimal":
        problem = optimum.compiled.problem
        optional_control = OptionalWork(control)
        duals = optional_control.unless_stopped(
            lambda: smallest_duals(
                problem, optimum.solution, optional_control, settings.sensitivity
            )
        )
        optimal_bound = (optimum.upper_bound or 0.0) * problem.profit_scale
        tolerance = OPTIMALITY_TOL * max(abs(optimal_bound), problem.min_gap_scale)
        with control.ignoring_stops():
            if duals is not None and passes.dual_bound(problem, duals) <= optimal_bound + tolerance:
                return optimum.compiled.rule_prices(duals, problem.profit_scale)
    return optimum.prices or {}


def prices_to_store(
    dataset: Dataset, optimum: Optimum, method: Method, control: RunControl, settings: PriceSettings
) -> SolvedPrices | None:
    """Return the prices at which other customers choose as these did, or None if there are none."""
    if optimum.prices is None:
        return None
    of_priorities = _priority_prices(dataset, optimum, control, settings)
    if (tie_break := optimum.solution.tie_break) is not None:
        scale = optimum.compiled.problem.profit_scale
        prices = optimum.compiled.rule_prices(tie_break.duals, scale)
        return SolvedPrices(prices, of_priorities, jitter=tie_break.jitter / scale, doubts=[])
    doubts = []
    if method != "auto":
        doubts.append(
            f"method {method} stores no way to split tied scores; if many tie, solve by the "
            "default method"
        )
    return SolvedPrices(optimum.prices, of_priorities, jitter=0.0, doubts=doubts)


def _priority_prices(
    dataset: Dataset, optimum: Optimum, control: RunControl, settings: PriceSettings
) -> list[tuple[float, PricesByRule]]:
    """Return the prices of each objective that gives nothing up, with a big-M weight.

    The last objective's prices protect an earlier objective just enough for the customers in the
    solve. With these prices added, the earlier objective also comes first for a new customer,
    however large their scores on later objectives are.
    """
    strict = [rank for rank, give_up in enumerate(dataset.campaign._give_ups) if not give_up]
    if not strict:
        return []
    big_m = min(settings.big_m, settings.max_total_big_m ** (1 / len(strict)))
    # A price of 1 on an objective's floor adds that objective to each pair's reduced profit.
    unit_price = np.zeros((2, 1, 1))
    unit_price[MIN if dataset.sign > 0 else MAX] = 1.0
    weighted = []
    for level, rank in enumerate(reversed(strict), start=1):
        earlier = _under_the_same_launches(optimum.earlier[rank], optimum, control)
        in_last_units = (
            dataset.statistics.profit.typical / earlier.dataset.statistics.profit.typical
        )
        prices = (earlier.prices or {}) | {priority_constraints(dataset)[rank].name: unit_price}
        weighted.append((big_m**level * in_last_units, prices))
    return weighted


def _under_the_same_launches(earlier: Optimum, last: Optimum, control: RunControl) -> Optimum:
    """Return an earlier objective's optimum under the launches that the last objective chose."""
    if last.launched is None:
        return earlier
    with control.ignoring_stops():
        compiled = compile_problem(Launches(earlier.dataset).restricted_dataset(last.launched))
        return find_optimum(compiled, control, SolveOptions(exact=True))
