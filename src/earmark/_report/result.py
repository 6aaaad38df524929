"""What `solve` returns, and the files that it writes."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.forks import fork_safe
from earmark._jobs.options import Format, Options
from earmark._report import sentences
from earmark._report.clashes import Clash
from earmark._report.findings import Band, Mix
from earmark._report.page import render_card, render_report
from earmark._tables.write import staged, unguard, write_frame

LISTS = ("assignment", "policy")
OUTPUTS = (
    *(f"{name}.{format}" for name in LISTS for format in ("parquet", "csv")),
    *("rules.csv", "report.html", "summary.json"),
)


@dataclass(frozen=True, repr=False)
class Result:
    """A solved campaign. `summary` is the content of summary.json, `rules` that of rules.csv."""

    summary: dict[str, Any]
    rules: pl.DataFrame
    clashes: list[Clash] = field(default_factory=list)
    _lists: dict[str, pl.DataFrame | Path] = field(default_factory=dict)
    _mixes: list[Mix] = field(default_factory=list)
    _bands: list[Band] = field(default_factory=list)
    _inputs: Sequence[Path] = ()

    @property
    def status(self) -> str:
        """One of "optimal", "infeasible" and "stopped"."""
        return str(self.summary["status"])

    @property
    def keeps_rules(self) -> bool:
        """Whether there is an assignment, and it keeps every hard rule."""
        return bool(self.summary["assignment"] and self.summary["assignment"]["keeps_rules"])

    @property
    def objective(self) -> float | None:
        """The policy's profit or cost."""
        return self._number("objective")

    @property
    def bound(self) -> float | None:
        """No policy that keeps the rules does better than this."""
        return self._number("bound")

    @property
    def gap(self) -> float | None:
        return self._number("gap")

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def assignment(self) -> pl.DataFrame | None:
        """The list to send: the id, and 0 or 1 for each action."""
        return self._list("assignment")

    @property
    def policy(self) -> pl.DataFrame | None:
        """The id, and a probability for each action."""
        return self._list("policy")

    @fork_safe
    def write(self, out: str | os.PathLike[str], format: Format = "parquet") -> None:
        """Write the lists, rules.csv, report.html and summary.json: all of them, or none."""
        with staged(Path(out), OUTPUTS, self._inputs) as stage:
            write_outputs(self, stage, Options(format=format).format)

    def __repr__(self) -> str:
        return sentences.as_text(self.summary)

    def _repr_html_(self) -> str:
        return render_card(self.summary)

    def _number(self, key: str) -> float | None:
        return None if self.summary[key] is None else float(self.summary[key])

    def _list(self, name: str) -> pl.DataFrame | None:
        found = self._lists.get(name)
        if not isinstance(found, Path):
            return found
        return pl.concat(
            [_read_part(part) for part in sorted(found.iterdir())], how="vertical_relaxed"
        )


def _read_part(path: Path) -> pl.DataFrame:
    if path.suffix == ".parquet":
        return pl.read_parquet(path, glob=False)
    frame = pl.read_csv(path, infer_schema=False, glob=False)
    kind = pl.Int8 if path.parent.stem == "assignment" else pl.Float64
    return frame.select(unguard(pl.nth(0)), pl.nth(range(1, frame.width)).cast(kind))


def write_outputs(result: Result, stage: Path, format: Format) -> None:
    """Lists that the shards have already written into `stage` stay as they are."""
    for name, found in result._lists.items():
        path = stage / f"{name}.{format}"
        if isinstance(found, pl.DataFrame):
            write_frame(found, path)
        elif not path.exists():
            path.mkdir()
            for part in found.iterdir():
                write_frame(_read_part(part), path / part.with_suffix(path.suffix).name)
    if result.summary["assignment"]:
        write_frame(result.rules, stage / "rules.csv")
    report = render_report(result.summary, result.rules, result._mixes, result._bands)
    (stage / "report.html").write_text(report, encoding="utf-8")
    (stage / "summary.json").write_text(
        json.dumps(result.summary, indent=2) + "\n", encoding="utf-8"
    )
