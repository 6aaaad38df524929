"""A campaign with its customers read and checked, wherever the engine keeps them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from earmark._base.arrays import Array
from earmark._base.errors import InputError
from earmark._base.words import counted
from earmark._campaign.books import lay_out_books
from earmark._campaign.groups import Groups, form_groups
from earmark._campaign.inputs import Inputs
from earmark._campaign.model import Campaign
from earmark._data import long, regrouping
from earmark._data.actions import Actions
from earmark._data.cells import Cut, Grid, find_cells, share_grids
from earmark._data.holdout import Holdout, held_out
from earmark._data.ids import IdIndex, check_ids, part_keys
from earmark._data.pairs import Recipe, build_shard
from earmark._data.parts import Part, cut
from earmark._data.plan_rules import build_plans
from earmark._data.quantities import Quantities
from earmark._data.segments import refuse_blank_cells
from earmark._data.survey import Survey, survey
from earmark._engine.spread import Engine, Spread
from earmark._problem.plans import Plans
from earmark._problem.problem import Book
from earmark._problem.shard import Shard
from earmark._rules import values
from earmark._rules.rule import Constraint, Setting
from earmark._rules.within_unit import WithinUnit
from earmark._tables.labels import look_alikes
from earmark._tables.read import read_table

# Up to this many customers are put in the order of their ids' hashes, so that every sum has the
# same bits in any row order. Beyond it the copying would cost a good part of the solve.
_ORDERED_UP_TO = 2**18
# With more homes, their sums outgrow the processor's cache unless neighbours lie side by side.
_SCATTERED_HOMES = 4000


@dataclass(frozen=True)
class Dataset:
    campaign: Campaign
    setting: Setting
    parts: Spread[Part]  # of the customers
    grids: list[Grid]
    rule_grids: dict[str, list[Grid]]
    home: Grid
    constraints: list[Constraint]
    books: list[Book]
    shards: Spread[Shard]
    regrouped: bool  # whether the shards differ from the parts
    survey: Survey
    groups: Groups | None
    inputs: Inputs
    holdout: Holdout | None
    held_out: int

    @property
    def actions(self) -> Actions:
        return self.setting.actions

    @property
    def customers(self) -> int:
        return len(self.setting.customers)

    @property
    def sign(self) -> float:
        """1 where the objective is a profit, and -1 where it is a cost."""
        return 1.0 if self.campaign.minimize is None else -1.0

    def plans(
        self, only: Collection[int] | None = None, shards: Spread[Shard] | None = None
    ) -> Spread[Plans] | None:
        """Of all constraints or some, on all shards or on others that were taken from them."""
        chosen = [own for k, own in enumerate(self.constraints) if only is None or k in only]
        parts, shards = [part for own in chosen for part in own.on_plans()], shards or self.shards
        return (
            shards.keep(build_plans, shards.share(parts), len(self.actions.options))
            if parts
            else None
        )

    def revised(self, campaign: Campaign) -> "Dataset":
        """The same customers under some of the same rules, with other bounds."""
        setting = replace(self.setting, warnings=[])
        return replace(
            self, campaign=campaign, constraints=_bind(campaign, self.rule_grids, setting)
        )


def read_dataset(
    campaign: Campaign, inputs: Inputs, engine: Engine, warnings: list[str], complete: bool = True
) -> Dataset:
    """Customers who are not `complete` are a few of many: what they lack is no slip."""
    actions, table, scores = inputs.actions, inputs.customers, None
    if inputs.scores is not None:
        scores = Spread[Part](engine, engine.place(cut(inputs.scores, 3 + len(inputs.long))))
    if table is None:
        assert scores is not None and campaign.id
        table = long.customers_of(scores, campaign.id, inputs.traits)
    pairs_each = (
        len(actions.options) if inputs.scores is None else 4 * len(inputs.scores) / len(table)
    )
    pieces = cut(table, max(pairs_each, len(inputs.amounts)))
    parts = Spread[Part](engine, engine.place(pieces))
    keys = parts.keep(part_keys, campaign.id, campaign.seed)
    if campaign.id:
        check_ids(parts, keys, campaign.id)
    holdout, held, held_count = _draw_holdout(campaign, parts, len(table))
    index = cache(lambda: IdIndex.of(parts, campaign.id or ""))

    grids, cells, rule_grids = _find_grids(
        campaign, actions, table, parts, held, complete, warnings
    )
    goal = campaign.minimize if campaign.maximize is None else campaign.maximize
    quantities = Quantities(
        actions, inputs.long, goal, [bundle.value for bundle in campaign.bundle]
    )
    setting = Setting(quantities, table, campaign.id, actions, np.empty(0, int), warnings)
    if campaign.history is not None:
        setting = _with_history(campaign, setting, index(), complete)
    constraints = _bind(campaign, rule_grids, setting)
    _refuse_with_plans(campaign, constraints)
    every = cache(lambda grid: np.concatenate(cells[grid].map(np.asarray)))
    links = [link for own in constraints if (link := own.links(every, table)) is not None]

    totalled = [own for own in constraints if own.segments is not None]
    homes = [grids[own.sums[0].segments.grid] for own in totalled] or grids[:1]
    home = max(homes, key=lambda grid: len(grid.size))
    books = lay_out_books(
        [s for own in totalled for s in own.sums], grids, home.number, len(actions.options)
    )
    sums, sign = (
        [s for own in constraints for s in own.sums],
        1.0 if campaign.minimize is None else -1.0,
    )
    recipe = Recipe(
        quantities,
        sign,
        campaign.min_actions,
        inputs.most,
        campaign.id,
        inputs.scores,
        sums,
        books,
        home.number,
        len(grids),
    )
    routed = []
    if scores is not None and campaign.id:
        columns = [name for name in quantities.columns if name in inputs.long]
        valued = actions.names + [b.label for b in campaign.bundle if b.value in inputs.long]
        routed = long.route_scores(
            scores,
            inputs.main.name,
            pieces,
            index(),
            campaign.id,
            actions,
            columns,
            valued if complete else [],
            warnings,
        )
    shards = parts.keep(build_shard, parts.share(recipe), keys, held, *cells, *routed)
    del routed
    order = keys if complete and campaign.id and len(table) <= _ORDERED_UP_TO else None
    if links:
        order = regrouping.unit_keys(keys, links)
    elif complete and len(home.size) > _SCATTERED_HOMES:
        order = shards.keep(regrouping.home_keys, home.size)
    if order is not None:
        shards = regrouping.regroup(shards, order, bool(links))

    found = survey(
        shards, len(actions.options), books[-1].first + books[-1].cells * books[-1].classes
    )
    for k, book in enumerate(books):
        if book.channel >= 0:
            sizes = found.channels[book.channel]
            books[k] = book._replace(largest=sizes.largest, typical=sizes.typical)
    groups = None
    if column := campaign.personalize_by:
        members = grids[-1]
        refuse_blank_cells(
            "`personalize_by`", column, members.labels[column].is_null().to_numpy(), members, table
        )
        groups = form_groups(shards, members, column, books, campaign.seed)
    return Dataset(
        campaign,
        setting,
        parts,
        grids,
        rule_grids,
        home,
        constraints,
        books,
        shards,
        order is not None,
        found,
        groups,
        inputs,
        holdout,
        held_count,
    )


def _draw_holdout(
    campaign: Campaign, parts: Spread[Part], count: int
) -> tuple[Holdout | None, Spread[Array] | None, int]:
    if not (share := values.share(campaign.holdout)):
        return None, None, 0
    holdout = Holdout(share, campaign.holdout_by or campaign.id or "", campaign.seed)
    held = parts.keep(held_out, holdout)
    if not 0 < (drawn := int(sum(held.map(np.sum)))) < count:
        raise InputError(
            f"a `holdout` of {campaign.holdout} takes {'all' if drawn else 'none'} of the "
            f"{count:,} customers"
        )
    return holdout, held, drawn


def _find_grids(
    campaign: Campaign,
    actions: Actions,
    table: Part,
    parts: Spread[Part],
    held: Spread[Array] | None,
    complete: bool,
    warnings: list[str],
) -> tuple[list[Grid], list[Spread[np.ndarray]], dict[str, list[Grid]]]:
    """The grids, each customer's cell in them, and each rule's. The groups' grid comes last."""
    asked = [(name, own) for name, rule in campaign.rules.items() for own in rule.cuts(actions)]
    cuts = [own for _, own in asked]
    sharing = share_grids(cuts, table)
    shared = [[cuts[k] for k in members] for members in sharing]
    if all(own[0].alone for own in shared):
        shared, sharing = [[Cut()], *shared], [[], *sharing]
    shared += [[Cut([campaign.personalize_by])]] if campaign.personalize_by else []
    grids, cells = zip(
        *(find_cells(parts, table, own, k, held) for k, own in enumerate(shared)), strict=True
    )
    grids = tuple(replace(grid, complete=complete) for grid in grids)
    labels = {column.name: column for grid in grids for column in grid.labels}
    warnings += [line for column in labels.values() for line in look_alikes(column, table.name)]
    of_cut = {k: grids[number] for number, members in enumerate(sharing) for k in members}
    by_rule = {
        name: [of_cut[k] for k, (own, _) in enumerate(asked) if own == name]
        for name in campaign.rules
    }
    return list(grids), list(cells), by_rule


