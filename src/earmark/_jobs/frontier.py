"""Profit against one rule's bound or ratio."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.control import Control
from earmark._base.errors import InputError, did_you_mean
from earmark._base.forks import fork_safe
from earmark._base.tolerances import OPTIMAL
from earmark._campaign.compile import compile_problem
from earmark._campaign.inputs import open_actions
from earmark._campaign.model import Campaign, as_campaign, input_sources
from earmark._jobs.opening import opened
from earmark._jobs.optimum import find_optimum
from earmark._jobs.options import Options
from earmark._rules.rule import Rule
from earmark._rules.values import share
from earmark._tables.fingerprints import paths_of
from earmark._tables.publishing import staged, starts_with
from earmark._tables.write import write_frame

_SCHEMA = {"value": pl.Float64, "status": pl.String, "objective": pl.Float64, "bound": pl.Float64}
_IS_OURS = starts_with(
    b"value,status,objective,bound\n",
    b'xmlns:xlink="http://www.w3.org/1999/xlink" width="504pt" height="288pt"',
)


@dataclass(frozen=True)
class Frontier:
    """The objective at each value of one key.

    Attributes:
        table: A row per point: value (a share as a fraction), status, objective, bound.
        label: What was varied.
        goal: "profit" or "cost".
        warnings: About the input.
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
        with staged(out, ("frontier.svg", "frontier.csv"), _IS_OURS, self._inputs) as stage:
            (stage / "frontier.svg").write_text(self._repr_svg_(), encoding="utf-8")
            write_frame(self.table, stage / "frontier.csv")

    def _repr_svg_(self) -> str:
        from earmark._report.plots import curve_picture

        x, y = (self.table.sort("value")[name].to_numpy() for name in ("value", "objective"))
        return curve_picture(x, y, self.label, self.goal).decode()


@fork_safe
def frontier(
    campaign: Campaign | str | os.PathLike[str],
    rule: str,
    values: Iterable[float | str],
    *,
    key: str | None = None,
    action: str | None = None,
    tolerance: float = OPTIMAL,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Frontier:
    """The optimal policy's objective at each value of one key of a rule.

    Args:
        campaign: A `Campaign`, or the path of its file.
        rule: The rule's name.
        values: Numbers, or shares like "20%".
        key: "min", "max", "ratio", "gap", "penalty", "days" or "ratio_within.COLUMN". It may be
            left out if the rule sets just one.
        action: Vary the key for this action alone.
        tolerance: As in `solve`, like the next three.
        time_limit: For all points together.
        threads: How many.
        progress: Called with a line of text at each step.
    """
    options = Options(tolerance=tolerance, time_limit=time_limit, threads=threads)
    campaign, values, control = as_campaign(campaign), list(values), Control(time_limit, progress)
    if rule not in campaign.rules:
        raise InputError(f"no rule is named {rule!r}; {did_you_mean(rule, campaign.rules)}")
    if not values:
        raise InputError("give at least one value")
    key = _choose_key(rule, campaign.rules[rule], key)
    variants = [_varied(campaign, rule, key, action, value) for value in values]
    numbers = [share(value) or 0.0 if isinstance(value, str) else float(value) for value in values]
    rows: list[tuple[Any, ...]] = []
    warnings: list[str] = []

    def trace() -> None:
        with opened(variants[0], options, control, warnings) as source:
            sign, start = source.dataset.sign, None
            for variant in variants:
                with control.about(f"point {len(rows) + 1} of {len(values)}"):
                    point = find_optimum(
                        compile_problem(source.dataset.revised(variant)),
                        "auto",
                        tolerance,
                        control,
                        start=start,
                    )
                control.check()
                proven = point.status == "optimal" and point.bound is not None
                rows.append(
                    (
                        point.status,
                        *(
                            (point.objective, sign * (point.bound or 0.0))
                            if proven
                            else (None, None)
                        ),
                    )
                )
                start = point.solution.start

    with control:
        control.attempt(trace)
    rows += [("stopped", None, None)] * (len(values) - len(rows))
    table = pl.DataFrame(
        [(v, *row) for v, row in zip(numbers, rows, strict=True)], _SCHEMA, orient="row"
    )
    label = f"{key} of {rule}" + (f" for {action}" if action else "")
    goal = "profit" if campaign.minimize is None else "cost"
    return Frontier(table, label, goal, warnings, paths_of(input_sources(campaign)))


def _choose_key(name: str, rule: Rule, key: str | None) -> str:
    main, known = rule.main_keys, rule.variable_keys()
    if not known:
        raise InputError(f"rule {name!r} has no number to vary; `compare` shows what it costs")
    if key is None:
        given = [k for k in main if k in rule.model_fields_set and getattr(rule, k) is not None]
        if len(given) != 1:
            raise InputError(f"say which key of rule {name!r} to vary: {' or '.join(main)}")
        return given[0]
    if key not in known:
        raise InputError(f"rule {name!r} has no key {key!r} to vary; {did_you_mean(key, known)}")
    return key


def _varied(
    campaign: Campaign, name: str, key: str, action: str | None, value: float | str
) -> Campaign:
    rule, (key, _, column) = campaign.rules[name], key.partition(".")
    current, new = getattr(rule, key), value
    if column or action:
        if not isinstance(current, Mapping):
            names = (
                rule.actions if isinstance(rule.actions, list) else open_actions(campaign, []).names
            )
            current = {} if current is None else dict.fromkeys(names, current)
        new = {**current, column or action: value}  # type: ignore[assignment]
    elif isinstance(current, Mapping):
        raise InputError(f"`{key}` of rule {name!r} differs by action; say which action to vary")
    try:
        return campaign.with_rules(campaign.rules | {name: rule.replace(**{key: new})})
    except InputError as error:
        raise InputError(f"rule {name!r} at {key} = {value}: {error}") from None
