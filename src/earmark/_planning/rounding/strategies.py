"""Round a policy by trying one strategy after another, until a list is provably the best.

The first list is a systematic sample of the policy. Each strategy then offers better lists to the
incumbent, or lowers the bound on all lists. A strategy that does not apply returns at once.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from earmark._campaign.compiling.problem import compile_problem
from earmark._optimizer.pricing import passes
from earmark._optimizer.pricing.passes import profit_and_totals
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._planning.rounding import comparison_bound, fixed_partners, mip
from earmark._planning.rounding.branching import bound_by_branching
from earmark._planning.rounding.count_rows import listed_comparisons
from earmark._planning.rounding.incumbent import Assignment
from earmark._planning.rounding.repair import (
    duals_or_ray,
    improve_under_real_rows,
    repair_near,
    solve_and_sample,
)
from earmark._planning.rounding.state import RoundingState
from earmark._planning.rounding.systematic_sampling import selected_pairs
from earmark._planning.settings import DEFAULT_SETTINGS
from earmark._planning.settings.rounding import MipEffort, RoundingSettings
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import LIST_GAP_TOL, OPTIMALITY_TOL

Strategy = Callable[[RoundingState], None]


def round_optimum(
    optimum: Optimum, control: RunControl, settings: RoundingSettings = DEFAULT_SETTINGS.rounding
) -> Assignment:
    """Return the best list for an optimum that has a policy. A stop returns the best so far."""
    strategies: list[Strategy] = [
        solve_mip_if_tiny,
        bound_by_branching,
        send_nothing_if_no_list_earns,
        repair_against_fixed_partners,
        repair_the_sample,
        improve_under_listed_comparisons,
        solve_mip_if_small,
        round_down,
        send_nothing,
        bound_the_loss_on_soft_comparisons,
        round_with_soft_rules_hard,
    ]
    with control.ignoring_stops():
        state = RoundingState(optimum, control, settings)
    control.unless_stopped(lambda: _run(strategies, state))
    if control.stopped_by:
        with control.ignoring_stops():
            round_down(state)
    return state.result()


def _run(strategies: list[Strategy], state: RoundingState) -> None:
    state.control.show_progress("rounding to whole customers")
    for strategy in strategies:
        if state.is_solved():
            return
        strategy(state)


def solve_mip_if_tiny(state: RoundingState) -> None:
    """Hand a tiny campaign to the MIP solver before anything else."""
    if _is_tiny(state):
        _solve_mip(state)


def send_nothing_if_no_list_earns(state: RoundingState) -> None:
    """Offer the empty list at once, if the bound says that no list earns more."""
    if abs(state.upper_bound) <= LIST_GAP_TOL * state.value_scale:
        send_nothing(state)


def repair_against_fixed_partners(state: RoundingState) -> None:
    """Round a soft similarity rule among many segments in turns.

    In each turn, every segment does its best against the others' totals of the turn before.
    """
    if not _has_many_soft_comparisons(state):
        return
    settings = state.settings.soft_comparisons
    totals = state.start.totals
    idle_turns = 0
    for _ in range(settings.max_turns):
        rows = fixed_partners.with_fixed_partners(state.problem, totals, settings)
        problem = replace(state.problem, rows=rows)
        if (start := solve_and_sample(problem, state.control)) is None:
            return
        value_before = state.incumbent.best.audit.value
        _, totals = profit_and_totals(problem, repair_near(state, problem, start))

        gain = state.incumbent.best.audit.value - value_before
        idle_turns = 0 if gain > settings.min_turn_gain * state.value_scale else idle_turns + 1
        is_close = state.loss <= settings.loss_worth_a_turn * state.value_scale
        is_good = is_close and state.incumbent.best.keeps_rules
        if is_good or idle_turns == settings.max_idle_turns or state.is_infeasible:
            return


def repair_the_sample(state: RoundingState) -> None:
    """Repair the first list, unless `repair_against_fixed_partners` has made that needless."""
    if _has_many_soft_comparisons(state) and (
        state.incumbent.best.keeps_rules or state.is_infeasible
    ):
        return
    repair_near(state, state.problem, state.start)


def improve_under_listed_comparisons(state: RoundingState) -> None:
    """Search on from the best list under the real rows, if it loses much under listed comparisons.

    Repair holds each count within an interval. For a count that is in many comparisons the interval
    is narrow, and excludes good lists.
    """
    loses_much = state.loss > state.settings.repair.loss_worth_improving * state.value_scale
    may_improve = loses_much and state.incumbent.best.keeps_rules and not state.is_grouped
    if may_improve and len(listed_comparisons(state.problem)):
        improve_under_real_rows(state)


def solve_mip_if_small(state: RoundingState) -> None:
    """Let the MIP solver improve on repair, or find a list where repair has found none."""
    if not _is_tiny(state):
        _solve_mip(state)


def round_down(state: RoundingState) -> None:
    """Offer only the policy's certain pairs, if no list keeps the rules yet.

    That list keeps every maximum on amounts that are not negative. It takes one pass, so it is also
    tried after a stop.
    """
    if state.is_infeasible or state.incumbent.best.keeps_rules:
        return
    certain = state.policy.persist(selected_pairs)
    if not state.breaks_a_row(certain):
        state.incumbent.offer(certain)


def send_nothing(state: RoundingState) -> None:
    """Offer the empty list, if the best one so far breaks a rule or loses money."""
    best = state.incumbent.best
    loses_money = best.audit.value < 0 and not state.is_grouped
    if not state.is_infeasible and (loses_money or not best.keeps_rules):
        state.incumbent.offer_fallback(state.start.selected.persist(np.zeros_like))


def bound_the_loss_on_soft_comparisons(state: RoundingState) -> None:
    """Lower the bound by what every list must lose under soft similarity rules on counts."""
    best = state.incumbent.best
    settings = state.settings.soft_comparisons
    small_loss = settings.loss_worth_a_proof * state.value_scale
    if state.loss <= small_loss or not best.keeps_rules or state.is_grouped:
        return
    problem = state.integer_problem
    usable = comparison_bound.usable_rows(problem, state.start.totals, settings)
    # The minimum cut takes longer with more rows, so a larger loss is needed to justify it.
    if not len(usable) or state.loss <= small_loss * len(usable) / settings.quick_proof_rows:
        return
    duals = problem.rows.feasible_duals(state.start.duals)
    dual_bound = state.money_per_scaled_profit * passes.dual_bound(problem, duals)
    if (known_loss := (dual_bound - best.audit.value) / state.money_per_scaled_profit) > 0:
        least_loss = state.control.run_in_thread(
            lambda: comparison_bound.least_loss(problem, usable, duals, known_loss, settings)
        )
        # Unlike `dual_bound`, the verifier's bound allows for rounding errors.
        safe_dual_bound = max(dual_bound, state.upper_bound)
        state.tighten_upper_bound(safe_dual_bound - state.money_per_scaled_profit * least_loss)


def round_with_soft_rules_hard(state: RoundingState) -> None:
    """Round the campaign with its soft rules hard, so that a soft rule never gives a worse list.

    The first try hardens the soft rules that the policy keeps, and the second all of them.
    """
    if not state.settings.tries_soft_rules_hard:
        return
    written = state.dataset.campaign.rules
    violations = {
        rule.name: check.violation
        for rule, check in state.policy_audit.by_rule
        if rule.penalty and rule.name in written
    }
    kept = [name for name, violation in violations.items() if violation <= OPTIMALITY_TOL]
    tries = [kept] if len(kept) == len(violations) else [kept, list(violations)]
    for names in tries:
        if names and _may_gain_by_hardening(state):
            _round_hardened(state, names)


def _is_tiny(state: RoundingState) -> bool:
    return state.problem.pairs <= state.settings.mip.max_pairs_first and not state.is_grouped


def _has_many_soft_comparisons(state: RoundingState) -> bool:
    is_soft_comparison = fixed_partners.is_soft_comparison(state.problem.rows)
    return bool(is_soft_comparison.any()) and not state.is_grouped


def _solve_mip(state: RoundingState) -> None:
    settings = state.settings.mip
    problem = state.problem
    has_good_list = state.incumbent.best.keeps_rules and not _has_poor_plans(state)
    may_improve = not state.is_grouped and problem.pairs <= settings.max_pairs
    may_rescue = not has_good_list and problem.pairs <= settings.max_pairs_to_rescue
    fits = len(problem.rows) <= settings.max_rows
    if state.is_infeasible or not fits or not (may_improve or may_rescue):
        return
    _run_highs(state, settings.usual_effort)
    if not state.is_infeasible and _has_poor_plans(state):
        _run_highs(state, settings.great_effort)


def _has_poor_plans(state: RoundingState) -> bool:
    """Say whether much is lost under plan rules, where repair sees only a few of a unit's plans."""
    accepted_loss = state.settings.mip.great_effort.gap * state.value_scale
    return state.problem.plan_rules is not None and state.loss > accepted_loss


