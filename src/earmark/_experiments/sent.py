"""What a sent campaign earned, against its holdout.

Those who were given something are compared with the held-out who would have been. The rest got
nothing on either side, and would only add noise.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError
from earmark._base.words import counted
from earmark._experiments.evaluation import Evaluation, comparison_table
from earmark._experiments.intervals import FEW_EVENTS, Mean, events, mean_of
from earmark._experiments.matching import match_rows
from earmark._experiments.money import Money
from earmark._jobs.result import Result
from earmark._tables.columns import require_columns
from earmark._tables.identity import Strictness, stated_spelling
from earmark._tables.labels import as_text
from earmark._tables.read import read_table
from earmark._tables.style import Style
from earmark._tables.table import Table

_FEW_HELD = 5


def measure_sent(
    results: Any,
    sent: Result,
    outcome: str,
    id: str | None,
    spelling: Mapping[str, Strictness],
    missing: str | None,
    prices: tuple[Any, Any],
) -> Evaluation:
    stored, warnings = sent._decisions, list[str]()
    if sent.holdout is None or sent.assignment is None:
        raise InputError(
            'this campaign had no holdout to measure against; solve with `holdout = "10%"`'
        )
    if missing not in (None, "zero", "skip"):
        raise InputError(f'`missing` is "zero" or "skip", not {missing!r}')
    draw, id = stored.frame("draw"), id or stored.campaign["id"]
    actions = list(sent.summary["assignment"]["actions"])  # type: ignore[index]
    money, held = Money.of(*prices, actions, warnings), draw["held_out"].to_numpy()
    contacts = pl.concat(
        _contacts(own, draw["id"], actions, sent) for own in (sent.assignment, sent.holdout)
    )
    who, action = contacts["who"].to_numpy(), contacts["action"].to_numpy()
    targeted = np.bincount(who, minlength=len(held)) > 0
    compared = targeted if _alike(targeted, held, sent, warnings) else np.ones(len(held), bool)

    table = read_table(results, "results", [id, outcome, *money.columns], warnings)
    require_columns([id, outcome, *money.columns], table.header, table.name)
    ids = Table(draw.select(pl.col("id").alias(id)), "the campaign", [id], Style())
    stated = {**stored.campaign.get("spelling", {}), **spelling}
    row = match_rows(ids, table, stated_spelling(id, stated, identifies=True), warnings)
    value = np.r_[table.numbers(outcome, yes_no=True).to_numpy(), np.nan][row]
    known = _present(value, compared, ids, table, row, missing, warnings)
    if money.columns and (known & compared & (row < 0)).any():
        raise InputError(
            "with columns for `margin` or `costs`, every customer needs a row of results"
        )
    margin, cost = money.read(table)
    spent = np.bincount(who, cost[row[who], action] * ~held[who], len(held))
    value = margin[row, 0] * np.nan_to_num(value)
    unit = np.unique(draw["unit"], return_inverse=True)[1] if "unit" in draw else None

    rows = np.flatnonzero(compared & known)
    if (found := _difference(value - spent, held, unit, rows)) is None:
        raise InputError("too few of the held-out or of the contacted customers have a result")
    if (
        min(events(value[rows][held[rows] == side]) for side in (0, 1)) < FEW_EVENTS
        or found.freedom < FEW_EVENTS
    ):
        warnings.append(
            "too little evidence: the result rests on a few outcomes, so its interval may be too "
            "narrow"
        )
    share = float(compared[~held].mean())
    gain = Mean(*(share * part for part in found[:4]), found.freedom)  # type: ignore[call-arg]
    predicted, given = _promises(sent, actions)
    by_action, order = [], np.argsort(action, kind="stable")
    for k, members in enumerate(
        np.split(who[order], np.searchsorted(action[order], range(1, len(actions))))
    ):
        if given[k]:
            own = _difference(value - spent, held, unit, members[known[members]]) or [None] * 4
            counts = (int(given[k]), int(held[members].sum()))
            by_action.append((actions[k], *counts, predicted[k] / given[k], *own[:4]))
    schema = {"action": pl.String, "sent": pl.Int64, "held_out": pl.Int64}
    floats = dict.fromkeys(("predicted", "measured", "std_error", "low", "high"), pl.Float64)
    return Evaluation(
        gain.value,
        gain.error,
        (gain.low, gain.high),
        sum(stored.prices["objective"]) / int((~held).sum()),
        int((known | ~compared).sum()),
        True,
        comparison_table([("no action", mean_of(np.zeros(2), None), gain, len(rows))]),
        warnings,
        by_action=pl.DataFrame(by_action, schema | floats, orient="row"),
    )


def _contacts(
    frame: pl.DataFrame, ids: pl.Series, actions: list[str], sent: Result
) -> pl.DataFrame:
    """Numbers of the customer and the action, for each contact in a list."""
    labels = as_text(frame[:, 0], "")
    if sent.summary["shape"] == "wide":
        row, action = np.nonzero(frame[:, 1:].to_numpy())
    else:
        row = frame[:, 1].is_not_null().arg_true().to_numpy()
        named = frame[:, 1].drop_nulls().cast(pl.String)
        action = named.replace_strict(
            actions, range(len(actions)), return_dtype=pl.Int64
        ).to_numpy()
    everyone = pl.DataFrame({"id": as_text(ids, "")}).with_row_index("who")
    listed = pl.DataFrame({"id": labels.gather(row), "action": action})
    return listed.join(everyone, on="id").select("who", "action").cast(pl.Int64)


def _alike(targeted: Array, held: Array, sent: Result, warnings: list[str]) -> bool:
    """Prices fitted to small segments pick other people among the held-out than among the rest."""
    rate, binding = targeted.mean(), sum(rule["binding_rows"] for rule in sent.summary["rules"])
    error = np.sqrt(rate * (1 - rate) * (1 / held.sum() + 1 / (~held).sum()))
    if (
        abs(targeted[held].mean() - targeted[~held].mean()) <= 6 * error
        and 20 * binding <= targeted.sum()
    ):
        return True
    warnings.append(
        "the prices rest on few customers each, so all customers are compared, contacted or not, "
        "and the figures by action are rough"
    )
    return False


def _present(
    value: Array,
    needed: Array,
    ids: Table,
    table: Table,
    row: Array,
    missing: str | None,
    warnings: list[str],
) -> Array:
    if (row < 0).all():
        raise InputError(f"{table.name} and the campaign have no {ids.header[0]!r} in common")
    if strangers := len(table) - int((row >= 0).sum()):
        warnings.append(
            f"{table.name}: skipped {counted(strangers, 'row')} of customers not in the campaign"
        )
    absent = np.isnan(value)
    if absent.any():
        example = ids.labels(ids.header[0])[int(absent.argmax())]
        fault = (
            f"{table.name} has no result for {counted(absent.sum(), 'customer')}, such as "
            f"{example!r}"
        )
        if missing is None:
            raise InputError(
                f'{fault}. Say what that means: `missing` = "zero" (--missing zero) if they did '
                'nothing, or "skip" if their outcome is unknown'
            )
        if missing == "skip":
            warnings.append(
                f"{fault}; leaving them out is sound only if the campaign did not cause it"
            )
    return ~absent | (missing == "zero")


def _difference(value: Array, held: Array, unit: Array | None, rows: Array) -> Mean | None:
    value, held = value[rows], held[rows]
    if min(held.sum(), (~held).sum()) < _FEW_HELD:
        return None
    given, withheld = value[~held].mean(), value[held].mean()
    swing = np.where(held, (withheld - value) / held.mean(), (value - given) / (~held).mean())
    return mean_of(given - withheld + swing, None if unit is None else unit[rows])


def _promises(sent: Result, actions: list[str]) -> tuple[Array, Array]:
    """By action: the predicted total, a bundle's counted for each part; and how many got it."""
    prices, bundles = sent._decisions.prices, sent._decisions.campaign["bundle"]
    total, given = (
        np.array(prices[key][: len(actions)], float) for key in ("objective", "contacts")
    )
    for k, bundle in enumerate(bundles, len(actions)):
        parts = [actions.index(name) for name in bundle["actions"]]
        total[parts] += prices["objective"][k]
        given[parts] += prices["contacts"][k]
    return total, given
