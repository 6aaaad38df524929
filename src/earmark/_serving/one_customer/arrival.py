"""Define an arrival: one customer as a shard of their own, with the rules that cover them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from earmark._campaign.data.actions.locks import with_lock_bonus
from earmark._campaign.data.customers.segments import Segments
from earmark._campaign.data.pairs.plan_arrays import plan_rules_without_history, with_past_contacts
from earmark._campaign.data.pairs.plan_rules import (
    History,
    PastContacts,
    PlanConflict,
    PlanLimit,
    PlanRule,
    Scope,
)
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.rules.stored.prices import PricedSum
from earmark._io.labels.single import canonical_form, loose_form
from earmark._io.labels.spelling import Spelling
from earmark._optimizer.plans.search import NoPlanFound
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.errors import InputError
from earmark._serving.choice.group_policies import GroupPolicies
from earmark._serving.choice.shard_choice import (
    LOCKS_DO_NOT_HOLD,
    NO_CHOICE,
    NO_PLAN_FOUND,
    ShardChoice,
    choose_best_plans,
    reduced_profits,
    unproven_warnings,
    without_banned,
)
from earmark._serving.policy.records import StoredPrices

# The customer is row 0, in cell 0 of grid 0.
SINGLE_SEGMENT = Segments(grid=0, of_cell=np.zeros(1, int), labels=pl.DataFrame(), size=np.ones(1))
SINGLE_CELL = np.zeros((1, 1), np.int32)
SINGLE_SCOPE = Scope(grid=0, is_covered=np.ones(1, bool), household_grid=None)

# The arrays of this many sets of rules are cached, as they take longer to build than a decision.
_CACHE_SIZE = 256


class CoveringPricedRule(NamedTuple):
    """A `CoveringPricedRule` is a rule on totals, for the segment that the customer is in."""

    rule: int  # the rule's position among the stored rules
    labels: tuple[str, ...]  # the labels of the segment
    segment: int  # the segment's position among the solved ones, or -1 for a new one
    sums: Sequence[Sum]  # the rule's sums, over `SINGLE_SEGMENT`


class EarlierContacts(NamedTuple):
    """`EarlierContacts` count toward a rule, in addition to the plan. The arrays are by contact."""

    option: Ints  # an option that the rule counts in the same slot as the contact
    day: Ints
    amount: Floats
    # For each key of the rule, such as "first", a mask of the contacts that it selects. With None,
    # a contact is selected if its option is.
    selected: Mapping[str, Bools] | None = None


@dataclass(eq=False)
class PlanTemplate:
    """A `PlanTemplate` is a rule within a unit at certain bounds, without earlier contacts.

    Many customers share one template, and its identity is the key to their cached arrays.
    """

    plan_rules: Sequence[PlanRule]  # each has the scope `SINGLE_SCOPE`

    @cached_property
    def without_minima(self) -> "PlanTemplate":
        def relaxed(rule: PlanRule) -> PlanRule:
            return rule._replace(low=0 * rule.low) if isinstance(rule, PlanLimit) else rule

        return PlanTemplate(list(map(relaxed, self.plan_rules)))


class HouseholdLabel(NamedTuple):
    """A `HouseholdLabel` is a customer's label in one column of households."""

    text: str
    spelling: Spelling


class HoldoutHousehold(NamedTuple):
    """A `HoldoutHousehold` is the household with which a customer is held out, or is not."""

    label: HouseholdLabel
    draw_hash: int  # the hash that decides whether the household is held out


class Identity(NamedTuple):
    """An `Identity` holds the labels by which a live state recognizes a customer."""

    id: str | None  # as `id_form` gives it; None if the campaign has no `id`
    holdout_household: HoldoutHousehold | None = None  # None without `holdout_by`


class CoveringUnitRule(NamedTuple):
    """A `CoveringUnitRule` is a rule within a unit, such as a contact cap, for one customer."""

    name: str
    household: tuple[HouseholdLabel, ...]  # empty if the rule is not shared
    template: PlanTemplate
    plan_rules: Sequence[PlanRule]  # the template's rules, with the customer's earlier contacts

    def with_earlier_contacts(self, earlier: EarlierContacts) -> "CoveringUnitRule":
        if not len(earlier.option):
            return self
        return self._replace(plan_rules=[_with_earlier(rule, earlier) for rule in self.plan_rules])


class CustomerLocks(NamedTuple):
    """`CustomerLocks` are one customer's locks.

    The locks hold if and only if the weights of the options given add up to `locked_in_count`.
    """

    weight: Floats  # options: the number of its actions that are locked in, less those withheld
    is_withheld: Bools  # options
    locked_in_count: int

    @classmethod
    def of(cls, actions: Ints, is_given: Ints, membership: sparse.csr_array) -> "CustomerLocks":
        by_action = np.zeros(membership.shape[1])
        by_action[actions] = np.where(is_given, 1.0, -1.0)
        return cls(
            weight=membership @ by_action,
            is_withheld=membership @ (by_action < 0) > 0,
            locked_in_count=int(is_given.sum()),
        )


