"""The interface of a rule as the user wrote it, and the context in which it is bound to data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Actions, Selection
from earmark._campaign.data.actions.history import MatchedHistory
from earmark._campaign.data.actions.locks import Locks
from earmark._campaign.data.customers.conditions import ColumnLabels
from earmark._campaign.data.customers.grids import Grid, GridRequest
from earmark._campaign.data.customers.joins import Join
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.data.pairs.registry import QuantityRegistry
from earmark._campaign.data.scores.score_errors import Risk
from earmark._campaign.rules import values
from earmark._campaign.rules.constraint import Constraint, Role
from earmark._campaign.rules.stored_records import SolvedRule, StoredBounds
from earmark._io.tables.table import Table, first_true_row
from earmark._runtime.arrays import Bools, Ints
from earmark._runtime.errors import InputError, did_you_mean
from earmark._runtime.validation import StrictModel


@dataclass(frozen=True)
class BindingContext:
    """The data to which rules are bound, and the lists in which they note their findings.

    Attributes:
        quantities: Gives a rule its sums, and records which amounts the shards must hold.
        customers: The table of customers.
        id: The name of the column of customer ids, if there is one.
        history: The earlier contacts. It is None if there are none, or if no rule counts them.
        warnings: Collects the rules' warnings and deferred errors.
        joins: Collects a record of each column of labels that was matched with another table's.
        locks: The pairs that are given or withheld whatever they earn.
        risks: The risk in each rule on predicted payments, by name. It is empty until the risks
            have been measured.
    """

    quantities: QuantityRegistry
    customers: Part
    id: str | None
    history: MatchedHistory | None
    warnings: list[str]
    joins: list[Join]
    locks: Locks | None = None
    risks: Mapping[str, Risk] = field(default_factory=dict)

    @property
    def actions(self) -> Actions:
        return self.quantities.actions

    def contacts(self, rule: "Rule") -> Actions:
        """Return the actions, followed by the earlier contacts if `rule` counts those."""
        if self.history is None or not rule.history_days:
            return self.actions
        return self.actions.with_history(self.history.types)

    def match_labels(self, table: Table, column: str, among: ColumnLabels, what: str) -> pl.Series:
        """Return a column of a rule's own table, with each label spelt as it is in `among`.

        A label that `among` lacks is an error. The message says that the label is not `what`, such
        as "an action".
        """
        labels = table.refuse_blanks(table.labels(column), column)
        index = among.label_index()
        place = table.column_place(column)
        matched = index.find(labels, place, numeric=table.is_numeric(column))
        respelt = index.at(matched.position)
        if respelt.has_nulls():
            row = first_true_row(respelt.is_null())
            hint = did_you_mean(labels[row], index.labels)
            raise InputError(f"{table.place(row, column)}: {labels[row]!r} is not {what}; {hint}")
        self.warnings.extend(matched.matches.warnings(place, index.spelling))
        self.joins.append(Join(table.name, column, among.table_name, matched.matches))
        return respelt.alias(among.text.name)


class Rule(StrictModel):
    """The keys that every rule has, and the questions that other code may ask of any rule.

    Attributes:
        kind: The key under which a campaign lists rules of this class.
        table_keys: The keys whose value may be a table or a file.
        default_frontier_keys: The keys that `frontier` may vary without being told which.
        selection_keys: The keys that select actions.
        by_action_keys: The keys whose value may be a table with a value for each action.
        column_keys: The keys that name several columns.
        table_words: The texts that one of the `table_keys` takes as a word, and not as a path.
        allows_group_policy: Whether the rule's own keys allow `personalize_by`.
        only_adds_up_history: Whether the rule needs only sums of the earlier contacts' amounts, and
            not the amount of each.
        closes_new_segments: Whether a segment that the solve never saw gets nothing. Otherwise it
            pays the average price.
    """

    kind: ClassVar[str]
    table_keys: ClassVar[tuple[str, ...]] = ()
    default_frontier_keys: ClassVar[tuple[str, ...]] = ()
    selection_keys: ClassVar[tuple[str, ...]] = ("actions",)
    by_action_keys: ClassVar[tuple[str, ...]] = ()
    column_keys: ClassVar[tuple[str, ...]] = ("per", "where")
    table_words: ClassVar[tuple[str, ...]] = ()
    allows_group_policy: ClassVar[bool] = True
    only_adds_up_history: ClassVar[bool] = False
    closes_new_segments: ClassVar[bool] = False

    name: str | None = None
    where: values.Where = {}
    may_be_empty: bool = False

    @property
    def role(self) -> Role:
        return "hard"

    @property
    def history_days(self) -> int:
        """The number of days over which an earlier contact counts, or 0 if none counts."""
        return getattr(self, "days", None) or 0

    @property
    def reads_days(self) -> bool:
        """Whether it matters on which day an earlier contact fell."""
        return bool(getattr(self, "days", None))

    def depends_on_exact_day(self, earliest: Ints, latest: Ints, planned: Ints) -> Bools:
        """Say for each earlier contact whether it matters on which of its possible days it fell.

        A contact fell on some day from `earliest` to `latest`. `planned` has the actions' days,
        sorted.
        """
        differs = np.zeros(len(earliest), bool)
        for edge in self._window_edges():
            before_if_earliest = np.searchsorted(planned, earliest + edge)
            before_if_latest = np.searchsorted(planned, latest + edge)
            differs |= before_if_earliest != before_if_latest
        # A contact among the planned ones can also share a window with an earlier one.
        is_among_planned = (latest > planned[0]) & (earliest < planned[-1] + self.history_days)
        return differs | (is_among_planned & (earliest != latest))

    def _window_edges(self) -> tuple[int, ...]:
        """List the days after a contact on which it starts or stops counting against an action."""
        return 1 - self.history_days, self.history_days

    def frontier_keys(self) -> list[str]:
        """List the keys that `frontier` can vary."""
        return list(self.default_frontier_keys)

    def quantities(self) -> list[Quantity]:
        """List the quantities that the rule sums."""
        return []

    def actions_read(self, actions: Actions) -> list[str]:
        """Name the actions for which the rule may read its quantities."""
        listed = getattr(self, "actions", None)
        return listed if isinstance(listed, list) else actions.names

    def counted_actions(self, actions: Actions) -> list[str]:
        """Name the actions for which a key that is a table by action may have a value."""
        is_selected = actions.select(self.selections()[0], "the rule", warnings=[])
        return [actions.names[k] for k in np.flatnonzero(is_selected)]

    @property
    def quantity_at_risk(self) -> Quantity | None:
        """The quantity whose bounds leave a reserve if it holds predicted payments."""
        return None

    @property
    def asks_for_a_reserve(self) -> bool:
        """Whether the user has stated a confidence that needs a reserve."""
        return False

    @property
    def is_ban(self) -> bool:
        """Whether the rule only forbids actions, so that each customer can keep it alone."""
        return False

    @property
    def forces_actions(self) -> bool:
        """Whether the rule has a `min` that makes single customers or households take actions."""
        return False

    def without_money(self) -> Self:
        """Return a copy without penalties and setup costs, or the rule itself if it needs no copy.

        Penalties and setup costs are money, so with a list of objectives they count toward the last
        objective alone. The caller tests by identity whether the rule has changed.
        """
        return self

    def bound_columns(self) -> list[str]:
        """Name the columns from which the rule takes its bounds."""
        return []

    def selections(self) -> list[Selection]:
        """Return the value of each of the `selection_keys`."""
        return [getattr(self, key) for key in self.selection_keys]

    def grouping_columns(self) -> list[str]:
        """Name the customer or catalog columns for whose labels the rule holds separately."""
        return list(getattr(self, "per", ()))

    def household_columns(self, actions: Actions) -> list[str]:
        """Name the columns by which the rule makes customers choose together."""
        return []

    def counts_non_customers(self, actions: Actions) -> bool:
        """Say whether the rule also counts earlier contacts with people who are not customers."""
        return False

    def grid_requests(self, actions: Actions) -> list[GridRequest]:
        """Ask for the grids of customer columns that `bind` needs."""
        raise NotImplementedError

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> Constraint:
        """Join the rule to the data. `grids` has one grid for each of the `grid_requests`."""
        raise NotImplementedError

    @classmethod
    def stored_bounds(cls, solved: SolvedRule) -> StoredBounds:
        """Work out the bounds for new customers. Every rule on totals defines this."""
        raise NotImplementedError

    @classmethod
    def stored_bans(cls, solved: SolvedRule, used_by_history: pl.Series | float) -> Bools | None:
        """Mark where new customers may get nothing, or return None if the rule bans nothing.

        No price keeps a ban, since a high enough score beats any price. The result is segments x
        slots, with a last row for a new segment. `used_by_history` is by row of rules.csv.
        """
        return None
