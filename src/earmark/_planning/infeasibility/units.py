"""Find the infeasible units, for which no plan at all is allowed, and the rules at fault."""

from typing import NamedTuple

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.data.customers.ids import stored_ids
from earmark._campaign.data.customers.parts import row_place
from earmark._campaign.data.pairs.plan_arrays import build_plan_rules
from earmark._campaign.dataset.dataset import Dataset, unit_constraints
from earmark._optimizer.pricing.passes import best_choices
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Pricing, Shard
from earmark._planning.infeasibility.clash import Clash
from earmark._planning.infeasibility.deletion_filter import narrowed_subsets
from earmark._runtime.arrays import Bools, Ints
from earmark._runtime.formatting import counted, short_list

# The rules at fault are sought for this many units at most, as each takes a search for every rule.
_MAX_EXAMPLES = 20
_MAX_NAMED_CUSTOMERS = 3  # in one message


class _InfeasibleUnits(NamedTuple):
    """The infeasible units of one shard."""

    rows: Ints  # the positions, in the customers' table, of all their members
    examples: list[Shard]  # the first few of them, each as a shard of its own


def unit_clashes(compiled: CompiledProblem) -> list[Clash]:
    """Return the clashes that leave some unit with no allowed plan, whatever the others get."""
    dataset = compiled.dataset
    if subject := _subject_eligible_for_too_few(dataset):
        reason = f"{subject} eligible for fewer actions than `min_actions` demands."
        remedy = "Lower `min_actions`, or fill in the blank scores."
        return [Clash(rules=[], reason=reason, remedy=[remedy], changes=[])]
    problem = compiled.customer_problem
    if problem.plan_rules is None:
        return []

    by_shard = problem.shards.map(_find_in_shard, problem.plan_rules)
    rows = np.sort(np.concatenate([found.rows for found in by_shard])).tolist()
    examples = [unit for found in by_shard for unit in found.examples][:_MAX_EXAMPLES]
    engine = problem.shards.engine.local
    subsets = engine.compute(_irreducible_subset, [[dataset, unit] for unit in examples])
    return [
        _as_clash(dataset, subset, rows, is_first=position == 0)
        for position, subset in enumerate(dict.fromkeys(subsets))
    ]


def infeasible_units(shard: Shard, plans: PlanRules | None) -> Ints:
    """Return the numbers of the shard's units that have no allowed plan."""
    if plans is None:
        return np.flatnonzero(np.diff(shard.indptr) < shard.min_options)
    has_minima = shard.min_options.any() or (plans.limit_min > 0).any()
    if not has_minima:  # then the empty plan is always allowed
        return np.empty(0, int)
    return np.flatnonzero(_has_no_plan(shard, plans))


def no_plan_message(dataset: Dataset, row: int) -> str:
    """Return the message for a customer whose plan search ended with neither a plan nor a proof."""
    rules = short_list(repr(rule.name) for rule in unit_constraints(dataset.constraints))
    return (
        f"for {_named(dataset, [row])}, with anyone who shares a rule with them, no plan was found "
        f"that meets the minima of {rules}, nor a proof that there is none; widen a `min` or `max`"
    )


def _has_no_plan(shard: Shard, plans: PlanRules) -> Bools:
    without_profit = Pricing.with_zero_duals(shard)._replace(profit_scale=0.0)
    return best_choices(shard, plans, without_profit).margin == -np.inf


def _find_in_shard(shard: Shard, plans: PlanRules) -> _InfeasibleUnits:
    units = infeasible_units(shard, plans)
    examples = [shard.take(np.array([unit])) for unit in units[:_MAX_EXAMPLES]]
    return _InfeasibleUnits(shard.input_row[shard.customers_of(units)], examples)


def _irreducible_subset(dataset: Dataset, unit: Shard) -> tuple[int, ...]:
    """Return the numbers of an irreducible set of constraints that leaves the unit no plan."""
    options = len(dataset.actions.options)
    plan_rules = [constraint.plan_rules() for constraint in dataset.constraints]

    def infeasible_part(numbers: list[int]) -> list[int] | None:
        rules = [rule for number in sorted(numbers) for rule in plan_rules[number]]
        return numbers if _has_no_plan(unit, build_plan_rules(unit, rules, options)).all() else None

    candidates = [number for number, rules in enumerate(plan_rules) if rules]
    *_, subset = narrowed_subsets(candidates[::-1], infeasible_part)
    return tuple(sorted(subset))


def _as_clash(dataset: Dataset, subset: tuple[int, ...], rows: list[int], is_first: bool) -> Clash:
    """Put a subset of the rules into words. Only the first clash names the customers in `rows`."""
    rules = [dataset.constraints[number] for number in subset]
    demands = "; ".join(
        f"`{rule.name}` {rule.demand_phrase(None)}{rule.where_phrase}" for rule in rules
    )
    if dataset.campaign.min_actions:
        demands += ", with `min_actions`"
    if is_first:
        customers = f"{counted(len(rows), 'customer')} ({_named(dataset, rows)})"
        reason = f"No plan is allowed for {customers}: {demands}."
    else:
        reason = f"For others, {demands}."
    remedy = "Loosen one of these, or leave those customers out of it with `where`."
    return Clash([rule.name for rule in rules], reason, remedy=[remedy], changes=[])


def _subject_eligible_for_too_few(dataset: Dataset) -> str | None:
    """Return the subject and verb of a sentence about those with too few eligible actions."""
    rows = sorted(dataset.statistics.rows_below_minimum)
    if len(rows) > 1:
        return f"{counted(len(rows), 'customer')} ({_named(dataset, rows)}) are"
    if rows:
        return f"The customer in {row_place(dataset.context.customers, rows[0])} is"
    if dataset.groups and dataset.groups.infeasible_labels:
        return f"The members of group {dataset.groups.infeasible_labels[0]!r} are together"
    return None


def _named(dataset: Dataset, rows: list[int]) -> str:
    """Name the first few of these customers, by id or else by their place in the table."""
    table = dataset.context.customers
    column = dataset.campaign.id

    def name(row: int) -> str:
        if column is None:
            return row_place(table, row)
        return f"{column} {str(stored_ids(table.slice(row, 1), column)[0])!r}"

    names = [name(row) for row in rows[:_MAX_NAMED_CUSTOMERS]]
    if len(rows) > _MAX_NAMED_CUSTOMERS:
        names.append("...")
    return ", ".join(names)
