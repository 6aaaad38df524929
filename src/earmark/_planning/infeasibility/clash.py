"""The record that tells a user which rules cannot hold together, and the words for it."""

from dataclasses import dataclass, replace

from earmark._campaign.rules.constraint import Constraint, PricesByRule
from earmark._campaign.rules.report_records import Change


@dataclass(frozen=True)
class Clash:
    """A set of rules that cannot all hold, though they can without any one of them.

    If the run was stopped early, the set may include rules that take no part in the clash. `reason`
    then says so.

    Attributes:
        rules: The names of the rules.
        reason: A sentence that says what the rules demand.
        remedy: Sentences that give the least change that makes the campaign feasible.
        changes: The same change as data, with one entry for each limit that must move.
    """

    rules: list[str]
    reason: str
    remedy: list[str]
    changes: list[Change]


def as_unfinished(clash: Clash) -> Clash:
    """Return the clash as it reads if the run stops before the clash has been narrowed."""
    if len(clash.rules) < 2:
        return clash
    caveat = "The run was stopped before it could tell whether fewer of these rules clash."
    return replace(clash, reason=f"{clash.reason} {caveat}")


def demands_in_words(rules: list[Constraint], weights: PricesByRule) -> str:
    """Return a sentence that sets the rules' demands against each other."""
    *others, last = [
        f"`{rule.name}` {rule.demand_phrase(weights.get(rule.name))}{rule.where_phrase}"
        for rule in rules
    ]
    if others:
        return f"{'; '.join(others)}, but {last}."
    return f"{last}, and no list can do that with these customers."
