"""The local search's inner loop, which finds short sequences of moves that lower a merit function.

The *merit* is the reduced profit given up, plus each row's *weighted violation*. Slack violates
complementary slackness, so it counts too, with a weight of its own. Each move of a sequence repairs
the row that the earlier moves have left most violated, as in an ejection chain (Glover, Discrete
Applied Mathematics 65, 1996).

A *list* in this file is one of a row's two move lists (see `SearchMoves`). The constants are not in
`settings`, because they are compiled into the kernel.
"""

from typing import NamedTuple

import numpy as np

from earmark._planning.rounding.moves import SearchMoves
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.jit import always_compiled_kernel, inlined
from earmark._runtime.tolerances import SUM_ROUNDOFF

MAX_LENGTH = 5  # of a sequence, in moves
_BREADTH = 6  # the number of moves that are tried at each inner step of a sequence
_EFFORT_PER_LAST_MOVE = 8  # the last step tries as many moves as the effort divided by this
# One sequence, and all sequences from one list, get at most these multiples of the effort as work.
_WORK_PER_SEQUENCE = 8
_WORK_PER_LIST = 1000

# These parts of the search count as this many moves looked at.
_WORK_TO_START = 8
_WORK_TO_EVALUATE = 4
_WORK_PER_EFFECT = 2
_LISTED_PER_WORK = 2  # filtering this many entries of the lists counts as one move looked at

# After each pass, the weights of the rows that are still violated or slack grow by these factors.
# The weight on slack can safely grow faster, because slack breaks no rule.
_VIOLATION_WEIGHT_GROWTH = 1.5
_SLACK_WEIGHT_GROWTH = 3
_MAX_WEIGHT = 1e100

_NO_ROW = -1


class SearchState(NamedTuple):
    """The search's current levels and weights, which the kernel changes in place."""

    levels: Floats  # candidate columns
    loss: Floats  # one number: the reduced profit given up so far
    slack: Floats  # rows
    tolerance: Floats  # rows
    violation_weight: Floats  # rows
    slack_weight: Floats  # rows
    violation_cost: Floats  # rows: the true cost, which caps `violation_weight`; inf if hard
    duals: Floats  # rows: the true cost of slack, which caps `slack_weight`
    is_worth_trying: Bools  # lists: whether its row has changed since the list last failed
    # lists x lengths: how many of a list's moves to skip at the start of a sequence, because a
    # search that ran out of work has tried them
    already_tried: Ints


class _Workspace(NamedTuple):
    """The stack and scratch arrays of the depth-first search for a sequence."""

    next_listed: Ints  # depths: the position in `listed` of the next move to try
    end_listed: Ints  # depths: the position after the last one
    move: Ints  # depths
    merit: Floats  # depths: the change in merit so far
    merit_bound: Floats  # depths: what that would be if the rows touched had no violation left
    best: Ints  # the moves of the best sequence so far
    saved_slack: Floats  # a stack of earlier slacks, to undo moves exactly
    row_touches: Ints  # rows: how often the sequence has changed each
    pool_touches: Ints  # pools: how often the sequence has moved each
    was_possible: Bools  # moves: whether each was possible when the pass began
    # These two hold the lists, with only those moves.
    list_indptr: Ints
    listed: Ints


@always_compiled_kernel
def descend(
    moves: SearchMoves,
    state: SearchState,
    effort: int,
    passes: int,
    max_work: int,
    best: Floats,
    record: Floats,
) -> tuple[int, int]:
    """Pass over the rows and raise their weights, until all rows hold and no weight can rise.

    The best levels go to `best`, and their violation and loss to `record`. Return the number of
    passes that are left, and the work done.
    """
    depths = MAX_LENGTH + 1
    rows = len(state.slack)
    max_effects = 0
    if len(moves.loss):
        max_effects = np.max(moves.effect_indptr[1:] - moves.effect_indptr[:-1])
    space = _Workspace(
        next_listed=np.zeros(depths, np.int64),
        end_listed=np.zeros(depths, np.int64),
        move=np.zeros(depths, np.int64),
        merit=np.zeros(depths),
        merit_bound=np.zeros(depths),
        best=np.zeros(depths, np.int64),
        saved_slack=np.empty(depths * max_effects),
        row_touches=np.zeros(rows, np.int64),
        pool_touches=np.zeros(len(state.levels), np.int64),
        was_possible=np.empty(len(moves.loss), np.bool_),
        list_indptr=np.zeros(len(moves.list_indptr), np.int64),
        listed=np.empty(len(moves.listed) + 1, np.int32),
    )
    work = 0
    while passes > 0 and work < max_work:
        _list_possible_moves(moves, state, space)
        work += len(moves.listed) // _LISTED_PER_WORK + rows
        for move_list in range(2 * rows):
            row = move_list // 2
            slack = state.slack[row]
            is_violated = _weighted_violation(state, row, slack) > 0
            if is_violated and move_list != _repairing_list(row, slack):
                continue
            if state.is_worth_trying[move_list] or slack < -state.tolerance[row]:
                work += _improve_from_list(moves, state, space, move_list, effort)

        violation, loss, has_risen = _raise_weights(state)
        if violation < record[0] or (violation == record[0] and loss < record[1]):
            record[0] = violation
            record[1] = loss
            for column in range(len(best)):
                best[column] = state.levels[column]
        passes = passes - 1 if has_risen else 0
    return passes, work


