"""A `Shard` holds some customers' eligible pairs, and a `Choice` says which of them are selected.

A *unit* is what chooses: a customer, a household whose members share a rule, or a group of
customers who must all choose alike. An *option* is an action or a bundle. A *pair* is a customer
with an option that is open to them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from earmark._runtime.arrays import (
    Array,
    Bools,
    Floats,
    Hashes,
    Ints,
    concatenate_ranges,
    indptr_to_row_ids,
    lengths_to_indptr,
)
from earmark._runtime.hashing import mix, to_uniform
from earmark._runtime.jit import inlined, kernel

NO_INDEX = np.empty(0, np.int64)
COUNT = -1  # As a row of amounts, this means that every pair adds 1.
# An option's number fits in this many bits, so a key can hold it beside another number.
OPTION_BITS = 16


class Shard(NamedTuple):
    """The eligible pairs of some customers, in compressed sparse row form.

    A household's members are adjacent, and a customer's pairs are in order of option. In a shard of
    groups, each group stands as one customer, and each of its pairs has a *term* for every cell in
    which it has members. Otherwise a pair is its own term.
    """

    indptr: Ints  # (customers + 1,) This points into the pairs.
    option: Ints  # (pairs,)
    profit: Floats  # (pairs,) A cost counts as a negative profit.
    amounts: Floats  # (amount rows, terms)
    min_options: Ints  # (customers,) Each must take at least this many options.
    max_options: Ints  # (customers,)
    customer_hash: Hashes  # (customers,) This is the hash of the seed and the id.
    input_row: Ints  # (customers,)
    cells: Ints  # (grids, customers)
    finest_cell: Ints  # (customers,) This is the cell in the finest grid that has totals.
    bins: Ints  # (bin tables, terms) A term adds to this bin of each table.
    amount_row: Ints  # (bin tables,) A term adds this row of `amounts` there, or 1 for COUNT.
    max_unit_pairs: int  # No unit has more pairs.
    member_indptr: Ints = NO_INDEX  # (units + 1,) This is empty where every customer is a unit.
    term_indptr: Ints = NO_INDEX  # (pairs + 1,) This is empty unless the units are groups.
    group_size: Floats = np.empty(0)  # (groups,)
    # A customer's earlier contacts are a range of `past_tag`. The optimizer only carries them
    # along, and the rules know what each tag stands for.
    past_indptr: Ints = NO_INDEX  # (customers + 1,) This is empty if there is no history.
    past_tag: Ints = np.empty(0, np.int32)  # (earlier contacts,)

    @classmethod
    def concat(cls, shards: Sequence["Shard"]) -> "Shard":
        """Join some shards into one, with their units in the order given."""

        def joined(name: str) -> Array:
            arrays = [getattr(shard, name) for shard in shards]
            if not name.endswith("indptr"):
                return np.concatenate(arrays, axis=-1)
            if not len(arrays[0]):
                return NO_INDEX
            return lengths_to_indptr(np.concatenate([np.diff(indptr) for indptr in arrays]))

        names = [name for name in cls._fields if name not in ("amount_row", "max_unit_pairs")]
        return cls(
            **{name: joined(name) for name in names},
            amount_row=shards[0].amount_row,
            max_unit_pairs=max(shard.max_unit_pairs for shard in shards),
        )

    @property
    def customers(self) -> int:
        return len(self.max_options)

    @property
    def has_households(self) -> bool:
        return len(self.member_indptr) > 0

    @property
    def has_groups(self) -> bool:
        return len(self.term_indptr) > 0

    @property
    def units(self) -> int:
        return len(self.member_indptr) - 1 if self.has_households else self.customers

    @property
    def unit_indptr(self) -> Ints:
        """The pointers (units + 1,) into the customers, with or without households."""
        return self.member_indptr if self.has_households else np.arange(self.customers + 1)

    @property
    def cell_of_unit(self) -> Ints:
        """Each unit's finest cell. A household has the cell of its first member."""
        return (
            self.finest_cell[self.member_indptr[:-1]] if self.has_households else self.finest_cell
        )

    def customer_of(self, pairs: Ints) -> Ints:
        return np.searchsorted(self.indptr, pairs, "right") - 1

    def pair_uniforms(self) -> Floats:
        """Return a number in [0, 1) for each pair, which depends on seed, id and option alone."""
        return _pair_uniforms(self.indptr, self.customer_hash, self.option)

    def customers_of(self, units: Ints) -> Ints:
        return _take_runs(self.member_indptr, units)[1] if self.has_households else units

    def pairs_of(self, units: Ints) -> Ints:
        return _take_runs(self.indptr, self.customers_of(units))[1]

    def without_households(self) -> "Shard":
        """Return this shard with each customer as a unit."""
        return self._replace(member_indptr=NO_INDEX)

    def without_pairs(self, dropped: Bools) -> "Shard":
        """Return this shard, which must not be one of groups, without the `dropped` pairs."""
        kept = np.flatnonzero(~dropped)
        return self._replace(
            indptr=np.searchsorted(kept, self.indptr),
            option=self.option[kept],
            profit=self.profit[kept],
            amounts=self.amounts.take(kept, axis=1),
            bins=self.bins.take(kept, axis=1),
        )

    def take(self, units: Ints) -> "Shard":
        """Return a copy of some units, in the order given."""
        member_indptr = NO_INDEX
        customers = np.array(units, np.int64, copy=None, order="C")
        if self.has_households:
            member_indptr, customers = _take_runs(self.member_indptr, customers)
        indptr = lengths_to_indptr(self.indptr[1:][customers] - self.indptr[customers])
        term_indptr = NO_INDEX
        if self.has_groups:
            term_indptr, _ = _take_runs(self.term_indptr, _take_runs(self.indptr, customers)[1])
        past_indptr = past_contacts = NO_INDEX
        if len(self.past_indptr):
            past_indptr, past_contacts = _take_runs(self.past_indptr, customers)

        pairs = indptr[-1]
        terms = term_indptr[-1] if self.has_groups else pairs
        taken = self._replace(
            indptr=indptr,
            option=_unfilled(self.option, pairs),
            profit=_unfilled(self.profit, pairs),
            amounts=_unfilled(self.amounts, terms),
            min_options=_unfilled(self.min_options, len(customers)),
            max_options=_unfilled(self.max_options, len(customers)),
            customer_hash=_unfilled(self.customer_hash, len(customers)),
            input_row=_unfilled(self.input_row, len(customers)),
            cells=_unfilled(self.cells, len(customers)),
            finest_cell=_unfilled(self.finest_cell, len(customers)),
            bins=_unfilled(self.bins, terms),
            member_indptr=member_indptr,
            term_indptr=term_indptr,
            group_size=self.group_size[customers] if self.has_groups else self.group_size,
            past_indptr=past_indptr,
            past_tag=self.past_tag[past_contacts],
        )
        _copy_customers(self, customers, taken)
        return taken


