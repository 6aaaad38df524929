"""How large a sample to take, and how often to solve it, so that this stays a small part of a run.

Work is counted in pairs solved, and not in seconds, so a campaign always gets the same figures.
"""

from typing import NamedTuple

from earmark._problem.problem import Problem

_SHARE_OF_THE_SOLVE = 0.1
_LEAST_WORK = 400_000  # a fraction of the time that the command takes to start
_WORK_PER_SOLVE = 5000  # whatever its size
_WORK_PER_PAIR_IN_PLANS = 2.5
_LONG_PLAN = 100  # pairs of a unit; with more, each takes many times as long
_SOLVES_RANGE = (4, 24)

_LARGEST_USEFUL_SAMPLE = 100_000  # pairs; its error is a few percent
FEWEST_UNITS = 200
# With fewer pairs, chance differences between segments would pass for a cost of the rules.
_PAIRS_PER_ROW = 35
_PAIRS_PER_PRICED_RULE = 500
# What a rule within a unit costs varies much by unit, but takes only one pass to bound.
_LARGER_FOR_BOUNDS = 4


class Effort(NamedTuple):
    share: float  # of the units, in the sample that is solved; 1 or more for all of them
    share_for_bounds: float
    solves: int  # the most rules that are solved for


def effort_for(problem: Problem, pairs: int, rules: int, priced_rules: int, stages: int) -> Effort:
    """Of the `rules` that may cost something, the `priced_rules` are on totals."""
    has_plans = problem.plans is not None
    has_long_plans = has_plans and pairs > _LONG_PLAN * problem.units
    per_pair = _WORK_PER_PAIR_IN_PLANS if has_plans else 1.0
    work = _SHARE_OF_THE_SOLVE * per_pair * pairs
    if not has_long_plans:
        work = max(work, _LEAST_WORK / stages)

    fewest_solves, most_solves = _SOLVES_RANGE
    affordable = (work / min(rules, most_solves) - _WORK_PER_SOLVE) / per_pair
    size = max(
        min(affordable, _LARGEST_USEFUL_SAMPLE),
        FEWEST_UNITS * pairs / problem.units,
        _PAIRS_PER_ROW * len(problem.rows),
        _PAIRS_PER_PRICED_RULE * priced_rules,
    )
    size = min(size, pairs)
    solves = min(round(work / (per_pair * size + _WORK_PER_SOLVE)), most_solves)
    if not has_long_plans:
        solves = max(solves, fewest_solves)
    share = size / pairs
    return Effort(share, share * (_LARGER_FOR_BOUNDS if has_plans else 1), solves)
