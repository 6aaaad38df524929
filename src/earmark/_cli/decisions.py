"""The commands that take a solve's output folder."""

import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import earmark
from earmark._base.words import money
from earmark._cli import printing
from earmark._cli.reading import MAIN_FILE, Reading, table_file

Solved = Annotated[Path, Argument(help="The folder that solve wrote.")]

_MOST_ROWS = 30


def why(
    solved: Solved,
    id: Annotated[str, Argument(help="The customer's id or, without ids, row from 0.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say why one customer got, or did not get, each action."""
    found = earmark.load(solved).why(id)
    if as_json:
        print(json.dumps(found, indent=2))
        return
    given = [entry["action"] for entry in found["actions"] if entry["given"]]
    printing.say(f"Customer {found['id']} gets {', '.join(given) or 'nothing'}.", "bold")
    eligible = [entry for entry in found["actions"] if entry["profit"] is not None]
    eligible.sort(key=lambda entry: (not entry["given"], -entry["net"]))
    for entry in eligible[:_MOST_ROWS]:
        printing.say(f"- {entry['action']}: {entry['reason']}.")
    if len(eligible) > _MOST_ROWS:
        printing.say(f"- and {len(eligible) - _MOST_ROWS:,} more; --json has them all")
    if others := [entry["action"] for entry in found["actions"] if entry["profit"] is None]:
        printing.say(
            "Not eligible for "
            f"{', '.join(others) if len(others) < 9 else f'{len(others):,} others'}."
        )
    rules = list(dict.fromkeys(rule for entry in eligible for rule in entry["charges"]))[:6]
    rows = [
        [
            entry["action"],
            *map(
                money,
                [entry["profit"], *(entry["charges"].get(r, 0.0) for r in rules), entry["net"]],
            ),
        ]
        for entry in eligible[:_MOST_ROWS]
    ]
    if rows:
        printing.table(["Action", "Profit", *rules, "Net"], rows)


def apply(
    solved: Solved,
    out: Annotated[Path, Option(help="The folder to write to.")],
    customers: Annotated[Path | None, Option(help="The new customers.")] = None,
    scores: Annotated[
        Path | None, Option(help="Their long scores, if the campaign had such.")
    ] = None,
    history: Annotated[Path | None, Option(help="Their earlier contacts.")] = None,
    format: Annotated[Literal["parquet", "csv"], Option(help="Of the list.")] = "parquet",
    read: Reading = None,
) -> None:
    """Decide for new customers at the stored prices, without solving."""
    with printing.progress("deciding"):
        found = earmark.apply(
            solved,
            customers=table_file(customers, read, MAIN_FILE, "customers"),
            scores=table_file(scores, read, MAIN_FILE, "scores"),
            history=table_file(history, read, MAIN_FILE, "history"),
            out=out,
            format=format,
        )
    printing.warn(found.warnings)
    printing.say(
        f"Decided for {found.customers:,} customers; the list is worth {money(found.objective)}.",
        "bold",
    )
    totals = (
        found.rules.drop("segment", "customers")
        .group_by("rule", "action", maintain_order=True)
        .sum()
    )
    if totals.height:
        printing.say("Rules on totals hold only in expectation. Their use against their share:")
        printing.frame(totals.head(_MOST_ROWS), 2)
    printing.say(f"Written to {out}.", "dim")
