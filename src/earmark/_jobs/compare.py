"""Campaigns side by side, or one campaign beside looser and coarser versions of itself."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.control import HALT, Control
from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._campaign.compile import compile_problem
from earmark._campaign.layout import segment_columns
from earmark._campaign.model import Campaign, as_campaign, input_files
from earmark._jobs.opening import opened
from earmark._jobs.optimum import Optimum, find_optimum
from earmark._jobs.options import TOLERANCE, Options
from earmark._jobs.solve import solve
from earmark._report.result import Result
from earmark._tables.labels import as_text
from earmark._tables.write import staged, write_frame

Given = Campaign | str | os.PathLike[str]

_MOVES = {"campaign": pl.String, "from": pl.String, "to": pl.String, "customers": pl.Int64}
_NOTHING, _ABSENT = "(nothing)", "(not listed)"


@dataclass(frozen=True)
class Comparison:
    """`table` has a row per campaign; `moves` counts customers by first and other assignment."""

    table: pl.DataFrame
    moves: pl.DataFrame
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write comparison.csv, and moves.csv if campaigns were compared."""
        with staged(Path(out), ("moves.csv", "comparison.csv"), self._inputs) as stage:
            write_frame(self.table, stage / "comparison.csv")
            if self.moves.height:
                write_frame(self.moves, stage / "moves.csv")

    def _repr_html_(self) -> str:
        return self.table._repr_html_() + (self.moves._repr_html_() if self.moves.height else "")


@fork_safe
def compare(
    campaigns: Given | Sequence[Given] | Mapping[str, Given],
    *,
    by: str | None = None,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Several campaigns against the first; or one without each rule, without any, and by segment.

    `by` is the column for the segment-level policy: by default the rules' finest.
    """
    options = Options(tolerance=tolerance, time_limit=time_limit, threads=threads)
    named, control = _named(campaigns), Control(time_limit, progress)
    inputs = [path for campaign in named.values() for path in input_files(campaign)]
    warnings: list[str] = []
    rows: list[dict[str, Any]] = []
    moves = [pl.DataFrame(schema=_MOVES)]
    try:
        if len(named) == 1:
            for name, optimum in _variants(
                next(iter(named.values())), by, options, control, warnings
            ):
                objective = optimum.objective if optimum.status == "optimal" else None
                rows.append({"campaign": name, "status": optimum.status, "objective": objective})
                control.check_halted()
        elif by:
            raise InputError("`by` applies to a single campaign")
        first = None
        for name, campaign in named.items() if len(named) > 1 else ():
            control.say(f"solving {name}")
            result = solve(
                campaign, tolerance=tolerance, time_limit=control.seconds_left, threads=threads
            )
            rows.append(_row(name, result))
            warnings += result.warnings
            if result.summary["stopped_by"] == "interrupt":
                break
            first = first or result
            if (
                result is not first
                and first.assignment is not None
                and result.assignment is not None
            ):
                moves.append(_moves(name, first.assignment, result.assignment))
    except HALT:
        rows.append({"campaign": "(the rest)", "status": "stopped", "objective": None})
    table = pl.DataFrame(rows, schema_overrides={"objective": pl.Float64}, infer_schema_length=None)
    change = pl.col("objective") - pl.col("objective").first()
    is_noise = change.abs() <= tolerance * pl.col("objective").first().abs()
    table.insert_column(3, pl.when(is_noise).then(0.0).otherwise(change).alias("change"))
    return Comparison(table, pl.concat(moves), list(dict.fromkeys(warnings)), inputs)


def _named(campaigns: Given | Sequence[Given] | Mapping[str, Given]) -> dict[str, Campaign]:
    if isinstance(campaigns, Campaign | str | os.PathLike):
        campaigns = [campaigns]
    if not campaigns:
        raise InputError("give at least one campaign")
    if not isinstance(campaigns, Mapping):
        names = [
            f"campaign {k + 1}" if isinstance(c, Campaign) else str(c)
            for k, c in enumerate(campaigns)
        ]
        names = [f"{name} ({k + 1})" if name in names[:k] else name for k, name in enumerate(names)]
        campaigns = dict(zip(names, campaigns, strict=True))
    return {name: as_campaign(campaign) for name, campaign in campaigns.items()}


def _variants(
    campaign: Campaign, by: str | None, options: Options, control: Control, warnings: list[str]
) -> Iterator[tuple[str, Optimum]]:
    rules = campaign.rules
    acting = [name for name, rule in rules.items() if not rule.report_only]
    subsets = {"as given": list(rules)}
    subsets |= {f"without {name}": [other for other in rules if other != name] for name in acting}
    subsets |= {"without any rule": []} if len(acting) > 1 else {}
    with opened(campaign, options, control, warnings) as source:
        for name, kept in subsets.items():
            control.topic = f"{name}: "
            dataset = source.dataset.revised(campaign.with_rules({k: rules[k] for k in kept}))
            yield name, find_optimum(compile_problem(dataset), "auto", options.tolerance, control)
        labels = source.dataset.cells.labels
        columns = [column for rule in rules.values() for column in segment_columns(rule)]
    if campaign.personalize_by and not by:
        name = "customer by customer"
    elif by := by or max(columns, key=lambda column: labels[column].n_unique(), default=None):
        name = f"one policy per {by}"
    else:
        return
    control.topic = f"{name}: "
    with opened(campaign.replace(personalize_by=by), options, control, warnings) as source:
        yield (
            name,
            find_optimum(compile_problem(source.dataset), "auto", options.tolerance, control),
        )


def _row(name: str, result: Result) -> dict[str, Any]:
    row = {"campaign": name, "status": result.status, "objective": result.objective}
    if assignment := result.summary["assignment"]:
        row |= {"list_objective": assignment["objective"], "keeps_rules": assignment["keeps_rules"]}
        row |= {f"count_{action}": count for action, count in assignment["actions"].items()}
    return row


def _moves(name: str, first: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    def choices(assignment: pl.DataFrame, alias: str) -> pl.DataFrame:
        given = [
            pl.when(assignment[a] == 1).then(pl.lit(a)) for a in sorted(assignment.columns[1:])
        ]
        choice = pl.concat_str(given, separator="+", ignore_nulls=True).replace("", _NOTHING)
        return pl.select(as_text(assignment[:, 0], "the ids").alias("id"), choice.alias(alias))

    both = choices(first, "from").join(choices(other, "to"), on="id", how="full")
    counts = both.fill_null(_ABSENT).group_by("from", "to").len("customers")
    ordered = counts.sort("customers", "from", "to", descending=[True, False, False])
    return ordered.select(pl.lit(name).alias("campaign"), pl.all()).cast(pl.Schema(_MOVES))
