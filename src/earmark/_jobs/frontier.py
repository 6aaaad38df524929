"""Profit against one rule's bound or ratio."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.control import HALT, Control
from earmark._base.errors import InputError, did_you_mean
from earmark._base.forks import fork_safe
from earmark._campaign.compile import compile_problem
from earmark._campaign.model import Campaign, Similarity, Volume, as_campaign, input_files
from earmark._jobs.opening import opened
from earmark._jobs.optimum import find_optimum
from earmark._jobs.options import TOLERANCE, Options
from earmark._rules.values import share
from earmark._tables.write import staged, write_frame

_SCHEMA = {"value": pl.Float64, "status": pl.String, "objective": pl.Float64, "bound": pl.Float64}


@dataclass(frozen=True)
class Frontier:
    """`table` has a row per point: value (a share as a fraction), status, objective, bound."""

    table: pl.DataFrame
    label: str
    goal: str
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write frontier.svg and frontier.csv."""
        with staged(Path(out), ("frontier.svg", "frontier.csv"), self._inputs) as stage:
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
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Frontier:
    """The optimal policy's objective at each value of one key of a rule.

    `key` is "min", "max", "ratio", "gap", "penalty" or "ratio_within.COLUMN", and may be left out
    if the rule sets just one. `action` picks one entry of a key that is given by action.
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
    try:
        with opened(variants[0], options, control, warnings) as source:
            sign, start = source.dataset.layout.sign, None
            for variant in variants:
                control.topic = f"point {len(rows) + 1} of {len(values)}: "
                compiled = compile_problem(source.dataset.revised(variant))
                point = find_optimum(compiled, "auto", tolerance, control, start=start)
                control.check_halted()
                if point.status == "optimal" and point.bound is not None:
                    rows.append((point.status, point.objective, sign * point.bound))
                else:
                    rows.append((point.status, None, None))
                start = point.solution.start
    except HALT:
        rows += [("stopped", None, None)] * (len(values) - len(rows))
    table = pl.DataFrame(
        [(v, *row) for v, row in zip(numbers, rows, strict=True)], _SCHEMA, orient="row"
    )
    label = f"{key} of {rule}" + (f" for {action}" if action else "")
    goal = "profit" if campaign.minimize is None else "cost"
    return Frontier(table, label, goal, warnings, input_files(campaign))


def _choose_key(name: str, rule: Volume | Similarity, key: str | None) -> str:
    main = ["min", "max"] if isinstance(rule, Volume) else ["ratio", "gap"]
    if key is None:
        given = [k for k in main if k in rule.model_fields_set and getattr(rule, k) is not None]
        if len(given) != 1:
            raise InputError(f"say which key of rule {name!r} to vary: {' or '.join(main)}")
        return given[0]
    known = [*main, "penalty", *(f"ratio_within.{c}" for c in getattr(rule, "ratio_within", ()))]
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
            current = (
                {} if current is None else dict.fromkeys(rule.actions or campaign.actions, current)
            )
        new = {**current, column or action: value}  # type: ignore[assignment]
    elif isinstance(current, Mapping):
        raise InputError(f"`{key}` of rule {name!r} differs by action; say which action to vary")
    try:
        return campaign.with_rules(campaign.rules | {name: rule.replace(**{key: new})})
    except InputError as error:
        raise InputError(f"rule {name!r} at {key} = {value}: {error}") from None
