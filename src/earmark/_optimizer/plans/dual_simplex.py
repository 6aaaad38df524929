"""A dual simplex method for one unit's LP, `max value . x` with `0 <= x <= 1` and its rows.

Calling a solver takes milliseconds, and a pricing pass has microseconds for a unit. This method
starts with every item of positive value and no row, and takes in one violated row at a time. Few
rows end up tight, so it keeps a small dense tableau: a *line* for each basic item, and a *column*
for each nonbasic item and each tight row's slack. No bound relies on the tableau's accuracy; see
`safe_bound`.

The ratio test flips bounds, as in Koberstein, "The dual simplex method, techniques for a fast and
stable implementation" (thesis, Paderborn, 2005). The safe bound follows Neumaier and Shcherbina,
"Safe bounds in linear and mixed-integer linear programming", Mathematical Programming 99 (2004).
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.unit_rows import (
    ENTRIES,
    NO_ITEM,
    ROWS,
    UnitRows,
    excess,
    update_running_sums,
)
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.jit import inlined, subroutine
from earmark._runtime.tolerances import INTEGRALITY_TOL, SUM_ROUNDOFF

OPTIMAL, CUT_OFF, INFEASIBLE, GAVE_UP = range(4)  # `solve` ends in one of these states.
ITEMS = 0  # This, LINES and WORK_LEFT are the positions in `Tableau.counters`.
LINES = 1
WORK_LEFT = 2  # One unit of work is one number read.

_NONE = -1  # This stands for no line, no column or no row.
_MIN_PIVOT = 1e-9
_ZERO = 1e-12  # A smaller entry of the tableau is rounding error, and counts as 0.
_MAX_TABLEAU_SIZE = 2**24  # This reserves 130 MB, of which only the pages written to take memory.


class Tableau(NamedTuple):
    """The state of the simplex method for one unit, in arrays that fit the largest unit."""

    value: Floats  # (items,)
    x: Floats  # (items,)
    low: Floats  # (items,)
    high: Floats  # (items,)
    line_of: Ints  # (items,) This is _NONE for a nonbasic item.
    column_of: Ints  # (items,) This is valid for a nonbasic item.
    basic: Ints  # (lines,) This is each line's item.
    lines: Floats  # (lines, columns) The line's item moves at this rate with the column's variable.
    variable: Ints  # (columns,) This is an item, or the complement `~row` for a row's slack.
    reduced_profit: Floats  # (columns,) The objective moves at this rate with the variable.
    direction: Floats  # (columns,) The variable can rise (1), can fall (-1), or is fixed (0).
    pivot_row: Floats  # (columns,) The leaving variable moves at this rate with the variable.
    ratio: Floats  # This and `candidate` are scratch space for the ratio test's heap.
    candidate: Ints
    objective: Floats  # (1,)
    counters: Ints  # (3,) These are the ITEMS and the LINES in use, and the WORK_LEFT.
    cancelled: Ints  # (1,) Another thread sets this to end the search.

    @classmethod
    def with_space(cls, value: Floats, cancelled: Ints) -> "Tableau":
        """Allocate for as many items as `value` has space for. It will hold each unit's values."""
        size = len(value)
        max_lines = min(size, _MAX_TABLEAU_SIZE // size)
        return cls(
            value=value,
            x=np.empty(size),
            low=np.empty(size),
            high=np.empty(size),
            line_of=np.empty(size, np.int64),
            column_of=np.empty(size, np.int64),
            basic=np.empty(max_lines, np.int64),
            lines=np.empty((max_lines, size)),
            variable=np.empty(size, np.int64),
            reduced_profit=np.empty(size),
            direction=np.empty(size),
            pivot_row=np.empty(size),
            ratio=np.empty(size + 1),
            candidate=np.empty(size + 1, np.int64),
            objective=np.zeros(1),
            counters=np.zeros(3, np.int64),
            cancelled=cancelled,
        )


@inlined
def start(tableau: Tableau, count: int, work: int) -> None:
    """Set the tableau to the optimum of the first `count` items, without rows."""
    tableau.counters[ITEMS] = count
    tableau.counters[LINES] = 0
    tableau.counters[WORK_LEFT] = work
    objective = 0.0
    for item in range(count):
        value = tableau.value[item]
        tableau.low[item] = 0.0
        tableau.high[item] = 1.0
        tableau.x[item] = 1.0 if value > 0 else 0.0
        tableau.direction[item] = -1.0 if value > 0 else 1.0
        tableau.line_of[item] = _NONE
        tableau.column_of[item] = item
        tableau.variable[item] = item
        tableau.reduced_profit[item] = value
        objective += max(value, 0.0)
    tableau.objective[0] = objective


@subroutine
def set_bounds(tableau: Tableau, item: int, low: float, high: float) -> None:
    """Fix an item, or free it again. Either change keeps the tableau dual feasible."""
    tableau.low[item] = low
    tableau.high[item] = high
    if tableau.line_of[item] != _NONE:
        return
    column = tableau.column_of[item]
    reduced_profit = tableau.reduced_profit[column]
    goes_high = reduced_profit > 0 or (reduced_profit == 0 and tableau.x[item] == high)
    _move(tableau, column, (high if goes_high else low) - tableau.x[item])
    tableau.direction[column] = _direction(tableau, item)


@subroutine
def solve(tableau: Tableau, rows: UnitRows, cutoff: float) -> int:
    """Pivot until the LP is solved. The objective only falls, so stop once it reaches `cutoff`."""
    count = tableau.counters[ITEMS]
    while tableau.objective[0] > cutoff:
        item, row, infeasibility = _most_violated(tableau, rows)
        if infeasibility == 0:
            return OPTIMAL
        tableau.counters[WORK_LEFT] -= rows.used[ENTRIES] + rows.used[ROWS] + 2 * count
        is_full = item == NO_ITEM and tableau.counters[LINES] == len(tableau.basic) < count
        if is_full or must_stop(tableau):
            return GAVE_UP

        if item == NO_ITEM:
            _load_slack_row(tableau, rows, row)
        else:
            _copy(tableau, tableau.lines[tableau.line_of[item]], tableau.pivot_row)
        entering, left = _ratio_test(tableau, infeasibility)
        if entering == _NONE:
            return INFEASIBLE if _proves_infeasible(tableau, rows, row, infeasibility) else GAVE_UP
        _move(tableau, entering, left / tableau.pivot_row[entering])
        _pivot(tableau, entering, ~row if item == NO_ITEM else item)
    return CUT_OFF


@inlined
def must_stop(tableau: Tableau) -> bool:
    return bool(tableau.counters[WORK_LEFT] < 0 or tableau.cancelled[0])


@inlined
def _direction(tableau: Tableau, item: int) -> float:
    if tableau.low[item] == tableau.high[item]:
        return 0.0
    return 1.0 if tableau.x[item] == 0 else -1.0


@inlined
def _copy(tableau: Tableau, source: Floats, target: Floats) -> None:
    for column in range(tableau.counters[ITEMS]):
        target[column] = source[column]


@inlined
def _add_multiple(tableau: Tableau, factor: float, source: Floats, target: Floats) -> None:
    for column in range(tableau.counters[ITEMS]):
        target[column] += factor * source[column]


@inlined
def _move(tableau: Tableau, column: int, change: float) -> None:
    """Change a nonbasic variable, and the basic items and the objective with it."""
    if change == 0:
        return
    if tableau.variable[column] >= 0:
        tableau.x[tableau.variable[column]] += change
    tableau.objective[0] += tableau.reduced_profit[column] * change
    for line in range(tableau.counters[LINES]):
        tableau.x[tableau.basic[line]] += tableau.lines[line, column] * change
    tableau.counters[WORK_LEFT] -= tableau.counters[LINES]


@inlined
def _most_violated(tableau: Tableau, rows: UnitRows) -> tuple[int, int, float]:
    """Choose the leaving variable: a basic item outside its bounds, or else a violated row.

    Return the item, the row, and how far the item or the row's slack must move. That distance is 0
    if nothing is violated.
    """
    worst = INTEGRALITY_TOL
    worst_item = NO_ITEM
    worst_row = _NONE
    infeasibility = 0.0
    for line in range(tableau.counters[LINES]):
        item = tableau.basic[line]
        inside = min(max(tableau.x[item], tableau.low[item]), tableau.high[item])
        if abs(inside - tableau.x[item]) > worst:
            infeasibility = inside - tableau.x[item]
            worst = abs(infeasibility)
            worst_item = item
    if worst_item != NO_ITEM:
        return worst_item, worst_row, infeasibility

    update_running_sums(rows, tableau.x)
    for row in range(rows.used[ROWS]):
        over = excess(rows, row, tableau.x)
        worst_row = row if over > worst else worst_row
        worst = max(worst, over)
    return NO_ITEM, worst_row, 0.0 if worst_row == _NONE else worst


@inlined
def _load_slack_row(tableau: Tableau, rows: UnitRows, row: int) -> None:
    """Express a row's slack in the nonbasic variables, as the pivot row."""
    for column in range(tableau.counters[ITEMS]):
        tableau.pivot_row[column] = 0.0
    for entry in range(rows.first[row], rows.end[row]):
        _subtract_from_pivot_row(tableau, rows.item[entry], rows.amount[entry])
    if rows.extra[row] != NO_ITEM:
        _subtract_from_pivot_row(tableau, rows.extra[row], 1.0)


@inlined
def _subtract_from_pivot_row(tableau: Tableau, item: int, amount: float) -> None:
    line = tableau.line_of[item]
    if line == _NONE:
        tableau.pivot_row[tableau.column_of[item]] -= amount
    else:
        _add_multiple(tableau, -amount, tableau.lines[line], tableau.pivot_row)
        tableau.counters[WORK_LEFT] -= tableau.counters[ITEMS] // 4


@inlined
def _ratio_test(tableau: Tableau, infeasibility: float) -> tuple[int, float]:
    """Flip items to their other bound, least ratio first, until one variable can do the rest.

    Return that variable's column, and the infeasibility that is left for it. If all variables
    together cannot repair the infeasibility, move nothing and return _NONE.
    """
    sign = 1.0 if infeasibility > 0 else -1.0
    count = 0
    for column in range(tableau.counters[ITEMS]):
        tableau.candidate[count] = column
        count += sign * tableau.pivot_row[column] * tableau.direction[column] > _MIN_PIVOT
    for k in range(count):
        column = tableau.candidate[k]
        tableau.ratio[k] = abs(tableau.reduced_profit[column] / tableau.pivot_row[column])
    for k in range(count // 2 - 1, -1, -1):
        _sift_down(tableau, k, count)
    tableau.counters[WORK_LEFT] -= 4 * count

    left = abs(infeasibility)
    for size in range(count - 1, -1, -1):
        column = tableau.candidate[0]
        repair = abs(tableau.pivot_row[column])
        if tableau.variable[column] < 0 or repair >= left - SUM_ROUNDOFF:
            for flipped in tableau.candidate[size + 1 : count]:
                _move(tableau, flipped, tableau.direction[flipped])
                tableau.direction[flipped] = -tableau.direction[flipped]
            return column, sign * left
        left -= repair
        tableau.ratio[0] = tableau.ratio[size]
        tableau.candidate[0] = tableau.candidate[size]
        tableau.candidate[size] = column
        _sift_down(tableau, 0, size)
    return _NONE, 0.0


@inlined
def _sift_down(tableau: Tableau, at: int, size: int) -> None:
    """Restore the heap of candidates, which has the least ratio on top."""
    ratio = tableau.ratio[at]
    candidate = tableau.candidate[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and tableau.ratio[child + 1] < tableau.ratio[child]
        if tableau.ratio[child] >= ratio:
            break
        tableau.ratio[at] = tableau.ratio[child]
        tableau.candidate[at] = tableau.candidate[child]
        at = child
    tableau.ratio[at] = ratio
    tableau.candidate[at] = candidate


@inlined
def _pivot(tableau: Tableau, column: int, leaving: int) -> None:
    """Swap the variable in `column` with the leaving one, whose row is in `pivot_row`."""
    entering = tableau.variable[column]
    tableau.variable[column] = leaving
    tableau.direction[column] = 1.0
    if leaving >= 0:
        _drop_line(tableau, leaving)
        tableau.column_of[leaving] = column
        tableau.x[leaving] = np.rint(tableau.x[leaving])
        tableau.direction[column] = _direction(tableau, leaving)

    # Solve the pivot row for the entering variable, in place, and substitute that everywhere.
    of_entering = tableau.pivot_row
    inverse = 1.0 / of_entering[column]
    for other in range(tableau.counters[ITEMS]):
        of_entering[other] *= -inverse
    of_entering[column] = inverse
    _substitute(tableau, tableau.reduced_profit, column, of_entering)
    for line in range(tableau.counters[LINES]):
        if abs(tableau.lines[line, column]) > _ZERO:
            _substitute(tableau, tableau.lines[line], column, of_entering)
            tableau.counters[WORK_LEFT] -= tableau.counters[ITEMS] // 4
        else:
            tableau.lines[line, column] = 0.0

    if entering >= 0:
        line = tableau.counters[LINES]
        _copy(tableau, of_entering, tableau.lines[line])
        tableau.basic[line] = entering
        tableau.line_of[entering] = line
        tableau.counters[LINES] += 1


@inlined
def _substitute(tableau: Tableau, line: Floats, column: int, of_entering: Floats) -> None:
    factor = line[column]
    line[column] = 0.0
    _add_multiple(tableau, factor, of_entering, line)


@inlined
def _drop_line(tableau: Tableau, item: int) -> None:
    tableau.counters[LINES] -= 1
    last = tableau.counters[LINES]
    line = tableau.line_of[item]
    _copy(tableau, tableau.lines[last], tableau.lines[line])
    tableau.basic[line] = tableau.basic[last]
    tableau.line_of[tableau.basic[line]] = line
    tableau.line_of[item] = _NONE


@subroutine
def safe_bound(tableau: Tableau, rows: UnitRows) -> float:
    """Return a bound by weak duality, from the rows as written. Wrong duals only weaken it."""
    reduced = tableau.ratio
    _copy(tableau, tableau.value, reduced)
    rhs_value = 0.0
    for column in range(tableau.counters[ITEMS]):
        if tableau.variable[column] < 0:
            dual = -tableau.reduced_profit[column]
            rhs_value += _price_row(rows, ~tableau.variable[column], dual, reduced)
    return rhs_value + _best_within_bounds(tableau, reduced)


@inlined
def _proves_infeasible(
    tableau: Tableau, rows: UnitRows, violated_row: int, infeasibility: float
) -> bool:
    """Check the pivot row as a Farkas ray, against the rows as written."""
    reduced = tableau.ratio
    for item in range(tableau.counters[ITEMS]):
        reduced[item] = 0.0
    rhs_value = 0.0 if violated_row == _NONE else _price_row(rows, violated_row, 1.0, reduced)
    sign = 1.0 if infeasibility > 0 else -1.0
    for column in range(tableau.counters[ITEMS]):
        if tableau.variable[column] < 0:
            dual = -sign * tableau.pivot_row[column]
            rhs_value += _price_row(rows, ~tableau.variable[column], dual, reduced)
    return rhs_value + _best_within_bounds(tableau, reduced) < -SUM_ROUNDOFF * (1 + abs(rhs_value))


@inlined
def _price_row(rows: UnitRows, row: int, dual: float, reduced: Floats) -> float:
    """Subtract a row times its dual from `reduced`, and return the dual times its right side."""
    if dual <= 0:
        return 0.0
    for entry in range(rows.first[row], rows.end[row]):
        reduced[rows.item[entry]] -= dual * rows.amount[entry]
    if rows.extra[row] != NO_ITEM:
        reduced[rows.extra[row]] -= dual
    return dual * rows.rhs[row]


@inlined
def _best_within_bounds(tableau: Tableau, reduced: Floats) -> float:
    total = 0.0
    for item in range(tableau.counters[ITEMS]):
        total += reduced[item] * (tableau.high[item] if reduced[item] > 0 else tableau.low[item])
    return total


@inlined
def min_loss(tableau: Tableau, item: int, target: float) -> float:
    """Return a lower bound on what the LP's optimum loses if an item must be at `target`."""
    distance = target - tableau.x[item]
    line = tableau.line_of[item]
    if abs(distance) < INTEGRALITY_TOL:
        return 0.0
    if line == _NONE:
        return abs(tableau.reduced_profit[tableau.column_of[item]])
    cheapest = np.inf
    for column in range(tableau.counters[ITEMS]):
        coefficient = tableau.lines[line, column]
        helps = distance * coefficient * tableau.direction[column] > _MIN_PIVOT
        loss = abs(tableau.reduced_profit[column]) / max(abs(coefficient), _MIN_PIVOT)
        cheapest = min(cheapest, loss if helps else np.inf)
    return cheapest * abs(distance)
