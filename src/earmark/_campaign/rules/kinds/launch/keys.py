"""The keys of a launch rule, and binding them to the data."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import polars as pl
from pydantic import model_validator

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.grids import Grid, GridRequest
from earmark._campaign.data.customers.segments import find_segments
from earmark._campaign.rules import values
from earmark._campaign.rules.binding.ineffective import unused_entry_errors
from earmark._campaign.rules.kinds.launch.constraint import LaunchConstraint
from earmark._campaign.rules.kinds.volume import stored
from earmark._campaign.rules.kinds.volume.bounds import BoundsReader
from earmark._campaign.rules.rule import BindingContext, Rule
from earmark._campaign.rules.stored_records import SolvedRule, StoredBounds
from earmark._runtime import limits
from earmark._runtime.arrays import Bools
from earmark._runtime.errors import InputError


class Launch(Rule):
    """Things that are launched whole or not at all: offers, print jobs, postal routes.

    Args:
        name: For outputs and messages.
        actions: Cover only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        per: What one launch is: "action" (the default), or each label of some columns of the
            catalog or the customers.
        cost: Paid once if anything is sent: a number, a column, or a dict of those by action.
        min: A launch sends at least this many. It is written like `cost`.
        at_most: How many may be launched.
        may_be_empty: Allow `where` and selectors to match nothing, or name absent labels.
    """

    kind: ClassVar = "launch"
    default_frontier_keys: ClassVar = ("at_most",)
    by_action_keys: ClassVar = ("cost", "min")
    allows_group_policy: ClassVar = False
    closes_new_segments: ClassVar = True

    actions: values.Selection | None = None
    per: values.Names = ["action"]
    cost: values.Amount | None = None
    min: values.Amount | None = None
    at_most: values.Count | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cost is None and self.min is None and self.at_most is None:
            raise ValueError("give `cost`, `min` or `at_most`")
        for key in self.by_action_keys:
            if isinstance(getattr(self, key), Mapping) and "action" not in self.per:
                raise ValueError(
                    f'`{key}` is given for each action, so `per` must include "action"'
                )
        return self

    def frontier_keys(self) -> list[str]:
        return ["at_most", "min", "cost"]

    def bound_columns(self) -> list[str]:
        terms = [
            term
            for given in (self.cost, self.min)
            for term in (given.values() if isinstance(given, Mapping) else [given])
        ]
        return [term for term in terms if isinstance(term, str)]

    def without_money(self) -> Self:
        return self.replace(cost=0)

    def grid_requests(self, actions: Actions) -> list[GridRequest]:
        per = actions.split_per(self.per)
        bound_columns = [name for name in self.bound_columns() if not actions.has_column(name)]
        slots = len(actions.options) if per.of_actions else 1
        return [GridRequest([*per.of_customers, *bound_columns], self.where, sums_per_cell=slots)]

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> LaunchConstraint:
        who = f"rule {name!r}"
        actions = context.actions
        per = actions.split_per(self.per)
        segments = find_segments(
            name, per.of_customers, self.where, grids[0], context.customers, context.warnings
        )
        covered = actions.select(self.actions, who, context.warnings)
        amounts = {"cost": self.cost, "min": self.min}
        context.warnings.extend(unused_entry_errors(who, amounts, actions, covered))
        slots = actions.slots(covered, per.of_actions, who)
        limits.require_at_most(
            len(segments) * slots.slot_count,
            limits.LAUNCHES,
            what=f"{who} has too many launches",
            advice="use coarser columns in `per`",
        )
        reader = BoundsReader(name, segments, slots, grids[0], context)
        constraint = LaunchConstraint(
            name=name,
            rule=self,
            sums=[context.quantities.sum_of("count", segments, slots, who)],
            slots=slots,
            divisor=np.ones(len(segments)),
            cost=reader.numbers("cost", self.cost),
            min_sent=np.ceil(np.nan_to_num(reader.numbers("min", self.min))),
            at_most=self.at_most,
        )
        _refuse(np.isnan(constraint.cost), "no `cost`; write 0 if it has none", constraint)
        _refuse(constraint.cost < 0, "a negative `cost`", constraint)
        _refuse(constraint.min_sent < 0, "a negative `min`", constraint)
        for key, given, limit in [
            ("cost", constraint.cost, limits.LAUNCH_COST),
            ("min", constraint.min_sent, limits.LAUNCH_MIN),
        ]:
            _refuse(given > limit, f"a `{key}` past the limit of {limit:,}", constraint)
        return constraint

    @classmethod
    def stored_bounds(cls, solved: SolvedRule) -> StoredBounds:
        """Read the bounds from rules.csv as for a volume rule, with 0 for a new segment."""
        return stored.stored_bounds(solved._replace(keys={"max": 0.0}))

    @classmethod
    def stored_bans(cls, solved: SolvedRule, used_by_history: pl.Series | float) -> Bools:
        """Ban each launch that the solve did not choose, and every launch in a new segment."""
        return np.r_[solved.used, np.zeros((1, len(solved.slot_names)))] == 0


def _refuse(has_fault: Bools, fault: str, constraint: LaunchConstraint) -> None:
    if has_fault.any():
        label = constraint.launch_labels[int(has_fault.argmax())]
        raise InputError(f"rule {constraint.name!r}: the launch {label!r} has {fault}")
