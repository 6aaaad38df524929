"""Choose the sample size and the number of solves, so that rule costs are a small part of a run.

The work is counted in pairs solved, and never in seconds. So a campaign always gets the same
figures.
"""

from typing import NamedTuple

from earmark._optimizer.problem.shard import Shard
from earmark._planning.lp.optimum import Optimum
from earmark._planning.settings.analysis import RuleCostSettings


class WorkBudget(NamedTuple):
    share: float  # of the units, in the sample that is solved; 1 for all of them
    share_for_bounds: float  # of the units, in the sample on which the gains are only bounded
    solves: int  # the most rules whose removal gets a solve of its own


def work_budget(
    optimum: Optimum, rules: int, priced_rules: int, settings: RuleCostSettings
) -> WorkBudget:
    """Return the budget for a solved campaign.

    `rules` counts the rules that may cost something. `priced_rules` counts those of them that are
    on totals.
    """
    problem = optimum.subproblem.compiled.problem
    pairs = max(sum(problem.shards.map(_count_terms)), 1)
    has_plans = problem.plan_rules is not None
    has_long_plans = has_plans and pairs > settings.long_plan_pairs * problem.units
    per_pair = settings.work_per_pair_in_plans if has_plans else 1.0
    work = settings.work_share * per_pair * pairs
    if not has_long_plans:
        work = max(work, settings.min_work / _difficulty(optimum, settings))

    affordable = (work / min(rules, settings.max_solves) - settings.work_per_solve) / per_pair
    for_rows = min(
        settings.min_pairs_per_row * len(problem.rows),
        settings.min_pairs_per_total * problem.rows.total_count,
    )
    size = max(
        min(affordable, settings.max_sample_pairs),
        settings.min_sample_units * pairs / problem.units,
        settings.min_pairs_per_rule * priced_rules,
        for_rows,
    )
    size = min(size, pairs)
    solves = min(round(work / (per_pair * size + settings.work_per_solve)), settings.max_solves)
    if not has_long_plans:
        solves = max(solves, _min_solves(optimum, size, pairs, settings))
    share = size / pairs
    factor = settings.bound_sample_factor if has_plans or problem.grouped else 1
    return WorkBudget(share, factor * share, solves)


def _min_solves(optimum: Optimum, size: float, pairs: int, settings: RuleCostSettings) -> int:
    """Return how many rules get a solve on a sample of `size` pairs, even beyond the usual work.

    With many rows, one solve is a large share of the campaign's own, so fewer rules get one. The
    others keep their upper bound. With priorities or launches, they would have no such bound.
    """
    if optimum.earlier or optimum.has_launches:
        return settings.min_solves
    rows = len(optimum.compiled.problem.rows)
    work_per_solve = size + settings.work_per_row * rows
    allowed = max(settings.min_work, settings.max_work_share * pairs)
    return min(max(round(allowed / work_per_solve), 1), settings.min_solves)


def _difficulty(optimum: Optimum, settings: RuleCostSettings) -> float:
    """Return how many easy solves the campaign's own took, judging by its iterations."""
    return sum(
        max(each.subproblem.solution.iterations / settings.easy_iterations, 1.0)
        for each in [*optimum.earlier, optimum]
    )


def _count_terms(shard: Shard) -> int:
    """Count the pairs. A group's pair counts once for each cell in which it has members."""
    return int(shard.bins.shape[1])
