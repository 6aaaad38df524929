"""Choosing launches, on synthetic campaigns and beside HiGHS on the exported program."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import earmark
from benchmarks.common import WORK, command, main, run, table, timed

_OFFERS = 40
_AT_MOST = 6
_PEER_SECONDS = 120
_IN_HIGHS = """
import highspy, json, sys, time
highs = highspy.Highs()
highs.silent()
highs.setOptionValue("mip_rel_gap", 1e-6)
highs.readModel(sys.argv[1])
began = time.perf_counter()
highs.run()
print(json.dumps([highs.getObjectiveValue(), time.perf_counter() - began]))
"""


def _write_ladder(customers: int) -> tuple[Path, float]:
    """Each customer's profit peaks at one depth of discount. Return the optimum too."""
    rng = np.random.RandomState(0)
    ideal = rng.beta(2, 3, (customers, 1)) * _OFFERS
    width = rng.uniform(0.03, 0.2, (customers, 1)) * _OFFERS
    height = rng.lognormal(0, 0.6, (customers, 1))
    profit = (height * np.exp(-np.abs(np.arange(_OFFERS) - ideal) / width) - 0.2).round(4)
    setup = (customers * rng.uniform(0.005, 0.04, _OFFERS)).round()

    folder = WORK / f"ladder-{customers}"
    folder.mkdir(parents=True, exist_ok=True)
    names = [f"off_{depth + 1}" for depth in range(_OFFERS)]
    pl.DataFrame(profit, names, orient="row").write_parquet(folder / "customers.parquet")
    pl.DataFrame({"action": names, "setup": setup}).write_csv(folder / "catalog.csv")
    (folder / "campaign.toml").write_text(
        'customers = "customers.parquet"\ncatalog = "catalog.csv"\nmaximize = "{action}"\n\n'
        f'[[launch]]\ncost = "setup"\nat_most = {_AT_MOST}\n'
    )
    return folder / "campaign.toml", _best_ladder(profit, setup)


def _best_ladder(profit: np.ndarray, setup: np.ndarray) -> float:
    """A dynamic program: a customer takes one of the two launched depths around their peak."""
    peak = profit.argmax(axis=1)
    by_peak = [profit[peak == depth].clip(0) for depth in range(_OFFERS)]
    by_peak_and_depth = np.array([rows.sum(axis=0) for rows in by_peak])
    up_to = np.triu(by_peak_and_depth).sum(axis=0)
    beyond = by_peak_and_depth.sum(axis=0) - up_to
    between = np.full((_OFFERS, _OFFERS), -np.inf)
    for low, high in itertools.combinations(range(_OFFERS), 2):
        inside = by_peak[low + 1 : high + 1]
        between[low, high] = sum(np.maximum(rows[:, low], rows[:, high]).sum() for rows in inside)
    ending_at = up_to - setup
    best = 0.0
    for _ in range(_AT_MOST):
        best = max(best, (ending_at + beyond).max())
        ending_at = (ending_at[:, None] + between).max(axis=0) - setup
    return best


def _in_highs(campaign: earmark.Campaign | Path) -> list[str]:
    """Its optimum and its seconds."""
    WORK.mkdir(parents=True, exist_ok=True)
    earmark.export(campaign, WORK / "model.mps")
    process = run(["-c", _IN_HIGHS, WORK / "model.mps"], seconds=_PEER_SECONDS, gigabytes=12)
    if process.killed:
        return ["", f"over {_PEER_SECONDS}"]
    return [f"{figure:,.2f}" for figure in json.loads(process.output.splitlines()[-1])]


def ladder(one: float) -> None:
    """Six of 40 discounts, each with a setup cost."""

    def rows() -> Iterator[list[str]]:
        highs_goes_on = True
        for customers in (1000, 2000, 5000, 10_000, 20_000, 1_000_000):
            campaign, known = _write_ladder(customers)
            process, summary = command(campaign)
            peer = _in_highs(campaign) if highs_goes_on else ["", ""]
            highs_goes_on = bool(peer[0])
            yield [
                f"{customers:,}",
                f"{summary['status']}, {summary['objective'] / known - 1:.0e}",
                f"{summary['solve_seconds']:.2f}",
                f"{process.seconds:.1f}",
                f"{process.seconds / one:.0f}",
                f"{process.gigabytes:.1f}",
                peer[1],
            ]

    header = ["Customers", "Error", "Solve (s)", "Command (s)", "Its passes", "GB", "HiGHS (s)"]
    table(header, rows())


