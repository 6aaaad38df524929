"""The smoothed dual function, with its gradient and its Hessian, from one pricing pass.

Each unit maximizes `reduced_profit . x + smoothing / 2 * sum(x (1 - x))`, over its pairs or over
its few best plans. The quadratic regularizer makes the totals respond continuously to the duals. It
is 0 at every whole choice, so only the units within `smoothing` of a tie differ from the true
problem. The maximizer is a projection onto the choice set, and the Hessian comes from that
projection's derivative.

Nesterov, "Smooth minimization of non-smooth functions", Mathematical Programming 103 (2005).
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans.ranking import MAX_PLANS, RankedPlans, plan_has_pair
from earmark._optimizer.pricing import subproblem
from earmark._optimizer.pricing.passes import BinSums, best_plans
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.accumulator import SparseAccumulator, SparseEntries, add_at
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.jit import inlined, kernel

# A term is one pair's coefficient in one bin. A near tie with more terms than this adds to the
# Hessian's diagonal alone.
_MAX_TERMS = 96
# A shard may have this many off-diagonal entries for each pair and each two bin tables. No shard
# has been seen to need that many.
_OFF_DIAGONAL_PER_PAIR = 4
_NEARLY_WHOLE = 1.0 - 1e-12
_MIN_SMOOTHING_SHARE = 0.1  # Without this floor, exact ties would give an infinite Hessian.


class UnitSubset(NamedTuple):
    """The units of a shard on which the smoothed dual is evaluated."""

    shard: Shard
    plan_rules: PlanRules | None
    weight: Floats  # (finest cells,) Each unit here stands for this many.
    fixed: BinSums  # These are the sums of the units that screening has left out.


class SmoothedDual(NamedTuple):
    """The units' part of the smoothed dual function, which is `value + regularizer`."""

    by_bin: Floats  # (bins,) These sums are minus the gradient in the bins' duals.
    value: float  # This is the sum of the smoothed choices' reduced profits.
    regularizer: float
    near_ties: float
    diagonal: Floats  # (bins,) This is the diagonal of the Hessian, -d(by_bin) / d(bin duals).
    off_diagonal: list[SparseEntries]  # Each shard lists its entries above the diagonal.


class _Hessian(NamedTuple):
    diagonal: Floats  # (bins,)
    off_diagonal: SparseAccumulator
    space: Ints  # (1,) This many more off-diagonal entries fit.


class _FreePairs(NamedTuple):
    """Scratch space for the pairs of one near tie that respond to the duals, and their terms."""

    pair: Ints  # These are counted from the unit's first pair.
    # `plans[j]` is a bitmask of the plans that contain the unit's pair j. It is 0 without
    # plan rules.
    plans: Ints
    term_pair: Ints  # (terms,)
    term_bin: Ints  # (terms,)
    term_amount: Floats  # (terms,)


def smoothed_dual(
    subset: UnitSubset,
    pricing: Pricing,
    smoothing: Floats,
    max_off_diagonal: int,
    effort: PlanSearchSettings,
    ranked: RankedPlans | None = None,
) -> SmoothedDual:
    """Evaluate the function on one shard's subset, with a `smoothing` for each finest cell.

    The finest cells are those of the grid that divides the customers most finely. `ranked` has the
    units' best plans, if the caller has searched for them already.
    """
    shard, plan_rules, weight, fixed = subset
    enough = _OFF_DIAGONAL_PER_PAIR * len(shard.option) * len(shard.amount_row) ** 2
    space = min(max_off_diagonal, enough)
    space += _MAX_TERMS**2 // 2  # This leaves space for one more near tie.
    by_bin = np.zeros(len(pricing.bin_duals))
    hessian = _Hessian(
        np.zeros(len(by_bin)), SparseAccumulator.with_capacity(space), space=np.array([space])
    )
    if ranked is None and plan_rules is not None:
        max_margin = smoothing[shard.cell_of_unit]
        ranked = best_plans(shard, plan_rules, pricing, max_margin, MAX_PLANS, effort)
    value, regularizer, near_ties = _smoothed_pass(
        shard, ranked, pricing, smoothing, weight, by_bin, hessian
    )
    fixed_charge = float(np.sum(pricing.bin_duals * fixed.by_bin))
    fixed_value = pricing.profit_scale * fixed.profit - fixed_charge
    return SmoothedDual(
        by_bin=by_bin + fixed.by_bin,
        value=value + fixed_value,
        regularizer=regularizer,
        near_ties=near_ties,
        diagonal=hessian.diagonal,
        off_diagonal=[hessian.off_diagonal.entries()],
    )


