"""A measured gain, and its words, tables and page."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from earmark._base.words import number
from earmark._experiments.intervals import Mean
from earmark._report.html import picture, template
from earmark._tables.publishing import staged, starts_with

_COLUMNS = ("alternative", "value", "std_error", "advantage", "advantage_std_error", "low", "high")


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
        frames = {k: v.to_dicts() for k, v in vars(self).items() if isinstance(v, pl.DataFrame)}
        return vars(self) | frames | {"interval": list(self.interval)}

    def write(self, out: str | os.PathLike[str]) -> None:
        """Write `evaluation.html` and `evaluation.json` to the folder `out`."""
        ours = starts_with(b"<title>Earmark evaluation", b'"std_error"')
        with staged(out, ["evaluation.html", "evaluation.json"], ours) as stage:
            page = template("evaluation.html").render(
                good=self.interval[0] > 0,
                lines=lines(self),
                warnings=self.warnings,
                sections=[*tables(self), *_curves(self)],
            )
            (stage / "evaluation.html").write_text(page, encoding="utf-8")
            (stage / "evaluation.json").write_text(json.dumps(self.summary, indent=2))


class Section(NamedTuple):
    title: str
    note: str
    pictures: list[str]
    header: list[str]
    rows: list[list[str]]


def comparison_table(rows: Sequence[tuple[str, Mean, Mean, int]]) -> pl.DataFrame:
    cells = [(name, *own[:2], *advantage[:4], count) for name, own, advantage, count in rows]
    return pl.DataFrame(cells, [*_COLUMNS, "customers"], orient="row")


def lines(found: Evaluation) -> list[str]:
    rows = "held-out rows" if found.held_out and found.by_action is None else "rows"
    told = [
        f"Measured gain per customer: {number(found.value, 3)}",
        f"95% interval {_span(*found.interval)}, standard error {number(found.std_error, 3)}, "
        f"on {found.customers:,} {rows}.",
    ]
    if found.predicted is not None:
        told.append(f"The scores predicted {number(found.predicted, 3)}.")
    if found.interval[0] <= 0 <= found.interval[1]:
        told.append("The experiment does not show that this policy differs from doing nothing.")
    return told


def tables(found: Evaluation) -> list[Section]:
    if found.by_action is not None:
        header = ["Action", "Sent", "Held out", "Predicted", "Measured", "95% interval"]
        rows = [
            [row["action"], f"{row['sent']:,}", f"{row['held_out']:,}", *_measured(row)]
            for row in found.by_action.to_dicts()
        ]
        note = (
            "The gain of a customer who was given the action, with all else that they were given."
        )
        return [Section("By action", note, [], header, rows)]
    header = ["Against", "Its gain", "Policy's advantage", "95% interval", "Rows"]
    rows = [
        [name, number(value, 3), number(advantage, 3), _span(low, high), f"{count:,}"]
        for name, value, _, advantage, _, low, high, count in found.comparisons.rows()
    ]
    return [Section("Against the alternatives", "Per customer.", [], header, rows)]


def _curves(found: Evaluation) -> list[Section]:
    if found.curve is None or found.deciles is None:
        return []

    def drawn(frame: pl.DataFrame, x: str, names: list[str], *labels: str) -> str:
        series = {name.replace("_", " "): frame[name].to_numpy() for name in names}
        band = frame["low", "high"].to_numpy().T
        return picture("gain_picture", frame[x].to_numpy(), band, series, *labels)

    curve, both, gain = found.curve, ["measured", "predicted"], "gain per customer"
    pictures = [drawn(curve, "share", [*both, "no_targeting"], "share contacted", gain)]
    if curve["spend"][-1] > 0:
        pictures.append(drawn(curve, "spend", both, "spend per customer", gain))
    ends = ["Predicted", "Measured", "95% interval"]
    return [
        Section(
            "How many to contact",
            "Best scores first, each with their best action. Without targeting, a random share "
            "gets the action that is best on average.",
            pictures,
            ["Contacted", "Spend", "No targeting", *ends],
            [
                [
                    f"{r['share']:.0%}",
                    number(r["spend"], 3),
                    number(r["no_targeting"], 3),
                    *_measured(r),
                ]
                for r in curve[2::2].to_dicts()
            ],
        ),
        Section(
            "Predicted against measured",
            "Gain per contact, by decile of the score; 1 is the best.",
            [drawn(found.deciles, "decile", both, "decile", "gain per contact")],
            ["Decile", *ends],
            [[str(row["decile"]), *_measured(row)] for row in found.deciles.to_dicts()],
        ),
    ]


def _measured(row: dict[str, Any]) -> list[str]:
    if row["measured"] is None:
        return [number(row["predicted"], 3), "too few held out", ""]
    return [number(row["predicted"], 3), number(row["measured"], 3), _span(row["low"], row["high"])]


def _span(low: float, high: float) -> str:
    return f"{number(low, 3)} to {number(high, 3)}"
