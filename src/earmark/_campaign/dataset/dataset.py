"""Define the `Dataset`, and bind a campaign's rules to its data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.holdout_draw import HoldoutDraw
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.data.pairs.plan_arrays import build_plan_rules
from earmark._campaign.data.pairs.statistics import CoefficientStatistics, coefficient_statistics
from earmark._campaign.dataset.groups import PolicyGroups, form_groups
from earmark._campaign.dataset.population import Population
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.keys.report_only import report_only_rules
from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.rule import BindingContext, Rule
from earmark._campaign.rules.unit import UnitConstraint
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import BinTable
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.diagnostics import DeferredError, NoMatchError, deferred_errors
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError


@dataclass(frozen=True)
class Dataset:
    """A `Dataset` is a campaign with its tables checked, its rules bound and its shards built.

    The shards stay on the engine, which may keep them in memory, on disk or on a cluster.
    """

    campaign: Campaign
    inputs: Inputs
    population: Population
    draw: HoldoutDraw | None  # None without a holdout
    context: BindingContext
    grids: list[Grid]
    rule_grids: dict[str, list[Grid]]  # by rule name, a grid for each of its requests
    finest_grid: Grid  # the grid with the most cells among those that have totals
    constraints: list[Constraint]
    bin_tables: list[BinTable]
    shards: Sharded[Shard]
    is_regrouped: bool  # whether the shards differ from the parts of the table
    statistics: CoefficientStatistics
    groups: PolicyGroups | None  # None without `personalize_by`

    def __post_init__(self) -> None:
        has_households = self.statistics.units < self.customer_count
        if has_households and not self.has_plan_rules:
            raise ValueError(
                "only a search of plans can choose for a household; use `with_constraints`"
            )

    @property
    def actions(self) -> Actions:
        return self.context.actions

    @property
    def parts(self) -> Sharded[Part]:
        return self.population.parts

    @property
    def customer_count(self) -> int:
        return len(self.population.table)

    @property
    def held_out_count(self) -> int:
        return 0 if self.draw is None else self.draw.count

    @property
    def sign(self) -> float:
        return objective_sign(self.campaign)

    def as_objective(self, profit: float) -> float:
        """Convert a profit to the user's objective, which may be a cost.

        The result is never -0.0.
        """
        return self.sign * profit + 0.0

    @property
    def has_plan_rules(self) -> bool:
        """Tell whether some rule restricts the plan of one customer or household."""
        return any(unit_constraints(self.constraints))

    def plan_rules(self) -> Sharded[PlanRules] | None:
        """Build each shard's arrays for the plan search, or return None if no rule needs them."""
        rules = [rule for constraint in self.constraints for rule in constraint.plan_rules()]
        if not rules:
            return None
        return self.shards.persist(
            build_plan_rules, self.shards.broadcast(rules), len(self.actions.options)
        )

    def with_constraints(self, constraints: list[Constraint]) -> "Dataset":
        """Return the dataset with other constraints.

        If none of them restricts a unit's plan, the households are dissolved into single customers.
        """
        if any(unit_constraints(constraints)) or not self.has_plan_rules:
            return replace(self, constraints=constraints)
        return replace(
            self,
            constraints=constraints,
            shards=self.shards.persist(Shard.without_households),
            statistics=replace(self.statistics, units=self.customer_count),
        )

    def with_shards(self, shards: Sharded[Shard]) -> "Dataset":
        """Replace the shards by others for the same customers, and measure them again."""
        statistics = coefficient_statistics(
            shards, len(self.actions.options), self.bin_tables[-1].end_bin
        )
        groups = self.groups
        if groups is not None and (column := self.campaign.personalize_by):
            grid = self.grids[groups.grid]
            groups = form_groups(
                shards, grid, column, self.bin_tables, self.campaign.seed, self.population.partition
            )
        return replace(self, shards=shards, statistics=statistics, groups=groups)

    def with_rules(self, rules: Mapping[str, Rule]) -> "Dataset":
        """Bind some rules again, by name. They may differ from the originals only in limits."""
        scratch_context = replace(self.context, warnings=[], joins=[])
        constraints = [
            rules[each.name].bind(each.name, self.rule_grids[each.name], scratch_context)
            if each.name in rules
            else each
            for each in self.constraints
        ]
        return replace(self, constraints=constraints)


def objective_sign(campaign: Campaign) -> float:
    """Return 1 if the objective is a profit, and -1 if it is a cost."""
    return 1.0 if campaign.minimize is None else -1.0


def bind_rules(
    campaign: Campaign, grids: dict[str, list[Grid]], context: BindingContext
) -> list[Constraint]:
    """Bind every rule to the data. The errors of all rules are raised together."""
    rules = campaign._all_rules
    reported = report_only_rules(campaign)
    constraints = {}
    faults = []
    for name, rule in sorted(rules.items(), key=lambda each: each[0] in reported):
        if name in reported:
            context.quantities.close_rows()
        noted: list[str] = []
        try:
            constraints[name] = rule.bind(name, grids[name], replace(context, warnings=noted))
        except InputError as fault:
            faults.append(str(fault))
        context.warnings.extend(_apply_may_be_empty(noted, rule))
    if faults:
        raise InputError("\n".join(dict.fromkeys([*deferred_errors(context.warnings), *faults])))
    return [constraints[name] for name in rules]


def _apply_may_be_empty(noted: list[str], rule: Rule) -> Iterator[str]:
    """Drop the errors that `may_be_empty` allows, and mention that key in the others."""
    for note in noted:
        if not isinstance(note, NoMatchError):
            yield note
        elif not rule.may_be_empty:
            stop = "" if note.endswith("?") else "."
            yield DeferredError(
                f"{note}{stop} If that is expected, give the rule `may_be_empty = true`"
            )


def unit_constraints(constraints: list[Constraint]) -> Iterator[UnitConstraint]:
    return (constraint for constraint in constraints if isinstance(constraint, UnitConstraint))
