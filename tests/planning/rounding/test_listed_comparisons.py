"""A table of segment pairs gets whole counts in the same way as a rule on all pairs of segments."""

import itertools

import numpy as np
import polars as pl
import pytest

from earmark import Campaign, Similarity, Volume
from earmark._planning.rounding import whole_counts
from earmark._planning.rounding.best_counts import CountProfit, best_counts_near
from earmark._planning.rounding.count_rows import count_rows
from earmark._planning.settings.rounding import TargetSettings

from support import reference
from support.planning import QUICK_ROUNDING, list_of, policy_of, seeds

SETTINGS = TargetSettings()


def ring(seed, sizes, ratio, volume):
    """Return a campaign in which each zip is compared with its two neighbours on a ring."""
    rng = np.random.default_rng(seed)
    zips = len(sizes)
    zip_ = np.repeat(np.arange(zips), sizes)
    customers = pl.DataFrame({"zip": zip_, "profit": rng.normal(rng.normal(0, 0.7, zips)[zip_])})
    near = [(a, (a + step) % zips) for a in range(zips) for step in (1, -1)]
    table = pl.DataFrame(near, ["a", "b"], orient="row").cast(pl.String)
    fair = Similarity(between="zip", ratio=ratio, pairs=table)
    return Campaign(
        customers=customers, actions=["a"], maximize="profit", similarity=[fair], volume=volume
    )


def problem_and_counts(campaign):
    problem = policy_of(campaign).compiled.problem
    zeros = np.zeros(problem.rows.total_count)
    return problem, count_rows(problem, totals=zeros, duals=np.zeros(len(problem.rows)))


@pytest.fixture(scope="module")
def five_zips():
    """Return the problem, and its rows on counts, for zips in which a cut moves two customers."""
    return problem_and_counts(ring(0, [110, 190, 130, 170, 150], ratio=1.15, volume=[]))


def points_that_keep(rows, points):
    return points[np.all(points @ rows.matrix.T <= rows.rhs + 1e-9, axis=1)]


@pytest.mark.parametrize("seed", range(8))
def test_the_cut_finds_the_best_counts_under_the_listed_rows(seed, five_zips):
    problem, counts = five_zips
    rng = np.random.default_rng(seed)
    start = whole_counts.feasible_counts(
        counts.rows, rng.integers(12, 20, 5).astype(float), whole_counts.FROM_BELOW, SETTINGS
    )
    profit = CountProfit(start, rng.normal(0, 0.02, 5), customers=np.full(5, 150.0))
    nearby = start + list(itertools.product(range(-2, 3), repeat=5))
    allowed = points_that_keep(problem.rows, nearby)
    moves = allowed - start
    earned = moves @ profit.duals - (moves**2).sum(axis=1) / 300

    best = best_counts_near(counts.rows, start, counts.rows.mid_separators(start), profit, SETTINGS)
    assert best.tolist() == allowed[earned.argmax()].tolist()


def test_narrowing_gives_the_least_and_the_greatest_whole_counts(five_zips):
    problem, counts = five_zips
    allowed = points_that_keep(
        problem.rows, np.array(list(itertools.product(range(6, 14), repeat=5)))
    )
    low, high = whole_counts.narrowed(counts.rows, np.full(5, 6.0), np.full(5, 13.0), SETTINGS)
    assert (low.tolist(), high.tolist()) == (allowed.min(0).tolist(), allowed.max(0).tolist())
    assert (low > 6).any() and (high < 13).any()


def test_a_cap_on_the_action_is_known_as_the_sum_of_the_compared_counts():
    _, counts = problem_and_counts(ring(0, [9] * 4, ratio=1.2, volume=[Volume(max=10)]))
    sums = counts.sums.toarray()
    assert sums[~counts.is_compared].tolist() == [counts.is_compared.astype(float).tolist()]
    assert not sums[counts.is_compared].any()


@pytest.mark.parametrize("seed", seeds(0, 20, quick=range(3)))
def test_a_list_is_found_exactly_when_highs_finds_one(seed):
    sizes = np.random.default_rng(seed).integers(6, 25, size=9)
    campaign = ring(seed, sizes, ratio=1.08, volume=[Volume(per="zip", min="25%", max="42%")])
    best = reference.optimum(campaign, whole=True)
    _, assignment = list_of(campaign, QUICK_ROUNDING)
    assert assignment.keeps_rules == (best is not None)
    assert (assignment.upper_bound == -np.inf) == (best is None)


@pytest.mark.parametrize("seed", seeds(0, 6, quick=[0]))
def test_many_zips_under_a_cap_lose_little(seed):
    sizes = np.random.default_rng(seed).integers(80, 240, size=60)
    optimum, assignment = list_of(ring(seed, sizes, 1.1, [Volume(max="20%")]), QUICK_ROUNDING)
    assert assignment.keeps_rules
    assert assignment.audit.value > 0.99 * optimum.upper_bound


@pytest.mark.parametrize(("cap", "best_count"), [(32, 30), (29, 15), (14, 0)])
def test_counts_are_found_far_from_the_policys(cap, best_count):
    """Shares within 1% leave each of these zips the same multiple of a fifth."""
    campaign = ring(0, [5, 10, 15, 45], ratio=1.01, volume=[Volume(max=cap)])
    campaign = campaign.replace(customers=campaign.customers.with_columns(profit=1.0))
    _, assignment = list_of(campaign, QUICK_ROUNDING)
    assert assignment.keeps_rules
    assert assignment.audit.value == reference.optimum(campaign, whole=True) == best_count
    assert best_count or assignment.upper_bound == pytest.approx(0, abs=1e-6)
