"""Limits, conflicts and needs as rules state them, and each shard's `Plans` built from those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Array, owners
from earmark._base.errors import InputError
from earmark._data.sums import Sum
from earmark._problem.plans import NO_DAYS, Plans
from earmark._problem.shard import Shard

_BITS = 62


@dataclass(frozen=True)
class Scope:
    """Whom a rule covers, and who shares it."""

    grid: int
    covered: Array  # cells of that grid
    shared_grid: int | None  # whose cells are the households; None if each customer stands alone

    def codes(self, cells: Any) -> Array:
        """Given grids x customers: a number for each who shares the rule; -1 if not covered."""
        covered = self.covered[cells[self.grid]]
        shared = np.arange(len(covered)) if self.shared_grid is None else cells[self.shared_grid]
        return np.where(covered, shared, -1).astype(np.int32)


class Past(NamedTuple):
    """The earlier contacts that a rule counts."""

    customer: Array = np.empty(0, int)  # the row
    day: Array = np.empty(0, int)
    slot: Array = np.empty(0, int)
    amount: Array = np.empty(0)

    def within(self, shard: Shard) -> "Past":
        """Those of a shard's customers, numbered as in the shard."""
        local = np.full(
            max(shard.row.max(), self.customer.max(initial=0)) + 1 if len(self.day) else 0,
            -1,
            np.int32,
        )
        if len(self.day):
            local[shard.row] = np.arange(shard.customers)
        own = np.flatnonzero(local[self.customer] >= 0)
        return Past(local[self.customer[own]], *(field[own] for field in self[1:]))


class Limit(NamedTuple):
    rule: str
    scope: Scope
    of: Sum
    slot: Array  # options
    day: Array
    days: int
    low: Array  # cells of the scope's grid, like high; a limit with a minimum has one slot
    high: Array
    past: Past


class Conflict(NamedTuple):
    scope: Scope
    first: Array  # options, like the next three
    then: Array
    slot: Array
    day: Array
    days: int
    past_firsts: Past
    booked_seconds: Past


class Need(NamedTuple):
    scope: Scope
    needy: Array  # options, like needed
    needed: Array


def build_plans(shard: Shard, parts: Sequence[Limit | Conflict | Need], options: int) -> Plans:
    limits = [part for part in parts if isinstance(part, Limit)]
    conflicts = [part for part in parts if isinstance(part, Conflict)]
    needs = [part for part in parts if isinstance(part, Need)]
    scopes: dict[Any, tuple[int, Array]] = {}

    def scope_rows(some: Sequence[Any]) -> Array:
        keys = [
            (own.scope.grid, own.scope.covered.tobytes(), own.scope.shared_grid) for own in some
        ]
        for key, own in zip(keys, some, strict=True):
            if key not in scopes:
                scopes[key] = len(scopes), own.scope.codes(shard.cells)
        return np.array([scopes[key][0] for key in keys], np.int64)

    def by_option(rows: Sequence[Array], kind: Any) -> Array:
        return np.array(rows, kind).reshape(-1, options)

    day = np.zeros(options, np.int64)
    for known in [limit.day for limit in limits] + [conflict.day for conflict in conflicts]:
        day = np.where(known != 0, known, day)
    terms = [_terms(limit, shard, options) for limit in limits]
    supports = [limit.slot >= 0 for limit in limits if (limit.low > 0).any()]
    rows = scope_rows(limits), scope_rows(conflicts), scope_rows(needs)
    fields = (
        day,
        _barred(shard, conflicts),
        np.array([codes for _, codes in scopes.values()]),
        rows[0],
        by_option([limit.slot for limit in limits], np.int32),
        by_option([factor for factor, _ in terms], float),
        by_option([channel for _, channel in terms], np.int32),
        np.array([limit.days for limit in limits], np.int64),
        *(
            _by_customer([getattr(own, side)[shard.cells[own.scope.grid]] for own in limits], float)
            for side in ("low", "high")
        ),
        *_histories(shard, limits),
        rows[1],
        by_option([conflict.slot for conflict in conflicts], np.int32),
        np.array([conflict.days for conflict in conflicts], np.int64),
        *(_bits([getattr(own, side) for own in conflicts], options) for side in ("first", "then")),
        rows[2],
        *(by_option([getattr(need, side) for need in needs], bool) for side in ("needy", "needed")),
        by_option(supports + [need.needed for need in needs], bool).any(axis=0),
    )
    return Plans._make(fields)


