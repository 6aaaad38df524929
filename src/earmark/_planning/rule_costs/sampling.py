"""Draw a weighted sample of a campaign's units, which favors those that the rules affect.

This is Poisson sampling with the weights of Horvitz and Thompson (JASA 47, 1952). A unit's chance
grows with its *regret*, which is how much the rules change its profit. A unit is drawn by a hash of
its id, so the sample is the same on every engine.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.unit import UnitConstraint
from earmark._optimizer.pricing.subproblem import choose
from earmark._optimizer.problem.shard import NO_INDEX, Choice, Shard
from earmark._runtime.arrays import Floats, Ints, indptr_to_row_ids
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.hashing import mix_array, to_uniform_array
from earmark._runtime.jit import kernel

_SALT = 0x5A3B1E  # makes the draw independent of the other uses of a customer's hash
_BY_REGRET = 0.5  # the share of the sample that is drawn in proportion to regret
_FOR_NARROW_RULES = 0.5  # the share that is added for small segments, and rules on few customers


class _DrawnUnits(NamedTuple):
    """The sampled units of one shard."""

    units: Ints
    weight: Floats  # by unit: inversely proportional to its chance, and 1 at the base chance


class _MinimumChances(NamedTuple):
    """Lower bounds on the sampling chances of customers in small segments, or with locks."""

    by_cell: dict[int, Floats]  # by grid: the least chance in each of its cells
    locked_rows: Ints  # the customers who have a lock
    of_locked: float  # their least chance


@dataclass(frozen=True)
class UnitSample:
    """A weighted sample of the units of all shards."""

    share: float  # the part of the campaign that the weighted units add up to
    drawn: Sharded[_DrawnUnits]

    @property
    def is_everyone(self) -> bool:
        return self.share == 1

    def gather(self, shards: Sharded[Shard]) -> tuple[Shard, Floats]:
        """Gather the sampled units into one local shard, and return it with their weights."""
        pieces, weights = zip(*shards.map(_take, self.drawn), strict=True)
        return Shard.concat(pieces), np.concatenate(weights)

    def probabilities(self, shards: Sharded[Shard], policy: Sharded[Choice]) -> Floats:
        """Return a policy's probability for each sampled pair."""
        return np.concatenate(shards.map(_probabilities, policy, self.drawn))


def draw_sample(compiled: CompiledProblem, policy: Sharded[Choice], share: float) -> UnitSample:
    """Draw about this share of the units. A share of 1 takes them all, each with a weight of 1."""
    shards = compiled.problem.shards
    if share >= 1:
        return UnitSample(1.0, shards.persist(_everyone))
    regrets = shards.persist(_regrets, policy)
    mean_regret = sum(regrets.map(np.sum)) / compiled.problem.units
    minima = shards.broadcast(_minimum_chances(compiled.dataset, share))
    drawn = shards.persist(_draw, regrets, mean_regret, minima, share)
    return UnitSample((1 - _BY_REGRET) * share, drawn)


def weighted_shard(shards: Sharded[Shard], sample: UnitSample) -> Shard:
    """Gather the sampled units into one local shard, and apply their weights to it."""
    shard, weight = sample.gather(shards)
    return shard if sample.is_everyone else _weighted(shard, weight)


def draw_uniformly(shards: Sharded[Shard], share: float) -> UnitSample:
    return UnitSample(share, shards.persist(_draw_uniformly, share))


def _weighted(shard: Shard, weight: Floats) -> Shard:
    """Multiply each unit's profits, and what it adds to the bins, by its weight.

    The old amounts stay in their rows, since the rules within a unit read them.
    """
    of_customer = weight[indptr_to_row_ids(shard.unit_indptr)]
    of_pair = of_customer[indptr_to_row_ids(shard.indptr)]
    of_term = of_pair[indptr_to_row_ids(shard.term_indptr)] if shard.has_groups else of_pair
    with_counts = np.vstack([shard.amounts, np.ones(len(of_term))])  # COUNT indexes the ones
    return shard._replace(
        profit=of_pair * shard.profit,
        amounts=np.vstack([shard.amounts, of_term * with_counts[shard.amount_row]]),
        amount_row=len(shard.amounts) + np.arange(len(shard.amount_row)),
        group_size=weight * shard.group_size if shard.has_groups else shard.group_size,
    )


