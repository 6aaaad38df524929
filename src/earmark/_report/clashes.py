"""An explanation of infeasibility, as sentences and as changes that a program can apply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from earmark._base.errors import some
from earmark._campaign.compile import PairPrices, VolumePrices
from earmark._campaign.dataset import Dataset
from earmark._campaign.measures import Measure, SimilarityMeasure, VolumeMeasure
from earmark._jobs.clashes import Explanation
from earmark._problem.arrays import Array
from earmark._report import words
from earmark._verify.audit import Reading

_MOST_CLAUSES = 3


@dataclass(frozen=True)
class Change:
    """Move one bound from `current` to `needed`, which is None if no value would do."""

    rule: str
    key: str  # "min", "max" or "gap"
    segment: dict[str, str]  # column to label; empty where the bound is one for the whole rule
    action: str | None
    current: float
    needed: float | None


@dataclass(frozen=True)
class Clash:
    """Rules that cannot all hold, though they can without any one of them."""

    rules: list[str]
    reason: str
    remedy: list[str]
    changes: list[Change]


def describe(dataset: Dataset, explanation: Explanation) -> list[Clash]:
    if dataset.stuck:
        reason = dataset.stuck[0].upper() + dataset.stuck[1:] + "."
        return [Clash([], reason, ["Lower `min_actions`, or fill in the blank scores."], [])]
    clashes = []
    for rules in explanation.clashes:
        measures = [dataset.measures[k] for k in rules]
        demands = [_demand(m, explanation.prices.get(m.name)) for m in measures]
        if len(demands) == 1:
            reason = f"{demands[0]}, and no list can do that with these customers."
        else:
            reason = f"{'; '.join(demands[:-1])}, but {demands[-1]}."
        remedy, changes = [], []
        for k in rules if explanation.nearest else []:
            for sentence, own in _mend(explanation.nearest.readings[k]):  # type: ignore[union-attr]
                remedy.append(sentence)
                changes += own
        clashes.append(Clash([m.name for m in measures], reason, remedy, changes))
    return clashes


def _demand(measure: Measure, prices: VolumePrices | PairPrices | None) -> str:
    clauses = []
    if isinstance(measure, VolumeMeasure) and isinstance(prices, VolumePrices):
        for key, verb, bounds, price in (
            ("max", "allows at most", measure.high, prices.high),
            ("min", "needs at least", measure.low, prices.low),
        ):
            by_place: dict[str, dict[int, str]] = {}
            for slot in np.flatnonzero(price.any(axis=0)).tolist():
                segments = np.flatnonzero(price[:, slot]).tolist()
                amount = _span(measure, bounds[:, slot], segments, key, slot)
                where = words.places(measure.segments, segments)
                by_place.setdefault(where, {})[slot] = f"{amount} {words.subject(measure, slot)}"
            for where, amounts in by_place.items():
                weight = price[:, list(amounts)].sum()
                clauses.append((weight, f"{verb} {some(amounts.values())}{where}"))
    elif isinstance(measure, SimilarityMeasure) and isinstance(prices, PairPrices):
        for slot in np.unique(prices.pairs.slot):
            own = np.flatnonzero(prices.pairs.slot == slot)
            a, b, _, ratio, gap = (field[own[prices.price[own].argmax()]] for field in prices.pairs)
            limit = "" if ratio == 1 else f"{words.number(ratio)} times "
            limit += f"that{words.places(measure.segments, [int(b)])}"
            limit += f" {'plus' if gap > 0 else 'minus'} {words.number(abs(gap))}" if gap else ""
            more = f" (and {words.counted(len(own) - 1, 'more pair')})" if len(own) > 1 else ""
            what = words.subject(measure, slot) + words.places(measure.segments, [int(a)])
            clauses.append((prices.price[own].sum(), f"holds {what} to at most {limit}{more}"))
    chosen = [text for _, text in sorted(clauses, reverse=True)[:_MOST_CLAUSES]]
    more = ", among other bounds" if len(clauses) > _MOST_CLAUSES else ""
    return f"`{measure.name}` {' and '.join(chosen) or 'must hold'}{more}{words.scope(measure)}"


def _span(measure: VolumeMeasure, values: Array, segments: list[int], key: str, slot: int) -> str:
    given = [words.level(measure, values[s], s, key, slot) for s in segments]
    given.sort(key=lambda text: float(text.rstrip("%").replace(",", "")))
    return given[0] if given[0] == given[-1] else f"{given[0]} to {given[-1]}"


def _mend(reading: Reading) -> Iterator[tuple[str, list[Change]]]:
    """For each bound that the nearest policy breaks: a sentence, and the changes behind it."""
    measure = reading.measure
    for slot in range(len(measure.slots)):
        if isinstance(measure, SimilarityMeasure):
            yield from _mend_gap(measure, reading, slot)
        else:
            yield from _mend_bound(measure, reading, slot, "max")
            yield from _mend_bound(measure, reading, slot, "min")


def _mend_gap(
    measure: SimilarityMeasure, reading: Reading, slot: int
) -> Iterator[tuple[str, list[Change]]]:
    assert reading.pairs is not None
    broken = reading.broken & (reading.pairs.slot == slot)
    if broken.any():
        gap = float(measure.gap[slot])
        needed = _outward(gap + float(reading.missed[broken].max()), 1)
        move = f"from {words.number(gap)} to {words.number(needed, 6)}"
        if measure.listed is not None:
            move = f"by {words.number(needed - gap, 6)} for every listed pair"
        change = Change(measure.name, "gap", {}, measure.slots[slot], gap, needed)
        yield (
            f"Raise the gap of `{measure.name}` for {words.subject(measure, slot)} {move}.",
            [change],
        )


def _mend_bound(
    measure: VolumeMeasure, reading: Reading, slot: int, key: str
) -> Iterator[tuple[str, list[Change]]]:
    way, bounds = (1, measure.high[:, slot]) if key == "max" else (-1, measure.low[:, slot])
    values, labels = reading.values[:, slot], measure.segments.labels
    beyond = reading.broken[:, slot] & np.isfinite(bounds) & ~(way * values <= way * bounds)
    if not (segments := np.flatnonzero(beyond).tolist()):
        return
    unit = (
        measure.segments.size / measure.divisor
        if words.is_share(measure, key, slot)
        else np.ones(len(values))
    )
    needed = unit * np.array([_outward(value, way) for value in values / unit])
    changes = []
    for s in segments:
        segment = labels.row(s, named=True) if labels.width else {}
        new = None if np.isnan(needed[s]) else float(needed[s])
        changes.append(
            Change(measure.name, key, segment, measure.slots[slot], float(bounds[s]), new)
        )
    where = words.places(measure.segments, segments)
    if np.isnan(needed[segments]).any():
        yield f"Drop the {key} of `{measure.name}`{where}: its denominator is 0.", changes
        return
    old, to = (_span(measure, side, segments, key, slot) for side in (bounds, needed))
    what = f"the {key} of `{measure.name}` for {words.subject(measure, slot)}{where}"
    yield f"{'Raise' if way > 0 else 'Lower'} {what} from {old} to {to}.", changes


def _outward(value: float, way: int) -> float:
    """Five significant digits, rounded so that the policy found keeps the new bound."""
    if not math.isfinite(value) or abs(value) < 1e-12:
        return value if math.isnan(value) else 0.0
    places = 4 - math.floor(math.log10(abs(value)))
    return round(way * math.ceil(way * value * 10.0**places - 1e-7) / 10.0**places, places)
