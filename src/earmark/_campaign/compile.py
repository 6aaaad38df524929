"""From measures to the problem's totals and rows, and from row prices back to the user's units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from earmark._base import limits
from earmark._campaign.dataset import Dataset
from earmark._campaign.measures import Measure, PairList, SimilarityMeasure, VolumeMeasure
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Problem
from earmark._problem.rows import CAP, FEED, PLAIN, Rows

_LISTED_UP_TO = 6  # segments; below this a chain saves no rows


class _Block(NamedTuple):
    """Rows `left * sum[one] + right * sum[other] <= limit` on totals in the user's units."""

    one: Array
    left: Array
    other: Array
    right: Array
    limit: Array
    item: Array  # what the row is about, as `VolumePrices` and `PairPrices` number it
    role: Any = PLAIN
    chain: Any = -1
    unit: Any = None  # the user's units per unit of the scaled row; by default its larger term


class VolumePrices(NamedTuple):
    """Segments x slots: profit per unit by which the bound is loosened."""

    low: Array
    high: Array


class PairPrices(NamedTuple):
    pairs: PairList
    price: Array  # profit per unit of gap


Prices = dict[str, VolumePrices | PairPrices]


@dataclass(frozen=True)
class Compiled:
    dataset: Dataset
    customers: Problem  # on single customers
    problem: Problem  # on the units that choose: the same, or groups
    rule: Array  # rows: the measure that each comes from
    item: Array
    unit: Array
    listed: dict[int, PairList]  # by measure: its pairs, if they were written out

    def prices(self, prices: Array, gain: float) -> Prices:
        rows, found = self.problem.rows, dict[str, VolumePrices | PairPrices]()
        feed, cap, flow = rows.flows(prices)
        for k, measure in enumerate(self.dataset.measures):
            slots = len(measure.slots)
            own = np.flatnonzero((self.rule == k) & (rows.role == PLAIN) & (prices > 0))
            price: Array = prices[own] / self.unit[own] / gain
            if isinstance(measure, VolumeMeasure):
                sides = np.bincount(self.item[own], price, 2 * measure.low.size)
                found[measure.name] = VolumePrices(*sides.reshape(2, -1, slots))
            elif k in self.listed:
                pairs = PairList(*(field[self.item[own]] for field in self.listed[k]))
                found[measure.name] = PairPrices(pairs, price)
            else:
                ours = (self.rule[cap] == k) & (self.item[feed] != self.item[cap])
                (a, slot), b = (
                    np.divmod(self.item[feed[ours]], slots),
                    self.item[cap[ours]] // slots,
                )
                keys, same = np.unique(np.c_[a, b, slot], axis=0, return_inverse=True)
                price = np.bincount(same, flow[ours] / self.unit[cap[ours]] / gain, len(keys))
                found[measure.name] = PairPrices(measure.pairs(*keys.T), price)
        return found

    def for_customers(self, policy: Spread[Array]) -> Spread[Array]:
        groups = self.dataset.groups
        return groups.to_customers(policy, self.dataset.shards) if groups else policy


