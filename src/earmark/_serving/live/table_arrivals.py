"""Turn the customers of a dataset into arrivals. Reading the dataset has already checked them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from earmark._campaign.data.customers.ids import comparable_ids
from earmark._campaign.data.pairs.plan_rules import (
    PastContacts,
    PlanLimit,
    PlanRule,
    TaggedContacts,
)
from earmark._campaign.dataset.dataset import Dataset, unit_constraints
from earmark._campaign.rules.stored.prices import PricedConstraint
from earmark._campaign.rules.unit import UnitConstraint
from earmark._optimizer.problem.shard import NO_INDEX, Shard
from earmark._runtime.arrays import Ints
from earmark._serving.choice.dataset_choice import priced_constraints
from earmark._serving.choice.group_policies import group_policies
from earmark._serving.one_customer.arrival import (
    SINGLE_CELL,
    SINGLE_SCOPE,
    SINGLE_SEGMENT,
    Arrival,
    CoveringPricedRule,
    CoveringUnitRule,
    CustomerLocks,
    HoldoutHousehold,
    HouseholdLabel,
    Identity,
    PlanTemplate,
    id_form,
)
from earmark._serving.policy.stored_policy import StoredPolicy


def arrivals_of(
    stored: StoredPolicy, dataset: Dataset, identities: list[Identity], warnings: list[str]
) -> Iterator[Arrival]:
    """Yield an arrival for each customer, in the order of the rows."""
    priced_rules = [
        _PricedRuleSegments(number, rule) for number, rule in enumerate(priced_constraints(dataset))
    ]
    unit_rules = [_UnitRuleScopes(rule, dataset) for rule in unit_constraints(dataset.constraints)]
    policies = group_policies(stored, dataset.population.table, warnings)
    locks = _locks_by_row(dataset)
    is_held_out = np.zeros(dataset.customer_count, bool)
    if dataset.draw is not None:
        is_held_out[dataset.draw.held_out_rows()] = True

    for row, (identity, shard) in enumerate(zip(identities, _single_shards(dataset), strict=True)):
        cells = shard.cells[:, 0]
        yield Arrival(
            identity=identity,
            shard=shard._replace(
                input_row=np.zeros(1, int),
                cells=SINGLE_CELL,
                finest_cell=SINGLE_CELL[0],
                past_indptr=NO_INDEX,  # The arrival's rules list its earlier contacts.
                past_tag=shard.past_tag[:0],
            ),
            is_held_out=bool(is_held_out[row]),
            priced_rules=[covering for rule in priced_rules for covering in rule.covering(cells)],
            unit_rules=[covering for rule in unit_rules for covering in rule.covering(row, cells)],
            policies=policies and policies.for_one_member(policies.group[row]),
            locks=locks(row),
        )


def _locks_by_row(dataset: Dataset) -> Callable[[int], CustomerLocks | None]:
    if (locks := dataset.context.locks) is None:
        return lambda _: None
    by_row = defaultdict[int, list[int]](list)
    for lock, row in enumerate(locks.customer.tolist()):
        by_row[row].append(lock)

    def of_row(row: int) -> CustomerLocks | None:
        if (own := by_row.get(row)) is None:
            return None
        return CustomerLocks.of(locks.action[own], locks.is_given[own], dataset.actions.membership)

    return of_row


def identities_of(dataset: Dataset) -> list[Identity]:
    """List the identity of each customer, in the order of the rows."""
    return list(map(Identity, _ids(dataset), _holdout_households(dataset)))


def _holdout_households(dataset: Dataset) -> Sequence[HoldoutHousehold | None]:
    draw = dataset.draw
    if draw is None or draw.households is None:
        return [None] * dataset.customer_count
    column = draw.households.column(draw.spec.drawn_column)
    spelling = column.spelling
    labels = column.text.gather(draw.households.cell_of_customer)
    hashes = np.concatenate(draw.hashes.gather()).tolist()
    return [
        HoldoutHousehold(HouseholdLabel(label, spelling), draw_hash)
        for label, draw_hash in zip(labels, hashes, strict=True)
    ]


def _ids(dataset: Dataset) -> Sequence[str | None]:
    if (column := dataset.campaign.id) is None:
        return [None] * dataset.customer_count
    spelling = dataset.population.table.style.spelling(column)
    labels = pl.concat(dataset.parts.map(comparable_ids, column)).cast(pl.String)
    return [id_form(label, spelling) for label in labels]


def _single_shards(dataset: Dataset) -> Iterator[Shard]:
    """Yield a shard for each customer, in the order of the rows."""
    shards = [shard.without_households() for shard in dataset.shards.gather()]
    shard_of = np.repeat(np.arange(len(shards)), [shard.customers for shard in shards])
    position = np.concatenate([np.arange(shard.customers) for shard in shards])
    for k in np.argsort(np.concatenate([shard.input_row for shard in shards])):
        yield shards[shard_of[k]].take(position[k : k + 1])


class _PricedRuleSegments:
    """`_PricedRuleSegments` finds the segment of a rule on totals from a customer's cells."""

    def __init__(self, number: int, rule: PricedConstraint) -> None:
        self._segments = rule.covered_segments
        sums = [replace(total, segments=SINGLE_SEGMENT) for total in rule.sums]
        labels = rule.covered_segments.labels.rows() or [()]
        self._by_segment = [
            CoveringPricedRule(number, its_labels, int(segment), sums)
            for its_labels, segment in zip(labels, rule.solved_segment, strict=True)
        ]

    def covering(self, cells: Ints) -> Iterator[CoveringPricedRule]:
        if (segment := self._segments.of_cell[cells[self._segments.grid]]) >= 0:
            yield self._by_segment[segment]


