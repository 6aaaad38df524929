"""The small LP in numbers of 400 digits, for data whose range no float solver can span.

With a cost of 3e38 beside costs of 1, the optimum may take 1e-38 of a customer or set a price of
1e-38, and either is far below HiGHS's tolerances. This is a dual simplex with bound flipping on a
sparse tableau. It is slow, so it runs only where HiGHS cannot, and its work is capped.
"""

from collections.abc import Iterable
from decimal import Context, Decimal, localcontext

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, run_starts
from earmark._base.control import Control
from earmark._base.hashing import fractions, mix_all
from earmark._base.tolerances import ROUNDING
from earmark._problem.pools import Box, Pools
from earmark._problem.rows import Rows

_DIGITS = 400
_ZERO, _DUST, _HUGE = Decimal("1e-200"), Decimal("1e-100"), Decimal("1e130")
_SHAKE = Decimal("1e-90")  # costs differ by this much at least, so that the simplex cannot cycle
_HAIR = Decimal(
    "1e-150"
)  # of room in every row, so that the least of equally good prices are found
# Each entry is made to look this much better than it is. One that the optimum takes a speck of then
# has a net value safely below 0, where rounding the prices to floats would leave it at 1e22 or so.
_FLATTERY = 16 * ROUNDING
_MOST_WORK = 100_000_000  # multiplications: about a minute


def exchange_precisely(
    pools: Pools, rows: Rows, box: Box, control: Control
) -> tuple[Array, Array] | None:
    """Like `pools.exchange`. None if the work runs out."""
    with localcontext(Context(prec=_DIGITS)):
        table, entries = _tableau(pools, rows, box), len(pools.pool)
        if not table.solve(control):
            return None
        sizes = _exact(pools.size[pools.pool])
        shares = np.array([float(_clean(table.x[e]) / sizes[e]) for e in range(entries)])
        guess = _exact(box.guess)
        prices = [_clean(guess[r] - table.cost[table.logical[r]]) for r in range(len(rows))]
    found = np.array(
        [0.0 if abs(price) < 1e20 * float(_SHAKE) else float(price) for price in prices]
    )
    return np.clip(shares, 0.0, pools.cap), rows.valid(found)


def _exact(values: Array) -> list[Decimal]:
    return [Decimal(value) for value in np.asarray(values, float).tolist()]


def _clean(value: Decimal) -> Decimal:
    return value if abs(value) > _DUST else Decimal(0)


class _Tableau:
    """Maximize over bounded variables. Each row says `x[basic] + row . x = a constant`."""

    def __init__(self) -> None:
        self.low: list[Decimal] = []
        self.high: list[Decimal] = []
        self.x: list[Decimal] = []
        self.cost: list[Decimal] = []  # reduced
        self.rows: dict[int, dict[int, Decimal]] = {}  # by basic variable
        self.logical: list[int] = []  # by row as it was added
        self.work = 0

    def add_variable(self, cost: Decimal, low: Decimal, high: Decimal) -> int:
        self.cost.append(cost), self.low.append(low), self.high.append(high)  # type: ignore[func-returns-value]
        self.x.append(Decimal(0))
        return len(self.x) - 1

    def add_row(self, terms: Iterable[tuple[int, Decimal]], total: Decimal, price: Decimal) -> int:
        """An equation, charged at `price`. Its logical variable must end at 0."""
        logical = self.add_variable(Decimal(0), Decimal(0), Decimal(0))
        self.rows[logical], self.x[logical] = {j: a for j, a in terms if a}, total
        for j, a in self.rows[logical].items():
            self.cost[j] -= price * a
        self.logical.append(logical)
        return logical

    def move(self, steps: dict[int, Decimal]) -> None:
        """Change variables that are not basic."""
        for j, change in steps.items():
            self.x[j] += change
        for basic, row in self.rows.items():
            shared = row.keys() & steps.keys()
            self.work += 1 + len(shared)
            for j in shared:
                self.x[basic] -= row[j] * steps[j]

    def pivot(self, leaving: int, entering: int, touched: Iterable[int] | None = None) -> None:
        row = self.rows.pop(leaving)
        size = row.pop(entering)
        row = {j: a / size for j, a in row.items()} | {leaving: 1 / size}
        for other in self.rows.values() if touched is None else map(self.rows.__getitem__, touched):
            if (factor := other.pop(entering, None)) is not None:
                self.work += len(row)
                for j, a in row.items():
                    other[j] = other.get(j, 0) - factor * a
                    if abs(other[j]) < _ZERO:
                        del other[j]
        factor, self.cost[entering] = self.cost[entering], Decimal(0)
        for j, a in row.items():
            self.cost[j] -= factor * a
        self.rows[entering] = row

    def solve(self, control: Control) -> bool:
        x, low, high = self.x, self.low, self.high
        while self.work < _MOST_WORK:
            control.check()
            misses = ((max(low[b] - x[b], x[b] - high[b]), b) for b in self.rows)
            miss, leaving = max(misses, default=(Decimal(0), -1))
            if miss <= _ZERO:
                return True
            way, row = 1 if x[leaving] > high[leaving] else -1, self.rows[leaving]
            ends = {j: high[j] if way * a > 0 else low[j] for j, a in row.items()}
            able = sorted((abs(self.cost[j] / row[j]), j) for j in row if ends[j] != x[j])
            self.work += 2 * len(row)
            steps = {}
            for _, j in able:  # flip whatever cannot mend the row alone
                steps[j] = ends[j] - x[j]
                if (mends := abs(row[j] * steps[j])) >= miss - _ZERO:
                    steps[j] = way * miss / row[j]
                    break
                miss -= mends
            else:
                return False
            self.move(steps)
            for flipped in steps.keys() - {j}:
                x[flipped] = ends[flipped]
            x[leaving] = high[leaving] if way > 0 else low[leaving]
            self.pivot(leaving, j)
        return False


