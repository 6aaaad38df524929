"""Find the policy that violates some clashing rules least, and keeps all other rules.

This is a feasibility relaxation, also called elastic programming: the rows of the clashing rules
become soft, and the objective is the weighted sum of their violations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.rules.solver_records import NO_SHARED_KEY
from earmark._optimizer.pricing.passes import profit_and_totals
from earmark._optimizer.problem.rows import LOWER, NO_CHAIN, Rows
from earmark._optimizer.solution import Solution
from earmark._planning.infeasibility.subsets import SubsetSolver
from earmark._planning.settings.infeasibility import InfeasibilitySettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.tolerances import OPTIMALITY_TOL

_GAP_BITS = 16  # the low bits of a key, which number a gap within its rule


class ElasticRows(NamedTuple):
    """`ElasticRows` charge each violation of some rules in proportion to its relative size."""

    rows: Rows
    max_gap: float  # a remedy may pay this much more than the least penalty


def elastic_rows(
    compiled: CompiledProblem,
    clashing: list[int],
    protected: Sequence[int],
    settings: InfeasibilitySettings,
) -> ElasticRows:
    """Return all rows, with those of the `clashing` rules made soft.

    A `protected` rule gets a far higher penalty, so it is violated only as a last resort.
    """
    rows = compiled.problem.rows
    is_elastic = np.isin(compiled.row_constraint, clashing) & (rows.role != LOWER)
    size = np.where(
        (rows.term_counts <= 1) & (rows.chain == NO_CHAIN),
        np.maximum(np.abs(rows.rhs), settings.share_for_small_limit * rows.customers),
        settings.share_for_comparison * rows.customers,
    )
    penalty_of_others = np.where(rows.hard, np.inf, 0.0)
    factor = size[is_elastic].max()
    penalty = np.where(is_elastic, factor / size, penalty_of_others)
    is_protected = is_elastic & np.isin(compiled.row_constraint, protected)
    penalty[is_protected] = settings.protection_factor * penalty[is_elastic].max()
    return ElasticRows(replace(rows, penalty=penalty), max_gap=settings.accuracy * factor)


def least_violating_policies(
    compiled: CompiledProblem,
    elastic: ElasticRows,
    solution: Solution,
    solver: SubsetSolver,
    settings: InfeasibilitySettings,
) -> Iterator[Audit]:
    """Yield the audit of the elastic rows' `solution`, and then of policies with ever smaller gaps.

    All comparisons of a similarity rule share one `gap` setting, so the remedy depends on their
    worst violation. The elastic rows charge for the sum of their violations instead. That sum is
    convex in the gap, so Newton's method converges from below to the least gap at which it is 0.
    """
    rows = elastic.rows
    is_elastic = ~rows.hard & (rows.penalty > 0)
    comparisons = np.flatnonzero(is_elastic & (compiled.shared_key != NO_SHARED_KEY))
    gap_keys = compiled.row_constraint[comparisons] << _GAP_BITS | compiled.shared_key[comparisons]
    _, gap_of_row = np.unique(gap_keys, return_inverse=True)
    row_scale = compiled.row_scale[comparisons]  # the user's units for one unit of the scaled row
    widening = np.zeros(len(comparisons))

    for steps_taken in range(settings.max_gap_steps + 1):
        if solution.policy is None or solution.duals is None:
            return
        yield audit(compiled.dataset, compiled.customer_policy(solution.policy), is_list=False)

        _, totals = profit_and_totals(compiled.problem, solution.policy)
        violation = rows.violation(totals)[comparisons]
        violation[violation < OPTIMALITY_TOL] = 0.0
        cost = np.bincount(gap_of_row, rows.penalty[comparisons] * violation)
        slope = np.bincount(gap_of_row, np.maximum(solution.duals, 0.0)[comparisons] / row_scale)
        step = (cost / np.where(slope > 0, slope, np.inf))[gap_of_row]
        widening += step
        has_converged = np.all(violation * row_scale <= step + settings.gap_accuracy * widening)
        if has_converged or cost.sum() <= elastic.max_gap or steps_taken == settings.max_gap_steps:
            return

        margin = np.bincount(comparisons, -step / row_scale, len(rows))
        rows = rows.tightened(margin)
        solution = solver.least_violation(rows, elastic.max_gap)
