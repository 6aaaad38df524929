"""Find whole levels for the candidate columns, by local search with constraint weighting.

A *column* is one of a candidate unit's alternatives, and its *level* says how much of it is taken.

Against the dual bound, a list loses the reduced profit that its units give up, plus each row's
slack times its dual. The search lowers that loss, plus a weight on each row's violation, by short
sequences of moves (`move_sequences`). The weights start low and rise on the rows that stay
violated, as in the breakout method (Morris, AAAI 1993), so the cheapest repairs come first.

Once the rows hold, the search goes on only while its recent work has gained something.
"""

import itertools
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation.pools import Pools
from earmark._planning.rounding.move_sequences import MAX_LENGTH, SearchState, descend
from earmark._planning.rounding.moves import SearchMoves, list_moves
from earmark._planning.rounding.search_rows import SearchRows
from earmark._planning.settings.rounding import LocalSearchSettings
from earmark._runtime.arrays import Floats, equal_runs_indptr, take_ragged
from earmark._runtime.control import RunControl
from earmark._runtime.hashing import mix_array, to_uniform_array
from earmark._runtime.tolerances import FEASIBILITY_TOL, SUM_ROUNDOFF


class _Score(NamedTuple):
    """The violation and loss of some levels. Scores compare in that order, and lower is better."""

    violation: float  # the sum over the hard rows
    loss: float


class _Gain(NamedTuple):
    """The best score just after it had improved noticeably, and the work done by then."""

    score: _Score
    work: int


class SearchScale(NamedTuple):
    """The sizes by which the search judges how much work a problem deserves."""

    negligible_loss: float  # in scaled profit
    pairs: int


def local_search(
    pools: Pools,
    levels: Floats,
    rows: SearchRows,
    scale: SearchScale,
    control: RunControl,
    settings: LocalSearchSettings,
) -> Floats:
    """Round the columns' fractional `levels`, and improve them by whole moves.

    Return the best levels that the search has met, even if the run is stopped.
    """
    search = _LocalSearch(pools, levels, rows, scale, settings)
    control.unless_stopped(lambda: search.run(control))
    return search.best


class _LocalSearch:
    def __init__(
        self,
        pools: Pools,
        levels: Floats,
        rows: SearchRows,
        scale: SearchScale,
        settings: LocalSearchSettings,
    ) -> None:
        self._pools = pools
        self._rows = rows
        self._negligible_loss = scale.negligible_loss
        self._settings = settings
        self._work = 0
        work_for_columns = settings.work_per_column * len(levels)
        self._max_work = (
            settings.base_work
            + settings.work_per_pair * min(scale.pairs, settings.max_pairs_for_work)
            + work_for_columns
        )
        self._max_idle_work = settings.max_work_without_gain + work_for_columns
        self._reduced_profit = pools.reduced_profits(rows.total_duals)
        self._violation_cost = np.maximum(rows.penalty - rows.duals, 0.0)  # inf for a hard row
        ideal = _unconstrained_levels(pools, self._reduced_profit)
        self._ideal_loss = float(np.sum(self._reduced_profit * (pools.base_level - ideal)))
        self.best = _largest_remainders(pools, levels)
        self._best_score = self._score(self.best)
        self._last_gain = _Gain(self._best_score, work=0)

    def run(self, control: RunControl) -> None:
        settings = self._settings
        if not len(self._rows.rhs) or not self._is_worth_more_work():
            return
        moves, first_weight = control.run_in_thread(self._moves_and_first_weights)
        state = self._first_state(first_weight)

        idle_cycles = 0
        effort = settings.first_effort
        for cycle in itertools.count(1):
            score_before = self._best_score
            work_before = self._work
            reached = self._cycle(moves, state, effort, control)
            idle_cycles = idle_cycles + 1 if self._best_score is score_before else 0
            is_stuck = idle_cycles == settings.max_idle_cycles
            if is_stuck or not self._is_worth_a_cycle(likely_work=self._work - work_before):
                return
            effort = min(2 * effort, settings.max_effort)
            if not reached.violation > 0 or cycle % settings.cycles_per_lowering == 0:
                _lower_weights(state, first_weight, cycle, settings)

    def _moves_and_first_weights(self) -> tuple[SearchMoves, Floats]:
        settings = self._settings
        moves = list_moves(self._pools, self._reduced_profit, self.best, self._rows, settings)
        return moves, _first_weights(moves, self.best, self._rows, settings)

    def _first_state(self, first_weight: Floats) -> SearchState:
        rows = self._rows
        return SearchState(
            levels=self.best.copy(),
            loss=np.zeros(1),
            slack=np.zeros(len(rows.rhs)),
            tolerance=rows.tolerance,
            violation_weight=np.minimum(first_weight, self._violation_cost),
            slack_weight=np.minimum(first_weight, rows.duals),
            violation_cost=self._violation_cost,
            duals=rows.duals,
            is_worth_trying=np.empty(2 * len(rows.rhs), bool),
            already_tried=np.zeros((2 * len(rows.rhs), MAX_LENGTH), np.int64),
        )

    def _cycle(
        self, moves: SearchMoves, state: SearchState, effort: int, control: RunControl
    ) -> _Score:
        """Search for some passes while the weights rise, and return the best score met."""
        state.slack[:] = self._rows.slack(self._pools.totals(state.levels))
        state.is_worth_trying[:] = True
        levels = state.levels.copy()
        violation_and_loss = np.array([np.inf, np.inf])
        passes = self._settings.passes_per_cycle
        while True:
            control.raise_if_stopped()
            control.show_progress(self._progress())
            passes, work = descend(
                moves,
                state,
                effort,
                passes,
                self._settings.work_per_call,
                levels,
                violation_and_loss,
            )
            self._work += work
            score = self._score(levels)
            if score < self._best_score._replace(loss=self._best_score.loss - SUM_ROUNDOFF):
                self.best = levels.copy()
                self._best_score = score
                self._note_any_gain()
            if not passes or not self._is_worth_more_work():
                return score

    def _is_worth_more_work(self) -> bool:
        """Say whether work is left. Once the rows hold, a smaller possible gain gets less."""
        if self._best_score.violation > 0:
            return self._work < self._max_work
        relative_loss = (self._best_score.loss - self._ideal_loss) / self._negligible_loss
        share = min(relative_loss / self._settings.losses_for_full_work, 1.0)
        is_idle = self._work - self._last_gain.work > self._max_idle_work
        return relative_loss > 1 and self._work < self._max_work * share and not is_idle

    def _is_worth_a_cycle(self, likely_work: int) -> bool:
        """Say whether to start a cycle.

        Once the rows hold, it must be likely to end before much work has passed without a gain.
        """
        work_without_gain = self._work + likely_work - self._last_gain.work
        is_gaining = work_without_gain < self._settings.max_work_without_gain
        return self._is_worth_more_work() and (self._best_score.violation > 0 or is_gaining)

    def _note_any_gain(self) -> None:
        before = self._last_gain.score
        min_gain = self._settings.losses_for_a_gain * self._negligible_loss
        if self._best_score < before._replace(loss=before.loss - min_gain):
            self._last_gain = _Gain(self._best_score, self._work)

    def _progress(self) -> str:
        if self._best_score.violation > 0:
            return "rounding to whole customers: looking for a list that keeps the rules"
        return "rounding to whole customers: improving the list"

    def _score(self, levels: Floats) -> _Score:
        rows = self._rows
        is_hard = np.isinf(rows.penalty)
        slack = rows.slack(self._pools.totals(levels))
        violation = np.where(slack < -rows.tolerance, -slack, 0.0)
        cost_of_slack = np.sum(rows.duals * np.maximum(slack, 0.0))
        penalties = np.sum(self._violation_cost[~is_hard] * violation[~is_hard])
        gain = np.sum(self._reduced_profit * (levels - self._pools.base_level))
        return _Score(float(violation[is_hard].sum()), float(cost_of_slack + penalties - gain))


