"""Whole campaigns by every method, against HiGHS on the paper's plain formulation.

No method has a shortcut for small sizes, so small campaigns exercise the same code as large ones.
"""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, Similarity, Volume
from earmark._api.options import Options
from earmark._api.solve import run_solve
from earmark._campaign.dataset.sharding import LayoutSettings
from earmark._cli.synthetic.club import write_club
from earmark._optimizer import solver
from earmark._optimizer.column_generation import master
from earmark._optimizer.highs import blocks
from earmark._optimizer.newton import path_following
from earmark._optimizer.settings.column_generation import BlockSettings
from earmark._runtime.control import RunControl

from support import reference
from support.campaigns import random_campaign
from support.planning import QUICK_ROUNDING, policy_of, solve_with


def seeds(first, end, quick):
    """Return a range of seeds, of which all but the first `quick` are marked as long."""
    later = (pytest.param(seed, marks=pytest.mark.long) for seed in range(first + quick, end))
    return [*range(first, first + quick), *later]


def check(campaign, method="auto", tolerance=1e-6):
    best = reference.optimum(campaign)
    result = solve_with(campaign, QUICK_ROUNDING, method=method, tolerance=tolerance, threads=1)
    assert result.status == ("infeasible" if best is None else "optimal")
    if best is None:
        return
    largest_profit = (
        np.nanmax(np.abs(np.r_[campaign.customers.select("^profit_.*$").to_numpy().ravel(), 0]))
        or 1
    )
    near = {"rel": 3 * tolerance, "abs": 3 * tolerance * largest_profit}
    assert result.objective == pytest.approx(best, **near)
    assert result.bound == pytest.approx(best, **near)
    assert reference.value(campaign, result.policy) == pytest.approx(
        result.objective, abs=1e-8 * largest_profit
    )
    assert reference.worst_violation(campaign, result.policy) <= tolerance
    listed = result.assignment if result.keeps_rules else result.best_attempt
    assert result.keeps_rules == (reference.worst_violation(campaign, listed) < 1e-9)
    claimed = result.summary["assignment"]["objective"]
    assert reference.value(campaign, listed) == pytest.approx(claimed, abs=1e-8 * largest_profit)


@pytest.mark.parametrize("seed", seeds(0, 160, quick=8))
def test_default_method(seed):
    check(random_campaign(seed, tight=seed % 4 == 0))


@pytest.mark.parametrize("seed", seeds(200, 212, quick=1))
def test_default_method_where_most_customers_are_settled(seed):
    check(random_campaign(seed, customers=4000, tight=seed % 4 == 0))


@pytest.mark.parametrize("seed", seeds(300, 330, quick=2))
def test_column_generation_needs_no_good_start(seed, monkeypatch):
    def blind(problem, control, start, settings):
        rows = len(problem.rows)
        return path_following.DualEstimate(
            np.zeros(rows), may_bind=np.zeros(rows, bool), smoothing=1e-3
        )

    monkeypatch.setattr(solver, "estimate_duals", blind)
    check(random_campaign(seed, customers=300, tight=seed % 4 == 0))


@pytest.mark.parametrize("method", ["pdlp", "highs"])
@pytest.mark.parametrize("seed", seeds(400, 440, quick=1))
def test_other_methods(method, seed):
    check(random_campaign(seed, customers=40, tight=seed % 4 == 0), method)


@pytest.mark.parametrize("method", ["auto", "pdlp", "pdlp-paper", "highs"])
@pytest.mark.parametrize("model", ["grouped", "bundled", "both"])
@pytest.mark.parametrize("seed", seeds(500, 504, quick=1))
def test_groups_and_bundles(method, model, seed):
    check(random_campaign(seed, 60, grouped=model != "bundled", bundled=model != "grouped"), method)


def scored(count=300):
    rng = np.random.default_rng(5)
    columns = {f"{kind}_{a}": rng.gamma(2, size=count) for kind in ("profit", "cost") for a in "ab"}
    return pl.DataFrame(
        columns | {"zip": rng.integers(8, size=count), "area": np.arange(count) % 3}
    )