class _UnitRuleScopes:
    """`_UnitRuleScopes` restricts a rule within a unit to one customer and their history.

    The rule counts over one customer or one household, whose number is called `scope` here.
    """

    def __init__(self, rule: UnitConstraint, dataset: Dataset) -> None:
        self._name = rule.name
        self._scope = scope = rule.cover.scope
        self._plan_rules = rule.plan_rules()
        self._template_by_cell: dict[int, PlanTemplate] = {}
        grids = [grid for grid in (scope.grid, scope.household_grid) if grid is not None]
        cells = {grid: dataset.grids[grid].cell_of_customer for grid in grids}
        self._scope_of_row = scope.group_numbers(cells)  # customers; -1 if not covered
        self._households = None
        if scope.household_grid is not None:
            self._households = dataset.grids[scope.household_grid]
        # For each plan rule, the earlier contacts in each of its fields, indexed by scope.
        self._pasts = [
            {
                name: _ContactsByScope(past, dataset, self._scope_of_row)
                for name, past in plan_rule._asdict().items()
                if isinstance(past, TaggedContacts)
            }
            for plan_rule in self._plan_rules
        ]

    def covering(self, row: int, cells: Ints) -> Iterator[CoveringUnitRule]:
        if (scope := self._scope_of_row[row]) < 0:
            return
        cell = int(cells[self._scope.grid])
        if cell not in self._template_by_cell:
            self._template_by_cell[cell] = PlanTemplate(
                [_in_cell(rule, cell) for rule in self._plan_rules]
            )
        template = self._template_by_cell[cell]
        plan_rules = []
        for rule, pasts in zip(template.plan_rules, self._pasts, strict=True):
            own_pasts: dict[str, Any] = {name: past.of(scope) for name, past in pasts.items()}
            plan_rules.append(rule._replace(**own_pasts))
        yield CoveringUnitRule(self._name, self._household(scope), template, plan_rules)

    def _household(self, cell: int) -> tuple[HouseholdLabel, ...]:
        if (grid := self._households) is None:
            return ()
        labels = grid.labels.row(int(cell), named=True)
        return tuple(
            HouseholdLabel(label, grid.style.spelling(name)) for name, label in labels.items()
        )


def _in_cell(rule: PlanRule, cell: int) -> PlanRule:
    """Return a plan rule with the bounds of one cell, for a shard of one customer."""
    if isinstance(rule, PlanLimit):
        rule = rule._replace(low=rule.low[[cell]], high=rule.high[[cell]])
    return rule._replace(scope=SINGLE_SCOPE)


def _by_input_row(shard: Shard, history: TaggedContacts) -> PastContacts:
    past = history.of_shard(shard)
    return past._replace(customer=shard.input_row[past.customer])


class _ContactsByScope:
    """`_ContactsByScope` finds the earlier contacts of one customer or household."""

    def __init__(self, history: TaggedContacts, dataset: Dataset, scope_of_row: Ints) -> None:
        by_shard = dataset.shards.map(_by_input_row, history)
        past = PastContacts(*map(np.concatenate, zip(*by_shard, strict=True)))
        order = np.argsort(scope_of_row[past.customer], kind="stable")
        self._scope = scope_of_row[past.customer[order]]
        self._past = past.take(order)._replace(customer=np.zeros(past.size, int))

    def of(self, scope: int) -> PastContacts:
        return self._past.take(np.arange(*np.searchsorted(self._scope, [scope, scope + 1])))
