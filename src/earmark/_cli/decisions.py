"""The commands that take a solve's output folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

import earmark
from earmark._cli import printing
from earmark._cli.file_options import MAIN_FILE, ReadSettings, table_file
from earmark._runtime.formatting import money, short_list

if TYPE_CHECKING:
    from earmark._serving.why.reasons import ActionExplanation

Solved = Annotated[Path, Argument(help="The folder that solve wrote.")]

_MAX_ROWS = 30
_MAX_NAMED_ACTIONS = 8
_MAX_RULE_COLUMNS = 6


def why(
    solved: Annotated[Path, Argument(help="The folder that solve or apply wrote.")],
    id: Annotated[str, Argument(help="The customer's id or, without ids, row from 0.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say why one customer got, or did not get, each action."""
    from earmark._api.load import read_folder

    explanation = read_folder(solved).why(id)
    if as_json:
        print(json.dumps(explanation, indent=2))
        return
    actions: list[ActionExplanation] = explanation["actions"]
    given = [entry["action"] for entry in actions if entry["given"]]
    printing.say(f"Customer {explanation['id']} gets {', '.join(given) or 'nothing'}.", "bold")

    eligible = [entry for entry in actions if entry["net"] is not None]
    eligible.sort(key=lambda entry: (entry["given"], entry["net"]), reverse=True)
    for entry in eligible[:_MAX_ROWS]:
        printing.say(f"- {entry['action']}: {entry['reason']}.")
    if len(eligible) > _MAX_ROWS:
        printing.say(f"- and {len(eligible) - _MAX_ROWS:,} more; --json has them all")

    ineligible = [entry["action"] for entry in actions if entry["net"] is None]
    if len(ineligible) > _MAX_NAMED_ACTIONS:
        printing.say(f"Not eligible for {len(ineligible):,} others.")
    elif ineligible:
        printing.say(f"Not eligible for {', '.join(ineligible)}.")
    if eligible:
        _print_charges(eligible)


def _print_charges(eligible: "list[ActionExplanation]") -> None:
    charging_rules = dict.fromkeys(rule for entry in eligible for rule in entry["charges"])
    rules = list(charging_rules)[:_MAX_RULE_COLUMNS]
    rows = []
    for entry in eligible[:_MAX_ROWS]:
        amounts = [entry["profit"], *map(entry["charges"].get, rules), entry["net"]]
        rows.append([entry["action"], *(money(amount or 0.0) for amount in amounts)])
    printing.print_table(["Action", "Profit", *rules, "Net"], rows)


def apply(
    solved: Solved,
    out: Annotated[Path, Option(help="The folder to write to.")],
    customers: Annotated[Path | None, Option(help="The new customers.")] = None,
    scores: Annotated[
        Path | None, Option(help="Their long scores, if the campaign had such.")
    ] = None,
    history: Annotated[Path | None, Option(help="Their earlier contacts.")] = None,
    format: Annotated[
        Literal["parquet", "csv"], Option(help="The list's file format.")
    ] = "parquet",
    live: Annotated[
        str | None,
        Option(help="Share the limits with other runs through this state: a file or a URL."),
    ] = None,
    arrivals: Annotated[int | None, Option(help="With --live: customers expected in all.")] = None,
    read: ReadSettings = None,
) -> None:
    """Decide for new customers at the stored prices, within the hard maxima."""
    applied = earmark.apply(
        solved,
        customers=table_file(customers, read, MAIN_FILE, "customers"),
        scores=table_file(scores, read, MAIN_FILE, "scores"),
        history=table_file(history, read, MAIN_FILE, "history"),
        out=out,
        format=format,
        live=live,
        arrivals=arrivals,
    )
    printing.warn(applied.warnings)
    objective = money(applied.objective)
    printing.say(
        f"Decided for {applied.customers:,} customers; the list is worth {objective}.", "bold"
    )
    totals = (
        applied.rules.drop("segment", "customers")
        .group_by("rule", "action", maintain_order=True)
        .sum()
    )
    if totals.height:
        printing.say(_describe_guarantees(applied))
        printing.say("The rules' use against the solved list's, for as many customers:")
        printing.print_frame(totals.head(_MAX_ROWS), text_columns=2)
    printing.say(f"Written to {out}.", "dim")


def _describe_guarantees(applied: "earmark.Applied") -> str:
    sentences = ["No hard maximum is passed."]
    if applied.limited_by:
        sentences.append(f"Contacts were given up to keep {_quoted(applied.limited_by)}.")
    if applied.not_promised:
        rules = _quoted(applied.not_promised)
        sentences.append(f"A minimum or a similarity is steered toward, and not promised: {rules}.")
    return " ".join(sentences)


def _quoted(rules: Sequence[str]) -> str:
    return short_list(f"`{rule}`" for rule in rules)
