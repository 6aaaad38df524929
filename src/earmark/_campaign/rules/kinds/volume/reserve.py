"""The room that a bound on predicted payments leaves, so that the real total keeps it.

The real total differs from the predicted one in three ways. Customers redeem by chance. The model's
error is shared by all customers, so it grows in step with the total. And the optimizer prefers the
customers whose cost is underestimated, the more so the smaller the budget. Each depends on the size
of the total, so the chance constraint becomes a tighter linear bound, which is found by bisection.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.actions.actions import Slots
from earmark._campaign.data.scores.score_errors import BUDGET_SHARES, ActionRisk, Risk
from earmark._campaign.rules.sides import MAX, MIN, SIGNS
from earmark._runtime.arrays import Floats, Ints

# This many halvings narrow the search for a bound to about the precision of a float.
_BISECTIONS = 50
# The search for a safe minimum starts from this multiple of the bound plus its random variation.
_SAFE_MINIMUM_FACTOR = 4.0
# This keeps a weight, or the argument of a logarithm, above 0.
_TINY = 1e-300


class _ActionShare(NamedTuple):
    """One action's part in the totals that are at risk.

    Attributes:
        risk: The measured errors of the action's predicted payments.
        slots: The slots in which the action counts.
        weight: The action's share of the total in each of those slots.
    """

    risk: ActionRisk
    slots: Ints
    weight: Floats


@dataclass(frozen=True)
class Reserve:
    """One rule's reserve as a function of its predicted totals, which are segments x slots.

    Attributes:
        confidence: The chance with which the real total is to keep each bound.
        actions: The actions whose payments are predicted.
        dispersion: The variance that comes from who redeems, for each unit of the total, by slot.
        divisor: The segment's size for an average and otherwise 1, as segments x 1.
    """

    confidence: float
    actions: list[_ActionShare]
    dispersion: Floats
    divisor: Floats

    @classmethod
    def of(cls, risk: Risk, confidence: float, slots: Slots, divisor: Floats) -> "Reserve":
        dispersion = np.zeros(slots.slot_count)
        slot_profit = np.zeros(slots.slot_count)
        risks_and_slots = [
            (each, slots.memberships(np.array([k]))[1]) for k, each in risk.by_action.items()
        ]
        for each, its_slots in risks_and_slots:
            action_dispersion = each.error.dispersion * each.slope * each.exposure
            dispersion[its_slots] = np.maximum(dispersion[its_slots], action_dispersion)
            slot_profit[its_slots] += each.positive_profit + _TINY
        parts = [
            _ActionShare(
                each, its_slots, weight=(each.positive_profit + _TINY) / slot_profit[its_slots]
            )
            for each, its_slots in risks_and_slots
        ]
        return cls(confidence, parts, dispersion, divisor[:, None])

    @property
    def _quantile(self) -> float:
        """The standard normal quantile at the confidence."""
        return NormalDist().inv_cdf(self.confidence)

    def real_quantile(self, side: int, predicted: Floats) -> Floats:
        """Return the real totals' quantiles at the confidence: upper for MAX, and lower for MIN."""
        total = np.maximum(predicted, 0.0) * self.divisor
        bias, shared = self._model_errors(total)
        deviation = np.sqrt(self.dispersion * total + shared**2)
        room = SIGNS[side] * bias + self._quantile * deviation
        if side == MAX:
            # A sum of few payments is skewed upward, which this Cornish-Fisher term allows for.
            room += (total > 0) * self.dispersion * max(self._quantile**2 - 1, 0.0) / 6
        return predicted + SIGNS[side] * np.maximum(room, 0.0) / self.divisor

    def _model_errors(self, total: Floats) -> tuple[Floats, Floats]:
        """Return the totals' bias, and the standard deviation of their shared error."""
        bias = np.zeros(total.shape)
        shared = np.zeros(total.shape)
        measured_at = np.log(BUDGET_SHARES)
        for risk, slots, weight in self.actions:
            exposed = risk.exposure * total[:, slots]
            share = np.log(np.maximum(exposed / risk.slope / risk.whole_cost, _TINY))
            bias[:, slots] += weight * exposed * np.interp(share, measured_at, risk.error.bias)
            shared[:, slots] += weight * exposed * np.interp(share, measured_at, risk.error.sd)
        return bias, shared

    def tightened(self, limit: Floats) -> Floats:
        """Tighten `limit` into bounds on the predicted totals, as sides x segments x slots."""
        planned = limit.copy()
        for side in (MIN, MAX):
            is_at_risk = np.isfinite(limit[side]) & (limit[side] > 0) & (self.dispersion > 0)
            if is_at_risk.any():
                at_risk = np.where(is_at_risk, limit[side], 0.0)
                planned[side] = np.where(is_at_risk, self._nearest_safe(side, at_risk), limit[side])
        return planned

    def _nearest_safe(self, side: int, limit: Floats) -> Floats:
        """Find by bisection the predicted total nearest to `limit` whose real quantile keeps it."""
        safe = np.zeros(limit.shape)
        if side == MIN:
            variation = self._quantile**2 * self.dispersion / self.divisor
            safe = _SAFE_MINIMUM_FACTOR * (limit + variation)
        unsafe = limit
        for _ in range(_BISECTIONS):
            middle = (safe + unsafe) / 2
            holds = SIGNS[side] * self.real_quantile(side, middle) <= SIGNS[side] * limit
            safe = np.where(holds, middle, safe)
            unsafe = np.where(holds, unsafe, middle)
        return safe
