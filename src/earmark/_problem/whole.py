"""The whole LP written out, with the totals as variables."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._base import limits
from earmark._engine.spread import Spread
from earmark._problem.arrays import Array, Problem, Shard
from earmark._problem.highs import Program
from earmark._problem.pools import entry_effects


class Whole(NamedTuple):
    """Columns: eligible (unit, option), totals, ceilings, soft rows' excess.

    Rows: rules, links, the totals' definitions, each unit's number of options.
    """

    program: Program
    unit: Array  # of the leading columns, like option
    option: Array

    def policy(self, problem: Problem, x: Array) -> Spread[Array]:
        policy = np.zeros((problem.units, problem.shape[2]))
        policy[self.unit, self.option] = np.clip(x[: len(self.unit)], 0.0, 1.0)
        ends = np.cumsum([shard.units for shard in problem.shards.items])
        return problem.shards.each(np.split(policy, ends[:-1]))


def write_out(problem: Problem) -> Whole:
    options = problem.shape[2]
    terms = problem.ledger.nnz / problem.shape[0] + options
    what, advice = "the whole LP has too many entries", "use the default method"
    limits.require(int(problem.units * terms), limits.DIRECT_ENTRIES, what, advice)
    shards: list[Shard] = list(problem.shards.items)
    profit, amounts, cell, least, most = (np.concatenate([s[k] for s in shards]) for k in range(5))
    counts = [np.diff(s.start) if len(s.start) else np.ones(s.units, int) for s in shards]
    owner = np.repeat(np.arange(problem.units), np.concatenate(counts))

    line, j = np.nonzero(profit > -np.inf)
    keys, column = np.unique(owner[line] * options + j, return_inverse=True)
    unit, option = np.divmod(keys, options)
    by_channel = np.c_[np.ones(len(line)), amounts[line, :, j]]
    effect = entry_effects(problem, column, cell[line], j, by_channel, len(keys))
    choices = sparse.csr_array(
        (np.ones(len(keys)), (unit, np.arange(len(keys)))), (problem.units, len(keys))
    )

    rows, totals = problem.rows, effect.shape[1]
    on_totals, limit = rows.with_links()
    soft, free = np.flatnonzero(~rows.hard), on_totals.shape[1]
    blocks = [
        [None, on_totals, -sparse.eye_array(len(limit), format="csc")[:, soft]],
        [effect.T, -sparse.eye_array(totals, free), None],
        [choices, None, None],
    ]
    earned = problem.gain * np.bincount(column, profit[line, j], len(keys))
    program = Program(
        profit=np.r_[earned, np.zeros(free), -rows.penalty[soft]],
        low=np.r_[np.zeros(len(keys)), np.full(free, -np.inf), np.zeros(len(soft))],
        high=np.r_[np.ones(len(keys)), np.full(free + len(soft), np.inf)],
        matrix=sparse.block_array(blocks, format="csc"),
        row_low=np.r_[
            np.full(len(limit), -np.inf), np.zeros(totals), np.where(least, least, -np.inf)
        ],
        row_high=np.r_[limit, np.zeros(totals), most],
    )
    return Whole(program, unit, option)
