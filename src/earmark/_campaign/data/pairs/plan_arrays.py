"""Turn limits, conflicts and requirements into the arrays that the plan search reads."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from earmark._campaign.data.pairs.plan_rules import (
    History,
    PastContacts,
    PlanConflict,
    PlanLimit,
    PlanRequirement,
    PlanRule,
    Scope,
)
from earmark._optimizer.problem.plan_rules import NO_DAYS, PlanRules, day_keys, scope_and_slot
from earmark._optimizer.problem.shard import COUNT, Shard
from earmark._runtime.arrays import Array, Bools, Floats, Ints
from earmark._runtime.errors import InputError


def build_plan_rules(shard: Shard, rules: Sequence[PlanRule], options: int) -> PlanRules:
    return with_past_contacts(plan_rules_without_history(shard.cells, rules, options), shard, rules)


def with_past_contacts(arrays: PlanRules, shard: Shard, rules: Sequence[PlanRule]) -> PlanRules:
    """Fill in the arrays that depend on the earlier contacts or on the shard's pairs."""
    limits = [rule for rule in rules if isinstance(rule, PlanLimit)]
    if shard.amounts.size and shard.amounts.min() < 0:
        _refuse_negative_amounts(limits, shard, arrays.limit_amount_row)
    arrays = arrays._replace(
        barred=_barred(shard, [rule for rule in rules if isinstance(rule, PlanConflict)]),
        requirement_is_met=_met_by_history(
            shard, [rule for rule in rules if isinstance(rule, PlanRequirement)]
        ),
    )
    if not any(limit.past.size for limit in limits):
        return arrays
    history = _limit_history(shard, limits)
    return arrays._replace(
        past_from=history.first,
        past_to=history.end,
        past_day=history.contacts.day,
        past_slot=history.contacts.slot,
        past_amount=history.contacts.amount,
    )


def plan_rules_without_history(cells: Ints, rules: Sequence[PlanRule], options: int) -> PlanRules:
    """Build the arrays that depend only on `cells`, which has the shape (grids, customers).

    The result can be reused for any customers in the same cells. It is incomplete until it has
    passed through `with_past_contacts`.
    """
    limits = [rule for rule in rules if isinstance(rule, PlanLimit)]
    conflicts = [rule for rule in rules if isinstance(rule, PlanConflict)]
    requirements = [rule for rule in rules if isinstance(rule, PlanRequirement)]
    in_order: list[PlanRule] = [*limits, *conflicts, *requirements]
    assert len(in_order) == len(rules), "a type of plan rule has no arrays"
    scopes = {rule.scope.key: rule.scope for rule in in_order}
    scope_row = {key: row for row, key in enumerate(scopes)}

    def scope_rows(of_one_type: Sequence[PlanRule]) -> Ints:
        return np.array([scope_row[rule.scope.key] for rule in of_one_type], np.int64)

    def by_option(rows: Sequence[Array], dtype: DTypeLike) -> Array:
        return np.array(rows, dtype).reshape(-1, options)

    amounts = [limit_amounts(limit, options) for limit in limits]
    no_past = PastContacts()
    meets_a_minimum = [limit.slot >= 0 for limit in limits if (limit.low > 0).any()]
    prerequisites = [requirement.is_prerequisite for requirement in requirements]
    return PlanRules(
        day=_days(in_order, options),
        barred=np.empty(0, bool),
        scopes=np.array([scope.group_numbers(cells) for scope in scopes.values()]),
        limit_scope=scope_rows(limits),
        limit_slot=by_option([limit.slot for limit in limits], np.int32),
        limit_factor=by_option([factor for factor, _ in amounts], float),
        limit_amount_row=by_option([amount_row for _, amount_row in amounts], np.int32),
        limit_days=np.array([limit.days for limit in limits], np.int64),
        limit_min=_by_customer([limit.low[cells[limit.scope.grid]] for limit in limits], float),
        limit_max=_by_customer([limit.high[cells[limit.scope.grid]] for limit in limits], float),
        past_from=np.zeros((len(limits), 1), np.int64),
        past_to=np.zeros((len(limits), 1), np.int64),
        past_day=no_past.day,
        past_slot=no_past.slot,
        past_amount=no_past.amount,
        conflict_scope=scope_rows(conflicts),
        conflict_slot=by_option([conflict.slot for conflict in conflicts], np.int32),
        conflict_days=np.array([conflict.days for conflict in conflicts], np.int64),
        conflict_first=by_option([conflict.first for conflict in conflicts], bool),
        conflict_then=by_option([conflict.then for conflict in conflicts], bool),
        requirement_scope=scope_rows(requirements),
        is_dependent=by_option([requirement.is_dependent for requirement in requirements], bool),
        is_prerequisite=by_option(prerequisites, bool),
        requirement_days=np.array([requirement.days for requirement in requirements], np.int64),
        requirement_is_met=np.empty((len(requirements), 0), bool),
        may_be_required=np.asarray(by_option([*meets_a_minimum, *prerequisites], bool).any(axis=0)),
    )


