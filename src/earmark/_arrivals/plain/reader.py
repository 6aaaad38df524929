"""From one customer's fields, scores and history to their `Arrival`."""

import random
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import polars as pl

from earmark._arrivals.arrival import THEIR_SEGMENT, Arrival, OnTotals, Within, id_form
from earmark._arrivals.plain.draw import Lottery
from earmark._arrivals.plain.formulas import FormulasReader
from earmark._arrivals.plain.history import History
from earmark._arrivals.plain.labels import Column, Where
from earmark._arrivals.plain.locks import LocksReader
from earmark._arrivals.plain.pairs import PairsReader
from earmark._arrivals.plain.unit_rules import UnitRuleReader
from earmark._arrivals.plain.values import Fields, NeedsTables, needed_label
from earmark._base.arrays import Hashes
from earmark._base.control import Control
from earmark._campaign.computed import other_formulas
from earmark._campaign.inputs import needed_columns, open_actions
from earmark._campaign.reading import holdout_of
from earmark._campaign.spellings import spellings_of
from earmark._data.cells import Cut, Grid, find_grid
from earmark._data.ids import hash_id
from earmark._data.parts import Part
from earmark._data.plan_rules import Limit
from earmark._data.quantities import Quantities
from earmark._decisions.group_policies import GroupPolicies, no_policy_warning, stored_policies
from earmark._decisions.stored import Stored
from earmark._engine.spread import Spread
from earmark._engine.threads import Threads
from earmark._formulas.formula import needed_for
from earmark._problem.shard import Shard
from earmark._rules.priced import Priced
from earmark._rules.rule import Setting
from earmark._rules.within_unit import UnitRule
from earmark._tables.style import Style
from earmark._tables.table import Table

Columns = dict[str, list[Any]]

_NO_KEY = np.zeros(1, np.uint64)


