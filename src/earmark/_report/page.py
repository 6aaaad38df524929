"""`report.html`: one file, no scripts, nothing fetched. Long lists are cut, and say so."""

import base64
import functools
import itertools
import re
from typing import Any

import jinja2
import numpy as np
import polars as pl
from markupsafe import Markup, escape

from earmark._report import sentences, words
from earmark._report.findings import Band, Mix

_ROWS, _RULES, _PICTURES, _PANELS, _ACTIONS_IN_TABLE = 12, 200, 8, 12, 12


def render_report(
    summary: dict[str, Any], rules: pl.DataFrame, mixes: list[Mix], bands: list[Band]
) -> str:
    actions = list((summary["assignment"] or {}).get("actions", []))
    by_rule = [(rule, list(own)) for rule, own in itertools.groupby(bands, lambda band: band.rule)]
    pictures: dict[str, Any] = {"mixes": [], "bands": []}
    if mixes or bands:
        from earmark._report import plots

        pictures["legend"] = list(zip(actions, plots.colors(len(actions)), strict=True))
        for mix in mixes[:_PICTURES]:
            largest = np.sort(np.argsort(-mix.size, kind="stable")[:_ROWS])
            shares = mix.counts[:, :_ACTIONS_IN_TABLE] / mix.size[:, None]
            rows = [(mix.labels[s], mix.size[s], shares[s]) for s in largest]
            pictures["mixes"].append((mix, plots.mix_picture(mix, actions), rows))
        for rule, own in by_rule[:_PICTURES]:
            pictures["bands"].append((rule, plots.band_picture(own[:_PANELS]), len(own) - _PANELS))
    return _template("report.html").render(
        **_told(summary),
        **pictures,
        actions=actions[:_ACTIONS_IN_TABLE],
        uses=[_use(rule, rules) for rule in summary["rules"][:_RULES]],
        left_out=len(summary["rules"]) > _RULES or max(len(mixes), len(by_rule)) > _PICTURES,
    )


def render_card(summary: dict[str, Any]) -> str:
    return _template("card.html").render(**_told(summary))


def _told(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        "summary": summary,
        "headline": sentences.headline(summary),
        "good": sentences.all_well(summary),
        "figures": sentences.figures(summary),
        "who": sentences.who_gets_what(summary),
        "troubles": sentences.troubles(summary),
        "binding": sentences.binding(summary),
    }


def _use(rule: dict[str, Any], table: pl.DataFrame) -> dict[str, Any]:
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
    return rule | {"rows": shown, "count": rows.height}


def _number(value: float | None, digits: int = 5) -> str:
    return "" if value is None else words.number(value, digits)


@functools.cache
def _template(name: str) -> jinja2.Template:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("earmark._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        "number": _number,
        "svg": lambda picture: "data:image/svg+xml;base64," + base64.b64encode(picture).decode(),
        "names": lambda text: Markup(re.sub("`([^`]*)`", r"<b>\1</b>", str(escape(text)))),
    }
    return pages.get_template(name)
