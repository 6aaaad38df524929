"""Limit the sample size, the solves and the time, so that rule costs are a small part of a run."""

import time
from typing import NamedTuple

from earmark._optimizer.problem.problem import Problem
from earmark._planning.settings.analysis import RuleCostSettings
from earmark._runtime.control import RunControl

# These constants model the work of a solve, counted in pairs.
_WORK_PER_SOLVE = 5000  # the fixed overhead of a solve of any size
_WORK_PER_PAIR_IN_PLANS = 2.5
_LONG_PLAN = 100  # with more pairs per unit than this, each pair takes many times as long to solve


class WorkBudget(NamedTuple):
    share: float  # of the units, in the sample that is solved; 1 or more for all of them
    share_for_bounds: float  # of the units, in the sample on which the gains are only bounded
    solves: int  # the most rules whose removal gets a solve of its own


def work_budget(
    problem: Problem,
    pairs: int,
    rules: int,
    priced_rules: int,
    objectives: int,
    settings: RuleCostSettings,
) -> WorkBudget:
    """Return the budget for a campaign with the given numbers of pairs and objectives.

    `rules` counts the rules that may cost something. `priced_rules` counts those of them that are
    on totals.
    """
    has_plans = problem.plan_rules is not None
    has_long_plans = has_plans and pairs > _LONG_PLAN * problem.units
    per_pair = _WORK_PER_PAIR_IN_PLANS if has_plans else 1.0
    work = settings.work_share * per_pair * pairs
    if not has_long_plans:
        work = max(work, settings.min_work / objectives)

    affordable = (work / min(rules, settings.max_solves) - _WORK_PER_SOLVE) / per_pair
    size = max(
        min(affordable, settings.max_sample_pairs),
        settings.min_sample_units * pairs / problem.units,
        settings.min_pairs_per_row * len(problem.rows),
        settings.min_pairs_per_rule * priced_rules,
    )
    size = min(size, pairs)
    solves = min(round(work / (per_pair * size + _WORK_PER_SOLVE)), settings.max_solves)
    if not has_long_plans:
        solves = max(solves, settings.min_solves)
    share = size / pairs
    return WorkBudget(share, share * (settings.bound_sample_factor if has_plans else 1), solves)


class TimeBudget(RunControl):
    """A control that stops the work on rule costs, but not the run, once that takes too long.

    The allowed seconds must have passed both on the run's clock and in processor time. So neither a
    busy machine nor the use of many cores cuts the work short, and neither changes the figures.
    """

    def __init__(self, run: RunControl, seconds_run: float, settings: RuleCostSettings) -> None:
        left = run.seconds_left
        super().__init__(None if left is None else settings.max_share_of_time_left * left)
        seconds = max(settings.max_share_of_run * seconds_run, settings.min_seconds)
        self._run = run
        self._clock_limit = run.clock + seconds
        self._processor_limit = time.process_time() + seconds

    def raise_if_stopped(self) -> None:
        if self._run.clock > self._clock_limit and time.process_time() > self._processor_limit:
            self.stopped_by = "time limit"
        super().raise_if_stopped()
