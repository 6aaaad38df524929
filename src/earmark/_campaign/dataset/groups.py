"""Make each `personalize_by` group one unit, whose profits and amounts are its members' sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.ids import Seed, hash_ids
from earmark._campaign.data.customers.parts import PartitionSettings
from earmark._optimizer.problem.problem import BinTable
from earmark._optimizer.problem.shard import OPTION_BITS, Choice, Shard, choice_from_probabilities
from earmark._runtime.arrays import (
    Bools,
    Floats,
    Hashes,
    Ints,
    equal_runs_indptr,
    find_in_sorted,
    first_true,
    indptr_to_row_ids,
    lengths_to_indptr,
)
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError
from earmark._runtime.hashing import factorize, mix_array

# These number the rows of `_GroupTerms.sums`. The amount rows follow the count of members.
_PROFIT = 0
_WITH_MINIMUM = 1
_MEMBERS = 2


@dataclass(frozen=True)
class PolicyGroups:
    """`PolicyGroups` are the groups of customers that each share one policy."""

    grid: int  # the number of the grid whose cells are the groups
    label_hash: Hashes  # (groups,) a hash of the seed and the label
    pair_key: Ints  # the sorted `pair_keys` of the groups' allowed pairs
    min_options: Ints  # (groups,)
    max_options: Ints  # (groups,)
    shards: list[Shard]  # in these shards, each group takes the place of one customer
    infeasible_labels: list[str]  # the groups whose members share too few eligible actions

    def to_customers(self, policy: Sharded[Choice], customers: Sharded[Shard]) -> Sharded[Choice]:
        """Give each customer the probabilities of their group's policy."""
        probability = np.concatenate([choice.probabilities() for choice in policy.items])
        pairs = np.concatenate([pair_keys(shard, shard.input_row) for shard in self.shards])
        order = np.argsort(pairs)
        return customers.persist(
            _members_choice,
            self.grid,
            customers.broadcast(pairs[order]),
            customers.broadcast(probability[order]),
        )


def pair_keys(shard: Shard, group: Ints) -> Ints:
    """Pack each pair's group and option into one number. `group` has each customer's group."""
    return group[indptr_to_row_ids(shard.indptr)].astype(np.int64) << OPTION_BITS | shard.option


class _GroupTerms(NamedTuple):
    """`_GroupTerms` are members' sums. There is a term for each group, option and set of bins."""

    pair: Ints  # (terms,) the key of the group and the option
    option_and_bins: Hashes  # (terms,)
    finest_cell: Ints  # (terms,)
    bins: Ints  # (bin tables, terms)
    sums: Floats  # (3 + amount rows, terms)

    def take(self, terms: Ints) -> "_GroupTerms":
        return _GroupTerms(*(field.take(terms, axis=-1) for field in self))

    def combined(self) -> "_GroupTerms":
        """Add up the terms that have the same group, option and bins."""
        number, representative = factorize(mix_array(self.option_and_bins, self.pair))
        sums = np.array([np.bincount(number, row, len(representative)) for row in self.sums], float)
        return self.take(representative)._replace(sums=sums)


class _GroupLimits(NamedTuple):
    """`_GroupLimits` say how many options each of some groups may take."""

    group: Ints
    min_options: Ints  # the highest minimum of any member
    max_options: Ints  # the lowest maximum of any member
    with_minimum: Floats  # the number of members who must get something


def form_groups(
    customers: Sharded[Shard],
    grid: Grid,
    column: str,
    tables: Sequence[BinTable],
    seed: Seed,
    partition: PartitionSettings,
) -> PolicyGroups:
    """Add up the customers' shards by group, and keep the options that a whole group can share."""
    labels = grid.labels[column]
    terms_by_shard, limits_by_shard = zip(*customers.map(_member_sums, grid.number), strict=True)
    terms = _GroupTerms(
        *(np.concatenate(field, axis=-1) for field in zip(*terms_by_shard, strict=True))
    )
    terms = terms.combined()
    limits = _overall_limits(limits_by_shard, len(labels))

    # A group may take an option only if every member with a `min_actions` is eligible for it.
    pairs, pair_of_term = np.unique(terms.pair, return_inverse=True)
    eligible_with_minimum = np.bincount(pair_of_term, terms.sums[_WITH_MINIMUM], len(pairs))
    is_allowed = eligible_with_minimum == limits.with_minimum[pairs >> OPTION_BITS]
    loses_options = np.bincount(pairs >> OPTION_BITS, ~is_allowed, len(labels)) > 0
    _refuse_incompatible_members(labels, limits, loses_options)

    pairs = pairs[is_allowed]
    terms = terms.take(np.flatnonzero(is_allowed[pair_of_term]))
    label_hash = hash_ids(labels, seed)
    all_groups = _as_shard(terms, pairs, limits, label_hash, grid.size, tables)
    return PolicyGroups(
        grid=grid.number,
        label_hash=label_hash,
        pair_key=pairs,
        min_options=limits.min_options,
        max_options=limits.max_options,
        shards=_split_into_shards(all_groups, partition.groups_per_shard),
        infeasible_labels=labels.filter(np.diff(all_groups.indptr) < limits.min_options).to_list(),
    )


