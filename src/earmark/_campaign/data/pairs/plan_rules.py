"""Define the three forms in which a rule restricts the plan of one customer or household."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.pairs.sums import Sum
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Scope:
    """A `Scope` says which customers a rule covers, and which of them share it."""

    grid: int
    is_covered: Bools  # (cells,) whether the rule covers each cell of that grid
    household_grid: int | None  # None if each customer stands alone

    @property
    def is_shared(self) -> bool:
        return self.household_grid is not None

    @property
    def key(self) -> tuple[int, bytes, int | None]:
        """Return a value that is equal for equal scopes."""
        return self.grid, self.is_covered.tobytes(), self.household_grid

    def group_numbers(self, cells: Ints | Mapping[int, Ints]) -> Ints:
        """Give customers who share the rule the same number, and those whom it does not cover -1.

        `cells` gives each customer's cell, by the number of the grid.
        """
        is_covered = self.is_covered[cells[self.grid]]
        if self.household_grid is None:
            number = np.arange(len(is_covered))
        else:
            number = cells[self.household_grid]
        return np.where(is_covered, number, -1).astype(np.int32)


class PastContacts(NamedTuple):
    """`PastContacts` list the earlier contacts that a rule counts in one shard."""

    customer: Ints = np.empty(0, int)  # the customer's position in the shard
    day: Ints = np.empty(0, int)
    slot: Ints = np.empty(0, int)
    amount: Floats = np.empty(0)

    @property
    def size(self) -> int:
        return len(self.day)

    def take(self, contacts: Ints) -> "PastContacts":
        return PastContacts(*(field[contacts] for field in self))

    def of_shard(self, shard: Shard) -> "PastContacts":
        """Return these contacts unchanged, so that both kinds of `History` are read alike."""
        return self


@dataclass(frozen=True)
class TaggedContacts:
    """`TaggedContacts` say how a rule counts the earlier contacts that the shards carry as tags."""

    scope: Scope
    slot: Ints  # (tags,) the slot, or -1 if the rule does not count the contact
    day: Ints  # (tags,)
    amount: Floats  # (tags,)
    rows: Ints  # (tags,) how many contacts of the covered customers have the tag

    @cached_property
    def size(self) -> int:
        """Return the number of contacts that count, in all shards."""
        return int(self.rows[self.slot >= 0].sum())

    def of_shard(self, shard: Shard) -> PastContacts:
        """List the contacts that count in a shard, in the order of its customers."""
        if not self.size:
            return PastContacts()
        contacts = np.flatnonzero((self.slot >= 0).take(shard.past_tag))
        customer = np.searchsorted(shard.past_indptr, contacts, "right") - 1
        is_covered = self.scope.is_covered[shard.cells[self.scope.grid, customer]]
        tag = shard.past_tag[contacts[is_covered]]
        return PastContacts(customer[is_covered], self.day[tag], self.slot[tag], self.amount[tag])


# A rule that is bound to a dataset has `TaggedContacts`. A rule for an arrival has `PastContacts`.
History = TaggedContacts | PastContacts


class PlanLimit(NamedTuple):
    """A `PlanLimit` keeps each slot's sum between `low` and `high`, in any window of `days`."""

    rule: str  # the rule's name
    scope: Scope
    total: Sum
    slot: Ints  # (options,) the slot, or -1 if the option is not counted
    day: Ints  # (options,)
    days: int
    low: Floats  # (cells,) by cell of the scope's grid; a limit with a minimum has one slot
    high: Floats  # (cells,)
    past: History


class PlanConflict(NamedTuple):
    """A `PlanConflict` forbids a `then` option within `days` after a `first` option in its slot."""

    scope: Scope
    first: Bools  # (options,), like the next three fields
    then: Bools
    slot: Ints
    day: Ints
    days: int
    past_firsts: History
    past_thens: History  # contacts in the history that a planned `first` would precede


class PlanRequirement(NamedTuple):
    """A `PlanRequirement` allows a dependent option only if a prerequisite is given too."""

    scope: Scope
    is_dependent: Bools  # (options,), like the next two fields
    is_prerequisite: Bools
    day: Ints
    days: int
    past_prerequisites: History


PlanRule = PlanLimit | PlanConflict | PlanRequirement
