"""Rules laid over the customers, still in the user's units.

A rule has a *value* for each segment and slot. It has one slot, or one per action if it holds for
each action apart. Both the problem's rows and the verifier are written from this description.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._campaign.model import Similarity, Volume
from earmark._data.segments import Segments
from earmark._problem.arrays import Array


@dataclass(frozen=True)
class _Measure:
    name: str
    segments: Segments
    slots: list[str | None]  # the action of each
    weights: Array  # slots x channels x options
    divisor: Array  # segments: 1, or the size for an average

    def sums(self, by_cell: Array, weights: Array | None = None) -> Array:
        """Segments x slots, before any division."""
        weights = self.weights if weights is None else weights
        by_segment = self.segments.add_up(by_cell).reshape(len(self.segments), -1)
        return np.einsum("sk,tk->st", by_segment, weights.reshape(len(weights), -1))

    def grain(self, gross: Array, nonzero: Array, weights: Array | None = None) -> Array:
        """Segments x slots: what one typical customer adds to the sum."""
        weights = self.weights if weights is None else weights
        total, terms = self.sums(gross, np.abs(weights)), self.sums(nonzero, 1.0 * (weights != 0))
        usual = total.sum() / terms.sum() if total.any() else 1.0
        return np.where(total > 0, total / np.maximum(terms, 1), usual)


@dataclass(frozen=True)
class VolumeMeasure(_Measure):
    rule: Volume
    low: Array  # segments x slots, like high
    high: Array
    over: Array | None  # the weights of a ratio's denominator


class PairList(NamedTuple):
    a: Array  # segments, like b
    b: Array
    slot: Array
    ratio: Array
    gap: Array


@dataclass(frozen=True)
class SimilarityMeasure(_Measure):
    rule: Similarity
    family: Array  # segments: those with the same `per` labels are compared; adjacent
    ratio: Array  # slots, like gap
    gap: Array
    within: list[
        tuple[Array, float]
    ]  # for each `ratio_within` column: a code by segment, its ratio
    listed: PairList | None

    @property
    def ascending(self) -> bool:
        return self.listed is None and self.rule.pairs == "ascending"

    def pairs(self, a: Array, b: Array, slot: Array) -> PairList:
        """These pairs, with the ratio and gap that the rule's keys give them."""
        ratio = np.full(len(a), np.inf)
        for code, level_ratio in self.within:
            ratio = np.where(code[a] == code[b], np.minimum(ratio, level_ratio), ratio)
        return PairList(
            a, b, slot, np.where(np.isinf(ratio), self.ratio[slot], ratio), self.gap[slot]
        )

    def levels(self, slot: int) -> list[tuple[Array, float]]:
        """Groupings of the segments, each with the ratio that holds inside its groups."""
        return [(self.family, float(self.ratio[slot])), *self.within]

    def levels_suffice(self, never_negative: bool) -> bool:
        """Whether holding each level's ratio on all of its pairs is the same as the rule.

        It is when a pair's own ratio is the tightest that any of its levels names.
        """
        tighter = all(ratio <= self.ratio.min() for _, ratio in self.within)
        return self.listed is None and (not self.within or (never_negative and tighter))


Measure = VolumeMeasure | SimilarityMeasure
