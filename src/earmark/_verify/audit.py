"""Recheck a policy or a list against the customers' own numbers, row by row.

Each rule reads it in the user's units, from the rule as written. No kernel, scaling, place or row
is shared with the solvers, so a fault there shows here. A list is allowed nothing but the rounding
error of the amounts that it actually gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from earmark._base.arrays import Array, owners
from earmark._base.tolerances import DUST, ROUNDING, SUMMING
from earmark._campaign.dataset import Dataset
from earmark._data.sums import Sent
from earmark._engine.spread import Spread, add_up
from earmark._problem.shard import Choice, Shard
from earmark._rules.rule import Constraint, Reading


@dataclass(frozen=True)
class Audit:
    profit: float  # a cost counts as a negative profit
    by_option: Array
    reached: float  # customers who get something
    constraints: Sequence[Constraint]
    readings: list[Reading]
    choice_violation: float  # of min_actions, max_actions and 0 <= x <= 1
    least_share: float  # the smallest probability above 0

    @property
    def fine(self) -> float:
        return sum(reading.fine for reading in self.readings)

    @property
    def value(self) -> float:
        return self.profit - self.fine

    @property
    def max_violation(self) -> float:
        both = zip(self.constraints, self.readings, strict=True)
        return max(
            [self.choice_violation, *(r.violation for own, r in both if own.rule.role == "hard")]
        )


class _Tally(NamedTuple):
    profit: float
    by_option: Array
    reached: float
    violation: float
    least_share: float
    rules: list[Any]


def audit(dataset: Dataset, choices: Spread[Choice], is_list: bool) -> Audit:
    constraints, shards = dataset.constraints, dataset.shards
    planned = any(own.on_plans() for own in constraints)
    found = shards.map(
        _tally, choices, shards.share(constraints), len(dataset.actions.options), planned
    )
    readings = [
        own.read(
            add_up([tally.rules[k] for tally in found]),
            ROUNDING if is_list else SUMMING,
            dataset.survey.finest,
        )
        for k, own in enumerate(constraints)
    ]
    worst = float(np.nan_to_num(np.max([tally.violation for tally in found]), nan=np.inf))
    by_option, reached = (
        sum(getattr(tally, name) for tally in found) for name in ("by_option", "reached")
    )
    profit = math.fsum(tally.profit for tally in found)
    return Audit(
        profit,
        np.asarray(by_option),
        reached,
        constraints,
        readings,
        worst if worst > SUMMING else 0.0,
        min(tally.least_share for tally in found),
    )


def _tally(
    shard: Shard, choice: Choice, constraints: Sequence[Constraint], options: int, planned: bool
) -> _Tally:
    sent = Sent(shard, choice)
    share = sent.share if len(choice.pair) else None
    count = np.bincount(sent.customer, share, shard.customers)
    misses = [_outside(shard, slice(None), count), -choice.share.min(initial=0.0)]
    if len(choice.pair):
        misses.append(choice.probabilities()[choice.pair].max() - 1.0)
    if planned and len(choice.unit):  # each plan is whole, and a unit's plans are all that it has
        copies, split = sent.copies, np.unique(choice.unit)
        misses.append(
            _outside(shard, copies.customer, np.bincount(copies.copy, minlength=len(copies.plan)))
        )
        misses.append(np.abs(np.bincount(choice.unit, choice.share)[split] - 1.0).max() - DUST)
        misses.append(float(choice.held[shard.pairs_of(split)].any()))
        owner = owners(shard.member_start)[sent.customer[len(sent.pair) - len(choice.pair) :]]
        misses.append(float(np.any(owner != choice.unit[owners(choice.start)])))
    return _Tally(
        _sum(sent.share * shard.profit[sent.pair]),
        np.bincount(sent.option, share, options),
        float(np.minimum(count, 1.0).sum()),
        float(np.max(misses)),
        float(choice.share.min(initial=1.0, where=choice.share > 0)),
        [own.tally(sent) for own in constraints],
    )


def _outside(shard: Shard, who: Array | slice, count: Array) -> float:
    return float(np.maximum(count - shard.most[who], shard.least[who] - count).max(initial=0.0))


def _sum(values: Array) -> float:
    """Exactly, if large terms cancel."""
    total = float(values.sum())
    return total if abs(total) > 1e-3 * np.abs(values).max(initial=0.0) else math.fsum(values)
