"""What a sent campaign earned: its lists and its results, lined up and measured."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from earmark._base.arrays import Bools, Floats, Ints, first_true
from earmark._base.errors import InputError
from earmark._base.words import counted
from earmark._campaign.inputs import open_actions
from earmark._data.actions import Actions
from earmark._decisions.control_group import OF_ENTRANTS
from earmark._decisions.stored import Stored
from earmark._experiments.checking.money import cost_warnings, unstated_money_warnings
from earmark._experiments.intervals import FEW_EVENTS, Mean, events
from earmark._experiments.measuring import against_holdout
from earmark._experiments.measuring.against_holdout import Outcomes
from earmark._experiments.measuring.alternatives import comparison_table
from earmark._experiments.measuring.blind_groups import blind_groups
from earmark._experiments.measuring.evaluation import Evaluation
from earmark._experiments.measuring.matching import match_rows
from earmark._experiments.reading.experiment import Experiment, read_paid
from earmark._experiments.reading.money import Money, StatedMoney
from earmark._jobs.result import Result
from earmark._report.summary import ScoresSummary
from earmark._tables.columns import require_columns
from earmark._tables.identity import Strictness, stated_spelling
from earmark._tables.labels import as_text
from earmark._tables.read import read_table
from earmark._tables.style import Style
from earmark._tables.table import Table

_BY_ACTION = pl.Schema(
    {"action": pl.String, "sent": pl.Int64, "held_out": pl.Int64}
    | dict.fromkeys(("predicted", "measured", "std_error", "low", "high"), pl.Float64)
)


class _Results(NamedTuple):
    """The table of results, by customer of the draw."""

    table: Table
    row: Ints  # -1 for one who has none
    outcome: Floats  # 0 where it is not known
    is_known: Bools


class _Population(NamedTuple):
    """Those who could have been held out, and what the list gives them."""

    is_in_draw: Bools  # customers
    contacts: Floats  # options, like the next
    objective: Floats


def measure_sent(
    results: Any,
    sent: Result,
    *,
    outcome: str,
    id: str | None,
    spelling: Mapping[str, Strictness],
    missing: str | None,
    stated: StatedMoney,
    paid: str | None,
) -> Evaluation:
    stored = sent._decisions
    sent._require_lists()
    if sent.holdout is None or sent.assignment is None:
        raise InputError(
            'this campaign had no holdout to measure against; solve with `holdout = "10%"`'
        )
    if missing not in (None, "zero", "skip"):
        raise InputError(f'`missing` is "zero" or "skip", not {missing!r}')
    warnings: list[str] = []
    actions = open_actions(stored.keys, [], stored.solved)
    money = Money.of(stated, actions.names, warnings)
    draw = stored.frame("draw")
    is_held_out = draw["held_out"].to_numpy()
    unit = np.unique(draw["unit"], return_inverse=True)[1] if "unit" in draw else None
    given = _as_matrix(sent.assignment, draw["id"], actions.names, sent._shape)
    would_have_got = _as_matrix(sent.holdout, draw["id"], actions.names, sent._shape)
    groups = blind_groups(stored, given, would_have_got, actions.membership, warnings)
    population = _population(stored, warnings)
    is_compared = (groups.members.sum(axis=1) > 0) & population.is_in_draw
    could_be_contacted = population.is_in_draw & ~is_held_out

    id = id or stored.campaign["id"]
    needed = [id, outcome, *money.columns, *filter(None, [paid])]
    table = read_table(results, "results", needed, warnings)
    require_columns(needed, table.header, table.name)
    spelling = {**stored.campaign.get("spelling", {}), **spelling}
    lined_up = _lined_up(table, draw["id"].alias(id), outcome, spelling, missing, warnings)
    if money.columns and (lined_up.is_known & is_compared & (lined_up.row < 0)).any():
        raise InputError(
            "with columns for `margin` or `costs`, every customer needs a row of results"
        )
    warnings.extend(_cost_warnings(lined_up, money, is_held_out, unit))
    warnings.extend(_forgotten_money(sent.summary["scores"], stated, paid))

    measured = np.flatnonzero(is_compared & lined_up.is_known)
    outcomes = Outcomes(
        profit=_profit(lined_up, given, money, paid, warnings),
        is_held_out=is_held_out,
        unit=np.arange(len(draw)) if unit is None else unit,
        given=given,
    ).take(measured)
    if groups.score is not None:
        outcomes = outcomes.beyond(groups.score[measured])
    if (difference := against_holdout.overall(outcomes)) is None:
        raise InputError("too few of the held-out or of the contacted customers have a result")
    _warn_if_thin(difference, lined_up.outcome[measured], outcomes.is_held_out, warnings)

    gain = difference.times(float(is_compared[could_be_contacted].mean()))
    gain_by_action = against_holdout.by_action(outcomes, groups.members[measured])
    return Evaluation(
        value=gain.value,
        std_error=gain.error,
        interval=(gain.low, gain.high),
        predicted=float(population.objective.sum() / could_be_contacted.sum()),
        customers=int((population.is_in_draw & (lined_up.is_known | ~is_compared)).sum()),
        held_out=True,
        comparisons=comparison_table(gain, len(measured)),
        warnings=warnings,
        by_action=_by_action(gain_by_action, would_have_got.sum(axis=0), actions, population),
    )


def _population(stored: Stored, warnings: list[str]) -> _Population:
    draw = stored.frame("draw")
    if "in_draw" not in draw:
        prices = stored.prices
        return _Population(np.ones(len(draw), bool), *np.array([prices.contacts, prices.objective]))
    if exempt := int((~draw["in_draw"]).sum()):
        warnings.append(
            f"{counted(exempt, 'customer')} could not be held out, because of `locks` or "
            "`holdout_where`; no one stands for them, so all figures are for the others"
        )
    given = stored.frame(OF_ENTRANTS)
    return _Population(draw["in_draw"].to_numpy(), *given["contacts", "objective"].to_numpy().T)


def _as_matrix(
    listed: pl.DataFrame, ids: pl.Series, actions: list[str], shape: str
) -> sparse.csr_array:
    """Customers x actions."""
    if shape == "wide":
        row, action = np.nonzero(listed[:, 1:].to_numpy())
    else:
        row = listed[:, 1].is_not_null().arg_true().to_numpy()
        names = listed[:, 1].drop_nulls().cast(pl.String)
        action = names.replace_strict(
            actions, range(len(actions)), return_dtype=pl.Int64
        ).to_numpy()
    everyone = pl.DataFrame({"id": as_text(ids, "")}).with_row_index("customer")
    contacts = pl.DataFrame({"id": as_text(listed[:, 0], "").gather(row), "action": action})
    contacts = contacts.join(everyone, on="id")
    pairs = (contacts["customer"].to_numpy(), contacts["action"].to_numpy())
    return sparse.csr_array((np.ones(len(contacts)), pairs), (len(ids), len(actions)))


def _lined_up(
    table: Table,
    ids: pl.Series,
    outcome: str,
    spelling: Mapping[str, Strictness],
    missing: str | None,
    warnings: list[str],
) -> _Results:
    drawn = Table(ids.to_frame(), "the campaign", [ids.name], Style())
    row = match_rows(drawn, table, stated_spelling(ids.name, spelling, identifies=True), warnings)
    result = np.r_[table.numbers(outcome, yes_no=True).to_numpy(), np.nan][row]
    is_known = _known(result, drawn, table, row, missing, warnings)
    return _Results(table, row, outcome=np.nan_to_num(result), is_known=is_known)


def _known(
    result: Floats, ids: Table, table: Table, row: Ints, missing: str | None, warnings: list[str]
) -> Bools:
    if (row < 0).all():
        raise InputError(f"{table.name} and the campaign have no {ids.header[0]!r} in common")
    if strangers := len(table) - int((row >= 0).sum()):
        warnings.append(
            f"{table.name}: skipped {counted(strangers, 'row')} of customers not in the campaign"
        )
    is_absent = np.isnan(result)
    if is_absent.any():
        example = ids.labels(ids.header[0])[first_true(is_absent)]
        fault = (
            f"{table.name} has no result for {counted(is_absent.sum(), 'customer')}, such as "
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
    return ~is_absent | (missing == "zero")


def _cost_warnings(
    results: _Results, money: Money, is_held_out: Bools, unit: Ints | None
) -> Iterator[str]:
    as_experiment = Experiment(
        arms=["held out", "sent"],
        arm=(~is_held_out).astype(int),
        outcome=results.outcome,
        cluster=unit,
    )
    rows = np.flatnonzero(results.row >= 0)
    return cost_warnings(
        results.table.take(results.row[rows]), money.cost_columns, as_experiment.take(rows)
    )


def _forgotten_money(
    scores: ScoresSummary | None, stated: StatedMoney, paid: str | None
) -> Iterator[str]:
    if scores is None:
        return
    if scores["paid"] and not paid:
        yield (
            f"the campaign's scores were made with `paid` = {scores['paid']!r}, but this takes off "
            "no such costs; name the column of what was paid in `paid` (--paid)"
        )
    yield from unstated_money_warnings(stated)


def _profit(
    results: _Results, given: sparse.csr_array, money: Money, paid: str | None, warnings: list[str]
) -> Floats:
    margins, cost = money.read(results.table)
    customer, action = given.tocoo().coords
    profit = margins[results.row, 0] * results.outcome
    profit -= np.bincount(customer, cost[results.row[customer], action], len(profit))
    if paid:
        profit -= np.r_[read_paid(results.table, paid, warnings), 0.0][results.row]
    return profit


def _warn_if_thin(
    difference: Mean, earned: Floats, is_held_out: Bools, warnings: list[str]
) -> None:
    fewest_events = min(events(earned[is_held_out]), events(earned[~is_held_out]))
    if min(fewest_events, difference.freedom) < FEW_EVENTS:
        warnings.append(
            "too little evidence: the result rests on a few outcomes, so its interval may be too "
            "narrow"
        )


def _by_action(
    gains: list[Mean | None], held_out: Floats, actions: Actions, population: _Population
) -> pl.DataFrame:
    """A bundle counts for each of its parts, with all that it was predicted to earn."""
    predicted = population.objective @ actions.membership
    sent = population.contacts @ actions.membership
    rows = []
    for action in np.flatnonzero(sent):
        row = {
            "action": actions.names[action],
            "sent": int(sent[action]),
            "held_out": int(held_out[action]),
            "predicted": predicted[action] / sent[action],
        }
        if gain := gains[action]:
            row |= {"measured": gain.value, "std_error": gain.error}
            row |= {"low": gain.low, "high": gain.high}
        rows.append(row)
    return pl.DataFrame(rows, _BY_ACTION)