@kernel
def _smoothed_pass(
    shard: Shard,
    ranked: RankedPlans | None,
    pricing: Pricing,
    smoothing_by_cell: Floats,
    weight_by_cell: Floats,
    by_bin: Floats,
    hessian: _Hessian,
) -> tuple[float, float, float]:
    """Add to `by_bin` and `hessian`. Return the value, the regularizer and the near ties."""
    longest = max(shard.max_unit_pairs, MAX_PLANS)
    value = np.empty(longest)
    point = np.empty(longest)
    x = np.empty(longest)
    plan_share = np.empty(longest)
    free = _FreePairs(
        pair=np.empty(longest, np.int64),
        plans=np.zeros(longest, np.int64),
        term_pair=np.empty(_MAX_TERMS, np.int64),
        term_bin=np.empty(_MAX_TERMS, np.int64),
        term_amount=np.empty(_MAX_TERMS),
    )
    total_value = 0.0
    regularizer = 0.0
    near_ties = 0.0
    for unit in range(subproblem.unit_count(shard)):
        cell = np.uint32(shard.finest_cell[subproblem.first_customer(shard, unit)])
        weight = weight_by_cell[cell]
        smoothing = smoothing_by_cell[cell]
        group_size = subproblem.group_size(shard, unit)
        first, count = subproblem.pair_range(shard, unit)
        if ranked is None:
            subproblem.reduced_profits(shard, unit, pricing, value)
            smoothed = _smooth_pairs(shard, unit, count, value, smoothing, point, x, free)
        elif ranked.is_exhaustive[unit]:
            smoothed = _smooth_plans(
                ranked, unit, first, count, smoothing, point, plan_share, x, free
            )
        else:
            smoothed = _take_best_plan(ranked, unit, first, count, x, free)
            smoothing = _smoothing_for_hessian(ranked, unit, smoothing)
        unit_value, fractionality, free_count, coupling = smoothed

        customers = weight * group_size
        total_value += customers * unit_value
        if free_count > 0:
            near_ties += weight
            regularizer += 0.5 * customers * smoothing * fractionality
            rate = weight / (smoothing * group_size)
            _add_to_hessian(shard, first, free, free_count, coupling, rate, hessian)
        if weight != 1.0:
            for j in range(count):
                x[j] *= weight
        subproblem.accumulate(shard, first, count, x, by_bin)
    return total_value, regularizer, near_ties


@inlined
def _smooth_pairs(
    shard: Shard,
    unit: int,
    count: int,
    value: Floats,
    smoothing: float,
    point: Floats,
    x: Floats,
    free: _FreePairs,
) -> tuple[float, float, int, float]:
    """Put the smoothed choice in `x`, and list its fractional pairs in `free`.

    Return the choice's reduced profit, `sum(x (1 - x))`, the number of fractional pairs, and their
    coupling. The coupling is 1 / that number where a limit fixes the pairs' sum, and otherwise 0.
    """
    min_options = shard.min_options[unit]
    max_options = shard.max_options[unit]
    unit_value, margin = subproblem.choose(value, count, min_options, max_options, x)
    if not margin < smoothing:
        return unit_value, 0.0, 0, 0.0

    for j in range(count):
        point[j] = value[j] / smoothing + 0.5
    is_sum_fixed = subproblem.project(point, count, min_options, max_options, x)
    unit_value = 0.0
    fractionality = 0.0
    free_count = 0
    for j in range(count):
        unit_value += x[j] * value[j]
        fractionality += x[j] * (1.0 - x[j])
        free.pair[free_count] = j
        free_count += (x[j] > 0.0) & (x[j] < _NEARLY_WHOLE)
    return unit_value, fractionality, free_count, 1.0 / free_count if is_sum_fixed else 0.0


@inlined
def _smooth_plans(
    ranked: RankedPlans,
    unit: int,
    first: int,
    count: int,
    smoothing: float,
    point: Floats,
    share: Floats,
    x: Floats,
    free: _FreePairs,
) -> tuple[float, float, int, float]:
    """Mix a unit's best plans, and return as `_smooth_pairs` does.

    The free pairs are those that some of the mixed plans have, but not all.
    """
    plan_count = ranked.plan_count[unit]
    for plan in range(plan_count):
        point[plan] = (ranked.value[unit, plan] - ranked.value[unit, 0]) / smoothing + 1.0
    subproblem.project(point, plan_count, 1, 1, share)
    for j in range(count):
        x[j] = 0.0

    unit_value = 0.0
    fractionality = 0.0
    mixed = 0  # This counts the plans with a positive share.
    while mixed < plan_count and share[mixed] > 0.0:
        unit_value += share[mixed] * ranked.value[unit, mixed]
        fractionality += share[mixed] * (1.0 - share[mixed])
        for j in range(count):
            x[j] += share[mixed] * plan_has_pair(ranked, first + j, mixed)
        mixed += 1
    free_count = _list_free_pairs(ranked, first, count, mixed, free)
    return unit_value, fractionality, free_count, 1.0 / mixed


