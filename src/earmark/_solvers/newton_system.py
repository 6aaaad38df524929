"""The linear system of one Newton step on the prices, factored by sparse LDL'."""

import numpy as np
import qdldl
from scipy import sparse

from earmark._problem.arrays import Array, Problem


class NewtonSystem:
    """Solves the quasi-definite system

        [ A' diag(weight) A   -E ] [ change in totals and ceilings ]   [ right ]
        [ -E'                 -H ] [ change in the totals' prices  ] = [ 0     ]

    where H is the totals' slope in their prices and E picks the totals. Its pattern is fixed.
    """

    def __init__(self, problem: Problem, matrix: sparse.csr_array) -> None:
        cells, channels, options = problem.shape
        self._ledger, self._block = problem.ledger, channels * options
        totals, self._variables = problem.ledger.shape[1], matrix.shape[1]
        self._size = size = self._variables + totals

        # Products of two terms in one row; no row has more than two.
        terms = matrix.tocoo()
        second = np.flatnonzero(np.diff(terms.row) == 0) + 1
        left, right = (np.r_[np.arange(terms.nnz), k] for k in (second - 1, second))
        self._row, self._product = terms.row[left], terms.data[left] * terms.data[right]
        products = self._key(terms.col[left], terms.col[right])

        cell = np.arange(problem.ledger.shape[0]) // self._block
        of_cell = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        touched = of_cell @ abs(problem.ledger)
        slopes = self._slope_keys(sparse.triu(touched.T @ touched).tocoo())
        diagonal = self._key(np.arange(size), np.arange(size))
        picks = self._key(np.arange(totals), self._variables + np.arange(totals))

        self._keys = np.unique(np.r_[products, slopes, diagonal, picks])
        self._products, self._diagonal, self._picks = (
            np.searchsorted(self._keys, keys) for keys in (products, diagonal, picks)
        )
        self._indptr = np.searchsorted(self._keys // size, np.arange(size + 1))
        self._cells = np.arange(cells + 1)
        self._factors: qdldl.Solver | None = None

    def factor(self, weight: Array, slope: Array, damping: Array) -> None:
        blocks = sparse.bsr_array((slope, self._cells[:-1], self._cells)).tocsr()
        blocks.eliminate_zeros()
        curvature = sparse.triu(self._ledger.T @ (blocks @ self._ledger)).tocoo()
        data: Array = np.bincount(
            self._products, weight[self._row] * self._product, len(self._keys)
        )
        data[np.searchsorted(self._keys, self._slope_keys(curvature))] -= curvature.data
        data[self._diagonal] *= 1.0 + 1e-12
        data[self._diagonal[: self._variables]] += 1e-30
        data[self._diagonal[self._variables :]] -= damping
        data[self._picks] = -1.0
        shape = (self._size, self._size)
        upper = sparse.csc_matrix((data, self._keys % self._size, self._indptr), shape=shape)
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

    def _slope_keys(self, upper: sparse.coo_array) -> Array:
        return self._key(upper.row + self._variables, upper.col + self._variables)
