"""The best list for a solved campaign. Making a rule soft never gives a worse one."""

from dataclasses import replace

import numpy as np

from earmark._base.control import Control
from earmark._base.tolerances import OPTIMAL
from earmark._campaign.compile import compile_problem
from earmark._jobs.optimum import Optimum, find_optimum
from earmark._rounding.assign import Assignment, assign
from earmark._verify.audit import audit


def best_list(optimum: Optimum, control: Control) -> Assignment:
    """Any list of the campaign with soft rules made hard is allowed too, so those are tried."""
    best = _rounded(optimum, control)
    assert optimum.audit is not None
    both = zip(optimum.audit.constraints, optimum.audit.readings, strict=True)
    soft = {own.name: reading.violation <= OPTIMAL for own, reading in both if own.penalty}
    for names in dict.fromkeys([tuple(name for name, kept in soft.items() if kept), tuple(soft)]):
        if names and not _is_settled(best, optimum.audit.fine):
            best = control.attempt(lambda: _or_hardened(best, optimum, names, control)) or best  # noqa: B023
    return best


def _rounded(optimum: Optimum, control: Control) -> Assignment:
    assert optimum.policy is not None and optimum.audit is not None
    compiled, prices = optimum.compiled, optimum.solution.prices
    prices = np.zeros(len(compiled.problem.rows)) if prices is None else prices
    return assign(compiled, optimum.policy, prices, optimum.audit, optimum.bound, control)


def _is_settled(best: Assignment, policy_fine: float) -> bool:
    if best.bound is None:  # a random draw, which only its fines can spoil
        return best.keeps_rules and best.audit.fine <= policy_fine
    if best.bound == -np.inf:
        return True
    return best.keeps_rules and best.audit.value >= best.bound - OPTIMAL * abs(best.bound)


def _or_hardened(
    best: Assignment, optimum: Optimum, names: tuple[str, ...], control: Control
) -> Assignment:
    dataset = optimum.compiled.dataset
    rules = {
        name: rule.replace(penalty=None) if name in names else rule
        for name, rule in dataset.campaign.rules.items()
    }
    with control.about("with the soft rules hard"):
        compiled = compile_problem(dataset.revised(dataset.campaign.with_rules(rules)))
        hard = find_optimum(compiled, "auto", OPTIMAL, control, steady=True)
        if hard.policy is None or (best.keeps_rules and (hard.bound or 0.0) <= best.audit.value):
            return best
        found = _rounded(hard, control)
    other = replace(found, audit=audit(dataset, found.choices, is_list=True), bound=best.bound)
    return max(best, other, key=lambda own: own.rank)
