"""Why a campaign is infeasible: which rules clash, and the least change that mends it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.tolerances import DUST, OPTIMAL
from earmark._campaign.compile import Compiled, Prices
from earmark._problem.problem import Problem
from earmark._problem.rows import FEED
from earmark._problem.sweep import sums_of
from earmark._report.summary import Clash
from earmark._solvers.default.exchange import solve
from earmark._solvers.solution import Solution
from earmark._verify.audit import Audit, audit

_MAX_GAP_STEPS = 12


@dataclass
class _Explanation:
    """Filled in as far as time allows."""

    clashes: list[list[int]] = field(default_factory=list)  # constraints; each set is irreducible
    prices: Prices = field(default_factory=dict)  # positive on the rows that take part
    nearest: Audit | None = None  # a policy that breaks the clashing rules least, and no others


def explain(compiled: Compiled, ray: Array, control: Control) -> list[Clash]:
    found, clashes = _Explanation(), []
    control.attempt(lambda: _explain(compiled, ray, found, control))
    for rules in found.clashes:
        own = [compiled.dataset.constraints[k] for k in rules]
        demands = [f"`{c.name}` {c.demand(found.prices.get(c.name))}{c.scope}" for c in own]
        reason = f"{'; '.join(demands[:-1])}, but {demands[-1]}."
        if len(demands) == 1:
            reason = f"{demands[0]}, and no list can do that with these customers."
        steps = [
            step
            for k, c in zip(rules, own, strict=True)
            if found.nearest
            for step in c.mend(found.nearest.readings[k])
        ]
        remedy, changes = (
            [sentence for sentence, _ in steps],
            [change for _, some in steps for change in some],
        )
        clashes.append(Clash([c.name for c in own], reason, remedy, changes))
    return clashes


def _explain(compiled: Compiled, ray: Array, found: _Explanation, control: Control) -> None:
    while True:
        control.say("finding the rules that clash")
        clash, ray = _irreducible(compiled, ray, control)
        found.clashes.append(clash)
        found.prices |= _taking_part(compiled, ray, clash)
        control.say("finding the least change")
        named = [k for own in found.clashes for k in own]
        elastic = _elastic(compiled, named)
        nearest = solve(elastic, OPTIMAL, control)
        control.check()
        if nearest.ray is None:
            break
        ray = nearest.ray  # the other rules hold a clash of their own
    if nearest.policy is not None and nearest.prices is not None:
        found.prices |= _taking_part(compiled, nearest.prices, named)
        for checked in _spread_over_pairs(compiled, elastic, nearest, control):
            found.nearest = checked


def _taking_part(compiled: Compiled, prices: Array, rules: list[int]) -> Prices:
    strong = np.where(prices > DUST * prices.max(initial=0.0), prices, 0.0)
    names = [
        compiled.dataset.constraints[k].name for k in rules if strong[compiled.rule == k].any()
    ]
    return {name: found for name, found in compiled.prices(strong, 1.0).items() if name in names}


def _irreducible(compiled: Compiled, ray: Array, control: Control) -> tuple[list[int], Array]:
    """Rules that are infeasible together and feasible without any one, and their certificate."""
    rows, dataset = compiled.problem.rows, compiled.dataset

    def certificate(rules: list[int]) -> Array | None:
        if not len(index := np.flatnonzero(np.isin(compiled.rule, rules))):
            return None
        some = replace(compiled.problem, rows=rows.take(index))
        if some.plans is not None:
            kept = dataset.keeping([dataset.constraints[k] for k in sorted(rules)])
            some = replace(some, shards=kept.shards, plans=kept.plans(), units=kept.survey.units)
        found = solve(some, np.inf, control)
        control.check()
        return None if found.ray is None else np.bincount(index, found.ray, len(rows))

    on_plans = [k for k, own in enumerate(dataset.constraints) if own.on_plans()]
    weight = np.bincount(compiled.rule, ray * rows.mass)
    rules = [int(k) for k in np.argsort(-weight, kind="stable") if weight[k] > 0]
    size = 2
    while size < len(rules):  # the rules that weigh most in the proof are the likely ones
        if (found := certificate(rules[:size] + on_plans)) is not None:
            rules, ray = rules[:size], found
        size *= 2
    rules += on_plans
    for k in rules[::-1]:
        if (found := certificate([other for other in rules if other != k])) is not None:
            rules, ray = [other for other in rules if other != k], found
    return sorted(rules), ray


def _elastic(compiled: Compiled, named: list[int]) -> Problem:
    """Minimize the sum of the named rules' misses, each relative to its bound."""
    rows = compiled.problem.rows
    soft = np.isin(compiled.rule, named) & (rows.role != FEED)
    single = (np.diff(rows.matrix.indptr) <= 1) & (rows.chain < 0)
    size = np.where(single, np.maximum(np.abs(rows.limit), 0.01 * rows.mass), 0.1 * rows.mass)
    penalty = np.where(soft, size[soft].max() / size, np.where(rows.hard, np.inf, 0.0))
    return replace(compiled.problem, rows=replace(rows, penalty=penalty), gain=0.0)


def _spread_over_pairs(
    compiled: Compiled, elastic: Problem, nearest: Solution, control: Control
) -> Iterator[Audit]:
    """Audits of policies whose worst pairs miss by less and less, starting with `nearest`.

    One gap serves all of a rule's pairs, so it is the worst miss that counts and not their sum.
    That sum is convex in the gap, and Newton's method finds from below where it reaches 0.
    """
    gap = np.where(compiled.shared_bound < 0, -1, compiled.rule << 16 | compiled.shared_bound)
    paired = np.flatnonzero((gap >= 0) & ~elastic.rows.hard & (elastic.rows.penalty > 0))
    gap, unit = np.unique(gap[paired], return_inverse=True)[1], compiled.unit[paired]
    widened = np.zeros(len(paired))
    for steps_left in range(_MAX_GAP_STEPS, -1, -1):
        if nearest.policy is None or nearest.prices is None:
            return
        yield audit(compiled.dataset, compiled.for_customers(nearest.policy), is_list=False)
        sums = elastic.shards.total(sums_of, nearest.policy, elastic.places)
        rows = elastic.rows
        missed = rows.missed(elastic.totals(sums.by_place))[paired]
        missed[missed < OPTIMAL] = 0.0
        cost = np.bincount(gap, rows.penalty[paired] * missed)
        slope = np.bincount(gap, np.maximum(nearest.prices, 0.0)[paired] / unit)
        step = (cost / np.where(slope > 0, slope, np.inf))[gap]
        widened += step
        if not steps_left or np.all(missed * unit <= step + 1e-4 * widened):
            return
        margin = np.bincount(paired, -step / unit, len(rows))
        elastic = replace(elastic, rows=rows.tightened(margin))
        nearest = solve(elastic, OPTIMAL, control)
        control.check()
