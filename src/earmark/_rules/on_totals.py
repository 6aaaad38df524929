"""What volume and similarity rules share: a value for each segment and slot, and side tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._data.actions import Actions, Slots
from earmark._data.cells import Grid
from earmark._data.segments import Segments, find_segments
from earmark._data.selectors import describe
from earmark._data.sums import Added, Sent, Sum
from earmark._rules import values
from earmark._rules.rule import Constraint, Coverage, Rule, Setting
from earmark._tables.columns import found_columns
from earmark._tables.table import Table

MOST_CLAUSES = 3
USE_CONTACT = "for a limit on each customer or household, write a [[contact]] rule"


class TotalsRule(Rule):
    of: values.Quantity = "count"
    actions: values.Selection | None = None
    per: values.Names = []
    penalty: values.Positive | None = None
    report_only: bool = False

    @property
    def role(self) -> str:
        return "report only" if self.report_only else "soft" if self.penalty else "hard"

    @property
    def per_action(self) -> bool:
        """Whether `per` includes "action"."""
        return "action" in self.per

    @property
    def per_columns(self) -> list[str]:
        """The other entries of `per`."""
        return [column for column in self.per if column != "action"]

    def variable_keys(self) -> list[str]:
        return [*self.main_keys, "penalty"]

    def amounts(self) -> list[Any]:
        return [self.of]

    def _shared_faults(self, *keys: str) -> Iterator[str]:
        for key in keys:
            if isinstance(getattr(self, key), Mapping) and not self.per_action:
                yield f'`{key}` is given for each action, so `per` must include "action"'
        if self.penalty and self.report_only:
            yield "a rule with `report_only` cannot have a `penalty`"

    def _slot_count(self, actions: Actions) -> int:
        by_action = any(
            isinstance(quantity, Mapping) or actions.has(str(quantity))
            for quantity in self.amounts()
        )
        return len(actions.options) if by_action or split_per(self.per, actions)[1] else 2

    def _lay_out(
        self, name: str, columns: Sequence[str], grid: Grid, setting: Setting
    ) -> tuple[Segments, Slots, Sum]:
        actions, who = setting.actions, f"rule {name!r}"
        segments = find_segments(
            name, columns, self.where, grid, setting.customers, setting.warnings
        )
        counted = actions.select(self.actions, who, setting.warnings)
        slots = actions.slots(counted, split_per(self.per, actions)[1], who)
        what = f"{who} has too many segments x actions"
        advice = f"use coarser segments or, {USE_CONTACT}"
        limits.require(len(segments) * slots.number, limits.TOTALS, what, advice)
        return segments, slots, setting.quantities.sum_of(self.of, segments, slots, who)


def split_per(per: Sequence[str], actions: Actions) -> tuple[list[str], list[str]]:
    """The entries that describe customers, and those that describe actions."""
    of_actions = [name for name in per if actions.is_action(name) or actions.has(name)]
    return [name for name in per if name not in of_actions], of_actions


def selection_words(chosen: Any) -> str:
    if isinstance(chosen, Mapping):
        return f"actions whose {describe(chosen)}"
    return " + ".join(chosen) if len(chosen or ()) <= 8 and chosen else some(chosen or (), 4)


def quantity_words(quantity: object) -> str:
    if isinstance(quantity, str):
        return quantity.replace("{action}", "").strip("_ ") or "amount"
    return "weighted actions" if isinstance(quantity, Mapping) else "amount"


class Tally(NamedTuple):
    value: Added
    over: Added | int = 0


@dataclass(frozen=True)
class OnTotals(Constraint):
    slots: Slots
    divisor: Array  # segments: 1, or the size for an average

    @property
    def penalty(self) -> float | None:
        return self.rule.penalty

    @property
    def segments(self) -> Segments:
        return self.sums[0].segments

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.segments), self.slots.number

    @property
    def coverage(self) -> Coverage:
        return Coverage(int(self.segments.size.sum()), int((self.slots.of_action >= 0).sum()))

    def tally(self, sent: Sent) -> Tally:
        return Tally(*(own.of(sent) for own in self.sums))

    def subject(self, slot: int) -> str:
        """What it sums, such as "trial_30", "cost" or "revenue over cost of email"."""
        rule, actions = self.rule, selection_words(self.rule.actions)
        if own := self.slots.name(slot):
            actions = own if self.slots.action[slot] else f"{actions or 'actions'} with {own}"
        over = getattr(rule, "over", None)
        if rule.of == "count" and over is None:
            return actions or "actions"
        name = quantity_words(rule.of) + ("" if over is None else f" over {quantity_words(over)}")
        average = "average " if rule.average and over is None else ""
        return average + name + (f" of {actions}" if actions else "")

    def labels(self, segment: Array, slot: Array) -> pl.DataFrame:
        """The customers' labels, then the catalog's."""
        sides = ((self.segments.labels, segment), (self.slots.labels, slot))
        return pl.DataFrame([column.gather(rows) for labels, rows in sides for column in labels])

    def where_columns(self, segment: Array, slot: Array) -> dict[str, pl.Series]:
        labels = self.labels(segment, slot)
        joined = pl.Series(["all"]).gather(0 * segment)
        if labels.width:
            joined = labels.select(pl.concat_str(pl.all(), separator=" / ")).to_series()
        return {
            "segment": joined,
            "action": pl.Series(self.slots.action, dtype=pl.String).gather(slot),
        }

    def slots_named(self, table: Table, row: Array, setting: Setting) -> tuple[Array, Array]:
        """Repeat entries of `row` for each slot that they apply to. No action means every slot."""
        actions, slots, fault = setting.actions, self.slots, None
        named = next((name for name in ("action", actions.column) if table.has(name)), None)
        keys = [
            setting.look_up(table, column, actions.labels(column, ""), f"any action's {column}")
            for column in slots.labels.columns
            if table.has(column)
        ]
        listed = (
            pl.DataFrame(keys).with_row_index("\0row")
            if keys
            else pl.select(pl.int_range(len(table)).alias("\0row"))
        )
        known = pl.DataFrame([*slots.labels, pl.Series("\0slot", np.arange(slots.number))])
        action = np.full(len(table), -1)
        if named and (given := table.labels(named).is_not_null().to_numpy()).any():
            if slots.action[0] is None:
                fault = (
                    f'has a column {named!r}, so `per` of rule {self.name!r} must include "action"'
                )
                raise InputError(f"{table.name} {fault}")
            spelt = setting.look_up(
                table.take(np.flatnonzero(given)), named, actions.as_labels, "an action"
            )
            action[given] = spelt.replace_strict(actions.index, return_dtype=pl.Int64).to_numpy()
        rest, on = listed.filter(action < 0), [key.name for key in keys]
        pairs = rest.join(known, on=on) if on else rest.join(known, how="cross")
        own = np.flatnonzero((action >= 0) & (slots.of_action[action] >= 0))
        of_row = pl.DataFrame(
            {
                "row": np.r_[pairs["\0row"], own],
                "slot": np.r_[pairs["\0slot"], slots.of_action[action[own]]],
            }
        ).cast(pl.Int64)
        found = (
            pl.DataFrame({"row": row}).cast(pl.Int64).with_row_index("pick").join(of_row, on="row")
        )
        found = found.sort("pick", "slot")
        return found["pick"].to_numpy().astype(int), found["slot"].to_numpy()


def join_labels(keys: list[pl.Series], labels: pl.DataFrame, rows: int) -> tuple[Array, Array]:
    """Pairs of a side table's row and a segment with its labels. `where` may leave it none."""
    if not keys or not labels.width:
        segments = 0 if keys else max(labels.height, 1)
        return np.repeat(np.arange(rows), segments), np.tile(np.arange(segments), rows)
    listed = pl.DataFrame(keys)
    pairs = listed.with_row_index("\0row").join(
        labels.with_row_index("\0segment"), on=listed.columns, maintain_order="left_right"
    )
    return pairs["\0row"].to_numpy().astype(int), pairs["\0segment"].to_numpy().astype(int)


def note_unused_columns(
    table: Table, understood: Sequence[str], name: str, warnings: list[str]
) -> None:
    used = found_columns(understood, table.header, table.name)
    if unused := [repr(c) for c in table.frame.columns if c not in used and table.frame[c].count()]:
        warnings.append(
            f"{table.name}: rule {name!r} does not use column {some(unused)}; it understands "
            f"{some(map(repr, dict.fromkeys(understood)))}"
        )


def outward(value: float, way: int) -> float:
    """Five significant digits, rounded so that the policy found keeps the new bound."""
    if not math.isfinite(value) or abs(value) < 1e-12:
        return value if math.isnan(value) else 0.0
    places = 4 - math.floor(math.log10(abs(value)))
    return round(way * math.ceil(way * value * 10.0**places - 1e-7) / 10.0**places, places)


def heaviest(clauses: list[tuple[float, str]]) -> str:
    chosen = [text for _, text in sorted(clauses, reverse=True)[:MOST_CLAUSES]]
    more = ", among other bounds" if len(clauses) > MOST_CLAUSES else ""
    return (" and ".join(chosen) or "must hold") + more
