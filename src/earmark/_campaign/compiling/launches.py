"""Number the launches of all rules in one sequence, and restrict a dataset to a choice of them.

A pair is open only if every launch that it requires is made. A *layer* assigns at most one launch
to each pair. A launch rule has one layer, or with bundles one for each action of a bundle.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._campaign.data.actions.locks import Locks
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import Constraint, LaunchSet
from earmark._campaign.rules.sides import MAX, MIN
from earmark._optimizer.problem.shard import Choice, Shard
from earmark._runtime.arrays import Array, Bools, Floats, Ints
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import inlined, kernel

NO_LAUNCH = -1


class LaunchLookup(NamedTuple):
    """A `LaunchLookup` finds the launch that a shard's pair requires in each layer."""

    first: Ints  # (layers, customers) the first launch of the customer's segment, or NO_LAUNCH
    slot: Ints  # (layers, options) the launch's offset from `first`, or NO_LAUNCH


class LaunchLayer(NamedTuple):
    """A `LaunchLayer` is one layer of a `LaunchLookup`, by cell instead of by customer."""

    grid: int
    first: Ints  # (cells,)
    slot: Ints  # (options,)


@inlined
def required_launch(lookup: LaunchLookup, layer: int, customer: int, option: int) -> int:
    first = lookup.first[layer, customer]
    slot = lookup.slot[layer, option]
    return NO_LAUNCH if first < 0 or slot < 0 else first + slot


def launch_lookup(shard: Shard, layers: list[LaunchLayer]) -> LaunchLookup:
    return LaunchLookup(
        first=np.array([layer.first[shard.cells[layer.grid]] for layer in layers], np.int32),
        slot=np.array([layer.slot for layer in layers], np.int32),
    )


def required_launches(shard: Shard, layers: list[LaunchLayer]) -> Ints:
    """Return the launch that each pair requires, in the shape (layers, pairs)."""
    return fill_required(shard.indptr, shard.option, launch_lookup(shard, layers))


def closed_pairs(shard: Shard, layers: list[LaunchLayer], launched: Bools) -> Bools:
    """Mark the pairs that require a launch which is not made."""
    return _mark_closed(shard.indptr, shard.option, launch_lookup(shard, layers), launched)


@dataclass(frozen=True)
class Launches:
    """`Launches` are all the launches of a dataset. Masks and costs have the shape (launches,)."""

    dataset: Dataset

    @cached_property
    def launch_sets(self) -> list[LaunchSet]:
        launch_sets = (constraint.launch_set for constraint in self.dataset.constraints)
        return [each for each in launch_sets if each is not None]

    @cached_property
    def first(self) -> dict[str, int]:
        """Map each rule's name to the number of its first launch."""
        ends = np.cumsum([rule.cost.size for rule in self.launch_sets]).tolist()
        return {
            rule.name: end - rule.cost.size
            for rule, end in zip(self.launch_sets, ends, strict=True)
        }

    @cached_property
    def cost(self) -> Floats:
        return np.concatenate([rule.cost.ravel() for rule in self.launch_sets])

    @cached_property
    def min_sent(self) -> Floats:
        return np.concatenate([rule.min_sent.ravel() for rule in self.launch_sets])

    @cached_property
    def layers(self) -> list[LaunchLayer]:
        layers = []
        for rule in self.launch_sets:
            segment = rule.segments.of_cell
            first = np.where(segment < 0, NO_LAUNCH, self.numbers(rule)[segment, 0])
            layers += [LaunchLayer(rule.segments.grid, first, slot) for slot in rule.slot_by_option]
        return layers

    @property
    def at_most(self) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix (rules, launches) and the limits of the rules that have `at_most`."""
        limited = [rule for rule in self.launch_sets if rule.at_most is not None]
        matrix = np.zeros((len(limited), len(self.cost)))
        for row, rule in zip(matrix, limited, strict=True):
            row[self.numbers(rule)] = 1.0
        return sparse.csr_array(matrix), np.array([rule.at_most for rule in limited], float)

    def numbers(self, rule: LaunchSet) -> Ints:
        """Return the numbers of a rule's launches, in the shape (segments, slots)."""
        return self.first[rule.name] + np.arange(rule.cost.size).reshape(rule.shape)

    def with_minima(self, launched: Bools, penalty: float | None = None) -> list[Constraint]:
        """Return the constraints, with each launch rule replaced by these launches' minima."""
        return [
            rule
            if (launch_set := rule.launch_set) is None
            else launch_set.minima(launched[self.numbers(launch_set)], penalty)
            for rule in self.dataset.constraints
        ]

    def restricted_dataset(self, launched: Bools) -> Dataset:
        """Return an ordinary dataset in which these launches are made and paid for."""
        shards = self.dataset.shards.persist(_without_closed, self.layers, launched)
        return replace(self.dataset.with_shards(shards), constraints=self.with_minima(launched))

    def on_all_pairs(self, choices: Sharded[Choice], launched: Bools) -> Sharded[Choice]:
        """Map choices on the pairs of `restricted_dataset` back to all pairs."""
        return self.dataset.shards.persist(_on_all_pairs, choices, self.layers, launched)

    @cached_property
    def row_owners(self) -> dict[str, Ints]:
        """Return the launch that owns each row, by rule, in the shape (sides, segments, slots).

        A launch owns its own minimum, and any maximum on a total that is 0 without that launch.
        """
        owners = {}
        for rule in self.with_minima(np.ones(len(self.cost), bool)):
            if (limits := rule.limits) is None:
                continue
            owner = owners[rule.name] = np.full(limits.shape, NO_LAUNCH)
            if rule.name in self.first:
                numbers = self.first[rule.name] + np.arange(limits[MIN].size)
                owner[MIN] = numbers.reshape(limits[MIN].shape)
            elif rule.is_enforced and len(rule.sums) == 1:
                owning = [self._owning_launches(rule.sums[0], each) for each in self.launch_sets]
                owner[MAX] = np.where(limits[MAX] >= 0, np.max(owning, axis=0), NO_LAUNCH)
        return owners

    def forced(self) -> Bools:
        """Mark the launches that every list must make, because of a hard minimum or a lock."""
        needed = np.concatenate([np.empty(0, int), *self.forcing_rules.values()])
        return np.isin(np.arange(len(self.cost)), needed)

    @cached_property
    def forcing_rules(self) -> dict[str, Ints]:
        """Map the name of each rule that forces some launches to those launches."""
        by_rule = {}
        for rule in self.dataset.constraints:
            needed = [np.empty(0, int)]
            if rule.limits is not None and rule.is_hard and len(rule.sums) == 1:
                if (has_minimum := rule.limits[MIN] > 0).any():
                    needed += [
                        self._owning_launches(rule.sums[0], each)[has_minimum]
                        for each in self.launch_sets
                    ]
            elif (locks := rule.enforced_locks) is not None:
                needed += self.dataset.shards.map(_needed_by_locks, self.layers, locks)
            if len(launches := np.setdiff1d(np.concatenate(needed), [NO_LAUNCH])):
                by_rule[rule.name] = launches
        return by_rule

    def _owning_launches(self, total: Sum, rule: LaunchSet) -> Ints:
        """Return the launch of `rule` that every pair in a total requires, or NO_LAUNCH.

        The result has the shape (segments, slots) of `total`.
        """
        ranges = np.array(self.dataset.shards.map(_segment_ranges, total, rule.sums[0]))
        segment = _sole_value(ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0))
        of_terms = rule.slot_by_option[0, total.terms.option]
        slot = _sole_value(*_value_ranges(total.terms.slot, of_terms, total.slot_count))
        is_owned = np.outer(segment >= 0, slot >= 0)
        return np.where(is_owned, self.numbers(rule)[np.ix_(segment, slot)], NO_LAUNCH)


