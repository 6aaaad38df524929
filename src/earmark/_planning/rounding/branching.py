"""Bound all lists by branching on the counts of tiny segments, as in branch and bound.

In a segment of two customers, a share is 0, a half or 1. A similarity rule passes that on to every
other segment, so the best list can lie far below the best policy. Where the policy gives such a
segment a fractional count, every list has a count below it or above it, which makes two branches.
In each, bound propagation gives every count new limits, and the LP under those limits bounds the
branch's lists.

If one branch has no list, the other's limits hold for all lists, and another count is branched on.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from earmark._optimizer import solver
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.problem import Problem
from earmark._planning.rounding import whole_counts
from earmark._planning.rounding.count_rows import CountRows, count_rows, limits_as_rows
from earmark._planning.rounding.state import RoundingState
from earmark._planning.settings.rounding import BranchingSettings, TargetSettings
from earmark._runtime.arrays import Floats, Ints, dot
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL, SUM_ROUNDOFF


class _Branch(NamedTuple):
    """Limits that all lists of one branch keep."""

    low: Floats  # totals
    high: Floats  # totals
    loss: float  # the estimated cost of the limits against the policy, scaled; inf if they cross


def bound_by_branching(state: RoundingState) -> None:
    """Lower the bound on all lists, if some small count costs much whichever way it is rounded."""
    problem = state.problem
    # Under plan rules, a pricing pass may miss a unit's best plan, and so proves no bound.
    if state.is_grouped or problem.plan_rules is not None:
        return
    counts = count_rows(problem, state.start.totals, state.start.duals)
    unlimited = np.full(problem.rows.total_count, np.inf)
    parent = _Branch(-unlimited, unlimited, loss=0.0)

    for _ in range(state.settings.branching.max_depth):
        if not (branches := _costly_branches(state, counts, parent)):
            return
        with state.control.progress_topic("bounding all lists"):
            upper_bounds = [_upper_bound(problem, counts, each, state.control) for each in branches]
        state.tighten_upper_bound(state.money_per_scaled_profit * max(upper_bounds))
        if state.is_infeasible or min(upper_bounds) > -np.inf:
            return
        parent = branches[int(np.argmax(upper_bounds))]


def _costly_branches(state: RoundingState, counts: CountRows, parent: _Branch) -> list[_Branch]:
    """Return the two branches on some count, if both lose much more than their parent."""
    settings = state.settings.branching
    min_loss = parent.loss + state.scaled_share_of_value(settings.loss_worth_branching)
    for count in _counts_to_try(counts, parent, settings):
        state.control.raise_if_stopped()
        both = _branches_on(count, counts, parent, state.settings.targets)
        costly = list(takewhile(lambda branch: branch.loss >= min_loss, both))
        if len(costly) == 2:
            return costly
    return []


def _counts_to_try(counts: CountRows, parent: _Branch, settings: BranchingSettings) -> Ints:
    """Return the small compared counts that are fractional, with the fewest customers first."""
    totals = counts.profit.totals
    is_fractional = np.abs(totals - np.round(totals)) > OPTIMALITY_TOL
    is_open = (parent.low < totals) & (totals < parent.high)
    is_small = totals < settings.max_count
    usable = np.flatnonzero(counts.is_compared & is_fractional & is_open & is_small)
    return usable[np.argsort(counts.profit.customers[usable], kind="stable")][: settings.max_trials]


def _branches_on(
    count: int, counts: CountRows, parent: _Branch, settings: TargetSettings
) -> Iterator[_Branch]:
    """Yield the two branches on the total whose index is `count`.

    The nearer rounding comes first. It is mostly the cheaper, and a cheap branch spares the other.
    """
    total = counts.profit.totals[count]
    rounded_down = parent.high.copy()
    rounded_down[count] = np.floor(total)
    rounded_up = parent.low.copy()
    rounded_up[count] = np.ceil(total)
    limits = [(parent.low, rounded_down), (rounded_up, parent.high)]
    for low, high in limits if round(total) < total else reversed(limits):
        yield _branch(counts, low, high, settings)


def _branch(counts: CountRows, low: Floats, high: Floats, settings: TargetSettings) -> _Branch:
    low, high = whole_counts.narrowed(counts.rows, low, high, settings)
    if np.any(low > high):
        return _Branch(low, high, loss=np.inf)
    # The comparisons' duals cancel when all counts move together. So the estimate of the loss keeps
    # only the quadratic term of each count's profit.
    without_duals = counts._replace(profit=counts.profit._replace(duals=np.zeros(len(low))))
    return _Branch(low, high, float(without_duals.losses(low, high, settings).sum()))


def _upper_bound(
    problem: Problem, counts: CountRows, branch: _Branch, control: RunControl
) -> float:
    """Return a scaled value that no list of a branch exceeds, or -inf if it has no list.

    The rows that compare a limited count are dropped, and its limits stand in for them. That
    relaxes the branch, and makes its LP quick.
    """
    if branch.loss == np.inf:
        return -np.inf
    limits = limits_as_rows(problem.rows, branch.low, branch.high)
    is_limited = np.isfinite(branch.low) | np.isfinite(branch.high)
    is_kept = (problem.rows.magnitudes @ is_limited) == 0
    is_kept[counts.others] = True
    rows = limits.joined(problem.rows.take(np.flatnonzero(is_kept)))
    problem = replace(problem, rows=rows, known_feasible=False)
    solution = solver.solve(problem, OPTIMALITY_TOL, control)
    ray = solution.farkas_ray
    if ray is not None and passes.find_farkas_ray(problem, ray) is not None:
        return -np.inf
    if solution.duals is None or not np.isfinite(solution.duals).all():
        return np.inf
    duals = rows.feasible_duals(solution.duals)
    return passes.dual_bound(problem, duals) + SUM_ROUNDOFF * dot(duals, np.abs(rows.rhs))
