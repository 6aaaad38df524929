"""The one door to HiGHS. It signals bad input by return code alone, so every code is checked."""

import itertools
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.errors import SolverError

LOW, BASIC, HIGH = range(3)


@dataclass(frozen=True)
class Program:
    """Maximize `profit . x` with `low <= x <= high` and `row_low <= matrix x <= row_high`."""

    profit: Array
    low: Array
    high: Array
    matrix: sparse.csc_array
    row_low: Array
    row_high: Array
    integer: Array | None = None
    basis: Array | None = None  # a guess, by column and then by row: LOW, BASIC or HIGH

    def take(self, rows: Array, columns: Array) -> "Program":
        """Some rows, and all columns that have entries in them."""
        places = np.r_[columns, len(self.profit) + rows]
        return Program(
            profit=self.profit[columns],
            low=self.low[columns],
            high=self.high[columns],
            matrix=self.matrix[:, columns][rows],
            row_low=self.row_low[rows],
            row_high=self.row_high[rows],
            basis=None if self.basis is None else self.basis[places],
        )


class Answer(NamedTuple):
    x: Array | None  # None if no feasible point was found
    prices: Array  # profit per unit of each row's bound
    optimal: bool
    infeasible: bool = False
    bound: float = np.inf  # of a program in whole numbers


def load(program: Program, **options: Any) -> highspy.Highs:
    matrix = sparse.csc_array(program.matrix)
    if not (np.isfinite(program.profit).all() and np.isfinite(matrix.data).all()):
        raise SolverError("a linear program holds a number too large to compute with")
    highs = highspy.Highs()
    settings = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12} | options
    for name, value in settings.items():
        _check(highs.setOptionValue(name, value), f"set {name}")
    rows, columns = matrix.shape
    integer = np.zeros(columns) if program.integer is None else program.integer
    status = highs.passModel(
        *(columns, rows, matrix.nnz, int(highspy.MatrixFormat.kColwise)),
        *(int(highspy.ObjSense.kMaximize), 0.0, program.profit, program.low, program.high),
        *(program.row_low, program.row_high),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        integer.astype(np.int32),
    )
    _check(status, "take the model")
    if program.basis is not None:
        basis, kinds = highspy.HighsBasis(), highspy.HighsBasisStatus
        names = np.array([kinds.kLower, kinds.kBasic, kinds.kUpper], object)[program.basis].tolist()
        basis.col_status, basis.row_status = names[:columns], names[columns:]
        basis.valid = basis.alien = True  # HiGHS mends an alien basis that is singular
        _check(highs.setBasis(basis), "take a starting basis")
    return highs


class Model:
    """A program that stays in HiGHS, so that solving it again after a change takes few steps.

    A search in whole numbers ends after so many `checks` for an interrupt, which it makes after
    each piece of work. Unlike seconds, they repeat exactly.
    """

    def __init__(
        self, program: Program, control: Control, checks: float = np.inf, **options: Any
    ) -> None:
        if (seconds := control.seconds_left) is not None:  # some phases do not ask for interrupts
            options["time_limit"] = seconds + 1.0
        self.program, self._checks, self._options = program, checks, options
        self.cancelled = threading.Event()

    @cached_property
    def _highs(self) -> highspy.Highs:
        highs, checked = load(self.program, **self._options), itertools.count()
        cancelled, checks = self.cancelled, self._checks

        def interrupt(event: Any) -> None:
            if cancelled.is_set() or next(checked) > checks:
                event.interrupt()

        relaxed = [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        for hook in relaxed if self.program.integer is None else [highs.cbMipInterrupt]:
            hook.subscribe(interrupt)
        return highs

    def solve(self, start: Array | None = None, fixed: Array | None = None) -> Answer:
        """Never call it on the user's thread: HiGHS fixes its thread count per calling thread.

        `fixed` holds values for the first columns.
        """
        program = self.program
        if len(program.profit) == 0:
            feasible = bool(np.all((program.row_low <= 0) & (program.row_high >= 0)))
            x = np.empty(0) if feasible else None
            return Answer(x, np.zeros(len(program.row_low)), feasible, not feasible, 0.0)
        highs = self._highs
        if start is not None:
            index = np.arange(len(start), dtype=np.int32)
            _check(highs.setSolution(len(start), index, start), "take a starting point")
        if fixed is not None and len(fixed):
            index = np.arange(len(fixed), dtype=np.int32)
            _check(highs.changeColsBounds(len(fixed), index, fixed, fixed), "fix columns")
        failed = highs.run() == highspy.HighsStatus.kError
        optimal = not failed and highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        found = optimal or (not failed and highs.getInfo().primal_solution_status == 2)
        solution = highs.getSolution()
        x = np.array(solution.col_value) if found else None
        infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        whole = program.integer is not None
        bound = highs.getInfo().mip_dual_bound if whole and not failed else np.inf
        return Answer(x, np.array(solution.row_dual), optimal, infeasible, bound)


def optimize(
    program: Program, control: Control, start: Array | None = None, **options: Any
) -> Answer:
    model = Model(program, control, **options)
    return control.run(lambda: model.solve(start), model.cancelled.set)


def _check(status: highspy.HighsStatus, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}; please report this campaign")
