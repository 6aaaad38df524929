"""The content of summary.json, as docs/solving.md describes it."""

from dataclasses import dataclass
from typing import Any, Literal, NotRequired, TypedDict

from earmark._base.version import __version__
from earmark._rules.rule import Change

FORMAT_VERSION = 2

Status = Literal["optimal", "infeasible", "stopped"]


@dataclass(frozen=True)
class Clash:
    """Rules that cannot all hold, though they can without any one of them.

    Attributes:
        rules: Their names.
        reason: What they demand, in a sentence.
        remedy: The least change that mends the campaign, in sentences.
        changes: The same, bound by bound.
    """

    rules: list[str]
    reason: str
    remedy: list[str]
    changes: list[Change]


class Miss(TypedDict):
    rule: str
    rows: int
    segment: str
    action: str | None
    by: float


class ListSummary(TypedDict):
    objective: float
    max_violation: float
    keeps_rules: bool
    impossible: bool
    bound: float | None
    best_possible: bool
    fallback: bool
    loss: float | None
    relative_loss: float | None
    unavoidable_loss: float | None
    may_be_missing: float | None
    penalty: float
    actions: dict[str, int]
    by_catalog: dict[str, dict[str, int]]
    no_action: int
    broken_rules: list[Miss]
    missed_rules: list[Miss]


class RuleSummary(TypedDict):
    rule: str
    kind: str
    binding_rows: int
    at_limit: int | None
    gain_if_loosened: float
    sentence: str


class HoldoutSummary(TypedDict):
    share: float
    customers: int
    objective: float  # of what they would have got
    net: float  # its profit, less the rules' charges


class Summary(TypedDict):
    format_version: int
    earmark_version: str
    method: str
    tolerance: float
    status: Status
    stopped_by: str | None
    sense: str | None
    objective: float | None
    bound: float | None
    gap: float | None
    max_violation: float | None
    solve_seconds: float | None
    iterations: int | None
    customers: int | None
    ineligible: dict[str, int] | None
    assignment: ListSummary | None
    holdout: HoldoutSummary | None
    reasons: dict[str, dict[str, int]] | None
    shape: Literal["wide", "long"] | None
    seconds: dict[str, float]
    rules: list[RuleSummary]
    clashes: list[dict[str, Any]]
    warnings: list[str]
    files: NotRequired[dict[str, str]]


def blank_summary(method: str, tolerance: float) -> Summary:
    """Of a run that has stopped before it began."""
    known = {"format_version": FORMAT_VERSION, "earmark_version": __version__, "method": method}
    known |= {"tolerance": tolerance, "status": "stopped", "seconds": {}}
    known |= {"rules": [], "clashes": [], "warnings": []}
    keys = [key for key in Summary.__annotations__ if key in Summary.__required_keys__]
    return {key: known.get(key) for key in keys}  # type: ignore[return-value]


def upgraded(summary: Any) -> Summary:
    """Of any format, with None for what it did not record."""
    listed = summary["assignment"] and (
        dict.fromkeys(ListSummary.__annotations__) | {"by_catalog": {}} | summary["assignment"]
    )
    rules = [dict.fromkeys(RuleSummary.__annotations__) | rule for rule in summary["rules"]]
    return blank_summary("", 0.0) | summary | {"assignment": listed, "rules": rules}