@inlined
def _raise_weights(state: SearchState) -> tuple[float, float, bool]:
    """Raise the weights of the rows that are violated, or that have slack with a positive dual.

    Return the unweighted violation, the true loss, and whether any weight rose.
    """
    violation = 0.0
    loss = state.loss[0]
    has_risen = False
    for row in range(len(state.slack)):
        slack = state.slack[row]
        if slack >= -state.tolerance[row]:
            loss += state.duals[row] * max(slack, 0.0)
            continue
        if state.violation_cost[row] == np.inf:
            violation -= slack
        else:
            loss -= state.violation_cost[row] * slack
        has_risen |= state.violation_weight[row] < state.violation_cost[row]
        raised = _VIOLATION_WEIGHT_GROWTH * state.violation_weight[row]
        state.violation_weight[row] = min(raised, state.violation_cost[row], _MAX_WEIGHT)

    if violation == 0:  # slack matters only once all hard rows hold
        for row in range(len(state.slack)):
            has_slack = state.slack[row] > state.tolerance[row]
            if has_slack and state.slack_weight[row] < state.duals[row]:
                raised = _SLACK_WEIGHT_GROWTH * state.slack_weight[row]
                state.slack_weight[row] = min(raised, state.duals[row])
                state.is_worth_trying[2 * row] = True
                has_risen = True
    return violation, loss, has_risen


@inlined
def _improve_from_list(
    moves: SearchMoves, state: SearchState, space: _Workspace, move_list: int, effort: int
) -> int:
    """Apply sequences from one list, the shortest first, while any helps. Return the work done."""
    if state.is_worth_trying[move_list]:
        for k in range(MAX_LENGTH):
            state.already_tried[move_list, k] = 0
    max_length = 1
    work = 0
    while max_length <= MAX_LENGTH and work < _WORK_PER_LIST * effort:
        length, sequence_work = _find_sequence(moves, state, space, move_list, max_length, effort)
        work += sequence_work
        for k in range(length):
            move = space.best[k]
            _shift_level(moves, state, move, 1.0)
            state.loss[0] += moves.loss[move]
            for effect in range(moves.effect_indptr[move], moves.effect_indptr[move + 1]):
                row = moves.row[effect]
                state.slack[row] += moves.change[effect]
                state.is_worth_trying[2 * row] = True
                state.is_worth_trying[2 * row + 1] = True
        max_length = 1 if length else max_length + 1
    state.is_worth_trying[move_list] = False
    return work


@inlined
def _find_sequence(
    moves: SearchMoves,
    state: SearchState,
    space: _Workspace,
    move_list: int,
    max_length: int,
    effort: int,
) -> tuple[int, int]:
    """Put in `space.best` a sequence that starts from a list and lowers the merit.

    Return its length, which is 0 if none was found, and the work done. If the work runs out, the
    next search goes on from there, so that a row which needs an exact sum gets new sums to try.
    """
    first_row = move_list // 2
    first = space.list_indptr[move_list]
    end = space.list_indptr[move_list + 1]
    space.next_listed[0] = min(first + state.already_tried[move_list, max_length - 1], end)
    space.end_listed[0] = end
    space.merit[0] = 0.0
    space.merit_bound[0] = -_weighted_violation(state, first_row, state.slack[first_row])
    space.row_touches[first_row] += 1
    best_merit = -SUM_ROUNDOFF
    best_length = 0
    depth = 0
    saved = 0
    work = 0
    while depth >= 0:
        position = space.next_listed[depth]
        if (
            position == space.end_listed[depth]
            or work > _WORK_PER_SEQUENCE * effort
            or space.merit_bound[depth] + moves.loss[space.listed[position]] >= best_merit
        ):
            depth -= 1
            if depth >= 0:
                saved = _pop_move(moves, state, space, space.move[depth], saved)
            continue

        move = space.listed[position]
        space.next_listed[depth] += 1
        work += 1
        if not _is_possible(moves, state, move):
            continue
        moves_pool_again = space.pool_touches[moves.pool[move]] > 0 and depth > 0
        if moves_pool_again and moves.destination[space.move[depth - 1]] == moves.source[move]:
            continue  # one move does what these two would

        merit = space.merit[depth] + moves.loss[move]
        merit_bound = space.merit_bound[depth] + moves.loss[move]
        for effect in range(moves.effect_indptr[move], moves.effect_indptr[move + 1]):
            row = moves.row[effect]
            before = _weighted_violation(state, row, state.slack[row])
            after = _weighted_violation(state, row, state.slack[row] + moves.change[effect])
            merit += after - before
            merit_bound -= before if space.row_touches[row] == 0 else 0.0
        effects = moves.effect_indptr[move + 1] - moves.effect_indptr[move]
        work += _WORK_TO_EVALUATE + _WORK_PER_EFFECT * effects
        space.move[depth] = move
        if merit < best_merit:
            best_merit = merit
            best_length = depth + 1
            for k in range(best_length):
                space.best[k] = space.move[k]
        if depth + 1 == max_length:
            continue

        saved = _push_move(moves, state, space, move, saved)
        depth += 1
        space.merit[depth] = merit
        space.merit_bound[depth] = merit_bound
        breadth = effort // _EFFORT_PER_LAST_MOVE if depth + 1 == max_length else _BREADTH
        _branch_on_worst_row(moves, state, space, depth, breadth)
    space.row_touches[first_row] -= 1
    was_cut_short = best_length == 0 and work > _WORK_PER_SEQUENCE * effort
    tried = space.next_listed[0] - first
    state.already_tried[move_list, max_length - 1] = tried if was_cut_short else 0
    return best_length, work + _WORK_TO_START