@dataclass(frozen=True)
class Arrival:
    """An `Arrival` is one customer who has been read, and is ready to be decided."""

    identity: Identity
    shard: Shard
    is_held_out: bool
    priced_rules: list[CoveringPricedRule]
    unit_rules: list[CoveringUnitRule]
    policies: GroupPolicies | None
    locks: CustomerLocks | None

    def allowed_pairs(self, prices: StoredPrices) -> Shard:
        """Return the customer's shard without the pairs that are banned or withheld."""
        bans = [
            ban
            for each in self.priced_rules
            for ban in prices.rules[each.rule].banned_sums(each.sums, [each.segment])
        ]
        shard = without_banned(self.shard, bans) if bans else self.shard
        if self.locks is not None:
            shard = shard.without_pairs(self.locks.is_withheld[shard.option])
        return shard

    def choose_among(
        self, shard: Shard, charges: list[PricedSum], prices: StoredPrices
    ) -> ShardChoice:
        """Choose the best plan from a shard that holds some of the customer's pairs."""
        reduced = reduced_profits(shard, charges, prices.jitter, self.policies)
        return self._best_plan(shard, self.with_lock_bonus(shard, reduced), prices)

    def still_allowed(self, options: list[int], prices: StoredPrices) -> list[int]:
        """Return as many of some earlier options as the customer may get by today's data.

        An option is dropped if the customer is no longer eligible for it, or if a ban, a lock,
        `max_actions` or a contact rule now forbids it. Prices and limits on totals play no part.
        """
        if self.is_held_out or not options:
            return []
        relaxed = self.without_minima()
        shard = relaxed.allowed_pairs(prices)
        shard = shard.without_pairs(~np.isin(shard.option, options))
        best = relaxed._best_plan(shard, np.ones(len(shard.option)), prices)
        return shard.option[best.selected > 0].tolist()

    def _best_plan(self, shard: Shard, value: Floats, prices: StoredPrices) -> ShardChoice:
        rule_arrays = None
        if self.unit_rules:
            templates = tuple(each.template for each in self.unit_rules)
            rules = [rule for each in self.unit_rules for rule in each.plan_rules]
            without_history = _template_arrays(templates, len(prices.options))
            rule_arrays = with_past_contacts(without_history, shard, rules)
        try:
            return choose_best_plans(shard, rule_arrays, value)
        except NoPlanFound:
            raise InputError(NO_PLAN_FOUND) from None

    def with_lock_bonus(self, shard: Shard, value: Floats) -> Floats:
        """Return the pairs' values with a bonus under which the locks outweigh all else."""
        if self.locks is None:
            return value
        return with_lock_bonus(shard, value, self.locks.weight[shard.option])

    def keeps_locks(self, options: Ints) -> bool:
        locks = self.locks
        return locks is None or bool(locks.weight[options].sum() == locks.locked_in_count)

    def without_minima(self) -> "Arrival":
        """Return the arrival without `min_actions` and without the minima of contact rules."""
        rules = [each._replace(template=each.template.without_minima) for each in self.unit_rules]
        shard = self.shard._replace(min_options=0 * self.shard.min_options)
        return replace(self, shard=shard, unit_rules=rules)


@lru_cache(_CACHE_SIZE)
def _template_arrays(templates: tuple[PlanTemplate, ...], option_count: int) -> PlanRules:
    rules = [rule for template in templates for rule in template.plan_rules]
    return plan_rules_without_history(SINGLE_CELL, rules, option_count)


def choose_options(arrival: Arrival, prices: StoredPrices, warnings: list[str]) -> list[int]:
    """Choose a customer's options at the stored prices, without counting them toward any limit."""
    if arrival.is_held_out:
        return []
    charges = [
        charge
        for each in arrival.priced_rules
        for charge in prices.rules[each.rule].deciding_sums(each.sums, [each.segment])
    ]
    shard = arrival.allowed_pairs(prices)
    best = arrival.choose_among(shard, charges, prices)
    if len(best.infeasible_rows):
        raise InputError(NO_CHOICE)
    options = shard.option[best.selected > 0]
    if not arrival.keeps_locks(options):
        raise InputError(LOCKS_DO_NOT_HOLD)
    warnings.extend(unproven_warnings(best.gap))
    return options.tolist()


def id_form(label: str, spelling: Spelling) -> str:
    """Normalize an id, so that two ids are equal if and only if they are the same customer."""
    return loose_form(label) if spelling.strictness == "loose" else canonical_form(label)


def _with_earlier(rule: PlanRule, earlier: EarlierContacts) -> PlanRule:
    """Return a plan rule with these earlier contacts added to those that it has."""
    day = earlier.day if rule.days else 0 * earlier.day

    def extended(past: History, key: str, selects_option: Bools, slot_of_option: Ints) -> History:
        slot = slot_of_option[earlier.option]
        selected = earlier.selected[key] if earlier.selected else selects_option[earlier.option]
        [contacts] = (selected & (slot >= 0)).nonzero()
        if not len(contacts):
            return past
        more = PastContacts(0 * contacts, day[contacts], slot[contacts], earlier.amount[contacts])
        if not past.size:
            return more
        assert isinstance(past, PastContacts)  # An arrival's shard carries no tags.
        return PastContacts(*map(np.concatenate, zip(past, more, strict=True)))

    if isinstance(rule, PlanLimit):
        return rule._replace(past=extended(rule.past, "actions", rule.slot >= 0, rule.slot))
    if isinstance(rule, PlanConflict):
        return rule._replace(
            past_firsts=extended(rule.past_firsts, "first", rule.first, rule.slot),
            past_thens=extended(rule.past_thens, "then", rule.then, rule.slot),
        )
    past = extended(rule.past_prerequisites, "needs", rule.is_prerequisite, 0 * rule.day)
    return rule._replace(past_prerequisites=past)
