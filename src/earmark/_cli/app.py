"""The `earmark` command."""

import io
import signal
import sys
from typing import Annotated

import typer

import earmark
from earmark._cli import (
    campaigns,
    decisions,
    demo,
    exit_codes,
    experiments,
    logs,
    printing,
    process,
    warm_up,
)

app = typer.Typer(
    help="Decide which customer gets which marketing action, within your rules, with proof.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    campaigns.solve,
    campaigns.check,
    demo.demo,
    decisions.why,
    decisions.apply,
    experiments.estimate,
    experiments.score,
    experiments.evaluate,
    campaigns.frontier,
    campaigns.compare,
    campaigns.export,
    warm_up.warm_up,
):
    app.command()(exit_codes.with_exit_codes(logs.with_log_flags(command)))


def _show_version(asked: bool) -> None:
    if asked:
        printing.say(f"earmark {earmark.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    process.configure()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with process.exiting_quickly(immediate_code=exit_codes.STOPPED):
        app(prog_name="earmark")