def _unfilled(like: Array, length: int) -> Array:
    """Return an array like another, but with this length on its last axis."""
    return np.empty((*like.shape[:-1], length), like.dtype)


@kernel
def _copy_customers(shard: Shard, customers: Ints, taken: Shard) -> None:
    """Copy these customers and their pairs into `taken`, whose `indptr` arrays are already set.

    This is quicker than indexing each array, which would need a list of all the pairs.
    """
    for new in range(len(customers)):
        old = customers[new]
        taken.min_options[new] = shard.min_options[old]
        taken.max_options[new] = shard.max_options[old]
        taken.customer_hash[new] = shard.customer_hash[old]
        taken.input_row[new] = shard.input_row[old]
        taken.finest_cell[new] = shard.finest_cell[old]
        for grid in range(len(shard.cells)):
            taken.cells[grid, new] = shard.cells[grid, old]

        first, end, new_first = shard.indptr[old], shard.indptr[old + 1], taken.indptr[new]
        for j in range(end - first):
            taken.option[np.uint64(new_first + j)] = shard.option[np.uint64(first + j)]
            taken.profit[np.uint64(new_first + j)] = shard.profit[np.uint64(first + j)]
        if len(shard.term_indptr):  # A group's amounts and bins are by term, not by pair.
            first, end = shard.term_indptr[first], shard.term_indptr[end]
            new_first = taken.term_indptr[new_first]
        _copy_columns(shard.amounts, first, end, taken.amounts, new_first)
        _copy_columns(shard.bins, first, end, taken.bins, new_first)


@inlined
def _copy_columns(source: Array, first: int, end: int, target: Array, new_first: int) -> None:
    for row in range(len(source)):
        for j in range(end - first):
            target[row, np.uint64(new_first + j)] = source[row, np.uint64(first + j)]


@kernel
def _pair_uniforms(indptr: Ints, customer_hash: Hashes, option: Ints) -> Floats:
    uniforms = np.empty(len(option))
    for customer in range(len(customer_hash)):
        for pair in range(indptr[customer], indptr[customer + 1]):
            uniforms[pair] = to_uniform(mix(customer_hash[customer], option[pair]))
    return uniforms