def _days(rules: Sequence[PlanRule], options: int) -> Ints:
    """Return each option's day. In a rule's `day`, 0 marks an option whose day it does not need."""
    day = np.zeros(options, np.int64)
    for rule in rules:
        day = np.where(rule.day != 0, rule.day, day)
    return day


def _by_customer(rows: list[Array], dtype: DTypeLike) -> Array:
    """Stack rows into the shape (rules, customers), or (rules, 1) if all customers are alike."""
    if all((row == row[0]).all() for row in rows):
        return np.array([row[:1] for row in rows], dtype).reshape(-1, 1)
    return np.array(rows, dtype)


def limit_amounts(limit: PlanLimit, options: int) -> tuple[Floats, Ints]:
    """Return each option's factor and amount row.

    Without bundles, an option has at most one term.
    """
    terms = limit.total.terms
    factor = np.zeros(options)
    amount_row = np.full(options, COUNT)
    factor[terms.option] = terms.factor
    amount_row[terms.option] = terms.amount_row
    if (factor < 0).any():
        raise _negative_amount(limit)
    return factor, amount_row


def _refuse_negative_amounts(limits: list[PlanLimit], shard: Shard, amount_rows: Ints) -> None:
    for limit, amount_row in zip(limits, amount_rows, strict=True):
        if _covers_a_negative_amount(limit, shard, amount_row):
            raise _negative_amount(limit)


def _negative_amount(limit: PlanLimit) -> InputError:
    return InputError(f"rule {limit.rule!r}: `of` cannot hold negative values")


def _covers_a_negative_amount(limit: PlanLimit, shard: Shard, amount_row: Ints) -> bool:
    for row in np.unique(amount_row[amount_row != COUNT]).tolist():
        negative = np.flatnonzero((shard.amounts[row] < 0) & (amount_row[shard.option] == row))
        if (limit.scope.group_numbers(shard.cells)[shard.customer_of(negative)] >= 0).any():
            return True
    return False


class _LimitHistory(NamedTuple):
    """`_LimitHistory` holds all limits' earlier contacts, and each customer's range of them."""

    contacts: PastContacts  # these are sorted by limit, and then by group
    first: Ints  # (limits, customers) where the contacts of the customer's group start
    end: Ints  # (limits, customers) where they end


def _limit_history(shard: Shard, limits: list[PlanLimit]) -> _LimitHistory:
    by_limit = [PastContacts()]
    firsts = []
    ends = []
    for limit in limits:
        past = limit.past.of_shard(shard)
        if not past.size:
            firsts.append(np.zeros(shard.customers, np.int64))
            ends.append(firsts[-1])
            continue
        scope = limit.scope.group_numbers(shard.cells)
        past = _sum_by_day(past, scope, limit)
        before = sum(earlier.size for earlier in by_limit)
        firsts.append(before + np.searchsorted(scope[past.customer], scope, "left"))
        ends.append(before + np.searchsorted(scope[past.customer], scope, "right"))
        by_limit.append(past)
    contacts = PastContacts(*(np.concatenate(field) for field in zip(*by_limit, strict=True)))
    return _LimitHistory(contacts, _by_customer(firsts, np.int64), _by_customer(ends, np.int64))


