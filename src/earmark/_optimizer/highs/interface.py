"""The interface to HiGHS, which signals bad input by return code alone. Every code is checked.

Huangfu and Hall, "Parallelizing the dual revised simplex method", Mathematical Programming
Computation 10 (2018).
"""

import itertools
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from earmark._runtime.arrays import Array, Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.errors import SolverError

# The keys are HiGHS's own names for its options.
HighsOptions = Mapping[str, bool | int | float | str]

AT_LOWER, BASIC, AT_UPPER = range(3)  # A column or a row has one of these statuses in a basis.

_BASE_OPTIONS: HighsOptions = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12}
_GRACE_SECONDS = 1.0  # HiGHS's time limit is this much later, so `RunControl` stops it first.
# Each tuple is (largest matrix entry, largest cost or rhs). HiGHS's absolute tolerances are
# meaningful up to `_WELL_SCALED`, and HiGHS accepts numbers as finite up to `_IN_RANGE`.
_WELL_SCALED = (1e8, 1e13)
_IN_RANGE = (1e15, 1e20)
# Iterative refinement makes HiGHS's tolerances this much tighter.
_PRIMAL_MAGNIFICATION = 1e7
_DUAL_MAGNIFICATION = 1e5


@dataclass(frozen=True)
class LinearProgram:
    """Maximize `objective . x`, with `low <= x <= high` and `row_low <= matrix x <= row_high`."""

    objective: Floats  # (columns,)
    low: Floats  # (columns,)
    high: Floats  # (columns,)
    matrix: sparse.csc_array  # (rows, columns)
    row_low: Floats  # (rows,)
    row_high: Floats  # (rows,)
    integer: Array | None = None  # (columns,) These must be whole.
    basis: Ints | None = None  # (columns + rows,) This guesses each one's status.

    def take(self, rows: Ints, columns: Ints) -> "LinearProgram":
        """Return the LP on some rows. `columns` must hold all that have entries in those rows."""
        in_basis = np.r_[columns, len(self.objective) + rows]
        return LinearProgram(
            objective=self.objective[columns],
            low=self.low[columns],
            high=self.high[columns],
            matrix=self.matrix[:, columns][rows],
            row_low=self.row_low[rows],
            row_high=self.row_high[rows],
            basis=None if self.basis is None else self.basis[in_basis],
        )

    @property
    def allows_zero(self) -> bool:
        """Whether the rows hold with every column at 0."""
        return bool(np.all((self.row_low <= 0) & (self.row_high >= 0)))

    @property
    def is_well_scaled(self) -> bool:
        """Whether HiGHS can be trusted with the program's largest numbers."""
        return self._is_within(*_WELL_SCALED)

    @property
    def is_in_range(self) -> bool:
        """Whether HiGHS accepts the program's largest numbers as finite."""
        return self._is_within(*_IN_RANGE)

    def _is_within(self, max_entry: float, max_cost: float) -> bool:
        required = np.r_[np.maximum(self.row_low, 0), np.minimum(self.row_high, 0)]
        return (
            _largest(self.matrix.data) < max_entry
            and max(_largest(self.objective), _largest(required)) < max_cost
        )


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0.0))


class HighsResult(NamedTuple):
    x: Floats | None  # (columns,) This is None if no feasible point was found.
    duals: Floats  # (rows,) The objective gains this much for each unit of the row's rhs.
    optimal: bool
    infeasible: bool = False
    dual_bound: float = np.inf  # Only an integer program has one.


def load(program: LinearProgram, options: HighsOptions) -> highspy.Highs:
    """Return a new instance of HiGHS that holds the program."""
    matrix = sparse.csc_array(program.matrix)
    if not (np.isfinite(program.objective).all() and np.isfinite(matrix.data).all()):
        raise SolverError("a linear program holds a number too large to compute with")
    highs = highspy.Highs()
    for name, value in {**_BASE_OPTIONS, **options}.items():
        _check(highs.setOptionValue(name, value), f"set {name}")

    rows, columns = matrix.shape
    integer = np.zeros(columns) if program.integer is None else program.integer
    offset = 0.0
    status = highs.passModel(  # This method takes no keywords.
        columns,
        rows,
        matrix.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMaximize),
        offset,
        program.objective,
        program.low,
        program.high,
        program.row_low,
        program.row_high,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        integer.astype(np.int32),
    )
    _check(status, "take the model")
    if program.basis is not None:
        _check(highs.setBasis(_as_basis(program.basis, columns)), "take a starting basis")
    return highs


def _as_basis(guess: Ints, columns: int) -> highspy.HighsBasis:
    status = highspy.HighsBasisStatus
    statuses = np.array([status.kLower, status.kBasic, status.kUpper], object)[guess].tolist()
    basis = highspy.HighsBasis()
    basis.col_status = statuses[:columns]
    basis.row_status = statuses[columns:]
    basis.valid = True
    basis.alien = True  # HiGHS repairs an alien basis that is singular.
    return basis


