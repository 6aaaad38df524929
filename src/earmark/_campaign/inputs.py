"""A campaign's tables, opened, and which of them holds each column that it names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from earmark._base.errors import InputError
from earmark._campaign.model import Campaign
from earmark._data.actions import Actions, read_actions
from earmark._data.parts import Part
from earmark._data.quantities import column_names
from earmark._tables.read import open_table, read_table, settled
from earmark._tables.table import Table, find_column, require_columns

ANY = "any"


@dataclass(frozen=True)
class Inputs:
    actions: Actions
    customers: Part | None  # None where the long scores are all there is
    scores: Part | None  # long ones
    traits: list[str]  # columns that describe the customer, whatever the action
    amounts: list[str]  # columns of quantities, apart from the catalog's
    long: list[str]  # those of them with a value for each pair
    most: int | str

    @property
    def main(self) -> Part:
        table = self.customers if self.scores is None else self.scores
        assert table is not None
        return table

    @property
    def footprint(self) -> int:
        """About how many bytes a solve takes with everything in memory."""
        options, rows = len(self.actions.options), len(self.main)
        if self.scores is not None:
            return rows * (40 + 24 * len(self.amounts))
        channels = -(-len(self.amounts) // options) - 1
        table = 8 * len(self.amounts) + 16 * len(self.traits)
        return rows * (table + options * (12 * max(channels, 0) + 20) + 44)


def open_inputs(campaign: Campaign, warnings: list[str], also: Sequence[str] = ()) -> Inputs:
    actions = open_actions(campaign, warnings)
    rules, goal = (
        campaign.rules.values(),
        campaign.minimize if campaign.maximize is None else campaign.maximize,
    )
    objective = [*column_names(goal, actions.names)]
    objective += [c for b in campaign.bundle for c in column_names(b.value, [b.label])]
    named = [*objective]
    for rule in rules:
        counted = (
            rule.actions if isinstance(getattr(rule, "actions", None), list) else actions.names
        )
        everyone = actions.names if getattr(rule, "of_sent", False) else counted
        named += [c for quantity in rule.amounts() for c in column_names(quantity, everyone)]
    amounts = [name for name in dict.fromkeys(named) if not actions.has(name)]
    limits = [
        campaign.id,
        campaign.personalize_by,
        campaign.min_actions,
        campaign.max_actions,
        campaign.holdout_by,
        *also,
    ]
    traits = [name for name in limits if isinstance(name, str)]
    traits = list(
        dict.fromkeys(
            traits + [n for rule in rules for cut in rule.cuts(actions) for n in cut.names]
        )
    )

    wanted = [
        *traits,
        *amounts,
        *[actions.column] * (campaign.action_column is not None or campaign.scores is not None),
    ]
    customers = scores = None
    if campaign.customers is not None:
        customers = open_table(
            campaign.customers, "customers", wanted, warnings, may_be_blank=objective
        )
    if campaign.scores is not None:
        scores = open_table(
            campaign.scores,
            "scores",
            wanted,
            warnings,
            may_be_empty=customers is not None and isinstance(campaign.scores, Table),
        )
    elif campaign.action_column and (actions.catalog is None or _has(customers, actions.column)):
        customers, scores = None, customers
    described = customers if customers is not None else scores
    assert described is not None
    most = campaign.max_actions
    if most == ANY and not _has(described, ANY):
        most, traits = len(actions.options), [name for name in traits if name != ANY]
    long = [name for name in amounts if _has(scores, name)]
    if scores is not None:
        if not campaign.id:
            raise InputError("scores with one row per customer and action need an `id`")
        require_columns([campaign.id, actions.column], scores.header, scores.name)
    if actions.catalog is not None:
        per = [
            name
            for rule in rules
            for name in getattr(rule, "per", ())
            if not actions.is_action(name)
        ]
        used = [*named, *per, *traits, *(name for rule in rules for name in rule.bound_columns())]
        _refuse_twins(
            set(used) - {campaign.id, actions.column}, [actions.catalog, customers, scores]
        )
    rest = [name for name in amounts if name not in long]
    require_columns(traits, described.header, described.name)
    require_columns(
        rest, described.header, (scores if scores is not None and not long else described).name
    )
    numbers = [
        *amounts,
        *(c for rule in rules for c, test in rule.where.items() if isinstance(test, dict)),
    ]
    customers, scores = (
        None if own is None else settled(own, numbers) for own in (customers, scores)
    )
    return Inputs(actions, customers, scores, traits, amounts, long, most)


def open_actions(campaign: Campaign, warnings: list[str]) -> Actions:
    column, catalog = campaign.action_column or "action", None
    if campaign.catalog is not None:
        catalog = read_table(
            campaign.catalog, "catalog", [column, *filter(None, [campaign.day])], warnings
        )
    bundles = {bundle.label: bundle.actions for bundle in campaign.bundle}
    return read_actions(campaign.actions, bundles, column, campaign.day, catalog)


def _has(table: Part | None, name: str) -> bool:
    return table is not None and find_column(name, table.header, table.name) is not None


def _refuse_twins(names: Iterable[str], tables: list[Part | None]) -> None:
    for name in sorted(names):
        if (
            len(
                homes := [table.name for table in tables if table is not None and _has(table, name)]
            )
            > 1
        ):
            raise InputError(
                f"the column {name!r} is in both {homes[0]} and {homes[1]}; rename or drop one"
            )
