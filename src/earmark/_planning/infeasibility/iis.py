"""Find the rules on totals that clash, and put each clash into words.

A clash is an irreducible infeasible subset (IIS) of the rules. The candidates are the rules that
have weight in a Farkas ray. A deletion filter then drops each one without which the rest are still
infeasible (Chinneck and Dravnieks, ORSA Journal on Computing 3, 1991). A feasibility relaxation
gives the remedy, or shows that the other rules hold a further clash.

A rule is identified here by its position in the dataset's constraints.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.rules.constraint import Constraint, PricesByRule
from earmark._campaign.rules.report_records import Remedy
from earmark._optimizer import solver
from earmark._planning.infeasibility.clash import Clash
from earmark._planning.infeasibility.feasibility_relaxation import (
    elastic_problem,
    least_violating_policies,
)
from earmark._planning.settings.infeasibility import InfeasibilitySettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL

_NOISE = 1e-9  # a row whose weight is under this share of the largest takes no part in a clash


@dataclass
class _Diagnosis:
    """The findings about an infeasible campaign, which are filled in as far as time allows."""

    subsets: list[list[int]] = field(default_factory=list)  # each is an IIS
    weights: PricesByRule = field(default_factory=dict)  # positive on the rows that take part
    # The audit of a policy that violates the clashing rules least, and violates no others.
    least_violating: Audit | None = None
    # The audit of such a policy in which the rules that name single customers are violated first.
    # It shows which customers those rules cannot hold for.
    violating_customers: Audit | None = None


def find_clashes(
    compiled: CompiledProblem, ray: Floats, control: RunControl, settings: InfeasibilitySettings
) -> list[Clash]:
    """Return the clashes of a campaign whose infeasibility this Farkas ray proves."""
    diagnosis = _Diagnosis()
    control.unless_stopped(lambda: _diagnose(compiled, ray, diagnosis, control, settings))
    return [_as_clash(subset, compiled, diagnosis) for subset in diagnosis.subsets]


def demands_in_words(rules: list[Constraint], weights: PricesByRule) -> str:
    """Return a sentence that sets the rules' demands against each other."""
    *others, last = [
        f"`{rule.name}` {rule.demand_phrase(weights.get(rule.name))}{rule.where_phrase}"
        for rule in rules
    ]
    if others:
        return f"{'; '.join(others)}, but {last}."
    return f"{last}, and no list can do that with these customers."


def _diagnose(
    compiled: CompiledProblem,
    ray: Floats,
    diagnosis: _Diagnosis,
    control: RunControl,
    settings: InfeasibilitySettings,
) -> None:
    constraints = compiled.dataset.constraints
    while True:
        control.show_progress("finding the rules that clash")
        subset, ray = _irreducible_subset(compiled, ray, control)
        diagnosis.subsets.append(subset)
        diagnosis.weights |= _weights_by_rule(compiled, ray, subset)

        control.show_progress("finding the least change")
        clashing = [rule for subset in diagnosis.subsets for rule in subset]
        on_customers = [rule for rule in clashing if constraints[rule].names_customers]
        elastic = elastic_problem(compiled, clashing, on_customers, settings)
        relaxed = solver.solve(elastic, OPTIMALITY_TOL, control)
        control.raise_if_stopped()
        if relaxed.farkas_ray is None:
            break
        ray = relaxed.farkas_ray  # the other rules hold a clash of their own

    if relaxed.policy is not None and relaxed.duals is not None:
        diagnosis.weights |= _weights_by_rule(compiled, relaxed.duals, clashing)
        for checked in least_violating_policies(compiled, elastic, relaxed, control, settings):
            diagnosis.least_violating = checked
    if on_customers:
        others = list(set(clashing) - set(on_customers))
        elastic = elastic_problem(compiled, clashing, others, settings)
        if (policy := solver.solve(elastic, OPTIMALITY_TOL, control).policy) is not None:
            diagnosis.violating_customers = audit(compiled.dataset, policy, is_list=False)


def _irreducible_subset(
    compiled: CompiledProblem, ray: Floats, control: RunControl
) -> tuple[list[int], Floats]:
    """Return rules that are infeasible together but not without any one, and their Farkas ray."""
    constraints = compiled.dataset.constraints
    within_units = [number for number, rule in enumerate(constraints) if rule.plan_rules()]
    weight = np.bincount(compiled.row_constraint, ray * compiled.problem.rows.customers)
    rules = [int(rule) for rule in np.argsort(-weight, kind="stable") if weight[rule] > 0]

    # The rules that weigh most in the ray are the likely ones, so try the first 2, 4, 8 and so on.
    count = 2
    while count < len(rules):
        if (proof := _farkas_ray(compiled, rules[:count] + within_units, control)) is not None:
            rules = rules[:count]
            ray = proof
        count *= 2

    # This is the deletion filter.
    rules += within_units
    for rule in rules[::-1]:
        others = [other for other in rules if other != rule]
        if (proof := _farkas_ray(compiled, others, control)) is not None:
            rules = others
            ray = proof
    return sorted(rules), ray


def _farkas_ray(compiled: CompiledProblem, rules: list[int], control: RunControl) -> Floats | None:
    """Return weights on all rows which prove that these rules cannot hold, or None if they can."""
    all_rows = compiled.problem.rows
    rows = np.flatnonzero(np.isin(compiled.row_constraint, rules))
    if not len(rows):
        return None
    problem = replace(compiled.problem, rows=all_rows.take(rows))
    if problem.plan_rules is not None:
        dataset = compiled.dataset
        kept = dataset.with_constraints([dataset.constraints[k] for k in sorted(rules)])
        problem = replace(
            problem, shards=kept.shards, plan_rules=kept.plan_rules(), units=kept.statistics.units
        )
    ray = solver.solve(problem, tolerance=np.inf, control=control).farkas_ray
    control.raise_if_stopped()
    return None if ray is None else np.bincount(rows, ray, len(all_rows))


def _weights_by_rule(
    compiled: CompiledProblem, row_weights: Floats, rules: list[int]
) -> PricesByRule:
    """Convert row weights to the terms of these rules, leaving out those that are only noise."""
    significant = np.where(row_weights > _NOISE * row_weights.max(initial=0.0), row_weights, 0.0)
    constraints = compiled.dataset.constraints
    names = [
        constraints[rule].name
        for rule in rules
        if significant[compiled.row_constraint == rule].any()
    ]
    by_rule = compiled.rule_prices(significant, profit_scale=1.0)
    return {name: weights for name, weights in by_rule.items() if name in names}


def _as_clash(subset: list[int], compiled: CompiledProblem, diagnosis: _Diagnosis) -> Clash:
    rules = [compiled.dataset.constraints[number] for number in subset]
    reason = demands_in_words(rules, diagnosis.weights)
    remedies: list[Remedy] = []
    for number, rule in zip(subset, rules, strict=True):
        if rule.names_customers and diagnosis.violating_customers is not None:
            customers = rule.broken_customers_phrase(diagnosis.violating_customers.checks[number])
            reason += f" `{rule.name}` cannot hold for {customers}."
        if diagnosis.least_violating is not None:
            remedies.extend(rule.remedies(diagnosis.least_violating.checks[number]))
    return Clash(
        rules=[rule.name for rule in rules],
        reason=reason,
        remedy=[remedy.sentence for remedy in remedies],
        changes=[change for remedy in remedies for change in remedy.changes],
    )
