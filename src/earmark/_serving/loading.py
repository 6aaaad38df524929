"""Read back a folder that `solve` or `apply` wrote, checking each file against its digest."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import polars as pl

from earmark._campaign.rules.stored.prices import USAGE_SCHEMA
from earmark._io.formats.write import unescape_formulas
from earmark._io.tables.source import as_path
from earmark._planning.lp.optimum import Status
from earmark._report.content.rules_table import SCHEMA, read_rules
from earmark._report.output import folder
from earmark._report.output.list_files import ListOnDisk
from earmark._report.output.lists import ListShape
from earmark._report.output.manifest import (
    DECISIONS,
    Manifest,
    damaged_file_error,
    naming_read_errors,
)
from earmark._report.summary import FORMAT_VERSION, Summary
from earmark._runtime.errors import InputError
from earmark._serving.migrations.decisions import refuse_applied_format_1
from earmark._serving.migrations.output_folders import read_manifest, upgrade_summary
from earmark._serving.policy.stored_policy import RULES_TABLE, StoredPolicy

APPLIED = "applied.json"
APPLIED_VERSION = 2


@dataclass(frozen=True)
class LoadedFolder:
    """A `LoadedFolder` is the content of an output folder. Its lists stay on disk until needed."""

    summary: Summary
    rules: pl.DataFrame
    lists: dict[str, ListOnDisk]  # by name, such as "assignment"
    stored: StoredPolicy | None
    warnings: Sequence[str]  # warnings about edits that change no decision
    # The remaining fields are set only for a folder that `solve` wrote.
    path: Path | None = None
    report_page: str | None = None
    actions: pl.DataFrame | None = None
    actions_error: str | None = None  # why actions.csv cannot be read, if it cannot


def read_output_folder(out: str | os.PathLike[str]) -> LoadedFolder:
    path = as_path(out).absolute()
    if os.path.exists(path / folder.SUMMARY):
        with naming_read_errors(path / folder.SUMMARY):
            return _read_solved(path)
    if os.path.exists(path / APPLIED):
        with naming_read_errors(path / APPLIED):
            return _read_applied(path)
    raise InputError(
        f"{out} is not a whole folder that `solve` or `apply` wrote: {folder.SUMMARY} or "
        f"{APPLIED} is missing, or may not be read"
    )


def _read_solved(path: Path) -> LoadedFolder:
    as_written = folder.read_summary(path)
    manifest = read_manifest(path / folder.SUMMARY, as_written, FORMAT_VERSION)
    summary = upgrade_summary(as_written)
    lists = _lists(manifest, summary)
    stored, rules = None, pl.DataFrame(schema=SCHEMA)
    if manifest.lists(DECISIONS):
        stored = _read_stored(manifest, summary, read_rules)
        rules = stored.read_table(RULES_TABLE)
    elif summary["assignment"]:
        rules = _parsed(manifest, folder.RULES, read_rules)
    actions, actions_error = _actions_or_error(manifest)
    return LoadedFolder(
        summary=summary,
        rules=rules,
        lists=lists,
        stored=stored,
        warnings=_edited_rules_warnings(manifest) if stored else [],
        path=path,
        report_page=_parsed(manifest, folder.REPORT, lambda page: page.read_text(encoding="utf-8")),
        actions=actions,
        actions_error=actions_error,
    )


def _read_applied(path: Path) -> LoadedFolder:
    record = json.loads((path / APPLIED).read_bytes())
    manifest = read_manifest(path / APPLIED, record, APPLIED_VERSION)
    refuse_applied_format_1(path, record)
    summary = upgrade_summary(record["summary"] | {"files": record["files"]})
    lists = _lists(manifest, summary)
    stored = _read_stored(manifest, summary, lambda rules: _read_text(rules).cast(USAGE_SCHEMA))
    return LoadedFolder(
        summary, stored.read_table(RULES_TABLE), lists, stored, _edited_rules_warnings(manifest)
    )


def _parsed(manifest: Manifest, name: str, parse: Callable[[Path], Any]) -> Any:
    path = manifest.checked_path(name)
    with naming_read_errors(path):
        return parse(path)


def _read_stored(
    manifest: Manifest, summary: Summary, parse_rules: Callable[[Path], pl.DataFrame]
) -> StoredPolicy:
    stored = StoredPolicy.read(
        manifest, lambda: _parsed(manifest, folder.RULES, parse_rules), summary["warnings"]
    )
    if not _summary_matches_stored_policy(summary, stored):
        raise damaged_file_error(manifest.record)
    return stored


def _summary_matches_stored_policy(summary: Summary, stored: StoredPolicy) -> bool:
    """Tell whether the summary's keys that affect decisions are valid, and fit the stored policy.

    An earlier release's summary has no checksum, so only this check can notice an edit to it.
    """
    sense = "minimize" if stored.campaign_keys.get("maximize") is None else "maximize"
    held_out = summary["holdout"]["customers"] if summary["holdout"] else 0
    is_applied = summary["applied"] is not None
    return (
        summary["sense"] == sense
        and summary["status"] in get_args(Status)
        and summary["shape"] in get_args(ListShape)
        and (is_applied or summary["customers"] == stored.prices.customers + held_out)
    )


def _edited_rules_warnings(manifest: Manifest) -> list[str]:
    if manifest.is_intact(folder.RULES):
        return []
    return [
        f"{folder.RULES} has been edited since the solve, which changes no decision; to change a "
        "limit, change the campaign and solve again"
    ]


def _lists(manifest: Manifest, summary: Summary) -> dict[str, ListOnDisk]:
    """Open the folder's lists. A missing list is an error only later, for a call that needs it."""
    lists: dict[str, ListOnDisk] = {}
    for name in folder.LIST_FILES:
        path = manifest.folder / name
        if (manifest.files is None or manifest.lists(name)) and path.exists():
            lists[path.stem] = ListOnDisk(path, summary["shape"] or "wide")
            # The digest is checked after opening, so that it vouches for the files that are open.
            manifest.checked_path(name)
    return lists


def _actions_or_error(manifest: Manifest) -> tuple[pl.DataFrame | None, str | None]:
    """Return the table of actions.csv, or why it cannot be read. No decision depends on it."""
    if not manifest.lists(folder.ACTIONS):
        return None, None
    try:
        return _parsed(manifest, folder.ACTIONS, _read_actions), None
    except InputError as error:
        return None, str(error)


def _read_actions(path: Path) -> pl.DataFrame:
    """Read actions.csv. The catalog's columns stay text, as labels do."""
    text = _read_text(path)
    amounts = text[:, text.columns.index("objective") :].cast(pl.Float64)
    return text.with_columns(text["sent"].cast(pl.Int64), *amounts)


def _read_text(path: Path) -> pl.DataFrame:
    return pl.read_csv(path, infer_schema=False, glob=False).select(unescape_formulas(pl.all()))
