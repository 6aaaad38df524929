"""Campaigns side by side, or one campaign beside looser and coarser versions of itself."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from earmark._base.control import Control
from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._base.tolerances import OPTIMAL
from earmark._campaign.compile import compile_problem
from earmark._campaign.dataset import within_units
from earmark._campaign.model import Campaign, as_campaign, input_sources
from earmark._jobs.opening import opened
from earmark._jobs.optimum import Optimum, find_optimum
from earmark._jobs.options import Options
from earmark._jobs.result import Result
from earmark._jobs.solve import run_solve
from earmark._tables.fingerprints import paths_of
from earmark._tables.identity import LabelIndex, Spelling, stated_spelling
from earmark._tables.labels import as_text
from earmark._tables.publishing import staged, starts_with
from earmark._tables.write import write_frame

Given = Campaign | str | os.PathLike[str]

_MOVES = {"campaign": pl.String, "from": pl.String, "to": pl.String, "customers": pl.Int64}
_IS_OURS = starts_with(b"campaign,status,objective,change", b"campaign,from,to,customers\n")
_MOST_COUNTS = 250
_NOTHING, _ABSENT = "(nothing)", "(not listed)"


@dataclass(frozen=True)
class Comparison:
    """Campaigns side by side.

    Attributes:
        table: A row per campaign.
        moves: Counts of customers, by what the first and each other campaign give them.
        warnings: About the inputs.
    """

    table: pl.DataFrame
    moves: pl.DataFrame
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write comparison.csv, and moves.csv if campaigns were compared.

        Args:
            out: A folder.
        """
        with staged(out, ("moves.csv", "comparison.csv"), _IS_OURS, self._inputs) as stage:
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
    tolerance: float = OPTIMAL,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Several campaigns against the first; or one without each rule, without any, and by segment.

    Args:
        campaigns: One or several, as objects or paths. A dict names them.
        by: The column for the segment-level policy: by default the rules' finest.
        tolerance: As in `solve`, like the next three.
        time_limit: For all solves together.
        threads: How many.
        progress: Called with a line of text at each step.
    """
    options = Options(tolerance=tolerance, time_limit=time_limit, threads=threads)
    named, control = _named(campaigns), Control(time_limit, progress)
    inputs = [path for campaign in named.values() for path in paths_of(input_sources(campaign))]
    if by and len(named) > 1:
        raise InputError("`by` applies to a single campaign")
    warnings: list[str] = []
    rows: list[dict[str, Any]] = []
    moves = [pl.DataFrame(schema=_MOVES)]

    def variants() -> bool:
        for name, optimum in _variants(next(iter(named.values())), by, options, control, warnings):
            objective = optimum.objective if optimum.status == "optimal" else None
            rows.append({"campaign": name, "status": optimum.status, "objective": objective})
            control.check()
        return True

    def side_by_side() -> bool:
        first = None
        for name, campaign in named.items():
            control.check()
            with control.about(name):
                result, ids = run_solve(
                    campaign, None, options.replace(shape="long"), control, with_ids=True
                )
            rows.append(_row(name, result))
            warnings.extend(result.warnings)
            own = (
                None
                if result.assignment is None or ids is None
                else _choices(campaign, ids, result.assignment)
            )
            if len(rows) == 1:
                first = own
            elif first is not None and own is not None:
                moves.append(_moves(name, first, own, warnings))
        return True

    with control:
        if not control.attempt(variants if len(named) == 1 else side_by_side):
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
    acting = [name for name, rule in rules.items() if rule.role != "report only"]
    subsets = {"as given": list(rules)}
    subsets |= {f"without {name}": [other for other in rules if other != name] for name in acting}
    subsets |= {"without any rule": []} if len(acting) > 1 else {}
    with opened(campaign, options, control, warnings) as source:
        dataset = source.dataset
        planned = any(within_units(dataset.constraints))
        if by and planned:
            raise InputError(
                "`by` gives whole segments one policy, which contact rules do not allow"
            )
        for name, kept in subsets.items():
            with control.about(name):
                revised = dataset.revised(campaign.with_rules({k: rules[k] for k in kept}))
                yield (
                    name,
                    find_optimum(compile_problem(revised), "auto", options.tolerance, control),
                )
        columns = [
            c
            for own in dataset.constraints
            if own.segments is not None
            for c in own.segments.labels
        ]
    finest = max(columns, key=lambda column: column.n_unique(), default=None)
    if campaign.personalize_by and not by:
        name = "customer by customer"
    elif by := by or (None if finest is None or planned else finest.name):
        name = f"one policy per {by}"
    else:
        return
    with (
        control.about(name),
        opened(campaign.replace(personalize_by=by), options, control, warnings) as source,
    ):
        yield (
            name,
            find_optimum(compile_problem(source.dataset), "auto", options.tolerance, control),
        )


def _row(name: str, result: Result) -> dict[str, Any]:
    row: dict[str, Any] = {"campaign": name, "status": result.status, "objective": result.objective}
    if assignment := result.summary["assignment"]:
        row |= {"list_objective": assignment["objective"], "keeps_rules": assignment["keeps_rules"]}
        counts = assignment["actions"]
        if len(counts) > _MOST_COUNTS:
            counts = next(iter(assignment["by_catalog"].values()), {"all": sum(counts.values())})
        row |= {f"count_{action}": count for action, count in counts.items()}
    return row


class _Choices(NamedTuple):
    frame: pl.DataFrame  # each customer's `id` and, as one text, `choice` of actions
    spelling: Spelling
    numeric: bool  # whether the ids were stored as numbers


def _choices(campaign: Campaign, ids: pl.Series, long: pl.DataFrame) -> _Choices:
    given = pl.DataFrame(
        {"id": as_text(long[:, 0], "the ids"), "choice": long[:, 1].cast(pl.String)}
    )
    joined = given.group_by("id").agg(pl.col("choice").sort().str.join("+"))
    everyone = as_text(ids, "the ids").to_frame("id").join(joined, on="id", how="left")
    spelling = stated_spelling(ids.name, campaign.spelling, identifies=True)
    return _Choices(everyone.fill_null(_NOTHING), spelling, ids.dtype.is_numeric())


def _moves(name: str, first: _Choices, other: _Choices, warnings: list[str]) -> pl.DataFrame:
    index = LabelIndex(first.frame["id"], first.spelling, first.numeric)
    place = f"the ids of {name}"
    found = index.find_one_to_one(other.frame["id"], place, other.numeric)
    warnings.extend(found.matches.warnings(place, first.spelling))
    respelt = other.frame.with_columns(id=index.at(found.position).fill_null(other.frame["id"]))
    both = first.frame.rename({"choice": "from"}).join(
        respelt.rename({"choice": "to"}), on="id", how="full"
    )
    counts = both.fill_null(_ABSENT).group_by("from", "to").len("customers")
    ordered = counts.sort("customers", "from", "to", descending=[True, False, False])
    return ordered.select(pl.lit(name).alias("campaign"), pl.all()).cast(pl.Schema(_MOVES))
