"""Measure the risk in each rule on predicted payments, and tighten its limits by a reserve.

The rules are first bound as written, since the shards need their sums. The risk is then read off
the shards, and the rules are bound again. All later steps, the verifier too, see the tighter limit.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.data.scores.provenance import NOTE_COLUMN
from earmark._campaign.data.scores.score_errors import ActionRisk, Risk
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.probes import read_probe, register_probe
from earmark._campaign.inputs.estimates import Estimates, PaymentEstimate
from earmark._campaign.rules.constraint import Constraint
from earmark._campaign.rules.rule import BindingContext
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Floats
from earmark._runtime.errors import InputError

# If a quantity's negative amounts exceed this share of its positive ones, its total is no guide to
# its risk.
_MAX_NEGATIVE_SHARE = 0.1


class CostProbes(NamedTuple):
    """`CostProbes` carry the amounts from which one rule's risk is measured."""

    quantity: Sum
    cost: Sum
    slope: Sum


def cost_probes(
    estimates: Estimates, constraints: Sequence[Constraint], context: BindingContext
) -> dict[str, CostProbes]:
    """Register each rule's probes, by rule name. Call this before the shards are built."""
    probes = {}
    for constraint in constraints:
        if paid := _counted_payments(constraint, estimates, context):
            quantities = (
                constraint.sums[0].quantity,
                {action: each.cost for action, each in paid.items()},
                {action: each.slope for action, each in paid.items()},
            )
            sums = (
                register_probe(each, list(paid), constraint.sums[0].segments, context)
                for each in quantities
            )
            probes[constraint.name] = CostProbes(*sums)
    return probes


def _counted_payments(
    constraint: Constraint, estimates: Estimates, context: BindingContext
) -> dict[str, PaymentEstimate]:
    """Return the predicted payments of the actions that a rule counts."""
    if not (by_action := estimates.payments.get(constraint.name)):
        return {}
    is_counted = constraint.sums[0].slot_of_action >= 0
    return {
        name: each for name, each in by_action.items() if is_counted[context.actions.index[name]]
    }


def with_reserves(dataset: Dataset, probes: Mapping[str, CostProbes]) -> Dataset:
    """Measure each probed rule's risk, and bind the rule again with a reserve."""
    rules = dataset.campaign.rules
    for name, rule in rules.items():
        if rule.asks_for_a_reserve and name not in probes:
            raise InputError(
                f"rule {name!r} has a `confidence`, but `of` does not come from the payments that "
                f"`estimate --paid` predicts. Keep the scores' columns `cost_{{action}}` and "
                f"`{NOTE_COLUMN}` under those names, or leave out `confidence`"
            )
    if not probes:
        return dataset
    risks = {name: _risk(dataset, name, each) for name, each in probes.items()}
    dataset = replace(dataset, context=replace(dataset.context, risks=risks))
    return dataset.with_rules({name: rules[name] for name in risks})


class _RiskSums(NamedTuple):
    """`_RiskSums` are one action's sums over the customers whom a rule covers.

    The *exposed* part of a pair's quantity is its cost times its slope.
    """

    positive: float  # `positive` and `negative` sum the quantity's amounts of each sign
    negative: float
    cost: float
    exposed: float
    exposed_squared: float
    exposed_times_quantity: float
    exposed_times_slope: float
    positive_profit: float


def _sums_by_option(shard: Shard, probes: CostProbes, options: int) -> Floats:
    quantity, cost, slope = (read_probe(total, shard) for total in probes)
    exposed = cost * slope
    terms = (
        np.maximum(quantity, 0.0),
        np.maximum(-quantity, 0.0),
        cost,
        np.abs(exposed),
        exposed**2,
        exposed * quantity,
        np.abs(exposed * slope),
        np.maximum(shard.profit, 0.0) * (exposed != 0),
    )
    return np.column_stack([np.bincount(shard.option, each, options) for each in terms])


def _risk(dataset: Dataset, rule: str, probes: CostProbes) -> Risk:
    covered = max(probes.cost.segments.size.sum(), 1)
    by_action = {}
    for action, payment, sums in _exposed_actions(dataset, rule, probes):
        if payment.error is None or payment.error.cost is None:
            return Risk({}, obstacle=_why_error_is_unknown(payment))
        if sums.negative > _MAX_NEGATIVE_SHARE * sums.positive or sums.exposed_times_quantity <= 0:
            return Risk({}, "its quantity is often negative, or falls as payments rise")
        if payment.error.cost.dispersion and sums.cost > 0:
            by_action[action] = ActionRisk(
                error=payment.error.cost,
                exposure=sums.exposed_squared / sums.exposed_times_quantity,
                slope=sums.exposed_times_slope / sums.exposed,
                whole_cost=sums.cost * (dataset.customer_count - dataset.held_out_count) / covered,
                positive_profit=sums.positive_profit,
            )
    return Risk(by_action)


def _exposed_actions(
    dataset: Dataset, rule: str, probes: CostProbes
) -> Iterator[tuple[int, PaymentEstimate, _RiskSums]]:
    """Yield the number, estimate and sums of each action whose quantity moves with its cost."""
    shards = dataset.shards
    options = len(dataset.actions.options)
    by_option = np.sum(shards.map(_sums_by_option, shards.broadcast(probes), options), axis=0)
    for name, payment in dataset.inputs.estimates.payments[rule].items():
        action = dataset.actions.index[name]
        if (sums := _RiskSums(*by_option[action].tolist())).exposed:
            yield action, payment, sums


def _why_error_is_unknown(payment: PaymentEstimate) -> str:
    if payment.error is not None:
        return f"{payment.cost!r} is largely refunds, whose error is no steady share of a total"
    return (
        f"the scores do not say how far {payment.cost!r} may be off: they lack the column "
        f"`{NOTE_COLUMN}`, or an earlier release made them or their model. Run `estimate` again "
        "and keep that column"
    )
