"""The commands that take a campaign file."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from typer import Argument, Option

import earmark
from earmark._cli import exit_codes, printing
from earmark._cli.precompiling import precompiling_process
from earmark._runtime.errors import InputError

CampaignFile = Annotated[Path, Argument(help="The campaign's TOML file.")]
Folder = Annotated[Path, Option(help="The folder to write to.")]
OptionalFolder = Annotated[Path | None, Option(help="A folder to write the results to.")]
Tolerance = Annotated[
    float | None,
    Option(help="The relative gap that counts as optimal. Default: 1e-6, or more with launches."),
]
TimeLimit = Annotated[float | None, Option(help="Stop after this many seconds.")]
Threads = Annotated[int | None, Option(help="How many threads to use. Default: one for each core.")]
MemoryLimit = Annotated[str | None, Option(help="A size such as 8GB. Larger data is streamed.")]

_MAX_MOVES = 30  # `compare` prints this many rows of moves between actions.


def solve(
    campaign: CampaignFile,
    out: Folder,
    method: Annotated[
        Literal["auto", "pdlp", "highs", "pdlp-paper", "pdhg"], Option(help="auto is the fastest.")
    ] = "auto",
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    threads: Threads = None,
    format: Annotated[
        Literal["parquet", "csv"], Option(help="The lists' file format.")
    ] = "parquet",
    shape: Annotated[
        Literal["wide", "long"] | None,
        Option(help="The lists' layout. Default: long with a catalog."),
    ] = None,
    memory_limit: MemoryLimit = None,
    workers: Annotated[int | None, Option(help="Start this many local Dask workers.")] = None,
    scheduler: Annotated[
        str | None, Option(help="Join the Dask scheduler at this address.")
    ] = None,
    to_database: Annotated[
        str | None, Option(help="Also write the list here: a URL or ${NAME}.")
    ] = None,
    to_table: Annotated[str | None, Option(help="The database table for the list.")] = None,
    replace_table: Annotated[
        bool, Option("--replace-table", help="Replace that table's rows if it exists.")
    ] = False,
) -> int:
    """Find the most profitable list that keeps every rule."""
    if bool(to_database) != bool(to_table):
        raise InputError("--to-database and --to-table go together")
    if to_database and to_table:
        _check_table(campaign, to_database, to_table, replace_table)
    with nullcontext() if threads == 1 else precompiling_process(campaign):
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
        )
    printing.print_result(result, out)
    if to_database and to_table and result.keeps_rules and result.status == "optimal":
        result.to_database(to_database, to_table, replace_table)
        printing.say(f"The list is also in the table {to_table}.", "dim")
    elif to_table:
        printing.warn([f"the table {to_table} was not written, as the run did not end well"])
    return exit_codes.for_result(result.status, result.keeps_rules)


def _check_table(campaign: Path, database: str, table: str, replace: bool) -> None:
    """Refuse a table that cannot be written, before any time is spent on solving."""
    from earmark._campaign.keys.campaign import input_sources
    from earmark._io.databases.lineage import lineage_of
    from earmark._io.databases.writing import check_table

    sources = input_sources(earmark.Campaign.from_file(campaign))
    check_table(database, table, replace, lineage_of(sources, id=None))


def check(
    campaign: CampaignFile,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    threads: Threads = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Show how the tables match and whom each rule covers, without solving."""
    checked = earmark.check(campaign, threads=threads, memory_limit=memory_limit)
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
    earmark.export(campaign, out, portable=portable)
    printing.say(f"Written to {out}.")
    if not portable:
        printing.say("For CBC or GLPK, add --portable: they cannot be told to maximize.", "dim")


def frontier(
    campaign: CampaignFile,
    rule: Annotated[str, Option(help="The name of the rule to vary, or give_up.")],
    key: Annotated[
        str | None,
        Option(help="min, max, ratio, gap, penalty, days, ratio_within.COLUMN, at_most or cost."),
    ] = None,
    action: Annotated[str | None, Option(help="Vary the key for this action alone.")] = None,
    start: Annotated[
        str | None, Option("--from", help="The first value: a number, or a share like 20%.")
    ] = None,
    stop: Annotated[str | None, Option("--to", help="The last value.")] = None,
    points: Annotated[
        int, Option(min=2, max=1000, help="How many evenly spaced values to try.")
    ] = 20,
    values: Annotated[str | None, Option(help="Or list the values: 100,200,500.")] = None,
    out: OptionalFolder = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    threads: Threads = None,
) -> int:
    """Trace profit against one rule's bound or ratio."""
    if values and not (start or stop):
        chosen = [_parse_value(text).value for text in values.split(",")]
    elif start and stop and not values:
        chosen = _evenly_spaced(_parse_value(start), _parse_value(stop), points)
    else:
        raise InputError("give either --from and --to, or --values")
    curve = earmark.frontier(
        campaign,
        rule,
        chosen,
        key=key,
        action=action,
        tolerance=tolerance,
        time_limit=time_limit,
        threads=threads,
    )
    printing.warn(curve.warnings)
    named = curve.table.rename({"value": curve.label, "objective": curve.goal})
    printing.print_frame(named, text_columns=0)
    if out:
        curve.write(out)
    return exit_codes.for_statuses(curve.table["status"])


class _FrontierValue(NamedTuple):
    """A `_FrontierValue` is a number or a percentage at which `frontier` solves."""

    number: float
    is_share: bool

    @property
    def value(self) -> float | str:
        """Return the value as the library takes it, without the roundoff of even spacing."""
        digits = f"{self.number:.12g}"
        return f"{digits}%" if self.is_share else float(digits)


def _parse_value(text: str) -> _FrontierValue:
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        raise InputError(f"{text!r} is not a number or a share like 20%") from None
    return _FrontierValue(number, is_share=text.strip().endswith("%"))


def _evenly_spaced(first: _FrontierValue, last: _FrontierValue, points: int) -> list[float | str]:
    if first.is_share != last.is_share:
        raise InputError("--from and --to must both be numbers, or both shares")
    span = last.number - first.number
    numbers = [first.number + span * k / (points - 1) for k in range(points)]
    return [_FrontierValue(number, first.is_share).value for number in numbers]


def compare(
    campaigns: Annotated[list[Path], Argument(help="One campaign file, or several.")],
    by: Annotated[str | None, Option(help="The column for the segment-level policy.")] = None,
    out: OptionalFolder = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    threads: Threads = None,
) -> int:
    """Compare campaigns, or show what each rule of one costs."""
    comparison = earmark.compare(
        campaigns,
        by=by,
        tolerance=tolerance,
        time_limit=time_limit,
        threads=threads,
    )
    printing.warn(comparison.warnings)
    printing.print_frame(comparison.table, text_columns=2)
    moves = comparison.moves
    if (moved := moves.filter(moves["from"] != moves["to"])).height:
        printing.print_frame(moved.head(_MAX_MOVES), text_columns=3)
    if out:
        comparison.write(out)
    return exit_codes.for_statuses(comparison.table["status"])