def with_rules(volume=(), similarity=(), **keys):
    keys = {"customers": scored(), "actions": ["a", "b"], "maximize": "profit_{action}"} | keys
    return Campaign(volume=volume, similarity=similarity, **keys)


@pytest.mark.parametrize("method", ["auto", "pdlp", "pdlp-paper", "pdhg", "highs"])
def test_ratio_soft_and_report_only_rules(method):
    volume = [
        Volume(of="profit_{action}", over="cost_{action}", min=2.2),
        Volume(per="zip", max=12, penalty=1.5),
        Volume(max=1, report_only=True),
    ]
    fair = Similarity(between="area", per="action", ratio=1.02, penalty=30)
    check(with_rules(volume, [fair]), method, 1e-3 if method == "pdhg" else 1e-6)


@pytest.mark.parametrize("method", ["auto", "pdlp", "highs"])
def test_only_some_zips_are_pooled(method):
    own = pl.format("customer {}", pl.int_range(pl.len()))
    frame = scored().with_columns(
        group=pl.when(pl.col("zip") < 3).then(pl.col("zip").cast(str)).otherwise(own)
    )
    cap = Volume(per=["area", "action"], max="30%")
    check(with_rules([cap], customers=frame, personalize_by="group"), method)


@pytest.mark.parametrize("method", ["pdlp", "pdlp-paper"])
@pytest.mark.long
def test_pdlp_reaches_eight_digits(method):
    rules = (
        [Volume(of="cost_{action}", max=200)],
        [Similarity(between="zip", per="action", ratio=1.1)],
    )
    check(with_rules(*rules), method, 1e-8)


@pytest.mark.long
def test_pdlp_with_screened_customers():
    rules = [Volume(of="cost_{action}", max=3000)], [Similarity(between="zip", ratio=1.01)]
    check(with_rules(*rules, customers=scored(5000)), "pdlp")


def test_ties_in_profit_with_costs_that_all_differ():
    frame = scored(3000).with_columns(profit_a=1.0, profit_b=1.0)
    exact = Volume(of="cost_{action}", per="zip", min=700, max=700)
    check(with_rules([exact, Volume(per="action", max=1000)], customers=frame))


def test_a_huge_negative_score_means_never():
    frame = scored().with_columns(
        profit_a=pl.when(pl.col("zip") < 6).then(-1e12).otherwise("profit_a")
    )
    blanked = frame.with_columns(pl.col("profit_a").replace(-1e12, None))
    cap = [Volume(of="cost_{action}", max=100)]
    best = reference.optimum(with_rules(cap, customers=blanked))
    assert earmark.solve(with_rules(cap, customers=frame)).objective == pytest.approx(
        best, rel=1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_master_in_blocks_that_share_separators(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    campaign = Campaign.from_file(write_club(tmp_path, 6000, "both", zips=80)).replace(
        volume=Volume(max=f"{rng.integers(30, 90)}%", per="zip5"),
        similarity=Similarity(between="zip5", per="action", ratio=rng.uniform(1.1, 1.6)),
    )
    expected = policy_of(campaign, method="highs").objective

    succeeded = []
    iterate = blocks._benders_iterations

    def watched(program, linking, *others):
        result = iterate(program, linking, *others)
        succeeded.append(len(linking) > 0 and result.optimal)
        return result

    def in_small_blocks(*arguments):
        return blocks.optimize_in_blocks(*arguments[:-1], BlockSettings(rows_per_block=200))

    def solve(threads):
        layout = LayoutSettings(max_unordered_cells=10)
        with RunControl() as control:
            return run_solve(campaign, None, Options(threads=threads), control, layout=layout)[0]

    monkeypatch.setattr(blocks, "_benders_iterations", watched)
    monkeypatch.setattr(master, "optimize_in_blocks", in_small_blocks)
    one, two = solve(threads=1), solve(threads=2)
    assert succeeded[0] and (one.status, one.keeps_rules) == ("optimal", True)
    assert one.objective == pytest.approx(expected, rel=1e-6)
    assert one.assignment.equals(two.assignment)
    customers = pl.read_parquet(tmp_path / "customers.parquet")
    assert one.assignment["household"].equals(customers["household"])