def _everyone(shard: Shard) -> _DrawnUnits:
    return _DrawnUnits(np.arange(shard.units), np.ones(shard.units))


def _regrets(shard: Shard, policy: Choice) -> Floats:
    """Return how far each unit's profit under the policy is from its profit under no rule."""
    lost = _profit_lost(shard, policy.selected)
    if shard.has_households:
        lost = np.add.reduceat(lost, shard.member_indptr[:-1])
    return np.abs(lost)


@kernel
def _profit_lost(shard: Shard, selected: Ints) -> Floats:
    """Return, by customer, how much more their best choice earns than the selected pairs."""
    lost = np.empty(len(shard.max_options))
    choice = np.empty(shard.max_unit_pairs)
    for customer in range(len(lost)):
        first = shard.indptr[customer]
        count = shard.indptr[customer + 1] - first
        profit = shard.profit[first:]
        choose(profit, count, shard.min_options[customer], shard.max_options[customer], choice)
        total = 0.0
        for j in range(count):
            total += (choice[j] - selected[np.uint64(first + j)]) * profit[j]
        lost[customer] = total
    return lost


def _minimum_chances(dataset: Dataset, share: float) -> _MinimumChances:
    """Share some extra draws evenly among the rules, so that no small segment goes unseen."""
    if dataset.groups is not None:  # a group can lie in many cells
        return _MinimumChances({}, NO_INDEX, 0.0)
    by_rule = list(_chances_of_one_draw(dataset))
    draws_each = _FOR_NARROW_RULES * share * dataset.customer_count / (len(by_rule) + 1)
    by_cell: dict[int, Floats] = {}
    for grid, chance in by_rule:
        if draws_each * chance.max() > (1 - _BY_REGRET) * share:
            by_cell[grid] = np.maximum(by_cell.get(grid, 0.0), draws_each * chance)
    locks = dataset.context.locks
    locked_rows = NO_INDEX if locks is None else np.unique(locks.customer)
    return _MinimumChances(by_cell, locked_rows, of_locked=draws_each / max(len(locked_rows), 1))


def _chances_of_one_draw(dataset: Dataset) -> Iterator[tuple[int, Floats]]:
    """Yield each rule's grid, with a sampling chance for the customers in each of its cells.

    The chances add up to one expected draw per rule, split evenly among the rule's segments.
    """
    for rule in dataset.constraints:
        if isinstance(rule, UnitConstraint):
            scope = rule.cover.scope
            yield scope.grid, scope.is_covered / max(rule.cover.customers, 1)
        elif (segments := rule.segments) is not None and rule.is_enforced:
            by_segment = 1 / np.maximum(len(segments) * segments.size, 1)
            yield segments.grid, np.r_[by_segment, 0.0][segments.of_cell]  # -1 indexes the 0.0


def _draw(
    shard: Shard, regret: Floats, mean_regret: float, minima: _MinimumChances, share: float
) -> _DrawnUnits:
    relative_regret = regret / mean_regret if mean_regret else np.ones(shard.units)
    chance = share * (1 - _BY_REGRET + _BY_REGRET * relative_regret)
    first_member = shard.unit_indptr[:-1]
    of_customers = [by_cell[shard.cells[grid]] for grid, by_cell in minima.by_cell.items()]
    if len(minima.locked_rows):
        of_customers.append(minima.of_locked * np.isin(shard.input_row, minima.locked_rows))
    for minimum in of_customers:
        chance = np.maximum(chance, np.maximum.reduceat(minimum, first_member))
    units = _drawn_units(shard, chance)
    return _DrawnUnits(units, (1 - _BY_REGRET) * share / np.minimum(chance[units], 1.0))


def _draw_uniformly(shard: Shard, share: float) -> _DrawnUnits:
    units = _drawn_units(shard, share)
    return _DrawnUnits(units, np.ones(len(units)))


def _drawn_units(shard: Shard, chance: Floats | float) -> Ints:
    unit_hash = shard.customer_hash[shard.unit_indptr[:-1]]
    return np.flatnonzero(to_uniform_array(mix_array(unit_hash, _SALT)) < chance)


def _take(shard: Shard, drawn: _DrawnUnits) -> tuple[Shard, Floats]:
    return shard.take(drawn.units), drawn.weight


def _probabilities(shard: Shard, policy: Choice, drawn: _DrawnUnits) -> Floats:
    return policy.probabilities()[shard.pairs_of(drawn.units)]
