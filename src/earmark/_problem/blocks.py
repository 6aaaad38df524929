"""Solve a large LP in blocks: simplex time grows faster than the number of rows.

Blocks may be joined by a few *hubs*: free columns in very many rows, such as the ceiling over all
segments. With the hubs fixed, each block gives its value and that value's slope in the hubs. Those
planes bound the value from above, and their best point near the best so far is tried next, until
the two meet (Benders' method). The planes' own prices then mix the blocks' prices into the LP's.
"""

from bisect import bisect_left
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array, dot
from earmark._base.control import Control
from earmark._base.tolerances import DUST
from earmark._engine.spread import Engine
from earmark._problem.highs import Answer, Model, Program, optimize

_ROWS_AT_ONCE = 4000
_LARGEST_BLOCK = 0.6  # of all rows
_MOST_HUBS, _MOST_TRIES = 15, 100
_FIRST_RADIUS = 0.02  # in customers


class _Block(NamedTuple):
    rows: Array
    columns: Array  # the hubs first
    model: Model


class _Plane(NamedTuple):
    """One block's answer at some values of the hubs."""

    value: float
    slope: Array
    prices: Array
    x: Array


def optimize_in_blocks(
    program: Program, activity: Array, engine: Engine, control: Control, **options: Any
) -> Answer:
    """`activity` guesses each row's sum without its free columns. `engine` is a local one."""
    if (cut := _cut(program)) is not None:
        hubs, parts = cut
        with ExitStack() as stack:
            blocks = []
            for rows, columns in parts:
                model = Model(program.take(rows, np.r_[hubs, columns]), control, **options)
                stack.callback(model.cancelled.set)
                blocks.append(_Block(rows, np.r_[hubs, columns], model))
            guess = np.array([_first_guess(program, hub, activity) for hub in hubs])
            answer = _coordinate(program, guess, blocks, engine, control)
        if answer.optimal or not len(hubs):
            return answer
    return optimize(program, control, **options)


def _cut(program: Program) -> tuple[Array, list[tuple[Array, Array]]] | None:
    """The fewest hubs, and each block's rows and other columns. None if it does not fall apart."""
    height, width = program.matrix.shape
    if height < 2 * _ROWS_AT_ONCE:
        return None
    free = np.flatnonzero(np.isinf(program.low) & np.isinf(program.high) & (program.profit == 0))
    hubs = free[np.argsort(-np.diff(program.matrix.indptr)[free], kind="stable")][:_MOST_HUBS]

    @cache
    def blocks_without(count: int) -> list[tuple[Array, Array]]:
        others = np.delete(np.arange(width), hubs[:count])
        matrix = program.matrix[:, others]
        starts = np.r_[np.zeros(height, matrix.indptr.dtype), matrix.indptr]
        graph = sparse.csr_array((matrix.data, matrix.indices, starts), (len(starts) - 1,) * 2)
        parts, part = sparse.csgraph.connected_components(graph, directed=False)
        sizes = np.bincount(part[:height], minlength=parts)
        if sizes.max() > _LARGEST_BLOCK * height:
            return []
        block = ((np.cumsum(sizes) - sizes) // _ROWS_AT_ONCE)[part]
        return [
            (np.flatnonzero(block[:height] == k), others[block[height:] == k])
            for k in np.flatnonzero(np.bincount(block))
        ]

    if not blocks_without(len(hubs)):
        return None
    fewest = bisect_left(range(len(hubs)), True, key=lambda count: bool(blocks_without(count)))
    return hubs[:fewest], blocks_without(fewest)


def _coordinate(
    program: Program, at: Array, blocks: list[_Block], engine: Engine, control: Control
) -> Answer:
    failure = Answer(None, np.zeros(len(program.row_low)), False)
    radius = np.full(len(at), _FIRST_RADIUS)
    tried: list[tuple[Array, list[_Plane]]] = []
    center, best, x = at, -np.inf, np.empty(len(program.profit))
    for _ in range(_MOST_TRIES):
        solved = engine.gather(_solve_block, [[block.model, at] for block in blocks])
        if len(planes := [plane for plane in solved if plane is not None]) < len(blocks):
            return failure
        value, at_edge = sum(plane.value for plane in planes), np.abs(at - center) > 0.99 * radius
        growth = np.where(at_edge, 3.0 if value > best else 0.5, 1.0)
        radius = np.maximum(growth * radius, _FIRST_RADIUS)
        if value > best:
            center, best = at, value
            for block, plane in zip(blocks, planes, strict=True):
                x[block.columns] = plane.x
        tried.append((at, [plane._replace(x=x[:0]) for plane in planes]))
        if (found := _best_on_planes(tried, center, radius, control)) is None:
            return failure
        step, gain, weights = found
        if gain <= DUST / 10 * len(program.row_low):
            prices = np.zeros(len(program.row_low))
            for k, b in zip(*np.nonzero(weights), strict=True):
                prices[blocks[b].rows] += weights[k, b] * tried[k][1][b].prices
            return Answer(x, prices, True)
        at = center + step
    return failure


def _first_guess(program: Program, hub: int, activity: Array) -> float:
    """The value that leaves as many rows broken on either side."""
    own = slice(*program.matrix.indptr[hub : hub + 2])
    rows, entries = program.matrix.indices[own], program.matrix.data[own]
    ends = (np.stack([program.row_low[rows], program.row_high[rows]]) - activity[rows]) / entries
    middle = np.sort(ends, axis=None)[len(rows) - 1 : len(rows) + 1]
    return float(np.mean(finite)) if len(finite := middle[np.isfinite(middle)]) else 0.0


def _solve_block(model: Model, hubs: Array) -> _Plane | None:
    answer, program = model.solve(fixed=hubs), model.program
    if not answer.optimal or answer.x is None:
        return None
    slope = -(program.matrix[:, : len(hubs)].T @ answer.prices)
    return _Plane(dot(program.profit, answer.x), slope, answer.prices, answer.x)


def _best_on_planes(
    tried: list[tuple[Array, list[_Plane]]], center: Array, radius: Array, control: Control
) -> tuple[Array, float, Array] | None:
    """The best step from `center`, the most that it can gain, and weights: tries x blocks."""
    count = len(tried[0][1])
    slopes = np.array([[plane.slope for plane in planes] for _, planes in tried])
    heights = np.array(
        [[plane.value + dot(plane.slope, center - at) for plane in planes] for at, planes in tried]
    )
    heights -= heights.min(axis=0)
    own = sparse.vstack([sparse.eye_array(count)] * len(tried))
    free = np.full(count, np.inf)
    master = Program(
        profit=np.r_[0 * center, np.ones(count)],
        low=np.r_[-np.ones(len(center)), -free],
        high=np.r_[np.ones(len(center)), free],
        matrix=sparse.hstack([-(slopes * radius).reshape(heights.size, len(center)), own], "csc"),
        row_low=np.full(heights.size, -np.inf),
        row_high=heights.ravel(),
    )
    tight = {f"{side}_feasibility_tolerance": DUST for side in ("primal", "dual")}
    answer = optimize(master, control, None, **tight)
    if not answer.optimal or answer.x is None:
        return None
    step, gains = np.split(answer.x, [len(center)])
    return step * radius, float(gains.sum()), answer.prices.reshape(heights.shape)
