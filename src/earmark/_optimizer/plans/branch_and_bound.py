"""The search for larger units: depth-first branch and bound on each unit's LP, with clique cuts.

Limits on windows of days, on one set of contacts, give an interval matrix. That is totally
unimodular, so most units need no branch. Each runner-up is the best plan found in which one more
item differs from the best plan.

Land and Doig, "An automatic method of solving discrete programming problems", Econometrica 28
(1960).
"""

from typing import NamedTuple

import numpy as np

from earmark._optimizer.plans import dual_simplex
from earmark._optimizer.plans.dual_simplex import (
    GAVE_UP,
    INFEASIBLE,
    ITEMS,
    OPTIMAL,
    WORK_LEFT,
    Tableau,
)
from earmark._optimizer.plans.items import UnitItems, list_items, unit_at
from earmark._optimizer.plans.ranking import RankedPlans, SearchedUnit, insert_plan, value_to_beat
from earmark._optimizer.plans.unit_rows import (
    NO_ITEM,
    ROWS,
    UNFINISHED,
    SortSpace,
    UnitRows,
    add_cliques,
    are_kept_exactly,
    write_rows,
)
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._optimizer.settings.plans import PlanSearchSettings
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.control import current_cancellation
from earmark._runtime.jit import always_compiled_kernel, inlined, subroutine
from earmark._runtime.tolerances import INTEGRALITY_TOL, SUM_ROUNDOFF

_WORK_PER_CONFLICT_TEST = 8
_MIN_CONFLICT_TESTS = 5_000_000  # This many are allowed even when a unit's work is spent.


class _BranchStack(NamedTuple):
    """Scratch space for one unit's search tree."""

    plan: Floats  # (items,) This is the incumbent.
    rounded: Floats  # (items,) This is the present node's optimum, rounded.
    item: Ints  # (depths,) This item was fixed at each depth.
    sibling_bound: Floats  # (depths,) This bounds the branch still to come, or is NaN for none.


class _BranchResult(NamedTuple):
    value: float  # This is the value of `_BranchStack.plan`, or -inf if no plan was found.
    upper_bound: float


class _Scratch(NamedTuple):
    items: UnitItems
    rows: UnitRows
    sorting: SortSpace
    tableau: Tableau
    tree: _BranchStack
    flip_bound: Floats  # (items,) This bounds the plans in which the item differs from the best.
    flipped: Floats  # (items,) In those plans, the item has this value.


def search_by_branching(
    shard: Shard,
    rules: PlanRules,
    reduced_profit: Floats,
    max_margin: Floats,
    units: Ints,
    effort: PlanSearchSettings,
    ranked: RankedPlans,
) -> None:
    """Search these `units`, and write their plans and upper bounds into `ranked`."""
    items = UnitItems.for_shard(shard)
    size = len(items.value)
    cancelled = np.frombuffer(current_cancellation().flag, np.uint8)
    scratch = _Scratch(
        items=items,
        rows=UnitRows.for_shard(shard, rules),
        sorting=SortSpace.for_shard(shard, rules),
        tableau=Tableau.with_space(items.value, cancelled),
        tree=_BranchStack(np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty(size)),
        flip_bound=np.empty(size),
        flipped=np.empty(size),
    )
    _search(
        shard, rules, shard.unit_indptr, reduced_profit, max_margin, units, effort, scratch, ranked
    )


@always_compiled_kernel
def _search(
    shard: Shard,
    rules: PlanRules,
    unit_indptr: Ints,
    reduced_profit: Floats,
    max_margin: Floats,
    units: Ints,
    effort: PlanSearchSettings,
    scratch: _Scratch,
    ranked: RankedPlans,
) -> None:
    items, rows, sorting, tableau, tree, _, _ = scratch
    shared_work = effort.shared_work
    for number in units:
        if tableau.cancelled[0]:
            return
        unit = unit_at(shard, unit_indptr, number, max_margin[number])
        count = list_items(shard, rules, unit, reduced_profit, items)
        write_rows(shard, rules, unit, items, count, sorting, rows)
        first_plan_work = min(effort.first_plan_work_per_item * count, effort.max_first_plan_work)
        dual_simplex.start(tableau, count, first_plan_work)

        shared_work += effort.work_per_item * count
        work = min(shared_work, effort.max_work_per_unit + effort.work_per_item * count)
        best = _branch(rules, scratch, -np.inf, work, np.inf)
        shared_work -= work - min(max(tableau.counters[WORK_LEFT], 0), work)
        if best.value < 0 and _allows_empty_plan(rows):
            for item in range(count):
                tree.plan[item] = 0.0
            best = _BranchResult(0.0, best.upper_bound)
        ranked.upper_bound[number] = best.upper_bound
        if best.value > -np.inf:
            _record(ranked, unit, scratch, best.value)
            if ranked.value.shape[1] > 1 and unit.max_margin > 0:
                _add_runners_up(rules, unit, scratch, effort, ranked)
            ranked.upper_bound[number] = max(best.upper_bound, ranked.value[number, 0])