@kernel
def _take_runs(indptr: Ints, runs: Ints) -> tuple[Ints, Ints]:
    """Return the new `indptr` of some runs, and the positions of their items, in one pass."""
    new_indptr = np.zeros(len(runs) + 1, np.int64)
    for k in range(len(runs)):
        new_indptr[k + 1] = new_indptr[k] + indptr[runs[k] + 1] - indptr[runs[k]]
    items = np.empty(new_indptr[-1], np.int64)
    for k in range(len(runs)):
        for j in range(new_indptr[k + 1] - new_indptr[k]):
            items[np.uint64(new_indptr[k] + j)] = indptr[runs[k]] + j
    return new_indptr, items


class Pricing(NamedTuple):
    """The input of a pricing pass.

    A pair's *reduced profit* is its profit times `profit_scale`, less each of its amounts times the
    dual of that amount's bin.
    """

    bin_duals: Floats  # (bins,)
    profit_scale: float

    @classmethod
    def with_zero_duals(cls, shard: Shard) -> "Pricing":
        """Return the pricing under which the reduced profits are the shard's own profits."""
        return cls(np.zeros(int(shard.bins.max(initial=0)) + 1), profit_scale=1.0)


class CandidateColumns(NamedTuple):
    """The columns among which some units may move. The levels of a unit's columns have a fixed sum.

    A column's *level* is how much of it the unit takes. Under plan rules, a column is a whole plan,
    and a unit's levels add up to 1. Otherwise a column is one pair, or else the *empty column*,
    whose level is the number of options that the unit leaves unused. A unit's *base choice* is the
    choice from which its moves start.
    """

    unit: Ints  # (units with columns,) These are in rising order.
    unit_indptr: Ints  # (units with columns + 1,) This points into the columns.
    base_level: Ints  # (columns,) This is the level in the unit's base choice.
    max_level: Ints  # (columns,)
    indptr: Ints  # (columns + 1,) This points into `pair`.
    pair: Ints


class Choice(NamedTuple):
    """A shard's policy: the pairs that are selected for certain, and the fractional columns.

    Under plan rules, a unit with fractional columns has no selected pair, and its shares add up
    to 1.
    """

    selected: Ints  # (pairs,) This is 0 or 1.
    unit: Ints = NO_INDEX  # (fractional columns,) These are in rising order.
    share: Floats = np.empty(0)  # (fractional columns,) This is each column's probability.
    indptr: Ints = np.zeros(1, np.int64)  # (fractional columns + 1,) This points into `pair`.
    pair: Ints = NO_INDEX

    def probabilities(self) -> Floats:
        """Return each pair's probability."""
        probability = self.selected.astype(float)
        np.add.at(probability, self.pair, np.repeat(self.share, np.diff(self.indptr)))
        return probability


def choice_from_probabilities(shard: Shard, probability: Floats) -> Choice:
    """Return the choice with these probabilities (pairs,), for units without plan rules."""
    split = np.flatnonzero((probability != 0) & (probability != 1))
    return Choice(
        selected=(probability == 1).view(np.int8),
        unit=shard.customer_of(split),
        share=probability[split],
        indptr=np.arange(len(split) + 1),
        pair=split,
    )


def choice_with_shares(selected: Ints, columns: CandidateColumns, share: Floats) -> Choice:
    """Return the choice in which the columns have these shares, and the rest is `selected`."""
    pairs_in_column = np.diff(columns.indptr)
    selected = np.array(selected)
    selected[columns.pair] = 0
    unit = indptr_to_row_ids(columns.unit_indptr)
    # Where a unit's shares add up to 1, one of them may have rounded to 1 beside a tiny other one.
    # Both then count as fractional, so that the unit does not get the two columns together.
    has_fraction = np.bincount(unit, (share > 0) & (share < 1), len(columns.unit)) > 0
    sums_to_one = np.bincount(unit, share, len(columns.unit)).round() == 1
    is_certain = (share == 1) & ~(has_fraction & sums_to_one)[unit]
    selected[columns.pair[np.repeat(is_certain, pairs_in_column)]] = 1
    split = np.flatnonzero((share > 0) & ~is_certain)
    return Choice(
        selected=selected,
        unit=columns.unit[unit[split]],
        share=share[split],
        indptr=lengths_to_indptr(pairs_in_column[split]),
        pair=columns.pair[concatenate_ranges(columns.indptr[split], pairs_in_column[split])],
    )
