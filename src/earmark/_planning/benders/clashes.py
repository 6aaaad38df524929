"""Explain why no choice of launches keeps the rules."""

from collections.abc import Iterator

import numpy as np

from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.rules.constraint import Constraint, LaunchSet
from earmark._planning.benders.policy import LaunchOptimum, solve_with_launches
from earmark._planning.infeasibility.clash import Clash, as_unfinished, demands_in_words
from earmark._planning.infeasibility.deletion_filter import narrowed_subsets
from earmark._planning.infeasibility.iis import improving_clashes
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.settings import PlanningSettings
from earmark._runtime.control import RunControl
from earmark._runtime.formatting import counted


def improving_launch_clashes(
    infeasible: Optimum, control: RunControl, settings: PlanningSettings
) -> Iterator[list[Clash]]:
    """Yield ever better accounts of why a search over launches found no policy.

    The first comes before any work that a stop can end.
    """
    dataset = infeasible.dataset
    hard = {rule.name: rule for rule in dataset.constraints if rule.is_hard}
    any_policy = SolveOptions(tolerance=np.inf, optimizer=settings.optimizer)

    def rules_named(names: list[str]) -> list[Constraint]:
        return [rule for name, rule in hard.items() if name in names]

    def solved(names: list[str]) -> Optimum:
        compiled = compile_problem(dataset.with_constraints(rules_named(names)))
        optimum = solve_with_launches(compiled, control, any_policy, settings.benders)
        control.raise_if_stopped()
        return optimum

    def infeasible_part(names: list[str]) -> list[str] | None:
        if not any(hard[name].launch_set for name in names):
            return None
        optimum = solved(names)
        return _rules_in_proof(optimum) if optimum.status == "infeasible" else None

    candidates = _rules_in_proof(infeasible)
    yield [as_unfinished(_as_clash(rules_named(candidates)))]

    without_launches = solved([name for name, rule in hard.items() if rule.launch_set is None])
    if (ray := without_launches.solution.farkas_ray) is not None:
        yield from improving_clashes(without_launches.compiled, ray, control, settings)
        return

    for subset in narrowed_subsets(candidates, infeasible_part):
        yield [as_unfinished(_as_clash(rules_named(subset)))]
        control.show_progress(f"narrowing a clash of {counted(len(subset), 'rule')}")
    yield [_as_clash(rules_named(subset))]


def _rules_in_proof(infeasible: Optimum) -> list[str]:
    """Name the hard rules that a proof of infeasibility may use, with the launch rules last."""
    rules = [rule for rule in infeasible.dataset.constraints[::-1] if rule.is_hard]
    if isinstance(infeasible, LaunchOptimum):
        on_totals = infeasible.search.rules_in_proof
        rules = [
            rule for rule in rules if rule.name in on_totals or rule.launch_set or rule.plan_rules()
        ]
    return [rule.name for rule in sorted(rules, key=lambda rule: rule.launch_set is not None)]


def _as_clash(rules: list[Constraint]) -> Clash:
    ways = [way for rule in rules if rule.launch_set for way in _ways_to_loosen(rule.launch_set)]
    ways += [f"loosen `{rule.name}`" for rule in rules if rule.launch_set is None]
    remedy = ", or ".join(ways)
    return Clash(
        rules=[rule.name for rule in rules],
        reason=demands_in_words(rules, {}),
        remedy=[f"{remedy[0].upper()}{remedy[1:]}."],
        changes=[],
    )


def _ways_to_loosen(launches: LaunchSet) -> Iterator[str]:
    if launches.at_most is not None:
        yield f"raise `at_most` of `{launches.name}`"
    if launches.min_sent.any():
        yield f"lower `min` of `{launches.name}`"
