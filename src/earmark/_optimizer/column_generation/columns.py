"""Generate the candidate columns of one shard, and decide which units are pooled.

A unit is *open* once it has columns. A pool is named by a 64-bit hash of what its members have in
common: the bins that their columns touch, each column's margin when it was generated, and their
best choice at all duals since. Each pass mixes more into a unit's key, so pools split and never
merge. Equal keys in different shards are one pool, so the shards need not exchange data.
"""

import math
from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.ranking import MAX_PLANS, RankedPlans, plan_has_pair
from earmark._optimizer.plans.search import SKIPPED
from earmark._optimizer.pricing import subproblem
from earmark._optimizer.pricing.passes import best_plans
from earmark._optimizer.pricing.subproblem import NO_PAIR
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import NO_INDEX, CandidateColumns, Pricing, Shard
from earmark._optimizer.settings.plans import CAREFUL, PlanSearchSettings
from earmark._runtime.arrays import Bools, Floats, Hashes, Ints, lengths_to_indptr
from earmark._runtime.hashing import mix
from earmark._runtime.jit import inlined, kernel

NO_POOLING = -1  # As a number of buckets, this makes every unit a pool of its own.
NOT_OPENED = -1.0  # As a unit's `max_margin`, this skips the unit unless it is open already.

_EMPTY_OPTION = 65535  # In a pool's key, this stands for the option of the empty column.
_COUNT_BITS = 15  # A column's level fits in this many bits.
_FNV_PRIME = 0x100000001B3
_MAX_RELATIVE_MARGIN = 1e200  # This cap keeps the logarithm of an infinite margin a whole number.


class ShardColumns(NamedTuple):
    """The columns of one shard's open units, and the pool of each such unit."""

    columns: CandidateColumns
    pool_keys: Hashes  # (open units,)
    best_value: float  # This is the reduced profit of the best choices among the columns.
    plan_gap: float = 0.0  # Plans that the search did not find may be worth this much more.


_NONE_OPENED = ShardColumns(
    CandidateColumns(
        unit=NO_INDEX,
        unit_indptr=lengths_to_indptr(NO_INDEX),
        base_level=np.empty(0, np.int16),
        max_level=np.empty(0, np.int16),
        indptr=lengths_to_indptr(NO_INDEX),
        pair=NO_INDEX,
    ),
    pool_keys=np.empty(0, np.uint64),
    best_value=0.0,
)


def refine_columns(
    shard: Shard,
    plan_rules: PlanRules | None,
    selected: Ints,
    before: ShardColumns | None,
    pricing: Pricing,
    max_margin: Floats,
    buckets: int,
    effort: PlanSearchSettings = CAREFUL,
) -> ShardColumns:
    """Add to the columns of an earlier pass, and split the pools whose members now disagree.

    A column is added if it is within its unit's `max_margin` (units,) of a tie, or if the unit now
    prefers it to the base choice, `selected`. Pools tell margins apart in `buckets` steps. With no
    buckets, pools ignore the bins as well.
    """
    old, old_keys, *_ = before or _NONE_OPENED
    is_wanted = max_margin >= 0
    is_wanted[old.unit] = True
    units = np.flatnonzero(is_wanted)
    new = _allocate_columns(shard, plan_rules, old, len(units))
    keys = np.empty(len(units), np.uint64)
    plan_margin = (
        0.0 if plan_rules is None else np.where(is_wanted, np.maximum(max_margin, 0), SKIPPED)
    )
    ranked = best_plans(
        shard, plan_rules, pricing, plan_margin, MAX_PLANS, effort=effort, perturbed=True
    )
    count, best = _refine(
        shard, ranked, selected, old, old_keys, pricing, units, max_margin, buckets, new, keys
    )
    plan_gap = 0.0 if ranked is None else float(ranked.gap.sum())
    return ShardColumns(_trimmed(new, count), keys[:count], best, plan_gap)


