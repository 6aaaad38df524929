"""Move candidate customers until a whole assignment keeps the rows.

First a small LP on the aim's rows. Around its solution each total gets an interval such that any
totals within the intervals keep every row, and a local search finds whole moves that land in them.
Small problems then go to HiGHS's MIP solver as well.
"""

import time

import numpy as np

from earmark._base.control import Control
from earmark._problem.arrays import Array
from earmark._problem.pools import Pools, exchange, exchange_whole, rows_to_add
from earmark._problem.rows import Rows
from earmark._rounding.search import search
from earmark._rounding.targets import Aim

_ELASTIC_PRICE = 1e3
_MIP_SECONDS = 10.0


def keeps(rows: Rows, totals: Array) -> bool:
    return not np.any((rows.missed(totals) > 1e-9 + 1e-13 * rows.size(totals)) & rows.hard)


def by_search(pools: Pools, aim: Aim, whole: Array, control: Control) -> Array:
    rows, prices, tight = aim.rows, aim.prices, aim.rows.tightened(aim.margin)
    working = (prices > 0) | aim.counting | (tight.slack(pools.base_totals) < 3.0)
    while True:
        index = np.flatnonzero(working)
        guess = prices[index]
        high = np.maximum(guess + _ELASTIC_PRICE, 11 * guess)
        shares, _ = exchange(pools, tight.take(index), guess, 0 * guess, high, control)
        totals = pools.totals(shares)
        slack = tight.slack(totals)
        if not len(rows_to_add(tight, working, slack + 1e-7)):
            break
        working[rows_to_add(tight, working, slack - 1.0)] = True
    low, high = _intervals(rows, tight, totals, whole)
    return search(pools, shares, low, high, rows.matrix.T @ prices, control)


def _intervals(rows: Rows, tight: Rows, totals: Array, whole: Array) -> tuple[Array, Array]:
    """Share out each row's slack among its terms. A chain's slack is split at fixed ceilings."""
    over = rows.matrix @ totals - rows.limit
    room = -rows.role * tight.midway(totals) - over
    room = np.where(rows.hard, room, np.maximum(room, 1.0))
    terms = rows.matrix.tocoo()
    reach = room[terms.row] / abs(rows.matrix).sum(axis=1)[terms.row]
    low, high = np.full(len(totals), -np.inf), np.full(len(totals), np.inf)
    up = terms.data > 0
    np.minimum.at(high, terms.col[up], totals[terms.col[up]] + reach[up])
    np.maximum.at(low, terms.col[~up], totals[terms.col[~up]] - reach[~up])
    noise = 1e-10 + 1e-13 * np.abs(totals)
    low, high = low - noise, high + noise
    return np.where(whole, np.ceil(low) - noise, low), np.where(whole, np.floor(high) + noise, high)


def by_mip(
    pools: Pools, rows: Rows, start: Array | None, close_enough: float, control: Control
) -> Array | None:
    """Effort is capped in nodes, which keeps the result repeatable; time is a last resort."""
    options = {
        "mip_rel_gap": 0.0,
        "mip_abs_gap": close_enough,
        "mip_max_nodes": max(10, 100_000 // max(len(pools.pool), 1)),
        "mip_feasibility_tolerance": 1e-9,
        "mip_allow_restart": False,
    }
    deadline = time.monotonic() + _MIP_SECONDS
    working = rows.slack(pools.base_totals) < 20.0
    while True:
        options["time_limit"] = max(deadline - time.monotonic(), 0.1)
        shares = exchange_whole(
            pools, rows.take(np.flatnonzero(working)), start, control, **options
        )
        if shares is None:
            return None
        slack = rows.slack(pools.totals(shares))
        if not len(rows_to_add(rows, working, slack + 1e-9)):
            return shares
        working |= slack < 20.0
