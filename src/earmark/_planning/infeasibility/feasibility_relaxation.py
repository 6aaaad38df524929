"""Find the policy that violates some clashing rules least, and keeps all other rules.

This is a feasibility relaxation, also called elastic programming: the rows of the clashing rules
become soft, and the objective is the weighted sum of their violations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.rules.solver_records import NO_SHARED_KEY
from earmark._optimizer import solver
from earmark._optimizer.pricing.passes import profit_and_totals
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import LOWER, NO_CHAIN
from earmark._optimizer.solution import Solution
from earmark._planning.settings.infeasibility import InfeasibilitySettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL

# A violation is measured against the row's limit. Where that is tiny, or the row compares two
# totals, it is measured against a share of the row's customers.
_SHARE_FOR_SMALL_LIMIT = 0.01
_SHARE_FOR_COMPARISON = 0.1
_GAP_BITS = 16  # the low bits of a key, which number a gap within its rule


def elastic_problem(
    compiled: CompiledProblem,
    clashing: list[int],
    protected: Sequence[int],
    settings: InfeasibilitySettings,
) -> Problem:
    """Return the problem that minimizes the sum of the `clashing` rules' relative violations.

    Those of them that are also `protected` give way only where the others cannot.
    """
    rows = compiled.problem.rows
    is_elastic = np.isin(compiled.row_constraint, clashing) & (rows.role != LOWER)
    size = np.where(
        (rows.term_counts <= 1) & (rows.chain == NO_CHAIN),
        np.maximum(np.abs(rows.rhs), _SHARE_FOR_SMALL_LIMIT * rows.customers),
        _SHARE_FOR_COMPARISON * rows.customers,
    )
    of_other_rows = np.where(rows.hard, np.inf, 0.0)
    penalty = np.where(is_elastic, size[is_elastic].max() / size, of_other_rows)
    is_protected = is_elastic & np.isin(compiled.row_constraint, protected)
    penalty[is_protected] = settings.protection_factor * penalty[is_elastic].max()
    return replace(compiled.problem, rows=replace(rows, penalty=penalty), profit_scale=0.0)


def least_violating_policies(
    compiled: CompiledProblem,
    elastic: Problem,
    solution: Solution,
    control: RunControl,
    settings: InfeasibilitySettings,
) -> Iterator[Audit]:
    """Yield the audit of the elastic `solution`, and then of policies that need ever smaller gaps.

    All pairs of a similarity rule share one `gap` setting, so the remedy depends on their worst
    violation. The elastic problem minimizes the sum of their violations instead. That sum is convex
    in the gap, so Newton's method converges from below to the least gap at which the sum is 0.
    """
    is_elastic = ~elastic.rows.hard & (elastic.rows.penalty > 0)
    pair_rows = np.flatnonzero(is_elastic & (compiled.shared_key != NO_SHARED_KEY))
    gap_keys = compiled.row_constraint[pair_rows] << _GAP_BITS | compiled.shared_key[pair_rows]
    _, gap_of_row = np.unique(gap_keys, return_inverse=True)
    row_scale = compiled.row_scale[pair_rows]  # the user's units for one unit of the scaled row
    widening = np.zeros(len(pair_rows))

    for steps_taken in range(settings.max_gap_steps + 1):
        if solution.policy is None or solution.duals is None:
            return
        yield audit(compiled.dataset, compiled.customer_policy(solution.policy), is_list=False)

        rows = elastic.rows
        _, totals = profit_and_totals(elastic, solution.policy)
        violation = rows.violation(totals)[pair_rows]
        violation[violation < OPTIMALITY_TOL] = 0.0
        cost = np.bincount(gap_of_row, rows.penalty[pair_rows] * violation)
        slope = np.bincount(gap_of_row, np.maximum(solution.duals, 0.0)[pair_rows] / row_scale)
        step = (cost / np.where(slope > 0, slope, np.inf))[gap_of_row]
        widening += step
        has_converged = np.all(violation * row_scale <= step + settings.gap_accuracy * widening)
        if has_converged or steps_taken == settings.max_gap_steps:
            return

        margin = np.bincount(pair_rows, -step / row_scale, len(rows))
        elastic = replace(elastic, rows=rows.tightened(margin))
        solution = solver.solve(elastic, OPTIMALITY_TOL, control)
        control.raise_if_stopped()
