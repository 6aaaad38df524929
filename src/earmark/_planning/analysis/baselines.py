"""Find what a campaign would earn without targeting, and without its rules."""

from dataclasses import dataclass

import numpy as np

from earmark._campaign.data.actions.locks import Locks, with_lock_bonus
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.pricing.passes import best_choices
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.shard import Choice, Pricing, Shard
from earmark._optimizer.settings.plans import CAREFUL
from earmark._planning.verify.audit import Audit
from earmark._runtime.engines.sharded import Sharded


@dataclass(frozen=True)
class Baselines:
    """What a campaign's last objective would be without targeting, or under fewer rules.

    The figures are profits: `Dataset.as_objective` gives them the user's sign.
    """

    untargeted_profit: float  # of the list's volumes, given to eligible customers at random
    unconstrained: Sharded[Choice]  # the best list under the locks and the rules within a unit
    unconstrained_profit: float  # what that list earns
    profit_without_rules: float  # the optimum under `min_actions` and `max_actions` alone


def find_baselines(dataset: Dataset, problem: Problem, listed: Audit) -> Baselines:
    """Return the baselines for the list whose audit is `listed`.

    `problem` must have all pairs, even those of closed launches.
    """
    statistics = dataset.statistics
    mean_profit = statistics.profit_by_option / np.maximum(statistics.eligible_by_option, 1)
    untargeted_profit = float(listed.by_option @ mean_profit) - listed.setup_paid

    locks = dataset.context.locks
    unconstrained = problem.shards.persist(_best_without_rows, problem.plan_rules, locks)
    if dataset.groups is not None:
        unconstrained = dataset.groups.to_customers(unconstrained, dataset.shards)
    unconstrained_profit = sum(dataset.shards.map(_profit, unconstrained))

    profit_without_rules = unconstrained_profit
    if problem.plan_rules is not None or locks is not None:
        profit_without_rules = sum(problem.shards.map(_profit_without_rules))
    return Baselines(untargeted_profit, unconstrained, unconstrained_profit, profit_without_rules)


def best_without_rules(shard: Shard) -> Choice:
    """Return each customer's best choice under `min_actions` and `max_actions` alone."""
    pricing = Pricing.with_zero_duals(shard)
    return Choice(best_choices(shard.without_households(), None, pricing).selected)


def _best_without_rows(shard: Shard, plans: PlanRules | None, locks: Locks | None) -> Choice:
    if locks is not None:
        shard = shard._replace(profit=with_lock_bonus(shard, shard.profit, locks.weights(shard)))
    pricing = Pricing.with_zero_duals(shard)
    return Choice(best_choices(shard, plans, pricing, effort=CAREFUL).selected)


def _profit_without_rules(shard: Shard) -> float:
    return best_choices(shard.without_households(), None, Pricing.with_zero_duals(shard)).value


def _profit(shard: Shard, choice: Choice) -> float:
    # Indexing by a mask would be several times slower.
    pairs = np.flatnonzero(choice.selected.view(np.bool_))
    return float(shard.profit.take(pairs).sum())
