"""What scores earn, the speed of `estimate`, and the honesty of `evaluate`."""

from itertools import product, starmap
from typing import Any

import numpy as np
import polars as pl

import earmark
from benchmarks import worlds
from benchmarks.common import DATA, WORK, main, run, table
from earmark._synthetic.club import ACTIONS
from earmark._synthetic.experiment import CONTROL, simulate

COLUMNS: dict[str, Any] = {"treatment": "arm", "control": CONTROL, "outcome": "profit"}
SEEDS = range(100, 106)  # the prior of `auto` was chosen on seeds under 20


def _listed(profit: Any, cap: str) -> Any:
    rule, frame = earmark.Volume(per="action", max=cap), pl.DataFrame(profit, worlds.ARMS)
    campaign = earmark.Campaign(
        customers=frame, actions=worlds.ARMS, maximize="{action}", volume=rule
    )
    return earmark.solve(campaign).assignment[worlds.ARMS].to_numpy()


def gains(one: float) -> None:
    def measured(name: str, seed: int, model: str) -> list[list[float]]:
        trial, new, truth, cost = worlds.world(name, seed)
        keys = {"features": worlds.FEATURES, "customers": new, "costs": cost, "model": model}
        found = earmark.estimate(trial, treatment="arm", control="control", outcome="y", **keys)
        promise, truth = found.scores[[f"profit_{a}" for a in worlds.ARMS]].to_numpy(), truth - cost
        lists = [(_listed(promise, cap), _listed(truth, cap)) for cap in ("10%", "100%")]
        return [
            [v.sum() / len(new) for v in (x * promise, x * truth, best * truth, x)]
            for x, best in lists
        ]

    def rows(model: str) -> Any:
        seeds = SEEDS if model != "boosting" else SEEDS[:2]
        runs = np.array([[measured(name, seed, model) for seed in seeds] for name in worlds.NAMES])
        for cap, (null, *others) in zip(
            ("10%", "none"), runs.mean(axis=1).swapaxes(0, 1), strict=True
        ):
            promised, earned, best, _ = np.array(others).T
            shares = [f"{share:.0%}" for share in [*earned / best, np.mean(earned / best)]]
            yield [
                model,
                cap,
                *shares,
                f"{promised.sum() / earned.sum():.2f}",
                f"{null[0]:.3f}, {null[3]:.1%}",
            ]

    header = [
        "Model",
        "Cap",
        *worlds.NAMES[1:],
        "Mean",
        "Promise",
        "No effect: promised, contacted",
    ]
    table(header, (row for model in ("auto", "lasso", "boosting") for row in rows(model)))


def hillstrom(one: float) -> None:
    if not (path := DATA / "hillstrom.csv").exists():
        return print(f"Skipped: there is no {path}.")
    features = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]

    def split(outcome: str, seed: int) -> tuple[float, float]:
        keys = {"treatment": "segment", "control": "No E-Mail", "outcome": outcome, "seed": seed}
        found = earmark.estimate(path, features=features, holdout=0.5, **keys)
        cap = earmark.Volume(max="30%")
        campaign = earmark.Campaign(
            customers=found.scores, actions=found.actions, maximize="uplift_{action}", volume=cap
        )
        gain = earmark.evaluate(found.scores, policy=earmark.solve(campaign).assignment, **keys)
        return gain.predicted, gain.value

    def row(outcome: str) -> list[str]:
        predicted, measured = np.mean([split(outcome, seed) for seed in range(20)], axis=0)
        return [outcome, f"{predicted:.4f}", f"{measured:.4f}", f"{predicted / measured:.2f}"]

    table(["20 splits, a 30% cap", "Predicted", "Measured", "Ratio"], map(row, ["visit", "spend"]))


def speed(one: float) -> None:
    def row(count: int, model: str) -> list[str]:
        trial, path = simulate(count), WORK / "experiment.parquet"
        trial.table.write_parquet(path)
        flags = [f"--{key}={value}" for key, value in COLUMNS.items()] + ["--model", model]
        flags += ["--features", ",".join(trial.features), "--out", str(WORK / "scores.parquet")]
        process = run(["-m", "earmark", "estimate", path, *flags])
        return [f"{count:,}", model, f"{process.seconds:.1f}", f"{process.gigabytes:.1f}"]

    runs = [(613_932, "auto"), (2_455_727, "auto"), (2_455_727, "lasso")]
    table(["Rows", "Model", "Seconds", "Peak GB"], starmap(row, runs))


def coverage(one: float) -> None:
    """The whole chain, 100 times: does the interval hold the list's true gain?"""
    features = ["distance", "income", "age", "family_number", "member_tier", "child", "homeowner"]

    def chain(seed: int, effect: float, model: str, holdout: float | None) -> list[float]:
        trial = simulate(20_000, seed, effect=effect)
        scores = earmark.estimate(
            trial.table, features=features, holdout=holdout, model=model, **COLUMNS
        ).scores
        cap = earmark.Volume(max="40%")
        campaign = earmark.Campaign(
            customers=scores, actions=ACTIONS, maximize="uplift_{action}", volume=[cap]
        )
        chosen = earmark.solve(campaign).assignment
        found = earmark.evaluate(scores, policy=chosen, **COLUMNS)
        truth = trial.true_gain(chosen)
        low, high = found.interval
        return [low <= truth <= high, low > 0, truth, found.value, found.predicted]

    def row(effect: float, model: str, holdout: float | None) -> list[str]:
        runs = pl.DataFrame(
            [chain(seed, effect, model, holdout) for seed in range(100)], orient="row"
        )
        covered, gain, *means = runs.mean().row(0)
        names = ["real" if effect else "none", model, "held out" if holdout else "out of fold"]
        return [*names, f"{covered:.1%}", f"{gain:.1%}", *(f"{mean:.3f}" for mean in means)]

    header = ["Effect", "Model", "Rows", "Covered", "Gain claimed", "True", "Measured", "Predicted"]
    table(header, starmap(row, product((1.0, 0.0), ["auto"], (0.5, None))))


if __name__ == "__main__":
    main(__doc__, gains, hillstrom, speed, coverage)
