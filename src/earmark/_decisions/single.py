"""Deciding for one customer with no table at all, which a service needs to be quick.

It covers plain values under rules on totals. For anything else it declines, and `batch` decides,
warns or refuses.
"""

import math
import random
import re
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Bools, Floats, Hashes, Ints
from earmark._base.errors import InputError
from earmark._base.hashing import fractions, mix_all
from earmark._campaign.dataset import sign_of
from earmark._campaign.inputs import needed_columns, open_actions
from earmark._campaign.reading import holdout_of
from earmark._campaign.spellings import column_tests, spellings_of
from earmark._data.holdout import Holdout
from earmark._data.ids import hash_ids
from earmark._data.quantities import Quantities
from earmark._data.selectors import Doubts, Labels, compares_dates, passes, reads_list_cells
from earmark._decisions.stored import Stored, Tables
from earmark._rules.priced import Priced
from earmark._tables.columns import fold
from earmark._tables.identity import LabelIndex, identity_forms, outlines, unify, unseen_warnings
from earmark._tables.labels import spell
from earmark._tables.style import Style

_REMEMBERED = 2**16  # labels whose outcome is kept
_PLAIN_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_folded = lru_cache(_REMEMBERED)(fold)


class Declined(Exception):
    pass


class _Charge(NamedTuple):
    actions: Ints  # that it counts, once for each slot; the next three are by those
    column: Ints  # as in `Source`, like the next
    constant: Floats
    slot: Ints
    prices: Floats  # segments x slots


def _charges_of(rule: Priced, quantities: Quantities) -> list[_Charge]:
    charges = []
    for charge, prices in zip(rule.charges, rule.tables, strict=True):
        slots = rule.slots_of(charge)
        counted = np.flatnonzero(slots.of_action >= 0)
        position, slot = slots.members(counted)
        actions = counted[position]
        names = [quantities.actions.names[action] for action in actions]
        column, constant = quantities.look_up(charge.quantity, names, needed_by="")
        charges.append(_Charge(actions, column, constant, slot, prices))
    return charges


