"""A measured gain."""

import json
import os
from dataclasses import dataclass
from typing import Any

import polars as pl

from earmark._experiments.measuring import telling
from earmark._tables.publishing import staged, starts_with

_IS_OURS = starts_with(b"<title>Earmark evaluation", b'"std_error"')


@dataclass(frozen=True)
class Evaluation:
    """A list's measured gain over no action.

    Attributes:
        value: The gain per customer.
        std_error: Its standard error.
        interval: Its 95% interval.
        predicted: What the scores promised for the same customers, if they are known.
        customers: How many rows were measured.
        held_out: Whether those rows were kept from the model, or the control from the campaign.
        comparisons: For each alternative, its own `value` and `std_error`, and the policy's
            `advantage` over it, with that paired difference's error and interval. `customers` is
            lower for an action that some strata did not try.
        warnings: What was left out, or looks wrong.
        curve: Given scores, gain per customer against the share contacted and the spend.
        deciles: Given scores, predicted and measured gain per contact, best scores first.
        by_action: For a sent campaign, the gain of each customer who was given the action.
    """

    value: float
    std_error: float
    interval: tuple[float, float]
    predicted: float | None
    customers: int
    held_out: bool
    comparisons: pl.DataFrame
    warnings: list[str]
    curve: pl.DataFrame | None = None
    deciles: pl.DataFrame | None = None
    by_action: pl.DataFrame | None = None

    @property
    def summary(self) -> dict[str, Any]:
        """All of it, ready for JSON."""
        summary = vars(self) | {"interval": list(self.interval)}
        for name, value in summary.items():
            if isinstance(value, pl.DataFrame):
                summary[name] = value.to_dicts()
        return summary

    def write(self, out: str | os.PathLike[str]) -> None:
        """Write `evaluation.html` and `evaluation.json` to the folder `out`."""
        with staged(out, ["evaluation.html", "evaluation.json"], _IS_OURS) as stage:
            (stage / "evaluation.html").write_text(telling.page(self), encoding="utf-8")
            (stage / "evaluation.json").write_text(json.dumps(self.summary, indent=2))
