"""What `solve` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._report import folder, sentences
from earmark._report.findings import Figures
from earmark._report.lists import Format, ListOnDisk
from earmark._report.rules_table import SCHEMA
from earmark._report.summary import Clash, Summary
from earmark._tables.warehouses import write_table


@dataclass(frozen=True, repr=False)
class Result:
    """A solved campaign.

    Attributes:
        summary: The content of summary.json.
        rules: The content of rules.csv.
        clashes: If it is infeasible, the rules that cannot hold together.
    """

    summary: Summary
    rules: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=SCHEMA))
    clashes: list[Clash] = field(default_factory=list)
    _lists: dict[str, pl.DataFrame | ListOnDisk] = field(default_factory=dict)
    _figures: Figures = field(default_factory=Figures)
    _inputs: Sequence[Path] = ()

    @property
    def status(self) -> str:
        """One of "optimal", "infeasible" and "stopped"."""
        return self.summary["status"]

    @property
    def keeps_rules(self) -> bool:
        """Whether there is an assignment, and it keeps every hard rule."""
        return bool(self.summary["assignment"] and self.summary["assignment"]["keeps_rules"])

    @property
    def objective(self) -> float | None:
        """The policy's profit or cost."""
        return self.summary["objective"]

    @property
    def bound(self) -> float | None:
        """No policy that keeps the rules does better than this."""
        return self.summary["bound"]

    @property
    def gap(self) -> float | None:
        """The distance from `objective` to `bound`, relative to the larger."""
        return self.summary["gap"]

    @property
    def warnings(self) -> list[str]:
        """Whatever was guessed, skipped or ignored that could change the answer."""
        return list(self.summary["warnings"])

    @property
    def assignment(self) -> pl.DataFrame | None:
        """The list to send: the id and 0 or 1 for each action or, if long, one row per contact."""
        return self._list("assignment")

    @property
    def policy(self) -> pl.DataFrame | None:
        """Like `assignment`, with probabilities."""
        return self._list("policy")

    @fork_safe
    def write(self, out: str | os.PathLike[str], format: Format = "parquet") -> None:
        """Write the lists, rules.csv, report.html and summary.json: all of them, or none.

        Args:
            out: A folder. Only what an earlier run wrote there is replaced.
            format: Of the two lists: "parquet" or "csv".
        """
        if format not in ("parquet", "csv"):
            raise InputError(f'`format` is "parquet" or "csv", not {format!r}')
        with folder.replacing(out, self._inputs) as stage:
            folder.write_lists(self._lists, stage, format)
            folder.write_rest(self.summary.copy(), self.rules, self._figures, stage)

    @fork_safe
    def to_database(self, database: str, table: str, replace: bool = False) -> None:
        """Write the assignment to a table, in one transaction. It needs `earmark[database]`.

        Args:
            database: A SQLAlchemy URL. `${NAME}` stands for that environment variable.
            table: Its name, or "schema.name".
            replace: Whether a table of that name may be replaced.
        """
        if not self.keeps_rules or (assignment := self.assignment) is None:
            raise InputError(f"there is no list that keeps the rules, so {table!r} was not written")
        write_table(assignment, database, table, replace)

    def __repr__(self) -> str:
        return sentences.as_text(self.summary)

    def _repr_html_(self) -> str:
        from earmark._report.page import render_card

        return render_card(self.summary)

    def _list(self, name: str) -> pl.DataFrame | None:
        found = self._lists.get(name)
        return _gathered(found) if isinstance(found, ListOnDisk) else found


@fork_safe
def _gathered(found: ListOnDisk) -> pl.DataFrame:
    return pl.concat(found.parts(), how="vertical_relaxed")
