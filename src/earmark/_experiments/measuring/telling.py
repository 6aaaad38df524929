"""An evaluation in words, in tables and as a page."""

from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from earmark._base.words import number
from earmark._report.html import picture, template
from earmark._report.painter import Order

if TYPE_CHECKING:
    from earmark._experiments.measuring.evaluation import Evaluation

_MEASURED = ["Predicted", "Measured", "95% interval"]


class Section(NamedTuple):
    title: str
    note: str
    pictures: list[str]
    header: list[str]
    rows: list[list[str]]


def page(gain: "Evaluation") -> str:
    sections = tables(gain)
    if gain.curve is not None and gain.deciles is not None:
        sections += [_curve_section(gain.curve), _deciles_section(gain.deciles)]
    return template("evaluation.html").render(
        good=gain.interval[0] > 0, lines=lines(gain), warnings=gain.warnings, sections=sections
    )


def lines(gain: "Evaluation") -> list[str]:
    low, high = gain.interval
    rows = "held-out rows" if gain.held_out and gain.by_action is None else "rows"
    sentences = [
        f"Measured gain per customer: {_short(gain.value)}",
        f"95% interval {_span(low, high)}, standard error {_short(gain.std_error)}, "
        f"on {gain.customers:,} {rows}.",
    ]
    if gain.predicted is not None:
        sentences.append(f"The scores predicted {_short(gain.predicted)}.")
    if low <= 0 <= high:
        sentences.append(
            "The experiment does not show that this policy differs from doing nothing."
        )
    return sentences


def tables(gain: "Evaluation") -> list[Section]:
    if gain.by_action is not None:
        return [_actions_section(gain.by_action)]
    return [_alternatives_section(gain.comparisons)]


def _actions_section(by_action: pl.DataFrame) -> Section:
    return Section(
        title="By action",
        note="The gain of a customer who was given the action, with all else that they were given.",
        pictures=[],
        header=["Action", "Sent", "Held out", *_MEASURED],
        rows=[
            [row["action"], f"{row['sent']:,}", f"{row['held_out']:,}", *_measured(row)]
            for row in by_action.to_dicts()
        ],
    )


def _alternatives_section(comparisons: pl.DataFrame) -> Section:
    return Section(
        title="Against the alternatives",
        note="Per customer.",
        pictures=[],
        header=["Against", "Its gain", "Policy's advantage", "95% interval", "Rows"],
        rows=[
            [
                row["alternative"],
                _short(row["value"]),
                _short(row["advantage"]),
                _span(row["low"], row["high"]),
                f"{row['customers']:,}",
            ]
            for row in comparisons.to_dicts()
        ],
    )


def _curve_section(curve: pl.DataFrame) -> Section:
    y_label = "gain per customer"
    pictures = [_drawn(curve, "share", "share contacted", y_label, also=["no_targeting"])]
    if curve["spend"][-1] > 0:
        pictures.append(_drawn(curve, "spend", "spend per customer", y_label, also=[]))
    return Section(
        title="How much to spend",
        note=(
            "The best predicted gain for the money comes first, be it a new contact or a dearer "
            "action for the same customer. Without targeting, a random share gets the action that "
            "is best on average."
        ),
        pictures=pictures,
        header=["Contacted", "Spend", "No targeting", *_MEASURED],
        rows=[
            [
                f"{row['share']:.0%}",
                _short(row["spend"]),
                _short(row["no_targeting"]),
                *_measured(row),
            ]
            for row in curve[1:].reverse().gather_every(2).reverse().to_dicts()
        ],
    )


def _deciles_section(deciles: pl.DataFrame) -> Section:
    return Section(
        title="Predicted against measured",
        note="Gain per contact, by decile of the score; 1 is the best.",
        pictures=[_drawn(deciles, "decile", "decile", "gain per contact", also=[])],
        header=["Decile", *_MEASURED],
        rows=[[str(row["decile"]), *_measured(row)] for row in deciles.to_dicts()],
    )


def _drawn(frame: pl.DataFrame, x: str, x_label: str, y_label: str, also: list[str]) -> str:
    names = ["measured", "predicted", *also]
    series = {name.replace("_", " "): frame[name].to_numpy() for name in names}
    band = frame["low", "high"].to_numpy().T
    return picture(Order("gain_picture", (frame[x].to_numpy(), band, series, x_label, y_label)))


def _measured(row: dict[str, Any]) -> list[str]:
    if row["measured"] is None:
        return [_short(row["predicted"]), "cannot be told", ""]
    return [_short(row["predicted"]), _short(row["measured"]), _span(row["low"], row["high"])]


def _span(low: float, high: float) -> str:
    return f"{_short(low)} to {_short(high)}"


def _short(value: float) -> str:
    return number(value, digits=3)
