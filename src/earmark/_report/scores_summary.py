"""What the columns beside a campaign's scores say of how `estimate` made them."""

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

    paid = None
    if provenance.NOTE in table.header:
        paid = provenance.design_of(load(table.slice(0, 1), [provenance.NOTE])).get("paid")
    has_uplifts = named("uplift") <= set(table.header)
    has_profits = set(column_names(dataset.campaign._goal, actions)) == named("profit")
    if not (paid or (has_uplifts and has_profits)):
        return None
    counting_costs = [
        name
        for name, rule in dataset.campaign.rules.items()
        if any(
            named("cost") & set(column_names(of, rule.actions_read(dataset.actions)))
            for of in rule.amounts()
        )
    ]
    return ScoresSummary(paid=paid, in_expectation=counting_costs if paid else [])
