"""`earmark.check` reads a campaign without solving it, and says what it found."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from earmark._api.opening import open_campaign
from earmark._api.options import Options, as_bytes
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.keys.campaign import Campaign, as_campaign
from earmark._planning.infeasibility.units import unit_clashes
from earmark._report.content.input_summary import describe_coverage, describe_tables
from earmark._report.output import lists
from earmark._runtime.control import RunControl
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.formatting import printable
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job


@dataclass(frozen=True, repr=False)
class Checked:
    """How a campaign's tables were read.

    Attributes:
        tables: A row for each table, or for each `column` of it that is `matched_with` another:
            how many rows matched `as_written`, once `tidied`, or by a likeness that was `guessed`,
            and how many are `unmatched`.
        rules: A row for each rule, with its `name` and the `customers`, `actions` and
            `history_rows` that it covers.
        warnings: All that `solve` would say about the input.
    """

    tables: pl.DataFrame
    rules: pl.DataFrame
    warnings: list[str]

    @property
    def summary(self) -> dict[str, Any]:
        """What `earmark check --json` prints."""
        return {
            "tables": self.tables.to_dicts(),
            "rules": self.rules.to_dicts(),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        warnings = [f"warning: {warning}" for warning in self.warnings]
        lines = [*self.tables["sentence"], *self.rules["sentence"], *warnings]
        return "\n".join(map(printable, lines))


@with_warnings_issued
@fork_safe
@as_job("checking the campaign")
def check(
    campaign: Campaign | str | os.PathLike[str],
    *,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Checked:
    """Read and check all of a campaign's input, without solving it.

    Args:
        campaign: A `Campaign`, or the path of its file.
        threads: How many threads to use, as in `solve`.
        memory_limit: Data larger than this is streamed from disk, as in `solve`.
        progress: Called with a line of text at each step, in place of the progress display.

    Raises:
        InputError: The input has a fault for which `solve` would refuse it.
    """
    campaign = as_campaign(campaign)
    options = Options(threads=threads, memory_limit=as_bytes(memory_limit))
    with RunControl(None, progress) as control:
        checked = control.unless_stopped(lambda: _check(campaign, options, control))
    if checked is None:
        raise KeyboardInterrupt
    return checked


def _check(campaign: Campaign, options: Options, control: RunControl) -> Checked:
    warnings: list[str] = []
    with open_campaign(campaign, options, control, warnings) as source:
        dataset = source.dataset
        lists.check_shape(dataset, lists.default_shape(campaign))
        compiled = compile_problem(dataset)
        warnings.extend(clash.reason for clash in unit_clashes(compiled))
        return Checked(describe_tables(dataset), describe_coverage(dataset), warnings)
