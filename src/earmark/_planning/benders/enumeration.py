"""Search the Benders master by enumeration: of all choices, or of the neighbours of one choice.

Either is far quicker than a MIP.
"""

from typing import NamedTuple

import numpy as np

from earmark._planning.verify.dual_vector import BendersCut
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.tolerances import SUM_ROUNDOFF


class ChoiceTable:
    """The master's objective at every choice of launches, with -inf for an infeasible one.

    Bit k of a choice's position in the table says whether it opens launch k.
    """

    def __init__(self, setup_cost: Floats) -> None:
        self._setup_cost = setup_cost
        self._values = np.full(2 ** len(setup_cost), np.inf)

    def add_optimality_cut(self, cut: BendersCut) -> None:
        net_of_setup = BendersCut(cut.constant, cut.slope - self._setup_cost)
        np.minimum(self._values, _at_every_choice(net_of_setup), out=self._values)

    def add_feasibility_cut(self, cut: BendersCut) -> None:
        rounding_error = SUM_ROUNDOFF * (abs(cut.constant) + np.abs(cut.slope).sum())
        self._values[_at_every_choice(cut) < -rounding_error] = -np.inf

    def best(self) -> Floats | None:
        """Return the best choice as 0 or 1 for each launch, or None if none is feasible."""
        choice = int(self._values.argmax())
        if self._values[choice] == -np.inf:
            return None
        return (choice >> np.arange(len(self._setup_cost)) & 1).astype(float)


def _at_every_choice(cut: BendersCut) -> Floats:
    values = np.array([cut.constant])
    for slope in cut.slope:
        values = np.concatenate([values, values + slope])
    return values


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
