"""The main job: a campaign in, a verified list out."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.control import Control
from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._base.tolerances import OPTIMAL
from earmark._base.words import percent
from earmark._campaign.compile import compile_problem
from earmark._campaign.model import Campaign, as_campaign, input_sources
from earmark._data.ids import part_ids
from earmark._decisions.capture import capture
from earmark._decisions.control_group import draw_table, would_have_got
from earmark._decisions.reasons import count_reasons
from earmark._decisions.stored import Stored
from earmark._engine.spread import Spread
from earmark._jobs.best_list import best_list
from earmark._jobs.clashes import explain
from earmark._jobs.opening import Opened, opened
from earmark._jobs.optimum import Optimum, find_optimum
from earmark._jobs.options import Method, Options, as_bytes
from earmark._jobs.prices import Pricer
from earmark._jobs.result import Result
from earmark._problem.shard import Choice
from earmark._report import findings, folder, lists, page
from earmark._report.lists import Format, ListOnDisk, Shape
from earmark._report.rules_table import describe_rules
from earmark._report.sentences import POOR_LIST
from earmark._report.summary import Summary, blank_summary
from earmark._tables.fingerprints import paths_of
from earmark._tables.source import as_path


@fork_safe
def solve(
    campaign: Campaign | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    format: Format = "parquet",
    shape: Shape | None = None,
    method: Method = "auto",
    tolerance: float = OPTIMAL,
    time_limit: float | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Find the best list that keeps a campaign's rules.

    An infeasible campaign, the time limit and Ctrl-C give a result with that status.

    Args:
        campaign: A `Campaign`, or the path of its file.
        out: A folder for the files. On a cluster or when streaming, the lists go straight there.
        format: Of the two lists: "parquet" or "csv".
        shape: "wide", with a column per action, or "long", with a row per contact. The default is
            long if the campaign has a catalog.
        method: "auto", "pdlp", "highs", "pdlp-paper" or "pdhg".
        tolerance: The relative gap and violation at which a policy counts as optimal.
        time_limit: Seconds, after which the best answer so far is returned.
        threads: By default, every core that the process may use.
        memory_limit: Bytes, or a size like "8GB". Larger data is streamed from disk.
        workers: Start this many local Dask workers.
        scheduler: Or join the Dask scheduler at this address.
        client: Or use this Dask client.
        progress: Called with a line of text at each step.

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
    with Control(time_limit, progress) as control:
        return run_solve(as_campaign(campaign), out, options, control)[0]


def run_solve(
    campaign: Campaign,
    out: str | os.PathLike[str] | None,
    options: Options,
    control: Control,
    with_ids: bool = False,
) -> tuple[Result, pl.Series | None]:
    """The result and, if asked for, all customers' ids."""
    summary, inputs = (
        blank_summary(options.method, options.tolerance),
        paths_of(input_sources(campaign)),
    )
    options = options.replace(shape=options.shape or lists.usual_shape(campaign))

    def work() -> tuple[Result, pl.Series | None]:
        with opened(campaign, options, control, summary["warnings"]) as source:
            result = _solve(source, summary, options, control, None if source.in_memory else stage)
            with control.finishing():
                return result, pl.concat(
                    source.dataset.parts.map(part_ids, campaign.id)
                ) if with_ids else None

    with ExitStack() as stack:
        stage = (
            None
            if out is None
            else stack.enter_context(folder.replacing(out, inputs, bool(campaign.holdout)))
        )
        try:
            result, ids = control.attempt(work) or (Result(summary), None)
        except MemoryError:
            raise InputError("out of memory; set `memory_limit` to stream a Parquet file") from None
        summary["stopped_by"] = control.stopped_by or (
            "precision" if summary["status"] == "stopped" else None
        )
        if control.stopped_by and summary["status"] == "optimal":
            summary["status"] = "stopped"
        if control.compiling.seconds:
            summary["seconds"]["compiling"] = control.compiling.seconds
        if stage is not None:
            control.say("writing the results")
            result._write(stage, options.format, summary)
    for name in folder.LISTS if out is not None and summary["assignment"] else ():
        path = as_path(out or "").absolute() / f"{name}.{options.format}"
        result._lists[name] = (
            result._lists[name] if name in result._lists else ListOnDisk(path, str(options.shape))
        )
    return replace(result, _inputs=inputs), ids