@inlined
def _branch_on_worst_row(
    moves: SearchMoves, state: SearchState, space: _Workspace, depth: int, breadth: int
) -> None:
    """Set the moves to try at this depth: the cheapest that repair the worst row touched."""
    worst_row = _NO_ROW
    worst = 0.0
    for k in range(depth):
        move = space.move[k]
        for effect in range(moves.effect_indptr[move], moves.effect_indptr[move + 1]):
            row = moves.row[effect]
            violation = _weighted_violation(state, row, state.slack[row])
            worst_row = row if violation > worst else worst_row
            worst = max(worst, violation)
    space.next_listed[depth] = 0
    space.end_listed[depth] = 0
    if worst_row != _NO_ROW:
        move_list = _repairing_list(worst_row, state.slack[worst_row])
        first = space.list_indptr[move_list]
        space.next_listed[depth] = first
        space.end_listed[depth] = min(space.list_indptr[move_list + 1], first + breadth)


@inlined
def _push_move(
    moves: SearchMoves, state: SearchState, space: _Workspace, move: int, saved: int
) -> int:
    """Make a move tentatively, and return the new number of slacks on the stack.

    `saved` is that number before the move.
    """
    _shift_level(moves, state, move, 1.0)
    space.pool_touches[moves.pool[move]] += 1
    for effect in range(moves.effect_indptr[move], moves.effect_indptr[move + 1]):
        row = moves.row[effect]
        space.saved_slack[saved] = state.slack[row]
        saved += 1
        state.slack[row] += moves.change[effect]
        space.row_touches[row] += 1
    return saved


@inlined
def _pop_move(
    moves: SearchMoves, state: SearchState, space: _Workspace, move: int, saved: int
) -> int:
    """Undo the last `_push_move`, and return the number of slacks that are left on the stack."""
    for effect in range(moves.effect_indptr[move + 1] - 1, moves.effect_indptr[move] - 1, -1):
        row = moves.row[effect]
        saved -= 1
        state.slack[row] = space.saved_slack[saved]
        space.row_touches[row] -= 1
    space.pool_touches[moves.pool[move]] -= 1
    _shift_level(moves, state, move, -1.0)
    return saved


@inlined
def _list_possible_moves(moves: SearchMoves, state: SearchState, space: _Workspace) -> None:
    # A move is in many lists. So it is tested once, into an array that fits in the cache.
    for move in range(len(moves.loss)):
        space.was_possible[move] = _is_possible(moves, state, move)
    count = 0
    for move_list in range(len(moves.list_indptr) - 1):
        for position in range(moves.list_indptr[move_list], moves.list_indptr[move_list + 1]):
            space.listed[count] = moves.listed[position]
            count += space.was_possible[moves.listed[position]]  # this avoids a branch
        space.list_indptr[move_list + 1] = count


@inlined
def _repairing_list(row: int, slack: float) -> int:
    """Return the list of the moves that take a row's slack toward 0."""
    return 2 * row + 1 if slack < 0 else 2 * row


@inlined
def _weighted_violation(state: SearchState, row: int, slack: float) -> float:
    if slack < -state.tolerance[row]:
        return -slack * state.violation_weight[row]
    return max(slack, 0.0) * state.slack_weight[row]


@inlined
def _is_possible(moves: SearchMoves, state: SearchState, move: int) -> bool:
    source_has_one = state.levels[moves.source[move]] > 0.5
    destination_has_room = state.levels[moves.destination[move]] < moves.max_level[move] - 0.5
    return bool(source_has_one & destination_has_room)


@inlined
def _shift_level(moves: SearchMoves, state: SearchState, move: int, amount: float) -> None:
    state.levels[moves.source[move]] -= amount
    state.levels[moves.destination[move]] += amount
