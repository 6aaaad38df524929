"""`earmark.load` opens an output folder again."""

import os

from earmark._api.result import Result
from earmark._report.content.charts import ChartData
from earmark._report.summary import clash_from
from earmark._runtime.processes import fork_safe
from earmark._serving.loading import read_output_folder


@fork_safe
def load(out: str | os.PathLike[str]) -> Result:
    """Open the result that a solve wrote, ready to decide for new customers.

    Args:
        out: The output folder, written by this release or any earlier one. A folder that `apply`
            wrote opens too, for its lists, `why` and `evaluate`.

    Raises:
        InputError: A file is missing, truncated, edited or from another run. The message names it.
    """
    result = read_folder(out)
    if result._stored is not None and not result.summary["applied"]:
        result._decider.prepare()
    return result


@fork_safe
def read_folder(out: str | os.PathLike[str]) -> Result:
    """Open a folder as `load` does, for a job that will not decide for single customers."""
    loaded = read_output_folder(out)
    return Result(
        summary=loaded.summary,
        rules=loaded.rules,
        clashes=[clash_from(record) for record in loaded.summary["clashes"]],
        _lists=loaded.lists,
        _stored=loaded.stored,
        _actions=loaded.actions,
        _actions_error=loaded.actions_error,
        _figures=ChartData() if loaded.report_page is None else loaded.report_page,
        _folder_warnings=loaded.warnings,
        _read_from=loaded.path,
    )