@inlined
def _allows_empty_plan(rows: UnitRows) -> bool:
    """Return whether the empty plan keeps the rules."""
    for row in range(rows.used[ROWS]):  # noqa: SIM110
        if rows.rhs[row] < 0:
            return False
    return True


@inlined
def _record(ranked: RankedPlans, unit: SearchedUnit, scratch: _Scratch, value: float) -> None:
    """Rank the incumbent among the unit's plans."""
    bit = insert_plan(ranked, unit, value)
    for item in range(scratch.tableau.counters[ITEMS]):
        ranked.plan_bits[scratch.items.pair[item]] |= bit if scratch.tree.plan[item] else 0


@subroutine
def _branch(
    rules: PlanRules, scratch: _Scratch, floor: float, work_to_improve: int, max_nodes: float
) -> _BranchResult:
    """Find the best plan that is worth more than `floor`, and leave it in `tree.plan`.

    Once a first plan is found, the work left becomes `work_to_improve`. Every item that the search
    fixes is free again when it returns.
    """
    rows = scratch.rows
    tableau = scratch.tableau
    tree = scratch.tree
    best = -np.inf
    upper_bound = -np.inf
    depth = 0
    nodes = 0
    while True:
        cutoff = max(best, floor)
        strict_cutoff = cutoff * (1 + SUM_ROUNDOFF if cutoff > 0 else 1 - SUM_ROUNDOFF)
        state = _solve_relaxation(rules, scratch, strict_cutoff)
        nodes += 1
        node_bound = -np.inf if state == INFEASIBLE else dual_simplex.safe_bound(tableau, rows)
        item = _branching_item(tableau, tree.rounded) if state == OPTIMAL else NO_ITEM
        if state == OPTIMAL and item == NO_ITEM:
            value = _plan_value(tableau, tree.rounded)
            # The simplex may have kept some row only within its tolerance.
            if not are_kept_exactly(rows, tree.rounded):
                item = _any_unfixed_item(tableau, tree.rounded)
                node_bound = -np.inf if item == NO_ITEM else node_bound
            elif value > cutoff:
                if best == -np.inf:
                    tableau.counters[WORK_LEFT] = work_to_improve
                best = value
                for k in range(tableau.counters[ITEMS]):
                    tree.plan[k] = tree.rounded[k]

        has_to_stop = dual_simplex.must_stop(tableau) or nodes >= max_nodes
        has_to_stop |= state == GAVE_UP and best > -np.inf
        if item != NO_ITEM and not has_to_stop:
            # Dive: fix the item as it was rounded, and leave its other value for later.
            tree.item[depth] = item
            tree.sibling_bound[depth] = node_bound
            depth += 1
            dual_simplex.set_bounds(tableau, item, tree.rounded[item], tree.rounded[item])
            continue

        # Backtrack to the deepest sibling that is still to come. After a stop, those that are
        # passed over stay in the upper bound.
        upper_bound = max(upper_bound, node_bound)
        while depth > 0 and (has_to_stop or np.isnan(tree.sibling_bound[depth - 1])):
            depth -= 1
            if not np.isnan(tree.sibling_bound[depth]):
                upper_bound = max(upper_bound, tree.sibling_bound[depth])
            dual_simplex.set_bounds(tableau, tree.item[depth], 0.0, 1.0)
        if depth == 0:
            return _BranchResult(best, upper_bound)
        item = tree.item[depth - 1]
        tree.sibling_bound[depth - 1] = np.nan
        dual_simplex.set_bounds(tableau, item, 1 - tableau.low[item], 1 - tableau.low[item])


