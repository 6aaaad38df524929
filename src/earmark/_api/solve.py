"""`earmark.solve` turns a campaign into a verified list."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from earmark._api.opening import OpenCampaign, open_campaign
from earmark._api.options import Options, as_bytes
from earmark._api.result import Result
from earmark._campaign.data.customers.ids import stored_ids
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.sharding import DEFAULT_LAYOUT, LayoutSettings
from earmark._campaign.keys.campaign import Campaign, as_campaign, input_sources
from earmark._io.databases.lineage import lineage_of
from earmark._io.files.fingerprints import paths_of
from earmark._io.tables.source import as_path
from earmark._planning.lp.optimum import Method
from earmark._planning.pipeline import Outcome, solve_dataset
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings
from earmark._report.output import folder, lists
from earmark._report.output.list_files import ListOnDisk
from earmark._report.output.lists import FileFormat, ListShape, default_shape
from earmark._report.solve_summary import describe_solve
from earmark._report.summary import Summary, blank_summary
from earmark._runtime.control import RunControl, in_background
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.errors import InputError, Stopped
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job
from earmark._serving.storing import store_solve


class _ListDestination(NamedTuple):
    """How a run's lists are laid out, and where they go."""

    shape: ListShape
    format: FileFormat
    folder: Path | None  # Lists too large for memory go straight here. None makes them frames.