def _sum_by_day(past: PastContacts, scope: Ints, limit: PlanLimit) -> PastContacts:
    """Add up contacts by group, slot and day, in that order. Drop those too far away to count."""
    planned_days = limit.day[limit.slot >= 0]
    if limit.days != NO_DAYS and len(planned_days):
        is_near = past.day > planned_days.min() - limit.days
        past = past.take(np.flatnonzero(is_near & (past.day < planned_days.max() + limit.days)))
    keys = day_keys(scope_and_slot(scope[past.customer], past.slot), past.day)
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return past.take(first)._replace(amount=np.bincount(number, past.amount).astype(float))


def _barred(shard: Shard, conflicts: list[PlanConflict]) -> Bools:
    """Mark the pairs that conflict with a contact in the history."""
    barred = np.zeros(len(shard.option), bool)
    for conflict in conflicts:
        if not (conflict.past_firsts.size or conflict.past_thens.size):
            continue
        scope = conflict.scope
        thens = _CountedOptions(conflict.then, conflict.slot, conflict.day)
        firsts = _CountedOptions(conflict.first, conflict.slot, conflict.day)
        days = conflict.days or 1  # without days, all contacts are on day 0
        after = _pairs_near_contacts(shard, scope, thens, conflict.past_firsts, days, "backward")
        before = _pairs_near_contacts(shard, scope, firsts, conflict.past_thens, days, "forward")
        barred[after] = True
        barred[before] = True
    return barred


def _met_by_history(shard: Shard, requirements: list[PlanRequirement]) -> Bools:
    """Mark, in the shape (requirements, pairs), where an earlier contact is the prerequisite."""
    is_met = np.zeros((len(requirements), len(shard.option)), bool)
    for number, requirement in enumerate(requirements):
        if not requirement.past_prerequisites.size:
            continue
        days_before = _CountedOptions(
            requirement.is_dependent, slot=np.zeros_like(requirement.day), day=requirement.day - 1
        )
        pairs = _pairs_near_contacts(
            shard,
            requirement.scope,
            days_before,
            requirement.past_prerequisites,
            requirement.days,
            "backward",
        )
        is_met[number, pairs] = True
    return is_met


class _CountedOptions(NamedTuple):
    """`_CountedOptions` describe one side of a rule. Each array has the shape (options,)."""

    is_counted: Bools
    slot: Ints
    day: Ints


def _pairs_near_contacts(
    shard: Shard,
    scope: Scope,
    options: _CountedOptions,
    history: History,
    days: int,
    direction: Literal["backward", "forward"],
) -> Ints:
    """Return the pairs that have a contact in `history` less than `days` away in `direction`."""
    past = history.of_shard(shard)
    if not past.size:
        return np.empty(0, np.int64)
    group = scope.group_numbers(shard.cells)
    pair = np.flatnonzero(options.is_counted[shard.option])
    option = shard.option[pair]
    customer = shard.customer_of(pair)
    groups = np.r_[group[customer], group[past.customer]]
    slots = np.r_[options.slot[option], past.slot]
    keys = day_keys(scope_and_slot(groups, slots), np.r_[options.day[option], past.day])
    planned = keys[: len(pair)]
    contacts = np.sort(keys[len(pair) :])
    earliest = planned - (days - 1) if direction == "backward" else planned
    is_near = np.searchsorted(contacts, earliest + days) > np.searchsorted(contacts, earliest)
    return pair[is_near & (group[customer] >= 0) & (options.slot[option] >= 0)]
