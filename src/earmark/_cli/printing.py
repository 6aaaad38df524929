"""What the commands print. Users' text is never read as markup or sent to the terminal raw."""

from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from earmark._runtime.formatting import money, number, printable, short_list

if TYPE_CHECKING:
    import polars as pl

    from earmark import Estimate, Evaluation, Result

_MAX_LINES = 10
_MAX_ROWS = 20
_MAX_ACTIONS = 10
_PIPED_WIDTH = 1000  # Piped tables are this wide, so that no cell is folded.


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def say(text: str, style: str = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(_plain(text, style), soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", stderr=True)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: Container[int] = (0,)
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False, pad_edge=False)
    for k, name in enumerate(header):
        justify: JustifyMethod = "left" if k in text_columns else "right"
        table.add_column(_plain(name), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    console = Console()
    console.print()
    if not console.is_terminal:
        console = Console(width=_PIPED_WIDTH)
    console.print(table)


def print_frame(rows: "pl.DataFrame", text_columns: int) -> None:
    """Print a frame as a table. Its first `text_columns` columns are aligned to the left."""

    def format_cell(value: Any) -> str:
        if isinstance(value, float):
            return money(value)
        if type(value) is int:
            return f"{value:,}"
        return "" if value is None else str(value)

    cells = [[format_cell(value) for value in row] for row in rows.rows()]
    print_table(rows.columns, cells, range(text_columns))


def print_result(solved: "Result", out: Path) -> None:
    from earmark._io.files.publishing import PREVIOUS
    from earmark._report.output.folder import SUMMARY
    from earmark._report.rendering import key_figures, sentences, tables

    summary = solved.summary
    warn(summary["warnings"])
    say(sentences.headline(summary), "bold green" if sentences.is_optimal(summary) else "bold red")
    _print_bullets([*sentences.problems(summary), *sentences.caveats(summary)])
    if figures := key_figures.key_figures(summary) or key_figures.proof_figures(summary):
        print_table(["", "", ""], figures, text_columns=(0, 2))
    if summary["assignment"] and summary["rules"]:
        say("")
        costliest = sentences.costliest_rules(summary)
        _print_bullets(costliest or ["No single rule holds the list back."])
    if proof := key_figures.proof_line(summary):
        say("")
        say(proof)
    for shown in (
        tables.overview(summary, solved._actions, _MAX_ACTIONS),
        tables.launches(summary, _MAX_ACTIONS),
    ):
        if shown.rows:
            print_table(shown.header, shown.rows)
    say("")
    say(f"Written to {out}; open report.html there for the full picture.", "dim")
    if not solved.keeps_rules and (out / PREVIOUS / SUMMARY).exists():
        say(f"An earlier run's list and prices are kept in {out / PREVIOUS}.", "dim")


def _print_bullets(lines: list[str]) -> None:
    for line in lines[:_MAX_LINES]:
        say(f"- {line}")
    if len(lines) > _MAX_LINES:
        say(f"- and {len(lines) - _MAX_LINES} more, in the report")


def print_evaluation(measured: "Evaluation") -> None:
    from earmark._uplift.measuring.rendering import summary_lines, summary_tables

    warn(measured.warnings)
    headline, *details = summary_lines(measured.summary)
    say(headline, "bold")
    for line in details:
        say(line)
    for section in summary_tables(measured.summary):
        print_table(section.header, section.rows[:_MAX_ROWS])


def print_estimate(scored: "Estimate", out: object) -> None:
    warn(scored.warnings)
    features = short_list(scored.features) or "no features"
    say(f"Scored {scored.scores.height:,} customers from {features}.")
    rows = []
    for action in scored.actions:
        uplift = scored.scores[f"uplift_{action}"].to_numpy()
        rows.append((action, number(uplift.mean(), 3), number(uplift.std(), 3)))
    print_table(["Action", "Mean uplift", "Spread"], rows)
    say("")
    say(scored.targeting)
    say(f"Written to {out}.", "dim")
