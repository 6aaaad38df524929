"""Find the prices of each rule's rows, and what loosening its highest-priced row really earns.

A shadow price holds only for a very small step. Where the campaign is small enough, it is therefore
solved again with that one limit moved.
"""

from typing import NamedTuple

import numpy as np

from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.report_records import Loosening, RuleRows
from earmark._optimizer.pricing import passes
from earmark._optimizer.sensitivity import is_quick_to_solve, solve_loosened
from earmark._planning.analysis.prices import OptionalWork, prices_to_report
from earmark._planning.lp.optimum import Optimum
from earmark._planning.settings.analysis import PriceSettings
from earmark._planning.verify.audit import Audit
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL

# A row whose slack is above this share of its value is clearly not at its limit.
_CLEAR_SLACK = 1e-3
# One step changes the objective very little, so the solve after it needs this relative gap.
_ACCURACY = 1e-9


class Sensitivity(NamedTuple):
    """One rule's rows of rules.csv, and the effect of loosening the row with the highest price."""

    rows: RuleRows  # `shadow_price` is a profit here, and is 0 where it was only numerical noise
    costliest_row: int | None = None  # the position among `rows`; None if no row has a price
    loosening: Loosening | None = None  # a step that loosens that row
    gain: float | None = None  # what that step earns; None if it was not solved for


def sensitivities(
    optimum: Optimum, listed: Audit, control: RunControl, settings: PriceSettings
) -> list[Sensitivity]:
    """Return a `Sensitivity` for each constraint. A stop only leaves out some of the gains."""
    assert optimum.audit is not None
    solved = optimum.subproblem
    prices = prices_to_report(solved, control, settings)
    found = []
    solves_left = settings.max_loosening_solves
    for number, (rule, check) in enumerate(optimum.audit.by_rule):
        rows = rule.report_rows(check, listed.checks[number], prices.get(rule.name))
        sensitivity = _with_costliest_row(rule, _without_noise(rows, optimum.audit.value))
        if sensitivity.loosening is not None and solves_left:
            solves_left -= 1
            gain = _gain_of_loosening(solved, number, sensitivity.loosening, control, settings)
            sensitivity = sensitivity._replace(gain=gain)
        found.append(sensitivity)
    return found


def _without_noise(rows: RuleRows, objective: float) -> RuleRows:
    """Zero the tiny prices that the solver leaves on rows which are clearly not at their limit."""
    if "shadow_price" not in rows or "slack" not in rows:
        return rows
    price = rows["shadow_price"]
    slack = rows["slack"]
    has_slack = slack > _CLEAR_SLACK * np.abs(rows.get("value", np.nan))
    with np.errstate(invalid="ignore", over="ignore"):  # a row with no limit has infinite slack
        is_noise = has_slack & (np.abs(price * slack) <= OPTIMALITY_TOL * abs(objective))
    return rows | {"shadow_price": np.where(is_noise, 0.0, price)}


def _with_costliest_row(rule: Constraint, rows: RuleRows) -> Sensitivity:
    price = rows.get("shadow_price", np.empty(0))
    size = np.where(np.isfinite(price), np.abs(price), 0.0)
    if not size.any():
        return Sensitivity(rows)
    row = int(size.argmax())
    versus = rows["versus"][row] if "versus" in rows else None
    loosening = rule.loosening(int(rows["item"][row]), versus, raising=bool(price[row] > 0))
    return Sensitivity(rows, row, loosening)


def _gain_of_loosening(
    optimum: Optimum,
    constraint: int,
    loosening: Loosening,
    control: RunControl,
    settings: PriceSettings,
) -> float | None:
    """Solve again with one row loosened. Return None if that would be slow or inexact."""
    compiled = optimum.compiled
    problem = compiled.problem
    is_exact = optimum.status == "optimal" and (optimum.gap or 0.0) <= OPTIMALITY_TOL
    if (
        loosening.item is None
        or not is_exact
        or not is_quick_to_solve(problem, settings.sensitivity)
    ):
        return None
    is_moved = (compiled.row_constraint == constraint) & (compiled.row_item == loosening.item)
    step = np.where(is_moved, loosening.step / compiled.row_scale, 0.0)
    optional_control = OptionalWork(control)

    def solve() -> float | None:
        assert optimum.audit is not None
        solution = solve_loosened(
            problem, optimum.solution, step, _ACCURACY, optional_control, settings.sensitivity
        )
        if solution.policy is None or optional_control.stopped_by:
            return None
        profit, totals = passes.profit_and_totals(problem, solution.policy)
        penalty = problem.rows.tightened(-step).penalty_paid(totals) / problem.profit_scale
        gain = profit - penalty - (optimum.upper_bound or 0.0)
        return gain if gain > _ACCURACY * abs(optimum.audit.value) else 0.0

    return optional_control.unless_stopped(solve)
