"""Speed and accuracy at the paper's size."""

from typing import Any

import numpy as np

import earmark
from benchmarks.common import (
    club,
    command,
    main,
    median_solve,
    rounding,
    table,
    timed,
    warm_up,
)

# Each known by a feasible policy and a dual bound that agree, found by other code than Earmark.
KNOWN: dict[str, tuple[dict[str, Any], float]] = {
    "paper": ({}, 1011563.1655),
    "both": ({"case": "both"}, 1011076.717),
    "cents": ({"case": "cents"}, 1011581.9066),
    "leaves": ({"case": "leaves"}, 1049779.7723),
    "budget": ({"case": "budget"}, 932787.2347),
    "87 segments": ({"digits": 4}, 1033347.6717),
    "18 segments": ({"digits": 3}, 1044174.1933),
    "516,435 customers": ({"customers": 516_435}, 252580.8599),
    "100,000 customers": ({"customers": 100_000}, 48895.7071),
}


def cases(one: float) -> None:
    def row(name: str) -> list[str]:
        keys, optimum = KNOWN[name]
        found = median_solve(club(**keys))
        seconds, error = found["solve_seconds"], abs(found["objective"] / optimum - 1)
        figures = [f"{seconds:.2f}", f"{seconds / one:.0f}", f"{error:.0e}"]
        return [name, found["status"], *figures, f"{found['max_violation']:.0e}", rounding(found)]

    header = ["Case", "Status", "Seconds", "Passes", "Error", "Worst violation", "Rounding loss"]
    table(header, map(row, KNOWN))


def whole_command(one: float) -> None:
    def best(work: Any) -> Any:
        return min((work() for _ in range(3)), key=lambda process: process.seconds)

    runs = {"paper case": best(lambda: command(club())[0])}
    clash = club().with_name("clash.toml")
    cap = 'name = "print run"\nactions = ["trial_30"]\nwhere = { state = "CT" }\nmax = "20%"\n'
    clash.write_text(club().read_text() + "\n[[volume]]\n" + cap)
    runs["infeasible, explained"], summary = command(clash)
    rows = [
        (k, f"{p.seconds:.2f}", f"{p.seconds / one:.0f}", f"{p.gigabytes:.2f}")
        for k, p in runs.items()
    ]
    table(["Command", "Seconds", "Passes", "Peak GB"], rows)
    print("\n" + summary["clashes"][0]["reason"], *summary["clashes"][0]["remedy"])


def pdlp(one: float) -> None:
    warm_up("pdlp")

    def row(method: str) -> list[Any]:
        found = median_solve(club(), 1, method=method, tolerance=1e-4, time_limit=240)
        seconds, error = found["solve_seconds"], abs(found["objective"] / KNOWN["paper"][1] - 1)
        figures = [f"{seconds:.0f}", f"{seconds / one:.0f}", found["iterations"], f"{error:.0e}"]
        return [method, found["status"], *figures, f"{found['max_violation']:.0e}", rounding(found)]

    header = ["Method", "Status", "Seconds", "Passes", "Iterations", "Error", "Worst violation"]
    table([*header, "Rounding loss"], map(row, ["pdlp", "pdlp-paper"]))


def frontier(one: float) -> None:
    campaign = earmark.Campaign.from_file(club())
    rules = campaign.rules

    def row(rule: str, key: str, action: str | None, values: list[Any]) -> list[str]:
        seconds, found = timed(
            lambda: earmark.frontier(campaign, rule, values, key=key, action=action)
        )
        whole, bare, worst = [], [], 0.0
        for value, objective in zip(values, found.table["objective"], strict=True):
            new = {**getattr(rules[rule], key), action: value} if action else value
            variant = campaign.with_rules(rules | {rule: rules[rule].replace(**{key: new})})
            took, cold = timed(lambda variant=variant: earmark.solve(variant))
            whole.append(took)
            bare.append(cold.summary["solve_seconds"])
            worst = max(worst, abs(objective / cold.objective - 1))
        ratios = (f"{seconds / np.mean(times):.1f}" for times in (whole, bare))
        return [found.label, f"{seconds:.1f}", *ratios, f"{worst:.0e}"]

    header = [
        "20 points of",
        "Seconds",
        "Cold `solve` calls",
        "Their `solve_seconds`",
        "Worst difference",
    ]
    caps = [f"{share}%" for share in np.linspace(6, 15, 20)]
    curves = [
        ("mix", "max", "trial_60", caps),
        ("fair mix", "ratio", None, list(np.linspace(1.3, 2, 20))),
    ]
    table(header, (row(*curve) for curve in curves))


if __name__ == "__main__":
    main(__doc__, cases, whole_command, pdlp, frontier)
