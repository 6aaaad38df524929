"""From a rule's keys and side tables to its measure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from earmark._base import limits
from earmark._base.errors import InputError
from earmark._campaign.layout import Layout
from earmark._campaign.measures import Measure, PairList, SimilarityMeasure, VolumeMeasure
from earmark._campaign.model import Similarity, Volume
from earmark._data.cells import Cells
from earmark._data.parts import Part
from earmark._data.segments import Segments, customer_labels, find_segments, look_up, rank_rows
from earmark._problem.arrays import Array
from earmark._rules.values import share
from earmark._tables.read import read_table
from earmark._tables.table import Table, first, require_columns

_IDS_COMPARED = 1000

_Shared = tuple[str, Segments, list[Any], Array, Array]  # the fields that all measures have


def lay_rules(
    rules: Mapping[str, Volume | Similarity],
    layout: Layout,
    cells: Cells,
    customers: Part,
    warnings: list[str],
) -> list[Measure]:
    measures: list[Measure] = []
    faults, totals = [], 0
    for name, rule in rules.items():
        try:
            segments = find_segments(name, rule, cells, customers, warnings)
            slots: list[Any] = layout.counted(rule) if rule.per_action else [None]
            totals += len(segments) * len(slots)
            what = f"rule {name!r} brings the segments x actions of all rules to too many"
            limits.require(totals, limits.TOTALS, what, "use coarser segments")
            divisor = segments.size if rule.average else np.ones(len(segments))
            shared = (name, segments, slots, layout.weights(rule, rule.of), divisor)
            if isinstance(rule, Volume):
                measures.append(_volume(shared, rule, layout, cells, warnings))
            else:
                measures.append(_similarity(shared, rule, layout, cells, warnings))
        except InputError as fault:
            faults.append(str(fault))
    if faults:
        raise InputError("\n".join(faults))
    return measures


def segment_name(segments: Segments, index: int) -> str:
    if not segments.labels.width:
        return "everyone"
    return ", ".join(f"{c} {label}" for c, label in segments.labels.row(index, named=True).items())


def _volume(
    shared: _Shared, rule: Volume, layout: Layout, cells: Cells, warnings: list[str]
) -> VolumeMeasure:
    name, segments, slots, _, divisor = shared
    everyone = segments.size / divisor

    def side(given: Any, absent: float) -> Array:
        bounds = np.full((len(segments), len(slots)), absent)
        for k, action in enumerate(slots):
            bound = given.get(action) if isinstance(given, Mapping) else given
            if bound is not None:
                part = share(bound)
                bounds[:, k] = bound if part is None else part * everyone
        return bounds

    over = None if rule.over is None else layout.weights(rule, rule.over)
    measure = VolumeMeasure(*shared, rule, side(rule.min, -np.inf), side(rule.max, np.inf), over)
    if over is not None:
        measure = replace(measure, divisor=np.ones(len(segments)))
    if rule.bounds is not None:
        _read_bounds(measure, layout, cells, warnings)
    crossed = measure.low > measure.high + 1e-12 * np.abs(measure.high)
    for s, k in np.argwhere(crossed)[:1]:
        whose = segment_name(segments, int(s)) + (f", {slots[k]}" if slots[k] else "")
        low, high = measure.low[s, k], measure.high[s, k]
        raise InputError(
            f"rule {name!r}: min ({low:,.10g}) is above max ({high:,.10g}) for {whose}"
        )
    return measure


def _read_bounds(measure: VolumeMeasure, layout: Layout, cells: Cells, warnings: list[str]) -> None:
    rule, segments = measure.rule, measure.segments
    role = f"the bounds of rule {measure.name!r}"
    table = read_table(rule.bounds, role, [*rule.per, "min", "max"], warnings)
    require_columns(rule.per_columns, table.header, table.name)
    if not (table.has("min") or table.has("max")):
        raise InputError(f"{table.name}: give a column 'min' or 'max'")
    keys = [customer_labels(table, column, cells, column) for column in rule.per_columns]
    row, segment = _join(keys, segments.labels, len(table))
    pick, slot = _slots(table, measure, layout, row)
    row, segment = row[pick], segment[pick]
    again = ~pl.Series(segment * len(measure.slots) + slot).is_first_distinct()
    if again.any():
        raise InputError(f"{table.place(int(row[first(again)]))}: this segment is listed twice")
    for column, bounds in (("min", measure.low), ("max", measure.high)):
        if table.has(column):
            values = table.numbers(column).to_numpy()[row]
            text = table.column(column).cast(pl.String).str.strip_chars()
            shares = text.str.ends_with("%").fill_null(False).to_numpy()[row]
            if shares.any() and not rule.counts:
                place = table.place(int(row[shares.argmax()]), column)
                raise InputError(f"{place}: a share applies only to counts; give a number")
            values = np.where(shares, values * (segments.size / measure.divisor)[segment], values)
            given = ~np.isnan(values)
            bounds[segment[given], slot[given]] = values[given]


def _join(keys: list[pl.Series], labels: pl.DataFrame, rows: int) -> tuple[Array, Array]:
    """Pairs of a side table's row and a segment with its labels. `where` may leave it none."""
    if not keys:
        segments = max(labels.height, 1)
        return np.repeat(np.arange(rows), segments), np.tile(np.arange(segments), rows)
    listed = pl.DataFrame(keys)
    pairs = listed.with_row_index("\0row").join(
        labels.with_row_index("\0segment"), on=listed.columns, maintain_order="left_right"
    )
    return pairs["\0row"].to_numpy().astype(int), pairs["\0segment"].to_numpy().astype(int)


