"""Deciding for one customer with no table at all, which a service needs to be quick.

It covers plain values under rules on totals. For anything else it declines, and `batch` decides,
warns or refuses.
"""

import math
import random
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Array
from earmark._base.errors import InputError
from earmark._base.hashing import fractions, mix_all
from earmark._campaign.inputs import open_actions
from earmark._data.holdout import Holdout
from earmark._data.ids import hash_ids
from earmark._data.quantities import Quantities
from earmark._data.selectors import Labels, passes
from earmark._decisions.stored import Stored
from earmark._rules import values
from earmark._tables.labels import spell
from earmark._tables.numbers import Style


class Declined(Exception):
    pass


class OneCustomer:
    """Read-only once built, so any number of threads may share it."""

    def __init__(self, stored: Stored) -> None:
        self.campaign = campaign = stored.deciding(pl.DataFrame(), None, None)
        self.stored, self.actions = stored, open_actions(campaign, [])
        self.possible = not (
            stored.prices["long"]
            or "groups" in stored.tables
            or campaign.bundle
            or len(campaign.rules) > len(stored.priced)
        )
        goal = campaign.minimize if campaign.maximize is None else campaign.maximize
        quantities, names = (
            Quantities(self.actions, [], goal, [b.value for b in campaign.bundle]),
            self.actions.names,
        )
        self.sign, self.goal = -1.0 if campaign.maximize is None else 1.0, quantities.objective
        self.charges = []
        for rule in stored.priced:
            own = []
            for charge, table in zip(rule.charges, rule.tables, strict=True):
                counted = np.flatnonzero((slot := np.array(charge.slot)) >= 0)
                terms = quantities.terms(charge.quantity, [names[k] for k in counted], "")
                own.append((counted, *terms, table, slot[counted]))
            self.charges.append((rule, own))
        self.columns = quantities.columns
        self._passes = lru_cache(2**16)(self._test)

    def decide(self, customer: Mapping[str, Any]) -> list[str]:
        if not self.possible:
            raise Declined
        try:
            return self._decide(customer)
        except (KeyError, InputError):
            raise Declined from None

    def _decide(self, customer: Mapping[str, Any]) -> list[str]:
        campaign, names = self.campaign, self.actions.names
        given = np.array([*(_number(customer[name]) for name in self.columns), 0.0])
        net = self.sign * (given[self.goal.column] + self.goal.constant)
        eligible = ~np.isnan(net)
        for k, (rule, own) in enumerate(self.charges):
            if all(self._covers(k, name, customer[name]) for name in rule.where):
                segment = rule.index[tuple(_label(customer[name]) for name in rule.labels)]
                for counted, column, constant, table, slot in own:
                    net[counted] -= (given[column] + constant) * table[segment, slot]
        cap = len(names) if campaign.max_actions == "any" else campaign.max_actions
        least, most = (
            _number(customer[n]) if isinstance(n, str) else n for n in (campaign.min_actions, cap)
        )
        if (
            np.isnan(net[eligible]).any()
            or not 0 <= least <= min(most, eligible.sum())
            or least % 1
            or most % 1
        ):
            raise Declined
        key = self._key(customer, campaign.id)
        if share := values.share(self.stored.campaign.get("holdout")):
            by = str(self.stored.campaign.get("holdout_by") or campaign.id)
            if Holdout(share, by, campaign.seed).holds(self._key(customer, by))[0]:
                return []
        net -= self.stored.prices["jitter"] * fractions(mix_all(key, np.arange(len(names))))
        best = np.argsort(-net, kind="stable")[: int(min(max((net > 0).sum(), least), most))]
        return [names[k] for k in sorted(best)]

    def _key(self, customer: Mapping[str, Any], column: str | None) -> Array:
        label = _label(customer[column]) if column else str(random.getrandbits(60))
        if label.isascii() and label.isdigit() and len(label) < 19 and str(int(label)) == label:
            return hash_ids(pl.Series([int(label)]), self.campaign.seed)
        return hash_ids(pl.Series([label]), self.campaign.seed)

    def _covers(self, rule: int, name: str, value: Any) -> bool:
        test = self.charges[rule][0].where[name]
        if isinstance(test, Mapping) and all(type(end) in (int, float) for end in test.values()):
            if math.isnan(number := _number(value)):
                raise Declined
            return bool(test.get("from", number) <= number <= test.get("to", number))
        return self._passes(rule, name, _label(value), not isinstance(value, str))

    def _test(self, rule: int, name: str, label: str, numeric: bool) -> bool:
        labels = Labels(pl.Series(name, [label]), numeric, "", Style())
        return bool(passes(self.charges[rule][0].where[name], labels, [""])[0])


def _number(value: Any) -> float:
    if value is None:
        return math.nan
    if not isinstance(value, int | float | np.number) or abs(float(value)) > limits.LARGEST:
        raise Declined
    return float(value)


def _label(value: Any) -> str:
    if (
        not isinstance(value, str | int | float | np.generic)
        or value != value
        or not str(value).strip()
    ):
        raise Declined
    return spell(value)  # type: ignore[arg-type]
