"""The main job: a campaign in, a verified list out."""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from earmark._base.control import HALT, Control
from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._base.version import __version__
from earmark._campaign.compile import compile_problem
from earmark._campaign.model import Campaign, as_campaign, input_files
from earmark._jobs.clashes import Explanation, explain
from earmark._jobs.opening import Opened, opened
from earmark._jobs.optimum import Optimum, find_optimum
from earmark._jobs.options import TOLERANCE, Format, Method, Options, as_bytes
from earmark._report import clashes, findings, lists, rules_table
from earmark._report.result import OUTPUTS, Result, write_outputs
from earmark._rounding.assign import assign
from earmark._solvers.default import exchange
from earmark._tables.write import staged


@fork_safe
def solve(
    campaign: Campaign | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    format: Format = "parquet",
    method: Method = "auto",
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Find the best list that keeps a campaign's rules.

    An infeasible campaign, the time limit and Ctrl-C give a result with that status; bad input
    raises `InputError`. With `out`, the files are written there, and on a cluster or when streaming
    the lists go straight to them without passing through this process's memory.
    """
    options = Options(
        format=format,
        method=method,
        tolerance=tolerance,
        time_limit=time_limit,
        threads=threads,
        memory_limit=as_bytes(memory_limit),
        workers=workers,
        scheduler=scheduler,
        client=client,
    )
    control, campaign = Control(time_limit, progress), as_campaign(campaign)
    summary, inputs = _blank_summary(options), input_files(campaign)
    with ExitStack() as stack:
        stage = None if out is None else stack.enter_context(staged(Path(out), OUTPUTS, inputs))
        try:
            with opened(campaign, options, control, summary["warnings"]) as source:
                result = _solve(
                    source, summary, options, control, None if source.in_memory else stage
                )
        except HALT as cause:
            if control.stopped_by:  # a second Ctrl-C: leave everything as it was
                raise
            control.halt(cause)
            summary |= {"status": "stopped", "stopped_by": control.stopped_by, "assignment": None}
            result = Result(summary, pl.DataFrame(schema=rules_table.SCHEMA))
            for unfinished in list(stage.iterdir()) if stage else []:
                shutil.rmtree(unfinished)
        except MemoryError:
            raise InputError("out of memory; set `memory_limit` to stream a Parquet file") from None
        if out is not None and stage is not None:
            control.say("writing the results")
            write_outputs(result, stage, options.format)
            on_disk = [name for name, found in result._lists.items() if isinstance(found, Path)]
            result._lists.update(
                {name: Path(out).absolute() / f"{name}.{format}" for name in on_disk}
            )
    return replace(result, _inputs=inputs)


def _blank_summary(options: Options) -> dict[str, Any]:
    unknown = (
        *("status", "stopped_by", "sense", "objective", "bound", "gap", "max_violation"),
        *("solve_seconds", "iterations", "customers", "ineligible", "assignment"),
    )
    return {
        "format_version": findings.FORMAT_VERSION,
        "earmark_version": __version__,
        "method": options.method,
        "tolerance": options.tolerance,
        **dict.fromkeys(unknown),
        "seconds": {},
        "rules": [],
        "clashes": [],
        "warnings": [],
    }


def _solve(
    source: Opened, summary: dict[str, Any], options: Options, control: Control, stage: Path | None
) -> Result:
    dataset = source.dataset
    summary |= findings.summarize_customers(dataset)
    compiled = control.run(lambda: compile_problem(dataset))
    prepared = time.perf_counter()
    optimum = find_optimum(compiled, options.method, options.tolerance, control)
    summary |= {
        "status": optimum.status,
        "objective": optimum.objective,
        "bound": None if optimum.bound is None else dataset.layout.sign * optimum.bound + 0.0,
        "gap": optimum.gap,
        "max_violation": optimum.audit and optimum.audit.max_violation,
        "solve_seconds": optimum.solved_at - source.loaded_at,
        "iterations": optimum.solution.iterations,
        "seconds": {"preparing": prepared - source.loaded_at}
        | optimum.solution.seconds
        | {"verifying": time.perf_counter() - optimum.solved_at},
    }
    result = Result(summary, pl.DataFrame(schema=rules_table.SCHEMA))
    if optimum.status == "infeasible":
        ray = optimum.solution.ray
        why = Explanation() if ray is None else explain(compiled, ray, exchange.solve, control)
        result.clashes.extend(clashes.describe(dataset, why))
        summary |= {"clashes": findings.summarize_clashes(result.clashes)}
    elif optimum.policy is not None:
        result = _with_lists(optimum, summary, control, stage, options.format)
    if control.stopped_by and optimum.status == "optimal":
        summary["status"] = "stopped"
    summary["stopped_by"] = control.stopped_by or (
        "precision" if optimum.status == "stopped" else None
    )
    return result


def _with_lists(
    optimum: Optimum, summary: dict[str, Any], control: Control, stage: Path | None, format: Format
) -> Result:
    assert optimum.policy is not None and optimum.audit is not None
    compiled, began = optimum.compiled, time.perf_counter()
    dataset, prices = compiled.dataset, optimum.solution.prices
    prices = np.zeros(len(compiled.problem.rows)) if prices is None else prices
    assignment = assign(compiled, optimum.policy, prices, optimum.audit, control)
    control.lift_limit()
    summary["seconds"]["rounding"] = time.perf_counter() - began
    rules = rules_table.rules_table(
        optimum.audit, assignment.audit, optimum.prices or {}, dataset.layout.sign
    )
    found: dict[str, pl.DataFrame | Path] = {}
    for name, choices in (("assignment", assignment.held), ("policy", optimum.policy)):
        if stage is None:
            found[name] = lists.as_frame(dataset, choices)
        else:
            control.say(f"writing the {name}")
            found[name] = path = stage / f"{name}.{format}"
            lists.write_parts(dataset, choices, path)
    summary["assignment"] = findings.summarize_assignment(dataset, assignment, optimum.bound)
    summary["rules"] = findings.summarize_rules(dataset, rules)
    mixes, bands = findings.mixes(dataset, assignment.audit), findings.bands(optimum.audit)
    return Result(summary, rules, [], found, mixes, bands)
