"""The campaign's LP as an MPS file, for any other solver."""

import os
import re
from dataclasses import replace
from pathlib import Path

import highspy

from earmark._base.control import Control
from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._campaign.compile import compile_problem
from earmark._campaign.model import Campaign, as_campaign, input_files
from earmark._jobs.opening import opened
from earmark._jobs.options import Options
from earmark._problem.highs import load
from earmark._problem.whole import write_out
from earmark._tables.write import staged_file


@fork_safe
def export(campaign: Campaign | str | os.PathLike[str], out: str | os.PathLike[str]) -> None:
    """Write the LP, with its objective in the user's units.

    Column `x7_2_email` is the probability that unit 7 gets option 2, "email"; both count from 0. A
    unit is a customer in input order, or a `personalize_by` group in order of first appearance.
    """
    campaign, path, control = as_campaign(campaign), Path(out), Control()
    if path.suffix.lower() != ".mps":
        raise InputError(f"{path}: name an .mps file")
    with (
        staged_file(path, input_files(campaign)) as stage,
        opened(campaign, Options(method="highs"), control, []) as source,
    ):
        dataset, compiled = source.dataset, compile_problem(source.dataset)
        program, unit, option = write_out(compiled.problem)
        highs = load(replace(program, profit=program.profit * dataset.scale * dataset.layout.sign))
        lp = highs.getLp()
        lp.sense_ = (
            highspy.ObjSense.kMaximize if dataset.layout.sign > 0 else highspy.ObjSense.kMinimize
        )
        options = [f"{j}_{_plain(name)}" for j, name in enumerate(dataset.layout.options)]
        columns = [
            f"x{i}_{options[j]}" for i, j in zip(unit.tolist(), option.tolist(), strict=True)
        ]
        lp.col_names_ = columns + [f"t{k}" for k in range(lp.num_col_ - len(columns))]
        rules = [_plain(measure.name) for measure in dataset.measures]
        rows = [f"r{k}_{rules[rule]}" for k, rule in enumerate(compiled.rule)]
        lp.row_names_ = rows + [f"c{k}" for k in range(lp.num_row_ - len(rows))]
        lp.model_name_ = "earmark"
        written = stage.with_suffix(".mps")
        statuses = highs.passModel(lp), control.run(lambda: highs.writeModel(str(written)))
        if highspy.HighsStatus.kError in statuses or not _is_complete(written):
            raise OSError("HiGHS could not write the whole file; is the disk full?")
        written.replace(stage)


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", name)[:24]


def _is_complete(path: Path) -> bool:
    """HiGHS does not notice a failed write."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 16, 0))
        return file.read().rstrip().endswith(b"ENDATA")
