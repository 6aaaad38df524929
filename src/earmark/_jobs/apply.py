"""Deciding for new customers at a solved campaign's prices."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.forks import fork_safe
from earmark._decisions import batch
from earmark._decisions.stored import Tables
from earmark._jobs.load import load
from earmark._jobs.result import Result
from earmark._report import folder
from earmark._report.lists import Format, check_format
from earmark._tables.fingerprints import digest, paths_of
from earmark._tables.publishing import staged
from earmark._tables.write import write_frame

_RECORD = "applied.json"
_FORMAT_VERSION = 1
_LIST_FILES = [name for name in folder.LIST_FILES if not name.startswith("policy")]


@dataclass(frozen=True)
class Applied:
    """Decisions for new customers.

    Attributes:
        assignment: The list to send, shaped like the solved one.
        holdout: If the campaign has one, the new customers in it and what they would have got.
        rules: For each rule on totals, what the list `used` and its `share`: what the solved list
            used for as many customers.
        objective: The list's profit or cost.
        customers: How many were decided.
        warnings: Drift, segments never seen, and whatever was guessed.
    """

    assignment: pl.DataFrame
    holdout: pl.DataFrame | None
    rules: pl.DataFrame
    objective: float
    customers: int
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str], format: Format = "parquet") -> None:
        """Write the lists ("parquet" or "csv"), rules.csv and applied.json to the folder `out`."""
        check_format(format)
        with staged(out, [*_LIST_FILES, "rules.csv", _RECORD], _is_ours, self._inputs) as stage:
            write_frame(self.assignment, stage / f"assignment.{format}")
            if self.holdout is not None:
                write_frame(self.holdout, stage / f"holdout.{format}")
            write_frame(self.rules, stage / "rules.csv")
            record = {
                "format_version": _FORMAT_VERSION,
                "objective": self.objective,
                "customers": self.customers,
                "warnings": self.warnings,
                "files": {path.name: digest(path) for path in stage.iterdir()},
            }
            (stage / _RECORD).write_text(json.dumps(record, indent=2) + "\n")


def _is_ours(path: Path) -> bool:
    files = dict(json.loads((path.parent / _RECORD).read_bytes())).get("files", {})
    return bool(files) and (path.name == _RECORD or files.get(path.name) == digest(path))


@fork_safe
def apply(
    solved: Result | str | os.PathLike[str],
    *,
    customers: Any = None,
    scores: Any = None,
    history: Any = None,
    out: str | os.PathLike[str] | None = None,
    format: Format = "parquet",
) -> Applied:
    """Decide for new customers at a solved campaign's prices, without solving.

    Contact rules and bans hold exactly. Other rules on totals hold in expectation, for customers
    like the solved. The tables are read with the options that the campaign gave for its own.

    Args:
        solved: A `Result`, or its folder.
        customers: A table like the campaign's.
        scores: Long scores, if the campaign had them.
        history: Earlier contacts.
        out: A folder to write to.
        format: Of the list: "parquet" or "csv".
    """
    result = solved if isinstance(solved, Result) else load(solved)
    stored = result._decisions
    tables = stored.with_read_options(Tables(customers, scores, history))
    decided = batch.decide(stored, tables, result._shape)
    applied = Applied(
        assignment=decided.assignment,
        holdout=decided.holdout,
        rules=decided.rules,
        objective=decided.objective,
        customers=decided.customers,
        warnings=[*result._doubts, *decided.warnings],
        _inputs=paths_of(table.source for table in tables if table is not None),
    )
    if out is not None:
        applied.write(out, format)
    return applied
