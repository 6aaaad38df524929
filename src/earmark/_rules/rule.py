"""The one interface to a rule. Nothing outside this package asks what kind a rule is.

A `Rule` holds the keys that a user wrote. Bound to the data it is a `Constraint`, which gives the
solver its rows or its limits on plans, rechecks an answer by code of its own, and has the words.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, did_you_mean
from earmark._base.keys import Model
from earmark._data.actions import Actions, Selection
from earmark._data.cells import Cut, Grid
from earmark._data.history import History
from earmark._data.joins import Join
from earmark._data.parts import Part
from earmark._data.quantities import Quantities
from earmark._data.segments import Segments
from earmark._data.selectors import Labels, describe
from earmark._data.sums import Sent, Sum
from earmark._problem.rows import PLAIN
from earmark._rules import values
from earmark._tables.table import Table, first


@dataclass(frozen=True)
class Setting:
    """What a rule is bound to."""

    quantities: Quantities
    customers: Part
    id: str | None
    history: History | None
    warnings: list[str]
    joins: list[Join]

    @property
    def actions(self) -> Actions:
        return self.quantities.actions

    @property
    def with_history(self) -> Actions:
        """The actions, then the earlier contacts."""
        if self.history is None:
            return self.actions
        return self.actions.with_history(self.history.table)

    def look_up(self, table: Table, column: str, among: Labels, what: str) -> pl.Series:
        """A side table's labels in the spelling of `among`. One that is not there is an error."""
        labels = table.refuse_blanks(table.labels(column), column)
        index = among.distinct()
        place = table.column_place(column)
        found = index.find(labels, place, numeric=table.is_numeric(column))
        spelt = index.at(found.position)
        if spelt.null_count():
            row = first(spelt.is_null())
            hint = did_you_mean(labels[row], index.labels)
            raise InputError(f"{table.place(row, column)}: {labels[row]!r} is not {what}; {hint}")
        self.warnings.extend(found.matches.warnings(place, index.spelling))
        self.joins.append(Join(table.name, column, among.table, found.matches))
        return spelt.alias(among.text.name)


class Rule(Model):
    """The keys that every rule has."""

    kind: ClassVar[str]  # its key in a campaign
    table_keys: ClassVar[tuple[str, ...]] = ()  # keys that may name a file
    main_keys: ClassVar[tuple[str, ...]] = ()  # those that `frontier` may take without being told
    selection_keys: ClassVar[tuple[str, ...]] = ("actions",)

    name: str | None = None
    where: values.Where = {}

    @property
    def role(self) -> str:
        """Whether it is "hard", "soft" or "report only"."""
        return "hard"

    def variable_keys(self) -> list[str]:
        return list(self.main_keys)

    def amounts(self) -> list[Any]:
        """The quantities that it reads."""
        return []

    def bound_columns(self) -> list[str]:
        """The columns that its bounds are taken from."""
        return []

    def selections(self) -> list[Selection]:
        """The ways in which it picks actions."""
        return [getattr(self, key) for key in self.selection_keys]

    def grouping_columns(self) -> list[str]:
        """Those of the customers or the catalog for whose labels it holds apart."""
        return list(getattr(self, "per", ()))

    def household_columns(self, actions: Actions) -> list[str]:
        """Those whose customers must choose together."""
        return []

    @property
    def reach(self) -> int:
        """Over how many days an earlier contact counts; 0 if none does."""
        return getattr(self, "days", None) or 0

    def cuts(self, actions: Actions) -> list[Cut]:
        raise NotImplementedError

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "Constraint":
        """`grids` has one for each of its cuts."""
        raise NotImplementedError


@dataclass(frozen=True)
class Change:
    """One step of a remedy: move a bound from `current` to `needed`.

    Attributes:
        rule: The rule's name.
        key: "min", "max" or "gap".
        segment: Column to label; empty where the bound is one for the whole rule.
        action: The action that the bound is for, if the rule holds for each action.
        current: The bound as it is. With `of_sent`, a share is a fraction.
        needed: The least move that mends the campaign; None if no value would do.
    """

    rule: str
    key: str
    segment: dict[str, str]
    action: str | None
    current: float
    needed: float | None


class Block(NamedTuple):
    """Rows `left * total[one] + right * total[other] <= limit`, in the user's units."""

    one: Array
    left: Array
    other: Array
    right: Array
    limit: Array
    item: Array  # what the row is about, as its rule numbers it
    role: Any = PLAIN
    chain: Any = -1
    unit: Any = None  # the user's units per unit of the scaled row; by default from its terms
    shared_bound: Any = -1  # a number for a key that sets many rows at once, like a gap