def compile_problem(dataset: Dataset, gain: float | None = None) -> Compiled:
    totals = _Totals(dataset)
    blocks, rule, listed = [_no_rows()], [-1], {}
    for k, measure in enumerate(dataset.measures):
        if measure.rule.report_only:
            continue
        index = totals.register(measure, measure.weights)
        if isinstance(measure, VolumeMeasure):
            own = list(_volume_rows(measure, index, totals))
        elif (pairs := _pairs_to_list(measure, dataset)) is not None:
            listed[k], own = pairs, [_pair_rows(measure, index, pairs)]
        else:
            own = list(_chain_rows(measure, index, dataset))
        blocks += own
        rule += [k] * len(own)

    grain, size = np.concatenate(totals.grain), np.concatenate(totals.size)
    chains = np.cumsum([0] + [np.max(block.chain, initial=-1) + 1 for block in blocks])
    for n, block in enumerate(blocks):
        left, right = block.left * grain[block.one], block.right * grain[block.other]
        unit = np.maximum(np.abs(left), np.abs(right)) if block.unit is None else block.unit
        chain = np.where(block.chain < 0, -1, block.chain + chains[n])
        block = block._replace(left=left / unit, right=right / unit, unit=unit, chain=chain)
        blocks[n] = _Block(*np.broadcast_arrays(*block))
    joined = _Block(*(np.concatenate(field) for field in zip(*blocks, strict=True)))
    of_row = np.repeat(rule, [len(block.one) for block in blocks])

    count, scale = len(of_row), dataset.scale
    terms = (np.tile(np.arange(count), 2), np.r_[joined.one, joined.other])
    matrix = sparse.csr_array((np.r_[joined.left, joined.right], terms), (count, len(grain)))
    matrix.eliminate_zeros()
    penalty = np.array([measure.rule.penalty or np.inf for measure in dataset.measures])[of_row]
    rows = Rows(
        matrix=matrix,
        limit=joined.limit / joined.unit,
        penalty=penalty * joined.unit / scale,
        role=joined.role.astype(np.int8),
        chain=joined.chain.astype(np.int64),
        mass=np.maximum(abs(matrix) @ size, 1.0),
    )
    home, home_size = _homes(dataset)
    customers = Problem(
        shards=dataset.shards,
        shape=dataset.shape,
        ledger=sparse.hstack(totals.columns, format="csr"),
        rows=rows,
        gain=1.0 / scale if gain is None else gain,
        whole=np.concatenate(totals.whole),
        home=home,
        home_size=home_size,
        customers=dataset.customers,
        units=dataset.customers,
    )
    problem = _on_groups(customers, dataset) if dataset.groups else customers
    return Compiled(dataset, customers, problem, of_row, joined.item, joined.unit, listed)