class PlainReader:
    """Building it takes Polars, and using it does not. Any number of threads may share it."""

    def __init__(self, stored: Stored) -> None:
        campaign = stored.keys
        solved = stored.solved
        actions = open_actions(campaign, [], solved)
        style = Style(spellings=spellings_of(campaign, actions, solved.groups, solved.labels))
        self._columns = {
            name: Column(style.spelling(name)) for name in needed_columns(campaign, actions, solved)
        }
        formulas = needed_for(self._columns, other_formulas(campaign, actions))
        self._formulas = FormulasReader(formulas, actions)
        self._id = campaign.id
        self._seed = campaign.seed
        self._is_long = stored.prices.long

        bundle_values = [bundle.value for bundle in campaign.bundle]
        quantities = Quantities(actions, [], campaign._goals, bundle_values)
        anyone = Table(pl.DataFrame({"anyone": [0]}), "customers", ["anyone"], style)
        setting = Setting(quantities, anyone, id=None, history=None, warnings=[], joins=[])
        everyone = _grid_of(anyone)
        self._on_totals = [
            _PricedReader(number, rule, self._columns, quantities)
            for number, rule in enumerate(stored.prices.rules)
        ]
        self._within = [
            UnitRuleReader(name, rule, self._columns, everyone, setting)
            for name, rule in campaign.rules.items()
            if isinstance(rule, UnitRule)
        ]
        self._counts_history = stored.counts_history
        self._pairs = PairsReader(campaign, quantities)

        self._locks = None
        if "locks" in stored.tables:
            self._locks = LocksReader(stored.frame("locks"), actions)
        self._lottery = None
        if (holdout := holdout_of(campaign)) and (draw := stored.earlier_draw):
            self._lottery = Lottery(holdout, draw, self._columns)
        self._group_column = stored.campaign.get("personalize_by")
        self._policies = stored_policies(stored)
        self._draws_lots = bool(stored.prices.jitter or self._policies)

    def read(
        self,
        fields: Mapping[str, Any],
        scores: Columns | None,
        history: Columns | None,
        warnings: list[str],
    ) -> Arrival:
        fields, scores = self._formulas.added(fields, scores)
        customer = Fields(fields)
        label = needed_label(customer[self._id]) if self._id else None
        id = id_form(label, self._columns[self._id].spelling) if self._id and label else None

        earlier = self._their_history(history, label)
        covering = (rule.covering(customer, earlier, warnings) for rule in self._within)
        within = [each for each in covering if each is not None]
        on_totals = [each for rule in self._on_totals for each in rule.covering(customer, warnings)]

        their_scores = self._their_scores(fields, scores, label)
        shard = self._pairs.shard(customer, their_scores, self._key(id))
        if shard.amounts.size and np.isnan(shard.amounts.sum()):
            shard = _without_unread_blanks(shard, on_totals, within)

        locks = self._locks.of(label, shard) if self._locks and label else None
        is_drawn = self._lottery is not None and self._lottery.holds_out(customer, warnings)
        is_locked_in = locks is not None and bool(locks.needed)
        is_held_out = is_drawn and not is_locked_in
        return Arrival(
            id=id,
            shard=shard,
            is_held_out=is_held_out,
            on_totals=[] if is_held_out else on_totals,
            within=[] if is_held_out else within,
            policies=self._their_policy(customer, warnings),
            locks=locks,
        )

    def _their_history(self, history: Columns | None, id: str | None) -> History | None:
        if history is None:
            return None
        if not (self._counts_history and self._id and id):
            raise NeedsTables
        return History(history, self._id, id)

    def _their_scores(
        self, fields: Mapping[str, Any], scores: Columns | None, id: str | None
    ) -> Fields | None:
        if scores is None and not self._is_long:
            return None
        if scores is None:  # a long row may stand for the customer too
            return Fields({name: [value] for name, value in fields.items()})
        theirs = Fields(scores or self._pairs.without_rows(Fields(fields)))
        if not (self._is_long and self._id):
            raise NeedsTables
        if self._id in theirs and any(needed_label(each) != id for each in set(theirs[self._id])):
            raise NeedsTables
        return theirs

    def _key(self, id: str | None) -> Hashes:
        if not self._draws_lots:
            return _NO_KEY
        return hash_id(id or str(random.getrandbits(60)), self._seed)

    def _their_policy(self, customer: Fields, warnings: list[str]) -> GroupPolicies | None:
        if self._policies is None or (column := self._group_column) is None:
            return None
        number_of_group, policies = self._policies
        group = self._columns[column].label(customer[column], warnings)
        if group not in number_of_group:
            warnings.append(no_policy_warning(column, [group], customers=1))
            return None
        return policies.for_one(number_of_group[group])


def _grid_of(anyone: Table) -> Grid:
    with closing(Threads(1, Control())) as engine:
        return find_grid(anyone, Spread[Part](engine, [anyone]), [Cut([])], number=0, warnings=[])


def _without_unread_blanks(shard: Shard, on_totals: list[OnTotals], within: list[Within]) -> Shard:
    sums = [total for each in on_totals for total in each.sums]
    sums += [rule.of for each in within for rule in each.on_plans if isinstance(rule, Limit)]
    for row, amounts in enumerate(shard.amounts):
        blank_options = shard.option[np.isnan(amounts)]
        for terms in (total.terms for total in sums):
            if np.isin(terms.option[terms.amount_row == row], blank_options).any():
                raise NeedsTables
    return shard._replace(amounts=np.nan_to_num(shard.amounts))


class _PricedReader:
    def __init__(
        self, number: int, rule: Priced, columns: Mapping[str, Column], quantities: Quantities
    ) -> None:
        self._number = number
        self._rule = rule
        self._where = Where(rule.where, columns)
        self._grouping = {name: columns[name] for name in rule.labels}
        self._sums = [
            quantities.sum_of(charge.quantity, THEIR_SEGMENT, rule.slots_of(charge), needed_by="")
            for charge in rule.charges
        ]

    def covering(self, customer: Fields, warnings: list[str]) -> Iterator[OnTotals]:
        if not self._where.covers(customer, warnings):
            return
        labels = tuple(
            column.label(customer[name], warnings) for name, column in self._grouping.items()
        )
        if (segment := self._rule.index.get(labels, -1)) < 0:
            name = ", ".join(map(" ".join, zip(self._grouping, labels, strict=True)))
            warnings.append(self._rule.never_saw([name], customers=1))
        yield OnTotals(self._number, labels, segment, self._sums)
