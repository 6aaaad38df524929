"""Apply a stored policy to a table of new customers, and write the folder that records it."""

import json
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from earmark._io.files.fingerprints import InputWatcher, digest, paths_of
from earmark._io.files.publishing import staged
from earmark._io.formats.write import write_frame
from earmark._io.tables.source import underlying_source
from earmark._report.content.list_summary import action_counts
from earmark._report.content.scores_summary import update_for_new_scores
from earmark._report.output import folder
from earmark._report.output.lists import FileFormat
from earmark._report.output.manifest import DECISIONS, manifest_keys
from earmark._report.summary import DecisionMode, Summary
from earmark._runtime.progress import report_step
from earmark._serving.batch import deciding
from earmark._serving.batch.within_maxima import list_within_maxima, not_promised
from earmark._serving.choice.reading import open_priced_dataset
from earmark._serving.decider import Decider
from earmark._serving.holdout.counterfactual import with_holdout_tables
from earmark._serving.live.tables import list_through_state
from earmark._serving.loading import APPLIED, APPLIED_VERSION
from earmark._serving.migrations.output_folders import upgrade_summary
from earmark._serving.policy.capture import capture_applied_policy
from earmark._serving.policy.stored_policy import (
    RULES_TABLE,
    CustomerTables,
    StoredPolicy,
    require_history,
)

# An applied list's summary takes these keys from the solve's.
_KEYS_FROM_SOLVE = ("method", "tolerance", "status", "sense", "shape")
# An applied folder copies the content of these files of the solve's folder `decisions`.
_FILES_FROM_SOLVE = ("prices.json", "catalog.parquet", "groups.parquet", "locks.parquet")
_LIST_FILES = [name for name in folder.LIST_FILES if name.startswith(("assignment", "holdout"))]
_OUTPUTS = (*_LIST_FILES, folder.RULES, DECISIONS, APPLIED)


@dataclass(frozen=True)
class AppliedBatch:
    """An `AppliedBatch` is the list for new customers, with what `why` and `evaluate` need."""

    lists: dict[str, pl.DataFrame]  # "assignment", and "holdout" if the campaign has one
    rules: pl.DataFrame  # what the list uses of each rule on totals
    objective: float  # the list's profit or cost
    customers: int
    summary: Summary
    stored: StoredPolicy  # the solve's prices, with these customers in place of the solved ones
    limited_by: list[str]  # the rules whose maxima made the list give up contacts
    not_promised: list[str]  # the hard rules that the list may miss, such as those with a minimum
    input_paths: list[Path]  # the paths of the tables that are files
    copied_paths: list[Path]  # the solve's files whose content `stored` holds


def apply_policy(
    decider: Decider,
    solve_summary: Summary,
    tables: CustomerTables,
    live_state: str | os.PathLike[str] | None,
    arrivals: int | None,
) -> AppliedBatch:
    """Make a list for the customers in `tables` that keeps every hard maximum.

    With a `live_state`, the customers are decided one by one and recorded in that state.
    """
    stored = decider.stored
    # Without a state, the batch's history also counts toward the rules on totals.
    require_history(decider.expects_history if live_state else stored.had_history, tables.history)
    tables = stored.with_read_options(tables)
    if live_state is None:
        make_list = partial(list_within_maxima, decider.bounds)
        return _apply(decider, solve_summary, tables, make_list, "at stored prices")
    with closing(decider.open_session(live_state, arrivals)) as session:
        return _apply(decider, solve_summary, tables, partial(list_through_state, session), "live")


def _apply(
    decider: Decider,
    solve_summary: Summary,
    tables: CustomerTables,
    make_list: deciding.ListMaker,
    how: DecisionMode,
) -> AppliedBatch:
    stored = decider.stored
    warnings = list(decider.warnings)
    fingerprints = InputWatcher(map(underlying_source, tables))
    with open_priced_dataset(
        stored, tables, with_holdout=True, warnings=warnings, recount=how != "live"
    ) as dataset:
        report_step(f"deciding for {dataset.customer_count:,} customers")
        decided = deciding.decide_batch(stored, dataset, make_list, decider.shape, warnings)
        listed = decided.batch_list
        sources = {
            key: underlying_source(getattr(dataset.campaign, key)) for key in CustomerTables._fields
        }
        applied = capture_applied_policy(
            listed.stored, listed.dataset, listed.choices, fingerprints.fingerprints(sources)
        )
        lists = {"assignment": decided.assignment}
        if decided.holdout is not None:
            lists["holdout"] = decided.holdout
            applied = with_holdout_tables(applied, listed.dataset, listed.choices)
        summary = _summarize(solve_summary, listed, how, warnings)
    return AppliedBatch(
        lists=lists,
        rules=decided.rules,
        objective=dataset.as_objective(listed.audit.profit),
        customers=dataset.customer_count,
        summary=summary,
        stored=applied,
        limited_by=list(listed.limited_by),
        not_promised=list(not_promised(stored.prices.rules, decider.bounds)),
        input_paths=paths_of(table.source for table in tables if table is not None),
        copied_paths=_copied_paths(stored),
    )


def _copied_paths(stored: StoredPolicy) -> list[Path]:
    if stored.folder is None:
        return []
    return [stored.folder / DECISIONS / name for name in _FILES_FROM_SOLVE]


def _summarize(
    solved: Summary, listed: deciding.BatchList, how: DecisionMode, warnings: list[str]
) -> Summary:
    dataset = listed.dataset
    objective = dataset.as_objective(listed.audit.profit)
    counts = action_counts(dataset.actions, listed.audit).tolist()
    return upgrade_summary(
        {key: solved[key] for key in _KEYS_FROM_SOLVE}  # type: ignore[literal-required]
        | {
            "applied": how,
            "scores": update_for_new_scores(solved["scores"], dataset),
            "objective": objective,
            "customers": dataset.customer_count,
            "warnings": warnings,
            "rules": [],
            "assignment": {
                "objective": objective,
                "actions": dict(zip(dataset.actions.names, counts, strict=True)),
                "no_action": dataset.customer_count - round(listed.audit.reached),
                "broken_rules": [],
                "missed_rules": [],
            },
        }
    )


def write_applied(
    applied: AppliedBatch,
    out: str | os.PathLike[str],
    format: FileFormat,
    solve_inputs: Sequence[Path],
) -> None:
    """Write all files of an applied folder, or none.

    The folder holds labels and locks from `solve_inputs`, so it gets no wider permissions than they
    have.
    """
    sources = [*solve_inputs, *applied.copied_paths]
    with staged(
        out, _OUTPUTS, _was_written_by_apply, applied.input_paths, earlier_outputs=sources
    ) as stage:
        for name, frame in applied.lists.items():
            write_frame(frame, stage / f"{name}.{format}")
        write_frame(applied.rules, stage / folder.RULES)
        applied.stored.with_table(RULES_TABLE, applied.rules).write(stage)
        record = {
            "format_version": APPLIED_VERSION,
            "objective": applied.objective,
            "customers": applied.customers,
            "warnings": applied.summary["warnings"],
            "summary": applied.summary,
        }
        record |= manifest_keys(record, stage)
        (stage / APPLIED).write_text(json.dumps(record, indent=2) + "\n")


def _was_written_by_apply(path: Path) -> bool:
    """Tell whether an earlier `apply` wrote this file, which may then be replaced."""
    files = dict(json.loads((path.parent / APPLIED).read_bytes())).get("files", {})
    return bool(files) and (path.name == APPLIED or files.get(path.name) == digest(path))
