"""The campaign's program as an MPS file, for any other solver."""

import os
import re
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np

from earmark._base.arrays import Array, owners
from earmark._base.control import Control
from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._campaign.compile import compile_problem
from earmark._campaign.model import Campaign, as_campaign, input_sources
from earmark._jobs.opening import opened
from earmark._jobs.options import Options
from earmark._problem.highs import load
from earmark._problem.plan_rows import plain_rows
from earmark._problem.shard import Shard
from earmark._problem.whole import write_out
from earmark._tables.fingerprints import paths_of
from earmark._tables.publishing import staged_file

# By default HiGHS takes 1e20 for infinity, refuses entries past 1e15 and drops tiny ones.
_AS_GIVEN = {"infinite_cost": np.inf, "infinite_bound": np.inf, "large_matrix_value": np.inf}


@fork_safe
def export(
    campaign: Campaign | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    portable: bool = False,
) -> None:
    """Write the linear program, with its objective in the user's units.

    Column `x7_2_email` is the probability that unit 7 gets option 2, "email"; both count from 0. A
    unit is a customer in input order, or a `personalize_by` group in order of first appearance.
    With contact, conflict or requires rules those columns are whole, as the rules' rows hold only
    then; the optimum is that of the best list.

    Args:
        campaign: A `Campaign`, or the path of its file.
        out: An .mps file.
        portable: Always minimize, so that a maximum becomes minus the profit. CBC and GLPK need
            this, as they do not read the section that says to maximize.
    """
    campaign, control = as_campaign(campaign), Control()
    if Path(out).suffix.lower() != ".mps":
        raise InputError(f"{out}: name an .mps file")
    inputs = paths_of(input_sources(campaign))
    with staged_file(out, inputs) as stage, opened(campaign, Options(), control, []) as source:
        dataset, compiled = source.dataset, compile_problem(source.dataset)
        problem, sign = compiled.problem, -1.0 if portable else dataset.sign
        program = write_out(
            problem, [] if problem.plans is None else problem.shards.map(plain_rows, problem.plans)
        )
        unit, option = (
            np.concatenate(field) for field in zip(*problem.shards.map(_pairs), strict=True)
        )
        if dataset.groups:
            grid = dataset.grids[dataset.groups.grid]
            unit = np.argsort(np.argsort(np.where(grid.size > 0, grid.first_row, np.inf)))[unit]
        columns = np.r_[np.lexsort((option, unit)), np.arange(len(unit), len(program.profit))]
        program = program.take(np.arange(len(program.row_low)), columns)
        whole = None if problem.plans is None else columns < len(unit)
        highs = load(
            replace(program, profit=sign * program.profit / problem.gain, integer=whole),
            **_AS_GIVEN,
        )
        lp = highs.getLp()
        lp.sense_ = highspy.ObjSense.kMaximize if sign > 0 else highspy.ObjSense.kMinimize
        options = [f"{j}_{_plain(name)}" for j, name in enumerate(dataset.actions.options)]
        names = [f"x{unit[k]}_{options[option[k]]}" for k in columns[: len(unit)].tolist()]
        lp.col_names_ = names + [f"t{k}" for k in range(lp.num_col_ - len(names))]
        rules = [_plain(own.name) for own in dataset.constraints]
        rows = [f"r{k}_{rules[rule]}" for k, rule in enumerate(compiled.rule)]
        lp.row_names_ = rows + [f"c{k}" for k in range(lp.num_row_ - len(rows))]
        lp.model_name_ = "earmark"
        written = stage.with_suffix(".mps")
        statuses = highs.passModel(lp), control.run(lambda: highs.writeModel(str(written)))
        if highspy.HighsStatus.kError in statuses or not _is_complete(written):
            raise OSError("HiGHS could not write the whole file; is the disk full?")
        written.replace(stage)


def _pairs(shard: Shard) -> tuple[Array, Array]:
    return shard.row[owners(shard.start)], shard.option


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", name)[:24]


def _is_complete(path: Path) -> bool:
    """HiGHS does not notice a failed write."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 16, 0))
        return file.read().rstrip().endswith(b"ENDATA")
