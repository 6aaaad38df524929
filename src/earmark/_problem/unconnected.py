"""Solve an LP's unconnected parts apart: simplex time grows faster than the number of rows."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from earmark._base.control import Control
from earmark._problem.highs import Answer, Program, optimize

_ROWS_AT_ONCE = 4000


def optimize_in_blocks(program: Program, control: Control, **options: Any) -> Answer:
    matrix = program.matrix
    height, width = matrix.shape
    if height < 2 * _ROWS_AT_ONCE:
        return optimize(program, control, **options)
    starts = np.r_[np.zeros(height, matrix.indptr.dtype), matrix.indptr]
    graph = sparse.csr_array((matrix.data, matrix.indices, starts), shape=(height + width,) * 2)
    count, part = connected_components(graph, directed=False)
    sizes = np.bincount(part[:height], minlength=count)
    if sizes.max() > 0.8 * height:
        return optimize(program, control, **options)

    block = ((np.cumsum(sizes) - sizes) // _ROWS_AT_ONCE)[part]
    x, prices = np.empty(width), np.empty(height)
    for k in np.unique(block):
        rows, columns = np.flatnonzero(block[:height] == k), np.flatnonzero(block[height:] == k)
        answer = optimize(program.take(rows, columns), control, **options)
        if not answer.optimal or answer.x is None:
            return Answer(None, prices, False)
        x[columns], prices[rows] = answer.x, answer.prices
    return Answer(x, prices, True)
