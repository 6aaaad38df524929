"""Move candidate units until a list keeps a target's rows and loses little.

A small LP on the target's rows says about where each total should be. The rows then become
*gauges*, plain rows that a local search over whole moves can watch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.tolerances import DUST, ROW, SUMMING
from earmark._engine.spread import Engine
from earmark._problem.pools import Box, Pools, exchange, rows_to_add
from earmark._problem.rows import PLAIN
from earmark._rounding.counts import whole_part
from earmark._rounding.search import Gauges
from earmark._rounding.targets import Target, is_crowded

_ELASTIC_PRICE = 1e3  # in typical profits: the LP breaks a row rather than pay more


class Relaxed(NamedTuple):
    shares: Array
    prices: Array
    reached: bool  # whether the candidates can keep the target's rows at all


def relax(pools: Pools, target: Target, control: Control, engine: Engine) -> Relaxed:
    rows, guess = target.inner, target.prices
    if is_crowded(rows).any() and not target.margin.any():  # the policy has solved this LP
        return Relaxed(pools.held, guess, True)
    near = (rows.slack(pools.totals(pools.held)) < 3.0) & ~is_crowded(rows)
    working, prices = (guess > 0) | target.counting | near, np.zeros(len(rows))
    while True:
        index = np.flatnonzero(working)
        box = Box(
            guess[index],
            rows.deterrent[index],
            np.maximum(guess + _ELASTIC_PRICE, 11 * guess)[index],
        )
        if (found := exchange(pools, rows.take(index), box, control, engine)) is None:
            return Relaxed(pools.held, guess, True)
        shares, prices[index] = found
        slack = rows.slack(pools.totals(shares))
        if not len(rows_to_add(rows, working, slack + ROW)):
            reached = bool((slack[rows.hard] > -100 * ROW).all())
            return Relaxed(shares, prices if reached else guess, reached)
        working[rows_to_add(rows, working, slack - 1.0)] = True


def gauges(target: Target, totals: Array, prices: Array, whole: Array) -> Gauges:
    """Chains get fixed ceilings, and crowded rows share their slack out among their totals."""
    rows, crowded = target.rows, is_crowded(target.rows)
    limit = rows.limit - rows.role * target.inner.midway(totals)
    room = limit - rows.matrix @ totals
    single = (np.diff(rows.matrix.indptr) == 1) & (rows.hard | (rows.role != PLAIN))
    ranged = np.flatnonzero(single | (crowded & (rows.hard | (room > -ROW))))
    terms = rows.matrix[ranged].tocoo()
    row, way = ranged[terms.row], np.sign(terms.data)
    reach = way * totals[terms.col] + room[row] / rows.magnitudes.sum(axis=1)[row]
    reach = np.where(single[row], limit[row] / np.abs(terms.data), reach)
    keys, same = np.unique(2 * terms.col.astype(np.int64) + (way > 0), return_inverse=True)
    end, penalty = np.full(len(keys), np.inf), np.zeros(len(keys))
    np.minimum.at(end, same, reach)
    np.add.at(
        penalty,
        same[reach < end[same] + 1],
        (rows.penalty[row] * np.abs(terms.data))[reach < end[same] + 1],
    )
    end = np.where(whole[keys // 2], whole_part(end), end)
    ranges = sparse.csr_array(
        (2.0 * (keys % 2) - 1, (np.arange(len(keys)), keys // 2)), (len(keys), len(totals))
    )
    price = np.bincount(same, prices[row] * np.abs(terms.data), len(keys))

    rest = np.flatnonzero(~single & ~crowded & (np.diff(rows.matrix.indptr) > 0))
    matrix, limit = sparse.vstack([ranges, rows.matrix[rest]], "csr"), np.r_[end, limit[rest]]
    noise = SUMMING * (abs(matrix) @ np.abs(totals) + np.abs(limit)) + DUST / 1e4 * rows.finest.min(
        initial=1.0
    )
    by_total = rows.transposed @ prices
    return Gauges(
        matrix,
        limit,
        noise,
        np.r_[price, prices[rest]],
        np.r_[penalty, rows.penalty[rest]],
        by_total,
    )
