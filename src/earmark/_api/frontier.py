"""`earmark.frontier` traces the profit against one rule's bound or ratio."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from earmark._api.opening import open_campaign
from earmark._api.options import Options
from earmark._campaign.inputs.variants import at_each_value
from earmark._campaign.keys.campaign import Campaign, as_campaign, input_sources
from earmark._campaign.rules.values import share
from earmark._io.files.fingerprints import paths_of
from earmark._io.files.publishing import has_text_near_start, staged
from earmark._io.formats.write import write_frame
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.priorities.policy import best_policy
from earmark._runtime.control import RunControl
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.errors import InputError, Stopped
from earmark._runtime.formatting import printable_lines
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job

# A cold solve's first steps are cheap, since they price only a sample. So a warm start saves time
# only if it needs at most this share of a cold solve's iterations.
_WARM_SHARE = 0.75
_SCHEMA = {"value": pl.Float64, "status": pl.String, "objective": pl.Float64, "bound": pl.Float64}
_IS_OUR_FILE = has_text_near_start(
    b"value,status,objective,bound\n",
    b'xmlns:xlink="http://www.w3.org/1999/xlink" width="504pt" height="288pt"',
)


@dataclass(frozen=True, repr=False)
class Frontier:
    """A `Frontier` holds the optimal objective at each value of one key of a rule.

    Attributes:
        table: A row per point: value (a share as a fraction), status, objective, bound.
        label: What was varied.
        goal: "profit" or "cost".
        warnings: What Earmark noticed about the input.
    """

    table: pl.DataFrame
    label: str
    goal: str
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write frontier.svg and frontier.csv.

        Args:
            out: A folder.
        """
        with staged(out, ("frontier.svg", "frontier.csv"), _IS_OUR_FILE, self._inputs) as stage:
            (stage / "frontier.svg").write_text(self._repr_svg_(), encoding="utf-8")
            write_frame(self.table, stage / "frontier.csv")

    def __repr__(self) -> str:
        return printable_lines(f"The {self.goal} at each {self.label}:\n{self.table!r}")

    def _repr_svg_(self) -> str:
        from earmark._report.rendering.plots import curve_picture

        points = self.table.sort("value")
        x = points["value"].to_numpy()
        y = points["objective"].to_numpy()
        return curve_picture(x, y, self.label, self.goal).decode()


@with_warnings_issued
@fork_safe
@as_job("tracing the frontier")
def frontier(
    campaign: Campaign | str | os.PathLike[str],
    rule: str,
    values: Iterable[float | str],
    *,
    key: str | None = None,
    action: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Frontier:
    """Find the optimal policy's objective at each value of one key of a rule.

    Args:
        campaign: A `Campaign`, or the path of its file.
        rule: The rule's name; or "give_up", to vary that for all objectives but the last.
        values: Numbers, or shares like "20%".
        key: "min", "max", "ratio", "gap", "penalty", "days", "ratio_within.COLUMN", "at_most" or
            "cost". It may be left out if the rule sets just one.
        action: Vary the key for this action alone.
        tolerance: The relative gap at which a policy counts as optimal, as in `solve`.
        time_limit: Seconds, for all points together.
        threads: How many threads to use.
        progress: Called with a line of text at each step, in place of the progress display.
    """
    options = Options(tolerance=tolerance, time_limit=time_limit, threads=threads)
    control = RunControl(time_limit, progress)
    campaign = as_campaign(campaign)
    values = list(values)
    if not values:
        raise InputError("give at least one value")
    label, variants = at_each_value(campaign, rule, key, action, values)

    warnings: list[str] = []
    points = [_Point("stopped")] * len(values)
    with control, suppress(Stopped):
        for number, point in enumerate(_solve_each(variants, rule, options, control, warnings)):
            points[number] = point
    rows = [(_as_number(value), *point) for value, point in zip(values, points, strict=True)]
    return Frontier(
        table=pl.DataFrame(rows, _SCHEMA, orient="row"),
        label=label,
        goal="profit" if campaign.minimize is None else "cost",
        warnings=warnings,
        _inputs=paths_of(input_sources(campaign)),
    )


class _Point(NamedTuple):
    status: str
    objective: float | None = None
    bound: float | None = None


def _solve_each(
    variants: list[Campaign], rule: str, options: Options, control: RunControl, warnings: list[str]
) -> Iterator[_Point]:
    """Yield each variant's point. The tables are read once, and only `rule` is bound again.

    Each solve is warm-started from the one before. Once a warm start has saved too few iterations,
    the remaining solves start cold.
    """
    solving = SolveOptions(options.tolerance, is_tolerance_stated=options.is_tolerance_stated)
    start = None
    max_warm_iterations = None
    with ExitStack() as opened:
        source = opened.enter_context(open_campaign(variants[0], options, control, warnings))
        # The rule's limit decides which of its huge amounts mean "never".
        must_read_again = any(each.rule == rule for each in source.dataset.inputs.sentinels)
        for number, variant in enumerate(variants, start=1):
            if must_read_again and number > 1:
                opened.close()
                source = opened.enter_context(open_campaign(variant, options, control, []))
            with control.progress_topic(f"point {number} of {len(variants)}"):
                varied = {name: each for name, each in variant.rules.items() if name == rule}
                dataset = replace(source.dataset.with_rules(varied), campaign=variant)
                optimum = best_policy(dataset, control, solving, start)
            control.raise_if_stopped()
            if optimum.status == "optimal" and optimum.upper_bound is not None:
                bound = source.dataset.sign * optimum.upper_bound
                yield _Point("optimal", optimum.objective, bound)
            else:
                yield _Point(optimum.status)

            iterations = optimum.solution.iterations
            if max_warm_iterations is None:
                max_warm_iterations = _WARM_SHARE * iterations
            elif start is not None and iterations > max_warm_iterations:
                max_warm_iterations = 0.0  # This turns the warm starts off.
            start = optimum.solution.warm_start if max_warm_iterations else None


def _as_number(value: float | str) -> float:
    if isinstance(value, str):
        return share(value) or 0.0
    return float(value)
