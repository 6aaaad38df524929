"""Tiny campaigns with extreme numbers, and their rules and optimum in exact fractions."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import polars as pl

import earmark
from earmark import Campaign, Similarity, Volume

from support.draws import chance, pick
from support.planning import dataset_of

ODD = [1e-9, 1e-6, 999_999.0, 999_999_999.0, 1e12, 1e15, 1e20, 3e38]
ULP = Fraction(1, 2**52)
USUAL = Fraction(3)  # No ordinary number is larger.


def wild_campaign(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 9))
    actions = ["a", "b"][: rng.integers(1, 3)]

    def column(low, signs):
        values = rng.uniform(low, 3, count).round(2)
        odd = rng.random(count) < rng.choice([0, 0, 0.15, 0.5, 0.9])
        sizes = rng.choice(ODD, count if chance(rng, 0.3) else 1)
        return np.where(odd, sizes * rng.choice(signs), values)

    def sometimes(usual):
        return float(rng.choice(ODD)) if chance(rng, 0.15) else float(usual)

    columns = {"id": np.arange(count), "zip": np.arange(count) % rng.integers(2, 4)}
    for a in actions:
        columns[f"profit_{a}"] = column(-1, [-1, -1, 1])
        columns[f"cost_{a}"] = column(0.1, [1])
        columns[f"net_{a}"] = column(-1, [-1, 1])
    volume = []
    similarity = []
    for _ in range(rng.integers(1, 4)):
        keys = {"of": str(rng.choice(["count", "cost_{action}", "cost_{action}", "net_{action}"]))}
        keys["per"] = pick(rng, [], [], ["action"])
        if chance(rng, 0.2):
            keys["penalty"] = sometimes(rng.choice([0.5, 2, 1e6]))
        if chance(rng, 0.2):
            ratio = sometimes(rng.choice([1, 1.5]))
            gap = float(rng.choice([0, 0.3]))
            similarity.append(Similarity(between="zip", ratio=ratio, gap=gap, **keys))
            continue
        if chance(rng, 0.3):
            keys["per"].append("zip")
        if chance(rng, 0.15) and keys["of"] != "cost_{action}":
            keys["over"] = "cost_{action}"
        side, level = ("min", 0.25) if chance(rng, 0.3) else ("max", 0.7)
        volume.append(Volume(**keys, **{side: sometimes(round(rng.uniform(0, level) * count, 1))}))
    return Campaign(
        customers=pl.DataFrame(columns),
        id="id",
        actions=actions,
        maximize="profit_{action}",
        min_actions=int(chance(rng, 0.1)),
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


class ExactRow(NamedTuple):
    """The row `(left - right) . x <= limit`, where x has an entry for each customer and action."""

    left: np.ndarray
    right: np.ndarray
    limit: Fraction
    penalty: Fraction | None

    def excess(self, x):
        return (self.left - self.right) @ x - self.limit

    def size(self, x):
        return (abs(self.left) + abs(self.right)) @ x + abs(self.limit)


def exact_rows(campaign):
    width = len(campaign.actions)
    zips = np.repeat(campaign.customers["zip"].to_numpy(), width)
    action = np.tile(range(width), campaign.customers.height)
    everything = np.ones(len(action), bool)
    by_zip = [zips == label for label in set(zips)]
    by_action = [action == number for number in range(width)]
    for rule in campaign.rules.values():
        penalty = rule.penalty and Fraction(rule.penalty)
        for counted in by_action if "action" in rule.per else [everything]:
            amounts = _amounts(campaign, rule.of) * counted
            if isinstance(rule, Similarity):
                means = [amounts * inside / int(inside.sum() // width) for inside in by_zip]
                for one, other in itertools.permutations(means, 2):
                    yield ExactRow(one, Fraction(rule.ratio) * other, Fraction(rule.gap), penalty)
                continue
            sign, limit = (1, Fraction(rule.max)) if rule.min is None else (-1, Fraction(rule.min))
            for inside in by_zip if "zip" in rule.per else [everything]:
                left = sign * amounts * inside
                if rule.over:
                    denominator = _amounts(campaign, rule.over) * (counted & inside)
                    yield ExactRow(left, sign * limit * denominator, Fraction(0), penalty)
                else:
                    yield ExactRow(left, 0 * left, sign * limit, penalty)


def exact_optimum(campaign):
    """Return the optimum, or None if there is none. The variables are x and the soft violations."""
    rows = list(exact_rows(campaign))
    soft = [k for k, row in enumerate(rows) if row.penalty]
    matrix = [
        [*(row.left - row.right), *(-1 if k == number else 0 for k in soft)]
        for number, row in enumerate(rows)
    ]
    limits = [row.limit for row in rows]
    by_customer = np.kron(np.eye(campaign.customers.height, dtype=int), [1] * len(campaign.actions))
    # Each customer gets at most one action, and perhaps at least one.
    for sign in (1, -1) if campaign.min_actions else (1,):
        matrix += [[*(sign * taken).tolist(), *[0] * len(soft)] for taken in by_customer]
        limits += [sign] * len(by_customer)
    profit = [*_amounts(campaign, campaign.maximize), *(-rows[k].penalty for k in soft)]
    return _simplex(profit, matrix, limits)


def _simplex(profit, matrix, limits):
    """Maximize `profit . x` with `matrix x <= limits` and `x >= 0`: two phases, by Bland's rule."""
    height = len(matrix)
    width = len(profit)
    # The columns are x, a slack for each row, one that relaxes all rows in phase 1, and the limits.
    slacks = np.eye(height, dtype=int).tolist()
    lines = ([*matrix[k], *slacks[k], -1, limits[k]] for k in range(height))
    table = np.array([[Fraction(entry) for entry in line] for line in lines])
    basis = list(range(width, width + height))
    relaxing = width + height

    def pivot(row, column):
        table[row] /= table[row, column]
        for other in range(height):
            if other != row and table[other, column]:
                table[other] -= table[other, column] * table[row]
        basis[row] = column

    def maximize(objective, columns):
        while True:
            gain = objective - objective[basis] @ table
            entering = next((column for column in range(columns) if gain[column] > 0), None)
            if entering is None:
                return -gain[-1]
            blocking = [row for row in range(height) if table[row, entering] > 0]
            leaving = min(
                blocking, key=lambda row: (table[row, -1] / table[row, entering], basis[row])
            )
            pivot(leaving, entering)

    worst = int(np.argmin(table[:, -1]))
    if table[worst, -1] < 0:
        pivot(worst, relaxing)
        if maximize(_fractions([0] * relaxing + [-1, 0]), columns=relaxing + 1) < 0:
            return None
        if relaxing in basis:
            row = basis.index(relaxing)
            pivot(row, next(column for column in range(relaxing) if table[row, column]))
    return maximize(np.array([*profit, *[Fraction(0)] * (height + 2)]), columns=relaxing)


