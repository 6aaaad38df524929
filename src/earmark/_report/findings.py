"""What a solve found, small enough to keep: the summary, and the figures behind the report."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from earmark._campaign.dataset import Dataset
from earmark._campaign.measures import Measure, SimilarityMeasure
from earmark._problem.arrays import Array
from earmark._report import words
from earmark._report.clashes import Clash
from earmark._rounding.assign import Assignment
from earmark._verify.audit import Audit, Reading

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Mix:
    """Who gets what, in the segments of one rule."""

    title: str
    labels: list[str]
    size: Array
    counts: Array  # segments x actions


@dataclass(frozen=True)
class Band:
    """One similarity rule and action: each segment's value, and the range that the others allow."""

    rule: str
    title: str
    labels: list[str]
    value: Array
    low: Array
    high: Array


def action_counts(dataset: Dataset, found: Audit) -> Array:
    """Cells x actions."""
    return np.einsum("co,oa->ca", found.by_cell[:, 0], dataset.layout.membership)


def mixes(dataset: Dataset, assigned: Audit) -> list[Mix]:
    counts, found = action_counts(dataset, assigned), {}
    for measure in dataset.measures:
        segments = measure.segments
        title = " / ".join(segments.labels.columns) + words.scope(measure)
        if len(segments) > 1 and title not in found:
            found[title] = Mix(title, _labels(measure), segments.size, segments.add_up(counts))
    return list(found.values())


def bands(policy: Audit) -> list[Band]:
    found = []
    for reading in policy.readings:
        measure, pairs, values = reading.measure, reading.pairs, reading.values
        if pairs is None:
            continue
        a, b = (pairs.a, pairs.slot), (pairs.b, pairs.slot)
        low, high = np.full(values.shape, -np.inf), np.full(values.shape, np.inf)
        np.minimum.at(high, a, pairs.ratio * values[b] + pairs.gap)
        floor = np.divide(
            values[a] - pairs.gap,
            pairs.ratio,
            np.full(len(pairs.a), -np.inf),
            where=pairs.ratio > 0,
        )
        np.maximum.at(low, b, floor)
        labels = _labels(measure)
        for k in range(len(measure.slots)):
            title = words.subject(measure, k)
            found.append(Band(measure.name, title, labels, values[:, k], low[:, k], high[:, k]))
    return found


def _labels(measure: Measure) -> list[str]:
    return [" / ".join(row) for row in measure.segments.labels.rows()]


def summarize_customers(dataset: Dataset) -> dict[str, Any]:
    eligible = dataset.survey.nonzero[:, 0].sum(axis=0)
    ineligible = (dataset.customers - eligible).astype(int).tolist()
    return {
        "sense": "maximize" if dataset.layout.sign > 0 else "minimize",
        "customers": dataset.customers,
        "ineligible": dict(zip(dataset.layout.options, ineligible, strict=True)),
    }


def summarize_assignment(
    dataset: Dataset, assignment: Assignment, bound: float | None
) -> dict[str, Any]:
    assigned = assignment.audit
    counts = action_counts(dataset, assigned).sum(axis=0).round().astype(int).tolist()
    loss = None if bound is None else bound - assigned.value
    return {
        "objective": dataset.layout.sign * assigned.value + 0.0,
        "max_violation": assigned.max_violation,
        "keeps_rules": assignment.keeps_rules,
        "impossible": assignment.impossible,
        "loss": loss,
        "relative_loss": None if loss is None else loss / max(abs(bound or 0.0), dataset.scale),
        "penalty": assigned.fine,
        "actions": dict(zip(dataset.layout.actions, counts, strict=True)),
        "no_action": dataset.customers - round(assigned.reached),
        "broken_rules": [_missed(r) for r in assigned.readings if r.hard and r.broken.any()],
        "missed_rules": [_missed(r) for r in assigned.readings if not r.hard and r.broken.any()],
    }


def _missed(reading: Reading) -> dict[str, Any]:
    measure, worst = reading.measure, int(np.argmax(reading.missed / reading.size))
    if reading.pairs is None:
        segment, slot = divmod(worst, len(measure.slots))
    else:
        segment, slot = int(reading.pairs.a[worst]), int(reading.pairs.slot[worst])
    return {
        "rule": measure.name,
        "rows": int(reading.broken.sum()),
        "segment": words.segment_label(measure.segments, segment),
        "action": measure.slots[slot],
        "by": float(reading.missed.flat[worst]),
    }


def summarize_rules(dataset: Dataset, table: pl.DataFrame) -> list[dict[str, Any]]:
    """The rules that cost something first, the dearest at the top."""
    found = []
    for measure in dataset.measures:
        rows = table.filter(pl.col("rule") == measure.name)
        priced = rows.filter(pl.col("shadow_price").abs() > 0).sort(
            pl.col("shadow_price").abs(), descending=True, maintain_order=True
        )
        rule = measure.rule
        entry = {
            "rule": measure.name,
            "kind": "report only" if rule.report_only else "soft" if rule.penalty else "hard",
            "binding_rows": priced.height,
            "gain_if_loosened": 0.0,
            "sentence": f"`{measure.name}` costs nothing here.",
        }
        if priced.height:
            entry |= _price_sentence(measure, priced, dataset.layout.sign)
        found.append(entry)
    return sorted(found, key=lambda entry: -entry["gain_if_loosened"])


def _price_sentence(measure: Measure, priced: pl.DataFrame, sign: float) -> dict[str, Any]:
    """Prices of different rules come in different units, so rank by a 1% loosening."""
    top = priced.row(0, named=True)
    gain = 0.01 * float((priced["shadow_price"] * priced["value"]).abs().sum())
    what = words.subject(measure, measure.slots.index(top["action"]))
    columns = " / ".join(measure.segments.labels.columns)
    where = f" in {columns} {top['segment']}" if columns else ""
    small = measure.rule.average or getattr(measure.rule, "over", None) is not None
    step = 0.01 if small else 1.0
    if isinstance(measure, SimilarityMeasure):
        move = f"widening the gap on {what}{where} against {top['versus']}"
    else:
        raising = top["shadow_price"] * sign > 0
        move = f"{'raising the max' if raising else 'lowering the min'} on {what}{where}"
    verb = "earn" if sign > 0 else "save"
    worth = f"{move} by {step:g} would {verb} {words.money(step * abs(top['shadow_price']))}"
    sentence = f"`{measure.name}` binds{words.scope(measure)}: {worth}."
    if priced.height > 1:
        sentence = (
            f"`{measure.name}` binds in {priced.height:,} places{words.scope(measure)}; loosening "
            f"them all by 1% would {verb} about {words.money(gain)}. Dearest: {worth}."
        )
    return {"gain_if_loosened": gain, "sentence": sentence}


def summarize_clashes(clashes: list[Clash]) -> list[dict[str, Any]]:
    return [asdict(clash) for clash in clashes]
