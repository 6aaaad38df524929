"""The least loss of a list under soft comparisons is true, and explains most of it."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from earmark import Bundle, Campaign, Similarity, Volume
from earmark._planning.settings.rounding import SoftComparisonSettings

from support import reference
from support.planning import (
    QUICK_ROUNDING,
    SMALL_SHARDS,
    list_of,
)

ACTIONS = list("abc")


def small_stores(seed):
    """Draw a campaign with ties, outliers, blanks, limits by customer, bundles and overlaps."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(12, 30))
    columns = {
        "store": rng.integers(4, size=count),
        "tier": rng.integers(2, size=count),
        "most": rng.choice([0, 1, 1, 1, 2, 3], count),
    }
    columns["least"] = np.minimum(columns["most"], rng.random(count) < 0.2)
    for action in ACTIONS:
        profit = rng.normal(0, 1, 4)[columns["store"]] + rng.normal(0.3, 1, count)
        profit = profit.round(int(rng.integers(3))) * rng.choice([1, 30], count, p=[0.97, 0.03])
        is_ineligible = (rng.random(count) < 0.1) & (action != "a")
        columns[f"profit_{action}"] = np.where(is_ineligible, np.nan, profit)
    rules = [
        Similarity(
            name=between,
            between=between,
            per=["action"] if rng.random() < 0.7 else [],
            ratio=float(rng.choice([1.0, 1.1, 1.5])),
            gap=float(rng.choice([0, 0, 0.05])),
            penalty=float(rng.choice([0.5, 5, 500])),
        )
        for between in ["store", "tier"][: rng.integers(1, 3)]
    ]
    is_bundled = seed % 5 == 0
    return Campaign(
        customers=pl.DataFrame(columns),
        bundle=[Bundle(actions=["a", "b"], value=1.5)] if is_bundled else [],
        actions=ACTIONS,
        maximize="profit_{action}",
        min_actions="least",
        max_actions=1 if is_bundled else "most",
        similarity=rules,
        volume=[Volume(actions=["b"], max=count / 4)] if seed % 2 else [],
    )


@pytest.mark.long
def test_no_list_beats_the_bound_and_most_of_the_gap_is_explained():
    explained = []
    for seed in range(20):
        campaign = small_stores(seed)
        best = reference.optimum(campaign, whole=True)
        optimum, assignment = list_of(campaign, QUICK_ROUNDING, SMALL_SHARDS)
        bound = assignment.upper_bound
        assert bound >= best - 1e-6 * abs(best), seed
        if optimum.objective - best > 0.01 * abs(best):
            explained.append((optimum.objective - bound) / (optimum.objective - best))
    assert len(explained) > 6
    assert np.median(explained) > 0.5


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_cut_on_only_some_rows_still_gives_a_true_upper_bound(seed):
    campaign = small_stores(seed)
    few_rows = SoftComparisonSettings(max_proof_rows=5, steps_a_side=2)
    settings = replace(QUICK_ROUNDING.rounding, soft_comparisons=few_rows)
    _, assignment = list_of(campaign, replace(QUICK_ROUNDING, rounding=settings))
    best = reference.optimum(campaign, whole=True)
    assert assignment.upper_bound >= best - 1e-6 * abs(best)


def test_two_stores_lose_what_the_closed_form_says():
    """The policy takes half of each store. In the store of three, a list misses that by 1/6."""
    customers = pl.DataFrame({"store": list("xxyyy"), "profit": [4.0, -4.0, 3.0, 0.0, -3.0]})
    fair = Similarity(between="store", ratio=1.0, penalty=6.0)
    campaign = Campaign(customers=customers, actions=["a"], maximize="profit", similarity=fair)
    optimum, assignment = list_of(campaign, QUICK_ROUNDING)
    assert optimum.objective == pytest.approx(7)
    assert assignment.upper_bound == pytest.approx(7 - 6 * (1 / 2 - 1 / 3))
