"""Build the optimizer's `Problem` from plain arrays, and solve the same arrays with SciPy's HiGHS.

The totals are a count for each segment and option, then a cost for each segment, then the cost of
everyone. The reference LP lists every pair of similar segments, and shares no code with `Rows`.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import BinTable, Problem
from earmark._optimizer.problem.rows import LOWER, NO_CHAIN, PLAIN, UPPER, Rows
from earmark._optimizer.problem.shard import COUNT, Shard
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.engines.threads import ThreadEngine

_INFEASIBLE = 2  # `linprog` ends with this status if there is no feasible point.


class TotalLimit(NamedTuple):
    """The row `sign * total <= sign * level`."""

    total: int
    level: float
    sign: float = 1.0
    penalty: float = np.inf


@dataclass
class ArrayCase:
    profit: np.ndarray  # (customers, options) NaN marks a pair that is not eligible.
    cost: np.ndarray  # (customers, options)
    segment: np.ndarray  # (customers,)
    min_options: int = 0
    max_options: int = 1
    limits: list[TotalLimit] = field(default_factory=list)
    # For each option here, no segment's share with it is over this ratio times another's.
    similar: dict[int, float] = field(default_factory=dict)
    # If this is finite, each comparison of two segments is a soft row of its own.
    similarity_penalty: float = np.inf

    @property
    def sizes(self):
        return np.bincount(self.segment)

    @property
    def options(self):
        return self.profit.shape[1]

    def count_of(self, segment, option):
        return segment * self.options + option

    def cost_of(self, segment=None):
        """Return the number of a segment's cost total, or of everyone's."""
        segments = len(self.sizes)
        return segments * self.options + (segments if segment is None else segment)

    def usage(self):
        """Return the matrix (totals, eligible pairs) of what each pair adds."""
        customer, option = np.nonzero(~np.isnan(self.profit))
        segment = self.segment[customer]
        cost = self.cost[customer, option]
        everyone = np.full(len(cost), self.cost_of())
        total = np.r_[self.count_of(segment, option), self.cost_of(segment), everyone]
        amount = np.r_[np.ones(len(cost)), cost, cost]
        return sparse.csr_array((amount, (total, np.tile(np.arange(len(cost)), 3))))

    def explicit_rows(self):
        """Return the matrix (rows, totals), the right-hand sides and the penalties."""
        on_total = np.eye(self.cost_of() + 1)
        weight = self.sizes.mean() / self.sizes
        rows = [(s * on_total[t], s * level, penalty) for t, level, s, penalty in self.limits]
        for option, ratio in self.similar.items():
            share = [w * on_total[self.count_of(s, option)] for s, w in enumerate(weight)]
            penalty = self.similarity_penalty
            rows += [(a - ratio * b, 0.0, penalty) for a, b in itertools.permutations(share, 2)]
        return tuple(np.array(part) for part in zip(*rows, strict=True))

    def optimum(self):
        """Return the optimal value of the LP, or None if it is infeasible."""
        matrix, rhs, penalty = self.explicit_rows()
        soft = np.flatnonzero(np.isfinite(penalty))
        customer, option = np.nonzero(~np.isnan(self.profit))
        pairs = len(customer)
        shape = (len(self.profit), pairs)
        taken = sparse.csr_array((np.ones(pairs), (customer, np.arange(pairs))), shape)
        on_rows = [sparse.csr_array(matrix) @ self.usage(), -np.eye(len(rhs))[:, soft]]
        ones = np.ones(len(self.profit))
        result = linprog(
            c=np.r_[-self.profit[customer, option], penalty[soft]],
            A_ub=sparse.block_array([on_rows, [taken, None], [-taken, None]]),
            b_ub=np.r_[rhs, self.max_options * ones, -self.min_options * ones],
            bounds=[(0, 1)] * pairs + [(0, None)] * len(soft),
        )
        assert result.success or result.status == _INFEASIBLE, result.message
        return -result.fun if result.success else None

    def value_and_violation(self, x):
        """Return the objective of the pairs' probabilities, and their worst hard violation."""
        matrix, rhs, penalty = self.explicit_rows()
        violation = np.maximum(matrix @ (self.usage() @ x) - rhs, 0.0)
        is_soft = np.isfinite(penalty)
        customer, option = np.nonzero(~np.isnan(self.profit))
        taken = np.bincount(customer, x, len(self.profit))
        of_units = np.r_[-x, x - 1, taken - self.max_options, self.min_options - taken]
        value = self.profit[customer, option] @ x - penalty[is_soft] @ violation[is_soft]
        return value, max(np.r_[violation[~is_soft], of_units])

    def problem(self, shards=1, threads=1):
        sizes = self.sizes
        count_bins = len(sizes) * self.options
        bins = count_bins + len(sizes)
        is_cost_bin = (np.arange(bins) >= count_bins)[:, None]
        parts = np.array_split(np.arange(len(self.profit)), shards)
        one_class = np.zeros(self.options, int)
        return Problem(
            shards=Sharded(
                ThreadEngine(threads, RunControl()), [self.shard(part) for part in parts]
            ),
            plan_rules=None,
            bin_tables=[
                BinTable(0, COUNT, 0, len(sizes), np.arange(self.options), True),
                BinTable(0, 0, count_bins, len(sizes), one_class, True, self.cost.max()),
            ],
            bins_to_totals=sparse.csr_array(np.c_[np.eye(bins), is_cost_bin]),
            rows=self._chain_rows() if np.isinf(self.similarity_penalty) else self._listed_rows(),
            profit_scale=1.0,
            is_count=np.arange(bins + 1) < count_bins,
            segment_size=sizes.astype(float),
            customers=len(self.profit),
            units=len(self.profit),
            pairs=int(np.sum(~np.isnan(self.profit))),
        )

    def shard(self, customers=slice(None)):
        """Return a shard with the types that a campaign gives, so that no kernel compiles anew."""
        row = np.arange(len(self.profit))[customers]
        is_eligible = ~np.isnan(self.profit[row])
        customer, option = np.nonzero(is_eligible)
        segment = self.segment[row].astype(np.int32)
        bins = [self.count_of(segment[customer], option), self.cost_of(segment[customer])]
        hashes = np.random.default_rng(0).integers(2**63, size=len(self.profit), dtype=np.uint64)
        return Shard(
            indptr=np.r_[0, np.cumsum(is_eligible.sum(axis=1))],
            option=option.astype(np.int16),
            profit=self.profit[row][is_eligible],
            amounts=np.array([self.cost[row][is_eligible]]),
            min_options=np.full(len(row), self.min_options, np.int16),
            max_options=np.full(len(row), self.max_options, np.int16),
            customer_hash=hashes[row],
            input_row=row.copy(),
            cells=np.array([segment]),
            finest_cell=segment,
            bins=np.array(bins, np.uint32),
            amount_row=np.array([COUNT, 0]),
            max_unit_pairs=self.options,
        )

    def _listed_rows(self):
        matrix, rhs, penalty = self.explicit_rows()
        return Rows(
            matrix=sparse.csr_array(matrix),
            rhs=rhs,
            penalty=penalty,
            role=np.full(len(rhs), PLAIN, np.int8),
            chain=np.full(len(rhs), NO_CHAIN),
            customers=np.abs(matrix) @ self._customers_by_total(),
            min_scale=np.ones(len(rhs)),
        )

    def _customers_by_total(self):
        sizes = self.sizes
        return np.r_[np.repeat(sizes, self.options), sizes, sizes.sum()].astype(float)

    def _chain_rows(self):
        sizes = self.sizes
        rows = [(t, s, s * level, p, PLAIN, NO_CHAIN) for t, level, s, p in self.limits]
        for chain, (option, ratio) in enumerate(self.similar.items()):
            for role, factor in ((LOWER, 1.0), (UPPER, -ratio)):
                rows += [
                    (self.count_of(s, option), factor * weight, 0.0, np.inf, role, chain)
                    for s, weight in enumerate(sizes.mean() / sizes)
                ]
        total, factor, rhs, penalty, role, chain = np.array(rows).reshape(-1, 6).T.copy()
        total = total.astype(int)
        customers = self._customers_by_total()
        shape = (len(rows), len(customers))
        return Rows(
            matrix=sparse.csr_array((factor, (np.arange(len(rows)), total)), shape),
            rhs=rhs,
            penalty=penalty,
            role=role.astype(np.int8),
            chain=chain.astype(np.int64),
            customers=customers[total],
            min_scale=np.where(rhs != 0, np.minimum(np.abs(rhs), 1.0), 1.0),
        )