def _member_sums(shard: Shard, grid: int) -> tuple[_GroupTerms, _GroupLimits]:
    group = shard.cells[grid]
    customer = indptr_to_row_ids(shard.indptr)
    option_and_bins = mix_array(shard.option, 0)
    for bins in shard.bins:
        option_and_bins = mix_array(option_and_bins, bins)
    has_minimum = shard.min_options > 0
    terms = _GroupTerms(
        pair=pair_keys(shard, group),
        option_and_bins=option_and_bins,
        finest_cell=shard.finest_cell[customer],
        bins=shard.bins,
        sums=np.vstack(
            [shard.profit, has_minimum[customer], np.ones(len(customer)), shard.amounts]
        ),
    )
    by_group = np.argsort(group, kind="stable")
    first = equal_runs_indptr(group[by_group])[:-1]
    limits = _GroupLimits(
        group=group[by_group[first]],
        min_options=np.maximum.reduceat(shard.min_options[by_group], first),
        max_options=np.minimum.reduceat(shard.max_options[by_group], first),
        with_minimum=np.add.reduceat(has_minimum[by_group].astype(float), first),
    )
    return terms.combined(), limits


def _overall_limits(by_shard: Sequence[_GroupLimits], groups: int) -> _GroupLimits:
    min_options = np.zeros(groups, np.int16)
    max_options = np.full(groups, np.iinfo(np.int16).max, np.int16)
    with_minimum = np.zeros(groups)
    for limits in by_shard:
        min_options[limits.group] = np.maximum(min_options[limits.group], limits.min_options)
        max_options[limits.group] = np.minimum(max_options[limits.group], limits.max_options)
        with_minimum[limits.group] += limits.with_minimum
    return _GroupLimits(np.arange(groups), min_options, max_options, with_minimum)


def _refuse_incompatible_members(
    labels: pl.Series, limits: _GroupLimits, loses_options: Bools
) -> None:
    limits_cross = limits.min_options > limits.max_options
    eligibility_differs = loses_options & (limits.max_options > 1)
    faults = {
        "one member's min_actions is above another's max_actions": limits_cross,
        "members with a min_actions are eligible for different actions": eligibility_differs,
    }
    for fault, has_fault in faults.items():
        if has_fault.any():
            label = labels[first_true(has_fault)]
            raise InputError(f"`personalize_by` group {label!r} cannot share one policy: {fault}")


def _as_shard(
    terms: _GroupTerms,
    pairs: Ints,
    limits: _GroupLimits,
    label_hash: Hashes,
    members: Floats,
    tables: Sequence[BinTable],
) -> Shard:
    """Return one shard in which each group stands as a customer."""
    groups = len(label_hash)
    terms = terms.take(np.lexsort((terms.option_and_bins, terms.pair)))
    term_indptr = equal_runs_indptr(terms.pair)
    finest_cell = np.zeros(groups, np.int32)
    finest_cell[terms.pair >> OPTION_BITS] = terms.finest_cell
    group, option = np.divmod(pairs, 1 << OPTION_BITS)
    indptr = lengths_to_indptr(np.bincount(group, minlength=groups))
    return Shard(
        indptr=indptr,
        option=option.astype(np.int16),
        profit=np.bincount(indptr_to_row_ids(term_indptr), terms.sums[_PROFIT], len(pairs)),
        amounts=terms.sums[_MEMBERS:],
        min_options=limits.min_options,
        max_options=limits.max_options,
        customer_hash=label_hash,
        input_row=np.arange(groups),
        cells=np.empty((0, groups), np.int32),
        finest_cell=finest_cell,
        bins=terms.bins,
        amount_row=np.array([table.amount_row + 1 for table in tables]),  # COUNT becomes row 0
        max_unit_pairs=max(int(np.diff(indptr).max()), 1),
        term_indptr=term_indptr,
        group_size=members,
    )


def _split_into_shards(all_groups: Shard, groups_per_shard: int) -> list[Shard]:
    """Split the groups into shards.

    If they fit in one shard, they are ordered by hash, as the customers of a small campaign are.
    """
    groups = all_groups.customers
    order = (
        np.argsort(all_groups.customer_hash) if groups <= groups_per_shard else np.arange(groups)
    )
    firsts = range(0, groups, groups_per_shard)
    return [all_groups.take(order[first : first + groups_per_shard]) for first in firsts]


def _members_choice(shard: Shard, grid: int, group_pairs: Ints, probability: Floats) -> Choice:
    """Give a shard's pairs their groups' probabilities, and 0 if the group lacks the option."""
    position = find_in_sorted(group_pairs, pair_keys(shard, shard.cells[grid]))
    is_allowed = position >= 0
    inherited = np.zeros(len(position))
    inherited[is_allowed] = probability[position[is_allowed]]
    return choice_from_probabilities(shard, inherited)
