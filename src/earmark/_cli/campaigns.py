"""The commands that take a campaign file."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import earmark
from earmark._base.errors import InputError
from earmark._cli import exits, printing
from earmark._report import painter

CampaignFile = Annotated[Path, Argument(help="The campaign's TOML file.")]
Folder = Annotated[Path, Option(help="The folder to write to.")]
OptionalFolder = Annotated[Path | None, Option(help="A folder to write the results to.")]
Tolerance = Annotated[float, Option(help="The relative gap and violation that count as optimal.")]
TimeLimit = Annotated[float | None, Option(help="Stop after this many seconds.")]
Threads = Annotated[int | None, Option(help="Default: all cores.")]
MemoryLimit = Annotated[str | None, Option(help="Such as 8GB. Larger data is streamed.")]


def solve(
    campaign: CampaignFile,
    out: Folder,
    method: Annotated[
        Literal["auto", "pdlp", "highs", "pdlp-paper", "pdhg"], Option(help="auto is the fastest.")
    ] = "auto",
    tolerance: Tolerance = 1e-6,
    time_limit: TimeLimit = None,
    threads: Threads = None,
    format: Annotated[Literal["parquet", "csv"], Option(help="Of the two lists.")] = "parquet",
    shape: Annotated[
        Literal["wide", "long"] | None, Option(help="Of the lists. Default: long with a catalog.")
    ] = None,
    memory_limit: MemoryLimit = None,
    workers: Annotated[int | None, Option(help="Start this many local Dask workers.")] = None,
    scheduler: Annotated[
        str | None, Option(help="Join the Dask scheduler at this address.")
    ] = None,
    to_database: Annotated[
        str | None, Option(help="Also write the list here: a URL or ${NAME}.")
    ] = None,
    to_table: Annotated[str | None, Option(help="The table for it.")] = None,
    replace_table: Annotated[bool, Option("--replace-table", help="If it exists.")] = False,
) -> int:
    """Find the most profitable list that keeps every rule."""
    if bool(to_database) != bool(to_table):
        raise InputError("--to-database and --to-table go together")
    if to_database and to_table:
        from earmark._tables.warehouses import check_table

        check_table(to_database, to_table, replace_table)
    with nullcontext() if threads == 1 else painter.helper(), printing.progress() as progress:
        result = earmark.solve(
            campaign,
            out=out,
            method=method,
            tolerance=tolerance,
            time_limit=time_limit,
            threads=threads,
            format=format,
            shape=shape,
            memory_limit=memory_limit,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    printing.result(result.summary, out)
    if to_database and to_table and result.keeps_rules and result.status == "optimal":
        result.to_database(to_database, to_table, replace_table)
        printing.say(f"The list is also in the table {to_table}.", "dim")
    elif to_table:
        printing.warn([f"the table {to_table} was not written, as the run did not end well"])
    return exits.of_result(result.status, result.keeps_rules)


def check(
    campaign: CampaignFile,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    threads: Threads = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Show how the tables match and whom each rule covers, without solving."""
    with printing.progress() as progress:
        checked = earmark.check(
            campaign, threads=threads, memory_limit=memory_limit, progress=progress
        )
    if as_json:
        print(json.dumps(checked.summary, indent=2))
        return
    printing.warn(checked.warnings)
    for title, rows in (("Tables", checked.tables), ("Rules", checked.rules)):
        if rows.height:
            printing.say(title, "bold")
        for sentence in rows["sentence"]:
            printing.say(f"- {sentence}")


def export(
    campaign: CampaignFile,
    out: Annotated[Path, Option(help="An .mps file.")],
    portable: Annotated[
        bool, Option("--portable", help="Minimize minus the profit, as CBC and GLPK need.")
    ] = False,
) -> None:
    """Write the campaign's linear program for another solver."""
    with printing.progress("writing the linear program"):
        earmark.export(campaign, out, portable=portable)
    printing.say(f"Written to {out}.")
    if not portable:
        printing.say("For CBC or GLPK, add --portable: they cannot be told to maximize.", "dim")


def frontier(
    campaign: CampaignFile,
    rule: Annotated[str, Option(help="The name of the rule to vary.")],
    key: Annotated[
        str | None, Option(help="min, max, ratio, gap, penalty, days or ratio_within.COLUMN.")
    ] = None,
    action: Annotated[str | None, Option(help="Vary the key for this action alone.")] = None,
    start: Annotated[str | None, Option("--from", help="A number, or a share like 20%.")] = None,
    stop: Annotated[str | None, Option("--to", help="The last value.")] = None,
    points: Annotated[int, Option(min=2, max=1000, help="How many, evenly spaced.")] = 20,
    values: Annotated[str | None, Option(help="Or list the values: 100,200,500.")] = None,
    out: OptionalFolder = None,
    tolerance: Tolerance = 1e-6,
    time_limit: TimeLimit = None,
    threads: Threads = None,
) -> int:
    """Trace profit against one rule's bound or ratio."""
    if values and not (start or stop):
        chosen = [_value(*_parse(text)) for text in values.split(",")]
    elif start and stop and not values:
        (low, is_share), (high, also_share) = _parse(start), _parse(stop)
        if is_share != also_share:
            raise InputError("--from and --to must both be numbers, or both shares")
        chosen = [_value(low + (high - low) * k / (points - 1), is_share) for k in range(points)]
    else:
        raise InputError("give either --from and --to, or --values")
    with printing.progress() as progress:
        limits: dict[str, Any] = {
            "tolerance": tolerance,
            "time_limit": time_limit,
            "threads": threads,
        }
        found = earmark.frontier(
            campaign, rule, chosen, key=key, action=action, progress=progress, **limits
        )
    printing.warn(found.warnings)
    printing.frame(found.table.rename({"value": found.label, "objective": found.goal}), 0)
    if out:
        found.write(out)
    return exits.STOPPED * ("stopped" in found.table["status"])


def _parse(text: str) -> tuple[float, bool]:
    try:
        return float(text.strip().removesuffix("%")), text.strip().endswith("%")
    except ValueError:
        raise InputError(f"{text!r} is not a number or a share like 20%") from None


def _value(number: float, is_share: bool) -> float | str:
    return f"{number:.12g}%" if is_share else float(f"{number:.12g}")


def compare(
    campaigns: Annotated[list[Path], Argument(help="One campaign file, or several.")],
    by: Annotated[str | None, Option(help="The column for the segment-level policy.")] = None,
    out: OptionalFolder = None,
    tolerance: Tolerance = 1e-6,
    time_limit: TimeLimit = None,
    threads: Threads = None,
) -> int:
    """Compare campaigns, or show what each rule of one costs."""
    with printing.progress() as progress:
        found = earmark.compare(
            campaigns,
            by=by,
            tolerance=tolerance,
            time_limit=time_limit,
            threads=threads,
            progress=progress,
        )
    printing.warn(found.warnings)
    printing.frame(found.table, 2)
    if (moved := found.moves.filter(found.moves["from"] != found.moves["to"])).height:
        printing.frame(moved.head(30), 3)
    if out:
        found.write(out)
    return exits.STOPPED * ("stopped" in found.table["status"])
