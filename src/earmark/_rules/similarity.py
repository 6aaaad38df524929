"""`[[similarity]]`: for pairs of segments, `value(a) <= ratio * value(b) + gap`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import polars as pl
from pydantic import model_validator

from earmark._base import limits, words
from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._base.tolerances import ROW, SUMMING, TIE
from earmark._data.actions import Actions
from earmark._data.cells import Cut, Grid
from earmark._data.segments import Segments, rank_rows, refuse_blank_cells
from earmark._problem.rows import CAP, FEED
from earmark._rules import on_totals, values
from earmark._rules.on_totals import OnTotals, Tally, TotalsRule, split_per
from earmark._rules.pairs import Pairing, PairList, beyond, excess, tightest
from earmark._rules.rule import (
    Band,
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
from earmark._tables.table import first

_IDS_COMPARED = 1000
_LISTED_UP_TO = 6  # segments; below this a chain saves no rows
_MOST_BANDS = 24


class Similarity(TotalsRule):
    """For pairs of segments: `value(a) <= ratio * value(b) + gap`.

    Args:
        between: The column whose segments are compared.
        ratio: A number, or a dict by action. Default 1.
        gap: Likewise. Default 0.
        ratio_within: Columns that are constant within a segment, each with a tighter ratio.
        pairs: "all", "ascending", or a table with `a` and `b`.
        average: Divide each sum by the segment's customers. Default true.
        name: For outputs and messages.
        of: The quantity to sum; by default the count.
        actions: Count only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        per: Pair only segments with the same labels; "action" or a catalog column cuts actions.
        penalty: Makes the rule soft: the cost of each unit missed, in each pair.
        report_only: Measure the rule and let it decide nothing.
    """

    kind: ClassVar = "similarity"
    table_keys: ClassVar = ("pairs",)
    main_keys: ClassVar = ("ratio", "gap")

    between: str
    average: bool = True
    ratio: values.Ratio = 1.0
    gap: values.Gap = 0.0
    ratio_within: Mapping[str, values.NotNegative] = {}
    pairs: values.Pairs = "all"

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = list(self._shared_faults("ratio", "gap"))
        if self.between in self.per:
            faults.append(f"{self.between!r} is in both `per` and `between`: nothing is compared")
        if faults:
            raise ValueError("\n".join(faults))
        return self

    def variable_keys(self) -> list[str]:
        return [*super().variable_keys(), *(f"ratio_within.{c}" for c in self.ratio_within)]

    def grouping_columns(self) -> list[str]:
        return [*self.per, self.between, *self.ratio_within]

    def cuts(self, actions: Actions) -> list[Cut]:
        columns = [*split_per(self.per, actions)[0], self.between, *self.ratio_within]
        return [Cut(columns, self.where, self._slot_count(actions), [self.between])]

    def bind(self, name: str, grids: list[Grid], setting: Setting) -> "_Similarity":
        per, grid = split_per(self.per, setting.actions)[0], grids[0]
        segments, slots, value = self._lay_out(name, [*per, self.between], grid, setting)
        if len(segments) > _IDS_COMPARED and (
            self.between == setting.id or segments.size.max() == 1
        ):
            raise InputError(
                f"rule {name!r}: `between` = {self.between!r} has {len(segments):,} labels with "
                "one "
                "customer each; name a column of segments, not of ids"
            )

        def by_slot(given: Any, default: float) -> Array:
            if not isinstance(given, Mapping):
                return np.full(slots.number, given)
            setting.actions.require(given, f"rule {name!r}")
            return np.array([given.get(action, default) for action in slots.action])

        covered = segments.labels.width > 0
        family = (
            rank_rows(segments.labels[per]) if per and covered else np.zeros(len(segments), int)
        )
        within = [
            (_level(name, column, per, segments, grid, setting), ratio)
            for column, ratio in self.ratio_within.items()
        ]
        ascending = isinstance(self.pairs, str) and self.pairs == "ascending"
        pairing = Pairing(
            family, by_slot(self.ratio, 1.0), by_slot(self.gap, 0.0), within, ascending
        )
        divisor = np.maximum(segments.size, 1) if self.average else np.ones(len(segments))
        bound = _Similarity(name, self, [value], slots, divisor, pairing)
        if covered and not isinstance(self.pairs, str):
            return replace(bound, pairing=replace(pairing, listed=bound.read_pairs(grid, setting)))
        setting.warnings.extend(bound.doubts() if covered else ())
        return bound


def _level(
    name: str, column: str, per: list[str], segments: Segments, grid: Grid, setting: Setting
) -> Array:
    """A code by segment, for those that agree on a `ratio_within` column."""
    blank = grid.labels[column].is_null().to_numpy() & (segments.of_cell >= 0)
    refuse_blank_cells(f"rule {name!r}", column, blank, grid, setting.customers)
    by_cell = rank_rows(grid.labels[list(dict.fromkeys([*per, column]))].fill_null(""))
    return segments.constant(by_cell, f"rule {name!r}: `ratio_within` column {column!r}")


class _Priced(NamedTuple):
    pairs: PairList
    price: Array  # profit per unit of gap


@dataclass(frozen=True)
class _Pairs(Reading):
    values: Array  # segments x slots
    pairs: PairList  # the rows: each segment's tightest


@dataclass(frozen=True)
class _Similarity(OnTotals):
    rule: Similarity
    pairing: Pairing

    def read_pairs(self, grid: Grid, setting: Setting) -> PairList:
        rule, labels, family = self.rule, self.segments.labels, self.pairing.family
        understood = ["a", "b", "action", setting.actions.column, "ratio", "gap", *rule.per]
        table = read_table(
            rule.pairs, f"the pairs of rule {self.name!r}", understood, setting.warnings
        )
        require_columns(["a", "b"], table.header, table.name)
        on_totals.note_unused_columns(table, understood, self.name, setting.warnings)
        most = len(table) * (1 if table.has("action") else self.slots.number) * (family[-1] + 1)
        limits.require(most, limits.LISTED_PAIRS, f"{table.name} lists too many pairs", 'use "all"')
        ends = []
        for end in "ab":
            named = {end: rule.between} | {c: c for c in labels.columns[:-1] if table.has(c)}
            keys = [
                setting.look_up(table, own, grid.column(c), f"any customer's {c}")
                for own, c in named.items()
            ]
            row, segment = on_totals.join_labels(keys, labels, len(table))
            ends.append(pl.DataFrame({"row": row, "family": family[segment], end: segment}))
        both = ends[0].join(ends[1], on=["row", "family"], maintain_order="left")
        if (same := both["a"] == both["b"]).any():
            raise InputError(f"{table.place(both['row'][first(same)])}: `a` and `b` are the same")
        pick, slot = self.slots_named(table, both["row"].to_numpy(), setting)
        row, a, b = (both[column].to_numpy()[pick] for column in ("row", "a", "b"))
        pairs = self.pairing.pairs(a, b, slot)
        for column in filter(table.has, ("ratio", "gap")):
            own = table.numbers(column).to_numpy()[row]
            pairs = pairs._replace(**{column: np.where(np.isnan(own), getattr(pairs, column), own)})
        if (pairs.ratio < 0).any():
            raise InputError(
                f"{table.place(int(row[pairs.ratio.argmin()]), 'ratio')}: cannot be negative"
            )
        return pairs

    def doubts(self) -> Iterator[str]:
        rule, who, pairing = self.rule, f"rule {self.name!r}", self.pairing
        if np.bincount(pairing.family).max() < 2:
            yield f"{who} compares nothing: {rule.between!r} has one label there"
        numbers = self.segments.labels[rule.between].unique().sort().cast(pl.Float64, strict=False)
        if pairing.ascending and not numbers.null_count() and not numbers.is_sorted():
            yield (
                f"{who}: labels are ordered as text, so '10' comes before '2'; "
                f"pad {rule.between!r} with zeros to order them as numbers"
            )
        tables = [given for given in (rule.ratio, rule.gap) if isinstance(given, Mapping)]
        equal = zip(self.slots.action, (pairing.ratio == 1) & (pairing.gap == 0), strict=True)
        left = [repr(a) for a, same in equal if same and not any(a in table for table in tables)]
        if tables and left and not rule.report_only:
            yield (
                f"{who} gives no ratio or gap for {some(left)}, which must therefore be equal in "
                "all "
                "segments. To leave them free, list the other actions in `actions`"
            )

    def _listed(self, totals: Totals) -> PairList | None:
        """Every pair, unless chains can stand for them."""
        pairing = self.pairing
        if pairing.listed is not None:
            return pairing.listed
        chains_do = pairing.levels_suffice(totals.never_negative(self.sums[0])) and not self.penalty
        if (chains_do or self.rule.report_only) and np.bincount(
            pairing.family
        ).max() > _LISTED_UP_TO:
            return None
        limits.require(
            pairing.count(),
            limits.LISTED_PAIRS,
            f"rule {self.name!r} has too many pairs",
            "a rule with a `penalty`, or with `ratio_within` on negative values or above `ratio`, "
            "lists every pair; use coarser segments",
        )
        return pairing.every()

    def rows(self, totals: Totals) -> Iterator[Block]:
        index, divisor = totals.index(self.sums[0]), self.divisor
        if (pairs := self._listed(totals)) is None:
            yield from self._chains(index, totals)
            return
        a, b, slot, ratio, gap = pairs
        terms = (index[a, slot], 1.0 / divisor[a], index[b, slot], -ratio / divisor[b])
        yield Block(*terms, gap, np.arange(len(a)), shared_bound=slot)

    def _chains(self, index: Array, totals: Totals) -> Iterator[Block]:
        never_negative, slots = totals.never_negative(self.sums[0]), self.slots.number
        units = np.median(totals.grain(self.sums[0]) / self.divisor[:, None], axis=0)
        for slot, gap in enumerate(self.pairing.gap):
            for code, ratio in self.pairing.levels(slot):
                member = np.flatnonzero(np.bincount(code)[code] > 1)
                segment, role = np.r_[member, member], np.repeat([FEED, CAP], len(member))
                # "Feeds, then caps" also compares a segment with itself, which must do no harm.
                harmless = gap >= 0 and (ratio == 1 or (ratio > 1 and never_negative))
                if self.pairing.ascending:
                    orders = [(-role, segment)]
                else:
                    orders = (
                        [(segment, role)] if harmless else [(-role, segment), (-role, -segment)]
                    )
                for keys in orders:
                    order = np.lexsort((*keys, code[segment]))
                    order = order[_has_partner(role[order], code[segment[order]])]
                    s, is_cap = segment[order], role[order] == CAP
                    left = np.where(is_cap, -ratio, 1.0) / self.divisor[s]
                    terms = (index[s, slot], left, index[s, slot], 0 * left, is_cap * gap)
                    yield Block(*terms, s * slots + slot, role[order], code[s], units[slot], slot)

    def prices(self, rows: RowPrices, totals: Totals) -> _Priced:
        if (pairs := self._listed(totals)) is not None:
            return _Priced(pairs.take(rows.item), rows.price)
        slots, apart = self.slots.number, rows.feed != rows.cap
        (a, slot), b = np.divmod(rows.feed[apart], slots), rows.cap[apart] // slots
        keys, same = np.unique(np.c_[a, b, slot], axis=0, return_inverse=True)
        return _Priced(self.pairing.pairs(*keys.T), np.bincount(same, rows.flow[apart], len(keys)))

    def read(self, tally: Tally, noise: float, finest: Array) -> _Pairs:
        divisor = self.divisor[:, None]
        values, gross = tally.value.total / divisor, tally.value.gross / divisor
        error = noise * (gross + np.abs(self.pairing.gap) * (gross > 0))
        pairs, total = tightest(self.pairing, values, error, bool(self.penalty))
        terms = (
            gross[pairs.a, pairs.slot],
            pairs.ratio * gross[pairs.b, pairs.slot],
            np.abs(pairs.gap),
        )
        size = np.max(
            [*terms, (pairs.gap == 0) * self.sums[0].finest(finest) / self.divisor[pairs.a]], axis=0
        )
        return _Pairs(
            beyond(pairs, values, error), size, (self.penalty or 0.0) * total, values, pairs
        )

    def charges(self, prices: _Priced) -> Charges:
        pairs, price = prices.pairs, np.clip(prices.price, 0.0, self.penalty)
        as_a, as_b = np.zeros((2, *self.shape))
        np.add.at(as_a, (pairs.a, pairs.slot), price)
        np.add.at(as_b, (pairs.b, pairs.slot), -price * pairs.ratio)
        sides = [side / self.divisor[:, None] for side in (as_a, as_b) if side.any()]
        return Charges([(self.sums[0], side) for side in sides], price * pairs.gap)

    def table(self, policy: _Pairs, assigned: _Pairs, prices: _Priced | None) -> dict[str, Any]:
        """The pairs with a price, and each segment's tightest pair where it binds or breaks."""
        binding = excess(policy.pairs, policy.values) >= -ROW * policy.size
        groups = [policy.pairs.take(binding), assigned.pairs.take(assigned.broken)]
        groups += [] if prices is None else [prices.pairs]
        pairs = PairList(*(np.concatenate(field) for field in zip(*groups, strict=True)))
        price: Array = np.zeros(len(pairs.a))
        if prices is not None:
            price[len(price) - len(prices.price) :] = prices.price
        keys = np.c_[pairs.slot, pairs.a, pairs.b, pairs.ratio, pairs.gap]
        _, lead, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        pairs, price = pairs.take(lead), np.bincount(same, price, len(lead))
        value, listed = (reading.values[pairs.a, pairs.slot] for reading in (policy, assigned))
        slack = -excess(pairs, policy.values)
        return self.where_columns(pairs.a, pairs.slot) | {
            "value": value,
            "max": value + slack,
            "slack": np.where(np.abs(slack) <= TIE * np.abs(value), 0.0, slack),
            "shadow_price": price,
            "versus": self.where_columns(pairs.b, pairs.slot)["segment"],
            "assigned": listed,
            "assigned_missed": beyond(pairs, assigned.values, SUMMING * np.abs(assigned.values)),
            "item": pairs.a * self.slots.number + pairs.slot,
        }

    def worst(self, reading: _Pairs) -> tuple[str, str | None, float]:
        at = int(np.argmax(reading.missed / reading.size))
        segment, slot = int(reading.pairs.a[at]), int(reading.pairs.slot[at])
        return (
            self.segments.label(segment),
            self.slots.name(slot) or None,
            float(reading.missed[at]),
        )

    def loosening(self, row: dict[str, Any], raising: bool) -> Loosening:
        segment, slot = divmod(row["item"], self.slots.number)
        what = self.subject(slot) + self.segments.places([segment])
        return Loosening(
            f"widening the gap on {what} against {row['versus']}",
            0.01 if self.rule.average else 1.0,
            None,
        )

    def demand(self, prices: _Priced | None) -> str:
        clauses = []
        for slot in [] if prices is None else np.unique(prices.pairs.slot).tolist():
            assert prices is not None
            own = np.flatnonzero(prices.pairs.slot == slot)
            a, b, _, ratio, gap = (field[own[prices.price[own].argmax()]] for field in prices.pairs)
            limit = "" if ratio == 1 else f"{words.number(ratio)} times "
            limit += f"that{self.segments.places([int(b)])}"
            limit += f" {'plus' if gap > 0 else 'minus'} {words.number(abs(gap))}" if gap else ""
            more = f" (and {words.counted(len(own) - 1, 'more pair')})" if len(own) > 1 else ""
            what = self.subject(slot) + self.segments.places([int(a)])
            clauses.append((prices.price[own].sum(), f"holds {what} to at most {limit}{more}"))
        return on_totals.heaviest(clauses)

    def mend(self, reading: _Pairs) -> Iterator[tuple[str, list[Change]]]:
        for slot in np.unique(reading.pairs.slot[reading.broken]).tolist():
            gap = float(self.pairing.gap[slot])
            needed = on_totals.outward(
                gap + float(reading.missed[reading.pairs.slot == slot].max()), 1
            )
            move = f"from {words.number(gap)} to {words.number(needed, 6)}"
            if self.pairing.listed is not None:
                move = f"by {words.number(needed - gap, 6)} for every listed pair"
            change = Change(self.name, "gap", {}, self.slots.action[slot], gap, needed)
            yield f"Raise the gap of `{self.name}` for {self.subject(slot)} {move}.", [change]

    def bands(self, policy: _Pairs) -> list[Band]:
        pairs, values = policy.pairs, policy.values
        a, b = (pairs.a, pairs.slot), (pairs.b, pairs.slot)
        low, high = np.full(values.shape, -np.inf), np.full(values.shape, np.inf)
        np.minimum.at(high, a, pairs.ratio * values[b] + pairs.gap)
        floor = np.full(len(pairs.a), -np.inf)
        np.maximum.at(
            low, b, np.divide(values[a] - pairs.gap, pairs.ratio, floor, where=pairs.ratio > 0)
        )
        labels = [self.segments.label(k) for k in range(len(self.segments))]
        return [
            Band(self.name, self.subject(k), labels, values[:, k], low[:, k], high[:, k])
            for k in range(min(self.slots.number, _MOST_BANDS))
        ]


def _has_partner(role: Array, chain: Array) -> Array:
    """All but a chain's opening cap and closing feed."""
    opens, closes = np.diff(chain, prepend=-1) != 0, np.diff(chain, append=-1) != 0
    return ~((opens & (role == CAP)) | (closes & (role == FEED)))