class HighsModel:
    """A program that stays in HiGHS, so that solving it again after a change takes few steps.

    HiGHS checks for an interrupt after each piece of work. An integer search ends after `checks`
    such checks. Unlike a limit in seconds, that limit gives the same result on every run.
    """

    def __init__(
        self,
        program: LinearProgram,
        control: RunControl,
        options: HighsOptions,
        checks: float = np.inf,
    ) -> None:
        self.program = program
        self.cancelled = threading.Event()
        self._checks = checks
        self._options = dict(options)
        # Some of HiGHS's phases do not check for interrupts.
        if (seconds := control.seconds_left) is not None:
            self._options["time_limit"] = seconds + _GRACE_SECONDS

    @cached_property
    def _highs(self) -> highspy.Highs:
        highs = load(self.program, self._options)
        # The hook must not refer to `self`: HiGHS would keep both alive for good.
        cancelled = self.cancelled
        max_checks = self._checks
        checks = itertools.count()

        def interrupt(event: highspy.HighsCallbackEvent) -> None:
            if cancelled.is_set() or next(checks) > max_checks:
                event.interrupt()

        if self.program.integer is None:
            highs.cbSimplexInterrupt.subscribe(interrupt)
            highs.cbIpmInterrupt.subscribe(interrupt)
        else:
            highs.cbMipInterrupt.subscribe(interrupt)
        return highs

    def solve(self, start: Floats | None = None, fixed: Floats | None = None) -> HighsResult:
        """Solve the program. `start` and `fixed` hold values for its first columns.

        Never call this on the user's thread, since HiGHS fixes its thread count for each calling
        thread.
        """
        if len(self.program.objective) == 0:
            return self._result_without_columns()
        highs = self._highs
        if start is not None:
            columns = np.arange(len(start), dtype=np.int32)
            _check(highs.setSolution(len(start), columns, start), "take a starting point")
        if fixed is not None and len(fixed):
            columns = np.arange(len(fixed), dtype=np.int32)
            _check(highs.changeColsBounds(len(fixed), columns, fixed, fixed), "fix columns")

        has_run = highs.run() != highspy.HighsStatus.kError
        status = highs.getModelStatus()
        info = highs.getInfo()
        solution = highs.getSolution()
        is_optimal = has_run and status == highspy.HighsModelStatus.kOptimal
        is_feasible = has_run and info.primal_solution_status == highspy.kSolutionStatusFeasible
        has_bound = has_run and self.program.integer is not None
        return HighsResult(
            x=np.array(solution.col_value) if is_optimal or is_feasible else None,
            duals=np.array(solution.row_dual),
            optimal=is_optimal,
            infeasible=status == highspy.HighsModelStatus.kInfeasible,
            dual_bound=info.mip_dual_bound if has_bound else np.inf,
        )

    def _result_without_columns(self) -> HighsResult:
        is_feasible = self.program.allows_zero
        return HighsResult(
            x=np.empty(0) if is_feasible else None,
            duals=np.zeros(len(self.program.row_low)),
            optimal=is_feasible,
            infeasible=not is_feasible,
            dual_bound=0.0,
        )


def optimize(
    program: LinearProgram,
    control: RunControl,
    options: HighsOptions,
    start: Floats | None = None,
    checks: float = np.inf,
) -> HighsResult:
    """Solve a program once, on a thread of its own, from which `control` can stop it."""
    model = HighsModel(program, control, options, checks)
    return control.run_in_thread(lambda: model.solve(start), cancel=model.cancelled.set)


def refine_solution(
    program: LinearProgram, result: HighsResult, control: RunControl, options: HighsOptions
) -> HighsResult:
    """Take one step of iterative refinement. Return `result` itself if HiGHS fails on that.

    The LP is shifted so that the solution is its origin, magnified, and solved for the correction.
    See Gleixner, Steffy and Wolter, "Iterative refinement for linear programming", INFORMS Journal
    on Computing 28 (2016).
    """
    assert result.x is not None
    activity = program.matrix @ result.x
    correction = replace(
        program,
        objective=_DUAL_MAGNIFICATION * program.objective,
        low=_PRIMAL_MAGNIFICATION * (program.low - result.x),
        high=_PRIMAL_MAGNIFICATION * (program.high - result.x),
        row_low=_PRIMAL_MAGNIFICATION * (program.row_low - activity),
        row_high=_PRIMAL_MAGNIFICATION * (program.row_high - activity),
    )
    if not correction.is_in_range:
        return result
    corrected = optimize(correction, control, options)
    if not corrected.optimal or corrected.x is None:
        return result
    return result._replace(
        x=result.x + corrected.x / _PRIMAL_MAGNIFICATION,
        duals=corrected.duals / _DUAL_MAGNIFICATION,
    )


def with_tolerance(tolerance: float) -> HighsOptions:
    return {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}


def _check(status: highspy.HighsStatus, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}; please report this campaign")
