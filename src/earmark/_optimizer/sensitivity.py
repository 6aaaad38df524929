"""Sensitivity analysis: what loosening a row really earns.

Where the optimal duals are not unique, all but the smallest overstate that gain. The smallest are
found by solving again with every row slightly looser.
"""

from dataclasses import replace

import numpy as np

from earmark._optimizer.column_generation.loop import generate_columns
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import LOWER, PLAIN, Rows
from earmark._optimizer.settings import DEFAULT_SETTINGS
from earmark._optimizer.settings.sensitivity import SensitivitySettings
from earmark._optimizer.solution import Solution
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL

_DEFAULTS = SensitivitySettings()


def is_quick_to_solve(problem: Problem, settings: SensitivitySettings) -> bool:
    is_small = max(problem.pairs, len(problem.rows)) <= settings.quick_size
    return is_small and not _has_large_plan_units(problem, settings)


def _has_large_plan_units(problem: Problem, settings: SensitivitySettings) -> bool:
    is_large = problem.pairs > settings.quick_unit_pairs * problem.units
    return problem.plan_rules is not None and is_large


def smallest_duals(
    problem: Problem,
    solution: Solution,
    control: RunControl,
    settings: SensitivitySettings = _DEFAULTS,
) -> Floats | None:
    """Return the duals with every row slightly looser, or None if that is not worth a solve."""
    assert solution.duals is not None
    rows = problem.rows
    if not (solution.duals > 0).any() or _has_large_plan_units(problem, settings):
        return None
    is_degenerate = _is_small_integer_limit(rows, settings) & (solution.duals > 0)
    has_few_degenerate = 0 < is_degenerate.sum() < settings.max_small_rhs_rows
    if not (is_quick_to_solve(problem, settings) or has_few_degenerate):
        return None
    # In a chain, loosening the UPPER rows alone loosens each comparison once.
    loosening = np.where(rows.role == LOWER, 0.0, settings.perturbation * rows.min_scale)
    return solve_loosened(problem, solution, loosening, 0.0, control, settings).duals


def solve_loosened(
    problem: Problem,
    solution: Solution,
    by: Floats,
    tolerance: float,
    control: RunControl,
    settings: SensitivitySettings,
) -> Solution:
    """Solve again from a solution's duals, with `by` (rows,) added to the right-hand sides.

    The solution is empty if that takes too many rounds.
    """
    assert solution.duals is not None
    looser = replace(problem, rows=problem.rows.tightened(-by))
    smoothing = max(solution.smoothing, OPTIMALITY_TOL)
    estimate = DualEstimate(solution.duals, may_bind=solution.duals > 0, smoothing=smoothing)
    rounds = replace(DEFAULT_SETTINGS.column_generation, max_rounds=settings.max_rounds + 1)
    limited = replace(DEFAULT_SETTINGS, column_generation=rounds)
    loosened = generate_columns(looser, estimate, tolerance, control, settings=limited)
    return loosened if loosened.iterations < settings.max_rounds else Solution()


def _is_small_integer_limit(rows: Rows, settings: SensitivitySettings) -> Bools:
    """Mark the rows that limit one total to a small whole number.

    Such a limit falls between two customers, and any dual between their profits is optimal.
    """
    is_limit = (rows.role == PLAIN) & (rows.term_counts <= 1)
    is_integer = np.abs(rows.rhs - np.round(rows.rhs)) < settings.perturbation
    return is_limit & is_integer & (np.abs(rows.rhs) < settings.small_rhs)
