"""Gather the candidates for repair: the units that are cheapest to move, for each kind of move.

A move drops a pair, adds one, or does both. Its *kind* is a bin that it changes, whether it adds to
that bin or takes from it, and a coarse class of the option at the move's other end.
"""

import math
from typing import NamedTuple

import numpy as np

from earmark._optimizer.column_generation import columns
from earmark._optimizer.column_generation.pooling import PooledColumns, merge_into_pools
from earmark._optimizer.plans.ranking import MAX_PLANS, RankedPlans, plan_has_pair
from earmark._optimizer.pricing import subproblem
from earmark._optimizer.pricing.passes import best_plans
from earmark._optimizer.pricing.subproblem import NO_PAIR
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.plans import ROUGH
from earmark._planning.settings.rounding import CandidateSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.hashing import mix, to_uniform
from earmark._runtime.jit import inlined, kernel

_DIRECTIONS = 2  # a move adds to a bin, or takes from it

_TIE_NOISE = 1e-9  # each unit's losses rise by up to this much, by hash, which decides among ties

# A candidate gets all columns that lose at most a little more than the move that it was picked for.
_LOSS_FACTOR = 1.001
_LOSS_MARGIN = 100 * _TIE_NOISE


class _CheapestMoves(NamedTuple):
    """One shard's cheapest moves so far. Each kind has a heap, with its costliest move on top."""

    loss: Floats  # kinds x moves per kind
    unit: Ints  # kinds x moves per kind
    classes: int
    class_of: Ints  # options + 1, of which the first stands for no option


class _PickedMoves(NamedTuple):
    """The moves of one shard that are among the cheapest of all shards."""

    unit: Ints
    loss: Floats


def count_move_kinds(problem: Problem, settings: CandidateSettings) -> int:
    return _DIRECTIONS * problem.bin_count * _option_classes(problem, settings)


def gather_candidates(
    problem: Problem,
    selected: Sharded[Ints],
    duals: Floats,
    moves_per_kind: int,
    settings: CandidateSettings,
) -> PooledColumns:
    """Return the columns of the units with the cheapest moves, each unit as a pool of its own."""
    shards = problem.shards
    pricing = problem.pricing(duals)
    max_plan_loss = _max_plan_loss(problem.units, moves_per_kind, settings)
    classes = _option_classes(problem, settings)
    by_shard = shards.map(
        _cheapest_moves,
        problem.plan_rules,
        selected,
        pricing,
        classes,
        moves_per_kind,
        max_plan_loss,
    )
    picked = shards.per_shard(_pick_over_shards(by_shard, moves_per_kind))
    candidate_columns = shards.persist(_columns_of, problem.plan_rules, selected, pricing, picked)
    return merge_into_pools(problem, selected, candidate_columns, pricing)


def _option_classes(problem: Problem, settings: CandidateSettings) -> int:
    return next(classes for bins, classes in settings.option_classes if problem.bin_count < bins)


def _max_plan_loss(units: int, moves_per_kind: int, settings: CandidateSettings) -> float:
    shrink_factor = math.sqrt(min(1.0, settings.many_units_per_move * moves_per_kind / units))
    return settings.max_plan_loss * moves_per_kind / settings.usual_moves_per_kind * shrink_factor


def _cheapest_moves(
    shard: Shard,
    plans: PlanRules | None,
    selected: Ints,
    pricing: Pricing,
    classes: int,
    moves_per_kind: int,
    max_plan_loss: float,
) -> _CheapestMoves:
    kinds = _DIRECTIONS * len(pricing.bin_duals) * classes
    shape = (kinds, min(moves_per_kind, len(shard.option) + 1))
    class_of = np.arange(shard.option.max(initial=0) + 2) % classes  # a table is quicker than `%`
    heaps = _CheapestMoves(np.full(shape, np.inf), np.zeros(shape, np.int32), classes, class_of)
    ranked = best_plans(shard, plans, pricing, max_plan_loss, MAX_PLANS, effort=ROUGH)
    _offer_all_moves(shard, ranked, selected, pricing, heaps)
    return heaps


def _pick_over_shards(by_shard: list[_CheapestMoves], moves_per_kind: int) -> list[_PickedMoves]:
    losses = np.hstack([heaps.loss for heaps in by_shard])
    last = min(moves_per_kind, losses.shape[1]) - 1
    max_loss = np.partition(losses, last, axis=1)[:, last, None]
    picked = []
    for heaps in by_shard:
        is_kept = np.isfinite(heaps.loss) & (heaps.loss <= max_loss)
        picked.append(_PickedMoves(heaps.unit[is_kept], heaps.loss[is_kept]))
    return picked


def _columns_of(
    shard: Shard, plans: PlanRules | None, selected: Ints, pricing: Pricing, picked: _PickedMoves
) -> columns.ShardColumns:
    max_loss = np.full(shard.units, columns.NOT_OPENED)
    needed = _LOSS_FACTOR * np.maximum(picked.loss, 0.0) + _LOSS_MARGIN
    np.maximum.at(max_loss, picked.unit, needed)
    return columns.refine_columns(
        shard, plans, selected, None, pricing, max_loss, columns.NO_POOLING
    )


