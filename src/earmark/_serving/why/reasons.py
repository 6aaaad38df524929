"""Put into a sentence why one customer got, or did not get, each action at the stored prices."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from earmark._campaign.data.actions.locks import with_lock_bonus
from earmark._campaign.data.pairs.plan_arrays import build_plan_rules
from earmark._campaign.data.pairs.sums import ChosenPairs
from earmark._campaign.dataset.dataset import Dataset, unit_constraints
from earmark._campaign.rules.unit import UnitConstraint
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Choice, Shard
from earmark._report.summary import DecisionMode
from earmark._runtime.arrays import Bools, Ints, indptr_to_row_ids
from earmark._runtime.formatting import money, short_list
from earmark._runtime.tolerances import INTEGRALITY_TOL
from earmark._serving.choice.dataset_choice import priced_constraints
from earmark._serving.choice.shard_choice import (
    banned_pairs,
    best_alternative_plan,
    pair_charges,
    reduced_profits,
)
from earmark._serving.policy.stored_policy import StoredPolicy

# Two reduced profits are tied if they differ by less than this share of the amounts involved.
_TIE_TOL = 1e-5
_MAX_CHARGES_NAMED = 3  # a sentence names at most this many rules that charge, or that credit


class ActionExplanation(TypedDict):
    """An `ActionExplanation` is what `why` says about one action. `net` is the reduced profit."""

    action: str
    profit: float | None
    charges: dict[str, float]
    net: float | None
    given: bool
    reason: str


class _Alternative(NamedTuple):
    """An `_Alternative` is the household's best plan that differs from the list on one pair."""

    plan: Bools  # pairs
    margin: float  # how much more the list's plan earns at the stored prices; 0 for a tie