class OneCustomer:
    """Read-only once built, so any number of threads may share it."""

    def __init__(self, stored: Stored) -> None:
        self.campaign = campaign = stored.deciding(Tables(customers=pl.DataFrame()))
        self.stored = stored
        self.actions = open_actions(campaign, [], stored.solved)
        self.holdout = holdout_of(campaign)
        solved = stored.solved
        self._style = Style(
            spellings=spellings_of(campaign, self.actions, solved.groups, solved.labels)
        )
        self._needed = {fold(name) for name in needed_columns(campaign, self.actions, solved)}
        self._list_cells = {
            fold(name) for name, test in column_tests(campaign) if reads_list_cells(test)
        }
        self.possible = not (
            stored.prices.long
            or "groups" in stored.tables
            or campaign.bundle
            or len(campaign.rules) > len(stored.prices.rules)
        )
        bundle_values = [bundle.value for bundle in campaign.bundle]
        quantities = Quantities(self.actions, [], campaign._goal, bundle_values)
        self.sign = sign_of(campaign)
        self.goal = quantities.objective
        self.rules = stored.prices.rules
        self.charges = [_charges_of(rule, quantities) for rule in self.rules]
        self.columns = quantities.columns
        self._passes = lru_cache(_REMEMBERED)(self._test)
        self._is_plain = lru_cache(_REMEMBERED)(self._needs_no_word)

    def fields_of(self, given: Any) -> dict[str, Any] | None:
        """What is needed of one customer; None if `given` is a table, or says where one is."""
        if not isinstance(given, Mapping):
            return None
        folded = {name: _folded(name) for name in given if isinstance(name, str)}
        needed = {name: given[name] for name in folded if folded[name] in self._needed}
        if not needed:
            is_source = "path" in given or "database" in given
            if is_source or any(map(_is_column, given.values())):
                return None
        if any(_is_column(needed[name]) for name in needed if folded[name] not in self._list_cells):
            return None
        known = {folded[name] for name in needed}
        # The other names stay, blank, so that a misspelt one can be pointed out.
        return {name: None for name in folded if folded[name] not in known} | needed

    def decide(self, customer: Mapping[str, Any]) -> list[str]:
        if not self.possible:
            raise Declined
        try:
            return self._decide(customer)
        except (KeyError, InputError):
            raise Declined from None

    def _decide(self, customer: Mapping[str, Any]) -> list[str]:
        names = self.actions.names
        numbers = np.array([*(_number(customer[name]) for name in self.columns), 0.0])
        profit = self.sign * (numbers[self.goal.column] + self.goal.constant)
        net, is_banned = self._charged(profit, numbers, customer)
        is_open = ~np.isnan(profit) & ~is_banned
        least, most = self._action_limits(customer)
        if np.isnan(net[is_open]).any() or least > is_open.sum():
            raise Declined
        if self.holdout is not None and self._is_held_out(customer, self.holdout):
            return []

        net[is_banned] = np.nan
        luck = fractions(mix_all(self._tie_key(customer), np.arange(len(names))))
        net -= self.stored.prices.jitter * luck
        count = min(max(int((net > 0).sum()), least), most)
        return [names[action] for action in sorted(np.argsort(-net, kind="stable")[:count])]

    def _charged(
        self, profit: Floats, numbers: Floats, customer: Mapping[str, Any]
    ) -> tuple[Floats, Bools]:
        """By action: its net value, and whether it is banned."""
        net = profit.copy()
        is_banned = np.zeros(len(net), bool)
        for number, (rule, charges) in enumerate(zip(self.rules, self.charges, strict=True)):
            passed = [self._covers(number, name, customer) for name in rule.where]
            if not all(passed):
                continue
            segment = rule.index[tuple(self._label(customer, name) for name in rule.labels)]
            if rule.bans:
                is_banned[charges[0].actions[rule.banned[segment, charges[0].slot]]] = True
            for charge in charges:
                amount = numbers[charge.column] + charge.constant
                np.subtract.at(net, charge.actions, amount * charge.prices[segment, charge.slot])
        return net, is_banned

    def _action_limits(self, customer: Mapping[str, Any]) -> tuple[int, int]:
        most = self.campaign.max_actions
        given = [self.campaign.min_actions, len(self.actions.names) if most == "any" else most]
        low, high = (_number(customer[each]) if isinstance(each, str) else each for each in given)
        if not 0 <= low <= high or low % 1 or high % 1:
            raise Declined
        return int(low), int(high)

    def _tie_key(self, customer: Mapping[str, Any]) -> Hashes:
        if (column := self.campaign.id) is None:
            return hash_ids(pl.Series([random.getrandbits(60)]), self.campaign.seed)
        forms = identity_forms(_as_ids(customer[column]), self._style.spelling(column))
        return hash_ids(forms, self.campaign.seed)

    def _is_held_out(self, customer: Mapping[str, Any], holdout: Holdout) -> bool:
        label = _as_ids(customer[holdout.column])
        if self._drawn is None or self._drawn.may_be_respelt(label):
            raise Declined
        return bool(holdout.holds(holdout.lots(label, self._drawn.spelling))[0])

    @cached_property
    def _drawn(self) -> "_Drawn | None":
        draw = self.stored.earlier_draw
        assert draw is not None
        index = draw.households if self.campaign.holdout_by else draw.ids
        return None if index is None else _Drawn(index)

    def _covers(self, rule: int, name: str, customer: Mapping[str, Any]) -> bool:
        test = self.rules[rule].where[name]
        value = customer[name]
        if isinstance(test, Mapping) and all(type(end) in (int, float) for end in test.values()):
            if math.isnan(number := _number(value)):
                raise Declined
            return bool(test.get("from", number) <= number <= test.get("to", number))
        return self._passes(rule, name, self._label(customer, name), not isinstance(value, str))

    def _test(self, rule: int, name: str, label: str, numeric: bool) -> bool:
        labels = Labels(pl.Series(name, [label]), numeric, "", self._style)
        doubts = Doubts()
        test = self.rules[rule].where[name]
        if compares_dates(test) and not _ISO_DATE.match(label):
            raise Declined
        passed = passes(test, labels, doubts)
        if doubts.warnings:
            raise Declined
        return bool(passed[0])

    def _label(self, customer: Mapping[str, Any], column: str) -> str:
        label = _spelt(customer[column])
        if not self._is_plain(column, label):
            raise Declined
        return label

    def _needs_no_word(self, column: str, label: str) -> bool:
        """Whether `batch` would take the label as it is spelt, and give no warning."""
        spelling = self._style.spelling(column)
        if spelling.settled is None or label in spelling.settled.labels:
            return True
        labels = pl.Series([label])
        is_kept = unify(labels, spelling, place="", warnings=[])[0] == label
        return is_kept and not unseen_warnings(labels, "", spelling)


class _Drawn:
    """The ids or households of the solve's draw, as hashes that are quick to search."""

    def __init__(self, index: LabelIndex) -> None:
        self.spelling = index.spelling
        self._are_numbers = index.labels.dtype.is_integer()
        self._labels = index.labels

    def may_be_respelt(self, label: pl.Series) -> bool:
        if self._are_numbers and label.dtype.is_integer():
            return False
        text = label.cast(pl.String)
        return not _is_among(text, self._as_written) and _is_among(outlines(text), self._outlines)

    @cached_property
    def _as_written(self) -> Hashes:
        return np.sort(self._labels.cast(pl.String).hash().to_numpy())

    @cached_property
    def _outlines(self) -> Hashes:
        return np.sort(outlines(self._labels.cast(pl.String)).hash().to_numpy())


def _is_among(text: pl.Series, sorted_hashes: Hashes) -> bool:
    wanted = np.uint64(text.hash()[0])
    at = np.searchsorted(sorted_hashes, wanted)
    return bool(at < len(sorted_hashes) and sorted_hashes[at] == wanted)


def _is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)


def _as_ids(value: Any) -> pl.Series:
    """As a number if it is spelt like one, since that is far quicker to hash."""
    label = _spelt(value)
    if _PLAIN_NUMBER.fullmatch(label):
        return pl.Series([int(label)])
    return pl.Series([label])


def _number(value: Any) -> float:
    if value is None:
        return math.nan
    if not isinstance(value, int | float | np.number) or abs(float(value)) > limits.LARGEST:
        raise Declined
    return float(value)


def _spelt(value: Any) -> str:
    if (
        not isinstance(value, str | int | float | np.generic)
        or value != value
        or not str(value).strip()
    ):
        raise Declined
    return spell(value)  # type: ignore[arg-type]
