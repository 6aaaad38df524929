"""Deciding for a table of new customers, and whether they are like those who were solved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.dataset import Dataset
from earmark._decisions.bounds import Bounds
from earmark._decisions.choosing import Chosen, choose
from earmark._decisions.control_group import would_have_got
from earmark._decisions.passed_limits import passed_limit_warnings
from earmark._decisions.stored import NO_HISTORY, Stored
from earmark._engine.spread import Spread
from earmark._problem.shard import Choice
from earmark._report import lists
from earmark._rules.priced import USE, Charging, Used
from earmark._verify.audit import Audit

# An action's share of the customers has drifted if it moves by more than both of these together.
_HARMLESS_DRIFT = 0.02  # of the share
_STANDARD_ERRORS = 5  # so many that chance alone never gives a warning
_MOST_NAMED = 3  # actions, and rules, in that warning


class Listed(NamedTuple):
    contacts: lists.Contacts
    dataset: Dataset  # whose pairs the choices are of
    choices: Spread[Choice]
    audit: Audit


Lister = Callable[[Stored, Dataset, list[str]], Listed]  # the last are the warnings


class Decided(NamedTuple):
    assignment: pl.DataFrame
    holdout: pl.DataFrame | None
    rules: pl.DataFrame
    listed: Listed


def at_stored_prices(
    bounds: list[Bounds],
    stored: Stored,
    dataset: Dataset,
    warnings: list[str],
    *,
    with_shares: bool,
) -> Listed:
    """`with_shares` is as in `passed_limit_warnings`."""
    chosen = choose(stored, dataset, warnings)
    warnings.extend(_drift_warnings(stored, chosen))
    for (rule, reading), its_bounds in zip(_readings(chosen.audit), bounds, strict=True):
        warnings.extend(passed_limit_warnings(rule, reading, its_bounds, with_shares))
    return Listed(
        lists.contacts_of(chosen.dataset, chosen.choices),
        chosen.dataset,
        chosen.choices,
        chosen.audit,
    )


def decide(
    stored: Stored, dataset: Dataset, lister: Lister, shape: lists.Shape, warnings: list[str]
) -> Decided:
    if stored.expects_history and dataset.campaign.history is None:
        warnings.append(NO_HISTORY)
    lists.check_shape(dataset, shape)
    holdout = None if dataset.draw is None else would_have_got(stored, dataset, shape).rows
    listed = lister(stored, dataset, warnings)
    uses = [rule.use(reading) for rule, reading in _readings(listed.audit)]
    return Decided(
        assignment=lists.frame_of_contacts(
            dataset, listed.contacts, lists.layout_of(dataset, shape)
        ),
        holdout=holdout,
        rules=pl.concat([pl.DataFrame(schema=USE), *uses], how="vertical_relaxed"),
        listed=listed,
    )


def _readings(listed: Audit) -> list[tuple[Charging, Used]]:
    return [
        (rule, reading)
        for rule, reading in listed.by_rule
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
        for rule, reading in _readings(chosen.audit)
        for sentence in rule.drift(reading, share_then @ actions.membership)
    ]
    if not (of_actions or of_rules):
        return []
    signs = "; ".join([*of_actions[:_MOST_NAMED], *of_rules[:_MOST_NAMED]])
    return [f"these customers differ from those that were solved, so solve again: {signs}"]
