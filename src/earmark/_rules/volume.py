"""`[[volume]]`: bounds on a sum, an average or a ratio, in each segment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import model_validator

from earmark._base import words
from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.tolerances import ROUNDING, TIE
from earmark._data.actions import Actions, Slots
from earmark._data.cells import Cut, Grid
from earmark._rules import on_totals, values
from earmark._rules.on_totals import OnTotals, Tally, TotalsRule, outward, split_per
from earmark._rules.rule import (
    Block,
    Change,
    Charges,
    Loosening,
    Reading,
    RowPrices,
    Setting,
    Totals,
)
from earmark._tables.columns import require_columns
from earmark._tables.read import read_table
from earmark._tables.source import Source
from earmark._tables.table import first

_KEYS, _WAYS = ("min", "max"), np.array([-1.0, 1.0])[:, None, None]
_FEW_CUSTOMERS, _MANY_SEGMENTS = 5, 200


class Volume(TotalsRule):
    """Bounds on a sum, an average, or a ratio of two sums.

    Args:
        name: For outputs and messages.
        of: The quantity to sum; by default the count.
        actions: Count only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        per: Columns whose segments each get the rule; "action" or a catalog column cuts actions.
        min: A number, a share like "30%", a column, or a dict of those by action.
        max: Like `min`.
        bounds: A table with the `per` columns and `min`, `max` or both.
        average: Divide the sum by the segment's customers.
        over: A second quantity; the bounds then apply to `sum(of) / sum(over)`.
        of_sent: Take a percentage as a share of all that the segment is sent.
        penalty: Makes the rule soft: the cost of each unit missed.
        report_only: Measure the rule and let it decide nothing.
    """

    kind: ClassVar = "volume"
    table_keys: ClassVar = ("bounds",)
    main_keys: ClassVar = _KEYS

    average: bool = False
    min: values.Bound | None = None
    max: values.Bound | None = None
    bounds: Source | None = None
    over: values.Quantity | None = None
    of_sent: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = list(self._shared_faults(*_KEYS))
        if self.min is None and self.max is None and self.bounds is None and not self.report_only:
            faults.append("give `min`, `max` or `bounds`")
        shares = any(values.share(bound) is not None for bound in self._bounds())
        if shares and not (self.counts or self.of_sent):
            faults.append('a share like "30%" applies only to counts; with `of`, give a number')
        if self.of_sent and (self.over is not None or self.average):
            faults.append("`of_sent` does not go with `over` or `average`")
        if self.of_sent and not shares and self.bounds is None and not self.report_only:
            faults.append('`of_sent` needs a bound that is a percentage, like "10%"')
        sides: list[Any] = [
            b if isinstance(b, Mapping) else {None: b} for b in (self.min, self.max)
        ]
        for action in dict.fromkeys([*sides[0], *sides[1]]):
            given = [side.get(action, side.get(None)) for side in sides]
            low, high = (values.share(b) if isinstance(b, str) else b for b in given)
            if None not in (low, high) and type(given[0]) is type(given[1]) and low > high:  # type: ignore[operator]
                low, high = (b if isinstance(b, str) else f"{b:,.10g}" for b in given)
                faults.append(
                    f"`min` ({low}) is above `max` ({high})" + (f" for {action}" * bool(action))
                )
        if faults:
            raise ValueError("\n".join(faults))
        return self

    @property
    def counts(self) -> bool:
        """Whether it bounds a plain count."""
        return self.of == "count" and self.over is None

    def _bounds(self) -> list[Any]:
        return [
            b
            for side in (self.min, self.max)
            for b in (side.values() if isinstance(side, Mapping) else [side])
        ]

    def amounts(self) -> list[Any]:
        return [self.of] if self.over is None else [self.of, self.over]

    def bound_columns(self) -> list[str]:
        return [bound for bound in self._bounds() if values.is_column(bound)]

    def cuts(self, actions: Actions) -> list[Cut]:
        named = [name for name in self.bound_columns() if not actions.has(name)]
        return [
            Cut([*split_per(self.per, actions)[0], *named], self.where, self._slot_count(actions))
        ]

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "_Volume":
        actions, who = setting.actions, f"rule {name!r}"
        columns = split_per(self.per, actions)[0]
        segments, slots, value = self._lay_out(name, columns, grids[0], setting)
        sums = [value]
        if self.over is not None:
            sums.append(setting.quantities.sum_of(self.over, segments, slots, who))
        if self.of_sent:
            every = Slots(np.zeros(len(actions.names), int), [None], pl.DataFrame())
            sums.append(setting.quantities.sum_of(self.of, segments, every, who))
        divisor = (
            np.maximum(segments.size, 1)
            if self.average and self.over is None
            else np.ones(len(segments))
        )
        limit = np.full((2, len(segments), slots.number), np.inf) * _WAYS
        bound = _Volume(name, self, sums, slots, divisor, limit, np.zeros(limit.shape, bool))
        bound.set_bounds(grids[0], setting)
        setting.warnings.extend(bound.doubts(setting.id in columns))
        return bound


@dataclass(frozen=True)
class _Values(Reading):
    values: Array  # segments x slots, like the next
    denominator: Array


@dataclass(frozen=True)
class _Volume(OnTotals):
    rule: Volume
    limit: Array  # (min, max) x segments x slots
    is_share: Array  # likewise: whether it was written as one

    @property
    def relative(self) -> Array:
        """Which bounds multiply the second sum."""
        return np.isfinite(self.limit) & (
            self.is_share & self.rule.of_sent | (self.rule.over is not None)
        )

    def set_bounds(self, grid: Grid, setting: Setting) -> None:
        rule, segments, width = self.rule, self.segments, self.slots.number
        nobody = not segments.size.any() and len(split_per(rule.per, setting.actions)[0]) > 0
        nothing = (
            not (self.slots.of_action >= 0).any()
            and len(split_per(rule.per, setting.actions)[1]) > 0
        )
        if nobody or nothing:
            return
        for side, given in enumerate((rule.min, rule.max)):
            if isinstance(given, Mapping):
                setting.actions.require(given, f"rule {self.name!r}")
                for slot, action in enumerate(self.slots.action):
                    self._set(side, slice(slot, slot + 1), given.get(action or ""), grid, setting)
            else:
                self._set(side, slice(width), given, grid, setting)
        if rule.bounds is not None:
            self._read_bounds(grid, setting)
        if not rule.of_sent:
            self.limit[...] *= np.where(self.is_share, (segments.size / self.divisor)[:, None], 1.0)
        (low, high), alike = self.limit, self.relative[0] == self.relative[1]
        for s, k in np.argwhere(alike & (low > high + ROUNDING * np.abs(high)))[:1].tolist():
            whose = ", ".join(filter(None, [segments.name(s), self.slots.name(k)]))
            raise InputError(
                f"rule {self.name!r}: min ({low[s, k]:,.10g}) is above max ({high[s, k]:,.10g}) "
                f"for {whose}"
            )

    def _set(self, side: int, slots: slice, bound: Any, grid: Grid, setting: Setting) -> None:
        if bound is None:
            return
        part, actions = values.share(bound), setting.actions
        self.is_share[side, :, slots] = part is not None
        if values.is_column(bound):
            fault = f"rule {self.name!r}: the column {bound!r} of `{_KEYS[side]}`"
            if actions.has(bound):
                bound = self._by_slot(actions.labels(bound, fault).numbers().to_numpy(), fault)[
                    slots
                ]
            else:
                bound = self.segments.constant(grid.column(bound).numbers().to_numpy(), fault)[
                    :, None
                ]
            bound = np.where(np.isnan(bound), _WAYS[side] * np.inf, bound)
        self.limit[side, :, slots] = bound if part is None else part

    def _by_slot(self, by_action: Array, fault: str) -> Array:
        counted, found = self.slots.of_action >= 0, np.full(self.slots.number, np.nan)
        slot, own = self.slots.of_action[counted], by_action[counted]
        found[slot] = own
        if not np.array_equal(found[slot], own, equal_nan=True):
            raise InputError(
                f'{fault} differs between actions that count together; add "action" to `per`'
            )
        return found

    def _read_bounds(self, grid: Grid, setting: Setting) -> None:
        rule, understood = self.rule, [*self.rule.per, "action", setting.actions.column, *_KEYS]
        table = read_table(
            rule.bounds, f"the bounds of rule {self.name!r}", understood, setting.warnings
        )
        columns = self.segments.labels.columns
        require_columns([*columns, *self.slots.labels.columns], table.header, table.name)
        if not (table.has("min") or table.has("max")):
            raise InputError(
                f"{table.name}: give a column 'min' or 'max'; found {some(map(repr, table.header))}"
            )
        on_totals.note_unused_columns(table, understood, self.name, setting.warnings)
        keys = [setting.look_up(table, c, grid.column(c), f"any customer's {c}") for c in columns]
        row, segment = on_totals.join_labels(keys, self.segments.labels, len(table))
        pick, slot = self.slots_named(table, row, setting)
        row, segment = row[pick], segment[pick]
        if (again := ~pl.Series(segment * self.slots.number + slot).is_first_distinct()).any():
            raise InputError(f"{table.place(int(row[first(again)]))}: this segment is listed twice")
        for side, column in enumerate(_KEYS):
            if table.has(column):
                numbers = table.numbers(column).to_numpy()[row]
                shares, given = table.percentages(column)[row], ~np.isnan(numbers)
                if shares.any() and not (rule.counts or rule.of_sent):
                    place = table.place(int(row[shares.argmax()]), column)
                    raise InputError(f"{place}: a share applies only to counts; give a number")
                self.limit[side, segment[given], slot[given]] = numbers[given]
                self.is_share[side, segment[given], slot[given]] = shares[given]

    def doubts(self, per_id: bool) -> Iterator[str]:
        rule, who, segments = self.rule, f"rule {self.name!r}", self.segments
        if rule.over is not None and rule.of == rule.over:
            yield (
                f"{who} divides a quantity by itself, so the ratio is always 1: `over` covers the "
                "same actions as `of`. For a share of all that is sent, write a percentage like "
                '"30%" '
                "with `of_sent = true`, and no `over`"
            )
        from_data = rule.bounds is not None or bool(rule.bound_columns())
        free = np.argwhere(np.isinf(self.limit).all(axis=0)).tolist()
        if free and from_data and not rule.report_only and segments.size.any():
            labelled = segments.labels.width > 0
            names = [
                ", ".join(filter(None, [segments.name(s) * labelled, self.slots.name(k)]))
                for s, k in free[:6]
            ]
            more = f" and {len(free) - 6:,} more" * (len(free) > 6)
            yield (
                f"{who} has no bound at all for {'; '.join(names) or 'everyone'}{more}, which are "
                "therefore "
                "unlimited. List them, or give the rule a `min` or `max` of its own to fall back on"
            )
        few = len(segments) >= _MANY_SEGMENTS and segments.size.mean() <= _FEW_CUSTOMERS
        if (per_id or few) and not rule.report_only:
            yield (
                f"{who} has {words.counted(len(segments), 'segment')} of a few customers at most, "
                "which "
                f"is slow, and leaves a policy free to split them; {on_totals.USE_CONTACT}"
            )

    def rows(self, totals: Totals) -> Iterator[Block]:
        index = totals.index(self.sums[0])
        over = np.broadcast_to(totals.index(self.sums[-1]), index.shape)
        if len(self.sums) > 1 and not totals.never_negative(self.sums[1]):
            key = "with `of_sent`, `of`" if self.rule.of_sent else "`over`"
            raise InputError(f"rule {self.name!r}: {key} cannot hold negative values")
        side, s, k = at = np.nonzero(np.isfinite(self.limit))
        way, relative = _WAYS.ravel()[side], self.relative[at]
        bound, item = way * self.limit[at], np.ravel_multi_index(at, self.limit.shape)
        yield Block(
            index[s, k],
            way / self.divisor[s],
            over[s, k],
            -bound * relative,
            bound * ~relative,
            item,
        )

    def prices(self, rows: RowPrices, totals: Totals) -> Array:
        return np.bincount(rows.item, rows.price, self.limit.size).reshape(self.limit.shape)

    def read(self, tally: Tally, noise: float, finest: Array) -> _Values:
        divisor = self.divisor[:, None]
        sums, gross = tally.value.total / divisor, tally.value.gross / divisor
        over = np.broadcast_to(1.0 if isinstance(tally.over, int) else tally.over.total, sums.shape)
        bound = self.limit * np.where(self.relative, over, 1.0)
        excess = _WAYS * (sums - bound)
        size = gross + np.abs(np.where(np.isfinite(bound), bound, 0.0))
        missed = np.where(excess <= noise * size, 0.0, excess)
        floor = np.where(
            (self.limit == 0) | self.relative, self.sums[0].finest(finest) / divisor, 1e-300
        )
        scales = np.maximum(np.maximum(size - gross, gross), floor)
        scale = np.take_along_axis(scales, missed.argmax(axis=0)[None], axis=0)[0]
        if self.rule.over is not None:
            sums = np.divide(sums, over, np.full(sums.shape, np.nan), where=over > 0)
        fine = (self.penalty or 0.0) * float(missed.sum())
        return _Values(missed.max(axis=0), scale, fine, sums, over)

    def charges(self, prices: Array) -> Charges:
        signed = _WAYS * np.clip(prices, 0.0, self.penalty)
        at_bounds = signed * np.where(signed != 0, self.limit, 0.0)
        on_sums = [(self.sums[0], side / self.divisor[:, None]) for side in signed if side.any()]
        for side in at_bounds * self.relative:
            if side.any():
                on_sums.append(
                    (
                        self.sums[1],
                        -(side.sum(axis=1, keepdims=True) if self.rule.of_sent else side),
                    )
                )
        return Charges(on_sums, at_bounds[~self.relative])

    def table(self, policy: _Values, assigned: _Values, prices: Array | None) -> dict[str, Any]:
        segment, slot = np.indices(self.shape).reshape(2, -1)
        price = np.zeros(self.shape) if prices is None else prices[1] - prices[0]
        low, high = self.limit
        if self.rule.over is not None:  # one more unit of a ratio is worth its denominator
            price = price * policy.denominator
        else:
            low, high = self.limit * np.where(self.relative, policy.denominator, 1.0)
        slack = np.minimum(high - policy.values, policy.values - low)
        return self.where_columns(segment, slot) | {
            "value": policy.values.ravel(),
            "min": low.ravel(),
            "max": high.ravel(),
            "slack": np.where(np.abs(slack) <= TIE * np.abs(policy.values), 0.0, slack).ravel(),
            "shadow_price": price.ravel(),
            "assigned": assigned.values.ravel(),
            "assigned_missed": assigned.missed.ravel(),
            "item": np.arange(len(slot)),
        }

    def worst(self, reading: Reading) -> tuple[str, str | None, float]:
        at = int(np.argmax(reading.missed / reading.size))
        segment, slot = divmod(at, self.slots.number)
        return (
            self.segments.label(segment),
            self.slots.name(slot) or None,
            float(reading.missed.flat[at]),
        )

    def loosening(self, row: dict[str, Any], raising: bool) -> Loosening:
        segment, slot = divmod(row["item"], self.slots.number)
        move = f"{'raising the max' if raising else 'lowering the min'} on {self.subject(slot)}"
        ratio, item = self.rule.over is not None, row["item"] + raising * self.limit[0].size
        step = 0.01 if ratio or self.rule.average else 1.0
        return Loosening(move + self.segments.places([segment]), step, None if ratio else item)

    def _span(self, side: int, levels: Array, segments: list[int], slot: int) -> str:
        """The range of some segments' levels, as shares if the user wrote the bounds so."""
        as_share = self.is_share[side, segments, slot].all()
        given = np.sort((levels / self._unit(side, slot) if as_share else levels)[segments])
        sent = " of all sent" * bool(as_share and self.rule.of_sent)
        low, high = (
            words.percent(v, 5) if as_share else words.number(v, 6) for v in given[[0, -1]]
        )
        return (low if low == high else f"{low} to {high}") + sent

    def _unit(self, side: int, slot: int) -> Array:
        shares = self.is_share[side, :, slot] & (not self.rule.of_sent)
        return np.where(shares, np.maximum(self.segments.size, 1) / self.divisor, 1.0)

    def demand(self, prices: Array | None) -> str:
        clauses = []
        for side, verb in enumerate(
            ("needs at least", "allows at most") if prices is not None else ()
        ):
            by_place: dict[str, dict[int, str]] = {}
            for slot in np.flatnonzero(prices[side].any(axis=0)).tolist():  # type: ignore[index]
                segments = np.flatnonzero(prices[side, :, slot]).tolist()  # type: ignore[index]
                amount = self._span(side, self.limit[side, :, slot], segments, slot)
                by_place.setdefault(self.segments.places(segments), {})[slot] = (
                    f"{amount} {self.subject(slot)}"
                )
            for where, amounts in by_place.items():
                weight = prices[side][:, list(amounts)].sum()  # type: ignore[index]
                clauses.append((weight, f"{verb} {some(amounts.values())}{where}"))
        return on_totals.heaviest(clauses)

    def mend(self, reading: _Values) -> Iterator[tuple[str, list[Change]]]:
        for slot in np.flatnonzero(reading.broken.any(axis=0)).tolist():
            for side, way in ((1, 1), (0, -1)):
                bounds, reached = self.limit[side, :, slot], reading.values[:, slot]
                if self.rule.of_sent:
                    sent = np.where(self.relative[side, :, slot], reading.denominator[:, slot], 1.0)
                    reached = reached / np.maximum(sent, 1e-300)
                beyond = (
                    reading.broken[:, slot] & np.isfinite(bounds) & ~(way * reached <= way * bounds)
                )
                if beyond.any():
                    yield self._mend(side, slot, np.flatnonzero(beyond), reached)

    def _mend(
        self, side: int, slot: int, beyond: Array, reached: Array
    ) -> tuple[str, list[Change]]:
        key, bounds, unit = _KEYS[side], self.limit[side, :, slot], self._unit(side, slot)
        needed, segments = bounds.copy(), beyond.tolist()
        needed[beyond] = unit[beyond] * [
            outward(value, 2 * side - 1) for value in (reached / unit)[beyond]
        ]
        labels = self.labels(beyond, np.full(len(beyond), slot)).to_dicts() or [
            {} for _ in segments
        ]
        changes = [
            Change(
                self.name,
                key,
                label,
                self.slots.action[slot],
                float(bounds[s]),
                None if np.isnan(needed[s]) else float(needed[s]),
            )
            for s, label in zip(segments, labels, strict=True)
        ]
        where = self.segments.places(segments)
        if np.isnan(needed[beyond]).any():
            return f"Drop the {key} of `{self.name}`{where}: its denominator is 0.", changes
        old, new = (self._span(side, levels, segments, slot) for levels in (bounds, needed))
        what = f"the {key} of `{self.name}` for {self.subject(slot)}{where}"
        return f"{'Raise' if side else 'Lower'} {what} from {old} to {new}.", changes
