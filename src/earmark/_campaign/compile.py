"""From constraints to the problem's rows, and from row prices back to each rule's own terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from earmark._base.arrays import Array
from earmark._campaign.books import Ledger
from earmark._campaign.dataset import Dataset
from earmark._engine.spread import Spread
from earmark._problem.problem import Problem
from earmark._problem.rows import PLAIN, Rows
from earmark._problem.shard import Choice
from earmark._rules.rule import Block, RowPrices

Prices = dict[str, Any]  # by rule, as it keeps them

# An amount this many times the usual is kept out by a price too small to show in the gap.
_DETERRED_FROM, _DETERRENT = 1e8, 30.0
_WIDEST_RATIO = 1e3  # a row is scaled by its larger term, unless that would hide the other


@dataclass(frozen=True)
class Compiled:
    dataset: Dataset
    ledger: Ledger
    customers: Problem  # on single customers or households
    problem: Problem  # on the units that choose: the same, or groups
    rule: Array  # rows: the constraint that each comes from
    item: Array
    unit: Array
    shared_bound: Array

    def prices(self, prices: Array, gain: float) -> Prices:
        rows, found = self.problem.rows, {}
        feed, cap, flow = rows.flows(prices)
        for k, constraint in enumerate(self.dataset.constraints):
            if constraint.segments is not None and constraint.rule.role != "report only":
                own = np.flatnonzero((self.rule == k) & (rows.role == PLAIN) & (prices > 0))
                ours = self.rule[cap] == k
                pairs = (
                    self.item[feed[ours]],
                    self.item[cap[ours]],
                    flow[ours] / self.unit[cap[ours]] / gain,
                )
                priced = RowPrices(self.item[own], prices[own] / self.unit[own] / gain, *pairs)
                found[constraint.name] = constraint.prices(priced, self.ledger)
        return found

    def for_customers(self, policy: Spread[Choice]) -> Spread[Choice]:
        groups = self.dataset.groups
        return groups.to_customers(policy, self.dataset.shards) if groups else policy


def compile_problem(dataset: Dataset) -> Compiled:
    survey, ledger = dataset.survey, Ledger(dataset.books, dataset.survey)
    none = np.empty(0, int)
    blocks, rule = [Block(none, 1.0 * none, none, 1.0 * none, 1.0 * none, none)], [-1]
    for k, constraint in enumerate(dataset.constraints):
        reported = constraint.rule.role == "report only"  # it is checked, in a ledger of its own
        own = list(constraint.rows(Ledger(dataset.books, survey) if reported else ledger))
        blocks += [] if reported else own
        rule += [] if reported else [k] * len(own)
    grain = ledger.field("grain")
    joined = _scaled(blocks, grain)
    of_row = np.repeat(rule, [len(block.one) for block in blocks])
    penalty = np.array([own.penalty or np.inf for own in dataset.constraints])[of_row]
    scale = survey.profit.typical
    customers = Problem(
        shards=dataset.shards,
        plans=dataset.plans(),
        books=dataset.books,
        ledger=ledger.matrix,
        rows=_rows(joined, ledger, penalty * joined.unit / scale),
        gain=1.0 / scale,
        whole=ledger.field("whole") > 0,
        home_size=_home_sizes(dataset),
        customers=dataset.customers,
        units=survey.units,
        pairs=survey.pairs,
        least_profit=min(survey.least_profit / scale, 1.0),
    )
    problem = customers
    if groups := dataset.groups:
        shards = Spread[Any](dataset.shards.engine.local, groups.shards)
        problem = replace(
            customers, shards=shards, units=len(groups.key), pairs=len(groups.pair), grouped=True
        )
    return Compiled(
        dataset, ledger, customers, problem, of_row, joined.item, joined.unit, joined.shared_bound
    )


def _scaled(blocks: list[Block], grain: Array) -> Block:
    """All blocks as one, on totals in grains."""
    chains, scaled = np.cumsum([0] + [np.max(block.chain, initial=-1) + 1 for block in blocks]), []
    for block, first_chain in zip(blocks, chains, strict=False):
        left, right = block.left * grain[block.one], block.right * grain[block.other]
        unit = (
            np.clip(np.abs(right), np.abs(left), _WIDEST_RATIO * np.abs(left))
            if block.unit is None
            else block.unit
        )
        chain = np.where(block.chain < 0, -1, block.chain + first_chain)
        scaled.append(
            np.broadcast_arrays(
                *block._replace(left=left / unit, right=right / unit, unit=unit, chain=chain)
            )
        )
    return Block(*(np.concatenate(field) for field in zip(*scaled, strict=True)))


def _rows(block: Block, ledger: Ledger, penalty: Array) -> Rows:
    count, size = len(block.one), ledger.field("size")
    terms = (np.tile(np.arange(count), 2), np.r_[block.one, block.other])
    matrix = sparse.csr_array((np.r_[block.left, block.right], terms), (count, len(size)))
    matrix.eliminate_zeros()
    rising, falling = ledger.field("rising"), ledger.field("falling")
    helps, harms = np.full((2, count), np.inf)  # the least absurd amount that does so
    for total, factor in ((block.one, block.left), (block.other, block.right)):
        own, up, down = factor != 0, rising[total], falling[total]
        harms[own] = np.minimum(harms, np.where(factor > 0, up, down))[own]
        helps[own] = np.minimum(helps, np.where(factor > 0, down, up))[own]
    deterred = (harms > _DETERRED_FROM) & np.isinf(helps) & (block.role == PLAIN)
    limit, finest = (
        block.limit / block.unit,
        np.minimum(np.abs(block.left), 1.0) * ledger.field("finest")[block.one],
    )
    return Rows(
        matrix=matrix,
        limit=limit,
        penalty=penalty,
        role=block.role.astype(np.int8),
        chain=block.chain.astype(np.int64),
        mass=np.maximum(abs(matrix).minimum(_WIDEST_RATIO) @ size, 1.0),
        finest=np.where(limit != 0, np.minimum(finest, np.abs(limit)), finest) + 1e-300,
        deterrent=np.minimum(deterred * _DETERRENT / harms, penalty),
    )


def _home_sizes(dataset: Dataset) -> Array:
    size = np.full(len(dataset.home.size), float(dataset.customers))
    for constraint in dataset.constraints:
        segments = constraint.segments
        if (
            segments is not None
            and segments.grid == dataset.home.number
            and constraint.rule.role != "report only"
        ):
            size = np.where(
                segments.of_cell >= 0, np.minimum(size, segments.size[segments.of_cell]), size
            )
    return size
