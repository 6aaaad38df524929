"""The whole program written out, with the totals as variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base import limits
from earmark._base.arrays import Array, owners
from earmark._engine.spread import Spread
from earmark._problem.highs import Program
from earmark._problem.problem import Problem
from earmark._problem.shard import Shard


class PairRows(NamedTuple):
    """Rows `matrix . x <= limit` on one shard's pairs."""

    matrix: sparse.csr_array
    limit: Array


def write_out(problem: Problem, within_units: Sequence[PairRows] = ()) -> Program:
    """Columns: the pairs, shard by shard; totals; ceilings; soft rows' excess.

    Rows: rules; links; the totals' definitions; each customer's number of options; and the plan
    rules, which are given by shard and hold only in whole numbers.
    """
    terms = problem.ledger.nnz / problem.places * len(problem.books) + 1
    what, advice = "the whole LP has too many entries", "use the default method"
    limits.require(int(problem.pairs * terms), limits.DIRECT_ENTRIES, what, advice)
    shards = problem.shards.map(_same)
    effect = sparse.vstack([_by_place(shard, problem.places) for shard in shards]) @ problem.ledger
    profit, least, most = (
        np.concatenate([getattr(shard, name) for shard in shards])
        for name in ("profit", "least", "most")
    )
    choices = sparse.block_diag([_summing(shard.start) for shard in shards])
    plans = sparse.block_diag([own.matrix for own in within_units]) if within_units else None
    planned = np.concatenate([np.empty(0), *(own.limit for own in within_units)])

    rows, totals = problem.rows, effect.shape[1]
    on_totals, limit = rows.with_links()
    soft, free = np.flatnonzero(~rows.hard), on_totals.shape[1]
    blocks = [
        [None, on_totals, -sparse.eye_array(len(limit), format="csc")[:, soft]],
        [effect.T, -sparse.eye_array(totals, free), None],
        [choices, None, None],
        [plans, None, None],
    ]
    return Program(
        profit=np.r_[problem.gain * profit, np.zeros(free), -rows.penalty[soft]],
        low=np.r_[np.zeros(len(profit)), np.full(free, -np.inf), np.zeros(len(soft))],
        high=np.r_[np.ones(len(profit)), np.full(free + len(soft), np.inf)],
        matrix=sparse.block_array(blocks, format="csc"),
        row_low=np.r_[
            limit - np.inf, np.zeros(totals), np.where(least, least, -np.inf), planned - np.inf
        ],
        row_high=np.r_[limit, np.zeros(totals), most, planned],
    )


def by_shard(problem: Problem, x: Array) -> Spread[Array]:
    """The values of a written program's pairs."""
    ends = np.cumsum(problem.shards.map(_pair_count))
    return problem.shards.each(np.split(np.clip(x[: ends[-1]], 0.0, 1.0), ends[:-1]))


def _same(shard: Shard) -> Shard:
    return shard


def _pair_count(shard: Shard) -> int:
    return len(shard.option)


def _summing(start: Array) -> sparse.csr_array:
    items = int(start[-1])
    return sparse.csr_array((np.ones(items), np.arange(items), start), (len(start) - 1, items))


def _by_place(shard: Shard, places: int) -> sparse.csr_array:
    pair = owners(shard.first_term) if len(shard.first_term) else np.arange(len(shard.option))
    amounts = [np.ones(len(pair)) if q < 0 else shard.amounts[q] for q in shard.channel]
    index = (np.tile(pair, len(amounts)), shard.place.ravel().astype(np.int64))
    return sparse.csr_array((np.concatenate(amounts), index), (len(shard.option), places))
