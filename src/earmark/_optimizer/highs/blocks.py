"""Solve a large LP by Benders decomposition, since simplex time grows faster than the rows.

The blocks may be joined by a few *linking* columns: free columns in very many rows, such as the
separator over all segments. With those fixed, each block gives its value and a subgradient, which
make an optimality cut. The cuts give an upper bound, and their best point within a trust region is
tried next, until that upper bound meets the value. The cuts' duals then mix the blocks' duals into
those of the whole LP.

Benders, "Partitioning procedures for solving mixed-variables programming problems", Numerische
Mathematik 4 (1962).
"""

from bisect import bisect_left
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.highs.interface import (
    HighsModel,
    HighsOptions,
    HighsResult,
    LinearProgram,
    optimize,
    with_tolerance,
)
from earmark._optimizer.settings.column_generation import BlockSettings
from earmark._runtime.arrays import Floats, Ints, dot, equal_runs_indptr, indptr_to_row_ids
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Engine
from earmark._runtime.graphs import connected_components
from earmark._runtime.tolerances import INTEGRALITY_TOL

_GAP_PER_ROW = INTEGRALITY_TOL / 10  # The iterations end at a gap of this much for each row.
_EDGE_SHARE = 0.99  # A step of this share of the radius has reached the trust region's edge.


class _BlockIndex(NamedTuple):
    rows: Ints
    columns: Ints


class _LoadedBlock(NamedTuple):
    rows: Ints
    columns: Ints  # The linking columns come first.
    model: HighsModel


class _BlockCut(NamedTuple):
    """One block's optimum at some values of the linking columns."""

    value: float
    subgradient: Floats  # (linking columns,)
    duals: Floats  # (the block's rows,)


class _Trial(NamedTuple):
    point: Floats  # (linking columns,)
    cuts: list[_BlockCut]  # There is one for each block.


class _MasterStep(NamedTuple):
    move: Floats  # (linking columns,)
    max_gain: float
    weights: Floats  # (trials, blocks) These are the cuts' duals.


def optimize_in_blocks(
    program: LinearProgram,
    activity: Floats,
    engine: Engine,
    control: RunControl,
    options: HighsOptions,
    settings: BlockSettings,
) -> HighsResult:
    """Solve an LP in blocks if it is large and decomposes, and otherwise whole.

    `activity` (rows,) guesses each row's sum without its free columns. `engine` must be local,
    since the blocks stay loaded in this process's instances of HiGHS.
    """
    if (decomposition := _decompose(program, settings)) is None:
        return optimize(program, control, options)
    linking, indices = decomposition
    with ExitStack() as stack:
        blocks = []
        for index in indices:
            columns = np.r_[linking, index.columns]
            model = HighsModel(program.take(index.rows, columns), control, options)
            stack.callback(model.cancelled.set)
            blocks.append(_LoadedBlock(index.rows, columns, model))
        guess = np.array([_initial_value(program, column, activity) for column in linking])
        result = _benders_iterations(program, guess, blocks, engine, control, settings)
    if result.optimal or not len(linking):
        return result
    return optimize(program, control, options)


def _decompose(
    program: LinearProgram, settings: BlockSettings
) -> tuple[Ints, list[_BlockIndex]] | None:
    """Return the fewest linking columns and the blocks, or None if the LP does not decompose."""
    if len(program.row_low) < 2 * settings.rows_per_block:
        return None
    free = np.flatnonzero(np.isinf(program.low) & np.isinf(program.high) & (program.objective == 0))
    entry_counts = np.diff(program.matrix.indptr)[free]
    densest = free[np.argsort(-entry_counts, kind="stable")][: settings.max_linking_columns]
    graph = _IncidenceGraph(program.matrix, densest, settings)
    if not graph.falls_apart_without(len(densest)):
        return None
    fewest = bisect_left(range(len(densest)), True, key=graph.falls_apart_without)
    return densest[:fewest], graph.blocks_without(fewest)


