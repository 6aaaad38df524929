"""Opening an output folder again."""

import json
import os
from pathlib import Path

import polars as pl

from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._decisions.stored import FOLDER, Stored
from earmark._jobs.result import Result
from earmark._report import folder
from earmark._report.list_files import ListOnDisk
from earmark._report.rules_table import SCHEMA, read_rules
from earmark._report.summary import FORMAT_VERSION, Summary, clash_from, upgraded
from earmark._rules.priced import USE
from earmark._tables.source import as_path
from earmark._tables.write import unguard

APPLIED = "applied.json"
APPLIED_VERSION = 2


@fork_safe
def load(out: str | os.PathLike[str]) -> Result:
    """Open the result that a solve wrote.

    Args:
        out: Its folder, of this release or any earlier one. A folder that `apply` wrote opens too,
            for its lists, `why` and `evaluate`.
    """
    try:
        path = as_path(out).absolute()
        is_applied = (path / APPLIED).exists() and not (path / folder.SUMMARY).exists()
        return (_read_applied if is_applied else _read_result)(path, name=str(out))
    except InputError:
        raise
    except FileNotFoundError as error:
        reason = f"{Path(error.filename).name} is missing"
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        reason = str(error)
    raise InputError(f"{out} is not a whole folder that `solve` wrote: {reason}")


def _read_result(path: Path, name: str) -> Result:
    as_written = folder.read_summary(path)
    if as_written["format_version"] > FORMAT_VERSION:
        raise InputError(f"{name} was written by a later Earmark; upgrade to read it")
    summary = upgraded(as_written)
    rules = read_rules(path / "rules.csv") if summary["assignment"] else pl.DataFrame(schema=SCHEMA)
    files = summary.get("files", {})
    return Result(
        summary=summary,
        rules=rules,
        clashes=[clash_from(record) for record in summary["clashes"]],
        _lists=_lists(path, summary),
        _stored=Stored.read(path, rules) if FOLDER in files else None,
        _actions=_read_actions(path / folder.ACTIONS) if folder.ACTIONS in files else None,
        _figures=(path / "report.html").read_text(encoding="utf-8"),
    )


def _read_actions(path: Path) -> pl.DataFrame | None:
    """The catalog's columns are text, as labels are."""
    if not path.exists():
        return None
    text = pl.read_csv(path, infer_schema=False, glob=False).select(unguard(pl.all()))
    amounts = text[:, text.columns.index("objective") :].cast(pl.Float64)
    return text.with_columns(text["sent"].cast(pl.Int64), *amounts)


def _read_applied(path: Path, name: str) -> Result:
    record = json.loads((path / APPLIED).read_bytes())
    if record["format_version"] > APPLIED_VERSION:
        raise InputError(f"{name} was written by a later Earmark; upgrade to read it")
    if "summary" not in record:
        raise InputError(
            f"{name} was written by an earlier `apply`, which kept the lists alone; apply the same "
            "prices to the same customers again, to explain or measure them"
        )
    summary = upgraded(record["summary"] | {"files": record["files"]})
    text = pl.read_csv(path / "rules.csv", infer_schema=False, glob=False).select(unguard(pl.all()))
    rules = text.cast(USE)
    return Result(summary, rules, _lists=_lists(path, summary), _stored=Stored.read(path, rules))


def _lists(path: Path, summary: Summary) -> dict[str, pl.DataFrame | ListOnDisk]:
    ours = summary.get("files", folder.OUTPUTS)
    files = [path / file for file in folder.LIST_FILES if file in ours]
    return {
        file.stem: ListOnDisk(file, summary["shape"] or "wide") for file in files if file.exists()
    }
