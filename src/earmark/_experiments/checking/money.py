"""Slips with money: a cost that is really an outcome, and a margin that was forgotten."""

from collections.abc import Iterator, Sequence

import numpy as np

from earmark._base.arrays import Floats
from earmark._base.words import number
from earmark._experiments.checking.balance import imbalance
from earmark._experiments.reading.experiment import Experiment
from earmark._experiments.reading.money import StatedMoney
from earmark._tables.table import Table

_ROUNDED = 1e-3  # of a typical profit: what a file with few digits may have lost


def cost_warnings(table: Table, columns: Sequence[str], data: Experiment) -> Iterator[str]:
    """What a contact would cost is known beforehand, so it is alike in every arm."""
    for column in columns:
        costs = table.numbers(column).fill_null(0.0).to_numpy()
        if imbalance(costs[:, None], data).is_real:
            yield (
                f"the `costs` column {column!r} depends on what a row was given, so it looks like "
                "what was paid afterwards, and as `costs` that gives a wrong result. Name it in "
                "`paid` (--paid) instead"
            )


def forgotten_money_warnings(
    stated: StatedMoney, uplift: Floats, profit: Floats, promise: Floats
) -> Iterator[str]:
    """All are rows x actions: two as the scores have them, and the profit as it is measured."""
    is_scored = ~np.isnan(profit + promise).any(axis=1)
    if (stated.margin is not None and stated.costs is not None) or not is_scored.any():
        return
    uplift = uplift[is_scored]
    profit = profit[is_scored]
    if np.abs(profit - promise[is_scored]).mean() <= _ROUNDED * np.abs(profit).mean():
        return
    yield (
        f"the scores' profit was made with another margin or other costs{_guess(uplift, profit)}, "
        f"but this is measured with {_left_out(stated)}; give `margin` and `costs` again"
    )


def unstated_money_warnings(stated: StatedMoney) -> Iterator[str]:
    """For a campaign whose scores are known to be profits, and no more."""
    if stated.margin is None and stated.costs is None:
        yield (
            "the campaign's scores were made with a margin or costs, but this is measured with "
            f"{_left_out(stated)}; give `margin` and `costs` again"
        )


def _left_out(stated: StatedMoney) -> str:
    defaults = {"a margin of 1": stated.margin, "no costs": stated.costs}
    return " and ".join(default for default, given in defaults.items() if given is None)


def _guess(uplift: Floats, profit: Floats) -> str:
    """The margin and the costs, if they are plain numbers and the scores betray them."""
    spread = uplift - uplift.mean(axis=0)
    if np.abs(spread).mean() <= _ROUNDED * np.abs(uplift).mean():
        return ""
    margin = np.sum(spread * profit) / np.sum(spread**2)
    costs = margin * uplift - profit
    if costs.std(axis=0).max() > _ROUNDED * np.abs(margin * spread).mean():
        return ""
    by_action = dict.fromkeys(number(round(cost, 6), 4) for cost in costs.mean(axis=0))
    return f" (a margin of {number(margin, 4)}, and costs of {' and '.join(by_action)})"