def _run_highs(state: RoundingState, effort: MipEffort) -> None:
    best = state.incumbent.best
    selected, upper_bound = mip.solve_mip(
        state.integer_problem,
        start=best.choices if best.keeps_rules else None,
        accepts_any_list=state.is_grouped,
        effort=effort,
        control=state.control,
        settings=state.settings.mip,
    )
    if selected is not None:
        state.incumbent.offer(selected)
    # A bound on surrogate profits says nothing about real profits, unless it proves infeasibility.
    if not state.is_grouped or upper_bound == -np.inf:
        state.tighten_upper_bound(state.money_per_scaled_profit * upper_bound)


def _may_gain_by_hardening(state: RoundingState) -> bool:
    best = state.result()
    if best.upper_bound == -np.inf:
        return False
    if not best.keeps_rules:
        return True
    if best.upper_bound is None:
        # Under `personalize_by` the list is a random sample, so only its penalties can improve.
        return best.audit.penalty_paid > state.policy_audit.penalty_paid
    return best.audit.value < best.upper_bound - OPTIMALITY_TOL * abs(best.upper_bound)


def _round_hardened(state: RoundingState, names: list[str]) -> None:
    dataset = state.dataset
    control = state.control
    best = state.incumbent.best
    rules = {name: dataset.campaign.rules[name].replace(penalty=None) for name in names}
    with control.progress_topic("with the soft rules hard"):
        compiled = compile_problem(dataset.with_rules(rules))
        # The Newton phase's duals mostly prove already that no better list keeps these rules.
        estimate = duals_or_ray(compiled.problem, control)
        scaled_dual_bound = passes.dual_bound(compiled.problem, estimate.duals)
        if (
            best.keeps_rules
            and scaled_dual_bound * state.money_per_scaled_profit <= best.audit.value
        ):
            return
        hard = find_optimum(compiled, control, SolveOptions(breaks_ties=True), start=estimate)
        upper_bound = np.inf if hard.upper_bound is None else hard.upper_bound
        if hard.policy is None or (best.keeps_rules and upper_bound <= best.audit.value):
            return
        listed = round_optimum(hard, control, replace(state.settings, tries_soft_rules_hard=False))
    with control.ignoring_stops():  # a stopped rounding still returns its best list
        state.incumbent.offer_assignment(listed)
