"""Describe what a solve found: its summary, its small tables and the data of its pictures."""

from dataclasses import dataclass, field

import polars as pl

from earmark._campaign.dataset.dataset import Dataset
from earmark._planning.lp.optimum import Optimum
from earmark._planning.pipeline import ListOutcome, Outcome
from earmark._report.content.actions_table import report_actions
from earmark._report.content.charts import ChartData, collect_chart_data
from earmark._report.content.list_summary import summarize_list
from earmark._report.content.objectives import (
    shortfall_warnings,
    summarize_launches,
    summarize_objectives,
)
from earmark._report.content.rule_summaries import report_rules
from earmark._report.content.rules_table import SCHEMA
from earmark._report.content.scores_summary import summarize_forecast, summarize_scores
from earmark._report.output.lists import ListShape
from earmark._report.summary import POOR_LIST_GAP, Summary, clash_record
from earmark._runtime.formatting import money, percent


@dataclass(frozen=True)
class ListReport:
    """The parts of a report that are not in the summary. They are empty if there is no list."""

    rules: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=SCHEMA))
    actions: pl.DataFrame | None = None
    figures: ChartData = field(default_factory=ChartData)


def describe_solve(
    summary: Summary, dataset: Dataset, outcome: Outcome, shape: ListShape, started_at: float
) -> ListReport:
    """Fill in `summary` as far as the solve got, and return the rest of the report.

    `started_at` is the time on the run's clock at which the tables had been loaded.
    """
    _note_customers(summary, dataset, shape)
    summary["seconds"] = dict(outcome.seconds)
    summary["clashes"] = [clash_record(clash) for clash in outcome.clashes]
    if outcome.optimum is None:
        return ListReport()
    _note_policy(summary, dataset, outcome.optimum, started_at)
    if outcome.listed is None:
        return ListReport()
    _note_list(summary, dataset, outcome.optimum, outcome.listed)
    return ListReport(
        rules=_describe_rules(summary, dataset, outcome.optimum, outcome.listed),
        actions=_describe_earnings(summary, dataset, outcome.listed),
        figures=collect_chart_data(
            dataset, outcome.listed.assignment, outcome.listed.baselines.unconstrained
        ),
    )


def _note_customers(summary: Summary, dataset: Dataset, shape: ListShape) -> None:
    ineligible = (
        dataset.customer_count - dataset.held_out_count - dataset.statistics.eligible_by_option
    )
    summary["sense"] = "maximize" if dataset.sign > 0 else "minimize"
    summary["customers"] = dataset.customer_count
    summary["ineligible"] = dict(zip(dataset.actions.options, ineligible.tolist(), strict=True))
    summary["shape"] = shape
    summary["scores"] = summarize_scores(dataset)


def _note_policy(summary: Summary, dataset: Dataset, optimum: Optimum, started_at: float) -> None:
    summary["status"] = optimum.status
    summary["stopped_by"] = optimum.stopped_by
    summary["objective"] = optimum.objective
    summary["gap"] = optimum.gap
    launch_tolerances = (each.launch_tolerance for each in [*optimum.earlier, optimum])
    summary["tolerance"] = max(summary["tolerance"], *launch_tolerances)
    summary["iterations"] = optimum.solution.iterations
    summary["solve_seconds"] = optimum.solved_at - started_at
    if optimum.upper_bound is not None:
        summary["bound"] = dataset.as_objective(optimum.upper_bound)
    if optimum.audit is not None:
        summary["max_violation"] = optimum.audit.max_violation
    if optimum.stopped_by == "plan search":
        summary["warnings"].append(_unproven_plans_warning(optimum))


def _note_list(summary: Summary, dataset: Dataset, optimum: Optimum, listed: ListOutcome) -> None:
    assert optimum.audit is not None
    assignment = listed.assignment
    of_list = summarize_list(dataset, assignment, optimum.audit, optimum.upper_bound)
    summary["assignment"] = of_list
    summary["objectives"] = summarize_objectives(dataset, optimum.objectives, assignment.audit)
    summary["launches"] = summarize_launches(dataset, assignment.audit)
    summary["why_empty"] = listed.why_empty
    summary["warnings"].extend(shortfall_warnings(dataset, summary["objectives"]))

    possible_loss = of_list["may_be_missing"] or 0.0
    if possible_loss > POOR_LIST_GAP and optimum.status == "optimal":
        summary["warnings"].append(
            f"a list that is better by up to {percent(possible_loss, 2)} may exist; small segments "
            "and exact equalities make the best one hard to find"
        )


def _describe_rules(
    summary: Summary, dataset: Dataset, optimum: Optimum, listed: ListOutcome
) -> pl.DataFrame:
    """Add each rule to the summary, the costliest first, and return the table of rules.csv."""
    assert optimum.audit is not None
    report = report_rules(
        optimum.audit,
        listed.assignment.audit,
        listed.sensitivities,
        listed.gains_if_removed,
        dataset.sign,
    )
    summary["rules"] = report.summaries
    summary["cost_of_rules"] = listed.cost_of_rules
    return report.table


def _describe_earnings(summary: Summary, dataset: Dataset, listed: ListOutcome) -> pl.DataFrame:
    """Add what the list earns and spends to the summary, and return the table of actions.csv."""
    report = report_actions(dataset, listed.assignment)
    summary["baseline"] = {
        "untargeted": dataset.as_objective(listed.baselines.untargeted_profit),
        "unconstrained": dataset.as_objective(listed.baselines.unconstrained_profit),
    }
    summary["spend"] = report.spend
    summary["forecast"] = summarize_forecast(dataset, listed.assignment)
    return report.table


def _unproven_plans_warning(optimum: Optimum) -> str:
    assert optimum.dual_bound is not None
    return (
        f"for {optimum.dual_bound.unproven_units:,} of the customers or households, the best plan "
        f"found is not proven to be the best, so up to {money(optimum.dual_bound.plan_gap)} may be "
        "missing; the bound and the gap allow for that, and a larger `tolerance` accepts it"
    )
