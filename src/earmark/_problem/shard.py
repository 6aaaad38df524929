"""Some customers' eligible pairs, and what is chosen among them.

A *unit* chooses: a customer, a household whose members share a rule, or a `personalize_by` group.
An *option* is an action or a bundle, and a *pair* is a customer with an option open to them.
"""

from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array, owners, spans, starts
from earmark._base.jit import kernel

NO_INDEX = np.empty(0, np.int64)


class Shard(NamedTuple):
    """A household's members are adjacent, and a customer's pairs are in order of option.

    In a shard of groups, each group stands as one customer, and each of its pairs has a *term*
    for every cell that it has members in. Otherwise a pair is its own term.
    """

    start: Array  # customers + 1: each one's first pair
    option: Array  # pairs
    profit: Array  # pairs; a cost counts as a negative profit
    amounts: Array  # channels x terms
    least: Array  # customers: the fewest options to take
    most: Array  # customers
    key: Array  # customers: a hash of the seed and the id
    row: Array  # customers: the place in the input
    cells: Array  # grids x customers: the combination of labels in each grid
    home: Array  # customers: the cell in the finest grid
    place: Array  # books x terms: the sum that the term adds to
    channel: Array  # books: the amount that it adds; -1 for 1
    widest: int  # the most pairs of any unit
    first_member: Array = NO_INDEX  # units + 1; empty where every customer is a unit
    first_term: Array = NO_INDEX  # pairs + 1; empty but for groups
    members: Array = np.empty(0)  # groups: the size of each

    @property
    def customers(self) -> int:
        return len(self.most)

    @property
    def units(self) -> int:
        return len(self.first_member) - 1 if len(self.first_member) else len(self.most)

    @property
    def member_start(self) -> Array:
        return self.first_member if len(self.first_member) else np.arange(self.customers + 1)

    def without_households(self) -> "Shard":
        """With each customer a unit."""
        return self._replace(first_member=NO_INDEX)

    def without_pairs(self, dropped: Array) -> "Shard":
        """Of a shard of customers, given a mask."""
        kept = np.flatnonzero(~dropped)
        return self._replace(
            start=np.searchsorted(kept, self.start),
            option=self.option[kept],
            profit=self.profit[kept],
            amounts=_gather(self.amounts, kept),
            place=_gather(self.place, kept),
        )

    def members_of(self, units: Array) -> tuple[Array, Array]:
        """`first_member` of a shard of these units, and its customers."""
        return _runs(self.first_member, units) if len(self.first_member) else (NO_INDEX, units)

    def pairs_of(self, units: Array) -> Array:
        return _runs(self.start, self.members_of(units)[1])[1]

    def take(self, units: Array) -> "Shard":
        first_member, who = self.members_of(units)
        start, pairs = _runs(self.start, who)
        grouped = len(self.first_term) > 0
        first_term, terms = _runs(self.first_term, pairs) if grouped else (NO_INDEX, pairs)
        index = dict.fromkeys(_BY_CUSTOMER, who)
        index |= {"option": pairs, "profit": pairs, "amounts": terms, "place": terms}
        taken: dict[str, Any] = {
            name: _gather(getattr(self, name), own) for name, own in index.items()
        }
        return self._replace(
            **taken,
            start=start,
            first_member=first_member,
            first_term=first_term,
            members=self.members[who] if grouped else self.members,
        )


_BY_CUSTOMER = ("least", "most", "key", "row", "cells", "home")


def _gather(array: Array, index: Array) -> Array:
    """Along the last axis. Row by row and unchecked, NumPy is several times quicker."""
    found = np.empty((*array.shape[:-1], len(index)), array.dtype)
    for row, out in zip(np.atleast_2d(array), np.atleast_2d(found), strict=True):
        row.take(index, out=out, mode="clip")
    return found


@kernel
def _runs(start: Array, runs: Array) -> tuple[Array, Array]:
    """Like `take_runs`, in one pass."""
    new = np.zeros(len(runs) + 1, np.int64)
    for k in range(len(runs)):
        new[k + 1] = new[k] + start[runs[k] + 1] - start[runs[k]]
    items = np.empty(new[-1], np.int64)
    for k in range(len(runs)):
        for j in range(new[k + 1] - new[k]):
            items[np.uint64(new[k] + j)] = start[runs[k]] + j
    return new, items


class Pricing(NamedTuple):
    """A pair's *net value* is `gain * profit` less its amounts at the table's prices."""

    table: Array  # places
    gain: float


class Menu(NamedTuple):
    """Some units' *entries*: what each may hold, with a fixed sum of holdings.

    Under plan rules an entry is a whole plan, and the unit holds one. Otherwise it is one pair, or
    else "nothing", of which a unit holds up to `most - least`.
    """

    unit: Array  # in order
    first: Array  # units + 1: each one's first entry
    held: Array  # entries, like cap
    cap: Array
    start: Array  # entries + 1
    pair: Array


class Choice(NamedTuple):
    """A shard's policy: the pairs given for certain, and entries given with a probability.

    Under plan rules a unit with entries holds nothing for certain, and its shares add up to 1.
    """

    held: Array  # pairs: 0 or 1
    unit: Array = NO_INDEX  # entries, in order
    share: Array = np.empty(0)  # entries
    start: Array = np.zeros(1, np.int64)  # entries + 1
    pair: Array = NO_INDEX

    def probabilities(self) -> Array:
        x = self.held.astype(float)
        np.add.at(x, self.pair, np.repeat(self.share, np.diff(self.start)))
        return x


def from_probabilities(shard: Shard, x: Array) -> Choice:
    """For units without plan rules."""
    pair = np.flatnonzero((x != 0) & (x != 1))
    unit = np.searchsorted(shard.start, pair, "right") - 1
    return Choice((x == 1).view(np.int8), unit, x[pair], np.arange(len(pair) + 1), pair)


def with_shares(held: Array, menu: Menu, share: Array) -> Choice:
    """The choice in which a menu's entries have these shares, and all else is as held."""
    held, lengths = np.array(held), np.diff(menu.start)
    held[menu.pair] = 0
    held[menu.pair[np.repeat(share == 1, lengths)]] = 1
    split = np.flatnonzero((share > 0) & (share < 1))
    pairs = menu.pair[spans(menu.start[split], lengths[split])]
    unit = menu.unit[owners(menu.first)[split]]
    return Choice(held, unit, share[split], starts(lengths[split]), pairs)