def _by_customer(rows: list[Array], kind: Any) -> Array:
    alike = all((row == row[0]).all() for row in rows)
    return (
        np.array([row[:1] for row in rows], kind).reshape(-1, 1) if alike else np.array(rows, kind)
    )


def _terms(limit: Limit, shard: Shard, options: int) -> tuple[Array, Array]:
    """By option: the factor and the channel. Without bundles there is at most one term each."""
    factor, channel, option = np.zeros(options), np.full(options, -1), owners(limit.of.start)
    factor[option], channel[option] = limit.of.factor, limit.of.channel
    for q in np.unique(channel[channel >= 0]).tolist():
        negative = np.flatnonzero((shard.amounts[q] < 0) & (channel[shard.option] == q))
        if (
            limit.scope.codes(shard.cells)[np.searchsorted(shard.start, negative, "right") - 1] >= 0
        ).any():
            factor[0] = -1
    if (factor < 0).any():
        raise InputError(f"rule {limit.rule!r}: `of` cannot hold negative values")
    return factor, channel


def _bits(members: list[Array], options: int) -> Array:
    words = np.zeros((options, -(-len(members) // _BITS)), np.int64)
    for k, member in enumerate(members):
        words[member, k // _BITS] |= 1 << k % _BITS
    return words


def _histories(shard: Shard, limits: list[Limit]) -> list[Array]:
    ends: list[list[Array]] = [[], []]
    found, count = [Past()], 0
    for limit in limits:
        past, codes = limit.past.within(shard), limit.scope.codes(shard.cells)
        order = np.argsort(codes[past.customer], kind="stable")
        scope = codes[past.customer[order]]
        for end, side in zip(ends, ("left", "right"), strict=True):
            end.append(count + np.searchsorted(scope, codes, side) if len(scope) else 0 * codes)  # type: ignore[call-overload]
        found.append(Past(*(field[order] for field in past)))
        count += len(order)
    _, day, slot, amount = (np.concatenate(field) for field in zip(*found, strict=True))
    return [*(_by_customer(end, np.int64) for end in ends), day, slot, amount]


def _barred(shard: Shard, conflicts: list[Conflict]) -> Array:
    """By pair, whether it is in conflict with a contact of the history."""
    barred = np.zeros(len(shard.option), bool)
    for conflict in conflicts:
        barred[_near(shard, conflict, conflict.then, conflict.past_firsts, "backward")] = True
        barred[_near(shard, conflict, conflict.first, conflict.booked_seconds, "forward")] = True
    return barred


def _near(
    shard: Shard,
    conflict: Conflict,
    options: Array,
    past: Past,
    direction: Literal["backward", "forward"],
) -> Array:
    """The pairs of these options from which a contact of `past` lies within the conflict's days."""
    past = past.within(shard)
    if not len(past.day):
        return np.empty(0, np.int64)
    assert conflict.days != NO_DAYS
    codes = conflict.scope.codes(shard.cells)
    pair = np.flatnonzero(options[shard.option])
    option = shard.option[pair]
    customer = np.searchsorted(shard.start, pair, "right") - 1
    planned = _in_order_of_day(
        scope=codes[customer], slot=conflict.slot[option], day=conflict.day[option], pair=pair
    )
    contacts = _in_order_of_day(
        scope=codes[past.customer], slot=past.slot, day=past.day, contact_day=past.day
    )
    nearest = planned.join_asof(
        contacts, on="day", by=["scope", "slot"], strategy=direction, check_sortedness=False
    )
    days_apart = (pl.col("day") - pl.col("contact_day")).abs()
    return nearest.filter(days_apart < conflict.days)["pair"].to_numpy()


def _in_order_of_day(**columns: Array) -> pl.DataFrame:
    return pl.DataFrame(columns).cast(pl.Int64).filter(pl.col("scope") >= 0).sort("day")
