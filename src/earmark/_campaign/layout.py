"""Which columns a campaign needs, and where each one goes in a shard."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from earmark._campaign.model import Campaign, Rule, Similarity, Volume
from earmark._problem.arrays import Array
from earmark._tables.long import by_action


class Layout:
    """Options are the actions, then the bundles. Channel 0 counts; the others hold columns.

    `long` names the columns that have a value for each customer and action.
    """

    def __init__(self, campaign: Campaign, long: Collection[str] = ()) -> None:
        self._long = long
        self.actions = list(campaign.actions)
        self.options = self.actions + [bundle.label for bundle in campaign.bundle]
        self.parts = [[action] for action in self.actions] + [b.actions for b in campaign.bundle]
        self.bundled = bool(campaign.bundle)
        self.sign = 1.0 if campaign.minimize is None else -1.0
        goal = campaign.maximize if campaign.minimize is None else campaign.minimize
        self.objective = [self._term(goal, action) for action in self.actions]
        self.objective += [self._term(bundle.value, bundle.label) for bundle in campaign.bundle]
        self.least, self.most = campaign.min_actions, campaign.max_actions
        self.id, self.group = campaign.id, campaign.personalize_by

        rules = campaign.rules.values()
        self.channels: list[list[str | None]] = []
        for rule in rules:
            for quantity in (rule.of, getattr(rule, "over", None)):
                self._terms(rule, quantity)
        self.compared = [rule.between for rule in campaign.similarity]
        cutting = [column for rule in rules for column in segment_columns(rule)]
        cutting += [column for rule in campaign.similarity for column in rule.ratio_within]
        self.labels = list(dict.fromkeys([*cutting, *(c for rule in rules for c in rule.where)]))
        self.filters = {
            column: [value for rule in rules for value in rule.where.get(column, [])]
            for column in self.labels
            if column not in cutting
        }

    @property
    def quantities(self) -> list[str]:
        terms = [*self.objective, *(column for channel in self.channels for column in channel)]
        return list(dict.fromkeys(term for term in terms if isinstance(term, str)))

    @property
    def traits(self) -> list[str]:
        """Columns that describe the customer, whatever the action."""
        named = (self.id, self.group, self.least, self.most)
        return [*(column for column in named if isinstance(column, str)), *self.labels]

    @property
    def membership(self) -> Array:
        """Options x actions."""
        return np.array([[action in part for action in self.actions] for part in self.parts], float)

    def counted(self, rule: Rule) -> list[str]:
        return [action for action in self.actions if rule.actions is None or action in rule.actions]

    def weights(self, rule: Rule, quantity: Any) -> Array:
        """(1, or each counted action) x channels x options: what the rule's sum is made of."""
        counted = self.counted(rule)
        slots = len(counted) if rule.per_action else 1
        weights = np.zeros((slots, len(self.channels) + 1, len(self.options)))
        for action, channel, option, factor in self._terms(rule, quantity):
            weights[counted.index(action) if rule.per_action else 0, channel, option] += factor
        return weights

    def _terms(self, rule: Rule, quantity: Any) -> list[tuple[str, int, int, float]]:
        terms = []
        counted = self.counted(rule) if quantity is not None else []
        for option, part in enumerate(self.parts):
            for action in (action for action in part if action in counted):
                term = self._term(quantity, action)
                if isinstance(term, str):
                    terms.append((action, self._channel(term, option), option, 1.0))
                else:
                    terms.append((action, 0, option, term))
        return terms

    def _term(self, quantity: Any, action: str) -> str | float:
        """A column's name, or a constant."""
        term = quantity.get(action, 0.0) if isinstance(quantity, Mapping) else quantity
        if not isinstance(term, str):
            return float(term)
        if term == "count":
            return 1.0
        return by_action(term, action) if term in self._long else term.replace("{action}", action)

    def _channel(self, column: str, option: int) -> int:
        for k, channel in enumerate(self.channels):
            if channel[option] in (column, None):
                channel[option] = column
                return k + 1
        self.channels.append([None] * len(self.options))
        return self._channel(column, option)


def segment_columns(rule: Volume | Similarity) -> list[str]:
    return rule.per_columns + ([rule.between] if isinstance(rule, Similarity) else [])
