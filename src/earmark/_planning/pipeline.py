"""Run every solving step of one run, from a dataset to an `Outcome`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.problem.problem import Problem
from earmark._planning.analysis.baselines import Baselines, find_baselines
from earmark._planning.analysis.empty_list import why_empty
from earmark._planning.analysis.prices import SolvedPrices, prices_to_store
from earmark._planning.analysis.sensitivity import Sensitivity, sensitivities
from earmark._planning.benders.clashes import improving_launch_clashes
from earmark._planning.infeasibility.clash import Clash
from earmark._planning.infeasibility.iis import improving_clashes
from earmark._planning.lp.optimum import Method, Optimum, SolveOptions
from earmark._planning.priorities.assignment import best_list
from earmark._planning.priorities.policy import best_policy
from earmark._planning.quick_list.after_stop import with_quick_assignment, with_quick_policy
from earmark._planning.rounding.incumbent import Assignment
from earmark._planning.rule_costs.gain import RuleGain
from earmark._planning.rule_costs.removal import gains_if_removed
from earmark._planning.settings import DEFAULT_SETTINGS, PlanningSettings
from earmark._runtime.control import RunControl
from earmark._runtime.tolerances import OPTIMALITY_TOL


@dataclass(frozen=True)
class ListOutcome:
    """A verified list, with the figures about it that need further solves or pricing passes."""

    assignment: Assignment
    problem: Problem  # by customer or household (never by group), with closed launches' pairs
    baselines: Baselines
    why_empty: str | None  # a sentence, if the list is nearly empty and the cause is clear
    prices_to_store: SolvedPrices | None  # None if the list breaks a rule, or there are no prices
    sensitivities: list[Sensitivity]  # one for each constraint
    gains_if_removed: dict[str, RuleGain]  # by the rule's name, for as many rules as time allowed

    @property
    def cost_of_rules(self) -> float:
        return self.baselines.profit_without_rules - self.assignment.audit.value


@dataclass(frozen=True)
class Outcome:
    """The results of a run. If the run was stopped, the fields not reached are None or empty."""

    optimum: Optimum | None = None  # the status, and the policy with its proof if there is one
    clashes: list[Clash] = field(default_factory=list)  # why the campaign is infeasible
    listed: ListOutcome | None = None
    seconds: dict[str, float] = field(default_factory=dict)  # by step, as summary.json names them


def solve_dataset(
    dataset: Dataset,
    control: RunControl,
    *,
    method: Method = "auto",
    tolerance: float | None = None,
    started_at: float | None = None,
    settings: PlanningSettings = DEFAULT_SETTINGS,
) -> Outcome:
    """Find the best policy and list, or the rules that clash. A stop returns what is known so far.

    `started_at` is the time on `control.clock` at which preparing the dataset began. The default
    is now. If `tolerance` is None, the search for launches may settle for a wider gap than the
    default.
    """
    started_at = control.clock if started_at is None else started_at
    options = SolveOptions(
        tolerance or OPTIMALITY_TOL,
        method,
        is_tolerance_stated=tolerance is not None,
        breaks_ties=True,
        optimizer=settings.optimizer,
    )
    outcomes = _outcomes(dataset, control, options, started_at, settings)
    return control.last_before_stop(outcomes) or Outcome()


def _outcomes(
    dataset: Dataset,
    control: RunControl,
    options: SolveOptions,
    started_at: float,
    settings: PlanningSettings,
) -> Iterator[Outcome]:
    """Yield the outcome so far after each step, so that a stopped run can return the last one."""
    seconds = {"preparing": control.clock - started_at}
    optimum = best_policy(dataset, control, options, settings=settings)
    optimum = with_quick_policy(
        dataset, optimum, control, control.clock - started_at, settings.quick_list
    )
    seconds |= optimum.solution.seconds
    seconds["verifying"] = control.clock - optimum.solved_at - seconds.get("breaking ties", 0.0)
    yield Outcome(optimum, seconds=seconds)

    if optimum.status == "infeasible":
        for clashes in _clashes(optimum, control, settings):
            yield Outcome(optimum, clashes=clashes, seconds=seconds)
    if optimum.policy is None:
        return

    began = control.clock
    assignment = best_list(dataset, optimum, control, settings)
    assignment = with_quick_assignment(
        dataset, optimum, assignment, control, control.clock - started_at, settings.quick_list
    )
    seconds["rounding"] = control.clock - began

    # The list cannot be reported or stored without these results, so a stop does not end them.
    with control.ignoring_stops():
        compiled = _with_closed_pairs(dataset, optimum)
        baselines = find_baselines(dataset, compiled.problem, assignment.audit)
        reason_if_empty = _why_empty(optimum, assignment, baselines)
        stored = None
        if assignment.keeps_rules:  # otherwise nothing is sent, and no prices are needed later
            stored = prices_to_store(dataset, optimum, options.method, control, settings.prices)

    # The last two steps only get the time that is left.
    by_rule = sensitivities(optimum, assignment.audit, control, settings.prices)
    began = control.clock
    gains = gains_if_removed(dataset, optimum, baselines.profit_without_rules, control, settings)
    seconds["costing the rules"] = control.clock - began

    listed = ListOutcome(
        assignment=assignment,
        problem=compiled.customer_problem,
        baselines=baselines,
        why_empty=reason_if_empty,
        prices_to_store=stored,
        sensitivities=by_rule,
        gains_if_removed=gains,
    )
    yield Outcome(optimum, listed=listed, seconds=seconds)


def _clashes(
    optimum: Optimum, control: RunControl, settings: PlanningSettings
) -> Iterator[list[Clash]]:
    """Yield the clashes again each time that they are refined, so that a stop keeps the latest."""
    if optimum.has_launches:
        yield from improving_launch_clashes(optimum, control, settings)
    elif (ray := optimum.solution.farkas_ray) is not None:
        yield from improving_clashes(optimum.compiled, ray, control, settings)
    else:
        yield optimum.unit_clashes


def _with_closed_pairs(dataset: Dataset, optimum: Optimum) -> CompiledProblem:
    """Return the optimum's compiled problem, with the pairs of closed launches put back."""
    compiled = optimum.compiled
    if not optimum.has_launches:
        return compiled
    problem = replace(
        compiled.customer_problem, shards=dataset.shards, plan_rules=dataset.plan_rules()
    )
    return replace(compiled, customer_problem=problem, problem=problem)


def _why_empty(optimum: Optimum, assignment: Assignment, baselines: Baselines) -> str | None:
    if optimum.status != "optimal":
        return None
    prices = optimum.prices or {}
    return why_empty(optimum.dataset, assignment.audit, baselines.unconstrained, prices)
