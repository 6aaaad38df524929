"""Make a plain synthetic campaign, whose only purpose is to make Earmark call its kernels."""

import numpy as np
import polars as pl

import earmark

_ACTIONS = ["a", "b", "c"]


def small_campaign(
    customers: int, has_plans: bool = False, has_budget: bool = True
) -> "earmark.Campaign":
    """Make a campaign with a cap and a similarity rule.

    `has_plans` adds a limit for each household, which needs the plan search. `has_budget` puts the
    cap on a cost instead of a count. No list spends that exactly, so it needs the local search.
    """
    random = np.random.default_rng(0)
    ids = np.arange(customers)
    columns: dict[str, object] = {"id": ids, "home": ids // 2, "zip": ids % 8, "store": ids % 20}
    for action in _ACTIONS:
        columns[f"profit_{action}"] = random.normal(1.0, 1.0, customers)
        columns[f"cost_{action}"] = random.uniform(0.5, 1.5, customers)
    capped = "cost_{action}" if has_budget else "count"
    return earmark.Campaign(
        customers=pl.DataFrame(columns),
        id="id",
        actions=_ACTIONS,
        maximize="profit_{action}",
        volume=[earmark.Volume(name="cap", of=capped, max=customers // 3)],
        similarity=[earmark.Similarity(name="fairness", between="zip", ratio=2.0)],
        contact=[earmark.Contact(per=["home"], max=1)] if has_plans else [],
    )
