"""Where each quantity comes from, and which channel of a shard holds it."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from earmark._base import limits
from earmark._base.arrays import Array, owners, starts
from earmark._base.errors import InputError
from earmark._data.actions import Actions, Slots
from earmark._data.segments import Segments
from earmark._data.sums import Sum

_FREE, CONSTANT = -2, -1
_MANY_VALUES = 64  # constants by action beyond this would multiply a grid's places


class Source(NamedTuple):
    """One number for each pair, by option."""

    column: Array  # an index into `Quantities.columns`, or CONSTANT
    constant: Array
    origin: Array  # the option whose row of long scores holds it: a bundle's may be an action's


def column_names(quantity: Any, actions: list[str]) -> Iterator[str]:
    terms = quantity.items() if isinstance(quantity, Mapping) else [(None, quantity)]
    for action, term in terms:
        if isinstance(term, str) and term != "count":
            named = [action] if action else actions if "{action}" in term else [""]
            yield from (term.replace("{action}", name) for name in named)


class Quantities:
    """Rules ask for their sums, and each distinct amount gets a channel on the way."""

    def __init__(
        self, actions: Actions, long: Collection[str], goal: Any, bundle_values: list[Any]
    ) -> None:
        self.actions, self.long = actions, long  # the columns with a value for each pair
        self.columns: list[str] = []
        self.channels: list[Source] = []
        self._numbers: dict[str, int] = {}
        own = [self.terms(goal, actions.names, "the objective")]
        for label, value in zip(actions.bundles, bundle_values, strict=True):
            own.append(self.terms(value, [label], f"bundle {label!r}"))
        column, constant = (np.concatenate(field) for field in zip(*own, strict=True))
        self.objective = Source(column, constant, np.arange(len(column)))

    def sum_of(self, quantity: Any, segments: Segments, slots: Slots, needed_by: str) -> Sum:
        actions = self.actions
        counted = np.flatnonzero(slots.of_action[: len(actions.names)] >= 0)
        column, constant = np.full(len(actions.names), CONSTANT), np.zeros(len(actions.names))
        names = [actions.names[k] for k in counted]
        column[counted], constant[counted] = self.terms(quantity, names, needed_by)
        actions.refuse_blanks(np.isnan(constant), str(quantity), needed_by)
        many = len(segments) > 1 and len(np.unique(constant)) > _MANY_VALUES

        option, action = owners(actions.membership.indptr), actions.membership.indices
        rank = np.arange(len(option)) - actions.membership.indptr[option]
        used = (slots.of_action[action] >= 0) & ((column != CONSTANT) | (constant != 0))[action]
        option, action, rank = option[used], action[used], rank[used]
        channel, stored = np.full(len(option), -1), (column[action] != CONSTANT) | many
        for k in np.unique(rank[stored]):
            own = stored & (rank == k)
            wanted = Source(column[action[own]], constant[action[own]], action[own])
            channel[own] = self._channel(option[own], wanted)
        start = starts(np.bincount(option, minlength=len(actions.options)))
        factor = np.where(stored, 1.0, constant[action])
        return Sum(
            segments,
            slots.number,
            start,
            slots.of_action[action],
            channel,
            factor,
            quantity,
            slots.of_action[: len(actions.names)],
        )

    def _channel(self, options: Array, wanted: Source) -> int:
        for k, channel in enumerate(self.channels):
            same = np.all([a[options] == b for a, b in zip(channel, wanted, strict=True)], axis=0)
            if np.all(same | (channel.column[options] == _FREE)):
                for field, values in zip(channel, wanted, strict=True):
                    field[options] = values
                return k
        count = len(self.actions.options)
        self.channels.append(Source(np.full(count, _FREE), np.zeros(count), np.arange(count)))
        return self._channel(options, wanted)

    def terms(self, quantity: Any, names: list[str], needed_by: str) -> tuple[Array, Array]:
        """For each action, a column or else a constant; NaN for a blank in the catalog."""
        actions, by_action = self.actions, isinstance(quantity, Mapping)
        if by_action:
            actions.require(quantity, needed_by)
        column, constant = np.full(len(names), CONSTANT), np.zeros(len(names))
        listed: dict[str, Array | None] = {}
        for k, action in enumerate(names):
            term = quantity.get(action, 0.0) if by_action else quantity
            if not isinstance(term, str) or term == "count":
                constant[k] = 1.0 if term == "count" else term
                continue
            name = term.replace("{action}", action)
            if name not in listed:
                listed[name] = self._from_catalog(name, needed_by)
            if (values := listed[name]) is not None:
                if actions.index[action] >= len(values):
                    raise InputError(f"{needed_by}: the catalog's {name!r} is for single actions")
                constant[k] = values[actions.index[action]]
            else:
                if name not in self._numbers:
                    self._numbers[name] = len(self.columns)
                    self.columns.append(name)
                column[k] = self._numbers[name]
        if np.any(np.abs(constant) > limits.LARGEST):
            raise InputError(f"{needed_by}: numbers beyond {limits.LARGEST:g} are not allowed")
        return column, constant

    def _from_catalog(self, name: str, needed_by: str) -> Array | None:
        catalog = self.actions.catalog
        if catalog is None or not catalog.has(name):
            return None
        return catalog.numbers(name).to_numpy()[self.actions.catalog_row][: len(self.actions.names)]
