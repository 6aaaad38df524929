"""`report.html`: one file, no scripts, nothing fetched. Long lists are cut, and say so."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from markupsafe import Markup

from earmark._base.arrays import Floats
from earmark._report import sentences
from earmark._report.findings import Figures, Mix
from earmark._report.html import picture, template
from earmark._report.painter import COLORS, Order, order_ahead
from earmark._report.summary import RuleSummary, Summary
from earmark._rules.constraint import Band

# The most that a page shows.
_ROWS = 12  # of a rule or a mix
_RULES = 200
_PICTURES = 8  # of a kind
_PANELS = 12  # in a picture
_ACTIONS = 25


class _MixRow(NamedTuple):
    label: str
    customers: float
    shares: Floats  # kinds of action


class _ShownMix(NamedTuple):
    mix: Mix
    picture: Markup
    largest: list[_MixRow]


class _ShownBands(NamedTuple):
    rule: str
    picture: Markup
    is_cut: bool


def order_pictures(figures: Figures) -> None:
    """Where a helper draws, it can start before the page is put together."""
    by_rule = list(_bands_by_rule(figures).values())
    order_ahead([*map(_mix_picture, figures.mixes), *map(_band_picture, by_rule[:_PICTURES])])


def render_report(summary: Summary, rules: pl.DataFrame, figures: Figures) -> str:
    bands_by_rule = list(_bands_by_rule(figures).items())
    reasons = (summary["reasons"] or {}).items()
    by_catalog = summary["assignment"]["by_catalog"] if summary["assignment"] else {}
    some_get_several = len(figures.contacts) > 2
    return template("report.html").render(
        **_in_words(summary),
        reasons=sorted(reasons, key=lambda reason: -reason[1]["chosen"])[:_ACTIONS],
        kinds=figures.kinds,
        legend=list(zip(figures.kinds, COLORS, strict=False)),
        mixes=[_shown_mix(mix) for mix in figures.mixes],
        bands=[
            _ShownBands(rule, picture(_band_picture(bands)), is_cut=len(bands) > _PANELS)
            for rule, bands in bands_by_rule[:_PICTURES]
        ],
        calendar=figures.calendar and picture(Order("calendar_picture", tuple(figures.calendar))),
        contacts=figures.contacts if some_get_several else [],
        by_catalog=list(by_catalog.items())[:_PICTURES],
        uses=[_use(rule, rules) for rule in summary["rules"][:_RULES]],
        left_out=len(summary["rules"]) > _RULES or len(bands_by_rule) > _PICTURES,
    )


def render_card(summary: Summary) -> str:
    return template("card.html").render(**_in_words(summary))


def _in_words(summary: Summary) -> dict[str, Any]:
    return {
        "summary": summary,
        "headline": sentences.headline(summary),
        "good": sentences.all_well(summary),
        "figures": sentences.figures(summary),
        "who": sentences.who_gets_what(summary, _ACTIONS),
        "launches": sentences.launches(summary, _ACTIONS),
        "troubles": [*sentences.troubles(summary), *sentences.caveats(summary)],
        "binding": sentences.binding(summary),
    }


def _bands_by_rule(figures: Figures) -> dict[str, list[Band]]:
    by_rule: dict[str, list[Band]] = {}
    for band in figures.bands:
        by_rule.setdefault(band.rule, []).append(band)
    return by_rule


def _mix_picture(mix: Mix) -> Order:
    return Order("mix_picture", (mix.labels, mix.counts / mix.size[:, None]))


def _band_picture(bands: list[Band]) -> Order:
    """As plain tuples, so that a helper need not import the rules to read them."""
    panels = [
        (band.title, band.labels, band.value, band.low, band.high) for band in bands[:_PANELS]
    ]
    return Order("band_picture", (panels,))


def _shown_mix(mix: Mix) -> _ShownMix:
    largest = np.sort(np.argsort(-mix.size, kind="stable")[:_ROWS])
    rows = [_MixRow(mix.labels[k], mix.size[k], mix.counts[k] / mix.size[k]) for k in largest]
    return _ShownMix(mix, picture(_mix_picture(mix)), rows)


def _use(rule: RuleSummary, table: pl.DataFrame) -> dict[str, Any]:
    """A rule's most telling rows: the broken, then the dearest, then the tightest."""
    rows = table.filter(pl.col("rule") == rule["rule"])
    order = [pl.col("assigned_missed") == 0, -pl.col("shadow_price").abs(), pl.col("slack")]
    shown = rows.sort(order, nulls_last=True, maintain_order=True).head(_ROWS).to_dicts()
    for row in shown:
        row["used"] = _share_used(row["value"], low=row["min"], high=row["max"])
    return {**rule, "rows": shown, "count": rows.height}


def _share_used(value: float | None, low: float | None, high: float | None) -> float | None:
    """How full the row's bar is. With only a minimum, it shows how much of the value that takes."""
    if value is None:
        return None
    start = low if low is not None and high is not None else min(value, 0)
    if high is not None:
        reached = value
        end = high
    elif low is not None:
        reached = low
        end = max(value, low)
    else:
        return None
    return float(np.clip((reached - start) / (end - start), 0, 1)) if end > start else None
