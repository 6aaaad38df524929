"""The columns of phase one. Each holds the totals of one block of units under one pricing pass.

A *block* is the units of one cell of the finest grid. A column is a real choice of all those units,
so any shares of a block's columns are a real policy. A column stays valid when the rows change.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.column_generation.pools import Pools
from earmark._optimizer.pricing.passes import best_choices, bin_sums
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Pricing, Shard
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints, indptr_to_row_ids, lengths_to_indptr, take_ragged
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.hashing import factorize, mix_array


class _PassObjective(NamedTuple):
    """What the units maximize in one pricing pass. The same objective gives the same choices."""

    pricing: Pricing
    effort: PlanSearchSettings
    only_option: int | None


class BlockColumns(NamedTuple):
    """A set of columns, which may belong to different blocks and come in any order."""

    block: Ints  # (columns,)
    made_in: Ints  # (columns,) This is the number of the pass that made the column.
    coefficients: sparse.csr_array  # (columns, totals) These are per member of the block.
    share: Floats  # (columns,) This is the column's share in the latest solution.
    last_used: Ints  # (columns,) This is the count of passes when it last was new or had a share.

    def take(self, columns: Ints) -> "BlockColumns":
        return BlockColumns(*(field[columns] for field in self))

    def joined(self, other: "BlockColumns") -> "BlockColumns":
        return BlockColumns(
            block=np.r_[self.block, other.block],
            made_in=np.r_[self.made_in, other.made_in],
            coefficients=sparse.vstack([self.coefficients, other.coefficients], format="csr"),
            share=np.r_[self.share, other.share],
            last_used=np.r_[self.last_used, other.last_used],
        )

    def as_pools(self, block_size: Floats) -> Pools:
        """Return the blocks as pools without profit. The columns must be sorted by block.

        A pool's base choice is its column with the largest share.
        """
        count = len(self.block)
        first_of_block = np.searchsorted(self.block, np.arange(len(block_size)))
        base_level = np.zeros(count)
        base_level[np.lexsort((-self.share, self.block))[first_of_block]] = 1.0
        return Pools(
            size=block_size,
            pool=self.block,
            base_level=base_level,
            max_level=np.ones(count),
            profit=np.zeros(count),
            coefficients=self.coefficients,
            fixed_profit=0.0,
            fixed_totals=np.zeros(self.coefficients.shape[1]),
        )


class _ShardEntries(NamedTuple):
    """The *entries* of one shard: the combinations of a block and a bin that its terms add to."""

    of_term: Ints  # (bin tables, terms)
    key: Ints  # (entries,) This is the block times the number of bins, plus the bin.


class Blocks:
    """The blocks of one problem, and the pricing passes that have been made over them."""

    def __init__(self, problem: Problem, effort: PlanSearchSettings) -> None:
        self._problem = problem
        self._effort = effort
        self._objectives: list[_PassObjective] = []  # There is one for each pass so far.
        count = len(problem.segment_size)
        self.size: Floats = np.maximum(sum(problem.shards.map(_block_sizes, count)), 1.0)

        self._entries = problem.shards.persist(_number_entries, problem.bin_count)
        keys = np.concatenate(self._entries.map(_entry_keys))
        distinct, self._merged_entry = np.unique(keys, return_inverse=True)
        self._block, self._bin = np.divmod(distinct, problem.bin_count)

    def __len__(self) -> int:
        return len(self.size)

    @property
    def passes(self) -> int:
        return len(self._objectives)

    def best_columns(self, pricing: Pricing, only_option: int | None = None) -> BlockColumns:
        """Make a pricing pass, and return each block's column.

        With `only_option`, that option has a profit of 1, and all others a profit of 0.
        """
        problem = self._problem
        objective = _PassObjective(pricing, self._effort, only_option)
        by_shard = problem.shards.map(_entry_sums, problem.plan_rules, self._entries, objective)
        self._objectives.append(objective)
        means = np.bincount(self._merged_entry, np.concatenate(by_shard)) / self.size[self._block]
        shape = (len(self), problem.bin_count)
        by_bin = sparse.csr_array((means, (self._block, self._bin)), shape=shape)
        return BlockColumns(
            block=np.arange(len(self)),
            made_in=np.full(len(self), self.passes - 1),
            coefficients=by_bin @ problem.bins_to_totals,
            share=np.zeros(len(self)),
            last_used=np.full(len(self), self.passes),
        )

    def policy(self, columns: BlockColumns) -> Sharded[Choice]:
        """Return the policy in which every unit mixes its block's columns by their shares."""
        used = columns.take(np.flatnonzero(columns.share))
        numbers, position = np.unique(used.made_in, return_inverse=True)
        shares = np.zeros((len(numbers), len(self)))
        shares[position, used.block] = used.share
        passes = [self._objectives[number] for number in numbers]
        problem = self._problem
        return problem.shards.persist(_mixed_choice, problem.plan_rules, passes, shares)


def _block_sizes(shard: Shard, blocks: int) -> Floats:
    members = shard.group_size if shard.has_groups else None
    return np.bincount(shard.cell_of_unit, members, blocks).astype(float)


def _number_entries(shard: Shard, bin_count: int) -> _ShardEntries:
    first_terms = shard.indptr[shard.unit_indptr]
    if shard.has_groups:
        first_terms = shard.term_indptr[first_terms]
    block = np.repeat(shard.cell_of_unit.astype(np.int64), np.diff(first_terms))
    keys = (block * bin_count + shard.bins).ravel()
    entry, first = factorize(mix_array(0, keys))
    return _ShardEntries(entry.view(np.uint32).reshape(shard.bins.shape), keys[first])


def _entry_keys(entries: _ShardEntries) -> Ints:
    return entries.key


def _selected(shard: Shard, plan_rules: PlanRules | None, objective: _PassObjective) -> Ints:
    if objective.only_option is not None:
        shard = shard._replace(profit=(shard.option == objective.only_option).astype(float))
    return best_choices(shard, plan_rules, objective.pricing, effort=objective.effort).selected


def _entry_sums(
    shard: Shard, plan_rules: PlanRules | None, entries: _ShardEntries, objective: _PassObjective
) -> Floats:
    selected = _selected(shard, plan_rules, objective)
    return bin_sums(shard._replace(bins=entries.of_term), selected, len(entries.key)).by_bin


def _mixed_choice(
    shard: Shard, plan_rules: PlanRules | None, passes: list[_PassObjective], shares: Floats
) -> Choice:
    """Repeat the passes, and mix each unit's choices by its block's `shares` (passes, blocks)."""
    unit_of_pair = indptr_to_row_ids(shard.indptr[shard.unit_indptr])
    by_pass = []
    for objective, share_of_block in zip(passes, shares, strict=True):
        share = share_of_block[shard.cell_of_unit]
        units = np.flatnonzero(share)
        pairs = np.flatnonzero(_selected(shard, plan_rules, objective))
        pairs = pairs[share[unit_of_pair[pairs]] > 0]
        pair_counts = np.bincount(unit_of_pair[pairs], minlength=shard.units)[units]
        by_pass.append((units, share[units], pair_counts, pairs))

    unit, share, pair_count, pair = map(np.concatenate, zip(*by_pass, strict=True))
    by_unit = np.argsort(unit, kind="stable")
    indptr, items = take_ragged(lengths_to_indptr(pair_count), by_unit)
    none_certain = np.zeros(len(shard.option), np.int8)
    return Choice(none_certain, unit[by_unit], share[by_unit], indptr, pair[items])
