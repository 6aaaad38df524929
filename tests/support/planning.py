"""Solve with other settings than the default ones, or run only some steps of a solve."""

from contextlib import contextmanager

import pytest

from earmark._api.opening import open_campaign
from earmark._api.options import Options
from earmark._api.solve import run_solve
from earmark._campaign.data.customers.parts import PartitionSettings
from earmark._campaign.dataset.sharding import DEFAULT_LAYOUT, LayoutSettings
from earmark._campaign.keys.campaign import as_campaign
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.priorities.assignment import best_list
from earmark._planning.priorities.policy import best_policy
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings
from earmark._planning.settings.rounding import LocalSearchSettings, MipSettings, RoundingSettings
from earmark._runtime.control import RunControl

# These settings are for tests that need some list, but not the best one.
QUICK_ROUNDING = PlanningSettings(
    rounding=RoundingSettings(
        mip=MipSettings(max_pairs=0, max_pairs_to_rescue=0),
        local_search=LocalSearchSettings(base_work=1_000_000, max_work_without_gain=1_000_000),
    )
)
# This layout splits even a tiny campaign into several shards.
SMALL_SHARDS = LayoutSettings(partition=PartitionSettings(min_rows=7))


def seeds(start, stop, quick):
    """Return a range of seeds as test parameters, all but those in `quick` marked as long."""
    return [
        pytest.param(seed, marks=() if seed in quick else pytest.mark.long)
        for seed in range(start, stop)
    ]


def solve_with(campaign, settings, out=None, layout=DEFAULT_LAYOUT, **options):
    """Return what `earmark.solve` would with these `PlanningSettings`."""
    options = Options(**options)
    with RunControl(options.time_limit) as control:
        campaign = as_campaign(campaign)
        result, _ = run_solve(campaign, out, options, control, settings=settings, layout=layout)
    return result


@contextmanager
def dataset_of(campaign, layout=DEFAULT_LAYOUT, control=None, **options):
    """Yield a campaign's dataset, and the `RunControl` that its engine heeds."""
    control = control or RunControl()
    with open_campaign(as_campaign(campaign), Options(**options), control, [], layout) as source:
        yield source.dataset, control


def policy_of(campaign, settings=DEFAULT_SETTINGS, layout=DEFAULT_LAYOUT, **options):
    """Return a campaign's verified `Optimum`, with no rounding, rule costs or report."""
    given = Options(**options)
    solving = SolveOptions(
        given.tolerance,
        given.method,
        breaks_ties=True,
        is_tolerance_stated=given.is_tolerance_stated,
    )
    with dataset_of(campaign, layout, **options) as (dataset, control):
        return best_policy(dataset, control, solving, settings=settings)


def list_of(campaign, settings=DEFAULT_SETTINGS, layout=DEFAULT_LAYOUT):
    """Return a campaign's `Optimum` and its `Assignment`, with no rule costs or report.

    The assignment is None if there is no policy.
    """
    with dataset_of(campaign, layout) as (dataset, control):
        optimum = best_policy(dataset, control, SolveOptions(breaks_ties=True), settings=settings)
        if optimum.policy is None:
            return optimum, None
        return optimum, best_list(dataset, optimum, control, settings)
