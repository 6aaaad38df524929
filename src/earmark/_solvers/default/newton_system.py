"""The linear system of one Newton step on the prices."""

import numpy as np
import qdldl
from scipy import sparse

from earmark._base.arrays import Array, dot, run_starts
from earmark._problem.problem import Problem
from earmark._solvers.default.blurred import Blurred

_LARGEST_TANGLE = 700  # totals that all interact; a dense factor of more costs many sweeps
_GRADIENT_STEPS, _GRADIENT_GAIN = 30, 1e-3


class NewtonSystem:
    """Solves the quasi-definite system

        [ A' diag(weight) A   -E ] [ change in totals and ceilings ]   [ right ]
        [ -E'                 -H ] [ change in the totals' prices  ] = [ 0     ]

    where H is the totals' slope in their prices and E picks the totals, by sparse LDL'. Where that
    would fill in, only H's diagonal is factored, and conjugate gradients bring in the rest.
    """

    def __init__(self, problem: Problem, matrix: sparse.csr_array) -> None:
        self._ledger, self._by_total = problem.ledger, problem.ledger.T.tocsr()
        self._totals, self._variables = problem.ledger.shape[1], matrix.shape[1]
        self._size = size = self._variables + self._totals

        # Products of two terms in one row; no row has more than two.
        terms = matrix.tocoo()
        second = np.flatnonzero(np.diff(terms.row) == 0) + 1
        left, right = (np.r_[np.arange(terms.nnz), k] for k in (second - 1, second))
        self._row, self._product = terms.row[left], terms.data[left] * terms.data[right]
        self._fixed = (
            self._key(terms.col[left], terms.col[right]),
            self._key(np.arange(size), np.arange(size)),
            self._key(np.arange(self._totals), self._variables + np.arange(self._totals)),
        )
        self._keys = np.empty(0, np.int64)
        classes = np.concatenate([np.full(book.cells, book.classes) for book in problem.books])
        self._cell = np.repeat(np.arange(len(classes)), classes)  # of each place
        self._factors: qdldl.Solver | None = None
        self.iterative: bool | None = None

    def factor(self, weight: Array, swept: Blurred, damping: Array) -> None:
        rows, columns, values = (np.concatenate(field) for field in zip(*swept.above, strict=True))
        places = np.arange(len(swept.diagonal), dtype=np.int32)
        entries = (np.r_[values, swept.diagonal / 2], (np.r_[rows, places], np.r_[columns, places]))
        half = self._by_total @ sparse.csr_array(entries, (len(places),) * 2) @ self._ledger
        self._slope, self._damping = half + half.T, damping
        if not np.isfinite(self._slope.data).all():
            raise FloatingPointError("the slopes have overflowed")
        if self.iterative is None:
            self.iterative = _largest_tangle(self._slope) > _LARGEST_TANGLE
        slopes, values = np.empty(0, np.int64), np.empty(0)
        if not self.iterative:
            self._slope.sort_indices()
            row = np.repeat(np.arange(self._totals), np.diff(self._slope.indptr))
            below = self._slope.indices < row
            slopes = self._key(
                row[below] + self._variables, self._slope.indices[below] + self._variables
            )
            values = self._slope.data[below]
        at = self._find(slopes, rows, columns)
        products, diagonal, picks = self._places
        data: Array = np.bincount(products, weight[self._row] * self._product, len(self._keys))
        data[at], data[picks] = -values, -1.0
        data[diagonal[self._variables :]] = -self._slope.diagonal() - damping
        data[diagonal] *= 1.0 + 1e-12
        data[diagonal[: self._variables]] += 1e-30
        upper = sparse.csc_matrix((data, self._indices, self._indptr), shape=(self._size,) * 2)
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(upper, upper=True)
            else:
                self._factors.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise FloatingPointError("a zero pivot") from error

    def solve(self, right: Array) -> Array:
        change = self._through_factors(np.r_[right, np.zeros(self._totals)])
        if self.iterative:
            change = self._conjugate_gradients(change)
        if not np.all(np.abs(change) < 1e50):
            raise FloatingPointError("the factors have lost all precision")
        return change[: self._variables]

    def _through_factors(self, right: Array) -> Array:
        assert self._factors is not None
        return np.asarray(self._factors.solve(right))

    def _conjugate_gradients(self, change: Array) -> Array:
        """The factors solve the first block exactly, so only the second is iterated."""
        variables, nothing = self._variables, np.zeros(self._variables)

        def second_block(vector: Array) -> Array:
            prices = vector[variables:]
            return vector[: self._totals] + self._slope @ prices + self._damping * prices

        residual, direction, before, first = -second_block(change), 0 * change, np.inf, None
        for _ in range(_GRADIENT_STEPS):
            eased = self._through_factors(np.r_[nothing, -residual])
            size = dot(residual, eased[variables:])
            first = size if first is None else first
            if not size > _GRADIENT_GAIN * first:
                break
            direction = eased + size / before * direction
            response = second_block(direction)
            length = size / max(dot(direction[variables:], response), 1e-300)
            change, residual, before = (
                change + length * direction,
                residual - length * response,
                size,
            )
        return change

    def _find(self, keys: Array, rows: Array, columns: Array) -> Array:
        """Where these entries lie in the pattern, which grows to hold them."""
        at = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if len(self._keys) and np.array_equal(self._keys[at], keys):
            return at
        self._keys = _distinct(
            np.concatenate([self._keys, keys, self._likely(rows, columns), *self._fixed])
        )
        self._places = [np.searchsorted(self._keys, own) for own in self._fixed]
        self._indptr = np.searchsorted(self._keys // self._size, np.arange(self._size + 1))
        self._indices, self._factors = self._keys % self._size, None
        return np.searchsorted(self._keys, keys)

    def _likely(self, rows: Array, columns: Array) -> Array:
        """Entries for all totals of the cells whose places have met, as a new pattern is dear."""
        cell, terms = self._cell, self._ledger.tocoo()
        cells, every = int(cell[-1]) + 1, np.arange(cell[-1] + 1)
        touches = sparse.csr_array(
            (np.ones(terms.nnz, bool), (cell[terms.row], terms.col)), (cells, self._totals)
        )
        if self.iterative or np.diff(touches.indptr).max() > _LARGEST_TANGLE // 4:
            return np.empty(0, np.int64)
        ends = np.r_[cell[rows], every], np.r_[cell[columns], every]
        near = (
            touches.T
            @ sparse.csr_array((np.ones(len(ends[0]), bool), ends), (cells, cells))
            @ touches
        ).tocoo()
        return self._key(near.row + self._variables, near.col + self._variables)

    def _key(self, one: Array, other: Array) -> Array:
        return np.maximum(one, other).astype(np.int64) * self._size + np.minimum(one, other)


def _largest_tangle(slope: sparse.csr_array) -> int:
    """The most totals that are connected, leaving out the few that touch nearly all."""
    degree = np.diff(slope.indptr)
    if len(degree) <= _LARGEST_TANGLE:
        return len(degree)
    usual = np.flatnonzero(degree <= np.sort(degree)[-_LARGEST_TANGLE // 4])
    tangle = sparse.csgraph.connected_components(slope[usual][:, usual], directed=False)[1]
    return int(np.bincount(tangle).max())


def _distinct(keys: Array) -> Array:
    """By sorting, which is far quicker here than NumPy's hashing."""
    keys = np.sort(keys)
    return keys[run_starts(keys)[:-1]]