class _Totals:
    """The distinct sums that rules read, each in units of one typical customer's amount."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.count = dataset, 0
        self.known: dict[tuple[bytes, bytes], int] = {}
        self.columns = [sparse.csr_array((int(np.prod(dataset.shape)), 0))]
        self.grain, self.size, self.whole = [np.empty(0)], [np.empty(0)], [np.empty(0, bool)]

    def register(self, measure: Measure, weights: Array) -> Array:
        """Segments x slots: the number of each total."""
        segments, grain = measure.segments, self.dataset.grain(measure, weights)
        cell, starts = np.flatnonzero(segments.of_cell >= 0), []
        segment, cut = segments.of_cell[cell], segments.of_cell.tobytes()
        for slot, own in enumerate(weights):
            if (key := (cut, own.tobytes())) not in self.known:
                self.known[key] = self.count
                self.count += len(segments)
                place = np.flatnonzero(own)
                index = ((cell[:, None] * own.size + place).ravel(), np.repeat(segment, len(place)))
                data = (own.ravel()[place] / grain[segment, slot, None]).ravel()
                shape = (self.columns[0].shape[0], len(segments))
                self.columns.append(sparse.csr_array((data, index), shape))
                self.grain.append(grain[:, slot])
                self.size.append(segments.size)
                in_grains = own.ravel()[place] / grain[:, slot, None]
                whole = np.all(np.abs(in_grains - np.round(in_grains)) < 1e-12, axis=1)
                self.whole.append(whole & (not own[1:].any()))
            starts.append(self.known[key])
        return np.arange(len(segments))[:, None] + starts


def _no_rows() -> _Block:
    none = np.empty(0, int)
    return _Block(none, 1.0 * none, none, 1.0 * none, 1.0 * none, none)


def _volume_rows(measure: VolumeMeasure, index: Array, totals: _Totals) -> Iterator[_Block]:
    over = None if measure.over is None else totals.register(measure, measure.over)
    for side, (sign, bounds) in enumerate([(-1.0, measure.low), (1.0, measure.high)]):
        s, k = np.nonzero(np.isfinite(bounds))
        item = side * bounds.size + s * bounds.shape[1] + k
        left, bound, zero = sign / measure.divisor[s], sign * bounds[s, k], np.zeros(len(s))
        if over is None:
            yield _Block(index[s, k], left, index[s, k], zero, bound, item)
        else:
            yield _Block(index[s, k], left, over[s, k], -bound, zero, item)


def _pairs_to_list(measure: SimilarityMeasure, dataset: Dataset) -> PairList | None:
    """Every pair, unless chains can stand for them."""
    if measure.listed is not None:
        return measure.listed
    sizes = np.bincount(measure.family)
    chains_do = measure.levels_suffice(dataset.never_negative(measure)) and not measure.rule.penalty
    if chains_do and sizes.max() > _LISTED_UP_TO:
        return None
    slots = len(measure.slots)
    count = int(sizes @ (sizes - 1)) * slots // (2 if measure.ascending else 1)
    limits.require(
        count,
        limits.LISTED_PAIRS,
        f"rule {measure.name!r} has too many pairs",
        "a rule with a `penalty`, or with `ratio_within` on negative values or above `ratio`, "
        "lists every pair; use coarser segments",
    )
    later = np.cumsum(sizes)[measure.family] - np.arange(len(measure.family)) - 1
    a = np.repeat(np.arange(len(later)), later)
    b = a + 1 + np.arange(len(a)) - np.repeat(np.cumsum(later) - later, later)
    if not measure.ascending:
        a, b = np.r_[a, b], np.r_[b, a]
    return measure.pairs(
        np.repeat(a, slots), np.repeat(b, slots), np.tile(np.arange(slots), len(a))
    )


def _pair_rows(measure: SimilarityMeasure, index: Array, pairs: PairList) -> _Block:
    a, b, slot, ratio, gap = pairs
    left, right = 1.0 / measure.divisor[a], -ratio / measure.divisor[b]
    return _Block(index[a, slot], left, index[b, slot], right, gap, np.arange(len(a)))


def _chain_rows(measure: SimilarityMeasure, index: Array, dataset: Dataset) -> Iterator[_Block]:
    never_negative, slots = dataset.never_negative(measure), len(measure.slots)
    units = np.median(dataset.grain(measure) / measure.divisor[:, None], axis=0)
    for slot in range(slots):
        gap = measure.gap[slot]
        for code, ratio in measure.levels(slot):
            member = np.flatnonzero(np.bincount(code)[code] > 1)
            segment, role = np.r_[member, member], np.repeat([FEED, CAP], len(member))
            # "Feeds, then caps" also compares a segment with itself, which must do no harm.
            harmless = gap >= 0 and (ratio == 1 or (ratio > 1 and never_negative))
            if measure.ascending:
                orders = [(-role, segment)]
            else:
                orders = [(segment, role)] if harmless else [(-role, segment), (-role, -segment)]
            for keys in orders:
                order = np.lexsort((*keys, code[segment]))
                order = order[_has_partner(role[order], code[segment[order]])]
                s, is_cap = segment[order], role[order] == CAP
                left = np.where(is_cap, -ratio, 1.0) / measure.divisor[s]
                terms = (index[s, slot], left, index[s, slot], 0 * left, is_cap * gap)
                yield _Block(*terms, s * slots + slot, role[order], code[s], units[slot])


def _has_partner(role: Array, chain: Array) -> Array:
    """All but a chain's opening cap and closing feed."""
    opens, closes = np.diff(chain, prepend=-1) != 0, np.diff(chain, append=-1) != 0
    return ~((opens & (role == CAP)) | (closes & (role == FEED)))


def _homes(dataset: Dataset) -> tuple[Array, Array]:
    cells = dataset.shape[0]
    home, size, count = np.zeros(cells, int), np.full(cells, float(dataset.customers)), 1
    for measure in dataset.measures:
        segments = measure.segments
        own = np.where(segments.of_cell >= 0, segments.size[segments.of_cell], np.inf)
        smaller = (own < size) & (not measure.rule.report_only)
        home[smaller], size[smaller] = count + segments.of_cell[smaller], own[smaller]
        count += len(segments)
    _, first, home = np.unique(home, return_index=True, return_inverse=True)
    return home, size[first]


def _on_groups(problem: Problem, dataset: Dataset) -> Problem:
    """A group's count varies by option, so every channel moves up by one."""
    assert dataset.groups is not None
    cells, channels, options = problem.shape
    terms = problem.ledger.tocoo()
    row = terms.row + (terms.row // (channels * options) + 1) * options
    shape = (cells * (channels + 1) * options, terms.shape[1])
    return replace(
        problem,
        shards=Spread(dataset.shards.engine.local, dataset.groups.shards),
        shape=(cells, channels + 1, options),
        ledger=sparse.csr_array((terms.data, (row, terms.col)), shape),
        units=len(dataset.groups.least),
    )
