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

The candidate LP takes time in proportion to its binding rows times its columns. So where a shared
budget ties thousands of binding rows together, the first attempt omits that LP. It restarts
instead, unless the policy nearly keeps the target.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from earmark._optimizer import solver
from earmark._optimizer.column_generation.pooling import PooledColumns
from earmark._optimizer.feasibility.phase_one import ray_if_doubtful
from earmark._optimizer.newton.path_following import DualEstimate, estimate_duals
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.settings import DEFAULT_SETTINGS
from earmark._planning.rounding.candidate_lp import (
    CandidateSolution,
    solve_candidate_lp,
    unmoved_candidates,
)
from earmark._planning.rounding.candidates import count_move_kinds, gather_candidates
from earmark._planning.rounding.local_search import SearchScale, local_search
from earmark._planning.rounding.search_rows import search_rows
from earmark._planning.rounding.state import RoundingState, StartingPoint
from earmark._planning.rounding.systematic_sampling import sample_list, selected_pairs
from earmark._planning.rounding.targets import Target, plain_target, whole_count_targets
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import OPTIMALITY_TOL


def repair_near(state: RoundingState, problem: Problem, start: StartingPoint) -> Sharded[Ints]:
    """Repair the sample of a policy for `problem`, and return the last list that was tried.

    The first targets give each count an interval, which leaves a quick LP. If they fail, the last
    one has the comparisons themselves.
    """
    settings = state.settings
    small_loss = state.scaled_share_of_value(settings.repair.loss_worth_a_solve)
    targets = whole_count_targets(problem, start.duals, start.totals, small_loss, settings.targets)
    while target := state.control.run_in_thread(lambda: next(targets, None)):
        if target.is_infeasible:
            state.tighten_upper_bound(-np.inf)  # no list keeps the rules
        repair = _Repair(state, problem, target, start)
        ending = repair.run()
        if ending is _Ending.KEEPS_RULES or state.is_infeasible or not target.fixes_separators:
            return repair.selected
        if ending is _Ending.BREAKS_RULES:
            break

    target = plain_target(problem.rows, start.duals, problem.is_count, settings.targets)
    repair = _Repair(state, problem, target, start)
    repair.run()
    return repair.selected


def improve_under_real_rows(state: RoundingState) -> None:
    """Improve the best list, which must keep the rules, without any intervals or margins."""
    problem = state.problem
    target = plain_target(problem.rows, state.start.duals, problem.is_count, state.settings.targets)
    target = replace(target, margin=np.zeros(len(target.rows)))
    start = state.start._replace(selected=state.incumbent.best.choices.persist(selected_pairs))
    _Repair(state, problem, target, start).improve()


def solve_and_sample(
    problem: Problem, control: RunControl, around: Floats | None = None
) -> StartingPoint | None:
    """Solve a problem's LP and sample its policy. Return None if the solve finds no policy.

    `around` may give duals that are nearly optimal.
    """
    estimate = duals_or_ray(problem, control, around)
    solution = solver.solve(problem, OPTIMALITY_TOL, control, start=estimate)
    if solution.policy is None or solution.duals is None:
        return None
    selected = sample_list(problem.shards, solution.policy, group_grid=None)
    _, totals = passes.profit_and_totals(problem, solution.policy)
    return StartingPoint(selected, totals, solution.duals)


def duals_or_ray(
    problem: Problem, control: RunControl, around: Floats | None = None
) -> DualEstimate:
    """Run the Newton phase on tightened rows, with a check for a Farkas ray if there may be one."""
    estimate = estimate_duals(problem, control, around=around)
    if estimate.farkas_ray is not None:
        return estimate
    ray = ray_if_doubtful(problem, estimate.duals, control, DEFAULT_SETTINGS)
    return estimate._replace(farkas_ray=ray)


class _Ending(Enum):
    KEEPS_RULES = auto()
    BREAKS_RULES = auto()
    OUT_OF_REACH = auto()  # not even a policy keeps the target