def random_arrays(seed, customers=200, options=3, segments=4, **keys):
    """Return a case with no rows yet, in which a tenth of the later options are not eligible."""
    rng = np.random.default_rng(seed)
    segment = np.arange(customers) % segments
    profit = rng.normal(0.6, 0.7, (customers, options)) + 0.4 * segment[:, None] / segments
    profit[:, 1:][rng.random((customers, options - 1)) < 0.1] = np.nan
    return ArrayCase(profit, rng.uniform(0.2, 2, (customers, options)), segment, **keys)


def random_case(seed, customers=200, segments=4):
    """Return a feasible case with a budget, caps, a floor, a soft row and a chain."""
    case = random_arrays(
        seed, customers, segments=segments, min_options=seed % 3 == 2, max_options=1 + seed % 2
    )
    size = customers / segments
    case.limits = [
        TotalLimit(case.cost_of(), (1.0 if case.min_options else 0.5) * customers),
        TotalLimit(case.count_of(0, 2), 0.4 * size, sign=-1.0),
        TotalLimit(case.cost_of(1), 0.2 * size, penalty=0.3),
        *(TotalLimit(case.count_of(s, 1), 0.13 * size) for s in range(segments)),
    ]
    case.similar = {0: 1.05}
    return case


def dense_case(seed, ratio=1.1, penalty=0.02, customers=1200, segments=20):
    """Return a random case in which two options have a soft row for every two segments."""
    case = random_case(seed, customers, segments)
    case.similar = {0: ratio, 2: ratio}
    case.similarity_penalty = penalty
    return case


