"""Choosing at stored prices: each customer takes the allowed plan of the best net value."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Floats
from earmark._base.control import Control
from earmark._base.errors import InputError, SolverError
from earmark._base.tolerances import OPTIMAL
from earmark._base.words import money
from earmark._campaign.dataset import Dataset
from earmark._campaign.inputs import open_inputs
from earmark._campaign.reading import read_dataset
from earmark._data.parts import Part, load, row_place
from earmark._decisions.group_policies import GroupPolicies, group_policies
from earmark._decisions.stored import Stored, Tables
from earmark._engine.spread import Spread
from earmark._engine.threads import Threads
from earmark._plans.effort import THOROUGH
from earmark._plans.search import NoPlanFound, find_plans
from earmark._problem.plans import Plans
from earmark._problem.shard import Choice, Pricing, Shard
from earmark._rules.priced import Charging
from earmark._sweeps.sweep import best_choices
from earmark._verify.audit import Audit, audit


class Chosen(NamedTuple):
    dataset: Dataset  # without the banned pairs
    choices: Spread[Choice]
    audit: Audit
    net_values: Spread[Floats]  # pairs: the profit less the charges

    @property
    def net(self) -> float:
        return sum(self.net_values.map(_sum_of_held, self.choices))

    @property
    def objective(self) -> float:
        return self.dataset.as_objective(self.audit.profit)


@contextmanager
def priced_dataset(
    stored: Stored, tables: Tables, with_holdout: bool, warnings: list[str]
) -> Iterator[Dataset]:
    """In this process."""
    campaign = stored.deciding(tables, with_holdout)
    inputs = open_inputs(campaign, warnings, stored.solved)
    if inputs.customers is not None:
        inputs = replace(inputs, customers=load(inputs.customers))
    earlier_draw = stored.earlier_draw if with_holdout else None
    with closing(Threads(None, Control())) as engine:
        try:
            yield read_dataset(campaign, inputs, engine, warnings, earlier_draw)
        except NoPlanFound:
            raise InputError(
                "for some customer, no plan was found that meets the minima of the contact rules, "
                "nor a proof that there is none; widen a `min` or `max`"
            ) from None


def charging_rules(dataset: Dataset) -> list[Charging]:
    return [rule for rule in dataset.constraints if isinstance(rule, Charging)]


def choose(stored: Stored, dataset: Dataset, warnings: list[str]) -> Chosen:
    charging = charging_rules(dataset)
    if banning := [rule for rule in charging if rule.rule.bans]:
        dataset = replace(dataset, shards=dataset.shards.keep(_without_banned, banning))
    policies = group_policies(stored, dataset.people.table, warnings)
    net = dataset.shards.keep(_net_values, charging, stored.prices.jitter, policies)
    best = dataset.shards.keep(_best_choice, dataset.plans(), net, dataset.people.table)
    choices = dataset.shards.each([choice for choice, _ in best.gather()])
    if unproven := sum(unproven for _, unproven in best.gather()):
        warnings.append(
            f"some plans are not proven to be the best at these prices, so up to {money(unproven)} "
            "may be missing; they keep the contact rules all the same"
        )
    checked = audit(dataset, choices, is_list=True)
    if checked.max_violation:
        raise SolverError("a decision failed its recheck; please report this")
    return Chosen(dataset, choices, checked, net_values=net)


def _without_banned(shard: Shard, banning: list[Charging]) -> Shard:
    return shard.without_pairs(np.any([rule.banned_pairs(shard) for rule in banning], axis=0))


def _net_values(
    shard: Shard, charging: list[Charging], jitter: float, policies: GroupPolicies | None
) -> Floats:
    net = shard.profit.copy()
    for rule in charging:
        rule.charge(shard, net)
    if jitter:  # as the solver broke its ties
        net -= jitter * shard.pair_luck()
    return net if policies is None else policies.overruling(shard, net)


def _best_choice(
    shard: Shard, plans: Plans | None, net: Floats, customers: Part
) -> tuple[Choice, float]:
    """And how much more another may be worth."""
    stuck = np.flatnonzero(np.diff(shard.start) < shard.least)
    unproven = 0.0
    if plans is None:
        held = best_choices(shard._replace(profit=net), None, Pricing.free(shard)).held
    else:
        found = find_plans(shard, plans, net, reach=0.0, wanted=1, effort=THOROUGH)
        held = found.held
        stuck = np.r_[stuck, shard.member_start[:-1][found.plan_count == 0]]
        if found.unproven.sum() > OPTIMAL * np.abs(found.worth).sum():
            unproven = float(found.unproven.sum())
    if len(stuck):
        place = row_place(customers, int(shard.row[stuck].min()))
        raise InputError(
            f"{place}: no choice keeps this customer's `min_actions`, bans and contact rules"
        )
    return Choice(held), unproven


def _sum_of_held(net: Floats, choice: Choice) -> float:
    return float(net[choice.held > 0].sum())
