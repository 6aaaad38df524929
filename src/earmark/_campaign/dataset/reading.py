"""Build a campaign's dataset from its open tables."""

from earmark._campaign.data.actions.locks import Locks, match_locks
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.holdout_draw import EarlierDraw, HoldoutDraw
from earmark._campaign.data.customers.joins import Join
from earmark._campaign.data.customers.segments import refuse_blank_cells
from earmark._campaign.data.pairs.registry import QuantityRegistry
from earmark._campaign.data.pairs.statistics import coefficient_statistics
from earmark._campaign.dataset.bins import with_magnitudes, with_rebinned_constraints
from earmark._campaign.dataset.dataset import Dataset, bind_rules, unit_constraints
from earmark._campaign.dataset.forecast import gain_probes
from earmark._campaign.dataset.groups import PolicyGroups, form_groups
from earmark._campaign.dataset.history import read_history
from earmark._campaign.dataset.holdout import draw_control_group, with_default_holdout_by
from earmark._campaign.dataset.population import Population, read_population
from earmark._campaign.dataset.reserves import cost_probes, with_reserves
from earmark._campaign.dataset.rule_grids import RuleGrids, find_rule_grids
from earmark._campaign.dataset.scaling_check import with_checked_scaling
from earmark._campaign.dataset.sharding import (
    DEFAULT_LAYOUT,
    BuiltShards,
    LayoutSettings,
    build_shards,
)
from earmark._campaign.dataset.totals import TotalsIndex
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.keys.report_only import report_only_rules
from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.rule import BindingContext
from earmark._optimizer.problem.problem import BinTable
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.diagnostics import raise_deferred_errors
from earmark._runtime.engines.sharded import Engine, Sharded
from earmark._runtime.errors import InputError


def read_dataset(
    campaign: Campaign,
    inputs: Inputs,
    engine: Engine,
    warnings: list[str],
    earlier_draw: EarlierDraw | None = None,
    layout: LayoutSettings = DEFAULT_LAYOUT,
) -> Dataset:
    """Match the tables, bind the rules and build the shards.

    A fresh solve raises its deferred errors here, and checks the scaling of its numbers. At stored
    prices, deferred errors are left in `warnings` for the caller to raise.
    """
    if inputs.is_fresh_solve:
        campaign = with_default_holdout_by(campaign, inputs.actions)

    # Match the tables to the customers.
    population = read_population(campaign, inputs, engine, layout.partition, warnings)
    joins: list[Join] = []
    locks = _read_locks(inputs, population, warnings, joins)
    draw = draw_control_group(campaign, inputs, population, locks, earlier_draw, warnings)
    grids = find_rule_grids(campaign, inputs, population, draw, warnings)
    history = read_history(inputs, population, campaign._all_rules, grids.by_rule, warnings, joins)

    # Bind the rules, which registers the amounts that the shards must hold.
    context = BindingContext(
        quantities=_registry(campaign, inputs),
        customers=population.table,
        id=campaign.id,
        history=history,
        warnings=warnings,
        joins=joins,
        locks=locks,
    )
    constraints = bind_rules(campaign, grids.by_rule, context)
    if inputs.is_fresh_solve:
        raise_deferred_errors(warnings)
    _refuse_unsupported_plan_rules(campaign, constraints)
    probes_by_rule = {}
    if inputs.is_fresh_solve:
        probes_by_rule = cost_probes(inputs.estimates, constraints, context)
        # This call only registers the forecast's amounts. The forecast calls it again to read them.
        gain_probes(inputs.estimates, grids.all[0], context)

    # Build the shards and measure them.
    built = build_shards(
        campaign, inputs, population, draw, grids.all, constraints, context, layout
    )
    warnings[:] = dict.fromkeys(warnings)
    dataset = _measured_dataset(
        campaign, inputs, population, draw, grids, constraints, context, built
    )
    if inputs.is_fresh_solve:
        dataset = with_checked_scaling(dataset)
        _refuse_negative_reported(dataset)
        dataset = with_reserves(dataset, probes_by_rule)
    return dataset


def _measured_dataset(
    campaign: Campaign,
    inputs: Inputs,
    population: Population,
    draw: HoldoutDraw | None,
    grids: RuleGrids,
    constraints: list[Constraint],
    context: BindingContext,
    built: BuiltShards,
) -> Dataset:
    """Assemble the dataset, with its coefficient statistics and its `personalize_by` groups."""
    bin_count = built.bin_tables[-1].end_bin
    statistics = coefficient_statistics(built.shards, len(inputs.actions.options), bin_count)
    bin_tables = with_magnitudes(built.bin_tables, statistics)
    return Dataset(
        campaign=campaign,
        inputs=inputs,
        population=population,
        draw=draw,
        context=context,
        grids=grids.all,
        rule_grids=grids.by_rule,
        finest_grid=built.finest_grid,
        constraints=constraints,
        bin_tables=bin_tables,
        shards=built.shards,
        is_regrouped=built.is_regrouped,
        statistics=statistics,
        groups=_form_groups(campaign, population, built.shards, grids.all[-1], bin_tables),
    )


def _registry(campaign: Campaign, inputs: Inputs) -> QuantityRegistry:
    bundle_values = [bundle.value for bundle in campaign.bundle]
    return QuantityRegistry(inputs.actions, inputs.long_columns, campaign._goals, bundle_values)


def _refuse_negative_reported(dataset: Dataset) -> None:
    """Refuse negative amounts in the `report_only` rules that cannot have them.

    A rule checks the signs while it builds its rows. A solve never builds the rows of a
    `report_only` rule, so they are built here and thrown away.
    """
    reported = report_only_rules(dataset.campaign)
    constraints = [
        constraint
        for constraint in dataset.constraints
        if constraint.name in reported and (len(constraint.sums) > 1 or constraint.rule.reads_days)
    ]
    if constraints:
        binned = with_rebinned_constraints(dataset.with_constraints(constraints), constraints)
        for constraint in constraints:
            list(constraint.rows(TotalsIndex(binned.bin_tables, binned.statistics)))


def _read_locks(
    inputs: Inputs, population: Population, warnings: list[str], joins: list[Join]
) -> Locks | None:
    if inputs.locks is None:
        return None
    return match_locks(
        inputs.locks,
        ids=population.index,
        customers=population.table.name,
        actions=inputs.actions,
        is_fresh_solve=inputs.is_fresh_solve,
        warnings=warnings,
        joins=joins,
    )


def _refuse_unsupported_plan_rules(campaign: Campaign, constraints: list[Constraint]) -> None:
    """Refuse a rule on one unit's plan in a campaign with `personalize_by` or with bundles."""
    for constraint in unit_constraints(constraints):
        if campaign.personalize_by:
            raise InputError(
                f"rule {constraint.name!r} decides customer by customer, so it cannot go with "
                "`personalize_by`, which gives a whole group one policy"
            )
        if campaign.bundle:
            raise InputError(
                f"rule {constraint.name!r} cannot go with bundles, under which a customer gets "
                "one thing at most; list each bundle as an action of its own instead"
            )


def _form_groups(
    campaign: Campaign,
    population: Population,
    shards: Sharded[Shard],
    grid: Grid,
    bin_tables: list[BinTable],
) -> PolicyGroups | None:
    if not (column := campaign.personalize_by):
        return None
    is_blank = grid.labels[column].is_null().to_numpy()
    refuse_blank_cells("`personalize_by`", column, is_blank, grid, population.table)
    return form_groups(shards, grid, column, bin_tables, campaign.seed, population.partition)
