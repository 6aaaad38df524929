"""`[[requires]]`: actions that are given only together with another."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from earmark._base.arrays import Bools, first_true
from earmark._data.cells import Grid
from earmark._data.plan_rules import Need, PlanRule
from earmark._data.sums import Sent
from earmark._rules import values
from earmark._rules.constraint import Coverage
from earmark._rules.households import Households
from earmark._rules.rule import Setting
from earmark._rules.within_unit import Counts, UnitRule, WithinUnit
from earmark._rules.wording import selection_words


class Requires(UnitRule):
    """An action of `actions` is given only together with at least one of `needs`.

    Args:
        actions: A list of names, or a selector on the catalog.
        needs: Likewise. The history does not count.
        where: Cover only these customers: a column and a test for each.
        name: For outputs and messages.
    """

    kind: ClassVar = "requires"
    selection_keys: ClassVar = ("actions", "needs")

    actions: values.Selection
    needs: values.Selection

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "_Requires":
        who = f"rule {name!r}"
        needy = setting.actions.select(self.actions, who, setting.warnings)
        needed = setting.actions.select(self.needs, who, setting.warnings)
        if (both := needy & needed).any():
            action = setting.actions.names[first_true(both)]
            setting.warnings.append(
                f"{who}: {action!r} is in both `actions` and `needs`, so it meets its own need"
            )
        _, cover = self._cover(name, grids, setting)
        return _Requires(name, rule=self, sums=[], cover=cover, needy=needy, needed=needed)


@dataclass(frozen=True)
class _Requires(WithinUnit):
    rule: Requires
    needy: Bools  # options
    needed: Bools

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.cover.customers, int((self.needy | self.needed).sum()))

    def on_plans(self) -> list[PlanRule]:
        return [Need(self.cover.scope, self.needy, self.needed)]

    def tally(self, sent: Sent) -> Counts:
        customers = Households(self.cover.scope, sent)
        is_covered = customers.of_row >= 0
        in_need = customers.of_row[self.needy[sent.option] & is_covered]
        supplied = customers.of_row[self.needed[sent.option] & is_covered]
        return Counts(
            broken=customers.weight(in_need[~np.isin(in_need, supplied)]),
            at_limit=customers.weight(in_need),
        )

    def demand(self, prices: None) -> str:
        needy = selection_words(self.rule.actions)
        return f"gives {needy} only with {selection_words(self.rule.needs)}"
