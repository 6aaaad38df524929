"""What the columns beside a campaign's scores say of how `estimate` made them."""

from typing import Any

from earmark._campaign.dataset import Dataset
from earmark._data import provenance
from earmark._data.parts import load
from earmark._data.terms import column_names
from earmark._report.summary import ScoresSummary


def summarize_scores(dataset: Dataset) -> ScoresSummary | None:
    """None unless they are profits of `estimate`, or its costs are counted."""
    table = dataset.inputs.main
    actions = dataset.actions.names

    def named(kind: str) -> set[str]:
        return {f"{kind}_{action}" for action in actions}

    noted = _noted(dataset)
    paid = noted.get("paid")
    money = noted.get("money")
    has_uplifts = named("uplift") <= set(table.header)
    has_profits = set(column_names(dataset.campaign._goal, actions)) == named("profit")
    if not (paid or money or (has_uplifts and has_profits)):
        return None
    counting_costs = [
        name
        for name, rule in dataset.campaign.rules.items()
        if any(
            named("cost") & set(column_names(of, rule.actions_read(dataset.actions)))
            for of in rule.amounts()
        )
    ]
    return ScoresSummary(
        paid=paid,
        in_expectation=counting_costs if paid else [],
        money=money,
        are_maximized=has_profits,
    )


def with_their_money(solved: ScoresSummary | None, new: Dataset) -> ScoresSummary | None:
    """Update a solve's summary for new customers, whose scores may come from a newer model."""
    if solved is None:
        return summarize_scores(new)
    noted = _noted(new)
    if not noted.get("money"):
        return solved
    return {**solved, "money": noted["money"], "paid": noted.get("paid")}


def _noted(dataset: Dataset) -> dict[str, Any]:
    table = dataset.inputs.main
    if provenance.NOTE not in table.header:
        return {}
    return provenance.design_of(load(table.slice(0, 1), [provenance.NOTE]))
