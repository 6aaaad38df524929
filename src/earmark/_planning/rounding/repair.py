"""Repair a rounded list: move some units until it keeps the rules, at the least possible loss.

Repair aims at a `Target`: a tightened copy of the rows, such that a list which comes near the
target keeps the real rows. One attempt has four steps:

1. Gather the units that are cheapest to move (`candidates`).
2. Solve the LP over those units, which gives approximate totals (`candidate_lp`).
3. Round that LP's solution, and improve it by whole moves (`local_search`).
4. Offer the list to the incumbent, which has the verifier check it.

After a failure, the next attempt has more candidates, and wider margins on the rows that broke. A
target can also lie so far from the policy that moving a few units reaches it only at a large loss,
or not at all. Repair then *restarts*, once, from a sample of the best policy under the target's own
rows.
"""

from dataclasses import replace
from typing import NamedTuple

from earmark._optimizer import solver
from earmark._optimizer.column_generation.pooling import PooledColumns
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice
from earmark._planning.rounding.candidate_lp import CandidateSolution, solve_candidate_lp
from earmark._planning.rounding.candidates import count_move_kinds, gather_candidates
from earmark._planning.rounding.local_search import SearchScale, local_search
from earmark._planning.rounding.search_rows import search_rows
from earmark._planning.rounding.state import RoundingState, StartingPoint
from earmark._planning.rounding.systematic_sampling import sample_list
from earmark._planning.rounding.targets import Target, fixed_separator_target, plain_target
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import OPTIMALITY_TOL


def repair_near(state: RoundingState, problem: Problem, start: StartingPoint) -> Sharded[Ints]:
    """Repair the sample of a policy for `problem`, and return the last list that was tried.

    The first target fixes the chains' separators, which leaves a quick LP. If that fails, the
    second leaves them free.
    """
    settings = state.settings
    attempts = settings.repair.attempts
    free = plain_target(problem.rows, start.duals, problem.is_count, settings.targets)
    small_loss = _scaled_share_of_value(state, settings.repair.loss_worth_a_solve)
    fixed = state.control.run_in_thread(
        lambda: fixed_separator_target(
            problem, start.duals, start.totals, small_loss, settings.targets
        )
    )
    if fixed is None:
        return _Repair(state, problem, free, start.selected).run(attempts).selected
    if fixed.is_infeasible:  # one attempt still gives a list that breaks the rules only a little
        state.tighten_bound(float("-inf"))  # no list keeps the rules
        return _Repair(state, problem, fixed, start.selected).run(attempts=1).selected

    repaired = _Repair(state, problem, fixed, start.selected).run(attempts)
    if not repaired.keeps_rules and fixed.rows.chain_row_count < free.rows.chain_row_count:
        repaired = _Repair(state, problem, free, start.selected).run(attempts)
    return repaired.selected


def solve_and_sample(problem: Problem, control: RunControl) -> StartingPoint | None:
    """Solve a problem's LP and sample its policy. Return None if the solve finds no policy."""
    solution = solver.solve(problem, OPTIMALITY_TOL, control)
    if solution.policy is None or solution.duals is None:
        return None
    selected = sample_list(problem.shards, solution.policy, group_grid=None)
    _, totals = passes.profit_and_totals(problem, solution.policy)
    return StartingPoint(selected, totals, solution.duals)


class _Repaired(NamedTuple):
    selected: Sharded[Ints]
    keeps_rules: bool