@kernel
def _offer_all_moves(
    shard: Shard,
    ranked: RankedPlans | None,
    selected: Ints,
    pricing: Pricing,
    heaps: _CheapestMoves,
) -> None:
    """Offer each unit's moves to the heaps. Under plan rules, `ranked` has its best plans."""
    reduced_profit = np.empty(shard.max_unit_pairs)
    scratch = np.empty(shard.max_unit_pairs)
    for unit in range(subproblem.unit_count(shard)):
        unit_hash = shard.customer_hash[subproblem.first_customer(shard, unit)]
        noise = _TIE_NOISE * to_uniform(mix(unit_hash, 2))
        if ranked is None:
            subproblem.reduced_profits(shard, unit, pricing, reduced_profit)
            _offer_swaps(shard, unit, selected, reduced_profit, scratch, noise, heaps)
        else:
            _offer_plans(shard, unit, selected, ranked, scratch, noise, heaps)


@inlined
def _offer_plans(
    shard: Shard,
    unit: int,
    selected: Ints,
    ranked: RankedPlans,
    change: Floats,
    noise: float,
    heaps: _CheapestMoves,
) -> None:
    """Offer the change to each of a unit's plans, once for each pair that it adds or drops."""
    first, count = subproblem.pair_range(shard, unit)
    for plan in range(ranked.plan_count[unit]):
        for j in range(count):
            change[j] = float(plan_has_pair(ranked, first + j, plan)) - selected[first + j]
        last_added = NO_PAIR
        last_dropped = NO_PAIR
        for j in range(count):
            if change[j] > 0:
                last_added = first + j
            elif change[j] < 0:
                last_dropped = first + j
        loss = ranked.value[unit, 0] - ranked.value[unit, plan] + noise
        for j in range(count):
            if change[j] != 0:
                dropped = last_dropped if change[j] > 0 else first + j
                added = first + j if change[j] > 0 else last_added
                _offer(shard, unit, dropped, added, loss, heaps)


@inlined
def _offer_swaps(
    shard: Shard,
    unit: int,
    selected: Ints,
    profit: Floats,
    x: Floats,
    noise: float,
    heaps: _CheapestMoves,
) -> None:
    """Offer the cheapest way to add or drop each pair of a customer who has no plan rules.

    `profit` holds the pairs' reduced profits, and `x` is scratch space. Losses are measured from
    the customer's best choice, and not from the selected one.
    """
    least = shard.min_options[unit]
    most = shard.max_options[unit]
    if most == 0:
        return
    first, count = subproblem.pair_range(shard, unit)
    best_value, _ = subproblem.choose(profit, count, least, most, x)
    loss = best_value + noise
    for j in range(count):
        x[j] = selected[np.uint64(first + j)]
        loss -= x[j] * profit[j]
    displaced, best_left, taken = subproblem.marginal_pairs(profit, x, count)
    if taken < most and (displaced == NO_PAIR or profit[displaced] >= 0):
        displaced = NO_PAIR  # there is room, and no reason to drop a pair
    displaced_pair = NO_PAIR if displaced == NO_PAIR else first + displaced
    displaced_profit = 0.0 if displaced == NO_PAIR else profit[displaced]

    for j in range(count):
        if x[j] == 0:
            adding_loss = loss - profit[j] + displaced_profit
            _offer(shard, unit, displaced_pair, first + j, adding_loss, heaps)
            continue
        if taken > least:
            _offer(shard, unit, first + j, NO_PAIR, loss + profit[j], heaps)
        if best_left != NO_PAIR and j != displaced:
            swap_loss = loss + profit[j] - profit[best_left]
            _offer(shard, unit, first + j, first + best_left, swap_loss, heaps)


@inlined
def _offer(
    shard: Shard, unit: int, dropped: int, added: int, loss: float, heaps: _CheapestMoves
) -> None:
    """Offer a move to the heap of each bin that it changes. Either pair may be NO_PAIR."""
    for end in range(2):
        is_dropping = end == 1
        pair = dropped if is_dropping else added
        other = added if is_dropping else dropped
        if pair == NO_PAIR:
            continue
        other_option = np.uint32(0 if other == NO_PAIR else shard.option[other] + 1)
        other_class = heaps.class_of[other_option]
        for table in range(len(shard.amount_row)):
            its_bin = shard.bins[table, np.uint64(pair)]
            amount = subproblem.amount(shard, table, pair)
            if other != NO_PAIR and shard.bins[table, np.uint64(other)] == its_bin:
                amount = 0.0 if is_dropping else amount - subproblem.amount(shard, table, other)
            takes_from_bin = (amount < 0) != is_dropping
            bin_and_direction = _DIRECTIONS * np.int64(its_bin) + takes_from_bin
            kind = np.uint64(bin_and_direction * heaps.classes + other_class)
            if amount != 0 and loss < heaps.loss[kind, 0]:
                _replace_top(heaps, kind, loss, unit)  # type: ignore[arg-type]


@inlined
def _replace_top(heaps: _CheapestMoves, kind: int, loss: float, unit: int) -> None:
    """Replace the costliest move of a kind, and sift the new one down the heap."""
    size = heaps.loss.shape[1]
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and heaps.loss[kind, child + 1] > heaps.loss[kind, child]:
            child += 1
        if heaps.loss[kind, child] <= loss:
            break
        heaps.loss[kind, at] = heaps.loss[kind, child]
        heaps.unit[kind, at] = heaps.unit[kind, child]
        at = child
    heaps.loss[kind, at] = loss
    heaps.unit[kind, at] = unit