@inlined
def _solve_relaxation(rules: PlanRules, scratch: _Scratch, cutoff: float) -> int:
    """Solve the node's LP, adding clique rows for the conflicts that it would violate."""
    tableau = scratch.tableau
    x = tableau.x[: tableau.counters[ITEMS]]
    while True:
        state = dual_simplex.solve(tableau, scratch.rows, cutoff)
        if state != OPTIMAL or len(rules.conflict_days) == 0:
            return state
        max_tests = max(tableau.counters[WORK_LEFT] // _WORK_PER_CONFLICT_TEST, _MIN_CONFLICT_TESTS)
        added, tests = add_cliques(
            rules, scratch.items, x, scratch.sorting, scratch.rows, max_tests, tableau.cancelled
        )
        tableau.counters[WORK_LEFT] -= _WORK_PER_CONFLICT_TEST * tests
        if added == UNFINISHED:
            return GAVE_UP
        if added == 0:
            return OPTIMAL


@inlined
def _branching_item(tableau: Tableau, rounded: Floats) -> int:
    """Round the optimum up into `rounded`, and return the fractional item that earns most."""
    chosen = NO_ITEM
    best_gain = -np.inf
    for item in range(tableau.counters[ITEMS]):
        x = tableau.x[item]
        rounded[item] = 1.0 if x > 2 * INTEGRALITY_TOL else 0.0
        is_fractional = 2 * INTEGRALITY_TOL < x < 1 - 2 * INTEGRALITY_TOL
        if is_fractional and x * tableau.value[item] > best_gain:
            best_gain = x * tableau.value[item]
            chosen = item
    return chosen


@inlined
def _any_unfixed_item(tableau: Tableau, rounded: Floats) -> int:
    """Return an item that is not fixed, preferring one that is taken, or else NO_ITEM."""
    chosen = NO_ITEM
    for item in range(tableau.counters[ITEMS]):
        if tableau.low[item] < tableau.high[item] and (chosen == NO_ITEM or rounded[item]):
            chosen = item
    return chosen


@inlined
def _plan_value(tableau: Tableau, rounded: Floats) -> float:
    value = 0.0
    for item in range(tableau.counters[ITEMS]):
        value += tableau.value[item] if rounded[item] else 0.0
    return value


@inlined
def _add_runners_up(
    rules: PlanRules,
    unit: SearchedUnit,
    scratch: _Scratch,
    effort: PlanSearchSettings,
    ranked: RankedPlans,
) -> None:
    """Record the margin that the LP proves, and then look for runners-up if `effort` asks for them.

    Each try flips the item whose flip may cost least, and finds the best plan with that flip.
    """
    tableau = scratch.tableau
    flip_bound = scratch.flip_bound
    count = tableau.counters[ITEMS]
    work = effort.runner_up_work_per_item * count + effort.runner_up_work
    tableau.counters[WORK_LEFT] = work
    if _solve_relaxation(rules, scratch, -np.inf) != OPTIMAL:
        return
    margin = ranked.value[unit.number, 0] - _bound_flips(scratch)
    ranked.lp_margin[unit.number] = min(max(margin, 0.0), unit.max_margin)
    if count == 0 or not effort.finds_runners_up:
        return

    for _ in range(ranked.value.shape[1] + effort.extra_runner_up_tries):
        item = 0
        for other in range(count):
            item = other if flip_bound[other] > flip_bound[item] else item
        floor = value_to_beat(ranked, unit)
        if flip_bound[item] <= floor:
            return
        flip_bound[item] = -np.inf
        tableau.counters[WORK_LEFT] = work
        dual_simplex.set_bounds(tableau, item, scratch.flipped[item], scratch.flipped[item])
        value, _ = _branch(rules, scratch, floor, work, effort.max_runner_up_nodes)
        dual_simplex.set_bounds(tableau, item, 0.0, 1.0)
        if value > floor:
            _record(ranked, unit, scratch, value)
            for other in range(count):  # This keeps a plan from being found twice.
                if scratch.tree.plan[other] == scratch.flipped[other]:
                    flip_bound[other] = -np.inf


@inlined
def _bound_flips(scratch: _Scratch) -> float:
    """Fill in `flipped` and `flip_bound` for the incumbent, and return the highest such bound."""
    tableau = scratch.tableau
    highest = -np.inf
    for item in range(tableau.counters[ITEMS]):
        scratch.flipped[item] = 1 - scratch.tree.plan[item]
        loss = dual_simplex.min_loss(tableau, item, scratch.flipped[item])
        scratch.flip_bound[item] = tableau.objective[0] - loss
        highest = max(highest, scratch.flip_bound[item])
    return highest