def _solve(
    source: Opened, summary: Summary, options: Options, control: Control, stage: Path | None
) -> Result:
    dataset = source.dataset
    ineligible = (dataset.customers - dataset.held_out - dataset.survey.eligible).tolist()
    summary["sense"], summary["customers"] = (
        "maximize" if dataset.sign > 0 else "minimize",
        dataset.customers,
    )
    summary["ineligible"], summary["shape"] = (
        dict(zip(dataset.actions.options, ineligible, strict=True)),
        options.shape,
    )
    lists.check_shape(dataset, options.shape or "wide")
    compiled = compile_problem(dataset)
    prepared = control.clock
    optimum = find_optimum(compiled, options.method, options.tolerance, control, steady=True)
    solution = optimum.solution
    verifying = control.clock - optimum.solved_at - solution.seconds.get("breaking ties", 0.0)
    summary.update(
        {
            "status": optimum.status,
            "objective": optimum.objective,
            "bound": None if optimum.bound is None else dataset.sign * optimum.bound + 0.0,
            "gap": optimum.gap,
            "max_violation": None if optimum.audit is None else optimum.audit.max_violation,
            "solve_seconds": optimum.solved_at - source.loaded_at,
            "iterations": solution.iterations,
            "seconds": {
                "preparing": prepared - source.loaded_at,
                **solution.seconds,
                "verifying": verifying,
            },
        }
    )
    if optimum.status == "infeasible":
        clashes = (
            optimum.stuck if solution.ray is None else explain(compiled, solution.ray, control)
        )
        summary["clashes"] = [asdict(clash) for clash in clashes]
        return Result(summary, clashes=clashes)
    return (
        Result(summary)
        if optimum.policy is None
        else _with_lists(source, optimum, summary, options, control, stage)
    )


def _with_lists(
    source: Opened,
    optimum: Optimum,
    summary: Summary,
    options: Options,
    control: Control,
    stage: Path | None,
) -> Result:
    assert optimum.policy is not None and optimum.audit is not None
    dataset, began = optimum.compiled.dataset, control.clock
    assignment = best_list(optimum, control)
    summary["seconds"]["rounding"] = control.clock - began
    pricer = Pricer(optimum, options.method, control)
    rules, summary["rules"] = describe_rules(
        optimum.audit, assignment.audit, pricer.prices, dataset.sign, pricer.earned
    )
    summary["assignment"] = listed = findings.summarize_list(
        dataset, assignment, optimum.audit, optimum.bound
    )
    if (missing := listed["may_be_missing"] or 0.0) > POOR_LIST and optimum.status == "optimal":
        summary["warnings"].append(
            f"a list that is better by up to {percent(missing, 2)} may exist; small segments and "
            "exact equalities make the best one hard to find"
        )
    found: dict[str, pl.DataFrame | ListOnDisk] = {}
    with control.finishing():
        page.order_pictures(figures := findings.figures(dataset, optimum.audit, assignment))
        for name, choices in (("assignment", assignment.choices), ("policy", optimum.policy)):
            layout = lists.Layout(
                dataset.campaign.id, dataset.actions, options.shape or "wide", name == "policy"
            )
            if stage is None:
                found[name] = lists.as_frame(dataset, choices, layout)
            else:
                control.say(f"writing the {name}")
                lists.write_parts(dataset, choices, layout, stage / f"{name}.{options.format}")
        stored = _stored(source, optimum, assignment.choices, summary, rules)
        if stored and dataset.draw:
            control_group = would_have_got(stored, dataset, options.shape or "wide")
            stored = stored.with_table("draw", draw_table(dataset))
            found["holdout"] = control_group.rows
            summary["holdout"] = {
                "share": dataset.draw.holdout.share,
                "customers": dataset.draw.count,
                "objective": control_group.objective,
                "net": control_group.net,
            }
        return Result(summary, rules, [], found, figures, _stored=stored)


def _stored(
    source: Opened, optimum: Optimum, listed: Spread[Choice], summary: Summary, rules: pl.DataFrame
) -> Stored | None:
    compiled, solution, dataset = optimum.compiled, optimum.solution, source.dataset
    if optimum.prices is None or solution.prices is None:
        return None
    options, customers = dataset.actions.options, dataset.customers - dataset.held_out
    summary["reasons"] = count_reasons(
        compiled.customers, solution.prices, listed, options, customers
    )
    gain, prices, doubts = compiled.problem.gain, optimum.prices, []
    if solution.tie_prices is not None:
        prices = compiled.prices(solution.tie_prices, gain)
    elif summary["method"] != "auto":
        doubts.append(
            f"method {summary['method']} stores no way to split tied scores; if many tie, solve "
            "by the default method"
        )
    groups = solution.policy if dataset.groups else None
    return capture(
        dataset,
        prices=prices,
        jitter=solution.jitter / gain,
        doubts=doubts,
        policy=groups,
        listed=listed,
        fingerprints=source.fingerprints(),
        rules_table=rules,
    )