def _first_weights(
    moves: SearchMoves, levels: Floats, rows: SearchRows, settings: LocalSearchSettings
) -> Floats:
    """Estimate, for each row, what it costs to change its slack by one unit."""
    can_move = (levels[moves.source] > 0) & (levels[moves.destination] < moves.max_level)
    move = np.flatnonzero(can_move)
    indptr, effect = take_ragged(moves.effect_indptr, move)
    row = moves.row[effect]
    cost = np.abs(np.repeat(moves.loss[move], np.diff(indptr)) / moves.change[effect])
    cheapest_first = np.lexsort((cost, row))
    indptr = equal_runs_indptr(row[cheapest_first])
    typical = cheapest_first[np.minimum(indptr[:-1] + settings.typical_move_rank, indptr[1:] - 1)]
    weight = np.ones(len(rows.rhs))
    weight[row[typical]] = cost[typical]
    return np.maximum(weight, settings.min_weight * (1 + rows.duals))


def _lower_weights(
    state: SearchState, first_weight: Floats, seed: int, settings: LocalSearchSettings
) -> None:
    """Lower the weights by random shares, so that the next cycle takes another path."""
    uniforms = to_uniform_array(mix_array(seed, np.arange(len(first_weight))))
    lowest_multiple, highest_multiple = settings.weight_multiples
    lowered = np.clip(
        state.violation_weight * settings.violation_weight_kept * uniforms,
        lowest_multiple * first_weight,
        highest_multiple * (first_weight + state.duals),
    )
    state.violation_weight[:] = np.minimum(lowered, state.violation_cost)
    lowered = np.maximum(state.slack_weight * settings.slack_weight_kept, first_weight)
    state.slack_weight[:] = np.minimum(state.slack_weight, lowered)


def _unconstrained_levels(pools: Pools, reduced_profit: Floats) -> Floats:
    """Return the levels at which each pool fills its best columns first, whatever the rows say."""
    best_first = np.lexsort((-reduced_profit, pools.pool))
    max_level = pools.max_level[best_first]
    filled_before = np.cumsum(max_level) - max_level
    filled_before -= filled_before[np.searchsorted(pools.pool, pools.pool)]
    pool_sum = np.bincount(pools.pool, pools.base_level)[pools.pool]
    levels = np.empty(len(reduced_profit))
    levels[best_first] = np.clip(pool_sum - filled_before, 0, max_level)
    return levels


def _largest_remainders(pools: Pools, levels: Floats) -> Floats:
    """Round the levels by the largest remainder method, so that each pool keeps its sum."""
    whole = np.floor(levels + FEASIBILITY_TOL)
    left_over = np.round(np.bincount(pools.pool, levels - whole, len(pools.size)))
    largest_first = np.lexsort((whole - levels, pools.pool))
    whole[largest_first[pools.rank_within_pool() < left_over[pools.pool]]] += 1
    return whole
