"""Phrases for the sentences in which rules describe themselves."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from earmark._campaign.data.actions.actions import Selection
from earmark._campaign.data.customers.conditions import describe_conditions
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._runtime.formatting import short_list

CONTACT_RULE_ADVICE = "for a limit on each customer or household, write a [[contact]] rule"

_MOST_CLAUSES = 3
# A list of more actions than this is shortened to its first few.
_MOST_ACTIONS_NAMED = 8
# A bound in a remedy has this many significant digits.
_DIGITS = 5
_NEARLY_ZERO = 1e-12
# An excess below this fraction of the last digit is rounding error, and is not rounded outward.
_LAST_DIGIT_NOISE = 1e-7


class WeightedClause(NamedTuple):
    """One demand of a rule, with its weight in the Farkas ray that proves a clash."""

    weight: float
    text: str


def selection_phrase(chosen: Selection) -> str:
    """Name the actions of a list or a selector. The phrase for all actions is empty."""
    if isinstance(chosen, Mapping):
        return f"actions whose {describe_conditions(chosen)}"
    names = chosen or ()
    return " + ".join(names) if len(names) <= _MOST_ACTIONS_NAMED else short_list(names, most=4)


def quantity_phrase(quantity: Quantity) -> str:
    """Name a quantity, such as "cost" for "cost_{action}"."""
    if isinstance(quantity, str):
        return quantity.replace("{action}", "").strip("_ ") or "amount"
    return "weighted actions" if isinstance(quantity, Mapping) else "amount"


def join_heaviest(clauses: list[WeightedClause]) -> str:
    """Join the few clauses with the greatest weights."""
    chosen = [clause.text for clause in sorted(clauses, reverse=True)[:_MOST_CLAUSES]]
    words = " and ".join(chosen) or "must hold"
    return f"{words}, among other bounds" if len(clauses) > _MOST_CLAUSES else words


def rounded_outward(limit: float, sign: int) -> float:
    """Round a bound to a few digits: up if `sign` is 1, and down if it is -1.

    The policy that reached the bound then keeps the rounded one too.
    """
    if math.isnan(limit):
        return limit
    if math.isinf(limit) or abs(limit) < _NEARLY_ZERO:
        return 0.0
    decimals = _DIGITS - 1 - math.floor(math.log10(abs(limit)))
    in_last_digits = math.ceil(sign * limit * 10.0**decimals - _LAST_DIGIT_NOISE)
    return round(sign * in_last_digits / 10.0**decimals, decimals)
