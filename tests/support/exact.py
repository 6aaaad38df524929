"""Tiny campaigns with absurd numbers, and their rules and optimum in exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
import polars as pl

import earmark
from earmark import Campaign, Similarity, Volume

ODD = [1e-9, 1e-6, 999_999.0, 999_999_999.0, 1e12, 1e15, 1e20, 3e38]
ULP = Fraction(1, 2**52)


def wild_campaign(seed):
    rng = np.random.default_rng(seed)
    count, actions = int(rng.integers(2, 9)), ["a", "b"][: rng.integers(1, 3)]

    def column(low, signs):
        values = rng.uniform(low, 3, count).round(2)
        odd = rng.random(count) < rng.choice([0, 0, 0.15, 0.5, 0.9])
        sizes = rng.choice(ODD, count if rng.random() < 0.3 else 1)
        return np.where(odd, sizes * rng.choice(signs), values)

    def sometimes(usual):
        return float(rng.choice(ODD)) if rng.random() < 0.15 else float(usual)

    columns = {"id": np.arange(count), "zip": np.arange(count) % rng.integers(2, 4)}
    for a in actions:
        columns[f"profit_{a}"] = column(-1, [-1, -1, 1])
        columns[f"cost_{a}"] = column(0.1, [1])
        columns[f"net_{a}"] = column(-1, [-1, 1])
    volume, similarity = [], []
    for _ in range(rng.integers(1, 4)):
        keys = {"of": str(rng.choice(["count", "cost_{action}", "cost_{action}", "net_{action}"]))}
        keys["per"] = [[], [], ["action"]][rng.integers(3)]
        if rng.random() < 0.2:
            keys["penalty"] = sometimes(rng.choice([0.5, 2, 1e6]))
        if rng.random() < 0.2:
            ratio, gap = sometimes(rng.choice([1, 1.5])), float(rng.choice([0, 0.3]))
            similarity.append(Similarity(between="zip", ratio=ratio, gap=gap, **keys))
            continue
        keys["per"] = keys["per"] + ["zip"] * (rng.random() < 0.3)
        if rng.random() < 0.15 and keys["of"] != "cost_{action}":
            keys["over"] = "cost_{action}"
        side, level = ("min", 0.25) if rng.random() < 0.3 else ("max", 0.7)
        volume.append(Volume(**keys, **{side: sometimes(round(rng.uniform(0, level) * count, 1))}))
    return Campaign(
        customers=pl.DataFrame(columns),
        id="id",
        actions=actions,
        maximize="profit_{action}",
        min_actions=int(rng.random() < 0.1),
        volume=volume,
        similarity=similarity,
    )


def _fractions(values):
    return np.array([Fraction(float(v)) for v in np.ravel(values)], object)


def _amounts(campaign, quantity):
    frame = campaign.customers
    if quantity == "count":
        return _fractions(np.ones(frame.height * len(campaign.actions)))
    return _fractions(frame[[quantity.replace("{action}", a) for a in campaign.actions]].to_numpy())


def exact_rows(campaign):
    """(left terms, right terms, limit, penalty): `(left - right) . x <= limit`."""
    frame, width = campaign.customers, len(campaign.actions)
    zips, action = np.repeat(frame["zip"].to_numpy(), width), np.tile(range(width), frame.height)
    for rule in campaign.rules.values():
        penalty = rule.penalty and Fraction(rule.penalty)
        for slot in range(width) if "action" in rule.per else [None]:
            counted = (action == slot) | (slot is None)
            amounts = _amounts(campaign, rule.of) * counted
            if isinstance(rule, Similarity):
                means = [amounts * (zips == z) / int((zips == z).sum() // width) for z in set(zips)]
                for a, b in itertools.permutations(means, 2):
                    yield a, Fraction(rule.ratio) * b, Fraction(rule.gap), penalty
                continue
            way, bound = (1, Fraction(rule.max)) if rule.min is None else (-1, Fraction(rule.min))
            for inside in [zips == z for z in set(zips)] if "zip" in rule.per else [zips == zips]:
                own = way * amounts * inside
                if rule.over:
                    over = _amounts(campaign, rule.over) * (counted & inside)
                    yield own, way * bound * over, Fraction(0), penalty
                else:
                    yield own, 0 * own, way * bound, penalty


def exact_optimum(campaign):
    """By a two-phase simplex with Bland's rule. None if infeasible."""
    rows, profit = list(exact_rows(campaign)), _amounts(campaign, campaign.maximize)
    each = np.kron(np.eye(campaign.customers.height, dtype=int), [1] * len(campaign.actions))
    soft = [k for k, row in enumerate(rows) if row[3]]
    lines = [
        [*(left - right), *(-int(k == s) for s in soft), limit]
        for k, (left, right, limit, _) in enumerate(rows)
    ]
    lines += [[*map(int, own), *[0] * len(soft), 1] for own in each]
    lines += [[*map(int, -own), *[0] * len(soft), -1] for own in each if campaign.min_actions]
    height, width = len(lines), len(lines[0]) - 1
    table = np.array(
        [[Fraction(v) for v in (*line[:-1], *(int(i == k) for i in range(height)), -1, line[-1])]
         for k, line in enumerate(lines)]
    )  # fmt: skip
    basis, extra = list(range(width, width + height)), width + height

    def pivot(row, column):
        table[row] /= table[row, column]
        for other in range(height):
            if other != row and table[other, column]:
                table[other] -= table[other, column] * table[row]
        basis[row] = column

    def maximize(cost, columns):
        while True:
            gain = cost - cost[basis] @ table
            if (column := next((j for j in range(columns) if gain[j] > 0), None)) is None:
                return -gain[-1]
            ratios = [
                (r[-1] / r[column], basis[k], k) for k, r in enumerate(table) if r[column] > 0
            ]
            pivot(min(ratios)[2], column)

    if table[worst := int(np.argmin(table[:, -1])), -1] < 0:
        pivot(worst, extra)
        if maximize(_fractions([0] * extra + [-1, 0]), extra + 1) < 0:
            return None
        if extra in basis:
            pivot(row := basis.index(extra), next(j for j in range(extra) if table[row, j]))
    cost = [*profit, *(-rows[k][3] for k in soft), *[Fraction(0)] * (height + 2)]
    return maximize(np.array(cost), extra)


def false_claims(campaign, **options):
    """Solve, and return the result with all that it claims wrongly."""
    result, best, wrong = earmark.solve(campaign, **options), exact_optimum(campaign), []
    if result.status == "infeasible":
        return result, ["infeasible"] * (best is not None)
    profit = _amounts(campaign, campaign.maximize)

    def kept(table, tolerance, floor):
        x = _fractions(table[campaign.actions].to_numpy())
        return all(
            (left - right) @ x - limit
            <= tolerance * max((abs(left) + abs(right)) @ x + abs(limit), floor(left))
            for left, right, limit, penalty in exact_rows(campaign)
            if not penalty
        )

    if result.keeps_rules and not kept(result.assignment, 8 * ULP, lambda _: 0):
        wrong.append("keeps every rule")
    if result.status == "optimal":
        usual = Fraction(3)  # no ordinary number is larger
        if not kept(result.policy, Fraction(1, 10**6), lambda left: min(usual, max(abs(left)))):
            wrong.append("feasible")
        size = min(usual, max(abs(profit)))
        if (
            best is not None
            and abs(Fraction(result.objective) - best) > max(abs(best), size) / 10**5
        ):
            wrong.append("optimal")
    if best is not None and result.bound is not None and result.bound < best - abs(best) / 10**14:
        wrong.append("bound")
    return result, wrong
