"""Explain why no choice of launches keeps the rules."""

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import Constraint
from earmark._planning.benders.policy import solve_with_launches
from earmark._planning.infeasibility.clash import Clash
from earmark._planning.infeasibility.iis import demands_in_words, find_clashes
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.lp.solve import find_optimum
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.benders import BendersSettings
from earmark._runtime.control import RunControl

_ANY_POLICY = SolveOptions(tolerance=0.1)


def launch_clashes(
    dataset: Dataset, control: RunControl, settings: PlanningSettings
) -> list[Clash]:
    """Return the clashes of a campaign with launches that is known to be infeasible."""
    launch_rules = {rule.name for rule in Launches(dataset).launch_sets}
    rules = [rule for rule in dataset.constraints if rule.is_hard]
    others = dataset.with_constraints([rule for rule in rules if rule.name not in launch_rules])
    without_launches = find_optimum(compile_problem(others), control, _ANY_POLICY)
    if (ray := without_launches.solution.farkas_ray) is not None:
        return find_clashes(without_launches.compiled, ray, control, settings.infeasibility)

    control.unless_stopped(lambda: _deletion_filter(rules, dataset, control, settings.benders))
    remedies = [
        f"Raise `at_most` or lower `min` of `{rule.name}`"
        if rule.name in launch_rules
        else f"loosen `{rule.name}`"
        for rule in sorted(rules, key=lambda rule: rule.name not in launch_rules)
    ]
    names = [rule.name for rule in rules]
    return [Clash(names, demands_in_words(rules, {}), [f"{', or '.join(remedies)}."], changes=[])]


def _deletion_filter(
    rules: list[Constraint], dataset: Dataset, control: RunControl, settings: BendersSettings
) -> None:
    """Remove from `rules`, in place, each one without which the rest are still infeasible."""
    control.show_progress("finding the rules that clash")
    for rule in rules[::-1]:
        others = [other for other in rules if other is not rule]
        compiled = compile_problem(dataset.with_constraints(others))
        if solve_with_launches(compiled, control, _ANY_POLICY, settings).status == "infeasible":
            rules[:] = others
        control.raise_if_stopped()