def infeasible_case(seed):
    """Return a case whose floor on one count costs more than its segment's budget."""
    case = random_case(seed)
    case.limits.append(TotalLimit(case.cost_of(0), 2.0))
    return case


def probabilities(policy):
    return np.concatenate([choice.probabilities() for choice in policy.gather()])


@dataclass(frozen=True)
class WeekRules:
    """Plan rules for customers who are units of their own. Option `k` is on day `k`."""

    max_in_window: int = 2
    window: int = 3
    max_spend: float = 3.5
    conflict: tuple[int, int] = (0, 4)  # These two options may not go together.
    requirement: tuple[int, int] = (5, 1)  # The first option requires the second.

    def allows(self, plan, cost):
        """Return whether a plan, of 0 or 1 for each option, keeps the rules."""
        return bool(
            np.convolve(plan, np.ones(self.window)).max() <= self.max_in_window
            and plan @ cost <= self.max_spend
            and not plan[list(self.conflict)].all()
            and plan[self.requirement[0]] <= plan[self.requirement[1]]
        )

    def as_arrays(self, shard, options):
        only = np.eye(options, dtype=bool)[:, None]
        pairs = len(shard.option)
        return PlanRules(
            day=np.arange(options),
            barred=np.zeros(pairs, bool),
            scopes=np.arange(shard.customers, dtype=np.int32)[None],
            limit_scope=np.zeros(2, np.int64),
            limit_slot=np.zeros((2, options), np.int32),
            limit_factor=np.ones((2, options)),
            limit_amount_row=np.array([[COUNT] * options, [0] * options], np.int32),
            limit_days=np.array([self.window, 0]),
            limit_min=np.zeros((2, 1)),
            limit_max=np.array([[self.max_in_window], [self.max_spend]]),
            past_from=np.zeros((2, 1), np.int64),
            past_to=np.zeros((2, 1), np.int64),
            past_day=np.empty(0, np.int64),
            past_slot=np.empty(0, np.int64),
            past_amount=np.empty(0),
            conflict_scope=np.zeros(1, np.int64),
            conflict_slot=np.zeros((1, options), np.int32),
            conflict_days=np.zeros(1, np.int64),
            conflict_first=only[self.conflict[0]],
            conflict_then=only[self.conflict[1]],
            requirement_scope=np.zeros(1, np.int64),
            is_dependent=only[self.requirement[0]],
            is_prerequisite=only[self.requirement[1]],
            requirement_days=np.zeros(1, np.int64),
            requirement_is_met=np.zeros((1, pairs), bool),
            may_be_required=only[self.requirement[1]][0],
        )

    def allowed_plans(self, case, customer):
        """Enumerate a customer's allowed plans, with shape (plans, options)."""
        plans = np.array(list(itertools.product([0, 1], repeat=case.options)))
        plans = plans[~plans[:, np.isnan(case.profit[customer])].any(axis=1)]
        taken = plans.sum(axis=1)
        plans = plans[(case.min_options <= taken) & (taken <= case.max_options)]
        return plans[[self.allows(plan, case.cost[customer]) for plan in plans]]