def _allocate_columns(
    shard: Shard, plan_rules: PlanRules | None, old: CandidateColumns, units: int
) -> CandidateColumns:
    """Return unfilled arrays, with space for the most columns that this many units can have."""
    pairs = min(units * shard.max_unit_pairs, len(shard.option))
    column_count = pairs + units
    if plan_rules is not None:
        column_count = len(old.base_level) + (MAX_PLANS + 1) * units
        pairs = len(old.pair) + (MAX_PLANS + 1) * pairs
    return CandidateColumns(
        unit=np.empty(units + 1, np.int64),
        unit_indptr=np.empty(units + 1, np.int64),
        base_level=np.empty(column_count, np.int16),
        max_level=np.empty(column_count, np.int16),
        indptr=np.empty(column_count + 1, np.int64),
        pair=np.empty(pairs + 1, np.int64),
    )


def _trimmed(columns: CandidateColumns, units: int) -> CandidateColumns:
    column_count = columns.unit_indptr[units]
    return CandidateColumns(
        unit=columns.unit[:units].copy(),
        unit_indptr=columns.unit_indptr[: units + 1].copy(),
        base_level=columns.base_level[:column_count].copy(),
        max_level=columns.max_level[:column_count].copy(),
        indptr=columns.indptr[: column_count + 1].copy(),
        pair=columns.pair[: columns.indptr[column_count]].copy(),
    )


class _CurrentUnit(NamedTuple):
    """The unit whose columns are being written."""

    number: int
    first_pair: int
    pairs: int
    first_old: int  # Its columns from earlier passes run from here to `end_old`.
    end_old: int
    first_new: int  # Its columns are written from here on.
    key: np.uint64  # This is its pool's key so far.
    max_margin: float
    buckets: int


@kernel
def _refine(
    shard: Shard,
    ranked: RankedPlans | None,
    selected: Ints,
    old: CandidateColumns,
    old_keys: Hashes,
    pricing: Pricing,
    units: Ints,
    max_margin: Floats,
    buckets: int,
    new: CandidateColumns,
    keys: Hashes,
) -> tuple[int, float]:
    """Fill `new` and `keys`. Return the number of open units, and their best choices' value."""
    value = np.empty(shard.max_unit_pairs)
    perturbed = np.empty(shard.max_unit_pairs)
    x = np.empty(shard.max_unit_pairs)
    has_column = np.empty(shard.max_unit_pairs + 1, np.bool_)
    new.unit_indptr[0] = 0
    new.indptr[0] = 0
    next_old = 0
    opened = 0
    total = 0.0
    for number in units:
        key = np.uint64(0)
        first_old = 0
        end_old = 0
        if next_old < len(old.unit) and old.unit[next_old] == number:
            key = old_keys[next_old]
            first_old = old.unit_indptr[next_old]
            end_old = old.unit_indptr[next_old + 1]
            next_old += 1
        first, count = subproblem.reduced_profits(shard, number, pricing, value)
        first_new = new.unit_indptr[opened]
        unit_margin = max_margin[number]
        unit = _CurrentUnit(
            number, first, count, first_old, end_old, first_new, key, unit_margin, buckets
        )
        if ranked is None:
            for j in range(count):
                perturbed[j] = value[j]
            subproblem.perturb_ties(shard, number, pricing.profit_scale, perturbed)
            _, margin = subproblem.choose(
                perturbed, count, shard.min_options[number], shard.max_options[number], x
            )
            was_open = first_old != end_old
            if not was_open and margin >= unit_margin and _is_base_choice(unit, selected, x):
                continue
            _mark_old_columns(unit, old, has_column)
            end_new, key = _write_pair_columns(shard, unit, selected, perturbed, x, has_column, new)
        else:
            end_new, key = _write_plan_columns(shard, ranked, unit, selected, x, old, new)
        if end_new - first_new < 2:  # The unit has no two columns to move between.
            continue

        for j in range(count):
            total += x[j] * value[j] * subproblem.group_size(shard, number)
        if buckets == NO_POOLING:
            key = mix(shard.customer_hash[subproblem.first_customer(shard, number)], 0)
        new.unit[opened] = number
        keys[opened] = key
        opened += 1
        new.unit_indptr[opened] = end_new
    return opened, total