class CustomerExplainer:
    """A `CustomerExplainer` gives the reasons for the actions of one customer in a shard.

    The shard holds the customer's household, and `selected` marks the pairs that the list gives.
    `policy` has the probability of each option in a solve's policy. `counterfactual` names the
    options that a held-out customer would have got, and is None for any other customer.
    """

    def __init__(
        self,
        stored: StoredPolicy,
        dataset: Dataset,
        shard: Shard,
        *,
        customer: int,
        selected: Ints,
        policy: dict[str, float] | None,
        applied: DecisionMode | None,
        counterfactual: Collection[str] | None,
        held_out_rows: Collection[int],
    ) -> None:
        self._stored = stored
        self._dataset = dataset
        self._shard = shard
        self._customer = customer
        self._selected = selected
        self._policy = policy
        self._applied = applied
        self._counterfactual = counterfactual

        # All of these arrays have an entry for each pair of the shard.
        row_of_pair = shard.input_row[indptr_to_row_ids(shard.indptr)]
        self._is_of_held_out = np.isin(row_of_pair, list(held_out_rows))
        rules = priced_constraints(dataset)
        self._charges = {rule.name: pair_charges(shard, rule.priced_sums) for rule in rules}
        self._is_banned = {rule.name: banned_pairs(shard, rule.bans) for rule in rules}
        charges = [charge for rule in rules for charge in rule.priced_sums]
        self._reduced_profit = reduced_profits(shard, charges, jitter=0.0, policies=None)
        for_priorities = [charge for rule in rules for charge in rule.priority_sums]
        self._priority_value = -pair_charges(shard, for_priorities)
        locks = dataset.context.locks
        self._lock_weight = np.zeros(len(shard.option)) if locks is None else locks.weights(shard)

        self._pairs = range(shard.indptr[customer], shard.indptr[customer + 1])
        self._pair_of_option = {int(shard.option[pair]): pair for pair in self._pairs}
        self._given = [pair for pair in self._pairs if selected[pair]]

    @property
    def is_held_out(self) -> bool:
        return self._counterfactual is not None

    def explain_option(self, option: int) -> ActionExplanation:
        name = self._dataset.actions.options[option]
        if (pair := self._pair_of_option.get(option)) is None:
            reason = "not eligible: it has no score"
            return ActionExplanation(
                action=name, profit=None, charges={}, net=None, given=False, reason=reason
            )
        return ActionExplanation(
            action=name,
            profit=float(self._shard.profit[pair]),
            charges=self._charges_on(pair),
            net=float(self._reduced_profit[pair]),
            given=bool(self._selected[pair]),
            reason=self._reason(pair),
        )

    def _reason(self, pair: int) -> str:
        if self._counterfactual is not None:
            if self._name(pair) in self._counterfactual:
                return "held out as a control; it would have been given"
            return "held out as a control; it would not have been given anyway"
        if self._selected[pair] and self._lock_weight[pair] > 0:
            return f"given, as it is locked in: {self._profit_phrase(pair)}"
        if self._selected[pair]:
            return self._why_given(pair)
        if self._lock_weight[pair] < 0:
            return "withheld by `locks`"
        if self._lock_weight[pair] > 0 and not self._given:
            return "not given, though it is locked in: no choice kept both that and the hard limits"
        return self._barred_outright(pair) or self._why_not_given(pair)

    def _why_given(self, pair: int) -> str:
        reason = f"given: {self._profit_phrase(pair)}"
        if by_policy := self._policy_phrase(pair):
            return f"{reason}; {by_policy}"
        if self._is_unprofitable(pair) and (rules := self._rules_that_need(pair)):
            return f"{reason}, but {rules} needs it"
        if (alternative := self._best_alternative(pair)) is None or alternative.margin > 0:
            return reason
        return f"{reason}; {self._what_decided(alternative)}"

    def _rules_that_need(self, pair: int) -> str | None:
        """Name what would be broken if a given pair were taken away, if anything would."""
        if rules := self._broken_by(self._with_switched(pair)):
            return short_list(f"`{rule.name}`" for rule in rules)
        is_at_minimum = len(self._given) <= self._shard.min_options[self._customer]
        return "`min_actions`" if is_at_minimum else None

    def _barred_outright(self, pair: int) -> str | None:
        """Give the reason that bars a pair whatever else the customer gets, if there is one."""
        shard = self._shard
        if shard.max_options[self._customer] == 0:
            return "barred by `max_actions`, which is 0 for this customer"
        for priced in priced_constraints(self._dataset):
            if self._is_banned[priced.name][pair] and priced.rule.is_launch:
                return f"not launched by `{priced.name}`, so it is closed{priced.where_phrase}"
            if self._is_banned[priced.name][pair]:
                return f"barred by `{priced.name}`, which allows none{priced.where_phrase}"
        alone = np.zeros_like(self._selected)
        alone[pair] = 1
        option = int(shard.option[pair])
        broken_by_empty_plan = [rule.name for rule in self._broken_by(np.zeros_like(alone))]
        for rule in self._broken_by(alone):
            if rule.name in broken_by_empty_plan:
                continue
            if history := rule.history_phrase(shard, self._customer, option, self._dataset.actions):
                return f"barred by `{rule.name}`: {history}"
        return None

    def _why_not_given(self, pair: int) -> str:
        phrase = self._profit_phrase(pair)
        profit = self._shard.profit[pair]
        if by_policy := self._policy_phrase(pair):
            return f"not given: {phrase}; {by_policy}"
        if self._is_unprofitable(pair) or profit == self._reduced_profit[pair] == 0:
            return f"priced out: {phrase}" if profit > 0 else f"unprofitable: {phrase}"
        others = short_list(map(self._name, self._given))
        alternative = self._best_alternative(pair)
        rules = self._broken_by(self._with_switched(pair))
        if rules and (alternative is None or not self._needs_other_pairs(pair, alternative.plan)):
            return _barred_beside(rules[0], others)
        if alternative is None:
            kept = "the rules and the locks" if self._lock_weight.any() else "the rules"
            return f"not given: {phrase}; no plan with it keeps {kept}"
        if alternative.margin > 0:
            return f"outbid by {self._comparison_phrase(pair, alternative.plan)}: {phrase}"
        return f"not given: {phrase}; {self._what_decided(alternative)}"

    def _best_alternative(self, pair: int) -> _Alternative | None:
        """Find the best plan that differs from the list on a pair, and keeps as many locks."""
        is_selected = self._selected > 0
        net = with_lock_bonus(self._shard, self._reduced_profit, self._lock_weight)
        plan = best_alternative_plan(
            pair, not is_selected[pair], self._shard, self._plan_rules, net, self._is_ruled_out
        )
        if plan is None or self._lock_weight[plan].sum() < self._lock_weight[is_selected].sum():
            return None
        margin = float(self._reduced_profit[is_selected].sum() - self._reduced_profit[plan].sum())
        tolerance = sum(
            self._tie_tolerance(int(other)) for other in np.flatnonzero(plan != is_selected)
        )
        return _Alternative(plan, margin=0.0 if abs(margin) <= tolerance else margin)

    def _needs_other_pairs(self, pair: int, alternative: Bools) -> bool:
        """Tell whether the best plan with a pair has some other pair that the list lacks."""
        return bool((alternative & (self._with_switched(pair) == 0)).any())

    def _comparison_phrase(self, pair: int, alternative: Bools) -> str:
        """Compare the plan that won with the best plan that has a pair, where the two differ."""
        won = np.flatnonzero((self._selected > 0) & ~alternative)
        lost = np.flatnonzero(alternative & (self._selected == 0))
        winner = f"{self._plan_phrase(won)}, which leaves {money(self._reduced_profit[won].sum())}"
        if len(self._given) > 1:
            winner += f" in the plan that won ({short_list(map(self._name, self._given))})"
        if len(lost) == 1:
            return winner
        beside = self._plan_phrase(lost[lost != pair])
        together = money(self._reduced_profit[lost].sum())
        return f"{winner}, against {together} for this with {beside}"

    def _plan_phrase(self, pairs: Ints) -> str:
        own = [self._name(pair) for pair in pairs if pair in self._pairs]
        housemates = [
            f"{self._name(pair)} for another member" for pair in pairs if pair not in self._pairs
        ]
        return " with ".join(filter(None, [short_list(own), short_list(housemates)])) or "nothing"

    def _what_decided(self, alternative: _Alternative) -> str:
        """Say what chose the list over an alternative that is as good at the stored prices."""
        if self._applied == "live":
            return "it was decided live, by the prices and the room of that moment"
        by_priorities = (
            self._priority_value[self._selected > 0].sum()
            - self._priority_value[alternative.plan].sum()
        )
        if by_priorities > _TIE_TOL * np.abs(self._priority_value).max():
            return "an earlier objective decided"
        if not alternative.margin:
            return "a tie, settled by a hash of the id"
        if self._applied:
            return "the room under the batch's hard maxima decided"
        return "rounding to whole customers decided"

    @cached_property
    def _plan_rules(self) -> PlanRules | None:
        dataset = self._dataset
        rules = [rule for constraint in dataset.constraints for rule in constraint.plan_rules()]
        return build_plan_rules(self._shard, rules, len(dataset.actions.options)) if rules else None

    @cached_property
    def _is_ruled_out(self) -> Bools:
        """Mark the pairs that are banned, and those of housemates who are held out."""
        return np.any([self._is_of_held_out, *self._is_banned.values()], axis=0)

    def _profit_phrase(self, pair: int) -> str:
        """Word a pair's profit and charges.

        An example is "it earns 3 but uses 4 worth of `budget`, leaving -1".
        """
        profit = self._shard.profit[pair]
        net = self._reduced_profit[pair]
        phrase = f"it earns {money(profit)}" if profit >= 0 else f"it costs {money(-profit)}"
        charges = sorted((charge, rule) for rule, charge in self._charges_on(pair).items())
        if not charges:
            return phrase
        uses = [f"{money(cost)} worth of `{rule}`" for cost, rule in charges[::-1] if cost > 0]
        credits = [f"{money(-cost)} to `{rule}`" for cost, rule in charges if cost < 0]
        if uses:
            conjunction = "but" if net < 0 < profit else "and"
            phrase += f" {conjunction} uses {short_list(uses, _MAX_CHARGES_NAMED)}"
        if uses and credits:
            phrase += ","
        if credits:
            phrase += f" and is worth {short_list(credits, _MAX_CHARGES_NAMED)}"
        left = 0.0 if abs(net) <= self._tie_tolerance(pair) else net
        return f"{phrase}, leaving {money(left)}"

    def _policy_phrase(self, pair: int) -> str | None:
        """Say how a group's policy or the rounding decided on a pair, if the prices did not."""
        column = self._stored.campaign_keys.get("personalize_by")
        if self._policy is None:
            if not column:
                return None
            return f"the policy for this customer's {column} decided, within the hard maxima"
        share = self._policy.get(self._name(pair), 0.0)
        if column:
            return f"the policy for this customer's {column} gives it to {share:.0%}"
        if INTEGRALITY_TOL < share < 1 - INTEGRALITY_TOL:
            return (
                f"a close call: the policy gives it with probability {share:.2g}, and rounding "
                "decided"
            )
        if round(share) != self._selected[pair] and not self._dataset.actions.bundles:
            return "rounding to whole customers changed the policy here, to keep the rules"
        return None

    def _is_unprofitable(self, pair: int) -> bool:
        return bool(self._reduced_profit[pair] < -self._tie_tolerance(pair))

    def _tie_tolerance(self, pair: int) -> float:
        """Return how far a pair's reduced profit may be from another and still tie with it."""
        gross = abs(self._shard.profit[pair]) + sum(map(abs, self._charges_on(pair).values()))
        return float(_TIE_TOL * gross + 2 * self._stored.prices.jitter)

    def _charges_on(self, pair: int) -> dict[str, float]:
        return {rule: float(cost[pair]) for rule, cost in self._charges.items() if cost[pair]}

    def _name(self, pair: int) -> str:
        return self._dataset.actions.options[self._shard.option[pair]]

    def _with_switched(self, pair: int) -> Ints:
        """Return the household's selection with one pair switched on or off."""
        selected = self._selected.copy()
        selected[pair] = 1 - selected[pair]
        return selected

    def _broken_by(self, selected: Ints) -> list[UnitConstraint]:
        chosen = ChosenPairs(self._shard, Choice(selected))
        rules = unit_constraints(self._dataset.constraints)
        return [rule for rule in rules if rule.tally(chosen).broken]


def _barred_beside(rule: UnitConstraint, others: str) -> str:
    """Say that a rule bars a pair because of the `others` given, or the household's contacts."""
    reason = f"barred by `{rule.name}`, which {rule.demand_phrase(None)}"
    if rule.cover.scope.is_shared:
        return f"{reason}, given what the {rule.cover.noun} gets"
    return f"{reason}, given {others}" if others else reason