class _IncidenceGraph:
    """The graph whose nodes are an LP's rows and then its columns, joined by its entries.

    Its methods leave out the first `count` of the `densest` columns.
    """

    def __init__(self, matrix: sparse.csc_array, densest: Ints, settings: BlockSettings) -> None:
        self._settings = settings
        self._matrix = matrix
        self._densest = densest
        self._row_count, column_count = matrix.shape
        node_count = self._row_count + column_count
        column_of_entry = indptr_to_row_ids(matrix.indptr)
        is_never_left_out = ~np.isin(column_of_entry, densest)
        row_nodes = matrix.indices[is_never_left_out]
        column_nodes = self._row_count + column_of_entry[is_never_left_out]
        # A piece is what the other columns connect. Finding the pieces is nearly all of the work,
        # and is done once.
        self._piece_of_node = connected_components(node_count, row_nodes, column_nodes)

    def falls_apart_without(self, count: int) -> bool:
        component_of_row = self._components_without(count)[: self._row_count]
        largest = np.bincount(component_of_row).max()
        return bool(largest <= self._settings.max_block_share * self._row_count)

    def blocks_without(self, count: int) -> list[_BlockIndex]:
        """Gather the components into blocks of about `rows_per_block` rows."""
        row_count = self._row_count
        component = self._components_without(count)
        rows_in = np.bincount(component[:row_count], minlength=component.max() + 1)
        rows_before = np.cumsum(rows_in) - rows_in
        block = (rows_before // self._settings.rows_per_block)[component]

        nodes = np.delete(np.arange(len(block)), row_count + self._densest[:count])
        nodes = nodes[np.argsort(block[nodes], kind="stable")]
        indices = []
        for block_nodes in np.split(nodes, equal_runs_indptr(block[nodes])[1:-1]):
            is_row = block_nodes < row_count
            indices.append(_BlockIndex(block_nodes[is_row], block_nodes[~is_row] - row_count))
        return indices

    def _components_without(self, count: int) -> Ints:
        """Return each node's component. The dense columns that are not left out join pieces."""
        joining = self._densest[count:]
        joining_matrix = self._matrix[:, joining]
        row_nodes = joining_matrix.indices
        column_nodes = self._row_count + joining[indptr_to_row_ids(joining_matrix.indptr)]
        component_of_piece = connected_components(
            self._piece_of_node.max() + 1,
            self._piece_of_node[row_nodes],
            self._piece_of_node[column_nodes],
        )
        return component_of_piece[self._piece_of_node]


def _benders_iterations(
    program: LinearProgram,
    point: Floats,
    blocks: list[_LoadedBlock],
    engine: Engine,
    control: RunControl,
    settings: BlockSettings,
) -> HighsResult:
    """Alternate between the blocks and the master of their cuts, starting from `point`."""
    row_count = len(program.row_low)
    trials: list[_Trial] = []
    center = point
    radius = np.full(len(point), settings.min_radius)
    best_value = -np.inf
    best_x = np.empty(len(program.objective))
    for _ in range(settings.max_iterations):
        results = engine.compute(_solve_block, [[block.model, point] for block in blocks])
        if not all(result.optimal for result in results):
            break
        cuts = [
            _optimality_cut(block.model.program, result, len(point))
            for block, result in zip(blocks, results, strict=True)
        ]
        trials.append(_Trial(point, cuts))
        value = sum(cut.value for cut in cuts)
        radius = _resized(radius, np.abs(point - center), value > best_value, settings)
        if value > best_value:
            center = point
            best_value = value
            for block, result in zip(blocks, results, strict=True):
                best_x[block.columns] = result.x

        if (step := _solve_cut_master(trials, center, radius, control)) is None:
            break
        if step.max_gain <= _GAP_PER_ROW * row_count:
            return HighsResult(best_x, _mixed_duals(trials, step, blocks, row_count), optimal=True)
        point = center + step.move
    return HighsResult(x=None, duals=np.zeros(row_count), optimal=False)


def _resized(radius: Floats, moved: Floats, has_gained: bool, settings: BlockSettings) -> Floats:
    at_edge = moved > _EDGE_SHARE * radius
    change = settings.radius_growth if has_gained else settings.radius_shrinkage
    factor = np.where(at_edge, change, 1.0)
    return np.maximum(factor * radius, settings.min_radius)


def _mixed_duals(
    trials: list[_Trial], step: _MasterStep, blocks: list[_LoadedBlock], row_count: int
) -> Floats:
    duals = np.zeros(row_count)
    for trial, block in zip(*np.nonzero(step.weights), strict=True):
        weight = step.weights[trial, block]
        duals[blocks[block].rows] += weight * trials[trial].cuts[block].duals
    return duals


def _initial_value(program: LinearProgram, column: int, activity: Floats) -> float:
    """Return the value of a linking column at the median of its rows' breakpoints."""
    entries = slice(program.matrix.indptr[column], program.matrix.indptr[column + 1])
    rows = program.matrix.indices[entries]
    unused = np.stack([program.row_low[rows], program.row_high[rows]]) - activity[rows]
    breakpoints = np.sort(unused / program.matrix.data[entries], axis=None)
    middle = breakpoints[len(rows) - 1 : len(rows) + 1]
    finite = middle[np.isfinite(middle)]
    return float(np.mean(finite)) if len(finite) else 0.0


def _solve_block(model: HighsModel, linking: Floats) -> HighsResult:
    return model.solve(fixed=linking)


def _optimality_cut(block: LinearProgram, result: HighsResult, linking_count: int) -> _BlockCut:
    assert result.x is not None
    subgradient = -(block.matrix[:, :linking_count].T @ result.duals)
    return _BlockCut(dot(block.objective, result.x), subgradient, result.duals)


def _solve_cut_master(
    trials: list[_Trial], center: Floats, radius: Floats, control: RunControl
) -> _MasterStep | None:
    """Find the best move within the trust region, according to the cuts so far.

    The LP's columns are the move, in radii, and each block's gain, which lies under all of its
    cuts.
    """
    linking = len(center)
    blocks = len(trials[0].cuts)
    subgradients = np.array([[cut.subgradient for cut in cuts] for _, cuts in trials])
    at_center = np.array(
        [
            [cut.value + dot(cut.subgradient, center - point) for cut in cuts]
            for point, cuts in trials
        ]
    )
    at_center -= at_center.min(axis=0)
    on_moves = -(subgradients * radius).reshape(at_center.size, linking)
    on_gains = sparse.vstack([sparse.eye_array(blocks)] * len(trials))
    master = LinearProgram(
        objective=np.r_[np.zeros(linking), np.ones(blocks)],
        low=np.r_[-np.ones(linking), np.full(blocks, -np.inf)],
        high=np.r_[np.ones(linking), np.full(blocks, np.inf)],
        matrix=sparse.hstack([on_moves, on_gains], format="csc"),
        row_low=np.full(at_center.size, -np.inf),
        row_high=at_center.ravel(),
    )
    result = optimize(master, control, with_tolerance(INTEGRALITY_TOL))
    if not result.optimal or result.x is None:
        return None
    return _MasterStep(
        move=result.x[:linking] * radius,
        max_gain=float(result.x[linking:].sum()),
        weights=result.duals.reshape(at_center.shape),
    )
