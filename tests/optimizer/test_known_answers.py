"""Whole campaigns whose optimum, prices or effort are known without running Earmark."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import earmark
from earmark import Campaign, Similarity, Volume
from earmark._cli.synthetic.calendars import write_shelf
from earmark._cli.synthetic.club import write_club
from earmark._optimizer import sensitivity
from earmark._optimizer.column_generation import loop
from earmark._optimizer.newton.kkt_system import KktSystem

from support.campaigns import TINY_BEST, needs_shared, shared_case, tiny
from support.planning import QUICK_ROUNDING, policy_of, solve_with


def test_tiny_campaign():
    result = earmark.solve(tiny())
    assert (result.status, result.objective, result.keeps_rules) == ("optimal", TINY_BEST, True)
    assert result.assignment.to_dict(as_series=False) == {
        "id": ["007", "12E3", "c", "d", "e", "f"],
        "a": [1, 0, 0, 0, 0, 0],
        "b": [0, 1, 0, 1, 0, 1],
    }
    assert result.summary["ineligible"] == {"a": 1, "b": 0}


def test_a_budget_takes_the_best_ratios_first():
    rng = np.random.default_rng(0)
    profit, cost = rng.gamma(2, size=(2, 200_000))
    order = np.argsort(-profit / cost)
    spent = np.cumsum(cost[order])
    earned = np.cumsum(profit[order])
    frame = pl.DataFrame({"profit": profit, "cost": cost})
    result = earmark.solve(
        Campaign(
            customers=frame, actions=["a"], maximize="profit", volume=[Volume(of="cost", max=5e4)]
        )
    )
    assert result.objective == pytest.approx(np.interp(5e4, spent, earned), rel=1e-7)
    marginal = (profit / cost)[order[np.searchsorted(spent, 5e4)]]
    assert result.rules["shadow_price"][0] == pytest.approx(marginal, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", pytest.param("pdlp", marks=pytest.mark.long), "highs"])
@pytest.mark.parametrize("sense", ["maximize", "minimize"])
def test_shadow_prices_match_finite_differences(method, sense):
    rng = np.random.default_rng(3)
    frame = pl.DataFrame({name: rng.gamma(2, size=400) for name in ("p_a", "p_b", "c_a", "c_b")})
    frame = frame.with_columns(side=pl.Series(rng.choice(["east", "west"], 400)))
    frame = frame.with_columns(
        pl.col("^p_.$") * (1 + (pl.col("side") == "east")) * (1 if sense == "maximize" else -1)
    )

    def campaign(budget=250.0, floor=0.11, gap=0.02, ratio=0.24):
        volume = [
            Volume(name="budget", of="c_{action}", max=budget),
            Volume(
                name="floor", actions=["b"], where={"side": "west"}, average=True, min=floor + 0.2
            ),
            Volume(name="ratio", actions=["a"], of="count", over="c_{action}", min=ratio + 0.8),
        ]
        fair = Similarity(name="gap", between="side", gap=gap)
        return Campaign(
            customers=frame,
            actions=["a", "b"],
            volume=volume,
            similarity=[fair],
            **{sense: "p_{action}"},
        )

    def optimum(**changes):
        return policy_of(campaign(**changes), method="highs", tolerance=1e-9).objective

    result = solve_with(campaign(), QUICK_ROUNDING, method=method, tolerance=1e-9)
    for name, at in {"budget": 250.0, "floor": 0.11, "gap": 0.02, "ratio": 0.24}.items():
        price = result.rules.filter(rule=name)["shadow_price"].sum()
        below, above = (optimum(**{name: at * (1 + step)}) for step in (-1e-3, 1e-3))
        slopes = np.diff([below, result.objective, above]) / (1e-3 * at)
        assert price != 0 and np.ptp(slopes) < 0.1 * abs(price)
        assert slopes.min() - 1e-3 * abs(price) <= price <= slopes.max() + 1e-3 * abs(price)


@pytest.fixture(scope="module")
def club(tmp_path_factory):
    return write_club(tmp_path_factory.mktemp("club"), 100_000)


@pytest.mark.long
def test_the_papers_rules_on_100_000_customers(club):
    result = earmark.solve(club)
    assert result.objective == pytest.approx(48895.7071, rel=1e-6)  # HiGHS found this optimum.
    assert result.keeps_rules
    assert result.summary["iterations"] < 60


@pytest.mark.parametrize("method", ["auto", "pdlp"])
@pytest.mark.long
def test_results_do_not_depend_on_threads(club, method):
    one, two = (earmark.solve(club, threads=n, method=method, tolerance=1e-2) for n in (1, 2))
    assert (one.objective, one.bound) == (two.objective, two.bound)
    for name in ("policy", "assignment", "rules"):
        assert_frame_equal(getattr(one, name), getattr(two, name), check_exact=True)


def test_a_degenerate_dual_on_the_trust_regions_edge_costs_no_round(tmp_path, monkeypatch):
    campaign = write_club(tmp_path, 2000, digits=3)
    rounds_taken = []

    def counting(*arguments, **keywords):
        solution = loop.generate_columns(*arguments, **keywords)
        rounds_taken.append(solution.iterations)
        return solution

    monkeypatch.setattr(sensitivity, "generate_columns", counting)
    sooner = solve_with(campaign, QUICK_ROUNDING)
    monkeypatch.setattr(
        loop._ColumnGeneration, "_region_binds", lambda _, at_edge, *__: at_edge.any()
    )
    later = solve_with(campaign, QUICK_ROUNDING)
    assert rounds_taken[0] < rounds_taken[1]
    assert_frame_equal(sooner.rules, later.rules)


@pytest.mark.long
@needs_shared
@pytest.mark.parametrize(
    ("name", "optimum", "best_whole"),
    [
        ("hillstrom", 6570.6044, 6570.6044),
        ("gap/c05100", 1923.9750, 1931),
        ("gap/d10200", 12418.3621, 12430),
        ("gap/e10400", 45739.2072, 45746),
        ("gap/d201600", 97821.3500, 97825),
    ],
)
def test_public_cases(name, optimum, best_whole, tmp_path):
    result = earmark.solve(shared_case(name, tmp_path))
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.keeps_rules
    assert result.summary["assignment"]["objective"] == pytest.approx(best_whole, rel=5e-3)


@pytest.mark.long
def test_offers_that_are_coupled_only_after_some_steps_are_not_factored_densely(
    tmp_path, monkeypatch
):
    """With fewer customers than offers, the first Hessian is sparse, and later ones are not."""
    entries = []
    factor = KktSystem.factor

    def counting(system, *arguments, **keywords):
        solve = factor(system, *arguments, **keywords)
        entries.append(len(system._pattern.keys))
        return solve

    monkeypatch.setattr(KktSystem, "factor", counting)
    assert earmark.solve(write_shelf(tmp_path, 3000)).status == "optimal"
    assert max(entries) < 2 * entries[0]