def false_claims(campaign, **options):
    """Solve, and return the result with all that it claims wrongly."""
    result = earmark.solve(campaign, **options)
    best = exact_optimum(campaign)
    if result.status == "infeasible":
        return result, [] if best is None else ["infeasible"]
    hard = [row for row in exact_rows(campaign) if not row.penalty]

    wrong = []
    if result.keeps_rules:
        x = _fractions(result.assignment[campaign.actions].to_numpy())
        if any(row.excess(x) > 8 * ULP * row.size(x) for row in hard):
            wrong.append("keeps every rule")
    if result.status == "optimal":
        x = _fractions(result.policy[campaign.actions].to_numpy())
        if any(row.excess(x) > max(row.size(x), _ordinary(row.left)) / 10**6 for row in hard):
            wrong.append("feasible")
    if result.status == "optimal" and best is not None:
        size = max(abs(best), _ordinary(_amounts(campaign, campaign.maximize)))
        if abs(Fraction(result.objective) - best) > size / 10**5:
            wrong.append("optimal")
    if best is not None and result.bound is not None and result.bound < best - abs(best) / 10**14:
        wrong.append("bound")
    return result, wrong


def _ordinary(amounts):
    return min(USUAL, max(abs(amounts)))


def eligible_pairs(campaign):
    """Read a campaign without solving it. Return a mask of customers x actions."""
    with dataset_of(campaign) as (dataset, _):
        shards = dataset.shards.gather()
    is_eligible = np.zeros((dataset.customer_count, len(dataset.actions.options)), bool)
    for shard in shards:
        is_eligible[
            shard.input_row[shard.customer_of(np.arange(len(shard.option)))], shard.option
        ] = True
    return is_eligible


def with_removed_pairs_banned(campaign):
    """State as a rule what the sentinels mean, so that the exact LP knows it too."""
    is_removed = ~eligible_pairs(campaign)
    frame = campaign.customers
    for action, removed in zip(campaign.actions, is_removed.T, strict=True):
        numbers = frame[[f"{name}_{action}" for name in ("profit", "cost", "net")]].to_numpy()
        assert (np.abs(numbers[removed]).max(axis=1) >= 999_999).all()
        frame = frame.with_columns(pl.Series(f"never_{action}", removed.astype(float)))
    if not is_removed.any():
        return campaign
    ban = Volume(of="never_{action}", max=0)
    return campaign.replace(customers=frame, volume=[*campaign.volume, ban])