def _with_history(campaign: Campaign, setting: Setting, index: IdIndex, complete: bool) -> Setting:
    assert campaign.id
    wanted = [campaign.id, *filter(None, [campaign.day]), setting.actions.column]
    history = read_table(campaign.history, "history", wanted, setting.warnings, may_be_empty=True)
    if not any(getattr(rule, "days", None) for rule in campaign.rules.values()):
        setting.warnings.append(
            f"{history.name} is not used: only rules with `days` count the history"
        )
        return setting
    if not len(history):
        setting.warnings.append(f"{history.name} has no rows, so no earlier contact is counted")
        return setting
    customer = index.find(history, campaign.id)
    if (unknown := int((customer < 0).sum())) and (
        complete or unknown == len(history) > 1 < len(setting.customers)
    ):
        example = history.labels(campaign.id)[int(customer.argmin())]
        setting.warnings.append(
            f"{history.name}: skipped {counted(unknown, 'row')} of unknown customers, such as "
            f"{example!r}"
        )
    known = np.flatnonzero(customer >= 0)
    return replace(
        setting,
        with_history=setting.actions.with_history(history.take(known)),
        past_customer=customer[known],
    )


def _bind(campaign: Campaign, grids: dict[str, list[Grid]], setting: Setting) -> list[Constraint]:
    constraints, faults = [], []
    for name, rule in campaign.rules.items():
        try:
            constraints.append(rule.bind(name, grids[name], setting))
        except InputError as fault:
            faults.append(str(fault))
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    return constraints


def within_units(constraints: list[Constraint]) -> Iterator[Constraint]:
    return (own for own in constraints if isinstance(own, WithinUnit))


def _refuse_with_plans(campaign: Campaign, constraints: list[Constraint]) -> None:
    for own in within_units(constraints):
        if campaign.personalize_by:
            raise InputError(
                f"rule {own.name!r} decides customer by customer, so it cannot go with "
                "`personalize_by`, which gives a whole group one policy"
            )
        if campaign.bundle:
            raise InputError(
                f"rule {own.name!r} cannot go with bundles, under which a customer gets one thing "
                "at most; list each bundle as an action of its own instead"
            )
