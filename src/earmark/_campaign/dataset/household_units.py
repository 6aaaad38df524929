"""Make one unit of the customers who share a rule, and check that each has a proper household."""

from collections.abc import Sequence

import numpy as np

from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.parts import Part, row_place
from earmark._campaign.data.pairs import regrouping
from earmark._campaign.data.pairs.plan_rules import Scope
from earmark._campaign.dataset.dataset import unit_constraints
from earmark._campaign.dataset.population import Population
from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.unit import UnitConstraint
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError


def shared_constraints(constraints: list[Constraint]) -> list[UnitConstraint]:
    """List the constraints that hold for each household."""
    return [each for each in unit_constraints(constraints) if each.cover.scope.is_shared]


def join_households(
    shards: Sharded[Shard],
    population: Population,
    shared: Sequence[UnitConstraint],
    grids: Sequence[Grid],
    sweeps: int,
) -> Sharded[Shard]:
    """Regroup the parts' shards, so that customers whom any rule links become one unit.

    `sweeps` affects only where the work is done; see `regrouping.unit_keys`.
    """
    for constraint in shared:
        _refuse_blank_households(shards, constraint, grids, population.table)
    scopes = {each.cover.scope.key: each.cover.scope for each in shared}
    households = [shards.persist(_households, scope) for scope in scopes.values()]
    keys = regrouping.unit_keys(population.hashes, households, sweeps)
    regrouped = regrouping.regroup(shards, keys, households=True)
    for constraint in shared:
        _refuse_differing_limits(regrouped, constraint, grids, population.table)
    return regrouped


def _households(shard: Shard, scope: Scope) -> Ints:
    return scope.group_numbers(shard.cells)


def _refuse_blank_households(
    shards: Sharded[Shard], constraint: UnitConstraint, grids: Sequence[Grid], customers: Part
) -> None:
    scope = constraint.cover.scope
    assert scope.household_grid is not None
    for column, blank_cells in grids[scope.household_grid].blank_cells.items():
        if len(rows := np.concatenate(shards.map(_first_row_in, scope, blank_cells))):
            place = row_place(customers, int(rows.min()), column)
            raise InputError(f"{place}: blank, but rule {constraint.name!r} needs it")


def _first_row_in(shard: Shard, scope: Scope, households: Ints) -> Ints:
    """Return the first input row, if any, of a covered customer in one of these households."""
    return np.sort(shard.input_row[np.isin(_households(shard, scope), households)])[:1]


def _refuse_differing_limits(
    shards: Sharded[Shard], constraint: UnitConstraint, grids: Sequence[Grid], customers: Part
) -> None:
    """Refuse a column that gives the members of one household different values of a limit."""
    cover = constraint.cover
    for column in constraint.rule.bound_columns():
        by_cell = grids[cover.scope.grid].column(column).numbers().to_numpy()
        if len(rows := np.concatenate(shards.map(_first_differing_row, cover.scope, by_cell))):
            place = row_place(customers, int(rows.min()), column)
            raise InputError(
                f"{place}: rule {constraint.name!r} needs one value for each {cover.noun}"
            )


def _first_differing_row(shard: Shard, scope: Scope, by_cell: Floats) -> Ints:
    """Return the first input row, if any, in a household whose members have different values."""
    household = _households(shard, scope)
    covered = np.flatnonzero(household >= 0)
    value = by_cell[shard.cells[scope.grid, covered]]
    _, first_member, number = np.unique(household[covered], return_index=True, return_inverse=True)
    value_of_first_member = value[first_member[number]]
    differing = household[covered[value != value_of_first_member]]
    return _first_row_in(shard, scope, differing)
