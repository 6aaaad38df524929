"""What a sent campaign earned, against its holdout.

Those who were given something are compared with the held-out who would have been. The rest got
nothing on either side, and would only add noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Bools, Floats, Ints, first_true
from earmark._base.errors import InputError
from earmark._base.words import counted
from earmark._decisions.stored import Stored
from earmark._experiments.intervals import FEW_EVENTS, Mean, events, mean_of
from earmark._experiments.measuring.alternatives import comparison_table
from earmark._experiments.measuring.evaluation import Evaluation
from earmark._experiments.measuring.matching import match_rows
from earmark._experiments.reading.money import Amount, Costs, Money
from earmark._jobs.result import Result
from earmark._tables.columns import require_columns
from earmark._tables.identity import Strictness, stated_spelling
from earmark._tables.labels import as_text
from earmark._tables.read import read_table
from earmark._tables.style import Style
from earmark._tables.table import Table

_FEWEST = 5  # on either side of a comparison
_CHANCE_ERRORS = 6  # by which the two sides' rates of contact may differ
_CONTACTS_PER_PRICE = 20  # with fewer, prices are fitted to single customers

_BY_ACTION = pl.Schema(
    {"action": pl.String, "sent": pl.Int64, "held_out": pl.Int64}
    | dict.fromkeys(("predicted", "measured", "std_error", "low", "high"), pl.Float64)
)


class _Contacts(NamedTuple):
    """Those that were sent, and those that the held-out would have got."""

    customer: Ints
    action: Ints


@dataclass(frozen=True)
class _Outcomes:
    """By customer."""

    profit: Floats
    is_known: Bools
    is_held_out: Bools
    household: Ints | None

    def difference(self, customers: Ints) -> Mean | None:
        """Among those of them whose outcome is known."""
        customers = customers[self.is_known[customers]]
        profit = self.profit[customers]
        held = self.is_held_out[customers]
        if min(held.sum(), (~held).sum()) < _FEWEST:
            return None
        of_contacted = profit[~held].mean()
        of_held_out = profit[held].mean()
        influence = np.where(
            held, (of_held_out - profit) / held.mean(), (profit - of_contacted) / (~held).mean()
        )
        household = None if self.household is None else self.household[customers]
        return mean_of(of_contacted - of_held_out + influence, household)


def measure_sent(
    results: Any,
    sent: Result,
    *,
    outcome: str,
    id: str | None,
    spelling: Mapping[str, Strictness],
    missing: str | None,
    margin: Amount,
    costs: Costs,
) -> Evaluation:
    stored = sent._decisions
    if sent.holdout is None or sent.assignment is None or sent.summary["assignment"] is None:
        raise InputError(
            'this campaign had no holdout to measure against; solve with `holdout = "10%"`'
        )
    if missing not in (None, "zero", "skip"):
        raise InputError(f'`missing` is "zero" or "skip", not {missing!r}')
    warnings: list[str] = []
    actions = list(sent.summary["assignment"]["actions"])
    money = Money.of(margin, costs, actions, warnings)
    draw = stored.frame("draw")
    is_held_out = draw["held_out"].to_numpy()
    contacts = _contacts([sent.assignment, sent.holdout], draw["id"], actions, sent._shape)
    is_compared = _whom_to_compare(contacts, is_held_out, sent, warnings)

    id = id or stored.campaign["id"]
    table = read_table(results, "results", [id, outcome, *money.columns], warnings)
    require_columns([id, outcome, *money.columns], table.header, table.name)
    ids = Table(draw.select(pl.col("id").alias(id)), "the campaign", [id], Style())
    stated = {**stored.campaign.get("spelling", {}), **spelling}
    row = match_rows(ids, table, stated_spelling(id, stated, identifies=True), warnings)
    result = np.r_[table.numbers(outcome, yes_no=True).to_numpy(), np.nan][row]
    is_known = _known(result, ids, table, row, missing, warnings)
    if money.columns and (is_known & is_compared & (row < 0)).any():
        raise InputError(
            "with columns for `margin` or `costs`, every customer needs a row of results"
        )

    margins, cost = money.read(table)
    paid = np.where(
        is_held_out[contacts.customer], 0.0, cost[row[contacts.customer], contacts.action]
    )
    earned = margins[row, 0] * np.nan_to_num(result)
    outcomes = _Outcomes(
        profit=earned - np.bincount(contacts.customer, paid, len(draw)),
        is_known=is_known,
        is_held_out=is_held_out,
        household=np.unique(draw["unit"], return_inverse=True)[1] if "unit" in draw else None,
    )
    measured = np.flatnonzero(is_compared & is_known)
    if (difference := outcomes.difference(measured)) is None:
        raise InputError("too few of the held-out or of the contacted customers have a result")
    _warn_if_thin(difference, earned[measured], is_held_out[measured], warnings)

    gain = difference.times(float(is_compared[~is_held_out].mean()))
    return Evaluation(
        value=gain.value,
        std_error=gain.error,
        interval=(gain.low, gain.high),
        predicted=sum(stored.prices.objective) / int((~is_held_out).sum()),
        customers=int((is_known | ~is_compared).sum()),
        held_out=True,
        comparisons=comparison_table(gain, len(measured)),
        warnings=warnings,
        by_action=_by_action(outcomes, contacts, actions, stored),
    )


def _contacts(
    lists: list[pl.DataFrame], ids: pl.Series, actions: list[str], shape: str
) -> _Contacts:
    everyone = pl.DataFrame({"id": as_text(ids, "")}).with_row_index("customer")
    by_list = []
    for listed in lists:
        if shape == "wide":
            row, action = np.nonzero(listed[:, 1:].to_numpy())
        else:
            row = listed[:, 1].is_not_null().arg_true().to_numpy()
            names = listed[:, 1].drop_nulls().cast(pl.String)
            numbers = names.replace_strict(actions, range(len(actions)), return_dtype=pl.Int64)
            action = numbers.to_numpy()
        named = pl.DataFrame({"id": as_text(listed[:, 0], "").gather(row), "action": action})
        by_list.append(named.join(everyone, on="id").select(_Contacts._fields).cast(pl.Int64))
    return _Contacts(*(column.to_numpy() for column in pl.concat(by_list)))


def _whom_to_compare(
    contacts: _Contacts, is_held_out: Bools, sent: Result, warnings: list[str]
) -> Bools:
    """Prices fitted to small segments pick other people among the held-out than among the rest."""
    is_targeted = np.bincount(contacts.customer, minlength=len(is_held_out)) > 0
    rate = is_targeted.mean()
    error = np.sqrt(rate * (1 - rate) * (1 / is_held_out.sum() + 1 / (~is_held_out).sum()))
    apart = abs(is_targeted[is_held_out].mean() - is_targeted[~is_held_out].mean())
    prices = sum(rule["binding_rows"] for rule in sent.summary["rules"])
    if apart <= _CHANCE_ERRORS * error and _CONTACTS_PER_PRICE * prices <= is_targeted.sum():
        return is_targeted
    warnings.append(
        "the prices rest on few customers each, so all customers are compared, contacted or not, "
        "and the figures by action are rough"
    )
    return np.ones(len(is_held_out), bool)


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
    outcomes: _Outcomes, contacts: _Contacts, actions: list[str], stored: Stored
) -> pl.DataFrame:
    predicted, given = _promises(stored, actions)
    order = np.argsort(contacts.action, kind="stable")
    first = np.searchsorted(contacts.action[order], range(len(actions) + 1))
    rows = []
    for action in np.flatnonzero(given):
        customers = contacts.customer[order[first[action] : first[action + 1]]]
        row = {
            "action": actions[action],
            "sent": int(given[action]),
            "held_out": int(outcomes.is_held_out[customers].sum()),
            "predicted": predicted[action] / given[action],
        }
        if gain := outcomes.difference(customers):
            row |= {"measured": gain.value, "std_error": gain.error}
            row |= {"low": gain.low, "high": gain.high}
        rows.append(row)
    return pl.DataFrame(rows, _BY_ACTION)


def _promises(stored: Stored, actions: list[str]) -> tuple[Floats, Floats]:
    """By action: the predicted total, a bundle's counted for each part; and how many got it."""
    prices = stored.prices
    total = np.array(prices.objective[: len(actions)], float)
    given = np.array(prices.contacts[: len(actions)], float)
    for option, bundle in enumerate(stored.campaign["bundle"], start=len(actions)):
        parts = [actions.index(name) for name in bundle["actions"]]
        total[parts] += prices.objective[option]
        given[parts] += prices.contacts[option]
    return total, given