class _Repair:
    """The repair of one list toward one target."""

    def __init__(
        self, state: RoundingState, problem: Problem, target: Target, selected: Sharded[Ints]
    ) -> None:
        self._state = state
        self._settings = settings = state.settings.repair
        self._problem = replace(problem, rows=target.rows)
        self._target = target
        self._selected = selected
        self._kinds = count_move_kinds(problem)
        self._moves_per_kind = max(settings.min_moves_per_kind, settings.first_moves // self._kinds)

    def run(self, attempts: int) -> _Repaired:
        may_restart = attempts > 1
        if may_restart and self._is_target_distant():
            may_restart = not self._restart()  # if it fails now, the loop may try again

        is_hopeless = False
        for _ in range(attempts):
            candidates, relaxed = self._gather_and_solve()
            if may_restart and self._are_candidates_too_few(candidates, relaxed):
                may_restart = False
                if self._restart():
                    candidates, relaxed = self._gather_and_solve()
                else:
                    is_hopeless = True  # not even a policy keeps the target, so try only once

            levels = self._search(candidates, relaxed)
            if self._offer(candidates, levels):
                return _Repaired(self._selected, keeps_rules=True)
            if is_hopeless:
                break
            self._widen(candidates.pools.totals(levels))
        return _Repaired(self._selected, keeps_rules=False)

    def _gather_and_solve(self) -> tuple[PooledColumns, CandidateSolution]:
        problem = self._problem
        target = self._target
        candidates = gather_candidates(problem, self._selected, target.duals, self._moves_per_kind)
        engine = problem.shards.engine
        return candidates, solve_candidate_lp(candidates.pools, target, self._state.control, engine)

    def _search(self, candidates: PooledColumns, relaxed: CandidateSolution) -> Floats:
        """Return a whole level for each candidate column."""
        state = self._state
        totals = candidates.pools.totals(relaxed.levels)
        negligible_loss = _scaled_share_of_value(state, self._settings.negligible_loss)
        if state.is_grouped:
            negligible_loss = self._settings.negligible_group_loss
        return local_search(
            candidates.pools,
            relaxed.levels,
            search_rows(self._target, totals, relaxed.duals, self._problem.is_count),
            SearchScale(negligible_loss, self._problem.pairs),
            state.control,
            state.settings.local_search,
        )

    def _offer(self, candidates: PooledColumns, levels: Floats) -> bool:
        """Offer the list with these levels, even after a stop. Say whether it keeps the rules."""
        control = self._state.control
        with control.ignoring_stops():
            self._selected = candidates.policy(self._selected, levels).persist(_selected_pairs)
            keeps_rules = self._state.incumbent.offer(self._selected)
        control.raise_if_stopped()
        return keeps_rules

    def _widen(self, totals: Floats) -> None:
        """Widen the margins that a list with these totals broke, and allow more candidates."""
        self._target = self._target.widened(totals, self._state.settings.targets)
        more_moves = self._settings.move_growth * self._moves_per_kind
        if more_moves * self._kinds <= self._settings.max_moves:
            self._moves_per_kind = more_moves

    def _restart(self) -> bool:
        """Restart from the best policy under the target's rows. Return False if there is none."""
        problem = replace(self._problem, rows=self._target.rows_with_margin)
        if (start := solve_and_sample(problem, self._state.control)) is None:
            return False
        self._selected = start.selected
        self._target = replace(self._target, duals=start.duals)
        return True

    def _is_target_distant(self) -> bool:
        state = self._state
        if state.is_grouped:
            return False
        loss = self._target.estimated_loss * state.money_per_scaled_profit
        return loss > self._settings.distant_target_loss * state.value_scale

    def _are_candidates_too_few(
        self, candidates: PooledColumns, relaxed: CandidateSolution
    ) -> bool:
        """Say whether the candidates miss the target, or a solve over all units may gain much."""
        state = self._state
        if not relaxed.is_feasible:
            return True
        if state.is_grouped or not self._problem.rows.hard.all():
            return False
        worth_a_solve = _scaled_share_of_value(state, self._settings.loss_worth_a_solve)
        value = candidates.pools.value(relaxed.levels)
        if state.upper_bound / state.money_per_scaled_profit - value <= worth_a_solve:
            return False
        problem = replace(self._problem, rows=self._target.rows_with_margin)
        possible_gain = passes.dual_bound(problem, relaxed.duals) - value
        return possible_gain > self._settings.bound_safety_factor * worth_a_solve


def _scaled_share_of_value(state: RoundingState, share: float) -> float:
    """Return this share of the policy's value, in the problem's scaled units."""
    return share * state.value_scale / state.money_per_scaled_profit


def _selected_pairs(choice: Choice) -> Ints:
    return choice.selected
