"""The `demo` command, which writes a synthetic campaign and solves it."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated

from typer import Option

import earmark
from earmark._cli import campaigns, printing
from earmark._runtime.errors import InputError
from earmark._runtime.progress import job

_CUSTOMERS_PER_ZIP = 2000  # A zip this large lets a list keep the rules' narrow bands.
_MARK = "# A synthetic campaign."  # The demo replaces only a campaign that starts with this.
_CAMPAIGN = "campaign.toml"
_FILES = (
    "experiment.parquet",
    "customers.parquet",
    "scores.parquet",
    "history.parquet",
    "catalog.csv",
    _CAMPAIGN,
)


def demo(
    out: campaigns.Folder,
    customers: Annotated[
        int, Option(min=100, max=25_000_000, help="How many customers to make up.")
    ] = 500_000,
    experiment: Annotated[
        bool, Option("--experiment", help="Start from an experiment: estimate, solve, evaluate.")
    ] = False,
    calendar: Annotated[
        bool, Option("--calendar", help="A season of dated contacts, with households and history.")
    ] = False,
) -> int:
    """Write a synthetic campaign and solve it."""
    from earmark._io.tables.source import as_path

    if calendar and experiment:
        raise InputError("give --calendar or --experiment, not both")
    if calendar:
        return _run_calendar(as_path(out), customers)
    if experiment:
        return _run_experiment(as_path(out), customers)
    return _run_club(as_path(out), customers)


def _staged(out: Path) -> AbstractContextManager[Path]:
    """Return a staging folder for the demo's files, unless they would replace the user's own."""
    from earmark._io.files.publishing import staged

    campaign = out / _CAMPAIGN
    is_from_demo = campaign.is_file() and campaign.read_bytes().startswith(_MARK.encode())
    for name in _FILES:
        if (out / name).exists() and not is_from_demo:
            raise InputError(f"{out / name} exists and is not the demo's; choose another folder")
    return staged(out, _FILES, lambda _: is_from_demo)


def _run_calendar(out: Path, customers: int) -> int:
    from earmark._cli.synthetic.calendars import write_season

    with job("writing the data"), _staged(out) as stage:
        write_season(stage, customers, households=True, history=True, named=True)
    printing.say(f"Synthetic data: {customers:,} customers and 175 dated activities.", "bold")
    return campaigns.solve(out / _CAMPAIGN, out)


def _announce_club(customers: int) -> int:
    """Print the size of the synthetic club, and return its number of zips."""
    from earmark._cli.synthetic.club import PAPER_ZIPS

    zips = min(max(customers // _CUSTOMERS_PER_ZIP, 1), PAPER_ZIPS)
    printing.say(f"Synthetic data: {customers:,} households in {zips} zips.", "bold")
    return zips


def _run_club(out: Path, customers: int) -> int:
    from earmark._cli.synthetic.club import write_club

    zips = _announce_club(customers)
    with job("writing the data"), _staged(out) as stage:
        write_club(stage, customers, zips=zips)
    return campaigns.solve(out / _CAMPAIGN, out)


def _run_experiment(out: Path, customers: int) -> int:
    import polars as pl

    from earmark._cli.synthetic.club import campaign_toml
    from earmark._cli.synthetic.experiment import CONTROL, simulate
    from earmark._io.formats.write import write_frame

    zips = _announce_club(customers)
    with job("writing the data"), _staged(out) as stage:
        trial = simulate(customers, zips=zips)
        write_frame(trial.table, stage / "experiment.parquet")
        estimate = earmark.estimate(
            trial.table,
            treatment="arm",
            control=CONTROL,
            outcome="profit",
            id="household",
            features=trial.features,
            margin=1.0,
            holdout=0.5,
        )
        write_frame(estimate.scores, stage / "customers.parquet")
        (stage / _CAMPAIGN).write_text(campaign_toml())
    printing.say("1. Estimate", "bold")
    printing.print_estimate(estimate, out / "customers.parquet")

    printing.say("")
    printing.say("2. Solve", "bold")
    if code := campaigns.solve(out / _CAMPAIGN, out):
        return code

    printing.say("")
    printing.say("3. Evaluate", "bold")
    assignment = out / "assignment.parquet"
    evaluation = earmark.evaluate(
        estimate.scores,
        policy=assignment,
        treatment="arm",
        control=CONTROL,
        outcome="profit",
        id="household",
        features=trial.features,
    )
    printing.print_evaluation(evaluation)
    truth = trial.true_gain(pl.read_parquet(assignment, glob=False))
    printing.say("")
    printing.say(f"The data is synthetic, so the true gain is known: {truth:.3f}.")
    return 0
