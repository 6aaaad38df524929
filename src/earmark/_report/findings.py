"""What a solve found about its list, small enough to keep."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.tolerances import BEST_LIST
from earmark._campaign.dataset import Dataset
from earmark._data.actions import Actions
from earmark._data.segments import Segments
from earmark._data.sums import Sent, Sum
from earmark._problem.shard import Choice, Shard
from earmark._report.painter import COLORS
from earmark._report.summary import ListSummary, Miss
from earmark._rounding.assign import Assignment
from earmark._rules.rule import Band, Constraint, Reading
from earmark._verify.audit import Audit

_MOST_MIXES, _MOST_COLORS, _MOST_LABELS, _MOST_CONTACTS = 8, len(COLORS), 60, 20


class Mix(NamedTuple):
    """Who gets what, in the segments of one rule."""

    title: str
    labels: list[str]
    size: Array
    counts: Array  # segments x kinds of action


class Calendar(NamedTuple):
    days: Array  # numbers or dates, in order
    counts: Array  # days x kinds of action


@dataclass(frozen=True)
class Figures:
    """What the report draws."""

    kinds: list[str] = field(default_factory=list)  # the actions, or groups of them
    mixes: list[Mix] = field(default_factory=list)
    bands: list[Band] = field(default_factory=list)
    calendar: Calendar | None = None
    contacts: list[int] = field(
        default_factory=list
    )  # customers with 0, 1, 2, ...; the last: or more


class _Counted(NamedTuple):
    contacts: Array
    mixes: list[Array]


def figures(dataset: Dataset, policy: Audit, assignment: Assignment) -> Figures:
    actions, counts = dataset.actions, _action_counts(dataset, assignment.audit)
    kinds, kind = _kinds(actions, counts)
    cuts: dict[str, Segments] = {}
    for own in dataset.constraints:
        if own.segments is not None and len(own.segments) > 1 and len(cuts) < _MOST_MIXES:
            cuts.setdefault(" / ".join(own.segments.labels.columns) + own.scope, own.segments)
    start, action = actions.membership.indptr.astype(np.int64), actions.membership.indices
    sums = [
        Sum(own, len(kinds), start, kind[action], np.full(len(action), -1), np.ones(len(action)))
        for own in cuts.values()
    ]
    found = dataset.shards.map(_count, assignment.choices, dataset.shards.share(sums))
    mixes = [
        Mix(
            title,
            [" / ".join(row) for row in own.labels.rows()],
            own.size,
            np.sum([part.mixes[k] for part in found], axis=0),
        )
        for k, (title, own) in enumerate(cuts.items())
    ]
    bands = [
        band
        for own, reading in zip(dataset.constraints, policy.readings, strict=True)
        for band in own.bands(reading)
    ]
    contacts = np.trim_zeros(np.sum([part.contacts for part in found], axis=0), "b").tolist()
    return Figures(kinds, mixes, bands, _calendar(actions, counts, kind, len(kinds)), contacts)


def _count(shard: Shard, choice: Choice, sums: list[Sum]) -> _Counted:
    sent = Sent(shard, choice)
    each = np.minimum(np.bincount(sent.customer, minlength=shard.customers), _MOST_CONTACTS)
    return _Counted(
        np.bincount(each, minlength=_MOST_CONTACTS + 1), [own.of(sent).value for own in sums]
    )


def _action_counts(dataset: Dataset, found: Audit) -> Array:
    return (found.by_option @ dataset.actions.membership).round().astype(int)


def _groupings(actions: Actions) -> list[pl.Series]:
    """The catalog's columns of a few labels, by action: text first, then the fewest labels."""
    catalog, found = actions.catalog, []
    day_column = None if actions.calendar is None else actions.calendar.column
    for column in [] if catalog is None else catalog.frame:
        plain = (
            column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Boolean)
            or column.dtype.is_integer()
        )
        few = (
            1 < column.n_unique() <= min(_MOST_LABELS, len(actions.names) // 2) if plain else False
        )
        if few and column.name not in (actions.column, day_column):
            found.append(actions.labels(column.name, "").text.fill_null("(blank)"))
    return sorted(
        found,
        key=lambda own: (own.name != "channel", not own.str.contains(r"\pL").any(), own.n_unique()),
    )


def _kinds(actions: Actions, counts: Array) -> tuple[list[str], Array]:
    """Few enough to tell apart by color, and the kind of each action."""
    labels = pl.Series(actions.names)
    if len(labels) > _MOST_COLORS or actions.calendar:
        labels = next(iter(_groupings(actions)), labels)
    kinds = labels.unique(maintain_order=True).to_list()
    kind = labels.replace_strict(kinds, range(len(kinds)), return_dtype=pl.Int64).to_numpy()
    if len(kinds) <= _MOST_COLORS:
        return kinds, kind
    order = np.argsort(-np.bincount(kind, counts), kind="stable")
    shown = [kinds[k] for k in order[: _MOST_COLORS - 1]]
    return [*shown, f"{len(kinds) - len(shown):,} others"], np.minimum(
        np.argsort(order), len(shown)
    )[kind]


def _calendar(actions: Actions, counts: Array, kind: Array, kinds: int) -> Calendar | None:
    if actions.calendar is None:
        return None
    dated = actions.labels(actions.calendar.column, "").text.is_not_null().to_numpy()
    days, day = np.unique(actions.days(dated, "the calendar")[dated], return_inverse=True)
    table = np.bincount(day * kinds + kind[dated], counts[dated], len(days) * kinds).reshape(
        -1, kinds
    )
    return (
        Calendar(days.astype("datetime64[D]") if actions.dated else days, table)
        if len(days)
        else None
    )


def summarize_list(
    dataset: Dataset, assignment: Assignment, policy: Audit, bound: float | None
) -> ListSummary:
    found, counts, sign = assignment.audit, _action_counts(dataset, assignment.audit), dataset.sign
    best = (
        None if assignment.bound is None or np.isinf(assignment.bound) else float(assignment.bound)
    )
    finest = float(dataset.survey.least_profit)
    size = max(abs(bound or 0.0), finest)
    missing = None
    if best is not None and assignment.keeps_rules:
        missing = (best - found.value) / max(abs(best), abs(found.value), finest)
    elif (
        assignment.keeps_rules and found.fine > policy.fine
    ):  # a draw's luck is no loss, but this is
        missing = (found.fine - policy.fine) / max(abs(policy.value), abs(found.value), finest)
    misses: dict[bool, list[Miss]] = {True: [], False: []}
    for own, reading in zip(dataset.constraints, found.readings, strict=True):
        misses[own.rule.role == "hard"] += [_miss(own, reading)] if reading.broken.any() else []
    by_catalog = {
        labels.name: dict(
            pl.DataFrame({"label": labels, "n": counts})
            .group_by("label")
            .sum()
            .sort("label")
            .rows()
        )
        for labels in _groupings(dataset.actions)
    }
    return {
        "objective": sign * found.value + 0.0,
        "max_violation": found.max_violation,
        "keeps_rules": assignment.keeps_rules,
        "impossible": bool(assignment.bound == -np.inf),
        "bound": None if best is None else sign * best + 0.0,
        "best_possible": best is not None and missing is not None and missing <= BEST_LIST,
        "fallback": assignment.is_fallback and (missing is None or missing > BEST_LIST),
        "loss": None if bound is None else bound - found.value,
        "relative_loss": None if bound is None else (bound - found.value) / size,
        "unavoidable_loss": None if bound is None or best is None else max(bound - best, 0.0),
        "may_be_missing": missing,
        "penalty": found.fine,
        "actions": dict(zip(dataset.actions.names, counts.tolist(), strict=True)),
        "by_catalog": by_catalog,
        "no_action": dataset.customers - round(found.reached),
        "broken_rules": misses[True],
        "missed_rules": misses[False],
    }


def _miss(constraint: Constraint, reading: Reading) -> Miss:
    segment, action, by = constraint.worst(reading)
    return {
        "rule": constraint.name,
        "rows": int(reading.broken.sum()),
        "segment": segment,
        "action": action,
        "by": by,
    }
