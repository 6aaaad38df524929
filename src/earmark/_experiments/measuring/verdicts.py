"""The first sentence of an evaluation: whether the list paid."""

from collections.abc import Sequence
from typing import NamedTuple

from earmark._base.words import number
from earmark._experiments.intervals import Mean
from earmark._experiments.measuring.alternatives import RANDOM_LIST, Compared

_ROUNDING = 1e-9  # of the gain's error: what is left of the advantage of a list over itself


class Verdict(NamedTuple):
    words: str
    is_good: bool


def of_targeting(gain: Mean, others: Sequence[Compared], base: int) -> Verdict:
    """Targeting pays if the list beats both doing nothing and a random list of its volumes."""
    against_nothing = _against_nothing(gain)
    edges = [other.advantage for other in others if other.alternative == RANDOM_LIST]
    if not edges:
        words = "The experiment cannot tell whether targeting paid, as some rows had no choice."
        return Verdict(f"{words} {against_nothing}", is_good=False)
    [edge] = edges
    if edge.error <= _ROUNDING * gain.error:
        words = "The list treats everyone alike, so there is no targeting to judge."
        return Verdict(f"{words} {against_nothing}", is_good=gain.low > 0)

    size = number(abs(edge.value) * base, digits=3)
    if edge.low > 0:
        opening = "Targeting paid" if gain.low > 0 else "Targeting helped"
        words = f"{opening}: the list gains {size} more than a random one of the same volumes."
    elif edge.high < 0:
        words = (
            f"Targeting did not pay: the list gains {size} less than a random one of the same "
            "volumes."
        )
    else:
        words = "Targeting is not shown to pay: a random list of the same volumes may do as well."
    return Verdict(f"{words} {against_nothing}", is_good=edge.low > 0 and gain.low > 0)


def _against_nothing(gain: Mean) -> str:
    if gain.low > 0:
        return "The list beats doing nothing."
    if gain.high < 0:
        return "The list is worse than doing nothing."
    return "The experiment does not show that the list differs from doing nothing."


def of_campaign(gain: Mean, outcome: str, is_money: bool, lower_is_better: bool) -> Verdict:
    """A holdout tells what the campaign did, but not what a random list would have done."""
    if gain.low <= 0 <= gain.high:
        words = "The holdout does not show that the campaign differed from doing nothing."
        return Verdict(words, is_good=False)
    has_gained = gain.low > 0
    if is_money:
        return Verdict(f"The campaign {'paid' if has_gained else 'lost money'}.", has_gained)
    words = f"The campaign {'raised' if has_gained else 'lowered'} `{outcome}`."
    return Verdict(words, is_good=has_gained != lower_is_better)
