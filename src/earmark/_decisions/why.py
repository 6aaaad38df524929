"""One customer's actions at the stored prices, each with its reason in a sentence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.words import money
from earmark._campaign.dataset import Dataset, within_units
from earmark._campaign.inputs import Inputs, open_inputs
from earmark._campaign.model import Campaign
from earmark._data.ids import comparable_ids, index_ids, part_ids
from earmark._data.long import one_row_each
from earmark._data.parts import Part, load, take_rows
from earmark._data.sums import Sent
from earmark._decisions.choosing import charging_rules, priced_dataset
from earmark._decisions.excerpts import excerpt
from earmark._decisions.stored import Stored, Tables
from earmark._problem.shard import Choice, Shard
from earmark._rules.priced import Charging
from earmark._tables.identity import LabelIndex, Spelling
from earmark._tables.labels import as_text, spell

_CLOSE = 1e-5  # of the amounts involved

Lookup = Callable[[str, pl.Series], pl.DataFrame | None]  # a list's rows for some ids


def explain(stored: Stored, id: Any, lookup: Lookup, shape: str) -> dict[str, Any]:
    tables, label = _with_household(stored, id)
    with priced_dataset(stored, tables, with_holdout=False, warnings=[]) as dataset:
        ids = pl.concat(dataset.parts.map(part_ids, dataset.campaign.id))
        ids = ids if dataset.campaign.id else pl.Series("row", [int(label)])
        row = as_text(ids, "").to_list().index(label)
        shard = next(own for own in dataset.shards.items if row in own.row)
        who = int(np.flatnonzero(shard.row == row)[0])
        shares = (
            _shares(lookup(name, ids), ids, dataset, shape)
            for name in ("assignment", "policy", "holdout")
        )
        given, policy, would = shares
        case = _Case(stored, dataset, shard, who, _held(dataset, shard, given), policy.get(row, {}))
        actions = [case.entry(option) for option in range(len(dataset.actions.options))]
    for entry in actions if row in would else ():
        if entry["profit"] is not None:
            lost = (
                "it would have been given"
                if entry["action"] in would[row]
                else "it would not have been given anyway"
            )
            entry["reason"] = f"held out as a control; {lost}"
    shown = ids[row] if ids.dtype.is_integer() else label
    return {"id": shown, "held_out": row in would, "actions": actions}


def _with_household(stored: Stored, id: Any) -> tuple[Tables, str]:
    """The rows of the customer and of all who share a household rule; and the id as it is spelt."""
    sources = Tables(*(stored.source(key) for key in Tables._fields))
    campaign = stored.deciding(sources)
    inputs = open_inputs(campaign, [], stored.solved)
    customers = inputs.customers
    if campaign.id is None:
        assert customers is not None
        row_numbers = LabelIndex(part_ids(customers, None), Spelling("row", identifies=True))
        row = _row_of(id, row_numbers, customers)
        return Tables(customers=take_rows(customers, np.array([row]))), str(row)

    if customers is None:
        customers = one_row_each(inputs.main, campaign.id, inputs.traits)
    index = index_ids(customers, [comparable_ids(customers, campaign.id)], campaign.id)
    row = _row_of(id, index, customers)
    rows = _rows_sharing_a_household(row, customers, campaign, inputs)
    return excerpt(inputs, customers, index, rows), str(index.labels[row])


def _row_of(id: Any, index: LabelIndex, customers: Part) -> int:
    label = spell(id)
    found = index.find(pl.Series([label]), customers.name, numeric=not isinstance(id, str))
    if found.position[0] < 0:
        raise InputError(f"{customers.name} has no customer {label!r}")
    return int(found.position[0])


def _rows_sharing_a_household(
    row: int, customers: Part, campaign: Campaign, inputs: Inputs
) -> Array:
    """Also through others, where rules group the customers in several ways."""
    rules = campaign.rules.values()
    columns = {name for rule in rules for name in rule.household_columns(inputs.actions)}
    households = [
        load(customers, [name]).unified_labels(name, customers.style.spelling(name), [])
        for name in columns
    ]
    rows = np.array([row])
    while True:
        count = len(rows)
        for household in households:
            theirs = household.gather(rows).drop_nulls()
            rows = np.union1d(rows, household.is_in(theirs.implode()).arg_true().to_numpy())
        if len(rows) == count:
            return rows


def _shares(
    frame: pl.DataFrame | None, ids: pl.Series, dataset: Dataset, shape: str
) -> dict[int, dict[str, float]]:
    """By row, what a stored list gives."""
    rows, found = (
        {label: k for k, label in enumerate(as_text(ids, ""))},
        dict[int, dict[str, float]](),
    )
    if frame is None:
        return found
    for label, (_, *cells) in zip(as_text(frame[:, 0], ""), frame.rows(), strict=True):
        own = found.setdefault(rows[label], {})
        if shape == "wide":
            own |= {
                name: share for name, share in zip(frame.columns[1:], cells, strict=True) if share
            }
        elif cells[0] is not None:
            own[str(cells[0])] = [*cells, 1.0][1]
    return found


def _held(dataset: Dataset, shard: Shard, given: dict[int, dict[str, float]]) -> Array:
    held, actions = np.zeros(len(shard.option), np.int8), dataset.actions
    bundles = {frozenset(parts): name for name, parts in actions.bundles.items()}
    for who, row in enumerate(shard.row.tolist()):
        names = frozenset(given.get(row, ()))
        options = [
            actions.index[name] for name in ([bundles[names]] if names in bundles else names)
        ]
        pairs = slice(shard.start[who], shard.start[who + 1])
        held[pairs] = np.isin(shard.option[pairs], options)
    return held


@dataclass
class _Case:
    stored: Stored
    dataset: Dataset
    shard: Shard
    who: int
    held: Array
    policy: dict[str, float]

    def __post_init__(self) -> None:
        shard, self.charges = self.shard, {}
        for own in self.dataset.constraints:
            if isinstance(own, Charging):
                own.charge(shard, net := np.zeros(len(shard.option)))
                self.charges[own.name] = 0.0 - net
        self.net = shard.profit - sum(self.charges.values(), np.zeros(len(shard.option)))
        pairs = range(shard.start[self.who], shard.start[self.who + 1])
        self.pair = {int(shard.option[pair]): pair for pair in pairs}
        self.given = [pair for pair in pairs if self.held[pair]]

    def entry(self, option: int) -> dict[str, Any]:
        name, pair = self.dataset.actions.options[option], self.pair.get(option)
        if pair is None:
            reason = "not eligible: it has no score"
            return {
                "action": name,
                "profit": None,
                "charges": {},
                "net": None,
                "given": False,
                "reason": reason,
            }
        return {
            "action": name,
            "profit": float(self.shard.profit[pair]),
            "charges": {rule: float(own[pair]) for rule, own in self.charges.items() if own[pair]},
            "net": float(self.net[pair]),
            "given": bool(self.held[pair]),
            "reason": self._given(pair) if self.held[pair] else self._withheld(pair),
        }

    def _given(self, pair: int) -> str:
        told = f"given: {self._account(pair)}"
        if doubt := self._doubt(pair):
            return f"{told}; {doubt}"
        if self.net[pair] < -self._noise(pair):
            needing = self._broken(self._with(pair, 0))
            cause = some(f"`{rule.name}`" for rule in needing)
            if not cause and len(self.given) <= self.shard.least[self.who]:
                cause = "`min_actions`"
            return f"{told}, but {cause or 'a rule on totals'} needs it"
        if self._tied(pair):
            return f"{told}; a tie, settled by a hash of the id"
        return told

    def _withheld(self, pair: int) -> str:
        if self.shard.most[self.who] == 0:
            return "barred by `max_actions`, which is 0 for this customer"
        for rule in charging_rules(self.dataset):
            if rule.banned_pairs(self.shard)[pair]:
                return f"barred by `{rule.name}`, which allows none{rule.scope}"
        alone = np.zeros_like(self.held)
        alone[pair] = 1
        for own in self._broken(alone):
            if told := own.earlier(
                self.shard.row[self.who], int(self.shard.option[pair]), self.dataset.actions
            ):
                return f"barred by `{own.name}`: {told}"
        account = self._account(pair)
        if doubt := self._doubt(pair):
            return f"not given: {account}; {doubt}"
        if self.net[pair] < -self._noise(pair) or self.shard.profit[pair] == self.net[pair] == 0:
            return f"{'priced out' if self.shard.profit[pair] > 0 else 'unprofitable'}: {account}"
        others = some(map(self._name, self.given))
        for own in self._broken(self._with(pair, 1)):
            beside = f", given {others}" if others else ""
            if own.cover.scope.shared_grid is not None:
                beside = f", given what the {own.cover.noun} gets"
            return f"barred by `{own.name}`, which {own.demand(None)}{beside}"
        if self._tied(pair):
            return f"not given: {account}; a tie, settled by a hash of the id"
        worst = min(self.given, key=self.net.__getitem__, default=pair)
        if len(self.given) >= self.shard.most[self.who] and self.net[worst] > self.net[pair]:
            return f"outbid by {others}, which leaves {money(self.net[worst])}: {account}"
        return f"not given: {account}; rounding to whole customers decided"

    def _account(self, pair: int) -> str:
        profit, net = self.shard.profit[pair], self.net[pair]
        told = f"it {'earns' if profit >= 0 else 'costs'} {money(abs(profit))}"
        charges = sorted(((own[pair], name) for name, own in self.charges.items()), reverse=True)
        uses = [f"{money(charge)} worth of `{name}`" for charge, name in charges if charge > 0]
        helps = [f"{money(-charge)} to `{name}`" for charge, name in charges if charge < 0]
        told += f" {'but' if net < 0 < profit else 'and'} uses {some(uses, 3)}" * bool(uses)
        told += f"{',' * bool(uses)} and is worth {some(helps[::-1], 3)}" * bool(helps)
        left = 0.0 if abs(net) <= self._noise(pair) else net
        return told + f", leaving {money(left)}" * bool(uses or helps)

    def _doubt(self, pair: int) -> str | None:
        """Where the prices alone did not decide."""
        share = self.policy.get(self._name(pair), 0.0)
        if column := self.stored.campaign.get("personalize_by"):
            return f"the policy for this customer's {column} gives it to {share:.0%}"
        if 1e-9 < share < 1 - 1e-9:
            return (
                f"a close call: the policy gives it with probability {share:.2g}, and rounding "
                "decided"
            )
        bundled = bool(self.dataset.actions.bundles)
        if round(share) != self.held[pair] and not bundled:
            return "rounding to whole customers changed the policy here, to keep the rules"
        return None

    def _tied(self, pair: int) -> bool:
        rivals = [own for own in self.pair.values() if self.held[own] != self.held[pair]]
        level = [0.0, *self.net[rivals]] if len(self.given) >= self.shard.most[self.who] else [0.0]
        return bool(np.abs(self.net[pair] - np.array(level)).min() <= self._noise(pair))

    def _noise(self, pair: int) -> float:
        gross = abs(self.shard.profit[pair]) + sum(abs(own[pair]) for own in self.charges.values())
        return float(_CLOSE * gross + 2 * self.stored.prices["jitter"])

    def _name(self, pair: int) -> str:
        return self.dataset.actions.options[self.shard.option[pair]]

    def _with(self, pair: int, held: int) -> Array:
        changed = self.held.copy()
        changed[pair] = held
        return changed

    def _broken(self, held: Array) -> list[Any]:
        sent = Sent(self.shard, Choice(held))
        return [own for own in within_units(self.dataset.constraints) if own.tally(sent).broken]
