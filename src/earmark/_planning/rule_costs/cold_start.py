"""Solve a sample problem without a rule from a cold start, for one objective after another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.priorities import floor_rows
from earmark._optimizer import solver
from earmark._optimizer.optimal_face import OptimalFace, WeightedProblem, with_reduced_profits
from earmark._optimizer.pricing import passes
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Shard, choice_from_probabilities
from earmark._planning.lp.optimum import Optimum
from earmark._planning.priorities.policy import face_duals, face_weight
from earmark._planning.rule_costs.sample_problem import SampleProblem
from earmark._planning.settings.priorities import PrioritySettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import SolverError
from earmark._runtime.tolerances import OPTIMALITY_TOL, TIE_TOL


class ObjectiveValues(NamedTuple):
    """The best value of each objective in turn, scaled up to the whole campaign."""

    earlier: list[float]
    last: float


class _Solved(NamedTuple):
    policy: Sharded[Choice]
    duals: Floats  # rows


class ColdStart:
    """Solves a sample of a campaign whose `optimum` is known, without some of its rules.

    After an objective that gives nothing up, the solves stay on its optimal face. Any other
    objective has a *floor*, a row that keeps it near its best value.
    """

    def __init__(
        self,
        sampled: SampleProblem,
        optimum: Optimum,
        control: RunControl,
        settings: PrioritySettings,
    ) -> None:
        self._sampled = sampled
        self._optimum = optimum
        self._control = control
        self._settings = settings
        self._give_ups = optimum.dataset.campaign._give_ups

    def values_without(self, removed: list[int], base: ObjectiveValues | None) -> ObjectiveValues:
        """Solve without the `removed` rules, for each objective in turn.

        Each floor rises with its objective's gain over `base`, the values with no rule removed.
        """
        sampled = self._sampled
        problem, kept = sampled.without(removed)
        floors = np.searchsorted(kept, floor_rows(sampled.compiled))
        known = self._known_duals(removed)
        face = None
        earlier = []
        for rank, floor in enumerate(floors):
            # Soft rows are left out, because penalties count only in the last objective.
            rows = np.setdiff1d(np.flatnonzero(problem.rows.hard), floors[rank:])
            stage = _maximizing(problem, floor, rows)
            if rank < len(known):
                solved = _Solved(self._campaign_policy(problem), known[rank][kept[rows]])
            else:
                solved = self._solve(stage, face and face.on_rows(rows), rank)
            best = _value(stage, solved.policy)
            money_per_scaled_profit = sampled.compiled.row_scale[kept[floor]] / sampled.sample.share
            earlier.append(best * money_per_scaled_profit)

            if give_up := self._give_ups[rank]:
                gain = 0.0 if base is None else earlier[rank] - base.earlier[rank]
                rise = (1 - give_up * np.sign(best)) * gain / money_per_scaled_profit
                problem = _with_floor_raised(problem, floor, rise, at_most=best)
                face = face and face._replace(policy=solved.policy)
            else:
                face = _next_face(face, solved, rows, floor, len(kept))

        if not removed and len(known) == len(floors):
            policy = self._campaign_policy(problem)
        else:
            policy = self._solve(problem, face, len(floors)).policy
        return ObjectiveValues(earlier, _value(problem, policy) * sampled.money_per_scaled_profit)

    def _known_duals(self, removed: list[int]) -> list[Floats]:
        """Return the campaign's duals for those first objectives that the removal cannot change.

        The campaign's policy is optimal on the sample too, for each objective that gives nothing
        up. It stays so without a rule on totals that has no dual there.
        """
        compiled = self._sampled.compiled
        is_removed = np.isin(compiled.row_constraint, removed)
        known: list[Floats] = []
        if self._optimum.has_launches or (removed and not is_removed.any()):
            return known
        for rank, solved in enumerate(self._optimum.earlier):
            if self._give_ups[rank] or solved.solution.duals is None:
                break
            duals = face_duals(solved, rank, compiled)
            if np.any(duals[is_removed] > TIE_TOL):
                break
            known.append(duals / duals[floor_rows(compiled)[rank]])
        return known

    def _campaign_policy(self, problem: Problem) -> Sharded[Choice]:
        """Return the campaign's policy on the sampled units."""
        solved = self._optimum.subproblem
        assert solved.solution.policy is not None
        shards = solved.compiled.problem.shards
        probabilities = self._sampled.sample.probabilities(shards, solved.solution.policy)
        return problem.shards.persist(_choice_by_unit, probabilities)

    def _solve(self, problem: Problem, face: OptimalFace | None, rank: int) -> _Solved:
        control = self._control
        give_ups = self._give_ups[rank:]
        if face is None:
            is_strict = bool(give_ups) and not give_ups[0]
            solution = solver.solve(problem, 0.0 if is_strict else OPTIMALITY_TOL, control)
        else:
            weighted = WeightedProblem(problem, face, face_weight(face, give_ups, self._settings))
            solution = weighted.solve(control)
            if give_ups and solution.policy is not None:
                solution = weighted.with_floor_duals(solution, has_successor=True)
        control.raise_if_stopped()
        if solution.policy is None or solution.duals is None:
            raise SolverError("no policy was found for the campaign without a rule")
        return _Solved(solution.policy, solution.duals)


def _maximizing(problem: Problem, floor: int, rows: Ints) -> Problem:
    """Return the problem that maximizes the sum in row `floor`, under some of the rows."""
    on_floor = np.zeros(len(problem.rows))
    on_floor[floor] = 1.0
    pricing = problem.pricing(on_floor, profit_scale=0.0)
    return replace(
        problem,
        shards=problem.shards.persist(with_reduced_profits, pricing),
        rows=problem.rows.take(rows),
        profit_scale=1.0,
    )


def _with_floor_raised(problem: Problem, floor: int, rise: float, at_most: float) -> Problem:
    rhs = problem.rows.rhs.copy()
    rhs[floor] = -min(rise - rhs[floor], at_most)
    return replace(problem, rows=replace(problem.rows, rhs=rhs))


def _next_face(
    face: OptimalFace | None, solved: _Solved, rows: Ints, floor: int, row_count: int
) -> OptimalFace:
    """Return the face of an objective that was solved under `rows`, within the `face` before it."""
    duals = np.zeros(row_count)
    duals[rows] = solved.duals
    duals[floor] = 1.0
    is_floor = np.zeros(row_count, bool) if face is None else face.is_floor.copy()
    is_floor[floor] = True
    return OptimalFace(solved.policy, duals, is_floor)


def _value(problem: Problem, policy: Sharded[Choice]) -> float:
    profit, totals = passes.profit_and_totals(problem, policy)
    return problem.profit_scale * profit - problem.rows.penalty_paid(totals)


def _choice_by_unit(shard: Shard, probabilities: Floats) -> Choice:
    """Return a choice with these probabilities, in which a split unit may be a household."""
    choice = choice_from_probabilities(shard, probabilities)
    return choice._replace(unit=np.searchsorted(shard.unit_indptr, choice.unit, "right") - 1)
