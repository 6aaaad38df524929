"""Opening an output folder again."""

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
from earmark._report.summary import FORMAT_VERSION, clash_from, upgraded
from earmark._tables.source import as_path


@fork_safe
def load(out: str | os.PathLike[str]) -> Result:
    """Open the result that a solve wrote.

    Args:
        out: Its folder, of this release or any earlier one.
    """
    try:
        return _read_result(as_path(out).absolute(), name=str(out))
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
    ours = summary.get("files", folder.OUTPUTS)
    list_files = [path / file for file in folder.LIST_FILES if file in ours]
    shape = summary["shape"] or "wide"
    rules = read_rules(path / "rules.csv") if summary["assignment"] else pl.DataFrame(schema=SCHEMA)
    return Result(
        summary=summary,
        rules=rules,
        clashes=[clash_from(record) for record in summary["clashes"]],
        _lists={file.stem: ListOnDisk(file, shape) for file in list_files if file.exists()},
        _stored=Stored.read(path, rules) if FOLDER in summary.get("files", ()) else None,
        _figures=(path / "report.html").read_text(encoding="utf-8"),
    )
