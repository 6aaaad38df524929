"""Search the Benders master by enumeration: of all choices, or of the neighbours of one choice.

Either is far quicker than a MIP.
"""

from typing import NamedTuple

import numpy as np

from earmark._planning.verify.dual_vector import BendersCut
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.tolerances import SUM_ROUNDOFF


class ChoiceTable:
    """The master's objective at every choice of launches that no cut has ruled out.

    Bit k of a choice's number says whether it opens launch k.
    """

    def __init__(self, setup_cost: Floats) -> None:
        self._setup_cost = setup_cost
        self._choices = np.arange(2 ** len(setup_cost))
        self._values = np.full(len(self._choices), np.inf)

    def add_optimality_cut(self, cut: BendersCut) -> None:
        net_of_setup = BendersCut(cut.constant, cut.slope - self._setup_cost)
        np.minimum(self._values, self._at_choices(net_of_setup), out=self._values)

    def add_feasibility_cut(self, cut: BendersCut) -> None:
        rounding_error = SUM_ROUNDOFF * (abs(cut.constant) + np.abs(cut.slope).sum())
        is_kept = self._at_choices(cut) >= -rounding_error
        self._choices = self._choices[is_kept]
        self._values = self._values[is_kept]

    def best(self) -> Floats | None:
        """Return the best choice as 0 or 1 for each launch, or None if none is feasible."""
        if self._values.max(initial=-np.inf) == -np.inf:
            return None
        choice = self._choices[self._values.argmax()]
        return np.asarray((choice >> np.arange(len(self._setup_cost))) & 1, float)

    def _at_choices(self, cut: BendersCut) -> Floats:
        """Evaluate a cut at each choice, with a table for its low bits and one for its high."""
        bits = len(cut.slope) // 2
        of_low = _subset_sums(cut.slope[:bits]) + cut.constant
        of_high = _subset_sums(cut.slope[bits:])
        return of_low[self._choices & ((1 << bits) - 1)] + of_high[self._choices >> bits]


def _subset_sums(terms: Floats) -> Floats:
    """Return the sum of every subset of the terms. Bit k of the index says whether term k is in."""
    sums = np.zeros(1)
    for term in terms:
        sums = np.concatenate([sums, sums + term])
    return sums


class CutMatrix(NamedTuple):
    """Several cuts, with one row for each."""

    constants: Floats  # cuts
    slopes: Floats  # cuts x launches

    def at(self, launched: Bools) -> Floats:
        return self.constants + self.slopes[:, launched].sum(axis=1)


def best_neighbour(
    launched: Bools, of_profit: CutMatrix, of_slack: CutMatrix, max_candidates: int
) -> tuple[Bools, float]:
    """Return the best choice that opens one more launch, closes one, or does both; and its value.

    A choice's value is the lowest of the cuts `of_profit`, or -inf if a cut `of_slack` is negative.
    Only the `max_candidates` most promising launches are opened, and as many are closed.
    """
    flipped = of_profit.at(launched)[:, None] + np.where(launched, -1, 1) * of_profit.slopes
    promising = np.argsort(-flipped.min(axis=0), kind="stable")
    closing = promising[launched[promising]][:max_candidates]
    opening = promising[~launched[promising]][:max_candidates]

    values = _lowest_after_swaps(of_profit, launched, closing, opening)
    values[_lowest_after_swaps(of_slack, launched, closing, opening) < 0] = -np.inf
    values[-1, -1] = -np.inf  # this is the choice itself
    row, column = divmod(int(values.argmax()), values.shape[1])
    neighbour = launched.copy()
    neighbour[closing[row : row + 1]] = False
    neighbour[opening[column : column + 1]] = True
    return neighbour, float(values[row, column])


def _lowest_after_swaps(cuts: CutMatrix, launched: Bools, closing: Ints, opening: Ints) -> Floats:
    """Return the lowest cut with a row for each launch closed, and a column for each one opened.

    The last row closes nothing, and the last column opens nothing.
    """
    nothing = np.zeros(len(cuts.constants))
    after_closing = cuts.at(launched)[:, None] - np.c_[cuts.slopes[:, closing], nothing]
    gained = np.c_[cuts.slopes[:, opening], nothing]
    return (after_closing[:, :, None] + gained[:, None, :]).min(axis=0, initial=np.inf)
