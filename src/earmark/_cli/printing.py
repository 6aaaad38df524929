"""What the commands print. Users' text is never read as markup or sent to the terminal raw."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from earmark._base.errors import some

if TYPE_CHECKING:
    import polars as pl

    from earmark import Estimate, Evaluation
    from earmark._report.summary import Summary

_MOST_LINES = 10


def _plain(text: str, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda c: repr(c[0])[1:-1], text), style)


def say(text: str, style: str = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(_plain(text, style), soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", stderr=True)


@contextmanager
def progress(first: str = "starting") -> Iterator[Callable[[str], None] | None]:
    """A live line on a terminal; nothing when piped."""
    console = Console(stderr=True)
    if not (console.file.isatty() and Console().file.isatty()):
        yield None
        return
    with console.status(_plain(first)) as status:
        yield lambda message: status.update(_plain(message))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False, pad_edge=False)
    for k, name in enumerate(header):
        grid.add_column(
            _plain(name), justify="left" if k < text_columns else "right", overflow="fold"
        )
    for row in rows:
        grid.add_row(*map(_plain, row))
    console = Console()
    console.print()
    console.print(grid) if console.is_terminal else Console(width=1000).print(grid)


def frame(rows: "pl.DataFrame", text_columns: int) -> None:
    from earmark._base.words import money

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return money(value)
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)

    table(rows.columns, ([cell(value) for value in row] for row in rows.rows()), text_columns)


def result(summary: "Summary", out: object) -> None:
    from earmark._report import sentences

    warn(summary["warnings"])
    say(sentences.headline(summary), "bold green" if sentences.all_well(summary) else "bold red")
    _lines(sentences.troubles(summary))
    if figures := sentences.figures(summary):
        table(["", ""], figures)
    header, who = sentences.who_gets_what(summary, 2 * _MOST_LINES)
    if who:
        table(header, who)
    if who and summary["rules"]:
        say("")
        _lines(sentences.binding(summary) or ["No rule binds."])
    say("")
    say(f"Written to {out}; open report.html there for the full picture.", "dim")


def _lines(lines: list[str]) -> None:
    for line in lines[:_MOST_LINES]:
        say(f"- {line}")
    if len(lines) > _MOST_LINES:
        say(f"- and {len(lines) - _MOST_LINES} more, in the report")


def evaluation(found: "Evaluation") -> None:
    from earmark._experiments.evaluation import lines, tables

    warn(found.warnings)
    for k, line in enumerate(lines(found)):
        say(line, "" if k else "bold")
    for section in tables(found):
        table(section.header, section.rows[: 2 * _MOST_LINES])


def estimate(found: "Estimate", out: object) -> None:
    from earmark._base.words import number

    warn(found.warnings)
    say(f"Scored {found.scores.height:,} customers from {some(found.features) or 'no features'}.")
    uplifts = {action: found.scores[f"uplift_{action}"].to_numpy() for action in found.actions}
    rows = [(action, number(u.mean(), 3), number(u.std(), 3)) for action, u in uplifts.items()]
    table(["Action", "Mean uplift", "Spread"], rows)
    say("")
    say(found.targeting)
    say(f"Written to {out}.", "dim")
