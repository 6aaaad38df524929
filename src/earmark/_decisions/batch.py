"""Deciding for a table of new customers, and whether they are like those who were solved."""

from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._decisions.choosing import Chosen, choose, priced_dataset
from earmark._decisions.control_group import would_have_got
from earmark._decisions.stored import Stored, Tables
from earmark._report import lists
from earmark._rules.priced import Charging, Used

_USE = pl.Schema(
    {
        "rule": pl.String,
        "segment": pl.String,
        "action": pl.String,
        "customers": pl.Int64,
        "used": pl.Float64,
        "share": pl.Float64,
    }
)

# An action's share of the customers has drifted if it moves by more than both of these together.
_HARMLESS_DRIFT = 0.02  # of the share
_STANDARD_ERRORS = 5  # so many that chance alone never gives a warning
_MOST_NAMED = 3  # actions, and rules, in that warning


class Decided(NamedTuple):
    assignment: pl.DataFrame
    holdout: pl.DataFrame | None
    rules: pl.DataFrame
    objective: float
    customers: int
    warnings: list[str]


def decide(stored: Stored, tables: Tables, shape: lists.Shape) -> Decided:
    warnings: list[str] = []
    with priced_dataset(stored, tables, with_holdout=True, warnings=warnings) as dataset:
        would_count = any(rule.reach for rule in dataset.campaign.rules.values())
        if "history" in stored.inputs and tables.history is None and would_count:
            warnings.append(
                "the campaign had a history, but none is given, so no earlier contact counts"
            )
        lists.check_shape(dataset, shape)
        chosen = choose(stored, dataset, warnings)
        layout = lists.layout_of(dataset, shape)
        uses = [rule.use(reading) for rule, reading in _readings(chosen)]
        return Decided(
            assignment=lists.as_frame(chosen.dataset, chosen.choices, layout),
            holdout=None if dataset.draw is None else would_have_got(stored, dataset, shape).rows,
            rules=pl.concat([pl.DataFrame(schema=_USE), *uses], how="vertical_relaxed"),
            objective=chosen.objective,
            customers=dataset.customers,
            warnings=[*warnings, *_drift_warnings(stored, chosen)],
        )


def _readings(chosen: Chosen) -> list[tuple[Charging, Used]]:
    return [
        (rule, reading)
        for rule, reading in chosen.audit.by_rule
        if isinstance(rule, Charging) and isinstance(reading, Used)
    ]


def _drift_warnings(stored: Stored, chosen: Chosen) -> list[str]:
    actions = chosen.dataset.actions
    solved = max(stored.prices.customers, 1)
    decided = max(chosen.dataset.customers - chosen.dataset.held_out, 1)
    share_then = np.array(stored.prices.contacts) / solved
    share_now = chosen.audit.by_option / decided

    one_customer = 1 / solved + 1 / decided
    error = np.sqrt(np.maximum(share_then, share_now) * one_customer) + one_customer
    has_moved = np.abs(share_now - share_then) > (
        _HARMLESS_DRIFT * share_then + _STANDARD_ERRORS * error
    )
    of_actions = [
        f"{actions.options[k]} goes to {share_now[k]:.1%}, not {share_then[k]:.1%}"
        for k in np.flatnonzero(has_moved)
    ]
    of_rules = [
        sentence
        for rule, reading in _readings(chosen)
        for sentence in rule.drift(reading, share_then @ actions.membership)
    ]
    if not (of_actions or of_rules):
        return []
    signs = "; ".join([*of_actions[:_MOST_NAMED], *of_rules[:_MOST_NAMED]])
    return [f"these customers differ from those that were solved, so solve again: {signs}"]
