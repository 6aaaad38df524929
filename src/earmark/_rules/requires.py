"""`[[requires]]`: actions that are given only together with another."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from earmark._base.arrays import Array
from earmark._data.cells import Grid
from earmark._data.plan_rules import Need
from earmark._data.sums import Sent
from earmark._rules import values
from earmark._rules.on_totals import selection_words
from earmark._rules.rule import Coverage, Setting
from earmark._rules.within_unit import Circles, Counts, UnitRule, WithinUnit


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
        who, warnings = f"rule {name!r}", setting.warnings
        needy, needed = (
            setting.actions.select(own, who, warnings) for own in (self.actions, self.needs)
        )
        if (both := needy & needed).any():
            action = setting.actions.names[int(both.argmax())]
            warnings.append(
                f"{who}: {action!r} is in both `actions` and `needs`, so it meets its own need"
            )
        return _Requires(name, self, [], self._cover(name, grids, setting)[1], needy, needed)


@dataclass(frozen=True)
class _Requires(WithinUnit):
    rule: Requires
    needy: Array  # options, like needed
    needed: Array

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.cover.customers, int((self.needy | self.needed).sum()))

    def on_plans(self) -> list[Any]:
        return [Need(self.cover.scope, self.needy, self.needed)]

    def tally(self, sent: Sent) -> Counts:
        circles = Circles(self.cover.scope, sent)
        asks, has = (
            circles.of_row[own[sent.option] & (circles.of_row >= 0)]
            for own in (self.needy, self.needed)
        )
        return Counts(circles.weight(asks[~np.isin(asks, has)]), circles.weight(asks), [(0.0, 1.0)])

    def demand(self, prices: None) -> str:
        return (
            f"gives {selection_words(self.rule.actions)} only with "
            f"{selection_words(self.rule.needs)}"
        )
