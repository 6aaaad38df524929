"""`rules.csv`: each rule's use against its limits, and what it costs."""

from typing import Any

import numpy as np
import polars as pl

from earmark._campaign.compile import PairPrices, Prices, VolumePrices
from earmark._campaign.measures import Measure, PairList, SimilarityMeasure, VolumeMeasure
from earmark._problem.arrays import Array
from earmark._verify.audit import Audit, Reading

_TEXT = ("rule", "segment", "action")
_NUMBERS = ("value", "min", "max", "slack", "shadow_price")
SCHEMA = pl.Schema(
    dict.fromkeys(_TEXT, pl.String)
    | dict.fromkeys(_NUMBERS, pl.Float64)
    | {"versus": pl.String, "assigned": pl.Float64, "assigned_missed": pl.Float64}
)


def rules_table(policy: Audit, assigned: Audit, prices: Prices, sign: float) -> pl.DataFrame:
    frames = [pl.DataFrame(schema=SCHEMA)]
    for reading, whole in zip(policy.readings, assigned.readings, strict=True):
        measure, found = reading.measure, prices.get(reading.measure.name)
        if isinstance(measure, VolumeMeasure):
            columns = _volume(
                measure, reading, whole, found if isinstance(found, VolumePrices) else None
            )
        else:
            columns = _similarity(
                measure, reading, whole, found if isinstance(found, PairPrices) else None
            )
        columns["shadow_price"] = sign * columns["shadow_price"] + 0.0
        frame = pl.DataFrame(columns).with_columns(rule=pl.lit(measure.name))
        frames.append(frame.select(SCHEMA.names()).cast(SCHEMA))
    numbers = pl.col(pl.Float64)
    return pl.concat(frames).with_columns(pl.when(numbers.is_finite()).then(numbers))


def _labels(measure: Measure, segment: Array) -> pl.Series:
    labels = measure.segments.labels
    joined = (
        labels.select(pl.concat_str(pl.all(), separator=" / ")).to_series()
        if labels.width
        else pl.Series(["all"])
    )
    return joined.gather(segment)


def _actions(measure: Measure, slot: Array) -> pl.Series:
    return pl.Series(measure.slots, dtype=pl.String).gather(slot)


def _volume(
    measure: VolumeMeasure, reading: Reading, whole: Reading, prices: VolumePrices | None
) -> dict[str, Any]:
    segment, slot = np.indices(measure.low.shape).reshape(2, -1)
    values = reading.values
    price = np.zeros(values.shape) if prices is None else prices.high - prices.low
    if reading.denominator is not None:  # one more unit of a ratio is worth its denominator
        price = price * reading.denominator
    slack = np.minimum(measure.high - values, values - measure.low)
    return {
        "segment": _labels(measure, segment),
        "action": _actions(measure, slot),
        "value": values.ravel(),
        "min": measure.low.ravel(),
        "max": measure.high.ravel(),
        "slack": np.where(np.abs(slack) <= 1e-11 * np.abs(values), 0.0, slack).ravel(),
        "shadow_price": price.ravel(),
        "versus": None,
        "assigned": whole.values.ravel(),
        "assigned_missed": (whole.missed * whole.broken).ravel(),
    }


def _similarity(
    measure: SimilarityMeasure, reading: Reading, whole: Reading, prices: PairPrices | None
) -> dict[str, Any]:
    """The pairs with a price, and each segment's tightest pair where it binds or breaks."""
    assert reading.pairs is not None and whole.pairs is not None
    binding = (
        _limit(reading.pairs, reading.values) - _own(reading.pairs, reading.values)
        <= 1e-7 * reading.size
    )
    groups = [_take(reading.pairs, binding), _take(whole.pairs, whole.broken)]
    groups += [] if prices is None else [prices.pairs]
    pairs = PairList(*(np.concatenate(field) for field in zip(*groups, strict=True)))
    price: Array = np.zeros(len(pairs.a))
    if prices is not None:
        price[len(price) - len(prices.price) :] = prices.price
    keys = np.c_[pairs.slot, pairs.a, pairs.b, pairs.ratio, pairs.gap]
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    pairs, price = _take(pairs, first), np.bincount(same, price, len(first))
    value, limit = _own(pairs, reading.values), _limit(pairs, reading.values)
    assigned = _own(pairs, whole.values)
    missed = assigned - _limit(pairs, whole.values)
    return {
        "segment": _labels(measure, pairs.a),
        "action": _actions(measure, pairs.slot),
        "value": value,
        "min": None,
        "max": limit,
        "slack": np.where(np.abs(limit - value) <= 1e-11 * np.abs(value), 0.0, limit - value),
        "shadow_price": price,
        "versus": _labels(measure, pairs.b),
        "assigned": assigned,
        "assigned_missed": np.where(missed > 1e-12 * np.abs(assigned), missed, 0.0),
    }


def _take(pairs: PairList, index: Array) -> PairList:
    return PairList(*(field[index] for field in pairs))


def _own(pairs: PairList, values: Array) -> Array:
    return values[pairs.a, pairs.slot]


def _limit(pairs: PairList, values: Array) -> Array:
    return pairs.ratio * values[pairs.b, pairs.slot] + pairs.gap