def _slots(table: Table, measure: Measure, layout: Layout, row: Array) -> tuple[Array, Array]:
    """Repeat entries of `row` for each slot that they apply to. No action means every slot."""
    slot = np.full(len(table), -1)
    if table.has("action") and (given := table.labels("action").is_not_null()).any():
        if not measure.rule.per_action:
            fault = (
                f"has a column 'action', so `per` of rule {measure.name!r} must include \"action\""
            )
            raise InputError(f"{table.name} {fault}")
        rows = given.to_numpy()
        lines = None if table.lines is None else table.lines[rows]
        named = replace(table, frame=table.frame.filter(given), lines=lines)
        actions = look_up(named, "action", layout.actions, False, "an action")
        numbers = {action: k for k, action in enumerate(measure.slots)}
        slot[rows] = [numbers.get(action, len(numbers)) for action in actions]
    pick, slots = np.nonzero(
        (slot[row, None] == np.arange(len(measure.slots))) | (slot[row, None] < 0)
    )
    return pick, slots


def _similarity(
    shared: _Shared, rule: Similarity, layout: Layout, cells: Cells, warnings: list[str]
) -> SimilarityMeasure:
    name, segments, slots, _, _ = shared
    if len(segments) > _IDS_COMPARED and (rule.between == layout.id or segments.size.max() == 1):
        raise InputError(
            f"rule {name!r}: `between` = {rule.between!r} has {len(segments):,} labels with one "
            "customer each; name a column of segments, not of ids"
        )
    per = rule.per_columns
    family = rank_rows(segments.labels[per]) if per else np.zeros(len(segments), int)
    inside = segments.of_cell >= 0
    within = []
    for column, ratio in rule.ratio_within.items():
        by_cell = rank_rows(cells.labels[list(dict.fromkeys([*per, column]))].filter(inside))
        code = np.zeros(len(segments), int)
        code[segments.of_cell[inside]] = by_cell
        if (mixed := code[segments.of_cell[inside]] != by_cell).any():
            segment = segment_name(segments, int(segments.of_cell[inside][mixed.argmax()]))
            raise InputError(
                f"rule {name!r}: `ratio_within` column {column!r} varies within {segment}"
            )
        within.append((code, ratio))

    def by_slot(given: Any, default: float) -> Array:
        table = given if isinstance(given, Mapping) else dict.fromkeys(slots, given)
        return np.array([table.get(action, default) for action in slots])

    ratios, gaps = by_slot(rule.ratio, 1.0), by_slot(rule.gap, 0.0)
    measure = SimilarityMeasure(*shared, rule, family, ratios, gaps, within, None)
    if not isinstance(rule.pairs, str):
        return replace(measure, listed=_read_pairs(measure, layout, cells, warnings))
    if np.bincount(family).max() < 2:
        warnings.append(f"rule {name!r} compares nothing: {rule.between!r} has one label there")
    numbers = segments.labels[rule.between].unique().sort().cast(pl.Float64, strict=False)
    if measure.ascending and not numbers.null_count() and not numbers.is_sorted():
        warnings.append(
            f"rule {name!r}: labels are ordered as text, so '10' comes before '2'; "
            f"pad {rule.between!r} with zeros to order them as numbers"
        )
    return measure


def _read_pairs(
    measure: SimilarityMeasure, layout: Layout, cells: Cells, warnings: list[str]
) -> PairList:
    rule, labels = measure.rule, measure.segments.labels
    role = f"the pairs of rule {measure.name!r}"
    table = read_table(rule.pairs, role, ["a", "b", "action", "ratio", "gap"], warnings)
    require_columns(["a", "b"], table.header, table.name)
    most = (
        len(table) * (1 if table.has("action") else len(measure.slots)) * (measure.family[-1] + 1)
    )
    limits.require(most, limits.LISTED_PAIRS, f"{table.name} lists too many pairs", 'use "all"')
    ends = []
    for end in "ab":
        key = customer_labels(table, end, cells, rule.between).alias(rule.between)
        row, segment = _join([key, *_optional_keys(table, rule, cells)], labels, len(table))
        ends.append(pl.DataFrame({"row": row, "family": measure.family[segment], end: segment}))
    both = ends[0].join(ends[1], on=["row", "family"], maintain_order="left")
    if (same := both["a"] == both["b"]).any():
        raise InputError(f"{table.place(both['row'][first(same)])}: `a` and `b` are the same")
    pick, slot = _slots(table, measure, layout, both["row"].to_numpy())
    row, a, b = (both[column].to_numpy()[pick] for column in ("row", "a", "b"))
    pairs = measure.pairs(a, b, slot)
    for column in ("ratio", "gap"):
        if table.has(column):
            own = table.numbers(column).to_numpy()[row]
            pairs = pairs._replace(**{column: np.where(np.isnan(own), getattr(pairs, column), own)})
    if (pairs.ratio < 0).any():
        raise InputError(
            f"{table.place(int(row[pairs.ratio.argmin()]), 'ratio')}: cannot be negative"
        )
    return pairs


def _optional_keys(table: Table, rule: Similarity, cells: Cells) -> list[pl.Series]:
    return [customer_labels(table, c, cells, c) for c in rule.per_columns if table.has(c)]