def _needed_by_locks(shard: Shard, layers: list[LaunchLayer], locks: Locks) -> Ints:
    is_locked_in = (locks.weights(shard) > 0) & np.isin(shard.option, locks.action)
    return np.unique(required_launches(shard, layers)[:, is_locked_in])


def _segment_ranges(shard: Shard, total: Sum, of_launches: Sum) -> tuple[Ints, Ints]:
    """Return the lowest and highest launch segment among the customers of each segment."""
    segment, launch_segment = (
        each.segments.of_cell[shard.cells[each.segments.grid]] for each in (total, of_launches)
    )
    return _value_ranges(segment[segment >= 0], launch_segment[segment >= 0], len(total.segments))


def _value_ranges(group: Ints, values: Array, groups: int) -> tuple[Ints, Ints]:
    """Return each group's least and greatest value. For an empty group the least is greater."""
    least = np.full(groups, np.iinfo(np.int64).max)
    greatest = np.full(groups, NO_LAUNCH)
    np.minimum.at(least, group, values)
    np.maximum.at(greatest, group, values)
    return least, greatest


def _sole_value(least: Ints, greatest: Ints) -> Ints:
    """Return a group's value where it has just one, and otherwise NO_LAUNCH."""
    return np.where(least == greatest, least, NO_LAUNCH)


def _without_closed(shard: Shard, layers: list[LaunchLayer], launched: Bools) -> Shard:
    return shard.without_pairs(closed_pairs(shard, layers, launched))


def _on_all_pairs(
    shard: Shard, choice: Choice, layers: list[LaunchLayer], launched: Bools
) -> Choice:
    open_pairs = np.flatnonzero(~closed_pairs(shard, layers, launched))
    selected = np.zeros(len(shard.option), np.int8)
    selected[open_pairs] = choice.selected
    return choice._replace(selected=selected, pair=open_pairs[choice.pair])


@kernel
def fill_required(indptr: Ints, option: Ints, lookup: LaunchLookup) -> Ints:
    """Return what `required_launches` does, from a lookup that has already been made."""
    needed = np.empty((len(lookup.slot), len(option)), np.int32)
    for layer in range(len(lookup.slot)):
        for customer in range(len(indptr) - 1):
            for pair in range(indptr[customer], indptr[customer + 1]):
                needed[layer, pair] = required_launch(lookup, layer, customer, option[pair])
    return needed


@kernel
def _mark_closed(indptr: Ints, option: Ints, lookup: LaunchLookup, launched: Bools) -> Bools:
    closed = np.zeros(len(option), np.bool_)
    for layer in range(len(lookup.slot)):
        for customer in range(len(indptr) - 1):
            for pair in range(np.uint64(indptr[customer]), np.uint64(indptr[customer + 1])):
                launch = required_launch(lookup, layer, customer, option[pair])
                closed[pair] |= launch != NO_LAUNCH and not launched[np.uint64(launch)]
    return closed