class Totals(Protocol):
    """The sums that the solver keeps."""

    def index(self, of: Sum) -> Array:
        """Segments x slots: the number of each total."""

    def grain(self, of: Sum) -> Array:
        """Segments x slots: what a typical customer adds."""

    def never_negative(self, of: Sum) -> bool: ...


class RowPrices(NamedTuple):
    """A rule's rows that have a price: profit per unit of the user's."""

    item: Array
    price: Array
    feed: Array  # its chains' prices, split into pairs of items
    cap: Array
    flow: Array


class Charges(NamedTuple):
    """A rule's term in the Lagrangian: the `refund`s' sum, less each sum at its prices."""

    on_sums: list[tuple[Sum, Array]]
    refund: Array


@dataclass(frozen=True)
class Reading:
    """One rule under one policy or list, by row of the rule."""

    missed: Array  # 0 where rounding error accounts for it
    size: Array  # the scale of each row: its bound or its terms; with no bound, its finest amount
    fine: float

    @property
    def broken(self) -> Array:
        return self.missed > 0

    @property
    def violation(self) -> float:
        return float(np.nan_to_num(np.max(self.missed / self.size, initial=0.0), nan=np.inf))


class Coverage(NamedTuple):
    """How much a rule is about."""

    customers: int
    actions: int
    history_rows: int = 0


class Band(NamedTuple):
    """Each segment's value, and the range that the others allow."""

    rule: str
    title: str
    labels: list[str]
    value: Array
    low: Array
    high: Array


class Loosening(NamedTuple):
    words: str  # such as "raising the max on email"
    step: float
    item: int | None  # the row that moves by `step`, if it is a single one


@dataclass(frozen=True)
class Constraint:
    """A rule bound to the data. One on totals has rows; one within a unit has `on_plans`."""

    name: str
    rule: Any
    sums: list[Sum] = field(repr=False)  # the amounts that it reads

    @property
    def penalty(self) -> float | None:
        return None

    @property
    def segments(self) -> Segments | None:
        """Its segments, if the solver keeps totals for them."""
        return None

    @property
    def scope(self) -> str:
        """Such as " where state is MA or CT"; empty for everyone."""
        return f" where {describe(self.rule.where)}" if self.rule.where else ""

    @property
    def coverage(self) -> Coverage:
        raise NotImplementedError

    # For the solver.

    def rows(self, totals: Totals) -> Iterable[Block]:
        return ()

    def on_plans(self) -> list[Any]:
        """Its limits, conflicts and needs."""
        return []

    def links(self, cells: Callable[[int], Array], customers: Part) -> Array | None:
        """Given all customers' cells in a grid: a number for those who must choose together."""
        return None

    def prices(self, rows: RowPrices, totals: Totals) -> Any:
        """Its rows' prices, in terms of the rule as written. The methods below take these."""

    # For the verifier.

    def tally(self, sent: Sent) -> Any:
        """A named tuple about one shard, which adds up field by field."""
        raise NotImplementedError

    def read(self, tally: Any, noise: float, finest: Array) -> Reading:
        """`noise` is the rounding error allowed, and `finest` each channel's smallest amounts."""
        raise NotImplementedError

    def charges(self, prices: Any) -> Charges:
        return Charges([], np.empty(0))

    # For the report.

    def table(self, policy: Any, assigned: Any, prices: Any) -> dict[str, Any]:
        """Its columns of rules.csv, from two readings; and `item`, which `loosening` is given."""
        raise NotImplementedError

    def worst(self, reading: Any) -> tuple[str, str | None, float]:
        """The segment, action and amount of the worst miss."""
        raise NotImplementedError

    def loosening(self, row: dict[str, Any], raising: bool) -> Loosening:
        """For a row of `table` that has a price."""
        raise NotImplementedError

    def remark(self, assigned: Any) -> str | None:
        """What to say of it if it has no price."""
        return None

    def demand(self, prices: Any) -> str:
        """What it asks for, in a clash: such as "allows at most 20 email"."""
        raise NotImplementedError

    def mend(self, reading: Any) -> Iterator[tuple[str, list[Change]]]:
        """For each bound that a policy breaks: a sentence, and the changes behind it."""
        return iter(())

    def bands(self, policy: Any) -> list[Band]:
        return []