class _Repair:
    """The repair of one list toward one target. `selected` is the latest list."""

    def __init__(
        self, state: RoundingState, problem: Problem, target: Target, start: StartingPoint
    ) -> None:
        self._state = state
        self._settings = settings = state.settings.repair
        self._problem = replace(problem, rows=target.rows, known_feasible=False)
        self._target = target
        self._policy_totals = start.totals
        self.selected = start.selected
        self._kinds = count_move_kinds(problem, state.settings.candidates)
        self._moves_per_kind = max(settings.min_moves_per_kind, settings.first_moves // self._kinds)
        self._omits_lp = self._is_lp_large()
        self._may_restart = not state.is_infeasible
        self._is_out_of_reach = False

    def run(self) -> _Ending:
        if self._may_restart and self._is_target_distant():
            self._restart()
        for _ in range(self._settings.attempts):
            if (prepared := self._prepare_attempt()) is None:
                return _Ending.OUT_OF_REACH
            candidates, relaxed = prepared
            levels = self._search(candidates, relaxed)
            if self._offer(candidates, levels):
                return _Ending.KEEPS_RULES
            if self._is_out_of_reach or self._state.is_infeasible:
                # Further attempts are futile. This one has at least given a list that comes close.
                break
            self._widen(candidates.pools.totals(levels))
        return _Ending.OUT_OF_REACH if self._is_out_of_reach else _Ending.BREAKS_RULES

    def improve(self) -> None:
        """Search once from a list that already keeps the target."""
        self._omits_lp = True
        candidates, relaxed = self._gather_and_solve()
        self._offer(candidates, self._search(candidates, relaxed))

    def _prepare_attempt(self) -> tuple[PooledColumns, CandidateSolution] | None:
        """Return the candidates and their LP's solution, or None to try another target."""
        # If only its margins put the target out of reach, the search may still find a list.
        is_futile = self._is_out_of_reach and not self._target.needed_margin.any()
        if is_futile and self._target.fixes_separators:
            return None
        candidates, relaxed = self._gather_and_solve()
        if self._may_restart and self._are_candidates_too_few(candidates, relaxed):
            self._restart()
            return self._prepare_attempt()
        return candidates, relaxed

    def _gather_and_solve(self) -> tuple[PooledColumns, CandidateSolution]:
        problem = self._problem
        target = self._target
        settings = self._state.settings.candidates
        candidates = gather_candidates(
            problem, self.selected, target.duals, self._moves_per_kind, settings
        )
        if self._omits_lp:
            return candidates, unmoved_candidates(candidates.pools, target)
        relaxed = solve_candidate_lp(
            candidates.pools, target, self._state.control, problem.shards.engine, settings
        )
        return candidates, relaxed

    def _search(self, candidates: PooledColumns, relaxed: CandidateSolution) -> Floats:
        """Return a whole level for each candidate column."""
        state = self._state
        totals = candidates.pools.totals(relaxed.levels)
        negligible_loss = state.scaled_share_of_value(self._settings.negligible_loss)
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
            self.selected = candidates.policy(self.selected, levels).persist(selected_pairs)
            keeps_rules = self._state.incumbent.offer(self.selected)
        control.raise_if_stopped()
        return keeps_rules

    def _widen(self, totals: Floats) -> None:
        """Widen the margins that a list with these totals broke, and allow more candidates."""
        self._target = self._target.widened(totals, self._state.settings.targets)
        self._omits_lp = False
        more_moves = self._settings.move_growth * self._moves_per_kind
        if more_moves * self._kinds <= self._settings.max_moves:
            self._moves_per_kind = more_moves

    def _restart(self) -> None:
        """Restart from the best policy under the target's rows, if there is one."""
        self._may_restart = False
        control = self._state.control
        rows = self._target.rows.tightened(self._target.needed_margin)
        # Once the separators have moved, the policy's duals are a worse start than none.
        around = None if self._target.fixes_separators else self._target.duals
        with control.progress_topic("rounding to whole customers"):
            start = solve_and_sample(replace(self._problem, rows=rows), control, around)
        if start is None:
            self._is_out_of_reach = True
            return
        self.selected = start.selected
        self._target = replace(self._target, duals=start.duals)

    def _is_lp_large(self) -> bool:
        """Say whether the candidate LP would be slow, and may be omitted.

        It may not be omitted if the target has needed margins, since only the LP aims at those.
        """
        target = self._target
        customers = target.rows.customers[target.duals > 0]
        # The LP falls apart into independent blocks. The largest is estimated as the binding rows
        # times the share of all customers that the widest of them spans.
        largest_block = len(customers) * min(customers.max(initial=0) / self._problem.customers, 1)
        return bool(largest_block > self._settings.max_lp_rows and not target.needed_margin.any())

    def _is_target_distant(self) -> bool:
        state = self._state
        if state.is_grouped:
            return False
        rows = self._target.rows
        worst_violation = rows.violation(self._policy_totals).max(initial=0.0, where=rows.hard)
        if self._omits_lp and worst_violation > self._settings.max_violation_without_lp:
            return True
        distant_loss = state.scaled_share_of_value(self._settings.distant_target_loss)
        return self._target.estimated_loss > distant_loss

    def _are_candidates_too_few(
        self, candidates: PooledColumns, relaxed: CandidateSolution
    ) -> bool:
        """Say whether the candidates miss the target, or a solve over all units may gain much."""
        state = self._state
        if not relaxed.is_feasible:
            return True
        if state.is_grouped or self._omits_lp or not self._problem.rows.hard.all():
            return False
        worth_a_solve = state.scaled_share_of_value(self._settings.loss_worth_a_solve)
        value = candidates.pools.value(relaxed.levels)
        if state.upper_bound / state.money_per_scaled_profit - value <= worth_a_solve:
            return False
        problem = replace(self._problem, rows=self._target.rows_with_margin)
        possible_gain = passes.dual_bound(problem, relaxed.duals) - value
        return possible_gain > self._settings.dual_bound_safety_factor * worth_a_solve
