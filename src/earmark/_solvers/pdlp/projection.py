"""The dual step of PDHG: project totals onto the rules, and return the rows' multipliers.

A gradient step on each row's price is slow here, because a total sits in many slack rows. So the
rows are treated as a set, like the customers' choices, and projected onto by Hildreth's coordinate
ascent over the few rows and pairs that press, starting from the last multipliers.
"""

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel
from earmark._problem.rows import CAP, FEED, PLAIN, Rows

_SEARCHES = 3
_PASSES = 40


class Projection:
    def __init__(self, rows: Rows) -> None:
        self.rows, terms = rows, rows.matrix.tocoo()
        self.total, self.factor = np.zeros((len(rows), 2), np.int64), np.zeros((len(rows), 2))
        place = np.arange(terms.nnz) - rows.matrix.indptr[terms.row]
        self.total[terms.row, place], self.factor[terms.row, place] = terms.col, terms.data
        self.transposed = rows.matrix.T.tocsr()

    def multipliers(self, point: Array, give: Array, start: Array) -> Array:
        """The y for which `point - give * A'y` is the rules' nearest point, in that metric."""
        rows, y = self.rows, start
        for _ in range(_SEARCHES if len(rows) else 0):
            totals = point - give * (self.transposed @ y)
            over = rows.matrix @ totals - rows.limit
            plain = np.flatnonzero((rows.role == PLAIN) & ((y > 0) | (over > 0)))
            feed, cap, flow = rows.flows(y)
            new_feed, new_cap = _broken_pairs(over, rows.role, rows.chain)
            one, other = np.r_[plain, feed, new_feed], np.r_[plain, cap, new_cap]
            price = np.r_[y[plain], flow, np.zeros(len(new_cap))]
            arrays = (self.total, self.factor, rows.limit, rows.penalty)
            _ascend(one, other, price, *arrays, totals, give, _PASSES)
            y = np.bincount(
                np.r_[one, other[len(plain) :]], np.r_[price, price[len(plain) :]], len(y)
            )
            y = y.astype(float)
        return y


@kernel
def _broken_pairs(over: Array, role: Array, chain: Array) -> tuple[Array, Array]:
    """Each broken cap with its highest feed, and each broken feed with its lowest cap."""
    rows = len(over)
    feed, cap, count = np.empty(rows, np.int64), np.empty(rows, np.int64), 0
    for forward in range(2):
        leader, leading = -1, FEED if forward else CAP
        for n in range(rows):
            r = n if forward else rows - 1 - n
            if leader >= 0 and chain[r] != chain[leader]:
                leader = -1
            if role[r] == leading:
                leader = r if leader < 0 or over[r] > over[leader] else leader
            elif role[r] == -leading and leader >= 0 and over[r] + over[leader] > 0:
                feed[count], cap[count] = min(r, leader), max(r, leader)
                count += 1
    return feed[:count], cap[:count]


@kernel
def _ascend(
    one: Array,
    other: Array,
    price: Array,
    total: Array,
    factor: Array,
    limit: Array,
    penalty: Array,
    totals: Array,
    give: Array,
    passes: int,
) -> None:
    """An item is a plain row (`one == other`), or the sum of a feed and a cap."""
    first = 0.0
    for n in range(passes):
        largest = 0.0
        for item in range(len(price)):
            r, s = one[item], other[item]
            second = 1 if r == s else 0
            j, a, k, b = total[r, 0], factor[r, 0], total[s, second], factor[s, second]
            over = a * totals[j] + b * totals[k] - limit[r] - (0.0 if r == s else limit[s])
            if j == k:
                a, b = a + b, 0.0
            curvature = a * a * give[j] + b * b * give[k]
            wanted = price[item] + over / (curvature if curvature > 0 else 1.0)
            change = min(max(wanted, 0.0), penalty[s]) - price[item]
            price[item] += change
            totals[j] -= change * a * give[j]
            totals[k] -= change * b * give[k]
            largest = max(largest, abs(change))
        first = largest if n == 0 else first
        if largest <= 1e-3 * first:
            break