@inlined
def _is_base_choice(unit: _CurrentUnit, selected: Ints, x: Floats) -> bool:
    is_same = True
    for j in range(unit.pairs):
        is_same &= x[j] == selected[np.uint64(unit.first_pair + j)]
    return is_same


@inlined
def _mark_old_columns(unit: _CurrentUnit, old: CandidateColumns, has_column: Bools) -> None:
    """Mark which of the unit's pairs have a column already. The last mark is the empty column's."""
    for j in range(unit.pairs + 1):
        has_column[j] = False
    for column in range(unit.first_old, unit.end_old):
        is_empty = old.indptr[column] == old.indptr[column + 1]
        position = unit.pairs if is_empty else old.pair[old.indptr[column]] - unit.first_pair
        has_column[position] = True


@inlined
def _bucket(unit: _CurrentUnit, margin: float) -> int:
    """Return a margin's bucket: even steps up to `max_margin`, and two for each doubling beyond."""
    relative = min(abs(margin / unit.max_margin), _MAX_RELATIVE_MARGIN) if margin != 0 else 0.0
    if relative < 1:
        return int(unit.buckets * relative)
    return int(unit.buckets + 1 + 2 * math.log2(relative))


@inlined
def _pair_hash(shard: Shard, pair: int, buckets: int) -> np.uint64:
    """Hash a pair's option and, unless there are no buckets, its bins."""
    key = np.uint64(shard.option[pair])
    term, _ = subproblem.term_range(shard, pair)
    if buckets > 0:
        for table in range(len(shard.amount_row)):
            key = key * np.uint64(_FNV_PRIME) + np.uint64(shard.bins[table, term])
    return mix(key, 0)


class _Alternatives(NamedTuple):
    """The ways in which a unit's best choice can change by one pair."""

    worst_taken: float  # This and `best_left` are reduced profits.
    best_left: float
    may_add: bool
    may_drop: bool


@inlined
def _margin_of_pair(others: _Alternatives, value: float, is_chosen: bool) -> float:
    """Return the least that the unit loses if the pair leaves its best choice, or joins it."""
    if is_chosen:
        in_its_place = max(others.best_left, 0.0) if others.may_drop else others.best_left
        return value - in_its_place
    displaced = min(others.worst_taken, 0.0) if others.may_add else others.worst_taken
    return displaced - value


@inlined
def _margin_of_empty_column(alternatives: _Alternatives) -> float:
    """Return the least that the unit loses by taking one pair more, or one fewer."""
    by_adding = -alternatives.best_left if alternatives.may_add else np.inf
    by_dropping = alternatives.worst_taken if alternatives.may_drop else np.inf
    return min(by_adding, by_dropping)