@with_warnings_issued
@fork_safe
@as_job("solving")
def solve(
    campaign: Campaign | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    format: FileFormat = "parquet",
    shape: ListShape | None = None,
    method: Method = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Find the best list that keeps a campaign's rules.

    An infeasible campaign gives a result with the status "infeasible". The time limit and Ctrl-C
    give one with the status "stopped". If no list that keeps every rule was found, the result has
    no `assignment`, and an earlier run's files in `out` are moved to its subfolder `previous`.

    Args:
        campaign: A `Campaign`, or the path of its file.
        out: A folder for the files. On a cluster or when streaming, the lists go straight there.
        format: The lists' format: "parquet" or "csv".
        shape: "wide", with a column per action, or "long", with a row per contact. The default is
            long if the campaign has a catalog.
        method: "auto", "pdlp", "highs", "pdlp-paper" or "pdhg".
        tolerance: The relative gap and violation at which a policy counts as optimal. The default
            is 1e-6, but if launches are hard to choose, their gap may then be up to 5e-3.
        time_limit: Seconds, after which the best answer so far is returned.
        threads: How many threads to use. The default is one for each core that the process may use.
        memory_limit: Bytes, or a size like "8GB". Larger data is streamed from disk.
        workers: Start this many local Dask workers.
        scheduler: Join the Dask scheduler at this address, instead of starting workers.
        client: Use this Dask client, instead of starting workers or joining a scheduler.
        progress: Called with a line of text at each step, in place of the progress display.

    Raises:
        InputError: A table, the campaign or an option cannot be used.
        SolverError: The run failed for another reason, such as a lost cluster.
    """
    options = Options(
        format=format,
        shape=shape,
        method=method,
        tolerance=tolerance,
        time_limit=time_limit,
        threads=threads,
        memory_limit=as_bytes(memory_limit),
        workers=workers,
        scheduler=scheduler,
        client=client,
    )
    with RunControl(time_limit, progress) as control:
        result, _ = run_solve(as_campaign(campaign), out, options, control)
    return result


def run_solve(
    campaign: Campaign,
    out: str | os.PathLike[str] | None,
    options: Options,
    control: RunControl,
    with_ids: bool = False,
    settings: PlanningSettings = DEFAULT_SETTINGS,
    layout: LayoutSettings = DEFAULT_LAYOUT,
) -> tuple[Result, pl.Series | None]:
    """Open the campaign, solve it and write its folder. Return the result and, if asked, all ids.

    Each step adds what it finds to the summary, so a stopped run still says how far it got.
    """
    summary = blank_summary(options.method, options.tolerance)
    shape = options.shape or default_shape(campaign)
    inputs = paths_of(input_sources(campaign))
    result = Result(summary)
    ids = None
    with _staging(out, inputs, campaign) as stage:
        with (
            suppress(Stopped),
            _explaining_lack_of_memory(),
            open_campaign(campaign, options, control, summary["warnings"], layout) as source,
        ):
            summary["origins"] = control.run_in_thread(
                lambda: lineage_of(input_sources(campaign), campaign.id)
            )
            lists.check_shape(source.dataset, shape)
            outcome = solve_dataset(
                source.dataset,
                control,
                method=options.method,
                tolerance=options.stated_tolerance,
                started_at=source.loaded_at,
                settings=settings,
            )
            with control.ignoring_stops():
                direct_to = None if source.in_memory else stage
                destination = _ListDestination(shape, options.format, folder=direct_to)
                result = _result_of(outcome, source, summary, destination, control)
                if with_ids and outcome.listed is not None:
                    ids = pl.concat(source.dataset.parts.map(stored_ids, campaign.id))
        _note_how_it_ended(summary, control)
        if stage is not None and out is not None:
            control.show_progress("writing the results")
            result._write(stage, out, options.format, summary)

    written = _lists_written_directly(result, out, shape, options.format)
    return replace(result, _lists={**result._lists, **written}, _inputs=inputs), ids


def _result_of(
    outcome: Outcome,
    source: OpenCampaign,
    summary: Summary,
    destination: _ListDestination,
    control: RunControl,
) -> Result:
    """Describe the outcome, lay out its lists, and store its policy."""
    dataset = source.dataset
    shape = destination.shape
    # Only a stored policy records its input files. They are hashed while the steps below run.
    has_prices = outcome.listed is not None and outcome.listed.prices_to_store is not None
    fingerprints = in_background(source.fingerprints if has_prices else dict)
    report = describe_solve(summary, dataset, outcome, shape, source.loaded_at)
    if outcome.listed is None:
        return Result(summary, clashes=outcome.clashes)

    frames = _lay_out_lists(dataset, outcome, destination, control)
    stored = store_solve(summary, dataset, outcome, report.rules, control.wait(fingerprints), shape)
    if stored.holdout is not None:
        frames["holdout"] = stored.holdout
    return Result(
        summary,
        report.rules,
        _lists=frames,
        _actions=report.actions,
        _figures=report.figures,
        _stored=stored.policy,
    )


def _lay_out_lists(
    dataset: Dataset, outcome: Outcome, destination: _ListDestination, control: RunControl
) -> dict[str, pl.DataFrame]:
    """Return the list and the policy as frames, or else write them to the destination's folder."""
    assert outcome.listed and outcome.optimum and outcome.optimum.policy
    assignment = outcome.listed.assignment
    by_name = {
        _list_name(assignment.keeps_rules): assignment.choices,
        "policy": outcome.optimum.policy,
    }
    frames = {}
    for name, choices in by_name.items():
        layout = lists.layout_of(dataset, destination.shape, is_policy=name == "policy")
        if destination.folder is None:
            frames[name] = lists.as_frame(dataset, choices, layout)
        else:
            control.show_progress(f"writing the {name}")
            path = destination.folder / f"{name}.{destination.format}"
            lists.write_parts(dataset, choices, layout, path)
    return frames


def _list_name(keeps_rules: bool) -> str:
    return folder.ASSIGNMENT if keeps_rules else folder.BEST_ATTEMPT


def _lists_written_directly(
    result: Result, out: str | os.PathLike[str] | None, shape: ListShape, format: FileFormat
) -> dict[str, ListOnDisk]:
    """Open the lists that went straight to the folder, and so are not in memory."""
    if out is None or not result.summary["assignment"]:
        return {}
    return {
        name: ListOnDisk(as_path(out).absolute() / f"{name}.{format}", shape)
        for name in (_list_name(result.keeps_rules), "policy")
        if name not in result._lists
    }


@contextmanager
def _explaining_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError("out of memory; set `memory_limit` to stream a Parquet file") from None


def _staging(
    out: str | os.PathLike[str] | None, inputs: list[Path], campaign: Campaign
) -> AbstractContextManager[Path | None]:
    """Open a temporary folder whose files replace those in `out` if the block succeeds.

    Without `out`, the block gets None.
    """
    if out is None:
        return nullcontext()
    return folder.staged_outputs(out, inputs, with_holdout=bool(campaign.holdout))


def _note_how_it_ended(summary: Summary, control: RunControl) -> None:
    if control.stopped_by:
        summary["stopped_by"] = control.stopped_by
        if summary["status"] == "optimal":
            summary["status"] = "stopped"
    elif summary["status"] == "stopped" and not summary["stopped_by"]:
        summary["stopped_by"] = "precision"
    if compiling := control.compile_timer.seconds_compiling:
        summary["seconds"]["compiling"] = compiling
