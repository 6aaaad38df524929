"""A sweep in which close calls are shared between choices, so totals respond smoothly to prices.

Each unit maximizes `value . x + blur/2 * sum(x (1 - x))`, over its pairs or its near-best plans.
The bonus is zero at a whole choice, so only units within `blur` of a tie differ from the true
problem.
"""

from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Array
from earmark._base.hashing import add_at, entries_of, sparse_sums
from earmark._base.jit import kernel, step
from earmark._engine.spread import Spread
from earmark._problem import choice
from earmark._problem.plan_search import MOST_PLANS, Search, best_plans, new_search
from earmark._problem.plans import Plans
from earmark._problem.problem import Problem
from earmark._problem.shard import Pricing, Shard
from earmark._problem.sweep import Sums, best_choices
from earmark._solvers.screening import drift, screening_pays, unsettled

_REACH = 6  # in blurs: how far around a tie units are kept
_MOST_TERMS = 96  # of one close call, for their cross terms to be kept


class Blurred(NamedTuple):
    by_place: Array
    value: float  # the sum of the blurred choices' values
    bonus: float
    close: float  # how many units are shared
    diagonal: Array  # of the slope, -d(by_place) / d(table)
    above: list[tuple[Array, Array, Array]]  # its entries above the diagonal, shard by shard


class _Subset(NamedTuple):
    shard: Shard
    plans: Plans | None
    weight: Array  # by home: how many units each one here stands for
    rest: Sums  # of the units that are left out because they are settled


class Sweeper:
    """Sweeps as few units as a blur needs: a sample while it is wide, then the close calls."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._subset: Spread[_Subset] | None = None
        self._stride, self._table, self._reach = 1, np.zeros(problem.places), np.zeros(1)
        self._close_per_blur = np.inf
        self._per_total = min(np.median(problem.home_size), np.median(problem.rows.total_mass))
        self._room = _slope_room(problem)

    def stride(self, blur: float) -> int:
        """Sample while a total's sampling error stays under the blur."""
        spare = 1.0 if self._problem.grouped else self._per_total / max(50, 2 / blur**2)
        return int(4 ** np.floor(np.log(max(spare, 1.0)) / np.log(4)))

    def __call__(self, pricing: Pricing, blur: float) -> Blurred:
        problem, stride, width = self._problem, self.stride(blur), blur * self._problem.width
        moved = drift(problem, pricing.table, self._table, surely=False)
        if stride > 1:
            if stride != self._stride:
                self._subset = problem.shards.keep(_sample, problem.plans, stride, len(width))
        elif self._stride > 1 or np.any(moved + width > self._reach):
            again = self._stride == 1 and self._subset is not None
            self._subset, self._table, self._reach = None, pricing.table, 0 * width
            few = _REACH * blur * self._close_per_blur < 0.4 * problem.units
            if few and screening_pays(problem):
                # A home whose prices have outrun its reach is likely to do so again.
                self._reach = np.maximum(_REACH * width, 2 * again * moved)
                self._subset = problem.shards.keep(
                    _close_calls, problem.plans, pricing, self._reach
                )
        self._stride = stride
        if self._subset is None:
            found = problem.shards.total(_sweep_all, problem.plans, pricing, width, self._room)
        else:
            found = self._subset.total(_sweep_subset, pricing, width, self._room)
        self._close_per_blur = found.close / blur
        return found


