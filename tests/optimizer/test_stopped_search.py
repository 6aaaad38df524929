"""A stop reaches into one household's plan search, and what it cuts short proves nothing."""

import threading

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Conflict, Contact
from earmark._api.opening import open_campaign
from earmark._api.options import Options
from earmark._optimizer.plans import branch_and_bound
from earmark._optimizer.plans.search import find_plans
from earmark._optimizer.settings.plans import HURRIED, THOROUGH
from earmark._runtime.control import Cancellation, RunControl
from earmark._runtime.errors import Stopped

# The household may have either action and not both, so its best plan gives everyone the same.
EITHER = {"conflict": Conflict(per="home", first="a", then="b"), "min_actions": 1}


def household(members, **keys):
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(1, 9, members) for name in ("a", "b", "cost")}
    customers = pl.DataFrame(columns).with_columns(home=pl.lit("x"))
    return Campaign(
        customers=customers, actions=["a", "b"], maximize="{action}", max_actions="any", **keys
    )


def with_exact_spend(members):
    """Return a household that must spend an exact sum, which a search is very unlikely to meet."""
    spend = household(members).customers["cost"][::3].sum()
    return household(members, contact=Contact(per="home", of="cost", min=spend, max=spend))


def search_of(campaign):
    with open_campaign(campaign, Options(threads=1), RunControl(), []) as source:
        [shard] = source.dataset.shards.items
        [plan_rules] = source.dataset.plan_rules().items
    return lambda effort: find_plans(shard, plan_rules, shard.profit, 0.0, 1, effort)


def test_a_search_that_would_never_end_is_cancelled_and_gives_no_result(monkeypatch):
    search = search_of(with_exact_spend(400))
    cancellation = Cancellation()
    kernel = branch_and_bound._search

    def cancelled_while_it_runs(*arguments):
        threading.Timer(0.1, cancellation.cancel).start()
        kernel(*arguments)

    monkeypatch.setattr(branch_and_bound, "_search", cancelled_while_it_runs)
    with pytest.raises(Stopped):
        cancellation.run(search, THOROUGH._replace(first_plan_work_per_item=10**15))


@pytest.mark.parametrize("work", [0, 10**4, 10**6, HURRIED.max_first_plan_work])
def test_a_hurried_search_gives_a_true_bound(work):
    campaign = household(300, **EITHER)
    ranked = search_of(campaign)(HURRIED._replace(max_first_plan_work=work))
    best = max(campaign.customers["a"].sum(), campaign.customers["b"].sum())
    assert best - 1e-9 <= ranked.upper_bound[0] < np.inf and ranked.best_value[0] <= best + 1e-9


@pytest.mark.long
def test_a_time_limit_inside_a_search_is_no_proof_of_infeasibility():
    result = earmark.solve(with_exact_spend(5000), time_limit=1, threads=1)
    assert (result.status, result.summary["stopped_by"]) == ("stopped", "time limit")
