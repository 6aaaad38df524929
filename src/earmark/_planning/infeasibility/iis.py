"""Find the rules on totals that clash, and put each clash into words.

A clash is an irreducible infeasible subset (IIS) of the rules. The rules that have weight in a
Farkas ray clash already, so they are named at once. A deletion filter then narrows them. Once the
other rules hold no further clash, a feasibility relaxation gives the remedy.

A rule is identified here by its position in the dataset's constraints.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.rules.constraint import PricesByRule
from earmark._campaign.rules.report_records import Remedy
from earmark._planning.infeasibility.clash import Clash, as_unfinished, demands_in_words
from earmark._planning.infeasibility.deletion_filter import narrowed_subsets
from earmark._planning.infeasibility.feasibility_relaxation import (
    elastic_rows,
    least_violating_policies,
)
from earmark._planning.infeasibility.subsets import SubsetSolver
from earmark._planning.settings import PlanningSettings
from earmark._planning.verify.audit import Audit, audit
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.formatting import counted

_NOISE = 1e-9  # a row whose weight is under this share of the largest takes no part in a clash


@dataclass
class _Diagnosis:
    """The findings about an infeasible campaign, which are filled in as far as time allows."""

    subsets: list[list[int]] = field(default_factory=list)  # each is an IIS
    narrowing: list[int] | None = None  # a further infeasible subset, which may not be irreducible
    weights: PricesByRule = field(default_factory=dict)  # positive on the rows that take part
    # The audit of a policy that violates the clashing rules least, and violates no others.
    least_violating: Audit | None = None
    # The audit of such a policy in which the rules that name single customers are violated first.
    # It shows which customers those rules cannot hold for.
    violating_customers: Audit | None = None


def improving_clashes(
    compiled: CompiledProblem, ray: Floats, control: RunControl, settings: PlanningSettings
) -> Iterator[list[Clash]]:
    """Yield the clashes of a campaign that this verified Farkas ray proves infeasible.

    Each list improves on the one before, so a run that is stopped can report the latest. The first
    list needs no solving, and so always arrives. The last has the remedies.
    """
    solver = SubsetSolver(compiled, ray, control, settings.optimizer)
    diagnosis = _Diagnosis()
    has_clash = True
    while has_clash:
        for subset in _narrowed(compiled, solver):
            diagnosis.narrowing = subset
            diagnosis.weights |= _weights_by_rule(compiled, solver.ray, subset)
            yield _as_clashes(diagnosis, compiled)
            control.show_progress(f"narrowing a clash of {counted(len(subset), 'rule')}")
        diagnosis.narrowing = None
        diagnosis.subsets.append(subset)
        yield _as_clashes(diagnosis, compiled)

        control.show_progress("looking for another clash")
        clashing = [rule for subset in diagnosis.subsets for rule in subset]
        hard = np.unique(compiled.row_constraint[compiled.problem.rows.hard]).tolist()
        others = [rule for rule in hard if rule not in clashing] + solver.within_units
        has_clash = solver.is_infeasible(others)

    control.show_progress("finding the least change")
    yield from _with_remedies(diagnosis, compiled, solver, settings)


def _narrowed(compiled: CompiledProblem, solver: SubsetSolver) -> Iterator[list[int]]:
    """Yield the rules of the solver's Farkas ray, and then ever smaller infeasible subsets."""

    def infeasible_part(rules: list[int]) -> list[int] | None:
        if not solver.is_infeasible(rules):
            return None
        within_units = [rule for rule in solver.within_units if rule in rules]
        return within_units + _by_weight(compiled, solver.ray)

    # The filter first tries to drop the rules within units, since no remedy changes those, and they
    # make each pricing pass slower.
    candidates = solver.within_units + _by_weight(compiled, solver.ray)
    return map(sorted, narrowed_subsets(candidates, infeasible_part))


def _by_weight(compiled: CompiledProblem, ray: Floats) -> list[int]:
    """Return the rules that have weight in the ray, from the lightest to the heaviest."""
    weight = np.bincount(compiled.row_constraint, ray * compiled.problem.rows.customers)
    return [rule for rule in np.argsort(-weight, kind="stable")[::-1].tolist() if weight[rule] > 0]


def _with_remedies(
    diagnosis: _Diagnosis,
    compiled: CompiledProblem,
    solver: SubsetSolver,
    settings: PlanningSettings,
) -> Iterator[list[Clash]]:
    """Yield the clashes with each better remedy, and then with the customers who are at fault."""
    constraints = compiled.dataset.constraints
    clashing = [rule for subset in diagnosis.subsets for rule in subset]
    on_customers = [rule for rule in clashing if constraints[rule].names_customers]
    elastic = elastic_rows(compiled, clashing, on_customers, settings.infeasibility)
    relaxed = solver.least_violation(*elastic)
    if relaxed.policy is not None and relaxed.duals is not None:
        diagnosis.weights |= _weights_by_rule(compiled, relaxed.duals, clashing)
    for checked in least_violating_policies(
        compiled, elastic, relaxed, solver, settings.infeasibility
    ):
        diagnosis.least_violating = checked
        yield _as_clashes(diagnosis, compiled)

    if on_customers:
        others = [rule for rule in clashing if rule not in on_customers]
        elastic = elastic_rows(compiled, clashing, others, settings.infeasibility)
        if (policy := solver.least_violation(*elastic).policy) is not None:
            by_customer = compiled.customer_policy(policy)
            diagnosis.violating_customers = audit(compiled.dataset, by_customer, is_list=False)
            yield _as_clashes(diagnosis, compiled)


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


def _as_clashes(diagnosis: _Diagnosis, compiled: CompiledProblem) -> list[Clash]:
    clashes = [_as_clash(subset, compiled, diagnosis) for subset in diagnosis.subsets]
    if diagnosis.narrowing is not None:
        clashes.append(as_unfinished(_as_clash(diagnosis.narrowing, compiled, diagnosis)))
    return clashes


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
