"""The verifier: rechecks a policy, a bound or a certificate against the customers' own numbers.

It works in the user's units, from the rules as the user wrote them. It shares no kernel, scaling
or row with the solvers, so a fault there shows here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._campaign.compile import PairPrices, Prices, VolumePrices
from earmark._campaign.dataset import Dataset
from earmark._campaign.measures import Measure, PairList, SimilarityMeasure, VolumeMeasure
from earmark._engine.spread import Spread, add_up
from earmark._problem.arrays import Array, Shard
from earmark._rules.pairs import excess, tightest

_BLOCK = 2**14  # customers at a time, so that NumPy's temporaries stay in the cache


@dataclass(frozen=True)
class Reading:
    """One rule under one policy. `missed` is by segment and slot, or else by pair."""

    measure: Measure
    values: Array  # segments x slots
    missed: Array
    size: Array  # the scale of each row: its bound or value, and at least one customer's amount
    one: Array  # what one customer adds
    fine: float
    pairs: PairList | None = None
    denominator: Array | None = None

    @property
    def hard(self) -> bool:
        return not (self.measure.rule.penalty or self.measure.rule.report_only)

    @property
    def broken(self) -> Array:
        """Missed by more than floating point accounts for."""
        return self.missed > 1e-9 * self.one + 1e-12 * self.size

    @property
    def violation(self) -> float:
        return float(np.max(self.missed / self.size, initial=0.0, where=self.broken))


@dataclass(frozen=True)
class Audit:
    profit: float  # a cost counts as a negative profit
    by_cell: Array
    reached: float  # customers who get something
    readings: list[Reading]
    choice_violation: float  # of eligibility, min_actions, max_actions and 0 <= x <= 1

    @property
    def fine(self) -> float:
        return sum(reading.fine for reading in self.readings)

    @property
    def value(self) -> float:
        return self.profit - self.fine

    @property
    def max_violation(self) -> float:
        return max([self.choice_violation, *(r.violation for r in self.readings if r.hard)])


class _Tally(NamedTuple):
    profit: float
    by_cell: Array
    reached: float
    violations: list[float]


def audit(dataset: Dataset, policy: Spread[Array]) -> Audit:
    tally = dataset.shards.total(_tally, policy, dataset.shape)
    readings = [
        _read_volume(measure, tally.by_cell, dataset)
        if isinstance(measure, VolumeMeasure)
        else _read_similarity(measure, tally.by_cell, dataset)
        for measure in dataset.measures
    ]
    worst = float(np.nan_to_num(np.max(tally.violations), nan=np.inf))
    return Audit(tally.profit, tally.by_cell, tally.reached, readings, worst * (worst > 1e-12))


def _tally(shard: Shard, policy: Array, shape: tuple[int, int, int]) -> _Tally:
    cells, channels, options = shape
    by_cell, profit, reached, violations = np.zeros(shape), 0.0, 0.0, []
    for rows in _blocks(shard, cells):
        x = np.ascontiguousarray(policy[rows].T, float)
        eligible = -np.inf < shard.profit[rows].T
        count, cell = x.sum(axis=0), shard.cell[rows].astype(np.intp)
        outside = np.maximum(count - shard.most[rows], shard.least[rows] - count).max()
        barred = 0.0 if eligible.all() else np.abs(x[~eligible]).max()
        violations += [outside, -x.min(), x.max() - 1.0, barred, 0.0]
        profit += float(np.einsum("ji,ji->", x, np.where(eligible, shard.profit[rows].T, 0.0)))
        reached += float(np.minimum(count, 1.0).sum())
        for j in range(options):
            by_cell[:, 0, j] += np.bincount(cell, x[j], cells)
            for q in range(1, channels):
                by_cell[:, q, j] += np.bincount(cell, x[j] * shard.amounts[rows, q - 1, j], cells)
    return _Tally(profit, by_cell, reached, [float(np.max(violations))])


def _blocks(shard: Shard, bins: int) -> list[slice]:
    size = max(_BLOCK, 4 * bins)
    return [slice(start, start + size) for start in range(0, shard.units, size)]


def _read_volume(measure: VolumeMeasure, by_cell: Array, dataset: Dataset) -> Reading:
    divisor = measure.divisor[:, None]
    values = sums = measure.sums(by_cell) / divisor
    one = dataset.grain(measure) / divisor
    low, high, denominator = measure.low, measure.high, None
    if measure.over is not None:
        denominator = measure.sums(by_cell, measure.over)
        values = np.divide(sums, denominator, np.full(sums.shape, np.nan), where=denominator > 0)
        low, high = (
            np.multiply(bound, denominator, bound.copy(), where=np.isfinite(bound))
            for bound in (low, high)
        )
    missed = np.maximum(np.maximum(low - sums, sums - high), 0.0)
    size = np.maximum(
        np.maximum(np.abs(sums), np.abs(np.clip(sums, low, np.maximum(low, high)))), one
    )
    fine = (measure.rule.penalty or 0.0) * float(missed.sum())
    return Reading(measure, values, missed, size, one, fine, denominator=denominator)


def _read_similarity(measure: SimilarityMeasure, by_cell: Array, dataset: Dataset) -> Reading:
    values = measure.sums(by_cell) / measure.divisor[:, None]
    grain = dataset.grain(measure) / measure.divisor[:, None]
    pairs, total = tightest(measure, values)
    a, b = (pairs.a, pairs.slot), (pairs.b, pairs.slot)
    one = np.maximum(grain[a], pairs.ratio * grain[b])
    size = np.max(
        [np.abs(values[a]), pairs.ratio * np.abs(values[b]), np.abs(pairs.gap), one], axis=0
    )
    missed = np.maximum(excess(pairs, values), 0.0)
    return Reading(measure, values, missed, size, one, (measure.rule.penalty or 0.0) * total, pairs)


class _Best(NamedTuple):
    value: float
    magnitude: float


def proven_bound(dataset: Dataset, prices: Prices) -> float:
    """Weak duality: charge each rule at its price, and let every customer choose freely."""
    return _dual_value(dataset, prices, with_profit=True).value


def proven_infeasible(dataset: Dataset, ray: Prices) -> bool:
    """Whether even the kindest policy breaks the sum of the hard rules, weighted by `ray`."""
    best = _dual_value(dataset, ray, with_profit=False)
    return best.value < -1e-12 * best.magnitude


def _dual_value(dataset: Dataset, prices: Prices, with_profit: bool) -> _Best:
    table, constants = np.zeros(dataset.shape), [np.zeros(1)]
    for measure in dataset.measures:
        rule, found = measure.rule, prices.get(measure.name)
        if found is None or rule.report_only or (rule.penalty and not with_profit):
            continue
        charges: list[tuple[Array, Array]] = []
        if isinstance(measure, VolumeMeasure):
            assert isinstance(found, VolumePrices)
            low, high = (np.clip(side, 0.0, rule.penalty) for side in found)
            at_bounds = high * np.where(high > 0, measure.high, 0) - low * np.where(
                low > 0, measure.low, 0
            )
            charges.append(((high - low) / measure.divisor[:, None], measure.weights))
            if measure.over is None:
                constants.append(at_bounds.ravel())
            else:
                charges.append((-at_bounds, measure.over))
        else:
            assert isinstance(found, PairPrices)
            pairs, price = found.pairs, np.clip(found.price, 0.0, rule.penalty)
            by_value = np.zeros((len(measure.segments), len(measure.slots)))
            np.add.at(by_value, (pairs.a, pairs.slot), price)
            np.add.at(by_value, (pairs.b, pairs.slot), -price * pairs.ratio)
            charges.append((by_value / measure.divisor[:, None], measure.weights))
            constants.append(price * pairs.gap)
        segment = measure.segments.of_cell
        for charge, weights in charges:
            table[segment >= 0] += np.einsum("sk,kqj->sqj", charge, weights)[segment[segment >= 0]]

    if groups := dataset.groups:
        net = np.zeros(groups.allowed.shape)
        for group, sums in dataset.shards.map(
            _group_values, groups.of_customer, table, with_profit
        ):
            net[group] += sums
        best = _best_choices(np.where(groups.allowed, net, -np.inf).T, groups.least, groups.most)
    else:
        best = dataset.shards.total(_customer_values, table, with_profit)
    constant = np.concatenate(constants)
    return _Best(best.value + float(constant.sum()), best.magnitude + float(np.abs(constant).sum()))


def _net_values(shard: Shard, rows: slice, table: Array, with_profit: bool) -> Array:
    """Customers x options; -inf where not eligible."""
    profit, charges = shard.profit[rows], table.take(shard.cell[rows], axis=0)
    net = (profit if with_profit else np.where(profit > -np.inf, 0.0, profit)) - charges[:, 0]
    for q in range(shard.amounts.shape[1]):
        net -= shard.amounts[rows, q] * charges[:, q + 1]
    return net


def _customer_values(shard: Shard, table: Array, with_profit: bool) -> _Best:
    blocks = [
        _best_choices(
            _net_values(shard, rows, table, with_profit).T, shard.least[rows], shard.most[rows]
        )
        for rows in _blocks(shard, 0)
    ]
    return add_up(blocks)


def _group_values(
    shard: Shard, group: Array, table: Array, with_profit: bool
) -> tuple[Array, Array]:
    net = _net_values(shard, slice(None), table, with_profit)
    groups, member_of = np.unique(group, return_inverse=True)
    sums = [np.bincount(member_of, np.where(column > -np.inf, column, 0.0)) for column in net.T]
    return groups, np.column_stack(sums)


def _best_choices(net: Array, least: Array, most: Array) -> _Best:
    """From options x units: take the `least` best, then the profitable ones up to `most`."""
    net = np.ascontiguousarray(net)
    ranked = net.max(axis=0, keepdims=True) if most.max() <= 1 else -np.sort(-net, axis=0)
    place = np.arange(len(ranked))[:, None]
    taken = np.where((place < least) | ((place < most) & (ranked > 0)), ranked, 0.0)
    return _Best(float(taken.sum()), float(np.abs(taken).sum()))
