"""The speed of `estimate`, and the honesty of `evaluate`, on synthetic experiments."""

from itertools import product, starmap
from typing import Any

import numpy as np
import polars as pl
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

import earmark
from benchmarks.common import WORK, main, run, table, timed
from earmark._experiments.experiment import read_experiment
from earmark._synthetic.club import ACTIONS
from earmark._synthetic.experiment import CONTROL, simulate
from earmark._tables.read import read_table

COLUMNS: dict[str, Any] = {"treatment": "arm", "control": CONTROL, "outcome": "profit"}


def speed(one: float) -> None:
    trial, path = simulate(2_455_727), WORK / "experiment.parquet"
    trial.table.write_parquet(path)
    flags = [f"--{key}={value}" for key, value in COLUMNS.items()]
    flags += ["--features", ",".join(trial.features), "--out", str(WORK / "scores.parquet")]
    process = run(["-m", "earmark", "estimate", path, *flags])

    new = trial.table.head(100_000)
    ours, found = timed(
        lambda: earmark.estimate(trial.table, features=trial.features, customers=new, **COLUMNS)
    )
    data = read_experiment(read_table(trial.table, "", [], []), *COLUMNS.values(), None, [])

    def plain() -> Any:
        x, fold = trial.table[trial.features].to_numpy().astype(float), data.folds(0)
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        arms = [data.arm == a for a in range(len(data.arms))]
        models = [
            LassoCV(cv=PredefinedSplit(fold[r]), tol=1e-7).fit(x[r], data.outcome[r]) for r in arms
        ]
        return np.column_stack([model.predict(x[: len(new)]) for model in models])

    theirs, predicted = timed(plain)
    uplift = found.scores[[f"uplift_{action}" for action in data.actions]].to_numpy()
    difference = np.abs(uplift - (predicted[:, 1:] - predicted[:, :1])).max()
    rows = [
        (
            "`earmark estimate`, out of fold, file to file",
            f"{process.seconds:.1f}",
            f"{process.gigabytes:.1f}",
        ),
        ("Earmark, one model per arm", f"{ours:.1f}", ""),
        ("LassoCV, one model per arm", f"{theirs:.1f}", ""),
    ]
    table(["2,455,727 rows", "Seconds", "Peak GB"], rows)
    print(f"\nLargest difference in uplift: {difference:.0e}; their spread is {uplift.std():.2f}.")


def coverage(one: float) -> None:
    """The whole chain, 400 times: does the interval hold the list's true gain?"""
    features = ["distance", "income", "age", "family_number", "member_tier", "child", "homeowner"]

    def chain(seed: int, effect: float, model: str, holdout: float | None) -> list[float]:
        trial = simulate(60_000, seed, effect=effect)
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
            [chain(seed, effect, model, holdout) for seed in range(400)], orient="row"
        )
        covered, gain, *means = runs.mean().row(0)
        names = ["real" if effect else "none", model, "held out" if holdout else "out of fold"]
        return [*names, f"{covered:.1%}", f"{gain:.1%}", *(f"{mean:.3f}" for mean in means)]

    header = ["Effect", "Model", "Rows", "Covered", "Gain claimed", "True", "Measured", "Predicted"]
    table(header, starmap(row, product((1.0, 0.0), ("lasso", "interactions"), (0.5, None))))


if __name__ == "__main__":
    main(__doc__, speed, coverage)
