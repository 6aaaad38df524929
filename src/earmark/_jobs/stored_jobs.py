"""The jobs that start from an output folder."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._decisions import batch
from earmark._decisions.stored import FOLDER, Stored, Tables
from earmark._jobs.result import Result
from earmark._report import folder
from earmark._report.lists import Format, ListOnDisk
from earmark._report.rules_table import SCHEMA
from earmark._report.summary import FORMAT_VERSION, Clash, upgraded
from earmark._rules.rule import Change
from earmark._tables.fingerprints import digest, paths_of
from earmark._tables.publishing import staged
from earmark._tables.source import as_path
from earmark._tables.write import unguard, write_frame


@fork_safe
def load(out: str | os.PathLike[str]) -> Result:
    """Open the result that a solve wrote.

    Args:
        out: Its folder, of this release or any earlier one.
    """
    path = as_path(out).absolute()
    try:
        summary = folder.read_summary(path)
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(f"{out} was written by a later Earmark; upgrade to read it")
        summary, rules = upgraded(summary), pl.DataFrame(schema=SCHEMA)
        lists: dict[str, Any] = {}
        for file in (path / name for name in folder.LIST_FILES):
            if file.exists() and file.name in summary.get("files", folder.OUTPUTS):
                lists[file.stem] = ListOnDisk(file, summary["shape"] or "wide")
        if summary["assignment"]:
            text = pl.read_csv(path / "rules.csv", infer_schema=False, glob=False).select(
                unguard(pl.all())
            )
            rules = pl.concat(
                [rules, text.cast({name: SCHEMA[name] for name in text.columns})], how="diagonal"
            )
        stored = Stored.read(path, rules) if FOLDER in summary.get("files", ()) else None
        clashes = [
            Clash(own["rules"], own["reason"], own["remedy"], [Change(**c) for c in own["changes"]])
            for own in summary["clashes"]
        ]
        page = (path / "report.html").read_text(encoding="utf-8")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        reason = (
            f"{Path(error.filename).name} is missing"
            if isinstance(error, FileNotFoundError)
            else error
        )
        raise InputError(f"{out} is not a whole folder that `solve` wrote: {reason}") from None
    return Result(summary, rules, clashes, lists, page, _stored=stored)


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
        if format not in ("parquet", "csv"):
            raise InputError(f'`format` is "parquet" or "csv", not {format!r}')
        names = [name for name in folder.LIST_FILES if not name.startswith("policy")]
        with staged(out, [*names, "rules.csv", "applied.json"], _is_ours, self._inputs) as stage:
            for name, frame in (("assignment", self.assignment), ("holdout", self.holdout)):
                if frame is not None:
                    write_frame(frame, stage / f"{name}.{format}")
            write_frame(self.rules, stage / "rules.csv")
            record = {"format_version": 1, "objective": self.objective, "customers": self.customers}
            files = {path.name: digest(path) for path in stage.iterdir()}
            record |= {"warnings": self.warnings, "files": files}  # type: ignore[dict-item]
            (stage / "applied.json").write_text(json.dumps(record, indent=2) + "\n")


def _is_ours(path: Path) -> bool:
    files = dict(json.loads((path.parent / "applied.json").read_bytes())).get("files", {})
    return bool(files) and (path.name == "applied.json" or files.get(path.name) == digest(path))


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
