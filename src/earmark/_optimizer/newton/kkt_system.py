"""The KKT system of one Newton step on the duals.

The system is quasi-definite, so it has an LDL' factorization in any order of its variables. See
Vanderbei, "Symmetric quasidefinite matrices", SIAM Journal on Optimization 5 (1995).
"""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse

from earmark._optimizer.newton.smoothed_dual import SmoothedDual
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.settings.newton import KktSettings
from earmark._runtime.accumulator import SparseEntries
from earmark._runtime.arrays import (
    Floats,
    Ints,
    dot,
    find_in_sorted,
    indptr_to_row_ids,
    sorted_unique,
)
from earmark._runtime.graphs import connected_components

# The diagonal is regularized, so that no pivot is 0.
_RELATIVE_REGULARIZATION = 1e-12
_ABSOLUTE_REGULARIZATION = 1e-30
_MIN_CURVATURE = 1e-300  # This keeps conjugate gradients from dividing by 0.
_MAX_CHANGE = 1e50  # A larger change in a total means that the factors are useless.

_NO_ENTRIES = SparseEntries(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

# A solve takes the right side, and returns the change in the totals and separators.
KktSolve = Callable[[Floats], Floats]


class KktSystem:
    """A solver of this system, which keeps its sparsity pattern between Newton steps.

        [ A' diag(weight) A   -E ] [ change in totals and separators ]   [ right ]
        [ -E'                 -H ] [ change in the totals' duals     ] = [ 0     ]

    H is the Hessian of the smoothed dual in the totals' duals, and E selects the totals. The solver
    uses sparse LDL' factors. Where those would fill in, only H's diagonal is factored, and the
    factors precondition conjugate gradients.
    """

    def __init__(self, problem: Problem, matrix: sparse.csr_array, settings: KktSettings) -> None:
        self._settings = settings
        self._bins_to_totals = problem.bins_to_totals
        self._totals_from_bins = problem.bins_to_totals.T.tocsr()
        self._totals = problem.rows.total_count
        self._variables = matrix.shape[1]  # The variables are the totals and the separators.
        classes = np.concatenate([np.full(each.cells, each.classes) for each in problem.bin_tables])
        self._cell_of_bin = np.repeat(np.arange(len(classes)), classes)

        # A' A has the square of each term, and the product of a row's two terms.
        terms = matrix.tocoo()
        each = np.arange(terms.nnz)
        second_in_row = np.flatnonzero(np.diff(terms.row) == 0) + 1
        left = np.r_[each, second_in_row - 1]
        right = np.r_[each, second_in_row]
        self._row_of_product = terms.row[left]
        self._products = terms.data[left] * terms.data[right]

        self._pattern = _SparsityPattern(
            self._variables, self._totals, terms.col[left], terms.col[right]
        )
        self._factors: qdldl.Solver | None = None
        self._is_coupled = sparse.csr_array((self._totals, self._totals), dtype=bool)
        self.is_iterative = False

    def factor(self, weight: Floats, smoothed: SmoothedDual, damping: Floats) -> KktSolve:
        """Factor the system, and return its solve, which is valid until the next call."""
        off_diagonal = _joined(smoothed.off_diagonal)
        self._hessian = self._hessian_of_totals(off_diagonal, smoothed.diagonal)
        self._damping = damping

        factored = self._entries_to_factor()
        if (positions := self._pattern.find(factored)) is None:
            self._extend_pattern(factored, off_diagonal)
            factored = self._entries_to_factor()
            positions = self._pattern.find(factored)
        assert positions is not None
        upper = self._upper_triangle(weight, positions, factored.value)
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(upper, upper=True)
            else:
                self._factors.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise FloatingPointError("a zero pivot") from error
        return self._solve

    def hessian(self, smoothed: SmoothedDual) -> sparse.csr_array:
        """Return H, with shape (totals, totals)."""
        return self._hessian_of_totals(_joined(smoothed.off_diagonal), smoothed.diagonal)

    def _solve(self, right: Floats) -> Floats:
        change = self._solve_with_factors(np.r_[right, np.zeros(self._totals)])
        if self.is_iterative:
            change = self._conjugate_gradients(change)
        if not np.all(np.abs(change) < _MAX_CHANGE):
            raise FloatingPointError("the factors have lost all precision")
        return change[: self._variables]

    def _entries_to_factor(self) -> SparseEntries:
        return _NO_ENTRIES if self.is_iterative else self._below_diagonal()

    def _extend_pattern(self, factored: SparseEntries, of_bins: SparseEntries) -> None:
        """Make space for new entries, or switch to conjugate gradients if the factors would fill.

        The pattern holds every Hessian so far, so their union may be dense where no single one is.
        """
        self._factors = None
        self._is_coupled += self._hessian.astype(bool)
        largest_block = _largest_block(self._is_coupled, self._settings)
        self.is_iterative = largest_block > self._settings.max_dense_block
        if self.is_iterative:
            self._pattern.clear()
        else:
            keys = self._pattern.hessian_keys(factored.row, factored.column)
            self._pattern.grow(np.r_[keys, self._likely_keys(of_bins)])

    def _hessian_of_totals(self, off_diagonal: SparseEntries, diagonal: Floats) -> sparse.csr_array:
        bins = np.arange(len(diagonal), dtype=np.int32)
        index = (np.r_[off_diagonal.row, bins], np.r_[off_diagonal.column, bins])
        values = np.r_[off_diagonal.value, diagonal / 2]
        half = sparse.csr_array((values, index), (len(bins), len(bins)))
        half = self._totals_from_bins @ half @ self._bins_to_totals
        hessian = half + half.T
        if not np.isfinite(hessian.data).all():
            raise FloatingPointError("the Hessian has overflowed")
        return hessian

    def _below_diagonal(self) -> SparseEntries:
        self._hessian.sort_indices()
        row = indptr_to_row_ids(self._hessian.indptr)
        below = self._hessian.indices < row
        return SparseEntries(row[below], self._hessian.indices[below], self._hessian.data[below])

    def _upper_triangle(self, weight: Floats, at: Ints, off_diagonal: Floats) -> sparse.csc_matrix:
        pattern = self._pattern
        weighted = weight[self._row_of_product] * self._products
        values: Floats = np.bincount(pattern.of_products, weighted, len(pattern.keys))
        values[at] = -off_diagonal
        values[pattern.of_selection] = -1.0
        values[pattern.of_diagonal[self._variables :]] = -self._hessian.diagonal() - self._damping
        values[pattern.of_diagonal] *= 1.0 + _RELATIVE_REGULARIZATION
        values[pattern.of_diagonal[: self._variables]] += _ABSOLUTE_REGULARIZATION
        return pattern.filled(values)

    def _likely_keys(self, off_diagonal: SparseEntries) -> Ints:
        """Return the entries that later Hessians are likely to have, as keys of the pattern.

        Each change of the pattern needs a slow new factorization. So wherever two cells are
        coupled, space is made at once for all pairs of their totals.
        """
        cell = self._cell_of_bin
        cells = int(cell[-1]) + 1
        terms = self._bins_to_totals.tocoo()
        touches = _incidence(cell[terms.row], terms.col, shape=(cells, self._totals))
        if np.diff(touches.indptr).max() > self._settings.max_dense_totals:
            return np.empty(0, np.int64)
        coupled_cells = _incidence(
            np.r_[cell[off_diagonal.row], np.arange(cells)],
            np.r_[cell[off_diagonal.column], np.arange(cells)],
            shape=(cells, cells),
        )
        may_couple = (touches.T @ coupled_cells @ touches).tocoo()
        return self._pattern.hessian_keys(may_couple.row, may_couple.col)

    def _solve_with_factors(self, right: Floats) -> Floats:
        assert self._factors is not None
        return np.asarray(self._factors.solve(right))

    def _conjugate_gradients(self, change: Floats) -> Floats:
        """Reduce the residual of the second block of equations. The first block holds exactly."""
        variables = self._variables

        def second_block(vector: Floats) -> Floats:
            duals = vector[variables:]
            return vector[: self._totals] + self._hessian @ duals + self._damping * duals

        residual = -second_block(change)
        direction = np.zeros(len(change))
        last_size = np.inf
        target_size = None
        for _ in range(self._settings.max_cg_steps):
            preconditioned = self._solve_with_factors(np.r_[np.zeros(variables), -residual])
            size = dot(residual, preconditioned[variables:])
            if target_size is None:
                target_size = self._settings.cg_reduction * size
            if not size > target_size:
                break
            direction = preconditioned + size / last_size * direction
            product = second_block(direction)
            length = size / max(dot(direction[variables:], product), _MIN_CURVATURE)
            change = change + length * direction
            residual = residual - length * product
            last_size = size
        return change


class _SparsityPattern:
    """The entries of the system's upper triangle, each as a key that sorts by column and row."""

    def __init__(self, variables: int, totals: int, left: Ints, right: Ints) -> None:
        """Start an empty pattern. `left` and `right` are the variables of each product in A' A."""
        self._variables = variables
        self._size = variables + totals
        self._product_keys = self._keys_of(left, right)
        self._diagonal_keys = self._keys_of(np.arange(self._size), np.arange(self._size))
        self._selection_keys = self._keys_of(np.arange(totals), variables + np.arange(totals))
        self.keys = np.empty(0, np.int64)

    def hessian_keys(self, one_total: Ints, other_total: Ints) -> Ints:
        return self._keys_of(one_total + self._variables, other_total + self._variables)

    def find(self, hessian: SparseEntries) -> Ints | None:
        """Return the positions of the Hessian's entries, or None if one is missing."""
        if not len(self.keys):
            return None
        positions = find_in_sorted(self.keys, self.hessian_keys(hessian.row, hessian.column))
        return positions if np.all(positions >= 0) else None

    def clear(self) -> None:
        """Remove the Hessian's off-diagonal entries from the pattern."""
        self.keys = self.keys[:0]
        self.grow(self.keys)

    def grow(self, keys: Ints) -> None:
        fixed = [self._product_keys, self._diagonal_keys, self._selection_keys]
        self.keys = sorted_unique(np.concatenate([self.keys, keys, *fixed]))
        self.of_products = np.searchsorted(self.keys, self._product_keys)
        self.of_diagonal = np.searchsorted(self.keys, self._diagonal_keys)
        self.of_selection = np.searchsorted(self.keys, self._selection_keys)
        column, self._row = np.divmod(self.keys, self._size)
        self._column_start = np.searchsorted(column, np.arange(self._size + 1))

    def filled(self, values: Floats) -> sparse.csc_matrix:
        shape = (self._size, self._size)
        return sparse.csc_matrix((values, self._row, self._column_start), shape=shape)

    def _keys_of(self, one: Ints, other: Ints) -> Ints:
        return np.maximum(one, other).astype(np.int64) * self._size + np.minimum(one, other)


def _joined(by_shard: list[SparseEntries]) -> SparseEntries:
    return SparseEntries(*(np.concatenate(field) for field in zip(*by_shard, strict=True)))


def _incidence(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _largest_block(hessian: sparse.csr_array, settings: KktSettings) -> int:
    """Return the size of the largest connected set of totals, without the few densest totals."""
    degree = np.diff(hessian.indptr)
    if len(degree) <= settings.max_dense_block:
        return len(degree)
    usual = np.flatnonzero(degree <= np.sort(degree)[-settings.max_dense_totals])
    links = hessian[usual][:, usual].tocoo()
    block = connected_components(len(usual), links.row, links.col)
    return int(np.bincount(block).max())