def _products(seed: int, budgets: str, most: int, customers: int = 300) -> earmark.Campaign:
    """Their minima together ask for more contacts than the customers can take."""
    rng = np.random.default_rng(seed)
    names = [f"product_{k}" for k in range(15)]
    cost = rng.integers(1, 4, (customers, len(names)))
    profit = rng.integers(0, 17, cost.shape) - cost
    max_actions = rng.integers(max(most // 2, 1), most + 1, customers)
    least = np.ceil(rng.uniform(1, 2, len(names)) * max_actions.sum() / len(names))
    least = np.minimum(least, 0.8 * customers)
    just_enough = least * cost.mean(axis=0)
    slack = {"tight": 1.0, "mixed": rng.uniform(1, 1.6, len(names)), "wide": 2.0}[budgets]
    catalog = {
        "action": names,
        "least": least,
        "budget": (slack * just_enough).round(),
        "setup": (rng.uniform(0.5, 1, len(names)) * least * profit.mean(axis=0)).round(),
    }
    people = pl.DataFrame(
        np.c_[profit, cost, max_actions],
        [*(f"{kind}_{name}" for kind in ("profit", "cost") for name in names), "most"],
    )
    return earmark.Campaign(
        customers=people,
        catalog=pl.DataFrame(catalog),
        maximize="profit_{action}",
        max_actions="most",
        volume=earmark.Volume(of="cost_{action}", per="action", max="budget"),
        launch=earmark.Launch(cost="setup", min="least"),
    )


def products(one: float) -> None:
    """300 customers and 15 products, with budgets, minimum quantities and setup costs."""

    def row(seed: int, budgets: str, most: int) -> list[str]:
        campaign = _products(seed, budgets, most)
        seconds, result = timed(lambda: earmark.solve(campaign))
        listed = result.summary["assignment"]
        ours = [f"{result.objective:,.2f}", f"{listed['relative_loss']:.2%}", f"{seconds:.1f}"]
        return [budgets, str(most), result.status, *ours, *_in_highs(campaign)]

    earmark.solve(_products(0, "wide", 1, customers=40))
    cases = enumerate(itertools.product(["tight", "mixed", "wide"], [1, 3, 8]))
    header = ["Budgets", "Most actions", "Status", "Optimum", "List's loss", "Seconds"]
    table([*header, "HiGHS", "Seconds"], (row(seed, *case) for seed, case in cases))


def routes(one: float) -> None:
    """A letter to 30 or more of a postal route's 100 customers, or to none; under one budget."""

    def row(count: int) -> list[str]:
        rng = np.random.default_rng(0)
        route = np.arange(100 * count) % count
        people = {
            "route": route,
            "letter": rng.normal(0, 0.6, count)[route] + rng.normal(-0.3, 1, len(route)),
            "cost": rng.uniform(0.5, 1.5, len(route)),
        }
        campaign = earmark.Campaign(
            customers=pl.DataFrame(people),
            actions=["letter"],
            maximize="{action}",
            volume=earmark.Volume(of="cost", max=15 * count),
            launch=earmark.Launch(per="route", min=30, cost=5),
        )
        seconds, result = timed(lambda: earmark.solve(campaign))
        loss = result.summary["assignment"]["relative_loss"]
        shares = [f"{share:.0e}" for share in (result.summary["tolerance"], result.gap, loss)]
        return [f"{count:,}", result.status, *shares, f"{seconds:.1f}"]

    header = ["Routes", "Status", "Tolerance", "Gap", "List's loss", "Seconds"]
    table(header, map(row, (100, 1000, 5000)))


if __name__ == "__main__":
    main(__doc__, ladder, products, routes)
