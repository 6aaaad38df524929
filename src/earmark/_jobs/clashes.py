"""Why a campaign is infeasible: which rules clash, and the least change that mends it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from earmark._base.control import HALT, Control
from earmark._campaign.compile import Compiled, Prices
from earmark._campaign.measures import SimilarityMeasure
from earmark._problem.arrays import Array, Problem
from earmark._problem.rows import FEED
from earmark._solvers.solution import Solution
from earmark._verify.audit import Audit, audit

Solver = Callable[[Problem, float, Control], Solution]

_MAX_GAP_STEPS = 12


@dataclass
class Explanation:
    """Filled in as far as time allows."""

    clashes: list[list[int]] = field(default_factory=list)  # measures; each set is irreducible
    prices: Prices = field(default_factory=dict)  # positive on the rows that take part
    nearest: Audit | None = None  # a policy that breaks the clashing rules least, and no others


def explain(compiled: Compiled, ray: Array, solve: Solver, control: Control) -> Explanation:
    explanation = Explanation()
    try:
        while True:
            control.say("finding the rules that clash")
            clash, ray = _irreducible(compiled, ray, solve, control)
            explanation.clashes.append(clash)
            explanation.prices |= _taking_part(compiled, ray, clash)
            control.say("finding the least change")
            named = [k for found in explanation.clashes for k in found]
            elastic = _elastic(compiled, named)
            nearest = solve(elastic, 1e-6, control)
            control.check_halted()
            if nearest.ray is None:
                break
            ray = nearest.ray  # the other rules hold a clash of their own
        if nearest.policy is not None and nearest.prices is not None:
            explanation.prices |= _taking_part(compiled, nearest.prices, named)
            for checked in _spread_over_pairs(compiled, elastic, nearest, solve, control):
                explanation.nearest = checked
    except HALT as cause:
        control.halt(cause)
    return explanation


def _taking_part(compiled: Compiled, prices: Array, rules: list[int]) -> Prices:
    strong = np.where(prices > 1e-9 * prices.max(initial=0.0), prices, 0.0)
    names = [compiled.dataset.measures[k].name for k in rules if strong[compiled.rule == k].any()]
    return {name: found for name, found in compiled.prices(strong, 1.0).items() if name in names}


def _irreducible(
    compiled: Compiled, ray: Array, solve: Solver, control: Control
) -> tuple[list[int], Array]:
    """Rules that are infeasible together and feasible without any one, and their certificate."""
    rows = compiled.problem.rows

    def certificate(rules: list[int]) -> Array | None:
        if not rules:
            return None
        index = np.flatnonzero(np.isin(compiled.rule, rules))
        found = solve(replace(compiled.problem, rows=rows.take(index)), np.inf, control)
        control.check_halted()
        return None if found.ray is None else np.bincount(index, found.ray, len(rows))

    weight = np.bincount(compiled.rule, ray * rows.mass)
    rules = [int(k) for k in np.argsort(-weight, kind="stable") if weight[k] > 0]
    size = 2
    while size < len(rules):  # the rules that weigh most in the proof are the likely ones
        if (found := certificate(rules[:size])) is not None:
            rules, ray = rules[:size], found
        size *= 2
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
    compiled: Compiled, elastic: Problem, nearest: Solution, solve: Solver, control: Control
) -> Iterator[Audit]:
    """Audits of policies whose worst pairs miss by less and less, starting with `nearest`.

    One gap serves all of a rule's pairs, so it is the worst miss that counts and not their sum.
    That sum is convex in the gap, and Newton's method finds from below where it reaches 0.
    """
    gap = _gap_numbers(compiled)
    paired = np.flatnonzero((gap >= 0) & ~elastic.rows.hard & (elastic.rows.penalty > 0))
    gap, unit = np.unique(gap[paired], return_inverse=True)[1], compiled.unit[paired]
    widened = np.zeros(len(paired))
    for steps_left in range(_MAX_GAP_STEPS, -1, -1):
        if nearest.policy is None or nearest.prices is None:
            return
        checked = audit(compiled.dataset, compiled.for_customers(nearest.policy))
        yield checked
        rows = elastic.rows
        missed = rows.missed(compiled.customers.totals(checked.by_cell))[paired]
        missed[missed < 1e-6] = 0.0
        cost = np.bincount(gap, rows.penalty[paired] * missed)
        slope = np.bincount(gap, np.maximum(nearest.prices, 0.0)[paired] / unit)
        step = (cost / np.where(slope > 0, slope, np.inf))[gap]
        widened += step
        if not steps_left or np.all(missed * unit <= step + 1e-4 * widened):
            return
        margin = np.bincount(paired, -step / unit, len(rows))
        elastic = replace(elastic, rows=rows.tightened(margin))
        nearest = solve(elastic, 1e-6, control)
        control.check_halted()


def _gap_numbers(compiled: Compiled) -> Array:
    """By row: a number for the similarity rule and action whose gap it has, or -1."""
    numbers, first = np.full(len(compiled.rule), -1), 0
    for k, measure in enumerate(compiled.dataset.measures):
        if isinstance(measure, SimilarityMeasure):
            own, slots = compiled.rule == k, len(measure.slots)
            item, listed = compiled.item[own], compiled.listed.get(k)
            numbers[own] = first + (item % slots if listed is None else listed.slot[item])
            first += slots
    return numbers