def _tableau(pools: Pools, rows: Rows, box: Box) -> _Tableau:
    """Columns: members on each entry, ceilings, slack and excess. Rows: rules, links, pools."""
    table, zero, (in_rows, links, _) = _Tableau(), Decimal(0), rows.ceilings
    size = pools.size[pools.pool]
    shakes = _exact(1 + fractions(mix_all(np.arange(len(size) + 3 * len(rows)), 0)))
    for profit, most in zip(
        _exact(pools.profit + _FLATTERY * np.abs(pools.profit)),
        _exact(pools.cap * size),
        strict=True,
    ):
        table.add_variable(profit - _SHAKE * shakes.pop(), zero, most)
    ceilings = [table.add_variable(zero, -_HUGE, _HUGE) for _ in range(in_rows.shape[1])]
    on_entries = rows.matrix @ pools.effect.T - _FLATTERY * (rows.magnitudes @ abs(pools.effect.T))
    matrix = sparse.block_array([[on_entries, in_rows], [None, links]], format="csr")
    linking = np.zeros(links.shape[0])
    room = _exact(np.r_[rows.limit - rows.matrix @ pools.rest_totals, linking])
    guess = _exact(np.r_[box.guess, rows.link_prices(box.guess)])
    low = _exact(np.r_[np.clip(box.low, 0.0, box.guess), linking])
    high = _exact(np.clip(box.high, box.guess, rows.penalty))
    for r, price in enumerate(guess):
        own = slice(matrix.indptr[r], matrix.indptr[r + 1])
        terms = list(zip(matrix.indices[own].tolist(), _exact(matrix.data[own]), strict=True))
        terms.append((table.add_variable(low[r] - _SHAKE * shakes.pop(), zero, _HUGE), Decimal(1)))
        if r < len(rows) and high[r].is_finite():
            excess = table.add_variable(-high[r] - _SHAKE * shakes.pop(), zero, _HUGE)
            terms.append((excess, Decimal(-1)))
        table.add_row(terms, room[r] + _HAIR * (r < len(rows)), price)
    for ceiling in ceilings:  # valid prices charge them nothing, but for their rounding
        table.cost[ceiling] = zero

    by_entry, first = matrix.tocsc(), run_starts(pools.pool).tolist()
    holdings, steps = _exact(np.bincount(pools.pool, pools.held * size)), {}
    for k, left in enumerate(holdings):  # fill each pool's best entries; the last one is basic
        entries = sorted(range(first[k], first[k + 1]), key=lambda e: -table.cost[e])
        logical = table.add_row([(e, Decimal(1)) for e in entries], left, zero)
        for e in entries:
            steps[e] = min(left, table.high[e])
            if not (left := left - steps[e]):
                break
        own_rows = by_entry.indices[by_entry.indptr[e] : by_entry.indptr[e + 1]].tolist()
        for full in entries:
            table.x[full] = steps.get(full, zero)
        table.x[logical] = zero
        table.pivot(logical, e, [table.logical[r] for r in own_rows])
    for r in range(len(guess)):
        own = slice(matrix.indptr[r], matrix.indptr[r + 1])
        terms = list(zip(matrix.indices[own].tolist(), _exact(matrix.data[own]), strict=True))
        table.x[table.logical[r]] -= sum(a * steps.get(j, zero) for j, a in terms)
    return table
