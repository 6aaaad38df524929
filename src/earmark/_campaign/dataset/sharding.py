"""Build a campaign's shards, and put the customers in the order that the solve needs."""

from dataclasses import dataclass
from typing import NamedTuple

from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.holdout_draw import HoldoutDraw
from earmark._campaign.data.customers.parts import DEFAULT_PARTITION, PartitionSettings
from earmark._campaign.data.pairs import regrouping
from earmark._campaign.data.pairs.candidates import long_columns
from earmark._campaign.data.pairs.shards import ShardRecipe, build_shard
from earmark._campaign.data.scores import long_scores
from earmark._campaign.data.scores.pair_formulas import pair_formulas
from earmark._campaign.dataset.bins import lay_out_bins
from earmark._campaign.dataset.dataset import objective_sign
from earmark._campaign.dataset.household_units import join_households, shared_constraints
from earmark._campaign.dataset.population import Population
from earmark._campaign.dataset.scaling_check import remove_sentinels
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.keys.report_only import report_only_rules
from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.rule import BindingContext
from earmark._io.formulas.formula import needed_for
from earmark._optimizer.problem.problem import BinTable
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.engines.sharded import Sharded


@dataclass(frozen=True)
class LayoutSettings:
    """`LayoutSettings` decide how the customers are split into shards, and ordered in them."""

    partition: PartitionSettings = DEFAULT_PARTITION
    # Up to this many customers are put in the order of their ids' hashes, so that every sum has the
    # same bits in any row order. With more, the copying would take much of the solve's time.
    max_ordered_by_id: int = 2**18
    # With more cells than this, the customers are ordered by cell. Otherwise a pricing pass would
    # jump among more bins than the processor's cache holds.
    max_unordered_cells: int = 4000
    # If rules define households differently, the engine makes this many sweeps to join those that
    # overlap. This process joins the rest, so more sweeps save its memory and change no result.
    household_sweeps: int = 2


DEFAULT_LAYOUT = LayoutSettings()


class BuiltShards(NamedTuple):
    """`BuiltShards` are the shards of all customers, with the layout of their bins."""

    shards: Sharded[Shard]
    bin_tables: list[BinTable]
    finest_grid: Grid
    is_regrouped: bool  # whether the shards differ from the parts of the table


def build_shards(
    campaign: Campaign,
    inputs: Inputs,
    population: Population,
    draw: HoldoutDraw | None,
    grids: list[Grid],
    constraints: list[Constraint],
    context: BindingContext,
    layout: LayoutSettings,
) -> BuiltShards:
    """Build the shards. Every sum and probe must have been registered with `context` by now."""
    recipe = _recipe_for_shards(campaign, inputs, population, context, constraints, grids)
    finest_grid = grids[recipe.finest_grid]
    as_read = _shards_of_parts(campaign, inputs, population, draw, grids, recipe, context)
    if context.history is not None:
        as_read = context.history.added_to(as_read)
    shards = _in_solving_order(as_read, inputs, population, constraints, grids, finest_grid, layout)
    is_regrouped = shards is not as_read
    if inputs.sentinels:
        shards = remove_sentinels(shards, inputs.sentinels, constraints, context.locks)
    return BuiltShards(shards, list(recipe.bin_tables), finest_grid, is_regrouped)


def _recipe_for_shards(
    campaign: Campaign,
    inputs: Inputs,
    population: Population,
    context: BindingContext,
    constraints: list[Constraint],
    grids: list[Grid],
) -> ShardRecipe:
    reported = report_only_rules(campaign)
    on_totals = [
        constraint
        for constraint in constraints
        if constraint.segments is not None and constraint.name not in reported
    ]
    totals = [total for constraint in on_totals for total in constraint.sums]
    with_totals = [grids[total.segments.grid] for total in totals] or grids[:1]
    finest = max(with_totals, key=lambda grid: len(grid.size))
    return ShardRecipe(
        quantities=context.quantities,
        sign=objective_sign(campaign),
        min_actions=campaign.min_actions,
        max_actions=inputs.max_actions,
        id=campaign.id,
        scores=inputs.scores,
        formulas=inputs.formulas,
        sums=[total for constraint in constraints for total in constraint.sums],
        bin_tables=lay_out_bins(totals, grids, finest.number, len(inputs.actions.options)),
        finest_grid=finest.number,
        grid_count=len(grids),
        locks=context.locks,
        longest_part=max(map(len, population.local_parts)),
    )


def _shards_of_parts(
    campaign: Campaign,
    inputs: Inputs,
    population: Population,
    draw: HoldoutDraw | None,
    grids: list[Grid],
    recipe: ShardRecipe,
    context: BindingContext,
) -> Sharded[Shard]:
    """Build one shard for each part of the customers' table."""
    parts = population.parts
    return parts.persist(
        build_shard,
        parts.broadcast(recipe),
        population.hashes,
        None if draw is None else draw.is_held_out,
        *(grid.cells for grid in grids),
        *_route_scores(campaign, inputs, population, context),
    )


def _route_scores(
    campaign: Campaign, inputs: Inputs, population: Population, context: BindingContext
) -> list[Sharded[long_scores.ScoreRows | None]]:
    """Send each row of long scores to its customer's part. Wide scores need nothing."""
    if (scores := population.scores) is None:
        return []
    required = []
    if inputs.is_fresh_solve:
        scored_bundles = [
            bundle.label for bundle in campaign.bundle if bundle.value in inputs.long_columns
        ]
        required = [*inputs.actions.names, *scored_bundles]
    options = long_scores.find_score_options(
        scores, inputs.actions, required, context.warnings, context.joins
    )
    found = population.find(scores.parts)
    long_scores.check_score_customers(
        scores, found, population.table, context.warnings, context.joins
    )
    columns = long_columns(context.quantities)
    formulas = pair_formulas(
        needed_for(columns, inputs.pair_formulas),
        inputs.actions,
        inputs.customers,
        population.parts,
    )
    return long_scores.route_scores(
        scores, found.position, options, population.local_parts, columns, formulas
    )


def _in_solving_order(
    shards: Sharded[Shard],
    inputs: Inputs,
    population: Population,
    constraints: list[Constraint],
    grids: list[Grid],
    finest_grid: Grid,
    layout: LayoutSettings,
) -> Sharded[Shard]:
    """Reorder the customers, if one of three reasons applies.

    The members of a household must be adjacent. With many cells, the customers of a cell are put
    together for speed. A small campaign is ordered by id hash, so that its row order has no effect.
    """
    if shared := shared_constraints(constraints):
        return join_households(shards, population, shared, grids, layout.household_sweeps)
    if not inputs.is_fresh_solve:
        return shards
    if len(finest_grid.size) > layout.max_unordered_cells:
        keys = shards.persist(regrouping.cell_keys, finest_grid.size)
        return regrouping.regroup(shards, keys, households=False)
    if population.id and len(population.table) <= layout.max_ordered_by_id:
        return regrouping.regroup(shards, population.hashes, households=False)
    return shards