def _slope_room(problem: Problem) -> int:
    """How many cross terms a shard keeps. Close calls past that add to the diagonal alone."""
    books, possible = problem.books, 0
    for k, one in enumerate(books):
        for other in books[k:]:
            same = one.grid == other.grid and problem.units == problem.customers
            possible += one.cells * (1 if same else other.cells) * one.classes * other.classes
    by_cell = sum(book.cells * min(book.classes, 50) ** 2 for book in books) * len(books)
    return min(possible // (2 if len(books) == 1 else 1) + 1, max(by_cell, 100_000), 2_000_000)


def many_ties(problem: Problem, pricing: Pricing) -> bool:
    """Whether units' leads repeat exactly, leaving aside prices that a whole cell shares."""
    table = pricing.table.copy()
    for book in (book for book in problem.books if book.channel < 0):
        book.of(table)[:] = 0.0
    leads = np.concatenate(
        problem.shards.map(_some_leads, problem.plans, pricing._replace(table=table))
    )
    return len(np.unique(leads.round(5))) < len(leads) / 2


def _some_leads(shard: Shard, plans: Plans | None, pricing: Pricing) -> Array:
    units = np.arange(0, shard.units, max(shard.units // 1000, 1))
    lead = best_choices(shard.take(units), plans and plans.take(shard, units), pricing, 1.0).lead
    return lead[(lead < 1e9) & ((lead != 1.0) | (plans is None))]


def _sample(shard: Shard, plans: Plans | None, stride: int, homes: int) -> _Subset:
    """Every `stride`-th unit of each home."""
    home = shard.home[shard.first_member[:-1]] if len(shard.first_member) else shard.home
    units, seen = _every(home, stride, homes)
    weight = seen / np.maximum(-(-seen // stride), 1)
    return _Subset(
        shard.take(units), plans and plans.take(shard, units), weight, Sums(0.0, np.zeros(1))
    )


def _close_calls(shard: Shard, plans: Plans | None, pricing: Pricing, reach: Array) -> _Subset:
    units, rest = unsettled(shard, plans, np.empty(0), pricing, reach)
    return _Subset(shard.take(units), plans and plans.take(shard, units), np.ones(len(reach)), rest)


def _sweep_all(
    shard: Shard, plans: Plans | None, pricing: Pricing, blur: Array, room: int
) -> Blurred:
    return _sweep_subset(
        _Subset(shard, plans, np.ones(len(blur)), Sums(0.0, np.zeros(1))), pricing, blur, room
    )


def _sweep_subset(part: _Subset, pricing: Pricing, blur: Array, room: int) -> Blurred:
    shard, plans, weight, rest = part
    sums, diagonal = np.zeros((2, len(pricing.table)))
    room = min(room, 4 * len(shard.option) * len(shard.channel) ** 2) + _MOST_TERMS**2 // 2
    slope = _Slope(diagonal, *sparse_sums(room), np.array([room]))
    value, bonus, close = _sweep(
        shard, plans, new_search(shard, plans), pricing, blur, weight, sums, slope
    )
    value += pricing.gain * rest.profit - float(np.sum(pricing.table * rest.by_place))
    return Blurred(
        sums + rest.by_place, value, bonus, close, diagonal, [entries_of(slope.keys, slope.sums)]
    )


@kernel
def _every(home: Array, stride: int, homes: int) -> tuple[Array, Array]:
    seen, index = np.zeros(homes, np.int64), np.empty(len(home) + 1, np.int64)
    count = 0
    for i in range(len(home)):
        index[count] = i
        count += seen[home[i]] & (stride - 1) == 0
        seen[home[i]] += 1
    return index[:count], seen


class _Slope(NamedTuple):
    diagonal: Array
    keys: Array
    sums: Array
    room: Array  # how many more entries fit


class _Shared(NamedTuple):
    """The pairs of a close call that respond to prices, and their terms."""

    pair: Array
    plans: Array  # a bit for each plan that holds the pair
    owner: Array  # terms, like place and amount
    place: Array
    amount: Array


@kernel
def _sweep(
    shard: Shard,
    plans: Plans | None,
    search: Search | None,
    pricing: Pricing,
    blur: Array,
    weight: Array,
    sums: Array,
    slope: _Slope,
) -> tuple[float, float, float]:
    most = max(shard.widest, MOST_PLANS)
    value, point, x, share = np.empty(most), np.empty(most), np.empty(most), np.empty(most)
    owner, place = np.empty(_MOST_TERMS, np.int64), np.empty(_MOST_TERMS, np.int64)
    shared = _Shared(
        np.empty(most, np.int64), np.zeros(most, np.int64), owner, place, np.empty(_MOST_TERMS)
    )
    value_sum = bonus = close = 0.0
    for unit in range(choice.unit_count(shard)):
        home = np.uint32(shard.home[choice.head(shard, unit)])
        size, width = weight[home] * choice.members(shard, unit), blur[home]
        first, count = choice.net_values(shard, unit, pricing, value)
        if plans is None or search is None:
            best, mixed, free, tie = _blur_pairs(shard, unit, count, value, width, point, x, shared)
        else:
            found = best_plans(shard, plans, unit, value, width, MOST_PLANS, search)
            best, mixed, free, tie = _blur_plans(
                search, found, first, count, width, point, share, x, shared
            )
        if free > 0:
            close, bonus = close + weight[home], bonus + 0.5 * size * width * mixed
            rate = weight[home] / (width * choice.members(shard, unit))
            _add_slope(shard, first, shared, free, tie, rate, slope)
        value_sum += size * best
        for j in range(count if weight[home] != 1.0 else 0):
            x[j] *= weight[home]
        choice.tally(shard, first, count, x, sums)
    return value_sum, bonus, close


@step
def _blur_pairs(
    shard: Shard,
    unit: int,
    count: int,
    value: Array,
    width: float,
    point: Array,
    x: Array,
    shared: _Shared,
) -> tuple[float, float, int, float]:
    """The choice's value; `sum(x (1 - x))`; how many pairs are shared; and how they are tied."""
    least, most = shard.least[unit], shard.most[unit]
    best, lead = choice.choose(value, count, least, most, x)
    if not lead < width:
        return best, 0.0, 0, 0.0
    for j in range(count):
        point[j] = value[j] / width + 0.5
    pressed = choice.project(point, count, least, most, x)
    best, mixed, free = 0.0, 0.0, 0
    for j in range(count):
        best, mixed = best + x[j] * value[j], mixed + x[j] * (1.0 - x[j])
        shared.pair[free] = j
        free += (x[j] > 0.0) & (x[j] < 1.0 - 1e-12)
    return best, mixed, free, 1.0 / free if pressed else 0.0


@step
def _blur_plans(
    search: Search,
    found: int,
    first: int,
    count: int,
    width: float,
    point: Array,
    share: Array,
    x: Array,
    shared: _Shared,
) -> tuple[float, float, int, float]:
    """Like `_blur_pairs`."""
    for plan in range(found):
        point[plan] = (search.worth[plan] - search.worth[0]) / width + 1.0
    choice.project(point, found, 1, 1, share)
    for j in range(count):
        x[j], shared.plans[j] = 0.0, 0
    best, mixed, used, free = 0.0, 0.0, 0, 0
    while used < found and share[used] > 0.0:
        best, mixed = (
            best + share[used] * search.worth[used],
            mixed + share[used] * (1.0 - share[used]),
        )
        for k in range(search.size[used]):
            x[search.found[used, k] - first] += share[used]
            shared.plans[search.found[used, k] - first] |= 1 << used
        used += 1
    for j in range(count if used > 1 else 0):
        shared.pair[free] = j
        free += 0 < shared.plans[j] < (1 << used) - 1
    return best, mixed, free, 1.0 / used


@step
def _bits(word: int) -> int:
    word = (word & 0x55) + (word >> 1 & 0x55)
    word = (word & 0x33) + (word >> 2 & 0x33)
    return (word & 0x0F) + (word >> 4)


@step
def _covariance(shared: _Shared, one: int, other: int, tie: float) -> float:
    """The projection's derivative is `I - tie * 11'`, on the shared pairs or on the plans."""
    a, b = shared.plans[one], shared.plans[other]
    return (one == other) - tie if a == 0 else _bits(a & b) - tie * _bits(a) * _bits(b)


@step
def _add_slope(
    shard: Shard, first: int, shared: _Shared, free: int, tie: float, rate: float, slope: _Slope
) -> None:
    count = 0
    for k in range(free):
        low, high = choice.terms(shard, first + shared.pair[k])
        count += (high - low) * len(shard.channel)
    crossed, scale = count <= _MOST_TERMS and slope.room[0] > count * count // 2, count / free
    count = 0
    for k in range(free):
        j = shared.pair[k]
        low, high = choice.terms(shard, first + j)
        own = rate * _covariance(shared, j, j, tie) * (1.0 if crossed else scale)
        for term in range(low, high):
            for book in range(len(shard.channel)):
                place, amount = shard.place[book, term], choice.amount(shard, book, term)
                slope.diagonal[place] += own * amount * amount
                if not crossed:
                    continue
                for n in range(count):
                    both = (
                        rate
                        * _covariance(shared, j, shared.owner[n], tie)
                        * amount
                        * shared.amount[n]
                    )
                    other = shared.place[n]
                    if other == place:
                        slope.diagonal[place] += 2 * both
                    else:
                        slope.room[0] -= add_at(
                            slope.keys, slope.sums, min(place, other), max(place, other), both
                        )
                shared.owner[count], shared.place[count], shared.amount[count] = j, place, amount
                count += 1
