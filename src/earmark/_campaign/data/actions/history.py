"""Hold a matched history, with each contact stored in the same part as its customer.

A contact is stored as one number, its *tag*, which gives its type and its *route*. Route 0 leads to
the customer who was contacted. If that person is held out or is not a customer, the contact still
counts toward their household. So a rule on households may have a further route, which leads to a
housemate whom the rule covers. Rules that cover the same customers in the same households share
that route. A tag is `route * type_count + type`; `contact_types` explains the types.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from earmark._campaign.data.actions.contact_types import NO_TYPE, ContactTypes
from earmark._campaign.data.customers.exchange import exchange
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.parts import Part, load_part
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Ints, lengths_to_indptr
from earmark._runtime.engines.sharded import Sharded

OWN_ROUTE = 0

_TAG_BITS = 32


@dataclass(frozen=True)
class PartHistory:
    """A `PartHistory` has the earlier contacts of one part of the customers."""

    customer: Ints  # (contacts,) the position in the part, in rising order
    tag: Ints  # (contacts,)

    @classmethod
    def of(cls, part: Part, *received: pl.DataFrame) -> "PartHistory":
        """Collect the frames of `input_row` and `tag` that were sent to a part."""
        contacts = pl.concat(frame["input_row", "tag"] for frame in received)
        customer = contacts["input_row"].to_numpy().astype(np.int64) - part.offset
        keys = np.sort(customer << _TAG_BITS | contacts["tag"].to_numpy())
        return cls((keys >> _TAG_BITS).astype(np.int32), keys.astype(np.int32))


@dataclass(frozen=True)
class MatchedHistory:
    """A `MatchedHistory` holds the history's rows that some rule can count."""

    table: Part  # the rows as they were given
    types: ContactTypes  # with labels and days as the catalog writes them
    by_part: Sharded[PartHistory]
    # The frames of the next two fields have the columns that `own_contacts` makes.
    all_rows: Sharded[pl.DataFrame]  # every row, by part of the history
    rows_of_customers: Sharded[pl.DataFrame]  # only the customers' rows, by part of the customers
    first_rows: list[int]  # the first input row of each part of the customers
    routes: Mapping[str, int]  # the route to a housemate, by the name of a rule that needs one

    @property
    def type_count(self) -> int:
        return len(self.types.rows)

    @property
    def route_count(self) -> int:
        return max(self.routes.values(), default=OWN_ROUTE) + 1

    def routes_of(self, rule: str) -> list[int]:
        """List the routes of the contacts that count toward a rule within a unit."""
        return [OWN_ROUTE, self.routes[rule]] if rule in self.routes else [OWN_ROUTE]

    def added_to(self, shards: Sharded[Shard]) -> Sharded[Shard]:
        """Return the shards, each with the earlier contacts of its own customers."""
        return shards.persist(_with_contacts, self.by_part)

    def count_rows(self, cells: Sharded[Ints], is_covered: Bools) -> Ints:
        """Count the contacts of the customers in the covered cells, as routes x types."""
        tags = self.route_count * self.type_count
        by_tag = np.sum(self.by_part.map(_count_tags, cells, is_covered, tags), axis=0)
        return np.reshape(by_tag, (self.route_count, self.type_count))


def _with_contacts(shard: Shard, history: PartHistory) -> Shard:
    contact_counts = np.bincount(history.customer, minlength=shard.customers)
    return shard._replace(past_indptr=lengths_to_indptr(contact_counts), past_tag=history.tag)


def _count_tags(history: PartHistory, cells: Ints, is_covered: Bools, tags: int) -> Ints:
    if is_covered.all():
        return np.bincount(history.tag, minlength=tags)
    return np.bincount(history.tag[is_covered[cells][history.customer]], minlength=tags)


def own_contacts(part: Part, input_row: Ints, type_of_row: Ints, summed: list[str]) -> pl.DataFrame:
    """Return a frame with the `input_row` of each history row's customer, and the row's `tag`.

    The frame also has an `amount_field` for each of the `summed` columns, with 0 for a blank.
    """
    frame = pl.DataFrame({"input_row": input_row, "tag": type_of_row})
    for name in summed:
        amount = load_part(part, [name]).column(name).cast(pl.Float64).fill_nan(0).fill_null(0)
        frame = frame.with_columns(amount.alias(amount_field(name)))
    return frame


def amount_field(column: str) -> str:
    """Name the field of `own_contacts` that has the amounts of a column of the history."""
    return f"amount in {column}"


def contacts_of_strangers(household: Ints, type_of_row: Ints) -> pl.DataFrame:
    """List the `household` and the `type` of the rows that have a household but no customer."""
    is_known = (household >= 0) & (type_of_row != NO_TYPE)
    return pl.DataFrame({"household": household[is_known], "type": type_of_row[is_known]})


def contacts_of_held_out(
    received: pl.DataFrame, part: Part, is_passed_on: Bools, household: Ints
) -> pl.DataFrame:
    """List the `household` and the `type` of the contacts of the customers in `is_passed_on`."""
    customer = received["input_row"].to_numpy() - part.offset
    passed = np.flatnonzero(is_passed_on[customer])
    return pl.DataFrame(
        {"household": household[customer[passed]], "type": received["tag"].to_numpy()[passed]}
    ).cast(pl.Int32)


def address_to_housemates(
    contacts: Sharded[pl.DataFrame],
    first_tag: int,
    parts: Sharded[Part],
    is_covered: Sharded[Bools],
    households: Grid,
) -> Sharded[pl.DataFrame]:
    """Address each contact to the first covered customer in its `household`, if there is one."""
    count = len(parts.items)

    def by_household(frames: Sharded[pl.DataFrame]) -> Sharded[pl.DataFrame]:
        return exchange(frames, frames.persist(_partition_of_households, count), count).received

    members = parts.persist(_covered_members, is_covered, households.cells)
    return by_household(contacts).persist(_join_with_members, by_household(members), first_tag)


def _covered_members(part: Part, is_covered: Bools, household: Ints) -> pl.DataFrame:
    covered = np.flatnonzero(is_covered)
    members = pl.DataFrame({"household": household[covered], "input_row": part.offset + covered})
    return members.cast(pl.Int32)


def _partition_of_households(frame: pl.DataFrame, count: int) -> Ints:
    return frame["household"].to_numpy() % count


def _join_with_members(
    contacts: pl.DataFrame, members: pl.DataFrame, first_tag: int
) -> pl.DataFrame:
    first_members = members.group_by("household").min()
    joined = contacts.join(first_members, on="household", maintain_order="left")
    return joined.select("input_row", tag=pl.col("type") + first_tag)