@inlined
def _write_pair_columns(
    shard: Shard,
    unit: _CurrentUnit,
    selected: Ints,
    value: Floats,
    x: Floats,
    has_column: Bools,
    new: CandidateColumns,
) -> tuple[int, np.uint64]:
    """Write the columns of a unit without plan rules. Return their end, and the pool's key.

    `x` comes in as the unit's best choice. Pairs that get no column are set to 0 in it.
    """
    min_options = shard.min_options[unit.number]
    max_options = shard.max_options[unit.number]
    empty = unit.pairs  # The empty column comes after those of the pairs.
    base_count = 0
    for j in range(unit.pairs):
        base_count += selected[unit.first_pair + j]

    worst, best, taken = subproblem.marginal_pairs(value, x, unit.pairs)
    alternatives = _Alternatives(
        worst_taken=value[worst] if worst != NO_PAIR else np.inf,
        best_left=value[best] if best != NO_PAIR else -np.inf,
        may_add=taken < max_options,
        may_drop=taken > min_options,
    )

    column = unit.first_new
    key = unit.key
    for j in range(unit.pairs + 1):
        is_pair = j != empty
        if is_pair:
            base_level = selected[unit.first_pair + j]
            best_level = 1 if x[j] > 0 else 0
            max_level = 1
            margin = _margin_of_pair(alternatives, value[j], x[j] > 0)
        else:
            base_level = max_options - base_count
            best_level = max_options - taken
            max_level = max_options - min_options
            margin = _margin_of_empty_column(alternatives)

        if not has_column[j]:
            if base_level == best_level and not margin < unit.max_margin:
                if is_pair:
                    x[j] = 0.0  # The pair gets no column, and stays as in the base choice.
                continue
            if is_pair:
                key += _pair_hash(shard, unit.first_pair + j, unit.buckets)
            key = mix(key, _bucket(unit, margin))
        # The key takes in the column's option and its three levels, packed into one word.
        word = np.int64(shard.option[unit.first_pair + j] if is_pair else _EMPTY_OPTION)
        word = word << _COUNT_BITS | base_level
        word = word << _COUNT_BITS | best_level
        key = mix(key, word << _COUNT_BITS | max_level)

        new.base_level[column] = base_level
        new.max_level[column] = max_level
        new.pair[new.indptr[column]] = unit.first_pair + j
        new.indptr[column + 1] = new.indptr[column] + (1 if is_pair else 0)
        column += 1
    return column, key


@inlined
def _write_plan_columns(
    shard: Shard,
    ranked: RankedPlans,
    unit: _CurrentUnit,
    selected: Ints,
    x: Floats,
    old: CandidateColumns,
    new: CandidateColumns,
) -> tuple[int, np.uint64]:
    """Write the columns of a unit under plan rules. Return their end, and the pool's key.

    The first column is the base plan, and new plans go last. `x` is left as the best plan.
    """
    key = unit.key
    column = unit.first_new
    item = new.indptr[column]  # This is the next free place in `new.pair`.
    was_open = unit.end_old > unit.first_old
    for old_column in range(unit.first_old, max(unit.end_old, unit.first_old + 1)):
        if was_open:
            for k in range(old.indptr[old_column], old.indptr[old_column + 1]):
                new.pair[item] = old.pair[k]
                item += 1
        else:
            for pair in range(unit.first_pair, unit.first_pair + unit.pairs):
                new.pair[item] = pair
                item += selected[pair]
        new.base_level[column] = column == unit.first_new
        new.max_level[column] = 1
        new.indptr[column + 1] = item
        column += 1

    # The best plan comes last, so that it stays in `x`.
    for plan in range(ranked.plan_count[unit.number] - 1, -1, -1):
        size = 0
        for j in range(unit.pairs):
            x[j] = plan_has_pair(ranked, unit.first_pair + j, plan)
            size += x[j] > 0

        its_column = -1
        for other in range(unit.first_new, column):
            is_same = new.indptr[other + 1] - new.indptr[other] == size
            for k in range(new.indptr[other], new.indptr[other + 1]):
                is_same &= x[new.pair[k] - unit.first_pair] > 0
            if is_same:
                its_column = other

        if its_column < 0:
            for j in range(unit.pairs):
                new.pair[item] = unit.first_pair + j
                item += x[j] > 0
                if x[j] != selected[unit.first_pair + j]:
                    changed = _pair_hash(shard, unit.first_pair + j, unit.buckets)
                    key += changed if x[j] > 0 else ~changed
            margin = ranked.value[unit.number, 0] - ranked.value[unit.number, plan]
            key = mix(key, _bucket(unit, margin))
            new.base_level[column] = 0
            new.max_level[column] = 1
            new.indptr[column + 1] = item
            its_column = column
            column += 1
        if plan == 0:
            key = mix(key, its_column - unit.first_new)
    return column, key
