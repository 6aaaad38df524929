"""`report.html`: one file, no scripts, nothing fetched. Long lists are cut, and say so."""

import itertools
from typing import Any

import numpy as np
import polars as pl

from earmark._report import sentences
from earmark._report.findings import Figures, Mix
from earmark._report.html import picture, template
from earmark._report.painter import COLORS, Order, order_ahead
from earmark._report.summary import RuleSummary, Summary
from earmark._rules.rule import Band

_ROWS, _RULES, _PICTURES, _PANELS, _ACTIONS = 12, 200, 8, 12, 25


def order_pictures(figures: Figures) -> None:
    """Where a helper draws, it can start before the page is put together."""
    bands = [_band_picture(own) for _, own in _bands_by_rule(figures)[:_PICTURES]]
    order_ahead([*map(_mix_picture, figures.mixes), *bands])


def _bands_by_rule(figures: Figures) -> list[tuple[str, list[Band]]]:
    runs = itertools.groupby(figures.bands, lambda band: band.rule)
    return [(rule, list(own)) for rule, own in runs]


def _mix_picture(mix: Mix) -> Order:
    return "mix_picture", mix.labels, mix.counts / mix.size[:, None]


def _band_picture(bands: list[Band]) -> Order:
    return "band_picture", [band[1:] for band in bands[:_PANELS]]


def render_report(summary: Summary, rules: pl.DataFrame, figures: Figures) -> str:
    by_rule = _bands_by_rule(figures)
    mixes = []
    for mix in figures.mixes:
        largest = np.sort(np.argsort(-mix.size, kind="stable")[:_ROWS])
        rows = [(mix.labels[s], mix.size[s], mix.counts[s] / mix.size[s]) for s in largest]
        mixes.append((mix, picture(*_mix_picture(mix)), rows))
    assignment = summary["assignment"]
    return template("report.html").render(
        **_told(summary),
        reasons=sorted((summary["reasons"] or {}).items(), key=lambda own: -own[1]["chosen"])[
            :_ACTIONS
        ],
        kinds=figures.kinds,
        legend=list(zip(figures.kinds, COLORS, strict=False)),
        mixes=mixes,
        bands=[
            (rule, picture(*_band_picture(own)), len(own) > _PANELS)
            for rule, own in by_rule[:_PICTURES]
        ],
        calendar=figures.calendar and picture("calendar_picture", *figures.calendar),
        contacts=figures.contacts if len(figures.contacts) > 2 else [],
        by_catalog=list(assignment["by_catalog"].items())[:_PICTURES] if assignment else [],
        uses=[_use(rule, rules) for rule in summary["rules"][:_RULES]],
        left_out=len(summary["rules"]) > _RULES or len(by_rule) > _PICTURES,
    )


def render_card(summary: Summary) -> str:
    return template("card.html").render(**_told(summary))


def _told(summary: Summary) -> dict[str, Any]:
    return {
        "summary": summary,
        "headline": sentences.headline(summary),
        "good": sentences.all_well(summary),
        "figures": sentences.figures(summary),
        "who": sentences.who_gets_what(summary, _ACTIONS),
        "troubles": sentences.troubles(summary),
        "binding": sentences.binding(summary),
    }


def _use(rule: RuleSummary, table: pl.DataFrame) -> dict[str, Any]:
    """A rule's most telling rows: the broken, then the dearest, then the tightest."""
    rows = table.filter(pl.col("rule") == rule["rule"])
    order = [pl.col("assigned_missed") == 0, -pl.col("shadow_price").abs(), pl.col("slack")]
    shown = rows.sort(order, nulls_last=True, maintain_order=True).head(_ROWS).to_dicts()
    for row in shown:
        low = min(row["value"] or 0, 0) if row["min"] is None or row["max"] is None else row["min"]
        high = row["max"] if row["max"] is not None else max(row["value"] or 0, row["min"] or 0)
        reached = row["value"] if row["max"] is not None else row["min"]
        spans = high > low and reached is not None and row["value"] is not None
        row["used"] = np.clip((reached - low) / (high - low), 0, 1) if spans else None
    return {**rule} | {"rows": shown, "count": rows.height}
