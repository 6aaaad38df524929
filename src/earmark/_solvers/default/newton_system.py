"""The linear system of one Newton step on the prices, factored by sparse LDL'."""

import numpy as np
import qdldl
from scipy import sparse

from earmark._base.jit import kernel
from earmark._problem.arrays import Array, Problem

_Compressed = tuple[Array, Array, Array]  # a sparse matrix: starts, indices, values


class NewtonSystem:
    """Solves the quasi-definite system

        [ A' diag(weight) A   -E ] [ change in totals and ceilings ]   [ right ]
        [ -E'                 -H ] [ change in the totals' prices  ] = [ 0     ]

    where H is the totals' slope in their prices and E picks the totals. Its pattern is fixed.
    """

    def __init__(self, problem: Problem, matrix: sparse.csr_array) -> None:
        block = problem.shape[1] * problem.shape[2]
        self._by_place, self._by_total = _arrays(problem.ledger), _arrays(problem.ledger.tocsc())
        totals, self._variables = problem.ledger.shape[1], matrix.shape[1]
        self._size = size = self._variables + totals

        # Products of two terms in one row; no row has more than two.
        terms = matrix.tocoo()
        second = np.flatnonzero(np.diff(terms.row) == 0) + 1
        left, right = (np.r_[np.arange(terms.nnz), k] for k in (second - 1, second))
        self._row, self._product = terms.row[left], terms.data[left] * terms.data[right]
        products = self._key(terms.col[left], terms.col[right])

        cell = np.arange(problem.ledger.shape[0]) // block
        of_cell = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        touched = of_cell @ abs(problem.ledger)
        near = sparse.triu(touched.T @ touched).tocoo()
        slopes = self._key(near.row + self._variables, near.col + self._variables)
        diagonal = self._key(np.arange(size), np.arange(size))
        picks = self._key(np.arange(totals), self._variables + np.arange(totals))

        self._keys = np.unique(np.r_[products, slopes, diagonal, picks])
        self._products, self._diagonal, self._picks = (
            np.searchsorted(self._keys, keys) for keys in (products, diagonal, picks)
        )
        self._indptr = np.searchsorted(self._keys // size, np.arange(size + 1))
        self._indices = self._keys % size
        self._factors: qdldl.Solver | None = None

    def factor(self, weight: Array, slope: Array, damping: Array) -> None:
        data: Array = np.bincount(
            self._products, weight[self._row] * self._product, len(self._keys)
        )
        _subtract_slopes(self._by_place, self._by_total, slope, (self._indptr, self._indices, data))
        data[self._diagonal] *= 1.0 + 1e-12
        data[self._diagonal[: self._variables]] += 1e-30
        data[self._diagonal[self._variables :]] -= damping
        data[self._picks] = -1.0
        shape = (self._size, self._size)
        upper = sparse.csc_matrix((data, self._indices, self._indptr), shape=shape)
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(upper, upper=True)
            else:
                self._factors.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise FloatingPointError("a zero pivot") from error

    def solve(self, right: Array) -> Array:
        assert self._factors is not None
        padded = np.r_[right, np.zeros(self._size - self._variables)]
        change = np.asarray(self._factors.solve(padded))[: self._variables]
        if not np.all(np.abs(change) < 1e50):
            raise FloatingPointError("the factors have lost all precision")
        return change

    def _key(self, one: Array, other: Array) -> Array:
        return np.maximum(one, other).astype(np.int64) * self._size + np.minimum(one, other)


def _arrays(matrix: sparse.csr_array | sparse.csc_array) -> _Compressed:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel
def _subtract_slopes(
    by_place: _Compressed, by_total: _Compressed, slope: Array, upper: _Compressed
) -> None:
    """Take `H = ledger' blockdiag(slope) ledger` off the last columns of `upper`."""
    place_start, total, share = by_place
    total_start, place, amount = by_total
    start, row, data = upper
    totals, block = len(total_start) - 1, slope.shape[1]
    first = len(start) - 1 - totals
    column = np.zeros(totals)
    for t in range(totals):
        for n in range(total_start[t], total_start[t + 1]):
            cell, own = place[n] // block, place[n] % block
            for other in range(block):
                rate, at = slope[cell, own, other], cell * block + other
                if rate != 0.0:
                    for m in range(place_start[at], place_start[at + 1]):
                        if total[m] <= t:
                            column[total[m]] += amount[n] * rate * share[m]
        for n in range(start[first + t], start[first + t + 1]):
            if row[n] >= first:
                data[n] -= column[row[n] - first]
                column[row[n] - first] = 0.0