@inlined
def _take_best_plan(
    ranked: RankedPlans, unit: int, first: int, count: int, x: Floats, free: _FreePairs
) -> tuple[float, float, int, float]:
    """Take the best plan unmixed, and return as `_smooth_pairs` does.

    A large unit's search finds only some of its many runners-up, and which ones changes with the
    duals. Mixing them would make the totals jump, so they are used for the Hessian alone.
    """
    for j in range(count):
        x[j] = plan_has_pair(ranked, first + j, 0)
    plan_count = ranked.plan_count[unit]
    free_count = _list_free_pairs(ranked, first, count, plan_count, free)
    return ranked.value[unit, 0], 0.0, free_count, 1.0 / plan_count


@inlined
def _smoothing_for_hessian(ranked: RankedPlans, unit: int, smoothing: float) -> float:
    """Return the smoothing that scales the Hessian of a unit whose plans are not mixed.

    The runners-up cover a range of margins. The range is doubled, as the duals can move either way.
    """
    if ranked.plan_count[unit] < MAX_PLANS:
        return 2 * smoothing
    return 2 * max(ranked.value[unit, 0] - ranked.value[unit, -1], _MIN_SMOOTHING_SHARE * smoothing)


@inlined
def _list_free_pairs(
    ranked: RankedPlans, first: int, count: int, plan_count: int, free: _FreePairs
) -> int:
    """List and count the pairs that some of the first `plan_count` plans have, but not all."""
    free_count = 0
    if plan_count > 1:
        all_plans = (1 << plan_count) - 1
        for j in range(count):
            free.plans[j] = ranked.plan_bits[first + j] & all_plans
            free.pair[free_count] = j
            free_count += 0 < free.plans[j] < all_plans
    return free_count


@inlined
def _count_bits(byte: int) -> int:
    in_twos = (byte & 0x55) + (byte >> 1 & 0x55)
    in_fours = (in_twos & 0x33) + (in_twos >> 2 & 0x33)
    return (in_fours & 0x0F) + (in_fours >> 4)


@inlined
def _jacobian(free: _FreePairs, one: int, other: int, coupling: float) -> float:
    """Return an entry of the projection's derivative, `I - coupling * 11'` on pairs or on plans."""
    plans_of_one = free.plans[one]
    plans_of_other = free.plans[other]
    if plans_of_one == 0:
        return (1.0 if one == other else 0.0) - coupling
    with_both = _count_bits(plans_of_one & plans_of_other)
    return with_both - coupling * _count_bits(plans_of_one) * _count_bits(plans_of_other)


@inlined
def _add_to_hessian(
    shard: Shard,
    first: int,
    free: _FreePairs,
    free_count: int,
    coupling: float,
    rate: float,
    hessian: _Hessian,
) -> None:
    """Add one near tie's part. If its off-diagonal entries do not fit, inflate the diagonal."""
    tables = len(shard.amount_row)
    term_count = 0
    for k in range(free_count):
        first_term, end_term = subproblem.term_range(shard, first + free.pair[k])
        term_count += (end_term - first_term) * tables
    keeps_off_diagonal = (
        term_count <= _MAX_TERMS and hessian.space[0] > term_count * term_count // 2
    )
    # A diagonal that stands in for the whole block is scaled up by the mean number of terms of a
    # pair. This heuristic keeps the Newton step from being too long.
    inflation = 1.0 if keeps_off_diagonal else term_count / free_count

    listed = 0
    for k in range(free_count):
        j = free.pair[k]
        own_derivative = rate * _jacobian(free, j, j, coupling) * inflation
        first_term, end_term = subproblem.term_range(shard, first + j)
        for term in range(first_term, end_term):
            for table in range(tables):
                term_bin = shard.bins[table, term]
                amount = subproblem.amount(shard, table, term)
                hessian.diagonal[term_bin] += own_derivative * amount * amount
                if not keeps_off_diagonal:
                    continue
                for earlier in range(listed):
                    derivative = rate * _jacobian(free, j, free.term_pair[earlier], coupling)
                    cross = derivative * amount * free.term_amount[earlier]
                    other_bin = free.term_bin[earlier]
                    if other_bin == term_bin:
                        hessian.diagonal[term_bin] += 2 * cross
                    else:
                        row = min(term_bin, other_bin)
                        column = max(term_bin, other_bin)
                        hessian.space[0] -= add_at(hessian.off_diagonal, row, column, cross)
                free.term_pair[listed] = j
                free.term_bin[listed] = term_bin
                free.term_amount[listed] = amount
                listed += 1
