"""The demonstration, on synthetic data."""

from typing import Annotated, Any

from typer import Option

import earmark
from earmark._base.errors import InputError
from earmark._cli import campaigns, printing

_CUSTOMERS_PER_ZIP = 2000  # so that whole customers can keep the rules' narrow bands
_MARK = "# A synthetic campaign."


def demo(
    out: campaigns.Folder,
    customers: Annotated[int, Option(min=100, max=25_000_000, help="How many.")] = 500_000,
    experiment: Annotated[
        bool, Option("--experiment", help="Start from an experiment: estimate, solve, evaluate.")
    ] = False,
) -> int:
    """Write a synthetic campaign and solve it."""
    import polars as pl

    from earmark._synthetic import club
    from earmark._synthetic.experiment import CONTROL, simulate
    from earmark._tables.publishing import staged
    from earmark._tables.source import as_path
    from earmark._tables.write import write_frame

    names = ["experiment.parquet", "customers.parquet", "campaign.toml"]
    out = as_path(out)
    campaign = out / "campaign.toml"
    ours = campaign.is_file() and campaign.read_bytes().startswith(_MARK.encode())
    for name in names:
        if (out / name).exists() and not ours:
            raise InputError(f"{out / name} exists and is not the demo's; choose another folder")
    zips = min(max(customers // _CUSTOMERS_PER_ZIP, 1), club.PAPER_ZIPS)
    columns: dict[str, Any] = {
        "treatment": "arm",
        "control": CONTROL,
        "outcome": "profit",
        "id": "household",
    }
    printing.say(f"Synthetic data: {customers:,} households in {zips} zips.", "bold")
    with printing.progress("writing the data"), staged(out, names, lambda _: ours) as stage:
        if experiment:
            trial = simulate(customers, zips=zips)
            write_frame(trial.table, stage / "experiment.parquet")
            found = earmark.estimate(
                trial.table, features=trial.features, margin=1.0, holdout=0.5, **columns
            )
        table = found.scores if experiment else next(club.customer_parts(customers, zips=zips))
        write_frame(table, stage / "customers.parquet")
        (stage / "campaign.toml").write_text(club.campaign_text())
    if experiment:
        printing.say("1. Estimate", "bold")
        printing.estimate(found, out / "customers.parquet")
        printing.say("")
        printing.say("2. Solve", "bold")
    code = campaigns.solve(campaign, out)
    if experiment and code == 0:
        printing.say("")
        printing.say("3. Evaluate", "bold")
        assignment = out / "assignment.parquet"
        printing.evaluation(
            earmark.evaluate(table, policy=assignment, features=trial.features, **columns)
        )
        truth = trial.true_gain(pl.read_parquet(assignment, glob=False))
        printing.say("")
        printing.say(f"The data is synthetic, so the true gain is known: {truth:.3f}.")
    return code
